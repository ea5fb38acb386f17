"""Twins of data at scattered places: peculiar velocities, and series."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from refield.estimators.minimal_variance.data_inverse import covariance_root
from refield.estimators.minimal_variance.scattered import ScatteredFilter
from refield.estimators.velocity.filter import VelocityFilter, VelocityFit
from refield.mocks.velocity_catalogue import FlowSource
from refield.observations.observation import Series
from refield.observations.velocities import Velocities
from refield.scenarios.scattered import flow_truth
from refield.scenarios.scenario import Truth
from refield.scenarios.twins.twins import Twins, direction_name
from refield.support.arrays import Array
from refield.validation.null_tests import Groups, Statistic, means, scatters, worst


class VelocityTwins(Twins):
    """A new linear flow at the same places. The residuals are what the Wiener filter leaves."""

    def __init__(self, velocities: Velocities) -> None:
        self._given = given = velocities
        self._source = FlowSource(
            given.positions,
            given.spectrum,
            growth_rate=given.growth_rate,
            points=given.points,
            radii=given.radii,
            smoothing=given.smoothing,
        )
        self._noise = np.broadcast_to(given.noise, len(given.positions))
        self._root = None if given.covariance is None else covariance_root(given.covariance)

    def draw(self, rng: np.random.Generator) -> tuple[Velocities, Truth]:
        flow, white = self._source.draw(rng), rng.standard_normal(self._noise.size)
        noise = self._noise * white if self._root is None else self._root @ white
        return replace(self._given, data=flow.velocities + noise), flow_truth(flow)

    def null_tests(self, observation: Velocities, result: Any) -> list[Statistic]:
        fit = result if isinstance(result, VelocityFit) else self._filter.fit(observation.data)
        residuals, (shells, errors, patches, nearest) = self._noise * fit.residuals, self._groups
        found = scatters("level", residuals, Groups.one(residuals.size, ""))
        found += means("radius", residuals, shells) + scatters("radius", residuals, shells)
        found += scatters("depth", residuals, errors)
        found += means("position", residuals, patches) + scatters("position", residuals, patches)
        alike = np.mean(residuals * residuals[nearest]) / np.mean(residuals**2)
        found.append(Statistic("scale", "correlation of nearest neighbours", float(alike)))
        return found + worst("worst_row", residuals, self._name)

    def _name(self, number: int) -> str:
        rows, position = self._given.rows, self._given.positions[number]
        name = f"object {number + 1}" if rows is None else f"row {rows[number] + 1}"
        return f"{name}, at {direction_name(position)} and {np.linalg.norm(position):.0f} Mpc/h"

    @cached_property
    def _filter(self) -> VelocityFilter:
        given = self._given
        return VelocityFilter(given.positions, given.spectrum, method="wiener", **given.model)

    @cached_property
    def _groups(self) -> tuple[Groups | None, Groups | None, Groups, Array]:
        positions = self._given.positions
        distances = np.linalg.norm(positions, axis=1)
        directions = positions / distances[:, None]
        return (
            Groups.of_ranges(distances, "radius"),
            Groups.of_ranges(self._noise, "error"),
            Groups.of_patches(directions, lambda number: direction_name(directions[number])),
            KDTree(positions).query(positions, [min(2, len(positions))])[1][:, 0],
        )


class SeriesTwins(Twins):
    """A new signal at the same times."""

    def __init__(self, series: Series) -> None:
        self._given = series
        self._filter = ScatteredFilter(
            series.positions, series.correlation, noise=series.noise, method="wiener"
        )

    def draw(self, rng: np.random.Generator) -> tuple[Series, Truth]:
        data, signal = self._filter.draw(self._given.points, rng)
        return replace(self._given, data=data), {"field": signal}

    def null_tests(self, observation: Series, result: Any) -> list[Statistic]:
        noise = self._filter.noise
        variances = noise if noise.ndim == 1 else noise.diagonal()
        residuals = np.sqrt(variances) * self._filter.fit(observation.data).weights
        times = Groups.of_ranges(self._filter.positions[:, 0], "time")
        found = scatters("level", residuals, Groups.one(residuals.size, ""))
        found += means("position", residuals, times) + scatters("position", residuals, times)
        return found + worst("worst_row", residuals, lambda number: f"value {number + 1}")
