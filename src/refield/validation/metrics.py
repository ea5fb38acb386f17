"""How close a map or a list of sources is to the truth, and how far a map is from isotropic."""

import itertools
from dataclasses import dataclass

import numpy as np

from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, norm


def relative_error(estimate: Array, truth: Array) -> float:
    """The rms error of a map, relative to the rms of the truth.

    Parameters
    ----------
    estimate : array
        The estimated map.
    truth : array
        The true map, of the same shape.

    Returns
    -------
    float
        norm(estimate - truth) / norm(truth). A map of zeros scores 1.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.validation.relative_error(np.array([3.0, 5.0]), np.array([3.0, 4.0]))
    0.2
    """
    return norm(estimate - truth) / norm(truth)


def rms_error(estimate: Array, truth: Array) -> float:
    """The root mean square of the difference between a map and the truth.

    Parameters
    ----------
    estimate : array
        The estimated map.
    truth : array
        The true map, of the same shape.

    Returns
    -------
    float
        The rms error, in the unit of the maps.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.validation.rms_error(np.array([1.0, -1.0]), np.zeros(2))
    1.0
    """
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def correlation(estimate: Array, truth: Array) -> float:
    """Pearson's correlation coefficient between a map and the truth, over all pixels.

    Parameters
    ----------
    estimate : array
        The estimated map.
    truth : array
        The true map, of the same shape.

    Returns
    -------
    float
        The coefficient, from -1 to 1.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> round(rf.validation.correlation(np.array([1, 2, 3]), np.array([2, 4, 6])), 6)
    1.0
    """
    return float(np.corrcoef(estimate.ravel(), truth.ravel())[0, 1])


def coverage(estimate: Array, error: Array, truth: Array, *, sigmas: float = 1.0) -> float:
    """The share of pixels at which the truth lies within `sigmas` errors of the estimate.

    Parameters
    ----------
    estimate : array
        The estimated map.
    error : array
        The stated standard deviation of each pixel.
    truth : array
        The true map, of the same shape.
    sigmas : float
        The half-width of the interval, in errors.

    Returns
    -------
    float
        The share, from 0 to 1. Correct Gaussian errors give 0.683 at one sigma.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.validation.coverage(np.array([0.5, 2.0]), np.ones(2), np.zeros(2))
    0.5
    """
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


@dataclass(frozen=True)
class SourceMatch:
    """Pairs of a found and a true source, as indices into their lists."""

    found: Array
    true: Array
    distance: Array


def match_sources(found: Array, true: Array, *, radius: float) -> SourceMatch:
    """Give each found source, in turn, the first free true one within `radius`.

    Both arrays have a row of coordinates for each source. List the brightest first.
    """
    from scipy.spatial import KDTree  # Slow to load.

    pairs: dict[int, int] = {}
    if len(found) and len(true):
        for index, near in enumerate(KDTree(true).query_ball_point(found, radius)):
            if free := set(near) - pairs.keys():
                pairs[min(free)] = index
    ours, theirs = np.array(list(pairs.values()), int), np.array(list(pairs), int)
    return SourceMatch(ours, theirs, np.linalg.norm(found[ours] - true[theirs], axis=-1))


def point_error(estimate: Array, truth: Array, blur: ArrayFunction, *, blurs: int = 10) -> float:
    """The mean over n = 1 ... `blurs` of |B^n (estimate - truth)| / |B^n truth|.

    This is eq. 60 of Selig and Ensslin (2015) over its range of n, with B the PSF: a source in
    the next pixel counts as nearly right.
    """
    errors = []
    for _ in range(blurs):
        estimate, truth = blur(estimate), blur(truth)
        errors.append(relative_error(estimate, truth))
    return float(np.mean(errors))
