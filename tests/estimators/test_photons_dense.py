"""The parts of D3PO against finite differences, dense algebra and the paper's equations."""

import numpy as np
import pytest
from scipy.stats import invgamma, kstest, poisson

from refield import Bands, Grid, RefieldWarning, Sphere
from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.local import LocalFilter
from refield.estimators.photons.posterior import Fluxes, Posterior
from refield.estimators.photons.spectrum import BandEvidence, SpectrumModel
from refield.estimators.photons.uncertainty import probe_uncertainty
from refield.mocks.photons import inverse_gamma_sources
from refield.operators.gaussian_prior import GaussianPrior
from refield.solvers import NewtonCG, probe_diagonal
from refield.validation.derivatives import derivative_errors
from refield.validation.metrics import match_sources, point_error

SPACES = [(Grid(24), 2.5), (Grid((10, 12)), 2.0), (Sphere(2), 0.6)]
LIT = np.array([0, 3, 4])


def posterior_of(counts, space, psf, *, gibbs=False):
    exposure = np.linspace(0.5, 1.5, space.pixel_count).reshape(space.shape)
    exposure.flat[7:10] = 0
    data = PhotonData(counts, space, psf=psf, exposure=exposure, background=0.5)
    prior = GaussianPrior.of_spectrum(data.space, lambda k: 2 * space.pixel_volume / (1 + k) ** 3)
    variance = np.linspace(0, 1, data.space.pixel_count).reshape(data.space.shape) * gibbs
    return Posterior(data, prior, 2 + variance / 2, 1.5, 0.01 * np.exp(variance))


def somewhere(posterior, rng):
    u = rng.normal(-4, 0.3, posterior.data.space.shape)
    u.flat[LIT] = 6.0
    return posterior.join(posterior.prior.draw(rng), u)


def objective(posterior):
    return lambda vector: Fluxes(posterior, vector, LIT).expansion()


@pytest.mark.parametrize("gibbs", [False, True])
@pytest.mark.parametrize(("space", "psf"), SPACES)
def test_gradient_matches_finite_differences(space, psf, gibbs, rng):
    posterior = posterior_of(rng.poisson(9, space.shape), space, psf, gibbs=gibbs)
    x, u = posterior.split(somewhere(posterior, rng))
    for direction in (posterior.join(x, 0 * u), posterior.join(0 * x, rng.normal(size=u.shape))):
        assert (
            derivative_errors(objective(posterior), somewhere(posterior, rng), direction)[0] < 1e-6
        )


@pytest.mark.parametrize("gibbs", [False, True])
@pytest.mark.parametrize(("space", "psf"), SPACES)
def test_curvature_is_the_hessian_where_the_counts_equal_their_mean(space, psf, gibbs, rng):
    first = posterior_of(np.ones(space.shape), space, psf, gibbs=gibbs)
    # At the prior's mode in u, the damping vanishes too.
    posterior = Posterior(first.data, first.prior, first.offset, 1.5, 300 * first.eta)
    vector = posterior.join(posterior.prior.draw(rng), np.log(2 * posterior.eta))
    mean = first.data.padding.crop(Fluxes(posterior, vector, LIT).expected)
    with pytest.warns(RefieldWarning, match="whole numbers"):
        data = posterior_of(mean, space, psf).data
    posterior = Posterior(data, first.prior, first.offset, 1.5, posterior.eta)
    assert derivative_errors(objective(posterior), vector, somewhere(posterior, rng))[1] < 1e-5


def test_value_is_the_hamiltonian_of_the_stated_distributions(rng):
    space, counts = Grid(24), rng.poisson(9, 24)
    posterior = posterior_of(counts, space, 2.5)
    data, differences = posterior.data, []
    for _ in range(2):
        here = Fluxes(posterior, somewhere(posterior, rng), LIT)
        mean = data.response.to_matrix() @ (np.exp(here.s + 2) + np.exp(here.u)) + 0.5
        log_p = poisson.logpmf(data.counts, mean)[data.observed].sum()
        log_p += np.sum(invgamma.logpdf(here.point, 0.5, scale=0.01) + here.u)
        differences.append(here.expansion().value + log_p - np.sum(np.abs(here.x) ** 2) / 2)
    assert differences[0] == pytest.approx(differences[1], abs=1e-8)


def test_probed_variances_and_traces_match_dense_ones(rng):
    space = Grid((10, 12))
    first = posterior_of(np.ones(space.shape), space, 2.0)
    start = somewhere(first, rng)
    counts = rng.poisson(first.data.padding.crop(Fluxes(first, start, LIT).expected))
    posterior = posterior_of(counts, space, 2.0)
    best = NewtonCG(tolerance=1e-5).minimise(objective(posterior), start).x
    here, outer = Fluxes(posterior, best, LIT), posterior.data.space

    size = outer.pixel_count
    units = np.eye(size).reshape(size, *outer.shape)

    def filtered(gain):
        return np.array([outer.transform(gain).convolve(unit).ravel() for unit in units])

    root, response = filtered(posterior.prior.amplitude), here.response.to_matrix()
    jacobian = np.hstack([response * here.diffuse.ravel() @ root, response * here.point.ravel()])
    diagonal = 0.01 / here.point + np.maximum(here.point * here.pull, 0)
    curvature = jacobian.T * here.weights.ravel() @ jacobian + np.diag(
        np.append([1] * size, diagonal)
    )
    covariance = np.linalg.inv(curvature)
    white, point = covariance[:size, :size], covariance[size:, size:]

    bands = Bands.logarithmic(outer, 4)
    probed = probe_uncertainty(here, bands, probes=400, rng=rng)
    ratio = probed.diffuse.ravel() / np.diag(root @ white @ root)
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    assert ratio.std() < 1.5 * np.sqrt(2 / 400)
    np.testing.assert_allclose(probed.point.ravel(), np.diag(point), rtol=0.1)
    totals = np.array([[1, 0, 0], [0, 1, 1]]) * here.point.flat[LIT]
    lit = np.ix_(LIT, LIT)
    sources = np.diag(totals @ point[lit] @ totals.T)
    np.testing.assert_allclose(probed.sources, sources, rtol=0.06)
    alone = np.linalg.inv(curvature[size:, size:])
    np.testing.assert_allclose(
        probed.sources_alone, np.diag(totals @ alone[lit] @ totals.T), rtol=0.01
    )

    projectors = [filtered(1.0 * (bands.index(outer) == band)) for band in range(len(bands))]
    traces = [np.trace(each @ (np.eye(size) - white)) for each in projectors]
    np.testing.assert_allclose(
        probed.calibration * LocalFilter(here, bands).measured, traces, rtol=0.1
    )
    signs = probe_diagonal(alone.__matmul__, (size,), probes=200, rng=rng)
    np.testing.assert_allclose(
        np.delete(signs.value, LIT), np.delete(np.diag(alone), LIT), rtol=0.02
    )


@pytest.mark.parametrize("corrected", [False, True])
def test_the_spectrum_update_ends_at_the_papers_equation(corrected, rng):
    """Eq. 53 or 37, for a Wiener filter of white noise."""
    model = SpectrumModel(Grid((32, 32)), alpha=1.2, q=1e-6, sigma=3.0)
    noise, counts = 1e-5, model.counts
    squares = (1e-3 / (0.2 + model.k) ** 4 + noise) * rng.chisquare(counts)
    tau = model.start(2)
    for _ in range(300):
        passed = 1 / (1 + noise * np.exp(-tau))
        evidence = BandEvidence(passed**2 * squares * np.exp(-tau), counts * passed, passed)
        tau = model.update(tau, evidence, corrected=corrected)
    trace = passed**2 * squares + corrected * counts * passed * noise
    np.testing.assert_allclose(
        np.exp(tau) * (0.2 + counts / 2 + model.smoothness @ tau), 1e-6 + trace / 2, rtol=1e-3
    )


def test_the_smoothness_prior_is_the_integral_of_the_squared_bend():
    model = SpectrumModel(Grid((256, 256)), alpha=1, q=1e-12, sigma=2.0)
    x = np.log(model.k)
    assert (3 - 2 * x) @ model.smoothness @ (3 - 2 * x) == pytest.approx(0, abs=1e-6)
    assert x**2 @ model.smoothness @ x**2 == pytest.approx(4 * np.ptp(x) / 2**2, rel=0.06)


def test_merged_pixels_follow_the_prior_with_eta_times_n_squared(rng):
    """Appendix A."""
    flux = inverse_gamma_sources(Grid((4000, 4)), beta=1.5, eta=0.1, brightest=1e15, rng=rng)
    assert kstest(flux.sum(axis=1), invgamma(0.5, scale=16 * 0.1).cdf).pvalue > 1e-3


def test_the_point_error_forgives_a_small_shift_but_not_a_wrong_flux():
    grid = Grid(64)
    truth, blur = np.eye(1, 64, 30)[0], lambda flux: grid.smooth(flux, sigma=3)
    assert point_error(1.2 * truth, truth, blur) == pytest.approx(0.2)
    expected = np.mean(np.sqrt(2 - 2 * np.exp(-1 / (36 * np.arange(1, 11)))))
    assert point_error(np.roll(truth, 1), truth, blur) == pytest.approx(expected, rel=1e-3)


def test_each_true_source_is_matched_once():
    found, true = np.array([[0.0, 0], [0, 1], [9, 9]]), np.array([[5.0, 5], [0, 0.5]])
    match = match_sources(found, true, radius=2)
    assert (match.found.tolist(), match.true.tolist(), match.distance.tolist()) == ([0], [1], [0.5])


def test_a_background_above_the_counts_is_reported_unless_it_is_nearly_right(rng):
    grid, counts = Grid((32, 32)), rng.poisson(100, (32, 32))
    PhotonData(counts, grid, psf=2.0, background=103.0)
    with pytest.warns(RefieldWarning, match="The background holds"):
        PhotonData(counts, grid, psf=2.0, background=120.0)
