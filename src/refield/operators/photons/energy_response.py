"""What a source's own spectrum changes in a response that was averaged with the field's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from refield.support.arrays import Array, divide_or_zero

#: The number of true energies at which a bin's response is taken.
SAMPLES_A_BIN = 12
# A source's spectrum is a log-parabola, E^-(index + curvature ln E). These are the means and the
# scatters of the priors on the logarithm of its amplitude, its index and its curvature.
_PRIOR_MEAN, _PRIOR_SCATTER = np.array([0.0, 2.0, 0.0]), np.array([100.0, 2.0, 0.2])
# The share by which a bin's flux may differ from the log-parabola, however bright the source.
_MISFIT = 0.02
_STEPS = 5


def power_law_flux(low: Array, high: Array, index: float) -> Array:
    """The integral of E^-index between these energies."""
    power = 1 - index or 1e-6
    return (high**power - low**power) / power


@dataclass(frozen=True)
class EnergyResponse:
    """One observation's response against true energy."""

    #: The photon index with which its exposure and its PSF were averaged over each bin.
    index: float
    #: True energies; and [bin, energy], the photons that reach the bin at a uniform exposure.
    energies: Array = field(repr=False)
    photons: Array = field(repr=False)
    #: Planes of exposure, [plane, flat pixel], and their weights at each true energy.
    exposure: Array = field(repr=False)
    interpolation: Array = field(repr=False)
    #: The logarithm of the PSF's width at each true energy, up to a constant.
    log_widths: Array = field(repr=False)

    @cached_property
    def _whole_exposure(self) -> Array:
        return self.exposure[:, ::7].sum(axis=1)

    def counted(self, pixels: Array) -> Array:
        """[bin, energy]: the share of each bin's counts in these flat pixels that has that energy.

        If they have no exposure, the whole image stands in for them.
        """
        local = self.exposure[:, pixels].sum(axis=1)
        counts = self.photons * (self.interpolation @ (local + 1e-9 * self._whole_exposure))
        counts += 1e-30 * (counts.max() + 1) * self.photons + 1e-200
        return counts / counts.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class OwnSpectrum:
    """The fluxes of one source in true energy, and the PSF that goes with them."""

    #: The flux in each bin, and the covariance of its logarithm.
    fluxes: Array
    covariance: Array
    #: For each plane, the width of the source's PSF over that of the plane's.
    widths: Array


def unfold(
    apparent: Array,
    covariance: Array,
    edges: Array,
    responses: Sequence[EnergyResponse],
    exposures: Array,
    pixels: Array,
) -> OwnSpectrum:
    """The true fluxes behind the `apparent` ones, which are counts over the planes' exposures.

    A log-parabola is folded with the responses at these `pixels`, and fitted to the apparent
    fluxes. It gives each bin its correction. `exposures` weighs the [observation, bin].
    """
    logs, bins, (low, high) = np.log(edges), len(edges), edges.T
    pivot = np.average(logs.mean(axis=1), weights=1 / covariance.diagonal())
    exposures = exposures + 1e-9 * exposures.max() + 1e-200
    counted = [each.counted(pixels) for each in responses]
    # Both kinds of flux are sums over the spectrum at some energies, with these weights.
    folding = np.hstack(
        [
            shares * x.energies**x.index * (weights * power_law_flux(low, high, x.index))[:, None]
            for x, shares, weights in zip(
                responses, counted, exposures / exposures.sum(axis=0), strict=True
            )
        ]
    )
    fine = np.geomspace(low, high, 2 * SAMPLES_A_BIN + 1, axis=1)
    steps = fine[:, 1::2] * np.diff(logs) / SAMPLES_A_BIN
    summing = (np.eye(bins)[:, :, None] * steps).reshape(bins, -1)
    terms = [_terms(each.energies, logs, pivot) for each in responses]
    folded_terms, true_terms = np.vstack(terms), _terms(fine[:, 1::2].ravel(), logs, pivot)

    precision = np.linalg.inv(covariance + _MISFIT**2 * np.eye(bins))
    prior = np.diag(_PRIOR_SCATTER**-2.0)
    mean = _PRIOR_MEAN + np.array([np.log(apparent.sum()) - pivot, 0, 0])
    values = mean.copy()
    for _ in range(_STEPS):
        model, slopes = _log_sums(folding, folded_terms, values)
        inverse = np.linalg.inv(slopes.T @ precision @ slopes + prior)
        gain = inverse @ slopes.T @ precision
        values += gain @ (np.log(apparent) - model) - inverse @ prior @ (values - mean)
        values[1:] = np.clip(values[1:], (-2, -1), (8, 1))
    model, slopes = _log_sums(folding, folded_terms, values)
    true, true_slopes = _log_sums(summing, true_terms, values)
    # The correction follows the fitted spectrum, and so shares in the errors of the fluxes.
    change = np.eye(bins) + (true_slopes - slopes) @ gain

    widths = []
    for response, shares, own_terms in zip(responses, counted, terms, strict=True):
        own = shares * np.exp(own_terms[:, 1:] @ values[1:]) * response.energies**response.index
        own = divide_or_zero(own, own.sum(axis=1, keepdims=True))
        widths.append(np.exp((own - shares) @ response.log_widths))
    return OwnSpectrum(
        apparent * np.exp(true - model), change @ covariance @ change.T, np.concatenate(widths)
    )


def _terms(energies: Array, log_edges: Array, pivot: float) -> Array:
    """[energy, parameter] of a log-parabola, which goes on as a power law beyond the bins."""
    x = np.log(energies) - pivot
    held = x.clip(log_edges.min() - pivot, log_edges.max() - pivot)
    return np.column_stack([np.ones(x.size), -x, -held * (2 * x - held)])


def _log_sums(weights: Array, terms: Array, values: Array) -> tuple[Array, Array]:
    """The logarithms of weighted sums over a spectrum, and their slopes by its parameters."""
    parts = weights * np.exp(terms @ values)
    sums = parts.sum(axis=1)
    return np.log(sums), parts @ terms / sums[:, None]
