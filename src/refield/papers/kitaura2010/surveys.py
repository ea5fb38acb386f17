"""Section 4.2: the true fields, and the galaxies drawn from them."""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from refield.io.records import Record
from refield.mocks.fields import lognormal_field
from refield.mocks.survey import poisson_counts
from refield.operators.density.bias import PowerLawBias
from refield.papers.kitaura2010.settings import SELECTIONS, Galaxies, Gravity, Universe
from refield.spaces.coarsening import block_mean
from refield.spaces.grid import Grid
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.lognormal import lognormal_spectrum
from refield.support.arrays import Array


def lognormal_truth(*, universe: Universe, rng: np.random.Generator) -> Record:
    grid = universe.grid(universe.grids[0])
    power = matter_spectrum(universe.cosmology, nonlinear=True)
    spectrum = lognormal_spectrum(grid, power, pixel_window=True)
    print(spectrum)
    return _truth("lognormal", lognormal_field(grid, spectrum, rng=rng), universe)


def gravity_truth(*, universe: Universe, gravity: Gravity, rng: np.random.Generator) -> Record:
    from refield.mocks.nbody import nbody_snapshot  # Loads numba.

    mesh = universe.grid(gravity.refinement * universe.grids[0])
    linear = matter_spectrum(universe.cosmology)
    delta = nbody_snapshot(mesh, linear, steps=gravity.steps, rng=rng).delta()
    return _truth("N-body", block_mean(delta, gravity.refinement), universe)


def snapshot_truth(*, universe: Universe, path: Path) -> Record:
    from refield.io.snapshots import read_density_field  # Loads astropy.

    return _truth("snapshot", read_density_field(path, universe.grid(universe.grids[0])), universe)


def _truth(name: str, delta: Array, universe: Universe) -> Record:
    """The record holds delta on each grid, under its number of cells a side."""
    maps = {str(n): block_mean(delta, len(delta) // n).astype(np.float32) for n in universe.grids}
    return {"name": name, "box": universe.box, "grids": universe.grids, **maps}


def selection_depth(selection: str, galaxies: Galaxies, box: float) -> float:
    """The r0 for which w = exp(-r / r0) leaves the wanted number of galaxies, on average."""
    share = getattr(galaxies, selection) / galaxies.uniform
    if share == 1:
        return np.inf
    distances = distances_from_centre(Grid((64,) * 3, box))
    return 1 / brentq(lambda rate: np.exp(-rate * distances).mean() - share, 0, 100 / box)


def distances_from_centre(grid: Grid) -> Array:
    """How far each cell is from the observer."""
    return np.sqrt(sum((axis - grid.size[0] / 2) ** 2 for axis in grid.coordinates()))


def completeness_of(depth: float, grid: Grid) -> Array:
    """w = exp(-r / depth) in each cell."""
    return np.exp(-distances_from_centre(grid) / depth)


def observe(*, truth: Record, galaxies: Galaxies, rng: np.random.Generator) -> Record:
    """Counts on the finest grid, for each selection and for a biased population."""
    cells = int(truth["grids"][0])
    delta, grid = truth[str(cells)], Grid((cells,) * 3, truth["box"])
    mean = galaxies.uniform / grid.pixel_count
    record: dict[str, Array | float] = {"galaxies": galaxies.uniform}
    for name in SELECTIONS:
        depth = record[f"{name}_depth"] = selection_depth(name, galaxies, truth["box"])
        share = completeness_of(depth, grid)
        counts = poisson_counts(delta, grid, mean_count=mean, completeness=share, rng=rng)
        record[name] = counts.astype(np.int32)
    biased = poisson_counts(delta, grid, mean_count=mean, bias=PowerLawBias(galaxies.bias), rng=rng)
    return record | {"biased": biased.astype(np.int32)}
