"""A hard mock: a distant survey in redshift space, released as galaxies, weights and randoms."""

from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from scipy.optimize import brentq
from scipy.spatial import KDTree

from refield.io.geometry import Geometry
from refield.io.results import File
from refield.io.sky_survey import read_selection
from refield.mocks.fields import gaussian_field, lognormal_field
from refield.mocks.survey import large_scale_bias, linear_velocity
from refield.observations.galaxies import Galaxies
from refield.observations.survey_box import bounds_of
from refield.operators.density.survey_window import cell_corners, count_in_cells
from refield.operators.velocity.moduli import angles_of, unit_vectors
from refield.scenarios.galaxies import DENSITIES, SelectionTable, density_truth
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Streams,
    on_disk,
    spectrum_file,
)
from refield.spaces.fft import fast_length
from refield.spaces.grid import Grid
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import (
    GALACTIC_AXES,
    HUBBLE,
    comoving_distance,
    expansion_rate,
    redshift_at,
)
from refield.spectra.lognormal import lognormal_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.options import Flag

# The middle of the footprint in degrees, which is near that of BOSS's northern cap.
_RA, _DEC = 185.0, 25.0
# The field reaches this many Mpc/h beyond the survey, on each side.
_MARGIN = 35.0
# Groups of particles within this share of their spacing are haloes.
_LINKING_LENGTH = 0.22
# The random points that measure the survey's extent, and the galaxies that are drawn at once.
_TRACERS, _AT_ONCE = 20_000, 2**20


class Wedge(Cosmological):
    """A distant survey in redshift space, as galaxies and randoms with weights.

    It is a hard mock: the field is finer than the cells, which are those that refield density
    --box fit chooses. Without a selection, n(z) falls from the middle to a third at both ends.
    """

    quantities = DENSITIES
    assumable: ClassVar[tuple[str, ...]] = (*COSMOLOGICAL, "bias")

    truth: Annotated[
        Literal["lognormal", "nbody"],
        Flag("The density field. An N-body one has its own flow and virial motions."),
    ] = "nbody"
    near: Annotated[PositiveFloat, Flag("The lowest redshift.", "Z")] = 0.5
    far: Annotated[PositiveFloat, Flag("The highest redshift.", "Z")] = 0.56
    width: Annotated[
        float, Field(gt=0, le=180), Flag("The extent in right ascension.", "ANGLE", unit="deg")
    ] = 7.0
    height: Annotated[
        float, Field(gt=0, le=100), Flag("The extent in declination.", "ANGLE", unit="deg")
    ] = 6.0
    galaxies: Annotated[
        int, Field(ge=100), Flag("The expected number of observed galaxies.", "N")
    ] = 3000
    randoms: Annotated[PositiveFloat, Flag("The number of randoms for each galaxy.", "N")] = 20.0
    lost: Annotated[
        float,
        Field(ge=0, lt=1),
        Flag("The largest loss of galaxies in a patch, which the weights make up for.", "SHARE"),
    ] = 0.4
    bias: Annotated[
        PositiveFloat,
        Flag(
            "The galaxies' bias on large scales. They follow the power of the density that gives "
            "it.",
            "B",
        ),
    ] = 1.5
    grid: Annotated[int, Field(ge=4), Flag("The number of cells along the longest side.", "N")] = 14
    refinement: Annotated[
        PositiveInt, Flag("How many times finer than those cells the field is drawn.", "N")
    ] = 3
    dispersion: Annotated[
        NonNegativeFloat, Flag("The random motions in a lognormal field.", "SPEED", unit="km/s")
    ] = 150.0
    dispersion_index: Annotated[
        NonNegativeFloat, Flag("In overdense cells they grow as 1 + delta to this power.")
    ] = 0.3

    selection: SelectionTable = None

    @model_validator(mode="after")
    def _check_depth(self) -> Self:
        if not self.near < self.far <= 5:
            raise ValueError("The far redshift must lie between the near one and 5.")
        _ = self._selection  # A bad table is refused before any work.
        return self

    def overruled(self) -> dict[str, str]:
        keys, reason = "dispersion dispersion_index", "an N-body truth has its own motions"
        return super().overruled() | overruled_if(self.truth == "nbody", keys, reason)

    @property
    def size(self) -> int:
        return self._mesh[0].pixel_count

    def simulate(self, streams: Streams) -> Mock:
        mesh, origin = self._mesh
        delta, speeds_of = self._field(mesh, streams("signal"))
        rng, density = streams("noise"), self._biased(delta, mesh)
        tracers = self._uniform(_TRACERS, np.random.default_rng(0))
        surveyed_cells = np.mean(self._completeness(tracers)) * self._volume() / mesh.pixel_volume
        counts = rng.poisson(density * self.galaxies / surveyed_cells).ravel()
        parts = []
        for batch in np.array_split(np.arange(counts.size), 1 + counts.sum() // _AT_ONCE):
            cells = np.repeat(batch, counts[batch])
            places = cell_corners(mesh, cells) + rng.random((cells.size, 3)) * mesh.pixel[::-1]
            distances = np.linalg.norm(places + origin, axis=1)
            sight = (places + origin) / distances[:, None]
            distances += speeds_of(cells, places, sight, rng) / self._expansion()
            parts.append(self._observed(sight, distances, rng))
        galaxies = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        galaxies["WEIGHT"] = 1 / self._completeness(galaxies)
        randoms = self._uniform(round(self.randoms * self.galaxies), rng)
        for table in (galaxies, randoms):
            table["WEIGHT_FKP"] = 1 / (1 + 4 * self._profile(table["Z"]))

        corner, sides = bounds_of(self._offsets(randoms))
        shape = np.maximum(np.rint(self.grid * sides / sides.max()), 2).astype(int)
        grid = Grid(tuple(shape[::-1]), tuple(sides[::-1]))
        geometry = Geometry.box(grid.shape, grid.pixel, corner=tuple(corner[::-1]))
        averages = _averaged(delta, mesh, grid, corner - origin)
        truth = density_truth(averages, grid, self._spectrum_of_truth())
        extras = {"tables": {"galaxies": galaxies, "randoms": randoms}, "redshift": self._epoch()}
        extras["achieved_bias"] = large_scale_bias(density, delta, mesh)
        counts, observed = (
            count_in_cells(self._offsets(x) - corner, grid) for x in (galaxies, randoms)
        )
        return Mock(self, counts, truth, geometry, observed > 0, extras)

    def describe(self, mock: Mock) -> Galaxies:
        with on_disk(self._survey_files(mock)) as folder:
            return Galaxies.from_files(
                folder / "galaxies.fits",
                randoms=folder / "randoms.fits",
                spectrum=folder / "spectrum.txt",
                box="fit",
                grid=self.grid,
                bias=self.bias,
                bias_model="power-law",
                omega_matter=self.omega_matter,
            )

    def files(self, mock: Mock) -> dict[str, File]:
        header = {"BIAS": mock.extras["achieved_bias"], "REDSHIFT": self._epoch()}
        return self._survey_files(mock) | mock.map_file(
            "truth", mock.truth["density"], header=header
        )

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        return command_line(
            "density",
            folder / "galaxies.fits",
            randoms=folder / "randoms.fits",
            spectrum=folder / "spectrum.txt",
            box="fit",
            grid=self.grid,
            bias=f"{self.bias:g}",
            bias_model="power-law",
            **self.model_dump(include={"omega_matter"}, exclude_defaults=True),
        )

    def summary(self, mock: Mock) -> list[str]:
        made, tables = mock.extras, mock.extras["tables"]
        return [
            f"Mock: {len(tables['galaxies']['Z'])} galaxies and {len(tables['randoms']['Z'])} "
            f"randoms at z = {made['redshift']:g}; the truth has {mock.geometry}",
            f"The galaxies' bias on large scales is {made['achieved_bias']:.2f}",
        ]

    @property
    def peak_bytes(self) -> float:
        return 160 * self.size + 150 * self.galaxies * (1 + self.randoms)

    def matter(self, *, nonlinear: bool) -> TabulatedSpectrum:
        if self.users_table():
            return super().matter(nonlinear=nonlinear)
        spectrum = matter_spectrum(self.cosmology, redshift=self._epoch(), nonlinear=nonlinear)
        return spectrum.scaled(self.amplitude)

    def _survey_files(self, mock: Mock) -> dict[str, File]:
        return spectrum_file(self._spectrum_of_truth(), angular=False) | {
            f"{name}.fits": File.of_table(columns, units={"RA": "deg", "DEC": "deg"})
            for name, columns in mock.extras["tables"].items()
        }

    def _spectrum_of_truth(self) -> TabulatedSpectrum:
        """The matter's spectrum, less what the mesh takes from it.

        The mesh averages the field over its cells, and is then even within each. This form of
        those two windows gives the truth's variance to 1% from a refinement of 2, and 3% at 1.
        """
        matter, cell = self.matter(nonlinear=True), self._mesh[0].pixel[0]
        return TabulatedSpectrum(matter.k, matter.power / (1 + (matter.k * cell) ** 2 / 12) ** 2)

    def _epoch(self) -> float:
        return round((self.near + self.far) / 2, 2)

    def _expansion(self) -> float:
        return expansion_rate(self._epoch(), omega_matter=self.omega_matter)

    def _depths(self) -> tuple[float, float]:
        ends = comoving_distance(np.array([self.near, self.far]), omega_matter=self.omega_matter)
        return ends[0], ends[1]

    def _sines(self) -> tuple[float, float]:
        low, high = np.sin(np.radians(_DEC + self.height * np.array([-0.5, 0.5])))
        return low, high

    def _profile(self, redshift: Array) -> Array:
        """n(z), relative to its peak."""
        place = (2 * redshift - self.near - self.far) / (self.far - self.near)
        if self._selection is None:
            return (np.abs(place) < 1) * 3.0 ** -np.minimum(place**2, 1)
        distances = comoving_distance(redshift, omega_matter=self.omega_matter)
        return (np.abs(place) < 1) * self._selection(distances)

    @cached_property
    def _selection(self) -> ArrayFunction | None:
        """The user's table, relative to its peak within the survey."""
        if self.selection is None:
            return None
        table, (near, far) = read_selection(self.selection), self._depths()
        if not (peak := table(np.linspace(near, far, 4000)).max()):
            raise InputError(
                f"the selection is 0 all through the survey, from {near:.0f} to {far:.0f} Mpc/h."
            )
        return lambda distance: table(distance) / peak

    def _completeness(self, table: dict[str, Array]) -> Array:
        """Patches like those of a spectrograph's tiles, seven by five."""
        column = np.floor(7 * ((table["RA"] - _RA) / self.width + 0.5))
        row = np.floor(5 * ((table["DEC"] - _DEC) / self.height + 0.5))
        return 1 - self.lost * ((2 * column + row) % 4) / 3

    def _volume(self) -> float:
        """The volume of the survey, weighted by n(z)."""
        radii = np.linspace(*self._depths(), 1000)
        profile = self._profile(redshift_at(radii, omega_matter=self.omega_matter))
        return (
            np.radians(self.width) * np.ptp(self._sines()) * np.trapezoid(profile * radii**2, radii)
        )

    def _uniform(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Unclustered points with the survey's n(z)."""
        radii = np.linspace(*self._depths(), 4000)
        redshifts = redshift_at(radii, omega_matter=self.omega_matter)
        below = np.cumsum(self._profile(redshifts) * radii**2)
        return {
            "RA": _RA + self.width * rng.uniform(-0.5, 0.5, count),
            "DEC": np.degrees(np.arcsin(rng.uniform(*self._sines(), count))),
            "Z": np.interp(rng.uniform(0, below[-1], count), below, redshifts),
        }

    def _offsets(self, table: dict[str, Array]) -> Array:
        distances = comoving_distance(table["Z"], omega_matter=self.omega_matter)
        return unit_vectors(table["RA"], table["DEC"]) @ GALACTIC_AXES.T * distances[:, None]

    def _observed(
        self, sight: Array, distances: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        table = dict(zip(("RA", "DEC"), angles_of(sight @ GALACTIC_AXES), strict=True))
        table["Z"] = redshift_at(distances, omega_matter=self.omega_matter)
        inside = (abs(table["RA"] - _RA) < self.width / 2) & (
            abs(table["DEC"] - _DEC) < self.height / 2
        )
        chance = inside * self._profile(table["Z"]) * self._completeness(table)
        detected = rng.random(chance.size) < chance
        return {key: column[detected] for key, column in table.items()}

    @cached_property
    def _mesh(self) -> tuple[Grid, Array]:
        """The periodic grid of the field, and the x, y, z of its corner."""
        corner, sides = bounds_of(self._offsets(self._uniform(_TRACERS, np.random.default_rng(0))))
        cell = sides.max() / (self.grid * self.refinement)
        wanted = np.ceil((1.1 * sides + 2 * _MARGIN) / cell).astype(int)
        shape = np.array([fast_length(int(n)) for n in wanted])
        return Grid(tuple(shape[::-1]), pixel=cell), corner + (sides - shape * cell) / 2

    def _field(self, mesh: Grid, rng: np.random.Generator) -> tuple[Array, Any]:
        """The density, and a function that gives its galaxies their radial velocities."""
        # Times a H / H0, the flows of `mocks` are those of this epoch.
        rate = linear_growth_rate(self.omega_matter, self._epoch()) * self._expansion() / HUBBLE
        if self.truth == "nbody":
            return self._evolved(mesh, rate, rng)
        spectrum = lognormal_spectrum(mesh, self.matter(nonlinear=True), pixel_window=True)
        delta = lognormal_field(mesh, spectrum, rng=rng)
        flow = linear_velocity(delta, mesh, growth_rate=rate).reshape(3, -1)

        def speeds(cells: Array, places: Array, sight: Array, rng: np.random.Generator) -> Array:
            scatter = self.dispersion * (1 + delta.flat[cells].clip(0)) ** self.dispersion_index
            return rng.normal(np.einsum("ai,ia->i", flow[:, cells], sight), scatter)

        return delta, speeds

    def _evolved(self, mesh: Grid, rate: float, rng: np.random.Generator) -> tuple[Array, Any]:
        from refield.mocks.haloes import friends_of_friends, virialise
        from refield.mocks.nbody import resolved_run  # Loads numba.

        linear = gaussian_field(mesh, self.matter(nonlinear=False), rng=rng)
        delta, run = resolved_run(linear, mesh, refinement=1)
        box = np.array(mesh.size[::-1])
        particles = run.positions.astype(float) % box
        labels = friends_of_friends(particles, box, _LINKING_LENGTH * mesh.pixel[0])
        # At a given mass and overdensity, sigma^2 grows as 1 + z.
        matter = self.omega_matter * (1 + self._epoch())
        velocities = run.velocities(growth_rate=rate)
        velocities = virialise(
            particles, velocities, labels, box=box, omega_matter=matter, rng=rng
        )[1]
        nearest = KDTree(particles, boxsize=box)

        def speeds(cells: Array, places: Array, sight: Array, rng: np.random.Generator) -> Array:
            return np.einsum("ia,ia->i", velocities[nearest.query(places)[1]], sight)

        return delta, speeds

    def _biased(self, delta: Array, mesh: Grid) -> Array:
        """1 + delta_g, as the power of 1 + delta that has the requested bias on large scales."""
        power = partial(np.power, np.maximum(1 + delta, 0))

        def excess(index: float) -> float:
            return large_scale_bias(power(index), delta, mesh) - self.bias

        if not excess(1e-3) < 0 < excess(highest := 1.5 * self.bias):
            raise InputError(f"No power of this density has a bias of {self.bias:g}.")
        density = power(brentq(excess, 1e-3, highest, xtol=1e-3))
        return density / density.mean()


def _averaged(fine: Array, mesh: Grid, grid: Grid, corner: Array) -> Array:
    """The means over the cells of a grid that has this corner in the mesh."""
    for axis, start in enumerate(corner[::-1]):
        edges = start + grid.pixel[axis] * np.arange(grid.shape[axis] + 1)
        below = (edges[:, None] / mesh.pixel[axis] - np.arange(mesh.shape[axis])).clip(0, 1)
        overlaps = np.diff(below, axis=0)
        fine = np.tensordot(fine, overlaps / overlaps.sum(axis=1, keepdims=True), (0, 1))
    return fine
