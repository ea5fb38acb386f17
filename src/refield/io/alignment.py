"""Checking that two maps lie on the same pixels."""

import itertools

import numpy as np

from refield.io.frames import converted
from refield.io.geometry import Geometry
from refield.support import quantities
from refield.support.arrays import Array
from refield.support.errors import InputError


def align(values: Array, theirs: Geometry, ours: Geometry, *, tolerance: float = 0.1) -> Array:
    """The `values` of a map on the pixels `theirs`, with axes flipped if that puts them on `ours`.

    It is an `InputError` if the pixels then differ by `tolerance` pixels or more.
    """
    if (theirs.shape, theirs.nside) != (ours.shape, ours.nside):
        transposed = len(ours.shape) > 1 and theirs.shape == ours.shape[::-1]
        remedy = "Transpose it." if transposed else "Resample it."
        raise InputError(f"it has {theirs}, against {ours}. {remedy}")
    if theirs.frame and ours.frame and theirs.frame != ours.frame:
        raise InputError(f"its frame is {theirs.frame}, against {ours.frame}. Rotate it.")
    if not (_is_located(theirs) and _is_located(ours)) or theirs.cards == ours.cards:
        return values
    if bool(theirs.frame) != bool(ours.frame) or theirs.angular != ours.angular:
        raise InputError("their WCS have different kinds of axes. Correct the headers.")

    last = np.array(ours.shape[::-1]) - 1.0
    points = np.array(list(itertools.product((0.25, 0.5, 0.75, 0, 1), repeat=last.size))) * last
    landed = pixels_in(ours, theirs, points)
    known = np.isfinite(landed).all(axis=1)  # Corners of all-sky projections lie off the sky.
    for flips in itertools.product((False, True), repeat=last.size):
        offset = np.abs(landed - np.where(flips, last - points, points))[known]
        if offset.size and offset.max() < tolerance:
            return np.flip(values, tuple(np.flatnonzero(flips[::-1]))).copy()
    worst = np.abs(landed - points)[known].max() if known.any() else np.inf
    raise InputError(f"their WCS differ by up to {worst:.3g} pixels. Reproject it.")


def _is_located(geometry: Geometry) -> bool:
    return geometry.cards is not None and any(geometry.units)


def pixels_in(ours: Geometry, theirs: Geometry, points: Array) -> Array:
    """The pixel coordinates in `ours` of `points`, which are pixel coordinates in `theirs`."""
    try:
        world = theirs.wcs.wcs_pix2world(points, 0)
        if not ours.frame:
            world *= _unit_sizes(theirs) / _unit_sizes(ours)
        elif ours.frame == "equatorial":
            first, second = theirs.wcs.wcs, ours.wcs.wcs
            angles = world[:, first.lng], world[:, first.lat]
            moved = converted(*angles, theirs.old_frame, ours.old_frame)
            world[:, [second.lng, second.lat]] = np.transpose(moved)
        return ours.wcs.wcs_world2pix(world, 0)
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"a WCS cannot be read ({cause}). Correct the header.") from None


def _unit_sizes(geometry: Geometry) -> Array:
    h = quantities.DEFAULT_H
    sizes = [quantities.radians_in(u) or quantities.megaparsecs_in(u, h=h) for u in geometry.units]
    return np.array([size or 1.0 for size in sizes])
