"""Whole D3PO fits, against the truth of mocks."""

import numpy as np
import pytest
from scipy.stats import poisson

from refield import ConvergenceError, Grid, InputError, RefieldWarning, Sphere, decompose_photons
from refield.mocks import photon_image, scattered_sources
from refield.mocks.photons import source_positions
from refield.papers.selig2015.detection import survey
from refield.papers.selig2015.settings import DetectionSettings, ImageSettings
from refield.papers.selig2015.tables import by_brightness
from refield.spectra import matern
from refield.validation import coverage, relative_error
from refield.validation.metrics import match_sources

GRID, PSF = Grid((48, 48)), 2.5
SPECTRUM = matern(amplitude=100, knee=0.15, index=-4)


def observe(rng, *, level=5.0, sources=((10, 12, 400), (30, 35, 2000)), **options):
    point = np.zeros(GRID.shape)
    for x, y, flux in sources:
        point[y, x] = flux
    return photon_image(GRID, SPECTRUM, level=level, point=point, psf=PSF, rng=rng, **options)


def fit_of(counts, **options):
    defaults = {"psf": PSF, "probes": 4, "rng": np.random.default_rng(0)}
    return decompose_photons(counts, GRID, **defaults | options)


@pytest.mark.parametrize(
    ("space", "spectrum", "psf", "method"),
    [
        (Grid(512), matern(amplitude=30, knee=0.03, index=-3), 5.0, "gibbs"),
        (Grid((48, 64)), SPECTRUM, 2.5, "map"),
        (Grid((48, 64)), SPECTRUM, None, "map-gauss"),
        (Sphere(8), matern(amplitude=0.1, knee=2, index=-4), 0.2, "gibbs"),
    ],
)
def test_both_components_are_recovered_on_every_space(space, spectrum, psf, method, rng):
    point = scattered_sources(space, 3, faintest=1000, brightest=5000, rng=rng)
    mock = photon_image(space, spectrum, level=20, point=point, psf=psf, rng=rng)
    fit = decompose_photons(mock.counts, space, psf=psf, method=method, probes=16, rng=rng)
    places, flux = source_positions(point, space)
    match = match_sources(fit.sources.position, places, radius=1.0)
    assert len(fit.sources) == match.found.size == 3
    assert np.all(np.abs(fit.sources.flux - flux[match.true]) < 4 * fit.sources.flux_error)
    assert relative_error(fit.diffuse, mock.diffuse) < 0.12
    assert 0.87 < coverage(fit.diffuse, fit.diffuse_std, mock.diffuse, sigmas=2) < 0.999
    assert fit.goodness.reduced_chi2 == pytest.approx(1, abs=0.2)


def test_diffuse_errors_cover_and_the_spectrum_is_unbiased(rng):
    inside, ratios = [], []
    for _ in range(6):
        mock = observe(rng, level=20)
        fit = fit_of(mock.counts, probes=16, rng=rng)
        inside.append(coverage(fit.diffuse, fit.diffuse_std, mock.diffuse))
        known = (fit.measured_share > 0.2) & (fit.spectrum.k > 0.2)
        ratios += list(np.log(fit.spectrum.power / SPECTRUM(fit.spectrum.k))[known])
    assert np.mean(inside) == pytest.approx(0.68, abs=0.06)
    assert abs(np.mean(ratios)) < 0.25


def test_completeness_purity_and_coverage_against_brightness(rng):
    image = ImageSettings(
        pixels=64, pixel=0.1, psf=0.2, wavenumber_unit=1, diffuse=10, eta=1, brightest=2
    )
    settings = DetectionSettings(
        pixels=64, mocks=8, empty_mocks=6, sources=14, edges=(10, 25, 150, 3000), probes=4
    )
    found = survey(settings=settings, image=image, rng=rng)
    table = by_brightness(found=found)
    faint, bright = table.iloc[0], table.iloc[2]
    assert faint["completeness"] < 0.5 < 0.9 < bright["completeness"]
    assert found["real"].mean() > 0.95
    assert 0.52 < bright["within 1 sigma"] < 0.84 < bright["within 2 sigma"]
    assert bright["offset [arcmin]"] < 0.03
    assert sum(found["in_empty"]) <= 2


def test_fluxes_scale_with_the_exposure_and_nothing_else_changes(rng):
    mock = observe(rng)
    plain, scaled = fit_of(mock.counts), fit_of(mock.counts, exposure=3e11)
    for name in ("diffuse", "diffuse_std", "point", "point_std"):
        np.testing.assert_allclose(3e11 * getattr(scaled, name), getattr(plain, name), rtol=1e-3)
    np.testing.assert_allclose(
        3e11 * scaled.sources.flux_error, plain.sources.flux_error, rtol=1e-3
    )


def test_nothing_under_a_mask_or_at_zero_exposure_has_any_effect(rng):
    counts, keep = observe(rng).counts, np.ones(GRID.shape)
    keep[20:30, 5:20] = 0
    reference = fit_of(counts, mask=keep)
    for other in (
        fit_of(np.where(keep, counts, 10**6), exposure=keep),
        fit_of(np.where(keep, counts, np.nan)),
    ):
        np.testing.assert_array_equal(other.diffuse, reference.diffuse)
    relative = reference.diffuse_std / reference.diffuse
    assert relative[keep == 0].mean() > 1.1 * relative[keep == 1].mean()
    assert not reference.model[keep == 0].any()


def test_a_source_at_the_edge_keeps_its_flux_and_does_not_wrap(rng):
    mock = observe(rng, sources=[(0, 20, 20_000)])
    fit = fit_of(mock.counts)
    np.testing.assert_allclose(fit.sources.position, [[0, 20]], atol=0.1)
    assert abs(fit.sources.flux[0] - 20_000) < 4 * fit.sources.flux_error[0]
    assert relative_error(fit.model[:, -1], mock.expected[:, -1]) < 0.4


def test_a_bright_source_between_pixels_has_the_right_flux_and_place(rng):
    y, x = np.indices(GRID.shape)
    sigma = np.hypot(PSF / 2.3548, 12**-0.5)
    image = np.exp(-((x - 20.5) ** 2 + (y - 30.3) ** 2) / 2 / sigma**2)
    found = fit_of(rng.poisson(25 + 5000 * image / image.sum())).sources
    np.testing.assert_allclose(found.position, [[20.5, 30.3]], atol=0.06)
    assert abs(found.flux[0] - 5000) < 3 * found.flux_error[0] < 300


def test_a_known_background_is_not_counted_as_flux(rng):
    background = 30.0 * (np.indices(GRID.shape)[1] % 8 < 2)
    mock = observe(rng, background=background)
    fit = fit_of(mock.counts, background=background)
    assert fit.diffuse.mean() == pytest.approx(5, rel=0.05)
    assert len(fit.sources) == 2


@pytest.mark.parametrize(("level", "flux"), [(0.02, 60), (0.3, 1e8), (3000, 1e6), (0, 500)])
def test_no_tuning_is_needed_at_any_brightness(level, flux, rng):
    mock = observe(rng, level=level, sources=[(20, 25, flux)])
    fit = fit_of(mock.counts, method="gibbs")
    assert len(fit.sources) == 1
    assert abs(fit.sources.flux[0] - flux) < 4 * fit.sources.flux_error[0]
    assert fit.diffuse.mean() == pytest.approx(level, rel=0.05, abs=0.03)


def test_the_methods_are_related_as_in_eqs_54_to_58(rng):
    counts = observe(rng, level=1).counts
    mode, gauss, gibbs = (fit_of(counts, method=name) for name in ("map", "map-gauss", "gibbs"))
    np.testing.assert_allclose(mode.diffuse, np.exp(mode.log_diffuse))
    for fit in (gauss, gibbs):
        variance = fit.log_diffuse_std**2
        np.testing.assert_allclose(fit.diffuse, np.exp(fit.log_diffuse + variance / 2), rtol=0.01)
        np.testing.assert_allclose(fit.diffuse_std**2, fit.diffuse**2 * np.expm1(variance))
    np.testing.assert_array_equal(gauss.log_diffuse, mode.log_diffuse)
    # The Gibbs solution lowers the log field, so that the mean flux still fits the counts.
    assert gibbs.log_diffuse.mean() < mode.log_diffuse.mean()
    assert gibbs.model.sum() == pytest.approx(counts.sum(), rel=0.003)
    assert np.median(gibbs.point) == pytest.approx(2 * gibbs.eta * np.exp(2), rel=0.05)


def test_the_default_eta_grows_as_the_square_of_the_merged_pixels(rng):
    counts = photon_image(GRID, SPECTRUM, level=5, psf=6.0, rng=rng).counts
    binned = counts.reshape(24, 2, 24, 2).sum(axis=(1, 3))
    coarse = decompose_photons(binned, Grid((24, 24), pixel=2), psf=6.0, probes=0)
    assert coarse.eta / fit_of(counts, psf=6.0, probes=0).eta == pytest.approx(16, rel=0.1)


def test_a_collapse_of_the_uncorrected_spectrum_is_reported_and_the_default_has_none(rng):
    mock = observe(rng)
    with pytest.warns(RefieldWarning, match="collapsed"):
        collapsed = fit_of(mock.counts, corrected_spectrum=False, sigma=0.3)
    kept = fit_of(mock.counts, sigma=0.3)
    assert relative_error(kept.diffuse, mock.diffuse) < 0.7 * relative_error(
        collapsed.diffuse, mock.diffuse
    )


def test_a_prior_that_swallows_the_diffuse_flux_is_reported(rng):
    with pytest.warns(RefieldWarning, match="Lower eta"):
        fit_of(observe(rng).counts, eta=0.5, probes=0)


def test_running_out_of_cycles_raises(rng):
    with pytest.raises(ConvergenceError, match="d3po"):
        fit_of(observe(rng).counts, max_cycles=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"beta": 0.5}, "beta"),
        ({"eta": 0}, "eta"),
        ({"sigma": -1}, "sigma"),
        ({"probes": 1}, "probes"),
        ({"exposure": 0.0}, "no photons"),
        ({"exposure": np.ones(3)}, "shape of the exposure"),
        ({"background": -1.0}, "cannot be negative"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_of(np.ones(GRID.shape), **options)


def test_a_source_between_pixels_on_a_dark_sky_has_its_true_significance(rng):
    y, x = np.indices(GRID.shape)
    image = 30 * np.exp(-((x - 25.5) ** 2 + (y - 20.5) ** 2) / (2 * 0.9**2)) / (2 * np.pi * 0.9**2)
    counts = rng.poisson(0.05 + image)
    found = fit_of(counts, psf=2.0, background=0.04).sources
    ratio = 2 * np.sum(poisson.logpmf(counts, 0.05 + image) - poisson.logpmf(counts, 0.05))
    assert found.significance == pytest.approx([np.sqrt(ratio)], rel=0.1)


def test_the_significance_of_a_source_is_the_root_of_its_likelihood_ratio(rng):
    counts = rng.poisson(20, GRID.shape)
    counts[20, 25] = 100
    found = fit_of(counts, psf=None).sources
    ratio = 2 * (poisson.logpmf(100, 100) - poisson.logpmf(100, 20))
    assert found.significance == pytest.approx([np.sqrt(ratio)], rel=0.05)


def test_counts_that_are_not_raw_photons_are_reported(rng):
    with pytest.warns(RefieldWarning, match="fits the counts badly"):
        fit_of(2 * rng.poisson(20, GRID.shape), psf=6.0, probes=0)


def test_with_a_flat_prior_the_diffuse_flux_stays_diffuse(rng):
    mock = observe(rng, level=20.0)
    flat, usual = (fit_of(mock.counts, beta=beta, probes=0).diffuse for beta in (1.0, 1.5))
    assert relative_error(flat, mock.diffuse) < 1.2 * relative_error(usual, mock.diffuse)


def test_with_beta_near_1_dark_pixels_keep_errors_below_a_photon(rng):
    fit = fit_of(observe(rng).counts, beta=1.05, method="map-gauss")
    assert np.median(fit.point_std) < 1
