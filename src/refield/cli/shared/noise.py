"""``--noise``: a number, a quantity or a map."""

import math

import numpy as np

from refield.io.maps import Map, read_like
from refield.io.quantities import kelvins_in, split_quantity, unit_factor
from refield.io.sources import Source
from refield.support.arrays import Array
from refield.support.errors import InputError, warn


def conversion(of: Map, given: str | None, wanted: str | None) -> float:
    """The factor between two units of a map; 1 if either is unknown."""
    try:
        return unit_factor(given, wanted) if given and wanted else 1.0
    except InputError as error:
        raise InputError(f"{of.source}: {error}") from None


def as_quantity(text: str) -> tuple[float, str] | None:
    """The number and unit of an option that may also name a file."""
    parts = split_quantity(text)
    if parts is None or not parts[1]:
        return parts
    path = Source.split(text).path
    return (
        None
        if path.is_file() or (path.suffix[1:].isalpha() and not kelvins_in(parts[1]))
        else parts
    )


def read_noise(text: str, first: Map, unit: str | None, keep: Array) -> Array:
    """The standard deviation of each pixel of `first`, in `unit`; `keep` is where it matters."""
    if quantity := as_quantity(text):
        if quantity[1] and not unit:
            raise InputError(
                f"{first.source} states no unit, so --noise {text} cannot be compared with it. "
                "Give the map's unit with --unit, such as --unit mK."
            )
        if not 0 <= quantity[0] < math.inf:
            raise InputError(f"--noise {text}: a standard deviation is finite and not negative.")
        noise = Map(np.array(quantity[0]), first.geometry, quantity[1], f"--noise {text}")
    else:
        noise = read_like(text, first, "noise")
        if negative := np.count_nonzero(noise.values[keep] < 0):
            raise InputError(
                f"{noise.source}: {negative} observed pixels are negative, but the noise is a "
                "standard deviation. Correct or mask them."
            )
        if lost := np.count_nonzero(np.isnan(noise.values[keep])):
            warn(f"{noise.source}: {lost} pixels with data have no finite noise, and were masked.")
        if exact := np.count_nonzero(noise.values[keep] == 0):
            warn(
                f"{noise.source}: {exact} observed pixels have a noise of 0, and were taken as "
                "exact. If they hold no data, give a --mask."
            )
    return np.broadcast_to(noise.values * conversion(noise, noise.unit, unit), keep.shape)
