"""The flat sky about a point: positions and spin-2 quantities. All angles are in radians.

Every command on maps loads this module, so astropy.coordinates is imported only where it is used.
"""

from dataclasses import dataclass

import numpy as np

from refield.support.arrays import Array


@dataclass(frozen=True)
class TangentPlane:
    """The gnomonic projection, with x growing eastwards, as RA does, and y northwards."""

    ra: Array | float
    dec: Array | float

    def separation(self, ra: Array, dec: Array) -> Array:
        """The angle from the point of contact."""
        from astropy.coordinates import angular_separation

        return np.asarray(angular_separation(self.ra, self.dec, ra, dec))

    def project(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """x and y."""
        from astropy.coordinates import position_angle

        radius = np.tan(self.separation(ra, dec))
        bearing = position_angle(self.ra, self.dec, ra, dec).rad
        return radius * np.sin(bearing), radius * np.cos(bearing)

    def deproject(self, x: Array, y: Array) -> tuple[Array, Array]:
        """RA and Dec."""
        from astropy.coordinates import offset_by

        ra, dec = offset_by(self.ra, self.dec, np.arctan2(x, y), np.arctan(np.hypot(x, y)))
        return ra.rad, dec.rad

    def spin_factor(self, ra: Array, dec: Array) -> Array:
        """Takes e1 + i e2 from the local east and north at each position to the plane's axes."""
        from astropy.coordinates import position_angle

        outwards = position_angle(self.ra, self.dec, ra, dec).rad
        inwards = position_angle(ra, dec, self.ra, self.dec).rad
        return np.exp(2j * (inwards - outwards))
