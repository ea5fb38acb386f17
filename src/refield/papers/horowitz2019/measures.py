"""How a map is judged against the truth, in a figure and in an ensemble alike."""

import numpy as np

from refield.papers.claims import Measures
from refield.support.arrays import Array


def rms(values: Array) -> float:
    """NaN if there are none."""
    return float(np.sqrt(np.mean(values**2))) if values.size else np.nan


def accuracy(residual: Array, sigma: Array | float) -> Measures:
    """The rms residual of some pixels, and how it compares with their noise.

    For the raw data, `below_noise` is a standard normal variable: the rms of n such variables
    scatters by 1 / sqrt(2 n) about 1.
    """
    of_noise = rms(residual / sigma)
    return {
        "residual": rms(residual),
        "of_noise": of_noise,
        "below_noise": (1 - of_noise) * np.sqrt(2 * residual.size),
    }


def explained(mean: Array, truth: Array) -> float:
    """The share of the truth's mean square that a map accounts for."""
    return 1 - (rms(mean - truth) / rms(truth)) ** 2
