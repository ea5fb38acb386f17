"""Mass maps under a shifted lognormal prior."""

import numpy as np
import pytest

import refield as rf
from command_line import refield
from references import grid_covariance

SPECTRUM = rf.spectra.matern(amplitude=1.0, knee=1.5, index=-3)


def shear_of(kappa):
    """On the last two axes, which are odd, so that there is no Nyquist mode."""
    y, x = np.meshgrid(*map(np.fft.fftfreq, kappa.shape[-2:]), indexing="ij")
    gamma = np.fft.ifft2(np.exp(2j * np.arctan2(y, x)) * (x**2 + y**2 > 0) * np.fft.fft2(kappa))
    return np.stack([gamma.real, gamma.imag], axis=-3)


def test_moments_match_importance_sampling(rng):
    grid, shift, noise = rf.Grid((3, 3)), 0.6, 0.4
    covariance = np.log1p(grid_covariance(grid, SPECTRUM) / shift**2)
    logs = rng.multivariate_normal(-np.diag(covariance) / 2, covariance, 400_000)
    kappa = shift * np.expm1(logs).reshape(-1, 3, 3)
    shear, mask = shear_of(np.diag([1.2, 0, 0])), np.arange(9).reshape(3, 3) != 5
    uniform = rng.normal(0, np.sqrt(SPECTRUM(np.zeros(1)) / 9 / 2), (len(kappa), 2, 1, 1))
    misfit = mask * (shear_of(kappa) + uniform - shear) / noise
    weights = np.exp(-np.sum(misfit**2, axis=(1, 2, 3)) / 2)
    mean = np.average(kappa, axis=0, weights=weights)
    std = np.sqrt(np.average((kappa - mean) ** 2, axis=0, weights=weights))

    options = {"shift": shift, "noise": noise, "mask": mask, "samples": 1500}
    drawn = rf.sample_convergence(shear, grid, SPECTRUM, rng=rng, **options)
    assert np.allclose(drawn.mean, mean, atol=0.1 * std)
    assert np.allclose(drawn.std, std, rtol=0.12)
    assert not np.allclose(drawn.wiener.kappa_e, mean, atol=0.1 * std)


@pytest.mark.parametrize(
    ("space", "options"),
    [
        (rf.Grid((12, 10), pixel=0.01), {"periodic": False, "smoothing": 0.01}),
        (rf.Grid((12, 10), pixel=0.01), {"pixel_window": True, "beam": 0.005}),
        (rf.Sphere(4), {}),
        (rf.Sphere(4), {"pixel_window": True}),
    ],
    ids=["smoothed", "averaged", "sphere", "averaged sphere"],
)
def test_a_large_shift_gives_the_wiener_filter(space, options, rng):
    """The data are deep, so that aliases and the highest multipoles matter."""
    k = np.geomspace(1e-3, 30, 200)
    spectrum = rf.spectra.TabulatedSpectrum(k / space.pixel_side, space.pixel_volume / (4 + k**2))
    shear = rf.mocks.lensing_field(space, spectrum, rng=rng).shear
    mask = np.arange(shear[0].size).reshape(shear[0].shape) > shear[0].size // 8
    options = options | {"noise": 0.05, "mask": mask}
    # The errors are mostly those of the mass sheet, which these draws give to about 4%.
    options["samples"] = 500 if isinstance(space, rf.Grid) else 70
    drawn = rf.sample_convergence(shear, space, spectrum, shift=1e3, rng=rng, **options)
    std = drawn.wiener.std(2 * options["samples"], rng=rng)[0]
    assert np.sqrt(np.mean(((drawn.mean - drawn.wiener.kappa_e) / std) ** 2)) < 0.2
    assert np.mean(drawn.std / std) == pytest.approx(1, abs=0.12)


def test_it_keeps_more_of_a_cluster_than_the_wiener_filter(rng):
    grid, (y, x) = rf.Grid((25, 25), pixel=np.radians(1.5 / 60)), np.indices((25, 25))
    clusters = [(6, 7, 0.5), (18, 15, 0.35), (10, 20, 0.2)]
    kappa = sum(peak / (1 + (x - a) ** 2 + (y - b) ** 2) for a, b, peak in clusters)
    shear = shear_of(kappa) + rng.normal(0, 0.03, (2, 25, 25))
    spectrum = rf.spectra.convergence_spectrum()
    drawn = rf.sample_convergence(shear, grid, spectrum, shift=0.03, noise=0.03, rng=rng)
    errors = [each - kappa for each in (drawn.mean, drawn.wiener.kappa_e)]
    in_peaks = [np.linalg.norm((each - each.mean())[kappa > 0.1]) for each in errors]
    assert in_peaks[0] < 0.6 * in_peaks[1]


@pytest.mark.parametrize("mock", [["--grid", 16], ["--grid", 16, "--catalogue"], ["--nside", 4]])
def test_the_command_writes_a_map_its_errors_and_samples(mock, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = refield("mock", "shear", *mock, "--seed", 1, "--no-plot").next_command
    flags = ["--method", "lognormal", "--samples", 60, "--keep", 3, "--seed", 2, "--no-plot"]
    assert "as for sources at z = 1;" in refield(*command, *flags).out
    result, truth = rf.io.read_result("shear.fits"), rf.io.read_result("mock/truth.fits")
    assert result["SAMPLES"].shape == (3, *result["KAPPA_E"].shape)
    share = rf.validation.coverage(result["KAPPA_E"], result["STD"], truth["KAPPA_E"])
    assert share == pytest.approx(0.68, abs=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"shift": -1}, "positive"), ({"shift": 1e-4}, "far below"), ({"noise": 0.0}, "above 0")],
)
def test_what_has_no_posterior_is_refused(options, message):
    with pytest.raises(rf.InputError, match=message):
        given = {"shift": 1.0, "noise": 1.0} | options
        rf.sample_convergence(np.ones((2, 5, 5)), rf.Grid((5, 5)), SPECTRUM, **given)
