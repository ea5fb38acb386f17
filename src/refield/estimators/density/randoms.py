"""A survey's selection in three dimensions, from its randoms but without their shot noise."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import find_objects, minimum_filter
from scipy.special import xlogy

from refield.estimators.density.denoising import smooth_ratio, support
from refield.operators.density.rays import along_rays
from refield.operators.density.survey_window import count_in_cells
from refield.spaces.grid import Grid
from refield.spectra.cosmology import GALACTIC_AXES
from refield.support.arrays import Array, ArrayFunction

# Regions of the sky: the bins in which their distances are compared, the cuts that are tried, and
# the chi^2 that a cut must gain. With 11 degrees of freedom, chance gives that once in a million.
_SHELLS, _CUTS, _SIGNIFICANT = 12, 256, 50.0
_MOST_REGIONS, _SMALLEST_REGION, _TESTED = 64, 200, 2_000_000
_IN_A_SKY_PIXEL, _MOST_SKY_PIXELS, _LATTICE_RAYS = 16, 4e6, 4e5
_BINS_A_CELL = 6
_AT_ONCE = 2**21


def expected_randoms(
    offsets: Array, weights: Array, grid: Grid, corner: Array, *, on_sky: bool
) -> Array:
    """The weight of randoms that each cell would hold, on average over catalogues of them.

    The model is a footprint times an n(z), in each region of the sky whose n(z) is its own. Where
    the counts in cells differ from that by more than chance, they are followed.

    Parameters
    ----------
    offsets, corner
        The x, y, z of the randoms, and of the box's corner, from the observer.
    on_sky
        If false there may be no observer, and a uniform density is tried as the model too.
    """
    if not on_sky and len(offsets) > _SMALLEST_REGION:
        # Each model is fitted to some of the randoms, and judged by as many others.
        step = 2 + 2 * (len(offsets) // _TESTED)
        others = count_in_cells(offsets[1::step] - corner, grid, weights[1::step])
        part = offsets[::step], weights[::step], grid, corner
        models = [_followed(*part, separable) for separable in (False, True)]
        floor = 0.01 * (models[0] + models[1]) + 1e-3 * others.mean()
        scores = [np.sum(xlogy(others, model + floor) - model) for model in models]
        on_sky = scores[1] > scores[0]
    return _followed(offsets, weights, grid, corner, on_sky)


def _followed(offsets: Array, weights: Array, grid: Grid, corner: Array, separable: bool) -> Array:
    counts, quantum = np.zeros(grid.shape), _quantum(weights)
    for start in range(0, len(offsets), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        counts += count_in_cells(offsets[part] - corner, grid, weights[part])
    if not counts.any():
        return counts
    model = _separable(offsets, weights, grid, corner) if separable else np.ones(grid.shape)
    model[(model == 0) & (counts > 0)] = quantum
    used = find_objects((model > 0).view(np.int8))[0]
    model[used] *= _denoised(counts[used], model[used], quantum)
    return model


def even_rays(directions: Array, weights: Array) -> tuple[Array, Array]:
    """Directions and weights that stand for these, without their shot noise.

    Along the footprint's edges they are the points themselves, and inside it a lattice.
    """
    axes = _axes_about(directions)
    x, y, height = (directions @ axes.astype(directions.dtype).T).T
    places = np.arctan2(y, x), height
    del x, y
    starts, spans = np.min(places, axis=1), np.ptp(places, axis=1).astype(float) + 1e-6
    side = np.sqrt(spans.prod() * _IN_A_SKY_PIXEL / len(weights))
    for _ in range(3):  # The points may fill only a part of these bounds.
        side = max(side, np.sqrt(spans.prod() / _MOST_SKY_PIXELS), spans.max() / _MOST_SKY_PIXELS)
        shape = np.ceil(spans / side).astype(int)
        steps = spans / shape
        rows = [
            ((p - a) / d).astype(np.int32) for p, a, d in zip(places, starts, steps, strict=True)
        ]
        pixels = np.ravel_multi_index(rows, shape, mode="clip")
        numbers = np.bincount(pixels)
        typical = numbers @ numbers / len(pixels) - 1
        if typical < 1.5 * _IN_A_SKY_PIXEL:
            break
        side *= np.sqrt(_IN_A_SKY_PIXEL / typical)
    counts, quantum = np.bincount(pixels, weights, shape.prod()).reshape(shape), _quantum(weights)
    inner = minimum_filter(support(counts, np.ones(shape), quantum), 5, mode="constant")
    if not counts[inner].any():
        return directions, weights
    smooth = smooth_ratio(counts, 1.0 * inner, lambda _: quantum)[inner]
    across = int(np.clip(np.sqrt(_LATTICE_RAYS / smooth.size), 2, 12))
    lattice = (np.argwhere(np.ones((across, across))) + 0.5) / across
    longitude, sine = (starts + (np.argwhere(inner)[:, None] + lattice).reshape(-1, 2) * steps).T
    cosine, edge = np.sqrt(1 - sine**2), ~inner.ravel()[pixels]
    more = np.column_stack([cosine * np.cos(longitude), cosine * np.sin(longitude), sine]) @ axes
    shares = np.repeat(smooth / across**2, across**2)
    return np.concatenate([directions[edge], more]), np.append(weights[edge], shares)


def radial_density(distances: Array, weights: Array, cell: float) -> ArrayFunction:
    """phi(r), such that phi r^2 dr is the weight of the points in a shell; 0 beyond them."""
    near, far = float(distances.min()), float(distances.max()) * (1 + 1e-6)
    bins = int(np.clip(_BINS_A_CELL * (far - near) / cell, 64, 4096))
    counts, edges = np.histogram(distances.astype(float), bins, (near, far), weights=weights)
    values = np.pad(_denoised(counts, np.diff(edges**3) / 3, _quantum(weights)), 1)
    return lambda distance: values[np.searchsorted(edges, distance, side="right")]


def _denoised(counts: Array, base: Array, quantum: float) -> Array:
    inside = support(counts, base, quantum)
    return inside * smooth_ratio(counts, base * inside, lambda _: quantum)


def _quantum(weights: Array) -> float:
    """The variance of a sum of weights, over its mean."""
    return float(weights @ weights / weights.sum())


def _separable(offsets: Array, weights: Array, grid: Grid, corner: Array) -> Array:
    distances = np.linalg.norm(offsets, axis=1)
    directions = offsets / np.maximum(distances, 1e-9)[:, None]
    model = np.zeros(grid.shape)
    for members in _regions(directions, distances, weights):
        own, weight = distances[members], weights[members]
        radial = radial_density(own, weight, min(grid.pixel))
        rays, shares = even_rays(directions[members], weight)
        limits = float(own.min()), float(own.max())
        model += along_rays(rays, shares / shares.sum(), radial, grid, corner, limits)
    return model * grid.pixel_volume


def _regions(directions: Array, distances: Array, weights: Array) -> Iterator[Array]:
    """The members of each part of the sky whose distances differ from those of the others.

    They are the leaves of a tree of cuts along equatorial and Galactic longitudes and latitudes.
    """
    waiting, count = [np.arange(len(distances))], 1
    while waiting:
        members = waiting.pop(0)
        some = members[:: 1 + members.size // _TESTED]
        cut = _best_cut(directions[some], distances[some], weights[some])
        if cut is None or count == _MOST_REGIONS:
            yield members
            continue
        below = _coordinate(directions[members], cut[0]) < cut[1]
        waiting += [members[below], members[~below]]
        count += 1


def _best_cut(directions: Array, distances: Array, weights: Array) -> tuple[int, float] | None:
    """The coordinate and its value, if any cut is significant."""
    shells = np.searchsorted(np.quantile(distances, np.arange(1, _SHELLS) / _SHELLS), distances)
    weights, best, cut = weights / _quantum(weights), _SIGNIFICANT, None

    def fit(histogram: Array) -> Array:
        total = histogram.sum(axis=-1)
        return 2 * (xlogy(histogram, histogram).sum(axis=-1) - xlogy(total, total))

    for number in range(4):
        values = _coordinate(directions, number)
        low, step = float(values.min()), (float(np.ptp(values)) + 1e-6) / _CUTS
        bins = np.minimum(((values - low) / step).astype(int), _CUTS - 1) * _SHELLS + shells
        below = np.bincount(bins, weights, _CUTS * _SHELLS).reshape(_CUTS, -1).cumsum(axis=0)
        above = (below[-1] - below).clip(0)
        gain = fit(below) + fit(above) - fit(below[-1])
        gain *= np.minimum(below.sum(axis=1), above.sum(axis=1)) > _SMALLEST_REGION
        if gain.max() > best:
            best, cut = gain.max(), (number, low + step * (gain.argmax() + 1))
    return cut


def _coordinate(directions: Array, number: int) -> Array:
    """The longitude, or the sine of the latitude: on the points' own axes, or equatorial ones."""
    axes = (np.eye(3), GALACTIC_AXES.T)[number // 2].astype(directions.dtype)
    if number % 2:
        return directions @ axes[2]
    return np.arctan2(directions @ axes[1], directions @ axes[0])


def _axes_about(directions: Array) -> Array:
    """Three rows: towards the middle of the points, along their length, and across it."""
    some = directions[:: 1 + len(directions) // 10_000].astype(float)
    axes = np.linalg.eigh(some.T @ some)[1].T[::-1]
    return axes * (1 if some.sum(axis=0) @ axes[0] >= 0 else -1)
