"""HEALPix maps in FITS tables."""

import math
from typing import Any

import numpy as np

from refield.io.fits_values import read_column
from refield.io.geometry import Geometry
from refield.io.sources import Source
from refield.operators.pixels import is_missing
from refield.support import ledger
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
    names = hdu.columns.names
    pixels = _pixel_column(hdu)
    keys = ("CHANNEL",) if index_scheme(hdu) == "SPARSE" else ()
    return [name for name in names if name != pixels and name.upper() not in keys]


def index_scheme(hdu: Any) -> str:
    """How the rows of a table are tied to pixels: IMPLICIT, EXPLICIT, SPARSE, LOCAL or nothing."""
    return str(hdu.header.get("INDXSCHM", "")).strip().upper()


def read_healpix(source: Source, hdu: Any, column: str | None) -> tuple[Array, Geometry, str]:
    """One column, the first by default, as a whole sky in RING order; and its unit."""
    header, names = hdu.header, map_columns(hdu)
    if (scheme := index_scheme(hdu)) not in ("", "IMPLICIT", "EXPLICIT"):
        raise source.error(f"its INDXSCHM is '{scheme}'. Save it as IMPLICIT or EXPLICIT.")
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

    if pixels := _pixel_column(hdu):
        values = _spread(source, np.ravel(read_column(hdu, pixels)), values, nside)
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
    system = str(header.get("COORDSYS", "")).strip()
    if (frame := _FRAMES.get(system.upper()[:3])) is None and system.lower() not in ("", "unknown"):
        warning = f"{source}: its COORDSYS, '{system}', was ignored. Set it to G, C or E."
        ledger.assumed(source, "frame", f"none, since '{system}' is not known", warning=warning)
    return values, Geometry.healpix(nside, frame)


def _pixel_column(hdu: Any) -> str | None:
    """The column of pixel numbers, in a map of a part of the sky."""
    names = hdu.columns.names
    named = [name for name in names if name.upper() in ("PIXEL", "PIX", "IPIX", "HPXPIX")]
    if index_scheme(hdu) in ("EXPLICIT", "SPARSE"):
        return next(iter(named + names), None)
    return next(iter(named), None)


def _spread(source: Source, pixels: Array, values: Array, nside: int) -> Array:
    whole = np.full(12 * nside**2, np.nan)
    valid = pixels.shape == values.shape and np.all((pixels >= 0) & (pixels < whole.size))
    if not valid or np.any(pixels % 1) or np.unique(pixels).size != pixels.size:
        raise source.error(f"its pixel numbers repeat, or do not fit NSIDE = {nside}.")
    whole[pixels.astype(np.int64)] = values
    return whole
