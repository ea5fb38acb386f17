"""Flat and HEALPix maps, and the masks and other maps that go with them."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from refield.io.alignment import align
from refield.io.fits_files import extension_name
from refield.io.fits_values import image_values
from refield.io.geometry import Geometry
from refield.io.healpix_cubes import read_bands
from refield.io.healpix_files import (
    in_ring_order,
    index_scheme,
    is_healpix,
    map_columns,
    nside_of,
    read_healpix,
)
from refield.io.sources import FileName, Source
from refield.operators.pixels import as_mask, is_missing
from refield.spaces.sphere import regraded
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.files import is_file_name
from refield.support.objects import PublicObject, brief

_NO_UNIT = ("", "unknown", "none", "n/a", "dimensionless", "1", "-")
LETTERS = ("I", "Q", "U")
_OTHER_WORDS = re.compile("STOKES|POLARI[SZ]ATION|POL|SIGNAL|MAP|MEAN|CMB")
_INTENSITY = ("T", "TEMP", "TEMPERATURE", "INTENSITY")
_PART_WORDS = {
    "noise": "COVARIANCE|COV|INV_?VAR|IVAR|VARIANCE|VAR|SIGMA|STD|RMS|NOISE|ERROR|ERR",
    "mask": "MASK",
    "hits": "HITS?|N_?OBS",
}
# The Stokes parameters that the rest of such a name stands for.
_LETTERS_IN_NAMES = {"": "IQU", "P": "QU", "T": "I", "TT": "I"}
_LETTERS_IN_NAMES |= {letter * count: letter for letter in LETTERS for count in (1, 2)}
# Under a finer mask, only whole pixels are kept if they hold this share of the unmasked area.
_LEAST_WHOLE = 1 / 3


@dataclass(frozen=True)
class Map(PublicObject):
    """A map as it was read: float64, NaN where it is missing, and HEALPix in RING order.

    Parameters
    ----------
    values : array
        The pixels, indexed [z, y, x], or in RING order.
    geometry : Geometry
        Where the pixels lie.
    unit : str
        The unit of the values, if the file states one.
    source : str
        The name by which messages call the map.
    stokes : str
        The Stokes parameter ``I``, ``Q`` or ``U``, if the file says which it is.
    convention, usual_convention : str
        The convention of polarisation, ``iau`` or ``cosmo``. The first is what the file
        states, and the second is what is usual for a file of its form.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.io.read_map(np.ones((4, 6))).values.shape
    (4, 6)
    """

    values: Array
    geometry: Geometry
    unit: str | None = None
    source: str = "the map"
    stokes: str | None = None
    convention: str | None = None
    usual_convention: str | None = None


#: A file, a map that has been read, or the array that an npy file would hold.
MapLike = FileName | Map | Array


def read_map(path: MapLike, *, hint: str | None = None) -> Map:
    """Read a FITS image, a HEALPix table, or an array in npy or HDF5.

    Axes of length 1 are dropped. The U of a HEALPix map is turned into HEALPix's
    convention, if its header states the IAU's.

    Parameters
    ----------
    path : file name or array
        ``file.fits[NAME]`` picks an extension or a HEALPix column, and
        ``file.fits[2][NAME]`` both. ``[I]``, ``[Q]`` and ``[U]`` pick the column of that
        meaning, or that plane of a cube. An array is taken as an npy file would be.
    hint : str
        The extension or column to take, if the file has one of this name and `path` names
        none.

    Returns
    -------
    Map
        `values`, in float64 with NaN where they are missing, and HEALPix in RING order;
        their `geometry`; and their `unit`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> geometry = rf.io.Geometry.healpix(2)
    >>> rf.io.write_maps("maps.fits", {"T": np.arange(48.0)}, geometry, units="uK")
    >>> sky = rf.io.read_map("maps.fits[T]")
    >>> sky.geometry.nside, sky.unit
    (2, 'uK')
    """
    found = read_as_stored(path, hint)
    if not (found.geometry.nside and (found.stokes, found.convention) == ("U", "iau")):
        return found
    warn(f"{found.source}: the sign of U was turned from the IAU's convention to HEALPix's.")
    return replace(found, values=-found.values, convention="cosmo")


def read_as_stored(path: MapLike, hint: str | None = None) -> Map:
    """As `read_map`, but no sign is changed."""
    if isinstance(path, Map):
        return path
    if not is_file_name(path):
        source = Source(Path(f"the {hint or 'map'}"))
        try:
            values: Array = np.ma.filled(np.ma.asarray(path, float), np.nan)
        except (TypeError, ValueError):
            raise source.error(f"give a file or an array, not {brief(path)}.") from None
        values = _as_values(source, values)
        return Map(
            values, Geometry(values.shape), str(getattr(path, "unit", "")) or None, str(source)
        )
    source = Source.find(path)
    kind = source.format()
    if kind == "text":
        raise source.error("this is text, but a map must be FITS, npy or HDF5.")
    polarisation: dict[str, Any] = {}
    if kind == "fits":
        with source.open_fits() as hdus:
            hdu, part = locate_map(source, hdus, hint)
            own = hdu.name if hdu.is_image else part or ""
            if len(source.parts) == 1 and own in _parts_named_for(hint or "", [own, ""]).values():
                source = replace(source, parts=(own,))  # Such as QQ_COV, which Q stood for.
            polarisation["convention"] = convention_of(hdu.header, hdus[0].header)
            if hdu.is_image:
                values, geometry, unit = read_image(source, hdu, part)
                if hint == "noise" and not source.parts and hdu.name not in ("", "PRIMARY"):
                    source = replace(source, parts=(hdu.name,))  # The name may tell its kind.
                if part in LETTERS:
                    # FITS defines its Stokes axis by the IAU's convention; pixell writes no axis.
                    usual = "iau" if stokes_axis(hdu.header) else "cosmo"
                    polarisation |= {"stokes": part, "usual_convention": usual}
            else:
                column, polarisation["stokes"] = _column_and_stokes(hdu, part)
                values, geometry, unit = _read_sky(source, hdus, hdu, column)
                names = map_columns(hdu)
                if not source.parts and (len(names) > 1 or hint == "noise"):
                    source = replace(source, parts=(column or names[0],))
    else:
        values, unit = _as_values(source, source.load_array()), source.array_unit() or ""
        geometry = Geometry(values.shape)
    if not 1 <= values.ndim <= 3:
        raise source.error(f"a map has one to three axes, but this has shape {values.shape}.")
    known = None if unit.strip().lower() in _NO_UNIT else unit.strip()
    return Map(values, geometry, known, str(source), **polarisation)


def _read_sky(
    source: Source, hdus: Any, hdu: Any, column: str | None
) -> tuple[Array, Geometry, str]:
    """A HEALPix column. Sparse and local maps go to the reader of the gamma-ray formats."""
    if index_scheme(hdu) not in ("SPARSE", "LOCAL"):
        return read_healpix(source, hdu, column)
    named = str(hdu.header.get("BANDSHDU", "BANDS")).strip().upper()
    bands = next((each for each in hdus if each.name == named), None)
    planes, geometry = read_bands(source, hdu, bands, summed=False)
    names = [name.upper() for name in map_columns(hdu) if name[-1].isdecimal()]
    names = names or [f"CHANNEL{n}" for n in range(len(planes))]
    if len(planes) > 1 and column not in names:
        raise source.error(f"it has several bands. Name one in brackets: {', '.join(names)}.")
    unit = hdu.header.get("BUNIT") or hdu.columns[-1].unit or ""
    return planes[names.index(str(column)) if len(planes) > 1 else 0], geometry, str(unit)


def assume_ring_order(source: str) -> None:
    """Say that a bare vector was taken for a HEALPix map."""
    warning = f"{source} does not state its ordering; it was taken as RING."
    ledger.assumed(source, "ordering", "HEALPix's RING, as none is stated", warning=warning)


def holds_stokes_maps(source: Source, hint: str, *, cubes: bool = True) -> bool:
    """Whether the headers of a FITS file show a map of `hint` for each Stokes parameter.

    With `cubes`, any cube on the sky does, and not only one that has a Stokes axis.
    """
    with source.open_fits() as hdus:
        names = [name for _, name in _named_maps(hdus)]
        if hint.upper() not in names:
            images = {stokes_named(hdu.name) for hdu in hdus if hdu.is_image}
            if _parts_named_for(hint, names) or {"Q", "U"} <= images:
                return True
        hdu, part = locate_map(source, hdus, hint)
        if not hdu.is_image:
            several = len(stokes_columns(hdu.header, map_columns(hdu))) > 1
            return several and _column_and_stokes(hdu, part)[1] is not None
        geometry = Geometry.of_image(hdu.header, hdu.shape)
        is_cube = len(geometry.shape) == 3 and geometry.frame is not None
        return is_cube and (cubes or stokes_axis(hdu.header) is not None)


def _named_maps(hdus: Any) -> list[tuple[Any, str]]:
    """The name of each image and of each HEALPix column, with its extension."""
    images = [(hdu, hdu.name) for hdu in hdus if hdu.is_image and hdu.shape]
    tables = filter(is_healpix, hdus)
    return images + [(hdu, name.upper()) for hdu in tables for name in map_columns(hdu)]


def _parts_named_for(hint: str, names: list[str]) -> dict[str, str]:
    """Those such as ``QQ_COV`` for the noise, or ``PMASK`` for the mask of Q and U."""
    found: dict[str, str] = {}
    for name in names if len(names) > 1 else ():
        rest, count = re.subn(_PART_WORDS.get(hint, "$^"), "", name.upper())
        rest = re.sub("[^A-Z]", "", _OTHER_WORDS.sub(lambda x: "P" * x[0].startswith("POL"), rest))
        # healpy names the six covariances II, IQ and so on, without any other word.
        if count or (hint == "noise" and rest in ("II", "QQ", "UU")):
            found = dict.fromkeys(_LETTERS_IN_NAMES.get(rest, ""), name) | found
    return found


def _column_and_stokes(hdu: Any, part: str | None) -> tuple[str | None, str | None]:
    """The HEALPix column that `part` names, perhaps by its meaning; and its Stokes parameter."""
    names = map_columns(hdu)
    columns = stokes_columns(hdu.header, names)
    column = part if part in [x.upper() for x in names] else columns.get(part or "", part)
    # healpy names a lone column TEMPERATURE or T, whatever it holds.
    if not names or (len(names) == 1 and "I" in columns):
        return column, None
    letters = {name.upper(): letter for letter, name in columns.items()}
    return column, letters.get((column or names[0]).upper())


def read_like(path: MapLike, reference: Map, what: str) -> Map:
    """Read a map that must lie on the pixels of `reference`; `what` it is goes into messages.

    Axes that its WCS shows to be flipped are flipped back.
    """
    return aligned(read_as_stored(path, what), reference, what)


def read_mask(path: MapLike, reference: Map) -> Array:
    """Read a mask for the map `reference`. A fractional one keeps its footprint.

    That is where hits or a taper are above 0, and where a smoothed or averaged 0/1 mask is at
    least 1/2. A HEALPix mask may have another nside than the map. If the mask is finer, a pixel
    is kept only if all its parts are; or half of them, if that rule would keep under a third of
    the unmasked area.

    Parameters
    ----------
    path : file name or array
        The mask, named as for `read_map`.
    reference : Map
        The map that it belongs to.

    Returns
    -------
    array of bool
        True in the pixels that are kept. It has the shape of the map.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.io.read_mask(np.array([1, 0, 1]), rf.io.read_map(np.zeros(3)))
    array([ True, False,  True])
    """
    mask = read_as_stored(path, "mask")
    try:
        keep = as_mask(mask.values)
    except InputError as error:
        raise InputError(f"{mask.source}: {error}") from None
    ours, theirs = reference.geometry.nside, mask.geometry.nside
    if ours and theirs and ours != theirs:
        keep = _regrade(keep, theirs, ours)
        warn(f"{mask.source}: the mask was brought from nside {theirs} to the map's {ours}.")
        mask = replace(mask, geometry=Geometry.healpix(ours, mask.geometry.frame))
    keep = aligned(replace(mask, values=keep), reference, "mask").values
    if not keep.any():
        raise InputError(f"{mask.source}: it masks every pixel. It must be 1 where there is data.")
    return keep


def read_counts(path: MapLike) -> Map:
    """Read a map of counts. Negative ones are an error, and fractional ones draw a warning."""
    counts = read_map(path, hint="counts")
    values = counts.values[np.isfinite(counts.values)]
    if not values.size:
        raise InputError(f"{counts.source}: every pixel is NaN or UNSEEN.")
    if values.min() < 0:
        raise InputError(
            f"{counts.source}: {np.sum(values < 0)} pixels are negative, down to {values.min():g}. "
            "Give raw counts, with nothing subtracted, and NaN for missing pixels."
        )
    if fractional := np.count_nonzero(np.abs(values - np.rint(values)) > 1e-3):
        warn(
            f"{counts.source}: {fractional} pixels hold fractional counts. The Poisson model and "
            "its errors hold only for raw counts, not for rates or for weighted or resampled maps."
        )
    return counts


def mask_unexposed(counts: Map, exposure: Array | float) -> Array:
    """True where there are counts to use. Any at zero exposure are left out, with a warning."""
    exposure = np.broadcast_to(exposure, counts.values.shape)
    if np.any(exposure < 0):
        raise InputError(f"The exposure or completeness is negative, {np.nanmin(exposure):g}.")
    exposed = np.isfinite(exposure) & (exposure > 0)
    keep = exposed & np.isfinite(counts.values)
    if not keep.any():
        raise InputError(f"{counts.source}: no pixel is left; all are missing or unexposed.")
    if lost := np.nansum(counts.values[~exposed]):
        warn(
            f"{counts.source}: {lost:g} of {np.nansum(counts.values):g} counts lie where the "
            "exposure or completeness is 0, and were left out. Check that the two maps match."
        )
    return keep


def read_image(source: Source, hdu: Any, plane: str | None = None) -> tuple[Array, Geometry, str]:
    """The values of an image extension, or of one plane of it, their geometry and their unit."""
    if not hdu.shape:
        raise source.error("this extension is empty. Name another in brackets.")
    source.require_memory(math.prod(hdu.shape))
    header, stored = hdu.header, hdu.data
    if plane is not None:
        axis, index = find_plane(source, header, plane)
        stored = stored.take([index], stored.ndim - axis)
    values = _as_values(source, image_values(header, stored), copy=None)
    if "ORDERING" in header and values.ndim == 1 and nside_of(values.size):
        return *in_ring_order(source, header, values), str(header.get("BUNIT") or "")
    return values, Geometry.of_image(header, stored.shape), str(header.get("BUNIT") or "")


def _as_values(source: Source, array: Array, *, copy: bool | None = True) -> Array:
    if array.dtype.kind not in "biuf" or array.size < 2:
        raise source.error(f"a map is an array of real numbers, not {array.size} of {array.dtype}.")
    source.require_memory(array.size)
    values = np.array(np.squeeze(array), float, order="C", copy=copy)
    values[is_missing(values)] = np.nan
    return values


def locate_map(source: Source, hdus: Any, hint: str | None) -> tuple[Any, str | None]:
    """The extension that holds the map, and the column or plane if one is named."""
    maps = [hdu for hdu in hdus if is_healpix(hdu) or (hdu.is_image and hdu.shape)]
    wanted = (source.parts[0] if source.parts else hint or "").upper()
    if len(source.parts) == 1 and wanted in LETTERS:
        owners = {name: hdu for hdu, name in _named_maps(hdus)}
        if name := _parts_named_for(hint or "", list(owners)).get(wanted):
            return owners[name], None if owners[name].is_image else name
    if len(source.parts) < 2 and wanted not in [hdu.name for hdu in maps if hdu.name]:
        for hdu in filter(is_healpix, maps):
            if wanted in [name.upper() for name in map_columns(hdu)]:
                return hdu, wanted
        if source.parts and not wanted.isdecimal() and len(maps) == 1 and is_healpix(maps[0]):
            return maps[0], wanted
        for hdu in maps if wanted in LETTERS and len(maps) > 1 else ():
            if hdu.is_image and stokes_named(hdu.name) == wanted:
                return hdu, None
        if source.parts and wanted in LETTERS and maps and (len(maps) == 1 or maps[0] is hdus[0]):
            return maps[0], wanted
    if source.parts:
        hdu = source.pick_hdu(hdus, source.parts[0])
        if not hdu.is_image and not is_healpix(hdu):
            raise source.error("this extension is a table without HEALPix keywords, not a map.")
        return hdu, source.parts[1].upper() if len(source.parts) > 1 else None
    if not maps:
        raise source.error("it holds no image, and no table with HEALPix keywords.")
    hinted = [hdu for hdu in maps if wanted and hdu.name == wanted]
    if not hinted and len(maps) > 1 and maps[0] is not hdus[0] and maps[0].is_image:
        names = ", ".join(extension_name(hdus, hdu) for hdu in maps)
        raise source.error(f"it holds several maps. Name one in brackets after the file: {names}.")
    return (hinted or maps)[0], None


def aligned(other: Map, reference: Map, what: str) -> Map:
    """A map that has been read, put on the pixels of `reference` as `read_like` does."""
    theirs = other.geometry
    if reference.geometry.nside and theirs.shape == reference.geometry.shape and not theirs.nside:
        assume_ring_order(other.source)
        theirs = Geometry.healpix(nside_of(other.values.size) or 0)
    try:
        values = align(other.values, theirs, reference.geometry)
    except InputError as error:
        raise InputError(
            f"{other.source}: the {what} does not lie on the pixels of {reference.source}: {error}"
        ) from None
    return replace(other, values=values, geometry=reference.geometry)


def _regrade(keep: Array, nside: int, wanted: int) -> Array:
    shares = regraded(keep, wanted)
    if wanted >= nside:
        return shares >= 0.5
    if np.mean(shares == 1) >= _LEAST_WHOLE * keep.mean():
        return shares == 1
    warn("Most pixels hold a hole of the finer mask. Those that are half covered were kept.")
    return shares >= 0.5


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
