"""How close a map is to the truth."""

import numpy as np

from refield.support.arrays import Array, norm


def relative_error(estimate: Array, truth: Array) -> float:
    """|estimate - truth| / |truth|."""
    return norm(estimate - truth) / norm(truth)


def rms_error(estimate: Array, truth: Array) -> float:
    """The root of the mean squared difference."""
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def correlation(estimate: Array, truth: Array) -> float:
    """Pearson's coefficient over all pixels."""
    return float(np.corrcoef(estimate.ravel(), truth.ravel())[0, 1])


def coverage(estimate: Array, error: Array, truth: Array, *, sigmas: float = 1.0) -> float:
    """The share of pixels at which the truth lies within `sigmas` errors of the estimate."""
    return float(np.mean(np.abs(estimate - truth) <= sigmas * error))
