"""Twins of a survey of galaxies: Poisson counts from a new lognormal density."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from refield.estimators.density.counts import density_padding
from refield.estimators.density.density_and_flow import distortion_of
from refield.mocks.fields import lognormal_field
from refield.observations.galaxies import Galaxies
from refield.operators.density.bias import galaxy_density, padded_bias
from refield.operators.density.redshift_space import FlowModel
from refield.operators.density.survey_window import SurveyWindow, cell_corners, places_in_cells
from refield.scenarios.galaxies import density_truth
from refield.scenarios.scenario import Truth
from refield.scenarios.twins.twins import ObservedPixels, Twins
from refield.spaces.grid import Grid
from refield.spectra.lognormal import lognormal_spectrum
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.validation.null_tests import Groups, Statistic, powers, scatters, worst


class GalaxyTwins(Twins):
    """With a `flow` they are in redshift space. The options are `sample_density_and_flow`'s.

    A fit would take any excess of galaxies for matter. So the residuals are the counts less
    those of an even density, and the twins show how large the real structure makes them.
    """

    observed: Array
    spare = 9

    def __init__(
        self,
        galaxies: Galaxies,
        *,
        flow: FlowModel | None = None,
        line_of_sight: str = "radial",
        clumping: float = 0.0,
    ) -> None:
        space, spectrum = galaxies.space, galaxies.spectrum
        self._galaxies, self._clumping = galaxies, clumping
        self.observed = galaxies.completeness > 0
        self._padding = padding = density_padding(space, spectrum, galaxies.periodic)
        self._spectrum = lognormal_spectrum(
            padding.outer, spectrum, pixel_window=galaxies.pixel_window
        )
        self._bias = padded_bias(galaxies.bias, padding)
        self._expected = _even_counts(galaxies)
        self._moving = None
        if flow is not None:
            if not (isinstance(space, Grid) and space.ndim == 3):
                raise InputError(f"Redshift space needs a 3-D grid, not {space}.")
            self._moving = distortion_of(
                padding,  # type: ignore[arg-type]
                spectrum,
                flow,
                padding.embed(self.observed),
                observer=galaxies.observer,
                line_of_sight=line_of_sight,
                radial=galaxies.radial,
                continuous=galaxies.pixel_window,
            )

    def draw(self, rng: np.random.Generator) -> tuple[Galaxies, Truth]:
        given, padding = self._galaxies, self._padding
        delta = lognormal_field(padding.outer, self._spectrum, rng=rng)
        density = galaxy_density(delta, padding.outer, self._bias)
        if self._moving:
            distortion, uniform = self._moving
            moved = distortion.move(density, np.log1p(delta), uniform * rng.standard_normal(3))
            if moved is None:
                raise InputError("This flow moves galaxies across the box. Check the spectrum.")
            density = moved[0]
        mean = self._expected * padding.crop(density)
        if self._clumping:
            mean *= rng.gamma(self._clumping**-2, self._clumping**2, mean.shape)
        counts = rng.poisson(mean).astype(float)
        changes: dict[str, Any] = {"data": counts, "observer_velocity": None}
        if given.positions is not None:
            changes["positions"] = places_in_cells(counts, given.space, rng)  # type: ignore[arg-type]
        truth = density_truth(padding.crop(delta), given.space, given.spectrum)
        return replace(given, **changes), truth

    def null_tests(self, observation: Galaxies, result: Any) -> list[Statistic]:
        observation = observation.in_cmb_frame() if self._moving else observation
        counts, expected = observation.data, _even_counts(observation)
        # Anscombe's transform keeps clusters and empty cells from ruling the power.
        steady = np.sqrt(counts + 3 / 8) - np.sqrt(expected + 3 / 8)
        counts, expected, pixels = counts[self.observed], expected[self.observed], self._pixels
        found = scatters("level", steady[self.observed], Groups.one(counts.size, ""))

        weights = self._weights
        for test, groups in self._groups.items():
            if groups is not None:
                ratios = groups.sums(weights * (counts + 1e-3)) / groups.sums(weights * expected)
                found += groups.statistics(test, "counts", np.log(ratios))
        offsets = pixels.points - np.average(pixels.points, 0, weights * expected)
        slopes = (weights * counts) @ offsets / (weights @ counts or 1.0)
        found += [
            Statistic("gradient", f"counts, along {axis}", float(slope))
            for axis, slope in zip("xyz", slopes, strict=False)
        ]
        found += powers(steady, observation.space, angular=observation.geometry.angular)

        share = expected / (1 + expected)
        spread = np.sqrt(self._spectrum.variance * share**2 + 1 - share)
        pulls = (np.log1p(counts) - np.log1p(expected)) / spread
        return found + worst("worst_cell", pulls, pixels.name, gaussian=False)

    @cached_property
    def _pixels(self) -> ObservedPixels:
        return ObservedPixels(self._galaxies.space, self.observed)

    @cached_property
    def _weights(self) -> Array:
        """Of each galaxy, for a mean over a large volume (Feldman, Kaiser and Peacock 1994)."""
        given = self._galaxies
        power = given.typical_bias**2 * self._spectrum.requested.max() / given.space.pixel_volume
        return 1 / (1 + self._expected[self.observed] * power)

    @cached_property
    def _groups(self) -> dict[str, Groups | None]:
        given, pixels = self._galaxies, self._pixels
        weights, space = self._weights * self._expected[self.observed], given.space
        groups: dict[str, Groups | None] = {}
        if isinstance(space, Grid) and space.ndim == 3:
            centres = cell_corners(space, np.flatnonzero(self.observed))
            centres += np.array(space.pixel[::-1]) / 2
            offsets = SurveyWindow(observer=given.observer).offsets(centres, space)
            groups["radius"] = Groups.of_ranges(np.linalg.norm(offsets, axis=1), "radius", weights)
        completeness = given.completeness[self.observed]
        groups["depth"] = Groups.of_ranges(completeness, "completeness", weights)
        groups["position"] = Groups.of_patches(pixels.points, pixels.name, weights)
        return groups


def _even_counts(galaxies: Galaxies) -> Array:
    """The mean counts of an even density."""
    fitted = galaxies.data.sum() / galaxies.completeness.sum()
    return (galaxies.mean_count or fitted) * galaxies.completeness
