"""The automatic choice of a preconditioner."""

import math

import numpy as np

from refield.operators.linear_model import LinearModel
from refield.operators.noise import ColouredNoise
from refield.operators.preconditioners.data_space import has_sparse_inverse
from refield.operators.preconditioners.dense import SHARP_EDGE
from refield.operators.preconditioners.instant import uniform_inverse
from refield.operators.preconditioners.pseudo_inverse import (
    ALIASED_FROM,
    band_edge_variance,
    pseudo_inverse,
)
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, multiplier

# Up to this condition number, a preconditioner that doubles the cost of an iteration cannot pay.
_EASY = 6.0
# From this ratio of signal to noise at a sphere's lmax, the data form is the faster one.
_NOTABLE_EDGE = 0.3
_LARGE_NSIDE = 128
# So it is for masked spin 2, from this ratio in the strongest mode.
_DEEP_SPIN_2 = 5e3
_SAMPLED_PAIRS = 4000
_LEAST_ROUGHNESS, _LOPSIDED = 0.15, 30.0
# A mask that parts this share of neighbouring pixels makes the weights jump too.
_SPECKLED = 0.2


def weighted_preconditioner(space: Space, gain: Array, weights: Array) -> ArrayFunction:
    """An approximate inverse of 1 + g Y' W Y g, for any weights W >= 0."""
    peak = float(np.abs(gain).max()) ** 2
    if 1 + peak * float(weights.max()) <= _EASY * (1 + peak * float(weights.min())):
        return multiplier(uniform_inverse(gain, float(weights.mean()), gain.dtype))
    return pseudo_inverse(space, gain, weights)


def signal_space_preconditioner(model: LinearModel) -> ArrayFunction:
    """An approximate inverse of `model.curvature`."""
    weights = model.single_weights if model.single_round_off < np.inf else model.weights
    if weights is not None:
        return weighted_preconditioner(model.space, model.gain, weights)
    noise = model.noise
    if model.selection is not None and isinstance(noise, ColouredNoise):
        weights = model.padding.embed((model.selection / noise.structure) ** 2)
        if weights.max() <= _EASY * weights.min():
            return multiplier(1 / (1 + model.gain**2 * weights.mean() / noise.mode_variance))
    # Of a general response nothing is known, and the prior alone can hide no error from the solver.
    return np.copy


def prefers_data_space(model: LinearModel) -> bool:
    """Whether the data-space form is the only one, or the faster one."""
    if not model.has_precision:
        return True
    if model.selection is None:
        return False
    hard = _is_aliased(model) or _has_rough_weights(model) or _is_deep_spin_2(model)
    return hard and has_sparse_inverse(model)


def _is_deep_spin_2(model: LinearModel) -> bool:
    """The signal form's covariance in the holes cannot follow the long reach of E and B."""
    if not model.space.spin or model.observed.all():
        return False
    noise = np.median(model.noise.variance[model.observed])
    return bool(
        np.max(model.gain**2) * np.max(np.square(np.asarray(model.selection)))
        > _DEEP_SPIN_2 * noise
    )


def _is_aliased(model: LinearModel) -> bool:
    """Whether a sphere's finest modes, which are far from orthogonal, stand out of the noise."""
    space = model.space
    if not isinstance(space, Sphere) or space.lmax < ALIASED_FROM * space.nside:
        return False
    edge = band_edge_variance(space, model.gain) / np.median(model.noise.variance[model.observed])
    # A sharp band limit slows both forms, but only the data form ever more as nside grows.
    if edge > SHARP_EDGE and space.lmax <= 3 * space.nside and space.nside >= _LARGE_NSIDE:
        return False
    return bool(edge > _NOTABLE_EDGE)


def _has_rough_weights(model: LinearModel) -> bool:
    """Whether the weights jump from pixel to pixel, in a map whose signal reaches that scale.

    The signal form's preconditioner takes them to change slowly. The bound is where, on mocks, it
    then needs twice the iterations of the data form.
    """
    assert model.selection is not None
    shape = model.data_shape
    first = np.random.default_rng(0).integers(model.observed.size, size=_SAMPLED_PAIRS)
    pairs = np.unravel_index([first, first - (first > 0)], shape)
    response = np.broadcast_to(model.selection, shape)[pairs] ** 2 * model.observed[pairs]
    weights = divide_or_zero(response, model.noise.variance[pairs])
    logs = np.log(weights[:, weights.all(axis=0)])
    # For independent pixels, this is the scatter of the logarithm of the noise.
    roughness = float(np.sqrt(np.mean((logs[0] - logs[1]) ** 2) / 8)) if logs.size else 0.0
    if model.space.spin:
        # Where E outweighs B and the noise down to the pixels, no sparse inverse is good either.
        e, b = (np.median(each**2) for each in model.gain)
        lopsided = logs.size and e > _LOPSIDED * (b + np.exp(-np.median(logs)))
        speckled = np.mean((weights[0] > 0) != (weights[1] > 0)) > _SPECKLED
        return bool(speckled or roughness > (4 if lopsided else 2) * _LEAST_ROUGHNESS)
    if roughness < _LEAST_ROUGHNESS:
        return False
    signal = float(np.median(model.gain.ravel()[::7] ** 2))
    return signal > 0 and math.log(signal) + float(np.median(logs)) + 10 * roughness > 6
