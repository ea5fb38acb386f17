"""Which pixels hold data, and values that are given for each pixel."""

import numpy as np

from refield.operators.operator import Shape
from refield.support.arrays import Array
from refield.support.errors import InputError, warn

#: healpy's marker for a missing pixel.
UNSEEN = -1.6375e30
# A mask that was smoothed or resampled rings at its edges, by up to 9% of the step.
_OVERSHOOT = 0.1


def is_missing(values: Array) -> Array:
    """True for NaN, infinite and UNSEEN pixels, and for those that a masked array hides."""
    plain = np.ma.getdata(values)
    # NaN fails both comparisons.
    if plain.size and np.isrealobj(plain) and plain.min() > UNSEEN / 2 and plain.max() < np.inf:
        return np.ma.getmaskarray(values).copy()
    unseen = (plain < 0.99999 * UNSEEN) & (plain > 1.00001 * UNSEEN)
    return np.ma.getmaskarray(values) | ~np.isfinite(plain) | unseen


def as_mask(mask: Array) -> Array:
    """True where a mask keeps a pixel: where it is at least 1/2, and not missing."""
    if isinstance(mask, np.ndarray) and mask.dtype == bool:
        return np.ma.filled(mask, False)
    values = np.where(is_missing(np.ma.asarray(mask, float)), 0.0, np.ma.getdata(mask))
    if values.min() < -_OVERSHOOT or values.max() > 1 + _OVERSHOOT:
        raise InputError(
            f"The mask runs from {values.min():g} to {values.max():g}; "
            "it must be 1 where there is data and 0 elsewhere."
        )
    fractional = np.count_nonzero((values > 1e-6) & (values < 1 - 1e-6))
    if fractional:
        warn(f"The mask has {fractional} fractional pixels; those of 0.5 and above were kept.")
    return values >= 0.5


def broadcast_pixels(values: Array | float, shape: Shape, what: str) -> Array:
    """A number, or a map that may serve both components of spin 2, as an array of `shape`."""
    array: Array = np.ma.filled(np.ma.asarray(values, float), np.nan)
    return _broadcast(array, shape, what)


def broadcast_mask(mask: Array, shape: Shape) -> Array:
    """As `broadcast_pixels`, for a mask: true where there is data."""
    return _broadcast(as_mask(mask), shape, "mask")


def observed_pixels(data: Array, mask: Array | None) -> Array:
    """True where `data` are neither masked, NaN nor UNSEEN."""
    keep = ~is_missing(np.ma.asarray(data, float))
    if mask is not None:
        keep &= broadcast_mask(mask, keep.shape)
    return keep


def require_observed(observed: Array) -> None:
    """Refuse data of which nothing is left."""
    if not observed.any():
        raise InputError("No pixel is left: all are masked, NaN or UNSEEN.")


def _broadcast(array: Array, shape: Shape, what: str) -> Array:
    both_components = len(shape) > 1 and shape[0] == 2 and array.shape == shape[1:]
    if array.shape not in ((), shape) and not both_components:
        raise InputError(f"The {what} has shape {array.shape}, but the data have shape {shape}.")
    return np.broadcast_to(array, shape)


def observed_values(data: Array, observed: Array) -> Array:
    """The data in double precision, and 0 where a filter's mask hides them."""
    if np.any(is_missing(data) & observed):
        raise InputError("The data have NaN or UNSEEN pixels outside this filter's mask.")
    return np.where(observed, np.asarray(data, float), 0.0)
