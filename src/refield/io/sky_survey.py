"""The directions, footprint and radial selection of a survey, on Galactic axes."""

import re
import warnings
from typing import Any

import numpy as np

from refield.io.catalogues import Catalogue, read_catalogue
from refield.io.geometry import ASTROPY_FRAMES
from refield.io.maps import Map
from refield.io.profiles import read_profile
from refield.io.roles import USUAL_NAMES, has_role, parse_columns
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import simplified
from refield.operators.velocity.moduli import unit_vectors
from refield.spectra.cosmology import GALACTIC_AXES
from refield.support import ledger
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, RefieldWarning, warn
from refield.support.quantities import megaparsecs_in

_REDSHIFTS = ("cz", "redshift", *USUAL_NAMES["cz"].split(), *USUAL_NAMES["redshift"].split())
# A rotated mask gets twice its own nside, within these limits.
_ROTATED_NSIDES = (128, 512)
_REDSHIFT_BINS, _HIGHEST_MEDIAN_REDSHIFT = 100, 8.0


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
    if None in columns:
        swapped = columns[0] == 1 or columns[1] == 0
        order = order[::-1] if swapped else order
        ledger.assumed(table.place, "redshift", f"column {table.names[order[0]]}", usual=True)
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


class Footprint:
    """A HEALPix mask as a completeness, to be looked up on any axes.

    One that states no frame is taken to have the catalogue's. For a catalogue of x, y, z it
    is not rotated.
    """

    def __init__(self, mask: Map, catalogue: Catalogue, axes: str) -> None:
        self.values, self.nside = angular_completeness(mask), mask.geometry.nside or 0
        frame = mask.geometry.frame
        if frame is None and "x" not in catalogue:
            frame = "equatorial" if "ra" in catalogue else "galactic"
            warning = ""
            if frame != axes or "sgl" in catalogue:
                taken = frame.replace("galactic", "Galactic")
                warning = f"{mask.source} states no frame (COORDSYS); it was taken as {taken}."
            ledger.assumed(mask.source, "frame", f"{frame}, as the catalogue's", warning=warning)
        #: From directions on `axes` to those of the mask, if they differ.
        self.rotation: Array | None = None
        if frame is not None and frame != axes and "x" not in catalogue:
            from astropy.coordinates import SkyCoord

            wanted = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=ASTROPY_FRAMES[axes])
            self.rotation = wanted.transform_to(ASTROPY_FRAMES[frame]).cartesian.xyz.value

    def at(self, longitude: Array, latitude: Array) -> Array:
        """Its values at these places, in degrees."""
        import healpy

        if self.rotation is None:
            return self.values[healpy.ang2pix(self.nside, longitude, latitude, lonlat=True)]
        directions = self.rotation @ unit_vectors(longitude, latitude).T
        return self.values[healpy.vec2pix(self.nside, *directions)]

    def as_map(self) -> Array:
        """It as a HEALPix map on the `axes`."""
        import healpy

        if self.rotation is None:
            return self.values
        nside = int(np.clip(2 * self.nside, *_ROTATED_NSIDES))
        return self.at(*healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True))


def weights_undo_mask(weights: Array, shares: Array, notes: list[str]) -> bool:
    """Whether the galaxies' weights are about 1 / the mask's values, which must count only once."""
    if undone := bool(np.std(np.log(weights * shares)) < 0.5 * np.std(np.log(weights)) - 1e-9):
        notes.append("The weights only undo the mask's values, so the mask alone counts")
    return undone


def without_redshift(columns: Any) -> dict[str, str]:
    """``--columns`` without that role, which `redshifts_of` reads."""
    return {role: name for role, name in parse_columns(columns).items() if role != "redshift"}


def redshifts_of(source: TableLike, catalogue: Catalogue, columns: Any) -> Array | None:
    """The redshift of each of its objects, NaN where unknown; None if no column plainly holds one.

    Angular spectra need none, so a fault in that column costs no galaxy.
    """
    given = {role: name for role, name in parse_columns(columns).items() if role == "redshift"}
    table = open_table(source)
    if not has_role(table, "redshift", given):
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=RefieldWarning), ledger.aside():
            read = read_catalogue(table, "redshift", columns=given)
    except InputError:
        if given:
            raise
        return None
    if np.median(read["redshift"]) > _HIGHEST_MEDIAN_REDSHIFT:
        return None  # It is a magnitude in the band z.
    assert read.kept is not None
    table.use(table.index(read.names["redshift"]), "redshift, for n(z)")
    every = np.full(read.kept.size, np.nan)
    every[read.kept] = read["redshift"]
    return every[catalogue.kept]


def redshift_histogram(redshifts: Array, weights: Array) -> tuple[Array, Array] | None:
    """z and n(z) of weighted galaxies, with an empty bin at each end where there is room."""
    known = redshifts >= 0
    if not np.any(weights[known]):
        return None
    low, high = redshifts[known].min(), redshifts[known].max()
    step = max((high - low) / _REDSHIFT_BINS, 1e-3)
    edges = np.arange(max(low - step, 0), high + 2 * step, step)
    density = np.histogram(redshifts[known], edges, weights=weights[known], density=True)[0]
    return edges[:-1] + step / 2, density


def read_redshift_distributions(path: TableLike, count: int) -> list[tuple[Array, Array]]:
    """z and n(z) for each of `count` samples, from a column of redshift and one for each sample."""
    table = open_table(path)
    names = [simplified(name) for name in table.names]
    # DES and others give the edges of each row's bin beside its middle.
    edges = ("zlow", "zhigh", "zmin", "zmax")
    columns = [n for n, name in enumerate(names) if table.names[n] and name not in edges]
    # Headings overrule the order of the columns: first the redshift, then bin 1, 2 and so on.
    columns.sort(key=lambda n: names[n] not in ("z", "zmid", "redshift"))
    if all(re.fullmatch(r"\D+\d+", names[n]) for n in columns[1:]):
        columns[1:] = sorted(columns[1:], key=lambda n: int(re.sub(r"\D", "", names[n])))
    if len(columns) != 1 + count:
        raise table.source.error(
            f"n(z) needs a column of redshift and then one for each of {count} samples, but it has "
            f"{len(columns)} columns."
        )
    redshift, *densities = table.complete_rows(table.read(columns), "n(z) needs two or more rows.")
    if redshift.min() < 0 or not np.all(np.diff(redshift) > 0):
        raise table.source.error("the first column of n(z) must be a rising redshift.")
    if not np.all(np.sum(densities, axis=1) > 0):
        raise table.source.error("an n(z) holds no galaxies.")
    return [(redshift, each) for each in densities]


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
