"""Checks that an adjoint, a gradient or a curvature is what it claims to be."""

import numpy as np

from refield.operators.adjoints import dot_test
from refield.operators.operator import Operator
from refield.solvers.nonlinear import Objective
from refield.support.arrays import Array, dot, norm


def adjoint_error(operator: Operator, *, rng: np.random.Generator | None = None) -> float:
    """Test whether an operator's adjoint matches the operator.

    For an operator R with the adjoint R', the inner products <R x, y> and <x, R' y> are
    equal. They are compared for one random pair of x and y.

    Parameters
    ----------
    operator : Operator
        The operator R whose adjoint is tested.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    float
        Their relative difference, which is about 1e-15 for a correct adjoint.

    Examples
    --------
    >>> import refield as rf
    >>> blur = rf.operators.Blur(rf.Grid((8, 8)), 2.0)
    >>> bool(rf.validation.adjoint_error(blur) < 1e-10)
    True
    """
    return dot_test(operator, np.random.default_rng(rng))


def derivative_errors(
    objective: Objective, x: Array, direction: Array, *, step: float = 1e-5
) -> tuple[float, float]:
    """The relative errors of gradient and curvature along `direction`, by central differences."""
    here, ahead, behind = (objective(x + sign * step * direction) for sign in (0, 1, -1))
    slope = (ahead.value - behind.value) / (2 * step)
    bend = (ahead.gradient - behind.gradient) / (2 * step)
    return (
        abs(dot(here.gradient, direction) - slope) / abs(slope),
        norm(here.curvature(direction) - bend) / norm(bend),
    )
