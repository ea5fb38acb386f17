"""One estimator on one realisation, scored against the truth."""

import copy
import math
import time
import warnings
from typing import Any

import numpy as np

from refield.methods.fit import Estimate
from refield.scenarios.scenario import Mock, Truth, named_streams
from refield.solvers.result import Convergence, ConvergenceError, Status
from refield.studies.points import Point
from refield.support.arrays import Array
from refield.support.errors import InputError, RefieldWarning, suggest
from refield.support.sampling import named_rng
from refield.validation.metrics import correlation, coverage, relative_error, rms_error

Row = dict[str, Any]


def simulate(point: Point, seed: int, realisation: int) -> Mock:
    """The mock, which depends on nothing but the seed, its parameters and its number."""
    return point.scenario.simulate(named_streams(seed, realisation))


def measure(point: Point, mock: Mock, seed: int, realisation: int) -> list[Row]:
    """A row for each quantity that the estimator returns, or one that says why it has none."""
    rng = named_rng(seed, f"estimator {realisation}")
    estimates: list[Estimate] = []
    rows: list[Row] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RefieldWarning)
        # A copy, since the mock is shared and a user's estimator may work in place.
        seen = copy.deepcopy(point.assumed.describe(mock))
        _ = seen.goodness  # The check of data against model is not the estimator's time.
        start = time.process_time()
        try:
            estimates = point.method.fit(seen, point.options, rng).estimates
        except ConvergenceError as error:
            rows = [_progress(error.solution.convergence) | {"note": str(error)}]
        except InputError as error:
            rows = [{"status": "refused", "converged": False, "note": str(error)}]
        seconds = time.process_time() - start
    for estimate in estimates:
        row = score(estimate, mock.truth, _region(point.region, mock, seen))
        row |= _progress(estimate.convergence)
        rows.append(row if estimate.mixed else row | {"status": "unmixed", "converged": False})
    note = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
    return [{"cpu_seconds": seconds, "note": note} | row for row in rows]


def _region(region: str, mock: Mock, seen: Any) -> Array | None:
    if region == "all" or mock.observed is None:
        return None
    observed = getattr(seen, "mask", mock.observed)
    return observed if region == "observed" else ~observed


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


def score(estimate: Estimate, truths: Truth, region: Array | None) -> dict[str, Any]:
    """The metrics of an estimate. A `region` selects the pixels of quantities that are maps."""
    quantity = estimate.quantity or next(iter(truths))
    if quantity not in truths:
        raise InputError(f"This mock has no quantity '{quantity}'. {suggest(quantity, truths)}")
    known = truths[quantity]
    truth, value = known(estimate.at) if callable(known) else known, np.asarray(estimate.value)
    if value.shape != truth.shape:
        raise InputError(f"The {quantity} has the shape {truth.shape}, not {value.shape}.")
    keep = np.isfinite(truth) & ~np.isnan(value)
    if region is not None and truth.shape[-region.ndim :] == region.shape:
        keep &= region
    row: dict[str, Any] = {"quantity": quantity, "elements": int(keep.sum())}
    if not keep.any():
        return row
    value, truth = value[keep].astype(float), truth[keep]
    row |= {"bias": np.mean(value - truth), "rms_error": rms_error(value, truth)}
    if truth.any():
        row["relative_error"] = relative_error(value, truth)
    # Band amplitudes all have one true value, but for round-off.
    if np.ptp(truth) > 1e-9 * np.abs(truth).max():
        row["slope"] = np.cov(value, truth)[0, 1] / truth.var(ddof=1)
        row["correlation"] = correlation(value, truth) if np.ptp(value) else math.nan
    if quantity == "upper_limit":
        row["holds"] = np.mean(value >= truth)
    if estimate.error is not None:
        row |= _score_errors(value, np.broadcast_to(estimate.error, keep.shape)[keep], truth)
    return row


def _score_errors(value: Array, error: Array, truth: Array) -> dict[str, Any]:
    with np.errstate(divide="ignore", invalid="ignore"):
        pulls = (value - truth) / error
    return {
        "stated_error": np.sqrt(np.mean(error**2, dtype=float)),
        "pull_mean": np.mean(pulls),
        "pull_rms": np.sqrt(np.mean(pulls**2)),
        "coverage_68": coverage(value, error, truth),
        "coverage_95": coverage(value, error, truth, sigmas=2),
    }
