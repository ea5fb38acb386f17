import numpy as np
import pytest

from refield.mocks import survey_positions
from refield.papers.zaroubi2002.catalogue import (
    BothEstimators,
    _filter,
    measure_figures,
    reconstruct,
    simulate,
    smoothed_data,
)
from refield.papers.zaroubi2002.measures import (
    flow_agreement,
    in_plane,
    likeness,
    slope,
    slope_error,
    well_measured,
)
from refield.papers.zaroubi2002.series import gap_variances
from verdicts import check_rules, either, planned


@pytest.fixture(scope="module")
def small():
    """The settings, a mock of few objects, and the figures' fits to it."""
    paper = planned("zaroubi2002").settings.changed({"catalogue.objects": 120})
    settings = paper.catalogue
    mock = simulate(settings=settings, rng=np.random.default_rng(1))
    fits = [reconstruct(mock=mock, settings=settings, estimator=x) for x in ("plain", "wiener")]
    return paper, mock, fits


def test_the_ensembles_estimators_are_those_of_the_figures(small):
    paper, mock, fits = small
    both = BothEstimators(mock, paper.catalogue).fields(mock["noisy"])
    for fields, shown in zip(both, fits, strict=True):
        assert fields[:, 0] == pytest.approx(shown["noisy"], abs=1e-5)
        assert fields[0, 1:] == pytest.approx(shown["noisy_flow"], abs=1e-2)


def test_a_figures_own_value_is_that_of_the_pixels_it_draws(small):
    paper, mock, (umv, wiener) = small
    given = {"settings": paper.catalogue, "limits": paper.limits}
    found = measure_figures(mock=mock, umv=umv, wiener=wiener, regularised=umv, **given)
    target = in_plane(mock, mock["density"])
    drawn = np.isfinite(target)
    for key, fit in (("coverage", umv), ("wiener_coverage", wiener)):
        image = in_plane(mock, fit["noise_free"])
        assert found[key] == pytest.approx(np.corrcoef(target[drawn], image[drawn])[0, 1], 1e-3)


def test_a_mean_slope_is_the_response_to_the_flow_that_a_unit_density_implies(small):
    paper, mock, _ = small
    settings, point, k = paper.catalogue, np.array([[10.0, -5.0, 15.0]]), mock["k"]
    smoothed = mock["power"] * np.exp(-((k * settings.smoothing) ** 2))
    variance = np.trapezoid(k**2 * smoothed, k) / (2 * np.pi**2)
    slopes = BothEstimators(mock, settings).mean_slopes(point)
    for found, estimator in zip(slopes, ("plain", "wiener"), strict=True):
        model = _filter(mock, settings, estimator)
        implied = model.theory.with_fields(point, settings.smoothing)[0, 0] / variance
        assert found == pytest.approx(model.fit(implied).fields(point)[0, 0], 1e-3)


def test_the_smoothed_data_have_the_density_of_a_uniform_infall(small, rng):
    settings, infall = small[0].catalogue, 20.0  # km/s per Mpc/h
    positions = survey_positions(40_000, depth=50.0, avoidance=0.0, rng=rng)
    points = rng.uniform(-10, 10, (30, 3))
    velocities = -infall * np.linalg.norm(positions, axis=1)
    [fields] = smoothed_data({"positions": positions, "points": points}, settings, velocities[None])
    growth = settings.cosmology.omega_matter**0.55
    assert fields[0].mean() == pytest.approx(3 * infall / (100 * growth), 0.03)
    assert fields[1:] == pytest.approx(-infall * points.T, abs=20)


def test_a_slopes_error_allows_for_points_that_are_not_independent(rng):
    slopes, errors = [], []
    for _ in range(150):
        points, (truth, noise) = rng.normal(size=(80, 3)), rng.normal(size=(2, 80))
        repeated = [np.repeat(each, 9, axis=0) for each in (points, truth, truth + noise)]
        slopes.append(slope(*repeated[1:]))
        errors.append(slope_error(*repeated))
    assert np.mean(errors) == pytest.approx(np.std(slopes), 0.2)


def test_the_variance_in_a_gap_has_its_closed_form(small, rng):
    found = gap_variances(small[0].series.model_copy(update={"realisations": 3000}), rng)
    assert found["gap_variance"] == pytest.approx(found["formula_gap_variance"], 0.05)
    assert found["gap_variance"] > 1.3


def test_maps_with_as_much_noise_as_signal_are_half_alike(rng):
    assert likeness(rng.normal(size=5000) + rng.normal(size=(6, 5000))) == pytest.approx(0.5, 0.05)


def test_a_bulk_flow_alone_is_no_agreement(rng):
    bulk = np.array([[30.0], [-20], [10]])
    assert abs(flow_agreement(*(bulk + rng.normal(size=(2, 3, 2000))))) < 0.05


def test_the_best_points_are_chosen_without_the_truth(rng):
    maps = 5 + np.repeat([0.1, 1.0], 20) * rng.normal(size=(30, 40))
    assert well_measured(maps, 0.2)[0].tolist() == [True] * 20 + [False] * 20


def test_each_rule_can_pass_and_fail():
    def stabilised(key):
        return [{key: 2, "raw_error": 2.5, "plain_error": 100}, {key: 3}, {"plain_error": 2.4}]

    examples = {
        "much smoother": either("wiener_roughness", 0.3, 0.7),
        "small fraction of the noise": stabilised("umv_error"),
        "UMV is unbiased": either("umv_slope", 0.95, 0.85, 1.15),
        "suppresses the time series": either("wiener_slope", 0.6, 0.95, -0.1),
        "pays for": [{"wiener_error": 0.6, "umv_error": 0.9}, {"umv_error": 0.5}],
        "predicts UMV's errors": [
            {"formula_error": 2.1, "umv_error": 2},
            {"umv_error": 1.8},
            {"umv_error": 2.5},
        ],
        "at their knee": stabilised("truncated_error"),
        "fills a gap": either("gap_variance", 1.05, 0.85, 1.2),
        "keeps the measured values": either("misfit", 1e-9, 1e-3),
        "suffice to recover": either("coverage", 0.95, 0.85),
        "trustworthy map": either("agreement", 0.8, 0.6),
        "exceeds a few": either("ratio", 3, 1.5),
        "roughly recovers": either("wiener_agreement", 0.6, 0.4),
        "is suppressed": either("wiener_amplitude", 0.9, 1.05),
        "nearly unbiased": either("mean_slope", 0.95, 0.85),
        "3-D velocity": either("flow", 0.8, 0.6),
        "zone of avoidance": either("hidden", 0.8, 0.6),
    }
    check_rules("zaroubi2002", examples)
