"""Section 3.4 and appendix C: the shear of the same field, under the same mask and noise."""

import numpy as np

from refield.estimators.shear.kaiser_squires import kaiser_squires
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.mocks.noise import observe
from refield.papers.horowitz2019.settings import DensitySettings
from refield.papers.horowitz2019.survey import Survey, density_power
from refield.spaces.grid import Grid
from refield.spectra.shear import shear_gain
from refield.support.arrays import Array

# The widths, in pixels, among which Kaiser-Squires gets its best.
_SMOOTHINGS = (0.0, 0.4, 0.5, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0)


def reconstruct(
    *,
    case: Record,
    settings: DensitySettings,
    b_share: float,
    epsilon: float,
    rng: np.random.Generator,
) -> Record:
    """Figs. 9 and 10; or with a `b_share` above 0, Figs. 14 to 16."""
    scalar = Grid(case["mask"].shape, settings.box)
    grid = scalar.with_spin(2)
    # The mass sheet causes no shear, and the paper's mock has no mean shear in its place.
    power = density_power(scalar, settings) * shear_gain(grid)
    survey = Survey(settings, grid, np.stack([power, b_share * power]), case["sigma"], case["mask"])
    e = case["truth"]
    kappa = np.stack([e - e.mean(), gaussian_field(scalar, b_share * power, rng=rng)])
    shear = grid.to_field(np.stack([scalar.to_modes(each) for each in kappa]))
    data = observe(shear, noise=survey.sigma, mask=survey.mask, rng=rng)

    fit, workspace = survey.optimise(data, epsilon), survey.recipe(epsilon, rng)
    result = workspace.estimate(data)
    mean = np.stack([scalar.to_field(each) for each in grid.to_modes(fit.mean)])
    direct = kaiser_squires(data, grid).kappa_e
    smoothed = [scalar.smooth(direct, sigma=width * scalar.pixel[0]) for width in _SMOOTHINGS]

    def error(estimate: Array) -> float:
        return float(np.std((estimate - kappa[0])[survey.mask]))

    return {
        **survey.describe(shear, data, fit, result),
        "truth": kappa,
        "mean": mean,
        "fisher": workspace.calibration.fisher,
        "leakage": result.leakage,
        "wiener_error": error(mean[0]),
        "direct_error": min(map(error, smoothed)),
    }
