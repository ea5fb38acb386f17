"""Working out the layout of a text table from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from refield.io.cells import is_blank, is_value, parse_number
from refield.io.sources import Source

COMMENT_MARKS = ("#", "%", "!", "//", "\\")
#: None stands for any run of blanks. Where several fit, the first is taken.
_DELIMITERS = ("\t", ";", "|", ",", None)
_RULE = re.compile(r"[-=+|:_\s]*[-=]{3}[-=+|:_\s]*")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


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


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without any comment at its end; none if it is no row at all."""
    stripped = line.strip().strip("\x1a\ufeff")
    if stripped.startswith(COMMENT_MARKS) and not stripped.startswith(("#N/A", "\\N")):
        return []
    if _RULE.fullmatch(stripped):
        return []
    if delimiter is None:
        text = re.split(r"\s#(?!N/A)", stripped, maxsplit=1)[0]
        return [quoted or bare for quoted, bare in _WORD.findall(text)]
    text = line.strip("\r\n\x1a\ufeff")
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    if cells and is_value(bare := re.split(r"\s#", cells[-1])[0]):
        cells[-1] = bare.strip()
    return cells if any(cells) else []


def find_layout(source: Source, lines: list[str]) -> Layout:
    """The layout under which most of `lines` are rows of numbers."""
    scored = {delimiter: _shape(lines, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(scored, key=lambda each: scored[each][0])
    if delimiter == "," and _commas_are_decimal(lines):
        delimiter = None
    score, width = scored[delimiter]
    if not score:
        raise source.error("no rows of numbers were found. Check that it is a table, with data.")

    rows = [split_line(line, delimiter) for line in lines]
    first = next(n for n, cells in enumerate(rows) if len(cells) == width and _is_row(cells))
    numeric = [is_value(cell) for cell in rows[first]]
    # Damaged first rows belong to the data, where they are reported; they are not a title.
    for n in range(first - 1, -1, -1):
        if rows[n] and not _is_damaged_row(rows[n], sum(numeric)):
            break
        first = n if rows[n] else first
    cells = [cell for row in rows[first:] for cell in row]
    commas = sum("," in cell and parse_number(cell, decimal=",") is not None for cell in cells)
    points = sum("." in cell and parse_number(cell) is not None for cell in cells)
    # 1,234 alone could be a thousand; it takes one comma that cannot be to settle it.
    settled = any(
        "," in cell and is_value(cell) and not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell)
        for cell in cells
    )
    decimal = "," if settled and commas > points else "."
    labels = _header(lines[:first], delimiter, width)
    return Layout(delimiter, decimal, width, first, labels, "".join(lines[:first]))


def _is_row(cells: list[str]) -> bool:
    return any(is_value(cell) for cell in cells)


def _is_damaged_row(cells: list[str], numbers: int) -> bool:
    values = sum(is_value(cell) for cell in cells)
    words = sum(not is_value(cell) and not is_blank(cell) for cell in cells)
    return values >= max(words, numbers // 2, 1)


def _shape(lines: list[str], delimiter: str | None) -> tuple[int, int]:
    """How many numbers the rows of the commonest width hold, and that width."""
    numbers: Counter[int] = Counter()
    for line in lines:
        cells = split_line(line, delimiter)
        # Blanks split positions such as "12 30 49", so they must not win by that alone.
        found = sum(is_value(cell) for cell in cells)
        if len(cells) > 1 and delimiter in ("\t", ";", "|") and found:
            words = (word for cell in cells for word in cell.split())
            found = max(found, sum(is_value(word) for word in words))
        numbers[len(cells)] += found
    width, count = numbers.most_common(1)[0] if numbers else (0, 0)
    return (0 if delimiter and width == 1 else count), width


def _commas_are_decimal(lines: list[str]) -> bool:
    rows = [cells for line in lines if _is_row(cells := split_line(line, None))][-20:]
    return bool(rows) and all(
        len(cells) > 1
        and all(parse_number(cell, decimal=",") is not None for cell in cells if "," in cell)
        and not any(cell.endswith(",") for cell in cells)
        for cells in rows
    )


def _header(lines: list[str], delimiter: str | None, width: int) -> list[str]:
    """The nearest line above the rows that has one heading for each column."""
    described = _described_columns(lines)
    if len(described) == width:
        return described
    candidates = []
    for line in reversed(lines):
        text = re.sub(r"^\s*(#|%|!|//)+ *", "", line)
        if delimiter == "\t" and text.count("\t") == width and text != line:
            text = text.removeprefix("\t")
        for cells in (split_line(text, delimiter) if delimiter else [], _headings(text)):
            if len(cells) == width and not _is_row(cells):
                candidates.append((text == line, cells))
                break
    if not candidates:
        return []
    # A bare header counts for more than a comment that happens to have as many words.
    labels = [cells for bare, cells in candidates if bare] or [cells for _, cells in candidates]
    if len(labels) > 1 and _is_unit_row(labels[0]):
        units = [unit if unit.startswith(("[", "(")) else f"[{unit}]" for unit in labels[0]]
        return [f"{name} {unit}" for name, unit in zip(labels[1], units, strict=True)]
    return labels[0]


def _headings(text: str) -> list[str]:
    """Words split at blanks, each with any unit in brackets that follows it."""
    words = re.findall(r'"[^"]*"|(?:\[[^\]]*\]|\([^)]*\)|\S)+', text)
    if all(word.startswith(("[", "(")) for word in words):
        return words
    headings: list[str] = []
    for word in words:
        if headings and word.startswith(("[", "(")):
            headings[-1] += f" {word}"
        else:
            headings.append(word.strip('",'))
    return headings


def _described_columns(lines: list[str]) -> list[str]:
    """Headings given one to a line, as SExtractor does: ``# 1 ALPHA_J2000 text [deg]``."""
    labels: list[str] = []
    for line in lines:
        match = re.fullmatch(r"#\s*(\d+)\s+([A-Za-z]\w*).*?(\[[^\]]*\])?", line.strip())
        if match and int(match[1]) == len(labels) + 1:
            labels.append(f"{match[2]} {match[3] or ''}")
    return labels


def _is_unit_row(cells: list[str]) -> bool:
    from refield.io import quantities

    units = [cell.strip("[]()") for cell in cells if not is_blank(cell)]
    known = (
        quantities.radians_in,
        quantities.km_per_second_in,
        quantities.length_powers,
        lambda unit: quantities.kelvins_in(unit[:-1]) if unit.endswith("2") else None,
        lambda unit: unit.lower() in ("mag", "h:m:s", "d:m:s") or None,
    )
    named = sum(unit != "d" and any(size(unit) for size in known) for unit in units)
    return 2 * named >= len(units) > 0 or all(cell.startswith(("[", "(")) for cell in cells)
