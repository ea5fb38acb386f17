"""The frames on the sky that files state, such as FK4 at B1950, and conversions between them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from refield.support.arrays import Array
from refield.support.errors import InputError

# Without RADESYS, the FITS standard takes an earlier equinox for FK4, and a later one for FK5.
_FIRST_FK5 = 1984.0


def equatorial_frame(cards: Mapping[str, Any]) -> Any:
    """The astropy frame of RADESYS and EQUINOX; None for ICRS, and for FK5 at J2000.

    Those two differ by 0.03 arcsec at most.
    """
    system, year = _system_and_year(cards)
    system = system or ("FK4" if year and year < _FIRST_FK5 else "FK5")
    if system in ("ICRS", "J2000") or (system == "FK5" and year in (None, 2000)):
        return None
    from astropy.coordinates import FK4, FK5, FK4NoETerms

    if system == "FK5":
        return FK5(equinox=f"J{year}")
    if system not in ("FK4", "FK4-NO-E", "B1950"):
        raise InputError(f"its RADESYS is '{system}', not ICRS, FK5 or FK4. Convert it to one.")
    return (FK4NoETerms if system == "FK4-NO-E" else FK4)(equinox=f"B{year or 1950}")


def sky_frame(cards: Mapping[str, Any]) -> Any:
    """As `equatorial_frame`, but RADESYS may also be Galactic, supergalactic or ecliptic."""
    from astropy import coordinates

    system, year = _system_and_year(cards)
    if system.endswith("GALACTIC"):
        return coordinates.Supergalactic() if system.startswith("SUPER") else coordinates.Galactic()
    if "ECL" not in system:
        return equatorial_frame(cards)
    # The origin of an ecliptic frame changes directions by the aberration, 20 arcsec at most.
    true, mean = coordinates.BarycentricTrueEcliptic, coordinates.BarycentricMeanEcliptic
    year = year or (1950 if "FK4" in system else 2000)
    return (true if "TRUE" in system else mean)(equinox=f"J{year}")


def converted(longitude: Any, latitude: Any, frame: Any, wanted: Any = None) -> tuple[Any, Any]:
    """Positions in degrees, taken from `frame` to the `wanted` one. None stands for ICRS."""
    if frame is None and wanted is None:
        return longitude, latitude
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(longitude, latitude, unit="deg", frame="icrs" if frame is None else frame)
    moved = sky.transform_to("icrs" if wanted is None else wanted, merge_attributes=False).spherical
    return moved.lon.deg, moved.lat.deg


def spin_factor(ra: Array, dec: Array, frame: Any) -> Array:
    """The factor that takes e1 + i e2 from the east and north of `frame` to those of ICRS.

    The positions are in ICRS, in degrees.
    """
    from astropy.coordinates import position_angle

    pole = np.radians(converted(0.0, 90.0, frame))
    # A position angle runs from north to east, and the phase of e1 + i e2 from east to north.
    return np.exp(-2j * position_angle(np.radians(ra), np.radians(dec), *pole).rad)


def _system_and_year(cards: Mapping[str, Any]) -> tuple[str, float | None]:
    system = str(cards.get("RADESYS") or cards.get("RADECSYS") or "").strip().upper()
    stated = str(cards.get("EQUINOX") or (1950 if cards.get("EPOCH") == 1950 else ""))
    return system, float(match[0]) if (match := re.search(r"\d{4}(\.\d*)?", stated)) else None
