"""Fewer pixels: a space that holds the low modes of another, and means over blocks."""

import math
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from refield.spaces.fft import fast_length
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array
from refield.support.errors import InputError

_LEAST_PIXELS = 16
_LEAST_NSIDE = 8
# An axis that would keep more than this share of its pixels is left as it is.
_WORTHWHILE = 0.5


@dataclass(frozen=True)
class Coarsening:
    """`fine_modes[index]` are modes of `coarse`; those where `shared` is false are not exact."""

    fine: Space
    coarse: Space
    index: Any = ...
    shared: Array | bool = True

    def average(self, field: Array) -> Array:
        """The mean of a fine map over each coarse pixel."""
        if self.coarse is self.fine:
            return field
        if isinstance(self.fine, Sphere) and isinstance(self.coarse, Sphere):
            nested = field[..., nested_order(self.fine)]
            means = nested.reshape(*field.shape[:-1], self.coarse.pixel_count, -1).mean(axis=-1)
            ring = np.empty_like(means)
            ring[..., nested_order(self.coarse)] = means
            return ring
        for axis, pixels in enumerate(self.coarse.pixel_shape, -len(self.coarse.pixel_shape)):
            field = _average_axis(field, axis, pixels)
        return field


def coarsen(space: Space, k_max: float) -> Coarsening:
    """The smallest convenient space that holds every mode of `space` up to `k_max`."""
    if isinstance(space, Grid):
        return _coarsen_grid(space, k_max)
    if isinstance(space, Sphere) and is_nested(space):
        return _coarsen_sphere(space, k_max)
    return Coarsening(space, space)


def is_nested(sphere: Sphere) -> bool:
    """Whether the pixels form a hierarchy: whether nside is a power of two."""
    return sphere.nside & (sphere.nside - 1) == 0


def nested_order(sphere: Sphere) -> Array:
    """The RING index of each pixel in NESTED order."""
    base = ducc0.healpix.Healpix_Base(sphere.nside, "RING")
    return base.nest2ring(np.arange(sphere.pixel_count))


def _coarsen_grid(grid: Grid, k_max: float) -> Coarsening:
    shape = []
    for pixels, side in zip(grid.pixel_shape, grid.size, strict=True):
        half = max(math.floor(k_max * side / (2 * np.pi)) + 1, _LEAST_PIXELS // 2)
        needed = 2 * fast_length(half)
        shape.append(needed if needed <= _WORTHWHILE * pixels else pixels)
    if tuple(shape) == grid.pixel_shape:
        return Coarsening(grid, grid)
    frequencies = [np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in shape]
    frequencies[-1] = np.arange(shape[-1] // 2 + 1)
    index = np.ix_(*frequencies)
    # A coarse Nyquist plane merges two fine ones.
    shared = np.ones([axis.size for axis in index], bool)
    for axis, n, fine in zip(index, shape, grid.pixel_shape, strict=True):
        shared &= (n == fine) | (2 * np.abs(axis) < n)
    return Coarsening(grid, Grid(shape, grid.size, spin=grid.spin), (..., *index), shared)


def _coarsen_sphere(sphere: Sphere, l_max: float) -> Coarsening:
    nside = sphere.nside
    while nside > _LEAST_NSIDE and 2.5 * (nside // 2) >= l_max:
        nside //= 2
    if nside == sphere.nside:
        return Coarsening(sphere, sphere)
    coarse = Sphere(nside, lmax=min(sphere.lmax, 3 * nside - 1), spin=sphere.spin)
    return Coarsening(sphere, coarse, (..., np.flatnonzero(sphere.multipoles <= coarse.lmax)))


def _average_axis(field: Array, axis: int, pixels: int) -> Array:
    """Area-weighted means along a periodic axis, whose first pixels share their centre."""
    from scipy.sparse import csr_array

    fine = field.shape[axis]
    if pixels == fine:
        return field
    centres = np.arange(fine) * pixels / fine
    width = pixels / fine
    lower = np.floor(centres - width / 2 + 0.5).astype(int)
    inside = np.clip(lower + 0.5 - (centres - width / 2), 0, width)
    rows = np.concatenate([lower, lower + 1]) % pixels
    shares = csr_array((np.concatenate([inside, width - inside]), (rows, np.tile(range(fine), 2))))
    moved = np.moveaxis(field, axis, 0)
    means = (shares @ moved.reshape(fine, -1)).reshape(pixels, *moved.shape[1:])
    return np.ascontiguousarray(np.moveaxis(means, 0, axis))


def block_mean(field: Array, factor: int) -> Array:
    """The mean over blocks of `factor` cells along each axis."""
    if factor < 1 or any(n % factor for n in field.shape):
        raise InputError(f"A field of shape {field.shape} has no blocks of {factor} cells a side.")
    for axis, n in enumerate(field.shape):
        shape = (*field.shape[:axis], n // factor, factor, *field.shape[axis + 1 :])
        field = field.reshape(shape).mean(axis=axis + 1)
    return field
