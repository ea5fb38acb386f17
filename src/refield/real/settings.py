"""The settings of the target ``real``; ``config/real.yaml`` explains them."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from refield.support.limits import FEWEST_TWINS
from refield.support.settings import Settings

#: A standard deviation needs two.
Samples = Annotated[int, Field(ge=2)]
#: Of each result. Without any, it is not validated.
Twins = Annotated[int | None, Field(ge=FEWEST_TWINS)]


class Wmap(Settings):
    twins: Twins
    samples: Samples
    bins: tuple[PositiveInt, ...] = Field(min_length=2)
    probes: PositiveInt | None
    tolerance: PositiveFloat | None


class Cosmos(Settings):
    twins: Twins
    smoothing_arcmin: PositiveFloat
    samples: Samples


class Cosmicflows(Settings):
    twins: Twins
    max_cz: PositiveFloat
    radius: PositiveFloat
    grid: PositiveInt


class TwoMrs(Settings):
    twins: Twins
    box: PositiveFloat
    grid: PositiveInt
    samples: Samples
    burn_in: PositiveInt
    bias: PositiveFloat


class TwoMrsSpectrum(Settings):
    twins: Twins
    grid: PositiveInt
    samples: Samples
    bins: tuple[PositiveFloat, ...] = Field(min_length=2)


class Fermi(Settings):
    twins: Twins
    probes: NonNegativeInt
    tolerance: PositiveFloat


class RealSettings(Settings):
    """Where the files come from, and the options of each command."""

    folder: Path | None
    address: str = Field(pattern=r"^https?://\S+$")
    wmap: Wmap
    cosmos: Cosmos
    cosmicflows: Cosmicflows
    two_mrs: TwoMrs
    two_mrs_spectrum: TwoMrsSpectrum
    fermi: Fermi
