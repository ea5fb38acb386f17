"""What every solver returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from refield.support.arrays import Array
from refield.support.errors import RefieldError
from refield.support.objects import PublicObject


class Status(StrEnum):
    """Why a solver stopped.

    Examples
    --------
    >>> import refield as rf
    >>> [str(each) for each in rf.solvers.Status]
    ['converged', 'truncated', 'max-iterations', 'diverged', 'breakdown']
    """

    CONVERGED = "converged"
    #: It ran the fixed number of iterations that was asked for.
    TRUNCATED = "truncated"
    MAX_ITERATIONS = "max-iterations"
    DIVERGED = "diverged"
    #: It could not take another step.
    BREAKDOWN = "breakdown"


@dataclass(frozen=True)
class Convergence(PublicObject):
    """How a solve went.

    Attributes
    ----------
    solver, rule : str
        The solver's name, and its stopping rule.
    status : Status
        Why it stopped.
    converged : bool
        Whether the rule was met.
    iterations : int
        How many it made.
    tolerance, reached : float
        The rule's limit, and the last value of the quantity that it watches.
    history : dict of arrays
        The ``error``, ``residual``, ``step``, ``energy`` and ``applications`` of each
        iteration.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> system = rf.solvers.LinearSystem(lambda x: np.array([1, 2, 4]) * x, np.ones(3))
    >>> rf.solvers.ConjugateGradient().solve(system).convergence.converged
    True
    """

    solver: str
    status: Status
    iterations: int
    #: The stopping rule, its tolerance, and the last value of the quantity that it watches.
    rule: str
    tolerance: float
    reached: float
    #: For each iteration: ``error``, ``residual``, ``step``, ``energy`` (as the rules define them)
    #: and ``applications``, the operator applications so far.
    history: dict[str, Array] = field(default_factory=dict, repr=False)
    #: How often the operator, the preconditioner and so on were applied.
    counts: dict[str, int] = field(default_factory=dict)
    #: The cause of a breakdown.
    detail: str = ""

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met."""
        return self.status is Status.CONVERGED

    def _shown(self) -> dict[str, Any]:
        return {"solver": self.solver, "status": self.status, "iterations": self.iterations}

    def __str__(self) -> str:
        text = f"{self.solver}: {self.status} after {self.iterations} iterations"
        if self.rule != "iterations":
            text += f" ({self.rule} {self.reached:.2g}, tolerance {self.tolerance:.2g})"
        return f"{text}: {self.detail}" if self.detail else text


@dataclass(frozen=True)
class Solution(PublicObject):
    """A solver's answer, and how it got there.

    Attributes
    ----------
    x : array
        The solution, of the shape of the right-hand side.
    convergence : Convergence
        The solver's report.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> system = rf.solvers.LinearSystem(lambda x: np.array([1, 2, 4]) * x, np.ones(3))
    >>> rf.solvers.ConjugateGradient().solve(system).x.shape
    (3,)
    """

    x: Array
    convergence: Convergence


class ConvergenceError(RefieldError):
    """A solver stopped before it met its rule.

    Parameters
    ----------
    solution : Solution
        The last iterate `x`, and the report `convergence`. It is kept as the attribute
        `solution`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> system = rf.solvers.LinearSystem(lambda x: np.arange(1, 9) * x, np.ones(8))
    >>> try:
    ...     rf.solvers.ConjugateGradient(max_iterations=2).solve(system)
    ... except rf.ConvergenceError as error:
    ...     print(error.solution.convergence.status)
    max-iterations
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return f"The solver did not converge. {self.solution.convergence}."
