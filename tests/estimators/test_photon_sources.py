"""Extended light, blends, the PSF's width, limits and draws, on scenes in closed form."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.stats import poisson

import refield as rf
from photon_scenes import FWHM, SIGMA, blurred, point, ridge
from refield import RefieldWarning
from refield.operators.photons.planes import Planes

# The project's filter misses those that are raised within NumPy and SciPy.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SIDE = 56
Y, X = np.indices((SIDE, SIDE)) - 28.0
R = np.hypot(X, Y)
WAVES = (np.sin(X / 3) * np.cos(Y / 4))[:32, :32]
SHAPES = {
    "blob": 140 * ridge(R, 1.5),
    "wide blob": 80 * ridge(R, 3),
    "shell": 60 * ridge(R - 13, 1.5),
    "thin shell": 100.0 * ((R > 12) & (R < 15)),
    "jet": 50 * ridge(Y - 0.4 * X, 1.5) * (np.abs(X) < 16),
    "disc": 100.0 * (R < 3),
    "cusp": 200 / (1 + (R / 1.5) ** 2),
}


def fit_of(mean, rng, **options):
    counts = rng.poisson(mean)
    options = {"psf": FWHM, "probes": 0, "rng": rng} | options
    return rf.decompose_photons(counts, rf.Grid(counts.shape), **options)


@pytest.mark.filterwarnings("ignore:The width of bright sources")
@pytest.mark.parametrize("name", SHAPES)
def test_extended_light_is_diffuse_and_yields_no_point_source(name, rng):
    truth = 1 + SHAPES[name]
    fit = fit_of(blurred(truth), rng)
    assert fit.sources.extended.all()
    on = blurred(truth) > 0.1 * blurred(truth).max()
    assert fit.diffuse[on].sum() == pytest.approx(truth[on].sum(), rel=0.08)
    assert fit.point.sum() < 0.01 * truth.sum()


@pytest.mark.parametrize(
    ("name", "x", "y", "flux"),
    [("wide blob", 28, 28, 700), ("shell", 41.3, 28.2, 800), ("jet", 36.4, 31.3, 600)],
)
def test_a_point_on_extended_light_is_found(name, x, y, flux, rng):
    found = fit_of(blurred(1 + SHAPES[name]) + point(SIDE, x, y, flux), rng).sources
    (row,) = np.flatnonzero(~found.extended)
    assert np.hypot(*(found.position[row] - (x, y))) < 0.5
    assert abs(found.flux[row] - flux) < 3 * found.flux_error[row] < flux


@pytest.mark.parametrize("seed", range(5))
def test_a_crowd_of_points_without_a_psf_does_not_hide_extended_light_elsewhere(seed):
    mean, fluxes = 5 + 140 * ridge(np.hypot(X + 14, Y + 14), 2), [3000, 1500, 150, 120, 100]
    mean[[40, 38, 44, 34, 44], [40, 43, 37, 40, 45]] += fluxes
    found = fit_of(mean, np.random.default_rng(seed), psf=None).sources
    (row,) = np.flatnonzero(found.extended)
    assert np.hypot(*(found.position[row] - 14)) < 0.5
    off = np.sort(found.flux[~found.extended])[::-1] - fluxes
    assert np.all(np.abs(off) < 4 * np.sqrt(fluxes))


def test_the_edges_of_chip_gaps_are_no_sources(rng):
    exposure = 1.0 * ((np.abs(X) > 1.5) & (np.abs(Y - 8) > 1))
    assert not len(fit_of(20 * blurred(exposure).clip(0.05), rng, exposure=exposure).sources)


@pytest.mark.filterwarnings("ignore:The width of bright sources")
def test_two_sources_in_pixels_that_touch_are_told_apart(rng):
    mean = 5 + point(32, 15.4, 15.2, 8000) + point(32, 17.0, 15.7, 4000)
    found = fit_of(mean, rng).sources
    assert len(found) == 2
    assert np.all(np.abs(found.flux - [8000, 4000]) < 3.5 * found.flux_error)
    np.testing.assert_allclose(found.position, [[15.4, 15.2], [17.0, 15.7]], atol=0.25)


def test_errors_of_flux_and_position_cover_and_faint_sources_are_flagged(rng):
    pulls, offsets, faint = [], [], []
    for _ in range(5):
        places = 6 + 12 * np.argwhere(np.ones((5, 5))) + rng.uniform(-1, 1, (25, 2))
        fluxes = (rng.uniform(3000**-0.5, 15**-0.5, 25)) ** -2  # dN / df falls as f^-1.5.
        found = fit_of(3 + sum(map(point, [60] * 25, *places.T, fluxes)), rng).sources
        true = np.linalg.norm(found.position[:, None] - places, axis=2).argmin(axis=1)
        pulls += list((found.flux - fluxes[true]) / found.flux_error)
        offsets += list((found.position - places[true]) / found.position_error[:, None])
        faint += list(found.faint)
    pulls, faint = np.array(pulls), np.array(faint)
    assert 10 < faint.sum() < faint.size / 2
    assert abs(pulls[faint].mean()) < 0.5
    assert np.std(pulls) == pytest.approx(1, abs=0.2)
    assert np.std(offsets) == pytest.approx(1, abs=0.2)


def test_a_narrow_psf_is_noticed_and_can_be_fitted(rng):
    mean = 2 + point(48, 14.2, 30, 6000, 1.3 * SIGMA) + point(48, 35, 15.4, 4000, 1.3 * SIGMA)
    with pytest.warns(RefieldWarning, match=r"PSF times 1\.[23]"):
        fit_of(mean, rng)
    fit = fit_of(mean, rng, fit_psf=True)
    assert fit.psf_width.factor == pytest.approx(1.3, abs=0.04)
    np.testing.assert_allclose(fit.sources.flux, [6000, 4000], rtol=0.05)
    assert fit.diffuse.max() < 3


@pytest.mark.parametrize("factor", [1.25, 2.2])
def test_a_lone_source_under_a_narrow_psf_draws_a_hint_that_can_be_followed(factor, rng):
    mean = 2 + point(40, 19.6, 20.2, 5000, factor * SIGMA)
    with pytest.warns(RefieldWarning, match="--fit-psf"):
        fit_of(mean, rng)
    with pytest.warns(RefieldWarning, match="to be a point") if factor > 2 else nullcontext():
        fit = fit_of(mean, rng, fit_psf=True)
    assert fit.psf_width.factor == pytest.approx(factor, rel=0.04)
    assert fit.sources.extent.tolist() == [0]
    assert fit.sources.flux[0] == pytest.approx(5000, rel=0.05)


def test_the_error_of_a_fitted_width_enters_the_fluxes_as_a_wider_psf_would_move_them():
    mean = 40 * np.exp(0.3 * WAVES) + point(32, 15.3, 16.1, 8000)
    fitted = fit_of(mean, np.random.default_rng(1), fit_psf=True)
    width = fitted.psf_width
    held, wider = (
        fit_of(mean, np.random.default_rng(1), psf=FWHM * factor).sources
        for factor in (width.factor, width.factor + width.error)
    )
    added = np.sqrt(fitted.sources.flux_error**2 - held.flux_error**2)
    assert added == pytest.approx(wider.flux - held.flux, rel=0.2)


def test_peaks_of_the_diffuse_light_do_not_widen_the_psf(rng):
    with pytest.warns(RefieldWarning, match="stays as given"):
        assert fit_of(40 * np.exp(0.7 * WAVES), rng, fit_psf=True).psf_width is None


def test_a_point_source_clears_the_psf_of_blame_for_an_extended_one(rng):
    mean = 2 + point(48, 14.2, 30, 6000) + point(48, 35, 15.4, 9000, 2.2 * SIGMA)
    assert fit_of(mean, rng).sources.extended.tolist() == [True, False]


@pytest.mark.parametrize(("core", "x", "background"), [(5, 0, 0.01), (3, 0, 0.0), (5, -22, 0.04)])
def test_the_row_of_a_cluster_holds_its_light_within_the_aperture(core, x, background, rng):
    radius = np.hypot(X - x, Y)
    cluster = (1 + (radius / core) ** 2) ** -1.5
    cluster *= 5000 / cluster.sum()
    found = fit_of(0.05 + blurred(cluster), rng, background=background).sources
    (aperture,), (flux,), (error,) = found.aperture, found.flux, found.flux_error
    around = np.median(cluster[(radius > aperture) & (radius < 1.35 * aperture)])
    assert flux == pytest.approx(np.sum(cluster[radius < aperture] - around), rel=0.06)
    assert flux > 4000 > 8 * error


def test_limits_on_a_known_background_are_those_of_the_poisson_likelihood(rng):
    counts = rng.poisson(0.5, (32, 32))
    fit = rf.decompose_photons(counts, rf.Grid((32, 32)), psf=FWHM, probes=0, background=0.49)
    fluxes = np.linspace(0, 60, 600)
    for x, y in rng.integers(0, 32, (12, 2)):
        means = fit.model + fluxes[:, None, None] * point(32, x, y, 1)
        logarithm = poisson.logpmf(counts, means).sum(axis=(1, 2))
        mass = cumulative_trapezoid(np.exp(logarithm - logarithm.max()), fluxes, initial=0)
        exact = np.interp(0.95, mass / mass[-1], fluxes)
        assert fit.upper_limit[y, x] == pytest.approx(exact, rel=0.1)


def test_draws_scatter_as_the_errors_say(rng):
    mean = 20 * np.exp(0.5 * np.sin(X / 5) * np.cos(Y / 7))[:32, :32] + point(32, 10.5, 20, 500)
    fit = fit_of(mean, rng, samples=60, probes=32)
    ratio = fit.diffuse_samples.std(axis=0) / fit.diffuse_std
    assert np.median(ratio) == pytest.approx(1, abs=0.12)
    totals = fit.point_samples[:, 18:23, 8:14].sum(axis=(1, 2))
    assert totals.std() == pytest.approx(fit.sources.flux_error[0], rel=0.3)
    # It lies between two pixels, and the error of each says so.
    assert np.all(fit.point_std[20, 10:12] > 50)


def test_the_spectrum_does_not_rise_where_the_psf_hides_it(rng):
    grid, spectrum = rf.Grid((64, 64)), rf.spectra.matern(amplitude=100, knee=0.15, index=-4)
    for _ in range(3):
        fit = fit_of(blurred(30 * np.exp(rf.mocks.gaussian_field(grid, spectrum, rng=rng))), rng)
        assert np.all(fit.spectrum.power[-5:] < 30 * spectrum(fit.spectrum.k[-5:]))


def test_counts_under_the_mask_have_no_effect_through_the_planes(rng):
    mask, fluxes = np.ones((24, 24), bool), []
    mask[:, 13:] = False
    counts = rng.poisson(5 + point(24, 11, 12, 500), (2, 24, 24))
    for hidden in (0, 300):
        planes = counts + hidden * ~mask
        both = Planes(planes, np.ones(planes.shape), 0 * planes, [FWHM, FWHM], np.arange(2))
        options = {"psf": FWHM, "mask": mask, "planes": both, "probes": 0}
        fit = rf.decompose_photons(planes.sum(axis=0), rf.Grid((24, 24)), rng=rng, **options)
        fluxes.append(fit.sources.flux)
    assert fluxes[1] == pytest.approx(fluxes[0], rel=0.01) and len(fluxes[0]) == 1


def test_an_image_and_a_width_are_different_psfs():
    maps = np.ones((2, 4, 4))
    assert Planes(maps, maps, maps, [np.ones((3, 3)), 2.0], np.arange(2)).psf_varies
