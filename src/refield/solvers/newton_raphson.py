"""Newton's method, with each step solved in full by any linear solver."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.iteration import BreakdownError, Norm, Step
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.nonlinear import Minimiser, Objective, expand_at_start
from refield.solvers.nonlinear_krylov import descend
from refield.solvers.result import ConvergenceError
from refield.support import arrays
from refield.support.arrays import Array
from refield.support.objects import PublicObject


@dataclass(frozen=True, kw_only=True)
class NewtonRaphson(Minimiser, PublicObject):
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
