"""What a chain explores: a lognormal density, and whatever else about its galaxies is unknown."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import CubicSpline

from refield.operators.density.bias import (
    Bias,
    LinearBias,
    PowerLawBias,
    as_local,
    bias_factor,
    soft_floor,
)
from refield.operators.density.lognormal_posterior import LognormalPosterior, precise_square
from refield.operators.likelihoods import NegativeBinomial
from refield.support.arrays import Array
from refield.support.errors import InputError

if TYPE_CHECKING:
    from refield.operators.density.redshift_space import PullBack, RedshiftSpace


class DensityTarget:
    """Minus the log-posterior of a state: white modes in one row, then any nuisance parameters."""

    #: How many nuisance parameters follow the modes. Each has a unit Gaussian prior.
    nuisance_count = 0
    #: Where they start.
    start: Array | float = 0.0

    def __init__(self, posterior: LognormalPosterior) -> None:
        #: The posterior of the density alone, in real space.
        self.posterior, self.prior = posterior, posterior.prior

    def pack(self, modes: Array, nuisance: Array | float) -> Array:
        """The state that holds these modes and nuisance parameters."""
        if not self.nuisance_count:
            return modes.ravel()
        return np.concatenate([modes.ravel(), np.full(self.nuisance_count, nuisance, modes.dtype)])

    def unpack(self, state: Array) -> tuple[Array, Array]:
        """The modes and the nuisance parameters of a state."""
        count = state.size - self.nuisance_count
        return state[:count].reshape(self.prior.space.mode_shape), state[count:].real.astype(float)

    def evaluate(self, state: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        value, gradient = self.posterior.evaluate(self.unpack(state)[0])
        return value, gradient.ravel()

    def gradient(self, state: Array) -> Array:
        """The gradient alone."""
        return self.posterior.gradient(self.unpack(state)[0]).ravel()

    def parameters(self, nuisance: Array) -> dict[str, float]:
        """What the nuisance parameters stand for, by name."""
        return {}


@dataclass(frozen=True)
class Unknowns:
    """The widths of the priors on what is sampled beside the density. 0 holds one fixed."""

    #: The width in the logarithm of the bias.
    bias: float = 0.0
    #: The rms share by which structure inside cells changes their counts in redshift space.
    clumping: float = 0.0
    #: The displacement along x, y and z, in Mpc/h, by waves that the grid cannot hold.
    uniform: Array | float = 0.0


# The places of a `JointTarget`'s nuisance parameters.
_BIAS, _CLUMPING, _UNIFORM = 0, 1, slice(2, 5)
# An excess variance of counts that no survey could tell from 0.
_POISSON = 1e-6


class JointTarget(DensityTarget):
    """A target with the `Unknowns` as its nuisance parameters, and perhaps in redshift space.

    `bias` is the one with which `posterior` was made, on its outer space.
    """

    nuisance_count = 5

    def __init__(
        self,
        posterior: LognormalPosterior,
        bias: Bias,
        unknowns: Unknowns,
        distortion: "RedshiftSpace | None" = None,
    ) -> None:
        super().__init__(posterior)
        self._bias = bias_factor(bias)
        if (local := as_local(self._bias)) is None or local is self._bias:
            raise InputError("This sampler needs a bias that is a number, a map or a power law.")
        shares = [unknowns.bias, unknowns.clumping]
        if not all(0 <= share <= 1 for share in shares):
            raise InputError("The error of the bias, and the clumping, are shares from 0 to 1.")
        self._widths = np.array([*shares, *np.broadcast_to(unknowns.uniform, 3)])
        self.start = 1.0 * (np.arange(self.nuisance_count) == _CLUMPING)
        used, variance = bias if isinstance(bias, PowerLawBias) else local, self.prior.variance
        self._power = used is bias or (isinstance(local, PowerLawBias) and not unknowns.bias)
        self._distortion, exposure = distortion, posterior.data.exposure
        self._observed = np.flatnonzero(exposure)
        self._exposure = (exposure * used.lognormal_mean(variance)).ravel()[self._observed]
        counts = posterior.data.likelihood.counts  # type: ignore[attr-defined]
        self._likelihood = NegativeBinomial(counts.ravel()[self._observed])
        ends = np.log([np.min(self._bias), np.max(self._bias)]) + np.array([-4, 4])
        logs = np.linspace(ends[0], ends[1], 2 if self._power else 200)
        means = [LinearBias(math.exp(each)).lognormal_mean(variance) for each in logs]
        self._log_mean = CubicSpline(logs, np.log(np.array(means)))

    def evaluate(self, state: Array) -> tuple[float, Array]:
        x, nuisance = self.unpack(state)
        s, values = self.prior.log_density(x), nuisance * self._widths
        if not np.abs(values[_BIAS]) < 4:
            return math.inf, state * np.nan
        galaxies, by_s, by_bias = self.galaxies(s, nuisance)
        if not (moved := self._move(galaxies, s, nuisance)):
            return math.inf, state * np.nan
        apparent, excess = moved[0].ravel()[self._observed], _POISSON + values[_CLUMPING] ** 2
        mean = self._exposure * apparent.astype(float)
        value, by_log, by_excess = self._likelihood.evaluate(mean, excess)
        if not math.isfinite(value):
            return math.inf, state * np.nan

        slopes, pull = np.zeros(self.nuisance_count), np.zeros(s.shape, s.dtype)
        slopes[_CLUMPING] = by_excess * 2 * values[_CLUMPING] / excess
        pull.ravel()[self._observed] = by_log / apparent
        pull, through_flow, slopes[_UNIFORM] = moved[1](pull)
        slopes[_BIAS] = np.sum(pull * by_bias, dtype=float)
        modes = self.prior.gaussian.transform.to_modes((pull * by_s + through_flow).astype(s.dtype))
        return value + precise_square(state) / 2, state + self.pack(modes, slopes * self._widths)

    def gradient(self, state: Array) -> Array:
        return self.evaluate(state)[1]

    def galaxies(self, s: Array, nuisance: Array) -> tuple[Array, Array, Array]:
        """1 + delta_g in real space, and its derivatives by s and by the bias's logarithm."""
        bias = self._bias * math.exp(nuisance[_BIAS] * self._widths[_BIAS])
        if self._power:
            density = np.exp(bias * (s - (bias - 1) * self.prior.variance / 2))
            slope = bias * density
            return density, slope, slope * (s - (bias - 0.5) * self.prior.variance)
        excess, logarithm = bias * np.expm1(s), np.log(bias)
        mean, trend = np.exp(self._log_mean(logarithm)), self._log_mean(logarithm, 1)
        density, slope = (each / mean.astype(s.dtype) for each in soft_floor(1 + excess))
        return density, slope * (excess + bias), slope * excess - density * trend.astype(s.dtype)

    def uniform(self, nuisance: Array) -> Array:
        """The displacement that all cells share."""
        return (nuisance * self._widths)[_UNIFORM]

    def parameters(self, nuisance: Array) -> dict[str, float]:
        values = nuisance * self._widths
        drawn = {"bias": math.exp(values[_BIAS]), "clumping": abs(values[_CLUMPING])}
        return {name: drawn[name] for name, free in zip(drawn, self._widths, strict=False) if free}

    def _move(self, galaxies: Array, s: Array, nuisance: Array) -> "tuple[Array, PullBack] | None":
        if self._distortion:
            return self._distortion.move(galaxies, s, self.uniform(nuisance))
        return galaxies, lambda pull: (pull, np.zeros((), s.dtype), np.zeros(3))
