"""Sections 3.1 and 3.2: the projected density field."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import solve

from refield.estimators.bandpowers.exact import Exact
from refield.io.records import Record
from refield.papers.horowitz2019.optimiser import Optimiser
from refield.papers.horowitz2019.settings import DensitySettings
from refield.papers.horowitz2019.survey import Survey
from refield.support.arrays import Array


def large(*, settings: DensitySettings, optimiser: Optimiser, rng: np.random.Generator) -> Record:
    """Figs. 1 and 2."""
    survey = Survey.draw(settings, optimiser, rng)
    return _analyse(survey, *survey.simulate(rng), rng)


def sizes(
    *, settings: DensitySettings, sides: list[int], optimiser: Optimiser, rng: np.random.Generator
) -> Record:
    """Fig. 3."""
    seed, counts = int(rng.integers(2**63)), []
    for side in sides:
        survey = resized(settings, side, optimiser, seed)
        data = survey.simulate(rng)[1]
        both = survey, replace(survey, optimiser=None)
        counts.append([each.filter().fit(data).convergence.iterations for each in both])
    lbfgs, default = np.transpose(counts)
    return {"sides": sides, "lbfgs": lbfgs, "default": default}


def resized(settings: DensitySettings, side: int, optimiser: Optimiser, seed: int) -> Survey:
    """Another box of the same pixels, and so of the same noise in a given area."""
    changes = {"pixels": side, "box": settings.box * side / settings.pixels}
    return Survey.draw(settings.model_copy(update=changes), optimiser, np.random.default_rng(seed))


def small(*, settings: DensitySettings, optimiser: Optimiser, rng: np.random.Generator) -> Record:
    """Figs. 4 to 6."""
    survey = Survey.draw(settings, optimiser, rng)
    truth, data = survey.simulate(rng)
    record = _analyse(survey, truth, data, rng)
    exact = replace(survey, optimiser=None).estimate(data, record["fiducial"], rng, Exact())
    return {**record, **survey.record("exact", exact), "direct": invert_directly(survey, data)}


def noisy(
    *,
    case: Record,
    settings: DensitySettings,
    variance: float,
    optimiser: Optimiser,
    rng: np.random.Generator,
) -> Record:
    """Fig. 7: the mask of `case`, with uniform noise of this variance."""
    survey = Survey.draw(settings, optimiser, rng)
    survey = replace(survey, mask=case["mask"], sigma=np.full(survey.grid.shape, variance**0.5))
    return _analyse(survey, *survey.simulate(rng), rng)


def ensemble(*, settings: DensitySettings, mocks: int, rng: np.random.Generator) -> pd.DataFrame:
    """The default estimator and the pseudo-spectrum over many mocks, whose true amplitude is 1."""
    survey = Survey.draw(settings, None, rng)
    maps = [survey.simulate(child)[1] for child in rng.spawn(mocks)]

    def measure(factor: float, method: str) -> tuple[Array, Array]:
        workspace = survey.workspace(method, rng, factor)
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


def invert_directly(survey: Survey, data: Array) -> Array:
    """Eq. A.1, in pixel space."""
    grid, mask = survey.grid, survey.mask
    correlation = grid.kernel_of(survey.power / grid.pixel_volume)
    (y, x), (seen_y, seen_x) = np.indices(grid.shape).reshape(2, -1, 1), np.nonzero(mask)
    cross = correlation[y - seen_y, x - seen_x]
    covariance = cross[mask.ravel()] + np.diag(survey.sigma[mask] ** 2)
    return (cross @ solve(covariance, data[mask], assume_a="pos")).reshape(grid.shape)


def _analyse(survey: Survey, truth: Array, data: Array, rng: np.random.Generator) -> Record:
    recipe = survey.estimate(data, survey.scramble(rng), rng)
    return {
        **survey.describe(truth, data, survey.filter().fit(data), recipe),
        **survey.record("default", survey.workspace("probing", rng).estimate(data)),
    }
