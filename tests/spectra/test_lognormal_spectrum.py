import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.optimize import minimize

from references import grid_wavenumbers
from refield import Grid, InputError, RefieldWarning, Sphere
from refield.spaces.coarsening import block_mean
from refield.spectra import lognormal_spectrum, matern
from refield.spectra.cells import cell_power


@pytest.mark.parametrize("shape", [(16,), (9,), (8, 7), (5, 6, 4), (1, 6)])
def test_transform_matches_full_ffts(shape):
    grid, spectrum = Grid(shape, pixel=2.0), matern(amplitude=8, knee=0.5, index=-2)
    xi = np.fft.ifftn(spectrum(grid_wavenumbers(shape, grid.size))).real / grid.pixel_volume
    result = lognormal_spectrum(grid, spectrum)
    assert result.negative_share == 0
    assert np.allclose(result.gaussian, np.fft.rfftn(np.log1p(xi)).real * grid.pixel_volume)
    assert result.variance == pytest.approx(np.log1p(xi.flat[0]))
    assert np.allclose(result.achieved, spectrum(grid.wavenumbers))


def test_repair_is_the_constrained_minimum_and_beats_clipping():
    grid = Grid(32)
    power = 12 * np.exp(-4 * grid.wavenumbers**2)
    xi = np.fft.irfft(power)
    naive = np.fft.rfft(np.log1p(xi)).real

    def objective(gaussian):
        lags = np.fft.irfft(gaussian)
        return np.sum(np.exp(lags) - (1 + xi) * lags)

    best = minimize(objective, np.abs(naive), bounds=[(0, None)] * 17, tol=1e-14).x
    result = lognormal_spectrum(grid, power)
    assert result.negative_share > 0.2
    assert np.allclose(result.gaussian, best, atol=3e-3)
    free = result.gaussian > 0
    assert np.allclose(result.achieved[free], power[free], rtol=2e-3)
    assert np.all(result.achieved[~free] >= power[~free] * 0.998)
    clipped = np.fft.rfft(np.expm1(np.fft.irfft(np.maximum(naive, 0)))).real
    assert np.abs(result.achieved - power).sum() < np.abs(clipped - power).sum()


def test_sphere_achieves_its_spectrum_by_independent_quadrature():
    sphere = Sphere(8)
    ell = np.arange(sphere.lmax + 1)
    wanted = np.where(ell > 1, 0.5 / (1 + ell) ** 1.5, 0.0)
    gaussian = lognormal_spectrum(sphere, wanted).gaussian[: ell.size]
    cosine, weights = legendre.leggauss(300)
    xi = np.expm1(legendre.legval(cosine, gaussian * (2 * ell + 1) / (4 * np.pi)))
    achieved = 2 * np.pi * (weights * xi) @ legendre.legvander(cosine, sphere.lmax)
    assert np.allclose(achieved[2:], wanted[2:], rtol=3e-3)


def test_an_impossible_spectrum_is_reported():
    grid = Grid(64)
    line = np.where(np.arange(33) == 8, 150.0, 0.0)  # Its correlation falls below -1.
    with pytest.warns(RefieldWarning, match="No lognormal field"):
        result = lognormal_spectrum(grid, line)
    assert np.isfinite(result.gaussian).all()
    assert result.gaussian.min() >= 0
    with pytest.raises(InputError, match="units"):
        lognormal_spectrum(grid, 1e9)
    with pytest.raises(InputError, match="spin 0"):
        lognormal_spectrum(Grid((4, 4), spin=2), 1.0)


def test_cell_power_is_that_of_block_means_of_a_finer_field():
    spectrum, coarse = matern(knee=0.7, index=-3), Grid((40, 6), pixel=1.0)
    fine = Grid((40 * 15, 6 * 15), coarse.size)
    cell = np.zeros(fine.shape)
    cell[:15, :15] = 1 / 15**2
    seen = np.fft.irfft2(np.fft.rfft2(cell) * spectrum(fine.wavenumbers)) / fine.pixel_volume
    expected = np.fft.rfft2(block_mean(seen, 15)).real
    assert np.allclose(cell_power(coarse, spectrum), expected, rtol=0.02)


@pytest.mark.parametrize(("height", "notable"), [(5.0, False), (10.0, True)])
def test_a_spectrum_that_is_missed_by_over_a_tenth_is_reported(height, notable, recwarn):
    # The exponential of one wave has overtones, which this spectrum does not ask for.
    line = np.where(np.arange(33) == 3, height, 0.0)
    gaussian = lognormal_spectrum(Grid(64), line).gaussian
    achieved = np.fft.rfft(np.expm1(np.fft.irfft(gaussian))).real
    missed = np.fft.irfft(np.abs(achieved - line))[0] / np.fft.irfft(line)[0]
    assert 0.1 < missed < 0.2 if notable else 0.05 < missed < 0.1
    assert any("No lognormal field" in str(each.message) for each in recwarn) == notable
