"""Sections 3.1 and 3.2: the projected density field."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.linalg import solve

from refield.estimators.bandpowers.exact import Exact
from refield.io.records import Record
from refield.model.posterior import WienerFit
from refield.papers.claims import Measures
from refield.papers.horowitz2019 import band_measures
from refield.papers.horowitz2019.band_measures import ENDINGS
from refield.papers.horowitz2019.measures import accuracy, explained, rms
from refield.papers.horowitz2019.optimiser import Optimiser
from refield.papers.horowitz2019.settings import DensitySettings
from refield.papers.horowitz2019.survey import Estimate, Survey
from refield.support.arrays import Array

# A hole is small up to this share of the map: that of the authors' stars of 5 pixels in 512.
_SMALL_HOLE = 4e-4
# The paper's range of sides, from 64 to 1024.
_PAPER_RANGE = 16


def large(*, settings: DensitySettings, optimiser: Optimiser, rng: np.random.Generator) -> Record:
    """Figs. 1 and 2."""
    survey = Survey.draw(settings, optimiser, rng)
    truth, data = survey.simulate(rng)
    record = _analyse(survey, truth, data, rng)
    mean, converged = record["mean"], survey.map(data, optimiser=None)
    return {
        **record,
        "converged": converged,
        **map_quality(survey, mean, truth),
        **power_kept(survey, mean, truth),
    }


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
    record = {"sides": sides, "lbfgs": lbfgs, "default": default}
    return {**record, **growth_of(dict(zip(sides, lbfgs, strict=True)))}


def growth_of(iterations: dict[int, int]) -> Measures:
    """From the counts at the least and the greatest side, a power law over the paper's range."""
    low, high = min(iterations), max(iterations)
    first, last = iterations[low], iterations[high]
    factor = (last / first) ** (np.log(_PAPER_RANGE) / np.log(high / low))
    return {"low": low, "high": high, "first": first, "last": last, "factor": factor}


def resized(settings: DensitySettings, side: int, optimiser: Optimiser, seed: int) -> Survey:
    """Another box of the same pixels, and so of the same noise in a given area."""
    changes = {"pixels": side, "box": settings.box * side / settings.pixels}
    return Survey.draw(settings.model_copy(update=changes), optimiser, np.random.default_rng(seed))


def small(
    *, settings: DensitySettings, realisations: int, optimiser: Optimiser, rng: np.random.Generator
) -> Record:
    """Figs. 4 to 6. The fiducial is the true spectrum, as in the authors' code."""
    survey = Survey.draw(settings, optimiser, rng)
    truth, data = survey.simulate(rng)
    fit, direct = survey.filter().fit(data), invert_directly(survey, data)
    results = {form: survey.estimate(data, 1.0, rng, survey.method(form)) for form in ENDINGS}
    exact = replace(survey, optimiser=None).estimate(data, 1.0, rng, Exact())
    record = {**survey.describe(truth, data, fit), "converged": direct}
    estimates: list[tuple[str, Estimate]] = [*results.items(), ("exact", exact)]
    for name, result in estimates:
        record |= survey.record(name, result.amplitude, result.error)
    biases = band_measures.simulated_biases(survey, realisations, rng)
    return {
        **record,
        **map_gaps(survey, fit.mean, direct),
        **approach(survey, data, direct),
        **cost(survey, fit),
        **band_measures.against_exact(results, exact),
        **band_measures.one_against_many(results[settings.bias], biases),
        **band_measures.scatter(results[settings.bias], biases["signal-and-noise"]),
    }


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
    record = _analyse(survey, *survey.simulate(rng), rng)
    return {**record, **suppression(record["map_power"] / record["truth_power"])}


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


def map_quality(survey: Survey, mean: Array, truth: Array) -> Measures:
    """In the quiet pixels; and in the quieter half, just inside the mask and in its small holes."""
    mask, quiet = survey.mask, survey.quiet
    hidden = ~mask & (survey.sigma <= np.median(survey.sigma))
    border, holes = hidden & ndimage.binary_dilation(mask), ndimage.label(~mask)[0]
    small = hidden & (np.bincount(holes.ravel())[holes] <= max(_SMALL_HOLE * mask.size, 1))
    return {
        **accuracy((mean - truth)[quiet], survey.sigma[quiet]),
        "border": explained(mean[border], truth[border]),
        "holes": rms((mean - truth)[small]),
    }


def power_kept(survey: Survey, mean: Array, truth: Array) -> Measures:
    """The share of the true power that a map has in the median of the upper half of the bands."""
    shares = survey.band_power(mean) / survey.band_power(truth)
    return {"kept": np.median(shares[shares.size // 2 :])}


def suppression(shares: Array) -> Measures:
    """The range of the shares of their true power that a map's bands keep."""
    return {"most_kept": shares.max(), "least_kept": shares.min()}


def map_gaps(survey: Survey, mean: Array, direct: Array) -> Measures:
    """How far a map is from that of direct inversion, as a density contrast."""
    gap, mask = survey.unit * np.abs(mean - direct), survey.mask
    return {
        "observed": np.median(gap[mask]),
        "observed_rms": rms(gap[mask]),
        "masked": np.median(gap[~mask]),
    }


def approach(survey: Survey, data: Array, direct: Array) -> Measures:
    """The rms of that gap as epsilon falls by three factors of 100."""
    usual = survey.optimiser
    assert usual
    optimisers = [replace(usual, epsilon=usual.epsilon * 100.0**-n) for n in range(4)]
    gaps = [survey.unit * rms(survey.map(data, optimiser=each) - direct) for each in optimisers]
    return {"loose": gaps[0], "tight": gaps[-1], "least_gain": np.divide(gaps[:-1], gaps[1:]).min()}


def cost(survey: Survey, fit: WienerFit, *, dense: bool = False) -> Measures:
    """The arithmetic of a fit by L-BFGS, or by `dense` BFGS, over that of one Cholesky factor."""
    assert survey.optimiser
    size = survey.mask.size
    # Two real FFTs, and the vector arithmetic.
    limited = size * (5 * np.log2(size) + 8 * survey.optimiser.memory + 20)
    # Dense products with the curvature and with its estimated inverse, and an update of rank two.
    each = 8 * size**2 if dense else limited
    return {"cost": fit.convergence.counts["operator"] * each / (survey.mask.sum() ** 3 / 3)}


def _analyse(survey: Survey, truth: Array, data: Array, rng: np.random.Generator) -> Record:
    """Both forms of the recipe from one scrambled fiducial, and refield's estimator."""
    level, error = survey.scramble(rng), survey.optimal_errors(rng)
    record = survey.describe(truth, data, survey.filter().fit(data))
    for form in ENDINGS:
        amplitude = survey.estimate(data, level, rng, survey.method(form)).amplitude
        record |= survey.record(form, amplitude, error)
    default = survey.workspace("probing", rng).estimate(data)
    return {
        **record,
        **survey.record("default", default.amplitude, default.amplitude_error),
        **band_measures.recovery(record[survey.settings.bias], error),
    }
