"""The list of sources in a point-like field."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.photons.posterior import Fluxes
from refield.estimators.photons.seeding import group_pixels, significances
from refield.estimators.photons.uncertainty import Uncertainty
from refield.operators.likelihoods import PoissonLikelihood
from refield.operators.photons.response import PhotonResponse
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array

# A PSF narrower than the inverse of this many pixels cannot be moved by a part of one.
_UNDERSAMPLED = 0.45
_MOST_STEPS, _NUDGE = 10, 0.01
# In log-likelihood.
_CLEARLY_WORSE = 4.0


@dataclass(frozen=True)
class SourceList:
    """Point sources, brightest first. Pixels that touch each other make one source."""

    #: A row for each source: its place as (x,) or (x, y) in pixels from 0, or on the sphere
    #: as (longitude, latitude) in degrees. A source just beyond an edge is listed too.
    position: Array
    #: In counts over exposure.
    flux: Array
    #: Includes the uncertainty of the diffuse field and of neighbouring sources.
    flux_error: Array
    #: The error with the diffuse field held fixed, as in the paper.
    conditional_error: Array
    #: The root of the likelihood ratio, in standard deviations.
    significance: Array

    def __len__(self) -> int:
        return self.flux.size


def list_sources(estimate: Fluxes, uncertainty: Uncertainty, unabsorbed: Array) -> SourceList:
    """Merge the lit pixels that touch, and measure each source."""
    data, lit = estimate.data, estimate.lit
    groups = group_pixels(estimate.response, lit)
    count = groups.shape[0]
    position, flux, least = np.empty((count, data.ndim)), np.empty(count), np.empty(count)
    for row in range(count):
        pixels = lit[groups.indices[groups.indptr[row] : groups.indptr[row + 1]]]
        position[row], flux[row], least[row] = _measure(estimate, pixels)
    # Near an edge or a gap, the freedom of its position adds to a source's error.
    extra = np.maximum(least - uncertainty.sources_alone, 0)
    order = np.argsort(-flux)
    return SourceList(
        position=position[order],
        flux=flux[order] / data.unit,
        flux_error=np.sqrt(uncertainty.sources + extra)[order] / data.unit,
        conditional_error=np.sqrt(uncertainty.sources_alone[order]) / data.unit,
        significance=significances(estimate, groups, unabsorbed)[order],
    )


def _measure(estimate: Fluxes, pixels: Array) -> tuple[Array, float, float]:
    """The position, the flux, and a lower bound on its variance.

    Pixels that share a source between them make an image that is too wide, and a flux that is too
    high by a few per cent. So one movable source is fitted in their place, and kept unless it
    fits clearly worse, as it does for a blend.
    """
    response, fluxes = estimate.response, estimate.point.flat[pixels]
    source = response.movable_source(pixels[fluxes.argmax()])
    offset, flux = np.zeros(estimate.data.ndim), float(fluxes.sum())
    centroid = _centroid(response, pixels, fluxes)
    if response.sharpness ** (1 / offset.size) > _UNDERSAMPLED:
        return centroid, flux, 0.0

    seen = response.exposure.ravel()[source.index] > 0
    index = source.index[seen]
    before = estimate.expected.ravel()[index]
    rest = np.maximum(before - fluxes @ response.columns(pixels)[:, index], 1e-9 * before)
    likelihood = PoissonLikelihood(estimate.data.counts.ravel()[index])
    for _ in range(_MOST_STEPS):
        image = source.image(offset)[seen]
        moved = [source.image(offset + _NUDGE * axis)[seen] for axis in np.eye(offset.size)]
        jacobian = np.vstack([flux * image, flux * (np.array(moved) - image) / _NUDGE])
        mean = rest + flux * image
        # The unit matrix keeps the steps short where the data say little.
        curvature = jacobian / mean @ jacobian.T + np.eye(len(jacobian))
        gradient = jacobian @ likelihood.gradient(mean)
        gradient[0] += estimate.posterior.beta - 1
        step = np.clip(np.linalg.solve(curvature, -gradient), -0.3, 0.3)
        flux, offset = flux * np.exp(step[0]), np.clip(offset + step[1:], -1.5, 1.5)
        if step @ curvature @ step < 0.01:
            break
    loss = likelihood.value(rest + flux * source.image(offset)[seen]) - likelihood.value(before)
    if loss > _CLEARLY_WORSE:
        return centroid, float(fluxes.sum()), 0.0
    return source.position(offset), flux, flux**2 * np.linalg.inv(curvature)[0, 0]


def _centroid(response: PhotonResponse, pixels: Array, fluxes: Array) -> Array:
    space = response.space
    if isinstance(space, Sphere):
        import healpy

        direction = np.array(healpy.pix2vec(space.nside, pixels)) @ fluxes
        return np.ravel(healpy.vec2ang(direction, lonlat=True))
    # Offsets from one pixel, since a source may straddle the seam of the grid.
    shape, places = np.array(space.shape), np.transpose(np.unravel_index(pixels, space.shape))
    offsets = (places - places[0] + shape // 2) % shape - shape // 2
    return response.movable_source(pixels[0]).position(fluxes @ offsets / fluxes.sum())
