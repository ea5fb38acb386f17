"""One estimator on one realisation, scored against the truth."""

import copy
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from refield.estimators.parameters.fit import Constraints
from refield.methods.fit import Estimate, Fit
from refield.methods.registry import kind_of
from refield.methods.theories import true_values
from refield.scenarios.scenario import Mock, Truth, named_streams
from refield.solvers.result import Convergence, ConvergenceError, Status
from refield.studies.points import Point
from refield.studies.scores import Row, full_score
from refield.support.arrays import Array
from refield.support.errors import InputError, RefieldWarning
from refield.support.sampling import named_rng


class Realisation:
    """One mock, and its observation under each belief. All points of that mock share them."""

    def __init__(self, mock: Mock, seed: int, number: int, notes: list[str]) -> None:
        self.mock, self.seed, self.number, self._notes = mock, seed, number, notes
        self._last: tuple[str, Any, list[str]] | None = None

    def observation(self, point: Point) -> tuple[Any, list[str]]:
        """What the point's estimator is given, and the warnings that arose on the way."""
        if self._last is None or self._last[0] != point.belief.key:
            with _noting() as notes:
                told = point.belief.key
                observation = point.assumed.describe(self.mock) if told else self.mock.observation
                # This is cached. Computing it here keeps it out of the estimator's time.
                _ = observation.goodness
            self._last = point.belief.key, observation, self._notes + notes
        return self._last[1:]

    def region(self, name: str) -> Array | None:
        """The pixels that are scored, or None for all. They follow the truth, not a belief."""
        if name == "all":
            return None
        with _noting():
            observation = self.mock.observation
        shape = observation.geometry.shape
        if hasattr(observation, "completeness"):
            observed = observation.completeness > 0
        elif getattr(observation, "mask", None) is not None:
            observed = np.asarray(observation.mask, bool)
        elif hasattr(observation, "space"):
            observed = np.isfinite(observation.data).reshape(-1, *shape).all(axis=0)
        else:
            raise InputError(f"{type(observation).__name__} have no mask. Leave out 'region'.")
        return observed if name == "observed" else ~observed


def simulate(point: Point, seed: int, realisation: int) -> Realisation:
    """The mock, which depends on nothing but the seed, its parameters and its number."""
    with _noting() as notes:
        mock = point.scenario.realisation(realisation).simulate(named_streams(seed, realisation))
    return Realisation(mock, seed, realisation, notes)


def fit_of(point: Point, drawn: Realisation) -> Fit:
    """The point's estimator on this realisation."""
    observation = drawn.observation(point)[0]
    if (kind := point.mock.recipe.kind or kind_of(observation)) not in point.estimator.by_kind:
        raise InputError(
            f"The estimator '{point.estimator.name}', with these options, is not for {kind}."
        )
    method, options = point.estimator.by_kind[kind]
    # The observation is shared, and a user's estimator may work in place.
    own = copy.deepcopy(observation) if method.own else observation
    return method.fit(own, options, named_rng(drawn.seed, f"estimator {drawn.number}"))


def measure(point: Point, drawn: Realisation, keep: Path | None = None) -> list[Row]:
    """A row for each quantity that the estimator returns, or one that says why it has none.

    The fit is written to `keep`, with the ending that suits it.
    """
    (observation, earlier), region = (
        drawn.observation(point),
        drawn.region(point.scoring.study.region),
    )
    fit, rows = None, []
    with _noting() as notes:
        start = time.process_time()
        try:
            fit = fit_of(point, drawn)
        except ConvergenceError as error:
            rows = [_progress(error.solution.convergence) | {"note": str(error)}]
        except InputError as error:
            rows = [_refusal(str(error))]
        seconds = time.process_time() - start
    shared: Row = {"cpu_seconds": seconds, "note": " ".join(dict.fromkeys(earlier + notes))}
    if fit is None:
        return [shared | row for row in rows]

    truths = drawn.mock.truth
    is_forecast = isinstance(fit.result, Constraints) and fit.result.chi2 is None
    if "PARAMETERS" in fit.tables and not (is_forecast or point.method.own):
        with _noting():
            known = true_parameters(drawn.mock.observation, fit)
        truths = {**truths, **{name: x for name, x in known.items() if name not in truths}}
    for estimate in fit.estimates:
        if is_forecast:
            errors = {"elements": 1, "stated_error": estimate.error, "unit": ""}
            rows.append({"quantity": estimate.quantity} | errors | _progress(None))
        # Ours estimate whatever they can, of which a mock may know only a part.
        elif point.method.own or estimate.quantity in (None, *truths):
            row = full_score(estimate, fit, truths, region, observation, point.scoring)
            rows.append(row | progress_of(estimate))
    if not rows:
        lacking = ", ".join(str(each.quantity) for each in fit.estimates)
        rows = [_refusal(f"The mock has no truth for what it estimates: {lacking}.")]
    if keep is not None:
        path = keep.with_suffix(".fits" if fit.maps else ".ecsv")
        path.parent.mkdir(parents=True, exist_ok=True)
        fit.write(path)
        shared["fit_file"] = f"{path.parent.name}/{path.name}"
    return [shared | row for row in rows]


def true_parameters(true: Any, fit: Fit) -> Truth:
    """The truth of each parameter of a fit to band powers that this observation's model has."""
    values = true_values(true, fit.observation, fit.tables["PARAMETERS"], fit.result.bands)
    # As functions, they are not taken for maps.
    return {name: lambda at, x=x: np.array([x]) for name, x in values.items()}


def progress_of(estimate: Estimate) -> Row:
    """Whether its solver converged and its chains mixed."""
    row = _progress(estimate.convergence)
    return row if estimate.mixed else row | {"status": "unmixed", "converged": False}


@contextmanager
def _noting() -> Iterator[list[str]]:
    """A list that holds the warnings of the block, once that has ended."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RefieldWarning)
        yield notes
    notes += [str(each.message) for each in caught]


def _refusal(cause: str) -> Row:
    return {"status": "refused", "converged": False, "note": cause}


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
