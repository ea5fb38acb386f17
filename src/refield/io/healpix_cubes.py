"""HEALPix maps with energy bands, as the gamma-astro-data-formats and Fermi's tools store them."""

import re
from typing import Any

import numpy as np

from refield.io.fits_values import read_column
from refield.io.geometry import Geometry
from refield.io.healpix_files import in_ring_order, index_scheme, nside_of
from refield.io.sources import Source
from refield.support.arrays import Array

_BAND = re.compile(r"(?:CHANNEL|ENERGY|BIN)(\d+)")


def has_bands(hdu: Any) -> bool:
    """Whether a HEALPix table is laid out by band."""
    names = [name.upper() for name in hdu.columns.names]
    return index_scheme(hdu) in ("SPARSE", "LOCAL") or any(map(_BAND.fullmatch, names))


def read_bands(source: Source, hdu: Any, bands: Any, *, summed: bool) -> tuple[Array, Geometry]:
    """Each band as a whole sky in RING order, with NaN outside the map's region.

    `bands` is the table of their energies, if any. Where that gives them different nsides, all go
    to the lowest: by sums of pixels if they are `summed`, and else by means.
    """
    import healpy

    header, data = hdu.header, hdu.data
    columns = {name.upper(): name for name in hdu.columns.names}
    numbered = sorted((int(m[1]), columns[m[0]]) for m in map(_BAND.fullmatch, columns) if m)
    stated = header.get("NSIDE") or 2 ** header.get("ORDER", -1) // 1 or nside_of(len(data))
    nsides = [int(stated or 0)] * (len(numbered) if bands is None else len(bands.data))
    if bands is not None and "NSIDE" in [name.upper() for name in bands.columns.names]:
        nsides = [int(each) for each in read_column(bands, "NSIDE")]
    if index_scheme(hdu) == "SPARSE":
        parts = _sparse(
            source, hdu, columns, nsides[0] if nsides else int(stated or 0), len(nsides)
        )
    else:
        pixels = _integers(hdu, columns["PIX"]) if "PIX" in columns else None
        parts = [(pixels, np.ravel(read_column(hdu, name))) for _, name in numbered]
    nsides = nsides if len(nsides) == len(parts) else [int(stated or 0)] * len(parts)
    if not parts or min(nsides) < 1:
        raise source.error("it needs NSIDE or ORDER, and columns CHANNEL0, CHANNEL1 and so on.")
    source.require_memory(12 * sum(nside**2 for nside in nsides))
    planes = []
    for nside, (pixels, values) in zip(nsides, parts, strict=True):
        whole, geometry = in_ring_order(source, header, _whole(source, hdu, nside, pixels, values))
        if nside > min(nsides):
            children = healpy.reorder(whole, r2n=True).reshape(12 * min(nsides) ** 2, -1)
            whole = healpy.reorder((np.sum if summed else np.mean)(children, axis=1), n2r=True)
        planes.append(whole)
    return np.array(planes), Geometry.healpix(min(nsides), geometry.frame)


def _integers(hdu: Any, name: str) -> Array:
    """A column of pixel or band numbers. A null becomes -1, which no pixel has."""
    return np.nan_to_num(np.ravel(read_column(hdu, name)), nan=-1).astype(np.int64)


def _sparse(
    source: Source, hdu: Any, columns: dict[str, str], nside: int, count: int
) -> list[tuple[Any, Array]]:
    """The pixels and the values of each band."""
    if "VALUE" not in columns or not {"PIX", "KEY"} & columns.keys():
        raise source.error("a SPARSE map needs the columns PIX and VALUE, and CHANNEL for bands.")
    values = read_column(hdu, columns["VALUE"])
    if "KEY" in columns:
        channels, pixels = np.divmod(_integers(hdu, columns["KEY"]), 12 * nside**2)
    else:
        pixels = _integers(hdu, columns["PIX"])
        channels = _integers(hdu, columns["CHANNEL"]) if "CHANNEL" in columns else 0 * pixels
    count = max(count, channels.max(initial=0) + 1)
    return [(pixels[channels == n], values[channels == n]) for n in range(count)]


def _whole(source: Source, hdu: Any, nside: int, pixels: Any, values: Array) -> Array:
    """One band on the whole sky, in the file's ordering."""
    scheme, size = index_scheme(hdu), 12 * nside**2
    whole = np.full(size, np.nan)
    needs_region = scheme in ("LOCAL", "SPARSE") or (pixels is None and values.size < size)
    region = _region(source, hdu.header, nside) if needs_region else np.arange(size)
    if pixels is None:
        pixels = np.arange(size) if values.size >= size else region
        values = values[: pixels.size]  # Bands of a lower nside leave rows unused.
    elif scheme == "LOCAL":
        inside = pixels < region.size
        pixels, values = region[pixels[inside]], values[inside]
    if pixels.size != values.size or np.any((pixels < 0) | (pixels >= size)):
        raise source.error(f"its rows or pixel numbers do not fit NSIDE = {nside}.")
    if scheme == "SPARSE":  # Only what is not 0 is stored.
        whole[region] = 0.0
    whole[pixels] = values
    whole[whole < -1e30] = np.nan
    return whole


def _region(source: Source, header: Any, nside: int) -> Array:
    """The pixels of HPX_REG in rising order; without it, all."""
    import healpy

    text = str(header.get("HPX_REG") or header.get("HPXREGION") or "").strip()
    if text.upper() in ("", "NONE"):
        return np.arange(12 * nside**2)
    nested = str(header.get("ORDERING", "")).strip().upper().startswith("NEST")
    kind, *words = (word.strip() for word in re.split("[(,)]", text.upper()) if word.strip())
    try:
        if kind in ("DISK", "DISK_INC"):
            longitude, latitude, radius, *fineness = map(float, words)
            centre = healpy.ang2vec(longitude, latitude, lonlat=True)
            # Without a fourth number, the fineness of the test for overlap is healpy's default.
            fact = int(fineness[0]) if fineness else 4
            options = {"inclusive": True, "fact": fact} if kind == "DISK_INC" else {}
            return np.sort(
                healpy.query_disc(nside, centre, np.radians(radius), nest=nested, **options)
            )
        if kind == "HPX_PIXEL":
            centres = healpy.pix2vec(nside, np.arange(12 * nside**2), nest=nested)
            parents = healpy.vec2pix(2 ** int(words[1]), *centres, nest=words[0].startswith("NEST"))
            return np.flatnonzero(parents == int(words[2]))
    except (ValueError, IndexError):
        pass
    raise source.error(f"its region '{text}' is no DISK, DISK_INC or HPX_PIXEL that can be read.")
