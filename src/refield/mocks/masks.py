"""The masks of mock maps, and their noise. Lengths on a flat map are shares of its side."""

import numpy as np

from refield.mocks.fields import gaussian_field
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


def star_mask(
    shape: tuple[int, ...], *, stars: int = 60, rng: np.random.Generator | None = None
) -> Array:
    """Draw the mask of an imaging survey, with holes around bright stars.

    The footprint is round. The brightest stars have diffraction spikes, and a few dead
    columns and a satellite's trail are masked too. The same state of `rng` gives the same
    pattern at every resolution.

    Parameters
    ----------
    shape : pair of int
        The numbers of rows and of columns.
    stars : int
        The number of stars.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    array of bool (rows, columns)
        True where there is data.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> rf.mocks.star_mask((64, 64), rng=rng).shape
    (64, 64)
    """
    rng = np.random.default_rng(rng)
    y, x = unit_square(shape)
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
    y, x = unit_square(shape)
    return np.maximum(np.abs(x - 0.5), np.abs(y - 0.5)) >= side / 2


def galactic_mask(sphere: Sphere, latitude: float) -> Array:
    """A mask that hides all within `latitude` radians of the equator, and twice that of (0, 0)."""
    x, _, z = sphere.directions().T
    return (np.abs(z) >= np.sin(latitude)) & (x <= np.cos(2 * latitude))


def unit_square(shape: tuple[int, ...]) -> list[Array]:
    """y and x of each pixel, from 0 to 1."""
    return list(np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij"))


def uneven_noise(shape: tuple[int, ...], low: float, high: float) -> Array:
    """A standard deviation that rises from left to right, in a wavy front."""
    y, x = unit_square(shape)
    front = x + 0.08 * np.sin(3 * np.pi * y) * np.sin(np.pi * x)
    return low + (high - low) * front


def observe(
    signal: Array, *, noise: Array | float, mask: Array, rng: np.random.Generator | None = None
) -> Array:
    """The signal plus Gaussian noise of this standard deviation; NaN where masked."""
    draws = np.random.default_rng(rng).standard_normal(signal.shape)
    return np.where(mask, signal + noise * draws, np.nan)
