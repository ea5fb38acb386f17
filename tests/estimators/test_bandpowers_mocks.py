"""Band powers over many mocks, on real data, and on bad input."""

from contextlib import nullcontext

import numpy as np
import pytest

import refield as rf
from refield import BandPowerWorkspace, PseudoSpectrum, Simulations, band_powers
from refield.estimators.bandpowers.fiducials import next_fiducial
from refield.mocks import lensing_field
from refield.mocks.masks import central_hole, galactic_mask, observe, uneven_noise

MOCKS = 200
GRID = rf.Grid((32, 32))
BANDS = rf.Bands([0.15, 0.8, 1.4, 2.0, 2.6, 3.2])
OPTIONS = {"noise": uneven_noise((32, 32), 0.1, 0.8), "mask": central_hole((32, 32), 0.35)}


def spectrum(factor=1.0):
    return rf.spectra.matern(amplitude=factor * 30.0, knee=0.4, index=-3)


def mock(rng, periodic=True):
    """Without `periodic`, a corner of a far larger field."""
    field = rf.mocks.gaussian_field(GRID if periodic else rf.Grid((128, 128)), spectrum(), rng=rng)
    return observe(field[:32, :32], **OPTIONS, rng=rng)


def assert_calibrated(results, truth, *, spread=True):
    amplitudes = np.array([each.amplitude for each in results])
    # All maps share one workspace's Monte Carlo error, which does not average away.
    shared = results[0].monte_carlo_share * results[0].amplitude_error ** 2
    error = np.sqrt(amplitudes.var(axis=0) / len(results) + shared)
    assert np.all(np.abs(amplitudes.mean(axis=0) - truth) < 3.5 * error)
    pulls = (amplitudes - truth) / [each.amplitude_error for each in results]
    if spread:
        assert pulls.std() == pytest.approx(1, abs=0.1)
        np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.2)


@pytest.mark.parametrize("periodic", [True, False])
def test_pulls_on_a_grid_beside_the_pseudo_spectrum(periodic, rng):
    maps = [mock(rng, periodic) for _ in range(MOCKS)]
    errors = {}
    for method in ("probing", "pseudo"):
        workspace = BandPowerWorkspace(
            GRID, spectrum(), BANDS, periodic=periodic, method=method, rng=rng, **OPTIONS
        )
        results = [workspace.estimate(data) for data in maps]
        assert_calibrated(results, 1.0)
        errors[method] = np.std([each.amplitude for each in results], axis=0)
    assert np.all(errors["probing"] < 1.05 * errors["pseudo"])
    assert np.max(errors["pseudo"] / errors["probing"]) > 1.3


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_wrong_fiducial_causes_no_bias(factor, rng):
    workspace = BandPowerWorkspace(GRID, spectrum(factor), BANDS, method="exact", **OPTIONS)
    results = [workspace.estimate(mock(rng)) for _ in range(MOCKS)]
    assert_calibrated(results, 1 / factor, spread=False)
    assert np.median([each.drift for each in results]) > 0.3


def test_iterating_from_a_wrong_fiducial_gives_the_right_errors(rng):
    grid, bands = rf.Grid(256), rf.Bands([0, 1.0, 2.0, 3.2])
    shape = rf.spectra.matern(amplitude=6.0, knee=1.0, index=-2)
    options = {"noise": 0.4, "mask": np.arange(256) % 64 > 8}
    start = BandPowerWorkspace(grid, lambda k: 2 * shape(k), bands, method="exact", **options)
    results = []
    for _ in range(MOCKS):
        data = observe(rf.mocks.gaussian_field(grid, shape, rng=rng), **options, rng=rng)
        results.append(start.settle(data))
    assert_calibrated(results, 0.5)
    assert max(each.passes for each in results) <= 4


def test_pulls_of_padded_shear_without_b_modes(rng):
    grid, bands = rf.Grid((16, 16), spin=2), rf.Bands([0.2, 1.2, 2.2, 3.2])
    options = {"noise": 0.3, "mask": central_hole((16, 16), 0.3)}
    workspace = BandPowerWorkspace(
        grid, spectrum(), bands, periodic=False, method="exact", **options
    )
    fields = (lensing_field(grid, spectrum(), periodic=False, rng=rng) for _ in range(MOCKS))
    results = [workspace.estimate(observe(each.shear, **options, rng=rng)) for each in fields]
    assert_calibrated(results, np.array([[1.0], [0.0]]))


@pytest.mark.parametrize("method", ["exact", PseudoSpectrum(apodisation=0.5)], ids=str)
def test_pulls_on_the_sphere_with_a_beam_and_a_monopole(method, rng):
    sphere, bands = rf.Sphere(8, lmax=18), rf.Bands([2, 7, 11, 15])
    cl = np.r_[0, 0, 1 / np.arange(2.0, 19) ** 2]
    options = {"noise": 0.1, "mask": galactic_mask(sphere, 0.2)}
    workspace = BandPowerWorkspace(sphere, cl, bands, beam=0.1, method=method, rng=rng, **options)
    seen = cl[sphere.multipoles] * sphere.gaussian_beam(0.1) ** 2
    maps = (50 + rf.mocks.gaussian_field(sphere, seen, rng=rng) for _ in range(MOCKS))
    assert_calibrated([workspace.estimate(observe(m, **options, rng=rng)) for m in maps], 1.0)


def test_guard_bands_keep_out_power_from_beyond_the_bands(rng):
    bands = rf.Bands([0.8, 1.4, 2.0])
    workspace = BandPowerWorkspace(GRID, spectrum(), bands, method="exact", **OPTIONS)

    def wrong(k):
        return spectrum()(k) * np.where((k < 0.8) | (k >= 2.0), 5.0, 1.0)

    maps = (rf.mocks.gaussian_field(GRID, wrong, rng=rng) for _ in range(100))
    results = [workspace.estimate(observe(each, **OPTIONS, rng=rng)) for each in maps]
    assert_calibrated(results, 1.0, spread=False)


@pytest.mark.parametrize("method", ["probing", Simulations(realisations=8)], ids=str)
def test_very_weak_b_modes_do_not_inflate_the_errors(method, rng):
    grid, bands = rf.Grid((24, 24), spin=2), rf.Bands([0.2, 1.6, 2.6, 4.5])
    options = {"noise": 0.5, "mask": central_hole((24, 24), 0.3)}
    data = observe(lensing_field(grid, spectrum(), rng=rng).shear, **options, rng=rng)
    found, exact = (
        band_powers(data, grid, spectrum(), bands, method=each, iterate=False, rng=rng, **options)
        for each in (method, "exact")
    )
    np.testing.assert_allclose(found.amplitude_error, exact.amplitude_error, rtol=0.25)
    assert np.all(np.abs(found.amplitude - exact.amplitude) < 1.5 * exact.amplitude_error)


def test_interpolated_rows_are_close_to_simulated_ones():
    grid = rf.Grid((96, 96))
    arguments = (grid, spectrum(), rf.Bands(np.linspace(0, 3, 11)))
    full, few = (
        BandPowerWorkspace(
            *arguments,
            noise=0.3,
            mask=central_hole(grid.shape, 0.35),
            method=Simulations(rows=rows, realisations=3),
            rng=np.random.default_rng(1),
        )
        for rows in (None, 4)
    )
    assert full.solves - few.solves == 3 * 6
    diagonals = (each.calibration.fisher.diagonal()[:10] for each in (few, full))
    np.testing.assert_allclose(*diagonals, rtol=0.2)


def test_the_next_fiducial_is_smooth_and_positive_but_follows_a_real_excess():
    level, total, error = np.ones(5), np.full(5, 1.2), np.full(5, 0.2)
    assert np.ptp(next_fiducial(np.array([1.2, 0.8, 1.1, 0.7, 1.2]), error, level, total)) < 1e-9
    assert next_fiducial(np.array([1, 1, 30.0, 1, 1]), error, level, total)[2] > 15
    assert np.all(next_fiducial(np.full(5, -0.1), error, level, total) > 0)


def test_what_lies_under_the_mask_has_no_effect(rng):
    data = mock(rng)
    first, second = (
        band_powers(each, GRID, spectrum(), BANDS, method="exact", iterate=False, **OPTIONS)
        for each in (data, np.nan_to_num(data, nan=1e9))
    )
    np.testing.assert_array_equal(first.amplitude, second.amplitude)
    np.testing.assert_allclose(
        first.power / first.amplitude, BANDS.average(GRID, spectrum()(GRID.wavenumbers))
    )


def test_a_slip_of_units_is_measured_and_draws_a_warning(rng):
    data, options = mock(rng), {"mask": OPTIONS["mask"], "method": "exact"}
    with pytest.warns(rf.RefieldWarning, match="far more power"):
        slipped = band_powers(data, GRID, spectrum(1e-6), BANDS, noise=OPTIONS["noise"], **options)
    assert np.all(np.abs(slipped.amplitude - 1e6) < 4 * slipped.amplitude_error)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bands": rf.Bands([0.01, 0.02, 1])}, "0.01 to 0.02 holds no mode"),
        ({"bands": rf.Bands([1, 5, 6])}, "5 to 6 holds no mode"),
        ({"method": "probng"}, "Did you mean 'probing'"),
        (
            {"mask": np.arange(1024).reshape(32, 32) < 2, "method": "exact"},
            "tell these bands apart",
        ),
    ],
)
def test_bad_input(changes, message, rng):
    arguments = {"space": GRID, "spectrum": spectrum(), "bands": BANDS, **OPTIONS, **changes}
    with pytest.raises(rf.InputError, match=message):
        band_powers(mock(rng), **arguments)


@pytest.mark.parametrize(
    ("amplitude", "finding"), [(1e-3, "far less"), (0.1, None), (10.0, None), (1e3, "far more")]
)
def test_a_rough_spectrum_draws_no_warning_but_a_thousandfold_slip_does(amplitude, finding, rng):
    grid, bands = rf.Grid(256), rf.Bands([0, 1.0, 2.0, 3.2])
    data = rng.normal(0, np.sqrt(amplitude), 256)
    with pytest.warns(rf.RefieldWarning, match=finding) if finding else nullcontext():
        result = band_powers(data, grid, 1.0, bands, noise=1e-3, method="exact")
    assert result.amplitude.mean() == pytest.approx(amplitude, rel=0.3)


def test_the_longest_modes_of_shear_that_is_not_periodic_are_unbiased():
    side, wide = 8, (128, 128)
    grid, bands = rf.Grid((side, side), spin=2), rf.Bands([0.2, 1.2, 4.5])
    steep = rf.spectra.matern(amplitude=30.0, knee=0.4, index=-3)
    ky, kx = np.meshgrid(*map(np.fft.fftfreq, wide), indexing="ij")
    angle, power = 2 * np.arctan2(ky, kx), steep(2 * np.pi * np.hypot(kx, ky))
    parts = np.stack([np.cos(angle), np.sin(angle)])
    tensor = parts[:, None] * parts * power
    tensor[..., 0, 0] = np.eye(2) * power[0, 0] / 2
    y, x = np.indices((side, side)).reshape(2, -1)
    blocks = np.fft.ifft2(tensor).real[..., y[:, None] - y, x[:, None] - x]
    covariance = np.block([list(row) for row in blocks]) + 0.1**2 * np.eye(2 * side**2)

    workspace = BandPowerWorkspace(grid, steep, bands, noise=0.1, periodic=False, method="exact")
    # The estimate is quadratic, so the columns of a root of the covariance give its exact mean.
    empty = workspace.estimate(np.zeros(grid.shape))
    columns = np.linalg.cholesky(covariance).T.reshape(-1, *grid.shape)
    mean = empty.amplitude + sum(workspace.estimate(c).amplitude - empty.amplitude for c in columns)
    assert np.all(np.abs(mean - [[1], [0]]) < 0.1 * empty.amplitude_error)
