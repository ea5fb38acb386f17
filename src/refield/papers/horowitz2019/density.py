"""Sections 3.1 and 3.2: the projected density field."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import solve

from refield.io.records import Record
from refield.papers.horowitz2019.settings import DensitySettings
from refield.papers.horowitz2019.survey import Survey, estimate_record
from refield.support.arrays import Array


def large(*, settings: DensitySettings, epsilon: float, rng: np.random.Generator) -> Record:
    """Figs. 1 and 2."""
    survey = Survey.draw(settings, rng)
    truth, data = survey.simulate(rng)
    return _analyse(survey, truth, data, epsilon, rng)


def sizes(
    *, settings: DensitySettings, sides: list[int], epsilon: float, rng: np.random.Generator
) -> Record:
    """Fig. 3: ever larger boxes of the same pixels, and so of the same noise in a given area."""
    seed, counts = rng.integers(2**63), []
    for side in sides:
        box = settings.box * side / settings.pixels
        resized = settings.model_copy(update={"pixels": side, "box": box})
        survey = Survey.draw(resized, np.random.default_rng(seed))
        data = survey.simulate(rng)[1]
        fits = survey.optimise(data, epsilon), survey.filter().fit(data)
        counts.append([fit.convergence.iterations for fit in fits])
    lbfgs, default = np.transpose(counts)
    return {"sides": sides, "lbfgs": lbfgs, "default": default}


def small(
    *, settings: DensitySettings, epsilon: float, realisations: int, rng: np.random.Generator
) -> Record:
    """Figs. 4 to 6: against direct inversion, with more realisations, and from a poor fiducial."""
    survey = Survey.draw(settings, rng)
    truth, data = survey.simulate(rng)
    epsilons = epsilon * np.array([1, 1e-2, 1e-4, 1e-6, 1e-8])
    # The paper's start: the true spectrum, times a random number from 0.01 to 1 in each band.
    factors = rng.uniform(0.01, 1, settings.bands)
    scrambled = replace(survey, power=survey.power * factors[survey.bands.index(survey.grid)])
    start = scrambled.workspace("probing", rng)
    once, settled = start.estimate(data), start.settle(data)
    return {
        **_analyse(survey, truth, data, epsilon, rng),
        **estimate_record("exact", survey.workspace("exact", rng).estimate(data)),
        **estimate_record("many", survey.recipe(epsilon, rng, realisations).estimate(data)),
        "realisations": realisations,
        "direct": _invert_directly(survey, data),
        "epsilons": epsilons,
        "tighter": [survey.optimise(data, each).mean for each in epsilons],
        "once": factors * once.amplitude,
        "once_error": factors * once.amplitude_error,
        "settled_error": factors * settled.amplitude_error,
        "passes": settled.passes,
    }


def noisy(
    *,
    case: Record,
    settings: DensitySettings,
    variance: float,
    epsilon: float,
    rng: np.random.Generator,
) -> Record:
    """Fig. 7: the mask of `case`, with uniform noise of this variance."""
    survey = Survey.draw(settings, rng)
    survey = replace(survey, mask=case["mask"], sigma=np.full(survey.grid.shape, variance**0.5))
    return _analyse(survey, *survey.simulate(rng), epsilon, rng)


def ensemble(*, settings: DensitySettings, mocks: int, rng: np.random.Generator) -> pd.DataFrame:
    """The default estimator and the pseudo-spectrum over many mocks, whose true amplitude is 1."""
    survey = Survey.draw(settings, rng)
    maps = [survey.simulate(child)[1] for child in rng.spawn(mocks)]

    def measure(factor: float, method: str) -> tuple[Array, Array]:
        workspace = replace(survey, power=factor * survey.power).workspace(method, rng)
        results = [workspace.estimate(data) for data in maps]
        amplitudes, errors = np.swapaxes([(r.amplitude, r.amplitude_error) for r in results], 0, 1)
        return factor * amplitudes, factor * errors

    (optimal, error), (pseudo, pseudo_error) = measure(1, "probing"), measure(1, "pseudo")
    return pd.DataFrame(
        {
            "k [h/Mpc]": survey.bands.average(survey.grid, survey.grid.wavenumbers),
            "mean": optimal.mean(axis=0),
            "mean, fiducial doubled": measure(2, "probing")[0].mean(axis=0),
            "stated error": error.mean(axis=0),
            "spread of pulls": ((optimal - 1) / error).std(axis=0, ddof=1),
            "pseudo: mean": pseudo.mean(axis=0),
            "pseudo: stated error": pseudo_error.mean(axis=0),
            "pseudo: spread of pulls": ((pseudo - 1) / pseudo_error).std(axis=0, ddof=1),
        }
    )


def _analyse(
    survey: Survey, truth: Array, data: Array, epsilon: float, rng: np.random.Generator
) -> Record:
    recipe = survey.recipe(epsilon, rng).estimate(data)
    return {
        **survey.describe(truth, data, survey.optimise(data, epsilon), recipe),
        **estimate_record("default", survey.workspace("probing", rng).estimate(data)),
    }


def _invert_directly(survey: Survey, data: Array) -> Array:
    """Eq. A.1, in pixel space."""
    grid, mask = survey.grid, survey.mask
    correlation = grid.kernel_of(survey.power / grid.pixel_volume)
    (y, x), (seen_y, seen_x) = np.indices(grid.shape).reshape(2, -1, 1), np.nonzero(mask)
    cross = correlation[y - seen_y, x - seen_x]
    covariance = cross[mask.ravel()] + np.diag(survey.sigma[mask] ** 2)
    return (cross @ solve(covariance, data[mask], assume_a="pos")).reshape(grid.shape)
