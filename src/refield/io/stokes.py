"""Which column or plane of a file holds which Stokes parameter, and in which convention."""

import re
from typing import Any

from refield.io.sources import Source

LETTERS = ("I", "Q", "U")
_OTHER_WORDS = re.compile("STOKES|POLARI[SZ]ATION|POL|SIGNAL|MAP|MEAN|CMB")
_INTENSITY = ("T", "TEMP", "TEMPERATURE", "INTENSITY")


def stokes_named(name: str) -> str | None:
    """The parameter in a name such as ``U_STOKES``, ``STOKES_U`` or ``U-POLARISATION``."""
    rest = re.sub("[^A-Z]", "", _OTHER_WORDS.sub("", name.upper()))
    return "I" if rest in _INTENSITY else rest if rest in LETTERS else None


def stokes_columns(header: Any, names: list[str]) -> dict[str, str]:
    """The column of each parameter: by its name, or else by its place in a polarised file."""
    named = {letter: name for name in names[::-1] if (letter := stokes_named(name))}
    by_place = len(names) >= 3 and header.get("POLAR") is True and not {"Q", "U"} & set(named)
    return dict(zip(LETTERS, names, strict=False)) if by_place else named


def convention_of(*headers: Any) -> str | None:
    """``iau`` or ``cosmo``, from the first of these headers that says."""
    for header in headers:
        for key in ("POLCCONV", "POLCONV"):
            text = str(header.get(key) or "").strip().upper()
            if text.startswith(("IAU", "COSMO", "HEALPIX")):
                return "iau" if text.startswith("IAU") else "cosmo"
    return None


def stokes_axis(header: Any) -> int | None:
    """The FITS axis that says that it counts Stokes parameters."""
    axes = range(1, header["NAXIS"] + 1)
    return next((n for n in axes if str(header.get(f"CTYPE{n}")).upper()[:6] == "STOKES"), None)


def find_plane(source: Source, header: Any, part: str) -> tuple[int, int]:
    """The FITS axis, and the index along it, of a cube's plane: I, Q, U or a number from 0."""
    long = [n for n in range(3, header["NAXIS"] + 1) if header[f"NAXIS{n}"] > 1]
    axis = stokes_axis(header) or (long[0] if len(long) == 1 else None)
    if axis is None:
        raise source.error(f"this image is no cube, so it has no plane '{part}'.")
    length = header[f"NAXIS{axis}"]
    if part.isdecimal() and int(part) < length:
        return axis, int(part)
    held = {2: ["Q", "U"], 3: list(LETTERS), 4: [*LETTERS, "V"]}.get(length, [])
    if stokes_axis(header):
        # FITS numbers I, Q, U and V from 1.
        first, step, at = (header.get(f"{key}{axis}", 1) for key in ("CRVAL", "CDELT", "CRPIX"))
        codes = [round(first + step * (n + 1 - at)) for n in range(length)]
        held = [dict(enumerate("IQUV", 1)).get(code, "?") for code in codes]
    if part.upper() not in held:
        named = f"{', '.join(held)}, or " if held else "no Stokes parameters, only "
        raise source.error(f"there is no plane '{part}'. It has {named}0 to {length - 1}.")
    return axis, held.index(part.upper())
