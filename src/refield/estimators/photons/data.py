"""Checked photon data, in the units in which the fit works."""

from collections.abc import Mapping
from copy import copy

import numpy as np

from refield.operators.likelihoods import PoissonLikelihood
from refield.operators.photons.psf import PSF
from refield.operators.photons.response import LocalPSFResponse, photon_response
from refield.operators.pixels import broadcast_mask, is_missing
from refield.spaces.space import Space, check_shape
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn

# The width of a pixel's surroundings, in widths of the PSF.
_SURROUNDINGS = 6.0
_MOST_CLIPS = 50
# The side of a square with a Gaussian's effective area, in FWHMs of that Gaussian.
_SIDE_PER_FWHM = 1.505
# A PSF is undersampled if a pixel's side exceeds this share of that square's.
_UNDERSAMPLED = 0.45
# No source is sought where less than this share of its light would fall on data.
_LEAST_PSF_SHARE = 0.05


class PhotonData:
    """Counts, response and background on the padded space.

    Fluxes are counts at the mean exposure, `unit`, so that nothing depends on its scale.
    """

    def __init__(
        self,
        counts: Array,
        space: Space,
        *,
        psf: PSF | None,
        exposure: Array | float = 1.0,
        background: Array | float = 0.0,
        mask: Array | None = None,
        periodic: bool = False,
    ) -> None:
        check_shape(counts, space.shape, "counts")
        given = {"counts": counts, "exposure": exposure, "background": background}
        maps = {name: _with_gaps(values, space, name) for name, values in given.items()}
        keep = np.isfinite(sum(maps.values())) & (maps["exposure"] != 0)
        if mask is not None:
            keep &= broadcast_mask(mask, space.shape)
        for name, values in maps.items():
            maps[name] = np.where(keep, values, 0.0)
            if maps[name].min() < 0:
                raise InputError(
                    f"The {name} map goes down to {maps[name].min():g}, but cannot be negative. "
                    "Give raw counts, and a known background separately."
                )
        if not maps["counts"].any():
            raise InputError("There are no photons in pixels that have exposure and are unmasked.")
        if np.abs(maps["counts"] - np.round(maps["counts"])).max() > 1e-3:
            warn("The counts are not whole numbers. The errors hold only for raw photon counts.")

        self.unit = float(maps["exposure"][keep].mean())
        self.response = photon_response(space, psf, maps["exposure"] / self.unit, periodic=periodic)
        self.space, self.padding = self.response.space, self.response.padding
        self.counts = self.padding.embed(maps["counts"])
        self.background = self.padding.embed(maps["background"])
        numbers = np.arange(space.pixel_count).reshape(space.shape)
        #: For each flat pixel, its number in the image without padding; -1 in the padding.
        self.inner_pixels = self.padding.embed(numbers + 1.0).astype(int).ravel() - 1
        self.observed = self.response.exposure > 0
        self.likelihood = PoissonLikelihood(self.counts)
        #: The share of each pixel's light that falls on data.
        self.psf_share = self.response.blur_adjoint(self.observed.astype(float))
        #: The pixels in which a source could be found.
        self.visible = self.psf_share > _LEAST_PSF_SHARE
        excess, total = self.counts.sum() - self.background.sum(), self.counts.sum()
        if excess < -5 * np.sqrt(total) - 0.05 * total:
            warn(
                f"The background holds {self.background.sum():.6g} counts and the data only "
                f"{total:.6g}. It must be in counts, for the same energies."
            )
        self.ndim = space.ndim
        #: The side of a square with the PSF's effective area.
        self.psf_width = (space.pixel_volume / self.response.sharpness) ** (1 / self.ndim)
        self.psf = psf
        #: In pixels, that of a Gaussian with that area; but no less than can be resolved.
        self.fwhm = max(self.response.sharpness ** (-1 / self.ndim) / _SIDE_PER_FWHM, 1.2)
        #: Whether the PSF is too narrow to be moved by a part of a pixel.
        self.undersampled = self.response.sharpness ** (1 / self.ndim) > _UNDERSAMPLED
        self.clipped = self._clip_peaks()
        total = self.clipped.sum()
        #: The mean diffuse flux of a pixel, roughly; at least its own noise.
        self.level = float(max(total - self.background.sum(), np.sqrt(total)) / keep.sum())

    def thinned(self, share: float, *, clipped: bool = False) -> "PhotonData":
        """The observation with only this share of its exposure, and perhaps its peaks clipped."""
        thin, counts = copy(self), self.clipped if clipped else self.counts
        if share < 1:
            # Only starting values come from these, and they should not depend on the user's seed.
            counts = np.random.default_rng(0).binomial(counts.round().astype(np.int64), share)
            thin.response = self.response.scaled(share)
            thin.background = share * self.background
        thin.counts, thin.likelihood = counts.astype(float), PoissonLikelihood(counts)
        return thin

    def with_light(self, flux: Array) -> "PhotonData":
        """The same, with the counts of this known flux as further background."""
        more = copy(self)
        more.background = self.background + self.response(flux).clip(0)
        return more

    def with_images(self, images: Mapping[int, tuple[Array, Array]]) -> "PhotonData":
        """The same, with PSFs of their own for some pixels, as `LocalPSFResponse` takes them."""
        changed = copy(self)
        changed.response = LocalPSFResponse(self.response, images)
        return changed

    def in_image(self, pixels: Array) -> Array:
        """Those of these flat pixels that are no padding, as numbers in the image itself."""
        inner = self.inner_pixels[pixels]
        return inner[inner >= 0]

    def expected(self, flux: Array) -> Array:
        """The mean counts, R flux + background."""
        # Beside a bright source, the FFT's round-off could turn a faint pixel negative.
        blurred = np.maximum(self.response.blur(flux), 1e-15 * flux.max())
        return self.response.exposure * blurred + self.background

    def smoother(self, fwhm: float) -> ArrayFunction:
        """Convolution with a Gaussian of this FWHM, in the space's unit of length."""
        return self.space.transform(self.space.gaussian_beam(fwhm)).convolve

    def _clip_peaks(self) -> Array:
        """Cut counts down to twice their smoothed surroundings, until that changes nothing."""
        smooth, exposure = self.smoother(_SURROUNDINGS * self.psf_width), self.response.exposure
        share = exposure / np.maximum(smooth(exposure), 1e-3 * exposure + 1e-100)
        counts = self.counts
        for _ in range(_MOST_CLIPS):
            around = np.maximum(smooth(counts) * share, self.background)
            total, counts = counts.sum(), np.minimum(counts, 2 * around + 4 * np.sqrt(around) + 1)
            if counts.sum() > 0.99 * total:
                break
        return counts


def _with_gaps(values: Array | float, space: Space, name: str) -> Array:
    """A map with NaN wherever a value is missing."""
    if np.ndim(values):
        check_shape(np.asarray(values), space.shape, name)
    masked: np.ma.MaskedArray = np.ma.asarray(values, float)
    return np.broadcast_to(np.where(is_missing(masked), np.nan, masked.data), space.shape)
