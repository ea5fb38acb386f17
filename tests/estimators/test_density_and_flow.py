"""The posterior of density, flow, bias and mean count."""

import numpy as np
import pytest
from scipy.stats import nbinom

import refield as rf
from references import grid_covariance
from refield.operators.density.joint_posterior import JointTarget, Unknowns
from refield.operators.density.redshift_space import RedshiftSpace
from refield.operators.likelihoods import NegativeBinomial
from refield.spaces.padding import Padding
from refield.spectra.velocity import variance_beyond, velocity_variance
from refield.support.arrays import dot

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

SPECTRUM = rf.spectra.matern(amplitude=20_000, knee=0.06, index=-2)
FLOW = rf.FlowModel(growth_rate=0.6, dispersion=250, smoothing=4)


@pytest.mark.parametrize(
    ("line_of_sight", "continuous"), [("radial", False), ("y", False), ("radial", True)]
)
def test_the_moved_density_is_that_of_galaxies_moved_one_by_one(line_of_sight, continuous, rng):
    grid, observer = rf.Grid((8, 9, 10), pixel=(6.0, 7.0, 8.0)), (-300.0, -150.0, 200.0)
    delta = rf.mocks.lognormal_field(grid, SPECTRUM, rng=rng)
    galaxies = rf.mocks.galaxy_catalogue(
        delta,
        grid,
        mean_count=3000,
        window=rf.operators.SurveyWindow(observer=observer),
        velocity=rf.mocks.linear_velocity(grid.smooth(delta, sigma=4), grid, growth_rate=0.6),
        dispersion=250 * (1 + delta.clip(0)) ** 0.3,
        line_of_sight=line_of_sight,
        continuous=continuous,
        rng=rng,
    )
    counted = rf.operators.count_in_cells(galaxies.positions, grid) / 3000
    everywhere = np.ones(grid.shape, bool)
    sight = {"line_of_sight": line_of_sight, "continuous": continuous}
    space = RedshiftSpace(Padding(grid, grid), FLOW, everywhere, observer=observer, **sight)
    moved = space.move(1 + delta, np.log1p(delta), np.zeros(3))[0]
    assert np.std(moved / counted) < 0.04 < 0.2 < np.std((1 + delta) / counted)


def test_moving_a_continuous_field_does_not_blur_it(rng):
    """The truth is a finer field, moved by one of its own cells."""
    mesh, grid = rf.Grid((48, 48, 48), pixel=4.0), rf.Grid((12, 12, 12), pixel=16.0)
    fine = 1 + rf.mocks.lognormal_field(mesh, rf.spectra.matter_spectrum(), rng=rng)
    density, truth = (
        x.reshape(12, 4, 12, 4, 12, 4).mean(axis=(1, 3, 5)) for x in (fine, np.roll(fine, 1, 0))
    )
    still, slopes = rf.FlowModel(growth_rate=0.0, dispersion=1.0), []
    for continuous in (False, True):
        sight = {"observer": (0, 0, 0), "line_of_sight": "z", "continuous": continuous}
        space = RedshiftSpace(Padding(grid, grid), still, density > 0, **sight)
        moved = space.move(density, np.log(density), np.array([0.0, 0.0, 4.0]))[0]
        slopes.append(np.polyfit(moved.ravel(), truth.ravel(), 1)[0])
    assert slopes[0] > 1.08 and slopes[1] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("kind", ["plain", "linear", "power", "map", "unmoved"])
def test_gradients_match_finite_differences(kind, rng):
    grid = rf.Grid((5, 6, 7), pixel=9.0)
    share = rng.uniform(-0.3, 1, grid.shape).clip(0)
    bias = {"plain": 1.0, "power": rf.operators.PowerLawBias(1.4)}
    bias = (bias | {"map": rng.uniform(1.1, 1.6, grid.shape)}).get(kind, 1.5)
    counts, options = rng.poisson(4 * share), {"periodic": False, "tolerance": 1e-5}
    fit = rf.lognormal_map(counts, grid, SPECTRUM, completeness=share, bias=bias, **options)
    padding = fit.posterior.prior.padding
    moving = RedshiftSpace(
        padding,
        FLOW,
        padding.embed(share) > 0,
        observer=(20, -30, 10),
        radial=lambda r: np.exp(-r / 50),
        continuous=kind in ("linear", "power"),
    )
    error = 0.2 * (kind != "plain")
    factors = fit.sampled_spectrum(None if kind == "plain" else rf.Bands([0.1, 0.2, 0.35]))
    unknowns = Unknowns(
        bias=error, clumping=0.3, uniform=np.array([1.0, 2.0, 3.0]), spectrum=factors
    )
    target = JointTarget(fit.posterior, fit.bias, unknowns, None if kind == "unmoved" else moving)
    state = target.pack(padding.outer.white_modes(rng), rng.normal(0, 0.5, target.nuisance_count))
    gradient, zero = target.evaluate(state)[1], 0 * fit.white_modes
    assert np.allclose(target.gradient(state), gradient)
    directions = [target.pack(zero, unit) for unit in np.eye(target.nuisance_count)]
    for direction in (target.pack(padding.outer.white_modes(rng), 0.0), *directions):
        ahead, behind = (target.evaluate(state + h * direction)[0] for h in (1e-4, -1e-4))
        assert dot(gradient, direction) == pytest.approx(
            (ahead - behind) / 2e-4, rel=5e-3, abs=0.01
        )


def test_the_negative_binomial_is_scipys(rng):
    counts, values = rng.poisson(3, 50), []
    for mean, excess in ((rng.uniform(1, 5, 50), 0.3), (rng.uniform(1, 5, 50), 1e-4)):
        exact = -nbinom.logpmf(counts, 1 / excess, 1 / (1 + excess * mean)).sum()
        values.append(NegativeBinomial(counts).evaluate(mean, excess)[0] - exact)
    assert values[0] == pytest.approx(values[1], abs=1e-6)


def test_the_bias_is_marginalised_as_by_importance_sampling(rng):
    grid, spectrum, draws = rf.Grid(5), rf.spectra.matern(amplitude=2, knee=1.5, index=-2), 600_000
    counts, share = np.array([0, 9, 1, 0, 1]), np.array([2, 1, 0.5, 0, 1])
    covariance = np.log1p(grid_covariance(grid, spectrum))
    s = rng.multivariate_normal(-np.diag(covariance) / 2, covariance, draws)
    bias = 0.8 * rng.lognormal(0, 0.4, (draws, 1))
    mean = 2 * np.exp(bias * s - bias * (bias - 1) * covariance[0, 0] / 2)
    weights = np.exp(np.log(mean) @ counts - mean @ share)
    exact = np.column_stack([s, np.log(bias / 0.8)])
    centre = np.average(exact, axis=0, weights=weights)
    width = np.sqrt(np.average((exact - centre) ** 2, axis=0, weights=weights))

    power = rf.operators.PowerLawBias(0.8)
    fit = rf.lognormal_map(counts, grid, spectrum, completeness=share, mean_count=2, bias=power)
    drawn = fit.sample_posterior(1200, bias_error=0.4, rng=rng)
    logs = np.log(drawn.parameters["bias"])
    assert np.allclose([*drawn.log_mean, logs.mean()], centre, atol=0.07) and centre[-1] > 0.2
    assert np.allclose([*drawn.log_std, logs.std()], width, rtol=0.08)


@pytest.mark.parametrize("bias", [1.0, 2.0])
def test_a_fitted_mean_count_adds_the_errors_of_dense_algebra(bias, rng):
    grid, spectrum = rf.Grid(24), rf.spectra.matern(amplitude=0.03, knee=0.3, index=-3)
    share = np.maximum(1 - np.arange(24) / 14, 0)
    signal, seen = grid_covariance(grid, spectrum), share > 0
    noise = np.diag(1 / (2000 * share[seen]))
    data = bias**2 * signal[np.ix_(seen, seen)] + noise
    # The filter of data whose weighted mean was removed.
    removal = np.eye(14) - share[seen] / share.sum()
    weights = bias * signal[:, seen] @ np.linalg.solve(data, removal)
    exact = np.diag(signal - 2 * bias * weights @ signal[seen] + weights @ data @ weights.T) ** 0.5

    counts, errors = rng.poisson(2000 * share), []
    for mean_count in (None, 2000):
        model = {"completeness": share, "mean_count": mean_count, "bias": bias}
        fit = rf.lognormal_map(counts, grid, spectrum, **model)
        errors.append(fit.sample_posterior(500, rng=rng).std)
    assert errors[0] == pytest.approx(exact, rel=0.12)
    assert errors[1][0] < 0.6 * exact[0]


def test_density_flow_and_velocities_are_covered_on_mocks_of_the_model():
    grid, pulls, gains = rf.Grid((10, 10, 10), 90.0), [], []
    model = {"flow": FLOW, "line_of_sight": "z", "clumping": 0.0}
    for rng in map(np.random.default_rng, range(5)):
        delta = rf.mocks.lognormal_field(grid, SPECTRUM, rng=rng)
        flow = rf.mocks.linear_velocity(grid.smooth(delta, sigma=4), grid, growth_rate=0.6)
        motions = {"velocity": flow, "dispersion": 250 * (1 + delta.clip(0)) ** 0.3}
        galaxies = rf.mocks.galaxy_catalogue(
            delta, grid, mean_count=8, line_of_sight="z", rng=rng, **motions
        )
        counts = rf.operators.count_in_cells(galaxies.positions, grid)
        chain = {"samples": 50, "burn_in": 20, "chains": 1, "rng": rng}
        drawn = rf.sample_density_and_flow(
            counts, grid, SPECTRUM, positions=galaxies.positions, **model, **chain
        )
        plain = rf.lognormal_map(counts, grid, SPECTRUM).sample_posterior(**chain)
        each = [(x.log_mean - np.log1p(delta)) / x.log_std for x in (drawn, plain)]
        each.append((drawn.flow - flow) / drawn.flow_std)
        each.append((drawn.velocities - galaxies.velocities) / drawn.velocity_errors)
        pulls.append([np.mean(x**2) for x in each])
        gains.append(np.std(drawn.mean - delta) / np.std(plain.mean - delta))
    density, ignoring_motions, *others = np.sqrt(np.mean(pulls, axis=0))
    # One mock's rms pull scatters by 0.11, so that of five by 0.05.
    assert density == pytest.approx(1.03, abs=0.1) and ignoring_motions > 1.2
    assert others == pytest.approx([1.03, 1.03], abs=0.17)
    assert np.mean(gains) < 0.95


def test_a_box_and_the_waves_beyond_it_hold_the_variance_of_the_flow(rng):
    grid, spectrum = rf.Grid((16, 20, 24), pixel=10.0), rf.spectra.matter_spectrum()
    flow = rf.FlowModel(growth_rate=1.0, smoothing=20.0)
    fields = (rf.mocks.gaussian_field(grid, spectrum, rng=rng) for _ in range(150))
    held = np.mean([flow.velocity(x, grid).var(axis=(1, 2, 3)) for x in fields], axis=0)
    whole = velocity_variance(lambda k: spectrum(k) * np.exp(-((20 * k) ** 2)), growth_rate=1.0)
    assert held + 1e4 * variance_beyond(grid, spectrum) == pytest.approx([whole] * 3, rel=0.1)
    assert held.mean() < 0.7 * whole
