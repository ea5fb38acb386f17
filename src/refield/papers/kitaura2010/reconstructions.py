"""Section 4.3: every estimator for each selection and resolution."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from refield.estimators.density.gapmap import gapmap
from refield.estimators.density.linear import inverse_weighting, least_squares_density
from refield.estimators.density.lognormal import lognormal_gaussian_map, lognormal_map
from refield.io.records import Record
from refield.papers.kitaura2010.settings import SELECTIONS, Solving, Universe
from refield.papers.kitaura2010.surveys import completeness_of
from refield.spaces.coarsening import block_mean
from refield.spaces.grid import Grid
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.evaluate import Spectrum
from refield.support.arrays import Array


def reconstruct(
    *, survey: Record, universe: Universe, solving: Solving, rng: np.random.Generator
) -> Record:
    """The record holds each map as ``<selection>_<estimator>_<cells a side>``."""
    spectrum = matter_spectrum(universe.cosmology, nonlinear=True)
    finest = universe.grids[0]
    record = {}
    for selection, cells in product(SELECTIONS, universe.grids):
        grid, factor = universe.grid(cells), finest // cells
        counts = np.rint(block_mean(survey[selection], factor) * factor**3)
        # The completeness times the mean count: the counts expected at the mean density.
        expected = completeness_of(survey[f"{selection}_depth"], universe.grid(finest))
        expected = block_mean(expected, factor) * survey["galaxies"] / grid.pixel_count
        extras = rng if cells == universe.grids[-1] else None
        for name, delta in _estimates(counts, expected, grid, spectrum, solving, extras):
            record[f"{selection}_{name}_{cells}"] = delta.astype(np.float32)
    return record


def _estimates(
    counts: Array,
    expected: Array,
    grid: Grid,
    spectrum: Spectrum,
    solving: Solving,
    rng: np.random.Generator | None,
) -> Iterator[tuple[str, Array]]:
    """The paper's four estimators; given `rng`, also the two that it does not run."""
    data: dict[str, Any] = {"completeness": expected, "mean_count": 1.0}
    model: dict[str, Any] = {"pixel_window": True, "tolerance": solving.tolerance}
    yield "weighting", inverse_weighting(counts, **data).delta
    yield "lsq", least_squares_density(counts, grid, spectrum, **data, **model).delta
    model["solver"] = solving.solver
    yield "gaussian", gapmap(counts, grid, spectrum, **data, **model).delta
    fit = lognormal_map(counts, grid, spectrum, **data, **model)
    print(grid, fit.convergence, fit.spectrum)
    yield "lognormal", fit.delta
    if rng is not None:
        posterior = fit.sample_posterior(solving.samples, rng=rng)
        print(posterior.report)
        yield "mean", posterior.mean
        observed, noise = counts / expected - 1, expected**-0.5
        yield (
            "additive",
            lognormal_gaussian_map(observed, grid, spectrum, noise=noise, **model).delta,
        )
