"""The Wiener filter by a messenger field, and by its dual."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from refield.model.gaussian import GaussianModel
from refield.solvers.iteration import IterativeSolver, Step
from refield.solvers.result import Solution
from refield.support.arrays import Array, dot, norm
from refield.support.errors import InputError

#: One iteration at a variance of the messenger field. It returns the new white modes, and the data
#: less their prediction.
Exchange = Callable[[float], tuple[Array, Array]]


@dataclass(frozen=True, kw_only=True)
class Messenger(IterativeSolver):
    """Alternate between pixels and modes, through a field t with uniform noise T = lambda min N.

    With N = M + min N, each iteration sets t = (T d + M s) / (M + T) and s = S t / (S + T).
    The factor lambda starts where T matches the strongest mode, and cools to 1 (Elsner and Wandelt
    2013). Each stage thus solves a problem with more noise.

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

    def solve(self, model: GaussianModel, data: Array) -> Solution:
        """The posterior mean as white modes; `model.field` makes the map."""
        counts: Counter[str] = Counter(operator=0)

        def steps() -> Iterator[Step]:
            for step, _ in self.iterates(model, data):
                counts["operator"] += 1
                yield step

        return self._run(steps(), model.prior.zeros(), counts)

    def iterates(self, model: GaussianModel, data: Array) -> Iterator[tuple[Step, float]]:
        """Each iteration, for ever, with the chi^2 of its map under the true signal and noise."""
        weights, plain = model.weights, model.response is None and not model.space.curved
        if not (plain and weights is not None and model.has_precision):
            raise InputError("The messenger needs a grid, pixel noise above 0, and no response.")
        data = model.padding.embed(np.where(model.observed, data, 0.0))
        if not data.any():
            return
        power, x, chi2 = model.gain**2, model.prior.zeros(), dot(data, weights * data)
        exchange, last = self._exchange(model, weights, data)
        # The cold messenger's step is the gradient over this curvature.
        curvature = (1 + power / last) / (norm(model.transform.to_modes(weights * data)) or 1.0)
        level = max(power.max(), last)
        while True:
            previous, before = x, chi2
            x, misfit = exchange(level)
            step, chi2 = x - previous, dot(x, x) + dot(misfit, weights * misfit)
            relative = model.prior.field_norm(step) / (model.prior.field_norm(x) or 1.0)
            if level == last:
                yield Step(x, relative, norm(curvature * step), before - chi2), chi2
            else:
                yield Step(x, relative, 1.0, math.inf, math.inf), chi2
            if relative <= self.stage_tolerance:
                level = max(level * self.cooling, last)

    def _exchange(
        self, model: GaussianModel, weights: Array, data: Array
    ) -> tuple[Exchange, float]:
        """The iteration, and the variance at which it solves the true problem."""
        least, power = 1 / weights.max(), model.gain**2
        x, misfit = model.prior.zeros(), data

        @lru_cache(maxsize=1)
        def stage(level: float) -> tuple[Array, Array]:
            return weights / (1 + (level - least) * weights), level / (power + level)

        def exchange(level: float) -> tuple[Array, Array]:
            nonlocal x, misfit
            warm_weights, shrink = stage(level)
            # The two half steps, written as one correction.
            x = x + shrink * (model.transform.to_modes(warm_weights * misfit) - x)
            misfit = data - model.transform.to_field(x)
            return x, misfit

        return exchange, least


@dataclass(frozen=True, kw_only=True)
class DualMessenger(Messenger):
    """A messenger that carries white signal too (Kodi Ramanah, Lavaux and Wandelt 2017).

    Its variance is xi = min N + mu. With N = M + min N and U = max(S - mu, 0), each iteration sets
    t = (xi d + M s) / (M + xi) and s = U t / (U + xi). The map is S t / (U + xi). Each stage thus
    solves a problem with the true noise, and with the spectrum raised to at least mu. xi starts at
    the strongest mode, and cools until mu is the weakest. If that has no power, the last stage is
    that of `Messenger`.
    """

    name = "dual-messenger"

    def _exchange(
        self, model: GaussianModel, weights: Array, data: Array
    ) -> tuple[Exchange, float]:
        least, plain = 1 / weights.max(), model.space.transform()
        power = np.broadcast_to(model.gain**2, model.space.mode_shape)
        s, rest = model.prior.zeros(), data

        @lru_cache(maxsize=1)
        def stage(level: float) -> tuple[Array, Array, Array]:
            floor = level - least
            above = np.maximum(power - floor, 0)
            share = level * weights / (1 + floor * weights)
            return share, above / (above + level), model.gain / (above + level)

        def exchange(level: float) -> tuple[Array, Array]:
            nonlocal s, rest
            share, to_signal, to_white = stage(level)
            t = s + plain.to_modes(share * rest)
            s, x = to_signal * t, to_white * t
            rest = data - plain.to_field(s)
            return x, rest if level == least else data - model.transform.to_field(x)

        return exchange, least + float(power[..., model.space.mode_counts > 0].min())
