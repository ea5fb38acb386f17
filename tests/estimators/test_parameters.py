"""Forecasts and fits of parameters, against mode counting, exact likelihoods and mocks."""

from dataclasses import replace

import astropy.units as u
import healpy
import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import refield as rf
from references import grid_covariance

SPHERE, BANDS = rf.Sphere(8, lmax=12), rf.Bands([2, 4, 7, 10, 13])
ELL = np.arange(2.0, 13)
GRID, GRID_BANDS = rf.Grid((16, 16), size=16.0), rf.Bands([0.3, 1, 1.7, 2.4, 3.1])


def falling(k):
    return 1 / (1 + k) ** 2


def sky_of(spectrum, noise, space=SPHERE, **more):
    data = np.zeros(space.shape)
    return rf.observations.SkyMap(data, space, spectrum, noise=noise, pixel_window=False, **more)


def counted_covariance(derivatives, total):
    """The inverse Fisher matrix of a whole sky, from 2 l + 1 modes at each multipole."""
    relative = np.array(derivatives) / total
    return np.linalg.inv((ELL + 0.5) * relative @ relative.T)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_forecast_for_a_whole_sky_counts_modes(method):
    noise, beam, bands = 0.5, 0.2, np.arange(2, 14)
    sky = sky_of(falling, noise, beam=beam)
    found = rf.forecast(sky, bands, "amplitude,tilt", pivot=5 / u.rad, method=method)
    total = falling(ELL) + noise**2 * 4 * np.pi / 768 / healpy.gauss_beam(beam, 12)[2:] ** 2
    expected = counted_covariance([falling(ELL), falling(ELL) * np.log(ELL / 5)], total)
    np.testing.assert_allclose(found.covariance, expected, rtol=0.03)
    assert found.values == {"amplitude": 1, "tilt": 0}


def test_a_forecast_of_r_counts_the_modes_of_e_and_b():
    without, unit = (
        [rf.spectra.cmb_spectrum(rf.spectra.Cosmology(r=r), kind=x, lmax=100) for x in ("EE", "BB")]
        for r in (0, 1)
    )
    found = rf.forecast(sky_of(tuple(without), 0.05, SPHERE.with_spin(2)), np.arange(2, 14), "r")
    noise = 0.05**2 * 4 * np.pi / 768
    information = sum(
        1 / counted_covariance([tensor(ELL) - scalar(ELL)], scalar(ELL) + noise)
        for scalar, tensor in zip(without, unit, strict=True)
    )
    assert found.errors["r"] == pytest.approx(information.item() ** -0.5, rel=0.02)


def test_sigma8_is_the_root_of_a_linear_amplitude():
    spectrum = rf.spectra.matter_spectrum(rf.spectra.Cosmology(sigma8=0.8), nonlinear=False)
    box = rf.observations.SkyMap(
        np.zeros((8, 8, 8)), rf.Grid((8, 8, 8), size=200.0), spectrum, noise=0.1, periodic=True
    )
    amplitude, sigma8 = (rf.forecast(box, [0.02, 0.08, 0.12], x) for x in ("amplitude", "sigma8"))
    assert sigma8["sigma8"] == 0.8
    assert sigma8.errors["sigma8"] == pytest.approx(0.4 * amplitude.errors["amplitude"], rel=0.01)


@pytest.mark.parametrize("fiducial", [0.3, 1, 4])
def test_a_fit_to_few_modes_is_that_of_the_exact_likelihood(fiducial):
    """A Gaussian likelihood at a fixed covariance would move with the fiducial."""
    sphere, ell, noise = rf.Sphere(8, lmax=5), np.arange(2.0, 6), 0.5
    rng = np.random.default_rng(1)
    data = rf.mocks.gaussian_field(sphere, lambda k: falling(k) * (k > 1), rng=rng)
    data += rng.normal(0, noise, sphere.shape)
    measured = healpy.anafast(data, lmax=5)[2:]

    def minus_log_likelihood(amplitude, tilt=0.0):
        total = amplitude * falling(ell) * (ell / 4) ** tilt + noise**2 * 4 * np.pi / 768
        return np.sum((ell + 0.5) * (measured / total + np.log(total)))

    def model(k, amplitude, tilt=0.0):
        return amplitude * falling(k) * (k / 4) ** tilt

    bands, assumed = rf.Bands([2, 3, 4, 5, 6]), lambda k: fiducial * falling(k)
    result = rf.BandPowerWorkspace(sphere, assumed, bands, noise=noise, method="exact").estimate(
        data
    )
    both = rf.fit_parameters(result, model, {"amplitude": 1, "tilt": 0})
    best = minimize(lambda x: minus_log_likelihood(*x), [1, 0], method="Nelder-Mead")
    np.testing.assert_allclose(list(both.values.values()), best.x, atol=0.01)

    alone = rf.fit_parameters(result, model, {"amplitude": 1})
    level = minus_log_likelihood(alone["amplitude"]) + 0.5
    ends = [
        brentq(lambda x: minus_log_likelihood(x) - level, alone["amplitude"], x) for x in (0, 9)
    ]
    np.testing.assert_allclose(alone.intervals["amplitude"], ends, rtol=0.01)
    assert ends[1] - alone["amplitude"] > 1.3 * (alone["amplitude"] - ends[0])


def test_fits_to_masked_mocks_scatter_as_was_forecast(rng):
    """The mocks come from a dense covariance, and the fiducial has another level and slope."""
    mask, noise, count = np.ones(GRID.shape), 0.2, 400
    mask[3:11, 2:12] = 0
    signal = grid_covariance(GRID, falling) + noise**2 * np.eye(256)
    maps = rng.multivariate_normal(np.zeros(256), signal, count).reshape(count, *GRID.shape)
    workspace = rf.BandPowerWorkspace(
        GRID, lambda k: 0.5 / (1 + k), GRID_BANDS, noise=noise, mask=mask, method="exact"
    )

    def model(k, amplitude, tilt):
        return amplitude * falling(k) * (np.maximum(k, 0.39) / 2) ** tilt

    truth = {"amplitude": 1.0, "tilt": 0.0}
    fits = [rf.fit_parameters(workspace.estimate(each), model, truth) for each in maps]
    sky = rf.observations.SkyMap(maps[0], GRID, falling, noise=noise, mask=mask, periodic=True)
    forecast = rf.forecast(sky, GRID_BANDS, list(truth), pivot=2)
    for name, true in truth.items():
        values = np.array([fit[name] for fit in fits])
        low, high = np.transpose([fit.intervals[name] for fit in fits])
        assert values.std() == pytest.approx(forecast.errors[name], rel=0.1)
        assert values.std() == pytest.approx(np.mean([x.errors[name] for x in fits]), rel=0.1)
        assert abs(values.mean() - true) < 0.2 * values.std()
        assert np.mean((low < true) & (true < high)) == pytest.approx(0.68, abs=0.06)
    assert np.mean([fit.chi2 for fit in fits]) == pytest.approx(fits[0].dof, rel=0.15)


def test_t_e_and_their_cross_spectrum_count_modes_and_give_their_correlation(rng):
    def spectra(k, correlation):
        return {"TT": falling(k), "EE": falling(k) / 4, "TE": correlation * falling(k) / 2}

    def tables(correlation):
        return {name: (lambda k, x=name: spectra(k, correlation)[x]) for name in ("TT", "EE", "TE")}

    maps = rf.mocks.correlated_fields(SPHERE, {"T": 0, "P": 2}, tables(0.8), rng=rng)
    channels = [rf.Channel(x + rng.normal(0, 0.01, x.shape), noise=0.01) for x in maps.values()]
    workspace = rf.JointBandPowerWorkspace(channels, SPHERE, tables(0.2), BANDS, method="exact")
    result = workspace.estimate([each.data for each in channels])
    fit = rf.fit_parameters(result, spectra, {"correlation": 0.2})
    # That of the correlation of two Gaussian variables whose variances are known.
    found, modes = fit["correlation"], np.sum(2 * ELL + 1)
    error = (1 - found**2) / np.sqrt(modes * (1 + found**2))
    assert fit.errors["correlation"] == pytest.approx(error, rel=0.05)
    assert abs(found - 0.8) < 3 * error
    assert fit.spectra == ("TT", "EE", "TE")


@pytest.fixture(scope="module")
def expected():
    return rf.BandPowerWorkspace(SPHERE, falling, BANDS, noise=0.1, method="exact").expected()


def test_errors_allow_for_the_number_of_mocks(expected, rng):
    """With a covariance from 14 mocks, the errors are still the scatter, on average."""
    count, covariance = 14, 1e-4 * expected.covariance
    values, variances = [], []
    for _ in range(600):
        data, *mocks = rng.multivariate_normal(expected.amplitude, covariance, count + 1)
        stored = np.cov(np.transpose(mocks)) * (count - 1) / (count - len(data) - 2)
        result = replace(expected, amplitude=data, covariance=stored, mocks=count)
        fit = rf.fit_parameters(result, "amplitude")
        values.append(fit["amplitude"])
        variances.append(fit.errors["amplitude"] ** 2)
    assert np.std(values) == pytest.approx(np.mean(variances) ** 0.5, rel=0.09)


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        ("amplitude,tlit", None, "Did you mean 'tilt'"),
        ("tilt,tilt", None, "each parameter once"),
        ("amplitude", {"tilt": 0}, "not fitted"),
        (lambda k, a, b: a * b * falling(k), [1, 1], "a and b are degenerate"),
        (lambda k, a, b: a * falling(k), [1, 1], "b has no effect"),
        (lambda k, a: a * falling(k), {"b": 1}, "does not take"),
        (lambda k, a: a * np.ones(3), [1], "has the shape"),
        (lambda k, a: np.log(a) * falling(k), [-1], "not finite"),
        (lambda k, a: {"EE": a * falling(k)}, [1], "no band powers of EE"),
    ],
)
def test_a_bad_model_is_refused(expected, model, start, message):
    with pytest.raises(rf.InputError, match=message):
        rf.fit_parameters(expected, model, start)


def test_cosmology_is_not_fitted_to_a_spectrum_of_something_else(expected):
    with pytest.raises(rf.InputError, match="Say what the map is"):
        rf.fit_parameters(expected, "omega_matter")
