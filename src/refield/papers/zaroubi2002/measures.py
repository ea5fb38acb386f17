"""The parts of a reconstructed flow that figures and claims look at."""

import numpy as np

from refield.io.records import Record
from refield.support.arrays import Array


def in_plane(mock: Record, values: Array) -> Array:
    """The [SGY, SGX] image in a field; NaN outside the sphere."""
    axis = mock["axis"]
    image = values[: axis.size**2].reshape(axis.size, axis.size)
    return np.where(np.hypot.outer(axis, axis) <= axis[-1], image, np.nan)


def in_sphere(mock: Record, values: Array) -> Array:
    """The points of a field, or of a stack of them, that fill the sphere."""
    return values[..., mock["axis"].size ** 2 :]


def well_measured(mock: Record, fit: Record, limit: float) -> tuple[Array, float]:
    """The sphere's points with an error below `limit`, raised until a twentieth pass; and it."""
    error = in_sphere(mock, fit["error"])
    limit = max(limit, float(np.quantile(error, 0.05)))
    return error <= limit, limit


def slope(truth: Array, estimates: Array) -> Array:
    """The least-squares slope of each estimate against the truth."""
    return np.polyfit(truth, estimates.T, 1)[0]
