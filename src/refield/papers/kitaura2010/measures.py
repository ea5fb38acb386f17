"""The numbers that the rules in `claims` read from the maps of one mock."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from refield.io.records import Record
from refield.papers.kitaura2010.scores import SMOOTHINGS, log_density, score, shape_of, slope
from refield.papers.kitaura2010.settings import RADIAL, SELECTIONS
from refield.papers.kitaura2010.surveys import distances_from_centre
from refield.spaces.grid import Grid
from refield.support.arrays import Array, norm

#: ``matter``; ``sampled``, the galaxies of Fig. 2b; and for each selection the lognormal map under
#: its name, with ``_weighting``, ``_lsq``, and ``_1`` and ``_2`` for the coarser grids.
Maps = Mapping[str, Array]

HIGH, _VOID = 100, -0.6


def recovered(estimate: Array, matter: Array, above: float) -> float:
    """The ratio of the estimate to the matter, over the cells where that exceeds `above`."""
    cells = matter > above
    return float(estimate[cells].sum() / matter[cells].sum()) if cells.any() else np.nan


def accuracy(maps: Maps, truth: Record) -> dict[str, float]:
    """r and D_Euc of each filter, and on each grid."""
    levels = [truth[str(cells)] for cells in truth["grids"]]
    found = {"sampling_slope": slope(maps["sampled"], levels[0])}
    found["high"] = recovered(maps["uniform"], levels[0], HIGH)
    found["high_lsq"] = recovered(maps["uniform_lsq"], levels[0], HIGH)
    gains, trends = [], []
    for name in SELECTIONS:
        keys = (name, f"{name}_1", f"{name}_2")
        scores = {key: score(maps[key], matter) for key, matter in zip(keys, levels, strict=True)}
        trends += [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(scores.values())]
        rivals = {key: score(maps[key], levels[0]) for key in (f"{name}_lsq", f"{name}_weighting")}
        own_r, own_distance = scores[name]
        gains += [(own_r - r, own_distance / (d or np.nan)) for r, d in rivals.values()]
        for key, (r, distance) in (scores | rivals).items():
            found |= {f"r_{key}": r, f"d_{key}": distance}
    for word, kind, pairs in (("rival", "ratio", gains), ("coarser", "rise", trends)):
        found[f"{word}_r_gain"] = min(gain for gain, _ in pairs)
        found[f"{word}_d_{kind}"] = max(change for _, change in pairs)
    return found


def by_completeness(maps: Maps, grid: Grid) -> dict[str, float]:
    """The fifth of the box that is farthest from the observer, the nearest, and the corners."""
    distance = distances_from_centre(grid)
    near, far, corners = np.quantile(distance, [0.2, 0.8, 0.98])
    found = {"corner_delta": float(np.median(maps["steep"][distance >= corners]))}
    for word, part in (("near", distance <= near), ("far", distance >= far)):
        found[f"{word}_kept"] = norm(maps["steep_lsq"][part]) / norm(maps["steep_weighting"][part])
    for name in ("uniform", "steep"):
        weighted = maps[f"{name}_weighting"]
        seen = (distance >= far) & (weighted > -1) & (maps["matter"] > -1)
        ratios = (1 + weighted[seen]) / (1 + maps["matter"][seen])
        found[f"boost_{name}"] = float(np.median(ratios)) if seen.any() else np.nan
    return found


def distributions(maps: Maps, grid: Grid) -> dict[str, float]:
    """The upper left panel of Fig. 9."""
    matter, found, cumulative = maps["matter"], dict[str, float](), {}
    void = (matter < _VOID) & (matter > -1)
    for name in ("matter", *SELECTIONS):
        delta, logarithm = maps[name], log_density(maps[name], grid)
        cumulative[name] = np.searchsorted(np.sort(logarithm), np.linspace(-5, 5, 101)) / delta.size
        found[f"void_{name}"] = float(np.mean(delta < _VOID))
        found[f"middle_{name}"] = np.sum(np.abs(logarithm) < 0.5) / delta.size
        found[f"skewness_{name}"] = shape_of(logarithm)[0]
        if name in RADIAL:
            found[f"tail_{name}"] = np.sum(delta > HIGH) / (np.sum(matter > HIGH) or np.nan)
            found[f"void_slope_{name}"] = slope(np.log1p(delta[void]), np.log1p(matter[void]))
    for name in ("matter", "soft"):
        found[f"gap_{name}"] = np.abs(cumulative["uniform"] - cumulative[name]).max()
    return found


def moments(shapes: Array) -> dict[str, float]:
    """The right column of Fig. 9. `shapes` has axes (smoothing, field, skewness or kurtosis)."""
    found = {}
    found["skewness_10"], found["kurtosis_10"] = np.abs(shapes[2]).max(axis=0)
    found["skewness_rise"], found["kurtosis_rise"] = (shapes[1] - shapes[2]).min(axis=0)
    gaps = shapes[:, 2, 1] - shapes[:, 1, 1]
    return found | {f"k2_less_k1_{s}": gap for s, gap in zip(SMOOTHINGS, gaps, strict=True)}
