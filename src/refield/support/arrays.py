"""The array type, and the vector algebra that solvers use on real and complex arrays alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
ArrayFunction = Callable[[Array], Array]


def as_real_vector(array: Array) -> Array:
    """Flatten, with each complex number as two reals. A view, if the array is contiguous."""
    flat = np.ascontiguousarray(array).reshape(-1)
    return flat.view(flat.real.dtype)


def dot(a: Array, b: Array) -> float:
    """The real inner product, Re(a' b)."""
    return float(np.vdot(a, b).real)


def norm(a: Array) -> float:
    """The Euclidean norm."""
    return dot(a, a) ** 0.5


def divide_or_zero(numerator: Array | float, denominator: Array | float) -> Array:
    """The quotient, with 0 wherever the denominator is 0."""
    top, bottom = np.broadcast_arrays(numerator, denominator)
    out = np.zeros(top.shape, np.result_type(top, bottom, 1.0))
    return np.divide(top, bottom, out=out, where=bottom != 0)
