"""Each curve against a closed form, alone and pooled over a sweep's realisations."""

import healpy
import numpy as np
import pytest

import refield as rf
from refield.studies.settings import CURVES
from refield.validation.curves import CURVE_KINDS

SPECTRUM = rf.spectra.matern(knee=0.1, index=-3)


def gain(k, knee=0.5):
    return 1 / (1 + (k / knee) ** 2)


def pair_on_a_grid(side, rng):
    """A steep field, and an estimate like its Wiener filter: T = r^2 = the power ratio = gain."""
    k = 2 * np.pi * np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    truth, noise = np.fft.fft2(rng.standard_normal((2, side, side))) * np.sqrt(SPECTRUM(k))
    estimate = gain(k) * truth + np.sqrt(gain(k) * (1 - gain(k))) * noise
    return np.fft.ifft2([estimate, truth]).real


def holes(side):
    y, x = np.indices((side, side))
    return np.hypot(x % 21 - 10, y % 17 - 8) > 6


def test_sweeps_know_every_curve():
    assert set(CURVES) == set(CURVE_KINDS) <= set(rf.validation.__all__)


@pytest.mark.parametrize("case", ["whole", "holes", "edges"])
def test_the_spectra_of_a_filtered_field_follow_the_filter(case):
    rng, grid, bands = (
        np.random.default_rng(1),
        rf.Grid((64, 64)),
        rf.Bands(np.geomspace(0.4, 3, 7)),
    )
    options = {"holes": {"mask": holes(64)}, "edges": {"periodic": False}}.get(case, {})
    maps = [pair_on_a_grid(128 if case == "edges" else 64, rng)[:, :64, :64] for _ in range(40)]
    estimate, truth = np.stack(maps, axis=1)
    k = grid.wavenumbers
    wanted = bands.average(grid, gain(k) * SPECTRUM(k)) / bands.average(grid, SPECTRUM(k))
    for name, power in (("transfer_k", 1), ("power_ratio_k", 1), ("r_k", 0.5)):
        curve = getattr(rf.validation, name)(estimate, truth, grid, bins=bands, **options)
        np.testing.assert_allclose(curve.y, wanted**power, rtol=0.1, err_msg=name)
    if case != "whole":  # Plain spectra of the same pixels are far off.
        kept = options.get("mask", 1)
        plain = rf.validation.transfer_k(estimate * kept, truth * kept, grid, bins=bands)
        assert plain.y[-1] > 3 * wanted[-1]


@pytest.mark.parametrize("masked", [False, True])
def test_on_the_sphere_k_is_l(masked):
    rng, sphere, ell = np.random.default_rng(1), rf.Sphere(16), np.arange(48)
    power, size = 1 / (1 + ell / 3) ** 3, healpy.Alm.getsize(47)
    alms = [healpy.almxfl([1, 1j] @ rng.standard_normal((2, size)), power**0.5) for _ in range(12)]
    truth = np.array([healpy.alm2map(each, 16) for each in alms])
    estimate = np.array([healpy.alm2map(healpy.almxfl(each, gain(ell, 8)), 16) for each in alms])
    mask = np.abs(healpy.pix2vec(16, np.arange(truth.shape[1]))[2]) > 0.3 if masked else None
    edges = [6, 10, 15, 22, 32]
    curve = rf.validation.transfer_k(estimate, truth, sphere, mask=mask, bins=rf.Bands(edges))
    weights = (2 * ell + 1) * power
    sums = [np.add.reduceat(each, edges)[:-1] for each in (weights * gain(ell, 8), weights)]
    np.testing.assert_allclose(curve.y, sums[0] / sums[1], rtol=0.1)
    assert curve.x_label == "l"


def test_nothing_under_the_mask_has_an_effect():
    truth, mask = pair_on_a_grid(32, np.random.default_rng(1))[1], holes(32)
    hidden = np.where(mask, truth / 2, np.nan)
    for estimate, given in ((hidden, None), (np.nan_to_num(hidden, nan=1e6), mask)):
        for name, wanted in (
            ("r_k", 1),
            ("transfer_k", 0.5),
            ("power_ratio_k", 0.25),
            ("r_radius", 1),
        ):
            curve = getattr(rf.validation, name)(
                estimate, truth, rf.Grid((32, 32)), mask=given, bins=4
            )
            np.testing.assert_allclose(curve.y, wanted)


def test_curves_against_the_radius_follow_noise_that_grows_outwards():
    rng, grid = np.random.default_rng(1), rf.Grid((40, 50, 60), pixel=2.0)
    z, y, x = 2 * np.indices(grid.shape) + 1
    radius = np.sqrt((x - 20) ** 2 + (y - 50) ** 2 + (z - 30) ** 2)
    sigma, truth = 1 + radius // 20, rng.normal(5, 2, grid.shape)
    estimate, steps = truth + sigma * rng.standard_normal(grid.shape), np.array([1, 2, 3, 4])
    shells = {"bins": [0, 20, 40, 60, 80], "centre": (20, 50, 30)}
    errors = rf.validation.error_radius(estimate, truth, grid, **shells)
    np.testing.assert_allclose([errors.x, errors.y], [[10, 30, 50, 70], steps], rtol=0.03)
    pulls = rf.validation.pull_radius(estimate, truth, grid, error=2 * sigma, **shells)
    np.testing.assert_allclose(pulls.y, 0.5, rtol=0.03)
    r = rf.validation.r_radius(estimate, truth, grid, **shells)
    np.testing.assert_allclose(r.y, 2 / np.hypot(2, steps), rtol=0.03)


def test_the_error_against_the_density_is_that_of_poisson_counts():
    rng = np.random.default_rng(1)
    delta = 10 ** rng.uniform(-1.125, 1.125, 100_000) - 1
    curve = rf.validation.error_density(rng.poisson(50 * (1 + delta)) / 50 - 1, delta)
    np.testing.assert_allclose(curve.x, np.logspace(-1, 1, 9))
    np.testing.assert_allclose(curve.y, np.sqrt(curve.x / 50), rtol=0.04)


def test_a_sweeps_curves_are_those_of_the_wiener_filter_and_scatter_as_they_say():
    mock = {"name": "gaussian", "grid": 32, "masked": 0, "scale": 2, "noise": 0.7}
    names = ["r_k", "transfer_k", "power_ratio_k", "error_radius", "error_density"]
    done = rf.sweep(mock=mock, estimators="wiener", curves=names, realisations=60, bins=8)
    observation = done.point(0).observation
    grid, curves = observation.space, dict(list(done.curves.groupby("curve")))
    signal = rf.spectra.mode_power(grid, observation.spectrum)
    filtered = signal**2 / (signal + 0.7**2)
    bands = rf.Bands(np.geomspace(grid.fundamental, grid.nyquist * (1 + 1e-9), 9))
    kept = bands.average(grid, filtered) / bands.average(grid, signal)
    wanted = {"transfer_k": kept, "power_ratio_k": kept, "r_k": np.sqrt(kept)}
    wanted["error_radius"] = np.sqrt(grid.pixel_variance(signal - filtered))
    pulls = [(curves[name]["value"] - x) / curves[name]["value_se"] for name, x in wanted.items()]
    assert np.abs(pulls).max() < 3.5
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4
    # The filter shrinks a true value t by t (1 - T), which adds to the error in peaks and voids.
    middle = curves["error_density"].query("abs(x) < 2")
    slope = grid.pixel_variance(filtered) / grid.pixel_variance(signal)
    rest = wanted["error_radius"] ** 2 - (1 - slope) ** 2
    np.testing.assert_allclose(
        middle["value"], np.sqrt(rest + ((1 - slope) * middle["x"]) ** 2), rtol=0.05
    )


def test_the_error_of_bands_is_that_of_their_modes():
    mock = {"name": "gaussian", "grid": 12, "masked": 0, "index": 0, "noise": 0.01}
    edges = [0.3, 1.5, 4.5]
    estimator = {"name": "pseudo", "bins": "0.3,1.5,4.5", "draws": 10}
    done = rf.sweep(mock=mock, estimators=estimator, curves="band_error", realisations=40)
    modes = rf.Bands(edges).counts(rf.Grid((12, 12)))
    np.testing.assert_allclose(done.curves["value"], np.sqrt(2 / modes), rtol=0.3)
    np.testing.assert_allclose(done.curves["value_se"] / done.curves["value"], 80**-0.5, rtol=0.4)


def test_an_observation_stands_for_its_pixels():
    mock = {"name": "gaussian", "grid": 12, "periodic": False}
    done = rf.sweep(mock=mock, estimators="wiener", curves=rf.validation.r_k, realisations=1)
    observation, truth, fit = done.point(0)
    curve = rf.validation.r_k(fit["MEAN"], truth["field"], observation)
    np.testing.assert_allclose([curve.x, curve.y], done.curves[["x", "value"]].T)


def test_e_and_b_and_several_fields_have_their_own_band_errors():
    mocks = [
        {"name": "cmb", "polarised": True, "grid": 8, "noise": 1},
        {"name": "stokes", "nside": 2},
    ]
    bands = {"name": "exact", "bands": 2}
    curves = rf.sweep(mock=mocks, estimators=bands, curves="band_error", realisations=1).curves
    assert set(curves.query("mock == 'cmb'")["curve"]) == {"band_error", "band_error_BB"}
    assert curves.query("mock == 'stokes'")["quantity"].nunique() == 6


def test_a_curve_that_cannot_be_had_is_named():
    sweep = {"mock": {"name": "gaussian", "nside": 2}, "estimators": "wiener", "realisations": 1}
    with pytest.warns(rf.RefieldWarning, match="r_radius could not be measured.*no radius"):
        assert set(rf.sweep(**sweep, curves=["r_radius", "r_k"]).curves["curve"]) == {"r_k"}
    with pytest.raises(rf.InputError, match="Did you mean 'transfer_k'"):
        rf.sweep(**sweep, curves="transfer")
