"""The flat sky about a point: positions and spin-2 quantities. All angles are in radians.

Every command on maps loads this module, so astropy.coordinates is imported only where it is used.
"""

from dataclasses import dataclass

import ducc0
import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.threads import get_threads

# Here a pixel at the patch's edge is 3% narrower than the flat sky takes it to be.
_LARGEST_SIDE = np.radians(30.0)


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


def cut_patch(sphere: Sphere, modes: Array, grid: Grid) -> Array:
    """The field at the pixel centres of a grid about (0, 0), with x eastwards and y northwards.

    The modes are summed at those very points, which no interpolation of HEALPix pixels would match.
    """
    if grid.ndim != 2 or max(grid.size) > _LARGEST_SIDE * (1 + 1e-9):
        raise InputError("A flat patch of the sky must be a 2-D grid of at most 30 degrees a side.")
    rows, columns = grid.pixel_shape
    around = round(2 * np.pi / grid.pixel[1])
    rings = ducc0.sht.synthesis(
        alm=np.atleast_2d(sphere.to_alm(modes)),
        theta=np.pi / 2 - (np.arange(rows) - (rows - 1) / 2) * grid.pixel[0],
        nphi=np.full(rows, around, np.uint64),
        phi0=np.full(rows, -(columns - 1) * np.pi / around),
        ringstart=np.arange(rows, dtype=np.uint64) * np.uint64(around),
        lmax=sphere.lmax,
        spin=sphere.spin,
        nthreads=get_threads(),
    )
    patch = rings.reshape(-1, rows, around)[..., :columns]
    # HEALPix measures angles from the south and grids from x: a quarter turn, which is a sign.
    return -patch if sphere.spin else patch[0].copy()


def values_at(alm: Array, lmax: int, longitude: Array, latitude: Array) -> Array:
    """A scalar at any places, from one row of healpy's a_lm; or from two, HEALPix's Q and U."""
    places = np.stack([np.pi / 2 - latitude.ravel(), longitude.ravel() % (2 * np.pi)], axis=1)
    options = {"spin": 2 * (len(alm) - 1), "epsilon": 1e-8, "nthreads": get_threads()}
    values = ducc0.sht.synthesis_general(alm=alm, lmax=lmax, loc=places, **options)
    return values.reshape(-1, *longitude.shape)
