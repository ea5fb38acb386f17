"""The numbers that the rules in `claims` read from the maps of one mock, or of the figures."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from refield.io.records import Record
from refield.papers.kitaura2010.scores import SMOOTHINGS, log_density, score, shape_of, slope
from refield.papers.kitaura2010.settings import RADIAL, SELECTIONS
from refield.papers.kitaura2010.surveys import EXTREME, distances_from_centre, finest
from refield.spaces.grid import Grid
from refield.support.arrays import Array, norm

#: For each selection, the lognormal map under its name; with ``_weighting``, ``_lsq`` and
#: ``_gaussian`` the other filters', and with ``_1`` and ``_2`` those on the coarser grids. The
#: uniform sample's ``counts``; and ``cut``, the lognormal map of a survey that ends nearby.
Maps = Mapping[str, Array]
#: Some of the measures, from the maps and the truth.
Group = Callable[[Maps, Record], dict[str, float]]

# The paper's limits: the LSQ filter fails above the first, and the lognormal one below the second.
_HIGH, _VOID = 100, -0.6
# The positive tail is counted above each of these.
_TAIL = (1, 10, _HIGH)


def measure(maps: Maps, truth: Record, *groups: Group) -> dict[str, float]:
    """The measures of these groups. All are NaN if a fit has failed."""
    found = {key: x for group in groups for key, x in group(maps, truth).items()}
    converged = all(np.isfinite(each).all() for each in maps.values())
    return found if converged else dict.fromkeys(found, np.nan)


def of_figures(*, truth: Record, survey: Record, maps: Record, statistics: Record) -> Record:
    """The measures of the figures' own mock."""
    cells, *coarser = truth["grids"]
    named = {"counts": survey["uniform"], "uniform_gaussian": maps[f"uniform_gaussian_{cells}"]}
    for name in SELECTIONS:
        named[name] = maps[f"{name}_lognormal_{cells}"]
        named |= {f"{name}_{key}": maps[f"{name}_{key}_{cells}"] for key in ("weighting", "lsq")}
        named |= {f"{name}_{i}": maps[f"{name}_lognormal_{n}"] for i, n in enumerate(coarser, 1)}
    groups = (extremes, gaussian_prior, high_densities, accuracy, by_grid, by_completeness)
    shapes = np.stack([statistics[key][:, -1] for key in ("skewness", "kurtosis")], axis=-1)
    found = measure(named, truth, *groups, distributions) | moments(shapes)
    # Wide cells may have no densities as high as a claim is about.
    return {key: x for key, x in found.items() if not np.isnan(x)}


def extremes(maps: Maps, truth: Record) -> dict[str, float]:
    """The cells above delta = 1000, or failing those the densest."""
    matter = finest(truth)[1]
    cells = matter >= min(EXTREME, matter.max())
    return {"extreme": _recovered(maps["uniform"], matter, cells), "highest": float(matter.max())}


def gaussian_prior(maps: Maps, truth: Record) -> dict[str, float]:
    """Fig. 3."""
    estimate, matter = maps["uniform_gaussian"], finest(truth)[1]
    negative = float(np.mean(estimate < -1.01))
    return {"gaussian": _recovered(estimate, matter, matter > _HIGH), "negative": negative}


def high_densities(maps: Maps, truth: Record) -> dict[str, float]:
    """The cells above delta = 100, with the relative shot noise of the galaxies in them."""
    matter = finest(truth)[1]
    cells = matter > _HIGH
    return {
        "high": _recovered(maps["uniform"], matter, cells),
        "high_lsq": _recovered(maps["uniform_lsq"], matter, cells),
        "high_noise": (float(maps["counts"][cells].sum()) or np.nan) ** -0.5,
    }


def _recovered(estimate: Array, matter: Array, cells: Array) -> float:
    return float(estimate[cells].sum() / matter[cells].sum()) if cells.any() else np.nan


def accuracy(maps: Maps, truth: Record) -> dict[str, float]:
    """r and D_Euc of each filter, and the lognormal filter's least lead over the other two."""
    matter, found, gains, ratios = finest(truth)[1], dict[str, float](), [], []
    for name in SELECTIONS:
        rivals = (f"{name}_lsq", f"{name}_weighting")
        for key in (name, *rivals):
            found[f"r_{key}"], found[f"d_{key}"] = score(maps[key], matter)
        gains += [found[f"r_{name}"] - found[f"r_{key}"] for key in rivals]
        ratios += [found[f"d_{name}"] / found[f"d_{key}"] for key in rivals]
    return found | {"rival_r_gain": min(gains), "rival_d_ratio": max(ratios)}


def by_grid(maps: Maps, truth: Record) -> dict[str, float]:
    """The lognormal filter's r on each grid, and its least gain from one to the next."""
    levels = [truth[str(cells)] for cells in truth["grids"]]
    found, gains, rises = dict[str, float](), [], []
    for name in SELECTIONS:
        keys = (name, f"{name}_1", f"{name}_2")
        scores = {key: score(maps[key], matter) for key, matter in zip(keys, levels, strict=True)}
        found |= {f"r_{key}": r for key, (r, _) in scores.items()}
        for fine, coarse in pairwise(scores.values()):
            gains.append(coarse[0] - fine[0])
            rises.append(coarse[1] - fine[1])
    return found | {"coarser_r_gain": min(gains), "coarser_d_rise": max(rises)}


def by_completeness(maps: Maps, truth: Record) -> dict[str, float]:
    """The fifth of the box that is farthest from the observer, the nearest, and the corners."""
    grid, matter = finest(truth)
    distance = distances_from_centre(grid)
    near, far = np.quantile(distance, [0.2, 0.8])
    found = {"corner_delta": _in_corners(maps["steep"], grid)}
    for word, part in (("near", distance <= near), ("far", distance >= far)):
        found[f"{word}_kept"] = norm(maps["steep_lsq"][part]) / norm(maps["steep_weighting"][part])
    for name in ("uniform", "steep"):
        weighted = maps[f"{name}_weighting"]
        occupied = (distance >= far) & (weighted > -1) & (matter > -1)
        ratios = (1 + weighted[occupied]) / (1 + matter[occupied])
        found[f"boost_{name}"] = float(np.median(ratios)) if occupied.any() else np.nan
    return found


def beyond_the_data(maps: Maps, truth: Record) -> dict[str, float]:
    """The limit of no completeness."""
    return {"empty_delta": _in_corners(maps["cut"], finest(truth)[0])}


def _in_corners(delta: Array, grid: Grid) -> float:
    """The mean over the farthest 2% of the box."""
    distance = distances_from_centre(grid)
    return float(delta[distance >= np.quantile(distance, 0.98)].mean())


def distributions(maps: Maps, truth: Record) -> dict[str, float]:
    """The upper left panel of Fig. 9."""
    grid, matter = finest(truth)
    fields = {"matter": matter} | {name: maps[name] for name in SELECTIONS}
    void, found = (matter < _VOID) & (matter > -1), dict[str, float]()
    for name, delta in fields.items():
        found[f"void_{name}"] = float(np.mean(delta < _VOID))
        tail = [np.sum(delta > x) / (np.sum(matter > x) or np.nan) for x in _TAIL]
        found[f"least_tail_{name}"], found[f"most_tail_{name}"] = np.min(tail), np.max(tail)
        found[f"skewness_{name}"] = shape_of(log_density(delta, grid))[0]
    for name in RADIAL:
        # A linear filter's map has negative densities, and so no such slope.
        with np.errstate(invalid="ignore", divide="ignore"):
            found[f"void_slope_{name}"] = slope(np.log1p(maps[name][void]), np.log1p(matter[void]))
    for one, other in pairwise(SELECTIONS):
        found[f"gap_{one}_{other}"] = largest_gap(maps[one], maps[other])
    return found


def largest_gap(one: Array, other: Array) -> float:
    """That between the cumulative distributions of two maps: Kolmogorov and Smirnov's distance."""
    levels = np.expm1(np.linspace(-5, 5, 201))
    first, second = (np.searchsorted(np.sort(x, axis=None), levels) / x.size for x in (one, other))
    return float(np.abs(first - second).max())


def moments(shapes: Array) -> dict[str, float]:
    """The right column of Fig. 9. `shapes` has axes (smoothing, field, skewness or kurtosis)."""
    found = {}
    found["skewness_10"], found["kurtosis_10"] = np.abs(shapes[2]).max(axis=0)
    found["skewness_rise"], found["kurtosis_rise"] = (shapes[1] - shapes[2]).min(axis=0)
    gaps = shapes[:, 2, 1] - shapes[:, 1, 1]
    return found | {f"k2_less_k1_{s}": gap for s, gap in zip(SMOOTHINGS, gaps, strict=True)}
