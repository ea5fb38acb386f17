"""The config of this paper; ``config/papers/horowitz2019.yaml`` explains each key."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from refield.papers.settings import BaseSettings
from refield.support.settings import Settings

Pixels = Annotated[int, Field(ge=16)]
Several = Annotated[int, Field(ge=2)]
Share = Annotated[float, Field(gt=0, lt=1)]
#: What the simulation for the noise bias holds: that of eqs. 2.8 and A.4, or that of eq. 2.23.
BiasForm = Literal["noise-alone", "signal-and-noise"]


class DensitySettings(Settings):
    pixels: Pixels
    box: PositiveFloat
    amplitude: PositiveFloat
    knee: PositiveFloat
    layout: Literal["authors", "imaging"]
    noise: tuple[PositiveFloat, PositiveFloat]
    shear_noise: PositiveFloat
    stars: NonNegativeInt
    bands: Several
    bias: BiasForm
    rows: Several | None
    scramble: tuple[PositiveFloat, PositiveFloat]


class CMBSettings(Settings):
    pixels: Pixels
    degrees: PositiveFloat
    depth: PositiveFloat
    lmax: Annotated[int, Field(ge=100)]
    curved: bool
    hole: Share
    padding: PositiveFloat
    tight_epsilon: PositiveFloat
    max_iterations: PositiveInt
    snapshots: tuple[PositiveInt, PositiveInt]
    bands: Several
    cooling: Share
    stage_tolerances: Annotated[tuple[Share, ...], Field(min_length=1)]


class PaperSettings(BaseSettings):
    epsilon: PositiveFloat
    memory: PositiveInt
    streak: PositiveInt
    density: DensitySettings
    small: DensitySettings
    sizes: Annotated[tuple[Pixels, ...], Field(min_length=2)]
    realisations: Several
    noisy_variance: PositiveFloat
    mocks: Several
    few_rows: Several
    b_share: PositiveFloat
    b_prior: PositiveFloat
    loose_b_prior: PositiveFloat
    cmb: CMBSettings
