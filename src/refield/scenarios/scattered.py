"""Data at scattered places: a catalogue of peculiar velocities, and a time series."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from refield.estimators.velocity.catalogue import NEAREST_MODULUS, redshift_positions
from refield.estimators.velocity.maps import Cube
from refield.io.geometry import Geometry
from refield.io.results import File
from refield.io.spectra import SpectrumTable
from refield.mocks.velocity_catalogue import MockFlow, flow_field, nbody_flow, survey_positions
from refield.observations.observation import Series
from refield.observations.velocities import (
    Velocities,
    bulk_flow_radii,
    cube_around,
    cube_geometry,
    flow_layout,
)
from refield.operators.velocity.moduli import (
    SOLAR_VELOCITY,
    angles_of,
    hubble_flow_modulus,
    redshift_distance,
    velocity_per_magnitude,
)
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Scenario,
    Streams,
    spectrum_file,
)
from refield.spectra.cosmology import HUBBLE, LIGHT_SPEED, redshift_at
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.options import Flag

# Flows are scored on a lattice with this many points across the survey, and a series on these.
_LATTICE, _TIMES = 6, 50
# Objects come into the range of redshifts from up to this many Mpc/h outside it.
_DISPLACED = 15.0


class Flow(Cosmological):
    """Radial peculiar velocities of objects that fill a sphere but for a zone of avoidance."""

    quantities = "smoothed_density velocity bulk_flow"
    written = "catalogue.ecsv"
    assumable = (*COSMOLOGICAL, "distance_error", "dispersion")

    objects: Annotated[PositiveInt, Flag("The number of objects.", "N")] = 500
    depth: Annotated[
        PositiveFloat, Flag("The radius of the sphere that they fill.", "SIZE", unit="Mpc/h")
    ] = 60.0
    avoidance: Annotated[
        float,
        Field(ge=0, lt=90),
        Flag("No object lies within this angle of the Galactic plane.", "ANGLE", unit="deg"),
    ] = 15.0
    distance_error: Annotated[
        NonNegativeFloat, Flag("The relative error of each distance.", "SHARE")
    ] = 0.2
    dispersion: Annotated[
        NonNegativeFloat, Flag("The random motions along the line of sight.", "SPEED", unit="km/s")
    ] = 250.0
    smoothing: Annotated[
        PositiveFloat,
        Flag("The sigma of the Gaussian that smooths the maps.", "SIZE", unit="Mpc/h"),
    ] = 9.0
    moduli: Annotated[
        bool,
        Flag(
            "Make a catalogue of redshifts and distance moduli in place of plain velocities, and "
            "fit it as refield velocity does."
        ),
    ] = False
    truth: Annotated[
        Literal["linear", "nbody"],
        Flag("The flow. With nbody, the objects are particles and have moduli."),
    ] = "linear"
    h0: Annotated[
        PositiveFloat, Flag("The true Hubble constant of the moduli.", "H0", unit="km/s/Mpc")
    ] = 75.0
    min_cz: Annotated[
        NonNegativeFloat, Flag("The lowest c z of an object with a modulus.", "SPEED", unit="km/s")
    ] = NEAREST_MODULUS
    radius: Annotated[
        PositiveFloat | None,
        Flag("With moduli, half the side of the maps' cube.", "SIZE", unit="Mpc/h"),
    ] = None
    grid: Annotated[
        Annotated[int, Field(ge=2)] | None,
        Flag("With moduli, the number of cells along its side.", "N"),
    ] = None
    #: A user's objects: their directions, c z, errors of the moduli (or None), and summary lines.
    #: They move with the flow at their redshifts, and not at their true distances.
    like: Any = Field(default=None, repr=False)

    def overruled(self) -> dict[str, str]:
        plain = not self._moves
        found = {key: reason for key, reason in super().overruled().items() if key != "w"}
        return found | overruled_if(plain, "h0 min_cz radius grid", "there are no moduli")

    @property
    def _moves(self) -> bool:
        """Whether it has redshifts and moduli, whose distances hold only for w = -1."""
        return self.moduli or self.truth == "nbody"

    @property
    def _growth_rate(self) -> float:
        return linear_growth_rate(self.omega_matter, w=self.w)

    @property
    def size(self) -> int:
        return 100_000 + min(self.objects, 15_000) ** 2 // 20

    def simulate(self, streams: Streams) -> Mock:
        if self._moves:
            return self._catalogue(streams)
        positions = self._places(0.0, self.depth, streams)
        lattice = Cube(self.depth, _LATTICE).points
        points = lattice[np.linalg.norm(lattice, axis=1) < self.depth]
        radii = self.depth * np.array([0.5, 1.0])
        flow = self._flow(positions, points, radii, streams)
        data = streams("noise").normal(flow.velocities, self._noise(positions))
        extras = {"positions": positions, "points": points, "radii": radii}
        return Mock(self, data, flow_truth(flow), Geometry((len(points),)), extras=extras)

    def describe(self, mock: Mock) -> Velocities:
        spectrum = self.matter(nonlinear=False)
        if "cube" not in mock.extras:
            return Velocities(
                mock.data,
                noise=self._noise(mock.extras["positions"]),
                spectrum=spectrum,
                growth_rate=self._growth_rate,
                smoothing=self.smoothing,
                **mock.extras,
            )
        return Velocities.from_catalogue(
            mock.data | {"mu_error": self._modulus_errors(len(mock.data["mu"]))},
            spectrum=SpectrumTable(spectrum, None, False, None, 3, "the mock's"),
            min_cz=self.min_cz,
            dispersion=self.dispersion,
            omega_matter=self.omega_matter,
            placement="flow" if self.like is None else "redshift",
            smooth=self.smoothing,
            radius=mock.extras["cube"].radius,
            grid=mock.extras["cube"].cells,
        )

    def files(self, mock: Mock) -> dict[str, File]:
        if "cube" not in mock.extras:
            return self._plain_files(mock)
        cube, flow = mock.extras["cube"], mock.extras["flow"]
        units = {"l": "deg", "b": "deg", "cz_cmb": "km/s", "true_velocity": "km/s"}
        layout = flow_layout(cube.shape, mock.extras["radii"], flow.fields, flow.bulk_flow)
        header = {"SMOOTH": self.smoothing, "AXES": "Galactic"}
        return {
            "catalogue.ecsv": File.of_table(mock.data, units=units, header={"H0": self.h0}),
            "truth.fits": File.of_maps(geometry=mock.geometry, header=header, **layout),
            **spectrum_file(self.matter(nonlinear=False), angular=False),
        }

    def summary(self, mock: Mock) -> list[str]:
        if "cube" not in mock.extras:
            return [f"Mock: {self.objects} objects to {self.depth:g} Mpc/h"]
        cz = mock.data["cz_cmb"]
        return [
            *(self.like[3] if self.like else ()),
            *([f"Spectrum: {self.table.description}"] if self.table else ()),
            f"Mock: {len(cz)} objects to c z = {cz.max():.0f} km/s, with H0 = {self.h0:g}",
        ]

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        cube = mock.extras.get("cube")
        changed = {"min_cz", "dispersion", "omega_matter"}
        return command_line(
            "velocity",
            folder / "catalogue.ecsv",
            spectrum=folder / "spectrum.txt",
            radius=cube and f"{cube.radius:g}",
            grid=cube and cube.cells,
            smooth=f"{self.smoothing:g}",
            placement=(bool(self.like) or not cube) and "redshift",
            **{key: f"{getattr(self, key):g}" for key in sorted(changed & self._changed())},
        )

    def _changed(self) -> set[str]:
        return set(self.model_dump(exclude={"table", "like"}, exclude_defaults=True))

    def _plain_files(self, mock: Mock) -> dict[str, File]:
        """Velocities at the redshifts of their true distances; and the truth on its lattice."""
        distances = np.linalg.norm(positions := mock.extras["positions"], axis=1)
        catalogue = _galactic(positions / distances[:, None]) | {
            "cz_cmb": LIGHT_SPEED * redshift_at(distances, omega_matter=self.omega_matter),
            "velocity": mock.data,
            "velocity_error": HUBBLE * self.distance_error * distances,
        }
        truth = dict(zip("xyz", mock.extras["points"].T, strict=True))
        truth["delta"] = mock.truth["smoothed_density"]
        truth |= dict(zip(("vx", "vy", "vz"), mock.truth["velocity"], strict=True))
        units = {"l": "deg", "b": "deg"} | dict.fromkeys("xyz", "Mpc/h")
        units |= dict.fromkeys(("cz_cmb", "velocity", "velocity_error", "vx", "vy", "vz"), "km/s")
        return {
            "catalogue.ecsv": File.of_table(catalogue, units=units),
            "truth.ecsv": File.of_table(truth, units=units),
            **spectrum_file(self.matter(nonlinear=False), angular=False),
        }

    def _catalogue(self, streams: Streams) -> Mock:
        if self.like is None:
            typical = self._places(self.min_cz / HUBBLE, self.depth, streams)
        else:
            typical = redshift_positions(self.like[0], self.like[1], self.omega_matter)
        cube = cube_around(typical, self.smoothing, self.radius, self.grid)
        radii = bulk_flow_radii(cube)
        if self.like is None:
            flow, directions, cz, velocities, moduli = self._at_true_distances(cube, radii, streams)
        else:
            (directions, cz), flow = self.like[:2], self._flow(typical, cube.points, radii, streams)
            velocities = streams("motions").normal(flow.velocities, self.dispersion)
            moduli = hubble_flow_modulus(cz, directions, h0=self.h0, omega_matter=self.omega_matter)
            moduli -= velocities / velocity_per_magnitude(cz, self.omega_matter)

        errors = self._modulus_errors(len(cz))
        catalogue = _galactic(directions) | {
            "cz_cmb": cz,
            "mu": streams("noise").normal(moduli, errors),
            "mu_error": errors,
            "true_velocity": velocities,
        }
        extras = {"cube": cube, "flow": flow, "radii": radii}
        return Mock(self, catalogue, flow_truth(flow), cube_geometry(cube), extras=extras)

    def _at_true_distances(self, cube: Cube, radii: Array, streams: Streams) -> tuple[Any, ...]:
        """The flow; and the directions, c z, velocities and exact moduli of those in range."""
        near = max(self.min_cz / HUBBLE - _DISPLACED, 0.0)
        far = (
            float(redshift_distance(np.array(HUBBLE * self.depth), self.omega_matter)) + _DISPLACED
        )
        share = (self.depth**3 - (self.min_cz / HUBBLE) ** 3) / (far**3 - near**3)
        count, rng = round((1.5 * self.objects + 30) / share), streams("motions")
        if self.truth == "nbody":
            positions, flow = nbody_flow(
                count,
                self.matter(nonlinear=False),
                depth=far,
                avoidance=self.avoidance,
                growth_rate=self._growth_rate,
                points=cube.points,
                radii=radii,
                smoothing=self.smoothing,
                rng=streams("signal"),
            )
        else:
            shell = {"nearest": near, "depth": far, "avoidance": self.avoidance}
            positions = survey_positions(count, rng=streams("survey"), **shell)
            flow = self._flow(positions, cube.points, radii, streams)
        distances, velocities = (
            np.linalg.norm(positions, axis=1),
            rng.normal(flow.velocities, self.dispersion),
        )
        directions = positions / distances[:, None]
        stretch = 1 + redshift_at(distances, omega_matter=self.omega_matter)
        stretch *= 1 + velocities / LIGHT_SPEED
        cz = LIGHT_SPEED * (stretch - 1)
        # The luminosity distance is r (1 + z), with z as the Sun sees it.
        stretch *= 1 - directions @ SOLAR_VELOCITY / LIGHT_SPEED
        moduli = 25 + 5 * np.log10(stretch * distances * HUBBLE / self.h0)
        listed = np.flatnonzero((cz > self.min_cz) & (cz <= HUBBLE * self.depth))[: self.objects]
        return flow, directions[listed], cz[listed], velocities[listed], moduli[listed]

    def _places(self, nearest: float, depth: float, streams: Streams) -> Array:
        shell = {"nearest": nearest, "depth": depth, "avoidance": self.avoidance}
        return survey_positions(self.objects, rng=streams("survey"), **shell)

    def _flow(self, positions: Array, points: Array, radii: Array, streams: Streams) -> MockFlow:
        return flow_field(
            positions,
            self.matter(nonlinear=False),
            growth_rate=self._growth_rate,
            points=points,
            radii=radii,
            smoothing=self.smoothing,
            rng=streams("signal"),
        )

    def _modulus_errors(self, count: int) -> Array:
        if self.like is not None and self.like[2] is not None:
            return self.like[2]
        return np.full(count, 5 / np.log(10) * self.distance_error)

    def _noise(self, positions: Array) -> Array:
        distances = np.linalg.norm(positions, axis=1)
        return np.hypot(HUBBLE * self.distance_error * distances, self.dispersion)


def _galactic(directions: Array) -> dict[str, Array]:
    return dict(zip("lb", angles_of(directions), strict=True))


def flow_truth(flow: MockFlow) -> dict[str, Array]:
    """What estimators of a flow aim at."""
    truth = {"smoothed_density": flow.fields[0], "velocity": flow.fields[1:]}
    return truth | {"bulk_flow": flow.bulk_flow}


class TimeSeries(Scenario):
    """A signal with a Gaussian correlation, sampled at random times between 0 and 1."""

    quantities = "field"
    written = "data.ecsv truth.ecsv"
    assumable = ("amplitude", "scale", "noise")

    measurements: Annotated[PositiveInt, Flag("The number of times.", "N")] = 100
    scale: Annotated[PositiveFloat, Flag("The sigma of the correlation function.")] = 0.03
    noise: Annotated[PositiveFloat, Flag("The standard deviation of each value.", "SIGMA")] = 0.5

    @property
    def size(self) -> int:
        return self.measurements**2

    def simulate(self, streams: Streams) -> Mock:
        points, positions = np.linspace(0, 1, _TIMES), streams("survey").random(self.measurements)
        times = np.concatenate([points, positions])
        # The covariance is singular but for this trace of white noise.
        covariance = self._correlation(times[:, None] - times)
        covariance += 1e-10 * self.amplitude * np.eye(times.size)
        signal = np.linalg.cholesky(covariance) @ streams("signal").standard_normal(times.size)
        data = streams("noise").normal(signal[_TIMES:], self.noise)
        extras = {"positions": positions, "points": points}
        return Mock(self, data, {"field": signal[:_TIMES]}, Geometry((_TIMES,)), extras=extras)

    def describe(self, mock: Mock) -> Series:
        return Series(mock.data, noise=self.noise, correlation=self._correlation, **mock.extras)

    def files(self, mock: Mock) -> dict[str, File]:
        data = {"time": mock.extras["positions"], "value": mock.data}
        data["error"] = np.full(self.measurements, self.noise)
        truth = {"time": mock.extras["points"], "value": mock.truth["field"]}
        return {"data.ecsv": File.of_table(data), "truth.ecsv": File.of_table(truth)}

    def summary(self, mock: Mock) -> list[str]:
        return [f"Mock: {self.measurements} values"]

    def _correlation(self, lag: Array) -> Array:
        return self.amplitude * np.exp(-0.5 * (lag / self.scale) ** 2)
