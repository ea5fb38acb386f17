"""A hard mock: single photons with energies, through an exposure and a PSF that vary with them."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from astropy.io import fits
from astropy.table import Table
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from scipy.special import ndtr

from refield.io.geometry import Geometry
from refield.io.results import File, write_maps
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
# Photon indices. The sources' mean and default scatter span those of the Fermi-LAT catalogues.
_DIFFUSE_INDEX, _SOURCE_INDEX, _BACKGROUND_INDEX = 2.6, 2.3, 1.5
# The energy bins of the background, and so of the counts.
_EDGES = np.geomspace(_LOW, _HIGH, 5)
# Photons are drawn this many times the resolution beyond the range of energies.
_TAIL = 4.0
# The planes of the exposure and of the PSF in a decade of energy.
_NODES = 6


class PhotonEvents(Scenario):
    """A list of photon events, with an exposure, a PSF and a dispersion that vary with energy.

    It is a hard mock of photons from 1 to 10 GeV, whose sources lie anywhere in their pixels. The
    exposure rises fourfold with energy and falls outwards. The PSF's width falls by half. Measured
    energies scatter about the true ones, and a flat background is known.
    """

    quantities = FLUXES
    assumable: ClassVar[tuple[str, ...]] = ("psf", "resolution", "background")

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
    resolution: Annotated[
        float,
        Field(ge=0, le=0.5),
        Flag("The scatter of the logarithm of the measured energy.", "SHARE"),
    ] = 0.25
    background: Annotated[
        NonNegativeFloat, Flag("The known background in a pixel.", unit="counts")
    ] = 2.0
    index_scatter: Annotated[
        float, Field(ge=0, le=1), Flag("The scatter of the sources' photon indices about 2.3.")
    ] = 0.6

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
        indices = rng.normal(_SOURCE_INDEX, self.index_scatter, self.sources)

        rng = streams("noise")
        # A flux is that from 1 to 10 GeV, but photons of other energies are measured there too.
        low, high = self._true_range()
        photons = diffuse.ravel() / _FINENESS**2 * _wider(low, high, _DIFFUSE_INDEX)
        cells = np.repeat(np.arange(diffuse.size), rng.poisson(photons))
        corners = np.transpose(np.unravel_index(cells, diffuse.shape))[:, ::-1]
        photons = fluxes * _wider(low, high, indices)
        owners = np.repeat(np.arange(self.sources), rng.poisson(photons))
        spread = (corners + rng.random(corners.shape)) / _FINENESS - _MARGIN - 0.5
        origins = np.concatenate([spread, places[owners]])
        own_indices = np.append(np.full(cells.size, _DIFFUSE_INDEX), indices[owners])
        true = _power_law(low, high, own_indices, rng)
        landed = rng.normal(origins, self._fwhm(true)[:, None] / FWHM_PER_SIGMA)
        measured = true * np.exp(self.resolution * rng.standard_normal(true.size))
        detected = rng.random(true.size) < self._exposure(true, *landed.T)
        detected &= (measured >= _LOW) & (measured < _HIGH)
        detected &= np.all((landed > -0.5) & (landed < self.grid - 0.5), axis=1)
        landed, measured = landed[detected], measured[detected]
        count = rng.poisson(self.background * self.grid**2)
        landed = np.vstack([landed, rng.uniform(-0.5, self.grid - 0.5, (count, 2))])
        measured = np.append(
            measured, _power_law(_LOW, _HIGH, np.full(count, _BACKGROUND_INDEX), rng)
        )
        geometry = Geometry.sky((self.grid,) * 2, np.radians(_PIXEL), centre=(83.6, 22.0))
        ra, dec = geometry.wcs.wcs_pix2world(landed, 0).T

        edges, inner = [np.arange(self.grid + 1) - 0.5] * 2, slice(_MARGIN, -_MARGIN)
        point = np.histogramdd(places[:, ::-1], edges, weights=fluxes)[0]
        diffuse = diffuse.reshape(side, _FINENESS, side, _FINENESS).mean(axis=(1, 3))[inner, inner]
        truth = source_truth(diffuse, point, places, fluxes, reach=1.5)
        counts = np.histogramdd(landed[:, ::-1], edges)[0]
        events = {"RA": ra, "DEC": dec, "ENERGY": measured}
        return Mock(self, counts, truth, geometry, extras={"events": events})

    def describe(self, mock: Mock) -> Photons:
        with on_disk(self._data_files(mock)) as folder:
            return Photons.from_files(folder / "events.fits", **_options(folder))

    def overruled(self) -> dict[str, str]:
        return overruled_if(
            not self.sources, "faintest brightest index_scatter", "there are no sources"
        )

    def files(self, mock: Mock) -> dict[str, File]:
        truth = {"DIFFUSE": mock.truth["diffuse_flux"], "POINT": mock.truth["point_flux"]}
        return self._data_files(mock) | {"truth.fits": File.of_maps(truth, mock.geometry)}

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        return command_line("photons", folder / "events.fits", **_options(folder))

    def _data_files(self, mock: Mock) -> dict[str, File]:
        # The energies cover the true range, and one of them lies where the exposure levels off.
        beyond = np.ceil(_TAIL * self.resolution / np.log(_HIGH / _LOW) * _NODES)
        energies = _LOW * (_HIGH / _LOW) ** (np.arange(-beyond, _NODES + beyond + 1) / _NODES)
        y, x = np.indices(mock.data.shape)
        exposure = self._exposure(energies[:, None, None], x, y)
        sigmas = self._fwhm(energies)[:, None, None] / FWHM_PER_SIGMA
        # The PSF is an image for each energy, on pixels that are five times finer.
        offsets = np.arange(-25 * round(self.psf) // 2, 25 * round(self.psf) // 2 + 1) / 5
        offsets -= offsets.mean()
        psf = np.exp(-np.add.outer(offsets**2, offsets**2) / (2 * sigmas**2))
        finer = Geometry.sky(psf.shape[1:], np.radians(_PIXEL / 5))
        axis = {"tables": {"ENERGIES": {"ENERGY": energies}}, "units": {"ENERGY": "GeV"}}
        units = {"RA": "deg", "DEC": "deg", "ENERGY": "GeV"}
        shares = np.diff(_EDGES ** (1 - _BACKGROUND_INDEX))
        background = np.multiply.outer(self.background * shares / shares.sum(), np.ones(x.shape))
        bounds = {"E_MIN": _EDGES[:-1], "E_MAX": _EDGES[1:]}
        exposure_file = File.of_maps({"EXPOSURE": exposure}, mock.geometry, **axis)
        if self.resolution:
            arguments = exposure_file.arguments | {"dispersion": self._dispersion()}
            exposure_file = File(_write_with_dispersion, arguments)
        return {
            "events.fits": File.of_table(mock.extras["events"], units=units),
            "exposure.fits": exposure_file,
            "psf.fits": File.of_maps({"PSF": psf}, finer, **axis),
            "background.fits": File.of_maps(
                {"BACKGROUND": background},
                mock.geometry,
                tables={"EBOUNDS": bounds},
                units=dict.fromkeys(bounds, "GeV"),
            ),
        }

    def _true_range(self) -> tuple[float, float]:
        reach = np.exp(_TAIL * self.resolution)
        return _LOW / reach, _HIGH * reach

    def _dispersion(self) -> list[Any]:
        """The extensions of Gammapy's kernel of true against measured energy."""
        true = np.geomspace(*self._true_range(), 61)
        offsets = np.log(_EDGES / np.sqrt(true[1:] * true[:-1])[:, None])
        kernel = np.diff(ndtr(offsets / self.resolution), axis=1)
        rows, columns = np.indices(kernel.shape).reshape(2, -1)
        bands = {"E_MIN": _EDGES[columns], "E_MAX": _EDGES[columns + 1]}
        bands |= {"ENERGY_TRUE_MIN": true[rows], "ENERGY_TRUE_MAX": true[rows + 1]}
        return [
            fits.ImageHDU(kernel[:, :, None, None], name="EDISP"),
            fits.BinTableHDU(Table(bands, units=["GeV"] * 4), name="EDISP_BANDS"),
        ]

    def _fwhm(self, energy: Array) -> Array:
        return self.psf * energy**-0.3

    def _exposure(self, energy: Array, x: Array, y: Array) -> Array:
        outwards = sum((2 * (axis + 0.5) / self.grid - 1) ** 2 for axis in (x, y)) / 2
        return np.minimum(energy / _HIGH, 1) ** 0.6 * (1 - 0.4 * outwards)


def _options(folder: Path) -> dict[str, Any]:
    return {key: folder / f"{key}.fits" for key in ("exposure", "psf", "background")}


def _wider(low: float, high: float, index: Array | float) -> Array | float:
    """The flux of a power law between these energies, over that from 1 to 10 GeV."""
    power = 1 - index
    return (high**power - low**power) / (_HIGH**power - _LOW**power)


def _power_law(low: float, high: float, indices: Array, rng: np.random.Generator) -> Array:
    """An energy for each photon index."""
    power = 1 - indices
    return (rng.random(power.size) * (high**power - low**power) + low**power) ** (1 / power)


def _write_with_dispersion(path: Path, dispersion: list[Any], **arguments: Any) -> None:
    write_maps(path, **arguments)
    with fits.open(path, mode="append") as hdus:
        for hdu in dispersion:
            hdus.append(hdu)
