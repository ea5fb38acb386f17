"""The covariance matrix of a catalogue's measurements."""

import re
import warnings
from contextlib import suppress

import numpy as np

from refield.io.encodings import lines_of_numbers
from refield.io.fits_values import image_values
from refield.io.sources import FileName, Source
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name

# Matrices in text are rounded, each entry by itself.
_ASYMMETRY = 1e-3
# The standard unit of each role's covariance. Magnitudes and logarithms may also be pure numbers.
_UNITS = {"velocity": ("km2 / s2",), "mu": ("mag2", ""), "logdist": ("dex2", "")}


def read_covariance(
    given: FileName | Array, rows: int, role: str = "", factor: float = 1.0
) -> Array:
    """The covariance of a catalogue with this many rows, from an array, npy, HDF5, FITS or text.

    Text may hold the numbers in any layout. It may start with the number of rows, as the file of
    Pantheon+ does. The result is in the square of the standard unit of `role`. If the matrix states
    no unit, it has that of the measured column, which `factor` takes to the standard one.
    """
    name = str(given) if is_file_name(given) else "The covariance"
    stored, unit = given, getattr(given, "unit", None)
    if is_file_name(given):
        stored, unit = _stored(Source.find(given))
    values = np.asarray(stored).ravel()
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name}: it must hold plain numbers.")
    side = int(np.sqrt(values.size))
    if values.size == side**2 + 1 and values[0] == side:
        values = values[1:]
    if values.size != rows**2:
        held = f"is {side} x {side}" if values.size == side**2 else f"holds {values.size} numbers"
        raise InputError(
            f"{name}: it {held}, but the catalogue has {rows} rows. It needs a row and a column "
            "for each, in their order."
        )
    stated = "" if unit is None else str(unit).strip()
    scale = _size_of(stated, role, name) if stated else factor**2
    return values.reshape(rows, rows).astype(float) * scale


def _size_of(unit: str, role: str, name: str) -> float:
    """The size of a covariance's unit, in (km/s)^2 for velocities and else in mag^2 or dex^2."""
    from astropy import units

    wanted = _UNITS.get(role, ("",))
    with warnings.catch_warnings(action="ignore"):
        # Astropy takes no power of a bracket.
        squared = re.fullmatch(r"\((.+)\)(\^|\*\*)?2", unit)
        parsed = units.Unit(squared[1] if squared else unit, parse_strict="silent")
    for each in wanted:
        with suppress(ValueError, TypeError):
            return float((parsed**2 if squared else parsed).to(each))
    raise InputError(
        f"{name}: it is in '{unit}', but the covariance of {role} is in a unit like {wanted[0]}. "
        "Correct the unit, or choose the column that it belongs to with --columns."
    )


def checked_covariance(matrix: Array) -> Array:
    """The matrix made exactly symmetric. It is an error if it cannot be a covariance."""
    if not (np.isfinite(matrix).all() and np.all(matrix.diagonal() > 0)):
        raise InputError("The covariance must be finite, and its diagonal above 0.")
    correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError("The covariance is not symmetric. Give the whole matrix, not a triangle.")
    try:
        np.linalg.cholesky(correlation + _ASYMMETRY * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        raise InputError("The covariance has negative eigenvalues, which none can have.") from None
    return (matrix + matrix.T) / 2


def _stored(source: Source) -> tuple[Array, str | None]:
    """The numbers, and their unit if the file states one."""
    if source.format() == "fits":
        with source.open_fits() as hdus:
            chosen = [source.pick_hdu(hdus, source.parts[0])] if source.parts else hdus
            for hdu in (each for each in chosen if each.is_image and each.shape):
                return image_values(hdu.header, hdu.data), hdu.header.get("BUNIT")
        raise source.error("it holds no image. Store the covariance as one.")
    if source.format() != "text":
        return source.load_array(), source.array_unit()
    words = " ".join(lines_of_numbers(source)).split()
    try:
        return np.array(words, float), None
    except ValueError as error:
        raise source.error(f"a covariance holds only numbers and # comments ({error}).") from None
