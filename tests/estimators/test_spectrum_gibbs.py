"""The chain over field and spectrum against the exact posterior of small problems."""

import numpy as np
import pytest
from scipy.stats import invgamma, kstest

from references import circulant, grid_wavenumbers, sphere_covariance, sphere_directions
from refield import (
    Bands,
    Grid,
    InputError,
    PlateCarree,
    RefieldWarning,
    Sphere,
    measure_spectrum,
    sample_spectrum,
)
from refield.mocks import gaussian_field
from refield.spectra import matern

LIMITS = (0.01, 100.0)
SPECTRUM = matern(amplitude=4.0, knee=0.7, index=-3)


def exact_posterior(data, fixed, first, second, index):
    """On a lattice of two amplitudes: its edges, the marginal CDFs, and the field's moments."""
    edges = np.geomspace(*LIMITS, 121)
    nodes = np.sqrt(edges[1:] * edges[:-1])
    seen, noise = np.isfinite(data), fixed[1]
    log_weight, means, variances = [], [], []
    for a in nodes:
        # Diagonalising the second band against the rest gives all its amplitudes at once.
        signal = fixed[0] + a * first
        root = np.linalg.cholesky((signal + noise)[np.ix_(seen, seen)])
        whiten = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(whiten @ second[np.ix_(seen, seen)] @ whiten.T)
        whiten = vectors.T @ whiten
        d, scale = whiten @ data[seen], 1 + nodes[:, None] * values
        log_det = np.log(scale).sum(axis=1) + 2 * np.log(np.diag(root)).sum()
        prior = (1 - index) * np.log(a * nodes)
        log_weight.append(prior - 0.5 * (log_det + np.sum(d**2 / scale, axis=1)))
        cross = signal[:, seen] @ whiten.T + nodes[:, None, None] * (second[:, seen] @ whiten.T)
        means.append(np.einsum("bij,bj->bi", cross, d / scale))
        explained = np.einsum("bij,bij,bj->bi", cross, cross, 1 / scale)
        variances.append(np.diag(signal) + nodes[:, None] * np.diag(second) - explained)
    weight = np.exp(log_weight - np.max(log_weight))
    weight /= weight.sum()
    mean = np.tensordot(weight, means, 2)
    std = np.sqrt(np.tensordot(weight, np.add(variances, (means - mean) ** 2), 2))
    return edges, [np.append(0, np.cumsum(weight.sum(axis=axis))) for axis in (1, 0)], mean, std


def assert_matches(chain, edges, cdfs, mean, std):
    for band, cdf in enumerate(cdfs):
        uniform = np.interp(np.log(chain.amplitudes[..., band].ravel()), np.log(edges), cdf)
        distance, effective = kstest(uniform, "uniform").statistic, chain.effective_samples[band]
        assert effective > 150 and distance < 1.95 / np.sqrt(effective)  # The 0.1% point.
    assert np.abs((chain.mean.ravel() - mean) / std).max() < 0.15
    np.testing.assert_allclose(chain.std.ravel(), std, rtol=0.12)


@pytest.mark.filterwarnings("ignore:In . bands")
@pytest.mark.parametrize(("prior", "index"), [("flat", 0), ("jeffreys", 1)])
def test_masked_grid_matches_the_exact_posterior(prior, index, rng):
    grid, k = Grid(40), grid_wavenumbers((40,), 40)
    sigma = np.linspace(0.3, 0.8, 40)  # The first band is above this noise, the second below.
    data = gaussian_field(grid, SPECTRUM, rng=rng) + sigma * rng.standard_normal(40)
    data[12:20] = np.nan
    parts = [circulant(SPECTRUM(k) * each) for each in (k < 0.1, (k > 0.1) & (k < 1.2), k > 1.2)]
    exact = exact_posterior(data, (parts[0], np.diag(sigma**2)), *parts[1:], index)
    options = {"noise": sigma, "prior": prior, "limits": LIMITS, "samples": 800, "rng": rng}
    assert_matches(sample_spectrum(data, grid, SPECTRUM, Bands([0.1, 1.2, 4]), **options), *exact)


@pytest.mark.filterwarnings("ignore:In . bands")
def test_masked_sphere_with_free_monopole_and_dipole_matches_the_exact_posterior(rng):
    sphere, ell = Sphere(2), np.arange(6)
    cl = np.where(ell >= 2, 2.0 / (ell + 1) ** 2, 0.0)
    data = gaussian_field(sphere, cl, rng=rng) + 0.4 * rng.standard_normal(48) + 5.0
    data[20:28] = np.nan
    free = 1e5 * (1 + sphere_directions(2) @ sphere_directions(2).T)
    parts = [sphere_covariance(2, cl * each) for each in (ell < 4, ell >= 4)]
    exact = exact_posterior(data, (free, 0.16 * np.eye(48)), *parts, 0)
    options = {"noise": 0.4, "limits": LIMITS, "samples": 500, "rng": rng}
    assert_matches(sample_spectrum(data, sphere, cl, Bands([2, 4, 6]), **options), *exact)


def test_e_and_b_without_noise_follow_the_inverse_gamma_distribution(rng):
    grid, bands = Grid((8, 8), spin=2), Bands([0, 1.5, 5])
    data = gaussian_field(grid, (3.0, 0.5), rng=rng)
    chain = sample_spectrum(data, grid, (1.0, 2.0), bands, noise=1e-3, samples=300, rng=rng)
    measured = measure_spectrum(data, grid, bands)
    exact = invgamma(measured.counts / 2 - 1, scale=measured.counts * measured.power / [[2], [4]])
    uniform = exact.cdf(chain.amplitudes).reshape(600, 4)
    assert kstest(uniform, "uniform").pvalue.min() > 1e-3
    np.testing.assert_allclose(chain.reference, [[1, 1], [2, 2]])


def test_a_band_of_two_modes_has_its_truncated_posterior_and_a_warning(rng):
    data = np.cos(2 * np.pi * np.arange(16) / 16)
    options = {"noise": 1e-3, "limits": (0.1, 50), "rescale": False, "samples": 300, "rng": rng}
    with pytest.warns(RefieldWarning, match="upper limit"):
        chain = sample_spectrum(data, Grid(16), 1.0, Bands([0.3, 0.5]), **options)
    nodes = np.linspace(0.1, 50, 5000)
    density = np.exp(-4 / nodes) / nodes
    assert chain.amplitude[0] == pytest.approx(nodes @ density / density.sum(), rel=0.15)


def test_the_rescaling_move_mixes_a_noise_dominated_band(rng):
    grid, bands = Grid((32, 32)), Bands([0.1, 5])
    data = rng.normal(0, np.sqrt(1.05), grid.shape)
    options = {"noise": 1.0, "mask": np.indices(grid.shape)[0] > 5, "samples": 200, "rng": rng}
    with pytest.warns(RefieldWarning, match="have not mixed"):
        plain = sample_spectrum(data, grid, 0.05, bands, rescale=False, **options)
    mixed = sample_spectrum(data, grid, 0.05, bands, **options)
    assert mixed.effective_samples[0] > max(150, 15 * plain.effective_samples[0])


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_guards_keep_wrong_power_outside_the_bands_from_leaking_in(rng):
    grid = Grid(256)
    data = gaussian_field(grid, lambda k: np.where(k < 1, 1.0, 100.0), rng=rng)
    options = {"noise": 0.1, "mask": np.arange(256) % 16 > 2, "samples": 60, "chains": 1}
    leaky, guarded = (
        sample_spectrum(data, grid, 1.0, Bands([0, 1]), guards=guards, rng=rng, **options)
        for guards in (False, True)
    )
    assert abs(guarded.amplitude[0] - 1) < 1 < 3 < leaky.amplitude[0]


def test_jeffreys_prior_warns_where_nothing_is_detected(rng):
    options = {"noise": 1.0, "prior": "jeffreys", "samples": 100, "rng": rng}
    with pytest.warns(RefieldWarning, match="lower limit"):
        sample_spectrum(rng.normal(0, 0.9, 256), Grid(256), 0.1, Bands([0, 4]), **options)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_component_without_fiducial_power_is_not_sampled(rng):
    grid = Grid((12, 12), spin=2)
    data = gaussian_field(grid, 1.0, rng=rng) + rng.normal(0, 0.1, grid.shape)
    options = {"noise": 0.1, "periodic": False, "samples": 4, "burn_in": 0, "rng": rng}
    chain = sample_spectrum(data, grid, 1.0, Bands([0, 5]), **options)
    assert np.isfinite(chain.amplitude[0]).all() and np.isnan(chain.amplitude[1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "jeffrey"}, "Did you mean 'jeffreys'"),
        ({"limits": (0, 1)}, "limits must"),
        ({"noise": 0.0}, "needs N"),
        ({"samples": 2}, "at least 4"),
        ({"bands": Bands([10, 20])}, "No mode"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        sample_spectrum(
            np.ones(8), Grid(8), 1.0, **{"noise": 1.0, "bands": Bands([0, 4])} | options
        )


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_monopole_and_dipole_in_a_car_map_leave_the_bands_as_they_are(rng):
    space = PlateCarree((12, 16), latitude=-0.5, step=0.09, lmax=24)
    cl = np.where(np.arange(25) >= 2, 1 / (1 + np.arange(25.0)) ** 2, 0)
    data = gaussian_field(space, cl, rng=rng) + 0.3 * rng.standard_normal(space.shape)
    offset = 30 + (space.directions() @ [5.0, -8.0, 3.0]).reshape(space.shape)
    options = {"noise": 0.3, "samples": 8, "burn_in": 2, "chains": 1}
    plain, shifted = (
        sample_spectrum(x, space, cl, Bands([2, 12, 25]), rng=np.random.default_rng(1), **options)
        for x in (data, data + offset)
    )
    np.testing.assert_allclose(shifted.amplitudes, plain.amplitudes, rtol=1e-2)
    np.testing.assert_allclose(shifted.mean - plain.mean, offset, atol=1e-2)
