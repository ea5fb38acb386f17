"""The paper's claims about the formulae for beta."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from refield.papers.claims import AS_PRINTED, SO_FAR, Cause, Claim, Runs
from refield.papers.kitaura2008.cases import map_mocks
from refield.papers.kitaura2008.measures import EARLY, RACED
from refield.papers.kitaura2008.races import (
    Negated,
    Race,
    printed_exp,
    printed_formula,
    printed_maps,
)
from refield.papers.kitaura2008.settings import CaseSettings, CurveSettings
from refield.solvers.beta_formulae import FORMULAE, NAMED_FORMULAE
from refield.solvers.by_name import linear_solver
from refield.solvers.iteration import counted
from refield.solvers.krylov import Krylov
from refield.solvers.linear import LinearSolver
from refield.solvers.relaxation import SteepestDescent
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array

_RIVALS = ("FR", "PR", "EXP")
_NEW_FORMULAE = [each for each in FORMULAE if each not in NAMED_FORMULAE.values()]
# Maps that differ by less than this differ by round-off.
_SAME = 1e-8
_DESCENT, _NEGATED = "steepest descent in place of EXP", "beta negated in FR and PR"
_MISPRINT = "the fifth denominator with its printed sign"


def trial(
    *, cases: CaseSettings, curves: CurveSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    mocks = map_mocks(cases, cosmology, rng)
    races = {name: Race.on(mocks[name]) for name in RACED}
    rivals = [linear_solver(**curves.solvers[label]) for label in _RIVALS]
    fr, pr, exp = (_iterations(races, each, curves) for each in rivals)
    measures = _standings(fr, pr, exp)
    yield SO_FAR, measures

    window = races["window"]
    reference = printed_maps(window)
    measures |= _agreeing(window, [Krylov(formula=each) for each in _NEW_FORMULAE])
    measures["gap"] = max(window.gap(each, reference) for each in rivals)
    measures["our_applications"] = _applications(window, Krylov())
    yield AS_PRINTED, measures | {"printed_applications": _applications(window, None)}

    def losing(solver: LinearSolver) -> Array:
        """It is stopped once it has plainly lost."""
        return _iterations(races, solver, curves, most=2 * exp)

    yield _DESCENT, _standings(fr, pr, losing(SteepestDescent()))
    negated = _standings(losing(Negated(formula="FR")), losing(Negated(formula="PR")), exp)
    yield _NEGATED, {"negated_wins": negated["wins"]}
    misprinted = _agreeing(window, [printed_formula(each) for each in _NEW_FORMULAE])
    yield _MISPRINT, misprinted | {"agreeing_as_printed": misprinted["agreeing"]}


def in_figures(races: Mapping[str, Race], curves: CurveSettings) -> Mapping[str, float]:
    """The same measures of the figures' own mocks."""
    rivals = [linear_solver(**curves.solvers[label]) for label in _RIVALS]
    measures = _standings(*(_iterations(races, each, curves) for each in rivals))
    return measures | _agreeing(races["window"], [Krylov(formula=each) for each in _NEW_FORMULAE])


def _iterations(
    races: Mapping[str, Race],
    solver: LinearSolver,
    curves: CurveSettings,
    most: Array | None = None,
) -> Array:
    """Those that it spends on each of the six cases that the paper draws."""
    drawn = [*races.values(), races["noise"].plain]
    if curves.single_precision:
        drawn = [race.in_single_precision for race in drawn]
    limits = np.full(len(drawn), curves.most_iterations) if most is None else most
    pairs = zip(drawn, limits, strict=True)
    return np.array([race.iterations(solver, limit, curves.accuracy) for race, limit in pairs])


def _standings(fr: Array, pr: Array, exp: Array) -> dict[str, float]:
    wins = np.sum(exp < 0.9 * np.minimum(fr, pr))
    return {"wins": wins, "fr": fr.sum(), "pr": pr.sum(), "exp": exp.sum()}


def _agreeing(race: Race, solvers: list[Krylov]) -> dict[str, float]:
    reference = printed_maps(race)
    return {"agreeing": sum(race.gap(each, reference) < _SAME for each in solvers)}


def _applications(race: Race, solver: LinearSolver | None) -> float:
    """Those of A in an iteration of this solver, or else of eq. 94 to the letter."""
    counts = Counter[str]()
    system = replace(race.system, operator=counted(race.system.operator, counts, "A"))
    steps = solver.steps(system, np.zeros_like(system.rhs)) if solver else printed_exp(system)
    iterations = sum(1 for _ in islice(steps, EARLY))
    return counts["A"] / iterations


CLAIMS = [
    Claim(
        item="Abstract, Figs. 5, 7, 10",
        claim="The new Krylov formula EXP is superior to Fletcher-Reeves (FR) and Polak-Ribiere "
        "(PR)",
        paper_value="EXP is the fastest and most stable, while FR is slow or diverges and PR "
        "stagnates",
        rule="EXP needs 10% fewer iterations than both in at least four of the six cases drawn",
        holds=lambda m: m["wins"] >= 4,
        measured="over the paper's six test cases EXP needs {exp:.0f} iterations, FR {fr:.0f} and "
        "PR {pr:.0f}; EXP is clearly ahead in {wins:.0f} of them",
        note="The paper derives this equivalence itself, and takes the differences to be "
        "numerical. Our guess is the sign of beta, which its footnote 17 calls free: with that "
        "reversed in FR and PR, EXP is ahead in {negated_wins:.0f} cases. Eq. 94 to the letter "
        "applies A {printed_applications:.0f} times an iteration. Since A is symmetric, refield "
        "gets the same maps with {our_applications:.0f}.",
        control=_DESCENT,
        cause=Cause(
            "for a linear system such as the Wiener filter's, the three formulae are one "
            "algorithm. Their first ten maps agree to {gap:.0e}",
            shown_by=lambda m: m["gap"] < _SAME,
            refutes=True,
        ),
        exhibit="fig07",
        headline=True,
    ),
    Claim(
        item="Table 2",
        claim="The twelve unnamed formulae for beta are equivalent to conjugate gradients",
        paper_value="all twelve, with the sign of beta left free (footnote 17)",
        rule="with the sign that makes the directions conjugate, the first ten maps of each agree "
        "with those of eq. 94 to 1e-8",
        holds=lambda m: m["agreeing"] == len(_NEW_FORMULAE),
        measured="{agreeing:.0f} of the 12 give the same maps, once the sign of the fifth "
        "denominator is reversed",
        note="With its printed sign, that denominator gives -beta, and only "
        "{agreeing_as_printed:.0f} agree.",
        control=_MISPRINT,
        exhibit="table2",
    ),
]
