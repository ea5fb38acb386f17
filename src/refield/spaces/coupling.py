"""How weights on the pixels couple the modes of a stationary field (Hivon et al. 2002)."""

from abc import ABC, abstractmethod

import ducc0
import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import AveragingSphere, Sphere
from refield.spaces.wigner import wigner_d
from refield.support.arrays import Array, turned


class Coupling(ABC):
    """The weights multiply a field's correlation function by their own, so no matrix is needed."""

    @abstractmethod
    def modes(self, weights: Array, *, exact: bool) -> Array:
        """The modes of a map of weights. Unless `exact`, the finest may be left out."""

    @abstractmethod
    def correlation(self, first: Array, second: Array) -> Array:
        """The correlation function of two maps of weights, from their `modes`."""

    @abstractmethod
    def spread(self, covariances: Array, correlation: Array) -> Array:
        """The covariance of the modes of Y' v Y x and Y' w Y y, from that of x and y.

        Both are [any, component of x, component of y, condensed mode]. A field with two components
        has spin 2. `correlation` is that of v and w.
        """


def coupling_of(space: Space) -> Coupling | None:
    """The coupling on a grid or on HEALPix; None for other pixels."""
    base = space.base
    if isinstance(base, Grid):
        return _GridCoupling(base)
    # The shapes of true pixels turn E into B, which no spectrum describes.
    if not isinstance(base, Sphere) or (isinstance(base, AveragingSphere) and space.spin):
        return None
    return _SphereCoupling(base)


class _GridCoupling(Coupling):
    def __init__(self, grid: Grid) -> None:
        self._grid, self._scalar = grid, grid.with_spin(0)

    def modes(self, weights: Array, *, exact: bool) -> Array:
        return self._scalar.gain_of(weights)

    def correlation(self, first: Array, second: Array) -> Array:
        return self._scalar.kernel_of((first * second.conj()).real) / self._grid.pixel_count

    def spread(self, covariances: Array, correlation: Array) -> Array:
        # Along the grid's axes, each component is a scalar.
        scalar, along_axes = self._scalar, self._turned(covariances, +1)
        coupled = np.zeros_like(along_axes)
        for index in np.ndindex(along_axes.shape[:3]):
            if along_axes[index].any():
                kernel = scalar.kernel_of(along_axes[index])
                coupled[index] = scalar.gain_of(correlation * kernel).real
        return self._turned(coupled, -1)

    def _turned(self, values: Array, sense: int) -> Array:
        """From (E, B) to (g1, g2) on each axis that has two components, or back."""
        for axis in (1, 2):
            if values.shape[axis] == 2:
                cos, sin = self._grid.rotation
                values = turned(values, axis, cos, sense * sin)
        return values


class _SphereCoupling(Coupling):
    """By Gauss-Legendre quadrature, which is exact for weights at the pixels' centres."""

    def __init__(self, sphere: Sphere) -> None:
        self._sphere, count = sphere, 2 * sphere.lmax + 1
        self._cosine = np.cos(ducc0.misc.GL_thetas(count))
        self._weights = ducc0.misc.GL_weights(count, 1)
        self._tables: dict[tuple[int, int], Array] = {}

    def modes(self, weights: Array, *, exact: bool) -> Array:
        scalar = Sphere(self._sphere.nside, lmax=self._sphere.lmax * (1 + exact))
        return scalar.to_modes(weights.astype(np.float32))

    def correlation(self, first: Array, second: Array) -> Array:
        lmax = round((np.sqrt(8 * first.size + 1) - 3) / 2)
        multipoles = Sphere(self._sphere.nside, lmax=lmax).multipoles
        power = np.bincount(multipoles, (first * second.conj()).real) / self._sphere.pixel_count
        return np.polynomial.legendre.legval(self._cosine, power)

    def spread(self, covariances: Array, correlation: Array) -> Array:
        size = self._sphere.lmax + 1
        density = (2 * np.arange(size) + 1) / (4 * np.pi)

        def through(values: Array, m: int, n: int) -> Array:
            if not values.any():
                return np.zeros(values.shape)
            table = self._table(m, n)
            lags = (values * density).reshape(-1, size) @ table
            return ((lags * (self._weights * correlation)) @ table.T).reshape(values.shape)

        if (components := covariances.shape[1:3]) != (2, 2):
            return through(covariances, 2 * (max(components) - 1), 0)
        (ee, eb), (be, bb) = np.moveaxis(covariances, 0, 2)
        total, twist = through(np.array([ee + bb, eb - be]), 2, 2)
        gap, shear = through(np.array([ee - bb, eb + be]), 2, -2)
        spread = np.array([[total + gap, shear + twist], [shear - twist, total - gap]]) / 2
        return np.moveaxis(spread, 2, 0)

    def _table(self, m: int, n: int) -> Array:
        """Wigner's d^l_mn, as [l, angle]."""
        if (m, n) not in self._tables:
            table = self._tables[m, n] = np.zeros((self._sphere.lmax + 1, self._cosine.size))
            for ell, values in wigner_d(self._cosine, self._sphere.lmax, m, n):
                table[ell] = values
        return self._tables[m, n]
