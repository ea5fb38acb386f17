"""The paper's claims about its solvers."""

import math
from collections.abc import Iterator

import numpy as np

from refield.io.records import Record
from refield.papers.kitaura2008.measures import MAPS, quality
from refield.support.arrays import Array
from refield.validation.claims import Claim
from refield.validation.metrics import relative_error

_ONE_ALGORITHM = "With a symmetric preconditioner all formulae for beta are one algorithm."
# Smaller grids measure the interpreter's overhead, not the transforms.
_LARGE_GRID = 2**14


class _Curves:
    def __init__(self, record: Record, accuracy: float) -> None:
        self.solvers, self.accuracy = list(record["solvers"]), accuracy
        self._cases = {key: record[key] for key in (*MAPS, "plain")}
        self.length = self._cases["plain"].shape[1]

    def of(self, case: str, solver: str, quantity: int) -> Array:
        values = self._cases[case][self.solvers.index(solver), :, quantity]
        return values[np.isfinite(values)]

    def error(self, case: str, solver: str) -> float:
        return float(self.of(case, solver, 3)[-1])

    def needed(self, case: str, solver: str) -> float:
        """The iterations after which the map is accurate; infinite if it never is."""
        accurate = self.of(case, solver, 3) < self.accuracy
        return float(accurate.argmax() + 1) if accurate.any() else math.inf

    def text(self, cases: tuple[str, ...], *solvers: str) -> str:
        counts = {each: [f"{self.needed(case, each):g}" for case in cases] for each in solvers}
        text = "; ".join(f"{solver} {', '.join(values)}" for solver, values in counts.items())
        return text.replace("inf", f"over {self.length}")


def comparisons(record: Record, mocks: Record, fits: Record, accuracy: float) -> Iterator[Claim]:
    curves = _Curves(record, accuracy)
    to_accuracy = f"iterations to a map error of {accuracy:g}"
    wins = sum(
        curves.needed(case, "EXP") < 0.9 * min(curves.needed(case, each) for each in ("FR", "PR"))
        for case in MAPS
    )
    yield Claim(
        item="Abstract, section 4",
        claim="EXP converges faster than FR and PR",
        paper_value="superior",
        measured=f"{to_accuracy} in the six cases: {curves.text(MAPS, 'EXP', 'FR', 'PR')}",
        rule="EXP needs 10% fewer iterations than both in most cases",
        holds=wins > len(MAPS) / 2,
        note=_ONE_ALGORITHM,
    )
    for solver, cases, item, claim in (
        ("FR", ("window",), "Fig. 10", "FR diverges from the solution under a window"),
        ("PR", ("poisson", "blur", "selection"), "Figs. 7, 10", "PR stagnates at a poorer map"),
        ("FR", ("plain",), "Fig. 5", "Without preconditioning FR does not reach the solution"),
        ("PR", ("plain",), "Fig. 5", "Without preconditioning PR converges to a wrong map"),
    ):
        errors = {each: max(curves.error(case, each) for case in cases) for each in (solver, "EXP")}
        yield Claim(
            item=item,
            claim=claim,
            paper_value="unlike EXP",
            measured="final map error: " + ", ".join(f"{k} {v:.1e}" for k, v in errors.items()),
            rule=f"its final error is above {accuracy:g} and ten times that of EXP",
            holds=errors[solver] > max(accuracy, 10 * errors["EXP"]),
            note=_ONE_ALGORITHM,
        )
    jacobi = {key: curves.of(key, "J", 3) for key in ("noise", "plain")}
    yield Claim(
        item="Fig. 5",
        claim="Jacobi converges only with preconditioning",
        paper_value="unstable without",
        measured=f"final error {jacobi['noise'][-1]:.1e} with, {jacobi['plain'][-1]:.1e} without",
        rule="without it, the error does not halve after the first iteration",
        holds=jacobi["plain"][-1] > jacobi["plain"][0] / 2,
        note="Our adaptive step never raises the quadratic form, so it cannot diverge.",
    )
    yield Claim(
        item="Section 4.2.2",
        claim="Clamping beta makes PR much slower",
        paper_value="significantly slower",
        measured=f"{to_accuracy}: {curves.text(MAPS, 'PR', 'PR+')}",
        rule="it needs 20% more iterations in some case",
        holds=any(curves.needed(case, "PR+") > 1.2 * curves.needed(case, "PR") for case in MAPS),
        note="On a linear problem beta is positive, so the clamp is idle.",
    )
    yield Claim(
        item="Fig. 5",
        claim="Preconditioning speeds up every solver",
        paper_value="necessary for speed",
        measured=f"{to_accuracy}, with and without: "
        + curves.text(("noise", "plain"), "J", "SD", "EXP"),
        rule="every solver's map error is lower with it after 10 iterations",
        holds=all(
            curves.of("noise", each, 3)[:10][-1] < curves.of("plain", each, 3)[:10][-1]
            for each in curves.solvers
        ),
    )
    yield Claim(
        item="Section 3.1.4",
        claim="Preconditioned steepest descent competes with any other method",
        paper_value="competitive",
        measured=f"{to_accuracy}: {curves.text(MAPS, 'SD', 'EXP')}",
        rule="it needs under twice the iterations of EXP in most cases",
        holds=sum(curves.needed(c, "SD") < 2 * curves.needed(c, "EXP") for c in MAPS) > 3,
        note="It does where the preconditioner is nearly exact.",
    )
    final = quality(fits["noise_proper"], mocks["noise_truth"])[0]
    excess = [curves.of("noise", each, 1)[:10][-1] / final - 1 for each in curves.solvers]
    yield Claim(
        item="Fig. 5",
        claim="After 10 iterations most maps no longer improve",
        paper_value="under 10 iterations",
        measured=f"the squared distance is then {np.median(excess):+.1%} off its limit (median)",
        rule="that median is under 2%",
        holds=bool(np.median(excess) < 0.02),
    )
    final = quality(fits["window_proper"], mocks["window_truth"])[0]
    early = min(curves.of("window", each, 1)[2] for each in ("J", "SD", "EXP"))
    yield Claim(
        item="Section 4.2.6",
        claim="Under a window the map is best after three iterations",
        paper_value="better than at convergence",
        measured=f"squared distance {early:.3f} after three, {final:.3f} at convergence",
        rule="J, SD or EXP is nearer the truth after three iterations than at convergence",
        holds=early < final,
        note="With the right model the converged filter has the least expected distance.",
    )
    gap = relative_error(fits["conjugated"], fits["unconjugated"])
    yield Claim(
        item="Fig. 10, appendix I",
        claim="The conjugated mapping (CJ) gives another, slightly better, map",
        paper_value="slightly better",
        measured=f"the two dense filters differ by {gap:.0e} on the 1-D case",
        rule="they differ by more than 1e-8",
        holds=gap > 1e-8,
        note="For a real field, eq. I7 is eq. I6 with its columns reordered from k to -k.",
    )


def table(formulae: Record) -> Iterator[Claim]:
    yield Claim(
        item="Table 2",
        claim="The 16 formulae for beta are equivalent",
        paper_value="mathematically",
        measured=f"their first iterates agree to {formulae['gap'].max():.0e}",
        rule="they agree to 1e-10",
        holds=formulae["gap"].max() < 1e-10,
        note="The printed D5 has the wrong sign, which is corrected here. In long solves some "
        "unnamed formulae amplify round-off: see the table.",
    )
    yield Claim(
        item="Eq. 94",
        claim="EXP needs a second application of A in each iteration",
        paper_value="2",
        measured=f"{formulae['applications'][-1]:.2f}",
        rule="it needs over 1.5",
        holds=formulae["applications"][-1] > 1.5,
        note="A is symmetric, so the product that gives the step length also gives beta.",
    )


def scaling(times: Record) -> Iterator[Claim]:
    slopes = []
    for rank in (1, 2, 3):
        rows = times[f"rank{rank}"]
        pixels, _, seconds = rows[rows[:, 0] >= _LARGE_GRID].T
        if pixels.size > 2:
            slopes.append(np.polyfit(np.log(pixels * np.log2(pixels)), np.log(seconds), 1)[0])
    enough = len(slopes) == 3
    yield Claim(
        item="Section 4.2",
        claim="The cost grows as n log n in one, two and three dimensions",
        paper_value="slope 1",
        measured=f"slopes {', '.join(f'{slope:.2f}' for slope in slopes)}" if enough else "",
        rule=f"from {_LARGE_GRID} pixels, CPU time goes as (n log n)^(1 +- 0.25)",
        holds=all(abs(slope - 1) < 0.25 for slope in slopes) if enough else None,
        note="" if enough else "This run has too few large grids.",
    )
