"""The response of a photon counter: a point spread function, then an exposure."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from refield.operators.operator import Operator
from refield.operators.photons.psf import PSF, RadialPSF, as_psf
from refield.operators.responses import Blur, Convolution
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, pad_space
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

# The gap between opposite edges, as a share of the axis.
_GAP = 0.2
_MOST_SPHERE_ENTRIES = 1.5e8


@dataclass(frozen=True)
class Patch:
    """The pixels around one."""

    pixel: int
    #: The flat pixels, and a row of offsets for each: in pixels, along each axis.
    index: Array
    offsets: Array
    #: From an offset to (x,) or (x, y) in pixels, or to (longitude, latitude) in degrees.
    position: ArrayFunction
    #: Whether a source's image must be scaled to a sum of 1, since the pixels are no lattice.
    normalised: bool = False


class PhotonResponse(Operator):
    """R f = exposure * (PSF convolved with f), for a flux f in each pixel of `space`.

    `space` is the padded one, where the exposure is zero. No entry of R is negative, so that
    positive fluxes always give positive counts.
    """

    #: The factor by which the PSF damps the amplitude of each mode.
    gain: Array
    #: The sum of the squared PSF: one over its effective area in pixels.
    sharpness: float

    def __init__(self, padding: Padding[Space], exposure: Array) -> None:
        self.padding, self.space = padding, padding.outer
        self.exposure = padding.embed(np.asarray(exposure, float))
        self.input_shape = self.output_shape = self.space.shape

    def forward(self, x: Array) -> Array:
        return self.exposure * self.blur(x)

    def adjoint(self, y: Array) -> Array:
        return self.blur_adjoint(self.exposure * y)

    @abstractmethod
    def blur(self, x: Array) -> Array:
        """The PSF alone."""

    @abstractmethod
    def blur_adjoint(self, y: Array) -> Array:
        """The adjoint of `blur`."""

    @abstractmethod
    def weighted_diagonal(self, weights: Array) -> Array:
        """The diagonal of R' W R."""

    @abstractmethod
    def footprints(self, pixels: Array) -> tuple[Array, Array]:
        """The columns of R for these flat pixels: a row of flat indices and of values for each."""

    @abstractmethod
    def neighbours(self, pixels: Array) -> Array:
        """A row for each flat pixel: itself and those that touch it, perhaps with repeats."""

    @abstractmethod
    def patch(self, pixel: int, radius: float) -> Patch:
        """The pixels that lie within this many of a flat pixel, without crossing an edge."""

    @abstractmethod
    def correlate(self, y: Array, function: ArrayFunction) -> Array:
        """`blur_adjoint`, with this function of each of the PSF's values in its place."""

    def scaled(self, factor: float) -> "PhotonResponse":
        """The same with this many times the exposure."""
        scaled = copy(self)
        scaled.exposure = factor * self.exposure
        return scaled

    def blur_after(self, smooth: ArrayFunction) -> tuple[ArrayFunction, ArrayFunction]:
        """`blur` after a symmetric convolution, and the adjoint of that."""
        return lambda x: self.blur(smooth(x)), lambda y: smooth(self.blur_adjoint(y))

    def patch_pixels(self, pixels: Array, radius: float) -> Array:
        """A row for each flat pixel: those of its patch, perhaps with repeats."""
        rows = [np.append(pixel, self.patch(pixel, radius).index) for pixel in pixels]
        width = max(map(len, rows), default=1)
        return np.reshape([np.resize(row, width) for row in rows], (-1, width)).astype(int)

    def labels(self, pixels: Array) -> Array:
        """A number from 0 for each of these sorted flat pixels, shared by those that touch."""
        if not pixels.size:
            return pixels
        around = self.neighbours(pixels)
        rows, slots = np.nonzero(np.isin(around, pixels))
        links = (np.ones(rows.size), (rows, np.searchsorted(pixels, around[rows, slots])))
        return connected_components(sparse.csr_array(links), directed=False)[1]

    def columns(self, pixels: Array) -> sparse.csr_array:
        """`footprints` as the rows of a sparse matrix."""
        index, values = self.footprints(pixels)
        starts = np.arange(len(pixels) + 1) * index.shape[1]
        shape = (len(pixels), self.space.pixel_count)
        return sparse.csr_array((values.ravel(), index.ravel(), starts), shape=shape)


def photon_response(
    space: Space, psf: PSF | None, exposure: Array, *, periodic: bool
) -> PhotonResponse:
    """The response on a 1-D or 2-D grid, padded unless `periodic`, or on the sphere."""
    if space.spin or len(space.shape) > 2 or not isinstance(space, Grid | Sphere):
        raise InputError("Photon counts need a 1-D or 2-D grid, or a HEALPix sphere, of spin 0.")
    if isinstance(space, Grid):
        kernel = np.ones([1] * space.ndim) if psf is None else as_psf(psf).kernel(space)
        return _GridResponse(space, kernel, exposure, periodic)
    profile = as_psf(1e-3 * space.pixel_side if psf is None else psf)
    if not isinstance(profile, RadialPSF):
        raise InputError("On the sphere, give the PSF as a FWHM or a radial table, not an image.")
    return _SphereResponse(space, profile, exposure)


class LocalPSFResponse(PhotonResponse):
    """A response in which some pixels have a PSF of their own.

    For each of those, `images` has the flat pixels that its light falls on, and their shares.
    """

    def __init__(self, usual: PhotonResponse, images: Mapping[int, tuple[Array, Array]]) -> None:
        super().__init__(usual.padding, usual.padding.crop(usual.exposure))
        self.gain, self.sharpness = usual.gain, usual.sharpness
        self._usual, self._given, self._pixels = usual, images, np.array(sorted(images))
        width = max(index.size for index, _ in images.values())
        self._index = np.array([np.resize(images[pixel][0], width) for pixel in self._pixels])
        self._values = np.array([_padded(images[pixel][1], width) for pixel in self._pixels])

    def scaled(self, factor: float) -> PhotonResponse:
        return LocalPSFResponse(self._usual.scaled(factor), self._given)

    def blur(self, x: Array) -> Array:
        others = x.copy()
        others.flat[self._pixels] = 0
        light = self._values * x.flat[self._pixels][:, None]
        own = np.bincount(self._index.ravel(), light.ravel(), x.size).reshape(x.shape)
        return self._usual.blur(others) + own.astype(x.dtype)

    def blur_adjoint(self, y: Array) -> Array:
        return self._with_own(self._usual.blur_adjoint(y), self._values, y)

    def weighted_diagonal(self, weights: Array) -> Array:
        usual = self._usual.weighted_diagonal(weights)
        return self._with_own(usual, self._values**2, self.exposure**2 * weights)

    def correlate(self, y: Array, function: ArrayFunction) -> Array:
        values = np.where(self._values > 0, function(self._values), 0)
        return self._with_own(self._usual.correlate(y, function), values, y)

    def footprints(self, pixels: Array) -> tuple[Array, Array]:
        usual = self._usual.footprints(pixels)
        width, own = max(usual[0].shape[1], self._index.shape[1]), np.isin(pixels, self._pixels)
        index, values = (_padded(each, width) for each in usual)
        rows = np.searchsorted(self._pixels, pixels[own])
        index[own] = _padded(self._index[rows], width)
        values[own] = _padded(self._values[rows], width) * self.exposure.ravel()[index[own]]
        return index, values

    def neighbours(self, pixels: Array) -> Array:
        return self._usual.neighbours(pixels)

    def patch(self, pixel: int, radius: float) -> Patch:
        return self._usual.patch(pixel, radius)

    def patch_pixels(self, pixels: Array, radius: float) -> Array:
        return self._usual.patch_pixels(pixels, radius)

    def _with_own(self, usual: Array, values: Array, y: Array) -> Array:
        usual.flat[self._pixels] = np.sum(values * y.ravel()[self._index], axis=1)
        return usual


def _padded(rows: Array, width: int) -> Array:
    """Rows that are filled up with zeros."""
    return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, width - rows.shape[-1])])


class _GridResponse(PhotonResponse):
    space: Grid

    def __init__(self, grid: Grid, kernel: Array, exposure: Array, periodic: bool) -> None:
        shape, halves = np.array(grid.shape), np.array(kernel.shape) // 2
        gap = np.maximum(np.ceil(_GAP * shape), np.minimum(halves, shape) + 2).astype(int)
        super().__init__(pad_space(grid, 0 if periodic else gap.tolist()), exposure)
        lags = np.argwhere(kernel > 0) - halves
        values = kernel[kernel > 0]
        if not periodic:
            # Light that travels further than this never joins two pixels of the image.
            inside = np.all(np.abs(lags) < shape, axis=1)
            lags, values = lags[inside], values[inside]
        wrapped = np.zeros(self.space.shape)
        np.add.at(wrapped, tuple((lags % self.space.shape).T), values)
        self._lags, self._values = np.argwhere(wrapped), wrapped[wrapped > 0]

        even = np.allclose(kernel, np.flip(kernel), rtol=0, atol=1e-12 * kernel.max())
        gain = self.space.gain_of(wrapped)
        self._psf = Blur(self.space, gain.real) if even else Convolution(self.space, wrapped)
        self._squared_psf = Convolution(self.space, wrapped**2)
        self.gain, self.sharpness = np.abs(gain), float(np.sum(wrapped**2))

    def blur(self, x: Array) -> Array:
        return self._psf.forward(x)

    def blur_adjoint(self, y: Array) -> Array:
        return self._psf.adjoint(y)

    def weighted_diagonal(self, weights: Array) -> Array:
        return np.maximum(self._squared_psf.adjoint(self.exposure**2 * weights), 0.0)

    def footprints(self, pixels: Array) -> tuple[Array, Array]:
        index = self._shifted(pixels, self._lags)
        return index, self.exposure.ravel()[index] * self._values

    def neighbours(self, pixels: Array) -> Array:
        return self._shifted(pixels, np.argwhere(np.ones([3] * self.space.ndim)) - 1)

    def patch(self, pixel: int, radius: float) -> Patch:
        outer, inner = np.array(self.space.shape), np.array(self.padding.inner.shape)
        halves = np.minimum(
            int(radius), (outer - 1) // 2 if np.array_equal(outer, inner) else outer
        )
        lags = np.argwhere(np.ones(2 * halves + 1)) - halves
        # Places in the nearer half of the padding count as lying before pixel 0.
        lowest = -((outer - inner) // 2)
        place = (np.unravel_index(pixel, self.space.shape) - lowest) % outer + lowest
        inside = np.all((place + lags >= lowest) & (place + lags < outer + lowest), axis=1)
        lags = lags[(inside | np.array_equal(outer, inner)) & (np.sum(lags**2, 1) <= radius**2)]
        index = self._shifted(np.array([pixel]), lags)[0]
        return Patch(pixel, index, lags.astype(float), lambda offset: (place + offset)[::-1])

    def patch_pixels(self, pixels: Array, radius: float) -> Array:
        lags = np.argwhere(np.ones([2 * int(radius) + 1] * self.space.ndim)) - int(radius)
        return self._shifted(pixels, lags[np.sum(lags**2, axis=1) <= radius**2])

    def blur_after(self, smooth: ArrayFunction) -> tuple[ArrayFunction, ArrayFunction]:
        impulse = np.zeros(self.space.shape)
        impulse.flat[0] = 1.0
        both = Convolution(self.space, self.blur(smooth(impulse)))
        return both.forward, both.adjoint

    def correlate(self, y: Array, function: ArrayFunction) -> Array:
        kernel = np.zeros(self.space.shape)
        kernel[tuple(self._lags.T)] = function(self._values)
        return Convolution(self.space, kernel).adjoint(y)

    def _shifted(self, pixels: Array, lags: Array) -> Array:
        places = np.unravel_index(pixels, self.space.shape)
        moved = tuple(place[:, None] + lag for place, lag in zip(places, lags.T, strict=True))
        return np.ravel_multi_index(moved, self.space.shape, mode="wrap")


class _SphereResponse(PhotonResponse):
    """A sparse matrix: a band-limited PSF would ring, and predict negative counts."""

    space: Sphere

    def __init__(self, sphere: Sphere, psf: RadialPSF, exposure: Array) -> None:
        from scipy.spatial import KDTree

        super().__init__(Padding(sphere, sphere), exposure)
        side = sphere.pixel_side
        reach = min(psf.reach(2) + 0.7 * side, math.pi)
        if sphere.pixel_count**2 * math.sin(reach / 2) ** 2 > _MOST_SPHERE_ENTRIES:
            raise InputError(
                f"A PSF that reaches {math.degrees(reach):.3g} degrees covers too many pixels at "
                f"nside {sphere.nside}. Degrade the map, or cut the PSF's wings."
            )
        angles = np.linspace(0, reach, 400)
        profile = psf.in_round_pixels(angles, side)

        directions = sphere.directions()
        tree = KDTree(directions)
        blocks = []
        for part in np.array_split(directions, 1 + len(directions) // 10_000):
            pairs = KDTree(part).sparse_distance_matrix(
                tree, 2 * math.sin(reach / 2), output_type="ndarray"
            )
            values = np.interp(2 * np.arcsin(np.minimum(pairs["v"] / 2, 1)), angles, profile)
            values /= np.bincount(pairs["i"], values)[pairs["i"]]
            places = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
            blocks.append(sparse.csr_array((values, places), shape=(len(part), len(directions))))
        #: Row i is the image of a source in pixel i.
        self._images = sparse.vstack(blocks, format="csr")
        self.sharpness = float(np.sum(self._images.data**2)) / sphere.pixel_count
        self._directions = directions
        self.gain = self._mean_gain()

    def blur(self, x: Array) -> Array:
        return self._images.T @ x

    def blur_adjoint(self, y: Array) -> Array:
        return self._images @ y

    def weighted_diagonal(self, weights: Array) -> Array:
        return self.correlate(self.exposure**2 * weights, np.square)

    def footprints(self, pixels: Array) -> tuple[Array, Array]:
        starts = self._images.indptr
        entry = starts[pixels, None] + np.arange(self._widest)
        used = entry < starts[pixels + 1, None]
        index = self._images.indices[entry * used]
        return index, self.exposure[index] * self._images.data[entry * used] * used

    def neighbours(self, pixels: Array) -> Array:
        import healpy

        around = healpy.get_all_neighbours(self.space.nside, pixels).reshape(8, -1).T
        return np.column_stack([pixels, np.where(around < 0, pixels[:, None], around)])

    def patch(self, pixel: int, radius: float) -> Patch:
        import healpy

        centre, side = self._directions[pixel], self.space.pixel_side
        east = np.cross([0, 0, 1], centre) / math.hypot(*centre[:2])
        axes = np.array([np.cross(centre, east), east])
        index = healpy.query_disc(self.space.nside, centre, min(radius * side, 0.9 * math.pi))
        # An equidistant projection.
        across = self._directions[index] @ axes.T
        angles = np.arccos(np.clip(self._directions[index] @ centre, -1, 1))

        def position(offset: Array) -> Array:
            angle = side * np.linalg.norm(offset)
            x, y, z = centre * math.cos(angle) + side * np.sinc(angle / math.pi) * offset @ axes
            return np.degrees([math.atan2(y, x) % math.tau, math.atan2(z, math.hypot(x, y))])

        offsets = across / (side * np.sinc(angles / math.pi))[:, None]
        return Patch(pixel, index, offsets, position, normalised=True)

    def correlate(self, y: Array, function: ArrayFunction) -> Array:
        images = self._images
        entries = function(images.data), images.indices, images.indptr
        return sparse.csr_array(entries, images.shape) @ y

    @cached_property
    def _widest(self) -> int:
        return int(np.diff(self._images.indptr).max())

    def _mean_gain(self) -> Array:
        """The root mean square of the PSF's harmonics at each l, from a few sources."""
        sphere = self.space
        power = np.zeros(sphere.lmax + 1)
        pixels = np.linspace(0, sphere.pixel_count - 1, 8).astype(int)[1:-1]
        for pixel in pixels:
            modes = sphere.to_modes(self._images[[pixel]].toarray()[0])
            power += np.bincount(sphere.multipoles, np.abs(modes) ** 2)
        power /= 2 * np.arange(power.size) + 1
        return np.sqrt(power / power[0])[sphere.multipoles]
