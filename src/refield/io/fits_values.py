"""The numbers that FITS images and columns stand for: scaled, and NaN where they are null.

Astropy is asked for the stored ones, since it turns some nulls into 0 and fails on others.
"""

from typing import Any

import numpy as np

from refield.io.fits_files import use_column
from refield.support.arrays import Array


def image_values(header: Any, stored: Array) -> Array:
    """The values of an image extension, or of a part of it."""
    return _scaled(stored, header.get("BLANK"), header.get("BSCALE"), header.get("BZERO"))


def column_values(column: Any, stored: Array) -> Array:
    """The values of a numeric column of a binary table."""
    null, zero = column.null, column.bzero or 0
    if isinstance(null, int) and stored.dtype.kind in "iu":
        limits = np.iinfo(stored.dtype)
        if not limits.min <= null <= limits.max:  # Some writers state it as it is once shifted.
            null -= int(zero)
    return _scaled(stored, null, column.bscale, zero)


def read_column(hdu: Any, name: str | int) -> Array:
    """A whole column of a table extension; as astropy gives it, unless it holds plain numbers."""
    column = hdu.columns[name]
    use_column(hdu, column.name)
    if hdu.header["XTENSION"] == "TABLE":
        stored = np.ndarray.view(hdu.data, np.ndarray)[column.name]
        return ascii_values(column, stored)
    if column.format.format not in "BIJKED":
        return hdu.data[column.name]
    return column_values(column, np.ndarray.view(hdu.data, np.ndarray)[column.name])


def ascii_values(column: Any, cells: Array) -> Array:
    """The values of a column of an ASCII table, where a blank is null too. Text stays text."""
    cells = np.char.strip(cells)
    null = (cells == str(column.null).strip().encode()) | (cells == b"")
    if column.format.format == "A":
        return np.where(null, b"", cells)
    spelt = np.char.replace(np.char.upper(np.where(null, b"nan", cells)).astype(str), "D", "E")
    return _scaled(spelt.astype(float), None, column.bscale, column.bzero)


def _scaled(stored: Array, null: Any, scale: float | None, zero: float | None) -> Array:
    if stored.dtype.kind == "i" and stored.itemsize == 8 and zero == 2**63:
        # Unsigned integers, of which a sum in floating point would keep no digit.
        values, zero = np.array(stored.astype(np.uint64) ^ np.uint64(zero), float), 0
    else:
        values = np.array(stored, float, order="C")
    if isinstance(null, int) and stored.dtype.kind in "iu":
        values[stored == null] = np.nan
    if scale not in (None, 0, 1):
        values *= scale
    if zero:
        values += zero
    return values
