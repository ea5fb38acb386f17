"""Hard mocks of several fields: a fine sky, averaged into pixels, and read back from its files.

They share no transform, beam or frame of Q and U with the estimators.
"""

import math
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import yaml
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from refield.io.geometry import Geometry
from refield.io.results import File
from refield.mocks.correlated import exponentiated, gaussian_power
from refield.mocks.masks import galactic_mask, mask_hiding
from refield.mocks.outside import FlatSky, HealpySky, OutsideSky, SampledSky
from refield.observations.fields import SkyFields
from refield.scenarios.maps import ARCMIN
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.scenario import (
    COSMOLOGY,
    InACosmology,
    Mock,
    Share,
    Side,
    Streams,
    band_truths,
    on_disk,
)
from refield.spaces.fields import matrix_root
from refield.spaces.grid import Grid
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.boltzmann import cmb_spectrum, projected_spectra
from refield.spectra.cosmology import Origin
from refield.spectra.matrix import CrossTable, SpectrumMatrix, all_pairs
from refield.spectra.shear import lognormal_shift, shear_gain_at
from refield.spectra.tabulated import TabulatedSpectrum, with_origin
from refield.support.arrays import Array
from refield.support.errors import RefieldWarning
from refield.support.files import write_text
from refield.support.options import Flag


def _split(redshifts: Any) -> Any:
    return str(redshifts).split(",") if isinstance(redshifts, str | int | float) else redshifts


class FieldsScenario(InACosmology):
    """Correlated fields on HEALPix or on a flat map. With a `latitude`, the flat map is CAR."""

    nside: Annotated[
        PositiveInt | None, Flag("Make HEALPix maps of this nside, and not flat ones.", "N")
    ] = None
    grid: Annotated[Side, Flag("The number of pixels along a side of a flat map.", "N")] = 32
    pixel: Annotated[PositiveFloat, Flag("The side of a flat pixel.", "ANGLE", unit="arcmin")] = (
        10.0
    )
    latitude: Annotated[
        Annotated[float, Field(gt=-90, lt=90)] | None,
        Flag(
            "Make a CAR map that is centred on this latitude. Its pixels sample the sky.",
            "ANGLE",
            unit="deg",
        ),
    ] = None
    fineness: Annotated[
        int, Field(ge=2), Flag("The sky is drawn on pixels this many times smaller.", "N")
    ] = 8
    masked: Annotated[Share, Flag("The share of the pixels that is hidden.", "SHARE")] = 0.25

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        for key in self.model_fields_set & {"grid", "pixel", "latitude"} if self.nside else ():
            raise ValueError(f"'{key}' is for flat maps, and 'nside' for the sphere. Drop one.")
        if self.nside and (self.nside * self.fineness) & (self.nside * self.fineness - 1):
            raise ValueError("nside and fineness must be powers of 2.")
        if self.latitude is not None and abs(self.latitude) + self.grid * self.pixel / 120 > 90:
            raise ValueError("the CAR map runs beyond a pole.")
        return self

    @abstractmethod
    def fields(self) -> dict[str, int]:
        """The spin of each field, by its name."""

    @abstractmethod
    def spectra(self) -> dict[Any, Any]:
        """The auto and cross spectra, up to `last_multipole`."""

    @abstractmethod
    def origins(self) -> list[Origin | None]:
        """How CAMB gives the spectrum of each component, which its file does not say."""

    @abstractmethod
    def options(self, folder: Path) -> tuple[list[Path], dict[str, Any]]:
        """The arguments and the options with which the commands read its files."""

    def overruled(self) -> dict[str, str]:
        reason = "CAR pixels sample the sky"
        return super().overruled() | overruled_if(self.latitude is not None, "fineness", reason)

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        sources, options = self.options(folder)
        return command_line("bandpowers", *sources, **options)

    def summary(self, mock: Mock) -> list[str]:
        return [f"{', '.join(self.fields())} on {mock.geometry}, up to l = {self.last_multipole}"]

    @property
    def peak_bytes(self) -> float:
        return 200 * len(self.fields()) * self.fine.pixel_count

    @property
    def size(self) -> int:
        return 5 * len(self.fields()) * self.space.pixel_count * self.fineness

    @cached_property
    def space(self) -> Space:
        """The pixels of the data."""
        step, shape = self.pixel * ARCMIN, (self.grid, self.grid)
        if self.nside or self.latitude is None:
            return Sphere(self.nside) if self.nside else Grid(shape, pixel=step)
        first = math.radians(self.latitude) - step * (self.grid - 1) / 2
        return PlateCarree(shape, latitude=first, step=step)

    @cached_property
    def fine(self) -> Space:
        """The pixels on which the sky is drawn. A grid is twice as wide, to hide its period."""
        space = self.space
        if isinstance(space, Grid):
            return Grid([2 * self.grid * self.fineness] * 2, pixel=space.pixel[0] / self.fineness)
        if isinstance(space, Sphere):
            return Sphere(space.nside * self.fineness, lmax=2 * space.nside * self.fineness)
        assert isinstance(space, PlateCarree)
        return space.with_lmax(int(1.5 * np.pi / space.step[0]))

    @property
    def last_multipole(self) -> int:
        """The highest multipole of the simulated sky, and of its tables."""
        return int(self.fine.nyquist if isinstance(self.fine, Grid) else self.fine.lmax)  # type: ignore[attr-defined]

    @cached_property
    def geometry(self) -> Geometry:
        """Where the pixels lie: on a flat map, with east to the left."""
        space = self.space
        if isinstance(space, PlateCarree):
            return Geometry.plate_carree(
                space.pixel_shape, space.latitude, (space.step[0], -space.step[1])
            )
        if isinstance(space, Grid):
            return Geometry.sky(space.pixel_shape, space.pixel)
        return Geometry.healpix(self.nside or 0, "equatorial")

    def describe(self, mock: Mock) -> SkyFields:
        with on_disk(self.files(mock)) as folder:
            sources, options = self.options(folder)
            observation = SkyFields.from_files(*sources, **options)
        spectra = dict(observation.spectrum)
        for name, origin in zip(observation.spectra.names, self.origins(), strict=True):
            if origin:
                spectra[name] = with_origin(spectra[name].scaled(1), origin)
        return replace(observation, spectrum=spectra)

    @cached_property
    def _sky(self) -> OutsideSky:
        """The fine sky once more, as other codes than refield draw it."""
        fine, lmax = self.fine, int(self.fine.wavenumbers.max())
        if self.nside:
            return HealpySky(self.nside * self.fineness, lmax)
        if self.latitude is None:
            return FlatSky(fine.pixel_shape[0], fine.pixel_side)
        y, x = np.indices(fine.pixel_shape)
        longitude, latitude = np.radians(self.geometry.wcs.wcs_pix2world(x, y, 0))
        return SampledSky(longitude, latitude, lmax)

    def _modes(
        self, spectra: SpectrumMatrix, rng: np.random.Generator, shifts: Mapping[str, float]
    ) -> Array:
        """The modes of each component on the fine sky, whose own pixels are averages too."""
        sky, scalar = self._sky, self.fine
        # The corners of a fine grid lie beyond the tables, and are emptied.
        with warnings.catch_warnings(action="ignore", category=RefieldWarning):
            power, depths = gaussian_power(spectra, scalar, shifts)
        modes = sky.gaussian(matrix_root(power), rng)
        for n in np.flatnonzero(np.isfinite(depths)):
            gaussian = sky.scalars(modes[[n]])
            modes[[n]] = sky.modes_of(exponentiated(gaussian, scalar, power[n, n], depths[n]))
        return modes * (sky.ell <= self.last_multipole) * sky.window()

    def _averaged(self, maps: Array) -> Array:
        """From the fine pixels to those of the data."""
        if self.nside:
            import healpy

            return healpy.ud_grade(maps, self.nside)
        if self.latitude is not None:
            return maps
        side, parts = self.grid, self.fineness
        corner = maps[..., : side * parts, : side * parts]
        return corner.reshape(*maps.shape[:-2], side, parts, side, parts).mean(axis=(-3, -1))

    def _mask(self, rng: np.random.Generator) -> Array:
        if isinstance(self.space, Sphere):
            holes = mask_hiding(self.masked / 5, self.space, rng=rng)
            return holes & galactic_mask(self.space, math.asin(0.8 * self.masked))
        return mask_hiding(self.masked, Grid(self.space.pixel_shape), rng=rng)

    def _band_truths(self) -> dict[str, Any]:
        return band_truths(SpectrumMatrix(self.fields(), self.spectra()))

    def _table(self, spectra: SpectrumMatrix, columns: dict[str, Any], unit: str = "") -> File:
        """The file of the spectra. `columns` gives the pair of components of each column."""
        ell = np.unique(np.geomspace(2, self.last_multipole, 1500).round())
        matrix = spectra.at(ell)
        table = {"l": ell} | {name: matrix[pair] for name, pair in columns.items()}
        return File.of_table(table, units=dict.fromkeys(columns, unit) if unit else None)


class Stokes(FieldsScenario):
    """I, Q and U of the CMB, drawn finely and averaged into pixels, with hits and 1/f noise.

    It is a hard mock: the data are written to files, and read back as yours would be. Band powers
    are scored in units of the auto spectra.
    """

    quantities = "map_T map_Q map_U map_E map_B band_TT band_EE band_BB band_TE band_TB band_EB"
    written = "data.fits split.fits truth.fits hits.fits mask.fits spectrum.ecsv noise.ecsv"
    has_tensors = True
    assumable = ("amplitude", *COSMOLOGY, "noise", "knee", "beam")

    beam: Annotated[
        NonNegativeFloat, Flag("The FWHM of a Gaussian beam.", "ANGLE", unit="arcmin")
    ] = 0.0
    noise: Annotated[
        PositiveFloat,
        Flag(
            "The white noise of I at typical hits. Q and U have sqrt(2) times as much.",
            "DEPTH",
            unit="uK arcmin",
        ),
    ] = 10.0
    uneven: Annotated[float, Field(ge=1), Flag("The most hits over the fewest.")] = 4.0
    knee: Annotated[
        NonNegativeFloat, Flag("The l below which 1/f noise, falling as l^-2, dominates.", "L")
    ] = 0.0
    b_share: Annotated[
        NonNegativeFloat | None, Flag("BB over EE, in place of the BB of lensing.", "SHARE")
    ] = None
    splits: Annotated[bool, Flag("Make two maps of the same sky with independent noise.")] = False

    def fields(self) -> dict[str, int]:
        return {"T": 0, "P": 2}

    def spectra(self) -> dict[Any, Any]:
        found = {
            kind: cmb_spectrum(self.cosmology, kind=kind, lmax=self.last_multipole).scaled(
                self.amplitude
            )
            for kind in ("TT", "EE", "BB", "TE")
        }
        if self.b_share is not None:
            found["BB"] = found["EE"].scaled(self.b_share)
        return found

    def origins(self) -> list[Origin | None]:
        spectra = self.spectra()
        return [spectra[kind].origin for kind in ("TT", "EE", "BB")]

    @property
    def last_multipole(self) -> int:
        return min(super().last_multipole, 3000)

    def simulate(self, streams: Streams) -> Mock:
        sky, spectra = self._sky, SpectrumMatrix(self.fields(), self.spectra())
        modes = self._modes(spectra, streams("signal"), {})
        beams = [sky.beam(self.beam * ARCMIN, spin) for spin in (0, 2, 2)]
        maps, blurred = (self._averaged(_stokes(sky, x)) for x in (modes, modes * beams))
        potentials = self._averaged(sky.scalars(modes[1:] * (sky.ell > 0)))
        truths = zip("TQUEB", [*maps, *potentials], strict=True)

        survey, rng = streams("survey"), streams("noise")
        mask, ramp = self._mask(survey), np.linspace(-0.5, 0.5, self.space.pixel_count)
        hits = 1 + survey.poisson(100 * self.uneven**ramp).reshape(self.space.pixel_shape)
        sigma = np.multiply.outer([1, np.sqrt(2), np.sqrt(2)], self._noise_of_a_hit / np.sqrt(hits))
        data = [
            blurred + self._drifts(rng) + sigma * rng.standard_normal(sigma.shape)
            for _ in range(1 + self.splits)
        ]
        truth = {f"map_{name}": values for name, values in truths} | self._band_truths()
        return Mock(self, np.where(mask, data, np.nan), truth, self.geometry, mask, {"hits": hits})

    def files(self, mock: Mock) -> dict[str, File]:
        def stokes(maps: Any) -> File:
            options: dict[str, Any] = {"units": "uK", "header": {"POLCCONV": "COSMO"}}
            return File.of_maps(dict(zip("IQUEB", maps, strict=False)), self.geometry, **options)

        files = {
            name: stokes(maps)
            for name, maps in zip(("data.fits", "split.fits"), mock.data, strict=False)
        }
        files["truth.fits"] = stokes([mock.truth[f"map_{name}"] for name in "TQUEB"])
        files |= mock.map_file("hits", mock.extras["hits"]) | mock.map_file(
            "mask", np.asarray(mock.observed)
        )
        pairs = {"TT": (0, 0), "EE": (1, 1), "BB": (2, 2), "TE": (0, 1)}
        files["spectrum.ecsv"] = self._table(
            SpectrumMatrix(self.fields(), self.spectra()),
            {f"Cl_{name}": at for name, at in pairs.items()},
            "uK2",
        )
        if self.knee:
            table = self._drift_spectrum
            files["noise.ecsv"] = File.of_table({"l": table.k, "C_l": table.power})
        return files

    def options(self, folder: Path) -> tuple[list[Path], dict[str, Any]]:
        noise = self._noise_of_a_hit
        options = {
            "stokes": "IQU",
            "spectrum": folder / "spectrum.ecsv",
            "mask": folder / "mask.fits",
        }
        options |= {
            "noise": f"{noise:.6g}",
            "noise2": f"{noise * np.sqrt(2):.6g}",
            "hits": folder / "hits.fits",
        }
        more = {
            "beam": self.beam and f"{self.beam:g}arcmin",
            "noise_spectrum": self.knee and folder / "noise.ecsv",
            "cross": self.splits and folder / "split.fits",
            "pixel_window": not self.space.curved,
        }
        return [folder / "data.fits"], options | {key: x for key, x in more.items() if x}

    @property
    def _noise_of_a_hit(self) -> float:
        return 10 * self.noise * ARCMIN / math.sqrt(self.space.pixel_volume)

    @property
    def _drift_spectrum(self) -> TabulatedSpectrum:
        ell = np.array([2.0, 10 * self.last_multipole])
        return TabulatedSpectrum(ell, (self.noise * ARCMIN * self.knee / ell) ** 2)

    def _drifts(self, rng: np.random.Generator) -> Array | float:
        """The 1/f noise, which arises in the map and so is not averaged."""
        if not self.knee:
            return 0.0
        sky = self._sky
        if self.nside:
            sky = HealpySky(self.nside, 3 * self.nside - 1)
        elif self.latitude is None:
            sky = FlatSky(2 * self.grid, self.space.pixel_side)
        power = self._drift_spectrum(np.maximum(sky.ell, 2)) * (sky.ell >= 2)
        if self.latitude is not None:
            power *= sky.ell <= math.sqrt(4 * np.pi / self.space.pixel_volume)
        maps = _stokes(sky, np.sqrt(power) * sky.white(3, rng))
        return maps if self.nside else maps[:, : self.grid, : self.grid]


def _stokes(sky: OutsideSky, modes: Array) -> Array:
    """I, Q and U in HEALPix's convention, from the modes of T, E and B."""
    return np.concatenate([sky.scalars(modes[:1]), sky.stokes(modes[1], modes[2])])


class Tomography(FieldsScenario):
    """A shear catalogue in redshift bins, from lognormal fields; on HEALPix with lens galaxies.

    It is a hard mock, as stokes is. Its sources are clustered, and its footprint cuts through the
    pixels. It has a truth for each spectrum, but none for maps.
    """

    quantities = "band_<spectrum>"
    written = "shapes.fits lenses.fits mask.fits spectra.ecsv fields.yaml"
    refused = "latitude"
    assumable = ("amplitude", *COSMOLOGY)

    pixel: Annotated[PositiveFloat, Flag("The side of a flat pixel.", "ANGLE", unit="arcmin")] = 5.0
    source_redshifts: Annotated[
        tuple[PositiveFloat, ...],
        BeforeValidator(_split),
        Field(min_length=1),
        Flag(
            "The redshift of the sources in each bin. In a sweep, write them as text or as a list "
            "of lists.",
            "Z,Z",
        ),
    ] = (0.6, 1.2)
    lens_redshift: Annotated[
        Annotated[float, Field(gt=0.1)] | None,
        Flag(
            "That of the lens galaxies, which fill a slab 0.2 deep; null for none. A flat map has "
            "none.",
            "Z",
        ),
    ] = 0.4
    lognormal: Annotated[bool, Flag("Draw Gaussian fields in place of lognormal ones.")] = True
    sources: Annotated[
        PositiveFloat, Flag("The mean number of sources in a pixel, for each bin.", "N")
    ] = 30.0
    lenses: Annotated[PositiveFloat, Flag("The mean number of lens galaxies in a pixel.", "N")] = (
        300.0
    )
    shape_noise: Annotated[
        PositiveFloat, Flag("The standard deviation of one component of the ellipticity.", "SIGMA")
    ] = 0.26
    clustering: Annotated[
        NonNegativeFloat,
        Flag(
            "The rms of the logarithm of the sources' density, which is independent of the lenses."
        ),
    ] = 0.5
    shear_bias: Annotated[
        float,
        Field(gt=-0.4, lt=0.4),
        Flag("The multiplicative bias of each shape is drawn between 0 and twice this."),
    ] = -0.1

    @model_validator(mode="before")
    @classmethod
    def _no_lenses_if_flat(cls, values: Any) -> Any:
        flat = isinstance(values, dict) and not values.get("nside")
        return {"lens_redshift": None} | values if flat else values

    @model_validator(mode="after")
    def _not_car(self) -> Self:
        if self.latitude is not None:
            raise ValueError(
                "a catalogue is binned on HEALPix or a tangent plane. Drop 'latitude'."
            )
        if self.lens_redshift and not self.nside:
            raise ValueError("galaxies are counted on HEALPix. Give nside, or lens_redshift: null.")
        if not self.lens_redshift and len(self.source_redshifts) < 2:
            raise ValueError("this mock has several fields. Give two source_redshifts, or lenses.")
        return self

    def overruled(self) -> dict[str, str]:
        reason = "there is no lens_redshift"
        return super().overruled() | overruled_if(not self.lens_redshift, "lenses", reason)

    def fields(self) -> dict[str, int]:
        count = len(self.source_redshifts)
        shears = {"shear" + (f"_{n + 1}" if count > 1 else ""): 2 for n in range(count)}
        return shears | ({"galaxies": 0} if self.lens_redshift else {})

    def spectra(self) -> dict[Any, Any]:
        """Those of the shear, which at low l has less power than the convergence."""
        return self._spectra(of_shear=True)

    def origins(self) -> list[Origin | None]:
        origins: list[Origin | None] = []
        for redshift in self.source_redshifts:
            origins += [Origin("convergence", self.cosmology, redshift, self.amplitude), None]
        if self.lens_redshift:
            origins.append(Origin("density", self.cosmology, self.lens_redshift, self.amplitude))
        return origins

    def _spectra(self, *, of_shear: bool) -> dict[Any, Any]:
        ell, matrix = projected_spectra(
            self.source_redshifts, lens_redshift=self.lens_redshift, cosmology=self.cosmology
        )
        names, end = list(self.fields()), self.last_multipole
        k = np.append(ell[ell < end], end)
        rows = self.amplitude * np.apply_along_axis(lambda row: np.interp(k, ell, row), 2, matrix)
        if of_shear:
            gains = np.array([self._shear_gain(k) ** (spin / 2) for spin in self.fields().values()])
            rows *= gains * gains[:, None]
        return {
            (names[f], names[g]): (TabulatedSpectrum if f == g else CrossTable)(k, rows[f, g])
            for f, g in all_pairs(len(names))
        }

    def _shear_gain(self, ell: Array) -> Array:
        """The modes of the shear over those of the convergence."""
        return shear_gain_at(np.maximum(ell, 2.0)) if self.nside else np.ones(ell.shape)

    def simulate(self, streams: Streams) -> Mock:
        sky, rng, names = self._sky, streams("noise"), list(self.fields())
        depths = [*map(lognormal_shift, self.source_redshifts), 1]
        shifts = dict(zip(names, depths, strict=False)) if self.lognormal else {}
        scalars = SpectrumMatrix(dict.fromkeys(names, 0), self._spectra(of_shear=False))
        modes = self._modes(scalars, streams("signal"), shifts)
        footprint = self._footprint(streams("survey"))
        bins = [
            self._shapes(self._shear_gain(sky.ell) * kappa, footprint, rng)
            for kappa in modes[: len(self.source_redshifts)]
        ]
        shapes = {key: np.concatenate([each[key] for each in bins]) for key in bins[0]}
        counts = [len(each["ra"]) for each in bins]
        shapes["bin"] = np.repeat(np.arange(len(bins)) + 1, counts)
        extras: dict[str, Any] = {"shapes": shapes, "mask": footprint}
        if self.lens_redshift:
            rate = self.lenses / self.fineness**2 * np.maximum(1 + sky.scalars(modes[-1:])[0], 0)
            found = rng.poisson(rate * footprint)
            extras["lenses"] = self._places(np.repeat(np.arange(found.size), found))
        return Mock(self, shapes, self._band_truths(), self.geometry, None, extras)

    def files(self, mock: Mock) -> dict[str, File]:
        spectra = self.spectra()
        matrix = SpectrumMatrix(self.fields(), spectra)
        columns = {f"{a}_x_{b}": (matrix.first[a], matrix.first[b]) for a, b in spectra}
        files = {
            "shapes.fits": File.of_table(mock.extras["shapes"]),
            "spectra.ecsv": self._table(matrix, columns),
        }
        shears = [f"{name}_x_{name}" for name, spin in self.fields().items() if spin]
        pixels = {"nside": self.nside} if self.nside else {"pixel": f"{self.pixel:g}arcmin"}
        entries: dict[str, Any] = {
            "shear": {"catalogue": "shapes.fits", "spectrum_column": ",".join(shears)}
        }
        if self.lens_redshift:
            files["lenses.fits"] = File.of_table(mock.extras["lenses"])
            fine = Geometry.healpix((self.nside or 0) * self.fineness, "equatorial")
            files["mask.fits"] = File.of_maps({"MASK": 1.0 * mock.extras["mask"]}, fine)
            entries["galaxies"] = {"catalogue": "lenses.fits", "mask": "mask.fits"}
            entries["galaxies"]["spectrum_column"] = "galaxies_x_galaxies"
        crosses = {f"{a} x {b}": {"column": f"{a}_x_{b}"} for a, b in spectra if a != b}
        listed = {"spectrum": "spectra.ecsv", "spectrum_kind": "cl", **pixels}
        text = yaml.safe_dump(listed | {"fields": entries, "spectra": crosses}, sort_keys=False)
        return files | {"fields.yaml": File(_write_list, {"text": text})}

    def options(self, folder: Path) -> tuple[list[Path], dict[str, Any]]:
        return [], {"fields": folder / "fields.yaml"}

    def _footprint(self, rng: np.random.Generator) -> Array:
        """On the fine pixels: holes about a pixel of the data wide; on the sphere also a band."""
        blobs = self._blobs(self.space.pixel_side / 3, rng)
        if self.nside:
            band = galactic_mask(Sphere(self.nside * self.fineness), math.asin(0.6 * self.masked))
            hidden = 0.4 * self.masked / (1 - 0.6 * self.masked)
            return band & (blobs >= np.quantile(blobs, hidden))
        inside = np.indices(blobs.shape).max(axis=0) < self.grid * self.fineness
        return inside & (blobs >= np.quantile(blobs, self.masked))

    def _blobs(self, width: float, rng: np.random.Generator) -> Array:
        """A Gaussian field of unit variance on the fine pixels, which is smooth over this width."""
        sky = self._sky
        field = sky.scalars(sky.white(1, rng) * np.exp(-((sky.ell * width) ** 2) / 2))[0]
        return (field - field.mean()) / field.std()

    def _places(self, pixels: Array) -> dict[str, Array]:
        """The right ascension and declination of the centres of these fine pixels."""
        if self.nside:
            import healpy

            ra, dec = healpy.pix2ang(self.nside * self.fineness, pixels, lonlat=True)
        else:
            y, x = (np.array(np.unravel_index(pixels, self.fine.pixel_shape)) + 0.5) / self.fineness
            ra, dec = self.geometry.wcs.wcs_pix2world(x - 0.5, y - 0.5, 0)
        return {"ra": ra, "dec": dec}

    def _shapes(self, e: Array, footprint: Array, rng: np.random.Generator) -> dict[str, Array]:
        shear, side = self._sky.stokes(e, 0 * e), self.space.pixel_side
        density = footprint * np.exp(self.clustering * self._blobs(side / 4, rng))
        count = round(self.sources * footprint.sum() / self.fineness**2)
        pixels = rng.choice(density.size, count, p=density.ravel() / density.sum())
        weight, bias = (
            rng.uniform(0.3, 1, pixels.size),
            rng.uniform(0, 2, pixels.size) * self.shear_bias,
        )
        # A catalogue counts angles from the east to the north: a quarter turn from HEALPix's.
        e = -shear.reshape(2, -1)[:, pixels] * (1 + bias)
        e += self.shape_noise * np.sqrt(0.65 / weight) * rng.standard_normal(e.shape)
        return self._places(pixels) | {"e1": e[0], "e2": e[1], "weight": weight, "m": bias}


def _write_list(path: Path, text: str, header: Any = None) -> None:
    write_text(path, text)
