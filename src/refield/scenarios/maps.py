"""Maps with Gaussian noise: a plain Gaussian field, and the CMB."""

import copy
import math
from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from refield.io.geometry import Geometry, geometry_of
from refield.io.maps import Map, read_mask
from refield.io.results import File
from refield.io.spectra import SpectrumTable
from refield.mocks.cmb import cmb_map
from refield.mocks.fields import gaussian_modes
from refield.mocks.masks import central_hole, galactic_mask, mask_hiding, observe, star_mask
from refield.observations.instrument import read_noise
from refield.observations.maps import SkyMap
from refield.observations.sizes import (
    beam_width,
    check_spectrum_fits,
    parse_pixel,
    parse_shape,
    require_angular,
)
from refield.operators.pixels import UNSEEN
from refield.operators.responses import beam_reach
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.scenario import (
    COSMOLOGICAL,
    TABLE_RULES,
    Cosmological,
    Mock,
    Share,
    Side,
    Streams,
    Tabulated,
    band_amplitudes,
    matern_of_variance,
    spectrum_file,
    tabulated,
)
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, pad_space
from refield.spaces.space import Space
from refield.spaces.sphere import AveragingSphere, Sphere
from refield.spectra.boltzmann import cmb_spectrum
from refield.spectra.evaluate import Spectra
from refield.spectra.padding import pad_for_spectrum
from refield.spectra.pixelised import PixelisedSpectrum, last_multipole, pixelise
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.options import Flag

ARCMIN = np.radians(1 / 60)
# The sky is simulated well past any lmax of a filter, so that its power aliases as real power does.
_SIMULATED_NSIDES = 9
_MOST_NSIDE_IN_16_PARTS = 256
_OF_THE_MASK = "footprint masked sky_fraction"


class MapScenario(Tabulated):
    """A map on a grid or, if `nside` is given, on the sphere."""

    observation: ClassVar[type[SkyMap]] = SkyMap
    quantities: ClassVar[str] = "field band_amplitude band_mode noise_free_map"

    grid: Annotated[Side, Flag("The number of pixels along a side of a flat map.", "N")] = 64
    nside: Annotated[PositiveInt | None, Flag("Make a HEALPix map of this nside.", "N")] = None
    periodic: Annotated[bool, Flag("Cut a flat map from a larger one.")] = True
    pixel_window: Annotated[
        bool, Flag("Let HEALPix pixels average the sky, and not sample one that ends at lmax.")
    ] = False
    lmax: Annotated[Annotated[int, Field(ge=2)] | None, Flag("The highest multipole.", "L")] = None
    footprint: Annotated[
        Literal["holes", "square", "stars", "galaxy"],
        Flag(
            "The shape of the mask. On the sphere, holes is a band round the equator, and galaxy "
            "hides a bulge beside that."
        ),
    ] = "holes"
    masked: Annotated[Share, Flag("The share of the pixels that is hidden.", "SHARE")] = 0.2
    sky_fraction: Annotated[
        Annotated[float, Field(gt=0, le=1)] | None,
        Flag("On the sphere, observe only a round patch that has this share of it.", "SHARE"),
    ] = None
    mask_file: Annotated[Any, Flag("A mask of your own.", "MAP", aliases=("mask",))] = None
    noise: Annotated[
        PositiveFloat | str | None,
        Flag(
            "The standard deviation in each pixel, or a map of it. With null, it is a third of "
            "the field's.",
            "SIGMA",
        ),
    ] = 1.0
    uneven: Annotated[
        PositiveFloat, Flag("The ratio of the noise at opposite edges, or poles.")
    ] = 1.0

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        flat = self.model_fields_set & {"grid", "dimensions", "shape", "pixel", "periodic"}
        for key in flat if self.nside else ():
            raise ValueError(f"'{key}' is for flat maps, and 'nside' for the sphere. Drop one.")
        if self.footprint in (("square", "stars") if self.nside else ("galaxy",)):
            raise ValueError(f"the footprint '{self.footprint}' is not for such a map.")
        for key in ("pixel_window", "sky_fraction"):
            if getattr(self, key) and not self.nside:
                raise ValueError(f"'{key}' is for the sphere. Give nside, or drop it.")
        return self

    def overruled(self) -> dict[str, str]:
        return (
            super().overruled()
            | overruled_if(self.footprint == "stars", "masked", "the mask of stars is fixed")
            | overruled_if(self.sky_fraction, "footprint masked", "a sky_fraction was given")
            | overruled_if(self.mask_file is not None, _OF_THE_MASK, "a mask was given")
            | overruled_if(not self.nside, "lmax", "the map is flat")
        )

    @abstractmethod
    def space(self) -> Space:
        """The pixels."""

    @abstractmethod
    def spectrum(self) -> Spectra:
        """The power spectrum of the signal."""

    @abstractmethod
    def geometry(self) -> Geometry:
        """Where the pixels lie."""

    def fwhm(self) -> float:
        """The beam, in the space's unit of length."""
        return 0.0

    def field_unit(self) -> str | None:
        """The unit of the map."""
        return None

    @property
    def size(self) -> int:
        # A spherical transform costs several FFTs.
        return (5 if self.nside else 1) * self.space().pixel_count

    def simulate(self, streams: Streams) -> Mock:
        truth, blurred = self._signal(streams("signal"))
        mask = self._mask(streams("survey"))
        return self._observed(blurred, {"field": truth}, mask, streams("noise"))

    def describe(self, mock: Mock) -> SkyMap:
        return self.observation(
            mock.data,
            self.space(),
            self.spectrum(),
            self.sigma(mock.truth, np.asarray(mock.observed)),
            np.asarray(mock.observed),
            self.fwhm() or None,
            self.periodic,
            pixel_window=self.pixel_window,
            geometry=mock.geometry,
            unit=self.field_unit(),
        )

    def sigma(self, truth: Any, mask: Array) -> Array | float:
        """The standard deviation of the noise."""
        noise: Any = self.noise or float(f"{next(iter(truth.values())).std() / 3:.2g}")
        if isinstance(noise, str):
            noise = read_noise(noise, self._reference(), self.field_unit(), mask)
        if self.uneven == 1:
            return noise
        return noise * self.uneven ** np.linspace(-0.5, 0.5, mask.shape[-1]) * np.ones(mask.shape)

    def _noise_file(self, mock: Mock) -> dict[str, File]:
        """The entry ``noise.fits``, unless one number describes the noise."""
        if self._noise_is_a_number:
            return {}
        return mock.map_file("noise", self._noise_map(mock), units=self.field_unit())

    def _noise_map(self, mock: Mock) -> Array:
        mask = np.asarray(mock.observed)
        return np.broadcast_to(self.sigma(mock.truth, mask), mask.shape)

    @property
    def _noise_is_a_number(self) -> bool:
        return isinstance(self.noise, float) and self.uneven == 1

    def _flags(self, folder: Path) -> dict[str, Any]:
        """Those that every command takes for such a map."""
        number = self._noise_is_a_number
        return {
            "noise": f"{self.noise:g}{self.field_unit() or ''}"
            if number
            else folder / "noise.fits",
            "spectrum": folder / "spectrum.txt",
            "no_pixel_window": bool(self.nside) and not self.pixel_window,
            "lmax": self.nside and self.lmax,
            "periodic": self.periodic and not self.nside,
        }

    def _signal(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The field, and the field as the beam sees it."""
        space, above = self.space(), np.zeros(2)
        if isinstance(space, Sphere):
            sky = self._sky(space)
            padding: Padding[Space] = Padding(sky.space, sky.space)
            modes = gaussian_modes(sky.space, sky.spectrum, rng=rng)
            above = np.stack(sky.draw_unresolved(rng))
        else:
            assert isinstance(space, Grid)
            padding = Padding(space, space) if self.periodic else self._padding(space)
            modes = gaussian_modes(padding.outer, self.spectrum(), rng=rng)
        outer = padding.outer
        blurred = padding.crop(outer.to_field(modes * outer.gaussian_beam(self.fwhm())))
        return padding.crop(outer.to_field(modes)) + above[0], blurred + above[1]

    def _padding(self, grid: Grid) -> Padding[Grid]:
        return pad_space(grid, grid.pixel_shape)

    def _sky(self, sphere: Sphere) -> PixelisedSpectrum:
        spectrum, lmax = self.spectrum(), sphere.lmax
        if self.pixel_window:
            lmax = min(_SIMULATED_NSIDES * sphere.nside, last_multipole(spectrum, sphere.nside))
        options: dict[str, Any] = {"lmax": lmax, "spin": sphere.spin, "window": self.pixel_window}
        sky = pixelise(sphere.nside, spectrum, noise=0.0, beam=self.fwhm(), **options)
        if not self.pixel_window:
            return sky
        parts = 4 if sphere.nside <= _MOST_NSIDE_IN_16_PARTS else 2
        return replace(
            sky, space=AveragingSphere(sphere.nside, lmax=lmax, spin=sphere.spin, splits=parts)
        )

    def _reference(self) -> Map:
        geometry = self.geometry()
        return Map(np.zeros(geometry.shape), geometry, self.field_unit(), "the mock")

    def _mask(self, rng: np.random.Generator) -> Array:
        space = self.space()
        if self.mask_file is not None:
            return read_mask(self.mask_file, self._reference())
        if self.sky_fraction and isinstance(space, Sphere):
            # The patch lies on the equator, where the pixels are most regular.
            return space.directions()[:, 0] >= 1 - 2 * self.sky_fraction
        if self.footprint == "square":
            return central_hole(space.pixel_shape, math.sqrt(self.masked))
        if self.footprint == "stars":
            return star_mask(space.pixel_shape, rng=rng)
        if self.footprint == "galaxy" and isinstance(space, Sphere):
            return galactic_mask(space, math.asin(self.masked))
        return mask_hiding(self.masked, space, rng=rng)

    def _measure(
        self, signal: Array, maps: dict[str, Array], mask: Array, rng: np.random.Generator
    ) -> tuple[Any, Array]:
        """The noisy data, and the pixels that have data."""
        sigma = self.sigma(maps, mask)
        mask = mask & np.isfinite(sigma)
        if not mask.any():
            raise InputError("No pixel of the mock is left. Mask less of it.")
        return observe(signal, noise=sigma, mask=mask, rng=rng), mask

    def _observed(
        self, signal: Array, maps: dict[str, Array], mask: Array, rng: np.random.Generator
    ) -> Mock:
        data, mask = self._measure(signal, maps, mask, rng)

        def amplitudes(at: tuple[Bands, Spectra]) -> Array:
            space = self.space()
            if isinstance(space, Sphere) and self.pixel_window:
                space = self._sky(space).space
            return band_amplitudes(space, self.spectrum(), at)

        others = {
            "band_amplitude": amplitudes,
            "band_mode": amplitudes,
            # For estimators whose errors are those of the noise alone.
            "noise_free_map": lambda reconstruct: reconstruct(np.where(mask, signal, np.nan)),
        }
        return Mock(self, data, maps | others, self.geometry(), mask, {"signal": signal})


class Gaussian(MapScenario):
    """A Gaussian field on a grid or HEALPix, with beam, noise and mask.

    Unless it has a table, its spectrum has the Matern form, and its variance is the amplitude.
    """

    assumable = (
        *("amplitude", "scale", "index", "spectrum_file"),
        *("noise", "uneven", "beam", "periodic", "pixel_window"),
    )

    dimensions: Annotated[int, Field(ge=1, le=3), Flag("The number of axes.", "N")] = 2
    shape: Annotated[
        str | None,
        Flag("The number of pixels along each axis, in place of grid and dimensions.", "NX,NY,NZ"),
    ] = None
    pixel: Annotated[
        PositiveFloat | str, Flag("The side of a flat pixel, which may have a unit.", "SIZE")
    ] = 1.0
    little_h: Annotated[float | None, Flag("Converts Mpc to Mpc/h; 0.6736 by default.", "H")] = None
    scale: Annotated[
        PositiveFloat, Flag("The spectrum is flat up to k = 1 / scale.", unit="pixels")
    ] = 4.0
    index: Annotated[float, Flag("The slope of the spectrum above that k.")] = -3.0
    beam: Annotated[
        NonNegativeFloat | str, Flag("The FWHM of a Gaussian beam.", "FWHM", unit="pixels")
    ] = 0.0
    margin: Annotated[
        Literal["side", "correlation"],
        Flag(
            "A map that is not periodic is cut from one twice as wide, or wider by the "
            "correlation length."
        ),
    ] = "side"

    @property
    def size(self) -> int:
        # Making a grid would take most of the time of planning a large sweep.
        return super().size if self.nside else math.prod(self._sides())

    def check_scorable(self) -> None:
        self._pixel()

    def overruled(self) -> dict[str, str]:
        in_mpc = any("pc" in str(each).lower() for each in (self.pixel, self.beam))
        return (
            super().overruled()
            | overruled_if(self.shape, "grid dimensions", "a shape was given")
            | overruled_if(self.has_table, "scale index", TABLE_RULES)
            | overruled_if(self.periodic, "margin", "the map is periodic")
            | overruled_if(not (in_mpc or self.has_table), "little_h", "no length is in Mpc")
        )

    def space(self) -> Space:
        if self.nside:
            return Sphere(self.nside, lmax=self.lmax)
        return Grid(self._sides(), pixel=self._pixel()[0])

    def geometry(self) -> Geometry:
        return geometry_of(self.space(), self.lengths())

    def lengths(self) -> str:
        """The kind of the pixels' sides: ``angle``, ``length`` or ``plain``."""
        table = self._table()
        if self.nside:
            require_angular(table)
            return "angle"
        kind = self._pixel()[1]
        return check_spectrum_fits(table, kind, len(self._sides()), "The mock") if table else kind

    def spectrum(self) -> Any:
        if table := self._table():
            return table.spectrum.scaled(self.amplitude)
        return matern_of_variance(
            self.amplitude, self.space(), self.scale * self._side(), self.index
        )

    def fwhm(self) -> float:
        if isinstance(self.beam, str):
            return beam_width(self.beam, self.lengths(), self.little_h) or 0.0
        return self.beam * self._side()

    def field_unit(self) -> str | None:
        return table.unit if (table := self._table()) else None

    def files(self, mock: Mock) -> dict[str, File]:
        table, mask, unit = self._table(), np.asarray(mock.observed), self.field_unit()
        angular = table.angular if table else self.lengths() == "angle"
        lengths = len(mask.shape) if self.lengths() == "length" else None
        data = np.where(mask, mock.data, UNSEEN) if self.nside else mock.data
        return {
            **mock.map_file("data", data, units=unit),
            **mock.map_file("mask", mask),
            **mock.map_file("noise", self._noise_map(mock), units=unit),
            **mock.map_file("truth", mock.truth["field"], units=unit),
            **spectrum_file(
                tabulated(self.spectrum(), self.space()),
                angular=angular,
                unit=unit,
                dimensions=table.dimensions if table else lengths,
            ),
        }

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        lengths, beam = self.lengths(), self.beam
        if beam and not isinstance(beam, str):
            beam = f"{self.fwhm():.8g}" + {"angle": "rad", "length": "Mpc/h", "plain": ""}[lengths]
        return command_line(
            "wiener",
            folder / "data.fits",
            **self._flags(folder) | {"noise": folder / "noise.fits"},
            mask=folder / "mask.fits",
            beam=beam,
            pixel=lengths == "plain" and self.pixel,
            little_h=self.little_h,
        )

    def _table(self) -> SpectrumTable | None:
        return self.users_table(dimensions=len(self._sides()), h=self.little_h)

    def _sides(self) -> tuple[int, ...]:
        return parse_shape(self.shape) if self.shape else (self.grid,) * self.dimensions

    def _pixel(self) -> tuple[tuple[float, ...], str]:
        return parse_pixel(str(self.pixel), len(self._sides()), self.little_h)

    def _side(self) -> float:
        return np.sqrt(np.pi / 3) / self.nside if self.nside else min(self._pixel()[0])

    def _padding(self, grid: Grid) -> Padding[Grid]:
        if self.margin == "side":
            return super()._padding(grid)
        return pad_for_spectrum(grid, self.spectrum(), extra=beam_reach(grid, self.fwhm()))


class SkyScenario(MapScenario, Cosmological):
    """A map of the sky. Angles are in arcminutes."""

    angular = True

    pixel: Annotated[PositiveFloat, Flag("The side of a flat pixel.", "ANGLE", unit="arcmin")] = 5.0

    def overruled(self) -> dict[str, str]:
        return super().overruled() | overruled_if(self.has_table, "omega_matter", TABLE_RULES)

    def _pixels(self, spin: int) -> Space:
        if self.nside:
            return Sphere(self.nside, lmax=self.lmax, spin=spin)
        return Grid((self.grid, self.grid), pixel=self.pixel * ARCMIN, spin=spin)

    def _patch(self, centre: tuple[float, float]) -> Geometry:
        shape = (self.grid, self.grid)
        return Geometry.sky(shape, self.pixel * ARCMIN, centre=centre, longitude_grows=True)


class CMB(SkyScenario):
    """The lensed CMB's temperature or polarisation, on a patch or on the full sky."""

    has_tensors = True
    assumable = (*COSMOLOGICAL, "noise", "uneven", "beam", "periodic", "pixel_window")

    noise: Annotated[
        PositiveFloat | str | None,
        Flag("The standard deviation in each pixel, or a map of it.", "SIGMA", unit="uK"),
    ] = 20.0
    beam: Annotated[
        NonNegativeFloat, Flag("The FWHM of a Gaussian beam.", "ANGLE", unit="arcmin")
    ] = 10.0
    polarised: Annotated[
        bool, Flag("Simulate Q and U in place of the temperature.", aliases=("polarisation",))
    ] = False
    curved: Annotated[
        bool, Flag("Cut a patch from the sphere, up to lmax or else twice its Nyquist frequency.")
    ] = False

    @model_validator(mode="before")
    @classmethod
    def _curved_is_not_periodic(cls, values: Any) -> Any:
        patch = isinstance(values, dict) and values.get("curved") and not values.get("nside")
        return {"periodic": False} | values if patch else values

    @model_validator(mode="after")
    def _check_curved(self) -> Self:
        if self.curved and self.nside:
            raise ValueError("'curved' is for a patch, which is then not periodic. Drop nside.")
        return self

    def overruled(self) -> dict[str, str]:
        found = super().overruled()
        if self.curved:
            del found["lmax"]
        if self.table and self.table.spectrum.origin:  # The command made it with these.
            found = {
                key: reason for key, reason in found.items() if key not in ("sigma8", "w", "r")
            }
        return found

    def space(self) -> Space:
        return self._pixels(2 * self.polarised)

    def geometry(self) -> Geometry:
        return Geometry.healpix(self.nside, "galactic") if self.nside else self._patch((0, 0))

    def spectrum(self) -> Spectra:
        if table := self.users_table(2 * self.polarised):
            table = table.in_unit("uK")
            tables = [each for each in (table.spectrum, table.b_spectrum) if each]
        else:
            kinds = ("EE", "BB") if self.polarised else ("TT",)
            tables = [cmb_spectrum(self.cosmology, kind=kind) for kind in kinds]
        first, *b_modes = (each.scaled(self.amplitude) for each in tables)
        return (first, b_modes[0]) if b_modes else first

    def fwhm(self) -> float:
        return self.beam * ARCMIN

    def field_unit(self) -> str:
        return "uK"

    def files(self, mock: Mock) -> dict[str, File]:
        files: dict[str, File] = {}
        for prefix, values in (("", mock.data), ("truth_", mock.extras["signal"])):
            components = values.reshape(-1, *mock.geometry.shape)
            for name, component in zip("qu" if self.polarised else "t", components, strict=True):
                files |= mock.map_file(prefix + name, component, units="uK")
        files |= mock.map_file("mask", np.asarray(mock.observed)) | self._noise_file(mock)
        return files | spectrum_file(self.spectrum(), angular=True, unit="uK")

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        maps = [folder / f"{name}.fits" for name in ("qu" if self.polarised else "t")]
        beam = self.beam and f"{self.beam:g}arcmin"
        return command_line("bandpowers", *maps, beam=beam, **self._flags(folder))

    def _signal(self, rng: np.random.Generator) -> tuple[Array, Array]:
        grid, spectrum = self.space(), self.spectrum()
        if not (self.curved and isinstance(grid, Grid)):
            return super()._signal(rng)
        lmax = self.lmax or min(last_multipole(spectrum, self.grid), int(2 * grid.nyquist))
        again = copy.deepcopy(rng)
        blurred = cmb_map(grid, spectrum, lmax=lmax, beam=self.fwhm(), rng=rng)
        return cmb_map(grid, spectrum, lmax=lmax, rng=again) if self.beam else blurred, blurred
