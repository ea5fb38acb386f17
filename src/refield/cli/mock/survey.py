"""``refield mock survey``."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from refield.cli.density.options import BiasOptions, NoPixelWindow, OmegaMatter
from refield.cli.shared.options import OMEGA_MATTER, SpectrumOptions
from refield.cli.shared.run import Run

_FILES = ("truth", "counts", "completeness", "mask", "catalogue", "sky")


@dataclass(frozen=True)
class MockSurveyOptions:
    """What to simulate."""

    box: Annotated[str, Option("--box", metavar="SIZE", help="The cube's side.")] = "250Mpc/h"
    grid: Annotated[int, Option("--grid", metavar="N", min=2, help="Cells a side.")] = 32
    field: Annotated[
        str | None,
        Option(
            "--field",
            metavar="FILE",
            help="A density cube, particles or a Gadget snapshot, in place of a lognormal field.",
        ),
    ] = None
    galaxies: Annotated[
        int, Option("--galaxies", metavar="N", min=1, help="How many are seen, on average.")
    ] = 20_000
    depth: Annotated[
        str | None,
        Option("--depth", metavar="SIZE", help="The completeness falls as exp(-r / SIZE)."),
    ] = None
    mask: Annotated[
        str | None, Option("--mask", metavar="MAP", help="A HEALPix mask, with z as its pole.")
    ] = None
    masked: Annotated[
        float,
        Option("--masked", metavar="SHARE", min=0, max=0.99, help="Sky hidden along the equator."),
    ] = 0.0
    redshift_space: Annotated[
        bool, Option("--redshift-space", help="Displace galaxies by linear theory's flow.")
    ] = False
    dispersion: Annotated[
        str, Option("--dispersion", metavar="SPEED", help="Random motions, such as 300km/s.")
    ] = "0km/s"
    omega_matter: OmegaMatter = OMEGA_MATTER
    no_pixel_window: NoPixelWindow = False


def command(
    spectrum: SpectrumOptions, options: MockSurveyOptions, bias: BiasOptions, run: Run
) -> None:
    """Galaxies drawn from a periodic density field, seen from the centre of its box.

    Writes them as counts, as x y z and as a sky catalogue, with the truth and the selection.
    """
    names = [*(f"{name}.fits" for name in _FILES), "selection.ecsv", "spectrum.txt"]
    paths = run.folder("mock", names)

    from refield.cli.mock._survey import write_survey

    write_survey(paths, spectrum, options, bias, run)
    files = {"completeness": paths["completeness.fits"], "spectrum": paths["spectrum.txt"]}
    flags = [part for flag, path in files.items() for part in (f"--{flag}", path)]
    flags += ["--periodic"] + ["--no-pixel-window"] * options.no_pixel_window
    flags += ["--bias", f"{bias.factor:g}", "--bias-model", bias.model] * (bias.factor != 1)
    run.suggest("density", paths["counts.fits"], *flags)
