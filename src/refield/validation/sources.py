"""How well a list or a map of point sources matches the truth."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from refield.support.arrays import Array, ArrayFunction
from refield.validation.metrics import relative_error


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
    pairs: dict[int, int] = {}
    if len(found) and len(true):
        for index, near in enumerate(KDTree(true).query_ball_point(found, radius)):
            if free := set(near) - pairs.keys():
                pairs[min(free)] = index
    ours, theirs = np.array(list(pairs.values()), int), np.array(list(pairs), int)
    return SourceMatch(ours, theirs, np.linalg.norm(found[ours] - true[theirs], axis=-1))


def point_error(estimate: Array, truth: Array, blur: ArrayFunction, *, blurs: int = 10) -> float:
    """The mean over n = 1 ... `blurs` of |B^n (estimate - truth)| / |B^n truth|.

    This is eq. 60 of Selig and Ensslin (2015), with B the PSF: a source in the next pixel counts
    as nearly right.
    """
    errors = []
    for _ in range(blurs):
        estimate, truth = blur(estimate), blur(truth)
        errors.append(relative_error(estimate, truth))
    return float(np.mean(errors))
