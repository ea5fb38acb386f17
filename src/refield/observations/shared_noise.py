"""The noise that maps of different catalogues share, through common galaxies or common holes."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, combinations_with_replacement

import numpy as np

from refield.model.channel import Channel
from refield.operators.pixel_coverage import PixelParts, coverage_covariance
from refield.operators.velocity.moduli import unit_vectors
from refield.spaces.fields import matrix_root, without_negative_power
from refield.support.arrays import Array, divide_or_zero

# Two rows are one galaxy if they lie this close. Single precision rounds RA by up to 0.06 arcsec.
_SAME_PLACE = np.radians(0.2 / 3600)
# A correlation of the noise that is smaller than this moves no band by a tenth of its error.
_NEGLIGIBLE = 1e-4
# That through holes is measured less well, and counts from this.
_NOTABLE_HOLES = 2e-3
# A pixel keeps at least this share of its variance to itself, so that the covariance is regular.
_LEAST_OWN = 1e-4


@dataclass(frozen=True)
class Sample:
    """The galaxies behind one map."""

    #: The catalogue. Its redshift bins have the same one, and share no galaxy.
    origin: object
    ra: Array
    dec: Array
    #: The pixel of each, and its share of that pixel's value for each unit of its own `value`.
    pixel: Array
    share: Array
    #: 1 for counts, and e1 + i e2 for shapes.
    value: Array
    #: The variance of the pixels' true values, summed over Q and U, if `value` includes that.
    signal: float = 0.0
    parts: PixelParts | None = None


def with_shared_noise(
    channels: Sequence[Channel], samples: Sequence[Sample | None], names: Sequence[str]
) -> tuple[list[Channel], list[str]]:
    """The channels, with the common part of their noise declared; and a line on each such part."""
    channels, notes = list(channels), list[str]()
    for is_shear in (False, True):
        group = {n: x for n, x in enumerate(samples) if x and np.iscomplexobj(x.value) == is_shear}
        if len(group) < 2:
            continue
        members, components = list(group.values()), 1 + is_shear
        sigmas = [_sigma(channels[n]) for n in group]
        galaxies, counts = _through_galaxies(members, sigmas, components)
        holes, pattern = _through_holes(members, sigmas, components, overlapping=counts)
        labels = [names[n] for n in group]
        notes += [
            f"{labels[a]} and {labels[b]} share {count} galaxies, and so their noise is correlated "
            f"by {galaxies[a, b]:.2f}; that is allowed for"
            for (a, b), count in counts.items()
        ]
        for row, (n, sigma) in enumerate(zip(group, sigmas, strict=True)):
            kind = "shapes" if is_shear else "counts"
            shared = {f"holes of {kind} {k}": x * pattern for k, x in enumerate(holes[row]) if x}
            own = sigma**2 - sum(x**2 for x in shared.values())
            own = np.maximum(own, _LEAST_OWN * sigma**2)
            if counts:
                root = matrix_root(galaxies[..., None])[row, :, 0] * np.sqrt(1 - _LEAST_OWN)
                shared |= {f"{kind} {k}": x * np.sqrt(own) for k, x in enumerate(root) if x}
                own = _LEAST_OWN * own
            if shared:
                shape = np.shape(channels[n].data)[components - 1 :]
                channels[n] = replace(
                    channels[n],
                    noise=np.sqrt(own).reshape(shape),
                    shared_noise={key: x.reshape(shape) for key, x in shared.items()},
                )
    return channels, notes


def _sigma(channel: Channel) -> Array:
    """The noise of each pixel, which is 0 where there are no data."""
    assert channel.mask is not None
    noise = np.broadcast_to(np.asarray(channel.noise), np.shape(channel.data))
    return noise.reshape(-1, channel.mask.size)[0] * channel.mask.ravel()


def _through_galaxies(
    samples: list[Sample], sigmas: list[Array], components: int
) -> tuple[Array, dict[tuple[int, int], int]]:
    """The correlation of the noise among the samples, and how many galaxies each two share."""
    from scipy.spatial import KDTree

    correlation, counts = np.eye(len(samples)), {}
    for (a, first), (b, second) in combinations(enumerate(samples), 2):
        if first.origin is second.origin:
            continue
        tree = KDTree(unit_vectors(first.ra, first.dec), balanced_tree=False)
        gaps, found = tree.query(
            unit_vectors(second.ra, second.dec), distance_upper_bound=_SAME_PLACE
        )
        j = np.flatnonzero(np.isfinite(gaps))
        i = found[j]
        products = (first.value[i] * np.conj(second.value[j])).real
        products -= np.sqrt(first.signal * second.signal)
        both = sigmas[a] * sigmas[b]
        terms = divide_or_zero(first.share[i] * second.share[j] * products, both[first.pixel[i]])
        shared = terms.sum() / (components * max(int(np.count_nonzero(both)), 1))
        if abs(shared) > _NEGLIGIBLE:
            correlation[a, b] = correlation[b, a] = shared
            counts[a, b] = j.size
    possible = without_negative_power(correlation[..., None], np.ones((len(samples), 1)))[..., 0]
    return possible / np.sqrt(np.outer(*[possible.diagonal()] * 2)), counts


def _through_holes(
    samples: list[Sample], sigmas: list[Array], components: int, overlapping: Container[object]
) -> tuple[Array, Array]:
    """The errors of partly covered pixels: a root of their covariance, and their pattern."""
    count = len(samples)
    covariance, pattern = np.zeros((count, count)), np.zeros(sigmas[0].size)
    found = {}
    for (a, first), (b, second) in combinations_with_replacement(enumerate(samples), 2):
        # Common galaxies would pass for structure. Their correlation covers most of this error too.
        if first.parts and second.parts and (a, b) not in overlapping:
            pixels, values = coverage_covariance(first.parts, second.parts)
            weights = divide_or_zero(1.0, (sigmas[a] * sigmas[b])[pixels])
            found[a, b] = pixels, values / components, weights
            if a != b:
                pattern[pixels] += values * weights
    if np.max(pattern.sum() / components / np.count_nonzero(sigmas, axis=1)) < _NOTABLE_HOLES:
        return covariance, pattern
    pattern = pattern.clip(0) * np.mean(np.square(sigmas), axis=0)
    for (a, b), (pixels, values, weights) in found.items():
        covariance[a, b] = covariance[b, a] = divide_or_zero(
            values @ weights, pattern[pixels] @ weights
        )
    scale = np.sqrt(np.abs(covariance.diagonal()))[:, None]
    possible = without_negative_power(covariance[..., None], scale)
    return matrix_root(possible)[..., 0], np.sqrt(pattern)
