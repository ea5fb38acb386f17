"""From a sweep file to its points."""

import pytest

from refield import InputError
from refield.studies.layout import figures_of
from refield.studies.points import expand
from refield.studies.settings import Study, SweepSettings


def points(**study):
    return expand(Study.model_validate({"mock": "gaussian", "estimators": "wiener"} | study))


def test_lists_in_a_block_make_a_grid_and_lists_of_blocks_add_up():
    mock = [
        {"name": "gaussian", "grid": [8, 16], "noise": [1, "2e-1"]},
        {"name": "gaussian", "grid": 32},
    ]
    found = [(point.columns["grid"], point.columns["noise"]) for point in points(mock=mock)]
    assert found == [(8, 1), (8, 0.2), (16, 1), (16, 0.2), (32, 1)]


def test_a_point_is_the_same_however_it_is_spelt():
    spelt_out = points(
        mock={"noise": 1, "name": "gaussian"},
        assume={"noise_factor": [1, 1.0]},
        estimators={"name": "wiener", "samples": 0},
    )
    assert [point.key for point in spelt_out] == [points()[0].key]
    others = [
        points(region="masked"),
        points(assume={"noise": 2}),
        points(mock={"name": "gaussian", "noise": 2}),
        points(estimators={"name": "wiener", "tolerance": 1e-3}),
    ]
    assert len({each[0].key for each in [points(), *others]}) == 5


def test_assumptions_change_the_model_and_not_the_mock():
    mock = {"name": "gaussian", "noise": 3}
    (point,) = points(mock=mock, assume={"noise_factor": 0.5, "index": -2})
    assert (point.scenario.noise, point.scenario.index) == (3, -3)
    assert (point.assumed.noise, point.assumed.index) == (1.5, -2)
    assert point.columns["assumed_index"] == -2


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"mock": "gausian"}, "Did you mean 'gaussian'"),
        ({"mock": {"grid": 8}}, "needs a name"),
        ({"mock": {"name": "cmb", "noize": 1}}, "'cmb': .*Did you mean 'noise'"),
        ({"mock": {"name": "cmb", "noise": [1, -1]}}, "at noise: .*greater than 0"),
        ({"mock": {"name": "cmb", "noise": []}}, "'noise' is an empty list"),
        ({"mock": {"name": "cmb", "nside": 8, "grid": 8}}, "Drop one"),
        ({"estimators": "weiner"}, "Did you mean 'wiener'"),
        ({"estimators": "d3po"}, "'gaussian' has no estimator 'd3po'"),
        ({"estimators": {"name": "wiener", "sample": 4}}, "Did you mean 'samples'"),
        ({"estimators": {"name": "wiener", "solver": "jakobi"}}, "Did you mean 'jacobi'"),
        ({"estimators": {"name": "maxent", "solver": "jacobi"}}, "needs a minimiser"),
        ({"estimators": "no_such_module:f"}, "cannot be imported from"),
        ({"estimators": "textwrap:dednt"}, "Did you mean 'dedent'"),
        ({"assume": {"noise_factr": 2}}, "Did you mean 'noise_factor'"),
        ({"assume": {"grid": 2}}, "'grid' cannot be assumed"),
        ({"assume": {"noise": 2, "noise_factor": 2}}, "not both"),
        ({"assume": {"noise_factor": "high"}}, "must be a number"),
        ({"assume": {"noise_factor": 0}}, "assumed.*at noise"),
    ],
)
def test_mistakes_are_found_before_anything_runs(study, message):
    with pytest.raises(InputError, match=message):
        points(**study)


def plot_axes(sweep):
    return list(figures_of(sweep, expand(sweep)))


def test_plots_run_along_a_number_that_varies():
    sweep = {"mock": {"name": "gaussian", "noise": [1, 2]}, "estimators": ["wiener", "umv", "cobe"]}
    assert plot_axes(SweepSettings(**sweep)) == ["noise"]
    assert plot_axes(SweepSettings(**sweep | {"mock": "gaussian"})) == ["estimator"]
    with pytest.raises(InputError, match="Did you mean 'noise'"):
        plot_axes(SweepSettings(**sweep, plot={"against": "nois"}))
