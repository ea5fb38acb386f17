"""From Q and U, which refer to the meridian, to the components that a space holds."""

import numpy as np

from refield.io.maps import Map
from refield.support.arrays import Array
from refield.support.errors import InputError, warn

# Beyond this, Q and U with different noise share a notable part of it once they are turned.
_NOTABLE_CORRELATION = 0.05


def in_own_frame(
    first: Map, second: Map, given: str | None, data: Array, noise: Array | None
) -> tuple[Array, Array | None, list[str]]:
    """The data and their noise in HEALPix's convention, or along a flat map's axes; and a note.

    Without a convention, from the files or `given`, they are taken to be so already.
    """
    if first.stokes in ("I", "U") or second.stokes in ("I", "Q"):
        raise InputError(f"{first.source} and {second.source} must be Q and then U.")
    stated = {each.convention for each in (first, second)} - {None}
    if len(stated) > 1:
        raise InputError(f"{first.source} and {second.source} state different POLCCONV.")
    if given and stated - {given}:
        raise InputError(
            f"{second.source}: its POLCCONV is {stated.pop()}, but --pol-convention says {given}. "
            "Leave out the option, or correct the header."
        )
    convention = given or next(iter(stated), None)
    if convention is None and (convention := second.usual_convention):
        warn(f"{second.source} states no POLCCONV; {convention} was assumed (--pol-convention).")
    if convention is None:
        return data, noise, []

    note = f"Polarisation: read in the {convention.upper()} convention"
    # The IAU counts angles from north through east, and HEALPix from south through east.
    q, u = data[0], data[1] * (1 if convention == "iau" else -1)
    if first.geometry.nside:
        return np.stack([q, -u]), noise, [note]

    turn, sense = _angle_of_x(first)
    cos, sin = np.cos(2 * turn), np.sin(2 * turn)
    data = np.stack([cos * q + sin * u, sense * (cos * u - sin * q)])
    if noise is not None:
        of_q, of_u = noise**2
        noise = np.sqrt([cos**2 * of_q + sin**2 * of_u, sin**2 * of_q + cos**2 * of_u])
        if np.any(np.abs(cos * sin * (of_q - of_u)) > _NOTABLE_CORRELATION * noise[0] * noise[1]):
            warn(
                "Q and U differ in their noise, and were turned to the map's axes. That correlates "
                "their noise, which is ignored."
            )
    return data, noise, [f"{note}, and turned to the map's axes"]


def _angle_of_x(image: Map) -> tuple[Array | float, Array | float]:
    """The x axis's angle from north through east, and 1 if it turns that way towards y, else -1."""
    geometry = image.geometry
    steps = geometry.steps_on_sky(*np.indices(geometry.shape)[::-1])
    if steps is None:
        warn(f"{image.source} has no WCS on the sky; y was taken to point north, and x west.")
        return -np.pi / 2, 1.0
    (x_east, y_east), (x_north, y_north) = np.nan_to_num(steps)
    return np.arctan2(x_east, x_north), np.sign(x_north * y_east - x_east * y_north)
