"""Images that may have an energy axis: counts, and what goes with them."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units

from refield.io.alignment import pixels_in
from refield.io.encodings import lines_of_numbers
from refield.io.fits_files import place_of
from refield.io.fits_values import read_column
from refield.io.geometry import Geometry
from refield.io.healpix_cubes import has_bands, read_bands
from refield.io.healpix_files import is_healpix
from refield.io.maps import Map, MapLike, aligned, locate_map, read_map
from refield.io.sources import Source
from refield.spaces.sphere import regraded
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name
from refield.support.quantities import split_quantity

# The columns of bin edges, with those of true energy first.
_EDGES = [("ENERGY_TRUE_MIN", "ENERGY_TRUE_MAX"), ("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX")]
_EDGES += [("ENERG_LO", "ENERG_HI")]
# The columns of a table of bands that only repeat its edges, or the header's WCS.
_REPEATS = re.compile(
    r"CHANNEL|NPIX|CDELT|CRPIX|E_REF|(ENERGY(_TRUE)?|RAD|THETA|MIGRA)(_MIN|_MAX)?"
)
# In pixels.
_SAME_PLACE = 0.1


@dataclass(frozen=True)
class Energies:
    """The energies of a cube's planes, in MeV; None where they are not stated."""

    #: A row (low, high) for each plane.
    edges: Array | None = None
    centres: Array | None = None

    @classmethod
    def of_edges(cls, edges: Array) -> "Energies":
        """Bins with these edges, whose centres are the geometric means."""
        return cls(edges, np.sqrt(edges.prod(axis=1)))

    @classmethod
    def of_table(cls, table: Any, source: Source, *, true: bool = True) -> "Energies":
        """From an open FITS table: its true energies if it has both kinds and they are wanted."""
        names = {column.name.upper(): column for column in table.columns}

        def read(name: str) -> Array:
            heading = names[name].name
            if not (unit := (names[name].unit or "").strip()):
                unit, whose = ("MeV", "Fermi") if name == "ENERGY" else ("keV", "OGIP")
                ledger.assumed(source, "unit of its energies", f"{unit}, as in files of {whose}")
            return np.ravel(read_column(table, heading)) * in_mev(unit, str(source))

        for name in filter(_REPEATS.fullmatch, names):
            ledger.used(place_of(table) or source, "column", names[name].name)
        for low, high in _EDGES[not true :]:
            if low in names and high in names:
                return cls.of_edges(np.column_stack([read(low), read(high)]).astype(float))
        found = [name for name in ("ENERGY_TRUE", "ENERGY")[not true :] if name in names]
        return cls(None, read(found[0]).astype(float) if found else None)

    def distinct(self) -> "Energies":
        """Each energy once, from a table that repeats the energies for another axis."""
        if self.centres is None:
            return self
        centres, first = np.unique(self.centres, return_index=True)
        return Energies(None if self.edges is None else self.edges[first], centres)


@dataclass(frozen=True)
class Cube:
    """Planes of one sky along a first axis. A plain image is one plane, and is not `stacked`."""

    values: Array
    geometry: Geometry
    unit: str | None
    source: str
    stacked: bool = False
    energies: Energies = Energies()

    def image(self, values: Array) -> Map:
        """A map on its pixels."""
        return Map(values, self.geometry, self.unit, self.source)

    def on_pixels_of(self, counts: "Cube", what: str, *, smooth: bool = False) -> "Cube":
        """Cut or extended to the counts' pixels, with NaN where it has none.

        If its pixels are others, it is interpolated, provided that it is `smooth`.
        """
        theirs, ours = self.geometry, counts.geometry
        if smooth and theirs.nside and ours.nside and theirs.nside != ours.nside:
            planes = np.array([regraded(each, ours.nside) for each in self.values])
            geometry = Geometry.healpix(ours.nside, theirs.frame)
            return replace(self, values=planes, geometry=geometry).on_pixels_of(counts, what)
        try:
            reference = counts.image(counts.values[0])
            planes = np.array([aligned(self.image(x), reference, what).values for x in self.values])
        except InputError:
            if (moved := self._resampled(ours, smooth)) is None:
                raise
            planes = moved
        return replace(self, values=planes, geometry=ours)

    def _resampled(self, ours: Geometry, smooth: bool) -> Array | None:
        from scipy.ndimage import map_coordinates

        theirs = self.geometry
        if not (ours.frame and ours.frame == theirs.frame) or ours.nside or theirs.nside:
            return None
        places = pixels_in(theirs, ours, np.argwhere(np.ones(ours.shape))[:, ::-1])[:, ::-1].T
        last = np.array(theirs.shape)[:, None] - 1
        inside = np.all((places > -0.5) & (places < last + 0.5), axis=0)
        scales = np.divide(theirs.pixel or 0, ours.pixel or 1)
        whole = np.all(np.abs(places - np.rint(places))[:, inside] < _SAME_PLACE)
        whole &= np.allclose(scales, 1, rtol=0.05)
        if not (inside.any() and (whole or smooth)):
            return None
        places = np.where(inside, places, 0)
        planes = [
            map_coordinates(x, places, order=int(not whole), mode="nearest") for x in self.values
        ]
        return np.where(inside, planes, np.nan).reshape(-1, *ours.shape)


def read_cube(path: MapLike, hint: str, *, summed: bool = False) -> Cube:
    """A FITS image or cube, HEALPix with or without bands, npy, an array, or an image as text.

    `hint` is the extension to take if the name gives none. If pixels must be merged, their values
    are `summed` or else averaged.
    """
    source = Source.find(path) if is_file_name(path) else None
    if source and source.format() == "text":
        values = read_text_image(source)
        return Cube(values[None], Geometry(values.shape), None, str(source))
    energies, layout = Energies(), None
    if source and source.format() == "fits":
        with source.open_fits() as hdus:
            hdu, column = locate_map(source, hdus, hint)
            bands = bands_table(hdus, hdu)
            if bands is not None:
                energies = Energies.of_table(bands, source)
                layout = _pixels_by_band(source, bands) if hdu.is_image else None
            if is_healpix(hdu) and column is None and has_bands(hdu):
                values, geometry = read_bands(source, hdu, bands, summed=summed)
                unit = hdu.header.get("BUNIT") or hdu.columns[-1].unit or None
                return _checked(Cube(values, geometry, unit, str(source), True, energies))
    found = read_map(path, hint=hint)
    if found.values.ndim < 3:
        one = energies.centres is not None and energies.centres.size == 1
        energies = energies if one else Energies()
        return Cube(found.values[None], found.geometry, found.unit, found.source, one, energies)
    cards, shape = found.geometry.cards, found.values.shape[1:]
    geometry = Geometry.of_image(cards, (1, *shape)) if cards else Geometry(shape)
    cube = _checked(Cube(found.values, geometry, found.unit, found.source, True, energies))
    return cube if layout is None else _on_coarsest_pixels(cube, layout, hint, summed=summed)


def _pixels_by_band(source: Source, bands: Any) -> dict[str, Array] | None:
    """NPIX, CDELT and CRPIX as [band, FITS axis], if the bands have different pixels."""
    names = {name.upper(): name for name in bands.columns.names}
    layout = {
        key: np.reshape(read_column(bands, names[key]), (len(bands.data), -1)) * np.ones(2)
        for key in ("NPIX", "CDELT", "CRPIX")
        if key in names
    }
    if all(np.allclose(each, each[0], rtol=1e-5, atol=0) for each in layout.values()):
        return None
    if "CDELT" not in layout or "NPIX" not in layout or not np.all(np.abs(layout["CDELT"]) > 0):
        raise source.error(
            "its bands have different pixels, but no NPIX or CDELT. Reproject them to one grid."
        )
    return {"CRPIX": (layout["NPIX"] + 1) / 2} | layout


def _on_coarsest_pixels(cube: Cube, layout: dict[str, Array], hint: str, *, summed: bool) -> Cube:
    """All planes on the pixels of the coarsest one. Each is stored in the corner of its plane."""
    sizes, steps, origins = layout["NPIX"].astype(int), np.abs(layout["CDELT"]), layout["CRPIX"]
    cards = cube.geometry.cards
    fits_in = len(sizes) == len(cube.values) and np.all(sizes <= cube.values.shape[:0:-1])
    if not (fits_in and cards and "CDELT1" in cards and "CDELT2" in cards):
        raise InputError(f"{cube.source}: the NPIX and CDELT of its bands do not fit its image.")
    coarsest = np.lexsort((-sizes.prod(axis=1), -steps.prod(axis=1)))[0]
    planes = []
    for plane, size, step, origin in zip(cube.values, sizes, steps, origins, strict=True):
        shares = []
        for axis in (1, 0):
            # The edges of its pixels, counted in those of the coarsest band.
            scale = step[axis] / steps[coarsest, axis]
            edges = (np.arange(size[axis] + 1) + 0.5 - origin[axis]) * scale
            edges += origins[coarsest, axis] - 0.5
            wanted = np.arange(sizes[coarsest, axis])[:, None]
            overlap = (np.minimum(edges[1:], wanted + 1) - np.maximum(edges[:-1], wanted)).clip(0)
            if summed and np.any(np.abs(overlap / scale - np.rint(overlap / scale)) > _SAME_PLACE):
                raise InputError(
                    f"{cube.source}: its bands have different pixels, which do not nest, so their "
                    "counts cannot be merged. Count the events again, on one grid."
                )
            shares.append(np.rint(overlap / scale) if summed else overlap)
        own = plane[: size[1], : size[0]]
        merged, area = (shares[0] @ x @ shares[1].T for x in (np.nan_to_num(own), np.isfinite(own)))
        whole = np.prod(steps[coarsest] / step) if summed else 1.0
        merged = merged > 0.99 if hint == "mask" else merged
        planes.append(np.where(area > 0.99 * whole, merged, np.nan))
    cards = cards.copy()
    for axis, (step, origin) in enumerate(zip(steps[coarsest], origins[coarsest], strict=True), 1):
        cards[f"CDELT{axis}"] = np.sign(cards[f"CDELT{axis}"]) * step
        cards[f"CRPIX{axis}"] = origin
    geometry = replace(cube.geometry, shape=planes[0].shape, cards=cards)
    reason = f"its bands differ, and were merged into the coarsest, {geometry}"
    if summed and (lost := np.nansum(cube.values) - np.nansum(planes)) > 0.5:
        reason += f", which leaves out {lost:.0f} counts"
    ledger.assumed(cube.source, "pixels", reason)
    return replace(cube, values=np.array(planes), geometry=geometry)


def read_text_image(source: Source) -> Array:
    """Rows of numbers, of which the first is y = 0."""
    lines = lines_of_numbers(source)
    try:
        with warnings.catch_warnings(action="ignore"):  # Of an empty file.
            values = np.loadtxt(lines)
    except ValueError as error:
        raise source.error(
            f"as an image, it must hold rows of equally many numbers ({error})"
        ) from None
    if values.size < 2:
        raise source.error("it holds no image.")
    return values


def bands_table(hdus: Any, hdu: Any) -> Any:
    """The table of an extension's energies: the one that it names, or else the file's."""
    tables = {each.name: each for each in hdus if not each.is_image and not is_healpix(each)}
    own = str(hdu.header.get("BANDSHDU", "")).strip().upper(), f"{hdu.name}_BANDS"
    for name in (each for each in own if each in tables):
        return tables[name]
    others = {f"{each.name}_BANDS" for each in hdus}
    columns = {"ENERGY", "ENERGY_TRUE", *(low for low, _ in _EDGES)}
    fitting = [
        table
        for name, table in tables.items()
        if name not in (*others, "EVENTS") and columns & {x.upper() for x in table.columns.names}
    ]
    matching = [
        table for table in fitting if hdu.is_image and table.header["NAXIS2"] == hdu.shape[0]
    ]
    return next(iter(matching + fitting), None)


def choose_planes(counts: Cube, text: str | None) -> tuple[Array, Energies]:
    """Whether each plane's centre lies in a range such as ``10GeV,50GeV``; and their energies.

    Numbers without a unit count planes from 0. For an image, the range says what it holds.
    """
    limits, physical = parse_range(text) if text else ((-np.inf, np.inf), False)
    if not counts.stacked:
        if text and not physical:
            raise InputError(f"--energy {text}: {counts.source} has no planes to choose from.")
        return np.ones(1, bool), Energies.of_edges(np.array([limits])) if text else Energies()
    edges, count = counts.energies.edges, len(counts.values)
    if physical and edges is None:
        raise InputError(
            f"{counts.source}: no table gives its E_MIN and E_MAX. Give planes, as in --energy 0,4."
        )
    centres: Any = counts.energies.centres if physical else np.arange(count)
    chosen = (centres >= limits[0]) & (centres <= limits[1])
    if not np.nansum(counts.values[chosen]):
        held = "" if edges is None else f"{edges.min():.5g} to {edges.max():.5g} MeV in "
        raise InputError(
            f"{counts.source}: no photons are in the range. It holds {held}{count} planes."
        )
    if edges is not None and not np.all((edges[chosen, 0] > 0) & (np.diff(edges[chosen]).T > 0)):
        raise InputError(
            f"{counts.source}: each energy bin must start above 0 and end above its start. Leave "
            "out the others with --energy."
        )
    return chosen, Energies() if edges is None else Energies.of_edges(edges[chosen])


def parse_range(text: str) -> tuple[tuple[float, float], bool]:
    """The two limits, and whether they are energies in MeV and not planes."""
    parts = [part for part in map(split_quantity, text.split(",")) if part]
    if len(parts) != 2 or text.count(",") != 1 or (parts[0][1] and not parts[1][1]):
        raise InputError(f"--energy {text}: give two limits, such as 10GeV,500GeV.")
    last_unit = parts[1][1]
    low, high = (
        value * in_mev(unit or last_unit, "--energy") if last_unit else value
        for value, unit in parts
    )
    if not (0 < low < high < np.inf if last_unit else 0 <= low <= high):
        raise InputError(f"--energy {text}: the limits must be positive, and rise.")
    return (low, high), bool(last_unit)


def in_mev(unit: str, where: str) -> float:
    """The size of a unit of energy."""
    prefix = unit[:-2].upper().replace("K", "k")
    try:
        return float(units.Unit(prefix + "eV" if unit.lower().endswith("ev") else unit).to("MeV"))
    except ValueError:
        raise InputError(f"{where}: '{unit}' is no unit of energy. Use eV to TeV.") from None


def _checked(cube: Cube) -> Cube:
    centres = cube.energies.centres
    if centres is not None and len(centres) != len(cube.values):
        raise InputError(
            f"{cube.source}: it has {len(cube.values)} planes but {len(centres)} energy bins."
        )
    return cube
