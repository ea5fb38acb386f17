"""A paper's claim, and the verdict that the trials of an ensemble give on it."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal

import numpy as np

#: What one run measured on one mock. NaN stands for a fit that failed, and is never judged.
Measures = Mapping[str, float]
#: None if the mock cannot be compared with the paper.
Rule = Callable[[Measures], bool | None]
#: What an experiment yields for one mock: first `AS_PRINTED` with its measures, then each control,
#: cause or improvement by name, with the measures that it changes or adds. Before all that it may
#: yield some of the printed measures as `SO_FAR`. A trial that needs no others then ends there.
Runs = Iterator[tuple[str, Measures]]
#: All runs on one mock, by name.
Trial = Mapping[str, Measures]

AS_PRINTED, SO_FAR = "as printed", "so far"
#: A claim needs this share of the mocks to be reproduced, and differs if as many contradict it.
CLEAR_SHARE = 0.8
#: A verdict is plain once this many mocks are for it, and this many more for each that is against.
PLAIN_LEAD = 4
#: A choice is settled once the mocks for the usual verdict, or those against it, lead by this many.
LEAD_FOR, _LEAD_AGAINST = 2, 3


class Verdict(StrEnum):
    """How the measurements compare with a paper's claim."""

    REPRODUCED = "reproduced"
    DIFFERS = "differs"
    NOT_COMPARABLE = "not-comparable"


@dataclass(frozen=True)
class Cause:
    """Why a claim differs. It is reported as the cause only if its experiment bears it out."""

    #: A sentence, and a template as a claim's `measured` is, for the measures of its run.
    text: str
    #: The run without that cause, in which the claim must then hold.
    run: str = AS_PRINTED
    #: What must hold in that run, if not the claim itself.
    shown_by: Rule | None = None


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One fact, and one row of the scorecard."""

    #: Where the paper makes the claim, such as "Fig. 5".
    item: str
    claim: str
    paper_value: str
    #: The test of one mock, in words and as a function.
    rule: str
    holds: Rule
    #: A template: ``{r:.2f}`` is the median of a measure over the mocks; see `Spread` for more.
    measured: str
    #: The name of a deliberately broken run, which must fail the rule.
    control: str
    #: The figure or table beside which the report shows it.
    exhibit: str
    #: An extension is our test of something that the paper only outlines.
    kind: Literal["paper", "extension"] = "paper"
    #: Whether it is among the few that sum the paper up.
    main: bool = False
    cause: Cause | None = None
    #: A template too.
    note: str = ""


@dataclass(frozen=True)
class Tally:
    """Of the mocks that were tried, those that could be judged, and those that met the rule."""

    met: int
    judged: int
    tried: int

    @classmethod
    def of(cls, rule: Rule, trials: Iterable[Trial], run: str = AS_PRINTED) -> "Tally":
        """Apply a rule to one run of each trial that has it."""
        outcomes = [outcome(rule, {**t[AS_PRINTED], **t[run]}) for t in trials if run in t]
        return cls(outcomes.count(True), len(outcomes) - outcomes.count(None), len(outcomes))

    @property
    def support(self) -> float | None:
        """The share of the judged mocks that met the rule."""
        return self.met / self.judged if self.judged else None

    @property
    def verdict(self) -> Verdict:
        """What these mocks alone say. Most of them must have been judged."""
        if 2 * self.judged <= self.tried:
            return Verdict.NOT_COMPARABLE
        if self.met >= CLEAR_SHARE * self.judged:
            return Verdict.REPRODUCED
        clear = self.judged - self.met >= CLEAR_SHARE * self.judged
        return Verdict.DIFFERS if clear else Verdict.NOT_COMPARABLE

    def is_plain(self, untried: int) -> bool:
        """Whether to stop: the verdict has a clear lead, or the `untried` mocks cannot change it.

        ``docs/workflow.md`` gives the chance that this ends on a wrong verdict.
        """
        fewer, more = sorted((self.met, self.judged - self.met))
        if more >= PLAIN_LEAD * (fewer + 1) and self.verdict != Verdict.NOT_COMPARABLE:
            return True
        # The rest may all meet the rule, all fail it, or all go unjudged.
        endings = (
            Tally(self.met + met, self.judged + judged, self.tried + untried)
            for met, judged in ((untried, untried), (0, untried), (0, 0))
        )
        return all(each.verdict == self.verdict for each in endings)

    @property
    def majority(self) -> Verdict:
        """What most of these mocks say. A choice is held to this, since it has few."""
        if 2 * self.judged <= self.tried or 2 * self.met == self.judged:
            return Verdict.NOT_COMPARABLE
        return Verdict.REPRODUCED if 2 * self.met > self.judged else Verdict.DIFFERS

    def opposes(self, verdict: Verdict) -> bool:
        """Whether most of these mocks say the opposite of a verdict."""
        return {verdict, self.majority} == {Verdict.REPRODUCED, Verdict.DIFFERS}

    def settles(self, verdict: Verdict, needed: int = LEAD_FOR) -> bool:
        """Whether the mocks for a verdict have the `needed` lead, or those against it theirs."""
        if verdict == Verdict.NOT_COMPARABLE or (not self.judged and self.tried >= _LEAD_AGAINST):
            return True
        lead = (2 * self.met - self.judged) * (1 if verdict == Verdict.REPRODUCED else -1)
        return lead >= needed or -lead >= _LEAD_AGAINST

    def __str__(self) -> str:
        return f"{self.met} of {self.judged}"


class Spread(float):
    """The median over the mocks, with the `mean`, `sum` and extremes, `low` and `high`."""

    mean: float
    sum: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        """NaN is left out."""
        known = np.array([x for x in values if not np.isnan(x)] or [np.nan])
        spread = cls(np.median(known))
        spread.mean, spread.sum = known.mean(), known.sum()
        spread.low, spread.high = known.min(), known.max()
        return spread


def outcome(rule: Rule, measures: Measures) -> bool | None:
    """What a rule says of one run; None if it reads a measure that is NaN."""
    try:
        result = rule(_Strict(measures))
    except _Unmeasured:
        return None
    return None if result is None else bool(result)


def can_be_judged(claims: Iterable[Claim], measures: Measures) -> bool:
    """Whether these measures hold all that the claims' rules read."""
    try:
        for claim in claims:
            outcome(claim.holds, measures)
    except KeyError:
        return False
    return True


def spreads(trials: Sequence[Trial], run: str = AS_PRINTED) -> Mapping[str, Spread]:
    """Each measure over the trials: from this run, else as printed, else from any that has it."""
    names = dict.fromkeys((run, AS_PRINTED, *(name for trial in trials for name in trial)))
    layers = []
    for name in names:
        runs = [trial[name] for trial in trials if name in trial]
        keys = {key for measures in runs for key in measures}
        layers.append({key: Spread.of([m[key] for m in runs if key in m]) for key in keys})
    return ChainMap(*layers)


def judge(
    claim: Claim,
    trials: Sequence[Trial],
    others: Mapping[str, Mapping[str, Sequence[Trial]]],
    *,
    unvaried: bool = False,
) -> dict[str, Any]:
    """The claim's row. `others` are trials by unstated choice and value, the usual one included.

    If it is `unvaried`, its ensemble has choices that were not tried for it, and the row says so.
    """
    tally = Tally.of(claim.holds, trials)
    control = Tally.of(claim.holds, trials, claim.control)
    if not control.tried:
        raise KeyError(f"No run is named '{claim.control}', the control of: {claim.claim}")
    verdict, reasons, depends_on = tally.verdict, [], []

    if 2 * tally.judged <= tally.tried:
        reasons.append(f"Only {tally.judged} of {tally.tried} mocks could be judged.")
    elif verdict == Verdict.NOT_COMPARABLE:
        reasons.append(f"It depends on the mock: {tally} meet the rule.")
    for choice, by_value in others.items():
        tallies = {value: Tally.of(claim.holds, some) for value, some in by_value.items()}
        if any(each.opposes(tally.verdict) for each in tallies.values()):
            depends_on.append(choice)
            reasons.append(_dependence(choice, tallies))
    sound = control.verdict == Verdict.DIFFERS
    if not sound and control.met:
        reasons.append("The rule shows nothing, since its control does not fail it.")
    if depends_on or not sound:
        verdict = Verdict.NOT_COMPARABLE
        reasons = reasons or ["Its control could not be judged."]
    if verdict == Verdict.DIFFERS:
        reasons.append(_cause(claim, trials))
    if unvaried and verdict != Verdict.NOT_COMPARABLE:
        reasons.append("Our choices and the mocks' size were not varied for this claim.")

    measures = spreads(trials)
    said = "fails" if sound else "PASSES" if control.met else "not judged"
    reason, remark = " ".join(reasons), claim.note.format_map(measures)
    return {
        "item": claim.item,
        "claim": claim.claim,
        "paper_value": claim.paper_value,
        "measured": claim.measured.format_map(measures),
        "verdict": verdict,
        "note": " ".join(filter(None, (f"Rule: {claim.rule.rstrip('.')}.", reason, remark))),
        "kind": claim.kind,
        "seeds": tally.judged,
        "support": None if tally.support is None else round(tally.support, 3),
        "control": f"{claim.control}: {said} ({control} meet the rule)",
        "depends_on": ", ".join(depends_on),
        "rule": claim.rule.rstrip("."),
        "reason": reason,
        "remark": remark,
        "exhibit": claim.exhibit,
        "main": claim.main,
        "unvaried": unvaried,
    }


def _dependence(choice: str, tallies: Mapping[str, Tally]) -> str:
    words = {Verdict.REPRODUCED: "holds", Verdict.NOT_COMPARABLE: "is undecided"}
    parts = [
        f"{words.get(verdict, 'fails')} at {'; '.join(values)}"
        for verdict in (Verdict.REPRODUCED, Verdict.NOT_COMPARABLE, Verdict.DIFFERS)
        if (values := [value for value, each in tallies.items() if each.majority == verdict])
    ]
    return f"It depends on `{choice}`: it {', '.join(parts[:-1])} and {parts[-1]}."


def _cause(claim: Claim, trials: Sequence[Trial]) -> str:
    if (cause := claim.cause) is None:
        return "The cause is unknown."
    tally = Tally.of(cause.shown_by or claim.holds, trials, cause.run)
    if not tally.tried:
        raise KeyError(f"No run is named '{cause.run}', the cause of: {claim.claim}")
    run = "" if cause.run == AS_PRINTED else f" of the run '{cause.run}'"
    if tally.verdict != Verdict.REPRODUCED:
        return f"The cause is unknown: our guess holds in only {tally} mocks{run}."
    text = cause.text.format_map(spreads(trials, cause.run)).rstrip(".")
    return f"Cause: {text} (shown in {tally} mocks{run})."


class _Unmeasured(Exception):
    pass


class _Strict(dict[str, float]):
    """A comparison with NaN is false, which a rule would take for a result."""

    def __getitem__(self, key: str) -> float:
        if np.isnan(value := super().__getitem__(key)):
            raise _Unmeasured
        return value
