"""Non-linear conjugate gradients, with step lengths from the curvature."""

from collections.abc import Iterator
from dataclasses import dataclass

from refield.solvers.beta_formulae import Turn, beta_formula
from refield.solvers.iteration import Norm, Step
from refield.solvers.nonlinear import Expansion, Minimiser, Objective, backtrack, expand_at_start
from refield.support import arrays
from refield.support.arrays import Array, dot
from refield.support.objects import PublicObject

# Successive gradients should be orthogonal; with this much overlap some formulae stall for ever.
_JAMMED = 0.8


@dataclass(frozen=True, kw_only=True)
class NonlinearKrylov(Minimiser, PublicObject):
    """p = -M g + beta p, and x += tau p, tau = -g p / p H p (Kitaura and Ensslin 2008, eq. 105).

    A step that does not lower the objective is halved. The search restarts from -M g if p leads
    uphill or the gradient has hardly turned. The error is extrapolated from the latest steps.

    Parameters
    ----------
    formula, clamp
        As for `Krylov`. Here the formulae do differ, since the curvature changes between steps.
    """

    name = "nonlinear-krylov"

    formula: str = "PR"
    clamp: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        beta_formula(self.formula)

    def steps(self, objective: Objective, x: Array, norm: Norm) -> Iterator[Step]:
        beta = beta_formula(self.formula, clamp=self.clamp)
        local = expand_at_start(objective, x)
        first_gradient = arrays.norm(local.gradient)
        r = -local.gradient
        p = z = local.preconditioner(r)
        while r.any():
            product = local.curvature(p)
            local, step = descend(
                objective, x, local, newton_length(local, p, product) * p, norm, first_gradient
            )
            x = step.x
            yield step

            new_r = -local.gradient
            new_z = local.preconditioner(new_r)
            p = new_z + beta(Turn(r, z, new_r, new_z, p, product)) * p
            if not dot(p, new_r) > 0 or dot(new_r, z) > _JAMMED * dot(new_r, new_z):
                p = new_z
            r, z = new_r, new_z


def newton_length(local: Expansion, direction: Array, product: Array) -> float:
    """-g p / p H p, given the `product` H p; 1 where the objective does not curve upwards."""
    curvature = dot(direction, product)
    return -dot(local.gradient, direction) / curvature if curvature > 0 else 1.0


def descend(
    objective: Objective, x: Array, local: Expansion, move: Array, norm: Norm, first_gradient: float
) -> tuple[Expansion, Step]:
    """Make as much of `move` as lowers the objective. Returns the expansion there, and the step."""
    length, x, there = backtrack(objective, x, local, move)
    return there, Step(
        x,
        step=length * norm(move) / (norm(x) or 1.0),
        residual=arrays.norm(there.gradient) / first_gradient,
        energy=2 * (local.value - there.value),
    )
