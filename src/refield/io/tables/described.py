"""Text that describes its own columns, which astropy reads: ECSV, CDS, MRT, IPAC and VOTable."""

import io
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import yaml

from refield.io.encodings import open_text
from refield.io.sources import Source
from refield.io.tables.cells import BLANKS
from refield.io.tables.typed import ColumnTable, TypedTable, frame_cards
from refield.support.errors import InputError, suggest

_BLOCK_CHARACTERS = 2_000_000
_LONGEST_HEADER = 20_000  # Lines.
_BYTE_BY_BYTE = re.compile(r"byte-by-byte description of file:?\s*(.*)", re.IGNORECASE)
_RULE = re.compile(r"(-{6,}|={7,})\s*")
_FILLED = sorted({(case(blank), "0") for blank in BLANKS for case in (str, str.upper, str.title)})


class Description:
    """Astropy's YAML header of a table, as ECSV, HDF5 and Parquet files hold it."""

    def __init__(self, text: str) -> None:
        # The base loader builds strings only, whatever tags the file has.
        header = yaml.load(text, yaml.BaseLoader) or {}
        self.columns: list[dict[str, Any]] = header.get("datatype", [])
        self.delimiter = header.get("delimiter", " ")
        #: As they are spelt: astropy would take the h of Mpc/h for an hour.
        self.units = {column["name"]: column.get("unit") for column in self.columns}
        meta = header.get("meta") or {}
        meta = {k: v for pair in meta for k, v in pair.items()} if isinstance(meta, list) else meta
        self.frame_cards = frame_cards(meta)
        for column in meta.get("__serialized_columns__", {}).values():
            if column.get("frame") in ("fk4", "fk5", "fk4noeterms"):
                days = sum(float(column.get("equinox", {}).get(x, 0)) for x in ("jd1", "jd2"))
                self.frame_cards = {
                    "RADESYS": column["frame"].replace("noeterms", "-no-e"),
                    "EQUINOX": days and round(2000 + (days - 2451545) / 365.25, 2),
                }


def described_table(source: Source) -> TypedTable | None:
    """The table, if the text is of one of these formats."""
    with open_text(source) as text:
        first = text.readline(4096)
        if first.lstrip().startswith("<") and "<VOTABLE" in (first + text.read(8192)).upper():
            return _votable(source)
    with open_text(source) as text:
        lines = list(islice(text, 400))
        described = any(map(_BYTE_BY_BYTE.match, lines))
        if described or first.startswith(("# %ECSV", "\\", "|")):
            lines += islice(text, _LONGEST_HEADER)
    if first.startswith("# %ECSV"):
        return _ecsv(source, lines)
    if described:
        end = max((n for n, line in enumerate(lines, 1) if _RULE.fullmatch(line)), default=0)
        if any(line.startswith("(End)") for line in lines):
            raise source.error("this describes other files. Name the one with the data.")
        return _Blocks(source, lines[:end], end, lines[end : end + 1], format="cds")
    if end := _ipac_header(lines):
        return _Blocks(source, lines[:end], end, lines[end : end + 1], format="ipac")
    if header := _from_readme(source):
        return _Blocks(source, header, 0, lines[:1], format="cds")
    return None


class _Blocks(TypedTable):
    """Astropy reads the `header` and a block of the lines after the first `skip` at a time."""

    def __init__(
        self, source: Source, header: list[str], skip: int, rows: list[str], **options: Any
    ) -> None:
        self.source, self._header, self._skip = source, header, skip
        described = options.pop("described", None)
        self._options: dict[str, Any] = options | {"guess": False}
        sample = self._table_of(rows)
        self._stored_names, columns = sample.colnames, list(sample.itercols())
        super().__init__(
            source,
            sample.colnames,
            units=[described.units[x.name] if described else x.unit for x in columns],
            shapes=[column.shape[1:] for column in columns],
            comments="".join(header),
        )
        keywords = {key: x.get("value") for key, x in sample.meta.get("keywords", {}).items()}
        self.frame_cards = described.frame_cards if described else frame_cards(keywords)
        angles = (x for x in columns if x.name.upper().startswith("RA") and x.description)
        if any("1950" in x.description for x in islice(angles, 1)):
            self.frame_cards = {"EQUINOX": 1950}

    def stored(self, columns: Sequence[int]) -> list[Any]:
        names = [self._stored_names[n] for n in columns]
        blocks: list[list[Any]] = [[] for _ in names]
        quoting, held = self._options["format"] == "ecsv", 0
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
        return [np.ma.concatenate(block) if block else np.empty(0) for block in blocks]

    def _table_of(self, rows: list[str]) -> Any:
        from astropy.io import ascii

        lines = [line.rstrip("\n\x1a") for line in (*self._header, *rows)]
        with _refusing(self.source, self._options["format"].upper()):
            return ascii.read(lines, **self._options)


def _ecsv(source: Source, lines: list[str]) -> TypedTable:
    """Its metadata are left out, so that astropy builds no objects from them."""
    end = next((n for n, x in enumerate(lines) if x.strip() and not x.startswith("#")), len(lines))
    with _refusing(source, "ECSV"):
        described = Description("".join(x[2:] for x in lines[1:end] if x.startswith("# ")))
        kept = ("name", "datatype", "subtype")
        columns = [{key: x[key] for key in kept if key in x} for x in described.columns]
        plain = json.dumps({"datatype": columns, "delimiter": described.delimiter})
        header = ["# %ECSV 1.0\n", "# ---\n", f"# {plain}\n", lines[end]]
    rows = [x for x in lines[end + 1 : end + 2] if not x.count('"') % 2]
    options = {"format": "ecsv", "fill_values": _FILLED, "described": described}
    table = _Blocks(source, header, end + 1, rows, **options)
    table.comments = "".join(lines[: end + 1])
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


def _votable(source: Source) -> TypedTable:
    from astropy.io import votable

    with source.open() as file:
        content = file.read()
    source.require_memory(len(content) // 8)
    if re.search(rb"<(\w+:)?STREAM[^>]*href", content):
        raise source.error("its rows lie at another address. Save it with the rows inside.")
    with _refusing(source, "VOTable"):
        document = votable.parse(io.BytesIO(content), verify="ignore")
        tables = [each for each in document.iter_tables() if each.fields]
        names = [each.name or each.ID or str(n) for n, each in enumerate(tables, 1)]
        wanted = source.parts[0] if source.parts else names[0] if len(names) == 1 else None
        if wanted not in names:
            hint = suggest(wanted or "", names) if names else "It has none."
            raise source.error(f"name one of its tables in brackets. {hint}")
        chosen = tables[names.index(wanted)]
        table = ColumnTable(source, chosen.to_table(use_names_over_ids=True))
    systems = {each.ID: each for each in document.iter_coosys()}
    angles = [x for x in chosen.fields if re.match(r"_?(ra|alpha)", x.name or "", re.IGNORECASE)]
    used = [systems[x.ref] for x in angles if x.ref in systems] or list(systems.values())
    if used and (system := str(used[0].system).upper()).removeprefix("EQ_") in ("FK4", "FK5"):
        table.frame_cards = {"RADESYS": system[-3:], "EQUINOX": used[0].equinox}
    return table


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
