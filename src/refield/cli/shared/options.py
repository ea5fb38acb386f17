"""The options that several commands take. Nothing numerical is imported here."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from refield.support.errors import InputError

if TYPE_CHECKING:
    from refield.io.spectra import SpectrumTable

#: Planck 2018's.
OMEGA_MATTER = 0.3152

Samples = Annotated[
    int,
    Option("--samples", metavar="K", min=0, help="Posterior samples to draw, for an error map."),
]
Tolerance = Annotated[
    float | None,
    Option("--tolerance", metavar="X", help="The relative error that the solver may leave."),
]
Columns = Annotated[
    str | None,
    Option("--columns", metavar="ROLE=NAME,...", help="Columns that have no usual name."),
]
Periodic = Annotated[
    bool, Option("--periodic", help="Opposite edges meet, as in a simulation: do not pad.")
]
Beam = Annotated[
    str | None, Option("--beam", metavar="FWHM", help="A Gaussian beam, such as 5arcmin.")
]


@dataclass(frozen=True)
class SpectrumOptions:
    """A spectrum table, and how to read it."""

    path: Annotated[
        str | None,
        Option("--spectrum", metavar="TABLE", help="The power spectrum: CAMB, CLASS or plain."),
    ] = None
    kind: Annotated[
        str | None,
        Option("--spectrum-kind", metavar="pk|cl|dl", help="What a plain table holds."),
    ] = None
    unit: Annotated[
        str | None,
        Option(
            "--spectrum-unit",
            metavar="UNIT",
            help="Such as uK^2 or Mpc^3. By default the table's, else the map's unit squared.",
        ),
    ] = None
    column: Annotated[
        str | None,
        Option(
            "--spectrum-column",
            metavar="NAME",
            help="The column of the power, by name or number. By default TT; for spin 2, EE,BB.",
        ),
    ] = None
    little_h: Annotated[
        float | None,
        Option("--little-h", metavar="H", help="Converts Mpc to Mpc/h; 0.6736 by default."),
    ] = None

    def read(
        self, *, dimensions: int = 3, spin: int = 0, needed: float = math.inf
    ) -> "SpectrumTable":
        """The table; the arguments are those of `refield.io.read_spectrum`."""
        from refield.io.spectra import read_spectrum

        if self.path is None:
            raise InputError("Give the power spectrum of the field with --spectrum TABLE.")
        return read_spectrum(
            self.path,
            kind=self.kind,
            column=self.column,
            unit=self.unit,
            h=self.little_h,
            dimensions=dimensions,
            spin=spin,
            needed=needed,
        )


@dataclass(frozen=True)
class MapOptions:
    """How a map was observed; `load_map` reads what they name."""

    noise: Annotated[
        str | None,
        Option(
            "--noise",
            metavar="SIGMA",
            help="The standard deviation per pixel: a number, a quantity such as 5uK, or a map.",
        ),
    ] = None
    mask: Annotated[
        str | None, Option("--mask", metavar="MAP", help="1 where there is data, 0 elsewhere.")
    ] = None
    beam: Beam = None
    pixel: Annotated[
        str | None,
        Option(
            "--pixel",
            metavar="SIZE",
            help="Such as 0.29arcmin or 2Mpc/h, or one an axis as x,y,z. By default from the WCS.",
        ),
    ] = None
    unit: Annotated[
        str | None, Option("--unit", metavar="UNIT", help="The map's unit, if its file has none.")
    ] = None
    periodic: Periodic = False
    lmax: Annotated[
        int | None,
        Option("--lmax", metavar="L", min=2, help="HEALPix: by default 3 nside - 1 or 4 nside."),
    ] = None
    no_pixel_window: Annotated[
        bool,
        Option("--no-pixel-window", help="HEALPix: pixels sample a sky that ends at lmax."),
    ] = False
