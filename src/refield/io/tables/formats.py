"""Opening a table in any format."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from refield.io.healpix_files import is_healpix
from refield.io.sources import Source
from refield.io.tables.cells import parse_number, parse_sexagesimal
from refield.io.tables.table import Table
from refield.io.tables.text import TextTable
from refield.support.arrays import Array
from refield.support.files import is_file_name

_BLOCK_BYTES = 1 << 23


#: A file; or columns by name, as in a dictionary, a structured array, an astropy or pandas table.
TableLike = Any


def open_table(name: TableLike) -> Table:
    """A FITS, ECSV, CSV, TSV, whitespace or npy table, compressed or not; or one in memory."""
    if not is_file_name(name):
        source = Source(Path("the table"))
        return _ArrayTable(source, name) if isinstance(name, np.ndarray) else _Columns(source, name)
    source = Source.find(name)
    kind = source.format()
    if kind == "text":
        return TextTable(source)
    if kind != "fits":
        return _ArrayTable(source, source.load_array())
    with source.open_fits() as hdus:
        hdu = _table_hdu(source, hdus)
        if hdu.is_image:
            return _ArrayTable(source, np.array(hdu.data))
        return _FitsTable(source, hdu, hdus.index(hdu))


def is_catalogue(name: TableLike) -> bool:
    """Whether a file holds a list of objects, and not an image or a HEALPix map.

    A plain array counts as a catalogue if it is long and has two to four columns.
    """
    if isinstance(name, np.ndarray):
        narrow = name.ndim == 2 and 2 <= name.shape[1] <= 4 < name.shape[0]
        return narrow or name.dtype.names is not None
    if not is_file_name(name):
        return hasattr(name, "keys")
    source = Source.find(name)
    kind = source.format()
    if kind != "fits":
        return kind == "text" or is_catalogue(source.load_array())
    with source.open_fits() as hdus:
        if source.parts and source.parts[0].upper() in [hdu.name for hdu in hdus]:
            hdus = [hdus[source.parts[0]]]
        elif source.parts and source.parts[0].isdecimal():
            hdus = [source.pick_hdu(hdus, source.parts[0])]
        return not any(is_healpix(hdu) or (hdu.is_image and hdu.shape) for hdu in hdus)


def _table_hdu(source: Source, hdus: Any) -> Any:
    if source.parts:
        return source.pick_hdu(hdus, source.parts[0])
    tables = [hdu for hdu in hdus if not hdu.is_image and hdu.name != "LDAC_IMHEAD"]
    found = tables or [hdu for hdu in hdus if hdu.is_image and hdu.shape]
    if not found:
        raise source.error("it holds no table.")
    twins = [hdu for hdu in tables if hdu.columns.names == tables[0].columns.names]
    if len(twins) > 1:
        names = ", ".join(hdu.name or str(hdus.index(hdu)) for hdu in twins)
        raise source.error(f"it has several tables alike. Name one in brackets: {names}.")
    return found[0]


class _ArrayTable(Table):
    """A structured array, or a plain one whose shorter axis counts the columns."""

    def __init__(self, source: Source, array: Array) -> None:
        names = array.dtype.names
        if array.ndim not in ((1,) if names else (1, 2)):
            raise source.error(f"it holds an array of shape {array.shape}, which is no table.")
        if names:
            self._columns = [array[name] for name in names]
        else:
            array = array.reshape(len(array), -1) if array.size else np.empty((0, 1))
            self._columns = list(array.T if array.shape[0] >= array.shape[1] else array)
        super().__init__(source, names or len(self._columns))

    def read(
        self, columns: Sequence[int], *, angles: Mapping[int, bool] | None = None
    ) -> list[Array]:
        return [_as_numbers(self, n, self._columns[n], angles or {}) for n in columns]


class _Columns(Table):
    """Columns by name, perhaps with units and masks."""

    def __init__(self, source: Source, columns: Any) -> None:
        if not hasattr(columns, "keys"):
            raise source.error(f"give a file or columns by name, not a {type(columns).__name__}.")
        self._columns = [columns[name] for name in columns.keys()]  # noqa: SIM118
        super().__init__(source, [str(name) for name in columns.keys()])  # noqa: SIM118
        pairs = zip(self._columns, self.units, strict=True)
        self.units = [str(getattr(column, "unit", None) or unit) for column, unit in pairs]

    def read(
        self, columns: Sequence[int], *, angles: Mapping[int, bool] | None = None
    ) -> list[Array]:
        arrays = []
        for n in columns:
            values = np.asarray(self._columns[n])
            values = values.astype(str) if values.dtype == object else values
            arrays.append(_as_numbers(self, n, values, angles or {}))
            if isinstance(self._columns[n], np.ma.MaskedArray):
                arrays[-1][np.ma.getmaskarray(self._columns[n])] = np.nan
        if len({len(each) for each in arrays}) > 1:
            raise self.source.error("its columns differ in length.")
        return arrays


class _FitsTable(Table):
    def __init__(self, source: Source, hdu: Any, number: int) -> None:
        super().__init__(source, hdu.columns.names, comments=repr(hdu.header))
        pairs = zip(hdu.columns.units, self.units, strict=True)
        self.units = [given.strip() or bracketed for given, bracketed in pairs]
        self._number = number

    def read(
        self, columns: Sequence[int], *, angles: Mapping[int, bool] | None = None
    ) -> list[Array]:
        with self.source.open_fits() as hdus:
            hdu = hdus[self._number]
            self.source.require_memory(hdu.header["NAXIS2"] * len(columns))
            wanted = [hdu.columns[n] for n in columns]
            binary = hdu.header["XTENSION"] == "BINTABLE"
            if not binary or any(column.format.format not in "BIJKEDA" for column in wanted):
                return [_as_numbers(self, n, hdu.data.field(n), angles or {}) for n in columns]
            stored = self._stream(hdu, wanted)
        arrays = []
        for n, column in zip(columns, wanted, strict=True):
            values = _as_numbers(self, n, stored.pop(0), angles or {})
            if isinstance(column.null, int):
                values[values == column.null] = np.nan
            values *= column.bscale or 1
            values += column.bzero or 0
            arrays.append(values)
        return arrays

    def _stream(self, hdu: Any, wanted: list[Any]) -> list[Array]:
        """The stored values. Rows come in blocks, so the other columns are never held."""
        row, count = hdu.columns.dtype.newbyteorder(">"), hdu.header["NAXIS2"]
        stored = [np.empty(count, row[column.name]) for column in wanted]
        step = max(1, _BLOCK_BYTES // row.itemsize)
        with self.source.open() as file:
            file.seek(hdu.fileinfo()["datLoc"])
            for start in range(0, count, step):
                rows = min(step, count - start)
                block = np.frombuffer(file.read(rows * row.itemsize), row, rows)
                for values, column in zip(stored, wanted, strict=True):
                    values[start : start + rows] = block[column.name]
        return stored


def _as_numbers(table: Table, column: int, values: Array, angles: Mapping[int, bool]) -> Array:
    name = table.names[column]
    if values.ndim > 1 and 1 in (len(values), values[:1].size):
        values = values.ravel()  # One row of vectors, as IDL writes tables.
    if values.ndim != 1 or values.dtype.kind not in "biufSU":
        raise table.source.error(f"column '{name}' does not hold one real number a row.")
    if values.dtype.kind in "biuf":
        return np.array(values, float)
    numbers = np.empty(len(values))
    for row, cell in enumerate(values.astype(str)):
        value = parse_number(cell)
        if value is None and column in angles:
            value = parse_sexagesimal(cell, hours=angles[column])
            table.sexagesimal.add(column)
        if value is None:
            raise table.source.error(f"row {row + 1} of '{name}' is '{cell}', which is no number.")
        numbers[row] = value
    return numbers
