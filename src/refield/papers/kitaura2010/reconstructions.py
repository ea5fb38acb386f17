"""Section 4.3: every estimator for each selection and resolution."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from refield.estimators.density.gapmap import gapmap
from refield.estimators.density.linear import inverse_weighting, least_squares_density
from refield.estimators.density.lognormal import LognormalFit, lognormal_gaussian_map, lognormal_map
from refield.io.records import Record
from refield.papers.kitaura2010.printed import gaussian_prior_map
from refield.papers.kitaura2010.settings import SELECTIONS, Solving, Universe
from refield.papers.kitaura2010.surveys import completeness_of, distances_from_centre
from refield.solvers.by_name import minimiser
from refield.spaces.coarsening import block_mean
from refield.spaces.grid import Grid
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cells import cell_power
from refield.spectra.evaluate import Spectrum
from refield.spectra.lognormal import LognormalSpectrum, lognormal_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array


@dataclass(frozen=True)
class Sample:
    """One selection's counts on one grid, and the filters of Table 1."""

    counts: Array
    #: The completeness times the mean count: the counts expected at the mean density.
    expected: Array
    grid: Grid
    spectrum: TabulatedSpectrum
    solving: Solving

    @classmethod
    def of(
        cls, survey: Record, selection: str, universe: Universe, solving: Solving, level: int = 0
    ) -> "Sample":
        """On the grid ``universe.grids[level]``."""
        finest, cells = universe.grids[0], universe.grids[level]
        grid, factor = universe.grid(cells), finest // cells
        counts = np.rint(block_mean(survey[selection], factor) * factor**3)
        share = completeness_of(survey, selection, distances_from_centre(universe.grid(finest)))
        expected = block_mean(share, factor) * survey["galaxies"] / grid.pixel_count
        assumed = {"sigma8": solving.sigma8} if solving.sigma8 else {}
        spectrum = matter_spectrum(universe.cosmology.model_copy(update=assumed), nonlinear=True)
        return cls(counts, expected, grid, spectrum, solving)

    def power(self) -> Spectrum:
        """That of a Gaussian prior."""
        return cell_power(self.grid, self.spectrum) if self.solving.pixel_window else self.spectrum

    def prior(self) -> LognormalSpectrum:
        return lognormal_spectrum(self.grid, self.spectrum, pixel_window=self.solving.pixel_window)

    def weighting(self) -> Array:
        return inverse_weighting(self.counts, completeness=self.expected, mean_count=1.0).delta

    def lsq(self) -> Array:
        return least_squares_density(self.counts, self.grid, self.spectrum, **self._options()).delta

    def gaussian(self) -> Array:
        method = minimiser(self.solving.solver, tolerance=self.solving.tolerance)
        return gaussian_prior_map(self.counts, self.expected, self.grid, self.power(), method)

    def bounded(self) -> Array:
        options = self._options(solver=self.solving.solver)
        return gapmap(self.counts, self.grid, self.spectrum, **options).delta

    def lognormal(self, **changes: Any) -> LognormalFit:
        options = self._options(solver=self.solving.solver) | changes
        return lognormal_map(self.counts, self.grid, self.spectrum, **options)

    def additive(self, data: Array, noise: Array | float) -> Array:
        """The filter of appendix B, for other data on this grid."""
        options = self.solving.model_dump(include={"pixel_window", "solver", "tolerance"})
        return lognormal_gaussian_map(data, self.grid, self.spectrum, noise=noise, **options).delta

    def _options(self, **more: Any) -> dict[str, Any]:
        model = self.solving.model_dump(include={"pixel_window", "tolerance"})
        return {"completeness": self.expected, "mean_count": 1.0} | model | more


def reconstruct(
    *, survey: Record, universe: Universe, solving: Solving, finest: bool, rng: np.random.Generator
) -> Record:
    """The record holds each map as ``<selection>_<estimator>_<cells a side>``."""
    record: dict[str, Array] = {}
    for selection, (level, cells) in product(SELECTIONS, enumerate(universe.grids)):
        if not (level or finest):
            continue
        sample = Sample.of(survey, selection, universe, solving, level)
        fit = sample.lognormal()
        print(sample.grid, fit.convergence, fit.spectrum)
        maps = {"weighting": sample.weighting(), "lognormal": fit.delta}
        if cells == universe.grids[-1]:
            posterior = fit.sample_posterior(solving.samples, rng=rng)
            print(posterior.report)
            maps["mean"] = posterior.mean
            maps["additive"] = sample.additive(maps["weighting"], sample.expected**-0.5)
        del fit
        maps["lsq"] = sample.lsq()
        # The paper runs it on the uniform sample. On the others it takes ten times as long.
        if selection == "uniform" or cells == universe.grids[-1]:
            maps["gaussian"] = sample.gaussian()
        if selection == "uniform":
            maps["bounded"] = sample.bounded()
        record |= {f"{selection}_{k}_{cells}": x.astype(np.float32) for k, x in maps.items()}
    return record
