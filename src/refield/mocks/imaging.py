"""The masks and noise of imaging surveys. Lengths are shares of the map's side."""

import numpy as np

from refield.spaces.sphere import Sphere
from refield.support.arrays import Array


def star_mask(
    shape: tuple[int, ...], *, stars: int = 60, rng: np.random.Generator | None = None
) -> Array:
    """A round footprint less bright stars, the spikes of the brightest, dead columns and a trail.

    One generator state gives the same pattern at every resolution.
    """
    rng = np.random.default_rng(rng)
    y, x = _unit_square(shape)
    mask = np.hypot(x - 0.5, y - 0.5) < 0.56
    for star_x, star_y, rank in rng.uniform((0, 0, 0.02), 1, (stars, 3)):
        radius = 0.007 / np.sqrt(rank)
        across, along = np.abs(x - star_x), np.abs(y - star_y)
        mask &= np.hypot(across, along) > radius
        if radius > 0.02:
            near, far = np.minimum(across, along), np.maximum(across, along)
            mask &= (near > 0.12 * radius) | (far > 2.2 * radius)
    for column, start in rng.uniform(0.1, 0.8, (3, 2)):
        mask &= (np.abs(x - column) > 0.003) | (y < start) | (y > start + 0.3)
    angle, offset = rng.uniform((0, -0.3), (np.pi, 0.3))
    return mask & (np.abs((x - 0.5) * np.cos(angle) + (y - 0.5) * np.sin(angle) - offset) > 0.003)


def central_hole(shape: tuple[int, ...], side: float) -> Array:
    """A mask that hides a square in the middle."""
    y, x = _unit_square(shape)
    return np.maximum(np.abs(x - 0.5), np.abs(y - 0.5)) >= side / 2


def uneven_noise(shape: tuple[int, ...], low: float, high: float) -> Array:
    """A standard deviation that rises from left to right, in a wavy front."""
    y, x = _unit_square(shape)
    front = x + 0.08 * np.sin(3 * np.pi * y) * np.sin(np.pi * x)
    return low + (high - low) * front


def galactic_mask(sphere: Sphere, latitude: float) -> Array:
    """A mask that hides all within `latitude` radians of the equator, and twice that of (0, 0)."""
    x, _, z = sphere.directions().T
    return (np.abs(z) >= np.sin(latitude)) & (x <= np.cos(2 * latitude))


def observe(
    signal: Array, *, noise: Array | float, mask: Array, rng: np.random.Generator | None = None
) -> Array:
    """The signal plus Gaussian noise of this standard deviation; NaN where masked."""
    draws = np.random.default_rng(rng).standard_normal(signal.shape)
    return np.where(mask, signal + noise * draws, np.nan)


def _unit_square(shape: tuple[int, ...]) -> list[Array]:
    return list(np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij"))
