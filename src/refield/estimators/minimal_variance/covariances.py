"""What a linear estimate shares with the truth, and what it gets wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from refield.support.arrays import Array, divide_or_zero
from refield.support.objects import PublicObject


@dataclass(frozen=True)
class Covariances(PublicObject):
    """Second moments of a signal s and its estimate e, over signal and noise alike.

    They are full matrices if `full`, and otherwise one variance for each element of s.
    """

    #: <s s'>.
    prior: Array
    #: <e s'>.
    cross: Array
    #: <e e'>.
    estimate: Array
    full: bool = False

    @classmethod
    def of_filter(
        cls, prior: Array, shared: Array, noise: Array | float, fraction: float, full: bool = False
    ) -> "Covariances":
        """For e = X G d with G = (O + fraction N)^-1, given X G X' and X G N G X'.

        Truncation obeys the same G O G = G - fraction G N G, with a fraction of 0.
        """
        return cls(prior, shared, shared + (1 - fraction) * noise, full)

    @classmethod
    def of_samples(cls, truths: Array, estimates: Array) -> "Covariances":
        """The variances of simulated truths and estimates, which lie along the first axis."""
        pairs = ((truths, truths), (estimates, truths), (estimates, estimates))
        prior, cross, estimate = (np.mean(a * b, axis=0) for a, b in pairs)
        return cls(prior, cross, estimate)

    @classmethod
    def concatenate(cls, parts: Sequence["Covariances"]) -> "Covariances":
        """Join variances along their last axis."""
        moments = zip(*((part.prior, part.cross, part.estimate) for part in parts), strict=True)
        prior, cross, estimate = (np.concatenate(each, axis=-1) for each in moments)
        return cls(prior, cross, estimate)

    def reshape(self, *shape: int) -> "Covariances":
        """The same variances in another shape."""
        prior, cross, estimate = (a.reshape(shape) for a in (self.prior, self.cross, self.estimate))
        return Covariances(prior, cross, estimate)

    @property
    def residual(self) -> Array:
        """<(s - e)(s - e)'>."""
        return self.prior + self.estimate - 2 * self.cross

    @property
    def std(self) -> Array:
        """The rms error of each element: noise, bias and unobserved signal together."""
        return np.sqrt(self._diagonal(self.residual).clip(0))

    @property
    def slope(self) -> Array:
        """The expected slope of the estimate against the truth; 1 means no suppression."""
        return divide_or_zero(self._diagonal(self.cross), self._diagonal(self.prior))

    @property
    def mean_slope(self) -> float:
        """The slope over all elements together."""
        return self._share(self.cross)

    @property
    def mean_power(self) -> float:
        """The variance of the estimate over that of the signal, for all elements together."""
        return self._share(self.estimate)

    def _share(self, values: Array) -> float:
        return float(self._diagonal(values).sum() / self._diagonal(self.prior).sum())

    def _diagonal(self, values: Array) -> Array:
        return np.diag(values) if self.full else values


@dataclass(frozen=True)
class Suppression:
    """Expected slopes of the reconstruction against the truth."""

    #: At the data, where only regularisation, or a marginalised H0, can bring it below 1.
    data_slope: float
    #: In the map, which also loses what the data do not cover.
    map_slope: float

    def __str__(self) -> str:
        return f"slope {self.data_slope:.3f} at the data, {self.map_slope:.3f} in the map"
