from pathlib import Path

import pytest
import yaml

import refield as rf
from refield.workflow.config import load_config
from verdicts import PAPERS, ensembles, planned

FOLDER = Path(__file__).parents[2] / "config"


@pytest.mark.parametrize("scale", ["smoke", "default", "paper"])
def test_the_recorded_config_reads_back_the_same(scale):
    config = load_config(FOLDER, {"scale": scale})
    assert load_config(FOLDER, yaml.safe_load(config.to_yaml())) == config


def test_yaml_exponents_are_numbers():
    overrides = yaml.safe_load("{papers: horowitz2019, horowitz2019: {epsilon: 1e-6}}")
    assert load_config(FOLDER, overrides).papers["horowitz2019"].epsilon == 1e-6


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"scael": "smoke"}, "unknown key 'scael'. Did you mean 'scale'"),
        ({"horowitz2019": {"epsilom": 1}}, "at horowitz2019: .*Did you mean 'epsilon'"),
        ({"horowitz2019": {"epsilon": -1}}, "horowitz2019.epsilon: .*greater than 0"),
        ({"scale": "huge"}, "'smoke', 'default' or 'paper'"),
        ({"papers": ["horowitz"]}, "Did you mean 'horowitz2019'"),
    ],
)
def test_bad_config_names_the_key(overrides, message):
    with pytest.raises(rf.InputError, match=message):
        load_config(FOLDER, {"papers": ["horowitz2019"]} | overrides)


def test_a_users_own_count_of_mocks_is_run_in_full_and_their_choices_bear_on_every_claim():
    def arguments(**config):
        return ensembles("zaroubi2002", scale="default", **config)["zaroubi2002_data_trials_series"]

    def counts(**config):
        return [arguments(**config)[key] for key in ("least_seeds", "seeds", "choices_for")]

    def own(**keys):
        return {"zaroubi2002": {"ensembles": {"series": keys}}}

    assert counts()[1:] == [40, "headline"] and counts()[0] < 40
    assert counts(seeds=7) == counts(**own(seeds=7)) == [7, 7, "headline"]
    assert counts(**own(seeds=7, least_seeds=5)) == [5, 7, "headline"]
    assert counts(**own(choices={"series.noise": [1]}))[2] == "all"

    given = {"cases": {"Wiener": {"realisations": 30}}}
    cases = load_config(FOLDER, {"calibration": given}).calibration.scaled_cases()
    assert [cases[name].least_realisations for name in ("Wiener", "Map")] == [30, 5]


def test_the_paper_scale_runs_every_mock_and_varies_every_choice():
    for paper in PAPERS:
        for each in ensembles(paper, scale="paper").values():
            assert (each["least_seeds"], each["choices_for"]) == (each["seeds"], "all")
    cases = load_config(FOLDER, {"scale": "paper"}).calibration.scaled_cases().values()
    assert all(case.least_realisations == case.realisations for case in cases)


def test_a_style_reaches_the_figures_alone(tmp_path):
    (style := tmp_path / "my.mplstyle").write_text("font.size: 7\n")
    plain, styled = (planned("zaroubi2002", **x).jobs for x in ({}, {"style": f"aa,{style}"}))
    for before, job in zip(plain, styled, strict=True):
        assert (job.description != before.description) == (job.kind == "figure")
        assert (str(style) in job.inputs) == (job.kind == "figure")
    with pytest.raises(rf.InputError, match="Did you mean 'mnras'"):
        planned("zaroubi2002", style="mnars")
