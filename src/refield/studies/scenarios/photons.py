"""A photon image of diffuse emission and point sources."""

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from scipy.spatial import KDTree

from refield.mocks.photons import photon_image, scattered_sources, source_positions
from refield.operators.velocity.moduli import unit_vectors
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.studies.observations import ObservedPhotons
from refield.studies.scenarios.maps import matern_of_variance
from refield.studies.scenarios.scenario import Mock, Scenario, Side, Streams
from refield.support.arrays import Array

# Sources in pixels that touch are listed as one, whose true flux is then their sum.
_TOUCHING = 1.5


class Photons(Scenario):
    """Lengths are in pixels and fluxes in counts. `amplitude` is the variance of the log flux."""

    observation = ObservedPhotons
    assumable = ("psf", "background")

    grid: Side = 48
    #: If given, HEALPix takes the place of the grid.
    nside: PositiveInt | None = None
    level: PositiveFloat = 20.0
    amplitude: PositiveFloat = 0.2
    scale: PositiveFloat = 6.0
    index: float = -4.0
    sources: NonNegativeInt = 10
    faintest: PositiveFloat = 200.0
    brightest: PositiveFloat = 5000.0
    psf: PositiveFloat = 2.5
    background: NonNegativeFloat = 0.0

    @property
    def size(self) -> int:
        return 60 * self.nside**2 if self.nside else 2 * self.grid**2

    def simulate(self, streams: Streams) -> Mock:
        (space, pixel), rng = self._pixels(), streams("sources")
        point = scattered_sources(
            space, self.sources, faintest=self.faintest, brightest=self.brightest, rng=rng
        )
        image = photon_image(
            space,
            matern_of_variance(self.amplitude, space, self.scale * pixel, self.index),
            level=self.level,
            point=point,
            psf=self.psf * pixel,
            background=self.background,
            rng=streams("signal"),
        )

        def source_flux(found: Array) -> Array:
            """The true flux nearest to each source that was found; NaN for a spurious one."""
            places, fluxes = source_positions(point, space)
            found = found.reshape(-1, 2)
            if self.nside:
                found, places = (unit_vectors(*each.T) / pixel for each in (found, places))
            distance, nearest = KDTree(found).query(places)
            near = distance <= max(_TOUCHING, self.psf / 2)
            truth = np.bincount(nearest[near], fluxes[near], minlength=len(found))
            return np.where(truth > 0, truth, np.nan)

        maps = {"diffuse_flux": image.diffuse, "total_flux": image.diffuse + point}
        return Mock(image.counts, {**maps, "point_flux": point, "source_flux": source_flux})

    def describe(self, mock: Mock) -> ObservedPhotons:
        space, pixel = self._pixels()
        return ObservedPhotons(mock.data, space, self.psf * pixel, self.background)

    def _pixels(self) -> tuple[Space, float]:
        """The space, and the side of its pixels."""
        space = Sphere(self.nside) if self.nside else Grid((self.grid, self.grid))
        return space, float(np.sqrt(space.pixel_volume))
