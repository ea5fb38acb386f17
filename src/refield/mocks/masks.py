"""A mask that hides a given share of any space."""

import numpy as np

from refield.mocks.gaussian import gaussian_field
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array


def mask_hiding(share: float, space: Space, *, rng: np.random.Generator | None = None) -> Array:
    """A band around the equator of a sphere, or round holes in a grid, that hides this share."""
    if isinstance(space, Sphere):
        return np.abs(space.directions()[:, 2]) >= share
    grid = Grid(space.pixel_shape, size=1.0)
    blobs = gaussian_field(grid, lambda k: np.exp(-((k / 25) ** 2)), rng=rng)
    return blobs >= np.quantile(blobs, share)
