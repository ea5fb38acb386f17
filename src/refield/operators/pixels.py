"""Which pixels hold data, and values that are given for each pixel."""

import numpy as np

from refield.operators.operator import Shape
from refield.support.arrays import Array
from refield.support.errors import InputError, warn

#: healpy's marker for a missing pixel.
UNSEEN = -1.6375e30
# A mask that was smoothed or resampled rings at its edges, by up to 9% of the step.
_OVERSHOOT = 0.1
# A Gaussian leaves a third of its low pixels under this value, and a cosine taper a twentieth.
_TAIL, _NOTABLE_SHARE = 1e-3, 0.2
# The mean over a pixel whose side was doubled so many times is a whole number of parts.
_MOST_HALVINGS = 8


def is_missing(values: Array) -> Array:
    """True for NaN, infinite and UNSEEN pixels, and for those that a masked array hides."""
    plain = np.ma.getdata(values)
    # NaN fails both comparisons.
    if plain.size and np.isrealobj(plain) and plain.min() > UNSEEN / 2 and plain.max() < np.inf:
        return np.ma.getmaskarray(values).copy()
    unseen = (plain < 0.99999 * UNSEEN) & (plain > 1.00001 * UNSEEN)
    return np.ma.getmaskarray(values) | ~np.isfinite(plain) | unseen


def as_mask(mask: Array) -> Array:
    """True where a mask keeps a pixel. One with fractional values keeps its footprint.

    That of weights, such as hits or a taper, is where they are above 0. That of a 0/1 mask which
    was smoothed or brought to coarser pixels is where it is at least 1/2.
    """
    if isinstance(mask, np.ndarray) and mask.dtype == bool:
        return np.ma.filled(mask, False)
    values = np.where(is_missing(np.ma.asarray(mask, float)), 0.0, np.ma.getdata(mask))
    if values.min() < -_OVERSHOOT:
        raise InputError(
            f"The mask runs from {values.min():g} to {values.max():g}; "
            "it must be 1 where there is data and 0 elsewhere."
        )
    if not np.any((np.abs(values) > 1e-6) & (np.abs(values - 1) > 1e-6)):
        return values >= 0.5
    if _was_resampled(values):
        fractional = np.count_nonzero((values > 1e-6) & (values < 1 - 1e-6))
        warn(f"The mask has {fractional} fractional pixels; those of 0.5 and above were kept.")
        return values >= 0.5
    warn(
        f"The mask holds fractional values or weights, up to {values.max():g}. All pixels above 0 "
        "were kept, and are weighted by their noise alone. Give the map without its weights."
    )
    return values > 0


def _was_resampled(values: Array) -> bool:
    """Whether fractional values come from smoothing a 0/1 mask, or from averaging it."""
    if not 1 - _OVERSHOOT < values.max() < 1 + _OVERSHOOT:
        return False
    low = values[(values > 0) & (values < 0.5)]
    # Smoothing rings, or has long tails. A taper ends at the edge.
    if values.min() < -1e-6 or np.count_nonzero(low < _TAIL) > _NOTABLE_SHARE * low.size:
        return True
    averaged = not np.any(low * 4.0**_MOST_HALVINGS % 1)
    return averaged and bool(low.size < _NOTABLE_SHARE * np.count_nonzero(values))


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


def observed_medians(values: Array, observed: Array) -> Array:
    """The median of each component over its observed pixels, or over all if it has none."""
    pairs = zip(values, observed, strict=True)
    return np.array([np.median(x[kept] if kept.any() else x) for x, kept in pairs])
