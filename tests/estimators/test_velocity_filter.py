import numpy as np
import pytest

from flows import GROWTH, matter_power
from refield import (
    AddedNoise,
    ConvergenceError,
    Grid,
    InputError,
    Truncation,
    VelocityFilter,
    flow_errors,
)
from refield.estimators.velocity import errors as errors_module
from refield.estimators.velocity import filter as filter_module
from refield.estimators.velocity.catalogue import from_moduli
from refield.estimators.velocity.maps import Cube, error_maps
from refield.mocks import flow_field, gaussian_field, linear_velocity, survey_positions
from refield.solvers import ConjugateGradient
from refield.spectra.cosmology import LIGHT_SPEED, redshift_at

POSITIONS = survey_positions(300, depth=35, rng=np.random.default_rng(1))
SIGMA = np.hypot(10 * np.linalg.norm(POSITIONS, axis=1), 150)
POINTS, RADII = Cube(30.0, 5).points, np.array([15.0, 30.0])
RULES = {"wiener": {"method": "wiener"}, "umv": {"regularisation": AddedNoise(0.05)}}


def prepared(spectrum=matter_power, positions=POSITIONS, **options):
    return VelocityFilter(positions, spectrum, growth_rate=GROWTH, **{"noise": SIGMA} | options)


@pytest.fixture(scope="module")
def mocks():
    """Velocities, fields and bulk flows of 60 universes, made without the covariance matrices."""
    rng, modes = np.random.default_rng(2), prepared(method="wiener").modes(POINTS, 30.0)
    whites = (rng.standard_normal(modes.input_shape) for _ in range(60))
    runs = [(modes(x), modes.fields(x, POINTS, 9.0), modes.bulk_flow(x, RADII)) for x in whites]
    return [np.array(each) for each in zip(*runs, strict=True)]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("fit_expansion", [False, True])
def test_analytic_errors_and_slopes_match_monte_carlo(rule, fit_expansion, mocks, rng):
    velocities, fields, flows = mocks
    model = prepared(fit_expansion=fit_expansion, **RULES[rule])
    fits = [model.fit(each + rng.normal(0, SIGMA)) for each in velocities]
    weights = np.array([fit.weights for fit in fits])
    estimates, errors = model.fields(weights, POINTS), flow_errors(model, POINTS, RADII)
    # Without H0, much of the error is in one mode, which 60 mocks measure to 9%.
    single = 0.05 * fit_expansion
    cases = (
        (estimates[:, 0], fields[:, 0], errors.density, 0.05 + single),
        (estimates[:, 1:], fields[:, 1:], errors.velocity, 0.06 + single),
        (model.bulk_flow(weights, RADII), flows, errors.bulk_flow, 0.15),
    )
    for estimate, truth, expected, margin in cases:
        assert np.std((estimate - truth) / expected.std) == pytest.approx(1, abs=margin)
        assert np.std(estimate / expected.estimate**0.5) == pytest.approx(1, abs=2 * margin)
        slope = np.sum(estimate * truth) / np.sum(truth**2)
        assert slope == pytest.approx(expected.mean_slope, abs=margin)
    assert np.mean([fit.goodness.reduced_chi2 for fit in fits]) == pytest.approx(1, abs=0.04)
    assert np.std([np.divide(*fit.expansion) for fit in fits]) == pytest.approx(1, abs=0.3)


def test_errors_without_h0_are_those_of_a_projected_inverse():
    model = prepared(fit_expansion=True, **RULES["umv"])
    signal, flow = model.theory.with_objects(np.arange(300)), np.linalg.norm(POSITIONS, axis=1)
    inverse = np.linalg.inv(signal + np.diag(0.05 * SIGMA**2))
    inverse -= np.outer(inverse @ flow, inverse @ flow) / (flow @ inverse @ flow)
    cross = model.theory.with_fields(POINTS, 9.0)[0]
    gain = cross @ inverse
    variance = np.sum((gain @ (signal + np.diag(SIGMA**2)) - 2 * cross) * gain, axis=1)
    variance += model.theory.field_variances(9.0)[0]
    assert flow_errors(model, POINTS, RADII).density.residual == pytest.approx(variance, rel=3e-3)


def test_a_flow_made_on_a_plain_grid_is_recovered_with_the_right_signs_and_axes(rng):
    grid = Grid((64,) * 3, pixel=4.0)

    def spectrum(k):
        return matter_power(k) * np.exp(-((6 * k) ** 2))

    delta = gaussian_field(grid, spectrum, rng=rng)
    flow = linear_velocity(delta, grid, growth_rate=GROWTH)
    cells = np.unique(
        np.rint(survey_positions(900, depth=10, nearest=1, avoidance=0, rng=rng)), axis=0
    )
    x, y, z = cells.astype(int).T
    radial = np.sum(flow[:, z, y, x].T * cells, axis=1) / np.linalg.norm(cells, axis=1)
    model = prepared(spectrum, 4 * cells, noise=3.0, smoothing=4.0, method="wiener")
    found = model.fit(radial).fields(4 * cells)
    truth = np.array([grid.smooth(each, sigma=4.0)[z, y, x] for each in (delta, *flow)])
    assert np.all(np.std(found - truth, axis=1) < 0.25 * np.std(truth, axis=1))


def test_a_uniform_flow_is_the_bulk_flow():
    flow = np.array([300.0, -200.0, 100.0])
    model = prepared(noise=1.0)
    assert model.fit(model.theory.directions @ flow).bulk_flow(30.0)[0] == pytest.approx(
        flow, abs=0.05 * np.linalg.norm(flow)
    )


def test_a_wrong_hubble_constant_is_measured_and_marginalised(mocks):
    data, wrong = mocks[0][0], 0.1 * 100 * np.linalg.norm(POSITIONS, axis=1)
    shifts = []
    for fit_expansion in (False, True):
        model = prepared(method="wiener", fit_expansion=fit_expansion)
        right, off = model.fit(data), model.fit(data + wrong)
        assert off.expansion[0] - right.expansion[0] == pytest.approx(0.1)
        shifts.append(np.mean(off.fields(POSITIONS)[0] - right.fields(POSITIONS)[0]))
    assert shifts[0] < -0.2
    assert abs(shifts[1]) < 0.003


@pytest.mark.parametrize(("rule", "margin"), [("wiener", 0.015), ("umv", 0.04)])
def test_dense_and_iterative_paths_agree(rule, margin, mocks, monkeypatch, rng):
    data, options = mocks[0][1] + rng.normal(0, SIGMA), RULES[rule] | {"fit_expansion": True}
    dense, iterative = (
        prepared(solver=s, **options).fit(data) for s in ("dense", "conjugate-gradient")
    )
    assert iterative.convergence.converged and iterative.convergence.iterations < 40
    exact = dense.fields(POINTS)
    for pairs in (np.inf, 0):  # The fields by direct sums, and by transforms.
        monkeypatch.setattr(filter_module, "_MOST_PAIRS", pairs)
        assert np.all(np.std(iterative.fields(POINTS) - exact, axis=1) < margin * exact.std(axis=1))
    gap = np.abs(iterative.bulk_flow(RADII) - dense.bulk_flow(RADII))
    assert np.all(gap < 3 * margin * flow_errors(dense.filter, POINTS, RADII).bulk_flow.std)
    assert iterative.goodness.chi2 == pytest.approx(dense.goodness.chi2, rel=0.003)
    assert iterative.expansion == pytest.approx(dense.expansion, abs=5e-4)


def test_simulated_errors_and_bias_agree_with_exact_ones(rng):
    dense, iterative = (prepared(solver=s, **RULES["umv"]) for s in ("dense", "conjugate-gradient"))
    exact, simulated = (
        flow_errors(m, POINTS, RADII, samples=10, rng=rng) for m in (dense, iterative)
    )
    for name, margin in (("density", 0.2), ("velocity", 0.25), ("bulk_flow", 0.7)):
        ratio = getattr(simulated, name).residual / getattr(exact, name).residual
        assert ratio.mean() == pytest.approx(1, abs=margin)
    assert iterative.bias.map_slope == pytest.approx(dense.bias.map_slope, abs=0.05)
    assert iterative.bias.data_slope == pytest.approx(dense.bias.data_slope, abs=0.03)


def test_interpolated_single_precision_error_maps_match_exact_errors(monkeypatch, rng):
    model, cube = prepared(regularisation=AddedNoise(0.01), fit_expansion=True), Cube(45.0, 20)
    chosen = rng.choice(20**3, 400)
    exact = flow_errors(model, cube.points[chosen], RADII)
    monkeypatch.setattr(errors_module, "_SINGLE_PRECISION_OBJECTS", 0)
    single = flow_errors(model, cube.points[chosen], RADII)
    assert single.velocity.std == pytest.approx(exact.velocity.std, rel=1e-3)
    maps = error_maps(model, cube, RADII)
    ratio = maps.std.reshape(4, -1)[:, chosen] / np.vstack([exact.density.std, exact.velocity.std])
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.015
    assert ratio == pytest.approx(1, abs=0.1)


def test_constrained_realisations_scatter_about_the_wiener_map_by_its_errors(mocks, rng):
    data = mocks[0][2] + rng.normal(0, SIGMA)
    wiener, fit = prepared(method="wiener"), prepared(**RULES["umv"]).fit(data)
    errors = flow_errors(wiener, POINTS, RADII)
    draws = np.array([fit.sample(POINTS, rng=rng) for _ in range(8)]) - wiener.fit(data).fields(
        POINTS
    )
    pulls = draws / np.vstack([errors.density.std, errors.velocity.std])
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.15)


def test_unregularised_umv_keeps_the_velocities_of_repeated_objects(rng):
    positions = np.vstack([POSITIONS[:50], POSITIONS[:5]])
    data = flow_field(POSITIONS[:50], matter_power, growth_rate=GROWTH, rng=rng).velocities
    data = np.r_[data, data[:5]]
    model = prepared(positions=positions, noise=0.0, smoothing=1e-3)
    radial = np.sum(model.fit(data).fields(positions)[1:].T * model.theory.directions, axis=1)
    assert radial == pytest.approx(data, abs=0.5)


def test_objects_that_their_velocities_displace_still_give_nearly_right_errors(rng):
    """Unlike the command's mock, this one has exact redshifts and moduli, and a cut in c z."""
    points, pulls = Cube(28.0, 5).points, []
    for _ in range(4):
        positions = survey_positions(1000, depth=70, rng=rng)
        r = np.linalg.norm(positions, axis=1)
        truth = flow_field(positions, matter_power, growth_rate=GROWTH, points=points, rng=rng)
        boost = 1 + (truth.velocities + rng.normal(0, 250, len(r))) / LIGHT_SPEED
        scale = 1 + redshift_at(r, omega_matter=0.315)
        cz = LIGHT_SPEED * (scale * boost - 1)
        mu = 25 + 5 * np.log10(r / 0.75 * scale * boost**2) + rng.normal(0, 0.3, len(r))
        keep = (cz > 1000) & (cz < 5000)
        directions, errors = (positions / r[:, None])[keep], np.full(keep.sum(), 0.3)
        seen = from_moduli(directions, cz[keep], mu[keep], errors, h0=75, omega_matter=0.315)
        model = prepared(positions=seen.positions, noise=seen.errors, method="wiener")
        residual = model.fit(seen.velocities).fields(points)[0] - truth.fields[0]
        pulls.append(residual / flow_errors(model, points, RADII).density.std)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1.05, abs=0.2)


def test_bad_input_is_refused(mocks):
    with pytest.raises(InputError, match="at the observer"):
        prepared(positions=np.zeros((300, 3)))
    with pytest.raises(InputError, match="one row"):
        prepared(positions=POSITIONS.T)
    with pytest.raises(InputError, match="regularisation by added noise"):
        prepared(solver="conjugate-gradient", regularisation=Truncation())
    with pytest.raises(InputError, match="too much for cells"):
        prepared(positions=100 * POSITIONS, solver="conjugate-gradient")
    with pytest.raises(InputError, match="NaN"):
        prepared(method="wiener").fit(np.nan * SIGMA)
    with pytest.raises(ConvergenceError):
        prepared(method="wiener", solver=ConjugateGradient(max_iterations=1)).fit(mocks[0][0])


def test_error_maps_follow_exact_errors_when_the_smoothing_is_fine(rng):
    model, cube = prepared(method="wiener", smoothing=5.0), Cube(45.0, 20)
    chosen = rng.choice(20**3, 400)
    exact = flow_errors(model, cube.points[chosen], RADII)
    maps = error_maps(model, cube, RADII).std.reshape(4, -1)[:, chosen]
    ratio = maps / np.vstack([exact.density.std, exact.velocity.std])
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.015


def test_a_triangle_of_a_covariance_is_refused(rng):
    triangle = np.tril(1e4 * (np.eye(5) + 0.5))
    with pytest.raises(InputError, match="not symmetric"):
        VelocityFilter(rng.normal(0, 20, (5, 3)), matter_power, noise=triangle, growth_rate=GROWTH)
