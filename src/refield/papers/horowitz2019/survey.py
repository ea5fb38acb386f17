"""The mock survey of section 3.1, and the paper's way of analysing any such survey."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.estimators.bandpowers.problem import Method
from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.bandpowers.simulations import Simulations
from refield.estimators.bandpowers.workspace import BandPowerWorkspace
from refield.estimators.wiener.filter import WienerFilter, WienerFit
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.mocks.masks import star_mask
from refield.mocks.noise import observe, uneven_noise
from refield.papers.horowitz2019.settings import DensitySettings
from refield.solvers.lbfgs import LBFGS
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spectra.analytic import broken_power_law
from refield.spectra.evaluate import mode_power
from refield.support.arrays import Array


@dataclass(frozen=True)
class Survey:
    """A periodic map with its spectrum, noise and mask."""

    settings: DensitySettings
    grid: Grid
    power: Array
    sigma: Array
    mask: Array

    @classmethod
    def draw(cls, settings: DensitySettings, rng: np.random.Generator) -> "Survey":
        """A new mask, with eq. 3.1 scaled to unit variance."""
        grid = Grid((settings.pixels,) * 2, settings.box)
        mask = star_mask(grid.shape, stars=settings.stars, rng=rng)
        sigma = uneven_noise(grid.shape, *settings.noise)
        return cls(settings, grid, density_power(grid, settings), sigma, mask)

    @property
    def bands(self) -> Bands:
        """Equal bands that hold every mode."""
        return Bands(np.linspace(0, 1.001 * self.grid.wavenumbers.max(), self.settings.bands + 1))

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A field, and its observation."""
        truth = gaussian_field(self.grid, self.power, rng=rng)
        return truth, observe(truth, noise=self.sigma, mask=self.mask, rng=rng)

    def filter(self, **options: Any) -> WienerFilter:
        """This survey's Wiener filter."""
        return WienerFilter(self.grid, self.power, noise=self.sigma, mask=self.mask, **options)

    def optimise(self, data: Array, epsilon: float) -> WienerFit:
        """The paper's map: L-BFGS without a preconditioner, until chi^2 changes by `epsilon`."""
        return self.filter(form="signal", **_paper_solver(epsilon)).fit(data)

    def workspace(
        self, method: str | Method, rng: np.random.Generator, **options: Any
    ) -> BandPowerWorkspace:
        """Bias and Fisher matrix by any method."""
        options |= {"noise": self.sigma, "mask": self.mask, "method": method, "rng": rng}
        return BandPowerWorkspace(self.grid, self.power, self.bands, **options)

    def recipe(
        self, epsilon: float, rng: np.random.Generator, realisations: int = 1
    ) -> BandPowerWorkspace:
        """Bias and Fisher matrix as the paper finds them."""
        method = Simulations(realisations=realisations, rows=self.settings.rows)
        return self.workspace(method, rng, **_paper_solver(epsilon))

    def describe(self, truth: Array, data: Array, fit: WienerFit, result: BandPowers) -> Record:
        """What the figures show of any case. With spin 2, `truth` and the map are of shear."""
        truth_power, map_power = (
            measure_spectrum(each, self.grid, self.bands).power for each in (truth, fit.mean)
        )
        return {
            "box": self.settings.box,
            "mask": self.mask,
            "sigma": self.sigma,
            "truth": truth,
            "data": data,
            "mean": fit.mean,
            "energy": fit.convergence.history["energy"],
            "k": result.k,
            "reference": result.reference,
            "truth_power": truth_power,
            "map_power": map_power,
            **estimate_record("recipe", result),
        }


def density_power(grid: Grid, settings: DensitySettings) -> Array:
    """Eq. 3.1 for each mode, scaled to unit variance."""
    power = mode_power(grid, broken_power_law(knee=settings.knee, low_index=1, high_index=-2))
    return power / grid.pixel_variance(power / grid.pixel_volume)


def estimate_record(name: str, result: BandPowers) -> dict[str, Any]:
    """The entries ``name``, ``name_error`` and so on."""
    return {
        name: result.amplitude,
        f"{name}_error": result.amplitude_error,
        f"{name}_covariance": result.covariance,
        f"{name}_share": result.monte_carlo_share,
        f"{name}_solves": result.solves,
    }


def _paper_solver(epsilon: float) -> dict[str, Any]:
    # With an exact line search, a longer memory gives the same iterates at a higher cost.
    return {"solver": LBFGS(rule="energy", tolerance=epsilon, memory=1), "preconditioner": np.copy}
