"""The mocks of one map: a Gaussian field, the CMB, and cosmic shear."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.observations.options import (
    MapOptions,
)
from refield.scenarios.commands.command import (
    Masked,
    MockCommand,
    arcmin_of,
    as_table,
    require_room,
)
from refield.support.errors import InputError
from refield.support.options import FileOrArray, Flag, Text

if TYPE_CHECKING:
    from refield.io.spectra import SpectrumTable
    from refield.scenarios.scenario import Mock, Scenario


class GaussianCommand(MapOptions, MockCommand):
    """A Gaussian field on a grid or HEALPix, with beam, noise and mask.

    Without --spectrum, the field is the CMB if the pixels are angles, linear matter in a 3-D box
    whose pixels are lengths, and otherwise a field of unit variance. Without --noise, the noise is
    a third of the field's standard deviation.
    """

    written = "data.fits mask.fits noise.fits truth.fits spectrum.txt"
    works_out = "grid dimensions spectrum_file mask_file scale index margin"

    shape: Annotated[
        Text | None,
        Flag("The number of pixels along each of 1 to 3 axes; 128,128 by default.", "NX,NY,NZ"),
    ] = None
    nside: Annotated[
        int | None, Field(ge=1), Flag("Make a HEALPix map of this nside, and not a grid.", "N")
    ] = None
    masked: Annotated[
        Masked, Flag("The share of the pixels that is hidden, unless --mask is given.", "SHARE")
    ] = 0.2
    noise: Annotated[
        FileOrArray,
        Flag("The standard deviation in each pixel: a number, a quantity (5uK) or a map.", "SIGMA"),
    ] = None
    beam: Annotated[Text | None, Flag("The width of a Gaussian beam, such as 5arcmin.", "FWHM")] = (
        None
    )
    pixel: Annotated[
        Text | None,
        Flag(
            "The side of a grid's pixels, such as 2Mpc/h; by default 2arcmin for a C_l, else 1.",
            "SIZE",
        ),
    ] = None
    unit: Annotated[
        str | None, Flag("The unit of the map; by default that of the spectrum.", "UNIT")
    ] = None
    lmax: Annotated[
        int | None,
        Field(ge=2),
        Flag("With --nside and --no-pixel-window: the highest multipole of the sky.", "L"),
    ] = None
    pixel_window: Annotated[
        bool, Flag("Let HEALPix pixels sample a sky that ends at lmax, and not average the sky.")
    ] = True

    def scenario(self) -> Scenario:
        from refield.observations.sizes import parse_shape

        if self.nside and (self.shape or self.pixel):
            raise InputError("Give --nside for HEALPix, or --shape and --pixel for a grid.")
        if self.lmax and not self.nside:
            raise InputError("--lmax is for HEALPix. Give --nside, or leave it out.")
        shape = self.shape or "128,128"
        sides = (12 * self.nside**2,) if self.nside else parse_shape(shape)
        require_room(16 * 8 * math.prod(sides))
        table = self.table(dimensions=len(sides))
        given: dict[str, Any] = {"nside": self.nside, "pixel_window": self.pixel_window}
        if self.nside:
            self.ignore("periodic", "--nside gives the full sky")
        else:
            pixel = self.pixel or ("2arcmin" if table and table.angular else "1")
            given = {"shape": shape, "pixel": pixel, "periodic": self.periodic}
            given |= {"little_h": self.little_h, "margin": "correlation"}
        table = table or _usual_spectrum(self.made("gaussian", **given))
        if self.nside and not self.pixel_window and table.spectrum.k[-1] < 3 * self.nside - 1:
            given["lmax"] = int(table.spectrum.k[-1])
        return self.made(
            "gaussian",
            table=table.in_unit(self.unit) if self.unit else table,
            noise=None if self.noise is None else str(self.noise),
            beam=self.beam or 0.0,
            masked=self.masked,
            mask_file=self.mask,
            **given | ({"lmax": self.lmax} if self.lmax else {}),
        )

    def summary(self, mock: Mock) -> list[str]:
        import numpy as np

        made: Any = mock.scenario
        noise = np.median((made.sigma(mock.truth, mock.observed) + 0 * mock.data)[mock.observed])
        return [
            f"Spectrum: {made.table.description}",
            f"{made.summary(mock)[0]}; the field scatters by {mock.truth['field'].std():.3g} and "
            "the "
            f"noise by {noise:.3g} {made.table.unit or ''}".rstrip(),
        ]


class CMBCommand(MockCommand):
    """The CMB of Planck 2015: a patch with a central hole, or the sky without the Galaxy."""

    own_defaults = "beam masked"
    works_out = (
        "spectrum_file omega_matter spectral_index pixel noise polarised periodic curved "
        "pixel_window footprint"
    )

    nside: Annotated[
        int | None,
        Field(ge=4, le=512),
        Flag("Make a HEALPix map of this nside, and not a patch.", "N"),
    ] = None
    grid: Annotated[
        int, Field(ge=16, le=2048), Flag("The number of pixels along a side of the patch.", "N")
    ] = 64
    size: Annotated[Text, Flag("The side of the patch.", "ANGLE")] = "10deg"
    depth: Annotated[float, Field(ge=1e-3), Flag("The level of the white noise, in uK arcmin.")] = (
        6.0
    )
    polarisation: Annotated[
        bool, Flag("Simulate Q and U in place of the temperature.", aliases=("polarised",))
    ] = False

    def file_names(self) -> list[str]:
        maps = [prefix + name for prefix in ("", "truth_") for name in self._components()]
        return [*(f"{name}.fits" for name in (*maps, "mask")), "spectrum.txt"]

    def scenario(self) -> Scenario:
        from refield.mocks.cmb import planck_2015_spectra

        lmax = 4000
        cosmology = self.model_dump(include={"sigma8", "w", "r"})
        spectra = planck_2015_spectra(lmax=lmax, spin=2 * self.polarisation, **cosmology)
        if self.nside:
            self.ignore("grid size", "--nside gives the full sky")
            pixel, given = _healpix_arcmin(self.nside), _galaxy_cut(self.nside, 15) | {"beam": 0}
        else:
            pixel = arcmin_of(self.size, "--size") / self.grid
            given = {"grid": self.grid, "pixel": pixel, "periodic": False, "curved": True}
            # A beam of 2.5 pixels leaves 1e-5 of the power at the Nyquist frequency to alias.
            beam = float(f"{2.5 * pixel:.3g}") if 180 * 60 / pixel < lmax else 0.0
            given |= {"beam": beam, "footprint": "square", "masked": 0.3**2}
        table = as_table(spectra, "the lensed CMB, from CAMB", angular=True, unit="uK")
        noise = float(f"{self.depth / pixel:.4g}")
        return self.made("cmb", table=table, noise=noise, polarised=self.polarisation, **given)

    def summary(self, mock: Mock) -> list[str]:
        made: Any = mock.scenario
        return [f"{made.summary(mock)[0]}, with {made.noise:g} uK of noise a pixel"]

    def _components(self) -> str:
        return "qu" if self.polarisation else "t"


class ShearCommand(MockCommand):
    """Gaussian cosmic shear of sources at redshift 1, with shape noise and a mask."""

    works_out = "noise periodic pixel_window footprint"
    own_defaults = "masked"

    grid: Annotated[
        int, Field(ge=16), Flag("The number of pixels along a side of the patch.", "N")
    ] = 64
    pixel: Annotated[Text, Flag("The side of a pixel, as an angle.", "SIZE")] = "2arcmin"
    nside: Annotated[
        int | None, Field(ge=4), Flag("Make HEALPix maps of this nside, and not a patch.", "N")
    ] = None
    density: Annotated[
        float, Field(ge=1e-6), Flag("The number of source galaxies per square arcminute.")
    ] = 30.0
    b_share: Annotated[
        float, Field(ge=0), Flag("The power of the B modes over that of the E modes.")
    ] = 0.0
    catalogue: Annotated[
        bool, Flag("Write a catalogue of ellipticities in place of the maps of a patch.")
    ] = False

    def file_names(self) -> list[str]:
        data = ["catalogue.fits"] if self.catalogue else ["g1.fits", "g2.fits"]
        return [*data, "truth.fits", "spectrum.txt"]

    def scenario(self) -> Scenario:
        if self.catalogue and self.nside:
            raise InputError("A mock catalogue covers a flat patch. Leave out --nside.")
        # A patch is cut from nine times as many pixels.
        require_room(1000 * (12 * self.nside**2 if self.nside else self.grid**2))
        if self.nside:
            self.ignore("grid pixel", "--nside gives the full sky")
            given = _galaxy_cut(self.nside, 20)
        else:
            given = {"grid": self.grid, "pixel": self._side(), "periodic": False}
            given["footprint"] = "stars"
        if self.catalogue:
            count = round(self.density * (self.grid * self._side()) ** 2)
            require_room(400 * count, f"{count} galaxies", "Lower --density.")
            return self.made("shear-catalogue", density=self.density, b_share=self.b_share, **given)
        noise = float(f"{0.26 / math.sqrt(self.density) / self._side():.4g}")
        return self.made("shear", noise=noise, b_share=self.b_share, **given)

    def summary(self, mock: Mock) -> list[str]:
        line = mock.scenario.summary(mock)[0]
        return [f"{line}, {self.density * self._side() ** 2:.3g} galaxies a pixel"]

    def _side(self) -> float:
        return _healpix_arcmin(self.nside) if self.nside else arcmin_of(self.pixel, "--pixel")


def _healpix_arcmin(nside: int) -> float:
    return 60 * math.degrees(math.sqrt(math.pi / 3) / nside)


def _galaxy_cut(nside: int, degrees: float) -> dict[str, Any]:
    masked = math.sin(math.radians(degrees))
    return {"nside": nside, "pixel_window": True, "footprint": "galaxy", "masked": masked}


def _usual_spectrum(pixels: Any) -> SpectrumTable:
    """The spectrum of a Gaussian mock that was given no table."""
    import numpy as np

    from refield.scenarios.scenario import matern_of_variance
    from refield.spectra.boltzmann import cmb_spectrum, matter_spectrum
    from refield.spectra.tabulated import TabulatedSpectrum

    grid, kind = pixels.space(), pixels.lengths()
    if pixels.nside or (kind, grid.ndim) == ("angle", 2):
        return as_table(cmb_spectrum(), "the lensed CMB, from CAMB", angular=True, unit="uK")
    if (kind, grid.ndim) == ("length", 3):
        return as_table(matter_spectrum(), "linear matter, from CAMB", angular=False, lengths=3)
    form = matern_of_variance(1.0, grid, 1 / (4 * grid.fundamental), -grid.ndim - 1)
    k = np.geomspace(grid.fundamental / 4, 2 * math.pi / min(grid.pixel), 200)
    spectrum, lengths = TabulatedSpectrum(k, form(k)), grid.ndim * (kind == "length")
    return as_table(spectrum, "Matern, of unit variance", angular=False, lengths=lengths)
