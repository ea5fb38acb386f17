"""Opening a table in any format."""

from pathlib import Path
from typing import Any

import numpy as np

from refield.io.healpix_files import is_healpix
from refield.io.sources import Source
from refield.io.tables.binary import ParquetTable, fits_table, hdf5_table
from refield.io.tables.described import described_table
from refield.io.tables.particles import is_snapshot, open_snapshot
from refield.io.tables.table import Table, simplified
from refield.io.tables.text import TextTable
from refield.io.tables.typed import ArrayTable, ColumnTable
from refield.support.files import is_file_name

#: A file; or columns by name, as in a dictionary, a structured array, an astropy or pandas table.
TableLike = Any
# Headings that show a table to be one of positions.
_POSITIONS = (
    *("ra", "raj2000", "radeg", "ra2000", "raicrs", "alpha", "alphaj2000", "alphawinj2000"),
    *("rightascension", "l", "glon", "lon", "longitude", "lii", "sgl", "sglon"),
    *("x", "posx", "pos1", "position1", "coordinates1"),
)


def open_table(name: TableLike) -> Table:
    """A table or a snapshot in any format of ``docs/input.md``; or a table in memory.

    A table that is open already is returned as it is, so that callers can share one.
    """
    if isinstance(name, Table):
        return name
    if not is_file_name(name):
        kind = ArrayTable if isinstance(name, np.ndarray) else ColumnTable
        return kind(Source(Path("the table")), name)
    source = Source.find(name)
    if is_snapshot(source):
        return open_snapshot(source)
    match source.format():
        case "text":
            return described_table(source) or TextTable(source)
        case "fits":
            return fits_table(source)
        case "hdf5":
            return hdf5_table(source)
        case "parquet":
            return ParquetTable(source)
    return ArrayTable(source, source.load_array())


def is_catalogue(name: TableLike) -> bool:
    """Whether a file holds a list of objects, and not an image or a HEALPix map.

    A plain array counts as a catalogue if it is long and has two to four columns. A FITS file with
    both tables and maps does if it starts with a table of positions.
    """
    if isinstance(name, np.ndarray):
        return _is_list(name)
    if not is_file_name(name):
        return isinstance(name, Table) or hasattr(name, "keys")
    source = Source.find(name)
    kind = source.format()
    if kind == "hdf5":
        with source.open_hdf5() as root:
            return is_snapshot(source) or _is_list(source.pick_node(root))
    if kind != "fits":
        return kind not in ("npy", "npz") or _is_list(source.load_array())
    with source.open_fits() as hdus:
        if source.parts and source.parts[0].upper() in [hdu.name for hdu in hdus]:
            hdus = [hdus[source.parts[0]]]
        elif source.parts and source.parts[0].isdecimal():
            hdus = [source.pick_hdu(hdus, source.parts[0])]
        are_maps = [is_healpix(hdu) or hdu.is_image for hdu in hdus if hdu.size]
    if not any(are_maps):
        return True
    if are_maps[0] or source.parts:
        return False
    return any(simplified(heading) in _POSITIONS for heading in open_table(name).names)


def _is_list(array: Any) -> bool:
    """An array, or a dataset or group of HDF5."""
    if hasattr(array, "keys") or array.dtype.names:
        return True
    return array.ndim == 2 and 2 <= array.shape[1] <= 4 < array.shape[0]
