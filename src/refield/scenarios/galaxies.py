"""Galaxies in a box, in real space or in redshift space, and on the sphere."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from refield.io.geometry import Geometry
from refield.io.maps import read_map
from refield.io.results import File
from refield.io.snapshots import read_density_field
from refield.mocks.fields import gaussian_field, lognormal_field
from refield.mocks.masks import mask_hiding
from refield.mocks.survey import galaxy_catalogue, large_scale_bias, linear_velocity, poisson_counts
from refield.observations.galaxies import Galaxies
from refield.observations.options import bias_of
from refield.observations.sizes import require_angular
from refield.operators.density.bias import galaxy_density
from refield.operators.density.survey_window import SurveyWindow, cell_of, count_in_cells
from refield.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Share,
    Streams,
    Tabulated,
    matern_of_variance,
    spectrum_file,
)
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.spectra.cosmology import redshift_at
from refield.spectra.lognormal import lognormal_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError

_MASK_NSIDE = 64
_ACHIEVED_BANDS = 24
# Galaxies are drawn everywhere and then thinned; this many take some minutes.
_MOST_DRAWN = 1e9


class Tracers(Tabulated):
    """How galaxies trace a density, and what an estimator is told of them."""

    bias: PositiveFloat = 1.0
    bias_model: Literal["linear", "power-law"] = "linear"
    #: Whether cells are averages of a continuous field that has the spectrum.
    pixel_window: bool = True
    #: If not, the mean count is estimated from the data, as the command does by default.
    known_mean: bool = True

    def _observation(self, mock: Mock, space: Any, spectrum: Any, **more: Any) -> Galaxies:
        survey = self._survey(space)
        survey["mean_count"] = survey["mean_count"] if self.known_mean else None
        more |= {"pixel_window": self.pixel_window, "geometry": mock.geometry}
        return Galaxies(mock.data, space, spectrum, **survey, **more)

    @abstractmethod
    def _survey(self, space: Any) -> dict[str, Any]:
        """The completeness, the mean count and the bias."""


class Counts(Tracers, Cosmological):
    """Poisson counts, with a completeness of exp(-distance / depth) about the box's centre."""

    assumable: ClassVar[tuple[str, ...]] = (*COSMOLOGICAL, "density", "depth", "bias")

    truth: Literal["lognormal", "nbody"] = "lognormal"
    steps: NonNegativeInt = 10
    #: Particles, and cells of the force mesh, along the side of a cell.
    refinement: PositiveInt = 2
    #: A density cube or a snapshot, in place of either.
    field_file: Any = None
    grid: Annotated[int, Field(ge=2)] = 32
    box: PositiveFloat = 400.0
    #: If not, the box is the middle of one twice as wide.
    periodic: bool = True
    #: Galaxies in a (Mpc/h)^3 where the survey is complete; or how many are seen in all.
    density: PositiveFloat = 0.01
    galaxies: PositiveInt | None = None
    depth: PositiveFloat | None = 100.0
    #: The share of the sky that is hidden along the equator; or a HEALPix mask.
    masked: Share = 0.0
    mask_file: Any = None

    @property
    def size(self) -> int:
        particles = self.refinement**3 if self.truth == "nbody" else 1
        return max(3, particles) * self._outer()[0].pixel_count

    def simulate(self, streams: Streams) -> Mock:
        grid, (delta, extras) = self._grid(), self._delta(streams("signal"))
        delta = delta[self._outer()[1]]
        counts = poisson_counts(delta, grid, rng=streams("noise"), **self._survey(grid))
        geometry = Geometry.box(grid.shape, grid.pixel)
        return Mock(self, counts, density_truth(delta), geometry, extras=extras)

    def describe(self, mock: Mock) -> Galaxies:
        return self._observation(mock, self._grid(), self._spectrum(), periodic=self.periodic)

    def files(self, mock: Mock) -> dict[str, File]:
        if (snapshot := mock.extras.get("snapshot")) is None:
            return _lognormal_files(mock, self._spectrum())
        velocities = snapshot.velocities(growth_rate=linear_growth_rate(self.omega_matter))
        names = ("x", "y", "z", "vx", "vy", "vz")
        particles = File.of_table(
            dict(zip(names, [*snapshot.positions.T, *velocities.T], strict=True)),
            units={name: "km/s" if name.startswith("v") else "Mpc/h" for name in names},
        )
        return mock.map_file("truth", mock.truth["density"]) | {"particles.fits": particles}

    def _grid(self) -> Grid:
        return Grid((self.grid,) * 3, self.box)

    def _outer(self) -> tuple[Grid, tuple[slice, ...]]:
        """The periodic grid of the field, and the box's cells in it."""
        if self.periodic:
            return self._grid(), (slice(0, None),) * 3
        start = self.grid // 2
        return Grid((2 * self.grid,) * 3, 2 * self.box), (slice(start, start + self.grid),) * 3

    def _spectrum(self) -> TabulatedSpectrum:
        return self.matter(nonlinear=True)

    def _radial(self, distance: Array) -> Array:
        return np.exp(-distance / (self.depth or np.inf))

    def _angular(self) -> Array | None:
        if self.mask_file is not None:
            from refield.io.sky_survey import angular_completeness  # Loads healpy.

            return angular_completeness(read_map(self.mask_file, hint="mask"))
        return 1.0 * mask_hiding(self.masked, Sphere(_MASK_NSIDE)) if self.masked else None

    def _window(self, observer: list[float] | None = None) -> SurveyWindow:
        radial = self._radial if self.depth else None
        return SurveyWindow(radial=radial, angular=self._angular(), observer=observer)

    def _survey(self, space: Any) -> dict[str, Any]:
        completeness = self._window().completeness(space)
        if self.galaxies and completeness.mean() * _MOST_DRAWN < self.galaxies:
            raise InputError(
                "The survey sees almost none of the box. Raise --depth, or lower --box."
            )
        given = self.galaxies and self.galaxies / completeness.sum()
        return {
            "completeness": completeness,
            "mean_count": given or self.density * space.pixel_volume,
            "bias": bias_of(self.bias, self.bias_model),
        }

    def _delta(self, rng: np.random.Generator) -> tuple[Array, dict[str, Any]]:
        """The density on the outer grid, and what it was made from."""
        grid = self._outer()[0]
        if self.field_file is not None:
            return read_density_field(self.field_file, grid), {}
        if self.truth == "nbody":
            from refield.mocks.nbody import resolved_run  # Loads numba.

            mesh = Grid([self.refinement * n for n in grid.shape], grid.size)
            linear = gaussian_field(mesh, self.matter(nonlinear=False), rng=rng)
            delta, sample = resolved_run(linear, mesh, refinement=self.refinement, steps=self.steps)
            return delta, {"snapshot": sample}
        power = self.matter(nonlinear=True)
        spectrum = lognormal_spectrum(grid, power, pixel_window=self.pixel_window)
        return lognormal_field(grid, spectrum, rng=rng), {"lognormal": spectrum}


class Redshifts(Counts):
    """The same galaxies, moved along the line of sight by the linear flow and by random motions."""

    assumable = (*Counts.assumable, "dispersion", "dispersion_index")

    flow: bool = True
    #: The random motions are dispersion max(1 + delta, 1)^dispersion_index, in km/s.
    dispersion: NonNegativeFloat = 300.0
    dispersion_index: NonNegativeFloat = 0.0
    #: The flow is that of the density smoothed by a Gaussian of this sigma, in Mpc/h.
    smoothing: NonNegativeFloat = 0.0

    def simulate(self, streams: Streams) -> Mock:
        grid, (outer, inner) = self._grid(), self._outer()
        survey, (delta, extras) = self._survey(grid), self._delta(streams("signal"))
        corner, rate = inner[0].start * grid.pixel[0], linear_growth_rate(self.omega_matter)
        source = outer.smooth(delta, sigma=self.smoothing) if self.smoothing else delta
        achieved = large_scale_bias(galaxy_density(delta, outer, survey["bias"]), delta, outer)
        positions = galaxy_catalogue(
            delta,
            outer,
            mean_count=survey["mean_count"],
            window=self._window([corner + self.box / 2] * 3),
            bias=survey["bias"],
            velocity=linear_velocity(source, outer, growth_rate=rate) if self.flow else None,
            dispersion=self.dispersion * (1 + np.maximum(delta, 0)) ** self.dispersion_index,
            rng=streams("noise"),
        ).positions
        # The completeness is sampled at a few points of each cell, and can miss a sliver at the
        # edge of the mask. Estimators would warn of a galaxy in such a cell.
        cells = cell_of(positions - corner, grid)
        positions = positions[(cells >= 0) & (survey["completeness"].flat[cells] > 0)] - corner
        geometry = Geometry.box(grid.shape, grid.pixel, corner=-self.box / 2)
        extras |= {"positions": positions, "achieved_bias": achieved, **survey}
        return Mock(
            self,
            count_in_cells(positions, grid),
            density_truth(delta[inner]),
            geometry,
            None,
            extras,
        )

    def describe(self, mock: Mock) -> Galaxies:
        return self._observation(
            mock,
            self._grid(),
            self._spectrum(),
            periodic=self.periodic,
            positions=mock.extras["positions"],
            growth_rate=linear_growth_rate(self.omega_matter),
            radial=self._radial if self.depth else None,
            dispersion=self.dispersion,
            dispersion_index=self.dispersion_index,
        )

    def files(self, mock: Mock) -> dict[str, File]:
        import healpy

        header = {"NBAR": mock.extras["mean_count"], "BIAS": mock.extras["achieved_bias"]}
        angular = self._angular()
        angular = np.ones(12 * _MASK_NSIDE**2) if angular is None else angular
        sky = Geometry.healpix(healpy.npix2nside(angular.size), "galactic")
        offsets = mock.extras["positions"] - self.box / 2
        longitude, latitude = healpy.vec2ang(offsets, lonlat=True)
        redshift = redshift_at(np.linalg.norm(offsets, axis=1), omega_matter=self.omega_matter)
        radii = np.linspace(0, self.box, 500)
        return {
            **mock.map_file("truth", mock.truth["density"], header=header),
            **mock.map_file("counts", mock.data, header=header),
            **mock.map_file("completeness", mock.extras["completeness"], header=header),
            "mask.fits": File.of_maps({"MASK": angular}, sky),
            "catalogue.fits": File.of_table(
                dict(zip("xyz", offsets.T, strict=True)), units="Mpc/h"
            ),
            "sky.fits": File.of_table(
                {"l": longitude, "b": latitude, "redshift": redshift},
                units={"l": "deg", "b": "deg"},
            ),
            "selection.ecsv": File.of_table(
                {"distance": radii, "completeness": self._radial(radii)},
                units={"distance": "Mpc/h"},
            ),
            **spectrum_file(self._spectrum(), angular=False),
        }


class SkyCounts(Tracers):
    """Counts of a lognormal field on the sphere. Its C_l is Matern, in pixels, or a table."""

    assumable = ("amplitude", "scale", "index", "spectrum_file", "mean_count", "bias")

    nside: PositiveInt = 16
    amplitude: PositiveFloat = 0.3
    scale: PositiveFloat = 3.0
    index: float = -3.0
    mean_count: PositiveFloat = 5.0
    masked: Share = 0.2

    @property
    def size(self) -> int:
        return 120 * self.nside**2

    def simulate(self, streams: Streams) -> Mock:
        sphere = Sphere(self.nside)
        spectrum = lognormal_spectrum(sphere, self._spectrum(), pixel_window=self.pixel_window)
        delta, survey = (
            lognormal_field(sphere, spectrum, rng=streams("signal")),
            self._survey(sphere),
        )
        counts = poisson_counts(delta, sphere, rng=streams("noise"), **survey)
        geometry, observed = Geometry.healpix(self.nside), survey["completeness"] > 0
        return Mock(self, counts, density_truth(delta), geometry, observed, {"lognormal": spectrum})

    def describe(self, mock: Mock) -> Galaxies:
        return self._observation(mock, Sphere(self.nside), self._spectrum(), periodic=True)

    def files(self, mock: Mock) -> dict[str, File]:
        return _lognormal_files(mock, self._spectrum())

    def _spectrum(self) -> Any:
        if table := self.users_table():
            require_angular(table)
            # By default the amplitude is the Matern form's variance, and leaves a table as it is.
            return table.spectrum.scaled(
                self.amplitude / SkyCounts.model_fields["amplitude"].default
            )
        sphere = Sphere(self.nside)
        scale = self.scale * np.sqrt(sphere.pixel_volume)
        return matern_of_variance(self.amplitude, sphere, scale, self.index)

    def _survey(self, space: Any) -> dict[str, Any]:
        completeness = 1.0 * mask_hiding(self.masked, space)
        bias = bias_of(self.bias, self.bias_model)
        return {"completeness": completeness, "mean_count": self.mean_count, "bias": bias}


def density_truth(delta: Array) -> dict[str, Any]:
    """What estimators aim at. Peaks and voids are the log density, in cells that they choose."""
    logarithm = np.log1p(np.where(delta > -1, delta, np.nan))
    parts = dict.fromkeys(("peaks", "voids"), lambda _: logarithm)
    return {"density": delta, "log_density": logarithm, **parts}


def _lognormal_files(mock: Mock, power: TabulatedSpectrum) -> dict[str, File]:
    transformed, sky, delta = mock.extras["lognormal"], mock.geometry.nside, mock.truth["density"]
    space = transformed.space
    bands = Bands.logarithmic(space, _ACHIEVED_BANDS)
    measured = measure_spectrum(delta, space, bands)
    columns = {
        "l" if sky else "k": measured.k,
        "requested": bands.average(space, transformed.requested),
        "achieved": bands.average(space, transformed.achieved),
        "measured": measured.power,
        "modes": measured.counts,
    }
    units = {"k": "h/Mpc"} | dict.fromkeys(("requested", "achieved", "measured"), "(Mpc/h)^3")
    return {
        **mock.map_file("truth", delta),
        **mock.map_file("counts", mock.data),
        **spectrum_file(power, angular=bool(sky)),
        "achieved.ecsv": File.of_table(columns, units=None if sky else units),
    }
