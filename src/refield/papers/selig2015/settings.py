"""The config of this paper; ``config/papers/selig2015.yaml`` explains each key."""

from typing import Annotated

from pydantic import (
    Field,
    NegativeFloat,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

from refield.papers.settings import BaseSettings
from refield.support.settings import Settings

Slope = Annotated[float, Field(ge=1)]


class PriorSettings(Settings):
    alpha: Slope
    q: PositiveFloat
    #: None for no smoothness prior.
    sigma: PositiveFloat | None
    beta: Slope
    eta: PositiveFloat


class SchemeSettings(Settings):
    #: The second cycle is a restart.
    cycles: Annotated[int, Field(ge=2)]
    settled: PositiveFloat
    unit: PositiveFloat
    coarse: PositiveFloat
    map_slope: NegativeFloat
    gibbs_slope: NegativeFloat
    #: Before the restart of the second cycle, e^(D / 2) can overflow.
    map_cycles: Annotated[int, Field(ge=2)]
    accelerated: bool
    spectrum_settled: PositiveFloat
    rescaled: bool
    steps: PositiveInt
    point_steps: PositiveInt
    tolerance: PositiveFloat
    probes: PositiveInt


class ImageSettings(Settings):
    pixels: Annotated[int, Field(ge=32)]
    pixel: PositiveFloat
    psf: PositiveFloat
    wavenumber_unit: PositiveFloat
    diffuse: PositiveFloat
    eta: PositiveFloat
    brightest: PositiveFloat
    support: PositiveInt = 11
    faintest: NonNegativeFloat = 0


class LineSettings(Settings):
    pixels: PositiveInt
    psf: PositiveFloat
    diffuse: PositiveFloat
    sources: NonNegativeInt
    fluxes: tuple[PositiveFloat, PositiveFloat]


class SweepSettings(Settings):
    sigma: tuple[PositiveFloat | None, ...]
    beta: tuple[Slope, ...]
    eta: tuple[PositiveFloat, ...]
    full: bool
    max_cycles: PositiveInt


class DetectionSettings(Settings):
    pixels: PositiveInt
    mocks: PositiveInt
    empty_mocks: PositiveInt
    sources: PositiveInt
    edges: Annotated[tuple[PositiveFloat, ...], Field(min_length=2)]
    probes: NonNegativeInt


class PaperSettings(BaseSettings):
    image: ImageSettings
    line: LineSettings
    priors: PriorSettings
    scheme: SchemeSettings
    weak_sigma: PositiveFloat
    probes: NonNegativeInt
    blurs: PositiveInt
    sweep: SweepSettings
    detection: DetectionSettings
