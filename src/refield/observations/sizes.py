"""The sizes of pixels, boxes, beams and PSFs, from text with units to the spectrum's terms."""

import math
import re
from collections.abc import Sequence
from typing import cast

import numpy as np

from refield.io.geometry import Geometry, linear_geometry
from refield.io.maps import Map
from refield.io.spectra import SpectrumTable
from refield.spaces.space import Space
from refield.support.errors import InputError, warn
from refield.support.quantities import SizeKind, parse_length, parse_size

_EXAMPLES = {"angle": "an angle, such as 2arcmin", "length": "a length, such as 2Mpc/h"}
_EXAMPLES["plain"] = "a plain number, as the pixel is"
# A plane this wide distorts scales at its edge by about a tenth.
_WIDEST_FLAT_SKY = math.radians(50)
# Our choice of the error in a flat map's lengths that deserves a warning.
_NOTABLE_DISTORTION = 0.04


def parse_pixel(text: str, ndim: int, h: float | None) -> tuple[tuple[float, ...], SizeKind]:
    """The sides of a pixel in array order, from one size or from x,y,z; and their kind."""
    sizes = [parse_size(part, "--pixel", h=h) for part in text.split(",")]
    if len(sizes) not in (1, ndim) or len({size.kind for size in sizes}) > 1:
        raise InputError(
            f"--pixel {text}: give one size, or one for each of the {ndim} axes, each with its "
            "unit, and a point for decimals."
        )
    if not all(size.value for size in sizes):
        raise InputError(f"--pixel {text}: a pixel must be larger than 0.")
    return tuple(size.value for size in sizes[::-1]) * (ndim // len(sizes)), sizes[0].kind


def flat_geometry(
    of: Map, text: str | None, table: SpectrumTable | None, h: float | None, *, warns: bool = True
) -> tuple[Geometry, tuple[float, ...], SizeKind]:
    """The geometry for results, the sides of a pixel, and their kind; `text` is ``--pixel``."""
    geometry = of.geometry
    pixel = geometry.pixel_with(h)
    kind: SizeKind = "angle" if geometry.angular else "length"
    if text is not None:
        stated = pixel
        pixel, given_kind = parse_pixel(text, len(geometry.shape), h)
        same_kind = given_kind == kind or (given_kind, kind) == ("plain", "length")
        if stated and not (same_kind and np.allclose(stated, pixel, rtol=1e-3, atol=0)):
            warn(f"{of.source}: --pixel {text} was used, though the WCS gives another size.")
        kind = kind if stated and same_kind else given_kind
    elif pixel is None and table is None:
        return geometry, (1.0,) * len(geometry.shape), "plain"
    if pixel is None:
        raise InputError(
            f"{of.source}: no WCS gives the size of its pixels. Give --pixel, such as 0.29arcmin "
            "or 2Mpc/h, or 1 if the spectrum's k is in radians a pixel."
        )
    if table is not None:
        kind = check_spectrum_fits(table, kind, len(pixel), of.source)
    if kind == "angle" and warns and (flaw := flatness_flaw(of, pixel)):
        warn(flaw)
    if geometry.cards is None:
        geometry = linear_geometry(geometry.shape, pixel, kind)
    return geometry, pixel, kind


def flatness_flaw(of: Map, pixel: Sequence[float]) -> str | None:
    """The warning that a map of the sky deserves when it is treated as flat, if any."""
    if np.max(np.multiply(pixel, of.geometry.shape)) > _WIDEST_FLAT_SKY:
        return (
            f"{of.source} is over 50 degrees wide, but was treated as flat. HEALPix would be exact."
        )
    if (stretch := distortion(of)) > _NOTABLE_DISTORTION:
        return (
            f"{of.source} was treated as flat, but its projection stretches lengths by up to "
            f"{stretch:.0%}, which biases the result. Reproject it to HEALPix or a tangent plane."
        )
    return None


def distortion(image: Map) -> float:
    """The most by which a length, where there are data, differs from the same at the centre."""
    geometry = image.geometry
    if len(geometry.shape) != 2:
        return 0.0
    lattice = (np.linspace(0, side - 1, 17).round().astype(int) for side in geometry.shape)
    y, x = np.meshgrid(*lattice)
    has_data = np.isfinite(image.values[y, x])
    centre = geometry.steps_on_sky(*(np.array(geometry.shape[::-1]) - 1) / 2)
    if centre is None or not has_data.any() or not abs(np.linalg.det(centre)) > 0:
        return 0.0
    steps = np.moveaxis(np.asarray(geometry.steps_on_sky(x[has_data], y[has_data])), -1, 0)
    steps = steps[np.isfinite(steps).all(axis=(1, 2))] @ np.linalg.inv(centre)
    return float(np.abs(np.linalg.svd(steps, compute_uv=False) - 1).max(initial=0))


def check_spectrum_fits(table: SpectrumTable, kind: str, ndim: int, name: str) -> SizeKind:
    """Refuse a spectrum that is not one of such a map. Returns the kind of the map's lengths."""
    needed = "angle" if table.angular else "length" if table.dimensions else kind
    if kind != needed and (kind, needed) != ("plain", "length"):
        raise InputError(
            f"{name}: the pixel must be {_EXAMPLES[needed]}, to go with the spectrum "
            f"({table.description}). Give --pixel, or another spectrum."
        )
    wanted = 2 if table.angular else table.dimensions or ndim
    if wanted != ndim:
        raise InputError(
            f"{name} has {ndim} axes, but the spectrum is that of a {wanted}-D field "
            f"({table.description}). Give the spectrum of the map itself; if this is it, correct "
            "its --spectrum-kind or --spectrum-unit."
        )
    return cast(SizeKind, needed)


def require_angular(table: SpectrumTable | None) -> None:
    """Refuse a P(k) for a HEALPix map."""
    if table and not table.angular:
        raise InputError(f"A HEALPix map needs C_l or D_l, not P(k) ({table.description}).")


def beam_width(text: str | None, kind: str, h: float | None) -> float | None:
    """The FWHM from ``--beam``, which must be of the pixel's kind."""
    if text is None:
        return None
    size = parse_size(text, "--beam", h=h)
    if size.value and size.kind != kind and (size.kind, kind) != ("plain", "length"):
        raise InputError(f"--beam {text}: it must be {_EXAMPLES[kind]}.")
    return size.value or None


def psf_length(value: float, unit: str, space: Space, kind: str, what: str) -> float:
    """A size with this unit, which may be ``pix``, in the lengths of the space."""
    if unit.lower().startswith(("pix", "px")):
        return value * space.pixel_side
    size = parse_size(f"{value}{unit}", what)
    if size.kind != kind:
        remedy = {
            "angle": "an angle or in pixels, such as 0.2deg or 2pix",
            "length": "a length or in pixels, such as 2Mpc/h or 2pix",
            "plain": "in pixels, as the counts have no WCS; or give --pixel",
        }
        raise InputError(f"{what}: the PSF's size must be {remedy[kind]}.")
    return size.value


def parse_box(text: str, ndim: int, h: float | None) -> tuple[float, ...]:
    """The sides of a box in array order, from one length or from x,y,z."""
    sides = [parse_length(part, "--box", h=h) for part in text.split(",")]
    if len(sides) not in (1, ndim) or not all(sides):
        raise InputError(f"--box {text}: give one length above 0, or one for each of {ndim} axes.")
    return tuple(sides[::-1]) * (ndim // len(sides))


def parse_shape(text: str) -> tuple[int, ...]:
    """``--shape NX,NY,NZ`` in array order."""
    parts = [part.strip() for part in re.split("[,x]", text)]
    if len(parts) > 3 or not all(part.isdecimal() and int(part) > 1 for part in parts):
        raise InputError(f"--shape {text}: give one to three whole numbers above 1, as in 64,64.")
    return tuple(int(part) for part in parts[::-1])
