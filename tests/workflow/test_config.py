from pathlib import Path

import pytest
import yaml

import refield as rf
from refield.workflow.config import load_config
from refield.workflow.papers import Paper
from refield.workflow.plan import Plan, priorities
from verdicts import planned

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


def test_the_job_that_starts_the_longest_chain_goes_first(tmp_path):
    plan = Plan(load_config(FOLDER, {"results": tmp_path}))
    section = Paper(plan, "kitaura2010", "")
    task = "surveys:observe"
    quick = section.data("quick", task)
    section.data("slow", task, minutes=40, truth=quick)
    section.data("alone", task, minutes=25)
    ranks = priorities(section.jobs)
    order = sorted(ranks, key=ranks.get, reverse=True)
    assert [name.split("_")[-1] for name in order] == ["quick", "slow", "alone"]


def test_a_style_reaches_the_figures_alone(tmp_path):
    (style := tmp_path / "my.mplstyle").write_text("font.size: 7\n")
    plain, styled = (planned("zaroubi2002", **x).jobs for x in ({}, {"style": f"aa,{style}"}))
    for before, job in zip(plain, styled, strict=True):
        assert (job.description != before.description) == (job.kind == "figure")
        assert (str(style) in job.inputs) == (job.kind == "figure")
    with pytest.raises(rf.InputError, match="Did you mean 'mnras'"):
        planned("zaroubi2002", style="mnars")
