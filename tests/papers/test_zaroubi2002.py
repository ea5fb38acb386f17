import numpy as np
import pytest

from refield.papers.zaroubi2002.catalogue import BothEstimators, reconstruct, simulate
from refield.papers.zaroubi2002.measures import flow_agreement, likeness, well_measured
from verdicts import check_rules, each_of, either, planned


def test_the_ensembles_estimators_are_those_of_the_figures(rng):
    settings = planned("zaroubi2002").settings.catalogue.model_copy(update={"objects": 120})
    mock = simulate(settings=settings, rng=rng)
    both = BothEstimators(mock, settings).fields(mock["noisy"])
    for fields, name in zip(both, ("plain", "wiener"), strict=True):
        shown = reconstruct(mock=mock, settings=settings, estimator=name)
        assert fields[:, 0] == pytest.approx(shown["noisy"], abs=1e-5)
        assert fields[0, 1:] == pytest.approx(shown["noisy_flow"], abs=1e-2)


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
        return [{key: 2, "plain_error": 100}, {key: 3.5}, {"plain_error": 15}]

    examples = {
        "less variance": either("wiener_power", 0.6, 0.95),
        "much smoother": either("wiener_roughness", 0.3, 0.7),
        "drop abruptly": each_of({"knee_share": 0.1, "knee_signal": 0.99}, 0.3, 0.9),
        "small fraction of the noise": stabilised("umv_error"),
        "returns the time series": either("umv_slope", 0.95, 0.85, 1.15),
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
        "still agrees well": either("agreement", 0.8, 0.6),
        "exceeds a few": either("ratio", 3, 1.5),
        "reaches 15": either("peak_ratio", 15, 8, 30),
        "very large part": either("shaded", 0.7, 0.4),
        "is stable": either("likeness", 0.7, 0.3),
        "roughly recovers": either("wiener_agreement", 0.6, 0.4),
        "is suppressed": [{"wiener_slope": 0.4, "slope": 0.6}, {"slope": 0.45}],
        "just below 1": either("best_slope", 0.95, 0.8, 1.1),
        "3-D velocity": either("flow", 0.8, 0.6),
        "across the line of sight": either("across", 0.8, 0.6),
        "zone of avoidance": either("hidden", 0.8, 0.6),
    }
    check_rules("zaroubi2002", examples)
