"""The paper's optimiser (section 2.2), and the solvers that are shown beside it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from refield.estimators.wiener.filter import WienerFilter
from refield.solvers.iteration import Step
from refield.solvers.lbfgs import LBFGS
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.result import Status
from refield.spaces.grid import Grid
from refield.support.arrays import Array, divide_or_zero


@dataclass(frozen=True, kw_only=True)
class _PatientLBFGS(LBFGS):
    """It stops only once its rule is met in `streak` iterations in a row."""

    streak: int

    def _verdict(self, step: Step, watched: list[float]) -> Status | None:
        return super()._verdict(step, [*watched[:-1], max(watched[-self.streak :])])


@dataclass(frozen=True)
class Optimiser:
    """L-BFGS with a Wolfe line search, until chi^2 changes by `epsilon`, `streak` times running."""

    epsilon: float
    memory: int
    streak: int = 1
    #: Whether E and B each have a unit of their own. In a common one, a weak B stalls the search.
    own_units: bool = True

    def solver(self) -> LBFGS:
        """It, for any linear system."""
        return _PatientLBFGS(
            line_search="wolfe",
            memory=self.memory,
            rule="energy",
            tolerance=self.epsilon,
            streak=self.streak,
        )

    def filter(self, grid: Grid, power: Array, **instrument: Any) -> WienerFilter:
        """A filter that it solves for the field itself, with the gradient of eq. 2.12."""
        # The library's unknowns are the modes over sqrt(S). This metric undoes that rescaling.
        unit = power.max(axis=(-2, -1) if self.own_units else None, keepdims=True)
        metric = divide_or_zero(unit * np.ones_like(power), power)
        options: dict[str, Any] = {"solver": self.solver(), "preconditioner": metric.__mul__}
        return WienerFilter(grid, power, form="signal", **options, **instrument)


def falls(solver: LinearSolver, system: LinearSystem) -> Iterator[float]:
    """How far chi^2 has fallen after each iteration from zero."""
    total = 0.0
    for step in solver.steps(system, np.zeros_like(system.rhs)):
        total += step.energy
        yield total


def race(fallen: Iterable[float], target: float, most: int) -> list[float]:
    """The falls of chi^2 up to the first that reaches the `target`, or the first `most`."""
    history = []
    for fall in islice(fallen, most):
        history.append(fall)
        if fall >= target:
            break
    return history
