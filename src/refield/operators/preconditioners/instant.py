"""Approximate inverses of 1 + g Y' W Y g with no set-up, for weights that change at every step.

They work in the precision of W.
"""

import numpy as np

from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction, multiplier

_SAMPLED_WEIGHTS = 10_000


def uniform_inverse(gain: Array, weight: float, dtype: np.dtype) -> Array:
    """1 / (1 + g^2 weight) for each mode: the inverse if W were even."""
    inverse = np.square(gain, dtype=dtype)
    inverse *= weight
    inverse += 1
    return np.reciprocal(inverse, out=inverse)


def weight_quantile(weights: Array, share: float) -> float:
    """A quantile of the weights, from a fixed sample of them."""
    cells = np.random.default_rng(0).integers(weights.size, size=_SAMPLED_WEIGHTS)
    return float(np.quantile(weights.flat[cells], share))


def peaked_preconditioner(
    space: Space, gain: Array, weights: Array, *, variance: float
) -> ArrayFunction:
    """For weights with a long tail, as counts have. `variance` is the prior's in a pixel.

    Where the data dominate most pixels, each is also rescaled, at the cost of two transforms.
    """
    typical = weight_quantile(weights, 0.5)
    if typical * variance < 1:
        inverse = uniform_inverse(gain, typical, weights.dtype)
        return multiplier(inverse)
    mean = float(weights.mean())
    inverse = uniform_inverse(gain, mean, weights.dtype)
    # The prior precision of a pixel that would give this posterior variance at the mean weight.
    prior = max(1 / space.pixel_variance(gain**2 * inverse) - mean, 1e-3 * mean)
    scale = (prior + mean) / (prior + weights)
    transform = space.transform(np.sqrt(inverse))
    return lambda residual: transform.weigh(residual, scale)
