"""Approximate inverses of the covariance among several channels."""

import numpy as np

from refield.operators.joint_model import JointModel
from refield.operators.preconditioners.choose import weighted_preconditioner
from refield.operators.preconditioners.data_space import VARIANCE_FLOOR, require_solvable
from refield.operators.preconditioners.dense import dense_inverse, dense_pays
from refield.spaces.fields import (
    Fields,
    Mixing,
    matrix_diagonal,
    matrix_root,
    without_negative_power,
)
from refield.spaces.lattice import lattice_of
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.sphere import SphericalSpace
from refield.support.arrays import Array, ArrayFunction, divide_or_zero

# Channels whose modes correlate less than this are inverted apart, which costs under twice the
# iterations and saves most of the set-up. Different spins are best served by different inverses.
_STRONG_CORRELATION = {True: 0.65, False: 0.9}
# By spin, the peak signal-to-noise from which the sparse form pays; and the factor on it for
# complete maps with uniform noise.
_SPARSE_FROM_SIGNAL_TO_NOISE = {0: 30.0, 2: 2e4}
_UNIFORM = 1e5
# The sparse form takes 8 bytes for each parent of each value.
_MOST_SPARSE_WEIGHTS = 13_000_000
_EDGE_SHARE = 0.1


def joint_preconditioner(model: JointModel) -> ArrayFunction:
    """An approximate inverse of `model.data_covariance`."""
    channels, blocks = model.channels, []
    for group in _correlated_groups(model):
        fields, rows = Fields(channels, [channels.spins[n] for n in group]), channels.rows(group)
        autos, seen = matrix_diagonal(model.mode_covariance)[rows], model.observed[rows]
        require_solvable(fields, autos, model.white_variance[rows][seen], seen)
        build = _sparse if _sparse_pays(model, rows, min(fields.spins)) else _stationary
        blocks.append((rows, build(model, fields, rows)))

    def apply(residual: Array) -> Array:
        result = np.empty_like(residual)
        for rows, inverse in blocks:
            result[rows] = model.padding.crop(inverse(model.padding.embed(residual[rows])))
        return result

    return apply


def separate_preconditioner(model: JointModel) -> ArrayFunction:
    """An approximate inverse of `model.curvature`, as if each field were alone."""
    gains, blocks = model.channels.expand(matrix_diagonal(model.transform.matrix)), []
    for space, place in model.channels.parts:
        weights = model.padding.embed(model.weights[place]).reshape(space.shape)
        gain = gains[place].reshape(space.mode_shape)
        blocks.append((space, place, weighted_preconditioner(space, gain, weights)))

    def apply(residual: Array) -> Array:
        result = np.empty_like(residual)
        for space, place, inverse in blocks:
            result[place] = inverse(residual[place].reshape(space.mode_shape))
        return result

    return apply


def prefers_signal_space(model: JointModel) -> bool:
    """Whether the maps are too large for a sparse inverse, and the other form applies."""
    return (
        model.observed.sum() * min(len(model.observed), 4) > _MOST_SPARSE_WEIGHTS
        and model.separable
    )


def _correlated_groups(model: JointModel) -> list[list[int]]:
    from scipy.sparse.csgraph import connected_components

    channels, white = model.channels, model.typical_white.diagonal()
    total = model.typical_covariance
    total = total.reshape(*total.shape[:2], -1)
    scale = np.sqrt(np.abs(matrix_diagonal(total)))
    correlation = np.abs(divide_or_zero(total, scale * scale[:, None])).max(axis=2)
    places = [place for _, place in channels.parts]
    linked = [
        [correlation[a, b].max() > _STRONG_CORRELATION[x.spin == y.spin] for x, a in channels.parts]
        for y, b in channels.parts
    ]
    labels = connected_components(np.array(linked))[1]
    # The channel whose modes stand highest above its white noise comes first.
    gains = np.log(divide_or_zero(scale**2, white[:, None]).clip(1)).mean(axis=1)
    order = np.argsort([-gains[place].mean() for place in places], kind="stable")
    return [order[labels[order] == label].tolist() for label in np.unique(labels)]


def _peaks(model: JointModel, rows: Array) -> Array:
    autos = matrix_diagonal(model.mode_covariance)[rows].reshape(rows.size, -1)
    return autos.max(axis=1) + model.shared.white.diagonal()[rows]


def _sparse_pays(model: JointModel, rows: Array, spin: int) -> bool:
    observed, base = model.observed[rows], model.channels.base
    noise = np.where(observed, model.white_variance[rows], np.inf).reshape(rows.size, -1)
    # The stationary inverse of complete and uniform maps is all but exact.
    complete = noise[0].size == base.pixel_count and base.coverage > 0.99
    uniform = complete and np.all(noise.max(axis=1) <= 2 * noise.min(axis=1))
    least = _SPARSE_FROM_SIGNAL_TO_NOISE[spin] * (_UNIFORM if uniform else 1)
    return (
        bool(np.any(_peaks(model, rows) > least * noise.min(axis=1)))
        and observed.sum() * min(rows.size, 4) <= _MOST_SPARSE_WEIGHTS
        and lattice_of(base) is not None
    )


def _sparse(model: JointModel, fields: Fields, rows: Array) -> ArrayFunction:
    from refield.operators.preconditioners.vecchia import Vecchia  # Slow to load.

    lattice, embed, block = lattice_of(fields.base), model.padding.embed, np.ix_(rows, rows)
    assert lattice is not None
    signal, white = model.mode_covariance[block], model.shared.white[block]
    floor = VARIANCE_FLOOR * _peaks(model, rows) - white.diagonal()
    noise = embed(np.maximum(model.white_variance[rows] + _per_component(floor, fields), 0))
    observed, levels = embed(model.observed[rows]), model.typical_white.diagonal()[rows]
    ratios = divide_or_zero(matrix_diagonal(signal).T, levels + floor + white.diagonal()).T
    if dense_pays(fields, ratios, 1.0, int(observed.sum())):
        return dense_inverse(fields, signal, noise, observed, white)
    if isinstance(fields.base, SphericalSpace):
        # A sharp end of the modes rings further than a few neighbours can tell.
        edge = signal[..., -1] * _EDGE_SHARE
        white = white + edge * np.all(edge.diagonal() > white.diagonal())
    return Vecchia(fields, lattice, signal, noise, observed, conditional=False, white=white).solve


def _stationary(model: JointModel, fields: Fields, rows: Array) -> ArrayFunction:
    """The inverse for complete and uniform maps, with each pixel rescaled."""
    base, embed, block = fields.base, model.padding.embed, np.ix_(rows, rows)
    white = model.typical_white[block] + np.diag(VARIANCE_FLOOR * _peaks(model, rows))
    total, level = (model.mode_covariance[block].T + white).T, white.diagonal()
    scale = np.sqrt(np.maximum(matrix_diagonal(total).T, level).T)
    total = without_negative_power(total, scale, VARIANCE_FLOOR)
    inverse = np.moveaxis(np.linalg.inv(np.moveaxis(total, (0, 1), (-2, -1))), (-2, -1), (0, 1))
    diagonal = fields.expand(matrix_diagonal(inverse))
    # The signal's variance in a pixel, given all the others.
    precision = np.array([np.average(each, weights=base.mode_counts) for each in diagonal])
    conditional = _per_component(np.maximum(1 / precision - level, 1e-3 * level), fields)
    own = embed(model.observed[rows]) * (conditional + embed(model.white_variance[rows]))
    weight = np.sqrt(divide_or_zero(conditional + _per_component(level, fields), own))
    if not isinstance(base, SphericalSpace):
        mixing = Mixing(fields, inverse)
        return lambda residual: weight * mixing.convolve(weight * residual)
    # A sphere's modes do not span its pixels. So a root of the inverse is that of the white noise,
    # put right in the modes; and its square is positive, whatever the error of the quadrature.
    rest = matrix_root(np.linalg.inv(white))
    change = (matrix_root(inverse).T - rest.T).T
    mixing, adjoint = Mixing(fields, change), Mixing(fields, change.swapaxes(0, 1))
    area = (
        np.sqrt(base.areas / base.pixel_volume)[:, None] if isinstance(base, PlateCarree) else 1.0
    )

    def root(values: Array, matrix: Array, modes: Mixing) -> Array:
        mixed = (matrix @ values.reshape(len(values), -1)).reshape(values.shape)
        return mixed + area * modes.convolve(area * values)

    return lambda residual: weight * root(root(weight * residual, rest.T, adjoint), rest, mixing)


def _per_component(values: Array, fields: Fields) -> Array:
    return values.reshape(-1, *[1] * len(fields.pixel_shape))
