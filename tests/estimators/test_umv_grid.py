import numpy as np
import pytest

from references import circulant, grid_covariance, grid_wavenumbers
from refield import (
    AddedNoise,
    Grid,
    InputError,
    RefieldWarning,
    SignalToNoiseCut,
    Truncation,
    UMVFilter,
    umv_filter,
    wiener_filter,
)
from refield.mocks import gaussian_field
from refield.operators import ColouredNoise
from refield.spectra import matern

GRID = Grid((8, 9))
SPECTRUM, NOISE_SPECTRUM = matern(amplitude=9, knee=0.8, index=-4), matern(knee=1.0, index=-2)
MASK = np.ones(GRID.shape, bool)
MASK[2:5, 3:7] = False
PRIOR = grid_covariance(GRID, SPECTRUM)


@pytest.mark.parametrize("solver", [None, "conjugate-gradient"])
@pytest.mark.parametrize("coloured", [False, True])
def test_both_forms_match_dense_algebra(solver, coloured, rng):
    sigma, seen = rng.uniform(0.3, 0.8, GRID.shape), MASK.ravel()
    noise = grid_covariance(GRID, NOISE_SPECTRUM) if coloured else np.diag(sigma.ravel() ** 2)
    noise = noise[seen][:, seen]
    k = grid_wavenumbers(GRID.shape, GRID.size)
    response = circulant(np.exp(-(k**2) / (16 * np.log(2)) * 1.5**2))[seen]
    signal = response @ PRIOR @ response.T
    gain = PRIOR @ response.T @ np.linalg.inv(signal + 0.05 * noise)
    lost = np.eye(seen.size) - gain @ response
    residual = lost @ PRIOR @ lost.T + gain @ noise @ gain.T
    data = rng.multivariate_normal(np.zeros(seen.sum()), signal + noise)
    image = np.full(GRID.shape, np.nan)
    image[MASK] = data

    fit = umv_filter(
        image,
        GRID,
        SPECTRUM,
        noise=ColouredNoise(GRID, NOISE_SPECTRUM) if coloured else sigma,
        beam=1.5,
        regularisation=AddedNoise(0.05),
        solver=solver,
        tolerance=1e-7,
    )
    assert (fit.convergence.iterations > 0) == bool(solver)
    assert fit.map.ravel() == pytest.approx(gain @ data, abs=1e-5)
    assert fit.goodness.chi2 == pytest.approx(
        data @ np.linalg.solve(signal + noise, data), rel=1e-5
    )
    weights = rng.standard_normal((3, seen.size))
    found = fit.filter.covariances(weights.reshape(3, *GRID.shape))
    assert found.residual == pytest.approx(weights @ residual @ weights.T, rel=1e-3, abs=1e-3)
    assert fit.filter.bias.data_slope == pytest.approx(
        np.trace(response @ gain @ signal) / np.trace(signal), abs=0.005
    )
    ratio = fit.std(40, rng=rng).ravel() / np.sqrt(np.diag(residual))
    assert ratio == pytest.approx(1, abs=0.45 if solver else 1e-8)
    assert ratio.mean() == pytest.approx(1, abs=0.06)


def test_truncation_takes_any_response(rng):
    response, data = rng.standard_normal((20, 72)), 5 * rng.standard_normal(20)
    fit = umv_filter(
        data, GRID, SPECTRUM, noise=1.0, response=response, regularisation=Truncation(6)
    )
    u, w, _ = np.linalg.svd(response @ PRIOR @ response.T)
    assert fit.map.ravel() == pytest.approx(PRIOR @ response.T @ u[:, :6] @ (data @ u / w)[:6])


def test_on_a_large_padded_map_umv_keeps_the_amplitude_that_wiener_loses(rng):
    grid, spectrum = Grid((128, 128)), matern(amplitude=60, knee=0.3, index=-6)
    truth = gaussian_field(Grid((256, 256)), spectrum, rng=rng)[:128, :128]
    data = truth + 2 * rng.standard_normal(truth.shape)
    data[60:63] = np.nan
    fit = umv_filter(data, grid, spectrum, noise=2.0, periodic=False)
    wiener = wiener_filter(data, grid, spectrum, noise=2.0, periodic=False)
    slopes = [np.mean(each.map * truth) / np.mean(truth**2) for each in (fit, wiener)]
    assert slopes[0] == pytest.approx(fit.filter.bias.map_slope, abs=0.1)
    assert slopes[0] > 0.85 > 0.75 > slopes[1]


@pytest.mark.parametrize("coloured", [False, True])
def test_noisy_realisations_fill_a_gap_with_the_mean_and_variance_of_theory(coloured, rng):
    noise = ColouredNoise(GRID, NOISE_SPECTRUM) if coloured else np.where(MASK, 0.5, np.nan)
    total = PRIOR + (grid_covariance(GRID, NOISE_SPECTRUM) if coloured else 0.25 * np.eye(72))
    model = UMVFilter(GRID, SPECTRUM, noise=noise, mask=MASK, regularisation=SignalToNoiseCut(0))
    data = rng.multivariate_normal(np.zeros(72), total).reshape(GRID.shape)
    fit = model.fit(data)
    draws = np.array([fit.noisy_sample(rng=rng) for _ in range(120)])

    seen, kernel = MASK.ravel(), total if coloured else PRIOR
    gain = kernel[~seen][:, seen] @ np.linalg.inv(kernel[seen][:, seen])
    lost = np.eye(72)[~seen] - gain @ np.eye(72)[seen]
    pulls = (draws[:, ~MASK] - gain @ data[MASK]) / np.sqrt(np.diag(lost @ total @ lost.T))
    assert np.all(draws[:, MASK] == data[MASK])
    assert np.abs(pulls.mean(axis=0)).max() < 0.35
    assert pulls.std() == pytest.approx(1, abs=0.1)


def test_bad_input_is_refused_or_flagged(rng):
    with pytest.raises(InputError, match="Use AddedNoise"):
        UMVFilter(Grid((128, 128)), SPECTRUM, noise=1.0, regularisation=Truncation())
    with pytest.raises(InputError, match="outside this filter's mask"):
        UMVFilter(GRID, SPECTRUM, noise=1.0).fit(np.full(GRID.shape, np.nan))
    with pytest.warns(RefieldWarning, match="disagree"):
        umv_filter(50 * rng.standard_normal(GRID.shape), GRID, SPECTRUM, noise=1.0)
