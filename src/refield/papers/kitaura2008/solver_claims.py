"""The paper's claims about preconditioning, the simple solvers, and stopping early."""

from dataclasses import replace

import numpy as np

from refield.papers.claims import AS_PRINTED, SO_FAR, Cause, Claim, Runs
from refield.papers.kitaura2008.cases import Mock, map_mocks
from refield.papers.kitaura2008.measures import quality
from refield.papers.kitaura2008.races import Race
from refield.papers.kitaura2008.settings import CaseSettings, CurveSettings
from refield.solvers.by_name import linear_solver
from refield.solvers.relaxation import AsymptoticRegularisation, SteepestDescent
from refield.spectra.cosmology import Cosmology

_UNINVERTED = "the covariance as preconditioner, not its inverse"
_BOTH, _DESCENT = "preconditioner in both runs", "steepest descent in place of each solver"
_FIXED_STEP = "constant step of eq. 77"
_EXTREME_ITERATIONS = 30


def trial(
    *, cases: CaseSettings, curves: CurveSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    mocks = map_mocks(cases, cosmology, rng)
    noise = Race.on(mocks["noise"])
    solvers = {key.lower(): linear_solver(**curves.solvers[key]) for key in ("J", "SD", "EXP")}
    most, accuracy = curves.most_iterations, curves.accuracy

    def needed(name: str, race: Race) -> dict[str, float]:
        """A solver that never gets there counts with the iterations that it was given."""
        return {f"{name}_{k}": race.errors(x, most, accuracy).size for k, x in solvers.items()}

    def with_and_without(race: Race, plain: Race) -> dict[str, float]:
        measures: dict[str, float] = {}
        for key, solver in solvers.items():
            errors = race.errors(solver, most, accuracy)
            without = plain.errors(solver, max(most, 2 * errors.size), accuracy)
            measures |= {f"noise_{key}": errors.size, f"plain_{key}": without.size}
            measures |= {f"error_{key}": errors[-1], f"plain_error_{key}": without[-1]}
            measures[f"plain_rises_{key}"] = np.sum(np.diff(without) > 0) / without.size
        early = [race.distance(x, 9) for x in solvers.values()]
        excess = np.array(early) / quality(race.exact, race.truth)[0] - 1
        return measures | {"excess": np.median(np.abs(excess)), "accuracy": accuracy}

    def jacobi_lag() -> dict[str, float]:
        errors = selection.errors(solvers["j"], most, accuracy)
        descent = selection.errors(solvers["sd"], most, max(accuracy, errors.min() * (1 + 1e-9)))
        counts = {"selection_j": errors.size, "selection_sd": descent.size}
        return counts | {"selection_error": errors.min()}

    def truncated(race: Race) -> dict[str, float]:
        early = min(race.distance(each, 3) for each in solvers.values())
        return {"third": early, "converged": quality(race.exact, race.truth)[0]}

    def peak(race: Race) -> dict[str, float]:
        maps = (x for each in solvers.values() for x in race.maps(each, _EXTREME_ITERATIONS))
        return {"peak": max(np.abs(x).max() for x in maps) / np.abs(race.truth).max()}

    def uninverted(race: Race) -> Race:
        return race.preconditioned_by(race.system.operator)

    measures = with_and_without(noise, noise.plain)
    yield SO_FAR, measures
    poisson, blur, selection, window = (
        Race.on(mocks[name]) for name in ("poisson", "blur", "selection", "window")
    )
    case, truth = mocks["window"].case, window.truth
    loud = Mock.observed(replace(case, sigma=cases.extreme_noise * case.sigma), truth, rng)
    extreme = Race.on(loud, truth)
    measures |= needed("poisson", poisson)
    measures |= needed("blur", blur) | jacobi_lag() | truncated(window) | peak(extreme)
    yield AS_PRINTED, measures

    broken = with_and_without(uninverted(noise), noise.plain) | peak(uninverted(extreme))
    yield _UNINVERTED, broken | truncated(uninverted(window))
    yield _BOTH, with_and_without(noise, noise)
    yield "no preconditioner", needed("poisson", poisson.plain)
    solvers = {"j": AsymptoticRegularisation(time_step=1.0)}
    yield _FIXED_STEP, peak(extreme)
    solvers = dict.fromkeys(("j", "sd", "exp"), SteepestDescent())
    yield _DESCENT, needed("blur", blur) | jacobi_lag()


CLAIMS = [
    Claim(
        item="Fig. 5",
        claim="Preconditioning speeds up steepest descent and conjugate gradients",
        paper_value="necessary for speed",
        rule="with it, SD and EXP each need at most two thirds of the iterations",
        holds=lambda m: all(1.5 * m[f"noise_{k}"] <= m[f"plain_{k}"] for k in ("sd", "exp")),
        measured="iterations to a map error of {accuracy:.0e}, with and without: EXP "
        "{noise_exp:.0f} and {plain_exp:.0f}; SD {noise_sd:.0f} and at least {plain_sd:.0f}",
        control=_UNINVERTED,
        exhibit="fig05",
        headline=True,
    ),
    Claim(
        item="Fig. 5",
        claim="The Jacobi method converges only with preconditioning",
        paper_value="stabilised by it",
        rule="within `curves.most_iterations` it reaches the map error `curves.accuracy` with the "
        "preconditioner; without, it does not, even with twice the iterations that it needed",
        holds=lambda m: m["error_j"] < m["accuracy"] <= m["plain_error_j"],
        measured="map error {error_j:.1e} after {noise_j:.0f} iterations with it; "
        "{plain_error_j:.1e} after {plain_j:.0f} without",
        note="Without it the map error rises in {plain_rises_j:.0%} of the steps.",
        control=_BOTH,
        exhibit="fig05",
    ),
    Claim(
        item="Figs. 4, 5",
        claim="Most preconditioned solvers reach their final quality in under ten iterations",
        paper_value="no significant gain after that",
        rule="after nine, two of J, SD and EXP are within 2% of the converged squared distance",
        holds=lambda m: m["excess"] < 0.02,
        measured="the middle one of the three is {excess:.1%} off",
        control=_UNINVERTED,
        exhibit="fig05",
    ),
    Claim(
        item="Section 3.1.4, Fig. 7",
        claim="Under Poisson noise on a whole map, Jacobi and steepest descent compete with EXP",
        paper_value="comparable",
        rule="each needs at most twice the iterations of EXP",
        holds=lambda m: max(m["poisson_j"], m["poisson_sd"]) <= 2 * m["poisson_exp"],
        measured="iterations: J {poisson_j:.0f}, SD {poisson_sd:.0f}, EXP {poisson_exp:.0f}",
        control="no preconditioner",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="In deblurring, EXP converges much faster than Jacobi and steepest descent",
        paper_value="significantly faster",
        rule="each needs at least 1.5 times the iterations of EXP",
        holds=lambda m: min(m["blur_j"], m["blur_sd"]) >= 1.5 * m["blur_exp"],
        measured="iterations: EXP {blur_exp:.0f}; J at least {blur_j:.0f}, "
        "SD at least {blur_sd:.0f}",
        control=_DESCENT,
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 10",
        claim="Under a selection function, Jacobi converges much more slowly than steepest descent",
        paper_value="significantly slower",
        rule="it needs at least 1.5 times the iterations of SD to the same map error",
        holds=lambda m: m["selection_j"] >= 1.5 * m["selection_sd"],
        measured="iterations to a map error of {selection_error:.0e}: J {selection_j:.0f}, SD at "
        "least {selection_sd:.0f}",
        control=_DESCENT,
        exhibit="fig10",
    ),
    Claim(
        item="Section 4.2.6",
        claim="Under a window the map is best after three iterations, before it has converged",
        paper_value="best after three",
        rule="J, SD or EXP is nearer the truth after three iterations than at convergence",
        holds=lambda m: m["third"] < m["converged"],
        measured="squared distance {third:.3f} after three, {converged:.3f} at convergence",
        control=_UNINVERTED,
        note="With the right noise and spectrum, no linear filter has a lower expected error than "
        "the converged one.",
        exhibit="fig10",
    ),
    Claim(
        item="Section 4.2.6",
        claim="Under extreme noise the inversion diverges",
        paper_value="values approach infinity",
        rule="within 30 iterations, a map of J, SD or EXP exceeds 100 times the truth's peak",
        holds=lambda m: m["peak"] > 100,
        measured="the largest value is {peak:.2g} of that peak",
        control=_UNINVERTED,
        cause=Cause(
            "A is positive definite and each step lowers its quadratic form, so these solvers "
            "cannot diverge. Jacobi can if its step is never cut: it then reaches {peak:.0e} times "
            "that peak",
            run=_FIXED_STEP,
        ),
        exhibit="fig10",
    ),
]
