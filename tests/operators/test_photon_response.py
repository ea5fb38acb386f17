import healpy
import numpy as np
import pytest
from scipy.signal import convolve2d
from scipy.special import erf

from references import sphere_directions
from refield import Grid, InputError, PlateCarree, RefieldWarning, Sphere
from refield.operators import ImagePSF, RadialPSF
from refield.operators.photons.response import LocalPSFResponse, photon_response
from refield.operators.preconditioners.low_modes import low_mode_preconditioner
from refield.spaces.space import FWHM_PER_SIGMA
from refield.validation import adjoint_error

SKEWED = np.array([[0, 1, 0, 0, 0], [1, 3, 9, 2, 1], [0, 0, 4, 1, 0]], float)
CASES = [(Grid(20), 3.0), (Grid((9, 12)), SKEWED), (Grid((8, 7)), None), (Sphere(4), 0.5)]


@pytest.mark.parametrize(("space", "psf"), CASES)
def test_adjoint_columns_and_diagonal_match_the_dense_matrix(space, psf, rng):
    response = photon_response(space, psf, rng.uniform(0, 2, space.shape), periodic=False)
    assert adjoint_error(response, rng=rng) < 1e-10
    dense = response.to_matrix()
    assert dense.min() > -1e-14
    pixels = np.arange(response.space.pixel_count)
    np.testing.assert_allclose(response.columns(pixels).toarray(), dense.T, atol=1e-14)
    weights = rng.uniform(size=response.space.shape)
    diagonal = response.weighted_diagonal(weights).ravel()
    np.testing.assert_allclose(diagonal, weights.ravel() @ dense**2, atol=1e-14)


@pytest.mark.parametrize(("space", "psf"), CASES)
def test_pixels_with_their_own_psf_replace_their_columns_of_the_matrix(space, psf, rng):
    usual = photon_response(space, psf, rng.uniform(0, 2, space.shape), periodic=True)
    dense, count = usual.to_matrix(), space.pixel_count
    images = {n: (rng.choice(count, n, replace=False), rng.uniform(size=n)) for n in (3, 17)}
    for pixel, (index, shares) in images.items():
        dense[:, pixel] = usual.exposure.ravel() * np.bincount(index, shares, count)
    response = LocalPSFResponse(usual, images)
    assert adjoint_error(response, rng=rng) < 1e-10
    np.testing.assert_allclose(response.scaled(0.5).to_matrix(), dense / 2, atol=1e-14)
    np.testing.assert_allclose(response.columns(np.arange(count)).toarray(), dense.T, atol=1e-14)
    weights = rng.uniform(size=space.shape)
    diagonal = response.weighted_diagonal(weights).ravel()
    np.testing.assert_allclose(diagonal, weights.ravel() @ dense**2, atol=1e-14)


def test_edges_do_not_wrap_and_a_skewed_psf_is_not_mirrored(rng):
    flux, exposure = rng.uniform(size=(2, 9, 12))
    response = photon_response(Grid(flux.shape), SKEWED, exposure, periodic=False)
    counts = response.padding.crop(response(response.padding.embed(flux)))
    np.testing.assert_allclose(counts, exposure * convolve2d(flux, SKEWED / SKEWED.sum(), "same"))


def test_a_gaussian_is_integrated_over_pixels():
    kernel = RadialPSF.gaussian(0.2).kernel(Grid((32, 32), pixel=0.1))
    edges = np.arange(len(kernel) + 1) - len(kernel) / 2
    line = np.diff(erf(edges * FWHM_PER_SIGMA / 2 / np.sqrt(2))) / 2
    np.testing.assert_allclose(kernel, np.outer(line, line), atol=3e-4)


@pytest.mark.parametrize(("size", "centre"), [(16, None), (16, (8, 8)), (15, (6.0, 7.5))])
def test_an_image_of_any_size_and_scale_is_centred_without_being_widened(size, centre):
    y0, x0 = centre or ((size - 1) / 2,) * 2
    y, x = np.indices((size, size))
    kernel = ImagePSF(7e5 * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / 4), centre).kernel(
        Grid((9, 9))
    )
    y, x = np.indices(kernel.shape) - np.reshape(kernel.shape, (2, 1, 1)) // 2
    np.testing.assert_allclose(kernel, np.exp(-(x**2 + y**2) / 4) / (4 * np.pi), atol=2e-4)


def test_the_psf_on_the_sphere_keeps_flux_and_has_the_right_width():
    sphere, fwhm = Sphere(16), 0.2
    response = photon_response(sphere, fwhm, np.ones(sphere.shape), periodic=True)
    directions = sphere_directions(16)
    for pixel in (0, 700, 1500):
        image = response(np.eye(1, sphere.pixel_count, pixel)[0])
        squares = np.arccos((directions @ directions[pixel]).clip(-1, 1)) ** 2
        assert image.sum() == pytest.approx(1)
        expected = 2 * (fwhm / FWHM_PER_SIGMA) ** 2 + sphere.pixel_volume / 6
        assert image @ squares == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    ("space", "psf", "message"),
    [
        (Grid((8, 8)), -SKEWED + 1, "negative"),
        (Grid((8, 8)), np.zeros((3, 3)), "positive somewhere"),
        (Grid(8), SKEWED, "axes"),
        (Grid((8, 8)), ImagePSF(SKEWED, (1, 9)), "inside"),
        (Grid((8, 8)), 1e4, "far wider"),
        (Grid((4, 4, 4)), 1.0, "1-D or 2-D"),
        (Sphere(2), SKEWED, "not an image"),
        (Sphere(128), 1.0, "too many pixels"),
    ],
)
def test_bad_psfs_are_refused(space, psf, message):
    with pytest.raises(InputError, match=message):
        photon_response(space, psf, np.ones(space.shape), periodic=False)


def test_a_psf_that_peaks_in_its_corner_draws_a_warning():
    with pytest.warns(RefieldWarning, match="--psf-centre 0,0"):
        ImagePSF(np.eye(1, 25).reshape(5, 5)).kernel(Grid((8, 8)))


@pytest.mark.parametrize("shape", [(31,), (16, 20), (15, 9)])
def test_the_low_mode_preconditioner_is_exact_for_a_band_limited_field(shape, rng):
    grid = Grid(shape)
    gain = np.where(grid.wavenumbers < 2, 1e3 / (1 + grid.wavenumbers) ** 3, 0.0)
    weights = rng.uniform(size=shape) * (rng.uniform(size=shape) < 0.6)
    x = grid.white_modes(rng)
    product = x + grid.transform(gain).weigh(x, weights)
    np.testing.assert_allclose(low_mode_preconditioner(grid, gain, weights)(product), x, atol=1e-7)


def test_a_psf_narrower_than_a_pixel_of_the_sphere_still_spills_into_the_next(rng):
    sphere, sigma = Sphere(8), 0.25
    fwhm = sigma * np.sqrt(8 * np.log(2) * sphere.pixel_volume)
    response = photon_response(sphere, fwhm, np.ones(sphere.shape), periodic=True)
    kept = response.columns(np.arange(sphere.pixel_count)).diagonal().mean()
    sources = np.repeat(np.arange(sphere.pixel_count), 100)
    scatter = sigma * np.sqrt(sphere.pixel_volume) * rng.standard_normal((sources.size, 3))
    landed = healpy.vec2pix(8, *(sphere_directions(8)[sources] + scatter).T)
    # The response takes every pixel for a square, which is rough for so narrow a PSF.
    assert 1 - kept == pytest.approx(np.mean(landed != sources), rel=0.3)


def test_round_off_below_zero_is_clipped_from_a_psf():
    kernel = ImagePSF(np.where(SKEWED > 0, SKEWED, -1e-5)).kernel(Grid((8, 8)))
    np.testing.assert_allclose(kernel, SKEWED / SKEWED.sum())


def test_a_plate_carree_is_refused_as_bad_input():
    space = PlateCarree((8, 12), latitude=-0.7, step=(0.17, 0.17))
    with pytest.raises(InputError, match="HEALPix"):
        photon_response(space, 0.3, np.ones(space.shape), periodic=False)
