"""The directions, footprint and radial selection of a survey, on Galactic axes."""

import re

import numpy as np

from refield.io.catalogues import Catalogue
from refield.io.geometry import ASTROPY_FRAMES
from refield.io.maps import Map
from refield.io.profiles import read_profile
from refield.io.roles import USUAL_NAMES
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import simplified
from refield.operators.velocity.moduli import unit_vectors
from refield.spectra.cosmology import GALACTIC_AXES
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn
from refield.support.quantities import megaparsecs_in

_REDSHIFTS = ("cz", "redshift", *USUAL_NAMES["cz"].split(), *USUAL_NAMES["redshift"].split())
# A rotated mask gets twice its own nside, within these limits.
_ROTATED_NSIDES = (128, 512)


def galactic_directions(catalogue: Catalogue) -> Array:
    """Unit vectors of shape (objects, 3): x to the Galactic centre, z to the north pole."""
    if "sgl" in catalogue:
        return catalogue.sky().galactic.cartesian.xyz.value.T
    if "ra" in catalogue:  # Astropy would hold several copies of millions of randoms.
        return unit_vectors(catalogue["ra"], catalogue["dec"]) @ GALACTIC_AXES.T
    return unit_vectors(catalogue["l"], catalogue["b"])


def frame_named(column: str, given: str | None = None) -> str | None:
    """``cmb`` or ``helio``, if the heading of a column of redshifts says which.

    There is a warning if that is not the frame that ``--frame`` has `given`.
    """
    patterns = {"cmb": "cmb|^v3k$|^zhd$", "helio": "hel|^vh$|^hrv$"}
    named = next((key for key, x in patterns.items() if re.search(x, simplified(column))), None)
    if given and named and named != given:
        warn(f"--frame {given} was applied to a column named '{column}'. Check it.")
    return named


def read_bias(path: TableLike) -> ArrayFunction:
    """A bias against redshift, from two columns: linear between rows, and constant beyond them."""
    table = open_table(path)
    usual = {simplified(name): n for n, name in enumerate(table.names)}
    columns = [usual.get("redshift", usual.get("z")), usual.get("bias", usual.get("b"))]
    if None in columns and len(table.names) != 2:
        raise table.source.error("give two columns, or name them redshift and bias.")
    order = [0, 1] if None in columns else [n for n in columns if n is not None]
    too_few = "it needs two or more complete rows of redshift and bias."
    redshift, bias = np.unique(table.complete_rows(table.read(order), too_few), axis=1)
    if bias.min() <= 0 or not np.diff(redshift).all():
        raise table.source.error("each redshift needs one bias, above 0.")
    return lambda z: np.interp(z, redshift, bias)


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
    import healpy

    values = angular_completeness(mask)
    frame = mask.geometry.frame
    if frame is None and "sgl" in catalogue:
        warn(f"{mask.source} states no frame (COORDSYS); it was taken as Galactic.")
    elif frame is None and "ra" in catalogue:
        frame = "equatorial"
        warn(f"{mask.source} states no frame (COORDSYS); it was taken as equatorial.")
    if frame is None or frame == "galactic" or "x" in catalogue:
        return values
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame="galactic")
    rotation = axes.transform_to(ASTROPY_FRAMES[frame]).cartesian.xyz.value
    own = healpy.npix2nside(values.size)
    nside = int(np.clip(2 * own, *_ROTATED_NSIDES))
    directions = rotation @ np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
    return values[healpy.vec2pix(own, *directions)]


def read_selection(path: TableLike, *, h: float | None = None) -> ArrayFunction:
    """A completeness against distance, from two columns: linear between rows, 0 beyond the last."""
    table = open_table(path)
    profile = read_profile(table, "distance", "completeness")
    name, unit = table.names[profile.column], table.units[profile.column]
    factor = megaparsecs_in(unit, h=h) if unit else 1.0
    if factor is None or simplified(name) in _REDSHIFTS:
        raise table.source.error(f"column '{name}' must be a comoving distance, such as in Mpc/h.")
    if profile.values.min() < 0:
        raise table.source.error(
            f"a completeness is {profile.values.min():g}. None can be negative."
        )
    return lambda distance: np.interp(distance, factor * profile.radius, profile.values, right=0.0)
