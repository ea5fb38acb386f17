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
from refield.solvers.newton_cg import NewtonCG, NewtonRaphson
from refield.solvers.nonlinear import Minimiser
from refield.solvers.nonlinear_krylov import NonlinearKrylov
from refield.solvers.relaxation import AsymptoticRegularisation, Jacobi, SteepestDescent
from refield.support.errors import InputError, suggest
from refield.support.own_code import is_own, load_own, name_of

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
        last: ``FR``, ``PR``, ``HS``, ``EXP``, ``N3/D2`` and so on. A class of your own may be
        named as ``module:Class``.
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
    return _chosen(solver or ConjugateGradient.name, LINEAR_SOLVERS, LinearSolver, options)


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
        last, such as ``EXP``. A class of your own may be named as ``module:Class``.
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
    if "inner" in options:
        options["inner"] = linear_solver(options["inner"])
    return _chosen(solver or NewtonCG.name, MINIMISERS, Minimiser, options)


def _chosen(given: Any, table: dict[str, Solver], base: type, options: dict[str, Any]) -> Solver:
    """The solver of a name, a class or a path, or else the one that was given; with options."""
    kind = "linear solver" if base is LinearSolver else "minimiser"
    solver: Any = load_own(given, "solver") if is_own(given) else _look_up(given, table, kind)
    is_class = isinstance(solver, type)
    if not issubclass(solver if is_class else type(solver), base):
        raise InputError(
            f"This problem needs a {kind}, and '{name_of(given)}' is none. "
            f"One of your own derives from refield.solvers.{base.__name__}."
        )
    known = [each.name for each in fields(solver)]
    for key in options:
        if key not in known:
            raise InputError(
                f"The solver {solver.name} has no option '{key}'. {suggest(key, known)}"
            )
    changes = {key: value for key, value in options.items() if value is not None}
    if not is_class:
        return replace(solver, **changes)
    try:
        return solver(**changes)
    except TypeError as error:  # It lacks `steps`, or an option that has no default.
        raise InputError(f"The solver {solver.name} cannot be made: {error}.") from None


def _look_up(name: str, table: dict[str, Solver], kind: str) -> Solver:
    key = name.lower().replace("_", "-").replace("lbfgs", "l-bfgs")
    if key not in table:
        choices = [each for each in table if "/" in key or "/" not in each]
        raise InputError(
            f"This problem needs a {kind}, and '{key}' is none. {suggest(key, choices)}"
        )
    return table[key]
