import healpy
import numpy as np
import pytest

import refield as rf
from refield.validation import coverage

GRID = rf.Grid((40, 36), size=100.0)
SPECTRUM = rf.spectra.matern(amplitude=400.0, knee=0.2, index=-3)


@pytest.fixture
def mock(rng):
    truth = rf.mocks.gaussian_field(GRID, SPECTRUM, rng=rng)
    mask = np.ones(GRID.shape, bool)
    mask[10:22, 5:20] = False
    return truth, truth + 0.3 * rng.normal(size=GRID.shape), mask


@pytest.mark.parametrize("junk", [1e9, np.nan, np.inf, healpy.UNSEEN])
def test_nothing_under_the_mask_matters(mock, junk):
    _, data, mask = mock
    expected = rf.wiener_filter(data, GRID, SPECTRUM, noise=0.3, mask=mask).mean
    for noise in (np.where(mask, 0.3, junk), np.where(mask, 0.3, 0), np.where(mask, 0.3, -1)):
        fit = rf.wiener_filter(np.where(mask, data, junk), GRID, SPECTRUM, noise=noise, mask=mask)
        np.testing.assert_array_equal(fit.mean, expected)


def test_missing_pixels_are_a_mask(mock):
    _, data, mask = mock
    expected = rf.wiener_filter(data, GRID, SPECTRUM, noise=0.3, mask=mask).mean
    unseen = np.where(mask, data, np.float32(healpy.UNSEEN))
    for hidden in (np.where(mask, data, np.nan), unseen, np.ma.array(data, mask=~mask)):
        fit = rf.wiener_filter(hidden, GRID, SPECTRUM, noise=0.3)
        np.testing.assert_array_equal(fit.mean, expected)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_unit_of_the_map_does_not_matter(mock, unit):
    _, data, mask = mock
    expected = rf.wiener_filter(data, GRID, SPECTRUM, noise=0.3, mask=mask).mean
    fit = rf.wiener_filter(
        unit * data, GRID, lambda k: unit**2 * SPECTRUM(k), noise=0.3 * unit, mask=mask
    )
    np.testing.assert_allclose(fit.mean / unit, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("space", "spectrum", "noise"),
    [
        (GRID, SPECTRUM, 0.3),
        (GRID, SPECTRUM, 1e-4),
        (rf.Sphere(8), rf.spectra.power_law(index=-2), 0.1),
    ],
)
def test_error_bars_cover_the_truth(space, spectrum, noise, rng):
    mask = (np.arange(space.pixel_count) % 700 > 200).reshape(space.shape)
    wiener = rf.WienerFilter(space, spectrum, noise=noise, mask=mask)
    truths = np.array([rf.mocks.gaussian_field(space, spectrum, rng=rng) for _ in range(40)])
    fits = [wiener.fit(truth + noise * rng.normal(size=space.shape)) for truth in truths]
    means, error = np.array([fit.mean for fit in fits]), fits[0].std(60, rng=rng)
    for region in (mask, ~mask):
        covered = coverage(means[:, region], error[region], truths[:, region])
        assert covered == pytest.approx(0.68, abs=0.04)
    assert np.mean([fit.goodness.reduced_chi2 for fit in fits]) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("scale", "noise"), [(1e-3, 0.3), (1e-3, 3e-4), (1e3, 0.3), (1e3, 300)])
def test_a_slip_of_units_draws_a_warning(mock, scale, noise):
    with pytest.warns(rf.RefieldWarning, match="disagree"):
        rf.wiener_filter(scale * mock[1], GRID, SPECTRUM, noise=noise)


def test_a_slip_of_units_is_caught_where_most_modes_are_noise(rng):
    def steep(k):
        return 400 * np.exp(-((k / 0.1) ** 2))

    data = rf.mocks.gaussian_field(GRID, steep, rng=rng) + 0.3 * rng.normal(size=GRID.shape)
    with pytest.warns(rf.RefieldWarning, match="expected variance"):
        rf.wiener_filter(data / 1e3, GRID, steep, noise=3e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mask": np.zeros(GRID.shape)}, "No pixel is left"),
        ({"mask": np.ones(36)}, "mask has shape"),
        ({"mask": np.full(GRID.shape, -1)}, "must be 1"),
        ({"noise": -1.0}, "not negative"),
        ({"noise": np.ones(40)}, "noise has shape"),
        ({"noise": 0.0, "form": "signal"}, "form='data'"),
        ({"spectrum": np.negative}, "not negative"),
        ({"data": np.zeros((36, 40))}, "shape of the data"),
        ({"beam": -1.0}, "FWHM"),
        ({"tolerance": 0.0}, "tolerance"),
    ],
)
def test_bad_input_names_its_cause(mock, change, message):
    with pytest.raises(rf.InputError, match=message):
        rf.wiener_filter(
            **{"data": mock[1], "space": GRID, "spectrum": SPECTRUM, "noise": 1} | change
        )


@pytest.mark.parametrize(("noise", "single"), [(0.3, True), (0.003, False)])
def test_single_precision_is_used_only_where_it_is_harmless(noise, single, rng):
    grid = rf.Grid((256, 256), pixel=2.5)
    mask = np.hypot(*np.indices(grid.shape) - 100) > 40
    data = rf.mocks.gaussian_field(grid, SPECTRUM, rng=rng) + noise * rng.normal(size=grid.shape)
    fit, tight = (
        rf.wiener_filter(data, grid, SPECTRUM, noise=noise, mask=mask, tolerance=tolerance)
        for tolerance in (None, 1e-9)
    )
    assert (fit.white_modes.dtype == np.complex64) == single
    assert (tight.white_modes.dtype, fit.mean.dtype) == (complex, float)
    assert rf.validation.relative_error(fit.mean, tight.mean) < 2e-4
    assert fit.goodness.chi2 == pytest.approx(tight.goodness.chi2, rel=1e-5)


def test_a_filter_with_templates_has_every_method_of_a_plain_one(rng):
    grid, template = rf.Grid((6, 8)), rng.standard_normal((6, 8))
    wiener = rf.WienerFilter(
        grid, rf.spectra.matern(knee=1, index=-2), noise=0.5, templates=[template]
    )
    fit = wiener.fit(rng.standard_normal(grid.shape))
    assert np.array_equal(wiener.covariance(template), fit.covariance(template))
    assert wiener.draw_map_error(rng).shape == grid.shape
    errors = [
        wiener.model.field(wiener.draw_error(rng)).ravel() @ template.ravel() for _ in range(200)
    ]
    assert np.var(errors) == pytest.approx(np.sum(template * fit.covariance(template)), rel=0.3)


def test_a_filter_with_a_template_draws_errors_of_the_right_size(rng):
    # For a white field of unit variance under unit noise, the posterior variance is 1 / 2.
    grid = rf.Grid((32, 32))
    wiener = rf.WienerFilter(grid, 1.0, noise=1.0, templates=[np.ones(grid.shape)])
    assert np.var(wiener.model.field(wiener.draw_error(rng))) == pytest.approx(0.5, rel=0.15)
