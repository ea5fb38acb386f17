"""Section 4.2: the true fields, and the galaxies drawn from them."""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import spherical_jn

from refield.io.records import Record
from refield.mocks.fields import gaussian_field, lognormal_field
from refield.mocks.survey import poisson_counts
from refield.operators.density.bias import PowerLawBias
from refield.papers.kitaura2010.settings import SELECTIONS, Galaxies, Gravity, Slab, Universe
from refield.spaces.coarsening import block_mean
from refield.spaces.grid import Grid
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.evaluate import Spectrum, mode_power
from refield.spectra.lognormal import lognormal_spectrum
from refield.support.arrays import Array

#: The paper's densest cells, which are under 2 Mpc/h wide, lie above this delta.
EXTREME, _WIDEST_CELL = 1000, 2.0
_MOST_RUNS = 10
# A rich cluster: the radius in Mpc/h that holds its 2e15 Msun/h at the paper's mean density, and
# a linear contrast there that makes it collapse well before today.
_CLUSTER_RADIUS, _CLUSTER_CONTRAST = 19.0, 2.4


def lognormal_truth(*, universe: Universe, rng: np.random.Generator) -> Record:
    grid = universe.grid(universe.grids[0])
    power = matter_spectrum(universe.cosmology, nonlinear=True)
    spectrum = lognormal_spectrum(grid, power, pixel_window=True)
    print(spectrum)
    return _truth("lognormal", lognormal_field(grid, spectrum, rng=rng), universe)


def gravity_truth(
    *, universe: Universe, gravity: Gravity, rng: np.random.Generator, cluster: bool = False
) -> Record:
    """With `cluster`, the initial field is constrained to form a rich one.

    Two such runs in three reach delta = 1000 in the paper's cells, and the first that does is kept.
    """
    from refield.mocks.nbody import resolved_run  # Loads numba.

    mesh = universe.grid(gravity.refinement * universe.grids[0])
    spectrum = matter_spectrum(universe.cosmology)
    can_peak = cluster and universe.box / universe.grids[0] < _WIDEST_CELL
    for _ in range(_MOST_RUNS if can_peak else 1):
        linear = gaussian_field(mesh, spectrum, rng=rng).astype(np.float32)
        if cluster:
            linear = with_peak(linear, mesh, spectrum, _CLUSTER_RADIUS, _CLUSTER_CONTRAST)
        delta = resolved_run(linear, mesh, refinement=gravity.refinement, steps=gravity.steps)[0]
        if delta.max() > EXTREME:
            break
    return _truth("N-body", delta, universe)


def cluster_in_slab(
    *, universe: Universe, gravity: Gravity, slab: Slab, rng: np.random.Generator
) -> Record:
    """A box with a rich cluster, shifted so that its densest cell lies in the figures' slab."""
    grid, delta = finest(gravity_truth(universe=universe, gravity=gravity, rng=rng, cluster=True))
    # Halfway to the slab's corner, the completeness is neither at its best nor at its worst.
    place = np.array([len(delta) // 4, int(slab.centre / grid.pixel[1]), len(delta) // 4])
    shift = place - np.unravel_index(delta.argmax(), grid.shape)
    return _truth("N-body", np.roll(delta, tuple(shift), axis=(0, 1, 2)), universe)


def with_peak(field: Array, grid: Grid, spectrum: Spectrum, radius: float, height: float) -> Array:
    """The field, given its mean in a sphere about the first cell (Hoffman and Ribak 1991)."""
    x = np.maximum(grid.wavenumbers * radius, 1e-6)
    window = 3 * spherical_jn(1, x) / x
    sphere, response = grid.kernel_of(window), grid.kernel_of(window * mode_power(grid, spectrum))
    return field + response * (height - np.vdot(sphere, field)) / np.vdot(sphere, response)


def snapshot_truth(*, universe: Universe, path: Path) -> Record:
    from refield.io.snapshots import read_density_field  # Loads astropy.

    return _truth("snapshot", read_density_field(path, universe.grid(universe.grids[0])), universe)


def _truth(name: str, delta: Array, universe: Universe) -> Record:
    """The record holds delta on each grid, under its number of cells a side."""
    maps = {str(n): block_mean(delta, len(delta) // n).astype(np.float32) for n in universe.grids}
    return {"name": name, "box": universe.box, "grids": universe.grids, **maps}


def finest(truth: Record) -> tuple[Grid, Array]:
    """A truth's finest grid, and its delta there."""
    cells = int(truth["grids"][0])
    return Grid((cells,) * 3, truth["box"]), truth[str(cells)]


def selection_depth(selection: str, galaxies: Galaxies, box: float) -> float:
    """The r0 for which the selection leaves the wanted number of galaxies, on average."""
    share = getattr(galaxies, selection) / galaxies.uniform
    if share == 1:
        return np.inf
    distances = distances_from_centre(Grid((32,) * 3, box))

    def excess(rate: float) -> float:
        return np.exp(-((rate * distances) ** galaxies.falloff)).mean() - share

    return 1 / brentq(excess, 0, 1e4 / box)


def distances_from_centre(grid: Grid) -> Array:
    """How far each cell is from the observer."""
    return np.sqrt(sum((axis - grid.size[0] / 2) ** 2 for axis in grid.coordinates()))


def completeness_of(survey: Record, selection: str, distance: Array) -> Array:
    """w = exp(-(r / r0)^falloff)."""
    return np.exp(-((distance / survey[f"{selection}_depth"]) ** survey["falloff"]))


def observe(*, truth: Record, galaxies: Galaxies, rng: np.random.Generator) -> Record:
    """Counts on the finest grid, for each selection and for a biased population."""
    grid, delta = finest(truth)
    mean, distance = galaxies.uniform / grid.pixel_count, distances_from_centre(grid)
    record: dict[str, Array | float] = {"galaxies": galaxies.uniform, "falloff": galaxies.falloff}
    for name in SELECTIONS:
        record[f"{name}_depth"] = selection_depth(name, galaxies, truth["box"])
        share = completeness_of(record, name, distance)
        counts = poisson_counts(delta, grid, mean_count=mean, completeness=share, rng=rng)
        record[name] = counts.astype(np.int32)
    biased = poisson_counts(delta, grid, mean_count=mean, bias=PowerLawBias(galaxies.bias), rng=rng)
    return record | {"biased": biased.astype(np.int32)}
