"""The lognormal mock in powerbox."""

from collections.abc import Mapping
from typing import Any

import powerbox

from benchmarks import problems
from benchmarks.judge import Outcome
from benchmarks.ours import time_call


def mock_field(case: Mapping[str, Any]) -> Outcome:
    """The faster of its two FFT libraries."""
    shape, size, spectrum = problems.mock_box(int(case["size"]))

    def timed(threads: int) -> Outcome:
        def draw() -> tuple[Any, int]:
            box = powerbox.LogNormalPowerBox(
                shape=shape, pk=spectrum, size=(size,) * 3, seed=0, nthreads=threads
            )
            return box.delta_x(), 0

        outcome = time_call(draw, lambda delta: problems.mock_error(delta, size, spectrum))
        outcome.transform_share = None
        return outcome

    return min(map(timed, {1, int(case["threads"])}), key=lambda outcome: outcome.seconds)
