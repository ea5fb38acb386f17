"""The density field of a user's simulation: a cube, a table of particles or a Gadget snapshot."""

import struct

import numpy as np

from refield.io.catalogues import read_catalogue
from refield.io.maps import read_map
from refield.io.sources import FileName, Source
from refield.io.tables.formats import is_catalogue
from refield.operators.density.survey_window import count_in_cells
from refield.spaces.coarsening import block_mean
from refield.spaces.grid import Grid
from refield.support.arrays import Array
from refield.support.errors import warn

_HEADER_BYTES = 256
# Format 2 puts a record with the block's name before each block.
_LABEL_BYTES = 16


def read_density_field(path: FileName, grid: Grid) -> Array:
    """The density contrast in the cells of a periodic 3-D grid.

    A cube may hold delta or a density in any unit, on this grid or on a whole multiple of it.
    Particles are counted in the cells: x, y, z of a table in Mpc/h, wrapped into the box; or the
    dark matter of a Gadget snapshot, whose box is taken to be the grid's.
    """
    source = Source.find(path)
    sides = np.array(grid.size[::-1])
    if _gadget_layout(source):
        positions, box = read_gadget(path)
        if not any(np.allclose(sides * unit, box, rtol=1e-3) for unit in (1, 1000)):
            warn(f"{source}: its box of side {box:g} was stretched to {sides[0]:g} Mpc/h.")
        positions *= sides / box
    elif is_catalogue(path):
        table = read_catalogue(path, "x y z")
        positions = np.stack([table[axis] for axis in "xyz"], axis=1)
        spans = np.ptp(positions, axis=0)
        if not np.allclose(spans, sides, rtol=0.1):
            raise source.error(
                f"its particles span {spans.max():.4g} Mpc/h, not {sides.max():g}. "
                "Give the box of the simulation."
            )
    else:
        return _read_cube(source, path, grid)
    counts = count_in_cells(positions % sides, grid)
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


def read_gadget(path: FileName) -> tuple[Array, float]:
    """The x, y, z of the dark matter (type 1) and the side of the box, in the file's unit.

    The snapshot must be one binary file of format 1 or 2, in either byte order.
    """
    source = Source.find(path)
    if not (layout := _gadget_layout(source)):
        raise source.error("this is not a binary Gadget snapshot.")
    order, label = layout
    with source.open() as file:
        start = file.read(2 * label + _HEADER_BYTES + 12)
        if len(start) < 2 * label + _HEADER_BYTES + 12:
            raise source.error("the snapshot is cut short.")
        header = start[label + 4 :]
        numbers = np.frombuffer(header, f"{order}u4", 6).astype(int)
        if np.frombuffer(header, f"{order}i4", 1, 124)[0] > 1:
            raise source.error("this is one of several files of a snapshot. Join them into one.")
        box = float(np.frombuffer(header, f"{order}f8", 1, 128)[0])
        size = int(np.frombuffer(start[-4:], f"{order}u4")[0])
        if not (numbers[1] and box > 0 and size in (12 * numbers.sum(), 24 * numbers.sum())):
            raise source.error("the snapshot holds no dark matter in a periodic box.")
        source.require_memory(3 * numbers.sum())
        block = file.read(size)
    if len(block) < size:
        raise source.error("the snapshot is cut short.")
    positions = np.frombuffer(block, f"{order}f{size // (3 * numbers.sum())}").reshape(-1, 3)
    return positions[numbers[0] : numbers[0] + numbers[1]].astype(float), box


def _gadget_layout(source: Source) -> tuple[str, int] | None:
    """The byte order and the length of a block's label, if the file starts as a snapshot does."""
    with source.open() as file:
        start = file.read(8)
    for order in "<>":
        if start[:4] == struct.pack(f"{order}i", _HEADER_BYTES):
            return order, 0
        if start == struct.pack(f"{order}i4s", 8, b"HEAD"):
            return order, _LABEL_BYTES
    return None
