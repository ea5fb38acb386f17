"""Skies for the hard mocks, drawn by healpy and NumPy, with none of the estimators' transforms.

A wrong sign or scale in those would cancel in a mock that shared them.
"""

from abc import ABC, abstractmethod

import numpy as np

from refield.spaces.tangent_plane import values_at
from refield.support.arrays import Array


class OutsideSky(ABC):
    """Fine pixels, and complex modes with the variance C_l. Both have a leading axis of fields."""

    #: The multipole of each mode.
    ell: Array
    pixel_area: float

    @abstractmethod
    def white(self, count: int, rng: np.random.Generator) -> Array:
        """The modes of so many real fields with C_l = 1."""

    @abstractmethod
    def scalars(self, modes: Array) -> Array:
        """A map for each field."""

    @abstractmethod
    def modes_of(self, maps: Array) -> Array:
        """The inverse of `scalars`."""

    @abstractmethod
    def stokes(self, e: Array, b: Array) -> Array:
        """Q and U as HEALPix defines them, with x to the south and y to the east."""

    @abstractmethod
    def laplacian(self, spin: int) -> Array:
        """Minus its eigenvalue for each mode."""

    def expand(self, values: Array) -> Array:
        """For each mode, from values along the last axes for each l, or on a plane each mode."""
        return values

    def gaussian(self, root: Array, rng: np.random.Generator) -> Array:
        """The modes of fields whose spectra have this root: [field, field, l or mode]."""
        white = self.white(len(root), rng)
        return np.array([np.sum(self.expand(row) * white, axis=0) for row in root])

    def beam(self, fwhm: float, spin: int) -> Array:
        """The factor by which a Gaussian beam damps each mode."""
        return np.exp(-self.laplacian(spin) * fwhm**2 / (16 * np.log(2)))

    def window(self) -> Array:
        """That of a fine pixel, as a Gaussian with the second moment of a square."""
        return np.exp(-self.laplacian(0) * self.pixel_area / 24)


class HealpySky(OutsideSky):
    """The sphere, in HEALPix pixels."""

    def __init__(self, nside: int, lmax: int) -> None:
        import healpy

        self.nside, self.lmax, self.pixel_area = nside, lmax, healpy.nside2pixarea(nside)
        self.ell, self._order = healpy.Alm.getlm(lmax)

    def white(self, count: int, rng: np.random.Generator) -> Array:
        real, imaginary = rng.standard_normal((2, count, self.ell.size))
        return np.where(self._order == 0, real, (real + 1j * imaginary) / np.sqrt(2))

    def expand(self, values: Array) -> Array:
        return values[..., self.ell]

    def scalars(self, modes: Array) -> Array:
        import healpy

        return np.array([healpy.alm2map(each, self.nside, self.lmax) for each in modes])

    def modes_of(self, maps: Array) -> Array:
        import healpy

        return np.array([healpy.map2alm(each, self.lmax, iter=1) for each in maps])

    def stokes(self, e: Array, b: Array) -> Array:
        import healpy

        return np.array(healpy.alm2map_spin([e, b], self.nside, 2, self.lmax))

    def laplacian(self, spin: int) -> Array:
        return np.maximum(self.ell * (self.ell + 1.0) - spin**2, 0)


class SampledSky(HealpySky):
    """The sphere at any places, given in radians. A non-uniform FFT sums the modes there."""

    def __init__(self, longitude: Array, latitude: Array, lmax: int) -> None:
        super().__init__(1, lmax)
        self._places, self.pixel_area = (longitude, latitude), 0.0

    def scalars(self, modes: Array) -> Array:
        return np.concatenate([values_at(each[None], self.lmax, *self._places) for each in modes])

    def stokes(self, e: Array, b: Array) -> Array:
        return values_at(np.array([e, b]), self.lmax, *self._places)


class FlatSky(OutsideSky):
    """A periodic square, indexed [y, x], with north up and east to the left."""

    def __init__(self, side: int, pixel: float) -> None:
        self._side, self.pixel_area = side, pixel**2
        self._north = 2 * np.pi * np.fft.fftfreq(side, pixel)[:, None]
        self._west = 2 * np.pi * np.fft.rfftfreq(side, pixel)
        self.ell = np.hypot(self._north, self._west)
        self._scale = np.sqrt(self.pixel_area)

    def white(self, count: int, rng: np.random.Generator) -> Array:
        return np.fft.rfft2(rng.standard_normal((count, self._side, self._side)), norm="ortho")

    def scalars(self, modes: Array) -> Array:
        return np.fft.irfft2(modes, (self._side, self._side), norm="ortho") / self._scale

    def modes_of(self, maps: Array) -> Array:
        return np.fft.rfft2(maps, norm="ortho") * self._scale

    def stokes(self, e: Array, b: Array) -> Array:
        angle = 2 * np.arctan2(-self._west, -self._north)
        cos, sin = np.cos(angle), np.sin(angle)
        return self.scalars(np.array([e * cos - b * sin, e * sin + b * cos]))

    def laplacian(self, spin: int) -> Array:
        return self.ell**2
