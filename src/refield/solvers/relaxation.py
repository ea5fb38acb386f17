"""Three solvers that step along the preconditioned residual: x += tau M (b - A x)."""

import math
from dataclasses import dataclass

from refield.solvers.descent import Descent, StepRule
from refield.solvers.linear import LinearSystem
from refield.support.arrays import Array, norm
from refield.support.errors import InputError

_POWER_ITERATIONS = 20


@dataclass(frozen=True, kw_only=True)
class SteepestDescent(Descent):
    """tau is the minimum along each line (Kitaura and Ensslin 2008, eq. 80)."""

    name = "steepest-descent"


@dataclass(frozen=True, kw_only=True)
class AsymptoticRegularisation(Descent):
    """Euler steps of dx/dt = M (b - A x), with a constant tau (eq. 71).

    Parameters
    ----------
    time_step
        tau. The iteration diverges above 2 / lambda, with lambda the highest eigenvalue of M A.
        By default it is 1 / lambda, from 20 power iterations.
    """

    name = "asymptotic"

    time_step: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time_step is not None and not 0 < self.time_step < math.inf:
            raise InputError(f"The time step must be a positive number, not {self.time_step}.")

    def step_rule(self, system: LinearSystem, direction: Array) -> StepRule:
        tau = self.time_step or 1 / _highest_eigenvalue(system, direction)
        return lambda slope, curvature: tau


@dataclass(frozen=True, kw_only=True)
class Jacobi(Descent):
    """tau starts at 1 and adapts (eq. 77); the preconditioner plays the inverse diagonal of A.

    Parameters
    ----------
    growth
        The factor on tau after each step.
    cut
        The factor on tau for as long as a step would raise the quadratic form. That is known from
        p A p, so a rejected step costs nothing.
    """

    name = "jacobi"

    growth: float = 1.1
    cut: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.cut < 1 <= self.growth < math.inf:
            raise InputError(
                f"Jacobi needs 0 < cut < 1 <= growth, not cut {self.cut} and growth {self.growth}."
            )

    def step_rule(self, system: LinearSystem, direction: Array) -> StepRule:
        tau = 1 / self.growth

        def adapt(slope: float, curvature: float) -> float:
            nonlocal tau
            tau *= self.growth
            while tau * curvature >= 2 * slope:
                tau *= self.cut
            return tau

        return adapt


def _highest_eigenvalue(system: LinearSystem, vector: Array) -> float:
    for _ in range(_POWER_ITERATIONS):
        vector = system.preconditioner(system.operator(vector / (norm(vector) or 1.0)))
    return norm(vector) or 1.0
