"""The forms and preconditioners for deep or very large maps, against dense algebra."""

import healpy
import numpy as np
import pytest
from benchmarks.random_problems import SPACES, draw_problem

import refield as rf
from refield import InputError
from refield.model import preconditioners
from refield.model.forms import SignalSpaceForm
from refield.operators.preconditioners import dense, pseudo_inverse


def problem(sphere, rng, peak=1e5):
    power = peak * sphere.pixel_volume / (1 + np.arange(sphere.lmax + 1) / 4) ** 2
    spectrum = (power, power / 300) if sphere.spin else power
    signal = rf.mocks.gaussian_field(sphere, spectrum, rng=rng)
    return spectrum, signal + rng.standard_normal(sphere.shape)


def test_a_deep_patch_of_spin_2_takes_few_iterations_and_gives_the_same_map(rng, monkeypatch):
    sphere = rf.Sphere(16, spin=2)
    (spectrum, data), mask = problem(sphere, rng), sphere.directions()[:, 2] > 0.7
    fit = rf.wiener_filter(data, sphere, spectrum, noise=1, mask=mask)
    assert fit.convergence.iterations < 10
    monkeypatch.setattr(dense, "_MOST_VALUES", 0)
    monkeypatch.setattr(rf.Sphere, "where", lambda self, _: self)
    other = rf.wiener_filter(data, sphere, spectrum, noise=1, mask=mask).mean
    assert np.linalg.norm(fit.mean - other) < 3e-4 * np.linalg.norm(other)


@pytest.mark.parametrize("spin", [0, 2])
def test_skipped_rings_leave_the_others_as_healpy_has_them(spin, rng):
    sphere = rf.Sphere(8, spin=spin)
    seen = sphere.directions()[:, 2] > 0.3
    some, modes, field = sphere.where(seen), sphere.white_modes(rng), rng.normal(size=sphere.shape)
    alm = sphere.to_alm(modes)
    true = healpy.alm2map([0 * alm[0], *alm], 8)[1:] if spin else healpy.alm2map(alm, 8)
    np.testing.assert_allclose(some.to_field(modes), true * seen, atol=1e-10)
    assert np.vdot(some.to_modes(field), modes).real == pytest.approx(np.sum(true * seen * field))


def test_large_stokes_maps_are_solved_for_the_signal_to_the_same_posterior(rng, monkeypatch):
    sphere, ell = rf.Sphere(8, lmax=16), np.arange(17.0)
    shape = (ell > 1) / (2 + ell) ** 2
    spectra = {"TT": 40 * shape, "EE": 4 * shape, "BB": shape, "TE": 7 * shape}
    z, weights = sphere.directions()[:, 2], rng.standard_normal((5, 768))
    channels = [
        rf.Channel(5 + rng.standard_normal(768), noise=1 + z**2, mask=np.abs(z) > 0.2),
        rf.Channel(rng.standard_normal((2, 768)), noise=1.0, mask=z > -0.5),
    ]
    small = rf.joint_wiener_filter(channels, sphere, spectra, tolerance=1e-8)
    monkeypatch.setattr(preconditioners, "_MOST_SPARSE_WEIGHTS", 0)
    large = rf.joint_wiener_filter(channels, sphere, spectra, tolerance=1e-8)
    assert isinstance(large.filter.form, SignalSpaceForm)
    np.testing.assert_allclose(large.mean, small.mean, atol=1e-5)
    np.testing.assert_allclose(large.covariance(weights), small.covariance(weights), atol=1e-4)
    assert large.goodness.chi2 == pytest.approx(small.goodness.chi2)


def test_a_mask_too_large_for_its_covariance_is_treated_on_coarser_pixels(rng, monkeypatch):
    grid, spectrum = rf.Grid((128, 128)), rf.spectra.matern(amplitude=1e7, knee=0.05, index=-4)
    data = rf.mocks.gaussian_field(grid, spectrum, rng=rng) + rng.standard_normal(grid.shape)
    mask = np.hypot(*(np.indices(grid.shape) - 64)) > 40
    monkeypatch.setattr(pseudo_inverse, "_MOST_HOLE_VALUES", 1500)
    coarse = rf.wiener_filter(data, grid, spectrum, noise=1, mask=mask).convergence.iterations
    monkeypatch.setattr(pseudo_inverse, "_MOST_HOLE_VALUES", 0)
    untreated = rf.wiener_filter(data, grid, spectrum, noise=1, mask=mask).convergence.iterations
    assert coarse < untreated / 5


def test_a_smooth_healpix_map_without_noise_is_refused_at_once(rng):
    sphere = rf.Sphere(16)
    spectrum, data = problem(sphere, rng)
    with pytest.raises(InputError, match="Give a noise of at least"):
        rf.wiener_filter(data, sphere, spectrum, noise=0, beam=0.2)


@pytest.mark.parametrize(("number", "most"), [(273, 5), (29, 150), (269, 40)])
def test_random_problems_that_misled_the_stopping_rule_or_the_choice_of_form(number, most):
    rng = np.random.default_rng(number)
    problem = draw_problem(SPACES[number % len(SPACES)], rng)
    data = problem.observe(rng)
    fit, exact = problem.solve(data), problem.solve(data, solver=None, tolerance=1e-7)
    assert fit.convergence.iterations < most
    assert rf.validation.relative_error(fit.mean, exact.mean) < 1e-4


@pytest.mark.parametrize("flat", [False, True], ids=["sphere", "grid"])
def test_deep_polarisation_takes_under_30_iterations(flat, rng):
    arcmin = np.radians(1 / 60)
    space = rf.Grid((128, 128), pixel=10 * arcmin, spin=2) if flat else rf.Sphere(64, spin=2)
    if flat:
        mask = np.hypot(*(np.indices(space.pixel_shape) - 64)) < 45
    else:
        mask = space.directions() @ [0.6, 0, -0.8] > 0.8
    spectra = tuple(rf.spectra.cmb_spectrum(kind=kind, lmax=2000) for kind in ("EE", "BB"))
    beam, sigma = 2 * space.pixel_side, 2 * arcmin / space.pixel_side
    sky = space.smooth(rf.mocks.gaussian_field(space, spectra, rng=rng), sigma=beam / 2.3548)
    data = sky + sigma * rng.standard_normal(space.shape)
    fit, tight = (
        rf.wiener_filter(data, space, spectra, noise=sigma, mask=mask, beam=beam, tolerance=x)
        for x in (1e-3, 1e-6)
    )
    assert fit.convergence.iterations <= 30
    assert rf.validation.relative_error(fit.mean, tight.mean) < 1e-3
