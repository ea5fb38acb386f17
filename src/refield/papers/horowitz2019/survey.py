"""The mock survey of section 3.1, and the paper's way of analysing any such survey."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from refield.estimators.bandpowers.layout import BandLayout
from refield.estimators.bandpowers.problem import BandProblem, Method
from refield.estimators.bandpowers.simulations import Simulations
from refield.estimators.bandpowers.workspace import BandPowerWorkspace
from refield.estimators.wiener.filter import WienerFilter
from refield.mocks.fields import gaussian_field
from refield.mocks.masks import observe, star_mask, uneven_noise, unit_square
from refield.model.posterior import WienerFit
from refield.operators.operator import Operator
from refield.papers.horowitz2019.noise_alone import NoiseAlone
from refield.papers.horowitz2019.optimiser import Optimiser
from refield.papers.horowitz2019.settings import BiasForm, DensitySettings
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spectra.analytic import broken_power_law
from refield.spectra.evaluate import mode_power
from refield.support.arrays import Array

#: In standard deviations of the field.
LOW_NOISE = 0.4
_METHODS = {"noise-alone": NoiseAlone, "signal-and-noise": Simulations}
# These lengths are shares of the map's side.
_CENTRAL_RADIUS = 1 / 8
_OUTER_RADIUS = np.sqrt(0.9) / 2
_MARGIN = 0.1
# The radii of their twenty stars, which they give in pixels of a 512^2 map.
_STAR_RADII = np.repeat([3, 5, 10, 15, 22, 26], [3, 9, 4, 1, 2, 1]) / 512


@dataclass(frozen=True)
class Estimate:
    """The terms of eq. 2.22 at a fiducial spectrum, which is `level` times the true one."""

    level: Array
    power: Array
    bias: Array
    fisher: Array

    @property
    def amplitude(self) -> Array:
        """The band powers over the true ones; with spin 2, those of E and then those of B."""
        return self.level + self.response(self.power - self.bias)

    @property
    def covariance(self) -> Array:
        """Eq. 2.6, which leaves out the noise of the simulations."""
        return self._inverse * np.outer(self.level, self.level)

    @property
    def error(self) -> Array:
        """NaN where the simulated Fisher matrix gives no positive variance."""
        variance = self.covariance.diagonal()
        return np.sqrt(np.where(variance > 0, variance, np.nan))

    def without_noise_bias(self) -> "Estimate":
        """The estimate that takes all the map's power for signal."""
        return replace(self, bias=self.fisher.sum(axis=1))

    def response(self, power: Array) -> Array:
        """What a signal that gives the map this `power` adds to `amplitude`."""
        return self.level * (self._inverse @ power)

    @cached_property
    def _inverse(self) -> Array:
        scale = np.outer(*[np.sqrt(np.abs(self.fisher.diagonal()))] * 2)
        return np.linalg.inv(self.fisher / scale) / scale


@dataclass(frozen=True)
class Survey:
    """A periodic map with its spectrum, noise and mask, in standard deviations of the field."""

    settings: DensitySettings
    grid: Grid
    power: Array
    sigma: Array
    mask: Array
    #: Without one, refield's default solver makes the maps.
    optimiser: Optimiser | None = None
    response: Operator | None = None

    @classmethod
    def draw(
        cls, settings: DensitySettings, optimiser: Optimiser | None, rng: np.random.Generator
    ) -> "Survey":
        """One with new stars in its mask."""
        grid = Grid((settings.pixels,) * 2, settings.box)
        if settings.layout == "authors":
            mask = ring_mask(settings.pixels, settings.stars, rng)
            sigma = patchy_noise(settings.pixels, *settings.noise)
        else:
            mask = star_mask(grid.shape, stars=settings.stars, rng=rng)
            sigma = uneven_noise(grid.shape, *settings.noise)
        return cls(settings, grid, _spectrum(grid, settings)[0], sigma, mask, optimiser)

    @property
    def unit(self) -> float:
        """The standard deviation of the density contrast."""
        return _spectrum(self.grid.with_spin(0), self.settings)[1]

    @cached_property
    def bands(self) -> Bands:
        """Equal bands up to the Nyquist frequency. The last holds the grid's corners too."""
        edges = np.linspace(0, self.grid.nyquist, self.settings.bands + 1)
        return Bands([*edges[:-1], 1.001 * self.grid.wavenumbers.max()])

    @cached_property
    def layout(self) -> BandLayout:
        """The band of each mode."""
        return BandLayout(self.grid, self.bands, self.power > 0)

    @property
    def quiet(self) -> Array:
        """The observed pixels in which the noise is low."""
        return self.mask & (self.sigma < LOW_NOISE)

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A field, and its observation."""
        truth = gaussian_field(self.grid, self.power, rng=rng)
        return truth, self.observe(truth, rng)

    def observe(self, field: Array, rng: np.random.Generator) -> Array:
        """The data that this field gives."""
        signal = self.response(field) if self.response else field
        return observe(signal, noise=self.sigma, mask=self.mask, rng=rng)

    def fiducial(self, level: Array | float) -> Array:
        """The true spectrum, times a `level` in each band."""
        return self.power * self.layout.spread(np.broadcast_to(level, len(self.layout)))

    def filter(self, level: Array | None = None) -> WienerFilter:
        """The Wiener filter for the true spectrum, or for a fiducial."""
        power = self.power if level is None else self.fiducial(level)
        make = self.optimiser.filter if self.optimiser else WienerFilter
        return make(self.grid, power, noise=self.sigma, mask=self.mask, response=self.response)

    def map(self, data: Array, **changes: Any) -> Array:
        """The filtered map, by a survey with these `changes`. They may be wrong on purpose."""
        wiener = replace(self, **changes).filter()
        solution = wiener.form.solve(wiener.model.checked(np.nan_to_num(data)), wiener.solver)
        return wiener.model.field(solution.white_modes)

    def scramble(self, rng: np.random.Generator) -> Array:
        """The paper's fiducial over the true spectrum: a random factor for each band."""
        return rng.uniform(*self.settings.scramble, len(self.layout))

    def problem(self, level: Array | float = 1.0) -> BandProblem:
        """The filter at a fiducial, with the bands of its modes."""
        return BandProblem.of_filter(
            self.layout, self.filter(np.broadcast_to(level, len(self.layout)))
        )

    def method(self, form: BiasForm | None = None, **options: Any) -> Simulations:
        """The paper's recipe with this form of the noise bias, or with that of the settings."""
        options.setdefault("rows", self.settings.rows)
        return _METHODS[form or self.settings.bias](**options)

    def estimate(
        self,
        data: Array,
        level: Array | float,
        rng: np.random.Generator,
        method: Method | None = None,
    ) -> Estimate:
        """One pass from a fiducial. By default, bias and Fisher matrix come from one simulation."""
        found = (method or self.method()).calibrate(self.problem(level), rng)
        level = np.broadcast_to(level, len(self.layout))
        return Estimate(level, self.statistics(data, level), found.bias, found.fisher)

    def statistics(self, data: Array, level: Array | float = 1.0) -> Array:
        """E_l of eq. 2.18."""
        problem = self.problem(level)
        return problem.power(problem.filter(problem.model.checked(data)))

    def optimal_errors(self, rng: np.random.Generator) -> Array:
        """Those of converged maps at the true spectrum, by which any estimate can be judged."""
        found = self.method("noise-alone").calibrate(replace(self, optimiser=None).problem(), rng)
        return Estimate(np.ones(len(self.layout)), found.bias, found.bias, found.fisher).error

    def workspace(
        self, method: str, rng: np.random.Generator, level: Array | float = 1.0
    ) -> BandPowerWorkspace:
        """refield's estimator. Its amplitudes are relative to the fiducial."""
        options: dict[str, Any] = {"noise": self.sigma, "mask": self.mask, "method": method}
        return BandPowerWorkspace(self.grid, self.fiducial(level), self.bands, rng=rng, **options)

    def band_power(self, field: Array) -> Array:
        """The plain power of a complete field."""
        return measure_spectrum(field, self.grid, self.bands).power

    def describe(self, truth: Array, data: Array, fit: WienerFit) -> dict[str, Any]:
        """What the figures show of any case. With spin 2, `truth` and the map are of shear."""
        layout = self.layout
        return {
            "box": self.settings.box,
            "unit": self.unit,
            "mask": self.mask,
            "sigma": self.sigma,
            "truth": truth,
            "data": data,
            "mean": fit.mean,
            "energy": fit.convergence.history["energy"],
            "k": layout.averages(self.grid.wavenumbers)[layout.wanted],
            "reference": layout.averages(self.power)[layout.wanted],
            "truth_power": self.band_power(truth),
            "map_power": self.band_power(fit.mean),
        }

    def record(self, name: str, amplitude: Array, error: Array) -> dict[str, Any]:
        """The entries ``name`` and ``name_error``, in the shape of the bands."""
        shape = self.layout.wanted.shape
        return {name: amplitude.reshape(shape), f"{name}_error": error.reshape(shape)}


def _spectrum(grid: Grid, settings: DensitySettings) -> tuple[Array, float]:
    """Eq. 3.1 for each mode, scaled to unit variance; and the standard deviation that it had."""
    knee = settings.knee
    law = broken_power_law(
        amplitude=settings.amplitude * knee, knee=knee, low_index=1, high_index=-2
    )
    power = mode_power(grid, law)
    variance = float(grid.pixel_variance(power / grid.pixel_volume))
    return power / variance, variance**0.5


def ring_mask(pixels: int, stars: int, rng: np.random.Generator) -> Array:
    """A round footprint with a central hole, and with smaller holes at random places."""
    y, x = unit_square((pixels, pixels))
    radius = np.hypot(x - 0.5, y - 0.5)
    in_margin = np.maximum(np.abs(x - 0.5), np.abs(y - 0.5)) > 0.5 - _MARGIN
    mask = (radius >= _CENTRAL_RADIUS) & ~(in_margin & (radius > _OUTER_RADIUS))
    for size in np.resize(_STAR_RADII, stars):
        star_x, star_y = rng.random(2)
        mask &= np.hypot(x - star_x, y - star_y) >= size
    return mask


def patchy_noise(pixels: int, low: float, high: float) -> Array:
    """A standard deviation with two rows of four peaks."""
    y, x = np.indices((pixels, pixels)) / pixels
    return low + (high - low) * (np.sin(2 * np.pi * y) * np.cos(4 * np.pi * x)) ** 2
