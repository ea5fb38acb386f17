"""Preconditioned conjugate gradients."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from refield.solvers.iteration import BreakdownError, Step
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.support.arrays import Array, dot, norm
from refield.support.blockwise import in_blocks

# A residual this share of the machine's precision is round-off, and another step would be noise.
_ROUND_OFF = 1e-6
_REFRESH_EVERY = 16
_RECENT_STEPS = 3
# Up to here NumPy's dense eigenvalues are the quicker, and a short solve need not load SciPy.
_MOST_DENSE_STEPS = 48
# One or two steps reveal little of the lowest eigenvalue, so their estimates are raised this much.
_EARLY_SAFETY = {1: 50.0, 2: 3.0}


@dataclass(frozen=True, kw_only=True)
class ConjugateGradient(LinearSolver):
    """Preconditioned conjugate gradients (Hestenes and Stiefel 1952).

    This is the default solver of the linear estimators. ``solve(system)`` returns the
    `Solution` of a `LinearSystem` A x = b, and stops on an estimate of its own error e.

    With M the preconditioner and theta the lowest eigenvalue of M A that the iterations
    have revealed, the Gauss-Radau rule bounds e' A e, and that over theta bounds e' M^-1 e.
    The last few search directions give the ratio of the problem's norm to this one.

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

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> system = rf.solvers.LinearSystem(lambda x: np.array([1, 2, 4]) * x, np.ones(3))
    >>> rf.solvers.ConjugateGradient(tolerance=1e-8).solve(system).x.round(3)
    array([1.  , 0.5 , 0.25])
    """

    name = "conjugate-gradient"

    def steps(self, system: LinearSystem, x: Array) -> Iterator[Step]:
        rhs_norm = norm(system.rhs)
        floor = _ROUND_OFF * float(np.finfo(x.dtype).eps)
        residual = system.residual(x)
        direction = system.preconditioner(residual)
        rho = dot(residual, direction)
        gauge = _ErrorGauge(system, self.tolerance)

        while rho != 0:
            product, length = system.apply_and_measure(direction)
            curvature = dot(direction, product)
            if not (curvature > 0 and rho > 0):
                raise BreakdownError("the operator or preconditioner is not positive definite")
            alpha = rho / curvature
            squares = in_blocks(partial(_advance, alpha), x, residual, direction, product)
            del product  # The largest grids have no memory for a spare vector.

            preconditioned = system.preconditioner(residual)
            previous, rho = rho, dot(residual, preconditioned)
            in_blocks(partial(_turn, rho / previous), direction, preconditioned)
            del preconditioned

            error = gauge.after_step(x, alpha, previous, rho, length)
            if system.residual_error is not None and error <= self.tolerance:
                error = max(error, system.residual_error(residual))
            relative = math.sqrt(sum(squares)) / rhs_norm
            step = alpha * length / gauge.x_norm if gauge.x_norm else 0.0
            yield Step(x, step, relative, alpha * previous, error)
            if relative < floor:
                return


def _advance(alpha: float, x: Array, residual: Array, direction: Array, product: Array) -> float:
    """Take a step, in place and at the cost of `product`. Returns the squared residual."""
    product *= alpha
    residual -= product
    x += np.multiply(direction, alpha, out=product)
    return dot(residual, residual)


def _turn(beta: float, direction: Array, preconditioned: Array) -> None:
    direction *= beta
    direction += preconditioned


class _ErrorGauge:
    """Estimates the relative error from the coefficients of the iteration."""

    def __init__(self, system: LinearSystem, tolerance: float) -> None:
        self._system, self._tolerance = system, tolerance
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self._ratios: list[float] = []
        self._share = 1.0  # r' M r / p' M^-1 p
        self._lowest = math.inf
        self.x_norm = 0.0

    def after_step(self, x: Array, alpha: float, before: float, rho: float, length: float) -> float:
        """`before` and `rho` are r' M r around a step along a direction p of this `length`."""
        beta = abs(rho / before)
        self._alphas.append(alpha)
        self._betas.append(beta)
        scale = self._share if self._system.slow_errors_matter else alpha
        self._ratios.append(length**2 * scale / before)
        self._share /= self._share + beta
        # Both quantities settle fast and cost something, so they are renewed only now and then:
        # after 1, 2, 4, 8 steps, then every 16, and in a long run about 32 times as it doubles.
        count = len(self._alphas)
        interval = max(_REFRESH_EVERY, 2 ** count.bit_length() // 64)
        due = count & (count - 1) == 0 or count % interval == 0
        if due or self._error(rho) <= self._tolerance:
            self.x_norm, self._lowest = self._system.norm(x), self._lowest_ritz_value()
        return self._error(rho)

    def _error(self, rho: float) -> float:
        if not self._lowest > 0:
            return math.inf
        if self._system.slow_errors_matter:
            ratio = max(self._ratios[-_RECENT_STEPS:]) / self._lowest
        else:
            ratio = max(self._ratios[-_REFRESH_EVERY:])
        weight = ratio / self.x_norm**2 if self.x_norm else math.inf
        if self._system.energy_scale is not None:
            weight = max(weight, 1 / self._system.energy_scale)
        safety = _EARLY_SAFETY.get(len(self._alphas), 1.0)
        return safety * math.sqrt(weight * abs(rho) * self._share / self._lowest) if rho else 0.0

    def _lowest_ritz_value(self) -> float:
        """The lowest eigenvalue of the Lanczos matrix that the coefficients define."""
        alpha, beta = np.array(self._alphas), np.array(self._betas[:-1])
        diagonal = 1 / alpha
        if alpha.size == 1:
            return float(diagonal[0])
        diagonal[1:] += beta / alpha[:-1]
        beside = np.sqrt(beta) / alpha[:-1]
        if alpha.size <= _MOST_DENSE_STEPS:
            return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[0])
        from scipy.linalg import eigvalsh_tridiagonal

        return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
