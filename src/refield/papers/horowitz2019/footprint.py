"""The mask and the noise map, with the dimensions that the authors' public code gives them."""

import numpy as np

from refield.mocks.masks import unit_square
from refield.support.arrays import Array

# These lengths are shares of the map's side.
_CENTRAL_RADIUS = 1 / 8
_OUTER_RADIUS = np.sqrt(0.9) / 2
_MARGIN = 0.1
# The radii of their twenty stars, which they give in pixels of a 512^2 map.
_STAR_RADII = np.repeat([3, 5, 10, 15, 22, 26], [3, 9, 4, 1, 2, 1]) / 512


def ring_mask(pixels: int, stars: int, rng: np.random.Generator) -> Array:
    """A round footprint with a central hole, and with smaller holes at random places."""
    y, x = unit_square((pixels, pixels))
    radius = np.hypot(x - 0.5, y - 0.5)
    in_margin = np.maximum(np.abs(x - 0.5), np.abs(y - 0.5)) > 0.5 - _MARGIN
    mask = (radius >= _CENTRAL_RADIUS) & ~(in_margin & (radius > _OUTER_RADIUS))
    for size in np.resize(_STAR_RADII, stars):
        star_x, star_y = rng.random(2)
        mask &= np.hypot(x - star_x, y - star_y) >= size
    return mask


def patchy_noise(pixels: int, low: float, high: float) -> Array:
    """A standard deviation with two rows of four peaks."""
    y, x = np.indices((pixels, pixels)) / pixels
    return low + (high - low) * (np.sin(2 * np.pi * y) * np.cos(4 * np.pi * x)) ** 2
