"""Where the pixels of a map lie."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from astropy.io import fits

from refield.io.frames import equatorial_frame
from refield.spaces.arguments import checked
from refield.spaces.grid import Grid
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support import quantities
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject
from refield.support.quantities import Unit, has_unit, in_unit

_SKY_AXES = {
    "equatorial": ("RA--", "DEC-"),
    "galactic": ("GLON", "GLAT"),
    "ecliptic": ("ELON", "ELAT"),
}
#: Each frame by its name in astropy.
ASTROPY_FRAMES = {
    "equatorial": "icrs",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
}
# Axes whose cosine is below this count as perpendicular.
_SKEW = 1e-2
_STEP = 0.1  # Pixels.
_OF_AN_AXIS = re.compile(r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|CNAME)(\d)")
_OF_TWO_AXES = re.compile(r"(PC|CD)0*(\d)_?0*(\d)")
_OF_A_PROJECTION = re.compile(r"(PV|PS)(\d)(_\d+)")
_OF_ALL = re.compile(r"RADESYS|RADECSYS|EQUINOX|EPOCH|LONPOLE|LATPOLE|[AB]P?_(ORDER|\d+_\d+)")


@dataclass(frozen=True)
class Geometry(PublicObject):
    """Where the pixels of a flat map or of a HEALPix map lie.

    The class methods `healpix`, `box` and `sky` make one. Its `wcs` is an astropy ``WCS``,
    and its `pixel` gives the sides of a pixel in array order, in radians or Mpc/h.

    Parameters
    ----------
    shape : tuple of int
        The shape of the map's array.
    nside : int
        The HEALPix resolution; None for a flat map.
    frame : str
        ``galactic``, ``equatorial`` or ``ecliptic``, if it is known.
    cards : astropy Header
        The FITS keywords of a flat map's world coordinates, if it has any.

    Examples
    --------
    >>> import refield as rf
    >>> rf.io.Geometry.box((8, 8, 8), 4.0).pixel
    (4.0, 4.0, 4.0)
    """

    shape: tuple[int, ...]
    nside: int | None = None
    frame: str | None = None
    cards: fits.Header | None = None

    @classmethod
    def healpix(cls, nside: int, frame: str | None = None) -> "Geometry":
        """The whole sky in RING order."""
        return cls((12 * nside**2,), nside, frame)

    @classmethod
    def box(
        cls,
        shape: Sequence[int],
        pixel: float | Sequence[float],
        *,
        corner: float | Sequence[float] = 0.0,
        unit: str = "Mpc/h",
    ) -> "Geometry":
        """Linear axes. `pixel` and `corner`, the outer corner of pixel 0, are in array order."""
        if has_unit([pixel, corner]):
            if unit not in ("Mpc/h", "deg", "rad"):
                raise InputError(f"Geometry.box: for axes in {unit}, give plain numbers.")
            pixel = in_unit(pixel, cast(Unit, unit), "Geometry.box: `pixel`")
            corner = in_unit(corner, cast(Unit, unit), "Geometry.box: `corner`")
        steps, starts = (np.broadcast_to(each, len(shape))[::-1] for each in (pixel, corner))
        cards = fits.Header()
        for axis, (step, start) in enumerate(zip(steps, starts, strict=True), 1):
            _add_axis(cards, axis, "XYZ"[axis - 1], unit, 1.0, start + step / 2, step)
        return cls(tuple(shape), cards=cards)

    @classmethod
    @checked(latitude="rad", step="rad")
    def plate_carree(
        cls, shape: Sequence[int], latitude: float, step: Sequence[float]
    ) -> "Geometry":
        """A CAR map with RA 0 in its middle column.

        `latitude` is that of the first row, and `step` is along [y, x]. Both are in radians.
        """
        cards, (rise, width) = fits.Header(), np.degrees(step)
        _add_axis(cards, 1, "RA---CAR", "deg", (shape[1] + 1) / 2, 0.0, width)
        _add_axis(cards, 2, "DEC--CAR", "deg", 1 - latitude / step[0], 0.0, rise)
        return cls(tuple(shape), frame="equatorial", cards=cards)

    @classmethod
    @checked(pixel="rad", centre="deg")
    def sky(
        cls,
        shape: Sequence[int],
        pixel: float | Sequence[float],
        *,
        centre: tuple[float, float] = (0.0, 0.0),
        frame: str = "equatorial",
        longitude_grows: bool = False,
    ) -> "Geometry":
        """A tangent plane, with `pixel` in radians and `centre` in degrees.

        The longitude falls with x, as on the sky, unless `longitude_grows`.
        """
        steps = np.degrees(np.broadcast_to(pixel, 2))[::-1] * (1 if longitude_grows else -1, 1)
        cards = fits.Header()
        for n, name in enumerate(_SKY_AXES[frame]):
            middle = (shape[1 - n] + 1) / 2
            _add_axis(cards, n + 1, f"{name}-TAN", "deg", middle, centre[n], steps[n])
        return cls(tuple(shape), frame=frame, cards=cards)

    @classmethod
    def of_image(cls, header: fits.Header, shape: Sequence[int]) -> "Geometry":
        """The geometry of a FITS image of this shape, once its axes of length 1 are dropped."""
        kept = [axis for axis, length in enumerate(shape[::-1], 1) if length > 1]
        cards = world_cards(header, kept)
        types = [str(value)[:4] for value in (cards or fits.Header())["CTYPE?"].values()]
        frame = next((name for name, axes in _SKY_AXES.items() if axes[0] in types), None)
        return cls(tuple(length for length in shape if length > 1), frame=frame, cards=cards)

    def _shown(self) -> dict[str, Any]:
        return {"shape": self.shape, "nside": self.nside, "frame": self.frame}

    def __str__(self) -> str:
        if self.nside:
            return f"HEALPix, nside {self.nside}"
        return " x ".join(str(length) for length in self.shape[::-1]) + " pixels"

    @property
    def wcs(self) -> Any:
        """The world coordinates as an astropy ``WCS``, or None."""
        from astropy.wcs import WCS

        if self.cards is None:
            return None
        # wcslib would read Mpc/h as a speed, and only sky axes need their units.
        cards = self.cards.copy()
        for key in [key for key in cards["CUNIT?"] if quantities.length_powers(str(cards[key]))]:
            del cards[key]
        with warnings.catch_warnings(action="ignore"):
            return WCS(cards, naxis=len(self.shape))

    @property
    def old_frame(self) -> Any:
        """The astropy frame of an equatorial map that is neither in ICRS nor at J2000, or None."""
        return equatorial_frame(self.cards or {}) if self.frame == "equatorial" else None

    @property
    def units(self) -> list[str]:
        """The unit of each world axis, in FITS order; empty where there is none."""
        cards = self.cards or {}
        sky = [name for pair in _SKY_AXES.values() for name in pair]
        return [
            str(cards.get(f"CUNIT{n}") or ("deg" if str(cards.get(f"CTYPE{n}"))[:4] in sky else ""))
            for n in range(1, len(self.shape) + 1)
        ]

    @property
    def angular(self) -> bool:
        """Whether the map is known to lie on the sky."""
        return bool(self.nside) or all(quantities.radians_in(unit) for unit in self.units)

    @property
    def pixel(self) -> tuple[float, ...] | None:
        """The sides of a pixel in array order, as `pixel_with` gives them for the default h."""
        return self.pixel_with(None)

    def pixel_with(self, h: float | None) -> tuple[float, ...] | None:
        """The sides of a pixel in array order, in radians or Mpc/h; None if they are not stated."""
        if self.cards is None or not any(key.startswith("CD") for key in self.cards):
            return None
        if self.angular:
            factors = [quantities.radians_in(unit) for unit in self.units]
        else:
            factors = [quantities.megaparsecs_in(unit, h=h) for unit in self.units]
        if None in factors:
            return None
        steps = np.array(factors)[:, None] * self.matrix()
        if self.frame and len(self.shape) == 2:
            steps = self._steps_at_centre(steps)
        sides = np.linalg.norm(steps, axis=0)
        if not sides.all():
            return None
        if np.abs(steps.T @ steps / np.outer(sides, sides) - np.eye(len(sides))).max() > _SKEW:
            raise InputError("The axes of the map's WCS are not perpendicular. Reproject the map.")
        return tuple(float(side) for side in sides[::-1])

    def middle(self) -> Any:
        """The ``SkyCoord`` of the middle of an image; None unless it is one of the sky."""
        if not self.frame or len(self.shape) != 2:
            return None
        return self.wcs.pixel_to_world(*(np.array(self.shape[::-1]) - 1) / 2)

    def matrix(self) -> Array:
        """The step in each world axis (rows) for each pixel axis (columns), in FITS order."""
        cards, axes = self.cards or {}, range(1, len(self.shape) + 1)
        has_pc = any(f"PC{i}_{j}" in cards for i in axes for j in axes)
        if not has_pc and any(f"CD{i}_{j}" in cards for i in axes for j in axes):
            return np.array([[cards.get(f"CD{i}_{j}", 0.0) for j in axes] for i in axes], float)
        rotation = np.array([[cards.get(f"PC{i}_{j}", i == j) for j in axes] for i in axes], float)
        return np.array([cards.get(f"CDELT{i}", 1.0) for i in axes], float)[:, None] * rotation

    def steps_on_sky(self, x: Array, y: Array) -> Array | None:
        """The displacement on the sky, in radians, of a step of one pixel from these pixels.

        It is indexed [east or north, along x or y, ...], and is None without a WCS on the sky.
        """
        if not (self.frame and len(self.shape) == 2):
            return None

        def direction(dx: float, dy: float) -> tuple[Array, Array]:
            world = np.radians(wcs.wcs_pix2world(x + dx, y + dy, 0))
            return world[wcs.wcs.lng], world[wcs.wcs.lat]

        def offset(dx: float, dy: float) -> Array:
            to_lon, to_lat = direction(dx, dy)
            cos, turn = np.cos(to_lat), to_lon - lon
            north = np.sin(to_lat) * np.cos(lat) - cos * np.sin(lat) * np.cos(turn)
            return np.array([cos * np.sin(turn), north])

        try:
            wcs, half = self.wcs, _STEP / 2
            lon, lat = direction(0, 0)
            along = [offset(dx, dy) - offset(-dx, -dy) for dx, dy in ((half, 0), (0, half))]
        except ValueError:
            return None
        return np.stack(along, axis=1) / _STEP

    def latitude_rows(self) -> tuple[float, tuple[float, float]] | None:
        """The first row's latitude and the steps along [y, x], in radians, if the map is CAR.

        That takes rows of constant latitude: a CAR map about an oblique equator is not one.
        """
        cards = self.cards
        if cards is None or not self.frame or len(self.shape) != 2:
            return None
        (width, skew), (tilt, rise) = np.radians(self.matrix())
        plain = str(cards.get("CTYPE1"))[4:] == "-CAR" and not (skew or tilt or cards.get("CRVAL2"))
        in_degrees = all(str(cards.get(f"CUNIT{n}") or "deg").lower()[:3] == "deg" for n in (1, 2))
        if not (plain and in_degrees and re.match("RA|.LON", str(cards["CTYPE1"]))):
            return None
        return (1 - cards.get("CRPIX2", 0.0)) * rise, (rise, width)

    def _steps_at_centre(self, nominal: Array) -> Array:
        """The steps at the map's centre, where a projection may have another scale than CDELT."""
        steps = self.steps_on_sky(*(np.array(self.shape[::-1]) - 1) / 2)
        if steps is None:
            return nominal
        metric = nominal.T @ nominal
        differs = np.abs(steps.T @ steps - metric).max() > 1e-5 * metric.max()
        return steps if differs else nominal


def linear_geometry(shape: tuple[int, ...], pixel: tuple[float, ...], kind: str) -> Geometry:
    """Axes that count from the map's corner."""
    if kind == "angle":
        return Geometry.box(shape, [math.degrees(side) for side in pixel], unit="deg")
    return Geometry.box(shape, pixel, unit="Mpc/h" if kind == "length" else "")


def geometry_of(space: Space, kind: str, given: Geometry | None = None) -> Geometry:
    """`given`, if it has the space's shape; else a geometry made from the space.

    `kind` tells whether a grid's sizes are angles or lengths, unless the grid knows.
    """
    if given and given.shape == space.pixel_shape:
        return given
    if isinstance(space, Sphere):
        return Geometry.healpix(space.nside)
    if isinstance(space, PlateCarree):
        return Geometry.plate_carree(space.pixel_shape, space.latitude, space.step)
    assert isinstance(space, Grid)
    if space.size_kind in ("angle", "length"):
        kind = space.size_kind
    return linear_geometry(space.pixel_shape, space.pixel, kind)


def _add_axis(
    cards: fits.Header, axis: int, name: str, unit: str, pixel: float, value: float, step: float
) -> None:
    cards[f"CTYPE{axis}"] = name
    if unit:
        cards[f"CUNIT{axis}"] = unit
    for key, number in (("CRPIX", pixel), ("CRVAL", value), ("CDELT", step)):
        cards[f"{key}{axis}"] = float(number)


def world_cards(header: fits.Header, axes: Sequence[int]) -> fits.Header | None:
    """The keywords of these FITS axes, renumbered from 1; None if they have none."""
    new = {str(old): number for number, old in enumerate(axes, 1)}
    cards, general = fits.Header(), fits.Header()
    for key in header:
        if (match := _OF_AN_AXIS.fullmatch(key)) and match[2] in new:
            cards[f"{match[1]}{new[match[2]]}"] = header[key]
        elif (match := _OF_TWO_AXES.fullmatch(key)) and match[2] in new and match[3] in new:
            cards[f"{match[1]}{new[match[2]]}_{new[match[3]]}"] = header[key]
        elif (match := _OF_A_PROJECTION.fullmatch(key)) and match[2] in new:
            cards[f"{match[1]}{new[match[2]]}{match[3]}"] = header[key]
        elif _OF_ALL.fullmatch(key):
            general[key] = header[key]
    return cards + general if cards else None
