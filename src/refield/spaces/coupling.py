"""How weights on the pixels couple the modes of a stationary field (Hivon et al. 2002)."""

from abc import ABC, abstractmethod
from functools import cached_property

import ducc0
import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spaces.wigner import wigner_d
from refield.support.arrays import Array


class Coupling(ABC):
    """The weights multiply a field's correlation function by their own, so no matrix is needed.

    Variances are given as [any, component, condensed mode].
    """

    @abstractmethod
    def modes(self, weights: Array, *, exact: bool) -> Array:
        """The modes of a map of weights. Unless `exact`, the finest may be left out."""

    @abstractmethod
    def correlation(self, first: Array, second: Array) -> Array:
        """The correlation function of two maps of weights, from their `modes`."""

    @abstractmethod
    def spread(self, variances: Array, correlation: Array) -> Array:
        """The variance of each mode of Y' w Y x, for modes x with these variances."""


def coupling_of(space: Space) -> Coupling | None:
    """The coupling for one field on a grid or on HEALPix; None for other pixels."""
    if isinstance(space, Grid):
        return _GridCoupling(space)
    return _SphereCoupling(space) if isinstance(space, Sphere) else None


class _GridCoupling(Coupling):
    def __init__(self, grid: Grid) -> None:
        self._grid, self._scalar = grid, grid.with_spin(0)

    def modes(self, weights: Array, *, exact: bool) -> Array:
        return self._scalar.gain_of(weights)

    def correlation(self, first: Array, second: Array) -> Array:
        return self._scalar.kernel_of((first * second.conj()).real) / self._grid.pixel_count

    def spread(self, variances: Array, correlation: Array) -> Array:
        scalar = self._scalar

        def coupled(values: Array) -> Array:
            return scalar.gain_of(correlation * scalar.kernel_of(values)).real

        if not self._grid.spin:
            return np.array([[coupled(each[0])] for each in variances])
        # E keeps cos^2 of twice the angle between two modes, and B gets the rest.
        cos, sin = self._grid.rotation
        turns, rows = (cos**2 - sin**2, 2 * cos * sin), []
        for e, b in variances:
            total, gap = coupled(e + b), sum(turn * coupled(turn * (e - b)) for turn in turns)
            rows.append([total + gap, total - gap])
        return np.array(rows) / 2


class _SphereCoupling(Coupling):
    """By Gauss-Legendre quadrature, which is exact for weights at the pixels' centres."""

    def __init__(self, sphere: Sphere) -> None:
        self._sphere, count = sphere, 2 * sphere.lmax + 1
        self._cosine = np.cos(ducc0.misc.GL_thetas(count))
        self._weights = ducc0.misc.GL_weights(count, 1)

    def modes(self, weights: Array, *, exact: bool) -> Array:
        scalar = Sphere(self._sphere.nside, lmax=self._sphere.lmax * (1 + exact))
        return scalar.to_modes(weights.astype(np.float32))

    def correlation(self, first: Array, second: Array) -> Array:
        lmax = round((np.sqrt(8 * first.size + 1) - 3) / 2)
        multipoles = Sphere(self._sphere.nside, lmax=lmax).multipoles
        power = np.bincount(multipoles, (first * second.conj()).real) / self._sphere.pixel_count
        return np.polynomial.legendre.legval(self._cosine, power)

    def spread(self, variances: Array, correlation: Array) -> Array:
        density = (2 * np.arange(self._sphere.lmax + 1) + 1) / (4 * np.pi)
        parts = [variances.sum(axis=1), variances[:, 0] - variances[:, -1]]
        total, *gap = (
            ((part * density) @ table * (self._weights * correlation)) @ table.T
            for part, table in zip(parts, self._tables, strict=False)
        )
        return np.stack([total + gap[0], total - gap[0]], axis=1) / 2 if gap else total[:, None]

    @cached_property
    def _tables(self) -> list[Array]:
        lmax, spin, tables = self._sphere.lmax, self._sphere.spin, []
        for other in dict.fromkeys((spin, -spin)):
            tables.append(np.zeros((lmax + 1, self._cosine.size)))
            for ell, values in wigner_d(self._cosine, lmax, spin, other):
                tables[-1][ell] = values
        return tables
