"""Counting a catalogue of galaxies in cells, and finding each cell's completeness."""

from dataclasses import dataclass
from typing import Any

import healpy
import numpy as np

from refield.estimators.density.selection import footprint, radial_selection
from refield.io.catalogues import Catalogue, read_catalogue
from refield.io.geometry import Geometry
from refield.io.maps import Map, MapLike, read_map
from refield.io.sky_survey import galactic_directions, galactic_footprint, read_selection
from refield.io.tables.formats import TableLike
from refield.observations.options import SurveyOptions
from refield.observations.sizes import parse_box
from refield.operators.density.survey_window import SurveyWindow, cell_of, count_in_cells
from refield.spaces.grid import Grid
from refield.spectra.cosmology import LIGHT_SPEED, comoving_distance
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn
from refield.support.memory import require_memory

_SKY = "ra dec redshift | ra dec cz | l b redshift | l b cz"
_CELLS = 64
# Without --box, a sky catalogue's box reaches the distance that holds this share of it.
_DEPTH_SHARE = 0.9
_RANDOM_PIECES = 10


@dataclass(frozen=True)
class Binned:
    """A catalogue on a grid."""

    counts: Map
    completeness: Array
    grid: Grid
    #: The x, y, z of the galaxies that were counted, from the corner of the box.
    positions: Array
    window: SurveyWindow
    #: ``--mask``, if it lies on the cells and has still to be applied.
    cell_mask: MapLike | None
    header: dict[str, Any]
    tables: dict[str, dict[str, Array]]
    notes: list[str]


def bin_catalogue(source: TableLike, options: SurveyOptions) -> Binned:
    """Count the galaxies inside the box and the footprint, and find each cell's completeness."""
    h = options.little_h
    catalogue = read_catalogue(source, f"x y z | {_SKY}", columns=options.columns, h=h)
    name, notes = catalogue.source, [f"Catalogue: {catalogue.description}"]
    on_sky = "x" not in catalogue
    offsets = _offsets(catalogue, options)
    grid, corner = _box(offsets, on_sky, options, h, notes)
    positions = offsets - corner
    outside = _report_outside(positions, grid, catalogue, options.periodic and not on_sky, notes)
    if unplaced := catalogue.size - len(offsets):
        notes.append(f"Left out: {unplaced} objects whose redshift is not positive")
    positions = positions[cell_of(positions, grid) >= 0]

    randoms = _read_randoms(options, on_sky, h)
    angular, cell_mask = _angular(catalogue, randoms, grid, options)
    window = SurveyWindow(angular=angular, observer=tuple(-corner))
    positions, masked = _inside(positions, window, grid, "footprint", name, notes)
    radial: ArrayFunction | None = None
    if options.selection is not None and str(options.selection) != "uniform":
        radial = read_selection(options.selection, h=h)
    elif on_sky and options.selection is None and options.completeness is None:
        radial = _estimate_radial(positions + corner, randoms, window, grid, options, notes)
    window = SurveyWindow(radial=radial, angular=angular, observer=tuple(-corner))
    positions, beyond = _inside(positions, window, grid, "radial selection", name, notes)

    completeness = window.completeness(grid)
    if randoms is not None and not on_sky:
        completeness *= _from_randoms(_offsets(randoms, options) - corner, grid, randoms.source)
    elif on_sky and angular is None and cell_mask is None and options.completeness is None:
        _warn_unless_whole_sky(positions + corner, name)
    # The slivers of cells that the survey only grazes count as unobserved.
    grazing = completeness.flat[cell_of(positions, grid)] == 0
    if grazing.any():
        notes.append(f"In cells of completeness 0: {grazing.sum()} objects, left out")
    positions, masked = positions[~grazing], masked + beyond + int(grazing.sum())
    geometry = Geometry.box(grid.shape, grid.pixel, corner=tuple(corner[::-1]))
    counts = Map(count_in_cells(positions, grid).astype(float), geometry, source=name)
    header: dict[str, Any] = {"NOBJECTS": catalogue.size, "NOUTSIDE": outside, "NMASKED": masked}
    header |= {"NBLUE": unplaced, "AXES": "galactic"} if on_sky else {}
    distances = np.linspace(0, np.linalg.norm(np.maximum(-corner, corner + grid.size[::-1])), 200)
    tables = (
        {"SELECTION": {"distance": distances, "completeness": radial(distances)}} if radial else {}
    )
    return Binned(counts, completeness, grid, positions, window, cell_mask, header, tables, notes)


def _offsets(catalogue: Catalogue, options: SurveyOptions) -> Array:
    """x, y, z; for a sky catalogue on Galactic axes, without the objects that have no distance."""
    if "x" in catalogue:
        return np.stack([catalogue[axis] for axis in "xyz"], axis=1)
    redshift = catalogue["redshift"] if "redshift" in catalogue else catalogue["cz"] / LIGHT_SPEED
    if not np.any(redshift > 0):
        raise InputError(f"{catalogue.source}: no object has a positive redshift.")
    distances = comoving_distance(redshift, omega_matter=options.omega_matter)
    return (galactic_directions(catalogue) * distances[:, None])[redshift > 0]


def _box(
    offsets: Array, on_sky: bool, options: SurveyOptions, h: float | None, notes: list[str]
) -> tuple[Grid, Array]:
    """The grid, and the x, y, z of its corner."""
    if options.box is not None:
        sides = np.array(parse_box(options.box, 3, h))
    elif on_sky:
        depth = np.quantile(np.linalg.norm(offsets, axis=1), _DEPTH_SHARE)
        sides = np.full(3, float(f"{2 * depth:.2g}"))
    else:
        raise InputError("A catalogue of x, y and z needs the side of its box, as --box 500Mpc/h.")
    shape = np.maximum(np.rint((options.grid or _CELLS) * sides / sides.max()), 2).astype(int)
    require_memory(64 * np.prod(shape, dtype=float), "This grid", remedy="Lower --grid.")
    grid = Grid(tuple(shape), tuple(sides))
    # Simulations run from 0 to the side, or from minus to plus half of it.
    centred = on_sky or np.mean(offsets < 0) > np.mean(offsets > sides[::-1] / 2)
    corner = -sides[::-1] / 2 * centred + 0.0
    extents = ", ".join(
        f"{c:g} to {c + side:g}" for c, side in zip(corner, sides[::-1], strict=True)
    )
    notes.append(
        f"Box: {'Galactic ' * on_sky}x, y, z from {extents} Mpc/h; cells of {grid.pixel[0]:.3g}"
    )
    return grid, corner


def _report_outside(
    positions: Array, grid: Grid, catalogue: Catalogue, wrap: bool, notes: list[str]
) -> int:
    """Count the objects outside the box; with `wrap`, move them into it."""
    outside = cell_of(positions, grid) < 0
    count, sides = int(outside.sum()), np.array(grid.size[::-1])
    if count > (0.5 * outside.size if wrap else outside.size - 1):
        raise InputError(
            f"{catalogue.source}: {count} of {outside.size} objects lie outside the box; they span "
            f"{np.ptp(positions, axis=0).max():.4g} Mpc/h. Check --box and the columns' units."
        )
    if wrap:
        positions[outside] %= sides
        if np.any(np.ptp(positions, axis=0) < sides / 2) and outside.size > 100:
            warn(f"{catalogue.source}: the objects fill under half of the box's side. Check --box.")
    fate = "wrapped into it" if wrap else "left out"
    notes.append(f"Outside the box: {count} of {outside.size} objects" + f", {fate}" * bool(count))
    return count


def _inside(
    positions: Array, window: SurveyWindow, grid: Grid, what: str, name: str, notes: list[str]
) -> tuple[Array, int]:
    """The positions at which the window is open, and the number of the others."""
    seen = window.at(positions, grid) > 0
    lost = int(seen.size - seen.sum())
    if not seen.any():
        raise InputError(f"{name}: no object lies inside the {what}. Check that the two match.")
    if lost:
        notes.append(f"Outside the {what}: {lost} objects, left out")
    if lost > seen.size / 10:
        warn(
            f"{name}: {lost / seen.size:.0%} of the objects lie outside the {what}. Do they match?"
        )
    return positions[seen], lost


def _read_randoms(options: SurveyOptions, on_sky: bool, h: float | None) -> Catalogue | None:
    if options.randoms is None:
        return None
    # --columns names the galaxies' columns, which the randoms may or may not share.
    attempts = [(needs, None) for needs in ([_SKY, "ra dec | l b"] if on_sky else ["x y z"])]
    for needs, columns in [(attempts[0][0], options.columns), *attempts[:-1]]:
        try:
            return read_catalogue(options.randoms, needs, columns=columns, h=h)
        except InputError:
            continue
    return read_catalogue(options.randoms, attempts[-1][0], h=h)


def _has_redshifts(catalogue: Catalogue) -> bool:
    return "redshift" in catalogue or "cz" in catalogue


def _angular(
    catalogue: Catalogue, randoms: Catalogue | None, grid: Grid, options: SurveyOptions
) -> tuple[Array | None, MapLike | None]:
    """The completeness on the sky, and ``--mask`` if that is no HEALPix map."""
    if options.mask is not None and (mask := read_map(options.mask, hint="mask")).geometry.nside:
        return galactic_footprint(mask, catalogue), None
    if randoms is None or "x" in randoms:
        return None, options.mask
    if _has_redshifts(randoms):
        points, half_sides = _offsets(randoms, options), np.array(grid.size[::-1]) / 2
        inner = np.linalg.norm(points, axis=1) < half_sides.min()
        # Randoms that were cut to the box would show its corners on the sky.
        if np.all(np.abs(points) < 1.02 * half_sides) and inner.mean() > 0.25:
            points = points[inner]
    else:
        points = galactic_directions(randoms)
    angular = footprint(points)
    if angular.size < 12 * 16**2:
        warn(
            f"{randoms.source}: {randoms.size} randoms trace the footprint only to "
            f"{np.degrees(np.sqrt(4 * np.pi / angular.size)):.0f} degrees. Give more, or --mask."
        )
    return angular, options.mask


def _estimate_radial(
    offsets: Array,
    randoms: Catalogue | None,
    window: SurveyWindow,
    grid: Grid,
    options: SurveyOptions,
    notes: list[str],
) -> ArrayFunction:
    half_sides = np.array(grid.size[::-1]) / 2
    if randoms is None or not _has_redshifts(randoms):
        notes.append("Radial selection: estimated from the catalogue")
        return radial_selection(offsets, half_sides=half_sides, angular=window.angular)
    notes.append("Radial selection: estimated from the randoms")
    points = _offsets(randoms, options) + half_sides
    points = points[(cell_of(points, grid) >= 0) & (window.at(points, grid) > 0)] - half_sides
    return radial_selection(
        points, half_sides=half_sides, angular=window.angular, pieces=_RANDOM_PIECES
    )


def _from_randoms(positions: Array, grid: Grid, name: str) -> Array:
    """The density of randoms in each cell, relative to that around a typical one."""
    counts = count_in_cells(positions, grid)
    if not counts.any():
        raise InputError(f"{name}: no random lies inside the box. Check that the files match.")
    typical = float(np.sum(counts**2) / counts.sum())
    if typical < 20:
        warn(
            f"{name}: with {typical - 1:.2g} randoms in a cell, their noise enters the map. "
            "Give more, or lower --grid."
        )
    return counts / max(typical - 1, 1)


def _warn_unless_whole_sky(offsets: Array, name: str) -> None:
    # Pixels that would hold 50 objects or more each.
    nside = int(np.clip(np.sqrt(len(offsets) / 600), 1, 16))
    empty = np.mean(np.bincount(healpy.vec2pix(nside, *offsets.T), minlength=12 * nside**2) == 0)
    if empty > 0.01:
        warn(
            f"{name}: {empty:.0%} of the sky holds no object, and will be mapped as a void. "
            "If it was not observed, give --mask or --randoms."
        )
