"""The covariance of band powers from a user's mocks and from lognormal ones."""

import numpy as np
import pytest
from benchmarks.parameters import ARCMIN, lognormal_patches

import refield as rf
from refield.spectra.shear import lognormal_shift, redshift_of_sources

GRID, BINS = rf.Grid((32, 32), pixel=3 * ARCMIN), "300,900,1600,2400,3200"
NOISE, SHIFT = 0.005, 0.03


def spectrum(ell):
    return 3e-9 / (1 + ell / 300) ** 1.2


def run(data, **options):
    sky = rf.observations.SkyMap(data, GRID, spectrum, noise=NOISE)
    return rf.methods.run("pseudo", sky, bins=BINS, iterate=False, seed=1, **options)


@pytest.fixture(scope="module")
def maps():
    """Noisy lognormal maps that owe nothing to refield."""
    rng = np.random.default_rng(1)
    patches = lognormal_patches(spectrum, SHIFT, 32, 3 * ARCMIN, rng)
    return [next(patches) + rng.normal(0, NOISE, GRID.shape) for _ in range(800)]


@pytest.fixture(scope="module")
def measured(maps):
    workspace = rf.BandPowerWorkspace(
        GRID, spectrum, run(maps[0]).result.bands, noise=NOISE, periodic=False, method="pseudo"
    )
    return np.array([workspace.estimate(each).amplitude for each in maps])


pytestmark = pytest.mark.filterwarnings("ignore:The errors are those that --spectrum")


def test_own_mocks_give_their_sample_covariance_with_hartlaps_factor(maps, measured):
    fit = run(maps[0], covariance_mocks=maps[:30])
    np.testing.assert_allclose(fit.result.covariance, np.cov(measured[:30].T) * 29 / 24, rtol=1e-3)
    np.testing.assert_allclose(fit.result.amplitude, measured[0], rtol=1e-4)
    assert fit.header["NMOCKS"] == 30


def test_lognormal_mocks_give_the_scatter_that_gaussian_errors_miss(maps, measured):
    scatter = measured.sum(axis=1).std()
    gaussian = run(maps[0]).result.covariance
    lognormal = run(maps[0], covariance_mocks="lognormal", shift=SHIFT, mock_count=800)
    assert scatter > 1.7 * np.sqrt(gaussian.sum())
    assert np.sqrt(lognormal.result.covariance.sum()) == pytest.approx(scatter, rel=0.15)


def median_shift(maps, unit=1, noise=NOISE):
    shifts = []
    for each in maps:
        sky = rf.observations.SkyMap(
            unit * each, GRID, lambda ell: unit**2 * spectrum(ell), noise=unit * noise
        )
        options = {"covariance_mocks": "lognormal", "mock_count": 30, "iterate": False}
        fit = rf.methods.run("fixed-filter", sky, bins=BINS, seed=1, **options)
        shifts.append(float(fit.header["SHIFT"]) / unit)
    return np.median(shifts)


def test_the_shift_of_an_unknown_field_follows_from_its_skewness(maps):
    assert median_shift(maps[:100:10], unit=100) == pytest.approx(SHIFT, rel=0.3)


def test_lensing_has_the_usual_shift_unless_the_data_rule_it_out(rng):
    fields = [rf.mocks.gaussian_field(GRID, spectrum, rng=rng) for _ in range(5)]
    usual = lognormal_shift(redshift_of_sources(spectrum))
    deep, shallow = (
        median_shift([x + rng.normal(0, noise, x.shape) for x in fields], noise=noise)
        for noise in (NOISE, 0.05)
    )
    assert shallow == pytest.approx(usual, rel=1e-3)
    assert deep > 3 * usual


@pytest.mark.parametrize("spin", [0, 2])
def test_barely_skewed_mocks_on_a_masked_sphere_give_the_gaussian_errors(spin, rng):
    sphere = rf.Sphere(4, spin=spin)
    power = rf.spectra.matern(amplitude=1.0, knee=3, index=-3)
    sky = rf.observations.SkyMap(
        rf.mocks.gaussian_field(sphere, power, rng=rng) + rng.normal(0, 0.5, sphere.shape),
        sphere,
        power,
        noise=0.5,
        mask=sphere.directions()[:, 2] > -0.5,
        beam=0.2,
    )
    options = {"bins": "2,5,9", "iterate": False, "rng": rng}
    gaussian = rf.methods.run("exact", sky, **options).result
    mocked = rf.methods.run("exact", sky, covariance_mocks="lognormal", shift=100, **options).result
    np.testing.assert_allclose(mocked.amplitude_error, gaussian.amplitude_error, rtol=0.15)


def test_unfit_mocks_are_refused_or_named(maps):
    with pytest.raises(rf.InputError, match="at least 9 mocks"):
        run(maps[0], covariance_mocks=maps[:8])
    with pytest.raises(rf.InputError, match="the same map"):
        run(maps[0], covariance_mocks=maps[:2] * 10)
    with pytest.raises(rf.InputError, match="32 x 16 pixels"):
        run(maps[0], covariance_mocks=[each[:16] for each in maps[:20]])
    with pytest.warns(rf.RefieldWarning, match="times the fiducial's signal plus noise"):
        run(maps[0], covariance_mocks=[3 * each for each in maps[:20]])
