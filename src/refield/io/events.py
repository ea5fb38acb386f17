"""Lists of single photons, and counting them in pixels and energy bins."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from refield.io.catalogues import read_catalogue
from refield.io.energy_cubes import Cube, Energies, in_mev
from refield.io.geometry import ASTROPY_FRAMES, Geometry
from refield.io.roles import assign_roles, has_role, parse_columns
from refield.io.sources import Source
from refield.io.tables.formats import TableLike, is_catalogue, open_table
from refield.io.tables.table import Table, simplified
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name
from refield.support.memory import require_memory

_WIDEST_DEGREES = 60
# Headings of the measured energy, in their order of preference, and those of a detector's channel.
_ENERGIES = ("energy", "recoenergy", "energyreco", "ereco", "pi", "e")
_CHANNELS = ("pi", "pha", "channel")
# The energy of channel 0 of the column PI, and the width of a channel, in keV, by a pattern for
# the keys TELESCOP and INSTRUME.
_PI_SCALES = {
    r"XMM.* E(MOS|PN|M\d).*": (0.0, 0.001),
    r"(SRG/?)?EROSITA .*": (0.0, 0.001),
    r"NUSTAR .*": (1.6, 0.04),
    r"SWIFT XRT": (0.0, 0.01),
    r"NICER .*": (0.0, 0.01),
}
# Columns of Fermi-LAT and eROSITA that change nothing, though their names might suggest it.
_NEEDLESS = {"calibversion": "it is a label", "evweight": "the exposure holds the vignetting"}
# At most this share of the events, or else this number of them, can be strays.
_STRAY_SHARE, _STRAY_COUNT = 0.02, 8
# A list has strays if its furthest event lies `_FAR` times as far out as the edge of the others.
# Events beyond `_KEPT` times that edge are then left out.
_FAR, _KEPT = 2.0, 1.25
# In pixels. If half the events lie this close together, one source has them, and not the field.
_ONE_SOURCE = 10.0


@dataclass(frozen=True)
class Events:
    """Photons: an astropy ``SkyCoord``, and their energies in MeV if those are known."""

    sky: Any
    energies: Array | None
    source: str
    #: If the file has energies that cannot be used, the cause and a remedy.
    unusable: str = ""
    #: The numbers of the file's events that are not among these, by the reason.
    left_out: Mapping[str, int] = field(default_factory=dict)
    #: A geometry, and their `places` on it, which are slow to compute.
    placed: tuple[Geometry, Array] | None = None

    def __len__(self) -> int:
        return len(self.sky)

    def only(self, keep: Array, reason: str) -> "Events":
        """Without the other events, which are counted under this reason."""
        if keep.all():
            return self
        return replace(
            self,
            sky=self.sky[keep],
            energies=None if self.energies is None else self.energies[keep],
            left_out={**self.left_out, reason: int(np.sum(~keep))},
            placed=self.placed and (self.placed[0], self.placed[1][keep]),
        )

    def placed_on(self, geometry: Geometry) -> "Events":
        """The same, which remember their places on these pixels."""
        return replace(self, placed=(geometry, self.places(geometry)))

    def strays(self, pixel: float | None) -> tuple[Array, float]:
        """Which events lie far outside the field of the others, and from what radius in degrees.

        `pixel` is the side of a pixel in radians, if that is known.
        """
        vectors = self.sky.cartesian.xyz.value
        middle = np.median(vectors, axis=1)
        chords = np.linalg.norm(vectors.T - middle / (np.linalg.norm(middle) or 1), axis=1)
        radii = 2 * np.arcsin((chords / 2).clip(max=1))
        field = np.sort(radii)
        if pixel and np.median(radii) < _ONE_SOURCE * pixel / 2:
            field = field[field > _ONE_SOURCE * pixel]
        most = max(int(_STRAY_SHARE * field.size), min(_STRAY_COUNT, field.size // 10))
        if not most or field[-1] < _FAR * field[-1 - most]:
            return np.zeros(radii.size, bool), 180.0
        return radii > _KEPT * field[-1 - most], float(np.degrees(_KEPT * field[-1 - most]))

    def places(self, geometry: Geometry) -> Array:
        """A row for each event: its pixel coordinates in array order, or its HEALPix pixel."""
        if self.placed and self.placed[0] is geometry:
            return self.placed[1]
        if not geometry.frame:
            raise InputError(f"{self.source}: events need an exposure that has sky coordinates.")
        frame = ASTROPY_FRAMES[geometry.frame] if (old := geometry.old_frame) is None else old
        sky = self.sky.transform_to(frame, merge_attributes=False).spherical
        if geometry.nside:
            import healpy

            return healpy.ang2pix(geometry.nside, sky.lon.deg, sky.lat.deg, lonlat=True)[:, None]
        wcs, world = geometry.wcs, np.empty((len(self), 2))
        world[:, wcs.wcs.lng], world[:, wcs.wcs.lat] = sky.lon.deg, sky.lat.deg
        return wcs.wcs_world2pix(world, 0)[:, ::-1]

    def within(self, geometry: Geometry) -> Array:
        """Which of them lie on these pixels."""
        places = self.places(geometry)
        return np.all((places >= -0.5) & (places < np.array(geometry.shape) - 0.5), axis=1)

    def counted(self, geometry: Geometry, edges: Array | None) -> Cube:
        """A cube with these bins."""
        places = list(self.places(geometry).T)
        bins = [np.arange(length + 1) - 0.5 for length in geometry.shape]
        if edges is None or self.energies is None:
            counts, energies = np.histogramdd(places, bins)[0][None], Energies()
        else:
            counts = np.histogramdd([self.energies, *places], [edges, *bins])[0]
            energies = Energies.of_edges(np.column_stack([edges[:-1], edges[1:]]))
        return Cube(counts, geometry, None, self.source, energies.edges is not None, energies)

    def hull(self, geometry: Geometry) -> Array:
        """True in the flat pixels that lie wholly within the events' convex hull."""
        from scipy.spatial import ConvexHull, QhullError

        places, (y, x) = self.places(geometry), np.indices(geometry.shape, sparse=True)
        try:
            faces = ConvexHull(places[np.isfinite(places).all(axis=1)]).equations
        except (QhullError, ValueError):
            raise InputError(
                f"{self.source}: the events are too few to show their field. Give --exposure."
            ) from None
        inside = np.ones(geometry.shape, bool)
        for up, across, offset in faces:
            inside &= up * y + across * x + offset < -0.45 * (abs(up) + abs(across))
        return inside


def pixels_around(lists: Sequence[Events], pixel: float | None) -> Geometry:
    """A tangent plane that holds all events, with pixels of this side in radians or 200 across."""
    frame = "galactic" if lists[0].sky.frame.name == "galactic" else "equatorial"
    skies = [each.sky.transform_to(ASTROPY_FRAMES[frame]) for each in lists]
    vectors = np.hstack([sky.cartesian.xyz.value for sky in skies])
    x, y, z = mean = vectors.mean(axis=1)
    if np.min(mean @ vectors) <= np.cos(np.radians(_WIDEST_DEGREES)) * np.linalg.norm(mean):
        raise InputError(
            f"{', '.join(each.source for each in lists)}: the events cover too much of the sky for "
            "a flat image. Give an --exposure in HEALPix, on whose pixels they are then counted."
        )
    centre = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
    probe = Geometry.sky((1, 1), 1e-3, centre=centre, frame=frame).wcs
    offsets = np.hstack([probe.world_to_pixel(sky) for sky in skies]) * 1e-3
    side = pixel or float(np.ptp(offsets, axis=1).max() / 200) or 1e-3
    width, height = 2 * np.ceil(np.abs(offsets).max(axis=1) / side) + 2
    require_memory(
        1e3 * width * height, f"An image of {width:.0f} x {height:.0f}", remedy="Raise --pixel."
    )
    return Geometry.sky((int(height), int(width)), side, centre=centre, frame=frame)


def is_event_list(path: Any, columns: str | Mapping[str, str] | None = None) -> bool:
    """Whether this is a table of positions, and not an image. `columns` may name them."""
    if isinstance(path, np.ndarray) and not path.dtype.names:
        return False
    with ledger.aside():
        if not is_catalogue(path):
            return False
        if not is_file_name(path) or Source.find(path).format() == "fits":
            return True
        table = open_table(path)
        return any(has_role(table, role, columns) for role in ("ra", "l", "x"))


def read_events(path: TableLike, columns: str | Mapping[str, str] | None = None) -> Events:
    """Read positions from ``ra dec``, ``l b``, or X and Y with their WCS; and any energies."""
    path, keys = _events_extension(path)
    table, given = open_table(path), parse_columns(columns)
    named = "energy" in given
    if not named:
        given["energy"] = _energy_column(table) or "none"
    on_sky = any(has_role(table, role, given) for role in ("ra", "l"))
    if on_sky or not has_role(table, "x", given):
        read = read_catalogue(table, "ra dec | l b", optional=["energy"], columns=given)
        events = Events(read.sky(), read.columns.get("energy"), str(table.source))
    else:
        events = _from_sky_pixels(table, given)
    for column, name in enumerate(table.names):
        if reason := _NEEDLESS.get(simplified(name)):
            table.pass_over(column, reason)
    if events.energies is None:
        channels = [name for name in table.names if simplified(name) in _CHANNELS]
        if channels and not named:
            return replace(events, unusable=_no_unit(channels[0]))
        return events
    return _in_mev(events, table, table.index(given["energy"]), keys)


def _events_extension(path: TableLike) -> tuple[TableLike, str]:
    """The extension EVENTS, unless another is named; and its keys TELESCOP and INSTRUME."""
    if not is_file_name(path) or (source := Source.find(path)).format() != "fits":
        return path, ""
    with source.open_fits() as hdus:
        first = next((hdu.name for hdu in hdus if not hdu.is_image), "")
        if not source.parts and first != "EVENTS" and "EVENTS" in hdus:
            path = f"{source.path}[EVENTS]"
        words = [
            next((str(hdu.header[key]).strip() for hdu in hdus if key in hdu.header), "")
            for key in ("TELESCOP", "INSTRUME")
        ]
    return path, " ".join(words).upper()


def _energy_column(table: Table) -> str | None:
    """The heading of the measured energy. One such as E counts only with a unit of energy."""
    for wanted in _ENERGIES:
        for name, unit in zip(table.names, table.units, strict=True):
            if simplified(name) == wanted and (wanted != "e" or unit.lower().endswith("ev")):
                return name
    return None


def _from_sky_pixels(table: Table, given: Mapping[str, str]) -> Events:
    """Events from the columns X and Y, through their WCS."""
    chosen = assign_roles(table, ["x y"], ["energy"], given)
    if (wcs := table.wcs_of([chosen["x"], chosen["y"]])) is None:
        raise table.source.error(
            "its columns X and Y have no WCS on the sky (TCTYP and so on). Name columns of angles "
            "with --columns ra=NAME,dec=NAME, or count the events into an image."
        )
    values = dict(zip(chosen, table.read(list(chosen.values())), strict=True))
    for role, column in chosen.items():
        table.use(column, role)
    places = np.array([values["x"], values["y"]]) - 1
    if np.all(places[np.isfinite(places)] % 1 == 0):
        # On a lattice, the events would beat with the image's pixels and leave stripes.
        places += np.random.default_rng(0).uniform(-0.5, 0.5, places.shape)
        ledger.assumed(table.place, "positions", "anywhere within their whole pixels", usual=True)
    sky = wcs.pixel_to_world(*places)
    complete = np.isfinite(sky.spherical.lon.deg + sum(values.values()))
    if not complete.any():
        raise table.source.error("it has no complete row.")
    events = Events(sky, values.get("energy"), str(table.source))
    return events.only(complete, "with a null position or energy")


def _in_mev(events: Events, table: Table, column: int, instrument: str) -> Events:
    """The events with the values of this column converted, or without energies if that fails."""
    name, unit, values = table.names[column], table.units[column], events.energies
    assert values is not None
    scales = [x for pattern, x in _PI_SCALES.items() if re.fullmatch(pattern, instrument)]
    is_channel = simplified(name) in _CHANNELS and not unit.lower().endswith(("ev", "ev)"))
    if is_channel and simplified(name) == "pi" and scales:
        start, step = scales[0]
        reason = f"{start:g} keV + {step:g} keV a channel, as for {instrument.strip()}"
        ledger.assumed(table.place, f"energy of {name}", reason)
        values = (start + step * (values + 0.5 * (step > 0.001))) * in_mev("keV", "")
    elif is_channel or not unit:
        return replace(events, energies=None, unusable=_no_unit(name))
    else:
        values = values * in_mev(unit, str(table.source))
    if not np.any(values > 0):
        cause = (
            f"no value of its column {name} is positive. Name another with --columns energy=NAME"
        )
        return replace(events, energies=None, unusable=cause)
    return replace(events, energies=values)


def _no_unit(name: str) -> str:
    return (
        f"its {name} has no unit of energy. If it holds energies, give their unit as in "
        f"--columns energy={name}[keV]; if it holds channels, add a column ENERGY"
    )
