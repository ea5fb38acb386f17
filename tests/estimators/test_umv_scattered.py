import numpy as np
import pytest
from scipy.linalg import eigh

from refield import AddedNoise, InputError, ScatteredFilter, SignalToNoiseCut, Truncation
from refield.estimators.minimal_variance.regularisation import knee

NODES = np.arange(30.0)
SEEN = np.delete(NODES, range(12, 18))
BLUR = np.exp(-0.5 * np.subtract.outer(SEEN[::2], NODES) ** 2) / 2.5
SIGMA = np.linspace(0.3, 1.0, len(BLUR))
RULES = [SignalToNoiseCut(0), SignalToNoiseCut(1), Truncation(5), AddedNoise(0.05), AddedNoise(1)]


def rough(r):
    return np.exp(-r / 5)


def smooth(r):
    return np.exp(-0.5 * (r / 4) ** 2)


def matrix(correlation, points=NODES):
    return correlation(np.abs(np.subtract.outer(points, points)))


def reference_inverse(rule, signal, noise):
    if isinstance(rule, AddedNoise):
        return np.linalg.inv(signal + rule.fraction * noise)
    if isinstance(rule, Truncation):
        u, w, _ = np.linalg.svd(signal)
        return u[:, : rule.modes] / w[: rule.modes] @ u[:, : rule.modes].T
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    w, u = eigh(whiten @ signal @ whiten.T)
    kept = whiten.T @ u[:, w > rule.threshold]
    return kept / w[w > rule.threshold] @ kept.T


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("correlated", [False, True])
def test_estimate_and_covariances_match_the_formulae_and_monte_carlo(rule, correlated, rng):
    noise = np.outer(SIGMA, SIGMA) * (matrix(rough, SEEN[::2]) if correlated else np.eye(len(BLUR)))
    given = noise if correlated else SIGMA
    model = ScatteredFilter(NODES, rough, noise=given, response=BLUR, regularisation=rule)
    prior = matrix(rough)
    signal = BLUR @ prior @ BLUR.T
    gain = prior @ BLUR.T @ reference_inverse(rule, signal, noise)
    truths = rng.multivariate_normal(0 * NODES, prior, 40_000)
    data = truths @ BLUR.T + rng.multivariate_normal(0 * SIGMA, noise, len(truths))

    fit = model.fit(data[0])
    assert fit.map(NODES) == pytest.approx(gain @ data[0], abs=1e-9)
    assert fit.goodness.chi2 == pytest.approx(data[0] @ np.linalg.solve(signal + noise, data[0]))
    found, estimates = model.covariances(NODES, full=True), data @ gain.T
    assert found.estimate == pytest.approx(gain @ (signal + noise) @ gain.T, abs=1e-9)
    for analytic, draws in ((found.estimate, estimates), (found.residual, estimates - truths)):
        assert analytic == pytest.approx(np.cov(draws.T), abs=0.035 * analytic.max())
    assert fit.std(NODES) == pytest.approx(np.std(estimates - truths, axis=0), rel=0.02)
    assert model.bias.map_slope == pytest.approx(np.mean(estimates * truths), abs=0.02)
    kept = np.trace(BLUR @ gain @ signal) / np.trace(signal)
    assert model.bias.data_slope == pytest.approx(kept)


def test_unregularised_umv_returns_the_data_with_their_own_errors(rng):
    positions, data = rng.uniform(0, 20, (25, 3)), rng.standard_normal(25)
    fit = ScatteredFilter(positions, rough, noise=0.7, regularisation=SignalToNoiseCut(0)).fit(data)
    assert fit.map(positions) == pytest.approx(data)
    assert fit.std(positions) == pytest.approx(0.7)
    assert fit.map([[999, 0, 0]]) == pytest.approx(0)
    assert fit.std([[999, 0, 0]]) == pytest.approx(1)


def test_repeated_points_are_averaged_by_their_errors():
    model = ScatteredFilter([0, 0, 3], rough, noise=[1, 2, 1], regularisation=SignalToNoiseCut(0))
    assert model.fit([1.0, 6.0, -1.0]).map([0, 3]) == pytest.approx([2, -1])
    assert ScatteredFilter([0, 0, 3], rough, noise=0).fit([1.0, 1, 2]).map([0]) == pytest.approx(1)


@pytest.mark.parametrize("sigma", [0.01, 0.3, 3.0, 30.0])
def test_the_automatic_choice_has_less_bias_than_wiener_and_bounded_noise(sigma):
    umv, wiener = (ScatteredFilter(SEEN, smooth, noise=sigma, method=m) for m in ("umv", "wiener"))
    weights = umv.inverse.solve(umv.cross(umv.positions))
    noise = sigma**2 * np.mean(np.sum(weights**2, axis=0))
    assert noise < 1.3
    assert umv.bias.map_slope > wiener.bias.map_slope
    assert umv.bias.map_slope > 0.97 or noise > 0.5


def test_the_knee_is_at_a_cliff_and_a_flat_spectrum_has_none():
    assert knee(np.r_[np.linspace(1, 0.8, 7), np.full(40, 1e-9)]) == 7
    assert knee(np.linspace(1, 0.9, 30)) == 30


def test_constrained_realisations_follow_the_posterior(rng):
    points = np.array([0.0, 14.5, 16.0, 40.0])
    options = {"noise": SIGMA, "response": BLUR}
    data, wiener = (
        rng.standard_normal(len(BLUR)),
        ScatteredFilter(NODES, rough, method="wiener", **options),
    )
    fit = ScatteredFilter(NODES, rough, **options).fit(data)
    draws = np.array([fit.sample(points, rng=rng) for _ in range(800)])
    assert draws.mean(axis=0) == pytest.approx(wiener.fit(data).map(points), abs=0.13)
    assert np.cov(draws.T) == pytest.approx(
        wiener.covariances(points, full=True).residual, abs=0.15
    )


@pytest.mark.parametrize("correlated", [False, True])
def test_noisy_realisations_keep_the_data_and_have_the_variance_of_theory(correlated, rng):
    noise = (lambda r: 0.5 * np.exp(-r / 2)) if correlated else np.sqrt(0.5)
    seen = np.isin(NODES, SEEN)
    total = matrix(rough) + (matrix(noise) if correlated else 0.5 * np.eye(30))
    model = ScatteredFilter(SEEN, rough, noise=np.sqrt(0.5), regularisation=SignalToNoiseCut(0))
    data = rng.multivariate_normal(0 * NODES, total, 1200)[:, seen]
    draws = np.array([model.fit(each).noisy_sample(NODES, noise=noise, rng=rng) for each in data])
    assert draws[:, seen] == pytest.approx(data)
    # The plain form counts the noise of the data twice.
    gain = np.linalg.solve(model.signal, model.cross(NODES[~seen, None]))
    expected = 1.5 + (not correlated) * np.sum(gain**2, axis=0)
    assert draws[:, ~seen].var(axis=0) == pytest.approx(expected, rel=0.14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -1.0}, "not negative"),
        ({"noise": np.ones(3)}, "shape"),
        ({"response": np.ones((4, 2))}, "one column for each"),
        ({"method": "weiner"}, "Did you mean"),
        ({"regularisation": 0.1}, "must be AddedNoise"),
        ({"method": "wiener", "regularisation": Truncation()}, "takes no regularisation"),
        ({"noise": 1e3, "regularisation": SignalToNoiseCut(1)}, "Lower the threshold"),
        ({"noise": 0.0, "regularisation": AddedNoise(0.1)}, "not positive definite"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ScatteredFilter(np.r_[SEEN, 0], smooth, **{"noise": 1.0} | options)


def test_the_automatic_choice_sheds_nearly_all_bias_where_the_noise_allows():
    # Independent points keep 1 / (1 + fraction sigma^2) of the signal, with less than its noise.
    model = ScatteredFilter(100 * NODES, rough, noise=0.7)
    assert model.fit(np.ones(30)).map(100 * NODES) == pytest.approx(1, abs=0.02)


def test_a_gentle_decline_has_no_knee():
    assert knee(np.geomspace(1, 0.3, 30)) == 30


def test_the_default_cut_keeps_the_modes_with_more_signal_than_noise():
    model = ScatteredFilter([0, 500], rough, noise=[0.9, 1.1], regularisation=SignalToNoiseCut())
    assert model.fit([3.0, 3.0]).map([0, 500]) == pytest.approx([3, 0])
