"""The covariance of a stationary field between any two of its values, as tables."""

from typing import NamedTuple

import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spaces.wigner import wigner_d
from refield.support.arrays import Array

_ANGLES_A_MULTIPOLE = 16


class PairCovariance(NamedTuple):
    """Tables for the compiled loops. Those that a space does not use are empty."""

    pixels: int
    #: On a grid: the covariance by [sum of the two component numbers, lag z, lag y, lag x].
    lags: Array
    #: On the sphere: xi, or xi_+ and xi_-, at chords 2 u^2, for even steps of u from 0 to 1.
    angles: Array
    directions: Array


def pair_covariance(space: Space, mode_variance: Array) -> PairCovariance:
    """The tables for a field whose modes have these variances."""
    no_lags, no_angles, no_directions = np.empty((0, 0, 0, 0)), np.empty((0, 0)), np.empty((0, 3))
    if isinstance(space, Grid):
        lags = _grid_lags(space, mode_variance)
        return PairCovariance(space.pixel_count, lags, no_angles, no_directions)
    assert isinstance(space, Sphere)
    angles = _sphere_angles(space, mode_variance)
    return PairCovariance(space.pixel_count, no_lags, angles, space.directions())


def _grid_lags(grid: Grid, mode_variance: Array) -> Array:
    if not grid.spin:
        return grid.kernel_of(mode_variance).reshape((1,) * (4 - grid.ndim) + grid.shape)
    covariance = grid.transform(mode_variance)
    impulse = np.zeros(grid.shape)
    impulse[0, 0, 0] = 1.0
    first, second = covariance.convolve(impulse), covariance.convolve(impulse[::-1])
    return np.stack([first[0], first[1], second[1]])[:, None]


def _sphere_angles(sphere: Sphere, mode_variance: Array) -> Array:
    size, spin = sphere.lmax + 1, sphere.spin
    cosine = 1 - 2 * np.linspace(0, 1, _ANGLES_A_MULTIPOLE * size + 256) ** 4
    share = (2 * np.arange(size) + 1) / sphere.pixel_count
    e, b = mode_variance[:, :size] if spin else (mode_variance[:size], 0.0)

    def correlation(variance: Array, n: int) -> Array:
        total = np.zeros_like(cosine)
        for ell, values in wigner_d(cosine, sphere.lmax, spin, n):
            total += share[ell] * variance[ell] * values
        return total

    if not spin:
        return correlation(e, 0)[None]
    return np.stack([correlation(e + b, spin), correlation(e - b, -spin)])
