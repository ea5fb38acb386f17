"""The Wiener filter against dense linear algebra."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import refield as rf
from references import (
    circulant,
    dense_wiener,
    grid_covariance,
    grid_wavenumbers,
    sphere_covariance,
    sphere_directions,
)
from refield.validation import relative_error

TIGHT = 1e-11
FORMS = ["signal", "data"]
SPECTRUM = rf.spectra.matern(amplitude=30.0, knee=0.6, index=-3)


def observe(space, rng, spectrum=SPECTRUM):
    sigma = rng.uniform(0.2, 1.0, space.shape)
    mask = rng.random(space.shape) > 0.3
    data = rf.mocks.gaussian_field(space, spectrum, rng=rng) + sigma * rng.normal(size=space.shape)
    return data, sigma, mask


def assert_matches(fit, mean, covariance, chi2, rng):
    assert relative_error(fit.mean.ravel(), mean) < 1e-8
    assert fit.goodness.chi2 == pytest.approx(chi2, rel=1e-7)
    for _ in range(2):
        probe = rng.normal(size=fit.mean.shape)
        assert relative_error(fit.covariance(probe).ravel(), covariance @ probe.ravel()) < 1e-7


def masked_reference(data, signal, mask, noise, response=None):
    keep = mask.ravel()
    response = np.eye(keep.size) if response is None else response
    return dense_wiener(data[mask], signal, response[keep], noise[np.ix_(keep, keep)])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(40,), (41,), (12, 9), (9, 14), (5, 6, 7), (6, 5, 4)])
def test_grids(shape, form, rng):
    grid = rf.Grid(shape, pixel=[0.9, 1.3, 0.7][: len(shape)])
    data, sigma, mask = observe(grid, rng)
    fit = rf.wiener_filter(data, grid, SPECTRUM, noise=sigma, mask=mask, form=form, tolerance=TIGHT)
    signal = grid_covariance(grid, SPECTRUM)
    assert_matches(fit, *masked_reference(data, signal, mask, np.diag(sigma.ravel() ** 2)), rng)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("lmax", [8, 16])
def test_sphere_with_a_beam(lmax, form, rng):
    sphere = rf.Sphere(4, lmax=lmax)
    ell = np.arange(lmax + 1)
    cl = 2 / (1 + ell) ** 2
    beam = np.exp(-ell * (ell + 1) * 0.2**2 / (16 * np.log(2)))
    data, sigma, mask = observe(sphere, rng, cl * beam**2)
    fit = rf.wiener_filter(
        data, sphere, cl, noise=sigma, mask=mask, beam=0.2, form=form, tolerance=TIGHT
    )
    cross = sphere_covariance(4, cl * beam)[:, mask]
    seen = sphere_covariance(4, cl * beam**2) + np.diag(sigma**2)
    inverse = np.linalg.inv(seen[np.ix_(mask, mask)])
    covariance = sphere_covariance(4, cl) - cross @ inverse @ cross.T
    chi2 = data[mask] @ inverse @ data[mask]
    assert_matches(fit, cross @ inverse @ data[mask], covariance, chi2, rng)


@pytest.mark.parametrize("form", FORMS)
def test_monopole_and_dipole_are_marginalised(form, rng):
    sphere = rf.Sphere(4)
    cl = np.r_[0, 0, 2 / np.arange(2.0, 12) ** 2]
    data, sigma, mask = observe(sphere, rng, cl)
    templates = np.c_[np.ones(192), sphere_directions(4)]
    data += templates @ [1e3, 30, -20, 10]
    fit = rf.wiener_filter(data, sphere, cl, noise=sigma, mask=mask, form=form, tolerance=TIGHT)

    # Universal kriging: the limit of an infinite prior on the templates.
    signal = sphere_covariance(4, cl)
    inverse = np.linalg.inv((signal + np.diag(sigma**2))[np.ix_(mask, mask)])
    seen = templates[mask]
    template_covariance = np.linalg.inv(seen.T @ inverse @ seen)
    amplitudes = template_covariance @ seen.T @ inverse @ data[mask]
    rest = data[mask] - seen @ amplitudes
    gain = signal[:, mask] @ inverse
    leak = templates - gain @ seen
    covariance = signal - gain @ signal[mask] + leak @ template_covariance @ leak.T
    np.testing.assert_allclose(fit.mean, gain @ rest + templates @ amplitudes, rtol=0, atol=1e-8)
    assert_matches(fit, fit.mean, covariance, rest @ inverse @ rest, rng)
    assert fit.goodness.dof == mask.sum() - 4


@pytest.mark.parametrize("form", FORMS)
def test_flat_shear(form, rng):
    grid = rf.Grid((9, 11), pixel=1.0, spin=2)
    data, sigma, mask = observe(grid, rng)
    fit = rf.wiener_filter(data, grid, SPECTRUM, noise=sigma, mask=mask, form=form, tolerance=TIGHT)
    ky, kx = np.meshgrid(np.fft.fftfreq(9), np.fft.fftfreq(11), indexing="ij")
    angle = 2 * np.arctan2(ky, kx)
    shear = np.vstack([circulant(np.cos(angle)), circulant(np.sin(angle))])
    signal = shear @ grid_covariance(grid, SPECTRUM) @ shear.T
    # Waves longer than the grid come from any direction, and raise both means equally.
    signal += np.kron(np.diag([-0.5, 0.5]), np.full((99, 99), SPECTRUM(0.0) / 99))
    assert_matches(fit, *masked_reference(data, signal, mask, np.diag(sigma.ravel() ** 2)), rng)


@pytest.mark.parametrize("form", FORMS)
def test_modes_without_power_stay_zero(form, rng):
    grid = rf.Grid((12, 12))

    def spectrum(k):
        return np.where((k > 0.6) & (k < 2), 3.0, 0.0)

    data, sigma, mask = observe(grid, rng, spectrum)
    fit = rf.wiener_filter(data, grid, spectrum, noise=sigma, mask=mask, form=form, tolerance=TIGHT)
    signal = grid_covariance(grid, spectrum)
    assert_matches(fit, *masked_reference(data, signal, mask, np.diag(sigma.ravel() ** 2)), rng)


@pytest.mark.parametrize("exact_share", [0.2, 1.0])
def test_noise_free_pixels_are_honoured(exact_share, rng):
    grid = rf.Grid((12, 10))
    _, sigma, mask = observe(grid, rng)
    sigma[rng.random(grid.shape) < exact_share] = 0
    data = rf.mocks.gaussian_field(grid, SPECTRUM, rng=rng) + sigma * rng.normal(size=grid.shape)
    fit = rf.wiener_filter(data, grid, SPECTRUM, noise=sigma, mask=mask, tolerance=TIGHT)
    signal = grid_covariance(grid, SPECTRUM)
    assert_matches(fit, *masked_reference(data, signal, mask, np.diag(sigma.ravel() ** 2)), rng)
    exact = mask & (sigma == 0)
    np.testing.assert_allclose(fit.sample(rng=rng)[exact], data[exact], atol=1e-8)


@pytest.mark.parametrize(("masked", "form"), [(False, "signal"), (False, "data"), (True, "auto")])
def test_coloured_noise_with_a_structure_function(masked, form, rng):
    grid = rf.Grid((10, 11))
    colour = rf.spectra.matern(amplitude=1.0, knee=1.0, index=-2)
    structure = rng.uniform(0.5, 2, grid.shape)
    noise = rf.operators.ColouredNoise(grid, colour, structure=structure)
    data = rf.mocks.gaussian_field(grid, SPECTRUM, rng=rng) + noise.sample(rng=rng)
    mask = rng.random(grid.shape) > 0.3 * masked
    fit = rf.wiener_filter(data, grid, SPECTRUM, noise=noise, mask=mask, form=form, tolerance=TIGHT)
    dense = np.outer(structure, structure) * grid_covariance(grid, colour)
    assert_matches(fit, *masked_reference(data, grid_covariance(grid, SPECTRUM), mask, dense), rng)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("blur_first", [True, False])
def test_blur_and_selection_in_either_order(blur_first, form, rng):
    grid = rf.Grid((10, 12))
    weights = rng.uniform(0.2, 2, grid.shape)
    blur, selection = rf.operators.Blur(grid, 2.0), rf.operators.Selection(weights)
    response = selection @ blur if blur_first else blur @ selection
    data = response(rf.mocks.gaussian_field(grid, SPECTRUM, rng=rng)) + rng.normal(size=grid.shape)
    mask = rng.random(grid.shape) > 0.2
    fit = rf.wiener_filter(
        data, grid, SPECTRUM, noise=1.0, mask=mask, response=response, form=form, tolerance=TIGHT
    )
    smooth = circulant(np.exp(-(grid_wavenumbers(grid.shape, grid.size) ** 2) / (4 * np.log(2))))
    dense = weights.reshape(-1, 1) * smooth if blur_first else smooth * weights.ravel()
    signal = grid_covariance(grid, SPECTRUM)
    assert_matches(fit, *masked_reference(data, signal, mask, np.eye(120), dense), rng)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_a_users_own_response(wrap, form, rng):
    grid = rf.Grid((6, 7))
    matrix = rng.normal(size=(25, 42))
    data = matrix @ rf.mocks.gaussian_field(grid, SPECTRUM, rng=rng).ravel() + rng.normal(size=25)
    fit = rf.wiener_filter(
        data, grid, SPECTRUM, noise=1.0, response=wrap(matrix), form=form, tolerance=TIGHT
    )
    signal = grid_covariance(grid, SPECTRUM)
    assert_matches(fit, *dense_wiener(data, signal, matrix, np.eye(25)), rng)


@pytest.mark.parametrize("form", FORMS)
def test_padding_gives_the_answer_of_an_endless_line(form, rng):
    spectrum = rf.spectra.matern(amplitude=10.0, knee=0.3, index=-3)
    line = rf.Grid(1024)
    signal = grid_covariance(line, spectrum)[:100, :100]
    data = rf.mocks.gaussian_field(line, spectrum, rng=rng)[:100] + rng.normal(size=100)
    data[:5] += 3
    mean, *_ = dense_wiener(data, signal, np.eye(100), np.eye(100))
    padded, wrapped = (
        rf.wiener_filter(data, rf.Grid(100), spectrum, noise=1.0, periodic=periodic, form=form)
        for periodic in (False, True)
    )
    assert np.abs(padded.mean - mean).max() < 0.02
    assert np.abs(wrapped.mean - mean).max() > 0.2


@pytest.mark.parametrize("form", FORMS)
def test_realisations_have_the_posterior_covariance(form, rng):
    grid = rf.Grid(12)
    data, sigma, mask = observe(grid, rng)
    fit = rf.wiener_filter(data, grid, SPECTRUM, noise=sigma, mask=mask, form=form)
    signal = grid_covariance(grid, SPECTRUM)
    mean, covariance, _ = masked_reference(data, signal, mask, np.diag(sigma**2))
    samples = fit.samples(500, rng=np.random.default_rng(1))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    assert np.abs(white @ white.T / 500 - np.eye(12)).max() < 4 * np.sqrt(2 / 500)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))
    from_samples = np.sqrt(np.mean((samples[:5] - fit.mean) ** 2, axis=0))
    np.testing.assert_allclose(fit.std(5, rng=np.random.default_rng(1)), from_samples)
