"""The options that only some methods of ``refield density`` have. Nothing numerical is imported."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from refield.cli.shared.chain_options import ChainOptions


@dataclass(frozen=True)
class PenaltyOptions:
    """For the methods without a spectrum."""

    alpha: Annotated[
        float | None,
        Option(
            "--alpha", metavar="X", help="The weight of entropy or penalty; else from the data."
        ),
    ] = None
    beam: Annotated[
        str | None, Option("--beam", metavar="FWHM", help="A Gaussian blur of the counts, to undo.")
    ] = None
    iterations: Annotated[
        int | None, Option("--iterations", metavar="N", min=1, help="For richardson-lucy; 50.")
    ] = None


@dataclass(frozen=True)
class MotionOptions:
    """For ``--method real-space``."""

    growth_rate: Annotated[
        float | None,
        Option("--growth-rate", metavar="F", help="real-space: by default from --omega-matter."),
    ] = None
    dispersion: Annotated[
        str | None,
        Option("--dispersion", metavar="SPEED", help="real-space: random motions; 150km/s."),
    ] = None
    dispersion_index: Annotated[
        float | None,
        Option("--dispersion-index", metavar="X", help="They grow as (1 + delta)^X; 0.3."),
    ] = None
    smooth: Annotated[
        str | None, Option("--smooth", metavar="SIGMA", help="real-space: of the flow; 5Mpc/h.")
    ] = None
    line_of_sight: Annotated[
        str | None,
        Option("--line-of-sight", metavar="radial|x|y|z", help="real-space: radial by default."),
    ] = None


@dataclass(frozen=True)
class Tuning:
    """All of them, with the cosmology that they need."""

    penalty: PenaltyOptions
    motion: MotionOptions
    chain: ChainOptions
    omega_matter: float
    little_h: float | None
