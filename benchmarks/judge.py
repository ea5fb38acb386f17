"""A stopwatch for a peer, which stops it at the first iterate that is accurate enough."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A run is repeated this often, and its median taken, unless it lasts more than so many seconds.
REPEATS, TIMED_ONCE_FROM = 5, 5.0


@dataclass
class Outcome:
    seconds: float
    error: float
    iterations: int
    #: The share of the time spent inside FFTs or spherical transforms, where that is measured.
    transform_share: float | None = None


def relative_error(estimate: NDArray, reference: NDArray) -> float:
    # No BLAS here: its threads would spin on, and take the cores from what is timed next.
    return float(np.sqrt(np.sum((estimate - reference) ** 2) / np.sum(reference**2)))


class Judge:
    """The clock stands still while an iterate is compared with the reference."""

    def __init__(self, case: Mapping[str, Any]) -> None:
        self._reference, self._accuracy = case["reference"], case["accuracy"]
        self._time_limit = case["time_limit"]
        self.outcome = Outcome(0.0, np.inf, 0)
        self._calls = 0
        self._resumed = time.perf_counter()

    def finished(self, current_map: Callable[[], NDArray]) -> bool:
        """Call at the start and after each iteration. Late in a long solve, 1 in 50 is judged."""
        self.outcome.seconds += time.perf_counter() - self._resumed
        if self._calls > 1.02 * self.outcome.iterations:
            self.outcome.iterations = self._calls
            self.outcome.error = relative_error(current_map(), self._reference)
        self._calls += 1
        self._resumed = time.perf_counter()
        return self.outcome.error <= self._accuracy or self.outcome.seconds > self._time_limit
