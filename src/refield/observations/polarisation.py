"""Between Q and U, which refer to the meridian, and the components that a space holds."""

from dataclasses import dataclass

import numpy as np

from refield.io.maps import Map
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError, warn

# Beyond this, Q and U with different noise share a notable part of it once they are turned.
_NOTABLE_CORRELATION = 0.05


@dataclass(frozen=True)
class StokesFrame:
    """From a file's Q and U to HEALPix's convention, or to the axes of a flat map."""

    convention: str
    #: The angle of the x axis from north through east; HEALPix's points south.
    angle: Array | float = np.pi
    #: 1 if that sense of turning leads from x to y, as it does where east is to the left; else -1.
    sense: float = -1.0

    @classmethod
    def of(cls, first: Map, second: Map, given: str | None) -> "StokesFrame | None":
        """The frame of two maps, Q and U; `given` is ``--pol-convention``.

        It is None if no convention is known. The maps are then the space's own components.
        """
        if first.stokes in ("I", "U") or second.stokes in ("I", "Q"):
            raise InputError(f"{first.source} and {second.source} must be Q and then U.")
        stated = {each.convention for each in (first, second)} - {None}
        if len(stated) > 1:
            raise InputError(f"{first.source} and {second.source} state different POLCCONV.")
        if given and stated - {given}:
            raise InputError(
                f"{second.source}: its POLCCONV is {stated.pop()}, but --pol-convention says "
                f"{given}. Leave out the option, or correct the header."
            )
        convention = given or next(iter(stated), None)
        if convention is None and (convention := second.usual_convention):
            warning = (
                f"{second.source} states no POLCCONV; {convention} was assumed (--pol-convention)."
            )
            reason = f"{convention}, as is usual for such a cube"
            ledger.assumed(second.source, "polarisation convention", reason, warning=warning)
        if convention is None:
            return None
        return cls(convention) if first.geometry.nside else cls(convention, *_x_axis(first))

    def __str__(self) -> str:
        return f"Polarisation: read in the {self.convention.upper()} convention"

    @property
    def b_sign(self) -> float:
        """The sky's B over that of the components, which are its mirror image if this is -1."""
        return -self.sense

    def to_own(self, stokes: Array) -> Array:
        """The components on the space's axes, from the file's (Q, U)."""
        cos, sin = self._turn
        q, u = stokes[0], stokes[1] * self._to_iau
        return np.stack([cos * q + sin * u, self.sense * (cos * u - sin * q)])

    def to_file(self, own: Array) -> Array:
        """The inverse of `to_own`."""
        (cos, sin), first, second = self._turn, own[0], own[1] * self.sense
        return np.stack([cos * first - sin * second, self._to_iau * (sin * first + cos * second)])

    def noise_of(self, sigma: Array) -> Array:
        """The standard deviation of each component, from those of Q and U."""
        (cos, sin), (of_q, of_u) = self._turn, sigma**2
        noise = np.sqrt([cos**2 * of_q + sin**2 * of_u, sin**2 * of_q + cos**2 * of_u])
        if np.any(np.abs(cos * sin * (of_q - of_u)) > _NOTABLE_CORRELATION * noise[0] * noise[1]):
            warn(
                "Q and U differ in their noise, and were turned to the map's axes. That correlates "
                "their noise, which is ignored."
            )
        return noise

    @property
    def _turn(self) -> tuple[Array, Array]:
        return np.cos(2 * self.angle).round(15), np.sin(2 * self.angle).round(15)

    @property
    def _to_iau(self) -> int:
        """The IAU counts angles from north through east, and HEALPix from south through east."""
        return 1 if self.convention == "iau" else -1


def _x_axis(image: Map) -> tuple[Array | float, float]:
    geometry = image.geometry
    if rows := geometry.latitude_rows():
        return np.pi / 2, -float(np.sign(np.prod(rows[1])))
    steps = geometry.steps_on_sky(*np.indices(geometry.shape)[::-1])
    if steps is None:
        warning = f"{image.source} has no WCS on the sky; y was taken to point north, and x west."
        ledger.assumed(image.source, "axes", "y north and x west, without a WCS", warning=warning)
        return -np.pi / 2, 1.0
    (x_east, y_east), (x_north, y_north) = np.nan_to_num(steps)
    return np.arctan2(x_east, x_north), float(np.sign(np.sum(x_north * y_east - x_east * y_north)))
