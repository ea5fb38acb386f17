"""Beams that reach over a map's edge, and HEALPix pixels that average the sky."""

import warnings

import healpy
import numpy as np
import pytest
from scipy.linalg import toeplitz

import refield as rf
from references import dense_wiener, sphere_covariance

FWHM = 12
BEAMS = {
    "float": float(FWHM),
    "int64": np.int64(FWHM),
    "float32": np.float32(FWHM),
    "0-d array": np.array(FWHM),
    "function": lambda k: np.exp(-((k * FWHM) ** 2) / (16 * np.log(2))),
}


@pytest.mark.parametrize("beam", BEAMS.values(), ids=BEAMS)
def test_a_beam_of_any_type_does_not_join_opposite_edges(beam, rng):
    """The reference has white signal on an endless line, of which the data see a piece."""
    lags = np.arange(200)
    blur = toeplitz(np.exp(-4 * np.log(2) * (lags / FWHM) ** 2))
    blur = blur[60:140] / blur[100].sum()
    data = blur @ rng.normal(size=200) + rng.normal(0, 0.01, 80)
    expected = dense_wiener(data, np.eye(200), blur, 1e-4 * np.eye(80))[0][60:140]

    shared = {"noise": 0.01, "beam": beam, "periodic": False, "tolerance": 1e-7}
    wiener = rf.wiener_filter(data, rf.Grid(80), 1.0, **shared)
    penalised = rf.tikhonov(data, rf.Grid(80), alpha=np.float32(1), **shared)
    for found in (wiener.mean, penalised.map):
        assert np.std(found - expected) < 2e-3 * np.std(expected)


def test_the_posterior_of_pixel_averages_is_that_of_dense_algebra(rng):
    """The field is the windowed sky to lmax, plus white noise with the variance above it."""
    ell = np.arange(41)
    cl, beam = 1 / (1 + ell / 4.0) ** 2, np.exp(-((ell / 25) ** 2))
    sphere, mask = rf.Sphere(2, lmax=7), rng.random(48) > 0.2
    window = np.zeros(41)
    window[rf.Sphere(2, lmax=40).multipoles] = rf.Sphere(2, lmax=40).pixel_window()

    def covariance(power):
        above = np.sum(((2 * ell + 1) * power)[8:]) / (4 * np.pi)
        return sphere_covariance(2, power[:8]) + above * np.eye(48)

    field, cross, seen = (covariance(cl * window**2 * beam**n) for n in range(3))
    inverse = np.linalg.inv((seen + 0.01 * np.eye(48))[np.ix_(mask, mask)])
    gain, data = cross[:, mask] @ inverse, rng.normal(0, 0.7, 48)
    posterior = field - gain @ cross[mask]

    options = {"noise": 0.1, "mask": mask, "beam": beam, "tolerance": 1e-9}
    fit = rf.wiener_filter(data, sphere, cl, pixel_window=True, **options)
    # Past l = 24 the filter averages over the window's oscillations.
    np.testing.assert_allclose(fit.mean, gain @ data[mask], atol=5e-3)
    weights = rng.normal(size=48)
    np.testing.assert_allclose(fit.covariance(weights), posterior @ weights, atol=3e-3)
    ratio = fit.std(100, rng=rng) / np.sqrt(posterior.diagonal())
    assert ratio.mean() == pytest.approx(1, abs=0.03)

    # A template is noise of a very large variance.
    template = rng.normal(size=48)
    noise = 0.01 * np.eye(48) + 1e6 * np.outer(template, template)
    gain = cross[:, mask] @ np.linalg.inv((seen + noise)[np.ix_(mask, mask)])
    fit = rf.wiener_filter(data, sphere, cl, pixel_window=True, templates=[template], **options)
    expected = (field - gain @ cross[mask]) @ template
    np.testing.assert_allclose(fit.covariance(template), expected, atol=5e-3)


def test_a_blur_is_the_same_beam_to_the_sampler_on_a_car_map(rng):
    car, bands = rf.PlateCarree((12, 24), latitude=-1.43, step=0.26, lmax=11), rf.Bands([2, 6, 11])
    data, fwhm = rng.normal(size=car.shape), 0.3
    options = {"noise": 0.3, "samples": 40, "burn_in": 10}
    with warnings.catch_warnings(action="ignore", category=rf.RefieldWarning):
        by_beam, by_blur = (
            rf.sample_spectrum(data, car, 0.1, bands, rng=np.random.default_rng(1), **options, **x)
            for x in ({"beam": fwhm}, {"response": rf.operators.Blur(car, fwhm)})
        )
    np.testing.assert_allclose(by_blur.amplitude, by_beam.amplitude, rtol=0.05)


def test_the_pixel_window_fits_a_sky_that_healpy_averaged(rng):
    ell = np.arange(97)
    cl = np.where(ell > 1, 1 / (ell + 1.0), 0)
    alm = rng.normal(size=(healpy.Alm.getsize(96), 2)).view(complex)[:, 0] / np.sqrt(2)
    alm[:97] = np.sqrt(2) * alm[:97].real
    data = healpy.ud_grade(healpy.alm2map(healpy.almxfl(alm, np.sqrt(cl)), 64), 8)
    data += rng.normal(0, 0.1, data.size)

    arguments = data, rf.Sphere(8), rf.spectra.TabulatedSpectrum(ell, cl)
    fit = rf.wiener_filter(*arguments, noise=0.1, pixel_window=True)
    assert fit.goodness.reduced_chi2 == pytest.approx(1, abs=0.15)
    with pytest.warns(rf.RefieldWarning, match="disagree"):
        rf.wiener_filter(*arguments, noise=0.1)

    bands, options = rf.Bands([2, 10, 17]), {"noise": 0.1, "pixel_window": True, "rng": rng}
    quadratic = rf.band_powers(*arguments, bands, method="exact", **options)
    chain = rf.sample_spectrum(*arguments, bands, samples=60, burn_in=10, guards=True, **options)
    assert np.all(np.abs(quadratic.amplitude - 1) < 3 * quadratic.amplitude_error)
    assert np.all(np.abs(chain.amplitude - quadratic.amplitude) < quadratic.amplitude_error)


@pytest.mark.parametrize(
    ("space", "options", "cause"),
    [
        (rf.Grid(48), {"response": np.eye(48)}, "with a response"),
        (rf.Sphere(2), {"response": np.eye(48)}, "with a response"),
        (rf.Sphere(2), {"beam": np.ones(9)}, "for each l until"),
    ],
)
def test_a_pixel_window_that_cannot_be_right_is_refused(space, options, cause):
    with pytest.raises(rf.InputError, match=cause):
        rf.wiener_filter(np.zeros(48), space, 1.0, noise=0.1, pixel_window=True, **options)


def test_the_plain_spectrum_of_a_car_patch_is_that_of_the_sky(rng):
    patch = rf.PlateCarree((40, 40), latitude=-0.4, step=0.02, lmax=100)
    field = rf.mocks.gaussian_field(patch, 3.0, rng=rng)
    measured = rf.measure_spectrum(field, patch, rf.Bands([20, 80]))
    assert measured.power == pytest.approx(3, rel=0.25)
    assert measured.counts == pytest.approx((80**2 - 20**2) * 0.8**2 / (4 * np.pi), rel=0.06)
