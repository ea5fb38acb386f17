"""The Wiener filter by a messenger field (Elsner and Wandelt 2013)."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from refield.operators.linear_model import LinearModel
from refield.solvers.iteration import IterativeSolver, Step
from refield.solvers.result import Solution
from refield.spaces.grid import Grid
from refield.support.arrays import Array, dot, norm
from refield.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Messenger(IterativeSolver):
    """Alternate between pixels and modes, through a field t with uniform noise T = lambda min N.

    With N = M + min N, each iteration sets t = (T d + M s) / (M + T) and s = S t / (S + T).
    The factor lambda starts where T matches the strongest mode, and cools to 1.

    Parameters
    ----------
    cooling
        The factor by which lambda falls at each stage.
    stage_tolerance
        A stage ends when the map changes by less than this share of itself.
    """

    name = "messenger"

    cooling: float = 0.75
    stage_tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.cooling < 1:
            raise InputError(f"The cooling factor must be in [0, 1), not {self.cooling}.")
        if self.rule == "step":
            raise InputError("The rule 'step' would stop the messenger before it has cooled.")

    def solve(self, model: LinearModel, data: Array) -> Solution:
        """The posterior mean as white modes; `model.field` makes the map."""
        plain = model.response is None and isinstance(model.space, Grid)
        if not (plain and model.weights is not None and model.has_precision):
            raise InputError("The messenger needs a grid, pixel noise above 0, and no response.")
        counts: Counter[str] = Counter(operator=0)
        data = model.padding.embed(np.where(model.observed, data, 0.0))
        start = model.prior.zeros()
        steps = self._steps(model, model.weights, data, start, counts) if data.any() else iter(())
        return self._run(steps, start, counts)

    def _steps(
        self, model: LinearModel, weights: Array, data: Array, x: Array, counts: Counter[str]
    ) -> Iterator[Step]:
        least, power = 1 / weights.max(), model.gain**2
        misfit, chi2 = data, dot(data, weights * data)
        first = norm(model.transform.to_modes(weights * data))
        level = max(power.max(), least)
        while True:
            cold = level == least
            warm_weights = weights / (1 + (level - least) * weights)
            shrink = level / (power + level)
            relative = math.inf
            while cold or relative > self.stage_tolerance:
                # The two half steps, written as one correction.
                residual = model.transform.to_modes(warm_weights * misfit) - x
                step = shrink * residual
                x += step
                misfit = data - model.transform.to_field(x)
                counts["operator"] += 1
                previous, chi2 = chi2, dot(x, x) + dot(misfit, weights * misfit)
                relative = model.prior.field_norm(step) / (model.prior.field_norm(x) or 1.0)
                if cold:
                    yield Step(x, relative, norm(residual) / (first or 1.0), previous - chi2)
                else:
                    yield Step(x, relative, 1.0, math.inf, math.inf)
            level = max(level * self.cooling, least)
