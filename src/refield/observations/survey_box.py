"""Where the box of a galaxy catalogue lies."""

from functools import reduce
from typing import Any

import numpy as np

from refield.io.tables.particles import Snapshot
from refield.observations.options import SurveyOptions
from refield.observations.sizes import parse_box
from refield.operators.density.survey_window import cell_of
from refield.spaces.grid import Grid
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.memory import require_memory

_CELLS = 64
# Without --box, a sky catalogue's box reaches the distance that holds this share of it.
_DEPTH_SHARE = 0.9
# A fitted box leaves out strays: points further than this share of its side beyond all but 0.1%.
_STRAY = 0.25
# A slab at a face is no part of the catalogue if it is empty, and should hold this many objects.
_MISSING = 100


def is_fitted(options: SurveyOptions) -> bool:
    """Whether the box is to be fitted round the survey."""
    return (options.box or "").strip().lower() == "fit"


def with_header_of(snapshot: Snapshot, options: SurveyOptions) -> SurveyOptions:
    """The options, with a snapshot's box, epoch and h where they give none."""
    own: dict[str, Any] = {}
    if options.little_h is None and snapshot.h and 0.2 <= snapshot.h <= 2:
        own["little_h"] = snapshot.h
    given = None
    if options.box is not None and not is_fitted(options):
        given = np.array(parse_box(options.box, 3, own.get("little_h", options.little_h)))[::-1]
    sides = snapshot.box * snapshot.settle_unit(None if given is None else given.max())
    stated = ",".join(f"{side:.10g}" for side in (sides if np.ptp(sides) else sides[:1]))
    if options.box is None:
        own["box"] = stated
        ledger.used(snapshot.source, ledger.KEY, "BoxSize", "the box")
    elif given is not None and options.periodic and not np.allclose(given, sides, rtol=2e-3):
        raise snapshot.source.error(
            f"its box has a side of {stated} Mpc/h, but --box {options.box} says that it repeats "
            f"every {given.max():.6g} Mpc/h. Leave out --box; or --periodic, for a part of it."
        )
    if snapshot.redshift is not None and 0 <= (redshift := round(snapshot.redshift, 2) + 0.0) < 1e3:
        if options.redshift is None:
            own["redshift"] = redshift
            ledger.used(snapshot.source, ledger.KEY, "Redshift", "the epoch")
        elif abs(options.redshift - redshift) > 0.01:
            warn(f"{snapshot.source}: --redshift was used, though the header says {redshift:g}.")
    return options.model_copy(update=own)


def place_box(points: Array, on_sky: bool, options: SurveyOptions) -> tuple[Grid, Array, str]:
    """The grid for a survey that these points trace, the x, y, z of its corner, and a summary."""
    if is_fitted(options):
        if options.periodic:
            raise InputError("--box fit cannot know the period of a simulation. Give its side.")
        corner, sides = bounds_of(points)
    else:
        if options.box is not None:
            sides = np.array(parse_box(options.box, 3, options.little_h))[::-1]
        elif on_sky:
            depth = np.quantile(np.linalg.norm(points, axis=1), _DEPTH_SHARE)
            sides = np.full(3, float(f"{2 * depth:.2g}"))
        else:
            raise InputError(
                "A catalogue of x, y and z needs the side of its box, as --box 500Mpc/h; or "
                "--box fit."
            )
        corner = -sides / 2 if on_sky else _corner_of(points, sides, options.periodic)
    shape = np.maximum(np.rint((options.grid or _CELLS) * sides / sides.max()), 2).astype(int)
    require_memory(64 * np.prod(shape, dtype=float), "This grid", remedy="Lower --grid.")
    grid = Grid(tuple(shape[::-1]), tuple(sides[::-1]))
    grid.size_kind = "length"
    extents = ", ".join(f"{c:g} to {c + side:g}" for c, side in zip(corner, sides, strict=True))
    axes = "Galactic x, y, z" if on_sky else "x, y, z"
    line = f"Box: {axes} from {extents} Mpc/h; cells of {grid.pixel[0]:.3g}"
    return grid, corner, line


def bounds_of(points: Array) -> tuple[Array, Array]:
    """The corner and the sides of the least box that holds all points but strays."""
    low, high = np.quantile(points[:: 1 + len(points) // 10**6], [1e-3, 1 - 1e-3], axis=0)
    margin = _STRAY * (high - low).max()
    near = np.all((points >= low - margin) & (points <= high + margin), axis=1)
    ends = np.array([(axis[near].min(), axis[near].max()) for axis in points.T], float)
    if not (sides := ends[:, 1] - ends[:, 0]).all():
        raise InputError("--box fit: the objects lie in one plane, and fill no box. Give its size.")
    return ends[:, 0] - 1e-6 * sides, sides * (1 + 2e-6)


def count_outside(
    positions: Array, grid: Grid, name: str, wrap: bool, notes: list[str], *, fitted: bool
) -> int:
    """The number of objects outside the box; with `wrap`, they are moved into it.

    A box that was `fitted` and misses many objects was fitted to randoms.
    """
    remedy = "Check --box and the columns' units, or try --box fit."
    if fitted:
        remedy = "The box was fitted round the randoms. Check that they are those of these objects."
    outside = cell_of(positions, grid) < 0
    count, sides = int(outside.sum()), np.array(grid.size[::-1])
    if count > (0.5 * outside.size if wrap else outside.size - 1):
        raise InputError(
            f"{name}: {count} of {outside.size} objects lie outside the box; they span "
            f"{np.ptp(positions, axis=0).max():.4g} Mpc/h. {remedy}"
        )
    if wrap:
        positions[outside] %= sides
        if np.any(np.ptp(positions, axis=0) < sides / 2) and outside.size > 100:
            warn(f"{name}: the objects fill under half of the box's side. Check --box.")
    elif count > outside.size / 3:
        warn(f"{name}: {count / outside.size:.0%} of the objects lie outside the box. {remedy}")
    if count and not wrap:
        ledger.passed_over(name, "rows", f"{count} outside the box", "see --box")
    fate = "wrapped into it" if wrap else "left out"
    notes.append(
        f"Outside the box: {count} of {outside.size} objects" + (f", {fate}" if count else "")
    )
    return count


def filled_share(positions: Array, grid: Grid) -> Array:
    """The share of each cell that a block of objects fills, if it stops well short of a face."""
    shares = []
    for axis, cells, side in zip(positions.T[::-1], grid.shape, grid.size, strict=True):
        low, high = axis.min(), axis.max()
        # Voids can empty a slab of a few Mpc/h, however many objects there are.
        least = max(_MISSING * (high - low) / axis.size, side / 50)
        edges = np.linspace(0, side, cells + 1)
        edges = edges.clip(low * (low > least), high if side - high > least else side)
        shares.append((np.diff(edges) * cells / side).round(9))
    return reduce(np.multiply.outer, shares)


def _corner_of(points: Array, sides: Array, periodic: bool) -> Array:
    """Simulations run from 0 to the side, or are centred on 0. Else the box goes to the points."""
    centred = np.mean(points < 0) > np.mean(points > sides / 2)
    usual = -sides / 2 * centred + 0.0

    def lost(corner: Array) -> Array:
        return (points < corner) | (points > corner + sides)

    low, high = np.quantile(points, [1e-4, 1 - 1e-4], axis=0)
    moved = np.where(lost(usual).any(axis=0), (low + high - sides) / 2, usual)
    before, after = (lost(corner).any(axis=1).mean() for corner in (usual, moved))
    # Wrapping places the objects of a periodic box rightly, wherever its corner is.
    return moved if before > (0.5 if periodic else 0.01) and after < before / 10 else usual
