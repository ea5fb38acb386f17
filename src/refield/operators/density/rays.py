"""Integrating a survey over cells along its lines of sight, however narrow it is."""

import numpy as np

from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction
from refield.support.compiled import compiled

_MOST_POINTS, _FEWEST_STEPS, _STEPS_A_CELL = 5e8, 16, 8
_TABLE = 2**14
_FEWEST_RAYS, _MOST_RAYS, _RAYS_A_CELL = 2e5, 2e6, 8


def reach_of(grid: Grid, corner: Array) -> tuple[float, float]:
    """The least and the greatest distance from the observer of a box with this corner."""
    opposite = corner + grid.size[::-1]
    nearest, furthest = np.clip(0, corner, opposite), np.maximum(-corner, opposite)
    return float(np.linalg.norm(nearest)), float(np.linalg.norm(furthest))


def along_rays(
    directions: Array,
    solid_angles: Array,
    radial: ArrayFunction | None,
    grid: Grid,
    corner: Array,
    limits: tuple[float, float] = (0.0, np.inf),
) -> Array:
    """The mean of `radial` over each cell, counting only the cones about these unit vectors.

    `corner` is the x, y, z of the box's corner from the observer. `radial` is 0 outside `limits`.
    """
    near, far = np.clip(reach_of(grid, corner), *limits)
    total = np.zeros(grid.shape)
    if not near < far:
        return total
    radii = near + (far - near) * (np.arange(_TABLE) + 0.5) / _TABLE
    wanted = min(_STEPS_A_CELL * (far - near) / min(grid.pixel), _MOST_POINTS / len(directions))
    steps = max(int(wanted), _FEWEST_STEPS)
    masses = radii**2 * (radial(radii) if radial else 1.0) * (far - near) / steps
    pixel = np.array(grid.pixel[::-1])
    _deposit(directions, solid_angles, radii, masses, steps, corner / pixel, 1 / pixel, total)
    return total / grid.pixel_volume


def mask_rays(angular: Array, grid: Grid, corner: Array) -> tuple[Array, Array]:
    """Directions that fill a HEALPix mask evenly, and their solid angles times its values."""
    import healpy

    nside, pixels = healpy.npix2nside(angular.size), np.flatnonzero(angular)
    area = 4 * np.pi / angular.size
    fine = (_RAYS_A_CELL * reach_of(grid, corner)[1] / min(grid.pixel)) ** 2 * area * pixels.size
    levels = int(max(np.log2(np.clip(fine, _FEWEST_RAYS, _MOST_RAYS) / pixels.size) / 2 + 0.5, 0))
    if not healpy.isnsideok(nside, nest=True):
        return np.transpose(healpy.pix2vec(nside, pixels)), area * angular[pixels]
    parts = 4**levels
    children = (healpy.ring2nest(nside, pixels)[:, None] * parts + np.arange(parts)).ravel()
    directions = np.stack(healpy.pix2vec(nside << levels, children, nest=True), axis=1)
    return directions, np.repeat(angular[pixels], parts) * area / parts


@compiled(fastmath=True)
def _deposit(
    directions: Array,
    solid_angles: Array,
    radii: Array,
    masses: Array,
    steps: int,
    corner: Array,
    scale: Array,
    total: Array,
) -> None:
    nz, ny, nx = total.shape
    stride = radii.size / steps
    for ray in range(len(directions)):
        dx = directions[ray, 0] * scale[0]
        dy = directions[ray, 1] * scale[1]
        dz = directions[ray, 2] * scale[2]
        phase = ray * 0.6180339887498949 % 1.0  # The golden ratio spreads the phases evenly.
        for step in range(steps):
            row = min(int((step + phase) * stride), radii.size - 1)
            r = radii[row]
            x, y, z = r * dx - corner[0], r * dy - corner[1], r * dz - corner[2]
            if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                total[int(z), int(y), int(x)] += solid_angles[ray] * masses[row]
