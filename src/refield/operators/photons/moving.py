"""The image of a source that sits anywhere within its pixel."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter

from refield.operators.photons.psf import PSF, RadialPSF, as_psf
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.support.arrays import Array

_MARGIN = 4
# A source's own pixels are those within the radius that holds this share of its light.
_HELD = 0.995


class MovingPSF:
    """A spline through the PSF's kernel; on the sphere, its mean profile in a pixel."""

    def __init__(self, psf: PSF | None, space: Space) -> None:
        side = space.pixel_side
        known = as_psf(1e-3 * side if psf is None else psf)
        grid = space if isinstance(space, Grid) else Grid((10_000, 10_000), pixel=side)
        kernel = np.ones([1] * grid.ndim) if psf is None else known.kernel(grid)
        radii = np.linalg.norm(
            np.argwhere(np.ones(kernel.shape)) - np.array(kernel.shape) // 2, axis=1
        )
        order = np.argsort(radii)
        #: In pixels.
        self.reach = radii[order][np.searchsorted(np.cumsum(kernel.ravel()[order]), _HELD)]
        self._spline = spline_filter(np.pad(kernel, _MARGIN), 5, mode="grid-constant")
        self._profile = None
        if not isinstance(space, Grid):
            assert isinstance(known, RadialPSF)
            radii = np.linspace(0, self.reach + 3, 400)
            values = known.in_round_pixels(radii * side, side)
            self._profile = radii, values / np.trapezoid(math.tau * radii * values, radii)

    @staticmethod
    def mixed(psfs: Sequence["MovingPSF"], photons: Array, widths: Array) -> "MovingPSF":
        """That of so many photons from each of these PSFs, each wider by its factor."""
        parts = list(zip(psfs, photons / photons.sum(), widths, strict=True))
        mixture = copy(max(psfs, key=lambda psf: psf.reach))
        if mixture._profile is not None:
            radii = mixture._profile[0]
            mixture._profile = radii, np.sum([n * psf(radii[:, None], w) for psf, n, w in parts], 0)
            return mixture
        shape = np.max([psf._spline.shape for psf in psfs], axis=0)
        offsets = np.argwhere(np.ones(shape)) - shape // 2
        kernel = np.sum([n * psf(offsets, w) for psf, n, w in parts], axis=0).reshape(shape)
        mixture._spline = spline_filter(kernel / kernel.sum(), 5, mode="grid-constant")
        return mixture

    def __call__(self, offsets: Array, width: float = 1.0) -> Array:
        """The share of its light in the pixels at these rows of offsets, if wider by `width`."""
        if self._profile is not None:
            radii = np.linalg.norm(offsets, axis=1) / width
            return np.interp(radii, *self._profile, right=0.0) / width**2
        places = (offsets / width + np.array(self._spline.shape) // 2).T
        values = map_coordinates(self._spline, places, order=5, prefilter=False)
        return values.clip(0) / width ** len(places)


def moving_psfs(psfs: Sequence[PSF | None], space: Space) -> list[MovingPSF]:
    """One for each PSF. Those that are the same object share theirs."""
    distinct = {id(psf): psf for psf in psfs}
    moving = {key: MovingPSF(psf, space) for key, psf in distinct.items()}
    return [moving[id(psf)] for psf in psfs]
