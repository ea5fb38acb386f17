import healpy
import numpy as np
import pytest

from refield import Sphere
from refield.mocks import gaussian_field
from refield.spectra import TabulatedSpectrum
from refield.spectra.pixelised import pixelise

WHITE = TabulatedSpectrum([0, 1, 100_000], [1, 1, 1])


@pytest.mark.parametrize("spin", [0, 2])
def test_a_white_sky_averages_to_one_over_the_pixel_area(spin):
    sky = pixelise(8, (WHITE, WHITE) if spin else WHITE, noise=1, spin=spin)
    resolved = sky.space.pixel_variance(sky.spectrum / sky.space.pixel_volume)
    assert sky.unresolved_variance > 0.2 * resolved
    assert resolved + sky.unresolved_variance == pytest.approx(1 / sky.space.pixel_volume, rel=0.02)


def test_the_variance_above_lmax_is_that_of_averaged_pixels(rng):
    beam, table = 0.03, TabulatedSpectrum([2, 150], [1, 1])
    fine = Sphere(128, lmax=150)
    power = (fine.wavenumbers > 32) * fine.gaussian_beam(beam) ** 2
    maps = [healpy.ud_grade(gaussian_field(fine, power, rng=rng), 8) for _ in range(6)]
    sky = pixelise(8, table, noise=0.1, beam=beam)
    assert np.var(maps) == pytest.approx(sky.unresolved_variance, rel=0.07)


def test_the_default_lmax():
    assert pixelise(8, WHITE, noise=1).space.lmax == 32
    assert pixelise(8, WHITE, noise=100).space.lmax == 23
    assert pixelise(8, TabulatedSpectrum([2, 28], [1, 1]), noise=0).space.lmax == 28
    plain = pixelise(8, WHITE, noise=1, window=False)
    assert (plain.space.lmax, plain.unresolved_variance, plain.spectrum.min()) == (23, 0, 1)


def test_the_first_multipoles_above_lmax_keep_what_averaging_leaves_of_them(rng):
    fine = Sphere(64, lmax=32)
    maps = [gaussian_field(fine, 1.0 * (fine.wavenumbers > 24), rng=rng) for _ in range(12)]
    kept = np.var([healpy.ud_grade(each, 8) for each in maps]) / np.var(maps)
    sky = pixelise(8, TabulatedSpectrum([2, 32], [1, 1]), noise=1, lmax=24)
    whole = (33**2 - 25**2) / (4 * np.pi)
    assert sky.unresolved_variance == pytest.approx(kept * whole, rel=0.07)


@pytest.mark.parametrize(("share", "lmax"), [(0.05, 23), (0.2, 32)])
def test_power_above_3_nside_gets_modes_once_it_is_a_tenth_of_the_noise(share, lmax):
    sphere, ell = Sphere(8), np.arange(24)
    resolved = (2 * ell + 1) / (4 * np.pi) @ sphere.pixel_window()[:24] ** 2
    above = 1 / sphere.pixel_volume - resolved
    assert pixelise(8, WHITE, noise=np.sqrt(above / share)).space.lmax == lmax
