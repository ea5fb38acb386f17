"""A positive definite linear system, and the base of its solvers."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from refield.solvers.iteration import IterativeSolver, Norm, Step, counted
from refield.solvers.result import Solution
from refield.support import arrays
from refield.support.arrays import Array, ArrayFunction
from refield.support.objects import PublicObject


@dataclass(frozen=True)
class LinearSystem(PublicObject):
    """A x = b, with A symmetric and positive definite under the inner product Re(a' b).

    Its functions return new arrays, which solvers may overwrite.

    Parameters
    ----------
    operator : function
        x -> A x.
    rhs : array
        b, of any shape.
    preconditioner : function
        An approximate inverse of A, symmetric and positive definite too.
    norm : function
        The norm in which the error of x matters.
    energy_scale : float
        If given, an error e counts as a relative error of at least sqrt(e' A e /
        energy_scale).
    slow_errors_matter : bool
        Whether the errors that a solver is slowest to remove may be the largest in that
        norm, as in a map's holes. If not, an error is taken to be as large for its e' A e
        as recent steps were.
    residual_error : function
        If given, a residual r counts as a relative error of at least this function of it.
    measured_operator : function
        A x and the norm of x at once, where finding them apart would repeat a transform.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> system = rf.solvers.LinearSystem(lambda x: np.array([1, 2, 4]) * x, np.ones(3))
    >>> system.residual(np.array([1.0, 0.5, 0.25]))
    array([0., 0., 0.])
    """

    operator: ArrayFunction
    rhs: Array
    preconditioner: ArrayFunction = np.copy
    norm: Norm = arrays.norm
    energy_scale: float | None = None
    slow_errors_matter: bool = True
    residual_error: Norm | None = None
    measured_operator: Callable[[Array], tuple[Array, float]] | None = None

    def apply_and_measure(self, x: Array) -> tuple[Array, float]:
        """A x and the norm of x."""
        if self.measured_operator is not None:
            return self.measured_operator(x)
        return self.operator(x), self.norm(x)

    def residual(self, x: Array) -> Array:
        """b - A x, with no application of A at x = 0."""
        return self.rhs - self.operator(x) if x.any() else self.rhs.copy()


@dataclass(frozen=True, kw_only=True)
class LinearSolver(IterativeSolver, ABC):
    """The base of all methods for a `LinearSystem`. One of your own writes `steps`.

    That generator yields a `Step` after each iteration. This class counts the work, keeps
    the history, and stops it. To give it options, make it a frozen dataclass.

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
    >>> class Richardson(rf.solvers.LinearSolver):
    ...     def steps(self, system, x):
    ...         while True:
    ...             residual = system.residual(x)
    ...             x = x + 0.4 * residual
    ...             step = system.norm(0.4 * residual) / system.norm(x)
    ...             left = np.linalg.norm(residual) / np.linalg.norm(system.rhs)
    ...             yield rf.solvers.Step(x, step, left)
    >>> system = rf.solvers.LinearSystem(lambda x: np.array([1, 2, 4]) * x, np.ones(3))
    >>> Richardson().solve(system).x.round(2)
    array([1.  , 0.5 , 0.25])
    """

    #: The function that finds one by its name, for an estimator that takes one.
    look_up: ClassVar[str] = "linear_solver"

    def solve(self, system: LinearSystem, start: Array | None = None) -> Solution:
        """Solve from `start`, or from zero."""
        counts: Counter[str] = Counter(operator=0, preconditioner=0)
        system = replace(
            system,
            operator=counted(system.operator, counts, "operator"),
            preconditioner=counted(system.preconditioner, counts, "preconditioner"),
            measured_operator=system.measured_operator
            and counted(system.measured_operator, counts, "operator"),
        )
        if not system.rhs.any():
            return self._run(iter(()), np.zeros_like(system.rhs), counts)
        x = np.zeros_like(system.rhs) if start is None else np.array(start, system.rhs.dtype)
        return self._run(self.steps(system, x), x, counts)

    @abstractmethod
    def steps(self, system: LinearSystem, x: Array) -> Iterator[Step]:
        """Improve `x`, which may be overwritten, for ever or until it is exact."""
