"""Limited-memory BFGS (Nocedal 1980), for linear systems and for smooth objectives."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from refield.solvers.iteration import BreakdownError, IterativeSolver, Norm, Step
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.nonlinear import Minimiser, Objective, backtrack, expand_at_start
from refield.support import arrays
from refield.support.arrays import Array, ArrayFunction, as_real_vector, dot
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject

_LINE_SEARCHES = ("exact", "wolfe")
# The share of the slope that a step may leave: the usual value for quasi-Newton methods.
_WOLFE_SLOPE = 0.9


class _InverseHessian:
    """The latest steps and the changes of gradient that they caused."""

    def __init__(self, memory: int) -> None:
        # As real vectors, on which the recursion's arithmetic is a third quicker.
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self._last_change: Array | None = None

    def update(self, step: Array, change: Array) -> None:
        curvature = dot(step, change)
        if curvature > 0:  # Any other pair would make the matrix indefinite.
            self._pairs.append((as_real_vector(step), as_real_vector(change), curvature))
            self._last_change = change

    def apply(self, vector: Array, initial: ArrayFunction) -> Array:
        """The two-loop recursion around the first guess `initial`."""
        vector, weights = vector.copy(), []
        real = as_real_vector(vector)
        term = np.empty_like(real)
        for step, change, curvature in reversed(self._pairs):
            weights.append(dot(step, real) / curvature)
            real -= np.multiply(change, weights[-1], out=term)
        vector = np.ascontiguousarray(initial(vector))
        real = as_real_vector(vector)
        for (step, change, curvature), weight in zip(self._pairs, reversed(weights), strict=True):
            real += np.multiply(step, weight - dot(change, real) / curvature, out=term)
        return vector

    def scaled(self, preconditioner: ArrayFunction) -> ArrayFunction:
        """The preconditioner, scaled to the curvature along the last step."""
        if (change := self._last_change) is None:
            return preconditioner
        scale = self._pairs[-1][2] / dot(change, preconditioner(change))
        return lambda vector: scale * preconditioner(vector)


@dataclass(frozen=True, kw_only=True)
class _LimitedMemory(IterativeSolver, PublicObject):
    name = "l-bfgs"

    #: How many steps shape the inverse Hessian. Each costs two vectors of memory.
    memory: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory < 1:
            raise InputError(f"L-BFGS needs a memory of at least 1 step, not {self.memory}.")


@dataclass(frozen=True, kw_only=True)
class LBFGS(_LimitedMemory, LinearSolver):
    """L-BFGS on x' A x / 2 - b' x, with one application of A for each iteration.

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
    memory : int
        How many earlier steps shape the next one.
    line_search : {"exact", "wolfe"}
        ``exact`` costs nothing on a quadratic. But for round-off, the iterates are then
        those of conjugate gradients, whatever the memory. ``wolfe`` is the search of
        general optimisers such as L-BFGS-B: it keeps the whole quasi-Newton step if that
        meets the strong Wolfe conditions. Horowitz et al. (2019) stop such an optimiser at
        ``rule="energy", tolerance=0.1``.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> system = rf.solvers.LinearSystem(lambda x: np.array([1, 2, 4]) * x, np.ones(3))
    >>> rf.solvers.LBFGS(tolerance=1e-8).solve(system).x.round(3)
    array([1.  , 0.5 , 0.25])
    """

    line_search: Literal["exact", "wolfe"] = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.line_search not in _LINE_SEARCHES:
            hint = suggest(self.line_search, _LINE_SEARCHES)
            raise InputError(f"Unknown line search '{self.line_search}'. {hint}")

    def steps(self, system: LinearSystem, x: Array) -> Iterator[Step]:
        inverse = _InverseHessian(self.memory)
        rhs_norm = arrays.norm(system.rhs)
        floor = float(np.finfo(x.dtype).eps) * rhs_norm
        residual = system.residual(x)
        size = arrays.norm(residual)
        inexact = False  # The first step has no scale yet.
        while size > floor:
            initial = inverse.scaled(system.preconditioner) if inexact else system.preconditioner
            step = inverse.apply(residual, initial)
            change = system.operator(step)
            slope, curvature = dot(step, residual), dot(step, change)
            if not curvature > 0:
                raise BreakdownError("the operator is not positive definite")
            # On a quadratic, a step that flattens the slope this much also falls far enough.
            if inexact and abs(slope - curvature) <= _WOLFE_SLOPE * slope:
                fall = 2 * slope - curvature
            else:
                fall = slope**2 / curvature
                step *= slope / curvature
                change *= slope / curvature
            inexact = self.line_search == "wolfe"
            x += step
            residual -= change
            inverse.update(step, change)
            size = arrays.norm(residual)
            relative = system.norm(step) / (system.norm(x) or 1.0)
            yield Step(x, relative, size / rhs_norm, fall)


@dataclass(frozen=True, kw_only=True)
class LBFGSMinimiser(_LimitedMemory, Minimiser):
    """L-BFGS with backtracking. It uses the objective's preconditioner, but not its curvature."""

    def steps(self, objective: Objective, x: Array, norm: Norm) -> Iterator[Step]:
        inverse = _InverseHessian(self.memory)
        local = expand_at_start(objective, x)
        first_gradient = arrays.norm(local.gradient)
        while local.gradient.any():
            direction = inverse.apply(-local.gradient, inverse.scaled(local.preconditioner))
            value, gradient = local.value, local.gradient
            length, x, local = backtrack(objective, x, local, direction)
            direction *= length
            inverse.update(direction, local.gradient - gradient)
            yield Step(
                x,
                step=norm(direction) / (norm(x) or 1.0),
                residual=arrays.norm(local.gradient) / first_gradient,
                energy=2 * (value - local.value),
            )
