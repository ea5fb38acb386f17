"""Approximate inverses of the covariance among several channels."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from refield.operators.joint_model import JointModel
from refield.spaces.fields import Fields, Mixing, matrix_diagonal, without_negative_power
from refield.spaces.grid import Grid
from refield.spaces.lattice import lattice_of
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.sphere import SphericalSpace
from refield.support.arrays import Array, ArrayFunction, divide_or_zero

# Channels whose modes correlate less than this are inverted apart, which costs under twice the
# iterations and saves most of the set-up.
_STRONG_CORRELATION = 0.65
_SPARSE_FROM_SIGNAL_TO_NOISE = 10.0
# The sparse form takes 8 bytes for each parent of each value.
_MOST_SPARSE_WEIGHTS = 13_000_000
_EDGE_SHARE = 0.1
_VARIANCE_FLOOR = 1e-12


def joint_preconditioner(model: JointModel) -> ArrayFunction:
    """An approximate inverse of `model.data_covariance`."""
    channels, signal = model.channels, model.mode_covariance
    blocks = []
    for group in _correlated_groups(channels, (signal.T + model.typical_white).T):
        fields, rows = Fields(channels, [channels.spins[n] for n in group]), channels.rows(group)
        build = _sparse if _sparse_pays(model, rows) else _stationary
        blocks.append((rows, build(model, fields, rows)))

    def apply(residual: Array) -> Array:
        result = np.empty_like(residual)
        for rows, inverse in blocks:
            result[rows] = model.padding.crop(inverse(model.padding.embed(residual[rows])))
        return result

    return apply


def _correlated_groups(channels: Fields, total: Array) -> list[list[int]]:
    total = total.reshape(*total.shape[:2], -1)
    scale = np.sqrt(np.abs(matrix_diagonal(total)))
    linked = np.abs(divide_or_zero(total, scale * scale[:, None])).max(axis=2) > _STRONG_CORRELATION
    places = [place for _, place in channels.parts]
    _, labels = connected_components(np.array([[linked[a, b].any() for a in places] for b in places]))
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def _peaks(model: JointModel, rows: Array) -> Array:
    autos = matrix_diagonal(model.mode_covariance)[rows].reshape(rows.size, -1)
    return autos.max(axis=1) + model.shared.white.diagonal()[rows]


def _sparse_pays(model: JointModel, rows: Array) -> bool:
    observed, base = model.observed[rows], model.channels.base
    noise = np.where(observed, model.noise.variance[rows], np.inf).reshape(rows.size, -1)
    # The stationary inverse of a complete and uniform grid is exact.
    complete = isinstance(base, Grid) and noise[0].size == base.pixel_count
    return (
        bool(np.any(_peaks(model, rows) > _SPARSE_FROM_SIGNAL_TO_NOISE * noise.min(axis=1)))
        and not (complete and np.all(noise == noise[:, :1]))
        and observed.sum() * min(rows.size, 4) <= _MOST_SPARSE_WEIGHTS
        and lattice_of(base) is not None
    )


def _sparse(model: JointModel, fields: Fields, rows: Array) -> ArrayFunction:
    from refield.operators.preconditioners.vecchia import Vecchia  # Slow to load.

    lattice, embed, block = lattice_of(fields.base), model.padding.embed, np.ix_(rows, rows)
    assert lattice is not None
    signal, white = model.mode_covariance[block], model.shared.white[block]
    floor = _VARIANCE_FLOOR * _peaks(model, rows) - white.diagonal()
    if isinstance(fields.base, SphericalSpace):
        # A sharp end of the modes rings further than a few neighbours can tell.
        white = white + signal[..., -1] * _EDGE_SHARE * (not white.any())
    noise = embed(np.maximum(model.white_variance[rows] + _per_component(floor, fields), 0))
    observed = embed(model.observed[rows])
    return Vecchia(fields, lattice, signal, noise, observed, conditional=False, white=white).solve


def _stationary(model: JointModel, fields: Fields, rows: Array) -> ArrayFunction:
    """The inverse for complete and uniform maps, with each pixel rescaled."""
    base, embed, block = fields.base, model.padding.embed, np.ix_(rows, rows)
    white = model.typical_white[block] + np.diag(_VARIANCE_FLOOR * _peaks(model, rows))
    total, level = (model.mode_covariance[block].T + white).T, white.diagonal()
    scale = np.sqrt(np.maximum(matrix_diagonal(total).T, level).T)
    total = without_negative_power(total, scale, _VARIANCE_FLOOR)
    inverse = np.moveaxis(np.linalg.inv(np.moveaxis(total, (0, 1), (-2, -1))), (-2, -1), (0, 1))
    diagonal = fields.expand(matrix_diagonal(inverse))
    # The signal's variance in a pixel, given all the others.
    precision = np.array([np.average(each, weights=base.mode_counts) for each in diagonal])
    conditional = _per_component(np.maximum(1 / precision - level, 1e-3 * level), fields)
    own = embed(model.observed[rows]) * (conditional + embed(model.white_variance[rows]))
    weight = np.sqrt(divide_or_zero(conditional + _per_component(level, fields), own))
    mixing = Mixing(fields, inverse)
    if not isinstance(base, SphericalSpace):
        return lambda residual: weight * mixing.convolve(weight * residual)
    # A sphere's modes do not span its pixels, and the rest must not be lost.
    rest = _per_component(matrix_diagonal(inverse)[:, -1], fields) * weight**2
    if isinstance(base, PlateCarree):
        weight = weight * np.sqrt(base.areas / base.pixel_volume)[:, None]
    return lambda residual: weight * mixing.convolve(weight * residual) + rest * residual


def _per_component(values: Array, fields: Fields) -> Array:
    return values.reshape(-1, *[1] * len(fields.pixel_shape))
