"""The options of ``refield density`` and of its mocks. Nothing numerical is imported here."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from refield.cli.shared.options import Columns, Periodic
from refield.support.errors import InputError, suggest

if TYPE_CHECKING:
    from refield.operators.density.bias import PowerLawBias
from refield.cli.shared.options import OMEGA_MATTER

OmegaMatter = Annotated[
    float, Option("--omega-matter", metavar="X", help="For distances and growth, in flat LCDM.")
]
NoPixelWindow = Annotated[
    bool,
    Option("--no-pixel-window", help="The spectrum is that of the cells' values as they stand."),
]


@dataclass(frozen=True)
class SurveyOptions:
    """Where the galaxies are counted, and what share of them was seen."""

    box: Annotated[
        str | None,
        Option("--box", metavar="SIZE", help="The side, such as 500Mpc/h, or three as x,y,z."),
    ] = None
    grid: Annotated[
        int | None,
        Option("--grid", metavar="N", min=2, help="Catalogues: cells on the longest side; 64."),
    ] = None
    periodic: Periodic = False
    completeness: Annotated[
        str | None,
        Option("--completeness", metavar="MAP", help="The share of galaxies seen in each cell."),
    ] = None
    mask: Annotated[
        str | None,
        Option("--mask", metavar="MAP", help="1 where there is data: on the cells, or HEALPix."),
    ] = None
    randoms: Annotated[
        str | None,
        Option("--randoms", metavar="TABLE", help="Unclustered points that fill the survey."),
    ] = None
    selection: Annotated[
        str | None,
        Option(
            "--selection",
            metavar="TABLE",
            help="Distance and completeness, or 'uniform'. Else estimated on the sky.",
        ),
    ] = None
    columns: Columns = None
    omega_matter: OmegaMatter = OMEGA_MATTER


@dataclass(frozen=True)
class BiasOptions:
    """How galaxies trace matter."""

    factor: Annotated[float, Option("--bias", metavar="B", help="The galaxies' bias.")] = 1.0
    model: Annotated[
        str,
        Option(
            "--bias-model",
            metavar="linear|power-law",
            help="1 + B delta, or in proportion to (1 + delta)^B.",
        ),
    ] = "linear"

    def read(self) -> "float | PowerLawBias":
        """The bias, as mocks and estimators take it."""
        from refield.operators.density.bias import PowerLawBias

        if self.model not in (models := ("linear", "power-law")):
            raise InputError(f"--bias-model {self.model}: unknown. {suggest(self.model, models)}")
        checked = PowerLawBias(self.factor)
        return checked if self.model == "power-law" else checked.index


def parse_box(text: str, ndim: int, h: float | None) -> tuple[float, ...]:
    """The sides of a box in array order, from one length or from x,y,z."""
    from refield.io.quantities import parse_length

    sides = [parse_length(part, "--box", h=h) for part in text.split(",")]
    if len(sides) not in (1, ndim) or not all(sides):
        raise InputError(f"--box {text}: give one length above 0, or one for each of {ndim} axes.")
    return tuple(sides[::-1]) * (ndim // len(sides))
