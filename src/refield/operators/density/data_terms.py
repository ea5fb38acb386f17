"""Minus the log-likelihood of data, as a function of the log density s = ln(1 + delta)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.operators.density.bias import LocalBias, PowerLawBias, soft_floor
from refield.operators.likelihoods import Likelihood, PoissonLikelihood
from refield.operators.operator import Operator
from refield.support.arrays import Array, ArrayFunction, divide_or_zero

# Where the true curvature is lower than this share of its mean over data, that is used instead.
_LEAST_FISHER_SHARE = 0.1


@dataclass(frozen=True)
class Curvature:
    """A positive stand-in for the second derivative."""

    #: Its diagonal; only roughly so if there is a `product`.
    weights: Array
    #: A function that applies it to a field; None if it is diagonal.
    product: ArrayFunction | None = None


class DataTerm(ABC):
    """The data's part of the objective. Its methods leave `s` alone and return new arrays."""

    likelihood: Likelihood
    #: The expected counts at the mean density, over the mean of the bias function.
    exposure: Any

    @abstractmethod
    def evaluate(self, s: Array) -> tuple[float, Array]:
        """The value and the gradient. The gradient means nothing if the value is not finite."""

    @abstractmethod
    def curvature(self, s: Array) -> Curvature:
        """The second derivative, raised where it would be negative."""

    @abstractmethod
    def predict(self, s: Array) -> Array:
        """The mean of the data."""

    def gradient(self, s: Array) -> Array:
        """The gradient alone."""
        return self.evaluate(s)[1]


class PowerLawCounts(DataTerm):
    """Poisson counts of mean exposure exp(index s): convex, and the fastest case."""

    likelihood: PoissonLikelihood

    def __init__(self, counts: Array, exposure: Array, bias: PowerLawBias) -> None:
        self.likelihood = PoissonLikelihood(counts)
        self.exposure, self._index = exposure, bias.index
        self._biased = bool(np.any(bias.index != 1))

    def evaluate(self, s: Array) -> tuple[float, Array]:
        mean = self.predict(s)
        return self.likelihood.value(mean), self._gradient(mean)

    def gradient(self, s: Array) -> Array:
        return self._gradient(self.predict(s))

    def curvature(self, s: Array) -> Curvature:
        weights = self.predict(s)
        weights *= self._index**2
        return Curvature(weights)

    def predict(self, s: Array) -> Array:
        mean = np.exp(self._index * s if self._biased else s)
        mean *= self.exposure
        return mean

    def _gradient(self, mean: Array) -> Array:
        self.likelihood.subtract_counts(mean)
        if self._biased:
            mean *= self._index
        return mean


class LocalData(DataTerm):
    """Data of mean exposure rho(exp s) in each cell, for any likelihood and local bias."""

    def __init__(self, likelihood: Likelihood, exposure: Array, bias: LocalBias) -> None:
        self.likelihood, self.exposure, self._bias = likelihood, exposure, bias

    def predict(self, s: Array) -> Array:
        return self.exposure * self._bias.density(np.exp(s))

    def evaluate(self, s: Array) -> tuple[float, Array]:
        matter = np.exp(s)
        mean = self.exposure * self._bias.density(matter)
        if not math.isfinite(value := self.likelihood.value(mean)):
            return math.inf, mean
        return value, self.likelihood.gradient(mean) * self.exposure * self._bias.slope(matter)

    def curvature(self, s: Array) -> Curvature:
        matter = np.exp(s, dtype=float)  # The bend is a finite difference.
        mean = self.exposure * self._bias.density(matter)
        steepness = (self.exposure * self._bias.slope(matter)) ** 2
        exact = self.likelihood.curvature(mean) * steepness
        exact += self.likelihood.gradient(mean) * self.exposure * self._bias.bend(matter)
        least = _LEAST_FISHER_SHARE * self.likelihood.fisher(mean) * steepness
        return Curvature(np.maximum(exact, least).astype(s.dtype))


class ResponseData(DataTerm):
    """Data of mean R delta; or, given an exposure, of mean exposure floor(1 + R delta).

    `diagonal` is roughly that of R' N^-1 R. It is needed where R loses a uniform field.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        response: Operator,
        exposure: Array | None = None,
        *,
        diagonal: Array | None = None,
    ) -> None:
        self._diagonal = diagonal
        self.likelihood, self._response, self.exposure = likelihood, response, exposure

    def predict(self, s: Array) -> Array:
        return self._mean(np.exp(s))[0]

    def evaluate(self, s: Array) -> tuple[float, Array]:
        matter = np.exp(s)
        mean, slope, _ = self._mean(matter)
        if not math.isfinite(value := self.likelihood.value(mean)):
            return math.inf, mean
        return value, matter * self._response.adjoint(self.likelihood.gradient(mean) * slope)

    def curvature(self, s: Array) -> Curvature:
        matter, response = np.exp(s), self._response
        mean, slope, bend = self._mean(matter)
        pull = self.likelihood.gradient(mean)
        inner = np.maximum(self.likelihood.curvature(mean) * slope**2 + pull * bend, 0)
        outer = matter * response.adjoint(pull * slope)
        if self.exposure is None:
            # For counts the first term outweighs this one; for Gaussian data far from a fit, not.
            outer = np.maximum(outer, 0)

        def product(field: Array) -> Array:
            return (
                matter * response.adjoint(inner * response.forward(matter * field)) + outer * field
            )

        if self._diagonal is not None:
            return Curvature(self._diagonal * matter**2, product)
        return Curvature(np.maximum(product(divide_or_zero(1.0, matter)) * matter, 0), product)

    def _mean(self, matter: Array) -> tuple[Array, Array | float, Array | float]:
        """The mean, and its first two derivatives with respect to R delta."""
        blurred = self._response.forward(matter - 1)
        if self.exposure is None:
            return blurred, 1.0, 0.0
        floored, slope = soft_floor(1 + blurred)
        bend = 2 * slope**2 * (1 - slope) / floored
        return self.exposure * floored, self.exposure * slope, self.exposure * bend
