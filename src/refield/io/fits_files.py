"""Whether a FITS file is whole, and what the ledger is told of its extensions, columns and keys."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from refield.support import ledger

# Keys that only lay out the file or describe its history.
_LAYOUT = re.compile(
    r"|SIMPLE|BITPIX|NAXIS\d*|EXTEND|XTENSION|[PG]COUNT|TFIELDS|T(TYPE|FORM|UNIT|DIM|DISP|BCOL|"
    r"NULL|SCAL|ZERO|COMM|UCD)\d+|EXTNAME|EXTVER|COMMENT|HISTORY|CONTINUE|LONGSTRN|CHECKSUM|DATASUM"
)
_RECORD_BYTES, _BLOCK_BYTES = 2880, 1 << 17
# The sum of an extension with a right CHECKSUM: minus zero, in ones' complement.
_ALL_ONES = 2**32 - 1


def checked_extensions(file: IO[bytes], length: int) -> list[str]:
    """The extensions that fail their checksums, in a file of this length.

    It is an `EOFError` if the file ends within an extension. Astropy would skip that one.
    """
    failed, end = [], 0
    while end < length:
        file.seek(start := end)
        first = file.read(_RECORD_BYTES)
        if start and not b"XTENSION".startswith(first[:8]):
            if len(first) == _RECORD_BYTES and first.strip(b"\0 "):
                raise EOFError(f"no extension starts at byte {start}")
            break  # Padding, or a stray line ending.
        text = _whole_header(file, first)
        header = fits.Header.fromstring(text)
        middle, size = start + len(text), _data_bytes(header)
        if size < 0 or middle + size > length:
            raise EOFError(f"it has {length} bytes, but its headers describe {middle + size}")
        end = middle + -(-size // _RECORD_BYTES) * _RECORD_BYTES
        if not _passes_checksums(file, header, text, end - middle):
            failed.append(str(header.get("EXTNAME") or ("an extension" if start else "PRIMARY")))
    return failed


def _whole_header(file: IO[bytes], first: bytes) -> bytes:
    """The records up to the card END. A compressed file is slow to go back in, so this does not."""
    records = [first]
    while not any(
        records[-1][n : n + 8].rstrip(b" \0") == b"END" for n in range(0, _RECORD_BYTES, 80)
    ):
        if len(records[-1]) < _RECORD_BYTES:
            raise EOFError("it ends within a header")
        records.append(file.read(_RECORD_BYTES))
    return b"".join(records).ljust(len(records) * _RECORD_BYTES)


def _data_bytes(header: Any) -> int:
    sides = [header[f"NAXIS{n}"] for n in range(1, header["NAXIS"] + 1)]
    values = math.prod(sides[1:] if header.get("GROUPS") else sides) if sides else 0
    return abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + values)


def _passes_checksums(file: IO[bytes], header: Any, text: bytes, size: int) -> bool:
    """By DATASUM, and CHECKSUM, as appendix J of the FITS standard defines them."""
    stated = str(header.get("DATASUM", "")).strip()
    has_checksum = str(header.get("CHECKSUM", "")).strip("0 ")
    if not (stated.isdecimal() or has_checksum):
        return True
    blocks = (file.read(min(_BLOCK_BYTES, size - done)) for done in range(0, size, _BLOCK_BYTES))
    of_header, of_data = _sum_of_words(text), sum(map(_sum_of_words, blocks))
    if stated.isdecimal() and (of_data - int(stated)) % _ALL_ONES:
        return False
    return not (has_checksum and (of_header + of_data) % _ALL_ONES)


def _sum_of_words(block: bytes) -> int:
    return int(np.frombuffer(block + bytes(-len(block) % 4), ">u4").sum(dtype=np.uint64))


class _WatchedHeader(fits.Header):
    """A header that reports the keys whose values are asked for."""

    #: The ledger's name for the extension; a copy of the header has none.
    place: str | None = None

    def __getitem__(self, key: Any) -> Any:
        value = super().__getitem__(key)
        named = isinstance(key, str) and not _LAYOUT.fullmatch(key.upper())
        if self.place and named and key in self:
            ledger.used(self.place, ledger.KEY, key.upper())
        return value


@contextmanager
def accounting_for(path: Path, hdus: Any) -> Iterator[None]:
    """Offer the file's extensions, and afterwards use those whose data were touched."""
    if not ledger.is_open():
        yield
        return
    filled = [hdu for hdu in hdus if hdu.size]
    for hdu in hdus:
        if type(hdu.header) is fits.Header:
            hdu.header.__class__ = _WatchedHeader
        # The primary header speaks for the whole file, as does the file's only extension.
        shared = len(filled) < 2 or hdu is hdus[0]
        hdu.header.place = str(path) if shared else f"{path}[{extension_name(hdus, hdu)}]"
    yield
    if touched := [hdu for hdu in hdus if "data" in vars(hdu) and hdu.size]:
        use_extensions(path, hdus, touched)


def use_extensions(path: Path, hdus: Any, chosen: list[Any]) -> None:
    """Note that these extensions of an open file were used, and offer their header keys."""
    if not ledger.is_open():
        return
    ledger.offered(path, "extension", [extension_name(hdus, hdu) for hdu in hdus if hdu.size])
    for hdu in chosen:
        ledger.used(path, "extension", extension_name(hdus, hdu))
    for hdu in (hdus[0], *chosen):
        ledger.offered(place_of(hdu), ledger.KEY, _values_of(hdu.header))


def use_column(hdu: Any, name: str) -> None:
    """Note that one column of a table extension was used, and offer the others."""
    if place := place_of(hdu):
        ledger.offered(place, "column", hdu.columns.names)
        ledger.used(place, "column", name)


def place_of(hdu: Any) -> str | None:
    """The ledger's name for an extension of a file that is open."""
    return getattr(hdu.header, "place", None)


def extension_name(hdus: Any, hdu: Any) -> str:
    """Its name, or its number if no name tells it from the others."""
    unique = hdu.name and sum(each.name == hdu.name for each in hdus) == 1
    return hdu.name if unique else str(hdus.index(hdu))


def _values_of(header: Any) -> dict[str, Any]:
    values = {}
    for card in header.cards:
        if not _LAYOUT.fullmatch(key := card.keyword.upper()):
            try:
                values[key] = card.value
            except fits.VerifyError:  # A quirky card that nobody reads is no error.
                values[key] = "?"
    if values.get("CREATOR") == "refield":  # These only record how a mock or a fit was made.
        return {key: value for key, value in values.items() if key not in ("BIAS", "WEIGHT")}
    return values
