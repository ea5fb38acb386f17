"""A hard mock: single photons with energies, through an exposure and a PSF that vary with them."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat

from refield.io.geometry import Geometry
from refield.io.results import File
from refield.mocks.fields import gaussian_field
from refield.observations.photons import Photons
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.photons import FLUXES, source_truth
from refield.scenarios.scenario import Mock, Scenario, Side, Streams, matern_of_variance, on_disk
from refield.spaces.grid import Grid
from refield.spaces.space import FWHM_PER_SIGMA
from refield.support.arrays import Array
from refield.support.options import Flag

# The side of a pixel in degrees, and the range of energies in GeV.
_PIXEL, _LOW, _HIGH = 0.05, 1.0, 10.0
# The sky is drawn on pixels this many times finer, and this many pixels beyond the image.
_FINENESS, _MARGIN = 4, 8
_DIFFUSE_INDEX, _SOURCE_INDEX, _INDEX_SCATTER = 2.6, 2.1, 0.3


class PhotonEvents(Scenario):
    """A list of photon events, with an exposure cube and a PSF for each energy.

    It is a hard mock of photons from 1 to 10 GeV, whose sources lie anywhere in their pixels. The
    exposure rises fourfold with energy and falls outwards. The PSF's width falls by half.
    """

    quantities = FLUXES
    assumable: ClassVar[tuple[str, ...]] = ("psf",)

    grid: Annotated[Side, Flag("The number of pixels along a side.", "N")] = 48
    level: Annotated[
        PositiveFloat,
        Flag("The mean diffuse emission in a pixel.", unit="counts", aliases=("diffuse",)),
    ] = 15.0
    amplitude: Annotated[
        PositiveFloat, Flag("The variance of the logarithm of the diffuse flux.")
    ] = 0.2
    scale: Annotated[
        PositiveFloat, Flag("Its spectrum is flat up to k = 1 / scale.", unit="pixels")
    ] = 6.0
    sources: Annotated[NonNegativeInt, Flag("The number of point sources.", "N")] = 10
    faintest: Annotated[
        PositiveFloat, Flag("The lowest brightness of a source.", unit="counts")
    ] = 60.0
    brightest: Annotated[
        PositiveFloat, Flag("The highest brightness of a source.", unit="counts")
    ] = 5000.0
    blobs: Annotated[
        NonNegativeInt,
        Flag(
            "The number of extended sources, each of 1500 photons and twice as wide as the PSF.",
            "N",
        ),
    ] = 1
    psf: Annotated[
        PositiveFloat, Flag("The FWHM of the PSF at the lowest energy.", "FWHM", unit="pixels")
    ] = 3.2

    @property
    def size(self) -> int:
        return 8 * self.grid**2

    def simulate(self, streams: Streams) -> Mock:
        rng, side = streams("signal"), self.grid + 2 * _MARGIN
        fine = Grid((side * _FINENESS,) * 2, side)
        spectrum = matern_of_variance(self.amplitude, fine, self.scale, -4)
        diffuse = self.level * np.exp(gaussian_field(fine, spectrum, rng=rng) - self.amplitude / 2)
        y, x = (axis - _MARGIN - 0.5 for axis in fine.coordinates())
        for across, up in rng.uniform(0.2, 0.8, (self.blobs, 2)) * self.grid:
            sigma = 1.6 * self.psf / FWHM_PER_SIGMA
            blob = np.exp(-((x - across) ** 2 + (y - up) ** 2) / (2 * sigma**2))
            diffuse += 1500 * blob / (2 * np.pi * sigma**2)
        places = rng.uniform(-0.5, self.grid - 0.5, (self.sources, 2))
        fluxes = self.faintest * (self.brightest / self.faintest) ** rng.random(self.sources)
        indices = rng.normal(_SOURCE_INDEX, _INDEX_SCATTER, self.sources)

        rng = streams("noise")
        cells = np.repeat(np.arange(diffuse.size), rng.poisson(diffuse.ravel() / _FINENESS**2))
        corners = np.transpose(np.unravel_index(cells, diffuse.shape))[:, ::-1]
        owners = np.repeat(np.arange(self.sources), rng.poisson(fluxes))
        spread = (corners + rng.random(corners.shape)) / _FINENESS - _MARGIN - 0.5
        origins = np.concatenate([spread, places[owners]])
        power = 1 - np.append(np.full(cells.size, _DIFFUSE_INDEX), indices[owners])
        energies = rng.uniform(0, 1, power.size) * (_HIGH**power - _LOW**power) + _LOW**power
        energies **= 1 / power
        landed = rng.normal(origins, self._fwhm(energies)[:, None] / FWHM_PER_SIGMA)
        detected = rng.random(power.size) < self._exposure(energies, *landed.T)
        geometry = Geometry.sky((self.grid,) * 2, np.radians(_PIXEL), centre=(83.6, 22.0))
        ra, dec = geometry.wcs.wcs_pix2world(landed[detected], 0).T

        edges, inner = [np.arange(self.grid + 1) - 0.5] * 2, slice(_MARGIN, -_MARGIN)
        point = np.histogramdd(places[:, ::-1], edges, weights=fluxes)[0]
        diffuse = diffuse.reshape(side, _FINENESS, side, _FINENESS).mean(axis=(1, 3))[inner, inner]
        truth = source_truth(diffuse, point, places, fluxes, reach=1.5)
        counts = np.histogramdd(landed[detected][:, ::-1], edges)[0]
        events = {"RA": ra, "DEC": dec, "ENERGY": energies[detected]}
        return Mock(self, counts, truth, geometry, extras={"events": events})

    def describe(self, mock: Mock) -> Photons:
        with on_disk(self._data_files(mock)) as folder:
            response = {key: folder / f"{key}.fits" for key in ("exposure", "psf")}
            return Photons.from_files(folder / "events.fits", energy="1GeV,10GeV", **response)

    def overruled(self) -> dict[str, str]:
        return overruled_if(not self.sources, "faintest brightest", "there are no sources")

    def files(self, mock: Mock) -> dict[str, File]:
        truth = {"DIFFUSE": mock.truth["diffuse_flux"], "POINT": mock.truth["point_flux"]}
        return self._data_files(mock) | {"truth.fits": File.of_maps(truth, mock.geometry)}

    def command(self, mock: Mock, folder: Path) -> list[Any]:
        response = {key: folder / f"{key}.fits" for key in ("exposure", "psf")}
        return command_line("photons", folder / "events.fits", energy="1GeV,10GeV", **response)

    def _data_files(self, mock: Mock) -> dict[str, File]:
        energies, (y, x) = np.geomspace(_LOW, _HIGH, 7), np.indices(mock.data.shape)
        exposure = self._exposure(energies[:, None, None], x, y)
        sigmas = self._fwhm(energies)[:, None, None] / FWHM_PER_SIGMA
        # The PSF is an image for each energy, on pixels that are five times finer.
        offsets = np.arange(-25 * round(self.psf) // 2, 25 * round(self.psf) // 2 + 1) / 5
        offsets -= offsets.mean()
        psf = np.exp(-np.add.outer(offsets**2, offsets**2) / (2 * sigmas**2))
        finer = Geometry.sky(psf.shape[1:], np.radians(_PIXEL / 5))
        axis = {"tables": {"ENERGIES": {"ENERGY": energies}}, "units": {"ENERGY": "GeV"}}
        units = {"RA": "deg", "DEC": "deg", "ENERGY": "GeV"}
        return {
            "events.fits": File.of_table(mock.extras["events"], units=units),
            "exposure.fits": File.of_maps({"EXPOSURE": exposure}, mock.geometry, **axis),
            "psf.fits": File.of_maps({"PSF": psf}, finer, **axis),
        }

    def _fwhm(self, energy: Array) -> Array:
        return self.psf * energy**-0.3

    def _exposure(self, energy: Array, x: Array, y: Array) -> Array:
        outwards = sum((2 * (axis + 0.5) / self.grid - 1) ** 2 for axis in (x, y)) / 2
        return (energy / _HIGH) ** 0.6 * (1 - 0.4 * outwards)
