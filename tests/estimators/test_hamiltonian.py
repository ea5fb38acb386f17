import numpy as np
import pytest

from references import grid_covariance
from refield import Grid, InputError, RefieldWarning, Sphere, lognormal_map
from refield.estimators.density import sampling
from refield.mocks import lognormal_field, poisson_counts
from refield.operators import SurveyWindow
from refield.sampling import dynamics
from refield.spectra import matern
from refield.validation import coverage


@pytest.mark.parametrize("adjusted", [False, True])
def test_moments_match_importance_sampling(adjusted, rng):
    grid, spectrum = Grid(5), matern(amplitude=2, knee=1.5, index=-2)
    counts, share = np.array([0, 6, 1, 0, 0]), np.array([2, 1, 0.5, 0, 1])
    covariance = np.log1p(grid_covariance(grid, spectrum))
    s = rng.multivariate_normal(-np.diag(covariance) / 2, covariance, 400_000)
    weights = np.exp(s @ counts - np.exp(s) @ share)
    mean = np.average(s, axis=0, weights=weights)
    std = np.sqrt(np.average((s - mean) ** 2, axis=0, weights=weights))

    fit = lognormal_map(counts, grid, spectrum, completeness=share, mean_count=1)
    posterior = fit.sample_posterior(1500, adjusted=adjusted, rng=rng)
    assert np.allclose(posterior.log_mean, mean, atol=0.05)
    assert np.allclose(posterior.log_std, std, rtol=0.06)
    assert np.allclose(1 + posterior.mean, np.average(np.exp(s), 0, weights), rtol=0.06)
    assert posterior.report.highest_r_hat < 1.01


@pytest.mark.parametrize("sphere", [False, True])
def test_mean_is_unbiased_and_intervals_cover(sphere, rng):
    if sphere:
        space, spectrum = Sphere(8), matern(amplitude=0.05, knee=8, index=-2)
        share = np.abs(space.directions()[:, 2]) > 0.2
    else:
        space, spectrum = Grid((12, 12, 12), 96.0), matern(amplitude=20_000, knee=0.06, index=-2)
        share = SurveyWindow(radial=lambda r: np.exp(-r / 20)).completeness(space)
    options = {"completeness": share, "mean_count": 4}
    covered, offsets = [], []
    for _ in range(8):
        delta = lognormal_field(space, spectrum, rng=rng)
        fit = lognormal_map(
            poisson_counts(delta, space, rng=rng, **options), space, spectrum, **options
        )
        posterior = fit.sample_posterior(80, chains=1, burn_in=25, rng=rng)
        covered.append(coverage(posterior.log_mean, posterior.log_std, np.log1p(delta)))
        offsets.append([np.mean(each - delta) for each in (posterior.mean, fit.delta)])
    (offset, map_offset), error = (
        np.mean(offsets, axis=0),
        np.std(offsets, axis=0, ddof=1)[0] / 8**0.5,
    )
    print(f"coverage {np.mean(covered):.3f}; {offset:.3f} +- {error:.3f}; MAP {map_offset:.3f}")
    assert np.mean(covered) == pytest.approx(0.68, abs=0.03)
    assert abs(offset) < 3.5 * error
    assert map_offset < offset - 0.01


def test_stiff_peaks_neither_shorten_the_leap_nor_lose_their_width(rng):
    grid, counts = Grid((24, 24)), rng.poisson(1, (24, 24))
    counts[::6, ::6] = 2500
    fit = lognormal_map(counts, grid, matern(amplitude=6, knee=1.5, index=-2), mean_count=1)
    posterior = fit.sample_posterior(150, rng=rng)
    # So many counts fix their cell alone, to 1 / sqrt(N).
    assert posterior.log_std[::6, ::6].mean() == pytest.approx(1 / 50, rel=0.06)
    assert posterior.report.leaps < 25


def test_an_unstable_leap_is_noticed_and_shortened(fit, rng, monkeypatch):
    exact = fit.sample_posterior(300, adjusted=True, rng=rng)
    monkeypatch.setattr(dynamics, "_STIFF_PHASE", 3.0)
    monkeypatch.setattr(dynamics, "_LONGEST_STEP", 3.0)
    monkeypatch.setattr(dynamics, "_DRAW", 6.0)
    posterior = fit.sample_posterior(200, rng=rng)
    assert posterior.log_std.mean() == pytest.approx(exact.log_std.mean(), rel=0.15)


@pytest.fixture
def fit(rng):
    counts = rng.poisson(3, (10, 8))
    return lognormal_map(counts, Grid((10, 8)), matern(knee=1, index=-2), periodic=False)


def test_a_seed_fixes_the_draws_and_kept_ones_give_the_moments(fit):
    first, second = (
        fit.sample_posterior(10, keep=20, rng=np.random.default_rng(3)) for _ in range(2)
    )
    assert np.array_equal(first.samples, second.samples)
    assert np.allclose(first.samples.mean(axis=0), first.mean, atol=1e-5)
    assert np.allclose(first.samples.std(axis=0, ddof=1), first.std, atol=1e-5)
    with pytest.raises(InputError, match="at least 4 samples"):
        fit.sample_posterior(0)


def test_chains_that_hardly_move_draw_a_warning(fit, rng, monkeypatch):
    monkeypatch.setattr(dynamics, "_MOST_STEPS", 1)
    monkeypatch.setattr(dynamics, "_TARGET_ACCEPTANCE", 1.1)
    with pytest.warns(RefieldWarning, match="have not mixed"):
        fit.sample_posterior(50, adjusted=True, rng=rng)


@pytest.mark.parametrize(
    ("acceptance", "apart", "cells", "mixed"),
    [(0.9, 0.0, 0, True), (0.1, 0.0, 0, False), (0.9, 0.7, 500, False), (0.9, 3.0, 1, False)],
    ids=["independent", "rejected", "all cells a little apart", "one cell far apart"],
)
def test_each_sign_of_poor_mixing_is_enough_alone(acceptance, apart, cells, mixed, rng):
    draws = rng.standard_normal((2, 100, 500))
    draws[0, :, :cells] += apart
    # Gelman and Rubin's ratio of the pooled to the mean variance, over the halves of the chains.
    halves = draws.reshape(4, 50, 500)
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    r_hat = np.sqrt(49 / 50 + halves.mean(axis=1).var(axis=0, ddof=1) / within)
    report = sampling.ChainReport(2, 200, acceptance, 10, 200, 100, np.median(r_hat), r_hat.max())
    assert report.mixed == mixed
