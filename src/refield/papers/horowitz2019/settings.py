"""The config of this paper; ``config/papers/horowitz2019.yaml`` explains each key."""

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from refield.support.settings import Settings


class DensitySettings(Settings):
    pixels: PositiveInt
    box: PositiveFloat
    knee: PositiveFloat
    noise: tuple[PositiveFloat, PositiveFloat]
    holes: NonNegativeInt


class PaperSettings(Settings):
    small: DensitySettings
    epsilon: PositiveFloat
