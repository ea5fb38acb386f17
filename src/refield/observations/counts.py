"""A catalogue of positions as a map of its density contrast, for its angular spectra."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from refield.io.geometry import Geometry
from refield.io.healpix_files import nside_of
from refield.io.maps import Map, MapLike, aligned, read_as_stored
from refield.io.roles import has_role
from refield.io.sky_survey import (
    Footprint,
    redshift_histogram,
    redshifts_of,
    weights_undo_mask,
    without_redshift,
)
from refield.io.tables.formats import TableLike, open_table
from refield.io.weights import read_weighted
from refield.observations.map_reading import read_maps
from refield.observations.maps import SkyMap
from refield.observations.options import ShearOptions
from refield.observations.shared_noise import Sample
from refield.operators.pixel_coverage import PixelParts, coverage_covariance, parts_a_side
from refield.spaces.sphere import Sphere
from refield.support import ledger
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, warn

# A whole sky with this many empty pixels more than chance allows has a footprint.
_UNLIKELY_EMPTY = 0.05
# Pixels with less than this share of the highest completeness are slivers, and are left out.
_LEAST_SHARE = 0.1
# A pixel's mean weight is that of its own galaxies, and of so many typical ones.
_PRIOR_GALAXIES = 10
# A rotated mask is sampled this many times more finely, up to this nside.
_OVERSAMPLING, _FINEST_SAMPLING = 8, 1024
_AT_ONCE = 2**22


def holds_shapes(catalogue: TableLike, columns: str | Mapping[str, str] | None) -> bool:
    """Whether it has ellipticities."""
    table = open_table(catalogue)
    return any(has_role(table, role, columns) for role in ("e1", "e2"))


def count_map(catalogue: TableLike, options: ShearOptions) -> tuple[SkyMap, Sample]:
    """The weighted counts over those that the mask predicts, less 1; and the galaxies."""
    columns = without_redshift(options.columns)
    table, notes = read_weighted(catalogue, "ra dec | l b | sgl sgb", columns=columns)
    if not (nside := options.nside):
        raise InputError(
            f"{table.source} has no ellipticities, so its galaxies are counted. Give --nside; or "
            "name the ellipticities with --columns e1=NAME,e2=NAME."
        )
    options.ignore("flip_e1 flip_e2", f"{table.source} has no ellipticities")
    sphere, weight = Sphere(nside), table.columns.get("weight", np.ones(table.size))
    ra, dec = table.equatorial()
    footprint, shares = None, np.ones(ra.size)
    if options.mask is not None:
        footprint = Footprint(_healpix_mask(options.mask), table, "equatorial")
        shares = footprint.at(ra, dec)
    kept = (shares > 0) & (weight > 0)
    if outside := np.count_nonzero(shares == 0):
        notes.append(f"Outside the footprint: {outside} objects, left out")
        ledger.passed_over(table.source, "rows", f"{outside} outside the footprint", "by --mask")
    if not kept.any():
        raise InputError(f"{table.source}: no galaxy with a weight lies inside the mask.")
    ra, dec, weight = ra[kept], dec[kept], weight[kept]
    if weights_undo_mask(weight, shares[kept], notes):
        weight = np.ones(weight.size)

    covered = _covered_parts(footprint, sphere)
    side, completeness = len(covered[0]), covered.mean(axis=(1, 2))
    keep = completeness >= _LEAST_SHARE * completeness.max()
    if slivers := np.count_nonzero(completeness[~keep]):
        notes.append(f"Covered by under {_LEAST_SHARE:.0%}: {slivers} pixels, left out")
    pixel, part = sphere.parts_at(np.radians(ra), np.radians(dec), side)
    counts, squares = (np.bincount(pixel, x, sphere.pixel_count) for x in (weight, weight**2))
    if not (mean := counts[keep].sum() / completeness[keep].sum()) > 0:
        raise InputError(f"{table.source}: no galaxy with a weight lies inside the mask.")
    expected, prior = mean * completeness * keep, _PRIOR_GALAXIES * weight.mean()
    typical = squares.sum() / counts.sum()
    variance = divide_or_zero((squares + prior * typical) / (counts + prior), expected)
    if np.mean(counts[keep] == 0) > np.mean(np.exp(-0.5 / variance[keep])) + _UNLIKELY_EMPTY:
        warn(f"{table.source} leaves many pixels empty. Give its footprint as the mask.")

    parts = None
    if np.ptp(covered[keep], axis=(1, 2)).any():
        sums = [np.bincount(pixel * side**2 + part, x, covered.size) for x in (weight, weight**2)]
        found, own = (each.reshape(covered.shape)[keep] for each in sums)
        each_part = mean * covered[keep] / side**2
        parts = PixelParts(np.flatnonzero(keep), each_part, found - each_part, 0 * own, own)
        variance[keep] = np.maximum(
            variance[keep] + coverage_covariance(parts, parts)[1], variance[keep] / 2
        )

    contrast = np.where(keep, divide_or_zero(counts, expected) - 1, np.nan)
    image = Map(contrast, Geometry.healpix(nside, "equatorial"), None, table.source)
    read = read_maps(
        [image], options.model_copy(update={"mask": None}), np.sqrt(variance), tracer="galaxies"
    )
    first = f"Catalogue: {table.description}; {mean:.3g} in a whole pixel"
    read |= {"notes": (first, *notes, *read["notes"]), "kind": "galaxy_density"}
    if (redshifts := redshifts_of(catalogue, table, options.columns)) is not None:
        read["redshifts"] = redshift_histogram(redshifts[kept], weight)
    share = divide_or_zero(weight, expected[pixel])
    return SkyMap(**read), Sample(table, ra, dec, pixel, share, np.ones(ra.size), parts=parts)


def _healpix_mask(source: MapLike) -> Map:
    """A bare vector of values is taken as HEALPix, as for a map."""
    mask = read_as_stored(source, "mask")
    if mask.geometry.nside or mask.values.ndim != 1 or not (nside := nside_of(mask.values.size)):
        return mask
    return aligned(mask, replace(mask, geometry=Geometry.healpix(nside)), "mask")


def _covered_parts(footprint: Footprint | None, sphere: Sphere) -> Array:
    """The completeness of the parts of each pixel, as [pixel, y, x]. A fine mask has several."""
    import healpy

    if footprint is None:
        return np.ones((sphere.pixel_count, 1, 1))
    side = parts_a_side(sphere.pixel_count, (footprint.nside / sphere.nside) ** 2)
    nside = max(footprint.nside, sphere.nside)
    if footprint.rotation is not None or nside % footprint.nside or nside % sphere.nside:
        # Its pixels do not nest in these, and are sampled more finely than either.
        nside = max(min(_OVERSAMPLING * nside, _FINEST_SAMPLING), nside)
    sums, counts = np.zeros((2, sphere.pixel_count * side**2))
    for start in range(0, 12 * nside**2, _AT_ONCE):
        places = np.arange(start, min(start + _AT_ONCE, 12 * nside**2))
        ra, dec = healpy.pix2ang(nside, places, lonlat=True)
        pixel, part = sphere.parts_at(np.radians(ra), np.radians(dec), side)
        sums += np.bincount(pixel * side**2 + part, footprint.at(ra, dec), sums.size)
        counts += np.bincount(pixel * side**2 + part, minlength=sums.size)
    return divide_or_zero(sums, counts).reshape(-1, side, side)
