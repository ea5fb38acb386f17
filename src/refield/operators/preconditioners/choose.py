"""The automatic choice of a preconditioner for a linear model."""

import numpy as np

from refield.operators.linear_model import LinearModel
from refield.operators.preconditioners.spectral import uniform_preconditioner
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction


def weighted_preconditioner(space: Space, gain: Array, weights: Array) -> ArrayFunction:
    """An approximate inverse of 1 + g Y' W Y g, for any weights W >= 0."""
    if weights.min() >= 0.1 * weights.max():
        return uniform_preconditioner(gain, float(weights.mean()))
    return np.copy


def signal_space_preconditioner(model: LinearModel) -> ArrayFunction:
    """An approximate inverse of `model.curvature`."""
    if model.weights is not None:
        return weighted_preconditioner(model.space, model.gain, model.weights)
    return np.copy


def data_space_preconditioner(model: LinearModel) -> ArrayFunction:
    """An approximate inverse of `model.data_covariance`."""
    return np.copy
