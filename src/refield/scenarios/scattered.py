"""Data at scattered places: a catalogue of peculiar velocities, and a time series."""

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
    hubble_flow_modulus,
    redshift_distance,
    velocity_per_magnitude,
)
from refield.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Scenario,
    Streams,
    spectrum_file,
)
from refield.spectra.cosmology import LIGHT_SPEED, redshift_at
from refield.spectra.velocity import HUBBLE, linear_growth_rate
from refield.support.arrays import Array

# Flows are scored on a lattice with this many points across the survey, and a series on these.
_LATTICE, _TIMES = 6, 50
# Objects come into the range of redshifts from up to this many Mpc/h outside it.
_DISPLACED = 15.0


class Flow(Cosmological):
    """Objects in a linear flow, which fill a sphere but for a zone of avoidance."""

    assumable = (*COSMOLOGICAL, "distance_error", "dispersion")

    objects: PositiveInt = 500
    depth: PositiveFloat = 60.0
    avoidance: Annotated[float, Field(ge=0, lt=90)] = 15.0
    distance_error: NonNegativeFloat = 0.2
    dispersion: NonNegativeFloat = 250.0
    smoothing: PositiveFloat = 9.0
    #: Make a catalogue of redshifts and distance moduli in place of plain velocities, and fit it as
    #: ``refield velocity`` does. The parameters below belong to that catalogue.
    moduli: bool = False
    #: In an N-body flow, the objects are particles, and so cluster.
    truth: Literal["linear", "nbody"] = "linear"
    h0: PositiveFloat = 75.0
    min_cz: NonNegativeFloat = NEAREST_MODULUS
    radius: PositiveFloat | None = None
    grid: Annotated[int, Field(ge=2)] | None = None
    #: A user's objects: their directions, c z, errors of the moduli (or None), and summary lines.
    #: They move with the flow at their redshifts, and not at their true distances.
    like: Any = Field(default=None, repr=False)

    @property
    def size(self) -> int:
        return 100_000 + min(self.objects, 15_000) ** 2 // 20

    def simulate(self, streams: Streams) -> Mock:
        if self.moduli or self.truth == "nbody":
            return self._catalogue(streams)
        positions = self._places(0.0, self.depth, streams)
        lattice = Cube(self.depth, _LATTICE).points
        points = lattice[np.linalg.norm(lattice, axis=1) < self.depth]
        radii = self.depth * np.array([0.5, 1.0])
        flow = self._flow(positions, points, radii, streams)
        data = streams("noise").normal(flow.velocities, self._noise(positions))
        extras = {"positions": positions, "points": points, "radii": radii}
        return Mock(self, data, _truth(flow), Geometry((len(points),)), extras=extras)

    def describe(self, mock: Mock) -> Velocities:
        spectrum = self.matter(nonlinear=False)
        if "cube" not in mock.extras:
            return Velocities(
                mock.data,
                noise=self._noise(mock.extras["positions"]),
                spectrum=spectrum,
                growth_rate=linear_growth_rate(self.omega_matter),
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
        cube, flow = mock.extras["cube"], mock.extras["flow"]
        units = {"l": "deg", "b": "deg", "cz_cmb": "km/s", "true_velocity": "km/s"}
        layout = flow_layout(cube.shape, mock.extras["radii"], flow.fields, flow.bulk_flow)
        header = {"SMOOTH": self.smoothing, "AXES": "Galactic"}
        return {
            "catalogue.ecsv": File.of_table(mock.data, units=units, header={"H0": self.h0}),
            "truth.fits": File.of_maps(geometry=mock.geometry, header=header, **layout),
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

        errors, (x, y, z) = self._modulus_errors(len(cz)), directions.T
        catalogue = {
            "l": np.degrees(np.arctan2(y, x)) % 360,
            "b": np.degrees(np.arcsin(z)),
            "cz_cmb": cz,
            "mu": streams("noise").normal(moduli, errors),
            "mu_error": errors,
            "true_velocity": velocities,
        }
        extras = {"cube": cube, "flow": flow, "radii": radii}
        return Mock(self, catalogue, _truth(flow), cube_geometry(cube), extras=extras)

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
                growth_rate=linear_growth_rate(self.omega_matter),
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
        seen = np.flatnonzero((cz > self.min_cz) & (cz <= HUBBLE * self.depth))[: self.objects]
        return flow, directions[seen], cz[seen], velocities[seen], moduli[seen]

    def _places(self, nearest: float, depth: float, streams: Streams) -> Array:
        shell = {"nearest": nearest, "depth": depth, "avoidance": self.avoidance}
        return survey_positions(self.objects, rng=streams("survey"), **shell)

    def _flow(self, positions: Array, points: Array, radii: Array, streams: Streams) -> MockFlow:
        return flow_field(
            positions,
            self.matter(nonlinear=False),
            growth_rate=linear_growth_rate(self.omega_matter),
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


def _truth(flow: MockFlow) -> dict[str, Array]:
    truth = {"smoothed_density": flow.fields[0], "velocity": flow.fields[1:]}
    return truth | {"bulk_flow": flow.bulk_flow}


class TimeSeries(Scenario):
    """A signal with a Gaussian correlation, sampled at random times between 0 and 1."""

    assumable = ("amplitude", "scale", "noise")

    measurements: PositiveInt = 100
    scale: PositiveFloat = 0.03
    noise: PositiveFloat = 0.5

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

    def _correlation(self, lag: Array) -> Array:
        return self.amplitude * np.exp(-0.5 * (lag / self.scale) ** 2)
