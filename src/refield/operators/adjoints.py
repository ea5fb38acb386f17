"""The dot test, which tells whether an operator's adjoint matches the operator."""

import math
from collections.abc import Callable

import numpy as np

from refield.operators.operator import Operator, Shape
from refield.support.arrays import Array, dot, norm
from refield.support.errors import InputError, warn

# Single precision leaves about 1e-6. Solvers aim at 1e-4, so a larger mismatch shows in the map.
_NOTABLE_MISMATCH = 1e-4
_LARGEST_MISMATCH = 1e-2
# With one pair of vectors, a mismatch looks ten times smaller than it is in 8% of cases.
_PAIRS = 4


def dot_test(operator: Operator, rng: np.random.Generator) -> float:
    """The relative difference between <R x, y> and <x, R' y>, for one random x and y."""
    x, y = rng.standard_normal(operator.input_shape), rng.standard_normal(operator.output_shape)
    image = _applied(operator.forward, x, operator.output_shape, "forward map")
    # Both are taken now, since the adjoint may write to the buffer that holds the image.
    product, scale = dot(image, y), norm(image) * norm(y) / np.sqrt(y.size)
    back = _applied(operator.adjoint, y, operator.input_shape, "adjoint")
    return abs(product - dot(x, back)) / (scale or 1.0)


def check_adjoints(operator: Operator) -> None:
    """Refuse an operator if any part that a user wrote has a wrong adjoint; warn of a rough one."""
    rng = np.random.default_rng(0)  # The verdict is the same in every run.
    for part in operator._users_parts():
        try:
            errors = [dot_test(part, rng) for _ in range(_PAIRS)]
        except InputError as error:
            raise InputError(f"{part!r} cannot be used. {error}") from error
        mismatch = math.sqrt(np.mean(np.square(errors)))
        if not math.isfinite(mismatch):
            raise InputError(f"{part!r} or its adjoint gives NaN or infinite values.")
        finding = f"<R x, y> and <x, R' y> differ by a relative {mismatch:.2g} for random x and y"
        if mismatch > _LARGEST_MISMATCH:
            raise InputError(
                f"The adjoint of {part!r} is wrong: {finding}. The operator must be linear, and "
                "the adjoint its transpose, not its inverse. Test the pair with "
                "refield.validation.adjoint_error."
            )
        if mismatch > _NOTABLE_MISMATCH:
            warn(
                f"The adjoint of {part!r} is inexact: {finding}. The result may be off by as "
                "much or more, and the solver may stall."
            )


def _applied(function: Callable[[Array], Array], values: Array, shape: Shape, what: str) -> Array:
    """The output of one direction of an operator, which must be a real array of this shape."""
    try:
        output = np.asarray(function(values.copy()))
    except (NotImplementedError, ValueError) as error:  # SciPy's, for no adjoint or a wrong size.
        raise InputError(
            f"The operator's {what} fails on an array of shape {values.shape}: {error}"
        ) from error
    if output.shape != tuple(shape):
        raise InputError(f"The operator's {what} gives shape {output.shape}, not {shape}.")
    if np.iscomplexobj(output):
        raise InputError(f"The operator's {what} gives complex numbers, but must give real ones.")
    return output
