"""The brightest sources, as far as they are known before the fit: their places and their PSFs."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.photons.data import PhotonData
from refield.operators.photons.moving import MovingPSF, moving_psfs
from refield.operators.photons.planes import Planes
from refield.support.arrays import divide_or_zero

#: The significance from which a source is bright.
BRIGHT = 10.0
# The most sources that get a PSF of their own.
_MOST_SOURCES = 100
# A source's spectrum is drawn towards the field's, as if it had this many more photons of that.
_PRIOR_PHOTONS = 20.0
_STEPS = 30
# A source's own PSF holds for the diffuse flux in its pixels too, so it must have this many times
# as much.
_DOMINANT = 2.0


@dataclass(frozen=True)
class BrightSource:
    """A peak of the summed image."""

    pixel: int
    #: The PSF of its own photons in the summed image.
    psf: MovingPSF
    #: Whether it outshines the diffuse flux of the pixels around it.
    dominant: bool


def bright_sources(data: PhotonData, planes: Planes) -> list[BrightSource]:
    """The peaks of a matched filter that may be bright sources, the most significant first."""
    response = data.response
    smooth = data.smoother(4 * data.psf_width)
    sharp = divide_or_zero(
        response.blur_adjoint(data.counts), data.psf_share * (data.psf_share > 0.9)
    )
    around = smooth(data.clipped).clip(0) + 1e-3 * sharp
    score = divide_or_zero(sharp - around, np.sqrt(sharp.clip(0) * response.sharpness))
    peaks = np.flatnonzero(score > BRIGHT / 2)
    near = response.patch_pixels(peaks, 2 * data.fwhm)
    peaks = peaks[sharp.flat[peaks] >= sharp.flat[near].max(axis=1, initial=0)]
    peaks = peaks[np.argsort(-score.flat[peaks])[:_MOST_SOURCES]]
    if not peaks.size:
        return []
    if not planes.psf_varies:
        psf = MovingPSF(data.psf, data.padding.inner)
        return [BrightSource(pixel, psf, dominant=False) for pixel in peaks]
    psfs = moving_psfs(planes.psfs, data.padding.inner)
    return [_with_own_psf(data, planes, psfs, pixel) for pixel in peaks]


def with_own_psfs(data: PhotonData, sources: list[BrightSource]) -> PhotonData:
    """The data with a response in which the pixels of each dominant source have its PSF.

    Under the field's PSF, a softer source would be split, and a harder one would dig a hole.
    """
    images = {}
    for source in (each for each in reversed(sources) if each.dominant):
        for pixel in np.unique(data.response.neighbours(np.array([source.pixel]))):
            patch = data.response.patch(pixel, 1.2 * source.psf.reach + 2)
            image = source.psf(patch.offsets)
            images[pixel] = patch.index, image / (image.sum() if patch.normalised else 1)
    return data.with_images(images) if images else data


def _with_own_psf(
    data: PhotonData, planes: Planes, psfs: list[MovingPSF], pixel: int
) -> BrightSource:
    """Fit a flux and a flat level to each plane, and mix their PSFs by the source's counts."""
    patch = data.response.patch(pixel, 3 * data.fwhm)
    inner = data.inner_pixels[patch.index]
    offsets, inner = patch.offsets[inner >= 0], inner[inner >= 0]
    counts, exposure, background = (
        each.reshape(len(psfs), -1)[:, inner]
        for each in (planes.counts, planes.exposure, planes.background)
    )
    core = counts.sum(axis=0) * (np.linalg.norm(offsets, axis=1) < data.fwhm)
    core = (core - core.max() / 3).clip(0) + 1e-9
    offsets = offsets - np.average(offsets, axis=0, weights=core)
    # [component, plane, pixel]: the counts for a unit of the source's flux and of the level.
    templates = exposure * np.array([[psf(offsets) for psf in psfs], np.ones(counts.shape)])
    totals = templates.sum(axis=2)
    amounts = divide_or_zero(counts.sum(axis=1) / 2, totals)
    for _ in range(_STEPS):  # Expectation maximisation.
        mean = background + np.einsum("cp,cpn->pn", amounts, templates)
        amounts *= divide_or_zero(np.sum(templates * divide_or_zero(counts, mean), axis=2), totals)

    usual = planes.shares[planes.bins] * totals[0]
    photons = amounts[0] * totals[0] + _PRIOR_PHOTONS * usual / usual.sum()
    widths = planes.own_spectrum_of_counts(photons, photons, totals[0], inner).widths
    flux, level = amounts @ totals[0]
    dominant = flux > _DOMINANT * 3**data.ndim * level
    return BrightSource(pixel, MovingPSF.mixed(psfs, photons, widths), dominant)
