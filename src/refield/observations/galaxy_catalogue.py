"""Counting a catalogue of galaxies in cells, and finding each cell's completeness."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.estimators.density.selection import footprint, mean_weights, radial_selection
from refield.io.catalogues import Catalogue
from refield.io.geometry import Geometry
from refield.io.maps import Map, MapLike, read_map
from refield.io.roles import assign_roles, parse_columns
from refield.io.sky_survey import (
    Footprint,
    frame_named,
    galactic_directions,
    read_selection,
    weights_undo_mask,
)
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import Table
from refield.io.weights import read_weighted
from refield.observations.options import SurveyOptions
from refield.observations.randoms import check_block, check_depths, check_sky, within_depth
from refield.observations.survey_box import count_outside, filled_share, is_fitted, place_box
from refield.operators.density.survey_window import SurveyWindow, cell_of, count_in_cells
from refield.operators.velocity.moduli import SOLAR_VELOCITY, to_cmb_frame
from refield.spaces.grid import Grid
from refield.spectra.cosmology import LIGHT_SPEED, comoving_distance, redshift_at
from refield.support import ledger
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn

_ANGLES = ("ra dec", "l b", "sgl sgb")
_SKY = " | ".join(f"{angles} {depth}" for angles in _ANGLES for depth in ("redshift", "cz"))
# A survey that fills less of its grid than this is better off with --box fit.
_WASTEFUL = 0.05


@dataclass(frozen=True)
class Binned:
    """A catalogue on a grid."""

    counts: Map
    completeness: Array
    grid: Grid
    #: ``--mask``, if it lies on the cells and has still to be applied.
    cell_mask: MapLike | None
    notes: list[str]
    #: The galaxies' mean redshift; 0 for x, y, z.
    redshift: float
    #: What else `Galaxies` takes.
    arguments: dict[str, Any]


@dataclass(frozen=True)
class _Points:
    """Galaxies or randoms, seen from the observer. Without distances, these are unit vectors."""

    offsets: Array
    weights: Array
    source: str
    placed: bool = True

    def __getitem__(self, keep: Array) -> "_Points":
        if keep.all():
            return self
        return replace(self, offsets=self.offsets[keep], weights=self.weights[keep])

    @property
    def distances(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.offsets, self.offsets))

    def on(self, angular: Array) -> Array:
        """The value of a HEALPix map in the direction of each."""
        import healpy

        x, y, z = self.offsets.T
        # The observer's own position has no direction; any will do.
        return angular[healpy.vec2pix(healpy.npix2nside(angular.size), x, y, z + 1e-30)]


def bin_catalogue(source: TableLike, options: SurveyOptions) -> Binned:
    """Count the galaxies inside the box and the footprint, and find each cell's completeness."""
    catalogue, weighted = read_weighted(
        source, f"x y z | {_SKY}", columns=options.columns, h=options.little_h
    )
    on_sky, notes = "x" not in catalogue, [f"Catalogue: {catalogue.description}", *weighted]
    galaxies, randoms = _points(catalogue, options), _read_randoms(options, on_sky, notes)
    if randoms:
        randoms = _matched(randoms, galaxies, on_sky, options)
    motion = _frame(catalogue, options, notes)
    traced = randoms if is_fitted(options) and randoms and randoms.placed else galaxies
    grid, corner, line = place_box(traced.offsets, on_sky, options)
    notes.append(line)
    positions = galaxies.offsets - corner
    outside = count_outside(
        positions,
        grid,
        galaxies.source,
        options.periodic and not on_sky,
        notes,
        fitted=is_fitted(options),
    )
    if unplaced := catalogue.size - len(positions):
        notes.append(f"Left out: {unplaced} objects whose redshift is not positive")
        ledger.passed_over(
            catalogue.source, "rows", f"{unplaced} unplaced", "a redshift of 0 or less"
        )
    galaxies = replace(galaxies, offsets=positions + corner)[cell_of(positions, grid) >= 0]

    inside = len(galaxies.weights)
    survey = _Selection(galaxies, grid, corner, notes)
    survey.keep(galaxies.weights > 0, "Of weight 0")
    completeness, cell_mask = survey.completeness(catalogue, randoms, options)
    # The slivers of cells that the survey only grazes count as unobserved.
    survey.keep(completeness.flat[cell_of(survey.positions, grid)] > 0, "In unobserved cells")
    galaxies, positions = survey.galaxies, survey.positions
    if np.any(galaxies.weights != 1):
        completeness /= mean_weights(positions, galaxies.weights, grid)
    if (share := np.mean(completeness > 0)) < _WASTEFUL and not is_fitted(options):
        warn(f"The survey fills {share:.1%} of the cells. --box fit puts them all round it.")

    geometry = Geometry.box(grid.shape, grid.pixel, corner=tuple(corner[::-1]))
    counts = Map(count_in_cells(positions, grid).astype(float), geometry, source=galaxies.source)
    header: dict[str, Any] = {"NOBJECTS": catalogue.size, "NOUTSIDE": outside}
    header["NMASKED"] = inside - len(positions)
    header |= {"NBLUE": unplaced, "AXES": "galactic"} if on_sky else {}
    header |= {"WEIGHT": catalogue.names["weight"]} if "weight" in catalogue else {}
    arguments = {"positions": positions, "observer": tuple(-corner), "observer_velocity": motion}
    arguments |= {"radial": survey.radial, "header": header, "tables": survey.tables()}
    redshifts = redshift_at(galaxies.distances, omega_matter=options.omega_matter)
    epoch = float(np.average(redshifts, weights=galaxies.weights)) if on_sky else 0.0
    return Binned(counts, completeness, grid, cell_mask, notes, epoch, arguments)


class _Selection:
    """Finds what share of each cell a survey sees, and drops the galaxies that it cannot have."""

    def __init__(self, galaxies: _Points, grid: Grid, corner: Array, notes: list[str]) -> None:
        self.galaxies, self._grid, self._corner, self._notes = galaxies, grid, corner, notes
        #: The part that depends on the true distance; that of randoms depends on the redshift.
        self.radial: ArrayFunction | None = None
        self._profile: ArrayFunction | None = None

    @property
    def positions(self) -> Array:
        """From the corner of the box. Round-off must not push any out of it."""
        return (self.galaxies.offsets - self._corner).clip(0, self._grid.size[::-1])

    def keep(self, wanted: Array, why: str) -> None:
        """Drop the galaxies that are not `wanted`, and say why."""
        name, lost = self.galaxies.source, int(wanted.size - wanted.sum())
        if not wanted.any():
            raise InputError(f"{name}: all objects are {why.lower()}. Check that the files match.")
        if lost:
            self._notes.append(f"{why}: {lost} objects, left out")
            ledger.passed_over(name, "rows", f"{lost} {why.lower()}", "they cannot be counted")
        if lost > wanted.size / 10:
            warn(
                f"{name}: {lost / wanted.size:.0%} of the objects are {why.lower()}. Is that right?"
            )
        self.galaxies = self.galaxies[wanted]

    def completeness(
        self, catalogue: Catalogue, randoms: _Points | None, options: SurveyOptions
    ) -> tuple[Array, MapLike | None]:
        """The completeness before the galaxies' weights; and ``--mask``, unless it is HEALPix."""
        on_sky, angular, cell_mask = "x" not in catalogue, None, options.mask
        if cell_mask is not None and (mask := read_map(cell_mask, hint="mask")).geometry.nside:
            angular, cell_mask = Footprint(mask, catalogue, "galactic").as_map(), None
            self.keep(self.galaxies.on(angular) > 0, "Outside the footprint")
            randoms = self._under_mask(angular, randoms)
        if options.selection is not None and str(options.selection) != "uniform":
            self.radial = read_selection(options.selection, h=options.little_h)
            self.keep(self.radial(self.galaxies.distances) > 0, "Outside the radial selection")
        unknown = on_sky and options.selection is None and options.completeness is None
        if randoms and randoms.placed and unknown:
            return self._from_sky_randoms(randoms), cell_mask
        if randoms and on_sky:
            return self._from_directions(randoms, fit=unknown), cell_mask
        if unknown:
            self._fit_radial(angular)
        window = SurveyWindow(radial=self.radial, angular=angular, observer=tuple(-self._corner))
        completeness = window.completeness(self._grid)
        whole = angular is None and cell_mask is None and options.completeness is None
        if randoms and not on_sky:
            counts = self._expected(randoms, on_sky=False)
            completeness *= counts * counts.sum() / np.sum(counts**2)
        elif whole and on_sky:
            _warn_unless_whole_sky(self.galaxies)
        elif whole and self.radial is None and not options.periodic:
            completeness = filled_share(self.positions, self._grid)
            if completeness.min() < 1:
                self._notes.append(
                    "The objects fill only a part of the box; the rest is unobserved"
                )
        return completeness, cell_mask

    def tables(self) -> dict[str, dict[str, Array]]:
        """The radial selection, if there is one."""
        if (radial := self.radial or self._profile) is None:
            return {}
        furthest = np.maximum(-self._corner, self._corner + self._grid.size[::-1])
        distances = np.linspace(0, np.linalg.norm(furthest), 200)
        return {"SELECTION": {"distance": distances, "completeness": radial(distances)}}

    def _under_mask(self, angular: Array, randoms: _Points | None) -> _Points | None:
        """Weights or randoms may hold a fractional mask already. It must count only once."""
        shares, weights = self.galaxies.on(angular), self.galaxies.weights
        if randoms is None:
            if weights_undo_mask(weights, shares, self._notes):
                self.galaxies = replace(self.galaxies, weights=np.ones(weights.size))
            return randoms
        at = randoms.on(angular)
        if not at.any():
            raise InputError(f"{randoms.source}: no random lies inside the mask. Do they match?")
        randoms, at = randoms[at > 0], at[at > 0]
        choices = randoms.weights, randoms.weights * at
        gaps = [np.average(at, weights=w) - np.average(shares, weights=weights) for w in choices]
        return replace(randoms, weights=choices[int(np.abs(gaps).argmin())])

    def _fit_radial(self, angular: Array | None) -> None:
        half_sides, galaxies = np.array(self._grid.size[::-1]) / 2, self.galaxies
        self._notes.append("Radial selection: estimated from the catalogue")
        self.radial = radial_selection(
            galaxies.offsets,
            half_sides=half_sides,
            centre=self._corner + half_sides,
            angular=angular,
            weights=galaxies.weights,
        )

    def _footprint(self, randoms: _Points) -> Array:
        """A coarse map of the randoms, outside which galaxies are dropped."""
        angular = footprint(randoms.offsets)
        self.keep(self.galaxies.on(angular) > 0, "Outside the footprint")
        if len(randoms.weights) < len(self.galaxies.weights):
            warn(
                f"{randoms.source}: {len(randoms.weights)} randoms are fewer than the galaxies, "
                "and trace the survey's edges poorly. Give more, or --mask."
            )
        return angular

    def _from_sky_randoms(self, randoms: _Points) -> Array:
        from refield.estimators.density.randoms import radial_density  # Loads numba.

        solid_angle, distances = 4 * np.pi * self._footprint(randoms).mean(), randoms.distances
        own = self.galaxies.distances
        self.keep((own >= distances.min()) & (own <= distances.max()), "Outside the randoms' depth")
        density = radial_density(distances, randoms.weights, min(self._grid.pixel))
        peak = density(distances[:: 1 + distances.size // 10_000]).max()
        self._profile = lambda distance: density(distance) / peak
        return self._expected(randoms, on_sky=True) * solid_angle / (peak * self._grid.pixel_volume)

    def _from_directions(self, randoms: _Points, *, fit: bool) -> Array:
        from refield.estimators.density.randoms import even_rays  # Loads numba.
        from refield.operators.density.rays import along_rays

        half_sides = np.array(self._grid.size[::-1]) / 2
        if randoms.placed and np.all(np.abs(randoms.offsets) < 1.02 * half_sides):
            # Randoms that were cut to the box would show its corners on the sky.
            inner = randoms.distances < half_sides.min()
            randoms = randoms[inner] if inner.mean() > 0.25 else randoms
        angular = self._footprint(randoms)
        if fit:
            self._fit_radial(angular)
        rays, shares = even_rays(randoms.offsets / randoms.distances[:, None], randoms.weights)
        shares = shares * (4 * np.pi * angular.mean() / shares.sum())
        return along_rays(rays, shares, self.radial, self._grid, self._corner)

    def _expected(self, randoms: _Points, *, on_sky: bool) -> Array:
        from refield.estimators.density.randoms import expected_randoms  # Loads numba.

        counts = expected_randoms(
            randoms.offsets, randoms.weights, self._grid, self._corner, on_sky=on_sky
        )
        if not counts.any():
            raise InputError(
                f"{randoms.source}: no random lies inside the box. Do the files match?"
            )
        self._notes.append(f"Selection: followed in 3-D, from {len(randoms.weights)} randoms")
        return counts


def _points(catalogue: Catalogue, options: SurveyOptions) -> _Points:
    """x, y, z; for a sky catalogue on Galactic axes, without the objects that have no distance."""
    name = catalogue.source
    weights = catalogue["weight"] if "weight" in catalogue else np.ones(catalogue.size)
    if "x" in catalogue:
        return _Points(np.stack([catalogue[axis] for axis in "xyz"], axis=1), weights, name)
    directions = galactic_directions(catalogue)
    if "redshift" not in catalogue and "cz" not in catalogue:
        return _Points(directions, weights, name, placed=False)
    redshift = catalogue["redshift"] if "redshift" in catalogue else catalogue["cz"] / LIGHT_SPEED
    if options.frame == "helio":
        redshift = to_cmb_frame(redshift * LIGHT_SPEED, directions) / LIGHT_SPEED
    if not np.any(redshift > 0):
        raise InputError(f"{name}: no object has a positive redshift.")
    directions *= comoving_distance(redshift, omega_matter=options.omega_matter)[:, None]
    return _Points(directions, weights, name)[redshift > 0]


def _frame(catalogue: Catalogue, options: SurveyOptions, notes: list[str]) -> Array | None:
    """The observer's velocity through the CMB, if the redshifts still hold it."""
    if "x" in catalogue:
        options.ignore("frame", f"{catalogue.source} holds no redshifts")
        return None
    column = catalogue.names["redshift" if "redshift" in catalogue else "cz"]
    named = frame_named(column, options.frame)
    if options.frame == "helio":
        notes.append("Redshifts: heliocentric, moved to the CMB frame")
    elif named == "helio" and options.frame is None:
        notes.append("Redshifts: heliocentric, and counted as they are; see --frame")
        return SOLAR_VELOCITY
    return None


def _read_randoms(options: SurveyOptions, on_sky: bool, notes: list[str]) -> _Points | None:
    if options.randoms is None:
        return None
    # --columns names the galaxies' columns, which the randoms may or may not share.
    given = parse_columns(options.columns)
    places = {role: name for role, name in given.items() if role != "weight"}
    angles = {role: name for role, name in places.items() if role not in ("redshift", "cz")}
    weight = {role: name for role, name in given.items() if role == "weight"}
    attempts = [(_SKY if on_sky else "x y z", each) for each in (given, places, weight, {})]
    attempts += [(" | ".join(_ANGLES), each) for each in (angles, {}) if on_sky]
    table = open_table(options.randoms)
    needs, columns = next((each for each in attempts if _has(table, *each)), attempts[-1])
    read, lines = read_weighted(table, needs, columns=columns, h=options.little_h)
    notes += lines
    randoms = _points(read, options)
    return randoms[randoms.weights > 0]


def _matched(randoms: _Points, galaxies: _Points, on_sky: bool, options: SurveyOptions) -> _Points:
    """The randoms, checked against the galaxies, and without those beyond their range of depth."""
    name, cut = randoms.source, options.mask is not None or options.completeness is not None
    if not on_sky:
        if not cut and options.selection is None:
            check_block(galaxies.offsets, randoms.offsets, randoms.weights, name)
        return randoms
    check_sky(galaxies.offsets, randoms.offsets, randoms.weights, name, masked=cut)
    if randoms.placed and options.selection is None and options.completeness is None:
        distances = galaxies.distances
        randoms = randoms[within_depth(distances, randoms.distances, randoms.weights, name)]
        check_depths(distances, galaxies.weights, randoms.distances, randoms.weights, name)
    return randoms


def _has(table: Table, needs: str, columns: dict[str, str]) -> bool:
    """Whether the table has these columns. Its values are not read, so their faults stay errors."""
    places = {role: name for role, name in columns.items() if role != "weight"}
    try:
        for name in columns.get("weight", "none").split("*"):
            if name.lower() != "none":
                table.index(name.strip())
        assign_roles(table, [needs], [], places)
    except InputError:
        return False
    return True


def _warn_unless_whole_sky(galaxies: _Points) -> None:
    # Pixels that would hold 50 objects or more each.
    pixels = 12 * int(np.clip(np.sqrt(len(galaxies.weights) / 600), 1, 16)) ** 2
    empty = np.mean(np.bincount(galaxies.on(np.arange(pixels)), minlength=pixels) == 0)
    if empty > 0.01:
        warn(
            f"{galaxies.source}: {empty:.0%} of the sky holds no object, and will be mapped as a "
            "void. If it was not observed, give --mask or --randoms."
        )
