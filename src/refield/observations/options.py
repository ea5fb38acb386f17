"""What each kind of observation takes besides its data: keywords of ``from_files``, and flags."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field

from refield.support.errors import InputError, suggest
from refield.support.files import is_file_name
from refield.support.limits import MOST_NSIDE
from refield.support.options import FileOrArray, Flag, Options, Text
from refield.support.quantities import OMEGA_MATTER

if TYPE_CHECKING:
    from refield.io.spectra import SpectrumTable
    from refield.operators.density.bias import PowerLawBias
    from refield.support.arrays import Array


OmegaMatter = Annotated[
    float, Field(gt=0, le=1), Flag("Omega_m of flat LCDM; it gives distances and f = X^0.55.")
]
Columns = Annotated[
    str | dict[str, str] | None,
    Flag("Name the columns that have no usual heading.", "ROLE=NAME,..."),
]
Periodic = Annotated[bool, Flag("Opposite edges meet, as in a simulation: do not pad.")]
#: One file or array, or a list of them.
Several = Annotated[
    list[FileOrArray] | None,
    BeforeValidator(lambda x: x if x is None or isinstance(x, list) else [x]),
]
Mask = Annotated[FileOrArray, Flag("1 where there is data, 0 elsewhere.", "MAP")]


class SpectrumOptions(Options):
    """A spectrum table, and how to read it."""

    spectrum: Annotated[FileOrArray, Flag("The power spectrum: CAMB, CLASS or plain.", "TABLE")] = (
        None
    )
    spectrum_kind: Annotated[str | None, Flag("What a plain table holds.", "pk|cl|dl")] = None
    spectrum_unit: Annotated[
        str | None,
        Flag(
            "The unit of power, such as uK^2. By default the table's, else the map's squared.",
            "UNIT",
        ),
    ] = None
    spectrum_column: Annotated[
        Text | None,
        Flag("The power's column, by name or number. By default TT; for spin 2, EE,BB.", "NAME"),
    ] = None
    little_h: Annotated[float | None, Flag("Converts Mpc to Mpc/h; 0.6736 by default.", "H")] = None

    def table(
        self, *, dimensions: int = 3, spin: int = 0, needed: float = math.inf, tracer: str = ""
    ) -> "SpectrumTable | None":
        """The table, if one was given; the arguments are those of `refield.io.read_spectrum`.

        `tracer` is ``shear`` or ``galaxies``, if the field is known to be that.
        """
        from refield.io.spectra import SpectrumTable, read_spectrum, tracer_column
        from refield.io.tables.formats import open_table

        if self.spectrum is None or isinstance(self.spectrum, SpectrumTable):
            self.ignore("spectrum_kind spectrum_unit spectrum_column", "no spectrum is read")
            return self.spectrum
        if not is_file_name(self.spectrum):
            raise InputError("Give the spectrum as a file, or as a table from read_spectrum.")
        table, column = open_table(self.spectrum), self.spectrum_column
        if tracer and column is None:
            column = tracer_column(table, tracer)
        return read_spectrum(
            table,
            kind=self.spectrum_kind,
            column=column,
            unit=self.spectrum_unit,
            h=self.little_h,
            dimensions=dimensions,
            spin=spin,
            needed=needed,
        )


class MapOptions(SpectrumOptions):
    """How a map was observed."""

    noise: Annotated[
        FileOrArray,
        Flag(
            "The noise per pixel: a number, 5uK or a map. Or a depth, such as 30uK-arcmin.", "SIGMA"
        ),
    ] = None
    mask: Mask = None
    beam: Annotated[
        Text | None,
        Flag("The FWHM of a Gaussian beam, such as 5arcmin; or a table of b_l.", "FWHM|TABLE"),
    ] = None
    pixel: Annotated[
        Text | None,
        Flag(
            "A pixel's side, such as 0.29arcmin or 2Mpc/h, or x,y,z. By default the WCS's.", "SIZE"
        ),
    ] = None
    unit: Annotated[str | None, Flag("The map's unit, if its file has none.", "UNIT")] = None
    periodic: Periodic = False
    lmax: Annotated[
        int | None,
        Field(ge=2),
        Flag("The highest multipole on HEALPix (by default 3 nside - 1 or 4 nside) or CAR.", "L"),
    ] = None
    pixel_window: Annotated[
        bool | None,
        Flag(
            "Pixels are averages of the sky, and not samples. The default for HEALPix, and for the "
            "band powers of a catalogue."
        ),
    ] = None


class PairOptions(MapOptions):
    """How one map, or the two of a spin-2 field, were observed."""

    noise_kind: Annotated[
        Literal["sigma", "variance", "ivar"] | None,
        Flag(
            "What the noise is; by default as its unit or name says, or else a standard deviation."
        ),
    ] = None
    hits: Annotated[
        FileOrArray, Flag("The hits in each pixel. --noise is then that of one hit.", "MAP")
    ] = None
    noise_spectrum: Annotated[
        FileOrArray, Flag("The spectrum of correlated noise, which adds to --noise.", "TABLE")
    ] = None
    template: Annotated[
        Several,
        Flag(
            "A contaminant whose amplitude is marginalised. It may be repeated.",
            "MAP",
            repeated=True,
        ),
    ] = None
    noise2: Annotated[
        FileOrArray, Flag("The noise of the second map, or with --stokes of Q and U.", "SIGMA")
    ] = None
    pol_convention: Annotated[
        Literal["cosmo", "iau"] | None,
        Flag("The convention of Q and U, where the header does not say."),
    ] = None


class StokesOptions(PairOptions):
    """How the Stokes parameters of one file were observed, or the fields that a file lists."""

    stokes: Annotated[
        Annotated[Literal["I", "QU", "IQU"], BeforeValidator(lambda x: str(x).upper())] | None,
        Flag("The Stokes parameters to take from the file.", "I|QU|IQU"),
    ] = None
    fields: Annotated[
        FileOrArray, Flag("In place of a map: named fields or channels, with options.", "FILE.yaml")
    ] = None


class ShearOptions(PairOptions):
    """How shear maps were observed, or how to bin a catalogue."""

    flip_e1: Annotated[bool, Flag("Change the sign of g1.")] = False
    flip_e2: Annotated[bool, Flag("Change the sign of g2.")] = False
    nside: Annotated[
        int | None,
        Field(ge=1, le=MOST_NSIDE),
        Flag("Bin a catalogue in HEALPix, not by --pixel.", "N"),
    ] = None
    columns: Columns = None


class SpectraOptions(StokesOptions, ShearOptions):
    """All that band powers can be measured from."""

    cross: Annotated[
        Several,
        Flag(
            "The same sky with independent noise, which then causes no bias.", "MAP", repeated=True
        ),
    ] = None
    nz: Annotated[
        FileOrArray,
        Flag("For a SACC file: a column of redshift, and n(z) of each redshift bin.", "TABLE"),
    ] = None
    cross_noise: Annotated[
        FileOrArray, Flag("The noise of --cross; by default --noise.", "SIGMA")
    ] = None
    cross_mask: Annotated[FileOrArray, Flag("The mask of --cross; by default --mask.", "MAP")] = (
        None
    )
    cross_beam: Annotated[
        Text | None, Flag("The beam of --cross; by default --beam.", "FWHM|TABLE")
    ] = None


class TracerOptions(SpectrumOptions):
    """How galaxies trace matter."""

    bias: Annotated[float, Flag("The galaxies' bias.", "B")] = 1.0
    bias_model: Annotated[
        str, Flag("1 + B delta, or in proportion to (1 + delta)^B.", "linear|power-law")
    ] = "linear"
    omega_matter: OmegaMatter = OMEGA_MATTER
    pixel_window: Annotated[
        bool, Flag("The spectrum is that of the cells' values as they stand.")
    ] = True


def bias_of(factor: "Array | float", model: str) -> "Array | float | PowerLawBias":
    """The bias, as mocks and estimators take it."""
    from refield.operators.density.bias import PowerLawBias

    if model not in (models := ("linear", "power-law")):
        raise InputError(f"--bias-model {model}: unknown. {suggest(model, models)}")
    checked = PowerLawBias(factor)
    return checked if model == "power-law" else checked.index


class SurveyOptions(TracerOptions):
    """Where the galaxies are counted, and what share of them was seen."""

    bias: Annotated[
        FileOrArray, Flag("The galaxies' bias; or columns of redshift and bias.", "B|TABLE")
    ] = 1.0
    box: Annotated[
        Text | None, Flag("The side, such as 500Mpc/h; three as x,y,z; or 'fit'.", "SIZE")
    ] = None
    grid: Annotated[
        int | None,
        Field(ge=2),
        Flag("For a catalogue, the cells along the longest side; 64 by default.", "N"),
    ] = None
    periodic: Periodic = False
    completeness: Annotated[
        FileOrArray, Flag("The share of galaxies seen in each cell.", "MAP")
    ] = None
    mask: Annotated[
        FileOrArray, Flag("1 where there is data: on the cells, or HEALPix.", "MAP")
    ] = None
    randoms: Annotated[FileOrArray, Flag("Unclustered points that fill the survey.", "TABLE")] = (
        None
    )
    selection: Annotated[
        FileOrArray,
        Flag(
            "Completeness against distance, or 'uniform'. On the sky it is fitted by default.",
            "TABLE",
        ),
    ] = None
    columns: Columns = None
    mean_count: Annotated[
        float | None, Flag("Galaxies in a complete cell; else estimated.", "N")
    ] = None
    redshift: Annotated[
        float | None,
        Field(ge=0, le=10),
        Flag("The epoch of growth and default spectrum; else the galaxies' mean, or 0.", "Z"),
    ] = None
    frame: Annotated[
        Literal["helio", "cmb"] | None,
        Flag("The frame of the redshifts. Heliocentric ones are moved to that of the CMB."),
    ] = None


class FlowOptions(SpectrumOptions):
    """Which objects to use, the theory of their velocities, and the cube of the fields."""

    frame: Annotated[
        Literal["helio", "cmb"] | None,
        Flag("The frame of the redshifts; by default as their column is named."),
    ] = None
    min_cz: Annotated[
        Text | None,
        Flag(
            "The least cz in the CMB frame; by default 1000km/s for distances, and else 0.",
            "SPEED",
        ),
    ] = None
    max_cz: Annotated[Text | None, Flag("Leave out more distant objects.", "SPEED")] = None
    dispersion: Annotated[Text, Flag("Velocities beyond linear theory.", "SPEED")] = "250km/s"
    omega_matter: OmegaMatter = OMEGA_MATTER
    smooth: Annotated[
        Text, Flag("The Gaussian that smooths the fields.", "SIGMA", aliases=("smoothing",))
    ] = "9Mpc/h"
    radius: Annotated[
        Text | None, Flag("Half the cube's side; by default the median depth.", "SIZE")
    ] = None
    grid: Annotated[
        int | None,
        Field(ge=2),
        Flag("Cells along a side; by default two for each smoothing length, up to 64.", "N"),
    ] = None
    columns: Columns = None


class DistanceOptions(FlowOptions):
    """The further options of a catalogue that may hold distance moduli."""

    h0: Annotated[
        float | None, Flag("For moduli, in km/s/Mpc; by default it is marginalised.", "H0")
    ] = None
    covariance: Annotated[
        FileOrArray,
        Flag("The measurements' covariance, with a row for each in the catalogue.", "FILE"),
    ] = None
    placement: Annotated[
        Literal["flow", "redshift"],
        Flag("Put objects where the flow of the others says, or at their redshifts."),
    ] = "flow"


class InstrumentOptions(Options):
    """How photons were observed."""

    psf: Annotated[
        Several,
        Flag(
            "The PSF: a FWHM (0.2arcmin, 2pix), an image or a radial table; 0 for none.",
            "FWHM|FILE",
            repeated=True,
        ),
    ] = None
    psf_centre: Annotated[str | None, Flag("The source's place in a PSF image, from 0.", "X,Y")] = (
        None
    )
    psf_unit: Annotated[
        str | None, Flag("The unit of a radial table's radii: deg, arcsec or pix.", "UNIT")
    ] = None
    psf_pixel: Annotated[
        Text | None, Flag("The pixel of a finer PSF image without a WCS, such as 0.25pix.", "SIZE")
    ] = None
    exposure: Annotated[
        Several, Flag("Counts for a unit of flux; 0 masks. Default: 1.", "MAP|X", repeated=True)
    ] = None
    background: Annotated[Several, Flag("Known counts in each pixel.", "MAP|X", repeated=True)] = (
        None
    )
    mask: Annotated[Several, Flag("1 where there is data.", "MAP", repeated=True)] = None
    energy: Annotated[
        str | None,
        Flag("The range of energy, such as 10GeV,50GeV. By default a whole cube.", "LOW,HIGH"),
    ] = None
    pixel: Annotated[
        Text | None, Flag("The side of a pixel: without a WCS, or for events.", "SIZE")
    ] = None
    columns: Columns = None
    periodic: Periodic = False
