"""The spectrum of a lognormal density as an unknown: a factor on the power in each band."""

import math

import numpy as np

from refield.operators.density.lognormal_posterior import LognormalPosterior
from refield.spaces.bands import Bands
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError

# The number of cells that stand for the survey in tuning the chains.
_SAMPLED_WEIGHTS = 20_000
# Beyond this logarithm of a factor, which is 7 sigma of its prior, a trajectory has gone astray.
LARGEST_LOG = 7.0


class SampledSpectrum:
    """A factor exp(t) on the spectrum of s = ln(1 + delta) in each band.

    Each t has a unit Gaussian prior. Modes below and above `bands` get factors of their own, which
    are not reported.

    A chain on s itself could hardly change t where the data are weak, and one on white modes could
    not where they are strong. So it holds modes y that lie between: y has the prior variance
    exp(c t), and the white modes of the given spectrum are x = exp((1 - c) t / 2) y. Each band's c
    is the one that ties t least to y (after Papaspiliopoulos, Roberts and Skold 2007).
    """

    def __init__(self, posterior: LognormalPosterior, maximum: Array, bands: Bands) -> None:
        self.prior = prior = posterior.prior
        space, self.bands = prior.space, bands
        if (empty := bands.total(space, (space.wavenumbers > 0) * space.mode_counts) == 0).any():
            first = np.argmax(empty)
            raise InputError(
                f"These cells have no mode from {bands.low[first]:.4g} to {bands.high[first]:.4g}. "
                "Choose other bands."
            )
        covering = _covering(bands, space.wavenumbers[space.mode_counts > 0])
        self.count = len(covering)
        # Each mode's band, and one more for the modes that have no power to scale.
        power = prior.gaussian.amplitude**2
        self._index = np.where(power * space.mode_counts > 0, covering.index(space), self.count)
        self._modes = self._totals(space.mode_counts)
        in_bands = self._totals(power * space.mode_counts)
        #: What each band adds to the variance of s, under the given spectrum.
        self._variances = in_bands * (prior.variance / in_bands.sum())

        weights = posterior.data.curvature(prior.log_density(maximum)).weights
        cells = np.random.default_rng(0).integers(weights.size, size=_SAMPLED_WEIGHTS)
        typical = divide_or_zero(in_bands, self._modes)
        signal_to_noise = np.outer(typical, weights.flat[cells])
        mean = signal_to_noise.mean(axis=1)
        self._centring = mean / (2 + mean)
        information = np.mean((signal_to_noise / (1 + signal_to_noise)) ** 2, axis=1)
        # The precision of t given y, over its precision with y unknown.
        ties = (1 + self._modes * self._centring / 2) / (1 + self._modes * information / 2)
        #: How many times more slowly than any mode the slowest factor swings.
        self.slowness = math.sqrt(ties.max())

        #: The given power of delta in the cells, in each reported band.
        self._given = bands.average(space, prior.spectrum.requested)
        if not self._given.all():
            raise InputError("The spectrum to start from must have power in every band.")

    def variance(self, logs: Array) -> float:
        """That of s."""
        return float(self._variances @ np.exp(logs))

    def log_density(self, y: Array, logs: Array) -> Array:
        """s, with any padding. Its mean falls as its variance rises, to keep that of delta."""
        s = self.prior.log_density(y * self._on_modes((1 - self._centring) * logs / 2, y))
        s -= (self.variance(logs) - self.prior.variance) / 2
        return s

    def evaluate(
        self, y: Array, logs: Array, by_x: Array, by_variance: float
    ) -> tuple[float, Array, Array]:
        """What the factors add to the prior |y|^2 / 2, and to its gradients by y and by t.

        The gradients include the likelihood's, given those by x and by the variance of s.
        """
        centring = self._centring
        pull = by_x * self._on_modes((1 - centring) * logs / 2, y)
        squares, products = (self._totals(y.real * x.real + y.imag * x.imag) for x in (y, pull))
        precision = np.exp(-centring * logs)
        value = (squares @ (precision - 1) + self._modes @ (centring * logs)) / 2
        by_logs = ((1 - centring) * products + centring * (self._modes - precision * squares)) / 2
        by_logs += by_variance * self._variances * np.exp(logs)
        pull += y * (self._on_modes(-centring * logs, y) - 1)
        return float(value), pull, by_logs

    def power_of_delta(self, logs: Array) -> Array:
        """The spectrum of delta that these factors give, for each mode."""
        spectrum = self.prior.spectrum
        return spectrum.of_gaussian(spectrum.gaussian * np.exp(np.append(logs, 0.0))[self._index])

    def amplitudes(self, power: Array) -> Array:
        """That spectrum over the given one, in each reported band."""
        return self.bands.average(self.prior.space, power) / self._given

    def _totals(self, values: Array) -> Array:
        return np.bincount(self._index.ravel(), values.ravel(), self.count + 1)[:-1]

    def _on_modes(self, logs: Array, like: Array) -> Array:
        """The exponential of each mode's band's value."""
        return np.exp(np.append(logs, 0.0)).astype(like.real.dtype)[self._index]


def _covering(bands: Bands, wavenumbers: Array) -> Bands:
    """The bands, stretched to hold every mode; with one more at an end that leaves any wave out."""
    edges = bands.edges.tolist()
    if not np.any((wavenumbers > 0) & (wavenumbers < edges[0])):
        del edges[0]
    if wavenumbers.max() < edges[-1]:
        del edges[-1]
    return Bands([-1.0, *edges, np.inf])
