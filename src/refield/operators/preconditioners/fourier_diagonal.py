"""The preconditioner of Kitaura and Ensslin (2008): the data covariance's diagonal in k."""

import numpy as np

from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction, divide_or_zero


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
