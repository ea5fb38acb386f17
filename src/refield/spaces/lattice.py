"""Pixels as nested lattices: those of stride 2, 4, 8, ... are ever sparser samples of a space."""

import itertools
import threading
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import ducc0
import numpy as np

from refield.spaces.coarsening import is_nested
from refield.spaces.grid import Grid
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array
from refield.support.threads import get_threads

if TYPE_CHECKING:
    # It is slow to load, and only the preconditioners of large holes need it.
    from scipy.spatial import KDTree


class Discs(NamedTuple):
    """The pixels of some discs on a map in two dimensions, one disc after the other."""

    starts: Array
    pixels: Array
    #: From each pixel to its disc's centre, over the radius, as x + i y on the axes of Q and U.
    offsets: Array
    #: The square of that distance, which is 1 at the rim.
    squared: Array


class Lattice(ABC):
    """Pixels are flat indices into one component of a field."""

    ndim: int
    #: The stride of the sparsest lattice.
    top: int
    #: The box in which `positions` repeat, if they do.
    period: Array | None = None

    @abstractmethod
    def indices(self, pixels: Array) -> tuple[Array, ...]:
        """Whole-number coordinates; a pixel is on the lattice whose stride divides them all."""

    @abstractmethod
    def positions(self, pixels: Array) -> Array:
        """Cartesian positions, in units of the pixel spacing."""

    @abstractmethod
    def neighbours(self, pixels: Array, stride: int, count: int) -> Array:
        """For pixels on one lattice, about `count` nearby pixels of it, the nearest first."""

    @abstractmethod
    def local_maximum(self, values: Array) -> Array:
        """The highest value among each pixel and those that touch it."""

    @abstractmethod
    def discs(self, pixels: Array, stride: int, radius: float) -> Discs:
        """Those of this radius round each cell of a lattice that holds any of these `pixels`."""

    def nearest(self, pixels: Array, targets: Array) -> tuple[Array, Array]:
        """The distance to the nearest of `targets`, and that pixel."""
        from scipy.spatial import KDTree

        tree = KDTree(self.positions(targets), boxsize=self.period, balanced_tree=False)
        distance, which = tree.query(self.positions(pixels), eps=0.1, workers=get_threads())
        return distance, targets[which]


def lattice_of(space: Space) -> Lattice | None:
    """The lattices of a space, if it has any."""
    if isinstance(space, Grid):
        return _GridLattice(space)
    if isinstance(space, PlateCarree):
        return _GridLattice(space.as_grid())
    return _SphereLattice(space) if isinstance(space, Sphere) and is_nested(space) else None


def _nearest_offsets(spacing: Array, count: int) -> Array:
    reach = int(count ** (1 / spacing.size)) // 2 + 2
    offsets = np.array(list(itertools.product(range(-reach, reach + 1), repeat=spacing.size)))
    return offsets[
        np.argsort(np.linalg.norm(offsets * spacing, axis=1), kind="stable")[1 : count + 1]
    ]


def _margin(x: Array, y: Array, side: int) -> Array:
    return np.minimum(np.minimum(x, y), side - 1 - np.maximum(x, y))


class _GridLattice(Lattice):
    def __init__(self, grid: Grid) -> None:
        self._shape, self._pixel = grid.pixel_shape, np.array(grid.pixel)
        self._spacing = np.array(grid.pixel) / grid.pixel_volume ** (1 / grid.ndim)
        self.ndim = grid.ndim
        self.top = 1 << (max(self._shape) - 1).bit_length()
        self.period = self._spacing * self._shape

    def indices(self, pixels: Array) -> tuple[Array, ...]:
        return np.unravel_index(pixels, self._shape)

    def positions(self, pixels: Array) -> Array:
        return np.stack(self.indices(pixels), axis=-1) * self._spacing

    def neighbours(self, pixels: Array, stride: int, count: int) -> Array:
        offsets = _nearest_offsets(self._spacing, count)
        found = np.zeros((pixels.size, count), np.int32)
        step = 1
        axes = zip(self.indices(pixels), offsets.T, self._shape, strict=True)
        for index, offset, length in reversed(list(axes)):
            # Wrapping in units of the stride keeps to the lattice whatever the axis's length.
            nodes = -(-length // stride)
            table = (np.arange(nodes)[:, None] + offset) % nodes * stride * step
            found += table.astype(np.int32)[index // stride]
            step *= length
        return found

    def discs(self, pixels: Array, stride: int, radius: float) -> Discs:
        y, x = (index // stride * stride for index in self.indices(pixels))
        corners = np.unravel_index(np.unique(y * self._shape[1] + x), self._shape)
        reach = np.ceil(radius / self._pixel).astype(int) + stride
        steps = np.indices(2 * reach + 1).reshape(2, -1) - reach[:, None]
        dy, dx = (steps - (stride - 1) / 2) * self._pixel[:, None] / radius
        inside = dy**2 + dx**2 < 1
        rows = [corner[:, None] + step[inside] for corner, step in zip(corners, steps, strict=True)]
        found = np.ravel_multi_index(rows, self._shape, mode="wrap").astype(np.int32)
        offsets = np.tile((dx + 1j * dy)[inside].astype(np.complex64), len(found))
        starts = np.arange(len(found) + 1) * found.shape[1]
        return Discs(starts, found.ravel(), offsets, np.abs(offsets) ** 2)

    def local_maximum(self, values: Array) -> Array:
        from scipy import ndimage

        return ndimage.maximum_filter(values, 3, mode="wrap")


class _SphereLattice(Lattice):
    ndim = 2

    def __init__(self, sphere: Sphere) -> None:
        self._sphere = sphere
        self._base = ducc0.healpix.Healpix_Base(sphere.nside, "RING")
        self._trees: dict[int, tuple[KDTree, Array]] = {}
        self._lock = threading.Lock()
        self.top = sphere.nside

    def indices(self, pixels: Array) -> tuple[Array, ...]:
        return tuple(self._base.pix2xyf(pixels).T[:2])

    def positions(self, pixels: Array) -> Array:
        return self._base.pix2vec(pixels) / np.sqrt(self._sphere.pixel_volume)

    def neighbours(self, pixels: Array, stride: int, count: int) -> Array:
        nside = self._sphere.nside
        offsets = _nearest_offsets(np.ones(2), count)
        reach = int(np.abs(offsets).max()) * stride
        x, y, face = self._base.pix2xyf(pixels).T
        steps = (offsets @ [nside * stride, stride]).astype(np.int32)
        places = ((face * nside + x) * nside + y).astype(np.int32)[:, None] + steps
        found = self._faces.take(places, mode="clip")

        # Near the edge of a face, offsets would leave it, and a search takes their place.
        border = _margin(x, y, nside) < reach
        if border.any():
            with self._lock:
                tree, nodes = self._border_tree(stride, 3 * reach)
            _, which = tree.query(self.positions(pixels[border]), count + 1)
            found[border] = nodes[np.minimum(which[:, 1:], tree.n - 1)]
        return found

    def discs(self, pixels: Array, stride: int, radius: float) -> Discs:
        coarse = ducc0.healpix.Healpix_Base(self.top // stride, "RING")
        cells = np.unique(coarse.vec2pix(self._base.pix2vec(pixels)))
        ranges = [self._base.query_disc(angles, radius) for angles in coarse.pix2ang(cells)]
        first, last = np.concatenate(ranges).astype(np.int64).T
        ends = np.cumsum(last - first)
        found = np.repeat(last - ends, last - first) + np.arange(ends[-1])
        starts = np.append(0, ends[np.cumsum([len(each) for each in ranges]) - 1])

        x, y, z = (each.take(found) for each in self._directions)
        centres = coarse.pix2vec(cells).T.astype(np.float32)
        dx, dy, dz = (
            np.repeat(c, np.diff(starts)) - p for c, p in zip(centres, (x, y, z), strict=True)
        )
        across = x * x + y * y
        south, east = z * (x * dx + y * dy) - across * dz, x * dy - y * dx
        rim = np.float32(2 * np.sin(radius / 2))
        offsets = (south + 1j * east) / (np.sqrt(across) * rim)
        return Discs(
            starts, found.astype(np.int32), offsets, (dx * dx + dy * dy + dz * dz) / rim**2
        )

    def _border_tree(self, stride: int, width: int) -> tuple["KDTree", Array]:
        from scipy.spatial import KDTree

        if stride not in self._trees:
            x, y = np.indices(self._faces.shape[1:])[:, ::stride, ::stride]
            nodes = self._faces[:, ::stride, ::stride][:, _margin(x, y, self.top) < width].ravel()
            self._trees[stride] = KDTree(self.positions(nodes), balanced_tree=False), nodes
        return self._trees[stride]

    def local_maximum(self, values: Array) -> Array:
        # Where a pixel has only seven neighbours, the eighth is -1.
        padded = np.append(values, values.min())
        highest = values.copy()
        for column in self._touching.T:
            np.maximum(highest, padded[column], out=highest)
        return highest

    @cached_property
    def _directions(self) -> Array:
        return np.ascontiguousarray(self._sphere.directions().T, np.float32)

    @cached_property
    def _faces(self) -> Array:
        """The pixel at each [face, x, y]."""
        face, x, y = np.indices((12, self.top, self.top))
        return self._base.xyf2pix(np.stack([x, y, face], axis=-1)).astype(np.int32)

    @cached_property
    def _touching(self) -> Array:
        return self._base.neighbors(np.arange(self._sphere.pixel_count))
