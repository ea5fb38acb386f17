"""The array type, and the vector algebra that solvers use on real and complex arrays alike."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
ArrayFunction = Callable[[Array], Array]

_SINGLE_BLOCK = 2**16


def is_single(array: Array) -> bool:
    """Whether a real or complex array has single precision."""
    return array.dtype in (np.float32, np.complex64)


def multiplier(factor: Array) -> ArrayFunction:
    """A function that multiplies by a real array, and keeps the precision of its argument."""
    single = cache(lambda: factor.astype(np.float32))
    return lambda x: x * (single() if is_single(x) else factor)


def as_real_vector(array: Array) -> Array:
    """Flatten, with each complex number as two reals. A view, if the array is contiguous."""
    flat = np.ascontiguousarray(array).reshape(-1)
    return flat.view(flat.real.dtype)


def dot(a: Array, b: Array) -> float:
    """The real inner product, Re(a' b)."""
    if a.size <= _SINGLE_BLOCK or not (is_single(a) and a.dtype == b.dtype):
        return float(np.vdot(a, b).real)
    # A long sum in single precision would lose its small terms.
    a, b = as_real_vector(a), as_real_vector(b)
    blocks = (slice(start, start + _SINGLE_BLOCK) for start in range(0, a.size, _SINGLE_BLOCK))
    return sum(float(a[block] @ b[block]) for block in blocks)


def norm(a: Array) -> float:
    """The Euclidean norm."""
    return dot(a, a) ** 0.5


def divide_or_zero(numerator: Array | float, denominator: Array | float) -> Array:
    """The quotient, with 0 wherever the denominator is 0."""
    top, bottom = np.broadcast_arrays(numerator, denominator)
    out = np.zeros(top.shape, np.result_type(top, bottom, 1.0))
    return np.divide(top, bottom, out=out, where=bottom != 0)
