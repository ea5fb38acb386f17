"""Delimited and whitespace tables, read a block of lines at a time."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from refield.io.encodings import open_text
from refield.io.sources import Source
from refield.io.tables.cells import parse_number, parse_sexagesimal, split_line
from refield.io.tables.table import Table
from refield.io.tables.text_layout import find_layout
from refield.support.arrays import Array
from refield.support.errors import warn

_SNIFFED_ROWS = 200
_BLOCK_CHARACTERS = 4_000_000
_PLAINLY_A_ROW = re.compile(r'[\s"]*[-+]?[^\W_]')


class TextTable(Table):
    """A table in loose text, whose layout has to be worked out."""

    def __init__(self, source: Source) -> None:
        lines, rows = [], 0
        with open_text(source) as text:
            for line in text:
                lines.append(line)
                rows += bool(split_line(line, None))
                if rows == _SNIFFED_ROWS:
                    break
        self._layout = layout = find_layout(source, lines)
        super().__init__(source, layout.labels or layout.width, comments=layout.preamble)
        #: An estimate, and too low for a compressed file.
        self._rows = source.path.stat().st_size // max(map(len, lines[layout.skip :]))

    def _read(self, columns: Sequence[int], angles: Mapping[int, bool]) -> list[Array]:
        self.source.require_memory(self._rows * len(columns))
        blocks, skipped = [], self._layout.commented
        with open_text(self.source) as text:
            number = sum(1 for _ in islice(text, self._layout.skip))
            while lines := text.readlines(_BLOCK_CHARACTERS):
                block = self._read_quickly(lines, columns, angles)
                if block is None:
                    block = self._read_carefully(lines, number, columns, angles)
                blocks.append(block)
                if self._layout.named:
                    skipped += sum(map(self._layout.is_commented_row, lines))
                number += len(lines)
        if skipped:
            warn(
                f"{self.source}: {skipped} lines that look like rows were taken for comments. If "
                "their first character is part of a name, put the name in double quotes."
            )
        # Blocks are freed column by column, so that the table is never held twice.
        return [np.concatenate([block.pop(0) for block in blocks]) for _ in columns]

    def _read_quickly(
        self, lines: list[str], columns: Sequence[int], angles: Mapping[int, bool]
    ) -> list[Array] | None:
        """NumPy's reader; None if a line is out of the ordinary, or has a fault to report."""
        layout = self._layout
        lines = [line for line in lines if _PLAINLY_A_ROW.match(line) or layout.cells(line)]
        if layout.spread or not lines:
            return None
        # With every column in the type, NumPy checks the length of each row.
        fields = [(f"c{n}", float if n in columns else "U1") for n in range(layout.width)]
        lenient: Any = {n: partial(self._value, column=n, line=0, angles=angles) for n in columns}
        options: dict[str, Any] = {
            "comments": None,
            "delimiter": layout.delimiter,
            "quotechar": '"',
        }
        for converters in (None, lenient) if layout.decimal == "." else (lenient,):
            with suppress(ValueError):
                rows = np.loadtxt(lines, fields, converters=converters, ndmin=1, **options)
                # A stray quote would swallow the lines after it.
                return [rows[f"c{n}"].copy() for n in columns] if len(rows) == len(lines) else None
        return None

    def _read_carefully(
        self, lines: list[str], before: int, columns: Sequence[int], angles: Mapping[int, bool]
    ) -> list[Array]:
        layout = self._layout
        rows = []
        for number, line in enumerate(lines, before + 1):
            cells = layout.cells(line)
            if not cells:
                continue
            if len(cells) < layout.width or any(cells[layout.width :]):
                raise self.source.error(
                    f"line {number} has {len(cells)} cells, but the table has {layout.width} "
                    f"columns: '{line.strip()[:60]}'. Mend the line (nan fills a gap, quotes hold "
                    "a name together), or start it with #."
                )
            rows.append([self._value(cells[n], n, number, angles) for n in columns])
        return [column.copy() for column in np.reshape(rows, (-1, len(columns))).T]

    def _value(self, cell: str, column: int, line: int, angles: Mapping[int, bool]) -> float:
        value = parse_number(cell, decimal=self._layout.decimal)
        if value is None and column in angles:
            value = parse_sexagesimal(cell, hours=angles[column])
            if value is not None:
                self.sexagesimal.add(column)
        if value is None and set(cell) == {"*"}:
            return math.nan  # Fortran's overflow.
        if value is None:
            raise self.source.error(
                f"line {line} has '{cell[:40]}' in column '{self.names[column]}', which is not a "
                "number. Write plain numbers, with one kind of decimal mark and no thousands "
                "separators, or start the line with #."
            )
        return value
