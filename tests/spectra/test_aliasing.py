"""The aliased sky, against the exact covariance of averages over finer pixels."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from scipy.linalg import eigh

import refield as rf
from refield import BandPowerWorkspace
from refield.model.data_model import DataModel
from refield.spaces.healpix_window import healpix_window
from refield.spaces.sphere import AveragingSphere
from refield.spectra import TabulatedSpectrum
from refield.spectra.matrix import CrossTable
from refield.support.arrays import dot

NSIDE, FINE, LMAX = 4, 32, 64
ELL = np.arange(LMAX + 1.0)
EE, BB = 1.0 * (ELL > 1), 0.005 * (ELL > 1)


def model_covariance(data_model):
    model = data_model.model()
    units = np.eye(model.observed.size).reshape(-1, *model.data_shape)
    return np.array([model.data_covariance(unit).ravel() for unit in units])


@pytest.mark.parametrize("side", [6, 50])
def test_a_grid_has_the_covariance_of_averages_over_its_pixels(side):
    parts, k = 9, np.array([0.01, 1.0, 12.0])
    tables = [TabulatedSpectrum(k, level * np.array([2, 1, 0.3])) for level in (5, 1, 0.01)]
    named = dict(zip(("TT", "EE", "BB"), tables, strict=True))
    named["TE"] = CrossTable(k, 0.5 * np.sqrt(tables[0].power * tables[1].power))
    grid, zeros = rf.Grid((side, side + 2), pixel=(1.0, 1.2)), np.zeros((3, side, side + 2))
    channels = [rf.Channel(each, noise=0.0, beam=0.3) for each in (zeros[0], zeros[1:])]
    data_model = DataModel(grid, channels, named, pixel_window=True)
    model = data_model.model()

    # The same from plane waves on a finer grid, each averaged over a pixel in closed form.
    steps = (
        np.fft.fftfreq(n * parts, d / parts) for n, d in zip(grid.shape, grid.pixel, strict=True)
    )
    ky, kx = 2 * np.pi * np.array(np.meshgrid(*steps, indexing="ij"))
    length, angle = np.hypot(ky, kx), 2 * np.arctan2(ky, kx)
    window = (
        np.sinc(ky / 2 / np.pi)
        * np.sinc(1.2 * kx / 2 / np.pi)
        * np.exp(-((0.3 * length) ** 2) / 16 / np.log(2))
    )
    t, e, b = (np.sqrt(x(length)) * window * (length <= 12) for x in tables)
    cos, sin, rest = np.cos(angle), np.sin(angle), np.sqrt(0.75)
    root = np.array(
        [
            [t, 0 * t, 0 * t],
            [e * cos / 2, e * cos * rest, -b * sin],
            [e * sin / 2, e * sin * rest, b * cos],
        ]
    )
    power = np.einsum("ikyx,jkyx->ijyx", root, root)
    right = np.fft.ifft2(power).real[..., ::parts, ::parts] * parts**2 / grid.pixel_volume
    for source in range(3):
        zeros[:] = 0
        zeros[source, 0, 0] = 1.0
        found = model.data_covariance(zeros)
        found -= found.mean(axis=(1, 2), keepdims=True)
        scale = np.sqrt(right[source, source, 0, 0] * right[..., 0, 0].diagonal())[:, None, None]
        assert np.abs((found - right[source]) / scale).max() < 1e-3


@cache
def averaged_covariance():
    """That of Q and U as healpy degrades them, for a sky whose EE is 200 times its BB."""
    pixels, window = 12 * NSIDE**2, healpix_window(FINE, LMAX, 2) ** 2
    area, columns = 4 * np.pi / (12 * FINE**2), []
    for unit in np.eye(2 * pixels).reshape(-1, 2, pixels):
        spread = hp.ud_grade(unit, FINE) / (FINE / NSIDE) ** 2 / area
        e, b = hp.map2alm_spin(spread, 2, lmax=LMAX)
        scaled = [hp.almxfl(e, EE * window), hp.almxfl(b, BB * window)]
        columns.append(hp.ud_grade(hp.alm2map_spin(scaled, FINE, 2, LMAX), NSIDE).ravel())
    return np.array(columns)


@pytest.mark.parametrize("aliased", [True, False])
def test_bb_under_an_ee_200_times_larger_is_unbiased_with_the_right_error(aliased):
    sphere, noise = rf.Sphere(NSIDE, spin=2), 0.05
    mask = np.abs(sphere.directions()[:, 2]) > 0.1
    # A preconditioner of the user's keeps the model in which the unresolved sky is white.
    options = {"pixel_window": True, "method": "exact"} | (
        {} if aliased else {"preconditioner": np.copy}
    )
    bands = rf.Bands([2, 5, 9])
    workspace = BandPowerWorkspace(sphere, (EE, BB), bands, noise=noise, mask=mask, **options)
    root = np.linalg.cholesky(averaged_covariance() + noise**2 * np.eye(384))
    # An estimate is quadratic in the data, so its moments follow from the filtered root.
    problem, layout = workspace.problem, workspace.layout
    filtered = np.array(
        [problem.filter(mask * column.reshape(problem.model.data_shape)) for column in root.T]
    )
    parts = [filtered[:, layout.index == band] for band in range(len(layout))]
    forms = np.array([(part @ part.conj().T).real / 2 for part in parts])
    unmix = np.linalg.inv(workspace.calibration.fisher)[layout.wanted.ravel()]
    error = workspace.estimate(np.zeros(sphere.shape)).amplitude_error.ravel()
    bias = unmix @ (np.einsum("aii", forms) - workspace.calibration.bias) / error
    scatter = np.sqrt(2 * np.sum(np.tensordot(unmix, forms, 1) ** 2, axis=(1, 2))) / error
    if aliased:
        assert np.abs(bias).max() < 0.3
        np.testing.assert_allclose(scatter, 1, atol=0.2)
    else:
        assert bias[2] < -1


@pytest.mark.parametrize("lmax", [None, 2 * NSIDE, 4 * NSIDE])
def test_the_model_stays_positive_and_near_the_truth_without_noise(lmax):
    channel = rf.Channel(np.zeros((2, 12 * NSIDE**2)), noise=0.0)
    data_model = DataModel(
        rf.Sphere(NSIDE, lmax=lmax), [channel], {"E": EE, "B": BB}, pixel_window=True
    )
    ratios = eigh(averaged_covariance(), model_covariance(data_model), eigvals_only=True)
    assert ratios.min() > 0
    assert ratios.mean() == pytest.approx(1, abs=0.25)


def test_the_aliased_sky_follows_a_spectrum_that_is_too_low():
    sphere, rng = rf.Sphere(NSIDE, spin=2), np.random.default_rng(1)
    data = np.linalg.cholesky(averaged_covariance() + 0.01 * np.eye(384)) @ rng.standard_normal(384)
    right, low = (
        rf.band_powers(
            data.reshape(2, -1),
            sphere,
            (EE * f, BB * f),
            rf.Bands([2, 5, 9]),
            noise=0.1,
            pixel_window=True,
            method="exact",
        )
        for f in (1, 0.1)
    )
    assert np.abs((low.power - right.power) / right.power_error).max() < 0.7


def test_the_sampler_takes_out_aliased_power_or_says_that_it_cannot():
    sphere, rng = rf.Sphere(NSIDE, spin=2), np.random.default_rng(2)
    data = np.linalg.cholesky(averaged_covariance() + 0.01 * np.eye(384)) @ rng.standard_normal(384)
    problem = data.reshape(2, -1), sphere, (EE, BB), rf.Bands([2, 9])
    options = {"noise": 0.1, "pixel_window": True, "rng": rng}
    with pytest.warns(rf.RefieldWarning, match="left as NaN"):
        chain = rf.sample_spectrum(*problem, samples=200, burn_in=20, guards=True, **options)
    fit = rf.band_powers(*problem, method="exact", **options)
    assert np.isnan(chain.amplitude[1]).all()
    assert abs(chain.mode[0] - fit.amplitude[0]) < 0.5 * fit.amplitude_error[0]


def test_an_averaging_sphere_gives_healpys_averages_and_has_an_exact_adjoint(rng):
    sphere, round_pixels = (
        AveragingSphere(4, lmax=8, spin=2, splits=4),
        rf.Sphere(4, lmax=8, spin=2),
    )
    modes, maps = sphere.white_modes(rng), rng.standard_normal(sphere.shape)
    assert dot(sphere.to_field(modes), maps) == pytest.approx(dot(modes, sphere.to_modes(maps)))
    right = hp.ud_grade(hp.alm2map_spin(sphere.to_alm(modes), 128, 2, 8), 4)
    close, far = (
        np.std(x.to_field(modes * x.pixel_window()) - right) for x in (sphere, round_pixels)
    )
    assert close < far / 8


def test_a_smooth_and_deep_map_fits_only_with_its_pixels_own_shapes(rng):
    cl, beam = np.r_[0, 0, 1 / np.arange(2.0, 65) ** 2], 0.35
    fine = rf.mocks.gaussian_field(
        rf.Sphere(128, lmax=64), cl * hp.gauss_beam(beam, 64) ** 2, rng=rng
    )
    data = hp.ud_grade(fine, 8) + 1e-4 * rng.standard_normal(768)
    options = {"noise": 1e-4, "beam": beam, "pixel_window": True, "tolerance": 1e-2}
    fit = rf.band_powers(
        data, rf.Sphere(8), cl, rf.Bands([2, 17]), method="exact", iterate=False, **options
    )
    assert fit.goodness.reduced_chi2 == pytest.approx(1, abs=0.2)
    fit = rf.wiener_filter(data, rf.Sphere(8), cl, **options)
    assert fit.pixel_sky == "exact averages, with a white remainder"
    assert fit.goodness.reduced_chi2 == pytest.approx(1, abs=0.25)
    windowed = cl[:33] * healpix_window(8, 32, 0) ** 2
    with pytest.warns(rf.RefieldWarning, match="disagree"):
        rf.wiener_filter(data, rf.Sphere(8, lmax=32), windowed, **options | {"pixel_window": False})


def test_the_mock_cmb_aliases_as_true_averages_do():
    options = {"nside": 8, "polarisation": True, "depth": 0.2}
    mocks = [rf.scenarios.mock("cmb", seed=seed, **options).observation for seed in range(30)]
    seen = mocks[0]
    workspace = BandPowerWorkspace(
        seen.space, seen.spectrum, rf.Bands([4, 10]), method="exact", **seen.model
    )
    fits = [workspace.estimate(each.data) for each in mocks]
    assert abs(np.mean([(x.amplitude[1, 0] - 1) / x.amplitude_error[1, 0] for x in fits])) < 0.75
