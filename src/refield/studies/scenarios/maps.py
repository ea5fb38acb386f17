"""Maps with Gaussian noise: a plain Gaussian field, the CMB, and weak lensing."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from refield.estimators.shear.catalogue import bin_shear
from refield.mocks.gaussian import gaussian_modes
from refield.mocks.masks import mask_hiding
from refield.mocks.noise import observe
from refield.mocks.shear import lensing_field, shear_catalogue
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, pad_grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.analytic import matern
from refield.spectra.boltzmann import cmb_spectrum, convergence_spectrum
from refield.spectra.evaluate import Spectra, mode_power
from refield.studies.observations import ObservedMap, ObservedShear
from refield.studies.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Scenario,
    Share,
    Side,
    Streams,
    survey_rng,
)
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

_ARCMIN = np.radians(1 / 60)
_FEWEST_GALAXIES = 4


def matern_of_variance(variance: float, space: Space, scale: float, index: float) -> ArrayFunction:
    """A spectrum that is flat up to k = 1 / scale, and gives a pixel this variance."""
    power = mode_power(space, matern(knee=1 / scale, index=index))
    amplitude = variance / space.pixel_variance(power / space.pixel_volume)
    return matern(amplitude=amplitude, knee=1 / scale, index=index)


class MapScenario(Scenario):
    """A map on a grid or, if `nside` is given, on the sphere."""

    observation: ClassVar[type[ObservedMap]] = ObservedMap

    grid: Side = 64
    nside: PositiveInt | None = None
    periodic: bool = True
    masked: Share = 0.2
    noise: PositiveFloat = 1.0
    #: The ratio of the noise at one edge, or pole, to that at the other.
    uneven: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        for key in self.model_fields_set & {"grid", "dimensions", "pixel", "periodic"}:
            if self.nside:
                raise ValueError(f"'{key}' is for flat maps, and 'nside' for the sphere. Drop one.")
        return self

    @abstractmethod
    def space(self) -> Space:
        """The pixels."""

    @abstractmethod
    def spectrum(self) -> Spectra:
        """That of the signal."""

    def fwhm(self) -> float:
        """The beam, in the space's unit of length."""
        return 0.0

    @property
    def size(self) -> int:
        # A spherical transform costs several FFTs.
        return 60 * self.nside**2 if self.nside else self.grid ** getattr(self, "dimensions", 2)

    def simulate(self, streams: Streams) -> Mock:
        space = self.space()
        padding: Padding[Space] = Padding(space, space)
        if isinstance(space, Grid) and not self.periodic:
            padding = pad_grid(space, space.pixel_shape)
        outer = padding.outer
        modes = gaussian_modes(outer, self.spectrum(), rng=streams("signal"))
        blurred = padding.crop(outer.to_field(modes * outer.gaussian_beam(self.fwhm())))
        return self._observed(blurred, {"field": padding.crop(outer.to_field(modes))}, streams)

    def describe(self, mock: Mock) -> ObservedMap:
        space, mask = self.space(), np.asarray(mock.observed)
        noise, beam = mock.extras.get("noise", self._noise(space)), self.fwhm() or None
        return self.observation(mock.data, space, self.spectrum(), noise, mask, beam, self.periodic)

    def _noise(self, space: Space) -> Array | float:
        if self.uneven == 1:
            return self.noise
        ramp = self.uneven ** np.linspace(-0.5, 0.5, space.pixel_shape[-1])
        return self.noise * ramp * np.ones(space.pixel_shape)

    def _measure(
        self, signal: Array, mask: Array, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """The data; and their ``noise``, if it is not known but estimated from them."""
        return observe(signal, noise=self._noise(self.space()), mask=mask, rng=rng), {}

    def _observed(self, signal: Array, maps: dict[str, Array], streams: Streams) -> Mock:
        space = self.space()
        mask = mask_hiding(self.masked, space, rng=survey_rng())
        data, extras = self._measure(signal, mask, streams("noise"))
        mask = np.isfinite(data).reshape(-1, *mask.shape)[0]

        def amplitudes(at: tuple[Bands, Spectra]) -> Array:
            bands, assumed = at
            true, reference = (
                bands.average(space, mode_power(space, each)) for each in (self.spectrum(), assumed)
            )
            # B modes without a spectrum of their own are measured in units of E.
            return true / np.where(reference > 0, reference, reference[0])

        others = {
            "band_amplitude": amplitudes,
            # For estimators whose errors are those of the noise alone.
            "noise_free_map": lambda reconstruct: reconstruct(np.where(mask, signal, np.nan)),
        }
        return Mock(data, maps | others, mask, extras)


class Gaussian(MapScenario):
    """A field of variance `amplitude`, with a Matern spectrum. Lengths are in pixels."""

    assumable = ("amplitude", "scale", "index", "noise", "uneven", "beam", "periodic")

    dimensions: Annotated[int, Field(ge=1, le=3)] = 2
    scale: PositiveFloat = 4.0
    index: float = -3.0
    beam: NonNegativeFloat = 0.0

    def space(self) -> Space:
        return Sphere(self.nside) if self.nside else Grid((self.grid,) * self.dimensions)

    def spectrum(self) -> Spectra:
        scale = self.scale * self._pixel()
        return matern_of_variance(self.amplitude, self.space(), scale, self.index)

    def fwhm(self) -> float:
        return self.beam * self._pixel()

    def _pixel(self) -> float:
        return np.sqrt(np.pi / 3) / self.nside if self.nside else 1.0


class SkyScenario(MapScenario, Cosmological):
    """A map of the sky. Angles are in arcminutes."""

    angular = True

    pixel: PositiveFloat = 5.0

    def _sky(self, spin: int) -> Space:
        if self.nside:
            return Sphere(self.nside, spin=spin)
        return Grid((self.grid, self.grid), pixel=self.pixel * _ARCMIN, spin=spin)


class CMB(SkyScenario):
    """The lensed temperature, or (Q, U), in uK."""

    assumable = (*COSMOLOGICAL, "noise", "uneven", "beam", "periodic")

    noise: PositiveFloat = 20.0
    beam: NonNegativeFloat = 10.0
    polarised: bool = False

    def space(self) -> Space:
        return self._sky(2 * self.polarised)

    def spectrum(self) -> Spectra:
        if self.spectrum_file:
            table = self.users_table(2 * self.polarised).in_unit("uK")
            tables = [each for each in (table.spectrum, table.b_spectrum) if each]
        else:
            kinds = ("EE", "BB") if self.polarised else ("TT",)
            tables = [cmb_spectrum(self.cosmology, kind=kind) for kind in kinds]
        first, *b_modes = (each.scaled(self.amplitude) for each in tables)
        return (first, b_modes[0]) if b_modes else first

    def fwhm(self) -> float:
        return self.beam * _ARCMIN


class Shear(SkyScenario):
    """Pure E-mode shear of sources at one redshift."""

    observation = ObservedShear
    assumable = (*COSMOLOGICAL, "source_redshift", "noise", "uneven", "periodic")

    # 30 galaxies a square arcminute, each with a shape noise of 0.26.
    noise: PositiveFloat = 0.0095
    source_redshift: PositiveFloat = 1.0

    def space(self) -> Space:
        return self._sky(2)

    def spectrum(self) -> Spectra:
        if self.spectrum_file:
            return self.users_table().spectrum.scaled(self.amplitude)
        table = convergence_spectrum(self.cosmology, source_redshift=self.source_redshift)
        return table.scaled(self.amplitude)

    def simulate(self, streams: Streams) -> Mock:
        rng = streams("signal")
        lens = lensing_field(self.space(), self.spectrum(), periodic=self.periodic, rng=rng)
        return self._observed(lens.shear, {"kappa": lens.kappa_e}, streams)


class ShearCatalogue(Shear):
    """Galaxies with ellipticities and weights, binned as a user's are. That measures the noise."""

    assumable = (*COSMOLOGICAL, "source_redshift", "periodic")

    #: In a square arcminute.
    density: PositiveFloat = 2.0
    shape_noise: PositiveFloat = 0.26

    @model_validator(mode="after")
    def _check_catalogue(self) -> Self:
        for key in self.model_fields_set & {"nside", "noise", "uneven"}:
            raise ValueError(f"a catalogue is flat, and sets its own noise. Drop '{key}'.")
        if self.density * self.pixel**2 < _FEWEST_GALAXIES:
            raise ValueError(f"a pixel needs {_FEWEST_GALAXIES} galaxies. Raise density or pixel.")
        return self

    def _measure(
        self, signal: Array, mask: Array, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        grid = Grid(mask.shape, pixel=self.pixel * _ARCMIN, spin=2)
        count = round(self.density * (self.grid * self.pixel) ** 2)
        columns: dict[str, Any] = shear_catalogue(
            signal, grid, galaxies=count, centre=(180, 0), shape_noise=self.shape_noise, rng=rng
        )
        # The mask comes last, since binning takes its frame from the outermost galaxies.
        binned = bin_shear(**columns, pixel=grid.pixel[0])
        if binned.space != grid:
            raise InputError("The mock's galaxies do not fill its map. Raise their density.")
        return np.where(mask & binned.mask, binned.shear, np.nan), {"noise": binned.noise}
