"""Tables whose columns have types: what they share, and those that are in memory."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from refield.io.frames import sky_frame
from refield.io.sources import Source
from refield.io.tables.cells import parse_number, parse_sexagesimal
from refield.io.tables.table import Table
from refield.support.arrays import Array

# A wider column is a spectrum or a row of pixels, and not a vector.
_WIDEST_VECTOR = 16
_FRAME_KEYS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
# CDS gives each part of a position its own column.
_SEXAGESIMAL = {"RA": ("RAh", "RAm", "RAs"), "DEC": ("DEd", "DEm", "DEs")}


class TypedTable(Table):
    """A table whose format gives each column a type.

    Further columns are added after the file's own: the components of vectors, as ``Pos_1`` and so
    on, and angles that are joined from their parts. `shapes` are those of each column's cells.
    """

    def __init__(
        self,
        source: Source,
        labels: Sequence[str] | int,
        *,
        units: Iterable[Any] = (),
        shapes: Iterable[tuple[int, ...]] = (),
        comments: str = "",
    ) -> None:
        super().__init__(source, labels, comments=comments)
        for n, unit in enumerate(units):
            self.units[n] = ("" if unit is None else str(unit).strip()) or self.units[n]
        #: For each added column, the stored ones that make it, and how.
        self._added: dict[int, tuple[list[int], Callable[..., Array]]] = {}
        for n, shape in enumerate(shapes):
            for k in range(shape[0]) if len(shape) == 1 and 1 < shape[0] <= _WIDEST_VECTOR else ():
                self._add(f"{self.names[n]}_{k + 1}", self.units[n], [n], partial(_component, k))
        for name, parts in _SEXAGESIMAL.items():
            signs = ["DE-"] if name == "DEC" else []
            if {*parts[:2], *signs} <= set(self.names) and name not in map(str.upper, self.names):
                found = [self.names.index(x) for x in (*signs, *parts) if x in self.names]
                self._add(name, "deg", found, _declination if signs else _right_ascension)

    @abstractmethod
    def stored(self, columns: Sequence[int]) -> list[Any]:
        """The file's own columns, in their own types; perhaps masked."""

    def _read(self, columns: Sequence[int], angles: Mapping[int, bool]) -> list[Array]:
        recipes = [self._added.get(n, ([n], np.asanyarray)) for n in columns]
        needed = {n for parts, _ in recipes for n in parts}
        # Astropy can store a column's mask beside it.
        names = {n: f"{self.names[n]}.mask" for n in needed}
        masks = {n: self.names.index(name) for n, name in names.items() if name in self.names}
        wanted = sorted({*needed, *masks.values()})
        stored = dict(zip(wanted, self.stored(wanted), strict=True))
        for n, mask in masks.items():
            stored[n] = np.ma.masked_array(stored[n], np.asarray(stored[mask], bool))
        arrays = []
        for n in columns:
            parts, make = recipes.pop(0)
            arrays.append(self._numbers(n, make(*(stored[k] for k in parts)), angles))
            for k in set(parts).difference(*(later for later, _ in recipes)):
                del stored[k]  # So the table is never held twice.
        if len({len(each) for each in arrays}) > 1:
            raise self.source.error("its columns differ in length.")
        return arrays

    def _entries(self, column: int) -> list[tuple[Any, str, str]]:
        parts = self._added[column][0] if column in self._added else [column]
        if (mask := f"{self.names[column]}.mask") in self.names:
            parts = [*parts, self.names.index(mask)]
        return [self._entry(n) for n in parts]

    def _entry(self, stored: int) -> tuple[Any, str, str]:
        return self.place, "column", self.names[stored]

    def _add(self, name: str, unit: str, parts: list[int], make: Callable[..., Array]) -> None:
        if name not in self.names:
            self._added[len(self.names)] = parts, make
            self.names.append(name)
            self.units.append(unit)

    def _numbers(self, column: int, cells: Any, angles: Mapping[int, bool]) -> Array:
        name, values = self.names[column], np.asarray(cells)
        masked = np.ma.getmaskarray(cells).ravel() if np.ma.isMaskedArray(cells) else None
        if values.ndim > 1 and 1 in (len(values), values[:1].size):
            values = values.ravel()  # One row of vectors, as IDL writes tables.
        if values.dtype == object and not any(np.ndim(cell) for cell in values[:1]):
            values = np.array([x.decode() if isinstance(x, bytes) else str(x) for x in values])
        if values.ndim != 1 or values.dtype.kind not in "biufSU":
            parts = (
                f" Name one of its parts, such as {name}_1." if f"{name}_1" in self.names else ""
            )
            raise self.source.error(f"column '{name}' does not hold one real number a row.{parts}")
        if values.dtype.kind in "biuf":
            numbers = np.array(values, float)
        else:
            text = (
                values.astype(str) if masked is None else np.where(masked, "", values.astype(str))
            )
            numbers = np.array([self._parsed(column, *each, angles) for each in enumerate(text)])
        if masked is not None:
            numbers[masked] = np.nan
        return numbers

    def _parsed(self, column: int, row: int, cell: str, angles: Mapping[int, bool]) -> float:
        value = parse_number(cell)
        if value is None and column in angles:
            value = parse_sexagesimal(cell, hours=angles[column])
            self.sexagesimal.add(column)
        if value is None:
            name = self.names[column]
            raise self.source.error(f"row {row + 1} of '{name}' is '{cell}', which is no number.")
        return value


class ArrayTable(TypedTable):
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
        shapes = [cell_shape(column.shape) for column in self._columns]
        super().__init__(source, names or len(self._columns), shapes=shapes)

    def stored(self, columns: Sequence[int]) -> list[Any]:
        return [self._columns[n] for n in columns]


class ColumnTable(TypedTable):
    """Columns by name, perhaps with units and masks."""

    def __init__(self, source: Source, columns: Any) -> None:
        if not hasattr(columns, "keys"):
            raise source.error(f"give a file or columns by name, not a {type(columns).__name__}.")
        named = {str(name): columns[name] for name in columns.keys()}  # noqa: SIM118
        frames = {}
        for name in [name for name, column in named.items() if hasattr(column, "icrs")]:
            sky, frames[f"{name}.ra"] = _in_own_frame(named.pop(name))
            named |= {f"{name}.ra": sky.lon, f"{name}.dec": sky.lat}
        self._columns = list(named.values())
        super().__init__(
            source,
            list(named),
            units=[getattr(column, "unit", None) for column in self._columns],
            shapes=[cell_shape(getattr(column, "shape", ())) for column in self._columns],
        )
        self.frame_cards = frame_cards(getattr(columns, "meta", None))
        self.keywords = other_keywords(getattr(columns, "meta", None))
        self.column_frames = frames

    def stored(self, columns: Sequence[int]) -> list[Any]:
        chosen = (self._columns[n] for n in columns)
        return [
            np.ma.masked_array(np.asarray(x), np.array(x.mask))
            if isinstance(getattr(x, "mask", None), np.ndarray)
            else np.asarray(x)
            for x in chosen
        ]


def cell_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape of one cell of a column. If there is one row, its cell is the whole column."""
    return tuple(shape[1:]) if len(shape) and shape[0] > 1 else ()


def frame_cards(keywords: Any) -> dict[str, Any]:
    """The keywords of a header, or of a table's metadata, that state an equatorial frame."""
    pairs = keywords.items() if hasattr(keywords, "items") else ()
    return {str(key).upper(): value for key, value in pairs if str(key).upper() in _FRAME_KEYS}


def other_keywords(keywords: Any) -> dict[str, Any]:
    """The rest of them, without astropy's own."""
    pairs = keywords.items() if hasattr(keywords, "items") else ()
    known = (*_FRAME_KEYS, "COMMENTS", "__SERIALIZED_COLUMNS__")
    return {str(key): value for key, value in pairs if str(key).upper() not in known}


def _in_own_frame(sky: Any) -> tuple[Any, dict[str, Any]]:
    """The angles of a ``SkyCoord`` and the cards of their frame, to which any shapes refer."""
    name, equinox = sky.frame.name, getattr(sky.frame, "equinox", None)
    cards: dict[str, Any] = {"RADESYS": "ICRS"}
    if name.startswith("fk") or name.endswith(("galactic", "ecliptic")):
        year = None if equinox is None else round(equinox.jyear, 2)
        cards = {"RADESYS": name.replace("noeterms", "-no-e"), "EQUINOX": year}
    frame = sky_frame(cards)
    moved = sky.transform_to("icrs" if frame is None else frame, merge_attributes=False)
    return moved.spherical, cards


def _component(number: int, vectors: Any) -> Any:
    return vectors[:, number]


def _sixtieths(*parts: Any) -> Array:
    """The sum of whole units, minutes and seconds. The seconds may be blank."""
    blanks = (np.nan, np.nan, 0.0)
    filled: list[Any] = [np.ma.masked_invalid(np.ma.asarray(x, float)) for x in parts]
    return np.sum([x.filled(blanks[n]) / 60**n for n, x in enumerate(filled)], axis=0)


def _right_ascension(*parts: Any) -> Array:
    return 15 * _sixtieths(*parts)


def _declination(signs: Any, *parts: Any) -> Array:
    south = np.char.strip(np.ma.filled(np.ma.asarray(signs).astype(str), "")) == "-"
    return np.where(south, -1, 1) * _sixtieths(*parts)
