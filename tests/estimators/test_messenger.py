"""Both messenger methods against dense algebra and against their two half steps."""

from itertools import islice

import numpy as np
import pytest

import refield as rf
from references import dense_wiener, grid_covariance
from refield.estimators.wiener.messenger import DualMessenger, Messenger
from refield.model.data_model import DataModel
from refield.spectra import mode_power
from refield.validation import relative_error

GRID = rf.Grid((12, 10))
SPECTRUM = rf.spectra.matern(amplitude=10.0, knee=0.6, index=-3)


@pytest.fixture
def observation(rng):
    sigma, mask = rng.uniform(0.3, 1.0, GRID.shape), rng.random(GRID.shape) > 0.3
    data = rf.mocks.gaussian_field(GRID, SPECTRUM, rng=rng) + sigma * rng.normal(size=GRID.shape)
    return data, sigma, mask, DataModel.of_one(GRID, SPECTRUM, noise=sigma, mask=mask).model()


@pytest.mark.parametrize("method", [Messenger, DualMessenger])
@pytest.mark.parametrize("cooling", [0.0, 0.75])
def test_it_finds_the_wiener_filter(observation, cooling, method):
    data, sigma, mask, model = observation
    response = np.eye(mask.size)[mask.ravel()]
    signal = grid_covariance(GRID, SPECTRUM)
    mean, *_ = dense_wiener(data[mask], signal, response, np.diag(sigma[mask] ** 2))
    solution = method(cooling=cooling, tolerance=1e-6).solve(model, data)
    assert relative_error(model.field(solution.x).ravel(), mean) < 3e-6


def test_the_steps_are_the_two_published_ones(observation):
    data, sigma, mask, model = observation
    signal = grid_covariance(GRID, SPECTRUM)
    uniform = np.linalg.eigvalsh(signal).max()
    rest = (sigma**2 - np.min(sigma[mask] ** 2)).ravel()
    s = np.zeros(mask.size)
    for _ in range(3):
        t = np.where(mask.ravel(), (uniform * data.ravel() + rest * s) / (rest + uniform), s)
        s = signal @ np.linalg.solve(signal + uniform * np.eye(s.size), t)
    solution = Messenger(rule="iterations", max_iterations=3).solve(model, data)
    np.testing.assert_allclose(model.field(solution.x).ravel(), s, atol=1e-12)


def test_the_dual_steps_truncate_the_spectrum(observation):
    data, sigma, mask, model = observation
    signal = grid_covariance(GRID, SPECTRUM)
    power, vectors = np.linalg.eigh(signal)
    least = np.min(sigma[mask] ** 2)
    rest, s = (sigma**2 - least).ravel(), np.zeros(mask.size)
    for xi in power.max() * 0.5 ** np.arange(3):
        above = vectors * np.maximum(power - (xi - least), 0) @ vectors.T
        t = np.where(mask.ravel(), (xi * data.ravel() + rest * s) / (rest + xi), s)
        weighted = np.linalg.solve(above + xi * np.eye(s.size), t)
        s = above @ weighted
    solver = DualMessenger(rule="iterations", max_iterations=3, cooling=0.5, stage_tolerance=np.inf)
    mean = model.field(solver.solve(model, data).x)
    np.testing.assert_allclose(mean.ravel(), signal @ weighted, atol=1e-12)


def test_a_white_part_of_the_signal_speeds_up_the_dual(observation):
    data, sigma, mask, _ = observation
    power = mode_power(GRID, SPECTRUM) + 5.0
    model = DataModel.of_one(GRID, power, noise=sigma, mask=mask).model()
    signal = grid_covariance(GRID, SPECTRUM) + 5.0 * np.eye(mask.size)
    response = np.eye(mask.size)[mask.ravel()]
    exact, *_ = dense_wiener(data[mask], signal, response, np.diag(sigma[mask] ** 2))
    plain, dual = (x(tolerance=1e-6).solve(model, data) for x in (Messenger, DualMessenger))
    assert relative_error(model.field(dual.x).ravel(), exact) < 3e-6
    assert dual.convergence.iterations < plain.convergence.iterations / 4


@pytest.mark.parametrize("method", [Messenger, DualMessenger])
def test_each_iterate_comes_with_its_true_chi2(observation, method):
    data, sigma, mask, _ = observation
    model = DataModel.of_one(GRID, SPECTRUM, noise=sigma, mask=mask, beam=1.5).model()
    for step, chi2 in islice(method(stage_tolerance=0.1).iterates(model, data), 100):
        misfit = ((data - model.predict(step.x)) / sigma)[mask]
        assert chi2 == pytest.approx(np.sum(np.abs(step.x) ** 2) + misfit @ misfit)
    assert np.isfinite(step.energy)


def test_noise_free_pixels_are_refused():
    with pytest.raises(rf.InputError, match="noise above 0"):
        Messenger().solve(DataModel.of_one(GRID, SPECTRUM, noise=0.0).model(), np.ones(GRID.shape))
