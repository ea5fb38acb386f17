"""The config of this paper; ``config/papers/zaroubi2002.yaml`` explains each key."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from refield.papers.settings import BaseSettings
from refield.spectra.cosmology import Cosmology
from refield.support.settings import Settings

Fraction = Annotated[float, Field(gt=0, le=1)]


class SeriesSettings(Settings):
    length: PositiveInt
    gap: tuple[float, float]
    samples: PositiveInt
    window: PositiveFloat
    noise: PositiveFloat
    correlation_length: PositiveFloat
    added_noise: Fraction
    realisations: PositiveInt


class CatalogueSettings(Settings):
    objects: PositiveInt
    depth: PositiveFloat
    core: Fraction
    avoidance: NonNegativeFloat
    distance_error: PositiveFloat
    smoothing: PositiveFloat
    cosmology: Cosmology
    mocks: Annotated[int, Field(ge=4)]
    flows: PositiveInt
    spacing: PositiveFloat


class ErrorLimits(Settings):
    shaded: PositiveFloat
    scatter: PositiveFloat


class Dependence(Settings):
    smoothings: Annotated[list[PositiveFloat], Field(min_length=1)]
    cores: Annotated[list[Fraction], Field(min_length=1)]


class PaperSettings(BaseSettings):
    series: SeriesSettings
    catalogue: CatalogueSettings
    limits: ErrorLimits
    dependence: Dependence
