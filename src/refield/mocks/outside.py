"""Skies for the hard mocks, drawn by healpy and NumPy, with none of the estimators' transforms.

A wrong sign or scale in those would cancel in a mock that shared them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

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

    def gaussian(self, spectra: Callable[[Array], Array], rng: np.random.Generator) -> Array:
        """Modes of fields whose spectra at any multipoles are a matrix [field, field, l]."""
        ell, which = np.unique(self.ell, return_inverse=True)
        matrix = np.moveaxis(spectra(ell), 2, 0)
        scale = np.sqrt(np.einsum("lii->li", matrix).clip(0))
        units = scale[:, None] * scale[:, :, None]
        values, vectors = np.linalg.eigh(matrix / np.where(units > 0, units, 1))
        # The symmetric root does not depend on the eigenvectors' signs, which differ by machine.
        root = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
        root, white = scale[:, :, None] * root, self.white(len(scale.T), rng)
        which = which.reshape(self.ell.shape)
        return np.array([sum(x[which] * y for x, y in zip(row.T, white, strict=True)) for row in root.swapaxes(0, 1)])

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
