"""Preconditioners built from the spectrum and the noise level, at little cost."""

import numpy as np

from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction


def uniform_preconditioner(gain: Array, weight: float) -> ArrayFunction:
    """The inverse of 1 + g Y' W Y g if W were `weight` everywhere. It needs no transform."""
    inverse = 1 / (1 + gain**2 * weight)
    return lambda residual: inverse * residual


def rescaled_preconditioner(space: Space, gain: Array, weights: Array) -> ArrayFunction:
    """As `uniform_preconditioner`, with each pixel rescaled for its own weight. Two transforms."""
    mean = float(weights.mean())
    inverse = 1 / (1 + gain**2 * mean)
    posterior = space.pixel_variance(gain**2 * inverse)
    if posterior == 0:
        return np.copy
    # The prior precision of a pixel that would give this posterior variance at the mean weight.
    prior = max(1 / posterior - mean, 1e-3 * mean)
    scale = (prior + mean) / (prior + weights)
    transform = space.transform(np.sqrt(inverse))
    return lambda residual: transform.weigh(residual, scale)
