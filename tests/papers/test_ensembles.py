"""From trials to verdicts, on an experiment whose answers are known."""

import json
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
from scipy.stats import binom

import refield as rf
from refield.papers import ensembles, verdict_chart, verdicts
from refield.papers.claims import AS_PRINTED, SO_FAR, Cause, Claim, Tally, judge
from refield.papers.paper import Paper
from refield.papers.settings import BaseSettings
from refield.support.jobs import Run
from refield.support.options import load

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
WITH_A_HEADLINE = [POSITIVE, replace(POSITIVE, claim="x is above 0", headline=True)]
calls = []


def experiment(*, mean: float, pixels: int, rng):
    calls.append((mean, pixels))
    yield AS_PRINTED, {"x": mean + rng.normal(), "pixels": pixels}
    calls.append("control")
    yield "negated", {"x": -1}


class Toy(BaseSettings):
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
    assert row["reason"] == ("holds-here" if x > 0 else "fails-here")
    assert "noise" not in row["findings"]
    right, wrong = ("1", "4")[::x]
    assert f"it holds at {right}, is undecided at 2 and fails at {wrong}." in row["note"]


def test_a_claim_that_differs_says_where_it_was_tried():
    usual = trials(-1, -1, -1)
    row = judge(POSITIVE, usual, {"noise": {"1": usual, "2": trials(-2), "4": trials(-3)}})
    assert (row["verdict"], row["reason"]) == ("differs", None)
    assert "usual choices are `noise` 1. It was also tried with `noise` 2 or 4." in row["note"]
    assert "tried only at our usual settings" in judge(POSITIVE, usual, {})["note"]


def test_a_cause_is_given_only_if_its_run_shows_it():
    claim = replace(POSITIVE, cause=Cause("x is {x:.0f} without it", "mended"))
    assert "Cause: x is 2 without it" in judge(claim, trials(-1, mended=2), {})["note"]
    assert "The cause is unknown" in judge(claim, trials(-1, mended=-2), {})["note"]
    assert "The cause is unknown" in judge(POSITIVE, trials(-1), {})["note"]
    assert "ause" not in judge(claim, trials(1, mended=2), {})["note"]


@pytest.mark.parametrize("verdict", ["reproduced", "differs"])
@pytest.mark.parametrize(
    ("lead", "agree", "low", "high"),
    [
        (2, 0.9, 0, 0.01),
        (2, 0.8, 0, 0.04),
        (2, 0.2, 0.9, 1),
        (1, 0.8, 0, 0.04),
        (1, 0.2, 0.75, 1),
        (1, 0.05, 0.94, 1),
    ],
)
def test_a_choice_that_is_plain_seldom_decides_wrongly(verdict, lead, agree, low, high):
    """The chance of a flip, summed exactly over all sequences of up to nine mocks."""
    share = agree if verdict == "reproduced" else 1 - agree

    def chance(met, tried):
        tally = Tally(met, tried, tried)
        if tried == 9 or tally.settles(verdict, lead):
            return tally.opposes(verdict)
        return share * chance(met + 1, tried + 1) + (1 - share) * chance(met, tried + 1)

    assert low <= chance(0, 0) <= high


def run(config=None, claims="CLAIMS", of=experiment, **settings):
    """Declare the toy as a paper would, and run its ensembles."""
    config = {"seed": 2026, "seeds": None} | (config or {})
    paper = Paper("toy", Run(Path(), config["seed"]), Toy(**settings), config["seeds"])
    job = paper.ensemble("one", of, f"{__name__}:{claims}", reads="mean pixels", seconds=1)
    paper.close(title="", picture=job, summary="")
    calls.clear()
    records = [load(x.task)(**x.arguments) for x in paper.jobs if x.stage == "ensemble"]
    return ensembles.scorecard_rows(ensembles=records[:1])[0], {"one": records}


def endings(share, most):
    """The chance of each verdict and of stopping early on it, summed exactly over all sequences."""
    chances, going, mocks = Counter(), {0: 1.0}, 0.0
    for tried in range(1, most + 1):
        going = {
            met: share * going.get(met - 1, 0) + (1 - share) * going.get(met, 0)
            for met in range(tried + 1)
        }
        for met in list(going):
            if (tally := Tally(met, tried, tried)).is_plain(most - tried):
                chances[tally.verdict] += going[met]
                mocks += tried * going.pop(met)
    assert not going
    return chances, mocks


def full_tally(share, most, verdict):
    met = [n for n in range(most + 1) if Tally(n, most, most).verdict == verdict]
    return binom.pmf(met, most, share).sum()


@pytest.mark.parametrize("most", [5, 6, 8, 10, 15, 20, 25, 40])
def test_stopping_early_has_the_error_rates_that_the_manual_states(most):
    assert endings(0.8, most)[0]["differs"] < 0.007
    assert endings(0.2, most)[0]["reproduced"] == pytest.approx(endings(0.8, most)[0]["differs"])
    assert endings(0.5, most)[0]["reproduced"] <= max(0.13, full_tally(0.5, most, "reproduced"))
    chances, mocks = endings(0.95, most)
    assert chances["reproduced"] >= full_tally(0.95, most, "reproduced") - 1e-12 > 0.94
    assert mocks < 5.5 and endings(1, most)[1] == 4


def test_an_ensemble_stops_once_its_verdict_is_plain():
    def mocks(**settings):
        return run(ensembles={"one": {"seeds": 40}}, **settings)[0]["seeds"]

    assert (mocks(), mocks(least_seeds=1), mocks(least_seeds=6)) == (40, 4, 6)
    assert mocks(least_seeds=1, mean=-10) == 4
    # An even share can reach no clear verdict once a fifth of the mocks lie on each side.
    assert 18 <= mocks(least_seeds=5, mean=0) < 40


def in_parts(*, mean: float, pixels: int, rng):
    yield SO_FAR, {"pixels": pixels}
    yield SO_FAR, {"pixels": pixels, "x": mean}
    calls.append(mean)
    yield AS_PRINTED, {"pixels": pixels, "x": mean, "y": 1}
    yield "negated", {"x": -1}


def test_a_choices_trial_ends_once_its_claims_can_be_judged():
    calls.clear()
    usual = {"mean": 1, "pixels": 8}
    case = {"setting": "mean", "value": "-1", "seeds": 3, "settings": usual | {"mean": -1}}
    names = {"experiment": f"{__name__}:in_parts", "claims": f"{__name__}:CLAIMS"}
    counts = dict.fromkeys(("seeds", "least_seeds", "control_seeds"), 2)
    record = ensembles.repeat(
        **names, **counts, seed=0, settings=usual, cases=[case], choices_for="all"
    )
    assert calls == [1, 1]
    assert list(ensembles.trials_of(record)[0]) == [AS_PRINTED, "negated"]
    assert ensembles.scorecard_rows(ensembles=[record])[0]["depends_on"] == "mean"


def test_choices_may_be_varied_for_the_main_claims_alone():
    one = {"seeds": 4, "smaller": {"pixels": 16}, "choices": {"mean": [-20]}}
    row, _ = run(ensembles={"one": one}, choices_for="headline")
    assert row["verdict"] == "reproduced" and "not varied" in row["note"]
    assert set(calls) == {(10, 16), "control"}

    records = run(claims="WITH_A_HEADLINE", ensembles={"one": one}, choices_for="headline")[1]
    other, main = ensembles.scorecard_rows(ensembles=records["one"])
    assert (other["verdict"], main["verdict"]) == ("reproduced", "not-comparable")
    assert "not varied" in other["note"] and "not varied" not in main["note"]


def product(*, mean: float, pixels: int, rng):
    """Negative unless both settings are high."""
    calls.append((mean, pixels))
    yield AS_PRINTED, {"x": mean * pixels - 1000}
    yield "negated", {"x": -1}


def test_choices_are_drawn_jointly_and_every_value_is_tried():
    choices = {"mean": [1, 2, 3], "pixels": [8, 16]}
    for choices_for, alone in (("headline", False), ("all", True)):
        one = {"seeds": 4, "choices": choices}
        row, records = run(of=product, ensembles={"one": one}, choices_for=choices_for)
        assert row["verdict"] == "differs" and "together `mean = " in row["note"]
        assert {mean for mean, _ in calls} == {1, 2, 3, 10}
        assert {pixels for _, pixels in calls} == {8, 16, 64}
        assert any(mean != 10 and pixels != 64 for mean, pixels in calls)
        assert ({(1, 64), (2, 64), (3, 64), (10, 8), (10, 16)} <= set(calls)) == alone
    assert verdict_chart.chart(ensembles=records).texts[0].get_text().startswith("(1) mean ")


def test_a_claim_that_only_choices_together_make_right_does_not_differ():
    one = {"seeds": 4, "corners": [{"mean": 15}, {"pixels": 96}]}
    assert (
        run(of=product, ensembles={"one": one}, choices_for="headline")[0]["verdict"] == "differs"
    )
    one["corners"].append({"mean": 15, "pixels": 96})
    row, _ = run(of=product, ensembles={"one": one}, choices_for="headline")
    assert (row["reason"], row["depends_on"]) == ("fails-here", "mean, pixels")
    assert "it holds at `mean = 15; pixels = 96`" in row["note"]


def test_a_row_prints_its_exhibits_own_value():
    record = {"claims": f"{__name__}:CLAIMS", "trials": json.dumps(trials(1, 1)), "cases": "[]"}

    def own(shown):
        return ensembles.scorecard_rows(ensembles=[record], shown=shown)[0]["in_exhibit"]

    assert own({"fig01": {"x": 7.0, "map": [1, 2], "name": "a"}}).endswith(
        "7, which meets the rule"
    )
    assert own({"fig01": {"x": -7}}) == "-7, from -7, which does not meet the rule"
    assert own({"fig02": {"x": 7}}) == own({"fig01": {"y": 7}}) == ""


def test_only_a_cause_that_is_borne_out_refutes_a_claim():
    claim = replace(POSITIVE, cause=Cause("algebra", "mended", refutes=True))
    assert judge(claim, trials(-1, mended=2), {})["refuted"]
    assert not judge(claim, trials(-1, mended=-2), {})["refuted"]
    assert not judge(POSITIVE, trials(-1), {})["refuted"]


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
