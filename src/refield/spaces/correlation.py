"""Between a spectrum and its correlation function, on as few points as symmetry allows."""

from abc import ABC, abstractmethod
from functools import reduce

import ducc0
import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.space import Space, evaluated
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.threads import get_threads


class Correlator(ABC):
    """Holds a spectrum *folded*: one value for each set of modes that must share it."""

    #: The wavenumber of each folded value.
    wavenumbers: Array
    #: What each folded value of the spectrum adds to the variance of the field.
    shares: Array
    #: The weight of each lag: sum(lag_weights xi xi') = sum(shares P P').
    lag_weights: Array

    @abstractmethod
    def fold(self, power: Array) -> Array:
        """From a value for each stored mode."""

    @abstractmethod
    def unfold(self, folded: Array) -> Array:
        """To a value for each stored mode."""

    @abstractmethod
    def to_correlation(self, folded: Array) -> Array:
        """The correlation function at each lag."""

    @abstractmethod
    def to_power(self, correlation: Array) -> Array:
        """The inverse of `to_correlation`."""


def correlator(space: Space) -> Correlator:
    """The correlator of a grid or sphere of spin 0."""
    if isinstance(space, Grid) and not space.spin:
        return Octant(space)
    if isinstance(space, Sphere) and not space.spin:
        return _Legendre(space)
    raise InputError(f"A lognormal field needs a Grid or a Sphere of spin 0, not {space}.")


class Octant(Correlator):
    """The wavevectors, or the lags, of a grid that have no negative component."""

    spin = 0

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._volume = grid.pixel_volume * grid.pixel_count
        #: The components of k, one vector an axis.
        self.axes = [
            2 * np.pi * np.fft.rfftfreq(n, step)
            for n, step in zip(grid.shape, grid.pixel, strict=True)
        ]
        self._mirrors = [np.minimum(np.arange(n), n - np.arange(n)) for n in grid.shape]
        copies = reduce(np.multiply.outer, [np.bincount(each) * 1.0 for each in self._mirrors])
        self.wavenumbers = np.sqrt(reduce(np.add.outer, [k**2 for k in self.axes]))
        self.mode_counts = copies
        self.shares = copies / self._volume
        self.lag_weights = copies * grid.pixel_volume

    def isotropic(self, function: ArrayFunction) -> Array:
        """As `Space.isotropic`."""
        return evaluated(function, self.wavenumbers)

    def fold(self, power: Array) -> Array:
        folded = power[tuple(slice(k.size) for k in self.axes)]
        if not np.allclose(self.unfold(folded), power, rtol=1e-6, atol=0):
            raise InputError("The spectrum must not change when a component of k changes sign.")
        return folded.copy()

    def unfold(self, folded: Array) -> Array:
        return folded[np.ix_(*self._mirrors[:-1])]

    def to_correlation(self, folded: Array) -> Array:
        return self._cosine_sum(folded / self._volume)

    def to_power(self, correlation: Array) -> Array:
        return self._cosine_sum(correlation * self._grid.pixel_volume)

    def _cosine_sum(self, values: Array) -> Array:
        import scipy.fft

        for axis, n in enumerate(self._grid.shape):
            if n % 2 == 0:
                values = scipy.fft.dct(
                    values, 1, axis=axis, overwrite_x=True, workers=get_threads()
                )
            else:
                whole = scipy.fft.irfft(values, n, axis=axis, norm="forward")
                values = whole.take(np.arange(n // 2 + 1), axis)
        return values


class _Legendre(Correlator):
    def __init__(self, sphere: Sphere) -> None:
        self._sphere = sphere
        self.wavenumbers = np.arange(sphere.lmax + 1.0)
        self.shares = (2 * self.wavenumbers + 1) / (4 * np.pi)
        # Exact up to the cube of the correlation function.
        nodes = 2 * sphere.lmax + 2
        self.lag_weights = ducc0.misc.GL_weights(nodes, 1)
        zero = np.zeros(1, np.uint64)
        theta = ducc0.misc.GL_thetas(nodes)
        self._options = {"lmax": sphere.lmax, "theta": theta, "mval": zero, "mstart": zero}

    def fold(self, power: Array) -> Array:
        return power[: self._sphere.lmax + 1].copy()

    def unfold(self, folded: Array) -> Array:
        return folded[self._sphere.multipoles]

    def to_correlation(self, folded: Array) -> Array:
        alm = (folded * np.sqrt(self.shares) + 0j)[None]
        return ducc0.sht.alm2leg(alm=alm, **self._options)[0, :, 0].real

    def to_power(self, correlation: Array) -> Array:
        rings = (correlation * self.lag_weights + 0j)[None, :, None]
        return ducc0.sht.leg2alm(leg=rings, **self._options)[0].real / np.sqrt(self.shares)
