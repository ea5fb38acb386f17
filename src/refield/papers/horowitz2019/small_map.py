"""Section 3.2: an iterative map against direct inversion."""

import numpy as np

from refield.estimators.wiener import wiener_filter
from refield.io.records import Record
from refield.mocks.gaussian import gaussian_field
from refield.papers.horowitz2019.settings import DensitySettings
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.spaces.grid import Grid
from refield.spectra.analytic import broken_power_law
from refield.spectra.evaluate import mode_power
from refield.support.arrays import Array


def density_model(settings: DensitySettings) -> tuple[Grid, Array]:
    """The grid, and eq. 3.1 scaled to unit variance on it."""
    grid = Grid((settings.pixels,) * 2, settings.box)
    power = mode_power(grid, broken_power_law(knee=settings.knee, low_index=1, high_index=-2))
    return grid, power / grid.pixel_variance(power / grid.pixel_volume)


def simulate(*, settings: DensitySettings, rng: np.random.Generator) -> Record:
    grid, power = density_model(settings)
    y, x = (axis / settings.box for axis in grid.coordinates())
    mask = np.hypot(x - 0.5, y - 0.5) < 0.47
    for hole_x, hole_y, radius in rng.uniform((0, 0, 0.01), (1, 1, 0.04), (settings.holes, 3)):
        mask &= np.hypot(x - hole_x, y - hole_y) > radius
    sigma = np.broadcast_to(np.interp(x, (0, 1), settings.noise), grid.shape)
    truth = gaussian_field(grid, power, rng=rng)
    data = np.where(mask, truth + sigma * rng.standard_normal(grid.shape), np.nan)
    return {"truth": truth, "data": data, "sigma": sigma, "mask": mask, "box": settings.box}


def reconstruct(*, mock: Record, settings: DensitySettings, epsilon: float) -> Record:
    solver = ConjugateGradient(rule="energy", tolerance=epsilon)
    fit = wiener_filter(mock["data"], *density_model(settings), noise=mock["sigma"], solver=solver)
    return {"mean": fit.mean, "iterations": fit.convergence.iterations}


def invert_directly(*, mock: Record, settings: DensitySettings) -> Record:
    grid, power = density_model(settings)
    correlation = grid.kernel_of(power / grid.pixel_volume)
    mask = mock["mask"]
    (y, x), (seen_y, seen_x) = np.indices(grid.shape).reshape(2, -1, 1), np.nonzero(mask)
    cross = correlation[y - seen_y, x - seen_x]
    covariance = cross[mask.ravel()] + np.diag(mock["sigma"][mask] ** 2)
    return {"mean": (cross @ np.linalg.solve(covariance, mock["data"][mask])).reshape(grid.shape)}
