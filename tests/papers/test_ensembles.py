"""From trials to verdicts, on an experiment whose answers are known."""

import json
import math
from dataclasses import replace

import pytest

import refield as rf
from refield.papers import ensembles, verdict_chart, verdicts
from refield.papers.claims import AS_PRINTED, Cause, Claim, Tally, judge
from refield.papers.settings import Judged
from refield.workflow.config import load_config
from refield.workflow.papers import Paper
from refield.workflow.plan import Plan
from verdicts import ROOT

POSITIVE = Claim(
    item="Fig. 1",
    claim="x is positive",
    paper_value="yes",
    rule="x > 0",
    holds=lambda m: m["x"] > 0,
    measured="{x:.0f}, from {x.low:.0f}",
    control="negated",
    exhibit="fig01",
)
CLAIMS = [POSITIVE]
calls = []


def experiment(*, mean: float, pixels: int, rng):
    calls.append((mean, pixels))
    yield AS_PRINTED, {"x": mean + rng.normal(), "pixels": pixels}
    calls.append("control")
    yield "negated", {"x": -1}


class Toy(Judged):
    mean: float = 10
    pixels: int = 64
    colour: str = "red"


def trials(*values, **runs):
    runs = {"negated": -1} | runs
    return [{AS_PRINTED: {"x": x}} | {name: {"x": y} for name, y in runs.items()} for x in values]


@pytest.mark.parametrize(
    ("met", "verdict"),
    [
        (10, "reproduced"),
        (8, "reproduced"),
        (7, "not-comparable"),
        (3, "not-comparable"),
        (2, "differs"),
    ],
)
def test_a_verdict_needs_a_clear_share(met, verdict):
    row = judge(POSITIVE, trials(*[1] * met, *[-1] * (10 - met)), {})
    assert (row["verdict"], row["seeds"], row["support"]) == (verdict, 10, met / 10)


def test_a_failed_fit_counts_for_neither_side():
    row = judge(POSITIVE, trials(1, 3, 5, math.nan), {})
    assert (row["verdict"], row["seeds"], row["measured"]) == ("reproduced", 3, "3, from 1")
    assert judge(POSITIVE, trials(-1, math.nan, math.nan), {})["verdict"] == "not-comparable"


@pytest.mark.parametrize("x", [1, -1])
def test_a_rule_that_its_control_passes_gives_no_verdict(x):
    row = judge(POSITIVE, trials(x, x, negated=1), {})
    assert row["verdict"] == "not-comparable"
    assert row["control"] == "negated: PASSES (2 of 2 meet the rule)"


@pytest.mark.parametrize("x", [1, -1])
def test_a_choice_that_flips_a_verdict_suspends_it(x):
    usual = trials(x, x, x)
    others = {"noise": {"1": usual, "2": trials(1, -1), "4": trials(-x, -x)}, "box": {"9": usual}}
    row = judge(POSITIVE, usual, others)
    assert (row["verdict"], row["depends_on"]) == ("not-comparable", "noise")
    right, wrong = ("1", "4")[::x]
    assert f"it holds at {right}, is undecided at 2 and fails at {wrong}." in row["note"]


def test_a_cause_is_given_only_if_its_run_shows_it():
    claim = replace(POSITIVE, cause=Cause("x is {x:.0f} without it", "mended"))
    assert "Cause: x is 2 without it" in judge(claim, trials(-1, mended=2), {})["note"]
    assert "The cause is unknown" in judge(claim, trials(-1, mended=-2), {})["note"]
    assert "The cause is unknown" in judge(POSITIVE, trials(-1), {})["note"]
    assert "ause" not in judge(claim, trials(1, mended=2), {})["note"]


@pytest.mark.parametrize("verdict", ["reproduced", "differs"])
@pytest.mark.parametrize(("agree", "low", "high"), [(0.9, 0, 0.01), (0.8, 0, 0.04), (0.2, 0.9, 1)])
def test_a_choice_that_is_plain_seldom_decides_wrongly(verdict, agree, low, high):
    """The chance of a flip, summed exactly over all sequences of up to nine mocks."""
    share = agree if verdict == "reproduced" else 1 - agree

    def chance(met, tried):
        tally = Tally(met, tried, tried)
        if tried == 9 or tally.settles(verdict):
            return tally.opposes(verdict)
        return share * chance(met + 1, tried + 1) + (1 - share) * chance(met, tried + 1)

    assert low <= chance(0, 0) <= high


def run(config=None, **settings):
    """Declare the toy as a paper's rule file would, and run its ensembles."""
    plan = Plan(load_config(ROOT / "config", {"papers": [], **(config or {})}))
    plan.config.papers["toy"] = Toy(**settings)
    paper = Paper(plan, "toy", "")
    paper._package = __name__
    job = paper.ensemble("one", "experiment", "CLAIMS", reads="mean pixels")
    paper.close(picture=job, summary="")
    calls.clear()
    records = []
    for each in (x for x in paper.jobs if x.kind == "data"):
        arguments = json.loads(each.description)["arguments"]
        arguments |= {
            key: ":".join(arguments[key].rsplit(".", 1)) for key in ("experiment", "claims")
        }
        records.append(getattr(ensembles, each.task.partition(":")[2])(**arguments))
    return ensembles.scorecard_rows(ensembles=records[:1])[0], {"one": records}


def test_an_ensemble_tries_each_choice_and_the_full_size_as_often_as_it_must():
    one = {
        "seeds": 12,
        "control_seeds": 3,
        "smaller": {"pixels": 16},
        "choices": {"mean": [20, -20]},
    }
    row, records = run(ensembles={"one": one})
    assert (row["seeds"], row["support"], row["depends_on"]) == (12, 1, "mean")
    assert "holds at 10; 20 and fails at -20" in row["note"]
    counts = {each: calls.count(each) for each in calls}
    assert counts == {(10, 16): 12, "control": 3, (-20, 16): 3, (20, 16): 2, (10, 64): 1}
    table = verdicts.table(ensembles=records)
    assert list(table["setting"]) == [AS_PRINTED, "control", "mean", "mean", "size"]
    assert list(table["met"]) == [12, 0, 0, 2, 1]


def test_the_table_of_verdicts_reads_a_choice_as_the_scorecard_does():
    cases = json.dumps([["noise", "4", trials(1, -1, -1)]])
    record = {"claims": f"{__name__}:CLAIMS", "trials": json.dumps(trials(1, 1)), "cases": cases}
    assert ensembles.scorecard_rows(ensembles=[record])[0]["depends_on"] == "noise"
    assert verdicts.table(ensembles={"one": [record]})["verdict"].iloc[-1] == "differs"
    swept = record | {"trials": "[]"}
    assert list(verdicts.table(ensembles={"one": [swept]})["verdict"]) == ["not-comparable"]


def test_a_choice_that_reverses_a_verdict_spares_the_others_their_mocks():
    def mocks_at_zero(seed, *means):
        run({"seed": seed}, ensembles={"one": {"seeds": 9, "choices": {"mean": [0, *means]}}})
        return calls.count((0, 64))

    assert max(mocks_at_zero(seed) for seed in range(6)) > 3
    assert max(mocks_at_zero(seed, -20) for seed in range(6)) == 2


def test_a_user_sets_the_seeds_and_sweeps_a_setting():
    settings = {"ensembles": {"one": {"seeds": 3}}, "vary": {"mean": ["-9", 0, 9]}}
    row, records = run({"seeds": 40}, **settings)
    assert (row["seeds"], row["verdict"]) == (40, "reproduced")
    swept = verdicts.table(ensembles=records).query("setting == 'mean'")
    assert list(swept["verdict"]) == ["differs", "not-comparable", "reproduced"]
    assert set(swept["seeds"]) == {40}
    assert len(verdict_chart.chart(ensembles=records).axes[0].texts) == 5


def test_mocks_differ_with_their_number_and_the_seed_alone():
    def drawn(config):
        records = run(config, ensembles={"one": {"seeds": 2}})[1]
        return [trial[AS_PRINTED]["x"] for trial in ensembles.trials_of(records["one"][0])]

    assert drawn({}) == drawn({"seeds": 3})[:2]
    assert len({*drawn({}), *drawn({"seed": 1})}) == 4


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"vary": {"maen": [1]}}, "Did you mean 'mean'"),
        ({"vary": {"mean": ["much"]}}, "toy.vary.mean, at mean: Input should be a valid number"),
        ({"vary": {"mean": []}}, "empty list"),
        ({"vary": {"colour": ["blue"]}}, "no verdict can move"),
        ({"ensembles": {"one": {"seeds": 1, "choices": {"colour": ["a"]}}}}, "does not read"),
        ({"ensembles": {"one": {"seeds": 1}, "on": {"seeds": 1}}}, "Did you mean 'one'"),
    ],
)
def test_mistakes_are_found_before_anything_runs(settings, cause):
    with pytest.raises(rf.InputError, match=cause):
        run(**{"ensembles": {"one": {"seeds": 1}}} | settings)
