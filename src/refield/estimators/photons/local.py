"""The diffuse field's uncertainty, as if each pixel's depth held everywhere. It needs no solve."""

from functools import cached_property

import numpy as np

from refield.estimators.photons.posterior import Fluxes
from refield.spaces.bands import Bands
from refield.support.arrays import Array

_LEVELS = 48
# Pixels below this share of the greatest weight count as unobserved.
_RANGE = 1e-10
# The squared gain of the PSF below which a band may be dominated by echoes.
_BLURRED = 0.03


class LocalFilter:
    """The Wiener filter w = S W / (1 + S W) of each band, at each level of the weight W.

    It is exact for uniform weights, and for modes so weak that w is small.
    """

    def __init__(self, estimate: Fluxes, bands: Bands) -> None:
        space, weights = estimate.data.space, estimate.diffuse_weights
        self._estimate, self._bands = estimate, bands
        self._counts = bands.counts(space)
        self._power = bands.average(space, estimate.posterior.prior.amplitude**2)
        self._beam = bands.average(space, estimate.response.gain**2)
        self._k = bands.average(space, space.wavenumbers)
        self._pixels = space.pixel_count

        top = weights.max()
        self._depth = np.log(np.maximum(weights / top, _RANGE)) / np.log(1 / _RANGE) + 1
        slots = (self._depth.ravel() * (_LEVELS - 1)).astype(int).clip(0)
        filled = np.bincount(slots)
        self._share = filled[filled > 0] / self._pixels
        mean = np.bincount(slots, weights.ravel())[filled > 0] / filled[filled > 0]
        self._filter = self._at(mean)
        self._table = self._at(top * np.geomspace(_RANGE, 1, _LEVELS))

    @property
    def measured(self) -> Array:
        """tr(1 - D / S) in each band: how many of its degrees of freedom the data fix."""
        return self._counts * (self._share @ self._filter)

    @property
    def saturation(self) -> Array:
        """The typical w of each band, where it is measured."""
        return (self._share @ self._filter**2) / (self._share @ self._filter)

    @cached_property
    def variance(self) -> Array:
        """The variance of s in each pixel. Within a correlation length of data, it is too high."""
        per_level = (1 - self._table) @ (self._counts * self._power) / self._pixels
        return self._in_pixels(per_level)

    @cached_property
    def unabsorbed(self) -> Array:
        """The share of a point source's chi^2 that the diffuse field could not take over."""
        shape = self._counts * self._beam
        return self._in_pixels((1 - self._table) @ shape / shape.sum())

    @cached_property
    def unabsorbed_slope(self) -> Array:
        """The same for a shift of the source."""
        shape = self._counts * self._beam * self._k**2
        return self._in_pixels((1 - self._table) @ shape / shape.sum())

    @cached_property
    def trust(self) -> Array:
        """1 for a band that the PSF lets through; near 0 where it holds only echoes of others.

        Uneven weights mix the modes. Far beyond the PSF's scale, that is all a band contains.
        """
        estimate = self._estimate
        space, weights = estimate.data.space, estimate.diffuse_weights
        mixing = self._bands.total(space, np.abs(space.to_modes(np.sqrt(weights))) ** 2)
        echo = mixing / self._counts * estimate.response.sharpness / weights.mean()
        return (1 + 10 * echo * (self._beam < _BLURRED) / (self._beam + 1e-30)) ** -2.0

    def _at(self, weights: Array) -> Array:
        ratio = np.outer(weights, self._power * self._beam) + 1e-100
        return ratio / (1 + ratio)

    def _in_pixels(self, per_level: Array) -> Array:
        return np.exp(
            np.interp(self._depth, np.linspace(0, 1, _LEVELS), np.log(per_level + 1e-100))
        )
