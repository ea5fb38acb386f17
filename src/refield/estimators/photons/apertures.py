"""The whole light of extended sources, whose outskirts the diffuse field takes over."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.photons.posterior import Fluxes
from refield.operators.photons.response import Patch
from refield.support.arrays import Array, divide_or_zero

# Each ring's outer radius over its inner one, and the number of its sectors.
_GROWTH, _SECTORS = 1.35, 8
# The first aperture holds this share of the compact light.
_HELD = 0.95
# The aperture grows while a ring is brighter than those beyond it by the first of these
# significances. The light that it adds is counted from the second.
_FALLING, _SIGNIFICANT = 2.0, 2.5
# A ring needs data in this share of its sectors.
_LEAST_SECTORS = 0.35
# An aperture ends half way to another source that has at least this share of its compact light.
_RIVAL = 0.3


@dataclass(frozen=True)
class CompactLight:
    """The part of an extended source that stands out from the diffuse field."""

    #: Flat pixels, and the flux in each.
    pixels: Array
    flux: Array
    #: Whether it is a Gaussian from the fit of the sources.
    fitted: bool = False


@dataclass(frozen=True)
class Aperture:
    """A circle around an extended source, and the light that it adds to the compact one."""

    #: In pixels.
    radius: float
    #: The flat pixels within it, and those of the ring outside it.
    inside: Array
    around: Array
    #: The further flux in each pixel inside, and the error of its sum.
    halo: Array
    error: float


@dataclass(frozen=True)
class _Ring:
    """The median flux of a pixel over the sectors of a ring, which a neighbour hardly changes."""

    pixels: Array
    level: float
    #: The error of that level, and the scatter between the sectors that is not due to noise.
    error: float
    scatter: float


def measure_apertures(
    estimate: Fluxes, diffuse: Array, lights: list[CompactLight]
) -> list[Aperture]:
    """An aperture for each of these parts of the `diffuse` map, grown until its profile is flat.

    The faintest come first, and the light that they take is not counted again.
    """
    rest, totals = diffuse.ravel().copy(), np.array([each.flux.sum() for each in lights])
    for light in lights:
        rest[light.pixels] -= light.flux
    centres = np.array([_centre(estimate, each) for each in lights])
    apertures = {}
    for number in np.argsort(totals):
        rivals = np.delete(centres, number)[np.delete(totals, number) > _RIVAL * totals[number]]
        aperture = _grown(estimate, rest, lights[number], centres[number], rivals)
        rest[aperture.inside] -= aperture.halo
        apertures[number] = aperture
    return [apertures[number] for number in range(len(lights))]


def _centre(estimate: Fluxes, light: CompactLight) -> int:
    """The flat pixel that is nearest to the centroid."""
    patch, weights = _patch_of(estimate, light, light.pixels[light.flux.argmax()])
    middle = np.average(patch.offsets, axis=0, weights=weights)
    return int(patch.index[np.linalg.norm(patch.offsets - middle, axis=1).argmin()])


def _patch_of(estimate: Fluxes, light: CompactLight, pixel: int) -> tuple[Patch, Array]:
    """A patch that covers the light, and the flux in each of its pixels."""
    patch = estimate.response.patch(pixel, 3 * light.pixels.size ** (1 / estimate.data.ndim))
    flux = np.zeros(estimate.s.size)
    flux[light.pixels] = light.flux
    return patch, flux[patch.index]


def _grown(
    estimate: Fluxes, rest: Array, light: CompactLight, centre: int, rivals: Array
) -> Aperture:
    """The aperture of one source, on the `rest` of the diffuse map."""
    data = estimate.data
    patch, weights = _patch_of(estimate, light, centre)
    distances = np.linalg.norm(patch.offsets, axis=1)
    held = np.quantile(distances, _HELD, weights=weights.clip(0), method="inverted_cdf")
    radius, first = float(np.hypot(held, data.fwhm)), None
    while True:
        patch = estimate.response.patch(centre, max(radius * _GROWTH**3, 2 * radius))
        distances = np.linalg.norm(patch.offsets, axis=1)
        ring, *further = (_ring(estimate, rest, patch, radius * _GROWTH**n) for n in range(3))
        inside = patch.index[(distances < radius) & (data.inner_pixels[patch.index] >= 0)]
        first = first or _without_halo(light, radius, inside, ring)
        room = distances[np.isin(patch.index, rivals)].min(initial=np.inf) / 2
        falling = ring is not None and any(
            ring.level - each.level > _FALLING * np.hypot(ring.error, each.error)
            for each in filter(None, further)
        )
        if not falling or further[0] is None or radius * _GROWTH > room:
            break
        radius *= _GROWTH
    if ring is None:
        return first
    halo = rest[inside] - ring.level
    # The sky under the source differs from the ring's level about as much as a sector does.
    error = inside.size * np.hypot(ring.error, ring.scatter)
    error = float(np.hypot(error, inside.size * _noise(estimate, inside)))
    if halo.sum() < _SIGNIFICANT * error:
        return first
    return Aperture(radius, inside, ring.pixels, halo, error)


def _without_halo(
    light: CompactLight, radius: float, inside: Array, ring: _Ring | None
) -> Aperture:
    """The compact light alone. It is uncertain by the sky under its effective area."""
    if ring is None:
        return Aperture(radius, inside, inside[:0], np.zeros(inside.size), 0.0)
    area = light.flux.sum() ** 2 / np.sum(light.flux**2)
    return Aperture(radius, inside, ring.pixels, np.zeros(inside.size), area * ring.scatter)


def _ring(estimate: Fluxes, rest: Array, patch: Patch, radius: float) -> _Ring | None:
    """The ring with this inner radius; None if too little of it has data."""
    distances, ndim = np.linalg.norm(patch.offsets, axis=1), estimate.data.ndim
    within = (distances >= radius) & (distances < max(radius * _GROWTH, radius + 1))
    angles = np.arctan2(patch.offsets[:, 0] * (ndim - 1), patch.offsets[:, -1])
    sectors = np.floor(angles / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
    has_data = within & estimate.data.observed.flat[patch.index]
    parts = [patch.index[has_data & (sectors == n)] for n in range(_SECTORS)]
    parts = [each for each in parts if each.size > 0.3 * max(map(len, parts))]
    if len(parts) < _LEAST_SECTORS * (_SECTORS if ndim > 1 else 2):
        return None
    levels = np.array([rest[each].mean() for each in parts])
    pixels, level = np.concatenate(parts), float(np.median(levels))
    # For Gaussian values, these are the standard deviation and the error of the median.
    scatter = 1.48 * float(np.median(np.abs(levels - level)))
    error = np.hypot(1.25 * scatter / np.sqrt(len(parts)), _noise(estimate, pixels))
    return _Ring(pixels, level, float(error), scatter)


def _noise(estimate: Fluxes, pixels: Array) -> float:
    """The Poisson error of the mean flux of these flat pixels."""
    counts, exposure = (
        each.flat[pixels].sum() for each in (estimate.expected, estimate.response.exposure)
    )
    return float(divide_or_zero(np.sqrt(counts), exposure))
