"""The experiments on the CMB, each on one mock."""

from dataclasses import replace

import numpy as np

from refield.estimators.wiener.messenger import DualMessenger
from refield.papers.claims import AS_PRINTED, Measures, Runs
from refield.papers.horowitz2019.cmb import MESSENGERS, PATIENCE, Descent, Patch
from refield.papers.horowitz2019.optimiser import Optimiser, falls, race
from refield.papers.horowitz2019.settings import CMBSettings, DensitySettings
from refield.papers.horowitz2019.survey import Survey, rms
from refield.solvers.relaxation import SteepestDescent
from refield.support.arrays import Array


def maps(
    *,
    cmb: CMBSettings,
    density: DensitySettings,
    epsilon: float,
    memory: int,
    rng: np.random.Generator,
) -> Runs:
    """Figs. 8 and 11 to 13."""
    patch = Patch.draw(cmb, Optimiser(epsilon, memory), rng)
    descent, crop = patch.descend(cmb.tight_epsilon), patch.padding.crop
    truth, mask, exact = patch.truth, crop(patch.mask), crop(patch.exact.mean)
    survey = Survey.draw(density.model_copy(update={"pixels": cmb.pixels}), patch.optimiser, rng)
    blue = survey.filter().fit(survey.simulate(rng)[1]).convergence.iterations

    def quality(patch: Patch, descent: Descent) -> Measures:
        mean, last = (patch.map(descent.stages[n]) for n in (descent.stop, max(descent.stages)))
        measures = {
            "residual": rms((mean - truth)[mask]) / rms(truth),
            "explained": 1 - (rms((mean - truth)[~mask]) / rms(truth[~mask])) ** 2,
            "seen": rms((mean - exact)[mask]) / rms(exact[mask]),
            "hole": rms((mean - exact)[~mask]) / rms(exact[~mask]),
            "tight_hole": rms((last - exact)[~mask]) / rms(exact[~mask]),
            "power": power_error(mean),
            "iterations": descent.stop,
        }
        return measures if descent.stopped else dict.fromkeys(measures, np.nan)

    def power_error(mean: Array) -> float:
        return float(np.max(patch.power_error(mean) / patch.cosmic_variance))

    def changed(patch: Patch) -> Measures:
        return quality(patch, patch.descend(cmb.tight_epsilon))

    def unmasked(mask: Array) -> Measures:
        """A periodic sky on the padded grid, which needs no gap at its edges."""
        other = replace(patch, mask=mask)
        model = other.wiener.model
        data = model.predict(model.prior.draw(rng)) + model.draw_noise(rng)
        return {"unmasked": replace(other, data=data).descend().stop}

    everywhere = np.ones_like(patch.mask)
    yield AS_PRINTED, {**quality(patch, descent), **unmasked(everywhere), "blue": blue}
    yield "the hole taken for data", changed(replace(patch, mask=patch.padding.embed(mask | True)))
    yield "a thousand times the noise assumed", changed(replace(patch, sigma=1000 * patch.sigma))
    flat = np.full_like(patch.power, np.median(patch.power[patch.power > 0]))
    yield "a white spectrum assumed", changed(replace(patch, power=flat))
    yield "the mask left in", unmasked(patch.mask)
    yield "the smaller epsilon for the CMB alone", {"iterations": len(descent.energy)}


def rivals(*, cmb: CMBSettings, epsilon: float, memory: int, rng: np.random.Generator) -> Runs:
    """Section 4: the iterations in which others reach the chi^2 at which L-BFGS stops."""
    patch = Patch.draw(cmb, Optimiser(epsilon, memory), rng)
    descent = patch.descend()

    def count(run: list[float]) -> float:
        """NaN if `max_iterations` cut the race short."""
        decided = run[-1] >= descent.fallen or len(run) > PATIENCE * descent.stop
        return len(run) if decided and descent.stopped else np.nan

    counts = {name: count(patch.messenger(each, descent)) for name, each in MESSENGERS.items()}
    yield AS_PRINTED, counts | {"lbfgs": descent.stop}
    run = race(falls(SteepestDescent(), patch.system), descent.fallen, patch.patience(descent))
    yield "steepest descent for L-BFGS", {"lbfgs": len(run)}
    cold = replace(patch, settings=cmb.model_copy(update={"cooling": 0.0}))
    yield "the dual without cooling", {"dual": count(cold.messenger(DualMessenger, descent))}
    others = {name: len(run) for name, run in patch.rescalings(descent).items()}
    yield "other unknowns, and refield's solver", others
