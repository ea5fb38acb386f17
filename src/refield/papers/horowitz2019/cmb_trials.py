"""The experiments on the CMB, each on one mock."""

from dataclasses import replace

import numpy as np

from refield.papers.claims import AS_PRINTED, Measures, Runs
from refield.papers.horowitz2019.cmb import MESSENGERS, PATIENCE, Patch
from refield.papers.horowitz2019.optimiser import Optimiser, falls, race
from refield.papers.horowitz2019.settings import CMBSettings, DensitySettings
from refield.papers.horowitz2019.survey import Survey
from refield.solvers.relaxation import SteepestDescent
from refield.support.arrays import Array


def maps(
    *,
    cmb: CMBSettings,
    density: DensitySettings,
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Figs. 8 and 11 to 13."""
    patch = Patch.draw(cmb, Optimiser(epsilon, memory, streak), rng)
    survey = Survey.draw(density.model_copy(update={"pixels": cmb.pixels}), patch.optimiser, rng)
    blue = survey.filter().fit(survey.simulate(rng)[1]).convergence.iterations

    def quality(fitted: Patch) -> Measures:
        """That of the maps of a filter whose assumptions may be wrong."""
        descent = fitted.descend(cmb.tight_epsilon)
        mean, tight = (fitted.map(descent.stages[n]) for n in (descent.stop, max(descent.stages)))
        measures = {**patch.quality(mean, tight), "iterations": descent.stop}
        return measures if descent.stopped else dict.fromkeys(measures, np.nan)

    def periodic(mask: Array) -> Measures:
        """A periodic sky on the padded grid, which needs no gap at its edges."""
        other = replace(patch, mask=mask)
        data = other.wiener.model.simulate(rng)[1]
        return {"unmasked": replace(other, data=data).descend().stop}

    yield AS_PRINTED, {**quality(patch), **periodic(np.ones_like(patch.mask)), "blue": blue}
    raw = patch.padding.crop(patch.data)
    yield "the raw data", patch.quality(raw, raw)
    filled = patch.padding.embed(np.ones(raw.shape, bool))
    yield "the hole taken for data", quality(replace(patch, mask=filled))
    flat = np.full_like(patch.power, np.median(patch.power[patch.power > 0]))
    yield "a white spectrum assumed", {"iterations": replace(patch, power=flat).descend().stop}
    yield "a periodic sky with the mask", periodic(patch.mask)


def rivals(
    *, cmb: CMBSettings, epsilon: float, memory: int, streak: int, rng: np.random.Generator
) -> Runs:
    """Section 4: the iterations in which others reach the chi^2 at which L-BFGS stops."""
    patch = Patch.draw(cmb, Optimiser(epsilon, memory, streak), rng)
    descent = patch.descend()

    def count(run: list[float]) -> float:
        """NaN if `max_iterations` cut the race short."""
        decided = run[-1] >= descent.fallen or len(run) > PATIENCE * descent.stop
        return len(run) if decided and descent.stopped else np.nan

    counts = {name: count(patch.messenger(each, descent)) for name, each in MESSENGERS.items()}
    yield AS_PRINTED, counts | {"lbfgs": descent.stop}
    run = race(falls(SteepestDescent(), patch.system), descent.fallen, patch.patience(descent))
    yield "steepest descent for L-BFGS", {"lbfgs": len(run)}
    others = {name: len(run) for name, run in patch.rescalings(descent).items()}
    yield "other unknowns, and refield's solver", others
