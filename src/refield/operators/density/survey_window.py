"""What share of the galaxies a survey sees, at points and in the cells of a grid."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from refield.spaces.arguments import checked, on_space
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.objects import PublicObject

_POINTS_AT_ONCE = 2**18
_SMALL_FOOTPRINT = 0.1


@checked(observer="Mpc/h")
@dataclass(frozen=True, kw_only=True)
class SurveyWindow(PublicObject):
    """A completeness w = radial(distance) angular(direction) around an observer.

    Positions have the shape (objects, axes), run x, y, z, and start at the corner of the
    box.

    Parameters
    ----------
    radial : function
        Of the distance from the observer in Mpc/h; 1 if left out.
    angular : array
        A HEALPix map in RING order, with z as its pole; 1 if left out. For 3-D grids.
    observer : sequence of float
        The observer's position; the centre of the box if left out.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> window = rf.operators.SurveyWindow(radial=lambda r: np.exp(-r / 50))
    >>> window.completeness(rf.Grid((4, 4, 4), size=200.0)).shape
    (4, 4, 4)
    """

    radial: ArrayFunction | None = None
    angular: Array | None = None
    observer: Sequence[float] | None = None

    @checked(positions="Mpc/h")
    def offsets(self, positions: Array, grid: Grid) -> Array:
        """Positions as seen from the observer."""
        observer = np.array(grid.size[::-1]) / 2 if self.observer is None else self.observer
        if np.shape(observer) != (grid.ndim,):
            raise InputError(f"The observer needs {grid.ndim} coordinates, not {self.observer}.")
        return positions - np.asarray(observer)

    @checked(positions="Mpc/h")
    def at(self, positions: Array, grid: Grid) -> Array:
        """The completeness at each position."""
        offsets = self.offsets(positions, grid)
        share = np.ones(len(offsets))
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        if self.radial is not None:
            share *= self.radial(distances)
        if self.angular is not None:
            import healpy

            if grid.ndim != 3 or not healpy.isnpixok(np.size(self.angular)):
                raise InputError("An angular mask must be a HEALPix map, and needs a 3-D grid.")
            # The observer's own position has no direction; any will do.
            offsets[distances == 0, 2] = 1.0
            share *= self.angular[healpy.vec2pix(healpy.npix2nside(self.angular.size), *offsets.T)]
        if not np.all(np.isfinite(share) & (share >= 0)):
            raise InputError("The radial selection and the mask must be finite and not negative.")
        return share

    @checked()
    def completeness(self, grid: Grid) -> Array:
        """The mean completeness of each cell.

        It is sampled at 2 points along each axis of a cell; at 6 along the edge of the survey and
        around the observer. A small footprint, which could slip between those, is integrated along
        its lines of sight.
        """
        if self.radial is None and self.angular is None:
            return np.ones(grid.shape)
        if self.angular is not None and 0 < np.mean(self.angular > 0) < _SMALL_FOOTPRINT:
            from refield.operators.density.rays import along_rays, mask_rays  # Loads numba.

            self.at(np.zeros((1, grid.ndim)), grid)  # Checks the mask.
            corner = self.offsets(np.zeros(grid.ndim), grid)
            return along_rays(*mask_rays(self.angular, grid, corner), self.radial, grid, corner)
        mean = self._average(grid, np.arange(grid.pixel_count), 2).reshape(grid.shape)
        rough = maximum_filter(mean > 0, 3) & maximum_filter(mean == 0, 3)
        origin = -self.offsets(np.zeros(grid.ndim), grid)[::-1]
        steps = zip(grid.coordinates(), origin, grid.pixel, strict=True)
        rough |= sum(((axis - start) / step) ** 2 for axis, start, step in steps) < 4**2
        mean[rough] = self._average(grid, np.flatnonzero(rough), 6)
        return mean

    def _average(self, grid: Grid, cells: Array, points: int) -> Array:
        steps = (np.arange(points) + 0.5) / points
        lattice = np.array(list(itertools.product(steps, repeat=grid.ndim))) * grid.pixel[::-1]
        means = []
        for batch in np.array_split(cells, 1 + cells.size * len(lattice) // _POINTS_AT_ONCE):
            positions = (cell_corners(grid, batch)[:, None] + lattice).reshape(-1, grid.ndim)
            means.append(self.at(positions, grid).reshape(batch.size, len(lattice)).mean(axis=1))
        return np.concatenate(means)


def cell_corners(grid: Grid, cells: Array) -> Array:
    """The lowest corner, as x, y, z, of the cells with these flat indices."""
    return np.stack(np.unravel_index(cells, grid.shape)[::-1], axis=1) * grid.pixel[::-1]


def places_in_cells(counts: Array, grid: Grid, rng: np.random.Generator) -> Array:
    """A random position in its cell for each object that was counted."""
    cells = np.repeat(np.arange(counts.size), np.rint(counts).astype(int).ravel())
    return cell_corners(grid, cells) + rng.random((cells.size, grid.ndim)) * grid.pixel[::-1]


def cell_of(positions: Array, grid: Grid) -> Array:
    """The flat index of the cell that holds each position; -1 outside the box."""
    positions = np.asarray(positions)
    if positions.ndim != 2 or positions.shape[1] != grid.ndim:
        raise InputError(f"Positions need the shape (objects, {grid.ndim}), not {positions.shape}.")
    cells, inside = np.zeros(len(positions), np.intp), np.ones(len(positions), bool)
    for column, n, side in zip(positions.T[::-1], grid.shape, grid.size, strict=True):
        inside &= (column >= 0) & (column <= side)
        index = (np.where(inside, column, 0.0).astype(float) * (n / side)).astype(np.intp)
        cells = cells * n + np.minimum(index, n - 1)
    return np.where(inside, cells, -1)


@checked(positions=on_space)
def count_in_cells(positions: Array, grid: Grid, weights: Array | None = None) -> Array:
    """Count points in the cells of a grid. Those outside the box are left out.

    Parameters
    ----------
    positions : array (points, axes)
        Rows x, y, z from the box's corner, in the grid's unit.
    grid : Grid
        The cells.
    weights : array (points,)
        If given, these are summed in place of counting.

    Returns
    -------
    array
        Of the grid's shape, indexed [z, y, x].

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.operators.count_in_cells(
    ...     np.array([[1.5, 0.5], [9.0, 0.5]]), rf.Grid((2, 2))
    ... ).astype(int)
    array([[0, 1],
           [0, 0]])
    """
    counts = np.bincount(cell_of(positions, grid) + 1, weights, minlength=grid.pixel_count + 1)
    return counts[1:].reshape(grid.shape)
