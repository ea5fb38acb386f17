"""FITS, HDF5 and Parquet tables, of which only the wanted columns are held."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import yaml

from refield.io.fits_files import extension_name, place_of, use_extensions
from refield.io.fits_values import ascii_values, column_values, image_values, read_column
from refield.io.sources import HDF5_DESCRIPTION, Source, as_text, hdf5_members
from refield.io.tables.described import Description
from refield.io.tables.typed import ArrayTable, TypedTable, cell_shape, frame_cards
from refield.support import ledger

_BLOCK_BYTES = 1 << 23


def fits_table(source: Source) -> TypedTable:
    """The table that is named in brackets, or the first; failing that, an image."""
    with source.open_fits() as hdus:
        hdu = _table_hdu(source, hdus)
        if hdu.is_image:
            return ArrayTable(source, image_values(hdu.header, hdu.data))
        return _FitsTable(source, hdus, hdu)


def _table_hdu(source: Source, hdus: Any) -> Any:
    if source.parts:
        return source.pick_hdu(hdus, source.parts[0])
    tables = [hdu for hdu in hdus if not hdu.is_image and hdu.name != "LDAC_IMHEAD"]
    found = tables or [hdu for hdu in hdus if hdu.is_image and hdu.shape]
    if not found:
        raise source.error("it holds no table.")
    twins = [hdu for hdu in tables if hdu.columns.names == tables[0].columns.names]
    if len(twins) > 1:
        names = ", ".join(extension_name(hdus, hdu) for hdu in twins)
        raise source.error(f"it has several tables alike. Name one in brackets: {names}.")
    return found[0]


def _description(source: Source, text: str) -> Description:
    with source.reporting_damage(yaml.YAMLError, AttributeError):
        return Description(text, source)


def _yaml_in_comments(header: Any) -> str:
    """The description that astropy keeps in COMMENT cards, for columns such as a ``SkyCoord``."""
    comments = list(header.get("COMMENT", []))
    first, last = (f"--{word}-ASTROPY-SERIALIZED-COLUMNS--" for word in ("BEGIN", "END"))
    if first not in comments or last not in comments:
        return ""
    cards = comments[comments.index(first) + 1 : comments.index(last)]
    # A line is cut after 70 characters, and a backslash then says that it goes on.
    return "".join(x[:70] if x[70:] == "\\" else f"{x}\n" for x in cards)


class _FitsTable(TypedTable):
    def __init__(self, source: Source, hdus: Any, hdu: Any) -> None:
        columns, header = hdu.columns, hdu.header
        self._number, self._binary = hdus.index(hdu), header["XTENSION"] != "TABLE"
        shapes = [cell_shape((header["NAXIS2"], *columns.dtype[x].shape)) for x in columns.names]
        # Astropy keeps a unit that FITS has no name for, such as kpc/h, in its description alone.
        described = _description(source, _yaml_in_comments(header))
        units = [x.unit or described.units.get(x.name) for x in columns]
        super().__init__(source, columns.names, units=units, shapes=shapes, comments=repr(header))
        self.place = place_of(hdu) or source
        stating = header if frame_cards(header) else hdus[0].header
        general = {key: stating[key] for key in frame_cards(stating)}
        own = {}
        for n, name in enumerate(self.names[: len(columns)], 1):
            keys = {"RADESYS": f"RADE{n}", "EQUINOX": f"EQUI{n}"}
            if stated := {key: header[card] for key, card in keys.items() if card in header}:
                own[name] = general | stated
        # A column that states no frame is taken to share that of the first one that does.
        self.frame_cards = next(iter(own.values()), general)
        self.column_frames = described.column_frames | own

    def stored(self, columns: Sequence[int]) -> list[Any]:
        with self.source.open_fits() as hdus:
            hdu = hdus[self._number]
            use_extensions(self.source.path, hdus, [hdu])
            self.source.require_memory(hdu.header["NAXIS2"] * len(columns))
            wanted = [hdu.columns[n] for n in columns]
            if self._binary and any(x.format.format not in "BIJKEDA" for x in wanted):
                return [np.array(read_column(hdu, n)) for n in columns]
            stored, arrays = self._stream(hdu, wanted), []
            for column in wanted:
                values = stored.pop(0)
                if not self._binary:
                    values = ascii_values(column, values)
                elif values.dtype.kind != "S":
                    values = column_values(column, values)
                arrays.append(values)
            return arrays

    def wcs_of(self, columns: Sequence[int]) -> Any:
        from astropy.wcs import WCS

        numbers = [n + 1 for n in columns]
        with self.source.open_fits() as hdus:
            header = hdus[self._number].header
            if not all(header.get(f"TCTYP{n}") for n in numbers):
                return None
            wcs = WCS(header, keysel=["pixel"], colsel=numbers)
            of_wcs = re.compile(rf"TC[A-Z]{{3}}({numbers[0]}|{numbers[1]})")
            for key in filter(of_wcs.fullmatch, header):
                ledger.used(self.place, ledger.KEY, key)
        if not wcs.has_celestial:
            return None
        return wcs if numbers[0] < numbers[1] else wcs.swapaxes(0, 1)

    def _stream(self, hdu: Any, wanted: list[Any]) -> list[Any]:
        """The stored values. Rows come in blocks, so the other columns are never held."""
        header = hdu.header
        if self._binary:
            row = hdu.columns.dtype.newbyteorder(">")
        else:
            fields = {x.name: (f"S{x.format.width}", x.start - 1) for x in wanted}
            formats, offsets = zip(*fields.values(), strict=True)
            layout = {"names": list(fields), "formats": formats, "offsets": offsets}
            row = np.dtype(layout | {"itemsize": header["NAXIS1"]})  # type: ignore[call-overload]
        count, step = header["NAXIS2"], max(1, _BLOCK_BYTES // row.itemsize)
        stored = [np.empty(count, row[column.name]) for column in wanted]
        with self.source.open() as file:
            file.seek(hdu.fileinfo()["datLoc"])
            for start in range(0, count, step):
                rows = min(step, count - start)
                block = np.frombuffer(file.read(rows * row.itemsize), row, rows)
                for values, column in zip(stored, wanted, strict=True):
                    values[start : start + rows] = block[column.name]
        return stored


def hdf5_table(source: Source) -> TypedTable:
    """A compound dataset, a group with a dataset for each column, or a plain array."""
    with source.open_hdf5() as root:
        node = source.pick_node(root)
        if hasattr(node, "keys") or node.dtype.names:
            return _Hdf5Table(source, node)
    return ArrayTable(source, source.load_array())


def hdf5_columns(group: Any) -> dict[str, Any]:
    """The datasets of a group that could be columns of one table."""
    members = {name: group.get(name) for name in hdf5_members(group)}
    return {
        name: each
        for name, each in members.items()
        if getattr(each, "shape", None) and not each.dtype.names
    }


class _Hdf5Table(TypedTable):
    def __init__(self, source: Source, node: Any) -> None:
        self._place, described = node.name, Description("", source)
        self._is_group = hasattr(node, "keys")
        if hasattr(node, "keys"):
            columns = hdf5_columns(node)
            if not columns or "axis0" in columns:
                raise source.error(
                    "it is a table of pandas' fixed format. Save it with to_parquet."
                    if columns
                    else f"name one of its tables in brackets: {', '.join(hdf5_members(node))}."
                )
            shapes = [cell_shape(each.shape) for each in columns.values()]
            units = [source.unit_of(each) for each in columns.values()]
        else:
            columns = dict.fromkeys(node.dtype.names)
            shapes = [cell_shape((*node.shape, *node.dtype[name].shape)) for name in columns]
            if (lines := node.file.get(node.name + HDF5_DESCRIPTION)) is not None:
                described = _description(source, "\n".join(line.decode() for line in lines[()]))
            units = [described.units.get(name) for name in columns]
        self._stored_names = list(columns)
        super().__init__(source, self._stored_names, units=units, shapes=shapes)
        stated = frame_cards({key: as_text(node.attrs[key]) for key in node.attrs})
        self.frame_cards, self.keywords = described.frame_cards | stated, described.keywords
        for key in (key for key in node.attrs if key.upper() in stated):
            ledger.used(source, ledger.KEY, key)
        self.column_frames = described.column_frames

    def _entry(self, stored: int) -> tuple[Any, str, str]:
        if not self._is_group:
            return super()._entry(stored)
        return self.place, "array", f"{self._place}/{self._stored_names[stored]}".lstrip("/")

    def stored(self, columns: Sequence[int]) -> list[Any]:
        names = [self._stored_names[n] for n in columns]
        with self.source.open_hdf5() as root:
            node = root[self._place]
            if not hasattr(node, "keys"):
                self.source.require_memory(node.size * len(names))
                rows = self.source.checked_dataset(node).fields(names)[()]
                return [rows[name] for name in names]
            self.source.require_memory(sum(node[name].size for name in names))
            return [self.source.dataset_values(node[name]) for name in names]


class ParquetTable(TypedTable):
    """A Parquet file. A column of lists that all have one length counts as a vector."""

    def __init__(self, source: Source) -> None:
        self.source = source
        with self._opened() as file:
            schema, self._rows = file.schema_arrow, file.metadata.num_rows
            lists = [x.name for x in schema if _is_list(x.type)]
            first = next(file.iter_batches(64, columns=lists), None) if lists else None
            widths = {name: _width(first[name]) for name in lists} if first else {}
        self._stored_names = schema.names
        text = (schema.metadata or {}).get(b"table_meta_yaml", b"").decode()
        described = _description(source, text)
        units = [
            described.units.get(x.name) or (x.metadata or {}).get(b"unit", b"").decode()
            for x in schema
        ]
        shapes = [(widths[name],) if name in widths else () for name in schema.names]
        super().__init__(source, schema.names, units=units, shapes=shapes)
        self.frame_cards, self.column_frames = described.frame_cards, described.column_frames
        own = {x.decode(errors="replace"): y for x, y in (schema.metadata or {}).items()}
        layout = ("table_meta_yaml", "pandas", "ARROW:", "table::")
        self.keywords = described.keywords | {
            key: as_text(value) for key, value in own.items() if not key.startswith(layout)
        }

    def stored(self, columns: Sequence[int]) -> list[Any]:
        self.source.require_memory(self._rows * len(columns))
        with self._opened() as file:
            return [self._plain(file.read([self._stored_names[n]])[0], n) for n in columns]

    def _plain(self, column: Any, number: int) -> Any:
        """A column as a NumPy array, in which nulls are NaN or None."""
        import pyarrow
        from pyarrow import compute

        if pyarrow.types.is_dictionary(column.type):  # Its nulls would take a neighbour's value.
            column = column.cast(column.type.value_type)
        if _is_list(column.type):
            present, width = ~column.is_null().to_numpy(), _width(column)
            if len(compute.unique(compute.list_value_length(column.drop_null()))) > 1:
                raise self.source.error(f"the lists of '{self.names[number]}' differ in length.")
            vectors = np.full((len(column), width), np.nan)
            vectors[present] = compute.list_flatten(column).to_numpy().reshape(-1, width)
            return vectors
        if pyarrow.types.is_decimal(column.type) or pyarrow.types.is_boolean(column.type):
            column = column.cast("float64")
        return column.to_numpy()

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        from pyarrow import ArrowException, parquet

        with self.source.reporting_damage(ArrowException), self.source.open() as file:
            yield parquet.ParquetFile(file, page_checksum_verification=True)


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field")


def _width(lists: Any) -> int:
    return len(present[0]) if len(present := lists.drop_null()) else 0
