"""The list of sources in a point-like field."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from refield.estimators.photons.posterior import Estimate
from refield.estimators.photons.seeding import group_pixels, significances
from refield.estimators.photons.uncertainty import Uncertainty
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array


@dataclass(frozen=True)
class SourceList:
    """Point sources, brightest first. Pixels that touch each other make one source."""

    #: A row for each source: its centroid as (x,) or (x, y) in pixels from 0, or on the sphere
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


def list_sources(
    estimate: Estimate, point: Array, uncertainty: Uncertainty, unabsorbed: Array
) -> SourceList:
    """Merge the lit pixels of `point`, a padded map in the fit's own units."""
    groups = group_pixels(estimate.response, estimate.lit)
    weighted = sparse.csr_array(groups * point.flat[estimate.lit])
    flux, unit = weighted.sum(axis=1), estimate.data.unit
    order = np.argsort(-flux)
    return SourceList(
        position=_centroids(estimate, weighted)[order],
        flux=flux[order] / unit,
        flux_error=np.sqrt(uncertainty.sources[order]) / unit,
        conditional_error=np.sqrt(uncertainty.sources_alone[order]) / unit,
        significance=significances(estimate, groups, unabsorbed)[order],
    )


def _centroids(estimate: Estimate, weighted: sparse.csr_array) -> Array:
    space, lit = estimate.data.space, estimate.lit
    if isinstance(space, Sphere):
        x, y, z = (weighted @ space.directions()[lit]).T
        return np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))]).T
    outer, inner = np.array(space.shape), np.array(estimate.data.padding.inner.shape)
    places = np.transpose(np.unravel_index(lit, space.shape))
    # Offsets from one pixel of each source, since a source may straddle the seam of the grid.
    first = places[weighted.indices[weighted.indptr[:-1]]]
    offsets = (places - first[weighted.tocsc().indices] + outer // 2) % outer - outer // 2
    centres = first + weighted @ offsets / weighted.sum(axis=1)[:, None]
    lowest = -(outer - inner) // 2 - 0.5
    return ((centres - lowest) % outer + lowest)[:, ::-1]
