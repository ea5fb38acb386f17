"""A paper's claim, and the verdict that the trials of an ensemble give on it."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal

import numpy as np

from refield.papers.settings import SIZE, TOGETHER
from refield.support.objects import PublicObject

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
_UNKNOWN = "The cause is unknown."


class Verdict(StrEnum):
    """How the measurements compare with a paper's claim."""

    REPRODUCED = "reproduced"
    DIFFERS = "differs"
    NOT_COMPARABLE = "not-comparable"


class Reason(StrEnum):
    """Why a claim is not comparable."""

    #: It holds, or fails, at our settings, while a plausible choice reverses that.
    HOLDS_HERE = "holds-here"
    FAILS_HERE = "fails-here"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Cause(PublicObject):
    """Why a claim differs. It is reported as the cause only if its experiment bears it out.

    Parameters
    ----------
    text : str
        A sentence. It is a template, as a claim's `measured` is, for the measures of its run.
    run : str
        The run without that cause, in which the claim must then hold.
    shown_by : function
        What must hold in that run, if not the claim itself.
    refutes : bool
        Whether it shows that no settings could make the claim hold. The report then says that the
        claim does not hold, and otherwise that we could not reproduce it.

    Examples
    --------
    >>> import refield as rf
    >>> rf.papers.Cause("the mask: without it, r is {r:.2f}", run="no mask").run
    'no mask'
    """

    text: str
    run: str = AS_PRINTED
    shown_by: Rule | None = None
    refutes: bool = False


@dataclass(frozen=True, kw_only=True)
class Claim(PublicObject):
    """One fact that a paper states, and one row of the scorecard.

    Parameters
    ----------
    item : str
        Where the paper makes the claim, such as ``Fig. 5``.
    claim, paper_value : str
        What it says, and the number that it gives.
    rule : str
        The test of one mock, in words.
    holds : function
        That test, of the dictionary of one mock's measures. It returns None if the mock
        cannot be compared with the paper.
    measured : str
        A template for what we found: ``{r:.2f}`` is the median of a measure over the mocks,
        and ``r.mean``, ``r.sum``, ``r.low`` and ``r.high`` are there too.
    control : str
        The name of the run of the strongest rival that should fail the rule.
    exhibit : str
        The name of the figure or table beside which the report shows it.
    kind : str
        ``paper``, or ``extension`` for a test of something that the paper only outlines.
    headline : bool
        Whether it is among the few that the abstract and the conclusions rest on.
    cause : Cause
        Why it may differ.
    note : str
        A remark, which is a template too.
    in_exhibit : str
        The template for the exhibit's own mock, if `measured` does not suit a single one.

    Examples
    --------
    >>> import refield as rf
    >>> claim = rf.papers.Claim(
    ...     item="Fig. 1", claim="The map is accurate", paper_value="r = 0.9",
    ...     rule="r is above 0.85", holds=lambda m: m["r"] > 0.85, measured="r = {r:.2f}",
    ...     control="raw data", exhibit="fig01",
    ... )
    >>> claim.holds({"r": 0.88})
    True
    """

    item: str
    claim: str
    paper_value: str
    rule: str
    holds: Rule
    measured: str
    control: str
    exhibit: str
    kind: Literal["paper", "extension"] = "paper"
    headline: bool = False
    cause: Cause | None = None
    note: str = ""
    in_exhibit: str = ""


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
    size: str = "",
    shown: Measures | None = None,
) -> dict[str, Any]:
    """The claim's row. `others` are trials by unstated choice and value, the usual one included.

    If it is `unvaried`, its ensemble has choices that were not tried for it, and the row says so.
    `size` describes the mocks' grid, and `shown` has the measures of the exhibit's own mock.
    """
    tally = Tally.of(claim.holds, trials)
    control = Tally.of(claim.holds, trials, claim.control)
    if not control.tried:
        raise KeyError(f"No run is named '{claim.control}', the control of: {claim.claim}")
    tallies = {
        choice: {value: Tally.of(claim.holds, some) for value, some in by_value.items()}
        for choice, by_value in others.items()
    }
    reversing = {
        choice: values
        for choice, by_value in tallies.items()
        if (values := [value for value, each in by_value.items() if each.opposes(tally.verdict)])
    }
    depends_on = _choices_of(reversing)
    sound = control.verdict == Verdict.DIFFERS
    verdict = tally.verdict if sound and not depends_on else Verdict.NOT_COMPARABLE
    reason = None
    if verdict == Verdict.NOT_COMPARABLE:
        here = Reason.HOLDS_HERE if tally.verdict == Verdict.REPRODUCED else Reason.FAILS_HERE
        reason = here if sound and depends_on else Reason.UNDECIDED

    # The findings are for any reader. The details name settings and runs.
    findings = _doubts(tally, control)
    details = [_dependence(choice, tallies[choice]) for choice in reversing]
    if depends_on:
        findings.append(_reversal(tally.verdict, depends_on))
    refuted = False
    if verdict == Verdict.DIFFERS:
        cause, evidence = _cause(claim, trials)
        refuted = cause != _UNKNOWN and claim.cause is not None and claim.cause.refutes
        findings.append(cause)
        details += [evidence, _tried(trials, others)]
    if unvaried and verdict != Verdict.NOT_COMPARABLE:
        details.append("Our choices and the mocks' size were not varied for this claim.")

    measures = spreads(trials)
    said = "fails" if sound else "PASSES" if control.met else "not judged"
    rule, remark = claim.rule.rstrip("."), claim.note.format_map(measures)
    own = _in_exhibit(claim, shown) if shown else ""
    sentences = (f"Rule: {rule}.", *findings, *details, own and f"In the exhibit: {own}.", remark)
    return {
        "item": claim.item,
        "claim": claim.claim,
        "paper_value": claim.paper_value,
        "measured": claim.measured.format_map(measures),
        "verdict": verdict,
        "note": " ".join(filter(None, sentences)),
        "kind": claim.kind,
        "seeds": tally.judged,
        "support": None if tally.support is None else round(tally.support, 3),
        "control": f"{claim.control}: {said} ({control} meet the rule)",
        "depends_on": ", ".join(depends_on),
        "headline": claim.headline,
        "reason": reason,
        "size": size,
        "rule": rule,
        "findings": " ".join(findings),
        "details": " ".join(filter(None, details)),
        "remark": remark,
        "exhibit": claim.exhibit,
        "in_exhibit": own,
        "unvaried": unvaried,
        "refuted": refuted,
    }


def _in_exhibit(claim: Claim, shown: Measures) -> str:
    """What the exhibit's own mock gives, if it has the claim's measures."""
    try:
        template = claim.in_exhibit or claim.measured
        text = template.format_map({key: Spread.of([x]) for key, x in shown.items()})
    except KeyError:
        if claim.in_exhibit:
            raise
        return ""
    met = outcome(claim.holds, shown) if can_be_judged([claim], shown) else None
    if met is None:
        return text
    return f"{text}, which {'meets' if met else 'does not meet'} the rule"


def _choices_of(reversing: Mapping[str, list[str]]) -> list[str]:
    """The choices that reverse a verdict alone; failing those, the fewest that do so together."""
    if alone := [choice for choice in reversing if choice != TOGETHER]:
        return alone
    draws = [value.split("; ") for value in reversing.get(TOGETHER, [])]
    return [change.partition(" = ")[0] for change in min(draws, key=len, default=[])]


def _doubts(tally: Tally, control: Tally) -> list[str]:
    """What keeps the mocks at our own settings from giving a verdict."""
    doubts = []
    if 2 * tally.judged <= tally.tried:
        doubts.append(f"Only {tally.judged} of {tally.tried} mocks could be judged.")
    elif tally.verdict == Verdict.NOT_COMPARABLE:
        doubts.append(f"It depends on the mock: {tally} meet the rule.")
    if control.verdict != Verdict.DIFFERS and control.met:
        doubts.append("The rule shows nothing, since its control does not fail it.")
    elif control.verdict != Verdict.DIFFERS and not doubts:
        doubts.append("Its control could not be judged.")
    return doubts


def _reversal(verdict: Verdict, depends_on: Sequence[str]) -> str:
    here, there = ("holds", "fails") if verdict == Verdict.REPRODUCED else ("fails", "holds")
    if list(depends_on) == [SIZE]:
        return f"It {here} on our smaller mocks, but {there} at the size of the figures."
    return f"It {there} for other plausible choices of what the paper leaves open."


def _tried(trials: Sequence[Trial], others: Mapping[str, Mapping[str, Sequence[Trial]]]) -> str:
    """The settings that a verdict has survived. A choice's usual value has the usual `trials`."""
    usual, other = [], []
    for choice, by_value in others.items():
        values = [value for value, some in by_value.items() if some != trials]
        usual += [f"`{choice}` {x}" for x in by_value if x not in values and choice != SIZE]
        if choice == TOGETHER:
            other += [f"together `{value}`" for value in values]
        elif values:
            other.append(f"`{choice}` {' or '.join(values)}")
    if not other:
        return "It was tried only at our usual settings."
    ours = f"Our usual choices are {', '.join(usual)}. " if usual else ""
    return f"{ours}It was also tried with {'; '.join(other)}."


def _dependence(choice: str, tallies: Mapping[str, Tally]) -> str:
    words = {Verdict.REPRODUCED: "holds", Verdict.NOT_COMPARABLE: "is undecided"}
    if choice == TOGETHER:
        parts = [f"{words.get(x.majority, 'fails')} at `{value}`" for value, x in tallies.items()]
        return f"With choices varied together, it {', and '.join(parts)}."
    parts = [
        f"{words.get(verdict, 'fails')} at {'; '.join(values)}"
        for verdict in (Verdict.REPRODUCED, Verdict.NOT_COMPARABLE, Verdict.DIFFERS)
        if (values := [value for value, each in tallies.items() if each.majority == verdict])
    ]
    listed = f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
    return f"It depends on `{choice}`: it {listed}."


def _cause(claim: Claim, trials: Sequence[Trial]) -> tuple[str, str]:
    """A sentence on why a claim differs, and one on the evidence for that."""
    if (cause := claim.cause) is None:
        return _UNKNOWN, ""
    tally = Tally.of(cause.shown_by or claim.holds, trials, cause.run)
    if not tally.tried:
        raise KeyError(f"No run is named '{cause.run}', the cause of: {claim.claim}")
    run = "" if cause.run == AS_PRINTED else f" of the run '{cause.run}'"
    if tally.verdict != Verdict.REPRODUCED:
        return _UNKNOWN, f"Our guess at it holds in only {tally} mocks{run}."
    text = cause.text.format_map(spreads(trials, cause.run)).rstrip(".")
    return f"Cause: {text}.", f"That is shown in {tally} mocks{run}."


class _Unmeasured(Exception):
    pass


class _Strict(dict[str, float]):
    """A comparison with NaN is false, which a rule would take for a result."""

    def __getitem__(self, key: str) -> float:
        if np.isnan(value := super().__getitem__(key)):
            raise _Unmeasured
        return value
