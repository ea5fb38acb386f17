"""The keywords of a FITS header that make up its world coordinates."""

import re
from collections.abc import Sequence

from astropy.io import fits

_OF_AN_AXIS = re.compile(r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|CNAME)(\d)")
_OF_TWO_AXES = re.compile(r"(PC|CD)0*(\d)_?0*(\d)")
_OF_A_PROJECTION = re.compile(r"(PV|PS)(\d)(_\d+)")
_OF_ALL = re.compile(r"RADESYS|RADECSYS|EQUINOX|EPOCH|LONPOLE|LATPOLE|[AB]P?_(ORDER|\d+_\d+)")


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
