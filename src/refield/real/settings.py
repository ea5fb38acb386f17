"""The settings of the target ``real``; ``config/real.yaml`` explains them."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from refield.support.settings import Settings

#: A standard deviation needs two.
Samples = Annotated[int, Field(ge=2)]


class Wmap(Settings):
    samples: Samples
    bins: tuple[PositiveInt, ...] = Field(min_length=2)
    probes: PositiveInt | None
    tolerance: PositiveFloat | None


class Cosmos(Settings):
    smoothing_arcmin: PositiveFloat
    samples: Samples


class Cosmicflows(Settings):
    max_cz: PositiveFloat
    radius: PositiveFloat
    grid: PositiveInt


class TwoMrs(Settings):
    box: PositiveFloat
    grid: PositiveInt
    samples: Samples
    burn_in: PositiveInt
    bias: PositiveFloat


class TwoMrsSpectrum(Settings):
    grid: PositiveInt
    samples: Samples
    bins: tuple[PositiveFloat, ...] = Field(min_length=2)


class Fermi(Settings):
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
