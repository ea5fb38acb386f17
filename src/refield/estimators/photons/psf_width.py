"""Whether the brightest sources are as wide as the PSF says."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import xlogy

from refield.estimators.photons.data import PhotonData
from refield.operators.photons.moving import MovingPSF
from refield.operators.photons.planes import Planes
from refield.support.arrays import Array, divide_or_zero

_MOST_SOURCES = 8
# A source takes part from this significance, and if its peak is this many times its surroundings.
_BRIGHT, _CONTRAST = 10.0, 3.0
# A source that is wider than this is extended, and says nothing of the PSF.
_WIDEST = 1.7
# The least scatter of the logarithm of the factor: profiles are never exact.
_FLOOR = 0.015


@dataclass(frozen=True)
class PSFWidth:
    """The factor by which bright sources are wider than the PSF."""

    factor: float
    error: float
    sources: int

    def is_off(self, planes: Planes | None) -> bool:
        """Whether it differs from 1 by more than chance, and by enough to matter. Where the PSF
        varies with energy, so does a source's width with its spectrum.
        """
        varied = planes is not None and len({id(psf) for psf in planes.psfs}) > 1
        least = max(4 * self.error / self.factor, 0.15 if varied else 0.06)
        return abs(np.log(self.factor)) > least

    def __str__(self) -> str:
        return f"{self.factor:.3f} +- {self.error:.3f}, from {self.sources} bright source(s)"


def measure_width(data: PhotonData) -> PSFWidth | None:
    """The median over bright sources, each on its own sloping background; None without any."""
    response, psf = data.response, MovingPSF(data.psf, data.padding.inner)
    if data.undersampled:
        return None
    smooth = data.smoother(4 * data.psf_width)
    sharp = divide_or_zero(
        response.blur_adjoint(data.counts), data.psf_share * (data.psf_share > 0.9)
    )
    around = smooth(data.clipped).clip(0) + 1e-3 * sharp
    score = divide_or_zero(sharp - around, np.sqrt(sharp.clip(0) * response.sharpness))
    peaks = np.flatnonzero(score > _BRIGHT / 2)
    near = response.patch_pixels(peaks, 2 * data.fwhm)
    peaks = peaks[sharp.flat[peaks] >= sharp.flat[near].max(axis=1, initial=0)]
    peaks = peaks[np.argsort(-score.flat[peaks])[:_MOST_SOURCES]]
    found = [each for pixel in peaks if (each := _fit(data, psf, pixel))]
    if not found:
        return None
    logs, errors = np.array(sorted(found)).T
    # Blends and extent only ever widen a source, so of two middle values the lower is taken.
    middle = (logs.size - 1) // 2
    alike = np.abs(logs - logs[middle]) < 2.5 * np.sqrt(errors**2 + errors[middle] ** 2 + _FLOOR**2)
    weights = alike / (errors**2 + _FLOOR**2)
    factor = float(np.exp(np.average(logs, weights=weights)))
    return PSFWidth(factor, factor * weights.sum() ** -0.5, int(np.count_nonzero(weights)))


def _fit(data: PhotonData, psf: MovingPSF, pixel: int) -> tuple[float, float] | None:
    """The logarithm of one source's factor, and its error; None unless it is a clean one."""
    patch = data.response.patch(pixel, 3 * data.fwhm)
    has_data = data.observed.flat[patch.index]
    index, offsets = patch.index[has_data], patch.offsets[has_data]
    counts, exposure = data.counts.flat[index], data.response.exposure.flat[index]
    background, ndim = data.background.flat[index], data.ndim

    def parts(values: Array) -> tuple[Array, Array]:
        source = np.exp(values[0]) * psf(offsets - values[3 : 3 + ndim], np.exp(values[1]))
        level = np.exp((values[2] + offsets @ values[3 + ndim :] / data.fwhm).clip(-50, 50))
        return exposure * source, exposure * level + background

    def residuals(values: Array) -> Array:
        mean = sum(parts(values))
        deviance = 2 * (mean - counts + xlogy(counts, counts / mean))
        return np.sign(counts - mean) * np.sqrt(deviance.clip(0))

    level = max(np.quantile((counts - background) / exposure, 0.3), 0.1)
    flux = max(np.sum((counts - background) / exposure - level), 1.0)
    start = np.array([np.log(flux), 0.0, np.log(level), *[0.0] * (2 * ndim)])
    reach = np.array([3, 1, 10, *[data.fwhm] * ndim, *[1] * ndim])
    fit = least_squares(residuals, start, bounds=(start - reach, start + reach), max_nfev=30)
    source, rest = parts(fit.x)
    contrast = source.max() / rest[source.argmax()]
    bright = np.sum(source**2 / (source + rest)) > _BRIGHT**2 and contrast > _CONTRAST
    # A neighbour or a ridge leaves a misfit that is a fair part of the source itself.
    misfit = (2 * fit.cost - 1.3 * counts.size) / source.sum()
    if not bright or misfit > 0.05 or np.exp(fit.x[1]) > _WIDEST:
        return None
    variance = np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1] * max(2 * fit.cost / counts.size, 1)
    return float(fit.x[1]), float(np.hypot(np.sqrt(variance), 0.3 / contrast))
