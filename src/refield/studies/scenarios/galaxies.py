"""Galaxies in a periodic box, in real space or in redshift space, and on the sphere."""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from refield.mocks.lognormal import lognormal_field
from refield.mocks.masks import mask_hiding
from refield.mocks.nbody import nbody_snapshot
from refield.mocks.survey import galaxy_catalogue, linear_velocity, poisson_counts
from refield.operators.density.survey_window import SurveyWindow, count_in_cells
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.spectra.lognormal import lognormal_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.spectra.velocity import linear_growth_rate
from refield.studies.observations import ObservedGalaxies, ObservedRedshifts
from refield.studies.scenarios.maps import matern_of_variance
from refield.studies.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Scenario,
    Share,
    Side,
    Streams,
)
from refield.support.arrays import Array, ArrayFunction


class Galaxies(Cosmological):
    """Poisson counts, with a completeness of exp(-distance / depth) about the box's centre."""

    observation: ClassVar[type[ObservedGalaxies]] = ObservedGalaxies
    assumable: ClassVar[tuple[str, ...]] = (*COSMOLOGICAL, "density", "depth", "bias")

    truth: Literal["lognormal", "nbody"] = "lognormal"
    grid: Side = 32
    box: PositiveFloat = 400.0
    #: Galaxies in a (Mpc/h)^3 where the survey is complete.
    density: PositiveFloat = 0.01
    depth: PositiveFloat | None = 100.0
    bias: PositiveFloat = 1.0

    @property
    def size(self) -> int:
        return 3 * self.grid**3

    def simulate(self, streams: Streams) -> Mock:
        delta = self._delta(streams("signal"))
        counts = poisson_counts(delta, self._grid(), rng=streams("noise"), **self._survey())
        return Mock(counts, _truth(delta))

    def describe(self, mock: Mock) -> ObservedGalaxies:
        spectrum = self.matter(nonlinear=True)
        if self.truth == "nbody":
            # Particles are clouds the size of a cell, which smooth the field once more.
            k = spectrum.k[spectrum.k < 10 * self._grid().nyquist]
            cloud = np.exp(-((k * self.box / self.grid) ** 2) / 12)
            spectrum = TabulatedSpectrum(k, spectrum(k) * cloud)
        return ObservedGalaxies(mock.data, self._grid(), spectrum, **self._survey())

    def _grid(self) -> Grid:
        return Grid((self.grid,) * 3, self.box)

    def _window(self) -> SurveyWindow:
        return SurveyWindow(radial=lambda distance: np.exp(-distance / (self.depth or np.inf)))

    def _survey(self) -> dict[str, Any]:
        grid = self._grid()
        return {
            "completeness": self._window().completeness(grid),
            "mean_count": self.density * grid.pixel_volume,
            "bias": self.bias,
        }

    def _delta(self, rng: np.random.Generator) -> Array:
        grid = self._grid()
        if self.truth == "nbody":
            return nbody_snapshot(grid, self.matter(nonlinear=False), rng=rng).delta()
        spectrum = lognormal_spectrum(grid, self.matter(nonlinear=True), pixel_window=True)
        return lognormal_field(grid, spectrum, rng=rng)


class Redshifts(Galaxies):
    """The same galaxies, moved along the line of sight by the linear flow and by random motions."""

    observation = ObservedRedshifts
    assumable = (*Galaxies.assumable, "dispersion")

    dispersion: PositiveFloat = 300.0

    def simulate(self, streams: Streams) -> Mock:
        grid, delta = self._grid(), self._delta(streams("signal"))
        rate = linear_growth_rate(self.omega_matter)
        positions = galaxy_catalogue(
            delta,
            grid,
            mean_count=self.density * grid.pixel_volume,
            window=self._window(),
            bias=self.bias,
            velocity=linear_velocity(delta, grid, growth_rate=rate),
            dispersion=self.dispersion,
            rng=streams("noise"),
        ).positions
        return Mock(count_in_cells(positions, grid), _truth(delta), extras={"positions": positions})

    def describe(self, mock: Mock) -> ObservedRedshifts:
        return ObservedRedshifts(
            **vars(super().describe(mock)),
            **mock.extras,
            growth_rate=linear_growth_rate(self.omega_matter),
            dispersion=self.dispersion,
        )


class SkyGalaxies(Scenario):
    """Counts of a lognormal field on the sphere. It has a Matern C_l, with lengths in pixels."""

    observation = ObservedGalaxies
    assumable = ("amplitude", "scale", "index", "mean_count", "bias")

    nside: PositiveInt = 16
    amplitude: PositiveFloat = 0.3
    scale: PositiveFloat = 3.0
    index: float = -3.0
    mean_count: PositiveFloat = 5.0
    bias: PositiveFloat = 1.0
    masked: Share = 0.2

    @property
    def size(self) -> int:
        return 120 * self.nside**2

    def simulate(self, streams: Streams) -> Mock:
        sphere, survey = Sphere(self.nside), self._survey()
        spectrum = lognormal_spectrum(sphere, self._spectrum(), pixel_window=True)
        delta = lognormal_field(sphere, spectrum, rng=streams("signal"))
        counts = poisson_counts(delta, sphere, rng=streams("noise"), **survey)
        return Mock(counts, _truth(delta), survey["completeness"] > 0)

    def describe(self, mock: Mock) -> ObservedGalaxies:
        return ObservedGalaxies(mock.data, Sphere(self.nside), self._spectrum(), **self._survey())

    def _spectrum(self) -> ArrayFunction:
        sphere = Sphere(self.nside)
        scale = self.scale * np.sqrt(sphere.pixel_volume)
        return matern_of_variance(self.amplitude, sphere, scale, self.index)

    def _survey(self) -> dict[str, Any]:
        completeness = 1.0 * mask_hiding(self.masked, Sphere(self.nside))
        return {"completeness": completeness, "mean_count": self.mean_count, "bias": self.bias}


def _truth(delta: Array) -> dict[str, Array]:
    return {"density": delta, "log_density": np.log1p(np.where(delta > -1, delta, np.nan))}
