"""A survey's radial selection, footprint and weights, estimated from a catalogue."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize

from refield.estimators.density.denoising import smooth_ratio
from refield.operators.density.survey_window import cell_of, count_in_cells
from refield.spaces.grid import Grid
from refield.spaces.sphere import regraded
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.errors import InputError

_SHELLS = 200
FEWEST_OBJECTS = 100
# The weight of the second differences of the spline's coefficients: it only tames empty stretches.
_STIFFNESS = 1.0
# With this many randoms in a pixel the footprint is good to 10% there, and better in a cell.
_RANDOMS_IN_A_PIXEL = 100
_FINEST_NSIDE = 1024


def radial_selection(
    offsets: Array,
    *,
    half_sides: Array,
    centre: Array | float = 0.0,
    angular: Array | None = None,
    weights: Array | None = None,
    pieces: int = 4,
) -> ArrayFunction:
    """A smooth phi(r), at most 1, for which dN / dr = n phi(r) r^2 Omega(r).

    Omega is the observed solid angle inside the box. ln phi is a cubic spline, fitted by Poisson
    likelihood. It absorbs any true change of the mean density with distance that is as smooth.
    It is 0 nearer than the nearest object and beyond the farthest, where a survey may be cut.

    Parameters
    ----------
    offsets
        The x, y, z of the objects from the observer, all inside the box and the footprint.
    half_sides, centre
        Those of the box, along x, y and z.
    angular
        The completeness as a HEALPix map in RING order.
    weights
        How many objects each stands for.
    pieces
        The spline has this many pieces, which hold equally many objects.
    """
    distances = np.linalg.norm(offsets, axis=1)
    if np.unique(distances).size < FEWEST_OBJECTS:
        raise InputError(
            f"{distances.size} objects, or their distinct distances, are too few to estimate a "
            f"radial selection; it takes {FEWEST_OBJECTS}. Give the selection."
        )
    near, far = distances.min(), distances.max()
    counts, edges = np.histogram(distances, _SHELLS, weights=weights)
    counts = counts * distances.size / counts.sum()
    middles = (edges[1:] + edges[:-1]) / 2
    volumes = np.diff(edges**3) * _visible_share(
        middles, centre - half_sides, centre + half_sides, angular
    )
    counts, middles, volumes = counts[volumes > 0], middles[volumes > 0], volumes[volumes > 0]

    inner = np.unique(np.quantile(distances, np.linspace(0, 1, pieces + 1)))
    knots = np.concatenate([[near] * 3, inner, [far] * 3])
    basis = BSpline.design_matrix(middles, knots, 3).toarray()
    bends = np.diff(np.eye(basis.shape[1]), 2, axis=0)
    penalty = _STIFFNESS * bends.T @ bends
    uniform = volumes * counts.sum() / volumes.sum()

    def objective(c: Array) -> tuple[float, Array]:
        mean = uniform * np.exp(basis @ c)
        value = mean.sum() - counts @ (basis @ c) + c @ penalty @ c / 2
        return value, basis.T @ (mean - counts) + penalty @ c

    def curvature(c: Array) -> Array:
        return basis.T * (uniform * np.exp(basis @ c)) @ basis + penalty

    start = np.zeros(basis.shape[1])
    fit = minimize(objective, start, jac=True, hess=curvature, method="trust-exact")
    radii = np.linspace(near, far, 5 * _SHELLS)
    logarithm = BSpline(knots, fit.x, 3)(radii)
    values = np.exp(logarithm - logarithm.max())
    return lambda distance: np.interp(distance, radii, values, left=0.0, right=0.0)


def _visible_share(radii: Array, low: Array, high: Array, angular: Array | None) -> Array:
    """The share of a sphere of each radius that is observed, and between the box's corners."""
    import healpy

    nside = 64
    if angular is not None and np.mean(angular > 0) < 0.1:
        nside = max(512, healpy.npix2nside(angular.size))
    weights = np.ones(12 * nside**2) if angular is None else regraded(angular, nside)
    pixels = np.flatnonzero(weights)
    directions = np.transpose(healpy.pix2vec(nside, pixels))
    directions[directions == 0] = 1e-30
    first, second = low / directions, high / directions
    entries, exits = np.minimum(first, second).max(axis=1), np.maximum(first, second).min(axis=1)
    shares = weights[pixels] * (entries < exits) / weights.size

    def beyond(ends: Array) -> Array:
        order = np.argsort(ends)
        return np.append(np.cumsum(shares[order][::-1])[::-1], 0)[
            np.searchsorted(ends[order], radii)
        ]

    visible = beyond(exits) - beyond(entries)
    return visible * (visible > 1e-9 * shares.sum())


def mean_weights(positions: Array, weights: Array, grid: Grid) -> Array:
    """The mean weight of the galaxies that each cell would show: 1 over the share that it shows.

    It is that of the cell's own galaxies as far as cells differ by more than chance, and else that
    of a wider region.
    """
    counts, totals = count_in_cells(positions, grid), count_in_cells(positions, grid, weights)
    own = divide_or_zero(totals, counts).flat[cell_of(positions, grid)]
    pairs = weights.size - np.count_nonzero(counts)
    scatter = np.sum((weights / own - 1) ** 2) / pairs if pairs else np.var(weights / own.mean())
    return smooth_ratio(totals, counts.astype(float), lambda mean: (scatter + 1e-9) * mean)


def footprint(directions: Array) -> Array:
    """The density of random points on the sky, as a HEALPix map in RING order; 1 where typical.

    The pixels are the smallest for which a typical point shares its pixel with 100 others.
    `directions` are vectors of shape (points, 3).
    """
    import healpy

    nside = _FINEST_NSIDE
    pixels = healpy.vec2pix(nside, *directions.T, nest=True)
    counts = np.bincount(pixels, minlength=12 * nside**2)
    while (
        typical := float(counts @ counts) / len(directions) - 1
    ) < _RANDOMS_IN_A_PIXEL and nside > 1:
        counts, nside = counts.reshape(-1, 4).sum(axis=1), nside // 2
    return healpy.reorder(counts / max(typical, 1), n2r=True)
