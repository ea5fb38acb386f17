"""Text that describes its own columns, which astropy reads: ECSV, CDS, MRT, IPAC and VOTable."""

import gc
import io
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import yaml

from refield.io.encodings import open_text
from refield.io.sources import Source
from refield.io.tables.cells import BLANKS
from refield.io.tables.typed import ColumnTable, TypedTable, frame_cards, other_keywords
from refield.support.errors import InputError, suggest
from refield.support.limits import require_modest_yaml

_BLOCK_CHARACTERS = 2_000_000
_LONGEST_HEADER = 20_000  # Lines.
_BYTE_BY_BYTE = re.compile(r"byte-by-byte description of file:?\s*(.*)", re.IGNORECASE)
_RULE = re.compile(r"(-{6,}|={7,})\s*")
_VOTABLE_ROWS = re.compile(rb"<((?:\w+:)?DATA)\s*>.*?</\1\s*>", re.DOTALL)
_VOTABLE_FRAMES = re.compile(r"ICRS|FK[45]|ECL.*|(SUPER_?)?GALACTIC")
_FILLED = sorted({(case(blank), "0") for blank in BLANKS for case in (str, str.upper, str.title)})


class Description:
    """Astropy's YAML header of a table, as ECSV, FITS, HDF5 and Parquet files hold it."""

    def __init__(self, text: str, source: Source) -> None:
        require_modest_yaml(text, f"{source}, in its header", yaml.BaseLoader)
        # The base loader builds strings only, whatever tags the file has.
        header = yaml.load(text, yaml.BaseLoader) or {}
        self.columns: list[dict[str, Any]] = header.get("datatype", [])
        self.delimiter = header.get("delimiter", " ")
        #: As they are spelt: astropy would take the h of Mpc/h for an hour.
        self.units = {column["name"]: column.get("unit") for column in self.columns}
        meta = header.get("meta") or {}
        meta = {k: v for pair in meta for k, v in pair.items()} if isinstance(meta, list) else meta
        self.frame_cards = frame_cards(meta)
        self.keywords = other_keywords(meta)
        #: The frame of each stored ``SkyCoord``, by the name of its longitude's column.
        self.column_frames: dict[str, dict[str, Any]] = {}
        for name, column in meta.get("__serialized_columns__", {}).items():
            if frame := column.get("frame"):
                days = sum(float(column.get("equinox", {}).get(x, 0)) for x in ("jd1", "jd2"))
                cards = {
                    "RADESYS": frame.replace("noeterms", "-no-e"),
                    "EQUINOX": days and round(2000 + (days - 2451545) / 365.25, 2),
                }
                self.column_frames |= {f"{name}.{x}": cards for x in ("ra", "l", "lon", "sgl")}


def described_table(source: Source) -> TypedTable | None:
    """The table, if the text is of one of these formats. Only its header is parsed."""
    with open_text(source) as text:
        first = text.readline(4096)
        if first.lstrip().startswith("<") and "<VOTABLE" in (first + text.read(8192)).upper():
            return _VOTable(source)
        text.seek(0)
        if first.startswith("# %ECSV"):
            return _ecsv(source, text)
        lines = list(islice(text, 400))
        described = any(map(_BYTE_BY_BYTE.match, lines))
        if described or first.startswith(("\\", "|")):
            lines += islice(text, _LONGEST_HEADER)
    if described:
        end = max((n for n, line in enumerate(lines, 1) if _RULE.fullmatch(line)), default=0)
        if any(line.startswith("(End)") for line in lines):
            raise source.error("this describes other files. Name the one with the data.")
        return _Blocks(source, "cds", lines[:end], end, lines[end : end + 1])
    if end := _ipac_header(lines):
        return _Blocks(source, "ipac", lines[:end], end, lines[end : end + 1])
    if header := _from_readme(source):
        return _Blocks(source, "cds", header, 0, lines[:1])
    return None


class _Blocks(TypedTable):
    """A table that astropy reads in the format `kind`, a block of lines at a time.

    Each block is put below `header`. The file's rows start after `skip` lines, and the first of
    them, `rows`, show the columns. `units` replace those that astropy would give.
    """

    def __init__(
        self,
        source: Source,
        kind: str,
        header: list[str],
        skip: int,
        rows: list[str],
        units: Mapping[str, str | None] | None = None,
    ) -> None:
        self.source, self._kind, self._header, self._skip = source, kind, header, skip
        sample = self._table_of(rows)
        self._stored_names, columns = sample.colnames, list(sample.itercols())
        super().__init__(
            source,
            sample.colnames,
            units=[units[x.name] if units else x.unit for x in columns],
            shapes=[column.shape[1:] for column in columns],
            comments="".join(header),
        )
        keywords = {key: x.get("value") for key, x in sample.meta.get("keywords", {}).items()}
        self.frame_cards, self.keywords = frame_cards(keywords), other_keywords(keywords)
        angles = (x for x in columns if x.name.upper().startswith("RA") and x.description)
        if any("1950" in x.description for x in islice(angles, 1)):
            self.frame_cards = {"EQUINOX": 1950}

    def stored(self, columns: Sequence[int]) -> list[Any]:
        names = [self._stored_names[n] for n in columns]
        blocks: list[list[Any]] = [[] for _ in names]
        quoting, held = self._kind == "ecsv", 0
        with open_text(self.source) as text:
            for _ in islice(text, self._skip):
                pass
            while lines := text.readlines(_BLOCK_CHARACTERS):
                # A quoted cell may hold a line break.
                unpaired = quoting and sum(line.count('"') for line in lines) % 2
                while unpaired and (line := text.readline()):
                    lines.append(line)
                    unpaired = (unpaired + line.count('"')) % 2
                self.source.require_memory(held := held + len(lines) * len(names))
                # With include_names, astropy would look for nulls in the wrong columns.
                table = self._table_of(lines)
                for block, name in zip(blocks, names, strict=True):
                    block.append(np.ma.masked_array(table[name].data))
                if len(blocks[0]) > 1:
                    gc.collect()  # Astropy's reader holds every cell in a cycle of references.
        return [np.ma.concatenate(block) if block else np.empty(0) for block in blocks]

    def _table_of(self, rows: list[str]) -> Any:
        from astropy.io import ascii

        lines = [line.rstrip("\n\x1a") for line in (*self._header, *rows)]
        blanks = {"fill_values": _FILLED} if self._kind == "ecsv" else {}
        with _refusing(self.source, self._kind.upper()):
            return ascii.read(lines, format=self._kind, guess=False, **blanks)


def _ecsv(source: Source, text: Iterator[str]) -> TypedTable:
    """An ECSV table. Astropy is not shown its metadata, so that it builds no objects from them."""
    lines = []
    for line in text:
        lines.append(line)
        if line.strip() and not line.startswith("#"):  # The names of the columns.
            break
    else:
        raise source.error("this ECSV table is damaged (it ends in its header). Write it again.")
    with _refusing(source, "ECSV"):
        described = Description("".join(x[2:] for x in lines[1:-1] if x.startswith("# ")), source)
        kept = ("name", "datatype", "subtype")
        columns = [{key: x[key] for key in kept if key in x} for x in described.columns]
        plain = json.dumps({"datatype": columns, "delimiter": described.delimiter})
    header = ["# %ECSV 1.0\n", "# ---\n", f"# {plain}\n", lines[-1]]
    rows = [x for x in islice(text, 1) if not x.count('"') % 2]
    table = _Blocks(source, "ecsv", header, len(lines), rows, described.units)
    table.comments, table.keywords = "".join(lines), described.keywords
    table.frame_cards, table.column_frames = described.frame_cards, described.column_frames
    return table


def _ipac_header(lines: list[str]) -> int:
    """Its length, or 0. IPAC has bars round its headings, and none in its rows."""
    start = next((n for n, x in enumerate(lines) if x.strip() and not x.startswith("\\")), 0)
    end = next((n for n, x in enumerate(lines[start:], start) if not x.startswith("|")), start)
    rows = [line for line in lines[end : end + 20] if line.strip()]
    plain = rows and all(line.startswith(" ") and "|" not in line for line in rows)
    return end if plain and 1 <= end - start <= 4 else 0


def _from_readme(source: Source) -> list[str]:
    """The description of this file in a CDS ``ReadMe`` beside it."""
    readme = Source(source.path.with_name("ReadMe"))
    if not readme.is_file():
        return []
    with open_text(readme) as text:
        lines = text.readlines()
    name = source.path.name.removesuffix(".gz")
    for start, line in enumerate(lines):
        patterns = re.split(r"[,\s]+", match[1]) if (match := _BYTE_BY_BYTE.match(line)) else []
        if any(each and source.path.with_name(name).match(each) for each in patterns):
            rules = [n for n, x in enumerate(lines[start:], start + 1) if _RULE.fullmatch(x)]
            return lines[start : rules[2]] if len(rules) > 2 else []
    return []


class _VOTable(TypedTable):
    """Its description is parsed when it is opened, and its rows once, when they are first read."""

    def __init__(self, source: Source) -> None:
        self.source = source
        document, chosen, empty = self._parse(rows=False)
        columns = list(empty.itercols())
        units, shapes = [x.unit for x in columns], [x.shape[1:] for x in columns]
        super().__init__(source, empty.colnames, units=units, shapes=shapes)
        self.keywords = {each.name: each.value for each in chosen.params}
        systems = {
            each.ID: {"RADESYS": name, "EQUINOX": each.equinox}
            for each in document.iter_coosys()
            if _VOTABLE_FRAMES.fullmatch(name := str(each.system).upper().removeprefix("EQ_"))
        }
        fields = zip(self.names, chosen.fields, strict=False)
        self.column_frames = {name: systems[x.ref] for name, x in fields if x.ref in systems}
        # A column that refers to no system is taken to be in the file's first.
        if (first := next(iter(systems.values()), {})).get("RADESYS") in ("FK4", "FK5"):
            self.frame_cards = first

    def stored(self, columns: Sequence[int]) -> list[Any]:
        return self._rows.stored(columns)

    @cached_property
    def _rows(self) -> ColumnTable:
        return ColumnTable(self.source, self._parse(rows=True)[2])

    def _parse(self, *, rows: bool) -> tuple[Any, Any, Any]:
        """The document, its chosen table, and that as an astropy ``Table``."""
        from astropy.io import votable

        source = self.source
        with source.open() as file:
            content = file.read()
        source.require_memory(len(content) // 8)
        # Astropy would fetch such rows. Without its zero bytes, UTF-16 reads as ASCII.
        if re.search(rb"<(\w+:)?STREAM[^>]*href", content.replace(b"\0", b"")):
            raise source.error("its rows lie at another address. Save it with the rows inside.")
        if not rows:
            content = _VOTABLE_ROWS.sub(b"", content)
        with _refusing(source, "VOTable"):
            document = votable.parse(io.BytesIO(content), verify="ignore")
            tables = [each for each in document.iter_tables() if each.fields]
            names = [each.name or each.ID or str(n) for n, each in enumerate(tables, 1)]
            wanted = source.parts[0] if source.parts else names[0] if len(names) == 1 else None
            if wanted not in names:
                hint = suggest(wanted or "", names) if names else "It has none."
                raise source.error(f"name one of its tables in brackets. {hint}")
            chosen = tables[names.index(wanted)]
            return document, chosen, chosen.to_table(use_names_over_ids=True)


@contextmanager
def _refusing(source: Source, name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError) as error:
        cause = " ".join(str(error).split())[:200]
        raise source.error(f"this {name} table is damaged ({cause}). Write it again.") from None
