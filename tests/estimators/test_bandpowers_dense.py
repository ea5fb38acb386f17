"""Bias, Fisher matrix, windows and estimates against dense algebra in pixel space."""

from dataclasses import dataclass
from functools import cache

import healpy as hp
import numpy as np
import pytest

import refield as rf
from references import circulant, grid_wavenumbers, sphere_directions
from refield import BandPowerWorkspace, Probing, PseudoSpectrum, Simulations

CASES = ["flat0", "flat2", "sphere0", "sphere2"]
B_SHARE = 0.3


def flat_covariances(shape, spin, gain):
    """Those of the scalar, or of pure E and pure B, for a gain on a grid of odd sides."""
    if not spin:
        return [circulant(gain)]
    ky, kx = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    c, s = np.cos(2 * np.arctan2(ky, kx)), np.sin(2 * np.arctan2(ky, kx))
    return [np.block([[circulant(gain * p * q) for q in v] for p in v]) for v in ((c, s), (-s, c))]


@cache
def harmonics(nside, lmax, spin):
    """The map of each real degree of freedom from healpy, [component, mode, pixel]; and its l."""
    ell, m = hp.Alm.getlm(lmax)
    maps, multipoles = [], []
    for n in np.flatnonzero(ell >= 2):
        for value in [1.0] if m[n] == 0 else np.array([1, 1j]) / np.sqrt(2):
            alm = value * (np.arange(ell.size) == n) + 0j
            if spin:
                pairs = ([alm, 0 * alm], [0 * alm, alm])
                maps.append([np.ravel(hp.alm2map_spin(p, nside, 2, lmax)) for p in pairs])
            else:
                maps.append([hp.alm2map(alm, nside)])
            multipoles.append(ell[n])
    return np.swapaxes(maps, 0, 1), np.array(multipoles)


@dataclass
class Dense:
    """A small survey, and Tegmark's estimator for it."""

    name: str

    def __post_init__(self):
        self.spin = int(self.name[-1])
        if self.name.startswith("flat"):
            self.space = rf.Grid((17, 19), spin=self.spin)
            y, x = np.indices((17, 19))
            mask, sigma = (np.hypot(x - 6, y - 9) > 3.5) & (y > 1), 0.2 + x / 20
            self.shape = rf.spectra.matern(amplitude=20.0, knee=0.6, index=-3)
            self.bands = rf.Bands([0.2, 0.9, 1.7, 2.6, 4.5])
        else:
            self.space = rf.Sphere(4, spin=self.spin)
            x, y, z = sphere_directions(4).T
            mask, sigma = np.abs(z + 0.3 * y) > 0.2, 0.3 + 0.15 * x
            self.shape = rf.spectra.TabulatedSpectrum([2, 20], [1 / 4, 1 / 400])
            self.bands = rf.Bands([2, 5, 8, 12])
        b = (lambda k: B_SHARE * self.shape(k)) if self.spin else None
        self.spectrum = (self.shape, b) if self.spin else self.shape
        self.options = {"noise": sigma, "mask": mask}
        self.keep = np.broadcast_to(mask, self.space.shape).ravel()

        edges = zip(self.bands.low, self.bands.high, strict=True)
        by_band = [self.signals(lambda k, a=a, b=b: (k >= a) & (k < b)) for a, b in edges]
        self.parts = [band[n] for n in range(len(by_band[0])) for band in by_band]
        self.covariance = sum(self.parts) + np.diag(np.resize(sigma**2, self.keep.size)[self.keep])
        if self.name == "flat0":  # The mean is a guard band.
            self.parts.insert(0, self.signals(lambda k: k == 0)[0])
            self.covariance += self.parts[0]
        if self.name == "flat2":  # The mean shear is isotropic, and fixed.
            self.covariance += sum(self.signals(lambda k: k == 0, shares=[(1 + B_SHARE) / 2] * 2))
        self.inverse = np.linalg.inv(self.covariance)
        if self.name == "sphere0":
            free = np.c_[np.ones(192), sphere_directions(4)][mask]
            weighted = self.inverse @ free
            self.inverse -= weighted @ np.linalg.solve(free.T @ weighted, weighted.T)
        self.products = np.array([self.inverse @ part for part in self.parts])
        self.bias = np.einsum("aii->a", self.products) / 2
        self.fisher = np.einsum("aij,bji->ab", self.products, self.products) / 2
        self.wanted = slice(self.name == "flat0", None)

    def signals(self, factor, shares=(1.0, B_SHARE)):
        """The covariance of each component, with its spectrum multiplied by `factor`."""
        if isinstance(self.space, rf.Grid):
            k = grid_wavenumbers(self.space.pixel_shape, self.space.size)
            full = flat_covariances(k.shape, self.spin, self.shape(k) * factor(k))
        else:
            maps, ell = harmonics(4, self.space.lmax, self.spin)
            full = [each.T * (self.shape(ell) * factor(ell)) @ each for each in maps]
        return [s * c[np.ix_(self.keep, self.keep)] for s, c in zip(shares, full, strict=False)]

    def draw(self, rng):
        data = np.full(self.keep.size, np.nan)
        data[self.keep] = np.linalg.cholesky(self.covariance) @ rng.normal(size=self.keep.sum())
        return data.reshape(self.space.shape)

    def amplitudes(self, second_moment):
        power = np.einsum("aij,ji->a", self.products, self.inverse @ second_moment) / 2
        return 1 + np.linalg.solve(self.fisher, power - self.bias)[self.wanted]

    def estimate(self, data):
        return self.amplitudes(np.outer(*[data.ravel()[self.keep]] * 2))

    def workspace(self, method, rng=None, **options):
        return BandPowerWorkspace(
            self.space, self.spectrum, self.bands, method=method, rng=rng, **self.options, **options
        )


dense_case = cache(Dense)


@pytest.fixture(params=CASES)
def dense(request):
    return dense_case(request.param)


def test_the_exact_method(dense, rng):
    workspace = dense.workspace("exact", tolerance=1e-9)
    np.testing.assert_allclose(workspace.calibration.bias, dense.bias, rtol=1e-8)
    np.testing.assert_allclose(workspace.calibration.fisher, dense.fisher, rtol=1e-7, atol=1e-10)
    data = dense.draw(rng)
    result = workspace.estimate(data)
    np.testing.assert_allclose(result.amplitude.ravel(), dense.estimate(data), atol=1e-4)
    covariance = np.linalg.inv(dense.fisher)[dense.wanted, dense.wanted]
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3, atol=1e-7)
    assert not result.monte_carlo_covariance.any()


@pytest.mark.parametrize(
    "method", [Probing(probes=1), Probing(probes=3), Simulations(realisations=4)], ids=str
)
def test_monte_carlo_methods_are_within_their_stated_errors(dense, method, rng):
    workspace = dense.workspace(method, rng)
    found = workspace.calibration
    solver = 1e-2  # What the solves for F leave, beyond the Monte Carlo error.
    bias_error = np.hypot(np.sqrt(found.bias_covariance.diagonal()), solver * dense.bias)
    assert np.all(np.abs(found.bias - dense.bias) < 4 * bias_error)
    scale = np.sqrt(np.outer(dense.fisher.diagonal(), dense.fisher.diagonal()))
    assert np.all(np.abs(found.fisher - dense.fisher) < 4 * found.fisher_error + solver * scale)
    # Errors that were merely huge would pass too.
    assert np.median((found.fisher_error / scale).diagonal()) < 0.2

    data = dense.draw(rng)
    result = workspace.estimate(data)
    gap = result.amplitude.ravel() - dense.estimate(data)
    assert np.all(np.abs(gap) < 4 * np.sqrt(result.monte_carlo_covariance.diagonal()) + 0.01)


def test_the_default_gives_errors_good_to_five_per_cent(dense, rng):
    result = dense.workspace("probing", rng).estimate(dense.draw(rng))
    optimal = np.sqrt(np.linalg.inv(dense.fisher).diagonal()[dense.wanted])
    np.testing.assert_allclose(result.amplitude_error.ravel(), optimal, rtol=0.05)


def test_the_stated_noise_of_the_bias_is_not_far_above_the_real_one(rng):
    dense = dense_case("flat0")
    found = [dense.workspace(Probing(probes=1), child).calibration for child in rng.spawn(30)]
    stated = np.sqrt(np.mean([each.bias_covariance.diagonal() for each in found], axis=0))
    pulls = np.array([each.bias - dense.bias for each in found])[:, 2:] / stated[2:]
    assert 0.6 < np.sqrt(np.mean(pulls**2)) < 1.15


def test_one_simulation_doubles_the_variance(rng):
    dense = dense_case("flat0")
    result = dense.workspace("simulations", rng).estimate(dense.draw(rng))
    assert np.all(result.monte_carlo_share >= 0.499)


@pytest.mark.parametrize("name", ["sphere0", "sphere2"])
def test_windows_give_the_mean_for_a_spectrum_of_another_shape(name, rng):
    dense = dense_case(name)
    result = dense.workspace("exact").estimate(dense.draw(rng))

    def change(ell):
        return np.sin(1.3 * ell)

    # Only E changes, so BB shows what the windows say about leakage.
    expected = dense.amplitudes(dense.covariance + dense.signals(change)[0])
    windows = result.windows[..., 0, :] if dense.spin else result.windows
    np.testing.assert_allclose(1 + (windows @ change(result.window_k)).ravel(), expected, atol=1e-7)


@pytest.mark.parametrize("method", [Probing(probes=2), PseudoSpectrum(realisations=20)], ids=str)
def test_windows_add_up_to_one_in_their_own_band_and_to_zero_in_others(method, rng):
    dense = dense_case("flat2")
    result = dense.workspace(method, rng).estimate(dense.draw(rng))
    inside = np.digitize(result.window_k, dense.bands.edges)[:, None] == 1 + np.arange(4)
    np.testing.assert_allclose((result.windows @ inside).reshape(8, 8), np.eye(8), atol=1e-9)


def test_leakage_is_the_share_of_the_other_component(rng):
    dense = dense_case("flat2")
    result = dense.workspace("exact").estimate(dense.draw(rng))
    into_b = dense.fisher[4:, :4].sum(axis=1) / dense.fisher[4:].sum(axis=1)
    np.testing.assert_allclose(result.leakage[1], into_b, rtol=1e-6)
    assert into_b.min() > 0.03


@pytest.mark.parametrize("shape", [(30,), (8, 6), (7, 6), (4, 5, 4)])
def test_probing_is_exact_for_few_modes_on_any_grid(shape, rng):
    grid = rf.Grid(shape)
    spectrum = rf.spectra.matern(amplitude=5.0, knee=1.0, index=-2)
    arguments = (grid, spectrum, rf.Bands.linear(grid, 3))
    options = {"noise": 0.5, "mask": rng.random(shape) > 0.3, "tolerance": 1e-10}
    probed = BandPowerWorkspace(*arguments, method=Probing(probes=20), rng=rng, **options)
    exact = BandPowerWorkspace(*arguments, method="exact", **options)
    np.testing.assert_allclose(probed.calibration.fisher, exact.calibration.fisher, rtol=1e-5)
    np.testing.assert_allclose(probed.calibration.bias, exact.calibration.bias, rtol=1e-6)


def test_bands_that_share_solves(rng):
    grid = rf.Grid((48, 48))
    y, x = np.indices(grid.shape)
    k = np.sort(grid_wavenumbers(grid.shape, 48), axis=None)
    bands = rf.Bands([0, *k[285:-100:285], 5])
    arguments = (grid, rf.spectra.matern(amplitude=50.0, knee=0.4, index=-3), bands)
    options = {"noise": 0.5, "mask": (np.hypot(x - 15, y - 20) > 7) & (x < 44)}
    exact = BandPowerWorkspace(*arguments, method="exact", **options).calibration.fisher
    runs = [
        BandPowerWorkspace(*arguments, method=Probing(probes=2), rng=child, **options)
        for child in rng.spawn(12)
    ]
    assert (len(bands), runs[0].solves) == (8, 1 + 5)
    gaps = np.array([run.calibration.fisher - exact for run in runs])
    pulls = gaps / [run.calibration.fisher_error for run in runs]
    assert 0.3 < np.sqrt(np.mean(pulls**2)) < 1.1
    assert np.all(np.abs(gaps.mean(axis=0)) < 5 * gaps.std(axis=0) / np.sqrt(12))
