"""Weak lensing, as maps of the shear or as a catalogue of galaxies."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from refield.io.geometry import Geometry
from refield.io.results import File
from refield.io.spectra import SpectrumTable
from refield.mocks.shear import lensing_field, shear_catalogue
from refield.observations.shear import Shear
from refield.scenarios.maps import ARCMIN, SkyScenario
from refield.scenarios.parameters import command_line, overruled_if
from refield.scenarios.scenario import COSMOLOGICAL, TABLE_RULES, Mock, Streams, spectrum_file
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.boltzmann import convergence_spectrum
from refield.spectra.shear import lognormal_shift
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.options import Flag

#: RA and Dec of a patch.
_CENTRE = (150.0, 2.0)
_FEWEST_GALAXIES = 4


class Lensing(SkyScenario):
    """Maps of the cosmic shear of sources at one redshift."""

    observation = Shear
    quantities = "kappa kappa_b peaks band_amplitude band_mode noise_free_map"
    assumable: ClassVar[tuple[str, ...]] = (
        *COSMOLOGICAL,
        "source_redshift",
        "noise",
        "uneven",
        "periodic",
        "pixel_window",
    )

    # 30 galaxies a square arcminute, each with a shape noise of 0.26.
    noise: Annotated[
        PositiveFloat | str | None,
        Flag(
            "The standard deviation in each pixel, or a map of it. The default is that of 30 "
            "galaxies a square arcminute in pixels of 5 arcmin, and does not follow the pixel.",
            "SIGMA",
        ),
    ] = 0.0095
    source_redshift: Annotated[PositiveFloat, Flag("The redshift of the sources.", "Z")] = 1.0
    b_share: Annotated[NonNegativeFloat, Flag("The power of B over that of E.", "SHARE")] = 0.0
    truth: Annotated[
        Literal["gaussian", "lognormal"],
        Flag("The convergence. A lognormal one has the shift that suits the sources' redshift."),
    ] = "gaussian"

    def overruled(self) -> dict[str, str]:
        unused = self.has_table and self.truth == "gaussian"
        return super().overruled() | overruled_if(unused, "source_redshift", TABLE_RULES)

    def space(self) -> Space:
        return self._pixels(2)

    def geometry(self) -> Geometry:
        return Geometry.healpix(self.nside) if self.nside else self._patch(_CENTRE)

    def spectrum(self) -> Any:
        table = self.users_table()
        redshift = self.source_redshift
        e = (
            table.spectrum
            if table
            else convergence_spectrum(self.cosmology, source_redshift=redshift)
        )
        e = e.scaled(self.amplitude)
        return (e, e.scaled(self.b_share)) if self.b_share else e

    def simulate(self, streams: Streams) -> Mock:
        mask, rng = self._mask(streams("survey")), streams("signal")
        space, spectrum, above = self.space(), self.spectrum(), np.zeros((2, 2))
        sky = self._sky(space) if isinstance(space, Sphere) and self.pixel_window else None
        if sky:
            space, spectrum = sky.space, tuple(sky.spectrum)
        shift = lognormal_shift(self.source_redshift) if self.truth == "lognormal" else None
        lens = lensing_field(space, spectrum, periodic=self.periodic, shift=shift, rng=rng)
        if sky:
            # The convergence of the sky above lmax has the power of both components.
            above = np.stack([sky.draw_unresolved(rng)[0] for _ in range(2)])
            above[0] *= np.sqrt(np.array([[2.0], [2 * self.b_share]]) / (1 + self.b_share))
        kappa = lens.kappa_e + above[0, 0]
        maps: dict[str, Any] = {"kappa": kappa, "kappa_b": lens.kappa_b + above[0, 1]}
        maps["peaks"] = lambda _: kappa  # An estimator chooses their pixels.
        return self._observed(
            lens.shear + above[1] if sky else lens.shear, maps, mask, streams("noise")
        )

    def files(self, mock: Mock) -> dict[str, File]:
        truth = {"KAPPA_E": mock.truth["kappa"], "KAPPA_B": mock.truth["kappa_b"]}
        files = self._data_files(mock) | {"truth.fits": File.of_maps(truth, mock.geometry)}
        return files | spectrum_file(self.spectrum(), angular=True)

    def _data_files(self, mock: Mock) -> dict[str, File]:
        maps = mock.map_file("g1", mock.data[0]) | mock.map_file("g2", mock.data[1])
        return maps | self._noise_file(mock)

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        maps = folder / "g1.fits", folder / "g2.fits"
        return command_line("shear", *maps, **self._flags(folder), b_modes=bool(self.b_share))


class LensedGalaxies(Lensing):
    """The same shear on a flat patch, as a catalogue of ellipticities and weights.

    They are binned as yours would be, which also measures the noise.
    """

    assumable = (*COSMOLOGICAL, "source_redshift", "periodic")

    density: Annotated[
        PositiveFloat, Flag("The number density of the sources.", unit="arcmin^-2")
    ] = 2.0
    shape_noise: Annotated[
        PositiveFloat, Flag("The standard deviation of one component of the ellipticity.", "SIGMA")
    ] = 0.26

    refused = "nside noise uneven pixel_window lmax sky_fraction"

    @model_validator(mode="after")
    def _check_catalogue(self) -> Self:
        for key in self.model_fields_set & {"nside", "noise", "uneven"}:
            raise ValueError(f"a catalogue is flat, and sets its own noise. Drop '{key}'.")
        return self

    def check_scorable(self) -> None:
        if self.density * self.pixel**2 < _FEWEST_GALAXIES:
            raise InputError(f"A pixel needs {_FEWEST_GALAXIES} galaxies. Raise density or pixel.")

    def describe(self, mock: Mock) -> Shear:
        e, b = self.spectrum() if self.b_share else (self.spectrum(), None)
        table = SpectrumTable(e, b, True, None, None, "the mock's")
        options = {"pixel": f"{self.pixel}arcmin", "spectrum": table, "periodic": self.periodic}
        try:
            return Shear.from_catalogue(mock.data, mask=mock.observed, **options)
        except InputError as error:
            raise InputError(f"The mock's galaxies do not fill its map: {error}") from None

    def _measure(
        self, signal: Array, maps: dict[str, Array], mask: Array, rng: np.random.Generator
    ) -> tuple[Any, Array]:
        # Binning takes its frame from the outermost galaxies, so holes are cut from the map.
        hidden = None if self._cut else mask
        return shear_catalogue(
            signal,
            Grid(mask.shape, pixel=self.pixel * ARCMIN, spin=2),
            galaxies=round(self.density * (self.grid * self.pixel) ** 2),
            centre=_CENTRE,
            shape_noise=self.shape_noise,
            mask=hidden,
            rng=rng,
        ), mask

    def _data_files(self, mock: Mock) -> dict[str, File]:
        files = {"catalogue.fits": File.of_table(mock.data, units={"ra": "deg", "dec": "deg"})}
        return files | (mock.map_file("mask", np.asarray(mock.observed)) if self._cut else {})

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        return command_line(
            "shear",
            folder / "catalogue.fits",
            pixel=f"{self.pixel:g}arcmin",
            mask=self._cut and folder / "mask.fits",
            spectrum=folder / "spectrum.txt",
            periodic=self.periodic,
            b_modes=bool(self.b_share),
        )

    @property
    def _cut(self) -> bool:
        """Whether the mask is cut from the binned map, and not from the catalogue."""
        return self.footprint != "stars"
