"""How close a map is to the truth, and how far from isotropic."""

import itertools

import numpy as np

from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.support.arrays import Array, divide_or_zero, norm


def relative_error(estimate: Array, truth: Array) -> float:
    """|estimate - truth| / |truth|."""
    return norm(estimate - truth) / norm(truth)


def rms_error(estimate: Array, truth: Array) -> float:
    """The root of the mean squared difference."""
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def correlation(estimate: Array, truth: Array) -> float:
    """Pearson's coefficient over all pixels."""
    return float(np.corrcoef(estimate.ravel(), truth.ravel())[0, 1])


def coverage(estimate: Array, error: Array, truth: Array, *, sigmas: float = 1.0) -> float:
    """The share of pixels at which the truth lies within `sigmas` errors of the estimate."""
    return float(np.mean(np.abs(estimate - truth) <= sigmas * error))


def quadrupole(delta: Array, grid: Grid, bands: Bands, sight: Array) -> Array:
    """P_2 = 5 <delta(k) conj(FT[delta L_2(k . n)])> in each band, on a 3-D grid.

    `sight` holds the line of sight n, with components x, y, z along its first axis: one vector, or
    one for each cell (the local estimator of Yamamoto et al. 2006). Shot noise has no quadrupole.
    """
    sight = divide_or_zero(sight, np.linalg.norm(sight, axis=0))[::-1]
    modes = grid.to_modes(delta)
    along = np.zeros_like(modes)
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        weight = divide_or_zero(grid.wavevectors[i] * grid.wavevectors[j], grid.wavenumbers**2)
        along += (1 if i == j else 2) * weight * grid.to_modes(delta * sight[i] * sight[j])
    power = 5 * (modes.conj() * (1.5 * along - 0.5 * modes)).real * grid.pixel_volume
    return bands.total(grid, power) / bands.counts(grid)
