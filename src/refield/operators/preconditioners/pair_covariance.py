"""The covariance of stationary fields between any two of their values, as tables."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from refield.spaces.fields import Fields, Mixing, diagonal_matrix
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import SphericalSpace
from refield.spaces.wigner import wigner_d
from refield.support.arrays import Array

_ANGLES_A_MULTIPOLE = 16


class PairCovariance(NamedTuple):
    """Tables for the compiled loops. Those that a space does not use are empty."""

    pixels: int
    #: For each two components, their row in the tables.
    rows: Array
    #: On a grid: the covariance by [row, lag z, lag y, lag x].
    lags: Array = np.empty((0, 0, 0, 0))
    #: On the sphere: [row, xi_+ or xi_-, node], at chords 2 u^2, for even steps of u from 0 to 1.
    angles: Array = np.empty((0, 0, 0))
    directions: Array = np.empty((0, 3))
    #: The factor with which each component picks its part of Q + i U; 0 for a scalar.
    phases: Array = np.empty(0, complex)
    #: On the sphere: what the components of one pixel share besides.
    white: Array = np.empty((0, 0))


def pair_covariance(
    space: Space, mode_variance: Array, white: Array | None = None, fineness: int = 1
) -> PairCovariance:
    """The tables for modes with these variances; for `Fields`, with these condensed matrices.

    On the sphere, `white` is a further covariance among the components within each pixel, and
    `fineness` multiplies the number of angles.
    """
    if isinstance(space, Grid) and not space.spin:
        lags = space.kernel_of(mode_variance).reshape((1,) * (4 - space.ndim) + space.shape)
        return PairCovariance(space.pixel_count, np.zeros((1, 1), int), lags)
    fields, matrix = Fields(space, space.spins), mode_variance
    if not isinstance(space, Fields):
        matrix = diagonal_matrix(space.condense(mode_variance.reshape(fields.mode_shape)))
    if isinstance(fields.base, SphericalSpace):
        return _by_angle(fields, fields.base, matrix, white, fineness)
    return _by_lag(fields, matrix)


def _by_lag(fields: Fields, matrix: Array) -> PairCovariance:
    covariance, count = Mixing(fields, matrix), fields.components
    rows, lags = np.zeros((count, count), int), list[Array]()
    for source in range(count):
        impulse = np.zeros(fields.shape)
        impulse[source].flat[0] = 1.0
        rows[source, source:] = rows[source:, source] = len(lags) + np.arange(count - source)
        lags.extend(covariance.convolve(impulse)[source:])
    shape = (1,) * (3 - len(fields.pixel_shape)) + fields.pixel_shape
    return PairCovariance(fields.pixel_count, rows, np.reshape(lags, (-1, *shape)))


def _by_angle(
    fields: Fields, sphere: SphericalSpace, matrix: Array, white: Array | None, fineness: int
) -> PairCovariance:
    """Spectra that are odd in a mirror, TB and EB, are left out."""
    size = sphere.lmax + 1
    cosine = 1 - 2 * np.linspace(0, 1, fineness * (_ANGLES_A_MULTIPOLE * size + 256)) ** 4
    matrix = matrix * (2 * np.arange(size) + 1) * sphere.pixel_volume / (4 * np.pi)
    pairs = list(combinations_with_replacement(fields.parts, 2))
    rows, angles = np.zeros(matrix.shape[:2], int), np.zeros((len(pairs), 2, cosine.size))
    # For each Wigner function, the tables that are sums over it, with their coefficients.
    sums: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
    for row, ((first, a), (second, b)) in enumerate(pairs):
        rows[a, b] = rows[b, a] = row
        even = matrix[a.start, b.start]
        if first.spin and second.spin:
            odd = matrix[a.start + 1, b.start + 1]
            sums.setdefault((2, 2), []).append((angles[row, 0], even + odd))
            sums.setdefault((2, -2), []).append((angles[row, 1], even - odd))
        elif first.spin or second.spin:
            sums.setdefault((2, 0), []).append((angles[row], -even))
        else:
            sums.setdefault((0, 0), []).append((angles[row, 0], even))
    for (m, n), tables in sums.items():
        for ell, values in wigner_d(cosine, sphere.lmax, m, n):
            for table, coefficients in tables:
                table += coefficients[ell] * values
    phases = np.concatenate([[1, -1j] if spin else [0j] for spin in fields.spins])
    return PairCovariance(
        sphere.pixel_count,
        rows,
        angles=angles,
        directions=sphere.directions(),
        phases=phases * sphere.stokes_sign,
        white=np.zeros(rows.shape) if white is None else np.ascontiguousarray(white),
    )
