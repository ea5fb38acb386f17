"""Text in whatever encoding it was saved."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from refield.io.sources import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def open_text(source: Source) -> Iterator[IO[str]]:
    """Text in any common encoding, with any line ending."""
    with source.open() as file:
        encoding = _encoding(file.read(1 << 16))
        if encoding is None:
            raise source.error("this is neither text nor a known binary format. Save it as FITS.")
        file.seek(0)
        yield io.TextIOWrapper(file, encoding=encoding, errors="replace")


def lines_of_numbers(source: Source) -> list[str]:
    """The lines of a matrix in text, without comments, as plain numbers between blanks."""
    with open_text(source) as file:
        text = re.sub("#.*", "", file.read())
    # A comma is a decimal mark if there is no point, and something else divides the numbers.
    decimal = "." not in text and re.search(r"\d,\d+(?:[ \t]*;[ \t]*|[ \t]+)[-+]?\d", text)
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text.replace("\u2212", "-"))
    return re.sub('[,;"\x1a]', " ", text.replace(",", ".") if decimal else text).splitlines()


def _encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        halves = {"utf-16-le": start[1::2], "utf-16-be": start[::2]}
        return next(
            (name for name, half in halves.items() if half.count(0) > 0.9 * len(half)), None
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # Latin-1, as Windows extends it. Digits are the same in all code pages.
    return "utf-8"
