"""``--noise``: a number, a quantity or a map."""

import math
import re

import numpy as np

from refield.io.maps import Map, read_like
from refield.io.quantities import split_quantity, unit_factor
from refield.io.sources import Source
from refield.support.arrays import Array
from refield.support.errors import InputError, warn


def conversion(of: Map, given: str | None, wanted: str | None) -> float:
    """The factor between two units of a map; 1 if either is unknown."""
    try:
        return unit_factor(given, wanted) if given and wanted else 1.0
    except InputError as error:
        raise InputError(f"{of.source}: {error}") from None


def read_noise(text: str, first: Map, unit: str | None, keep: Array) -> Array:
    """The standard deviation of each pixel of `first`, in `unit`; `keep` is where it matters."""
    if quantity := _as_quantity(text):
        if not 0 <= quantity[0] < math.inf or quantity[1].startswith(","):
            raise InputError(
                f"--noise {text}: give one number that is not negative, with a point for decimals."
            )
        noise = Map(np.array(quantity[0]), first.geometry, quantity[1], f"--noise {text}")
    else:
        noise = read_like(text, first, "noise")
        _check_pixels(noise.values[keep], noise.source)
    if noise.unit and not unit:
        raise InputError(
            f"{first.source} states no unit, so the noise in {noise.unit} cannot be compared with "
            "it. Give the map's unit with --unit, such as --unit mK."
        )
    try:
        factor = conversion(noise, noise.unit, unit)
    except InputError as error:
        raise InputError(
            f"{error} Give a standard deviation per pixel, in the map's unit."
        ) from None
    return np.broadcast_to(noise.values * factor, keep.shape)


def _as_quantity(text: str) -> tuple[float, str] | None:
    """The number and unit of an option that may also name a file, such as ``2mass.fits``."""
    parts = split_quantity(text)
    if parts is None or not parts[1]:
        return parts
    is_file = Source.split(text).is_file()
    return None if is_file or re.search(r"\.(fits?|np[yz])", text, re.IGNORECASE) else parts


def _check_pixels(sigma: Array, name: str) -> None:
    if negative := np.count_nonzero(sigma < 0):
        raise InputError(
            f"{name}: {negative} observed pixels are negative, but the noise is a standard "
            "deviation. Correct or mask them."
        )
    if lost := np.count_nonzero(np.isnan(sigma)):
        warn(f"{name}: {lost} pixels with data have no finite noise, and were masked.")
    if exact := np.count_nonzero(sigma == 0):
        warn(
            f"{name}: {exact} observed pixels have a noise of 0, and were taken as exact. "
            "If they hold no data, give a --mask."
        )
