"""Every solver by its name."""

from dataclasses import fields, replace
from typing import Any, TypeVar

from refield.solvers.beta_formulae import FORMULAE, NAMED_FORMULAE
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.iteration import IterativeSolver
from refield.solvers.krylov import Krylov
from refield.solvers.landweber import LandweberFridman
from refield.solvers.lbfgs import LBFGS, LBFGSMinimiser
from refield.solvers.linear import LinearSolver
from refield.solvers.newton_cg import NewtonCG
from refield.solvers.newton_raphson import NewtonRaphson
from refield.solvers.nonlinear import Minimiser
from refield.solvers.nonlinear_krylov import NonlinearKrylov
from refield.solvers.relaxation import AsymptoticRegularisation, Jacobi, SteepestDescent
from refield.support.errors import InputError, suggest

Solver = TypeVar("Solver", bound=IterativeSolver)

_BETAS = (*NAMED_FORMULAE, *FORMULAE)
LINEAR_SOLVERS: dict[str, LinearSolver] = {
    solver.name: solver
    for solver in (
        ConjugateGradient(),
        AsymptoticRegularisation(),
        Jacobi(),
        SteepestDescent(),
        Krylov(),
        LBFGS(),
    )
} | {beta.lower(): Krylov(formula=beta) for beta in _BETAS}
MINIMISERS: dict[str, Minimiser] = {
    solver.name: solver
    for solver in (
        NewtonCG(),
        NewtonRaphson(),
        LandweberFridman(),
        NonlinearKrylov(),
        LBFGSMinimiser(),
    )
} | {beta.lower(): NonlinearKrylov(formula=beta) for beta in _BETAS}


def linear_solver(solver: str | LinearSolver | None = None, **options: Any) -> LinearSolver:
    """A solver for linear systems, with `options` changed; those that are None are ignored.

    Parameters
    ----------
    solver : str or solver
        A `LinearSolver`, or one of ``conjugate-gradient`` (the default), ``asymptotic``,
        ``jacobi``, ``steepest-descent``, ``l-bfgs`` and ``krylov``, or a formula for the
        last: ``FR``, ``PR``, ``HS``, ``EXP``, ``N3/D2`` and so on.
    **options
        The solver's options, such as `tolerance`, `rule` and `max_iterations`.

    Returns
    -------
    LinearSolver
        For an estimator's ``solver=``, or to ``solve`` a `LinearSystem`.

    Examples
    --------
    >>> import refield as rf
    >>> rf.solvers.linear_solver("l-bfgs", tolerance=1e-6).tolerance
    1e-06
    """
    if not isinstance(solver, LinearSolver):
        solver = _look_up(solver or ConjugateGradient.name, LINEAR_SOLVERS, "linear solver")
    return _with_options(solver, options)


def linear_solver_or(
    default_tolerance: float, solver: str | LinearSolver | None, tolerance: float | None
) -> LinearSolver:
    """For estimators with a default of their own, which yields to that of a solver object."""
    if tolerance is None and not isinstance(solver, LinearSolver):
        tolerance = default_tolerance
    return linear_solver(solver, tolerance=tolerance)


def minimiser(solver: str | Minimiser | None = None, **options: Any) -> Minimiser:
    """A solver for non-linear problems, with `options` changed; those that are None are ignored.

    Parameters
    ----------
    solver : str or solver
        A `Minimiser`, or one of ``newton-cg`` (the default), ``newton-raphson``,
        ``landweber-fridman``, ``l-bfgs`` and ``nonlinear-krylov``, or a formula for the
        last, such as ``EXP``.
    **options
        The solver's options, such as `tolerance`, `rule` and `max_iterations`.

    Returns
    -------
    Minimiser
        For the ``solver=`` of a non-linear estimator, such as `refield.lognormal_map`.

    Examples
    --------
    >>> import refield as rf
    >>> rf.solvers.minimiser("nonlinear-krylov", max_iterations=50).max_iterations
    50
    """
    if not isinstance(solver, Minimiser):
        solver = _look_up(solver or NewtonCG.name, MINIMISERS, "minimiser")
    if "inner" in options:
        options["inner"] = linear_solver(options["inner"])
    return _with_options(solver, options)


def _look_up(name: object, table: dict[str, Solver], kind: str) -> Solver:
    key = name.lower().replace("_", "-") if isinstance(name, str) else type(name).__name__
    key = key.replace("lbfgs", "l-bfgs")
    if key not in table:
        choices = [each for each in table if "/" in key or "/" not in each]
        raise InputError(
            f"This problem needs a {kind}, and '{key}' is none. {suggest(key, choices)}"
        )
    return table[key]


def _with_options(solver: Solver, options: dict[str, Any]) -> Solver:
    known = [each.name for each in fields(solver)]
    for key in options:
        if key not in known:
            raise InputError(
                f"The solver {solver.name} has no option '{key}'. {suggest(key, known)}"
            )
    return replace(solver, **{key: value for key, value in options.items() if value is not None})
