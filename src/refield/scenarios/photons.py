"""A photon image of diffuse emission and point sources."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from scipy.spatial import KDTree

from refield.io.geometry import Geometry
from refield.io.results import File
from refield.mocks.photons import photon_image, scattered_sources, source_positions
from refield.observations.photons import Photons, position_columns
from refield.observations.sizes import parse_shape
from refield.operators.velocity.moduli import unit_vectors
from refield.scenarios.scenario import Mock, Scenario, Side, Streams, matern_of_variance
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array

# Sources in pixels that touch are listed as one, whose true flux is then their sum.
_TOUCHING = 1.5


def source_truth(
    diffuse: Array,
    point: Array,
    places: Array,
    fluxes: Array,
    *,
    reach: float,
    sphere: float | None = None,
) -> dict[str, Any]:
    """The truth behind these sources. On HEALPix `sphere` is a pixel's side in radians."""

    def source_flux(found: Array) -> Array:
        """The true flux within `reach` pixels of each source found; NaN for a spurious one."""
        found, true = found.reshape(-1, places.shape[1]), places
        if sphere:
            found, true = (unit_vectors(*each.T) / sphere for each in (found, true))
        distance, nearest = KDTree(found).query(true)
        near = distance <= reach
        truth = np.bincount(nearest[near], fluxes[near], minlength=len(found))
        return np.where(truth > 0, truth, np.nan)

    truth = {"diffuse_flux": diffuse, "total_flux": diffuse + point, "point_flux": point}
    # A limit cannot fail where there is no source.
    return truth | {
        "source_flux": source_flux,
        "upper_limit": lambda _: np.where(point, point, np.nan),
    }


class PhotonImage(Scenario):
    """Poisson counts of lognormal diffuse emission and of point sources, through a Gaussian PSF.

    Lengths are in pixels, and brightnesses in counts at full exposure.
    `amplitude` is the variance of the logarithm of the diffuse flux.
    """

    assumable = ("psf", "background")

    grid: Side = 48
    #: ``NX,NY`` or HEALPix, in place of the grid.
    shape: str | None = None
    nside: PositiveInt | None = None
    #: The side of a flat pixel in radians, for an image that lies on the sky.
    pixel: PositiveFloat | None = None
    level: NonNegativeFloat = 20.0
    amplitude: PositiveFloat = 0.2
    scale: PositiveFloat = 6.0
    index: float = -4.0
    sources: NonNegativeInt = 10
    faintest: PositiveFloat = 200.0
    brightest: PositiveFloat = 5000.0
    psf: NonNegativeFloat = 2.5
    background: NonNegativeFloat = 0.0
    #: The highest exposure, and the share of it that is lost in the corners or at the poles.
    exposure: PositiveFloat = 1.0
    vignetting: Annotated[float, Field(ge=0, lt=1)] = 0.0

    @property
    def size(self) -> int:
        return (5 if self.nside else 2) * self.pixels()[0].pixel_count

    def simulate(self, streams: Streams) -> Mock:
        (space, pixel), rng = self.pixels(), streams("sources")
        point = scattered_sources(
            space, self.sources, faintest=self.faintest, brightest=self.brightest, rng=rng
        )
        image = photon_image(
            space,
            matern_of_variance(self.amplitude, space, self.scale * pixel, self.index),
            level=self.level / self.exposure,
            point=point / self.exposure,
            psf=self.psf * pixel or None,
            exposure=self._exposure(),
            background=self.background,
            rng=streams("signal"),
        )
        places, fluxes = source_positions(image.point, space)
        reach, side = max(_TOUCHING, self.psf / 2), pixel if self.nside else None
        truth = source_truth(image.diffuse, image.point, places, fluxes, reach=reach, sphere=side)
        geometry = Geometry.healpix(self.nside, "galactic") if self.nside else Geometry(space.shape)
        geometry = Geometry.sky(space.shape, self.pixel) if self.pixel else geometry
        extras = {"expected": image.expected}
        return Mock(self, image.counts, truth, geometry, None, extras)

    def describe(self, mock: Mock) -> Photons:
        space, pixel = self.pixels()
        psf, exposure = self.psf * pixel or None, self._exposure()
        return Photons(
            mock.data, space, psf, self.background, exposure=exposure, geometry=mock.geometry
        )

    def files(self, mock: Mock) -> dict[str, File]:
        truth = {"DIFFUSE": mock.truth["diffuse_flux"], "POINT": mock.truth["point_flux"]}
        position, flux = source_positions(truth["POINT"], self.pixels()[0])
        sources = {"SOURCES": position_columns(position, mock.geometry) | {"flux": flux}}
        truth["MODEL"] = mock.extras["expected"]
        return {
            **mock.map_file("counts", mock.data),
            **mock.map_file("exposure", self._exposure() * np.ones(mock.data.shape)),
            "truth.fits": File.of_maps(truth, mock.geometry, tables=sources),
        }

    def pixels(self) -> tuple[Grid | Sphere, float]:
        """The space, and the side of its pixels."""
        if self.nside:
            return Sphere(self.nside), float(np.sqrt(np.pi / 3) / self.nside)
        sides = parse_shape(self.shape) if self.shape else (self.grid, self.grid)
        return Grid(sides, pixel=self.pixel or 1.0), self.pixel or 1.0

    def _exposure(self) -> Array | float:
        space = self.pixels()[0]
        if not self.vignetting:
            return self.exposure
        if isinstance(space, Sphere):
            outwards = space.directions()[:, 2] ** 2
        else:
            squares = [np.linspace(-1, 1, length) ** 2 for length in space.shape]
            outwards = np.mean(np.meshgrid(*squares, indexing="ij"), axis=0)
        return self.exposure * (1 - self.vignetting * outwards)
