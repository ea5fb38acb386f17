"""Point spread functions, and their values on pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from refield.spaces.arguments import Argument, checked, on_space
from refield.spaces.grid import Grid
from refield.spaces.space import FWHM_PER_SIGMA, Space
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject
from refield.support.quantities import SizeKind, plain_size, size_kind

#: A profile is cut where it holds this share of its light, and then normalised.
CONTAINMENT = 0.997
_SUBPIXELS = 9
# Negative pixels down to this share of the peak are taken for round-off.
_ROUND_OFF = 1e-3
# In pixels of the data.
_OFF_CENTRE = 0.25


@checked(centre="pix", pixel="pix")
@dataclass(frozen=True)
class ImagePSF(PublicObject):
    """The image of a point source, on the data's pixels or on finer ones, at any scale.

    Parameters
    ----------
    image : array
        The brightness in each pixel, indexed [y, x].
    centre : tuple of float
        Where the source sits, in pixels from 0 and in array order, (y, x). The default is
        the middle of the image, which for an even size lies between two pixels.
    pixel : float
        The side of its pixels, over that of the data's.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> psf = rf.operators.ImagePSF(np.outer([1, 2, 1], [1, 2, 1]))
    >>> round(float(psf.kernel(rf.Grid((16, 16))).max()), 2)
    0.25
    """

    image: Array
    centre: tuple[float, ...] | None = None
    pixel: float = 1.0

    def widened(self, factor: float) -> "ImagePSF":
        """The same, wider by this factor."""
        return replace(self, pixel=self.pixel * factor)

    @checked()
    def kernel(self, grid: Grid) -> Array:
        """The normalised kernel: odd in size, with the source at its middle pixel."""
        image = _checked(np.asarray(self.image, float))
        if image.ndim != grid.ndim:
            raise InputError(f"The PSF has {image.ndim} axes, but the counts have {grid.ndim}.")
        last = np.array(image.shape) - 1
        centre = last / 2 if self.centre is None else np.atleast_1d(self.centre).astype(float)
        if centre.shape != last.shape or not np.all((centre >= 0) & (centre <= last)):
            raise InputError(f"The PSF's centre must lie inside its image of shape {image.shape}.")
        if not 0 < self.pixel < math.inf:
            raise InputError(f"The PSF's pixel must be a positive number, not {self.pixel}.")
        if self.centre is None:
            _check_centre(image, centre, self.pixel)
        if self.pixel != 1:
            return _rebinned(image, centre, self.pixel)
        pixel = np.round(centre).astype(int)
        between = centre - pixel
        reach = np.maximum(pixel, last - pixel) + (between != 0)
        kernel = np.pad(image, list(zip(reach - pixel, reach - last + pixel, strict=True)))
        if between.any():
            kernel = shifted(kernel, -between)
        return kernel / kernel.sum()


@dataclass(frozen=True)
class RadialPSF(PublicObject):
    """A point spread function as brightness against distance from the source.

    Parameters
    ----------
    radius : array
        Rising radii, in the grid's unit of length, or in radians on the sphere.
    brightness : array
        The light in a unit of area at each radius. It need not be normalised.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> radius = np.linspace(0, 6, 60)
    >>> psf = rf.operators.RadialPSF(radius, (1 + radius**2) ** -3)
    >>> round(float(psf.kernel(rf.Grid((32, 32))).sum()), 3)
    1.0
    """

    radius: Array
    brightness: Array
    #: Whether the radii came as angles or as lengths, to be checked against the image's space.
    _size_kind: SizeKind | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        what = "RadialPSF: `radius`"
        object.__setattr__(self, "_size_kind", size_kind(self.radius, what))
        object.__setattr__(self, "radius", plain_size(self.radius, what))
        radius = np.asarray(self.radius, float)
        if radius.ndim != 1 or radius.size < 2 or radius.shape != np.shape(self.brightness):
            raise InputError("A radial PSF needs two or more radii, and one brightness for each.")
        if not (radius[0] >= 0 and np.all(np.diff(radius) > 0) and radius[-1] < np.inf):
            raise InputError("The radii of a PSF must rise, from zero or above.")
        object.__setattr__(self, "brightness", _checked(np.asarray(self.brightness, float)))

    @classmethod
    def gaussian(cls, fwhm: float) -> "RadialPSF":
        """A Gaussian of this full width at half maximum."""
        if not 0 < fwhm < math.inf:
            raise InputError(f"The PSF's FWHM must be a positive number, not {fwhm}.")
        sigmas = np.linspace(0, 6, 601)
        return cls(sigmas * fwhm / FWHM_PER_SIGMA, np.exp(-0.5 * sigmas**2))

    def widened(self, factor: float) -> "RadialPSF":
        """The same, wider by this factor."""
        return RadialPSF(factor * np.asarray(self.radius), self.brightness)

    def fine_radii(self) -> Array:
        """Its own radii and many between them, over which to integrate."""
        return np.union1d(np.linspace(0, self.radius[-1], 1000), self.radius)

    def normalised(self, radius: Array, ndim: int) -> Array:
        """The brightness at these radii, for a unit of light up to a fixed factor."""
        fine = self.fine_radii()
        return self._at(radius) / np.trapezoid(self._at(fine) * fine ** (ndim - 1), fine)

    def reach(self, ndim: int) -> float:
        """The radius that holds `CONTAINMENT` of the light."""
        radius = self.fine_radii()
        inside = np.cumsum(self._at(radius) * radius ** (ndim - 1) * np.gradient(radius))
        return float(radius[np.searchsorted(inside, CONTAINMENT * inside[-1])])

    def in_pixels(self, offsets: list[Array], sides: tuple[float, ...]) -> Array:
        """The mean brightness in pixels with these sides, whose centres lie at these offsets."""
        steps = (np.arange(_SUBPIXELS) - _SUBPIXELS // 2) / _SUBPIXELS
        total = np.zeros(())
        for place in np.ndindex(*[_SUBPIXELS] * len(sides)):
            parts = zip(offsets, place, sides, strict=True)
            total = total + self._at(
                np.sqrt(sum((x + steps[i] * side) ** 2 for x, i, side in parts))
            )
        return total / _SUBPIXELS ** len(sides)

    def in_round_pixels(self, radii: Array, side: float) -> Array:
        """The same at these distances, for square pixels that are turned every way."""
        turns = (np.arange(4)[:, None] + 0.5) * np.pi / 16
        offsets = [radii * np.cos(turns), radii * np.sin(turns)]
        return self.in_pixels(offsets, (side, side)).mean(axis=0)

    @checked()
    def kernel(self, grid: Grid) -> Array:
        """The normalised kernel: odd in size, with the source at its middle pixel."""
        grid.require_kind(self._size_kind, "The PSF's radius")
        reach = self.reach(grid.ndim)
        if reach > 10 * max(grid.size):
            raise InputError("The PSF is far wider than the image. Check its unit and the pixel's.")
        halves = [math.ceil(reach / side) for side in grid.pixel]
        axes = [np.arange(-n, n + 1) * side for n, side in zip(halves, grid.pixel, strict=True)]
        kernel = self.in_pixels(list(np.meshgrid(*axes, indexing="ij", sparse=True)), grid.pixel)
        return _checked(kernel) / kernel.sum()

    def _at(self, radius: Array) -> Array:
        return np.interp(radius, self.radius, self.brightness, right=0.0)


#: The FWHM of a Gaussian, an image with the source at its middle, or one of the two classes.
PSF = float | Array | ImagePSF | RadialPSF


def psf_on_space(given: Argument) -> Any:
    """A PSF whose width is in the unit of the space. The unit of an image does not matter."""
    if isinstance(given.value, RadialPSF) and given.space is not None:
        given.space.require_kind(given.value._size_kind, "The PSF's radius")
    return given.value if np.ndim(given.value) else on_space(given)


def as_psf(psf: PSF) -> ImagePSF | RadialPSF:
    """Turn a FWHM or a plain image into its class."""
    if isinstance(psf, ImagePSF | RadialPSF):
        return psf
    return ImagePSF(np.asarray(psf)) if np.ndim(psf) else RadialPSF.gaussian(float(psf))


def all_alike(psfs: Sequence[PSF | None]) -> bool:
    """Whether they are one object, or equal widths."""
    first = psfs[0]
    return all(x is first or (np.isscalar(x) and np.isscalar(first) and x == first) for x in psfs)


def mixed_psf(psfs: Sequence[PSF | None], photons: Array, space: Space) -> PSF | None:
    """The PSF of the sum of images with these PSFs, which hold so many photons."""
    used = [
        (psf, n / photons.sum())
        for psf, n in zip(psfs, photons, strict=True)
        if n > 1e-6 * photons.max()
    ]
    if all_alike([psf for psf, _ in used]):
        return used[0][0]
    sharpest = 0.1 * space.pixel_side
    parts: list[Any] = [(as_psf(sharpest if psf is None else psf), share) for psf, share in used]
    if all(isinstance(psf, RadialPSF) for psf, _ in parts):
        radius = reduce(np.union1d, [psf.radius for psf, _ in parts])
        return RadialPSF(
            radius,
            np.sum([share * psf.normalised(radius, space.ndim) for psf, share in parts], axis=0),
        )
    kernels = [share * psf.kernel(space) for psf, share in parts]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    total = np.sum([np.pad(k, ((shape - k.shape) // 2)[:, None]) for k in kernels], axis=0)
    return ImagePSF(total, tuple((shape - 1) / 2))


def width_in_pixels(psf: ImagePSF | RadialPSF, space: Space) -> float:
    """The side of a square with the PSF's effective area, including the blur of the pixels."""
    if isinstance(psf, ImagePSF):
        area = np.sum(psf.image) ** 2 / np.sum(np.square(psf.image)) * psf.pixel**2
    else:
        radius = psf.fine_radii()
        squares = np.trapezoid(psf.normalised(radius, 2) ** 2 * radius, radius)
        area = math.tau / squares / space.pixel_side**2
    # A Gaussian's area is 4 pi sigma^2, and a pixel adds 1 / 12 to sigma^2.
    return math.sqrt(area + math.pi / 3)


def shifted(kernel: Array, offset: Array) -> Array:
    """A kernel moved by a part of a pixel, with splines: linear interpolation would widen it."""
    from scipy.ndimage import shift

    moved = np.maximum(shift(kernel, offset, order=5, mode="grid-constant"), 0)
    return moved * (kernel.sum() / moved.sum())


def _check_centre(image: Array, middle: Array, pixel: float) -> None:
    core = np.maximum(image - image.max() / 3, 0)
    peak = np.argwhere(core).T @ core[core > 0] / core.sum()
    if pixel * np.linalg.norm(peak - middle) > _OFF_CENTRE:
        place = ",".join(f"{each:.2f}".rstrip("0").rstrip(".") for each in peak[::-1])
        warn(
            f"The PSF peaks at pixel {place} (x first), {np.linalg.norm(peak - middle):.1f} from "
            "its middle, which shifts all positions. If the source sits there, give "
            f"--psf-centre {place}."
        )


def _rebinned(image: Array, centre: Array, pixel: float) -> Array:
    """The light in each pixel of the data, from a smooth curve through its running sum."""
    from scipy.interpolate import CubicSpline

    for axis, length in enumerate(image.shape):
        edges = (np.arange(length + 1) - 0.5 - centre[axis]) * pixel
        half = math.ceil(np.abs(edges).max() - 0.5)
        running = np.insert(np.cumsum(image, axis), 0, 0, axis)
        wanted = (np.arange(-half, half + 2) - 0.5).clip(edges[0], edges[-1])
        image = np.diff(CubicSpline(edges, running, axis)(wanted), axis=axis).clip(0)
    return image / image.sum()


def _checked(values: Array) -> Array:
    if not (values.size and np.isfinite(values).all() and values.max() > 0):
        raise InputError("The PSF must be finite everywhere, and positive somewhere.")
    if values.min() < -_ROUND_OFF * values.max():
        raise InputError("The PSF has negative values, which no photon counter can have; clip it.")
    return np.maximum(values, 0.0)
