"""The options that several adapters share."""

from typing import Literal

from pydantic import NonNegativeFloat

from refield.estimators.minimal_variance.regularisation import (
    AddedNoise,
    Regularisation,
    SignalToNoiseCut,
    Truncation,
)

Regulariser = Literal["added-noise", "truncation", "signal-to-noise"]
Strength = NonNegativeFloat | None


def regularisation_of(kind: Regulariser, strength: float | None) -> Regularisation | None:
    """`strength` is the fraction of noise, the number of modes or the threshold; None chooses."""
    if kind == "truncation":
        return Truncation(None if strength is None else round(strength))
    if kind == "signal-to-noise":
        return SignalToNoiseCut() if strength is None else SignalToNoiseCut(strength)
    return None if strength is None else AddedNoise(strength)
