"""Each estimator of a density against a general-purpose optimiser or dense algebra."""

import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.special import xlogy

from references import circulant, grid_covariance, grid_wavenumbers, sphere_covariance
from refield import (
    ConvergenceError,
    Grid,
    InputError,
    RefieldWarning,
    Sphere,
    gapmap,
    inverse_weighting,
    least_squares_density,
    lognormal_gaussian_map,
    lognormal_map,
)
from refield.estimators.density.counts import CountScatter
from refield.mocks import lognormal_field, poisson_counts
from refield.operators import NonlinearBias, PowerLawBias, SurveyWindow
from refield.solvers import NewtonCG
from refield.spectra import lognormal_spectrum, matern
from refield.validation import relative_error

GRID, SPECTRUM = Grid((6, 5), pixel=2.0), matern(amplitude=12, knee=0.8, index=-2)
COVARIANCE = grid_covariance(GRID, SPECTRUM)
LOG_COVARIANCE = np.log1p(COVARIANCE)
VARIANCE = LOG_COVARIANCE[0, 0]
BLUR = circulant(np.exp(-(grid_wavenumbers(GRID.shape, GRID.size) ** 2) / 2))
BLUR = np.abs(BLUR) / np.abs(BLUR).sum(axis=1, keepdims=True)


@pytest.fixture
def survey(rng):
    share = rng.uniform(0.1, 1, GRID.shape) * (np.arange(5) > 0)
    delta = lognormal_field(GRID, SPECTRUM, rng=rng)
    return poisson_counts(delta, GRID, mean_count=3, completeness=share, rng=rng), share


def optimum(likelihood, mean=-VARIANCE / 2, covariance=LOG_COVARIANCE):
    """The most probable s, from values alone."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    objective = lambda x: x @ x / 2 + likelihood(np.exp(mean + root @ x))  # noqa: E731
    return mean + root @ minimize(objective, np.zeros(len(root)), jac="3-point", tol=1e-9).x


def poisson(counts, exposure, density):
    def likelihood(matter):
        mean = exposure.ravel() * density(matter)
        return np.sum(mean - xlogy(counts.ravel(), mean))

    return likelihood


def normalised(density):
    z, weights = np.polynomial.hermite_e.hermegauss(200)
    mean = np.average(density(np.exp(VARIANCE**0.5 * z - VARIANCE / 2)), weights=weights)
    return lambda matter: density(matter) / mean


def floor(u):
    return (u + np.sqrt(u**2 + 4 * 0.02**2)) / 2


@pytest.mark.parametrize("solver", ["newton-cg", "nonlinear-krylov"])
@pytest.mark.parametrize(
    ("bias", "density"),
    [
        (1.0, lambda m: m),
        (0.7, lambda m: 0.3 + 0.7 * m),
        (1.5, lambda m: floor(1.5 * m - 0.5)),
        (PowerLawBias(1.4), lambda m: m**1.4),
        (
            NonlinearBias(lambda d: np.log(2 + d) - 1, lambda d: 1 / (2 + d)),
            lambda m: np.log(1 + m),
        ),
    ],
)
def test_lognormal_map_with_local_bias(survey, bias, density, solver):
    counts, share = survey
    options = {"completeness": share, "mean_count": 3, "bias": bias, "solver": solver}
    fit = lognormal_map(counts, GRID, SPECTRUM, tolerance=1e-7, **options)
    best = optimum(poisson(counts, 3 * share, normalised(density)))
    assert np.allclose(fit.log_density.ravel(), best, atol=5e-4)
    assert np.allclose(fit.delta.ravel(), np.expm1(best), atol=2e-3)


def test_lognormal_map_with_scale_dependent_bias_and_a_mean_field(survey, rng):
    counts, share = survey
    bias = lambda k: 0.8 - 0.15 * k  # noqa: E731
    matrix = circulant(bias(grid_wavenumbers(GRID.shape, GRID.size)))
    mean = rng.normal(0, 0.3, GRID.shape)
    fit = lognormal_map(
        counts, GRID, SPECTRUM, completeness=share, mean_count=3, bias=bias, mean_field=mean
    )
    best = optimum(poisson(counts, 3 * share, lambda m: floor(1 + matrix @ (m - 1))), mean.ravel())
    assert np.allclose(fit.log_density.ravel(), best, atol=3e-3)


def test_lognormal_map_on_the_sphere(rng):
    sphere, spectrum = Sphere(2), matern(amplitude=0.3, knee=3, index=-2)
    share = 1.0 * (sphere.directions()[:, 2] > -0.5)
    delta = lognormal_field(sphere, spectrum, rng=rng)
    counts = poisson_counts(delta, sphere, mean_count=4, completeness=share, rng=rng)
    fit = lognormal_map(counts, sphere, spectrum, completeness=share, mean_count=4)
    covariance = sphere_covariance(2, fit.spectrum.gaussian[:6])
    best = optimum(poisson(counts, 4 * share, lambda m: m), -covariance[0, 0] / 2, covariance)
    assert np.allclose(fit.log_density, best, atol=1e-3)


@pytest.mark.parametrize("response", [None, BLUR, BLUR[::2]])
def test_lognormal_prior_with_gaussian_noise(response, rng):
    matrix = np.eye(30) if response is None else response
    shape = GRID.shape if len(matrix) == 30 else (15,)
    sigma, keep = rng.uniform(0.2, 0.6, len(matrix)), np.arange(len(matrix)) != 4
    data = matrix @ lognormal_field(GRID, SPECTRUM, rng=rng).ravel() + rng.normal(0, sigma)
    given = np.where(keep, data, np.nan).reshape(shape)
    fit = lognormal_gaussian_map(
        given, GRID, SPECTRUM, noise=sigma.reshape(shape), response=response, tolerance=1e-6
    )
    best = optimum(lambda m: np.sum(keep * ((matrix @ (m - 1) - data) / sigma) ** 2) / 2)
    assert np.allclose(fit.log_density.ravel(), best, atol=1e-4)


@pytest.mark.parametrize("solver", ["newton-cg", "nonlinear-krylov"])
@pytest.mark.parametrize(("response", "bias", "background"), [(None, 1.0, 0.0), (BLUR, 2.0, 0.2)])
def test_gapmap_is_the_constrained_minimum(survey, response, bias, background, solver):
    counts, share = survey
    counts[:3, 1:3] = 0
    seen, root = share.ravel() > 0, np.linalg.cholesky(COVARIANCE)
    exposure, data = 3 * share.ravel()[seen], counts.ravel()[seen]
    matrix = (
        exposure[:, None] * bias * ((np.eye(30) if response is None else response) @ root)[seen]
    )

    def objective(x):
        mean = np.maximum(exposure + background + matrix @ x, 1e-12)
        return x @ x / 2 + np.sum(mean - xlogy(data, mean)), x + matrix.T @ (1 - data / mean)

    positive = LinearConstraint(matrix, -exposure - background + 1e-3 * (data > 0))
    best = minimize(objective, np.zeros(30), jac=True, constraints=positive, tol=1e-13).x
    assert np.min(exposure + background + matrix @ best) < 1e-6, "the constraint must bind"
    options = {"response": response, "bias": bias, "background": background, "solver": solver}
    fit = gapmap(counts, GRID, SPECTRUM, completeness=share, mean_count=3, **options)
    assert relative_error(fit.delta.ravel(), root @ best) < 1e-4


def test_linear_estimators_match_their_formulae(survey):
    counts, share = survey
    exposure = share.ravel() * counts.sum() / share.sum()
    precision = np.linalg.inv(COVARIANCE) + np.diag(1.5**2 * exposure)
    fit = least_squares_density(counts, GRID, SPECTRUM, completeness=share, bias=1.5)
    exact = np.linalg.solve(precision, 1.5 * (counts.ravel() - exposure))
    assert relative_error(fit.delta.ravel(), exact) < 1e-4
    weighted = inverse_weighting(counts, completeness=share, mean_count=3).delta
    assert np.isnan(weighted[:, 0]).all()
    assert np.allclose(weighted[:, 1:], counts[:, 1:] / (3 * share[:, 1:]) - 1)


def test_steepest_selection_and_peaks_above_a_thousand(rng):
    grid = Grid((24, 24, 24), 47.0)
    spectrum = matern(amplitude=4000, knee=0.2, index=-1.6)
    delta = lognormal_field(grid, lognormal_spectrum(grid, spectrum), rng=rng)
    delta[12, 12, 12], delta[3, 20, 9] = 5000, 2000
    share = SurveyWindow(radial=lambda r: np.exp(-r / 2.5)).completeness(grid)
    counts = poisson_counts(delta, grid, mean_count=1, completeness=share, rng=rng)
    options = {"completeness": share, "mean_count": 1}
    with np.errstate(over="raise", invalid="raise"):
        fit = lognormal_map(counts, grid, spectrum, **options)
        gaussian = gapmap(counts, grid, spectrum, **options)
    assert share.min() < 1e-6
    assert fit.delta[12, 12, 12] == pytest.approx(5000, rel=0.1)
    assert gaussian.delta[12, 12, 12] < 1000
    assert gaussian.delta.min() > -1.01
    # Single precision keeps the promise of the default tolerance.
    exact = lognormal_map(counts, grid, spectrum, tolerance=1e-8, **options)
    assert fit.white_modes.dtype == np.complex64
    offset = fit.spectrum.variance / 2
    assert relative_error(fit.log_density + offset, exact.log_density + offset) < 1e-4
    observed = counts / share - 1
    additive = lognormal_gaussian_map(observed, grid, spectrum, noise=share**-0.5, tolerance=1e-3)
    assert additive.delta[12, 12, 12] == pytest.approx(5000, rel=0.1)


def test_memory_for_each_cell_leaves_room_for_256_cubed_in_3_gb(rng):
    grid, spectrum = Grid((48, 64, 50), pixel=2.0), matern(amplitude=4000, knee=0.2, index=-1.6)
    share = rng.uniform(0, 1, grid.shape)
    counts = rng.poisson(0.06 * share)
    tracemalloc.start()
    try:
        lognormal_map(counts, grid, spectrum, completeness=share)
        peak = tracemalloc.get_traced_memory()[1] + counts.nbytes + share.nbytes
    finally:
        tracemalloc.stop()
    print(peak / counts.size)
    assert peak / counts.size * 256**3 < 2.5e9  # The rest is for the interpreter.


@pytest.mark.parametrize("estimator", [lognormal_map, gapmap, least_squares_density])
def test_masks_and_padding(estimator):
    grid, spectrum = Grid(64), matern(amplitude=4, knee=0.3, index=-2)
    counts, mask = np.ones(64), np.arange(64) < 48
    counts[:2] = 9
    options = {"mask": mask, "mean_count": 1}
    wrapped = estimator(counts, grid, spectrum, **options).delta
    padded = estimator(counts, grid, spectrum, periodic=False, **options).delta
    assert wrapped[-1] > 1
    assert abs(padded[-1]) < 0.3
    counts[~mask] = np.resize([np.nan, -5, 1e9], 16)
    assert np.array_equal(estimator(counts, grid, spectrum, **options).delta, wrapped)


@pytest.mark.parametrize("estimator", [lognormal_map, gapmap])
def test_failures_are_named(estimator, survey):
    counts, share = survey
    for options, message in [
        ({"completeness": 0 * share, "mask": share > 2}, "No cell"),
        ({"completeness": -share}, "negative"),
        ({"completeness": share[1:]}, "shape"),
        ({"bias": -1.0}, "bias"),
        ({"mean_count": 0}, "mean count"),
    ]:
        with pytest.raises(InputError, match=message):
            estimator(counts, GRID, SPECTRUM, **options)
    with pytest.raises(InputError, match="no counts"):
        estimator(0 * counts, GRID, SPECTRUM)
    with pytest.warns(RefieldWarning, match="completeness 0"):
        estimator(counts + 1, GRID, SPECTRUM, completeness=share)
    with pytest.raises(ConvergenceError):
        estimator(counts, GRID, SPECTRUM, solver=NewtonCG(max_iterations=1))


def test_the_scatter_of_counts_is_measured_beyond_shot_noise_and_has_its_error(rng):
    expected = rng.uniform(0.5, 1.5, 4000) * 20
    # Counts with a gamma-distributed rate: its variance is 1 / shape.
    clustered = rng.poisson(expected * rng.gamma(4, 1 / 4, expected.size))
    assert CountScatter.of(clustered, expected, 0.25).measured == pytest.approx(0.25, rel=0.1)
    plain = [CountScatter.of(rng.poisson(expected), expected, 1e-4) for _ in range(300)]
    pulls = [each.measured / each.error for each in plain]
    assert (np.mean(pulls), np.std(pulls)) == pytest.approx((0, 1), abs=0.15)


@pytest.mark.parametrize("factor", [1 / 100, 1 / 4, 4, 100])
def test_a_bias_wrong_by_two_draws_no_warning_but_one_wrong_by_ten_does(factor, rng):
    expected = np.full(4000, 20.0)
    counts = rng.poisson(expected * rng.gamma(4, 1 / 4, expected.size))
    gross = not 0.1 < factor < 10
    with pytest.warns(RefieldWarning, match="model disagree") if gross else nullcontext():
        CountScatter.of(counts, expected, factor * 0.25).warn_if_gross()
