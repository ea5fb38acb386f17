"""An objective to minimise, the base of its solvers, and their line search."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from refield.solvers.iteration import BreakdownError, IterativeSolver, Norm, Step, counted
from refield.solvers.result import Solution
from refield.support import arrays
from refield.support.arrays import Array, ArrayFunction, dot
from refield.support.objects import PublicObject

# Armijo's constant: a step must gain this share of what its slope promises.
_SUFFICIENT_FALL = 0.05
_MOST_HALVINGS = 50


@dataclass(frozen=True)
class Expansion(PublicObject):
    """An objective to second order around one point. Its functions return new arrays.

    Parameters
    ----------
    value : float
        The objective. It is infinite outside its domain.
    gradient : array
        Its gradient, which may be complex, under the inner product Re(a' b).
    curvature : function
        The Hessian times a vector, or a positive definite stand-in such as the Fisher matrix.
    preconditioner : function
        An approximate inverse of the curvature.
    step_limit : function
        The longest multiple of a direction that is safe to try, where steps can overflow.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> def bowl(x):
    ...     return rf.solvers.Expansion(np.sum((x - 3) ** 2), 2 * (x - 3), lambda v: 2 * v)
    >>> rf.solvers.NewtonCG().minimise(bowl, np.zeros(2)).x.round(2)
    array([3., 3.])
    """

    value: float
    gradient: Array = field(repr=False)
    curvature: ArrayFunction = field(default=np.copy, repr=False)
    preconditioner: ArrayFunction = field(default=np.copy, repr=False)
    step_limit: Callable[[Array], float] | None = field(default=None, repr=False)


#: The expansion of an objective that is infinite here: a point outside its domain.
OUTSIDE_DOMAIN = Expansion(math.inf, np.empty(0))

Objective = Callable[[Array], Expansion]


@dataclass(frozen=True, kw_only=True)
class Minimiser(IterativeSolver, ABC):
    """The base of all methods that minimise a smooth objective. One of your own writes `steps`.

    An objective is a function from a point to its `Expansion` there. `steps` yields a `Step`
    after each iteration, and this class counts the work, keeps the history, and stops it.

    Parameters
    ----------
    tolerance : float
        The value at which `rule` is met.
    rule : str
        What must fall below the tolerance: ``error``, ``residual``, ``step`` or ``energy``.
        With ``iterations``, it runs `max_iterations` steps.
    max_iterations : int
        The most steps that it takes.
    strict : bool
        Raise `ConvergenceError` unless the rule is met.
    callback : function
        Called after each iteration with its number, from 1, and the iterate.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> class Descent(rf.solvers.Minimiser):
    ...     def steps(self, objective, x, norm):
    ...         first = np.linalg.norm(objective(x).gradient)
    ...         while True:
    ...             slope = objective(x).gradient
    ...             x = x - slope / 4
    ...             left = np.linalg.norm(slope) / first
    ...             yield rf.solvers.Step(x, norm(slope / 4) / norm(x), left)
    >>> def bowl(x):
    ...     return rf.solvers.Expansion(np.sum((x - 3) ** 2), 2 * (x - 3))
    >>> Descent().minimise(bowl, np.zeros(2)).x.round(2)
    array([3., 3.])
    """

    #: The function that finds one by its name, for an estimator that takes one.
    look_up: ClassVar[str] = "minimiser"

    def minimise(self, objective: Objective, start: Array, *, norm: Norm = arrays.norm) -> Solution:
        """Minimise from `start`; `norm` is the one in which the error of the solution matters.

        Evaluations of the objective and products with its curvature both count as ``operator``.
        """
        counts: Counter[str] = Counter(objective=0, operator=0, preconditioner=0)

        def counting(x: Array) -> Expansion:
            counts.update(("objective", "operator"))
            local = objective(x)
            return replace(
                local,
                curvature=counted(local.curvature, counts, "operator"),
                preconditioner=counted(local.preconditioner, counts, "preconditioner"),
            )

        x = np.array(start, np.result_type(start, np.float32))
        return self._run(self.steps(counting, x, norm), x, counts)

    @abstractmethod
    def steps(self, objective: Objective, x: Array, norm: Norm) -> Iterator[Step]:
        """Improve `x`, which may be overwritten, for ever or until the gradient is zero."""


def expand_at_start(objective: Objective, x: Array) -> Expansion:
    """The expansion at the starting point, which must lie in the objective's domain."""
    local = objective(x)
    if not math.isfinite(local.value):
        raise BreakdownError("the objective is not finite at the starting point")
    return local


def backtrack(
    objective: Objective, x: Array, local: Expansion, direction: Array
) -> tuple[float, Array, Expansion]:
    """Shorten a step until the objective falls enough. Returns its length, end and expansion."""
    slope = dot(local.gradient, direction)
    length = min(1.0, local.step_limit(direction)) if local.step_limit else 1.0
    round_off = 100 * float(np.finfo(x.dtype).eps) * abs(local.value)
    for _ in range(_MOST_HALVINGS):
        trial = x + length * direction
        with np.errstate(over="ignore", invalid="ignore"):
            there = objective(trial)
        rise = there.value - local.value
        if abs(rise) <= round_off:
            # The values are too close to compare; the slopes at both ends still tell.
            rise = length * (slope + dot(there.gradient, direction)) / 2
        if rise <= _SUFFICIENT_FALL * length * slope:
            return length, trial, there
        del there, trial  # Large grids cannot afford two trial points at once.
        length /= 2
    raise BreakdownError("no step along the search direction lowers the objective")
