"""Minus the log-likelihood of data, as a function of their predicted mean."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import digamma, gammaln

from refield.support.arrays import Array, divide_or_zero, dot
from refield.support.errors import InputError


class Likelihood(Protocol):
    """Independent pixels, so that curvatures are one weight a pixel."""

    def value(self, mean: Array) -> float:
        """Minus the log-likelihood, counted from that of a perfect fit."""

    def gradient(self, mean: Array) -> Array:
        """The derivative of `value`."""

    def curvature(self, mean: Array) -> Array:
        """The second derivative of `value`."""

    def fisher(self, mean: Array) -> Array:
        """The curvature averaged over data drawn with this mean."""


class GaussianLikelihood:
    """sum w (d - m)^2 / 2, with w the inverse variance: 0 where there is no data."""

    def __init__(self, data: Array, weights: Array | float) -> None:
        self.weights = np.broadcast_to(np.asarray(weights, float), np.shape(data))
        self.data = np.where(self.weights > 0, data, 0.0)
        if not np.all(np.isfinite(self.data) & np.isfinite(self.weights) & (self.weights >= 0)):
            raise InputError("Data and weights must be finite, and weights not negative.")

    def value(self, mean: Array) -> float:
        return 0.5 * float(np.sum(self.weights * (mean - self.data) ** 2))

    def gradient(self, mean: Array) -> Array:
        return self.weights * (mean - self.data)

    def curvature(self, mean: Array) -> Array:
        return self.weights

    def fisher(self, mean: Array) -> Array:
        return self.weights


class PoissonLikelihood:
    """sum m - d + d log(d / m). A pixel with neither counts nor mean adds nothing.

    The value is infinite where the mean is not positive at a count. Keeping the mean from going
    negative in empty pixels is left to the model.
    """

    def __init__(self, counts: Array) -> None:
        self._shape = np.shape(counts)
        counts = np.ravel(counts)
        if not np.all(np.isfinite(counts) & (counts >= 0)):
            raise InputError("Counts must be finite and not negative.")
        # Surveys are sparse: logarithms and divisions are needed only where something was seen.
        self._occupied = np.flatnonzero(counts)
        self._occupied_counts = counts[self._occupied].astype(float)
        self._total = float(self._occupied_counts.sum())

    @cached_property
    def counts(self) -> Array:
        """The data."""
        counts = np.zeros(self._shape)
        counts.flat[self._occupied] = self._occupied_counts
        return counts

    def subtract_counts(self, mean: Array) -> None:
        """Turn a contiguous `mean` into m - d, the gradient with respect to log m, in place."""
        mean.reshape(-1)[self._occupied] -= self._occupied_counts

    def value(self, mean: Array) -> float:
        # A mean that is not positive and finite, where there are counts, leaves no finite sum.
        with np.errstate(all="ignore"):
            ratio = np.divide(self._occupied_counts, mean.ravel().take(self._occupied), dtype=float)
            surprise = dot(self._occupied_counts, np.log(ratio, out=ratio))
        if not math.isfinite(surprise):
            return math.inf
        return float(mean.sum(dtype=float) - self._total + surprise)

    def gradient(self, mean: Array) -> Array:
        gradient = np.ones(mean.shape, mean.dtype)
        gradient.ravel()[self._occupied] -= self._occupied_counts / mean.ravel()[self._occupied]
        return gradient

    def curvature(self, mean: Array) -> Array:
        curvature = np.zeros(mean.shape, mean.dtype)
        curvature.ravel()[self._occupied] = (
            self._occupied_counts / mean.ravel()[self._occupied] ** 2
        )
        return curvature

    def fisher(self, mean: Array) -> Array:
        return divide_or_zero(1.0, mean).astype(mean.dtype, copy=False)


class NegativeBinomial:
    """Poisson counts whose mean m has a gamma scatter: their variance is m + excess m^2."""

    def __init__(self, counts: Array) -> None:
        self.counts = counts.astype(float)
        self._values, self._numbers = np.unique(self.counts, return_counts=True)

    def evaluate(self, mean: Array, excess: float) -> tuple[float, Array, float]:
        """Minus the log-likelihood up to a constant, and its derivatives by ln m and ln excess."""
        counts, values, shape = self.counts, self._values, 1 / excess
        spread, pulled = np.log1p(mean * excess), mean * (counts + shape) / (mean + shape)
        ways = gammaln(values + shape) - gammaln(shape) - values * math.log(shape)
        value = (counts + shape) @ spread - counts @ np.log(mean) - self._numbers @ ways
        slope = self._numbers @ (shape * (digamma(values + shape) - digamma(shape)) - values)
        return value, pulled - counts, slope + pulled.sum() - shape * spread.sum()
