"""Maps with Gaussian noise: a plain Gaussian field, and the CMB."""

import copy
import math
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from refield.io.geometry import Geometry
from refield.io.maps import Map, read_mask
from refield.io.results import File
from refield.io.spectra import SpectrumTable
from refield.mocks.cmb import cmb_map
from refield.mocks.fields import gaussian_modes
from refield.mocks.masks import central_hole, galactic_mask, mask_hiding, star_mask
from refield.mocks.noise import observe
from refield.observations.instrument import read_noise
from refield.observations.maps import SkyMap
from refield.observations.sizes import (
    beam_width,
    check_spectrum_fits,
    geometry_of,
    parse_pixel,
    parse_shape,
    require_angular,
)
from refield.operators.pixels import UNSEEN
from refield.operators.responses import beam_reach
from refield.scenarios.scenario import (
    COSMOLOGICAL,
    Cosmological,
    Mock,
    Share,
    Side,
    Streams,
    Tabulated,
    matern_of_variance,
    spectrum_file,
)
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, pad_grid
from refield.spaces.space import Space
from refield.spaces.sphere import AveragingSphere, Sphere
from refield.spectra.boltzmann import cmb_spectrum
from refield.spectra.evaluate import Spectra, mode_power
from refield.spectra.padding import pad_for_spectrum
from refield.spectra.pixelised import PixelisedSpectrum, last_multipole, pixelise
from refield.support.arrays import Array
from refield.support.errors import InputError

ARCMIN = np.radians(1 / 60)
# The sky is simulated well past any lmax of a filter, so that its power aliases as real power does.
_SIMULATED_NSIDES = 9
_MOST_NSIDE_IN_16_PARTS = 256


class MapScenario(Tabulated):
    """A map on a grid or, if `nside` is given, on the sphere."""

    observation: ClassVar[type[SkyMap]] = SkyMap

    grid: Side = 64
    nside: PositiveInt | None = None
    periodic: bool = True
    #: Whether HEALPix pixels average the sky. If not, they sample one that ends at `lmax`.
    pixel_window: bool = False
    lmax: Annotated[int, Field(ge=2)] | None = None
    footprint: Literal["holes", "square", "stars", "galaxy"] = "holes"
    masked: Share = 0.2
    #: It takes the place of the footprint.
    mask_file: Any = None
    #: Text is read as ``--noise`` is. Without any, it is a third of the field's scatter.
    noise: PositiveFloat | str | None = 1.0
    #: The ratio of the noise at one edge, or pole, to that at the other.
    uneven: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        flat = self.model_fields_set & {"grid", "dimensions", "shape", "pixel", "periodic"}
        for key in flat if self.nside else ():
            raise ValueError(f"'{key}' is for flat maps, and 'nside' for the sphere. Drop one.")
        if self.footprint in (("square", "stars") if self.nside else ("galaxy",)):
            raise ValueError(f"the footprint '{self.footprint}' is not for such a map.")
        if self.pixel_window and not self.nside:
            raise ValueError("'pixel_window' is for the sphere. Give nside, or drop it.")
        return self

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
        return pad_grid(grid, grid.pixel_shape)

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
            sky, space=AveragingSphere(sphere.nside, lmax=lmax, spin=sphere.spin, parts=parts)
        )

    def _reference(self) -> Map:
        geometry = self.geometry()
        return Map(np.zeros(geometry.shape), geometry, self.field_unit(), "the mock")

    def _mask(self, rng: np.random.Generator) -> Array:
        space = self.space()
        if self.mask_file is not None:
            return read_mask(self.mask_file, self._reference())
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
            (bands, assumed), space = at, self.space()
            if isinstance(space, Sphere) and self.pixel_window:
                space = self._sky(space).space
            true, reference = (
                bands.average(space, mode_power(space, each)) for each in (self.spectrum(), assumed)
            )
            # B modes without a spectrum of their own are measured in units of E.
            return true / np.where(reference > 0, reference, reference[0])

        others = {
            "band_amplitude": amplitudes,
            "band_mode": amplitudes,
            # For estimators whose errors are those of the noise alone.
            "noise_free_map": lambda reconstruct: reconstruct(np.where(mask, signal, np.nan)),
        }
        return Mock(self, data, maps | others, self.geometry(), mask, {"signal": signal})


class Gaussian(MapScenario):
    """A field of variance `amplitude` with a Matern spectrum, unless it has a table.

    Numbers that are lengths count pixels. Text is read as the flags of ``refield wiener`` are.
    """

    assumable = (
        *("amplitude", "scale", "index", "spectrum_file"),
        *("noise", "uneven", "beam", "periodic", "pixel_window"),
    )

    dimensions: Annotated[int, Field(ge=1, le=3)] = 2
    #: ``NX,NY,NZ``, in place of `grid` and `dimensions`.
    shape: str | None = None
    pixel: PositiveFloat | str = 1.0
    little_h: float | None = None
    scale: PositiveFloat = 4.0
    index: float = -3.0
    beam: NonNegativeFloat | str = 0.0
    #: How far the grid reaches past a map that is not periodic.
    margin: Literal["side", "correlation"] = "side"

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
        if table is None:
            raise InputError("A mock that is written needs its spectrum as a table.")
        data = np.where(mask, mock.data, UNSEEN) if self.nside else mock.data
        sigma = np.broadcast_to(self.sigma(mock.truth, mask), mask.shape)
        return {
            **mock.map_file("data", data, units=unit),
            **mock.map_file("mask", mask),
            **mock.map_file("noise", sigma, units=unit),
            **mock.map_file("truth", mock.truth["field"], units=unit),
            **spectrum_file(
                self.spectrum(), angular=table.angular, unit=unit, dimensions=table.dimensions
            ),
        }

    def _table(self) -> SpectrumTable | None:
        return self.users_table(dimensions=len(self._sides()))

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

    pixel: PositiveFloat = 5.0

    def _pixels(self, spin: int) -> Space:
        if self.nside:
            return Sphere(self.nside, lmax=self.lmax, spin=spin)
        return Grid((self.grid, self.grid), pixel=self.pixel * ARCMIN, spin=spin)

    def _patch(self, centre: tuple[float, float]) -> Geometry:
        shape = (self.grid, self.grid)
        return Geometry.sky(shape, self.pixel * ARCMIN, centre=centre, longitude_grows=True)


class CMB(SkyScenario):
    """The lensed temperature, or (Q, U), in uK."""

    assumable = (*COSMOLOGICAL, "noise", "uneven", "beam", "periodic", "pixel_window")

    noise: PositiveFloat | str | None = 20.0
    beam: NonNegativeFloat = 10.0
    polarised: bool = False
    #: Cut a patch from the sphere, up to `lmax` or else twice its Nyquist frequency.
    curved: bool = False

    @model_validator(mode="after")
    def _check_curved(self) -> Self:
        if self.curved and self.nside:
            raise ValueError("'curved' is for a patch, which is then not periodic. Drop nside.")
        return self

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
        files |= mock.map_file("mask", np.asarray(mock.observed))
        return files | spectrum_file(self.spectrum(), angular=True, unit="uK")

    def _signal(self, rng: np.random.Generator) -> tuple[Array, Array]:
        grid, spectrum = self.space(), self.spectrum()
        if not (self.curved and isinstance(grid, Grid)):
            return super()._signal(rng)
        lmax = self.lmax or min(last_multipole(spectrum, self.grid), int(2 * grid.nyquist))
        again = copy.deepcopy(rng)
        blurred = cmb_map(grid, spectrum, lmax=lmax, beam=self.fwhm(), rng=rng)
        return cmb_map(grid, spectrum, lmax=lmax, rng=again) if self.beam else blurred, blurred
