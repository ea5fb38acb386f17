"""The noise and the beam of a map, in the forms in which observatories state them."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from refield.io.maps import Map, holds_stokes_maps, read_like
from refield.io.sources import Source
from refield.io.spectra import read_beam
from refield.observations.sizes import beam_width
from refield.operators.responses import Beam
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.files import is_file_name
from refield.support.quantities import radians_in, split_quantity, unit_factor

#: The power of the standard deviation that each kind of noise is.
_POWERS = {"sigma": 1, "variance": 2, "ivar": -2}
_DEPTH = re.compile(r"(.*?)[-.*\s\u00b7]*(arcmin|arcsec|deg|rad)")


def read_noise(
    given: Any,
    first: Map,
    unit: str | None,
    keep: Array,
    *,
    kind: str | None = None,
    pixel_area: Callable[[], Array | float | None] = lambda: None,
) -> Array:
    """The standard deviation of each pixel of `first`, in `unit`; `keep` is where it matters.

    A depth, such as ``30uK-arcmin``, needs what `pixel_area` returns, in steradians.
    """
    if quantity := _as_quantity(given):
        if not 0 <= quantity[0] < math.inf or quantity[1].startswith(","):
            raise InputError(
                f"--noise {given}: give one number that is not negative, with a point for decimals."
            )
        noise = Map(np.array(quantity[0]), first.geometry, quantity[1], f"--noise {given}")
    else:
        noise = read_like(given, first, "noise")
    stated, power = _root_of(noise.unit or "")
    if kind and power not in (1, _POWERS[kind]):
        raise InputError(f"{noise.source} is in {noise.unit}, which is not the unit of a {kind}.")
    # A map of the noise often keeps the header, and so the unit, of the data.
    power = _POWERS[kind] if kind else power
    if noise.values.ndim:
        _check_pixels(noise.values[keep], noise.source, power)
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma = noise.values ** (1 / power)

    if depth := _DEPTH.fullmatch(stated):
        if (area := pixel_area()) is None:
            raise InputError(f"{noise.source}: a depth needs pixels that are angles.")
        stated, sigma = depth[1], sigma * (radians_in(depth[2]) or 1) / np.sqrt(area)
    if stated and not unit:
        raise InputError(
            f"{first.source} states no unit, so the noise in {stated} cannot be compared with "
            "it. Give the map's unit with --unit, such as --unit mK."
        )
    try:
        factor = unit_factor(stated, unit) if stated and unit else 1.0
    except InputError as error:
        raise InputError(
            f"{noise.source}: {error} Give the noise per pixel, in the map's unit, or a depth."
        ) from None
    return np.broadcast_to(np.where(np.isfinite(sigma), sigma * factor, np.nan), keep.shape)


def read_hits(given: Any, first: Map) -> Array:
    """The observations of each pixel; NaN where there are none."""
    hits = read_like(given, first, "hits")
    if np.any(hits.values < 0):
        raise InputError(f"{hits.source}: hits cannot be negative.")
    return np.where(hits.values > 0, hits.values, np.nan)


def plane_of(given: Any, letter: str, hint: str) -> Any:
    """That Stokes parameter's map, if `given` is a file with one for each; else `given` itself."""
    if not is_file_name(given) or _as_quantity(given):
        return given
    source = Source.split(given)
    whole = source.is_file() and not source.parts and source.format() == "fits"
    return f"{given}[{letter}]" if whole and holds_stokes_maps(source, hint) else given


def is_depth(given: Any) -> bool:
    """Whether the noise is a number such as ``30uK-arcmin``."""
    quantity = _as_quantity(given)
    return bool(quantity and _DEPTH.fullmatch(quantity[1]))


def beam_of(given: str | None, kind: str, h: float | None, spin: int) -> Beam | None:
    """The FWHM or the table of ``--beam``, for a map whose lengths are of this kind."""
    if given is None or _as_quantity(given):
        return beam_width(given, kind, h)
    return read_beam(given, spin=spin)


def _root_of(unit: str) -> tuple[str, int]:
    """The unit of which this one is a power: ``uK`` and -2 for ``1/uK^2``."""
    match = re.fullmatch(r"(1?/)?\(?(.+?)\)?(?:\^|\*\*)?\(?(-?)[2\u00b2]\)?(_?CMB)?", unit.strip())
    # In a unit such as Jy/m2, the power belongs to the last factor alone.
    if not match or (re.search(r"[/\s]", match[2]) and "(" not in unit):
        return unit.strip(), 1
    return match[2], -2 if bool(match[1]) != bool(match[3]) else 2


def _as_quantity(given: Any) -> tuple[float, str] | None:
    """The number and unit of an option that may also be a file, such as ``2mass.fits``."""
    parts = None if isinstance(given, Map) or np.ndim(given) else split_quantity(str(given))
    if parts is None or not parts[1]:
        return parts
    named = re.search(r"\.(fits?|np[yz]|txt|dat|e?csv)", str(given), re.IGNORECASE)
    return None if named or Source.split(str(given)).is_file() else parts


def _check_pixels(values: Array, name: str, power: int) -> None:
    if negative := np.count_nonzero(values < 0):
        kind = {1: "a standard deviation", 2: "a variance", -2: "an inverse variance"}[power]
        raise InputError(
            f"{name}: {negative} observed pixels are negative, but the noise is {kind}. "
            "Correct or mask them."
        )
    if lost := np.count_nonzero(np.isnan(values)):
        warn(f"{name}: {lost} pixels with data have no finite noise, and were masked.")
    if power > 0 and (exact := np.count_nonzero(values == 0)):
        warn(
            f"{name}: {exact} observed pixels have a noise of 0, and were taken as exact. "
            "If they hold no data, give a --mask."
        )
