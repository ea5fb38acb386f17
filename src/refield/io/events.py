"""Lists of single photons, and counting them in pixels and energy bins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from refield.io.catalogues import read_catalogue
from refield.io.energy_cubes import Cube, Energies, in_mev
from refield.io.geometry import ASTROPY_FRAMES, Geometry
from refield.io.roles import has_role
from refield.io.sources import Source
from refield.io.tables.formats import TableLike, is_catalogue, open_table
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name
from refield.support.memory import require_memory

_WIDEST_DEGREES = 60


@dataclass(frozen=True)
class Events:
    """Photons: an astropy ``SkyCoord``, and their energies in MeV if those are known."""

    sky: Any
    energies: Array | None
    source: str
    #: Whether the file has energies that cannot be used, since it states no unit for them.
    lacks_unit: bool = False

    def pixels_around(self, pixel: float | None) -> Geometry:
        """A tangent plane that holds them, with pixels of this side in radians or 200 across."""
        sky = self.sky.icrs if self.sky.frame.name != "galactic" else self.sky
        frame = "galactic" if sky.frame.name == "galactic" else "equatorial"
        vectors = sky.cartesian.xyz.value
        x, y, z = mean = vectors.mean(axis=1)
        if np.min(mean @ vectors) <= np.cos(np.radians(_WIDEST_DEGREES)) * np.linalg.norm(mean):
            raise InputError(
                f"{self.source}: its events cover too much of the sky for a flat image. Give an "
                "--exposure in HEALPix, on whose pixels they are then counted."
            )
        centre = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
        probe = Geometry.sky((1, 1), 1e-3, centre=centre, frame=frame).wcs
        offsets = np.array(probe.world_to_pixel(sky)) * 1e-3
        side = pixel or float(np.ptp(offsets, axis=1).max() / 200) or 1e-3
        width, height = 2 * np.ceil(np.abs(offsets).max(axis=1) / side).astype(int) + 2
        require_memory(
            1e3 * width * height, f"An image of {width} x {height}", remedy="Raise --pixel."
        )
        return Geometry.sky((int(height), int(width)), side, centre=centre, frame=frame)

    def counted(self, geometry: Geometry, edges: Array | None, *, bounded: bool) -> Cube:
        """A cube with these bins. If it is `bounded`, it is NaN outside the events' convex hull."""
        if not geometry.frame:
            raise InputError(f"{self.source}: events need an exposure that has sky coordinates.")
        frame = ASTROPY_FRAMES[geometry.frame] if (old := geometry.old_frame) is None else old
        sky = self.sky.transform_to(frame, merge_attributes=False).spherical
        if geometry.nside:
            import healpy

            places = [healpy.ang2pix(geometry.nside, sky.lon.deg, sky.lat.deg, lonlat=True)]
        else:
            places = geometry.wcs.wcs_world2pix(sky.lon.deg, sky.lat.deg, 0)[::-1]
        bins = [np.arange(length + 1) - 0.5 for length in geometry.shape]
        if edges is None or self.energies is None:
            counts, energies = np.histogramdd(places, bins)[0][None], Energies()
        else:
            counts = np.histogramdd([self.energies, *places], [edges, *bins])[0]
            energies = Energies.of_edges(np.column_stack([edges[:-1], edges[1:]]))
        if bounded and not geometry.nside:
            counts[:, ~_inside_hull(np.transpose(places), geometry.shape)] = np.nan
        return Cube(counts, geometry, None, self.source, energies.edges is not None, energies)


def is_event_list(path: Any) -> bool:
    """Whether this is a table of positions, and not an image."""
    if isinstance(path, np.ndarray) and not path.dtype.names:
        return False
    if not is_catalogue(path):
        return False
    return not is_file_name(path) or Source.find(path).format() == "fits" or _has_header(path)


def read_events(path: TableLike) -> Events:
    """Read positions from ``ra dec``, ``l b``, or X and Y with their WCS; and any ``ENERGY``."""
    table = open_table(path)
    on_detector = not any(has_role(table, role, None) for role in ("ra", "l"))
    cards = _column_cards(table) if on_detector else None
    names = [name.upper() for name in table.names]
    if cards is None:
        read = read_catalogue(table, "ra dec | l b", optional=["energy"])
        sky, energies = read.sky(), read.columns.get("energy")
    else:
        wanted = [names.index(name) for name in ("X", "Y", "ENERGY") if name in names]
        columns = np.array(table.read(wanted))
        x, y, *rest = columns[:, np.isfinite(columns).all(axis=0)]
        sky = Geometry((1, 1), cards=cards).wcs.pixel_to_world(x - 1, y - 1)
        energies = rest[0] if rest else None
    if energies is not None:
        if not (unit := table.units[names.index("ENERGY")]):
            return Events(sky, None, str(table.source), lacks_unit=True)
        energies = energies * in_mev(unit, str(table.source))
    return Events(sky, energies, str(table.source))


def _has_header(path: Any) -> bool:
    table = open_table(path)
    return any(has_role(table, role, None) for role in ("ra", "l", "x"))


def _column_cards(table: Any) -> fits.Header | None:
    """The WCS of the columns X and Y, as that of an image; None if they have none."""
    if "TCTYP" not in table.comments:
        return None
    header, cards = fits.Header.fromstring(table.comments, sep="\n"), fits.Header()
    names = [name.upper() for name in table.names]
    keys = {"CTYPE": "TCTYP", "CRPIX": "TCRPX", "CRVAL": "TCRVL", "CDELT": "TCDLT"}
    for axis, name in enumerate("XY", 1):
        for key, stored in keys.items():
            if (
                name not in names
                or (value := header.get(f"{stored}{names.index(name) + 1}")) is None
            ):
                return None
            cards[f"{key}{axis}"] = value
    cards.update(table.frame_cards)
    return cards


def _inside_hull(places: Array, shape: tuple[int, ...]) -> Array:
    """True in the pixels that lie wholly within the convex hull of `places`."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        faces = ConvexHull(places[np.isfinite(places).all(axis=1)]).equations
    except (QhullError, ValueError):
        raise InputError("The events are too few to show their field. Give --exposure.") from None
    inside, (y, x) = np.ones(shape, bool), np.indices(shape, sparse=True)
    for up, across, offset in faces:
        inside &= up * y + across * x + offset < -0.45 * (abs(up) + abs(across))
    return inside
