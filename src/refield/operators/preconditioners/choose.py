"""The automatic choice of a preconditioner."""

import numpy as np

from refield.operators.linear_model import LinearModel
from refield.operators.noise import ColouredNoise
from refield.operators.preconditioners.data_space import has_sparse_inverse
from refield.operators.preconditioners.instant import uniform_inverse
from refield.operators.preconditioners.pseudo_inverse import (
    ALIASED_FROM,
    band_edge_variance,
    pseudo_inverse,
)
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, ArrayFunction, multiplier

# Up to this condition number, a preconditioner that doubles the cost of an iteration cannot pay.
_EASY = 6.0
# Ratios of signal to noise in the modes at a sphere's lmax.
_NOTABLE_EDGE, _SHARP_EDGE = 0.3, 20.0
_LARGE_NSIDE = 128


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
    space = model.space
    if not isinstance(space, Sphere) or space.spin or space.lmax < ALIASED_FROM * space.nside:
        return False
    if not has_sparse_inverse(model):
        return False
    edge = band_edge_variance(space, model.gain) / np.median(model.noise.variance[model.observed])
    # A sharp band limit slows both forms, but only the data form ever more as nside grows.
    if edge > _SHARP_EDGE and space.lmax <= 3 * space.nside and space.nside >= _LARGE_NSIDE:
        return False
    # Modes near the pixel scale that stand out of the noise are far from orthogonal.
    return bool(edge > _NOTABLE_EDGE)
