"""The linear iteration x += tau p, of which the methods of Kitaura and Ensslin (2008) are cases."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from refield.solvers.beta_formulae import Turn
from refield.solvers.iteration import BreakdownError, Step, remaining_sum
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.support.arrays import Array, dot, norm
from refield.support.errors import InputError
from refield.support.objects import PublicObject

#: The step tau along a direction p, given p r and p A p.
StepRule = Callable[[float, float], float]


@dataclass(frozen=True, kw_only=True)
class Descent(LinearSolver, PublicObject):
    """The base of solvers that differ only in step length and direction (eqs. 72 and 83).

    The error is extrapolated from the lengths of the latest steps.

    Parameters
    ----------
    refresh
        After this many steps the residual is recomputed as b - A x, which costs one application
        of A and removes the round-off of the recurrence. 0 never does.
    """

    refresh: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refresh < 0:
            raise InputError(f"refresh must be 0 (never) or more, not {self.refresh}.")

    def step_rule(self, system: LinearSystem, direction: Array) -> StepRule:
        """The rule for one solve, given its first direction: here the minimum along each line."""
        return lambda slope, curvature: slope / curvature

    def beta(self, turn: Turn) -> float:
        """The weight of the old direction in the new one."""
        return 0.0

    def steps(self, system: LinearSystem, x: Array) -> Iterator[Step]:
        rhs_norm = norm(system.rhs)
        r = system.residual(x)
        if not r.any():
            return
        p = z = system.preconditioner(r)
        step_rule = self.step_rule(system, p)
        lengths: list[float] = []
        falls: list[float] = []
        for count in itertools.count(1):
            product = system.operator(p)
            slope, curvature = dot(p, r), dot(p, product)
            if not (curvature > 0 and dot(r, z) > 0):
                raise BreakdownError("the operator or preconditioner is not positive definite")
            tau = step_rule(slope, curvature)
            x += tau * p
            stale = self.refresh and count % self.refresh == 0
            new_r = system.residual(x) if stale else r - tau * product

            lengths.append(abs(tau) * system.norm(p) / (system.norm(x) or 1.0))
            falls.append(abs(tau * (2 * slope - tau * curvature)))
            error = remaining_sum(lengths)
            if system.energy_scale is not None:
                error = max(error, math.sqrt(remaining_sum(falls) / system.energy_scale))
            relative = norm(new_r) / rhs_norm
            yield Step(x, lengths[-1], relative, falls[-1], error)
            if relative < np.finfo(x.dtype).eps:
                return

            new_z = system.preconditioner(new_r)
            beta = self.beta(Turn(r, z, new_r, new_z, p, product))
            r, z, p = new_r, new_z, new_z + beta * p if beta else new_z
