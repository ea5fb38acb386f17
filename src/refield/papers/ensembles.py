"""Repeat an experiment over mocks and settings, and judge its claims by what it measured."""

import json
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from refield.io.records import Record
from refield.papers.claims import LEAD_FOR, Claim, Rule, Runs, Tally, Trial, Verdict, judge
from refield.support.options import load
from refield.support.sampling import named_rng

#: The setting of the case that tries the figures' own size.
SIZE = "size"


def repeat(
    *,
    experiment: str,
    claims: str,
    seed: int,
    seeds: int,
    control_seeds: int,
    settings: dict[str, Any],
    cases: list[dict[str, Any]],
) -> Record:
    """Trials at the `settings`, and then in each case until its effect on every verdict is plain.

    A case has a `setting`, its `value`, the most `seeds` to try and, unless it is the usual one,
    its own `settings`. Only the first `control_seeds` mocks get the runs after the printed one.
    """
    run = _prepared(experiment, seed)
    usual = [run(settings, number, number < control_seeds) for number in range(seeds)]
    verdicts = [(each.holds, Tally.of(each.holds, usual).verdict) for each in load(claims)]
    found: list[list[Trial]] = [[] for _ in cases]

    def reversed_by_a_case(rule: Rule, verdict: Verdict) -> bool:
        tallies = (Tally.of(rule, trials) for trials in found)
        return any(each.settles(verdict) and each.opposes(verdict) for each in tallies)

    def undecided(trials: list[Trial], case: Mapping[str, Any]) -> bool:
        lead = 1 if case["setting"] == SIZE else LEAD_FOR  # Mocks of the full size are costly.
        return len(trials) < lead or not all(
            Tally.of(rule, trials).settles(verdict, lead) or reversed_by_a_case(rule, verdict)
            for rule, verdict in verdicts
        )

    # The cases take turns, since one that reverses a verdict spares the others their mocks.
    for number in range(max((case["seeds"] for case in cases), default=0)):
        for case, trials in zip(cases, found, strict=True):
            running = case["settings"] and len(trials) == number < case["seeds"]
            if running and undecided(trials, case):
                trials.append(run(case["settings"], number, False))
    tried = [[x["setting"], x["value"], y or None] for x, y in zip(cases, found, strict=True)]
    return {"claims": claims, "trials": json.dumps(usual), "cases": json.dumps(tried)}


def vary(*, experiment: str, claims: str, seed: int, cases: list[dict[str, Any]]) -> Record:
    """Every seed of each case, for a user's sweep of a paper's settings."""
    run = _prepared(experiment, seed)
    tried = [
        [x["setting"], x["value"], [run(x["settings"], n, False) for n in range(x["seeds"])]]
        for x in cases
    ]
    return {"claims": claims, "trials": "[]", "cases": json.dumps(tried)}


def trials_of(record: Record) -> list[Trial]:
    """Those of an ensemble at its usual settings."""
    return json.loads(record["trials"])


def cases_of(record: Record) -> dict[str, dict[str, list[Trial]]]:
    """Its trials by setting and value."""
    usual, cases = trials_of(record), dict[str, dict[str, list[Trial]]]()
    for setting, value, trials in json.loads(record["cases"]):
        cases.setdefault(setting, {})[value] = trials or usual
    return cases


def claims_of(record: Record) -> Sequence[Claim]:
    """The claims that it tests."""
    return load(record["claims"])


def scorecard_rows(*, ensembles: list[Record]) -> list[dict[str, Any]]:
    """The row of each claim of these ensembles."""
    return [
        judge(claim, trials_of(record), cases_of(record))
        for record in ensembles
        for claim in claims_of(record)
    ]


def _prepared(experiment: str, seed: int) -> Callable[[Mapping[str, Any], int, bool], Trial]:
    function: Callable[..., Runs] = load(experiment)
    hints = get_type_hints(function)

    def run(settings: Mapping[str, Any], number: int, whole: bool) -> Trial:
        typed = {key: TypeAdapter(hints[key]).validate_python(x) for key, x in settings.items()}
        # A mock's random numbers do not change with the settings.
        runs = function(**typed, rng=named_rng(seed, f"{experiment} {number}"))
        return {
            name: {key: float(value) for key, value in measures.items()}
            for name, measures in islice(runs, None if whole else 1)
        }

    return run
