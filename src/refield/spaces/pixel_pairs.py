"""Dense covariances among some pixels of a sphere, from correlation functions.

No mode is ever formed, so the cost does not grow with the square of lmax. Along the geodesic
between two pixels, the covariance of T, Q and U depends on their separation alone (Tegmark and de
Oliveira-Costa 2001).
"""

import math

import numpy as np

from refield.spaces.sphere import SphericalSpace
from refield.spaces.wigner import wigner_d
from refield.support.arrays import Array, turned

# Splines of this degree, with so many nodes in 1 / lmax, hold a Wigner function to 1e-12.
_DEGREE, _NODES_A_RADIAN = 7, 6


class PixelPairs:
    """Blocks have the axes [component of x, pixel, component of y, pixel], for two fields x and y.

    A field with two components has spin 2.
    """

    def __init__(self, sphere: SphericalSpace, pixels: Array) -> None:
        from scipy.interpolate import BSpline, make_interp_spline

        self._sphere, at = sphere, sphere.directions()[pixels]
        chords = at[None] - at[:, None]
        angles = 2 * np.arctan2(*(np.linalg.norm(x, axis=2) for x in (chords, at + at[:, None])))
        # Pixels in rows repeat their separations.
        angles, which = np.unique(angles.round(14), return_inverse=True)
        self._which = which.reshape(chords.shape[:2])
        widest = max(angles[-1], 1 / (sphere.lmax + 1))
        count = 2 * _DEGREE + math.ceil(_NODES_A_RADIAN * sphere.lmax * widest)
        self._nodes = np.linspace(0, widest, count)
        knots = make_interp_spline(self._nodes, self._nodes, _DEGREE).t
        self._splines = BSpline.design_matrix(angles, knots, _DEGREE)
        self._tables: dict[tuple[int, int], Array] = {}

        x, y, z = at.T[:, :, None]
        dx, dy, dz = np.moveaxis(chords, 2, 0)
        heading = z * (x * dx + y * dy) - (x * x + y * y) * dz + 1j * (x * dy - y * dx)
        # To itself and to its antipode, a pixel's geodesic is taken to be the meridian.
        heading[np.abs(heading) < 1e-13] = 1.0
        turn = sphere.stokes_sign * (heading / np.abs(heading)) ** 2
        self._turns = (turn.real.copy(), turn.imag.copy()), (turn.real.T.copy(), turn.imag.T.copy())

    def block(self, covariance: Array) -> Array:
        """The covariance among the pixels, from that of modes: [component, component, l]."""
        lags = np.zeros((*covariance.shape[:2], self._nodes.size))
        for along, modes, table in self._terms(covariance.shape[:2]):
            lags[along] += covariance[modes] @ table
        values = np.array([[(self._splines @ x)[self._which] for x in row] for row in lags])
        return self._turned(values, +1).swapaxes(1, 2)

    def traces(self, block: Array) -> Array:
        """The adjoint of `block`: the sum of a block times the covariance of each mode alone."""
        values = self._turned(block.swapaxes(1, 2), -1)
        lags = np.zeros((*values.shape[:2], self._nodes.size))
        for along in np.ndindex(values.shape[:2]):
            lags[along] = np.bincount(self._which.ravel(), values[along].ravel()) @ self._splines
        traces = np.zeros((*values.shape[:2], self._sphere.lmax + 1))
        for along, modes, table in self._terms(values.shape[:2]):
            traces[modes] += table @ lags[along]
        return traces

    def _terms(
        self, shape: tuple[int, ...]
    ) -> list[tuple[tuple[int, ...], tuple[int, ...], Array]]:
        """Two components along the geodesic, two of the modes, and the table that links them."""
        pairs = list(np.ndindex(shape))
        if shape != (2, 2):
            table = self._table(0, 0) if shape == (1, 1) else -self._table(2, 0)
            return [(pair, pair, table) for pair in pairs]
        same, swapped = ((self._table(2, 2) + sign * self._table(2, -2)) / 2 for sign in (1, -1))
        terms = [(pair, pair, same) for pair in pairs]
        return terms + [((a, b), (1 - a, 1 - b), swapped if a == b else -swapped) for a, b in pairs]

    def _table(self, m: int, n: int) -> Array:
        """The splines' coefficients for the correlation function of each l."""
        from scipy.interpolate import make_interp_spline

        if (m, n) not in self._tables:
            sphere = self._sphere
            values = np.zeros((self._nodes.size, sphere.lmax + 1))
            for ell, column in wigner_d(np.cos(self._nodes), sphere.lmax, m, n):
                values[:, ell] = column * ((2 * ell + 1) * sphere.pixel_volume / (4 * np.pi))
            self._tables[m, n] = make_interp_spline(self._nodes, values, _DEGREE).c.T
        return self._tables[m, n]

    def _turned(self, values: Array, sense: int) -> Array:
        """From the geodesic to the meridian at each end that has spin 2, or back."""
        for axis, (cos, sin) in enumerate(self._turns):
            if values.shape[axis] == 2:
                values = turned(values, axis, cos, sense * sin)
        return values
