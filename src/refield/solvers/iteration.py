"""The loop that every iterative solver shares: history, stopping, progress and failure."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Literal, TypeVar, get_args

import numpy as np

from refield.solvers.result import Convergence, ConvergenceError, Solution, Status
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject
from refield.support.progress import progress_bar

Rule = Literal["error", "residual", "step", "energy", "iterations"]
Norm = Callable[[Array], float]
Result = TypeVar("Result")

_DIVERGED_RESIDUAL = 1e30
# The first iterations say too little about the rate of convergence to give a time. A solve whose
# error has not fallen after many more is taken to run to its limit.
_FIRST_ITERATIONS, _STALLED_ITERATIONS = 3, 30


class BreakdownError(Exception):
    """Raise this inside a solver's `steps` when it cannot go on. The message says why.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> class Stuck(rf.solvers.LinearSolver):
    ...     def steps(self, system, x):
    ...         raise rf.solvers.BreakdownError("no direction is left")
    ...         yield
    >>> system = rf.solvers.LinearSystem(np.copy, np.ones(2))
    >>> Stuck(strict=False).solve(system).convergence.detail
    'no direction is left'
    """


@dataclass(frozen=True)
class Step(PublicObject):
    """What a solver yields after each iteration. It may go on to change `x` in place.

    Parameters
    ----------
    x : array
        The iterate.
    step : float
        The length of this step relative to that of `x`, in the problem's norm.
    residual : float
        The norm of the residual or gradient, relative to its value at x = 0 or at the start.
    energy : float
        Twice the fall of the objective in this step, which is the change in chi^2. Only the
        stopping rule ``energy`` needs it.
    error : float
        The solver's own estimate of the relative error of `x`. Without one, that is
        extrapolated from the lengths of the steps.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.solvers.Step(np.ones(3), step=0.1, residual=0.01).residual
    0.01
    """

    x: Array = field(repr=False)
    step: float
    residual: float
    energy: float = math.nan
    error: float | None = None


@dataclass(frozen=True, kw_only=True)
class IterativeSolver(PublicObject):
    """The options that all solvers share.

    Parameters
    ----------
    tolerance
        The value at which `rule` is met.
    rule
        What must fall below the tolerance. ``error``: the estimated relative error of the
        solution, which for an estimator is that of the map. ``residual``: the relative residual or
        gradient. ``step``: the relative change of the solution. ``energy``: the change in chi^2.
        Only the first controls the error. ``iterations`` runs `max_iterations` steps and stops.
    strict
        Raise `ConvergenceError` unless the rule is met. Otherwise only the status says so.
    callback
        Called after each iteration with its number, from 1, and the iterate. Copy it to keep it.
    """

    name: ClassVar[str] = ""

    tolerance: float = 1e-4
    rule: Rule = "error"
    max_iterations: int = 20_000
    strict: bool = True
    callback: Callable[[int, Array], None] | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's solver need not name itself. The two bases of all solvers pass no name on.
        if not cls.name and IterativeSolver not in cls.__bases__:
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        if self.rule not in get_args(Rule):
            raise InputError(f"Unknown rule '{self.rule}'. {suggest(self.rule, get_args(Rule))}")
        if not 0 < self.tolerance < math.inf:
            raise InputError(f"The tolerance must be a positive number, not {self.tolerance}.")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, not {self.max_iterations}.")

    def _run(self, steps: Iterator[Step], start: Array, counts: Counter[str]) -> Solution:
        """Draw steps until the rule is met. Steps that run out mean that the answer is exact."""
        history: dict[str, list[float]] = {
            key: [] for key in ("error", "residual", "step", "energy", "applications")
        }
        watched = history.get(self.rule, history["error"])
        x, detail = start, ""
        with progress_bar(f"{self.name} solve", faster="A higher --tolerance is faster.") as update:
            try:
                for step in steps:
                    if not isinstance(step, Step):
                        raise InputError(f"The solver {self.name} must yield a solvers.Step.")
                    x = step.x
                    _record(history, step, counts["operator"])
                    if self.callback is not None:
                        self.callback(len(watched), x)
                    if (status := self._verdict(step, watched)) is not None:
                        break
                    update(self._fraction_done(watched))
                else:
                    status, watched = Status.CONVERGED, [0.0]
            except BreakdownError as error:
                status, detail = Status.BREAKDOWN, str(error)
        convergence = Convergence(
            solver=self.name,
            status=status,
            iterations=len(history["step"]),
            rule=self.rule,
            tolerance=self.tolerance,
            reached=watched[-1] if watched else math.inf,
            history={key: np.array(values) for key, values in history.items()},
            counts=dict(counts),
            detail=detail,
        )
        solution = Solution(x, convergence)
        if self.strict and status not in (Status.CONVERGED, Status.TRUNCATED):
            raise ConvergenceError(solution)
        return solution

    def _verdict(self, step: Step, watched: list[float]) -> Status | None:
        if not (step.residual < _DIVERGED_RESIDUAL and math.isfinite(step.step)):
            return Status.DIVERGED
        if self.rule != "iterations" and watched[-1] <= self.tolerance:
            return Status.CONVERGED
        if len(watched) >= self.max_iterations:
            return Status.TRUNCATED if self.rule == "iterations" else Status.MAX_ITERATIONS
        return None

    def _fraction_done(self, watched: list[float]) -> float:
        done = len(watched)
        spent = done / self.max_iterations
        if self.rule == "iterations":
            return spent
        if done < _FIRST_ITERATIONS + 2:
            return 0.0
        first, last = watched[_FIRST_ITERATIONS - 1], watched[-1]
        if not 0 < self.tolerance < last < first < math.inf:
            return spent if done > _STALLED_ITERATIONS else 0.0
        rate = math.log(first / last) / (done - _FIRST_ITERATIONS)
        return max(spent, done / (done + math.log(last / self.tolerance) / rate))


def _record(history: dict[str, list[float]], step: Step, applications: int) -> None:
    history["step"].append(step.step)
    history["residual"].append(step.residual)
    history["energy"].append(abs(step.energy))
    history["applications"].append(applications)
    history["error"].append(remaining_sum(history["step"]) if step.error is None else step.error)


def remaining_sum(terms: list[float]) -> float:
    """The sum of the terms still to come, if they keep falling as fast as they lately did."""
    window = max(2, len(terms) // 8)
    if len(terms) < 2 * window:
        return math.inf
    earlier, latest = sum(terms[-2 * window : -window]), sum(terms[-window:])
    if latest == 0:
        return 0.0
    # The latest window is counted too, in case convergence is about to slow down.
    return latest / (1 - latest / earlier) if latest < earlier else math.inf


def counted(
    function: Callable[[Array], Result], counts: Counter[str], key: str
) -> Callable[[Array], Result]:
    """`function`, adding one to ``counts[key]`` with each call."""

    def wrapper(x: Array) -> Result:
        counts[key] += 1
        return function(x)

    return wrapper
