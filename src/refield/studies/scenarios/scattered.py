"""Data at scattered places: a catalogue of peculiar velocities, and a time series."""

from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from refield.estimators.velocity.maps import Cube
from refield.mocks.velocity_catalogue import flow_field, survey_positions
from refield.spectra.velocity import HUBBLE, linear_growth_rate
from refield.studies.observations import ObservedSeries, ObservedVelocities
from refield.studies.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Scenario,
    Streams,
    survey_rng,
)
from refield.support.arrays import Array

# Flows are scored on a lattice with this many points across the survey, and a series on these.
_LATTICE, _TIMES = 6, 50


class Velocities(Cosmological):
    """Linear radial velocities of objects that fill a sphere, but for a zone of avoidance."""

    observation = ObservedVelocities
    assumable = (*COSMOLOGICAL, "distance_error", "dispersion")

    objects: PositiveInt = 500
    depth: PositiveFloat = 60.0
    avoidance: Annotated[float, Field(ge=0, lt=90)] = 15.0
    distance_error: NonNegativeFloat = 0.2
    dispersion: PositiveFloat = 250.0
    smoothing: PositiveFloat = 9.0

    @property
    def size(self) -> int:
        return 100_000 + min(self.objects, 15_000) ** 2 // 20

    def simulate(self, streams: Streams) -> Mock:
        positions = survey_positions(
            self.objects, depth=self.depth, avoidance=self.avoidance, rng=survey_rng()
        )
        lattice = Cube(self.depth, _LATTICE).points
        points = lattice[np.linalg.norm(lattice, axis=1) < self.depth]
        radii = self.depth * np.array([0.5, 1.0])
        flow = flow_field(
            positions,
            self.matter(nonlinear=False),
            growth_rate=linear_growth_rate(self.omega_matter),
            points=points,
            radii=radii,
            smoothing=self.smoothing,
            rng=streams("signal"),
        )
        data = streams("noise").normal(flow.velocities, self._noise(positions))
        truth = {
            "smoothed_density": flow.fields[0],
            "velocity": flow.fields[1:],
            "bulk_flow": flow.bulk_flow,
        }
        return Mock(data, truth, extras={"positions": positions, "points": points, "radii": radii})

    def describe(self, mock: Mock) -> ObservedVelocities:
        return ObservedVelocities(
            mock.data,
            noise=self._noise(mock.extras["positions"]),
            spectrum=self.matter(nonlinear=False),
            growth_rate=linear_growth_rate(self.omega_matter),
            smoothing=self.smoothing,
            **mock.extras,
        )

    def _noise(self, positions: Array) -> Array:
        distances = np.linalg.norm(positions, axis=1)
        return np.hypot(HUBBLE * self.distance_error * distances, self.dispersion)


class Series(Scenario):
    """A signal with a Gaussian correlation, sampled at random times between 0 and 1."""

    observation = ObservedSeries
    assumable = ("amplitude", "scale", "noise")

    measurements: PositiveInt = 100
    scale: PositiveFloat = 0.03
    noise: PositiveFloat = 0.5

    @property
    def size(self) -> int:
        return self.measurements**2

    def simulate(self, streams: Streams) -> Mock:
        points, positions = np.linspace(0, 1, _TIMES), survey_rng().random(self.measurements)
        times = np.concatenate([points, positions])
        # The covariance is singular but for this trace of white noise.
        covariance = self._correlation(times[:, None] - times)
        covariance += 1e-10 * self.amplitude * np.eye(times.size)
        signal = np.linalg.cholesky(covariance) @ streams("signal").standard_normal(times.size)
        data = streams("noise").normal(signal[_TIMES:], self.noise)
        extras = {"positions": positions, "points": points}
        return Mock(data, {"field": signal[:_TIMES]}, extras=extras)

    def describe(self, mock: Mock) -> ObservedSeries:
        return ObservedSeries(
            mock.data, noise=self.noise, correlation=self._correlation, **mock.extras
        )

    def _correlation(self, lag: Array) -> Array:
        return self.amplitude * np.exp(-0.5 * (lag / self.scale) ** 2)
