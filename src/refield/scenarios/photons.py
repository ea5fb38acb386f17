"""A photon image of diffuse emission and point sources."""

from pathlib import Path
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
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.scenario import Mock, Scenario, Side, Streams, matern_of_variance
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array
from refield.support.options import Flag

# Sources in pixels that touch are listed as one, whose true flux is then their sum.
_TOUCHING = 1.5
#: What the mocks of photons have a truth for.
FLUXES = "diffuse_flux total_flux point_flux source_flux upper_limit"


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

    Brightnesses are given as counts at full exposure. The truth is a flux.
    """

    quantities = FLUXES
    assumable = ("psf", "background")

    grid: Annotated[Side, Flag("The number of pixels along a side.", "N")] = 48
    shape: Annotated[
        str | None, Flag("The number of pixels along each axis, in place of grid.", "NX,NY")
    ] = None
    nside: Annotated[PositiveInt | None, Flag("Make a HEALPix map of this nside.", "N")] = None
    pixel: Annotated[
        PositiveFloat | None,
        Flag("The side of a flat pixel, for an image that lies on the sky.", "ANGLE", unit="rad"),
    ] = None
    level: Annotated[
        NonNegativeFloat,
        Flag("The mean diffuse emission in a pixel.", unit="counts", aliases=("diffuse",)),
    ] = 20.0
    amplitude: Annotated[
        PositiveFloat, Flag("The variance of the logarithm of the diffuse flux.")
    ] = 0.2
    scale: Annotated[
        PositiveFloat, Flag("Its spectrum is flat up to k = 1 / scale.", unit="pixels")
    ] = 6.0
    index: Annotated[float, Flag("The slope of the spectrum above that k.")] = -4.0
    sources: Annotated[NonNegativeInt, Flag("The number of point sources.", "N")] = 10
    faintest: Annotated[
        PositiveFloat, Flag("The lowest brightness of a source.", unit="counts")
    ] = 200.0
    brightest: Annotated[
        PositiveFloat, Flag("The highest brightness of a source.", unit="counts")
    ] = 5000.0
    psf: Annotated[
        NonNegativeFloat, Flag("The FWHM of the Gaussian PSF.", "FWHM", unit="pixels")
    ] = 2.5
    background: Annotated[
        NonNegativeFloat, Flag("The known background in a pixel.", unit="counts")
    ] = 0.0
    exposure: Annotated[PositiveFloat, Flag("The highest exposure.")] = 1.0
    vignetting: Annotated[
        float,
        Field(ge=0, lt=1),
        Flag("The share of it that is lost in the corners, or at the poles.", "SHARE"),
    ] = 0.0

    def overruled(self) -> dict[str, str]:
        return (
            overruled_if(self.shape, "grid", "a shape was given")
            | overruled_if(self.nside, "grid shape pixel", "nside gives the full sky")
            | overruled_if(not self.sources, "faintest brightest", "there are no sources")
        )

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
        geometry = (
            Geometry.sky(space.shape, self.pixel) if self.pixel and not self.nside else geometry
        )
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

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        return command_line(
            "photons",
            folder / "counts.fits",
            psf=f"{self.psf:.8g}pix",
            exposure=folder / "exposure.fits",
            background=self.background,
        )

    def summary(self, mock: Mock) -> list[str]:
        return [f"Mock: {mock.data.sum()} photons in {mock.geometry}, with {self.sources} sources"]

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
