"""The auto and cross spectra of an estimate and its truth, within a mask.

A ratio of plain pseudo-spectra would be wrong. The mask's edges carry the large scales, which an
estimator recovers well, into the small ones, which it does not. So before a band is measured, all
larger scales are taken out of both maps, by subtracting their local means over the kept pixels.

Undoing the coupling afterwards, as MASTER does, leaves the scatter of the leaked power. For steep
spectra that often gives a negative power, or a correlation above 1. Neither can happen here.
"""

from typing import Any

import numpy as np

from refield.spaces.bands import Bands
from refield.spaces.padding import pad_space
from refield.spaces.space import FWHM_PER_SIGMA, Space
from refield.support.arrays import Array

# These three were tuned on spectra that fall as k^-3 and k^-5, under holes, wedges and single
# pixels. The local mean is taken under a Gaussian whose sigma is this many times 1 / k.
_REACH = 2.0
# A second subtraction takes out most of the gradient that the first leaves at an edge.
_SUBTRACTIONS = 2
# A pixel's weight is the share of that Gaussian which is kept, to this power.
_APODISATION = 4
# An edge that is not periodic becomes a masked margin, of this share of the side.
_MARGIN = 0.25


def paired_spectra(
    first: Array, second: Array, space: Space, bands: Bands, kept: Array, *, periodic: bool
) -> Array:
    """[3, band]: the power of the first map, that of the second, and their cross power.

    The maps have the shape [any, *space.shape], and the powers of their components add up.
    """
    if kept.all() and periodic:
        a, b = (np.array([space.analyse(x) for x in each]) for each in (first, second))
        return _band_sums(a, b, space, bands) / bands.counts(space)
    maps, mask, outer = np.where(kept, [first, second], 0.0), 1.0 * kept, space
    if not periodic:
        padding = pad_space(space, [round((1 + _MARGIN) * n) - n for n in space.pixel_shape])
        maps, mask, outer = padding.embed(maps), padding.embed(mask), padding.outer
    inner: Any = (..., *(slice(n) for n in space.pixel_shape))
    wavenumbers = bands.average(space, space.wavenumbers)
    powers = np.full((3, len(bands)), np.nan)
    for band in np.flatnonzero(wavenumbers > 0):
        fwhm = FWHM_PER_SIGMA * _REACH / wavenumbers[band]
        small, weights = (each[inner] for each in _small_scales(maps, mask, outer, fwhm))
        modes = np.array([[space.to_modes(weights * x) for x in each] for each in small])
        # Each subtraction also took a known share of the band itself.
        modes /= np.maximum(1 - space.gaussian_beam(fwhm), 0.1) ** _SUBTRACTIONS
        alone = Bands(bands.edges[band : band + 2])
        sums = _band_sums(modes[0], modes[1], space, alone)[:, 0]
        powers[:, band] = sums / (alone.counts(space) * np.mean(weights**2))
    return powers


def _small_scales(maps: Array, mask: Array, space: Space, fwhm: float) -> tuple[Array, Array]:
    """The maps without their means over this width, and the weights of their pixels."""
    scalar = space.with_spin(0)
    share = np.clip(scalar.transform(scalar.gaussian_beam(fwhm)).convolve(mask), 1e-3, 1)
    smooth, small = space.transform(space.gaussian_beam(fwhm)).convolve, []
    for values in maps.reshape(-1, *space.shape):
        for _ in range(_SUBTRACTIONS):
            values = mask * (values - smooth(values) / share)
        small.append(values)
    return np.reshape(small, maps.shape), mask * share**_APODISATION


def _band_sums(first: Array, second: Array, space: Space, bands: Bands) -> Array:
    products = np.array([first * first.conj(), second * second.conj(), first * second.conj()]).real
    summed = products.reshape(3, -1, *space.mode_counts.shape).sum(axis=1)
    return bands.total(space, summed) * space.pixel_volume
