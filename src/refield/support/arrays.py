"""The array type, and the vector algebra that solvers use on real and complex arrays alike."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from refield.support.blockwise import BLOCKWISE_FROM_BYTES, in_blocks

Array = NDArray[Any]
ArrayFunction = Callable[[Array], Array]

# Longer sums lose their small terms in single precision. They also wake BLAS's threads, which then
# spin and take the cores from the next transform.
_DOT_BLOCK = 8192
_FEW_BLOCKS = 5


def is_positive_number(value: Any) -> bool:
    """Whether it is one finite number above 0, of any of Python's or NumPy's types."""
    number = np.asarray(value)
    return number.ndim == 0 and number.dtype.kind in "iuf" and bool(0 < number < np.inf)


def is_single(array: Array) -> bool:
    """Whether a real or complex array has single precision."""
    return array.dtype in (np.float32, np.complex64)


def multiplier(factor: Array) -> ArrayFunction:
    """A function that multiplies by a real array, and keeps the precision of its argument."""
    suited = cache(partial(as_factor, factor))
    return lambda x: multiply(x, suited(x.dtype))


def as_factor(values: Array, dtype: np.dtype) -> Array:
    """Real `values` in the type by which arrays of `dtype` are multiplied fastest."""
    # NumPy would convert real to complex in every call, which matters only inside the cache.
    in_cache = values.size * dtype.itemsize < BLOCKWISE_FROM_BYTES
    return values.astype(dtype if in_cache else np.finfo(dtype).dtype, copy=False)


def multiply(array: Array, factor: Array, out: Array | None = None) -> Array:
    """The product, in the type and shape of `array`, using all threads if it is large."""
    out = np.empty_like(array) if out is None else out
    if array.nbytes < BLOCKWISE_FROM_BYTES:
        return np.multiply(array, factor, out=out)
    in_blocks(np.multiply, array, np.broadcast_to(factor, array.shape), out)
    return out


def as_real_vector(array: Array) -> Array:
    """Flatten, with each complex number as two reals. A view, if the array is contiguous."""
    flat = np.ascontiguousarray(array).reshape(-1)
    return flat.view(flat.real.dtype)


def dot(a: Array, b: Array) -> float:
    """The real inner product, Re(a' b)."""
    if a.size <= _DOT_BLOCK or a.dtype != b.dtype:
        return float(np.vdot(a, b).real)
    a, b = as_real_vector(a), as_real_vector(b)
    if a.size <= _FEW_BLOCKS * _DOT_BLOCK:  # A short loop is quicker than setting up the array.
        starts = range(0, a.size, _DOT_BLOCK)
        return sum(float(a[n : n + _DOT_BLOCK].dot(b[n : n + _DOT_BLOCK])) for n in starts)
    whole = a.size - a.size % _DOT_BLOCK
    blocks = np.vecdot(a[:whole].reshape(-1, _DOT_BLOCK), b[:whole].reshape(-1, _DOT_BLOCK))
    return float(blocks.sum(dtype=float)) + float(a[whole:] @ b[whole:])


def norm(a: Array) -> float:
    """The Euclidean norm."""
    return dot(a, a) ** 0.5


def divide_or_zero(numerator: Array | float, denominator: Array | float) -> Array:
    """The quotient, with 0 wherever the denominator is 0."""
    top, bottom = np.broadcast_arrays(numerator, denominator)
    out = np.zeros(top.shape, np.result_type(top, bottom, 1.0))
    return np.divide(top, bottom, out=out, where=bottom != 0)


def turned(values: Array, axis: int, cos: Array, sin: Array) -> Array:
    """Rotate the two components along `axis`, by the angle with this cosine and sine."""
    first, second = np.moveaxis(values, axis, 0)
    return np.stack([cos * first - sin * second, sin * first + cos * second], axis)
