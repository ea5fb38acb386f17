from itertools import islice

import numpy as np
import pytest
from scipy.optimize import minimize

from references import grid_covariance
from refield.papers.horowitz2019.optimiser import Optimiser, falls
from refield.papers.horowitz2019.shear import Shear
from refield.papers.horowitz2019.survey import Survey
from refield.spaces.grid import Grid
from verdicts import check_rules, each_of, either, planned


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


def test_each_rule_can_pass_and_fail():
    accurate, recovered = either("quiet", 0.2, 0.4), either("pull", 1.5, 2.5)
    examples = {
        "density map is accurate": accurate,
        "just inside the mask": either("border", 0.7, 0.4),
        "Small holes": either("holes", 0.4, 0.6),
        "lacks much": either("kept", 0.5, 0.8),
        "starting point": either("restarted", 1.2, 0.6, 1.6),
        "Conjugate gradients": either("rival", 0.9, 0.4, 2.5),
        "grow with the map": either("factor", 3, 0.9, 6),
        "the density's spectrum": recovered,
        "is the covariance": either("chance", 0.4, 0.001, 0.999),
        "A few rows": either("shift", 0.5, 1.5),
        "suppressed on all scales": either("most_kept", 0.6, 0.8),
        "still recover": recovered,
        "to 1e-4": either("seen", 5e-5, 2e-4),
        "further from direct": [{"hidden": 2, "seen": 1}, {"hidden": 0.5}],
        "As epsilon falls": either("least_gain", 5, 1.5),
        "a fraction of direct": either("cost", 0.05, 0.2),
        "within one sigma": either("worst", 0.8, 1.2),
        "errors of the band powers": either("errors", 0.1, 0.3),
        "One simulation": either("change", 0.005, 0.02),
        "One pass": either("from_best", 0.5, 1.5),
        "peaks on its diagonal": either("rises", 0, 1),
        "CMB map is accurate": either("residual", 0.05, 0.15),
        "long modes in the hole": either("explained", 0.3, 0.05),
        "red spectrum": [{"iterations": 300, "blue": 100}, {"iterations": 100}],
        "little more": [{"iterations": 150, "blue": 100}, {"iterations": 250}],
        "suffices for the CMB map": either("seen", 0.005, 0.02),
        "converges last": each_of({"hole": 0.5, "seen": 0.01, "tight_hole": 0.1}, 0.15, 0.1, 0.3),
        "suffices for the power": either("power", 0.5, 1.5),
        "Without a mask": [{"unmasked": 40, "iterations": 100}, {"unmasked": 60}],
        "fewer iterations than": each_of(
            {"lbfgs": 100, "messenger": 500, "dual": 200}, 150, 140, 140
        ),
        "faster of the two": [{"lbfgs": 100, "messenger": 500, "dual": 200}, {"dual": 400}],
        "map from shear": accurate,
        "Kaiser-Squires": [{"error": 0.4, "direct": 0.5}, {"error": 0.6}],
        "the shear's spectrum": recovered,
        "together with B": accurate,
        "more power than the true B": either("excess", 30, 0.5),
        "mostly from E into B": each_of({"into_b": 0.9, "into_e": 1e-4}, 0.3, -0.05),
        "removes the E power": either("left", 0.2, 0.8),
        "Noise hides": either("b_error", 10, 0.5),
    }
    check_rules("horowitz2019", examples)
