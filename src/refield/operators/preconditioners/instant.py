"""Approximate inverses of 1 + g Y' W Y g with no set-up, for weights that change at every step.

They work in the precision of W. That of Kitaura and Ensslin (2008) is here too.
"""

import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, multiplier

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


def windowed_variance(grid: Grid, variance: Array | float, window: Array | float) -> Array:
    """The variance of each mode of window * field, given that of each mode of the field.

    It is a convolution in k, and so the product of two correlation functions.
    """
    modes = grid.gain_of(np.broadcast_to(window, grid.shape).astype(float))
    overlap = grid.kernel_of(np.abs(modes) ** 2) / grid.pixel_count
    correlation = grid.kernel_of(np.broadcast_to(variance, grid.mode_shape))
    return np.maximum(grid.gain_of(overlap * correlation).real, 0.0)


def fourier_diagonal_preconditioner(
    grid: Grid,
    power: Array,
    *,
    structure: Array | float,
    noise_variance: Array | float = 1.0,
    selection: Array | float = 1.0,
    blur: Array | float = 1.0,
) -> ArrayFunction:
    """The inverse of the diagonal in k of R S R' + N (eqs. 145 and 146), for the data-space form.

    The model is d = blur * (selection s) + structure n.

    Parameters
    ----------
    power, blur
        P(k) and the gain of the blur, for each mode.
    structure
        The factor on the noise in each pixel: for white noise, its standard deviation.
    noise_variance
        The variance of each mode of n.
    """
    diagonal = np.abs(blur) ** 2 * windowed_variance(grid, power / grid.pixel_volume, selection)
    diagonal += windowed_variance(grid, noise_variance, structure)
    return grid.transform(divide_or_zero(1.0, diagonal)).convolve
