"""The density field of a user's simulation: a cube, a table of particles or a snapshot."""

from collections.abc import Iterable

import numpy as np

from refield.io.catalogues import read_catalogue
from refield.io.maps import read_map
from refield.io.sources import FileName, Source
from refield.io.tables.formats import is_catalogue
from refield.io.tables.particles import is_snapshot, open_snapshot
from refield.operators.density.survey_window import count_in_cells
from refield.spaces.coarsening import block_mean
from refield.spaces.grid import Grid
from refield.support.arrays import Array
from refield.support.errors import warn


def read_density_field(path: FileName, grid: Grid) -> Array:
    """The density contrast in the cells of a periodic 3-D grid.

    A cube may hold delta or a density in any unit, on this grid or on a whole multiple of it.
    Particles are counted in the cells: x, y, z of a table in Mpc/h, wrapped into the box; or the
    dark matter of a snapshot, whose box is taken to be the grid's.
    """
    source = Source.find(path)
    sides = np.array(grid.size[::-1])
    if is_snapshot(source):
        snapshot = open_snapshot(source)
        box, units = snapshot.box, [snapshot.unit] if snapshot.unit else [1, 1e-3]
        if not any(np.allclose(sides, box * unit, rtol=1e-3) for unit in units):
            side = box[0] * units[0]
            warn(f"{source}: its box of side {side:g} was stretched to {sides[0]:g} Mpc/h.")
        blocks: Iterable[Array] = (block * (sides / box) for block in snapshot.blocks())
    elif is_catalogue(path):
        table = read_catalogue(path, "x y z")
        positions = np.stack([table[axis] for axis in "xyz"], axis=1)
        blocks, spans = [positions], np.ptp(positions, axis=0)
        if not np.allclose(spans, sides, rtol=0.1):
            raise source.error(
                f"its particles span {spans.max():.4g} Mpc/h, not {sides.max():g}. "
                "Give the box of the simulation."
            )
    else:
        return _read_cube(source, path, grid)
    counts = np.zeros(grid.shape)
    for block in blocks:
        counts += count_in_cells(block % sides, grid)
    return counts / counts.mean() - 1


def _read_cube(source: Source, path: FileName, grid: Grid) -> Array:
    cube = read_map(path, hint="truth").values
    factor = cube.shape[0] // grid.shape[0]
    if cube.shape != tuple(factor * n for n in grid.shape):
        raise source.error(f"its shape {cube.shape} is no whole multiple of {grid.shape}.")
    if not (np.isfinite(cube).all() and cube.min() >= -1 - 1e-6 and cube.any()):
        raise source.error("a density contrast must be finite and at least -1, and not all 0.")
    cube = block_mean(cube, factor)
    return cube / cube.mean() - 1 if cube.min() >= 0 else np.maximum(cube, -1)
