"""Whether the brightest sources are as wide as the PSF says."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import xlogy

from refield.estimators.photons.bright_sources import BRIGHT, BrightSource, bright_sources
from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.sources import SourceList
from refield.operators.photons.planes import Planes
from refield.operators.photons.psf import as_psf
from refield.support.arrays import Array
from refield.support.errors import RefieldWarning, warn

_MOST_SOURCES = 8
# A source takes part if its peak is this many times its surroundings.
_CONTRAST = 3.0
# A source that is wider than the first is taken as extended. Up to the second it may still be a
# point under a wrong PSF, if no other bright source says otherwise.
_WIDEST, _WIDEST_ALONE = 1.7, 3.0
# The deviance beyond noise that a fit may leave, for each count of the source; and the same if
# there is no better source. A neighbour or a ridge leaves more than the first.
_MISFIT, _MISFIT_ALONE = 0.05, 0.5
# The least scatter of the logarithm of the factor: profiles are never exact.
_FLOOR = 0.015
# A smaller difference from the PSF's width changes the fluxes by a few per cent at most.
_HARMLESS = 0.06
_MOST_LOOKS = 4


@dataclass(frozen=True)
class PSFWidth:
    """The factor by which bright sources are wider than the PSF."""

    factor: float
    error: float
    sources: int

    def is_off(self) -> bool:
        """Whether it differs from 1 by more than chance, and by enough to matter."""
        return abs(np.log(self.factor)) > max(4 * self.error / self.factor, _HARMLESS)

    def __str__(self) -> str:
        return f"{self.factor:.3f} +- {self.error:.3f}, from {self.sources} bright source(s)"


def measure_width(
    data: PhotonData, sources: list[BrightSource], *, lenient: bool = False
) -> PSFWidth | None:
    """The median over bright sources, each on its own sloping background; None without any.

    If `lenient`, only the brightest counts, but it may be far wider or of another shape.
    """
    if data.undersampled:
        return None
    tried = sources[: 1 if lenient else _MOST_SOURCES]
    found = [each for x in tried if (each := _fit(data, x, lenient))]
    if not found:
        return None
    logs, errors = np.array(sorted(found)).T
    # Blends and extent only ever widen a source, so of two middle values the lower is taken.
    middle = (logs.size - 1) // 2
    alike = np.abs(logs - logs[middle]) < 2.5 * np.sqrt(errors**2 + errors[middle] ** 2 + _FLOOR**2)
    weights = alike / (errors**2 + _FLOOR**2)
    factor = float(np.exp(np.average(logs, weights=weights)))
    return PSFWidth(factor, factor * weights.sum() ** -0.5, int(np.count_nonzero(weights)))


def fit_width(
    data: PhotonData, planes: Planes, prepare: Callable[..., PhotonData]
) -> PSFWidth | None:
    """The factor that the PSF needs. `prepare` makes the data with another ``psf``.

    Pixels blur too, so the sources are measured again under the widened PSF.
    """
    if (given := data.psf) is None:
        warn("There is no PSF whose width could be fitted. Give a rough one with --psf.")
        return None
    width, lenient = None, False
    # A PSF that is too narrow to be moved is first widened to two pixels.
    factor = 2 / data.fwhm if data.undersampled else 1.0
    for look in range(_MOST_LOOKS):
        if factor != 1:
            with warnings.catch_warnings(action="ignore", category=RefieldWarning):  # Given once.
                data = prepare(psf=as_psf(given).widened(factor))
        sources = bright_sources(data, planes.widened(factor))
        if (found := measure_width(data, sources)) is None:
            found, lenient = measure_width(data, sources, lenient=True), True
        if found is None:
            break
        width = replace(found, factor=factor * found.factor, error=factor * found.error)
        factor = width.factor
        if look and abs(np.log(found.factor)) < _HARMLESS:
            break
    if width is None:
        warn("No source is bright and clean enough to fit the PSF's width, which stays as given.")
    elif lenient:
        warn(
            f"The PSF was widened by {width}. That source differs much from the given PSF, and is "
            "taken to be a point. If it may be extended, leave out --fit-psf."
        )
    return width


def check_lone_sources(sources: SourceList, width: PSFWidth | None, fwhm: float) -> None:
    """Warn if the brightest source is a little extended, and no other vouches for the PSF."""
    extents = sources.extent[sources.significance > BRIGHT]
    # Under a narrow PSF, one source can also pass for a point within extended light.
    if not extents[:1].any() or np.sum(extents == 0) > (width is None):
        return
    factor = np.hypot(1, extents[extents > 0].min() / fwhm)
    # A point on a wide nebula can owe its extent to that.
    if np.exp(_HARMLESS) < factor and np.hypot(1, extents[0] / fwhm) < _WIDEST_ALONE:
        warn(
            f"The width of bright sources is about {factor:.2g} times that of the PSF, so they are "
            "listed with an extent. If one is known to be a point, the PSF is too narrow and the "
            "fluxes are wrong. See --fit-psf."
        )


def _fit(data: PhotonData, source: BrightSource, lenient: bool) -> tuple[float, float] | None:
    """The logarithm of one source's factor, and its error; None unless it is a clean one."""
    patch, psf = data.response.patch(source.pixel, (5 if lenient else 3) * data.fwhm), source.psf
    has_data = data.observed.flat[patch.index]
    index, offsets = patch.index[has_data], patch.offsets[has_data]
    counts, exposure = data.counts.flat[index], data.response.exposure.flat[index]
    background, ndim = data.background.flat[index], data.ndim

    def parts(values: Array) -> tuple[Array, Array]:
        image = np.exp(values[0]) * psf(offsets - values[3 : 3 + ndim], np.exp(values[1]))
        level = np.exp((values[2] + offsets @ values[3 + ndim :] / data.fwhm).clip(-50, 50))
        return exposure * image, exposure * level + background

    def residuals(values: Array) -> Array:
        mean = sum(parts(values))
        deviance = 2 * (mean - counts + xlogy(counts, counts / mean))
        return np.sign(counts - mean) * np.sqrt(deviance.clip(0))

    level = max(np.quantile((counts - background) / exposure, 0.3), 0.1)
    flux = max(np.sum((counts - background) / exposure - level), 1.0)
    start = np.array([np.log(flux), 0.0, np.log(level), *[0.0] * (2 * ndim)])
    reach = np.array([3, 1.2 if lenient else 1, 10, *[data.fwhm] * ndim, *[1] * ndim])
    fit = least_squares(residuals, start, bounds=(start - reach, start + reach), max_nfev=30)
    own, rest = parts(fit.x)
    contrast = own.max() / rest[own.argmax()]
    bright = np.sum(own**2 / (own + rest)) > BRIGHT**2 and contrast > _CONTRAST
    misfit = (2 * fit.cost - 1.3 * counts.size) / own.sum()
    most_misfit, widest = (_MISFIT_ALONE, _WIDEST_ALONE) if lenient else (_MISFIT, _WIDEST)
    if not bright or misfit > most_misfit or np.exp(fit.x[1]) > widest:
        return None
    variance = np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1] * max(2 * fit.cost / counts.size, 1)
    return float(fit.x[1]), float(np.hypot(np.sqrt(variance), 0.3 / contrast))
