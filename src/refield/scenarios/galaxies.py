"""Galaxies in a box, in real space or in redshift space, and on the sphere."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from refield.io.geometry import Geometry
from refield.io.maps import read_map
from refield.io.results import File
from refield.io.sky_survey import angular_completeness, read_selection
from refield.io.snapshots import read_density_field
from refield.mocks.fields import gaussian_field, lognormal_field
from refield.mocks.masks import mask_hiding
from refield.mocks.survey import galaxy_catalogue, large_scale_bias, linear_velocity, poisson_counts
from refield.observations.galaxies import Galaxies
from refield.observations.options import bias_of
from refield.observations.sizes import require_angular
from refield.operators.density.bias import galaxy_density
from refield.operators.density.survey_window import SurveyWindow, cell_of, count_in_cells
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.scenario import (
    COSMOLOGICAL,
    TABLE_RULES,
    Cosmological,
    Mock,
    Share,
    Streams,
    Tabulated,
    band_amplitudes,
    matern_of_variance,
    spectrum_file,
    tabulated,
)
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.spectra.cosmology import redshift_at
from refield.spectra.lognormal import lognormal_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array, ArrayFunction
from refield.support.digests import digest_of, files_matching
from refield.support.errors import InputError
from refield.support.files import is_file_name
from refield.support.options import Flag

_MASK_NSIDE = 64
_ACHIEVED_BANDS = 24
# Galaxies are drawn everywhere and then thinned; this many take some minutes.
_MOST_DRAWN = 1e9
#: What the mocks of galaxies have a truth for.
DENSITIES = "density log_density peaks voids band_amplitude"
SelectionTable = Annotated[
    Any, Flag("A table of the completeness against the distance in Mpc/h.", "TABLE")
]


class Tracers(Tabulated):
    """How galaxies trace a density, and what an estimator is told of them."""

    quantities = DENSITIES

    bias: Annotated[PositiveFloat, Flag("The galaxies' bias.", "B")] = 1.0
    bias_model: Annotated[
        Literal["linear", "power-law"],
        Flag("Whether the galaxies follow 1 + b delta, or (1 + delta)^b."),
    ] = "linear"
    pixel_window: Annotated[
        bool, Flag("Let the cells sample the field that has the spectrum, and not average it.")
    ] = True
    known_mean: Annotated[
        bool, Flag("Let estimators find the mean count from the data, as the command does.")
    ] = True

    def _flags(self, folder: Path) -> dict[str, Any]:
        """Those of ``refield density`` that all these mocks need."""
        return {
            "spectrum": folder / "spectrum.txt",
            "no_pixel_window": not self.pixel_window,
            "bias": self.bias != 1 and f"{self.bias:g}",
            "bias_model": self.bias != 1 and self.bias_model,
        }

    def _observation(self, mock: Mock, space: Any, spectrum: Any, **more: Any) -> Galaxies:
        survey = self._survey(space)
        survey["mean_count"] = survey["mean_count"] if self.known_mean else None
        more |= {"pixel_window": self.pixel_window, "geometry": mock.geometry}
        return Galaxies(mock.data, space, spectrum, **survey, **more)

    @abstractmethod
    def _survey(self, space: Any) -> dict[str, Any]:
        """The completeness, the mean count and the bias."""


class Counts(Tracers, Cosmological):
    """Poisson counts of galaxies in a box, with the observer at its centre."""

    assumable: ClassVar[tuple[str, ...]] = (*COSMOLOGICAL, "density", "depth", "selection", "bias")

    truth: Annotated[
        Literal["lognormal", "nbody"],
        Flag("The density field. With nbody, estimators are told halofit's spectrum."),
    ] = "lognormal"
    steps: Annotated[NonNegativeInt, Flag("The time steps of the N-body run.", "N")] = 10
    refinement: Annotated[PositiveInt, Flag("Its particles along the side of a cell.", "N")] = 2
    field_file: Annotated[
        Any,
        Flag("A density cube or a snapshot of your own, as the truth.", "FILE", aliases=("field",)),
    ] = None
    field_files: Annotated[
        Any,
        Flag(
            "Several of those, as a pattern such as cubes/*.fits or a list. Each is one "
            "realisation, in the order of their names.",
            "PATTERN",
        ),
    ] = None
    grid: Annotated[int, Field(ge=2), Flag("The number of cells along a side.", "N")] = 32
    box: Annotated[PositiveFloat, Flag("The side of the box.", "SIZE", unit="Mpc/h")] = 400.0
    periodic: Annotated[bool, Flag("Make the box the middle of one twice as wide.")] = True
    density: Annotated[
        PositiveFloat,
        Flag("The number density of galaxies where the survey is complete.", unit="(h/Mpc)^3"),
    ] = 0.01
    galaxies: Annotated[
        PositiveInt | None,
        Flag("The expected number of observed galaxies, in place of density.", "N"),
    ] = None
    depth: Annotated[
        PositiveFloat | None,
        Flag(
            "The completeness falls with the distance r from the centre as exp(-r / depth); null "
            "for not at all. It multiplies a selection only if you give it.",
            "SIZE",
            unit="Mpc/h",
        ),
    ] = 100.0
    masked: Annotated[
        Share, Flag("The share of the sky that a band along the equator hides.", "SHARE")
    ] = 0.0
    mask_file: Annotated[Any, Flag("A HEALPix mask of your own.", "MAP", aliases=("mask",))] = None

    selection: SelectionTable = None

    @model_validator(mode="before")
    @classmethod
    def _no_depth_beside_a_selection(cls, values: Any) -> Any:
        given = isinstance(values, dict) and values.get("selection") is not None
        return {"depth": None} | values if given else values

    @model_validator(mode="after")
    def _check_files(self) -> Self:
        if self.field_file is not None and self.truth_files:
            raise ValueError("give field_file or field_files, but not both.")
        if self._table_of_selection:
            highest = self._table_of_selection(np.linspace(0, self.box, 2000)).max()
            if not 0 < highest <= 1 + 1e-9:
                raise ValueError(
                    f"within the box the selection reaches {highest:.3g}. It must be a "
                    "completeness from 0 to 1; give the number density as 'density'."
                )
        return self

    def overruled(self) -> dict[str, str]:
        own = self.field_file is not None or self.field_files is not None
        return (
            super().overruled()
            | overruled_if(self.truth != "nbody", "steps refinement", "the truth is lognormal")
            | overruled_if(own, "truth steps refinement", "the truth comes from a file")
            | overruled_if(self.galaxies, "density", "the number of galaxies was given")
            | overruled_if(self.mask_file is not None, "masked", "a mask was given")
            | overruled_if(self.has_table and not self._moves, "omega_matter", TABLE_RULES)
        )

    @property
    def _moves(self) -> bool:
        """Whether anything has a velocity, which depends on the cosmology."""
        return self.truth == "nbody"

    @cached_property
    def truth_files(self) -> list[Path]:
        if self.field_files is None:
            return []
        patterns = [self.field_files] if is_file_name(self.field_files) else self.field_files
        return [path for each in patterns for path in files_matching(each, "field_files")]

    def realisation(self, number: int) -> Self:
        if not self.truth_files:
            return self
        return self.model_copy(update={"field_file": self.truth_files[number]})

    @property
    def size(self) -> int:
        particles = self.refinement**3 if self.truth == "nbody" else 1
        return max(3, particles) * self._outer()[0].pixel_count

    def simulate(self, streams: Streams) -> Mock:
        grid, (delta, extras) = self._grid(), self._delta(streams("signal"))
        delta = delta[self._outer()[1]]
        counts = poisson_counts(delta, grid, rng=streams("noise"), **self._survey(grid))
        geometry = Geometry.box(grid.shape, grid.pixel)
        return Mock(
            self, counts, density_truth(delta, grid, self._spectrum()), geometry, extras=extras
        )

    def describe(self, mock: Mock) -> Galaxies:
        return self._observation(mock, self._grid(), self._spectrum(), periodic=self.periodic)

    def files(self, mock: Mock) -> dict[str, File]:
        return _count_files(mock, self._spectrum(), self._completeness()) | self._particles(mock)

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        incomplete = "positions" in mock.extras or (self._completeness() != 1).any()
        return command_line(
            "density",
            folder / "counts.fits",
            completeness=bool(incomplete) and folder / "completeness.fits",
            periodic=self.periodic,
            **self._flags(folder),
        )

    def summary(self, mock: Mock) -> list[str]:
        return density_summary(mock, f"{mock.data.sum()} galaxies")

    def _particles(self, mock: Mock) -> dict[str, File]:
        if (snapshot := mock.extras.get("snapshot")) is None:
            return {}
        velocities = snapshot.velocities(growth_rate=linear_growth_rate(self.omega_matter))
        names = ("x", "y", "z", "vx", "vy", "vz")
        particles = File.of_table(
            dict(zip(names, [*snapshot.positions.T, *velocities.T], strict=True)),
            units={name: "km/s" if name.startswith("v") else "Mpc/h" for name in names},
        )
        return {"particles.fits": particles}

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

    @cached_property
    def _table_of_selection(self) -> ArrayFunction | None:
        return None if self.selection is None else read_selection(self.selection)

    def _radial(self, distance: Array) -> Array:
        falling = np.exp(-distance / (self.depth or np.inf))
        return falling * table(distance) if (table := self._table_of_selection) else falling

    @property
    def _has_radial(self) -> bool:
        return bool(self.depth) or self.selection is not None

    def _completeness(self) -> Array:
        survey = self.grid, self.box, self.depth, self.selection, self.masked, self.mask_file
        return _cached_completeness(_Survey(digest_of(survey, self.source), self))

    def _angular(self) -> Array | None:
        if self.mask_file is not None:
            return angular_completeness(read_map(self.mask_file, hint="mask"))
        return 1.0 * mask_hiding(self.masked, Sphere(_MASK_NSIDE)) if self.masked else None

    def _window(self, observer: list[float] | None = None) -> SurveyWindow:
        radial = self._radial if self._has_radial else None
        return SurveyWindow(radial=radial, angular=self._angular(), observer=observer)

    def _survey(self, space: Any) -> dict[str, Any]:
        completeness = self._completeness()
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


@dataclass(frozen=True)
class _Survey:
    """A scenario that is equal to any other with the same cells, selection and mask."""

    key: str
    scenario: Counts = field(compare=False)


@lru_cache(maxsize=4)  # It takes longer than most fits, and many mocks of a sweep share it.
def _cached_completeness(survey: _Survey) -> Array:
    completeness = survey.scenario._window().completeness(survey.scenario._grid())
    completeness.flags.writeable = False
    return completeness


class Matter(Counts):
    """An N-body run, whose files hold no galaxies."""

    def files(self, mock: Mock) -> dict[str, File]:
        return mock.map_file("truth", mock.truth["density"]) | self._particles(mock)

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        cells = self.grid if self.grid % 2 else self.grid // 2
        truth, box = folder / "truth.fits", f"{self.box:g}"
        return command_line("mock", "survey", field=truth, box=box, grid=cells, out="survey")

    def summary(self, mock: Mock) -> list[str]:
        saved = f"{self.grid**3} of {(self.refinement * self.grid) ** 3} particles saved"
        return density_summary(mock, saved)


class Redshifts(Counts):
    """The same galaxies, moved along the line of sight by the linear flow and by random motions."""

    assumable = (*Counts.assumable, "dispersion", "dispersion_index")

    flow: Annotated[bool, Flag("Leave out the linear flow.")] = True
    dispersion: Annotated[
        NonNegativeFloat, Flag("The random motions along one axis.", "SPEED", unit="km/s")
    ] = 300.0
    dispersion_index: Annotated[
        NonNegativeFloat, Flag("In overdense cells they grow as 1 + delta to this power.")
    ] = 0.0
    smoothing: Annotated[
        NonNegativeFloat,
        Flag("The sigma of the Gaussian that smooths the flow.", "SIZE", unit="Mpc/h"),
    ] = 0.0

    def overruled(self) -> dict[str, str]:
        still = not self.dispersion
        return (
            super().overruled()
            | overruled_if(not self.flow, "smoothing", "there is no flow")
            | overruled_if(still, "dispersion_index", "there are no random motions")
        )

    @property
    def _moves(self) -> bool:
        return True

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
            continuous=self.pixel_window and bool(self.flow or self.dispersion),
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
            density_truth(delta[inner], grid, self._spectrum()),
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
            radial=self._radial if self._has_radial else None,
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
    """Counts of galaxies on HEALPix, from a lognormal field with a Matern spectrum or a table."""

    assumable = ("amplitude", "scale", "index", "spectrum_file", "mean_count", "bias")

    nside: Annotated[PositiveInt, Flag("The resolution.", "N")] = 16
    amplitude: Annotated[
        PositiveFloat,
        Flag("The variance of the density. Over its default, it is a factor on a table."),
    ] = 0.3
    scale: Annotated[
        PositiveFloat, Flag("The spectrum is flat up to l = 1 / scale.", unit="pixels")
    ] = 3.0
    index: Annotated[float, Flag("The slope of the spectrum above that l.")] = -3.0
    mean_count: Annotated[PositiveFloat, Flag("The mean number of galaxies in a pixel.", "N")] = 5.0
    masked: Annotated[
        Share, Flag("The share of the sky that a band along the equator hides.", "SHARE")
    ] = 0.2

    def overruled(self) -> dict[str, str]:
        return overruled_if(self.has_table, "scale index", TABLE_RULES)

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
        truth = density_truth(delta, sphere, self._spectrum())
        return Mock(self, counts, truth, geometry, observed, {"lognormal": spectrum})

    def describe(self, mock: Mock) -> Galaxies:
        return self._observation(mock, Sphere(self.nside), self._spectrum(), periodic=True)

    def files(self, mock: Mock) -> dict[str, File]:
        spectrum = tabulated(self._spectrum(), Sphere(self.nside))
        return _count_files(mock, spectrum, 1.0 * np.asarray(mock.observed))

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        incomplete = bool(self.masked) and folder / "completeness.fits"
        counts = folder / "counts.fits"
        return command_line("density", counts, completeness=incomplete, **self._flags(folder))

    def summary(self, mock: Mock) -> list[str]:
        return density_summary(mock, f"{mock.data.sum()} galaxies")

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


def density_truth(delta: Array, *model: Any) -> dict[str, Any]:
    """What estimators aim at. Peaks and voids are the log density, in cells that they choose.

    `model` is the space and the true spectrum, if band powers have a truth.
    """
    logarithm = np.log1p(np.where(delta > -1, delta, np.nan))
    parts = dict.fromkeys(("peaks", "voids"), lambda _: logarithm)
    truth = {"density": delta, "log_density": logarithm, **parts}
    if model:
        truth["band_amplitude"] = partial(band_amplitudes, *model)
    return truth


def density_summary(mock: Mock, content: str) -> list[str]:
    """The spectrum, how well a lognormal field has it, and a line that ends with `content`."""
    table = getattr(mock.scenario, "table", None)
    lines = [f"Spectrum: {table.description}"] if table else []
    if "lognormal" in mock.extras:
        lines.append(f"Lognormal field: {mock.extras['lognormal']}")
    highest = mock.truth["density"].max()
    return [*lines, f"Mock: {mock.geometry}, delta up to {highest:.4g}, {content}"]


def _count_files(mock: Mock, power: TabulatedSpectrum, completeness: Array) -> dict[str, File]:
    delta, transformed = mock.truth["density"], mock.extras.get("lognormal")
    files = mock.map_file("truth", delta) | mock.map_file("counts", mock.data)
    files |= spectrum_file(power, angular=bool(mock.geometry.nside))
    if (completeness != 1).any():
        files |= mock.map_file("completeness", completeness)
    if transformed is not None and transformed.space.shape == delta.shape:
        files["achieved.ecsv"] = _achieved_spectrum(transformed, delta)
    return files


def _achieved_spectrum(transformed: Any, delta: Array) -> File:
    space, sky = transformed.space, transformed.space.curved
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
    return File.of_table(columns, units=None if sky else units)
