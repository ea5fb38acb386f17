"""The solvers against each other: convergence curves, and Table 2."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy
from refield.io.records import Record
from refield.papers.kitaura2008.cases import Mock
from refield.papers.kitaura2008.measures import EARLY, RACED, quality
from refield.papers.kitaura2008.settings import CurveSettings
from refield.solvers.beta_formulae import FORMULAE, NAMED_FORMULAE, Turn, beta_formula
from refield.solvers.by_name import linear_solver, minimiser
from refield.solvers.iteration import BreakdownError
from refield.solvers.krylov import Krylov
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.support.arrays import Array, ArrayFunction, dot, norm
from refield.validation.metrics import relative_error

_NAMES = {formula: name for name, formula in NAMED_FORMULAE.items()}


@dataclass(frozen=True, kw_only=True)
class Negated(Krylov):
    """Conjugate gradients with -beta, which the paper's footnote 17 takes to be a free choice."""

    def beta(self, turn: Turn) -> float:
        beta = -beta_formula(self.formula)(turn)
        return max(beta, 0.0) if self.clamp else beta


@dataclass(frozen=True)
class Race:
    """One linear system, on which solvers are followed map by map."""

    system: LinearSystem
    #: From the system's unknown to the map.
    to_map: ArrayFunction
    truth: Array
    #: The converged map.
    exact: Array

    @classmethod
    def on(cls, mock: Mock, exact: Array | None = None) -> "Race":
        """The paper's preconditioned system for this mock."""
        wiener = mock.case.filter()
        if exact is None:
            exact = mock.case.reconstruct(mock.data, "conjugate-gradient", 1e-6)
        # The solvers' own estimates of their errors go unused, so they get a norm without FFTs.
        system = replace(wiener.form.system(mock.data), norm=norm)
        model = wiener.model
        return cls(system, lambda y: model.field(model.predict_adjoint(y)), mock.truth, exact)

    def preconditioned_by(self, function: ArrayFunction) -> "Race":
        return replace(self, system=replace(self.system, preconditioner=function))

    @property
    def plain(self) -> "Race":
        """Without a preconditioner."""
        return self.preconditioned_by(np.copy)

    @property
    def in_single_precision(self) -> "Race":
        """With the solver's vectors in 32 bits, which magnifies any effect of round-off."""

        def rounded(function: ArrayFunction) -> ArrayFunction:
            return lambda x: function(x.astype(float)).astype(np.float32)

        system = replace(
            self.system,
            operator=rounded(self.system.operator),
            preconditioner=rounded(self.system.preconditioner),
            rhs=self.system.rhs.astype(np.float32),
        )
        return replace(self, system=system, to_map=lambda x: self.to_map(x.astype(float)))

    def maps(self, solver: LinearSolver, most: int) -> Iterator[Array]:
        """The map after each iteration, until the solver cannot go on."""
        with suppress(BreakdownError):
            for step in islice(solver.steps(self.system, np.zeros_like(self.system.rhs)), most):
                yield self.to_map(step.x)

    def errors(self, solver: LinearSolver, most: int, accuracy: float) -> Array:
        """The relative error of each map, up to the first that is below `accuracy`."""
        errors = []
        for now in self.maps(solver, most):
            errors.append(relative_error(now, self.exact))
            if errors[-1] < accuracy:
                break
        return np.array(errors)

    def iterations(self, solver: LinearSolver, most: int, accuracy: float) -> int:
        """Those that it needs to get below `accuracy`; `most` if it never does, or breaks down."""
        errors = self.errors(solver, most, accuracy)
        return errors.size if errors.size and errors[-1] < accuracy else most

    def after(self, solver: LinearSolver, iterations: int) -> Array:
        """The map after this many iterations."""
        *_, last = self.maps(solver, iterations)
        return last

    def settling(self, solver: LinearSolver, most: int, tolerance: float) -> int:
        """The last iteration in which eq. 144 exceeds this share of the field's variance."""
        before, last = np.zeros_like(self.truth), 0
        for count, now in enumerate(self.maps(solver, most), 1):
            if norm(now - before) ** 2 > tolerance * norm(self.truth) ** 2:
                last = count
            before = now
        return last

    def gap(self, solver: LinearSolver, reference: list[Array]) -> float:
        """The largest relative difference between the solver's first maps and these."""
        pairs = zip(self.maps(solver, len(reference)), reference, strict=False)
        return max(relative_error(*pair) for pair in pairs)


def printed_exp(system: LinearSystem) -> Iterator[Array]:
    """Eqs. 83, 86, 88, 93 and 94 to the letter, with two applications of A in each iteration."""
    apply, precondition = system.operator, system.preconditioner
    x, residual, search = np.zeros_like(system.rhs), system.rhs, system.rhs
    while True:
        direction = precondition(search)
        product = apply(direction)
        curvature = dot(product, direction)
        tau = dot(residual, direction) / curvature
        x, residual = x + tau * direction, residual - tau * product
        search = residual - dot(apply(precondition(residual)), direction) / curvature * search
        yield x


def printed_maps(race: Race) -> list[Array]:
    """The first maps of `printed_exp`."""
    return [race.to_map(x) for x in islice(printed_exp(race.system), EARLY)]


def printed_formula(name: str) -> Krylov:
    """A cell of Table 2 as printed: the fifth denominator has the wrong sign."""
    kind: Callable[..., Krylov] = Negated if name.endswith("D5") else Krylov
    return kind(formula=name)


def curves(*, mocks: Record, fits: Record, settings: CurveSettings) -> Record:
    """For each case, an array [solver, iteration, quantity], NaN once a solver has stopped.

    The quantities are eqs. 144, 143 and 141, and the error against the converged map.
    """
    solvers = {label: linear_solver(**options) for label, options in settings.solvers.items()}
    solvers |= {f"{name} with -beta": Negated(formula=name) for name in ("FR", "PR")}
    races = {name: Race.on(Mock.stored(mocks, name), fits[f"{name}_proper"]) for name in RACED}
    record = {"solvers": np.array(list(solvers))}
    for name, race in (races | {"plain": races["noise"].plain}).items():
        record[name] = np.full((len(solvers), settings.iterations, 4), np.nan)
        for rows, solver in zip(record[name], solvers.values(), strict=True):
            before = np.zeros_like(race.truth)
            for row, now in zip(rows, race.maps(solver, settings.iterations), strict=False):
                change, before = np.mean((now - before) ** 2), now
                row[:] = change, *quality(now, race.truth), relative_error(now, race.exact)
    return record


def formulae(*, mocks: Record, fits: Record, settings: CurveSettings) -> Record:
    """Table 2: every beta on the windowed case, and on a maximum-entropy deconvolution."""
    race = Race.on(Mock.stored(mocks, "window"), fits["window_proper"])
    most, accuracy, reference = settings.most_iterations, settings.accuracy, printed_maps(race)
    blurred = Mock.stored(mocks, "blur")
    grid, sigma = blurred.case.grid, blurred.case.sigma
    entropy: dict[str, Any] = {"noise": sigma + sigma.mean(), "beam": blurred.case.blur}

    def needed(race: Race, solver: LinearSolver) -> float:
        errors = race.errors(solver, most, accuracy)
        return errors.size if errors[-1] < accuracy else np.nan

    rows = []
    for formula in FORMULAE:
        solver = Krylov(formula=formula)
        corrected = needed(race, solver)
        printed = needed(race, printed_formula(formula)) if "D5" in formula else corrected
        early = replace(solver, rule="iterations", max_iterations=EARLY, strict=False)
        applications = early.solve(race.system).convergence.counts["operator"] / EARLY
        search = minimiser(
            formula, clamp=False, tolerance=accuracy, max_iterations=most, strict=False
        )
        run = maximum_entropy(1 + blurred.data, grid, solver=search, alpha=30.0, **entropy)
        nonlinear = run.convergence.iterations if run.convergence.converged else np.nan
        linear = [printed, corrected, needed(race.plain, solver)]
        rows.append([*linear, nonlinear, applications, race.gap(solver, reference)])
    keys = ("printed", "preconditioned", "plain", "nonlinear", "applications", "gap")
    return dict(zip(keys, np.transpose(rows), strict=True))


def formula_grid(*, formulae: Record) -> pd.DataFrame:
    """Table 2 in the paper's layout: each cell has its name, and the iterations that it needs."""

    def count(iterations: float) -> str:
        return "no convergence" if np.isnan(iterations) else f"{iterations:.0f}"

    rows: dict[str, dict[str, str]] = {}
    for number, formula in enumerate(FORMULAE):
        cell = f"{_NAMES.get(formula, formula)}: {count(formulae['preconditioned'][number])}"
        if "D5" in formula:
            cell += f" (as printed, {count(formulae['printed'][number])})"
        numerator, denominator = formula.split("/")
        rows.setdefault(denominator, {"denominator": denominator})[numerator] = cell
    return pd.DataFrame(list(rows.values()))


def formula_table(*, formulae: Record) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "formula": FORMULAE,
            "name": [_NAMES.get(formula, "") for formula in FORMULAE],
            "iterations, as printed": formulae["printed"],
            "iterations, preconditioned": formulae["preconditioned"],
            "iterations, plain": formulae["plain"],
            "applications of A an iteration": formulae["applications"],
            "distance from the iterates of CG": formulae["gap"],
            "iterations, non-linear": formulae["nonlinear"],
        }
    )
