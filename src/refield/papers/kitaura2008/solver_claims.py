"""The paper's claims about preconditioning, the simple solvers, and stopping early."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from refield.papers.claims import AS_PRINTED, SO_FAR, Cause, Claim, Runs
from refield.papers.kitaura2008.cases import Case, Mock, map_mocks
from refield.papers.kitaura2008.measures import quality
from refield.papers.kitaura2008.races import Race
from refield.papers.kitaura2008.settings import CaseSettings, CurveSettings
from refield.solvers.by_name import linear_solver
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSolver
from refield.solvers.relaxation import AsymptoticRegularisation
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array, norm

_OTHER_SOLVER = "textbook conjugate gradients, without a preconditioner"
_PLAIN, _PLAIN_EXP = "no preconditioner", "EXP without a preconditioner"
_ONLY_EXP = "EXP in place of the other solvers"
_CONSTANT = "the constant step of eq. 77"
_PLAIN_JACOBI = AsymptoticRegularisation(time_step=1.0)
_EXTREME_ITERATIONS = 30
# Our reading of "significantly" faster or slower.
_FACTOR = 1.5
# A map has settled once its squared change (eq. 144) is below this share of the field's variance.
_SETTLED = 1e-3


@dataclass(frozen=True)
class _Contest:
    """The measures of Jacobi (j), steepest descent (sd) and EXP (exp)."""

    solvers: Mapping[str, LinearSolver]
    most: int
    accuracy: float

    @classmethod
    def of(cls, curves: CurveSettings) -> "_Contest":
        solvers = {key.lower(): linear_solver(**curves.solvers[key]) for key in ("J", "SD", "EXP")}
        return cls(solvers, curves.most_iterations, curves.accuracy)

    def swapping(self, **solvers: LinearSolver) -> "_Contest":
        return replace(self, solvers={**self.solvers, **solvers})

    def needed(self, name: str, race: Race, keys: str = "j sd exp") -> dict[str, float]:
        """A solver that never gets there counts with the iterations that it was given."""
        return {
            f"{name}_{key}": race.iterations(self.solvers[key], self.most, self.accuracy)
            for key in keys.split()
        }

    def speed_up(self, race: Race, keys: str = "sd exp") -> dict[str, float]:
        """The iterations to one map error with the race's preconditioner, and with none."""
        measures: dict[str, float] = {}
        for key in keys.split():
            errors = self._errors(race, key)
            most = max(self.most, 2 * errors.size)
            without = race.plain.errors(self.solvers[key], most, self._reached(errors))
            measures |= {f"noise_{key}": errors.size, f"plain_{key}": without.size}
        return measures

    def after_nine(self, race: Race) -> dict[str, float]:
        early = [quality(race.after(x, 9), race.truth)[0] for x in self.solvers.values()]
        excess = np.array(early) / quality(race.exact, race.truth)[0] - 1
        return {"excess": np.median(np.abs(excess))}

    def jacobi_lag(self, race: Race) -> dict[str, float]:
        errors = self._errors(race, "j")
        descent = race.errors(self.solvers["sd"], self.most, self._reached(errors))
        counts = {"selection_j": int(errors.argmin()) + 1, "selection_sd": descent.size}
        # The paper's own criterion is the change between successive maps.
        for key in ("j", "sd"):
            counts[f"settling_{key}"] = race.settling(self.solvers[key], self.most, _SETTLED)
        return counts | {"selection_error": errors.min()}

    def after_three(self, race: Race, case: Case) -> dict[str, float]:
        """The best third map; and what the posterior expects it to lose against the converged."""
        maps = (race.after(each, 3) for each in self.solvers.values())
        third = min(maps, key=lambda each: norm(each - race.truth))
        step, total = third - race.exact, norm(race.truth) ** 2
        return {
            "third": quality(third, race.truth)[0],
            "converged": quality(race.exact, race.truth)[0],
            "loss": norm(step) ** 2 / total,
            "loss_error": 2 * np.sqrt(max(case.posterior_variance(step), 0)) / total,
        }

    def peak(self, race: Race) -> float:
        """The largest value in any solver's first maps, over that of the truth."""
        maps = (x for each in self.solvers.values() for x in race.maps(each, _EXTREME_ITERATIONS))
        return max(np.abs(x).max() for x in maps) / np.abs(race.truth).max()

    def _errors(self, race: Race, key: str) -> Array:
        return race.errors(self.solvers[key], self.most, self.accuracy)

    def _reached(self, errors: Array) -> float:
        """The error that a rival must get below to have done as well."""
        return max(self.accuracy, errors.min() * (1 + 1e-9))


def trial(
    *, cases: CaseSettings, curves: CurveSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    mocks, contest = map_mocks(cases, cosmology, rng), _Contest.of(curves)
    case, truth = mocks["window"].case, mocks["window"].truth
    loud = Mock.observed(replace(case, sigma=cases.extreme_noise * case.sigma), truth, rng)
    extreme = Race.on(loud, truth)
    constant = contest.swapping(j=_PLAIN_JACOBI)
    measures = {"peak": (constant if curves.plain_jacobi else contest).peak(extreme)}

    races = {name: Race.on(mocks[name]) for name in ("noise", "selection")}
    assumed = replace(case, sigma=curves.assumed_noise * case.sigma)
    races["window"] = Race.on(replace(mocks["window"], case=assumed))
    for part in _varied_measures(contest, races, assumed):
        measures |= part
        yield SO_FAR, measures
    races |= {name: Race.on(mocks[name]) for name in ("poisson", "blur")}
    yield AS_PRINTED, measures | _other_measures(contest, races)

    noise, selection, window = races["noise"], races["selection"], races["window"]
    # No simpler preconditioner is a rival that should fail: the matrix's diagonal, the signal alone
    # and the noise alone each save a third of the iterations or more.
    rival = contest.swapping(exp=ConjugateGradient()).speed_up(noise.plain, "exp")["noise_exp"]
    yield (
        _OTHER_SOLVER,
        {"noise_exp": rival, "plain_exp": contest.speed_up(noise, "exp")["plain_exp"]},
    )
    plain = contest.needed("poisson", races["poisson"].plain, "sd exp")
    plain |= contest.after_nine(noise.plain)
    yield _PLAIN, plain | contest.after_three(window.plain, assumed)
    yield _PLAIN_EXP, contest.needed("blur", races["blur"].plain, "exp")
    exp = contest.solvers["exp"]
    only_exp = {"peak": contest.swapping(j=exp, sd=exp).peak(extreme)}
    yield _ONLY_EXP, only_exp | contest.swapping(j=exp).jacobi_lag(selection)
    yield _CONSTANT, {"extreme_peak": constant.peak(extreme), "usual_peak": constant.peak(window)}


def in_figures(
    races: Mapping[str, Race], window: Case, curves: CurveSettings
) -> Mapping[str, float]:
    """The same measures of the figures' own mocks."""
    contest = _Contest.of(curves)
    measures = _other_measures(contest, races)
    for part in _varied_measures(contest, races, window):
        measures |= part
    return measures


def _varied_measures(
    contest: _Contest, races: Mapping[str, Race], window: Case
) -> Iterator[dict[str, float]]:
    """Those of the claims that are tried at other settings too, the cheapest first."""
    yield contest.after_three(races["window"], window)
    yield contest.speed_up(races["noise"])
    yield contest.jacobi_lag(races["selection"])


def _other_measures(contest: _Contest, races: Mapping[str, Race]) -> dict[str, float]:
    measures = contest.speed_up(races["noise"], "j") | contest.after_nine(races["noise"])
    for name in ("poisson", "blur"):
        measures |= contest.needed(name, races[name])
    return measures | {"accuracy": contest.accuracy}


CLAIMS = [
    Claim(
        item="Fig. 5",
        claim="Preconditioning speeds up steepest descent and conjugate gradients",
        paper_value="it is necessary for fast algorithms",
        rule="with it, steepest descent and EXP each need at most two thirds of the iterations to "
        "the same map error",
        holds=lambda m: all(_FACTOR * m[f"noise_{k}"] <= m[f"plain_{k}"] for k in ("sd", "exp")),
        measured="conjugate gradients need {noise_exp:.0f} iterations with it and {plain_exp:.0f} "
        "without; steepest descent needs {noise_sd:.0f} and at least {plain_sd:.0f}",
        note="The counts are to a map error of {accuracy:.1%}. Jacobi needs {noise_j:.0f} and at "
        "least {plain_j:.0f}.",
        control=_OTHER_SOLVER,
        exhibit="fig05",
        headline=True,
    ),
    Claim(
        item="Figs. 4, 5",
        claim="Most preconditioned solvers reach their final quality in under ten iterations",
        paper_value="no significant gain after that",
        rule="after nine, two of Jacobi, steepest descent and EXP are within 2% of the final "
        "squared distance from the truth",
        holds=lambda m: m["excess"] < 0.02,
        measured="after nine iterations, two of three solvers are within {excess:.1%} of their "
        "final squared distance from the truth",
        control=_PLAIN,
        exhibit="fig05",
    ),
    Claim(
        item="Section 3.1.4, Fig. 7",
        claim="Under Poisson noise on a whole map, Jacobi and steepest descent compete with EXP",
        paper_value="comparable convergence",
        rule="each needs at most twice the iterations of EXP",
        holds=lambda m: max(m["poisson_j"], m["poisson_sd"]) <= 2 * m["poisson_exp"],
        measured="Jacobi needs {poisson_j:.0f} iterations, steepest descent {poisson_sd:.0f} and "
        "EXP {poisson_exp:.0f}",
        control=_PLAIN,
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="In deblurring, EXP converges much faster than Jacobi and steepest descent",
        paper_value="significantly faster",
        rule=f"each needs at least {_FACTOR} times the iterations of EXP",
        holds=lambda m: min(m["blur_j"], m["blur_sd"]) >= _FACTOR * m["blur_exp"],
        measured="EXP needs {blur_exp:.0f} iterations, Jacobi at least {blur_j:.0f} and steepest "
        "descent at least {blur_sd:.0f}",
        control=_PLAIN_EXP,
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 10",
        claim="Under a selection function, Jacobi converges much more slowly than steepest descent",
        paper_value="significantly slower, judged by the change between successive maps",
        rule=f"the squared change of its maps stays above {_SETTLED:g} of the field's variance "
        f"for at least {_FACTOR} times as many iterations as that of steepest descent",
        holds=lambda m: m["settling_j"] >= _FACTOR * m["settling_sd"],
        measured="Jacobi's maps keep changing for {settling_j:.0f} iterations, and those of "
        "steepest descent for {settling_sd:.0f}",
        control=_ONLY_EXP,
        note="That measure depends on how Jacobi's step adapts. To a map error of "
        "{selection_error:.1%}, Jacobi needs {selection_j:.0f} iterations, and steepest descent at "
        "least {selection_sd:.0f}.",
        exhibit="fig10",
    ),
    Claim(
        item="Section 4.2.6",
        claim="Under a window the map is best after three iterations, before it has converged",
        paper_value="the lowest distance from the truth comes after three iterations",
        rule="Jacobi, steepest descent or EXP is nearer the truth after three iterations than at "
        "convergence",
        holds=lambda m: m["third"] < m["converged"],
        measured="the squared distance from the truth is {third:.3f} after three iterations, and "
        "{converged:.3f} at convergence",
        control=_PLAIN,
        cause=Cause(
            "with the right noise and spectrum, the converged map is the posterior mean, which no "
            "other map beats on average. The posterior predicts that stopping after three "
            "iterations adds {loss:.3f} +- {loss_error:.3f} to the squared distance, as it does",
            shown_by=lambda m: abs(m["third"] - m["converged"] - m["loss"]) < 3 * m["loss_error"],
        ),
        exhibit="fig10",
    ),
    Claim(
        item="Section 4.2.6",
        claim="Under extreme noise the inversion diverges",
        paper_value="densities approach infinity, with a solver that is not named",
        rule="within 30 iterations, a map of Jacobi, steepest descent or EXP exceeds 100 times the "
        "true field's peak",
        holds=lambda m: m["peak"] > 100,
        measured="the largest value in any map is {peak:.2g} of the true field's peak",
        note="Solvers that lower the quadratic form in each step cannot diverge. Jacobi with the "
        "constant step of eq. 77 reaches {extreme_peak:.0e} times that peak, and {usual_peak:.0e} "
        "times under the usual noise.",
        control=_ONLY_EXP,
        cause=Cause(
            "our Jacobi shortens any step that would raise the quadratic form. With the constant "
            "step of eq. 77 it diverges",
            run=_CONSTANT,
            shown_by=lambda m: m["extreme_peak"] > 100,
        ),
        exhibit="fig10",
    ),
]
