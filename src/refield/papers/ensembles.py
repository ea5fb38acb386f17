"""Repeat an experiment over mocks and settings, and judge its claims by what it measured."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_type_hints

import numpy as np
from pydantic import TypeAdapter

from refield.io.records import Record
from refield.papers.claims import (
    AS_PRINTED,
    LEAD_FOR,
    SO_FAR,
    Claim,
    Rule,
    Runs,
    Tally,
    Trial,
    Verdict,
    can_be_judged,
    judge,
)
from refield.papers.settings import SIZE, ChoicesFor
from refield.support.errors import InputError
from refield.support.options import load
from refield.support.sampling import named_rng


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
    size: str = "",
) -> Record:
    """Trials at the `settings` until every verdict is plain, and then in each case likewise.

    There are from `least_seeds` to `seeds` of the former, and only the first `control_seeds` get
    the runs after the printed one. A case has a `setting`, its `value`, the most `seeds` to try
    and, unless it is the usual one, its own `settings`.
    """
    mocks, tested = _Mocks(experiment, seed), load(claims)
    usual: list[Trial] = []
    for number in range(seeds):
        usual.append(mocks.trial(settings, number, controls=number < control_seeds))
        if len(usual) >= least_seeds and all(
            _is_plain(claim, usual, seeds, min(control_seeds, seeds)) for claim in tested
        ):
            break
    record = {
        "claims": claims,
        "size": size,
        "trials": json.dumps(usual),
        "choices_for": choices_for if cases else "all",
    }
    varied = [claim for claim in tested if _is_varied(record, claim)]
    found = _try_cases(mocks, varied, usual, cases, thorough=choices_for == "all")
    tried = [[x["setting"], x["value"], y or None] for x, y in zip(cases, found, strict=True)]
    return record | {"cases": json.dumps(tried if varied else [])}


def _is_plain(claim: Claim, trials: list[Trial], seeds: int, control_seeds: int) -> bool:
    """Whether more mocks are needed neither for its verdict, nor for its control or cause."""
    tally = Tally.of(claim.holds, trials)
    others = [Tally.of(claim.holds, trials, claim.control)]
    if claim.cause and tally.verdict == Verdict.DIFFERS:
        others.append(Tally.of(claim.cause.shown_by or claim.holds, trials, claim.cause.run))
    untried_controls = max(control_seeds - len(trials), 0)
    return tally.is_plain(seeds - len(trials)) and all(x.is_plain(untried_controls) for x in others)


def _try_cases(
    mocks: "_Mocks",
    claims: Sequence[Claim],
    usual: list[Trial],
    cases: list[dict[str, Any]],
    *,
    thorough: bool,
) -> list[list[Trial]]:
    """The trials of each case: as many as make its effect on the claims' verdicts plain."""
    verdicts = [(claim.holds, Tally.of(claim.holds, usual).verdict) for claim in claims]
    found: list[list[Trial]] = [[] for _ in cases]

    def reversed_by_a_case(rule: Rule, verdict: Verdict) -> bool:
        tallies = (Tally.of(rule, trials) for trials in found)
        return any(each.settles(verdict) and each.opposes(verdict) for each in tallies)

    def lead(case: Mapping[str, Any], verdict: Verdict) -> int:
        """Mocks of the full size are costly. To say that a paper is wrong always needs more."""
        brief = not thorough and verdict == Verdict.REPRODUCED
        return 1 if brief or case["setting"] == SIZE else LEAD_FOR

    def undecided(trials: list[Trial], case: Mapping[str, Any]) -> bool:
        return len(trials) < lead(case, Verdict.REPRODUCED) or not all(
            Tally.of(rule, trials).settles(verdict, lead(case, verdict))
            or reversed_by_a_case(rule, verdict)
            for rule, verdict in verdicts
        )

    # The cases take turns, since one that reverses a verdict spares the others their mocks.
    for number in range(max((case["seeds"] for case in cases if claims), default=0)):
        for case, trials in zip(cases, found, strict=True):
            running = case["settings"] and len(trials) == number < case["seeds"]
            if running and undecided(trials, case):
                trials.append(mocks.trial(case["settings"], number, only=claims))
    return found


def vary(*, experiment: str, claims: str, seed: int, cases: list[dict[str, Any]]) -> Record:
    """Every seed of each case, for a user's sweep of a paper's settings."""
    mocks = _Mocks(experiment, seed)
    tried = [
        [x["setting"], x["value"], [mocks.trial(x["settings"], n) for n in range(x["seeds"])]]
        for x in cases
    ]
    return {"claims": claims, "trials": "[]", "cases": json.dumps(tried)}


def trials_of(record: Record) -> list[Trial]:
    """Those of an ensemble at its usual settings."""
    return json.loads(record["trials"])


def cases_of(record: Record, claim: Claim) -> dict[str, dict[str, list[Trial]]]:
    """Its trials that bear on a claim, by setting and value."""
    usual, cases = trials_of(record), dict[str, dict[str, list[Trial]]]()
    for setting, value, trials in json.loads(record["cases"]) if _is_varied(record, claim) else []:
        cases.setdefault(setting, {})[value] = trials or usual
    return cases


def _is_varied(record: Record, claim: Claim) -> bool:
    """With `choices_for` "headline", one that differs is, and a headline claim that holds."""
    if record.get("choices_for", "all") == "all":
        return True
    verdict = Tally.of(claim.holds, trials_of(record)).verdict
    return verdict == Verdict.DIFFERS or (claim.headline and verdict == Verdict.REPRODUCED)


def claims_of(record: Record) -> Sequence[Claim]:
    """The claims that it tests."""
    return load(record["claims"])


def scorecard_rows(
    *, ensembles: list[Record], shown: Mapping[str, Record] | None = None
) -> list[dict[str, Any]]:
    """The row of each claim of these ensembles. `shown` has the measures of some exhibits."""
    in_exhibit = {
        exhibit: {key: float(x) for key, x in record.items() if _is_number(x)}
        for exhibit, record in (shown or {}).items()
    }
    return [
        judge(
            claim,
            trials_of(record),
            cases_of(record, claim),
            unvaried=not _is_varied(record, claim),
            size=record.get("size", ""),
            shown=in_exhibit.get(claim.exhibit),
        )
        for record in ensembles
        for claim in claims_of(record)
    ]


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf"


class _Mocks:
    """The numbered mocks of an experiment. Their random numbers do not change with the settings."""

    def __init__(self, experiment: str, seed: int) -> None:
        self._name, self._seed = experiment, seed
        self._function: Callable[..., Runs] = load(experiment)
        self._hints = get_type_hints(self._function)

    def trial(
        self,
        settings: Mapping[str, Any],
        number: int,
        *,
        controls: bool = False,
        only: Sequence[Claim] = (),
    ) -> Trial:
        """The printed run, or what `only` these claims read of it; with `controls`, all runs."""
        typed = {
            key: TypeAdapter(self._hints.get(key, Any)).validate_python(x)
            for key, x in settings.items()
        }
        rng = named_rng(self._seed, f"{self._name} {number}")
        trial: dict[str, dict[str, float]] = {}
        for name, measures in self._function(**typed, rng=rng):
            if name == SO_FAR and not (only and can_be_judged(only, measures)):
                continue
            if not trial and name not in (SO_FAR, AS_PRINTED):
                raise InputError(f"{self._name} must first yield '{AS_PRINTED}', not '{name}'.")
            numbers = {key: float(value) for key, value in measures.items()}
            trial[AS_PRINTED if name == SO_FAR else name] = numbers
            if not controls:
                break
        return trial
