import numpy as np
import pytest

from refield.papers.zaroubi2002.catalogue import BothEstimators, reconstruct, simulate
from refield.papers.zaroubi2002.measures import flow_agreement, likeness, well_measured
from verdicts import planned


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
