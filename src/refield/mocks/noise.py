"""Gaussian noise on a map."""

import numpy as np

from refield.mocks.masks import unit_square
from refield.support.arrays import Array


def uneven_noise(shape: tuple[int, ...], low: float, high: float) -> Array:
    """A standard deviation that rises from left to right, in a wavy front."""
    y, x = unit_square(shape)
    front = x + 0.08 * np.sin(3 * np.pi * y) * np.sin(np.pi * x)
    return low + (high - low) * front


def observe(
    signal: Array, *, noise: Array | float, mask: Array, rng: np.random.Generator | None = None
) -> Array:
    """The signal plus Gaussian noise of this standard deviation; NaN where masked."""
    draws = np.random.default_rng(rng).standard_normal(signal.shape)
    return np.where(mask, signal + noise * draws, np.nan)
