"""HEALPix maps in FITS tables."""

import math
from typing import Any

import numpy as np

from refield.io.fits_values import read_column
from refield.io.geometry import Geometry
from refield.io.sources import Source
from refield.operators.pixels import is_missing
from refield.support.arrays import Array
from refield.support.errors import suggest

FRAME_LETTERS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_FRAMES = {"G": "galactic", "C": "equatorial", "Q": "equatorial", "E": "ecliptic"}
_FRAMES |= {"GAL": "galactic", "CEL": "equatorial", "EQU": "equatorial", "ECL": "ecliptic"}
_FRAMES |= {"ICR": "equatorial", "FK5": "equatorial"}


def is_healpix(hdu: Any) -> bool:
    """Whether an extension is a table that says it is a HEALPix map."""
    header = hdu.header
    marked = str(header.get("PIXTYPE", "")).upper() == "HEALPIX" or "ORDERING" in header
    return not hdu.is_image and (marked or "NSIDE" in header)


def nside_of(pixels: int) -> int | None:
    """The nside of a map with this many pixels, if there is one."""
    nside = math.isqrt(pixels // 12)
    return nside if nside and 12 * nside**2 == pixels else None


def map_columns(hdu: Any) -> list[str]:
    """The names of the columns that are maps."""
    return hdu.columns.names[1:] if _is_partial(hdu) else hdu.columns.names


def read_healpix(source: Source, hdu: Any, column: str | None) -> tuple[Array, Geometry, str]:
    """One column, the first by default, as a whole sky in RING order; and its unit."""
    header, names = hdu.header, map_columns(hdu)
    by_name = {name.upper(): name for name in names}
    if not names or (column is not None and column.upper() not in by_name):
        raise source.error(
            f"there is no column '{column}'. {suggest(str(column).upper(), by_name)}"
        )
    name = names[0] if column is None else by_name[column.upper()]
    nside = int(header.get("NSIDE", 0)) or nside_of(hdu.data[name].size) or 0
    source.require_memory(12 * nside**2)
    stored = read_column(hdu, name)
    if stored.dtype.kind not in "biuf":
        raise source.error(f"column '{name}' does not hold real numbers.")
    values = np.asarray(stored, float).ravel()
    values[is_missing(values)] = np.nan
    if isinstance(marker := header.get("BAD_DATA"), int | float):
        values[np.isclose(values, marker, rtol=1e-7, atol=0)] = np.nan

    if _is_partial(hdu):
        values = _spread(source, np.ravel(read_column(hdu, 0)), values, nside)
    elif values.size != 12 * nside**2:
        raise source.error(
            f"it has {values.size} pixels, which is not 12 nside^2 for NSIDE = {nside}. "
            "A partial map needs a PIXEL column and INDXSCHM = 'EXPLICIT'."
        )
    return *in_ring_order(source, header, values), hdu.columns[name].unit or ""


def in_ring_order(source: Source, header: Any, values: Array) -> tuple[Array, Geometry]:
    """A whole sky that is stored as `header` says, and its geometry."""
    nside = nside_of(values.size) or 0
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise source.error(
            f"its ORDERING is '{ordering}'. Set that keyword to RING or NESTED, whichever it is."
        )
    if ordering != "RING":
        import healpy

        if nside & (nside - 1):
            raise source.error(f"NESTED needs a power of two for NSIDE, not {nside}.")
        values = healpy.reorder(values, n2r=True)
    frame = _FRAMES.get(str(header.get("COORDSYS", "")).strip().upper()[:3])
    return values, Geometry.healpix(nside, frame)


def _is_partial(hdu: Any) -> bool:
    scheme = str(hdu.header.get("INDXSCHM", "")).strip().upper()
    return scheme == "EXPLICIT" or hdu.columns.names[0].upper() in ("PIXEL", "PIX")


def _spread(source: Source, pixels: Array, values: Array, nside: int) -> Array:
    whole = np.full(12 * nside**2, np.nan)
    valid = pixels.shape == values.shape and np.all((pixels >= 0) & (pixels < whole.size))
    if not valid or np.any(pixels % 1) or np.unique(pixels).size != pixels.size:
        raise source.error(f"its pixel numbers repeat, or do not fit NSIDE = {nside}.")
    whole[pixels.astype(np.int64)] = values
    return whole
