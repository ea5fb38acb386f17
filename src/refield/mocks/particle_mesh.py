"""The loops over particles of a particle-mesh run. Lengths are in cells, on a periodic mesh.

Positions have the shape (3, particles) in array order, and mesh values sit at the cells' centres.
"""

import math

import numpy as np
from numba import njit

from refield.support.arrays import Array


@njit(cache=True, inline="always")
def _neighbours(position: float, cells: int) -> tuple[int, int, float]:
    """The two cells that a particle's cloud overlaps, and its share in the second."""
    below = math.floor(position - 0.5)
    share = position - 0.5 - below
    if not 0 <= below < cells:
        below %= cells
    return below, below + 1 if below + 1 < cells else 0, share


@njit(cache=True, fastmath=True)
def deposit(positions: Array, mesh: Array) -> None:
    """Add each particle to the mesh as a cloud the size of a cell."""
    for p in range(positions.shape[1]):
        z0, z1, dz = _neighbours(positions[0, p], mesh.shape[0])
        y0, y1, dy = _neighbours(positions[1, p], mesh.shape[1])
        x0, x1, dx = _neighbours(positions[2, p], mesh.shape[2])
        for z, along_z in ((z0, 1 - dz), (z1, dz)):
            for y, along_y in ((y0, 1 - dy), (y1, dy)):
                mesh[z, y, x0] += along_z * along_y * (1 - dx)
                mesh[z, y, x1] += along_z * along_y * dx


@njit(cache=True, fastmath=True)
def accelerate(positions: Array, force: Array, velocities: Array) -> None:
    """Add to one component of the velocities the force, averaged over each particle's cloud."""
    for p in range(positions.shape[1]):
        z0, z1, dz = _neighbours(positions[0, p], force.shape[0])
        y0, y1, dy = _neighbours(positions[1, p], force.shape[1])
        x0, x1, dx = _neighbours(positions[2, p], force.shape[2])
        total = np.float64(0)
        for z, along_z in ((z0, 1 - dz), (z1, dz)):
            for y, along_y in ((y0, 1 - dy), (y1, dy)):
                total += along_z * along_y * ((1 - dx) * force[z, y, x0] + dx * force[z, y, x1])
        velocities[p] += total
