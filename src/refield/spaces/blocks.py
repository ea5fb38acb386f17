"""A field on a coarser grid."""

from refield.support.arrays import Array
from refield.support.errors import InputError


def block_mean(field: Array, factor: int) -> Array:
    """The mean over blocks of `factor` cells along each axis."""
    if factor < 1 or any(n % factor for n in field.shape):
        raise InputError(f"A field of shape {field.shape} has no blocks of {factor} cells a side.")
    for axis, n in enumerate(field.shape):
        shape = (*field.shape[:axis], n // factor, factor, *field.shape[axis + 1 :])
        field = field.reshape(shape).mean(axis=axis + 1)
    return field
