"""The equatorial frames that files state, such as FK4 at B1950."""

import re
from collections.abc import Mapping
from typing import Any

from refield.support.errors import InputError

# Without RADESYS, the FITS standard takes an earlier equinox for FK4, and a later one for FK5.
_FIRST_FK5 = 1984.0


def equatorial_frame(cards: Mapping[str, Any]) -> Any:
    """The astropy frame of RADESYS and EQUINOX; None for ICRS, and for FK5 at J2000.

    Those two differ by 0.03 arcsec at most.
    """
    system = str(cards.get("RADESYS") or cards.get("RADECSYS") or "").strip().upper()
    stated = str(cards.get("EQUINOX") or (1950 if cards.get("EPOCH") == 1950 else ""))
    year = float(match[0]) if (match := re.search(r"\d{4}(\.\d*)?", stated)) else None
    system = system or ("FK4" if year and year < _FIRST_FK5 else "FK5")
    if system in ("ICRS", "J2000") or (system == "FK5" and year in (None, 2000)):
        return None
    from astropy.coordinates import FK4, FK5, FK4NoETerms

    if system == "FK5":
        return FK5(equinox=f"J{year}")
    if system not in ("FK4", "FK4-NO-E", "B1950"):
        raise InputError(f"its RADESYS is '{system}', not ICRS, FK5 or FK4. Convert it to one.")
    return (FK4NoETerms if system == "FK4-NO-E" else FK4)(equinox=f"B{year or 1950}")


def converted(ra: Any, dec: Any, frame: Any, wanted: Any = None) -> tuple[Any, Any]:
    """Degrees in one frame, in another. None stands for ICRS."""
    if frame is None and wanted is None:
        return ra, dec
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(ra, dec, unit="deg", frame="icrs" if frame is None else frame)
    moved = sky.transform_to("icrs" if wanted is None else wanted, merge_attributes=False)
    return moved.ra.deg, moved.dec.deg
