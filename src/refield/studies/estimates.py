"""What an estimator returns in a study, and how it is scored against the truth."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.solvers.result import Convergence
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.validation.metrics import correlation, coverage, relative_error, rms_error

#: A mock's truth, by quantity. A function stands for one that depends on an estimate's `at`.
Truth = Mapping[str, Array | Callable[[Any], Array]]


@dataclass(frozen=True)
class Estimate:
    """One quantity that an estimator found.

    Parameters
    ----------
    value
        The estimate; NaN where there is none.
    error
        Its standard deviation, if the estimator gives one.
    quantity
        Which of the mock's truths it estimates; by default the first.
    convergence
        How the solver fared.
    mixed
        False if it comes from chains that have not mixed.
    at
        What a truth that is not fixed needs: the bands of a spectrum, the places of sources.
    """

    value: Array
    error: Array | float | None = None
    quantity: str | None = None
    convergence: Convergence | None = None
    mixed: bool = True
    at: Any = None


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
