from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy.optimize import minimize

from references import grid_covariance
from refield import Grid
from refield.estimators.bandpowers.exact import Exact
from refield.papers.horowitz2019 import band_measures
from refield.papers.horowitz2019.measures import accuracy
from refield.papers.horowitz2019.noise_alone import noise_power
from refield.papers.horowitz2019.optimiser import Optimiser, falls
from refield.papers.horowitz2019.shear import Shear, with_b
from refield.papers.horowitz2019.survey import Estimate, Survey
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


def test_the_optimiser_stops_after_a_streak_of_small_changes(rng):
    survey = small_survey(rng, Optimiser(0.1, 10, streak=3))
    small = survey.filter().fit(survey.simulate(rng)[1]).convergence.history["energy"] <= 0.1
    streaks = small[2:] & small[1:-1] & small[:-2]
    assert streaks[-1]
    assert not streaks[:-1].any()


@pytest.mark.parametrize("block", ["density", "small"])
def test_the_mocks_have_the_authors_spectrum_and_noise(block, rng):
    settings = getattr(planned("horowitz2019", scale="paper").settings, block)
    survey = Survey.draw(settings, None, rng)
    k = survey.grid.wavenumbers
    theirs = 100 * k / (1 + (k / 0.05) ** 3)
    assert (survey.unit**2 * survey.power)[survey.power > 0] == pytest.approx(
        theirs[survey.power > 0]
    )
    noise = survey.unit * survey.sigma
    assert (noise.min(), noise.max()) == pytest.approx((0.01, 0.11), rel=0.01)


def small_survey(rng, optimiser=None):
    settings = planned("horowitz2019").settings.small
    return Survey.draw(settings.model_copy(update={"pixels": 16, "box": 345}), optimiser, rng)


@pytest.mark.parametrize("b_share", [None, 0.5])
def test_simulations_of_noise_alone_average_to_dense_algebra(b_share, rng):
    survey = small_survey(rng)
    survey = with_b(survey, b_share) if b_share else survey
    problem = survey.problem()
    exact = Exact().calibrate(problem, rng)
    found = survey.method("noise-alone", realisations=12).calibrate(problem, rng)
    assert found.bias == pytest.approx(exact.bias, rel=0.15)
    assert found.fisher.diagonal() == pytest.approx(exact.fisher.diagonal(), rel=0.15)
    noise = [each.bias.sum() - each.fisher.sum() for each in (found, exact)]
    assert noise[0] == pytest.approx(noise[1], rel=0.1)


def test_even_noise_without_a_mask_needs_only_one_simulation(rng):
    survey = small_survey(rng)
    white, everywhere = 1.0 * (survey.power > 0), np.ones_like(survey.mask)
    power = white * survey.grid.pixel_volume
    survey = replace(survey, power=power, sigma=2.0 * everywhere, mask=everywhere)
    # Each mode adds S N / (S + N)^2 / 2. The first band's noise has the mean too, and is left out.
    expected = survey.layout.counts * 4 / 25 / 2
    assert noise_power(survey.problem(), rng)[1:] == pytest.approx(expected[1:], rel=1e-3)


def test_the_measures_of_band_powers_on_gaussian_draws(rng):
    fisher = np.array([[40.0, 10.0], [10.0, 60.0]])
    result = Estimate(np.ones(2), np.zeros(2), np.zeros(2), fisher)
    powers = rng.multivariate_normal([0, 0], 4 * fisher, 2000)
    assert band_measures.scatter(result, powers + 30)["scatter"] == pytest.approx(2, rel=0.05)
    shift = band_measures.one_against_many(result, {"noise-alone": powers})
    assert shift["overall"] == pytest.approx(2 / fisher.sum() ** 0.5, rel=0.05)


def test_raw_data_lie_below_their_noise_only_by_chance(rng):
    sigma = rng.uniform(0.1, 0.4, 500)
    scores = [accuracy(rng.normal(0, sigma), sigma)["below_noise"] for _ in range(400)]
    assert (np.mean(scores), np.std(scores)) == pytest.approx((0, 1), abs=0.15)


def test_each_rule_can_pass_and_fail():
    accurate = either("residual", 0.2, 0.4)
    recovered = each_of({"pull": 1.5, "offset_pull": 3}, 2.5, 5)
    examples = {
        "density map is accurate": each_of({"residual": 0.2, "below_noise": 5}, 0.4, 2),
        "just inside the mask": either("border", 0.4, 0.2),
        "Small holes": either("holes", 0.4, 0.6),
        "lacks much": either("kept", 0.5, 0.8),
        "starting point": either("restarted", 1.2, 0.6, 1.6),
        "Conjugate gradients": either("rival", 0.9, 0.4, 2.5),
        "grow with the map": either("factor", 3, 0.9, 6),
        "despite mask and noise": recovered,
        "gives the covariance": either("scatter", 1.1, 0.7, 1.3),
        "A few rows": either("shift", 0.5, 1.5),
        "suppressed on all scales": either("most_kept", 0.6, 0.8),
        "still recover": recovered,
        "to 1e-4": either("observed", 5e-5, 2e-4),
        "further from direct": [{"masked": 2, "observed": 1}, {"masked": 0.5}],
        "As its tolerance falls": either("least_gain", 5, 1.5),
        "a fraction of direct": either("cost", 0.05, 0.2),
        "from noise alone": either("worst", 0.8, 1.2),
        "from signal plus noise": either("worst_with_signal", 0.8, 1.2),
        "errors of the band powers": either("errors", 0.1, 0.3),
        "simulation of the noise": either("overall", 0.005, 0.02),
        "simulation of signal": either("overall_with_signal", 0.005, 0.02),
        "peaks on its diagonal": either("rises", 0, 1),
        "CMB map is accurate": each_of({"residual": 0.05, "below_noise": 5}, 0.15, 2),
        "long modes in the hole": either("explained", 0.3, 0.05),
        "red spectrum": [{"iterations": 300, "blue": 100}, {"iterations": 100}],
        "suffices for the CMB map": either("gap_in_noise", 0.05, 0.2),
        "converges last": each_of(
            {"hole": 0.5, "observed": 0.01, "tight_hole": 0.1}, 0.15, 0.1, 0.3
        ),
        "suffices for the power": either("power", 0.5, 1.5),
        "Without a mask": [{"unmasked": 40, "iterations": 100}, {"unmasked": 60}],
        "fewer iterations than": each_of(
            {"lbfgs": 100, "messenger": 500, "dual": 200}, 150, 140, 140
        ),
        "map from shear": accurate,
        "Kaiser-Squires": [{"error": 0.4, "direct": 0.5}, {"error": 0.48}],
        "the shear's spectrum": recovered,
        "together with B": accurate,
        "more power than the true B": either("excess", 30, 0.5),
        "mostly from E into B": each_of({"into_b": 0.9, "into_e": 1e-4}, 0.3, -0.05),
        "removes the E power": either("left", 0.2, 0.8),
        "Noise hides": either("b_error", 10, 0.5),
    }
    check_rules("horowitz2019", examples)
