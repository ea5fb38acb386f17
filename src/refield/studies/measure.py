"""One estimator on one realisation."""

import copy
import time
import warnings
from typing import Any

from refield.solvers.result import Convergence, ConvergenceError, Status
from refield.studies.estimates import Estimate, score
from refield.studies.points import Point
from refield.studies.scenarios.scenario import Mock
from refield.support.arrays import Array
from refield.support.errors import InputError, RefieldWarning
from refield.support.seeds import named_rng

Row = dict[str, Any]


def simulate(point: Point, seed: int, realisation: int) -> Mock:
    """The mock, which depends on nothing but the seed, its parameters and its number."""
    return point.scenario.simulate(lambda part: named_rng(seed, f"mock {realisation} {part}"))


def measure(point: Point, mock: Mock, seed: int, realisation: int) -> list[Row]:
    """A row for each quantity that the estimator returns, or one that says why it has none."""
    # A copy, since the mock is shared and a user's estimator may work in place.
    seen = point.assumed.describe(copy.deepcopy(mock))
    rng = named_rng(seed, f"estimator {realisation}")
    estimates: list[Estimate] = []
    rows: list[Row] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RefieldWarning)
        start = time.process_time()
        try:
            estimates = point.method.run(seen, point.options, rng)
        except ConvergenceError as error:
            rows = [_progress(error.solution.convergence) | {"note": str(error)}]
        except InputError as error:
            rows = [{"status": "refused", "converged": False, "note": str(error)}]
        seconds = time.process_time() - start
    for estimate in estimates:
        row = score(estimate, mock.truth, _region(point.region, mock))
        row |= _progress(estimate.convergence)
        rows.append(row if estimate.mixed else row | {"status": "unmixed", "converged": False})
    note = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
    return [{"cpu_seconds": seconds, "note": note} | row for row in rows]


def _region(region: str, mock: Mock) -> Array | None:
    if region == "all" or mock.observed is None:
        return None
    return mock.observed if region == "observed" else ~mock.observed


def _progress(convergence: Convergence | None) -> Row:
    if convergence is None:
        return {"status": str(Status.CONVERGED), "converged": True}
    return {
        "status": str(convergence.status),
        # A solver that was told to stop after so many steps has done as it was told.
        "converged": convergence.status in (Status.CONVERGED, Status.TRUNCATED),
        "iterations": convergence.iterations,
        "applications": convergence.counts.get("operator"),
    }
