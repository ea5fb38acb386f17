"""The messenger method against dense algebra and against its published form."""

import numpy as np
import pytest

import refield as rf
from references import dense_wiener, grid_covariance
from refield.estimators.wiener.messenger import Messenger
from refield.operators.linear_model import LinearModel
from refield.validation.metrics import relative_error

GRID = rf.Grid((12, 10))
SPECTRUM = rf.spectra.matern(amplitude=10.0, knee=0.6, index=-3)


@pytest.fixture
def observation(rng):
    sigma, mask = rng.uniform(0.3, 1.0, GRID.shape), rng.random(GRID.shape) > 0.3
    data = rf.mocks.gaussian_field(GRID, SPECTRUM, rng=rng) + sigma * rng.normal(size=GRID.shape)
    return data, sigma, mask, LinearModel(GRID, SPECTRUM, noise=sigma, mask=mask)


@pytest.mark.parametrize("cooling", [0.0, 0.75])
def test_it_finds_the_wiener_filter(observation, cooling):
    data, sigma, mask, model = observation
    response = np.eye(mask.size)[mask.ravel()]
    signal = grid_covariance(GRID, SPECTRUM)
    mean, *_ = dense_wiener(data[mask], signal, response, np.diag(sigma[mask] ** 2))
    solution = Messenger(cooling=cooling, tolerance=1e-6).solve(model, data)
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


def test_noise_free_pixels_are_refused():
    with pytest.raises(rf.InputError, match="noise above 0"):
        Messenger().solve(LinearModel(GRID, SPECTRUM, noise=0.0), np.ones(GRID.shape))
