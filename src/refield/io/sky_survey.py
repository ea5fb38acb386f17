"""The directions, footprint and radial selection of a survey, on Galactic axes."""

import healpy
import numpy as np

from refield.io.catalogues import Catalogue
from refield.io.maps import Map
from refield.io.quantities import megaparsecs_in
from refield.io.sources import FileName
from refield.io.tables import open_table
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn

_ASTROPY_FRAMES = {"equatorial": "icrs", "ecliptic": "barycentricmeanecliptic"}
# A rotated mask gets twice its own nside, within these limits.
_ROTATED_NSIDES = (128, 512)


def galactic_directions(catalogue: Catalogue) -> Array:
    """Unit vectors of shape (objects, 3): x to the Galactic centre, z to the north pole."""
    return catalogue.sky().galactic.cartesian.xyz.value.T


def angular_completeness(mask: Map) -> Array:
    """The values of a HEALPix mask, which may be fractional; 0 where they are missing."""
    if not mask.geometry.nside:
        raise InputError(f"{mask.source}: the footprint must be a HEALPix map.")
    values = np.nan_to_num(mask.values)
    if values.min() < 0 or not 0 < values.max() <= 1 + 1e-6:
        raise InputError(
            f"{mask.source}: the mask runs from {values.min():g} to {values.max():g}; it must be 1 "
            "where the survey is complete, and 0 outside it."
        )
    return np.minimum(values, 1.0)


def galactic_footprint(mask: Map, catalogue: Catalogue) -> Array:
    """`angular_completeness` on the axes on which `catalogue` is gridded.

    Those are Galactic for a sky catalogue, and its own for one of x, y, z. A mask that states no
    frame is taken to have the catalogue's.
    """
    values = angular_completeness(mask)
    frame = mask.geometry.frame
    if frame is None and "ra" in catalogue:
        frame = "equatorial"
        warn(f"{mask.source} states no frame (COORDSYS); it was taken as equatorial.")
    if frame not in _ASTROPY_FRAMES or "x" in catalogue:
        return values
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame="galactic")
    rotation = axes.transform_to(_ASTROPY_FRAMES[frame]).cartesian.xyz.value
    own = healpy.npix2nside(values.size)
    nside = int(np.clip(2 * own, *_ROTATED_NSIDES))
    directions = rotation @ np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
    return values[healpy.vec2pix(own, *directions)]


def read_selection(path: FileName, *, h: float | None = None) -> ArrayFunction:
    """A completeness against distance, from two columns: linear between rows, 0 beyond the last."""
    table = open_table(path)
    if len(table.names) != 2:
        raise table.source.error(
            f"a selection has two columns, distance and completeness, not {len(table.names)}."
        )
    distances, values = table.read([0, 1])
    factor = megaparsecs_in(table.units[0], h=h) if table.units[0] else 1.0
    if factor is None or table.names[0].lower() in ("z", "cz", "redshift"):
        raise table.source.error("its first column must be a comoving distance, such as in Mpc/h.")
    if distances.size < 2 or not np.all(np.isfinite(distances + values) & (values >= 0)):
        raise table.source.error("it needs two or more rows, all finite and none negative.")
    order = np.argsort(distances)
    return lambda distance: np.interp(distance, factor * distances[order], values[order], right=0.0)
