"""Working out the layout of a text table from its first lines."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from refield.io.sources import Source
from refield.io.tables.cells import (
    COMMENT_MARKS,
    is_blank,
    is_row,
    is_value,
    parse_number,
    split_line,
)
from refield.io.tables.text_headers import find_header

#: None stands for any run of blanks. Where several fit, the first is taken.
_DELIMITERS = ("\t", ";", "|", ",", None)
_POSITION = re.compile(r"_?(ra|dec?)[_ ]?(j?2000|icrs|hms|dms)?\s*([\[(].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """How a text table is laid out."""

    delimiter: str | None
    decimal: str
    width: int
    #: How many lines precede the first row.
    skip: int
    #: The column headings, with any units; empty if there is no header.
    labels: list[str]
    #: Comments and titles above the rows.
    preamble: str
    #: The columns whose positions are spread over three words, as in ``12 30 49.4``.
    spread: tuple[int, ...] = ()
    #: If the first column holds names, the columns that hold numbers. A name may start like a
    #: comment, unless the file's own comments start so.
    numeric: tuple[int, ...] = ()
    marks: tuple[str, ...] = ("#",)
    #: How many of the lines that precede the first row look like rows, but are comments.
    commented: int = 0

    @property
    def named(self) -> bool:
        return bool(self.numeric)

    def cells(self, line: str) -> list[str]:
        """The cells of a row; none for any other line."""
        cells = self._joined(split_line(line, self.delimiter))
        if not cells and self.named and not line.lstrip().startswith(self.marks):
            cells = self._marked_row(line)
        return [] if cells == self.labels else cells

    def is_commented_row(self, line: str) -> bool:
        """Whether a comment could as well be a row. Between blanks, # is always meant as one."""
        doubtful = line.startswith(self.marks) and (self.delimiter or line[0] != "#")
        return bool(self.named and doubtful and self._marked_row(line))

    def _marked_row(self, line: str) -> list[str]:
        cells = self._joined(split_line(line, self.delimiter, ()))
        numbers = [cells[n] for n in self.numeric if n < len(cells)]
        values, blanks = sum(map(is_value, numbers)), sum(map(is_blank, numbers))
        whole = len(cells) >= self.width and not any(cells[self.width :])
        # A mark that is joined to a word is more likely a name's: that row may be a damaged one.
        joined = cells and re.match(r"\W+\w", cells[0].split(" ")[0])
        fits = 2 * (values + blanks) >= len(self.numeric) if joined else whole
        return cells if values and fits and (joined or values + blanks == len(numbers)) else []

    def _joined(self, cells: list[str]) -> list[str]:
        for n in self.spread:
            cells[n : n + 3] = [" ".join(cells[n : n + 3])] if n < len(cells) else []
        return cells


def find_layout(source: Source, lines: list[str]) -> Layout:
    """The layout under which most of `lines` are rows of numbers."""
    shapes = {delimiter: _shape(lines, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(shapes, key=lambda each: shapes[each][0])
    if not shapes[delimiter][0]:
        raise source.error("no rows of numbers were found. Check that it is a table, with data.")
    if delimiter == "," and _commas_are_decimal(lines):
        delimiter = None
    layout = _layout(lines, delimiter, shapes[delimiter][1])
    if delimiter == "\t" and not layout.labels and shapes[None][0] == shapes["\t"][0]:
        # Tabs may only be there to line the columns up.
        spaced = _layout(lines, None, shapes[None][1])
        if spaced.labels or spaced.width < layout.width:
            layout = spaced
    return _with_marked_rows(layout, lines)


def _with_marked_rows(layout: Layout, lines: list[str]) -> Layout:
    """Allow for names such as ``%7``, ``!flagged`` or ``\\alpha Cen`` in the first column."""
    rows = [x for x in map(layout.cells, lines[layout.skip :]) if len(x) >= layout.width]
    numeric = tuple(
        n
        for n in range(layout.width)
        if all(is_value(row[n]) or is_blank(row[n]) for row in rows)
        and any(is_value(row[n]) for row in rows)
    )
    if not numeric or numeric[0] == 0:
        return layout
    layout, skip = replace(layout, numeric=numeric), layout.skip
    above = [line.lstrip() for line in lines[:skip] if not layout.cells(line)]
    used = [mark for mark in COMMENT_MARKS if any(line.startswith(mark) for line in above)]
    layout = replace(layout, marks=tuple({"#", *used}))
    for n in range(skip - 1, -1, -1):
        if len(plain := split_line(lines[n], layout.delimiter)) >= len(layout.labels or [0]):
            break
        skip = n if not plain and layout.cells(lines[n]) else skip
    return replace(layout, skip=skip, commented=sum(map(layout.is_commented_row, lines[:skip])))


def _layout(lines: list[str], delimiter: str | None, width: int) -> Layout:
    rows = [split_line(line, delimiter) for line in lines]
    first = _first_row(rows, width, lambda n: bool(find_header([lines[n]], delimiter, width)))
    above, body = lines[:first], [cells for cells in rows[first:] if cells]
    labels, spread = find_header(above, delimiter, width), tuple[int, ...]()
    if not labels and delimiter is None:
        labels = find_header(above, None, width - 4)
        spread = tuple(n for n, label in enumerate(labels) if _POSITION.fullmatch(label))
        labels, spread = (labels, spread) if len(spread) == 2 else ([], ())
    elif not labels and not any(any(cells[width - 1 :]) for cells in body):
        width -= 1  # Each row ends in a delimiter.
        labels = find_header(above, delimiter, width)
    decimal = _decimal_mark([cell for cells in body for cell in cells])
    return Layout(delimiter, decimal, len(labels) or width, first, labels, "".join(above), spread)


def _first_row(rows: list[list[str]], width: int, is_header: Callable[[int], bool]) -> int:
    """The line at which the data start, below any titles and headers."""
    counts = [sum(map(is_value, cells)) for cells in rows]
    full = [n for n, cells in enumerate(rows) if len(cells) == width and counts[n]]
    usual = sorted(counts[n] for n in full)[len(full) // 2]
    first = next(n for n in full if counts[n] >= usual)
    numeric = [column for column, cell in enumerate(rows[first]) if is_value(cell)]
    # Damaged first rows belong to the data, where they are reported; they are not a title.
    for n in range(first - 1, -1, -1):
        cells = rows[n]
        words = len(cells) - counts[n] - sum(map(is_blank, cells))
        empty = len(cells) == width and words and all(is_blank(cells[each]) for each in numeric)
        if n in full or empty or counts[n] >= max(1, min(usual, words)):
            first = n
        elif words or is_header(n):
            break
    return first


def _decimal_mark(cells: list[str]) -> str:
    commas = [cell for cell in cells if "," in cell and is_value(cell)]
    points = [cell for cell in cells if "." in cell and parse_number(cell) is not None]
    # 1,234 could be a thousand; it takes one comma that cannot be to settle the matter.
    settled = not all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    return "," if settled and len(commas) > len(points) else "."


def _shape(lines: list[str], delimiter: str | None) -> tuple[int, int]:
    """How many numbers the rows of the commonest width hold, and that width."""
    numbers: Counter[int] = Counter()
    for line in lines:
        cells = split_line(line, delimiter)
        if delimiter in ("\t", ";", "|") and is_row(cells):
            # Blanks and commas also split "12 30 49" and "1,5", and must not win by that.
            parts = [part for cell in cells for part in re.split(r"[\s,]", cell)]
        else:
            parts = cells
        numbers[len(cells)] += sum(map(is_value, parts))
    if delimiter and numbers[1] >= max(numbers.values(), default=0):
        return 0, 0
    width, count = numbers.most_common(1)[0] if numbers else (0, 0)
    return count, width


def _commas_are_decimal(lines: list[str]) -> bool:
    rows = [split_line(line, None) for line in lines if is_row(split_line(line, ","))][-20:]
    return all(
        len(cells) > 1
        and all(parse_number(cell, decimal=",") is not None for cell in cells if "," in cell)
        and not any(cell.endswith(",") for cell in cells)
        for cells in rows
    )
