"""Convergence maps against analytic lenses, dense algebra and mocks."""

import healpy as hp
import numpy as np
import pytest

import refield as rf
from lenses import flat_lens, sky_lens
from references import dense_wiener, grid_wavenumbers
from refield import bin_shear, kaiser_squires, wiener_shear
from refield.mocks import lensing_field, shear_catalogue
from refield.mocks.masks import central_hole, galactic_mask, observe
from refield.validation import correlation, coverage

GRID = rf.Grid((48, 56), spin=2)
SPHERE = rf.Sphere(16, lmax=32, spin=2)
SPECTRUM = rf.spectra.matern(amplitude=3.0, knee=0.3, index=-3)
ARCMIN = np.radians(1 / 60)


def grid_lens():
    y, x = np.indices(GRID.pixel_shape)
    return flat_lens(x - 30.0, y - 21.0, 2.5)


def sphere_lens():
    """With the dipole, which causes no shear, removed."""
    colatitude, ra = hp.pix2ang(16, np.arange(3072))
    kappa, shear = sky_lens(ra, np.pi / 2 - colatitude, (1.0, 0.7), 0.15)
    return hp.remove_dipole(kappa), -shear


@pytest.mark.parametrize("method", ["ks", "wiener"])
@pytest.mark.parametrize("space", [GRID, SPHERE], ids=["flat", "sphere"])
def test_a_lens_gives_positive_e_and_no_b(space, method):
    kappa, shear = grid_lens() if space is GRID else sphere_lens()
    if method == "ks":
        fit = kaiser_squires(shear, space, periodic=False)
    else:
        power = SPECTRUM if space is GRID else lambda ell: 1e-3 / (1 + ell)
        with pytest.warns(rf.RefieldWarning, match="disagree"):  # A lens is no Gaussian field.
            fit = wiener_shear(shear, space, (power, power), noise=1e-3, periodic=False)
    # The sphere has no edge, so only the flat map misses the shear beyond one.
    limit = 0.04 if space is GRID else 2e-3
    assert np.abs(fit.kappa_e - kappa).max() < limit
    assert np.abs(fit.kappa_b).max() < limit


@pytest.mark.parametrize("space", [GRID, SPHERE], ids=["flat", "sphere"])
def test_a_flipped_g2_draws_a_warning(space, rng):
    _, shear = grid_lens() if space is GRID else sphere_lens()
    shear += 0.02 * rng.normal(size=shear.shape)
    kaiser_squires(shear, space)
    with pytest.warns(rf.RefieldWarning, match="sign of g2"):
        kaiser_squires(np.stack([shear[0], -shear[1]]), space)


@pytest.mark.parametrize("shares", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_right_data_draw_no_warning(shares, rng):
    spectra = tuple(lambda k, share=share: share * SPECTRUM(k) for share in shares)
    mask = ~central_hole(GRID.pixel_shape, 0.6)
    for _ in range(25):
        shear = lensing_field(GRID, spectra, rng=rng).shear
        result = kaiser_squires(observe(shear, noise=0.05, mask=mask, rng=rng), GRID)
        assert np.isfinite(result.kappa_e).all()


@pytest.mark.parametrize("b_share", [0.0, 0.4])
def test_against_dense_algebra(b_share, rng):
    shape = (9, 11)
    grid, pixels = rf.Grid(shape, spin=2), 99
    power = SPECTRUM(grid_wavenumbers(shape, shape))
    ky, kx = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    rotation = np.exp(2j * np.arctan2(ky, kx)) * (np.hypot(kx, ky) > 0)

    def matrix(gain):
        return (
            np.fft.ifft2(gain * np.fft.fft2(np.eye(pixels).reshape(-1, *shape)))
            .reshape(pixels, -1)
            .T
        )

    signal = np.kron(np.diag([1, b_share]), matrix(power).real)
    d = matrix(rotation)
    mask = rng.random(shape) > 0.3
    keep = np.tile(mask.ravel(), 2)
    response = np.block([[d.real, -d.imag], [d.imag, d.real]])[keep]
    sigma = rng.uniform(0.1, 0.3, (2, *shape))
    mean_shear = (
        np.kron(np.eye(2), np.ones((pixels, pixels))) * power[0, 0] * (1 + b_share) / 2 / pixels
    )
    noise = (np.diag(sigma.ravel() ** 2) + mean_shear)[np.ix_(keep, keep)]
    spectra = (SPECTRUM, lambda k: b_share * SPECTRUM(k))
    data = observe(lensing_field(grid, spectra, rng=rng).shear, noise=sigma, mask=mask, rng=rng)
    mean, covariance, chi2 = dense_wiener(data.ravel()[keep], signal, response, noise)

    fit = wiener_shear(data, grid, spectra, noise=sigma, tolerance=1e-9)
    np.testing.assert_allclose(fit.mean.ravel(), mean, atol=1e-7)
    assert fit.goodness.chi2 == pytest.approx(chi2)
    # The mass sheet is most of this error.
    fit = wiener_shear(data, grid, spectra, noise=sigma)
    expected = np.sqrt(covariance.diagonal().clip(0))
    np.testing.assert_allclose(fit.std(300, rng=rng).ravel(), expected, rtol=0.2, atol=1e-6)
    assert power[0, 0] / pixels > 0.3 * np.median(expected[:pixels] ** 2)


@pytest.mark.parametrize("flat", [True, False])
def test_errors_cover_the_truth(flat, rng):
    space = rf.Grid((24, 24), spin=2) if flat else rf.Sphere(4, spin=2)
    spectrum = SPECTRUM if flat else lambda ell: 0.3 / (1 + ell) ** 2
    mask = central_hole((24, 24), 0.3) if flat else galactic_mask(space, 0.2)
    fields = [lensing_field(space, spectrum, periodic=False, rng=rng) for _ in range(60)]
    maps = (observe(field.shear, noise=0.1, mask=mask, rng=rng) for field in fields)
    fits = [wiener_shear(data, space, spectrum, noise=0.1, periodic=False) for data in maps]
    estimates, truths = (np.array([each.kappa_e for each in group]) for group in (fits, fields))
    assert coverage(estimates, fits[0].std(100, rng=rng)[0], truths) == pytest.approx(
        0.68, abs=0.06
    )


def test_the_noise_of_kaiser_squires_is_that_of_one_component(rng):
    result = kaiser_squires(np.zeros(GRID.shape), GRID, noise=0.3)
    assert np.sqrt(np.mean(result.std(20, rng=rng) ** 2)) == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize("centre", [(0.0, 0.0), (200.0, -89.7)])
def test_a_catalogue_of_a_lens_anywhere_on_the_sky(centre, rng):
    points = hp.ang2vec(*centre, lonlat=True) + 40 * ARCMIN * rng.uniform(-1, 1, (60_000, 3))
    ra, dec = hp.vec2ang(points, lonlat=True)
    _, (e1, e2) = sky_lens(np.radians(ra), np.radians(dec), np.radians(centre), 5 * ARCMIN)
    binned = bin_shear(ra, dec, e1, e2, pixel=2 * ARCMIN)
    result = kaiser_squires(binned.shear, binned.space, mask=binned.mask, periodic=False)
    assert result.kappa_e.max() == pytest.approx(1, abs=0.1)
    assert np.abs(result.kappa_b).max() < 0.03


def test_a_catalogue_on_the_sphere(rng):
    ra, dec = rng.uniform(0, 2 * np.pi, 150_000), np.arcsin(rng.uniform(-1, 1, 150_000))
    _, (e1, e2) = sky_lens(ra, dec, (1.0, 0.7), 0.15)
    binned = bin_shear(np.degrees(ra), np.degrees(dec), e1, e2, sphere=SPHERE)
    assert np.abs(binned.shear - sphere_lens()[1]).max() < 0.03


@pytest.mark.parametrize("galaxies", [3_000, 60_000])
def test_the_derived_noise_is_the_real_one(galaxies, rng):
    grid = rf.Grid((40, 40), pixel=ARCMIN, spin=2)
    shear = np.broadcast_to(np.reshape([0.2, -0.1], (2, 1, 1)), grid.shape)
    catalogue = shear_catalogue(shear, grid, galaxies=galaxies, centre=(30, 60), rng=rng)
    binned = bin_shear(**catalogue, pixel=ARCMIN)
    assert binned.space == grid
    pulls = (binned.shear - shear)[:, binned.mask] / binned.noise[binned.mask]
    assert pulls.std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("weight", -1, "negative"),
        ("dec", 120, "swapped"),
        ("e1", -99, "flagged"),
        ("ra", 90, "nside"),
    ],
)
def test_bad_catalogues(column, value, message, rng):
    catalogue = {name: rng.random(100) for name in ("ra", "dec", "e1", "e2", "weight")}
    catalogue[column][0] = value
    with pytest.raises(rf.InputError, match=message):
        bin_shear(**catalogue)


def test_on_mice_the_wiener_map_beats_the_best_smoothing(real_data):
    from astropy.io import fits

    g1, g2, variance, truth, power = (
        fits.getdata(real_data / "mice_dessv_sim" / f"exp_wiener_miceDSV_{name}.fits").astype(float)
        for name in ("g1", "g2", "covmat", "true_convergence_map", "signal_powspec")
    )
    grid, mask, shear = rf.Grid(truth.shape), variance < 1e10, np.stack([g1, g2])
    # The table's row is k in fundamentals; its unit is the variance of a pixel.
    spectrum = rf.spectra.TabulatedSpectrum(grid.fundamental * np.arange(1, power.size), power[1:])
    fit = wiener_shear(
        shear, grid, spectrum, noise=np.sqrt(variance / 2), mask=mask, periodic=False
    )

    def score(kappa):
        return correlation(kappa[mask], truth[mask]), np.std((kappa - truth)[mask])

    direct = np.array(
        [
            score(kaiser_squires(shear, grid, mask=mask, smoothing=width, periodic=False).kappa_e)
            for width in (1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6)
        ]
    )
    r, error = score(fit.kappa_e)
    assert r > 1.1 * direct[:, 0].max() > 0.25
    assert error < direct[:, 1].min()


def test_kaiser_squires_errors_hold_no_noise_from_under_the_mask(rng):
    grid = rf.Grid((24, 24), spin=2)
    mask = np.arange(24 * 24).reshape(24, 24) < 24 * 12
    result = kaiser_squires(np.zeros(grid.shape), grid, mask=mask, noise=1.0)
    # The inversion is a rotation, so E takes half the variance of the observed half.
    assert np.mean(result.std(50, rng=rng)[0] ** 2) == pytest.approx(0.5, rel=0.05)


def test_a_flat_map_that_stretches_lengths_is_reported_and_then_refused(rng):
    def binned(stretch):
        # A gnomonic projection stretches radial lengths by 1 / cos^2 of the distance.
        radius, turn = np.degrees(np.arccos(stretch**-0.5)), np.linspace(0, 2 * np.pi, 401)[1:]
        ra, dec = 50 + radius * np.cos(turn), radius * np.sin(turn)
        return bin_shear(ra, dec, *rng.normal(0, 0.3, (2, 400)))

    binned(1.02)
    with pytest.warns(rf.RefieldWarning, match="distorted"):
        binned(1.05)
    with pytest.raises(rf.InputError, match="too far for a flat map"):
        binned(1.5)


def test_default_pixels_hold_about_ten_galaxies(rng):
    binned = bin_shear(*rng.random((2, 20_000)), *rng.normal(0, 0.3, (2, 20_000)))
    assert binned.counts.mean() == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("pixel_window", [False, True])
def test_the_errors_on_the_sphere_hold_the_monopole_and_dipole_of_the_prior(pixel_window, rng):
    # Shear shows neither, so each keeps its prior variance, (2 l + 1) C_l / 4 pi.
    sphere, cl = rf.Sphere(4), np.append([2.0, 1.0], np.full(10, 1e-6))
    shear = 0.05 * rng.standard_normal((2, *sphere.shape))
    fit = wiener_shear(shear, sphere, cl, noise=0.05, pixel_window=pixel_window)
    variance = np.mean(fit.std(200, rng=rng)[0] ** 2)
    assert variance == pytest.approx(5 / (4 * np.pi), rel=0.2)
