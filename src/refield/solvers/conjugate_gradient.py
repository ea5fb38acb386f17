"""Preconditioned conjugate gradients."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from refield.solvers.iteration import BreakdownError, Step
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.support.arrays import Array, dot, norm

# A residual this far below the right-hand side is round-off, and another step would be noise.
_ROUND_OFF = 1e-6
_REFRESH_EVERY = 8


@dataclass(frozen=True, kw_only=True)
class ConjugateGradient(LinearSolver):
    """Preconditioned conjugate gradients (Hestenes and Stiefel 1952).

    The error A^-1 r is estimated as M r / theta, with M the preconditioner and theta the lowest
    eigenvalue of M A that the iterations have revealed.
    """

    name = "conjugate-gradient"

    def steps(self, system: LinearSystem, x: Array) -> Iterator[Step]:
        rhs_norm = norm(system.rhs)
        floor = _ROUND_OFF * float(np.finfo(x.dtype).eps)
        residual = system.residual(x)
        direction = system.preconditioner(residual)
        rho = dot(residual, direction)
        alphas: list[float] = []
        betas: list[float] = []
        x_norm, lowest = 0.0, math.inf

        while rho != 0:
            product = system.operator(direction)
            curvature = dot(direction, product)
            if not (curvature > 0 and rho > 0):
                raise BreakdownError("the operator or preconditioner is not positive definite")
            alpha = rho / curvature
            product *= alpha
            residual -= product
            np.multiply(direction, alpha, out=product)
            x += product
            length = system.norm(product)
            del product

            preconditioned = system.preconditioner(residual)
            previous, rho = rho, dot(residual, preconditioned)
            alphas.append(alpha)
            betas.append(rho / previous)

            size = system.norm(preconditioned)
            stale = len(alphas) < _REFRESH_EVERY or len(alphas) % _REFRESH_EVERY == 0
            if stale or _error(system, size, rho, x_norm, lowest) <= self.tolerance:
                x_norm, lowest = system.norm(x), _lowest_ritz_value(alphas, betas)
            relative = norm(residual) / rhs_norm
            error = _error(system, size, rho, x_norm, lowest)
            yield Step(x, length / x_norm if x_norm else 0.0, relative, alpha * previous, error)
            if relative < floor:
                return

            direction *= betas[-1]
            direction += preconditioned
            del preconditioned


def _error(system: LinearSystem, size: float, rho: float, x_norm: float, lowest: float) -> float:
    if not lowest > 0:
        return math.inf
    error = size / (lowest * x_norm) if x_norm else math.inf if size else 0.0
    if system.energy_scale is not None:
        error = max(error, math.sqrt(abs(rho) / (lowest * system.energy_scale)))
    return error


def _lowest_ritz_value(alphas: list[float], betas: list[float]) -> float:
    """The lowest eigenvalue of the Lanczos matrix that the step lengths define."""
    alpha, beta = np.array(alphas), np.array(betas[:-1])
    diagonal = 1 / alpha
    diagonal[1:] += beta / alpha[:-1]
    off_diagonal = np.sqrt(beta) / alpha[:-1]
    if alpha.size == 1:
        return float(diagonal[0])
    return float(eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(0, 0))[0])
