"""Repeat an experiment over mocks and settings, and judge its claims by what it measured."""

import json
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from refield.io.records import Record
from refield.papers.claims import LEAD_FOR, Claim, Runs, Tally, Trial, Verdict, judge
from refield.papers.settings import SIZE, ChoicesFor
from refield.support.options import load
from refield.support.sampling import named_rng

#: From settings, a mock's number, and whether to go on to the controls.
_Run = Callable[[Mapping[str, Any], int, bool], Trial]


def repeat(
    *,
    experiment: str,
    claims: str,
    seed: int,
    seeds: int,
    least_seeds: int,
    control_seeds: int,
    settings: dict[str, Any],
    cases: list[dict[str, Any]],
    choices_for: ChoicesFor,
) -> Record:
    """Trials at the `settings` until every verdict is plain, and then in each case likewise.

    There are from `least_seeds` to `seeds` of the former, and only the first `control_seeds` get
    the runs after the printed one. A case has a `setting`, its `value`, the most `seeds` to try
    and, unless it is the usual one, its own `settings`.
    """
    run, tested = _prepared(experiment, seed), load(claims)
    usual: list[Trial] = []
    for number in range(seeds):
        usual.append(run(settings, number, number < control_seeds))
        if len(usual) >= least_seeds and all(
            _is_plain(claim, usual, seeds, min(control_seeds, seeds)) for claim in tested
        ):
            break
    has_choices = any(case["setting"] != SIZE for case in cases)
    cases = [
        x for x in cases if any(_bears_on(claim, x["setting"], choices_for) for claim in tested)
    ]
    found = _try_cases(run, tested, usual, cases, choices_for)
    tried = [[x["setting"], x["value"], y or None] for x, y in zip(cases, found, strict=True)]
    return {
        "claims": claims,
        "trials": json.dumps(usual),
        "cases": json.dumps(tried),
        "choices_for": choices_for if has_choices else "all",
    }


def _is_plain(claim: Claim, trials: list[Trial], seeds: int, control_seeds: int) -> bool:
    """Whether more mocks are needed neither for its verdict, nor for its control or cause."""
    tally = Tally.of(claim.holds, trials)
    others = [Tally.of(claim.holds, trials, claim.control)]
    if claim.cause and tally.verdict == Verdict.DIFFERS:
        others.append(Tally.of(claim.cause.shown_by or claim.holds, trials, claim.cause.run))
    untried_controls = max(control_seeds - len(trials), 0)
    return tally.is_plain(seeds - len(trials)) and all(x.is_plain(untried_controls) for x in others)


def _bears_on(claim: Claim, setting: str, choices_for: str) -> bool:
    """The size of the mocks is tried for every claim."""
    return claim.main or setting == SIZE or choices_for == "all"


def _try_cases(
    run: _Run,
    claims: Sequence[Claim],
    usual: list[Trial],
    cases: list[dict[str, Any]],
    choices_for: ChoicesFor,
) -> list[list[Trial]]:
    """The trials of each case: as many as make its effect on every verdict plain."""
    verdicts = [(claim, Tally.of(claim.holds, usual).verdict) for claim in claims]
    found: list[list[Trial]] = [[] for _ in cases]

    def reversed_by_a_case(claim: Claim, verdict: Verdict) -> bool:
        tallies = (
            Tally.of(claim.holds, trials)
            for case, trials in zip(cases, found, strict=True)
            if _bears_on(claim, case["setting"], choices_for)
        )
        return any(each.settles(verdict) and each.opposes(verdict) for each in tallies)

    def undecided(trials: list[Trial], case: Mapping[str, Any]) -> bool:
        lead = 1 if case["setting"] == SIZE else LEAD_FOR  # Mocks of the full size are costly.
        return len(trials) < lead or not all(
            Tally.of(claim.holds, trials).settles(verdict, lead)
            or reversed_by_a_case(claim, verdict)
            for claim, verdict in verdicts
            if _bears_on(claim, case["setting"], choices_for)
        )

    # The cases take turns, since one that reverses a verdict spares the others their mocks.
    for number in range(max((case["seeds"] for case in cases), default=0)):
        for case, trials in zip(cases, found, strict=True):
            running = case["settings"] and len(trials) == number < case["seeds"]
            if running and undecided(trials, case):
                trials.append(run(case["settings"], number, False))
    return found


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


def cases_of(record: Record, claim: Claim) -> dict[str, dict[str, list[Trial]]]:
    """Its trials that bear on a claim, by setting and value."""
    usual, cases = trials_of(record), dict[str, dict[str, list[Trial]]]()
    for setting, value, trials in json.loads(record["cases"]):
        if _bears_on(claim, setting, record.get("choices_for", "all")):
            cases.setdefault(setting, {})[value] = trials or usual
    return cases


def claims_of(record: Record) -> Sequence[Claim]:
    """The claims that it tests."""
    return load(record["claims"])


def scorecard_rows(*, ensembles: list[Record]) -> list[dict[str, Any]]:
    """The row of each claim of these ensembles."""
    return [
        judge(
            claim,
            trials_of(record),
            cases_of(record, claim),
            unvaried=record.get("choices_for") == "main" and not claim.main,
        )
        for record in ensembles
        for claim in claims_of(record)
    ]


def _prepared(experiment: str, seed: int) -> _Run:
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
