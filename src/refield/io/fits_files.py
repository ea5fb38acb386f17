"""What an open FITS file tells the ledger: its extensions, columns and header keys."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits

from refield.support import ledger

# Keys that only lay out the file or describe its history.
_LAYOUT = re.compile(
    r"|SIMPLE|BITPIX|NAXIS\d*|EXTEND|XTENSION|[PG]COUNT|TFIELDS|T(TYPE|FORM|UNIT|DIM|DISP|BCOL|"
    r"NULL|SCAL|ZERO|COMM|UCD)\d+|EXTNAME|EXTVER|COMMENT|HISTORY|CONTINUE|LONGSTRN|CHECKSUM|DATASUM"
)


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
    return values
