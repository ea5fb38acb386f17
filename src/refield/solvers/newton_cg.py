"""Newton's method: inexact steps by conjugate gradients, or full ones by any linear solver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.iteration import BreakdownError, Norm, Step
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.nonlinear import Expansion, Minimiser, Objective, backtrack, expand_at_start
from refield.solvers.nonlinear_krylov import descend
from refield.solvers.result import ConvergenceError
from refield.support import arrays
from refield.support.arrays import Array

# Steps longer than this share of the solution are far from the minimum, and need little accuracy.
_NEAR = 0.03
_NEAR_ACCURACY = 0.1
_FAR_RESIDUAL = 0.1
_ROUND_OFF = 1e-12


@dataclass(frozen=True, kw_only=True)
class NewtonCG(Minimiser):
    """Truncated Newton with backtracking. Each inner solve stops at negative curvature.

    The error is the sum of the steps to come, if they shrink as the last one did. It counts
    only after a step that was solved accurately.

    Parameters
    ----------
    tolerance : float
        The value at which `rule` is met.
    rule : {"error", "residual", "step", "energy", "iterations"}
        What must fall below the tolerance: the estimated relative error, the relative
        residual, the relative step, or the change in chi^2. Only the first controls the
        error. The last runs `max_iterations` steps.
    max_iterations : int
        The most steps that it may take.
    strict : bool
        Raise `ConvergenceError` unless the rule is met. Otherwise only the status says so.
    callback : function
        Called after each iteration with its number, from 1, and the iterate.
    max_inner_iterations : int
        The most conjugate gradient steps in one Newton step.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
    >>> rf.lognormal_map(
    ...     counts, grid, spectrum, solver=rf.solvers.NewtonCG()
    ... ).convergence.converged
    True
    """

    name = "newton-cg"

    max_iterations: int = 200
    max_inner_iterations: int = 1000

    def steps(self, objective: Objective, x: Array, norm: Norm) -> Iterator[Step]:
        local = expand_at_start(objective, x)
        first_gradient = arrays.norm(local.gradient)
        relative = math.inf
        while local.gradient.any():
            near = relative < _NEAR
            direction, solved = self._newton_direction(local, norm, near)
            value, previous = local.value, relative
            length, x, local = backtrack(objective, x, local, direction)
            relative = norm(direction) / (norm(x) or 1.0)
            del direction
            rate = max(relative / previous if previous else 0.0, _NEAR_ACCURACY, 1 - length)
            # Steps that no longer shrink are round-off, or far above any tolerance.
            error = relative * rate / (1 - min(rate, 0.99))
            # Of a gradient that is round-off, no inner solve can be called accurate.
            solved |= max(relative, previous) < _ROUND_OFF
            yield Step(
                x,
                step=length * relative,
                residual=arrays.norm(local.gradient) / first_gradient,
                energy=2 * (value - local.value),
                error=error if near and solved else max(relative, 1.0),
            )

    def _newton_direction(self, local: Expansion, norm: Norm, near: bool) -> tuple[Array, bool]:
        inner = ConjugateGradient(
            rule="error" if near else "residual",
            tolerance=_NEAR_ACCURACY if near else _FAR_RESIDUAL,
            max_iterations=self.max_inner_iterations,
            strict=False,
        )
        # Solving for the opposite direction saves a copy of the gradient.
        system = LinearSystem(local.curvature, local.gradient, local.preconditioner, norm)
        solution = inner.solve(system)
        if solution.convergence.iterations == 0:
            return -local.preconditioner(local.gradient), False
        direction = solution.x
        direction *= -1
        return direction, solution.convergence.converged


@dataclass(frozen=True, kw_only=True)
class NewtonRaphson(Minimiser):
    """x -= H^-1 g (Kitaura and Ensslin 2008, eq. 102), halved until the objective falls.

    The error is taken to be the length of the last full step. The curvature must be positive
    definite; `NewtonCG` is cheaper and does not need that.

    Parameters
    ----------
    inner
        The solver for H^-1 g.
    """

    name = "newton-raphson"

    max_iterations: int = 200
    inner: LinearSolver = field(default_factory=ConjugateGradient)

    def steps(self, objective: Objective, x: Array, norm: Norm) -> Iterator[Step]:
        local = expand_at_start(objective, x)
        first_gradient = arrays.norm(local.gradient)
        while local.gradient.any():
            system = LinearSystem(local.curvature, -local.gradient, local.preconditioner, norm)
            try:
                move = self.inner.solve(system).x
            except ConvergenceError as error:
                raise BreakdownError(f"no Newton step; {error.solution.convergence}") from error
            local, step = descend(objective, x, local, move, norm, first_gradient)
            x = step.x
            yield replace(step, error=norm(move) / (norm(x) or 1.0))
