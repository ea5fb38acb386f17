"""The paper's claims about the formulae for beta."""

from collections import Counter
from dataclasses import replace
from itertools import islice

import numpy as np

from refield.papers.claims import AS_PRINTED, Cause, Claim, Runs
from refield.papers.kitaura2008.cases import map_mocks
from refield.papers.kitaura2008.measures import EARLY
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

_DRAWN = ("noise", "poisson", "blur", "selection", "window")
_NEW_FORMULAE = [each for each in FORMULAE if each not in NAMED_FORMULAE.values()]
# Maps that differ by less than this differ by round-off.
_SAME = 1e-8
_NEGATED_RIVALS, _NEGATED_EXP = "beta negated in FR and PR", "beta negated in EXP"
_CORRECTED, _NO_BETA = "fifth denominator negated", "beta left out"


def trial(
    *, cases: CaseSettings, curves: CurveSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    mocks = map_mocks(cases, cosmology, rng)
    races = {name: Race.on(mocks[name]) for name in _DRAWN}
    races["plain"], window = races["noise"].plain, races["window"]
    reference = printed_maps(window)

    def run(solver: LinearSolver) -> tuple[Array, Array]:
        """For each case, the iterations that were spent and the error at their end."""
        runs = [x.errors(solver, curves.most_iterations, curves.accuracy) for x in races.values()]
        return np.array([x.size for x in runs]), np.array([x[-1] for x in runs])

    def standings(fr: Array, pr: Array, exp: Array) -> dict[str, float]:
        wins = np.sum(exp < 0.9 * np.minimum(fr, pr))
        return {"wins": wins, "fr": fr.sum(), "pr": pr.sum(), "exp": exp.sum()}

    def agreeing(solvers: list[LinearSolver]) -> dict[str, float]:
        return {"agreeing": sum(window.gap(each, reference) < _SAME for each in solvers)}

    def applications(solver: LinearSolver | None) -> float:
        counts = Counter[str]()
        system = replace(window.system, operator=counted(window.system.operator, counts, "A"))
        steps = solver.steps(system, np.zeros_like(system.rhs)) if solver else printed_exp(system)
        iterations = sum(1 for _ in islice(steps, EARLY))
        return counts["A"] / iterations

    rivals = [linear_solver(**curves.solvers[label]) for label in ("FR", "PR", "EXP")]
    fr, pr, exp = (run(each)[0] for each in rivals)
    named = [*rivals, Krylov(formula="HS"), Krylov(formula="PR", clamp=True)]
    measures = standings(fr, pr, exp) | agreeing([printed_formula(x) for x in _NEW_FORMULAE])
    measures |= {"gap": max(window.gap(each, reference) for each in named)}
    yield AS_PRINTED, measures | {"ours": applications(Krylov()), "printed": applications(None)}

    yield _NEGATED_EXP, standings(fr, pr, run(Negated())[0])
    (slow_fr, left), (slow_pr, _) = run(Negated(formula="FR")), run(Negated(formula="PR"))
    pattern = {"stalled": float(np.sum(left > 10 * curves.accuracy))}
    pattern["clamped"] = run(Negated(formula="PR", clamp=True))[0].sum()
    yield _NEGATED_RIVALS, standings(slow_fr, slow_pr, exp) | pattern
    yield _CORRECTED, agreeing([Krylov(formula=each) for each in _NEW_FORMULAE])
    yield _NO_BETA, agreeing([SteepestDescent()] * len(_NEW_FORMULAE))


CLAIMS = [
    Claim(
        item="Abstract, Figs. 5, 7, 10",
        claim="The new Krylov formula EXP is superior to Fletcher-Reeves and Polak-Ribiere",
        paper_value="EXP is fastest; FR is slow or diverges; PR stagnates, and is slow if clamped",
        rule="EXP needs 10% fewer iterations than both in at least four of the six cases drawn",
        holds=lambda m: m["wins"] >= 4,
        measured="it does in {wins:.0f}; iterations over all six: EXP {exp:.0f}, FR {fr:.0f}, "
        "PR {pr:.0f}",
        note="Eq. 94 to the letter applies A {printed:.0f} times an iteration. Since A is "
        "symmetric, refield gets the same maps with {ours:.0f}.",
        control=_NEGATED_EXP,
        cause=Cause(
            "FR, PR, clamped PR, HS and EXP are one algorithm on these systems: their first maps "
            "agree to {gap:.0e}. A possible cause of the paper's curves is the sign of beta, which "
            "its footnote 17 calls free. With -beta in FR and PR, EXP wins {wins:.0f} cases, FR "
            "stalls in {stalled:.0f}, and PR spends {pr:.0f} iterations, or {clamped:.0f} if "
            "clamped. This shows the paper's pattern, not what its code did",
            run=_NEGATED_RIVALS,
            shown_by=lambda m: m["gap"] < _SAME and m["wins"] >= 4,
        ),
        exhibit="fig07",
        headline=True,
    ),
    Claim(
        item="Table 2",
        claim="The twelve unnamed formulae for beta are equivalent to conjugate gradients",
        paper_value="all twelve",
        rule="the first ten maps of each agree with those of eq. 94 to 1e-8",
        holds=lambda m: m["agreeing"] == len(_NEW_FORMULAE),
        measured="{agreeing:.0f} of 12 agree",
        control=_NO_BETA,
        cause=Cause(
            "the fifth denominator is printed with the wrong sign, so that its three formulae "
            "give -beta. Corrected, as in refield, all twelve agree",
            run=_CORRECTED,
        ),
        exhibit="table2",
    ),
]
