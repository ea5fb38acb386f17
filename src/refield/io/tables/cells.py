"""The cells of text tables, and the numbers in them, however they are spelt."""

import csv
import math
import re

BLANKS = {"", "-", "--", "---", "...", "?", "na", "n/a", "#n/a", "null", "none", "indef", "\\n"}
BLANKS |= {"\u2013", "\u2014", "#div/0!", "#value!", "#num!", "#ref!", "<na>"}
_STARTS_BLANK = re.compile(r"(#N/A|#DIV/0!|#VALUE!|#NUM!|#REF!|\\N)[\s,;|]")
COMMENT_MARKS = ("#", "%", "!", "//", "\\")
_RULE = re.compile(r"[-=+|:_\s]*[-=]{3}[-=+|:_\s]*")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# Fortran drops the E of a three-digit exponent.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))d([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d{1,3})\s*([:hd°\s])\s*(\d{1,2}(?:\.\d*)?)"
    r"(?:\s*[:m'\u2032\s]\s*(\d{1,2}(?:\.\d*)?))?\s*(?:[ms\"'\u2032\u2033]|'')?"
)


def split_line(
    line: str, delimiter: str | None, marks: tuple[str, ...] = COMMENT_MARKS
) -> list[str]:
    """The cells of a line, without any comment at its end; none if it is no row at all.

    A line that starts with one of the `marks` is a comment.
    """
    stripped = line.strip().strip("\x1a\ufeff")
    if stripped.startswith(marks) and not _STARTS_BLANK.match(stripped):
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


def is_blank(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.strip().lower() in BLANKS


def parse_number(cell: str, *, decimal: str = ".") -> float | None:
    """The value of a cell: NaN if it is blank, and None if it is no number."""
    if "_" in cell or (decimal == "," and "." in cell):
        return math.nan if is_blank(cell) else None
    text = _plain(cell).replace(decimal, ".")
    try:
        return float(text)
    except ValueError:
        if text in BLANKS:
            return math.nan
    if match := _FORTRAN.fullmatch(text):
        return float(f"{match[1] or match[3]}e{match[2] or match[4]}")
    return None


def parse_sexagesimal(cell: str, *, hours: bool) -> float | None:
    """Degrees from ``12:30:49.4``, ``12h30m49s`` or ``-00 23 28``; None for anything else.

    `hours` tells what the first number is where the cell does not say.
    """
    match = _SEXAGESIMAL.fullmatch(_plain(cell).replace(",", "."))
    if not match:
        return None
    sign, whole, mark, minutes, seconds = match.groups()
    hours = mark == "h" or (hours and mark not in "d°")
    if float(minutes) >= 60 or float(seconds or 0) > 60 or (hours and int(whole) > 24):
        return None
    value = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    return (-1 if sign == "-" else 1) * (15 if hours else 1) * value


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a position in any spelling."""
    if is_blank(cell):
        return False
    readings = (parse_number(cell), parse_number(cell, decimal=","))
    return readings != (None, None) or parse_sexagesimal(cell, hours=False) is not None


def is_row(cells: list[str]) -> bool:
    """Whether any of the cells holds a value."""
    return any(map(is_value, cells))


def _plain(cell: str) -> str:
    return cell.strip().lower().replace("\u2212", "-")
