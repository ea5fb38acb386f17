"""How the density of galaxies follows that of matter."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.spaces.padding import Padding
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import mode_values
from refield.support.arrays import Array, ArrayFunction, is_positive_number
from refield.support.errors import InputError
from refield.support.objects import PublicObject

#: A linear bias can ask for a negative density. It is bent above zero over this width.
FLOOR_WIDTH = 0.02


class LocalBias(PublicObject, ABC):
    """1 + delta_g = rho(1 + delta) in each cell, up to the factor that makes its mean 1."""

    @abstractmethod
    def density(self, matter: Array) -> Array:
        """rho, for a matter density 1 + delta."""

    @abstractmethod
    def slope(self, matter: Array) -> Array:
        """The derivative of rho with respect to ln(1 + delta)."""

    def bend(self, matter: Array) -> Array:
        """The derivative of `slope` with respect to ln(1 + delta)."""
        step = 1e-5
        return (self.slope(matter * math.exp(step)) - self.slope(matter / math.exp(step))) / (
            2 * step
        )

    def lognormal_mean(self, variance: float) -> Array | float:
        """The mean of rho, if ln(1 + delta) is Gaussian with this variance."""
        z = np.linspace(-8, 14, 4001)
        matter = np.exp(math.sqrt(variance) * z - variance / 2)
        return float(np.average(self.density(matter), weights=np.exp(-(z**2) / 2)))


@dataclass(frozen=True)
class PowerLawBias(LocalBias):
    """A galaxy bias with 1 + delta_g in proportion to (1 + delta)^index.

    Parameters
    ----------
    index : float or array
        The power, which is the linear bias on large scales: a number, or a map.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
    >>> rf.lognormal_map(
    ...     counts, grid, spectrum, bias=rf.operators.PowerLawBias(1.1)
    ... ).delta.shape
    (8, 8, 8)
    """

    index: Any

    def __post_init__(self) -> None:
        checked_factor(self.index)

    def density(self, matter: Array) -> Array:
        return matter**self.index

    def slope(self, matter: Array) -> Array:
        return self.index * matter**self.index

    def lognormal_mean(self, variance: float) -> Array | float:
        return np.exp(self.index * (self.index - 1) * variance / 2)


@dataclass(frozen=True)
class NonlinearBias(LocalBias):
    """A galaxy bias delta_g = function(delta), in each cell.

    Parameters
    ----------
    function : function
        From an array of delta to delta_g, which must stay above -1.
    derivative : function
        Its derivative.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> bias = rf.operators.NonlinearBias(np.tanh, lambda x: 1 - np.tanh(x) ** 2)
    >>> rf.mocks.poisson_counts(delta, grid, mean_count=8, bias=bias, rng=rng).shape
    (8, 8, 8)
    """

    function: ArrayFunction
    derivative: ArrayFunction

    def density(self, matter: Array) -> Array:
        galaxies = 1 + self.function(matter - 1)
        if np.any(galaxies < 0):
            raise InputError("The bias function falls below -1, which is a negative density.")
        return galaxies

    def slope(self, matter: Array) -> Array:
        return self.derivative(matter - 1) * matter


@dataclass(frozen=True)
class LinearBias(LocalBias):
    """1 + factor delta, for a number or a map. Where it could be negative, it has a floor."""

    factor: Any

    def density(self, matter: Array) -> Array:
        linear = 1 + self.factor * (matter - 1)
        return linear if np.max(self.factor) <= 1 else soft_floor(linear)[0]

    def slope(self, matter: Array) -> Array:
        slope = self.factor * matter
        return slope if np.max(self.factor) <= 1 else slope * soft_floor(1 + slope - self.factor)[1]

    def lognormal_mean(self, variance: float) -> Array | float:
        if not np.ndim(self.factor):
            return super().lognormal_mean(variance)
        factors = np.linspace(self.factor.min(), self.factor.max(), 50)
        means = [LinearBias(each).lognormal_mean(variance) for each in factors]
        return np.interp(self.factor, factors, np.array(means))


#: A number or a map b for delta_g = b delta, a function b(k) or b(l), or a `LocalBias`.
Bias = float | Array | ArrayFunction | LocalBias


def soft_floor(linear: Array) -> tuple[Array, Array]:
    """(u + sqrt(u^2 + 4 width^2)) / 2, a smooth and positive max(u, 0), and its derivative."""
    root = np.sqrt(linear**2 + 4 * FLOOR_WIDTH**2)
    floored = np.maximum(linear, 0) + 2 * FLOOR_WIDTH**2 / (root + np.abs(linear))
    return floored, floored / root


def as_local(bias: Bias) -> LocalBias | None:
    """The bias as a function of each cell's density; None if it depends on scale."""
    if isinstance(bias, LocalBias):
        return bias
    if callable(bias):
        return None
    factor = checked_factor(bias)
    return PowerLawBias(1.0) if np.all(factor == 1) else LinearBias(factor)


def bias_factor(bias: Bias) -> Any:
    """The index of a power law, which is its linear bias on large scales; else `bias` itself."""
    return bias.index if isinstance(bias, PowerLawBias) else bias


def padded_bias(bias: Bias, padding: Padding[Space], real: type = float) -> Bias:
    """The same bias on the outer space, if it is a map."""
    if isinstance(bias, PowerLawBias):
        return PowerLawBias(padded_bias(bias.index, padding, real))
    if not (isinstance(bias, np.ndarray) and bias.ndim):
        return bias
    check_shape(bias, padding.inner.shape, "bias")
    return padding.embed(bias.astype(real), bias.mean())


def bias_gain(space: Space, bias: Bias) -> Array | float:
    """The factor by which a linear bias multiplies each mode."""
    if isinstance(bias, LocalBias):
        raise InputError("This method needs a linear bias: a number, or a function of k.")
    if np.ndim(bias):  # type: ignore[arg-type]
        raise InputError("This method needs a bias that is the same everywhere. Give one number.")
    if not callable(bias):
        return checked_factor(bias)
    gain = mode_values(space, bias, "bias")
    if not np.isfinite(gain).all():
        raise InputError("The bias is NaN or infinite for some modes; it needs a value at k = 0.")
    return gain


def galaxy_density(delta: Array, space: Space, bias: Bias) -> Array:
    """1 + delta_g of a whole field, scaled to the mean of 1 + delta."""
    if not (np.isfinite(delta).all() and delta.min() >= -1):
        raise InputError("A density contrast must be finite, and not below -1.")
    matter = 1 + np.asarray(delta, float)
    if (local := as_local(bias)) is not None:
        galaxies = local.density(matter)
    else:
        biased = space.transform(bias_gain(space, bias) - 1).convolve(matter - 1)
        galaxies = soft_floor(matter + biased)[0]
    return galaxies * (matter.mean() / (galaxies.mean() or 1.0))


def checked_factor(bias: Any) -> Array | float:
    """A linear bias: one number, or one for each cell."""
    if not (isinstance(bias, np.ndarray) and bias.ndim):
        if not is_positive_number(bias):
            raise InputError(f"The bias must be a positive number, not {bias}.")
        return float(bias)
    if not np.all((bias > 0) & np.isfinite(bias)):
        raise InputError("The bias must be a positive number in every cell.")
    return bias
