from itertools import islice

import numpy as np
import pytest
from scipy.optimize import minimize

from references import grid_covariance
from refield.papers.horowitz2019.optimiser import Optimiser, falls
from refield.papers.horowitz2019.shear import Shear
from refield.papers.horowitz2019.survey import Survey
from refield.spaces.grid import Grid
from verdicts import planned


def test_the_shear_passes_the_dot_test(rng):
    shear, x, y = Shear(Grid((9, 12), 5.0)), rng.normal(size=(9, 12)), rng.normal(size=(2, 9, 12))
    assert np.vdot(shear(x), y) == pytest.approx(np.vdot(x, shear.adjoint(y)))


def test_the_optimiser_keeps_pace_with_scipys_on_the_pixels(rng):
    def spectrum(k):
        return 30 / (1 + (k / 0.3) ** 2)

    grid = Grid((16, 16))
    mask, sigma = rng.random(grid.shape) > 0.3, rng.uniform(0.05, 1, grid.shape)
    data, weights = mask * rng.normal(size=grid.shape), (mask / sigma**2).ravel()
    curvature = np.linalg.inv(grid_covariance(grid, spectrum)) + np.diag(weights)
    source, theirs = weights * data.ravel(), []
    minimize(
        lambda s: (s @ curvature @ s - 2 * source @ s, 2 * (curvature @ s - source)),
        np.zeros(data.size),
        jac=True,
        method="L-BFGS-B",
        callback=lambda intermediate_result: theirs.append(-intermediate_result.fun),
        options={"maxcor": 5, "maxiter": 40, "ftol": 0},
    )
    wiener = Optimiser(0.1, 5).filter(grid, spectrum(grid.wavenumbers), noise=sigma, mask=mask)
    ours = list(islice(falls(wiener.solver, wiener.form.system(data)), 40))
    left = source @ np.linalg.solve(curvature, source) - np.array([ours, theirs])[:, [9, 19, 39]]
    assert np.all(np.abs(np.log(left[0] / left[1])) < np.log(1.5))


def test_the_density_has_structure(rng):
    settings = planned("horowitz2019", scale="default").settings.density
    truth = Survey.draw(settings, None, rng).simulate(rng)[0]
    assert np.corrcoef(truth[1:].ravel(), truth[:-1].ravel())[0, 1] > 0.5
