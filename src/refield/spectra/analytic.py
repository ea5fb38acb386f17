"""Spectra in closed form. Each function returns a function of k."""

import numpy as np

from refield.support.arrays import Array, ArrayFunction


def power_law(*, amplitude: float = 1.0, index: float, pivot: float = 1.0) -> ArrayFunction:
    """P = amplitude (k / pivot)^index."""

    def power(k: Array) -> Array:
        return amplitude * (np.asarray(k, float) / pivot) ** index

    return power


def broken_power_law(
    *, amplitude: float = 1.0, knee: float, low_index: float, high_index: float
) -> ArrayFunction:
    """P = amplitude x^low_index / (1 + x^(low_index - high_index)), with x = k / knee."""

    def power(k: Array) -> Array:
        x = np.asarray(k, float) / knee
        return amplitude * x**low_index / (1 + x ** (low_index - high_index))

    return power


def matern(*, amplitude: float = 1.0, knee: float, index: float) -> ArrayFunction:
    """P = amplitude (1 + (k / knee)^2)^(index / 2): flat below the knee, k^index above it."""

    def power(k: Array) -> Array:
        return amplitude * (1 + (np.asarray(k, float) / knee) ** 2) ** (index / 2)

    return power
