"""One field is the 1 x 1 case of the Gaussian model, and every feature serves every case."""

import itertools

import healpy
import numpy as np
import pytest

import refield as rf
from references import circulant, dense_wiener, grid_covariance, grid_wavenumbers
from refield.model import gaussian, preconditioners
from refield.validation import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::refield.RefieldWarning")

STEP = np.radians(12)
SPACES = {
    "flat": rf.Grid((10, 12), pixel=STEP),
    "healpix": rf.Sphere(4),
    "car": rf.PlateCarree((8, 12), latitude=-0.3, step=STEP),
}
SPECTRUM = rf.spectra.matern(amplitude=1.0, knee=3.0, index=-3)


def spectra_of(spin, field):
    if not spin:
        return {field: SPECTRUM}
    return {f"{field}_E": SPECTRUM, f"{field}_B": lambda k: SPECTRUM(k) / 10}


@pytest.mark.parametrize(
    ("geometry", "spin", "pixel_window", "beam", "noise"),
    list(itertools.product(SPACES, [0, 2], [False, True], [None, 2 * STEP], [0.5, 0.005])),
)
def test_a_single_field_and_a_joint_model_agree(geometry, spin, pixel_window, beam, noise, rng):
    space, spectra = SPACES[geometry].with_spin(spin), spectra_of(spin, "a")
    spectrum = tuple(spectra.values()) if spin else SPECTRUM
    data = rf.mocks.gaussian_field(space, spectrum, rng=rng) + rng.normal(0, noise, space.shape)
    observed = {"noise": noise, "beam": beam, "mask": rng.random(space.pixel_shape) > 0.2}
    options = {"pixel_window": pixel_window, "periodic": False, "tolerance": 1e-7}
    one = rf.wiener_filter(data, space, spectrum, **observed, **options)
    channel = rf.Channel(data, "a", **observed)
    alone = rf.joint_wiener_filter([channel], space, spectra, **options)
    # Beside a second, independent copy, the field goes through the code for several fields.
    channels = [channel, rf.Channel(-data, "b", **observed)]
    beside = rf.joint_wiener_filter(channels, space, spectra | spectra_of(spin, "b"), **options)
    for fit, copies in ((alone, 1), (beside, 2)):
        assert fit.pixel_sky == one.pixel_sky
        assert relative_error(fit.mean[: space.components].ravel(), one.mean.ravel()) < 1e-5
        assert fit.goodness.chi2 == pytest.approx(copies * one.goodness.chi2, rel=1e-5)
    weights = np.zeros(beside.mean.shape)
    weights[: space.components] = probe = rng.normal(size=space.shape)
    found = beside.covariance(weights)[: space.components]
    assert relative_error(found.ravel(), one.covariance(probe).ravel()) < 2e-3


def test_a_deep_healpix_map_fits_its_model_in_few_iterations(rng):
    ell, beam = np.arange(65.0), 2.5 * healpy.nside2resol(8)
    cl = np.where(ell > 1, (ell + 1) ** -2, 0)
    sky = rf.mocks.gaussian_field(
        rf.Sphere(128, lmax=64), cl * healpy.gauss_beam(beam, 64) ** 2, rng=rng
    )
    data = healpy.ud_grade(sky, 8) + rng.normal(0, sky.std() / 1000, 768)
    fit = rf.wiener_filter(
        data, rf.Sphere(8), cl, noise=sky.std() / 1000, beam=beam, pixel_window=True
    )
    assert fit.goodness.reduced_chi2 == pytest.approx(1, abs=0.2)
    assert fit.convergence.iterations < 60


def test_a_complete_polarised_car_sky_converges(rng):
    step = np.radians(10)
    space = rf.PlateCarree((18, 36), latitude=-8.5 * step, step=step, lmax=14, spin=2)
    spectrum = (lambda ell: 100 / (ell + 1) ** 2, lambda ell: 50 / (ell + 1) ** 2)
    data = rf.mocks.gaussian_field(space, spectrum, rng=rng) + rng.normal(0, 0.01, space.shape)
    assert rf.wiener_filter(data, space, spectrum, noise=0.01).convergence.iterations < 20


GRID = rf.Grid((6, 8))
SIZE = GRID.pixel_count
POWER = rf.spectra.matern(amplitude=30.0, knee=0.6, index=-3)
COLOUR = rf.spectra.matern(amplitude=2.0, knee=1.0, index=-2)


def test_a_response_goes_with_templates_and_a_noise_spectrum(rng):
    response, (data, template) = rng.normal(size=(SIZE, SIZE)) / 5, rng.normal(size=(2, 6, 8))
    options = {"noise_spectrum": COLOUR, "templates": [template], "tolerance": 1e-10}
    fit = rf.wiener_filter(data, GRID, POWER, noise=0.3, response=response, **options)
    noise = 0.09 * np.eye(SIZE) + grid_covariance(GRID, COLOUR) + 1e7 * np.outer(template, template)
    mean, covariance, chi2 = dense_wiener(
        data.ravel(), grid_covariance(GRID, POWER), response, noise
    )
    assert relative_error(fit.mean.ravel(), mean) < 1e-5
    assert fit.goodness.chi2 == pytest.approx(chi2, rel=1e-5)
    assert relative_error(fit.covariance(data).ravel(), covariance @ data.ravel()) < 1e-5


@pytest.mark.parametrize("general", [True, False])
def test_each_channel_may_have_a_response_and_coloured_noise(general, rng):
    data, weights = rng.normal(size=(2, 6, 8)), rng.uniform(0.5, 2, GRID.shape)
    matrix = rng.normal(size=(SIZE, SIZE)) / 5 if general else np.diag(weights.ravel())
    response = matrix if general else rf.operators.Selection(weights) @ rf.operators.Blur(GRID, 2.0)
    if not general:
        k = grid_wavenumbers(GRID.shape, GRID.size)
        matrix = matrix @ circulant(np.exp(-((2.0 * k) ** 2) / (16 * np.log(2))))
    channels = [
        rf.Channel(data[0], "a", noise=0.3, response=response),
        rf.Channel(data[1], "b", noise=rf.operators.ColouredNoise(GRID, COLOUR)),
    ]
    spectra = {"a": POWER, "b": POWER, ("a", "b"): lambda k: 0.6 * POWER(k)}
    fit = rf.joint_wiener_filter(channels, GRID, spectra, tolerance=1e-10)
    zero, signal = (
        np.zeros((SIZE, SIZE)),
        np.kron([[1, 0.6], [0.6, 1]], grid_covariance(GRID, POWER)),
    )
    both = np.block([[matrix, zero], [zero, np.eye(SIZE)]])
    noise = np.block([[0.09 * np.eye(SIZE), zero], [zero, grid_covariance(GRID, COLOUR)]])
    mean, covariance, chi2 = dense_wiener(data.ravel(), signal, both, noise)
    assert relative_error(fit.mean.ravel(), mean) < 1e-7
    assert fit.goodness.chi2 == pytest.approx(chi2, rel=1e-7)
    assert np.mean(fit.std(60, rng=rng).ravel() ** 2 / covariance.diagonal()) == pytest.approx(
        1, abs=0.1
    )


def test_beside_other_channels_a_response_must_keep_the_shape():
    channels = [
        rf.Channel(np.zeros(5), noise=1, response=np.ones((5, SIZE))),
        rf.Channel(np.zeros(GRID.shape), noise=1),
    ]
    with pytest.raises(rf.InputError, match="must keep the map's shape"):
        rf.joint_wiener_filter(channels, GRID, {"T": POWER})


def test_several_large_fields_are_solved_in_single_precision(rng, monkeypatch):
    spectra = {"a": POWER, "b": POWER, ("a", "b"): lambda k: 0.6 * POWER(k)}
    channels = [rf.Channel(rng.normal(size=GRID.shape), name, noise=1.0) for name in "ab"]
    double = rf.joint_wiener_filter(channels, GRID, spectra, tolerance=1e-9)
    monkeypatch.setattr(preconditioners, "_MOST_SPARSE_WEIGHTS", 0)
    monkeypatch.setattr(gaussian, "_SINGLE_FROM_PIXELS", 0)
    single = rf.joint_wiener_filter(channels, GRID, spectra)
    assert single.white_modes.dtype == np.complex64
    assert relative_error(single.mean, double.mean) < 3e-4


def test_power_may_differ_between_the_modes_of_one_multipole(rng):
    sphere = rf.Sphere(2, lmax=4)
    power = rng.uniform(0.1, 3, sphere.mode_shape)
    units = np.eye(48)
    signal = [sphere.to_field(power / sphere.pixel_volume * sphere.to_modes(x)) for x in units]
    data = rng.normal(size=48)
    mean = dense_wiener(data, np.array(signal), units, units)[0]
    for options in ({"form": "signal"}, {"form": "data"}):
        fit = rf.wiener_filter(data, sphere, power, noise=1.0, tolerance=1e-10, **options)
        assert relative_error(fit.mean, mean) < 1e-8
