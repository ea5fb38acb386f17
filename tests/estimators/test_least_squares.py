"""COBE, Tikhonov and ridge against dense algebra."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from references import circulant, grid_covariance, grid_wavenumbers
from refield import (
    ConvergenceError,
    Grid,
    InputError,
    RefieldWarning,
    Sphere,
    cobe_filter,
    tikhonov,
)
from refield.operators import ColouredNoise, Selection
from refield.operators.pixel_model import PixelModel
from refield.solvers import ConjugateGradient
from refield.spectra import matern
from refield.validation import adjoint_error

GRID = Grid((10, 12))
K = grid_wavenumbers(GRID.shape, GRID.size)
SIZE = GRID.pixel_count


def blur_matrix(fwhm):
    return circulant(np.exp(-(K**2) * fwhm**2 / (16 * np.log(2))))


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("space", [GRID, Sphere(2)])
def test_the_pixel_model_has_a_true_adjoint(space, periodic, rng):
    observed, response = rng.random(space.shape) > 0.2, Selection(rng.random(space.shape))
    model = PixelModel(space, observed, beam=1.5, response=response, periodic=periodic)
    assert adjoint_error(model, rng=rng) < 1e-12


@pytest.mark.parametrize("solver", [None, "steepest-descent", "HS"])
def test_cobe_is_generalised_least_squares(solver, rng):
    response, sigma = rng.standard_normal((400, SIZE)), rng.uniform(1, 2, 400)
    data = rng.standard_normal(400)
    options = {"noise": sigma, "response": response, "solver": solver, "tolerance": 1e-9}
    fit = cobe_filter(data, GRID, rng=rng, **options)
    expected, chi2, *_ = np.linalg.lstsq(response / sigma[:, None], data / sigma)
    np.testing.assert_allclose(fit.map.ravel(), expected, atol=1e-8)
    assert fit.determined.all() and fit.chi2 == pytest.approx(chi2[0])


def test_cobe_with_coloured_noise_has_the_errors_of_eq_26(rng):
    scan = Grid(60)
    pointing = np.eye(12)[np.append(np.arange(12), rng.integers(0, 12, 48))]
    spectrum, data = matern(knee=0.5, index=-2), rng.standard_normal(60)
    noise = ColouredNoise(scan, spectrum)
    fit = cobe_filter(data, Grid(12), noise=noise, response=pointing, tolerance=1e-8, rng=rng)
    weighed = pointing.T @ np.linalg.inv(grid_covariance(scan, spectrum))
    covariance = np.linalg.inv(weighed @ pointing)
    np.testing.assert_allclose(fit.map, covariance @ weighed @ data, atol=1e-6)
    np.testing.assert_allclose(fit.std(400, rng=rng), np.sqrt(np.diag(covariance)), rtol=0.15)


def test_cobe_marks_masked_pixels_and_leaves_them_at_zero(rng):
    data, mask = rng.standard_normal(GRID.shape), rng.random(GRID.shape) > 0.3
    fit = cobe_filter(np.where(mask, data, np.nan), GRID, noise=rng.uniform(1, 9, GRID.shape))
    np.testing.assert_allclose(fit.map, mask * data, atol=1e-12)
    np.testing.assert_array_equal(fit.determined, mask)


def test_singular_cobe_warns_and_gives_the_pseudo_inverse(rng):
    # The first 8 pixels are measured only against each other, so that their mean is lost.
    identity = np.eye(12)
    response = np.vstack([np.diff(identity[:8], axis=0), identity[8:]])
    data = rng.standard_normal(11)
    with pytest.warns(RefieldWarning, match="do not determine 8 of"):
        fit = cobe_filter(data, Grid(12), noise=1.0, response=response, tolerance=1e-9, rng=rng)
    np.testing.assert_allclose(fit.map, np.linalg.pinv(response) @ data, atol=1e-8)
    np.testing.assert_array_equal(fit.determined, np.arange(12) >= 8)


def test_cobe_says_that_it_cannot_undo_a_wide_beam(rng):
    solver = ConjugateGradient(max_iterations=500)
    with pytest.raises((ConvergenceError, RefieldWarning)):
        cobe_filter(rng.standard_normal(GRID.shape), GRID, noise=1.0, beam=6.0, solver=solver)


@pytest.mark.parametrize("kind", ["identity", "function", "matrix"])
def test_tikhonov_and_ridge_match_the_dense_optimum_and_evidence(kind, rng):
    matrix = {"identity": np.eye(SIZE), "function": circulant(K)}.get(kind)
    if matrix is None:
        matrix = np.eye(SIZE) - 0.8 * np.eye(SIZE, k=1)
    penalty = {"identity": None, "function": lambda k: k, "matrix": matrix}[kind]
    mask, sigma = rng.random(GRID.shape) > 0.2, rng.uniform(0.05, 0.1, GRID.shape)
    clean = blur_matrix(1.5) @ np.linalg.pinv(matrix) @ rng.standard_normal(SIZE)
    data = clean.reshape(GRID.shape) + sigma * rng.standard_normal(GRID.shape)
    options = {"noise": sigma, "mask": mask, "beam": 1.5, "tolerance": 1e-8}
    fit = tikhonov(data, GRID, penalty=penalty, rng=rng, **options)

    design, target = (mask / sigma).reshape(-1, 1) * blur_matrix(1.5), (mask * data / sigma).ravel()

    def dense(alpha):
        precision = design.T @ design + alpha * matrix.T @ matrix
        s = np.linalg.solve(precision, design.T @ target)
        rank = np.linalg.matrix_rank(matrix)
        return s, np.linalg.slogdet(precision)[1] - rank * np.log(alpha) - s @ design.T @ target

    np.testing.assert_allclose(fit.map.ravel(), dense(fit.alpha)[0], atol=1e-6)
    best = minimize_scalar(lambda x: dense(np.exp(x))[1], bounds=(-5, 5)).x
    assert fit.alpha == pytest.approx(np.exp(best), rel=0.05)


def test_padding_keeps_a_source_off_the_far_edge():
    data = np.exp(-0.5 * np.arange(40.0) ** 2 / 1.7**2)
    wrapped, padded = (
        tikhonov(data, Grid(40), alpha=0.01, beam=4.0, periodic=periodic).map
        for periodic in (True, False)
    )
    assert np.abs(padded[-5:]).max() < 0.01 * np.abs(wrapped[-5:]).max()


def test_pure_noise_gives_a_flat_map_and_a_warning(rng):
    with pytest.warns(RefieldWarning, match="no structure"):
        fit = tikhonov(0.7 * rng.standard_normal(GRID.shape), GRID, noise=1.0, rng=rng)
    assert np.abs(fit.map).max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1.0}, "alpha must be"),
        ({"noise": 0.0}, "needs N"),
        ({"penalty": "gradient"}, "A penalty must"),
        ({"mask": np.zeros(GRID.shape)}, "No pixel"),
        ({"response": np.ones((3, SIZE))}, "shape of the data"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        tikhonov(np.ones(GRID.shape), GRID, **options)
