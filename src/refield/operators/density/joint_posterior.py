"""What a chain explores: a lognormal density, and whatever else about its galaxies is unknown."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import RectBivariateSpline

from refield.operators.density.bias import (
    Bias,
    LinearBias,
    PowerLawBias,
    as_local,
    bias_factor,
    soft_floor,
)
from refield.operators.density.lognormal_posterior import LognormalPosterior, precise_square
from refield.operators.density.sampled_spectrum import LARGEST_LOG, SampledSpectrum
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
    #: The factors on the spectrum, if they are among those parameters. They then come last.
    spectrum: SampledSpectrum | None = None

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

    def log_density(self, state: Array) -> Array:
        """ln(1 + delta), with any padding."""
        return self.prior.log_density(self.unpack(state)[0])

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
    #: The factors on the spectrum, which have priors of their own.
    spectrum: SampledSpectrum | None = None


# The places of a `JointTarget`'s nuisance parameters.
_BIAS, _CLUMPING, _UNIFORM, BANDS = 0, 1, slice(2, 5), slice(5, None)
# An excess variance of counts that no survey could tell from 0.
_POISSON = 1e-6
# A trajectory that changes the logarithm of the bias by this much has gone astray.
_LARGEST_LOG_BIAS = 4.0


class JointTarget(DensityTarget):
    """A target with the `Unknowns` as its nuisance parameters, and perhaps in redshift space.

    `bias` is the one with which `posterior` was made, on its outer space.
    """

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
        self.spectrum = unknowns.spectrum
        factors = np.ones(self.spectrum.count if self.spectrum else 0)
        self._widths = np.array([*shares, *np.broadcast_to(unknowns.uniform, 3), *factors])
        self.nuisance_count = self._widths.size
        self.start = 1.0 * (np.arange(self.nuisance_count) == _CLUMPING)
        used, variance = bias if isinstance(bias, PowerLawBias) else local, self.prior.variance
        self._power = used is bias or (isinstance(local, PowerLawBias) and not unknowns.bias)
        self._distortion, exposure = distortion, posterior.data.exposure
        self._observed = np.flatnonzero(exposure)
        self._exposure = (exposure * used.lognormal_mean(variance)).ravel()[self._observed]
        counts = posterior.data.likelihood.counts  # type: ignore[attr-defined]
        self._likelihood = NegativeBinomial(counts.ravel()[self._observed])
        if not self._power:
            self._log_mean = _log_mean_density(self._bias, variance, bool(self.spectrum))

    def log_density(self, state: Array) -> Array:
        x, nuisance = self.unpack(state)
        if self.spectrum:
            return self.spectrum.log_density(x, nuisance[BANDS])
        return self.prior.log_density(x)

    def evaluate(self, state: Array) -> tuple[float, Array]:
        x, nuisance = self.unpack(state)
        s, values = self.log_density(state), nuisance * self._widths
        if not (
            abs(values[_BIAS]) < _LARGEST_LOG_BIAS and np.all(abs(values[BANDS]) < LARGEST_LOG)
        ):
            return math.inf, state * np.nan
        galaxies, by_s, by_bias, by_variance = self.galaxies(s, nuisance)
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
        force = (pull * by_s + through_flow).astype(s.dtype)
        modes = self.prior.gaussian.transform.to_modes(force)
        if self.spectrum:
            # The variance also lowers the mean of s.
            slope = np.sum(pull * galaxies * by_variance - force / 2, dtype=float)
            more, modes, slopes[BANDS] = self.spectrum.evaluate(x, values[BANDS], modes, slope)
            value += more
        return value + precise_square(state) / 2, state + self.pack(modes, slopes * self._widths)

    def gradient(self, state: Array) -> Array:
        return self.evaluate(state)[1]

    def galaxies(self, s: Array, nuisance: Array) -> tuple[Array, Array, Array, Array | float]:
        """1 + delta_g in real space, and its derivatives by s and by the bias's logarithm.

        The last result is the derivative of its logarithm by the variance of s, at a fixed s.
        """
        bias = self._bias * math.exp(nuisance[_BIAS] * self._widths[_BIAS])
        variance = self.spectrum.variance(nuisance[BANDS]) if self.spectrum else self.prior.variance
        if self._power:
            density = np.exp(bias * (s - (bias - 1) * variance / 2))
            slope = bias * density
            return density, slope, slope * (s - (bias - 0.5) * variance), bias * (1 - bias) / 2
        excess, place = bias * np.expm1(s), (np.log(bias), math.log(variance))
        log_mean, by_bias, by_log_variance = (
            self._log_mean.ev(*place, *orders).astype(s.dtype)
            for orders in ((0, 0), (1, 0), (0, 1))
        )
        density, slope = (each / np.exp(log_mean) for each in soft_floor(1 + excess))
        by_s = slope * (excess + bias)
        return density, by_s, slope * excess - density * by_bias, -by_log_variance / variance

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


def _log_mean_density(bias: Array | float, variance: float, varies: bool) -> RectBivariateSpline:
    """By how much its floor raises the mean of 1 + b delta, against ln b and ln(variance)."""
    ends = np.log([np.min(bias), np.max(bias)]) + _LARGEST_LOG_BIAS * np.array([-1, 1])
    logs = np.linspace(ends[0], ends[1], 60)
    variances = math.log(variance) + (np.linspace(-3, 2, 11) if varies else np.arange(-1, 2) / 10)
    means = [[LinearBias(math.exp(b)).lognormal_mean(math.exp(v)) for v in variances] for b in logs]
    return RectBivariateSpline(logs, variances, np.log(np.array(means)), ky=2)
