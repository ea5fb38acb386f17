"""Point spread functions, and their values on pixels."""

import math
from dataclasses import dataclass

import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.space import FWHM_PER_SIGMA
from refield.support.arrays import Array
from refield.support.errors import InputError, warn

#: A profile is cut where it holds this share of its light, and then normalised.
CONTAINMENT = 0.997
_SUBPIXELS = 9
# Negative pixels down to this share of the peak are taken for round-off.
_ROUND_OFF = 1e-3


@dataclass(frozen=True)
class ImagePSF:
    """The image of a point source, on the pixels of the data. It need not be normalised.

    Parameters
    ----------
    centre
        Where the source sits, in pixels from 0 and in array order, (y, x). The default is the
        middle of the image, which for an even size lies between two pixels.
    """

    image: Array
    centre: tuple[float, ...] | None = None

    def kernel(self, grid: Grid) -> Array:
        """The normalised kernel: odd in size, with the source at its middle pixel."""
        image = _checked(np.asarray(self.image, float))
        if image.ndim != grid.ndim:
            raise InputError(f"The PSF has {image.ndim} axes, but the counts have {grid.ndim}.")
        last = np.array(image.shape) - 1
        centre = last / 2 if self.centre is None else np.atleast_1d(self.centre).astype(float)
        if centre.shape != last.shape or not np.all((centre >= 0) & (centre <= last)):
            raise InputError(f"The PSF's centre must lie inside its image of shape {image.shape}.")
        peak = np.array(np.unravel_index(image.argmax(), image.shape))
        if self.centre is None and image[tuple(last // 2)] < 0.2 * image.max():
            warn(
                f"The PSF peaks at pixel {peak.tolist()}, far from its middle. "
                "State its centre, or all positions will be shifted."
            )
        pixel = np.round(centre).astype(int)
        between = centre - pixel
        reach = np.maximum(pixel, last - pixel) + (between != 0)
        kernel = np.pad(image, list(zip(reach - pixel, reach - last + pixel, strict=True)))
        if between.any():
            kernel = shifted(kernel, -between)
        return kernel / kernel.sum()


@dataclass(frozen=True)
class RadialPSF:
    """Brightness against distance from the source. It need not be normalised.

    Radii are in the grid's unit of length, or in radians on the sphere.
    """

    radius: Array
    brightness: Array

    def __post_init__(self) -> None:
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

    def reach(self, ndim: int) -> float:
        """The radius that holds `CONTAINMENT` of the light."""
        radius = np.union1d(np.linspace(0, self.radius[-1], 1000), self.radius)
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

    def kernel(self, grid: Grid) -> Array:
        """The normalised kernel: odd in size, with the source at its middle pixel."""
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


def as_psf(psf: PSF) -> ImagePSF | RadialPSF:
    """Turn a FWHM or a plain image into its class."""
    if isinstance(psf, ImagePSF | RadialPSF):
        return psf
    return ImagePSF(np.asarray(psf)) if np.ndim(psf) else RadialPSF.gaussian(float(psf))


def shifted(kernel: Array, offset: Array) -> Array:
    """A kernel moved by a part of a pixel, with splines: linear interpolation would widen it."""
    from scipy.ndimage import shift

    moved = np.maximum(shift(kernel, offset, order=5, mode="grid-constant"), 0)
    return moved * (kernel.sum() / moved.sum())


def _checked(values: Array) -> Array:
    if not (values.size and np.isfinite(values).all() and values.max() > 0):
        raise InputError("The PSF must be finite everywhere, and positive somewhere.")
    if values.min() < -_ROUND_OFF * values.max():
        raise InputError("The PSF has negative values, which no photon counter can have; clip it.")
    return np.maximum(values, 0.0)
