"""The options of ``refield photons``. Nothing numerical is imported here."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from refield.cli.shared.options import Periodic


@dataclass(frozen=True)
class InstrumentOptions:
    """How the counts were observed."""

    psf: Annotated[
        str | None,
        Option(
            "--psf",
            metavar="FWHM|FILE",
            help="A FWHM such as 0.2arcmin or 2pix, an image, or a radial table; 0 for none.",
        ),
    ] = None
    psf_centre: Annotated[
        str | None,
        Option("--psf-centre", metavar="X,Y", help="The source's place in a PSF image, from 0."),
    ] = None
    psf_unit: Annotated[
        str | None,
        Option("--psf-unit", metavar="UNIT", help="Of a radial table's radii: deg, arcsec, pix."),
    ] = None
    exposure: Annotated[
        str,
        Option("--exposure", metavar="MAP|X", help="Counts for a unit of flux; 0 masks a pixel."),
    ] = "1"
    background: Annotated[
        str, Option("--background", metavar="MAP|X", help="Known counts in each pixel.")
    ] = "0"
    mask: Annotated[str | None, Option("--mask", metavar="MAP", help="1 where there is data.")] = (
        None
    )
    energy: Annotated[
        str | None,
        Option(
            "--energy", metavar="LOW,HIGH", help="Such as 10GeV,50GeV. By default a whole cube."
        ),
    ] = None
    pixel: Annotated[
        str | None, Option("--pixel", metavar="SIZE", help="The side of a pixel, without a WCS.")
    ] = None
    periodic: Periodic = False


@dataclass(frozen=True)
class PriorOptions:
    """The five parameters of the model, and the significance that a source needs."""

    beta: Annotated[
        float, Option("--beta", metavar="X", help="The slope of the source counts, dN/df.")
    ] = 1.5
    eta: Annotated[
        float | None,
        Option("--eta", metavar="X", help="Their cut-off, in counts. By default from the data."),
    ] = None
    sigma: Annotated[
        float, Option("--sigma", metavar="X", help="How far the spectrum may bend; up to inf.")
    ] = 10.0
    alpha: Annotated[
        float, Option("--alpha", metavar="X", help="The shape of the prior on the power.")
    ] = 1.0
    q: Annotated[float, Option("--q", metavar="X", help="The floor of a mode's variance.")] = 1e-12
    threshold: Annotated[
        float | None,
        Option("--threshold", metavar="SIGMAS", help="By default from the number of pixels."),
    ] = None
