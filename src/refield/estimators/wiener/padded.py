"""Wiener filters whose power is set mode by mode, even on a padded grid."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.wiener.filter import WienerFilter
from refield.operators.linear_model import LinearModel
from refield.operators.noise import PixelNoise
from refield.operators.responses import Beam
from refield.solvers.linear import LinearSolver
from refield.spaces.padding import Padding
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError


@dataclass(frozen=True)
class PaddedSurvey:
    """The mask and noise of `model` on the outer space of `padding`, whose margin is masked."""

    model: LinearModel
    padding: Padding[Space]
    beam: Beam | None
    solver: LinearSolver
    preconditioner: ArrayFunction | None = None

    def filter(self, power: Array) -> WienerFilter:
        """The filter for this power in each mode of the outer space."""
        model, embed = self.model, self.padding.embed
        if not isinstance(model.noise, PixelNoise):
            raise InputError("This estimator needs the noise as a standard deviation per pixel.")
        return WienerFilter(
            self.padding.outer,
            power,
            noise=embed(np.sqrt(model.noise.variance)),
            mask=embed(model.observed),
            beam=self.beam,
            solver=self.solver,
            form="signal" if self.preconditioner else "auto",
            preconditioner=self.preconditioner,
        )

    def embed(self, data: Array) -> Array:
        """The data as such a filter takes them."""
        return self.padding.embed(self.model.checked(data))
