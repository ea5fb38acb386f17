"""How the paper's band powers are judged, in a figure and in an ensemble alike."""

from dataclasses import replace

import numpy as np

from refield.papers.claims import Measures
from refield.papers.horowitz2019.measures import rms
from refield.papers.horowitz2019.noise_alone import noise_power
from refield.papers.horowitz2019.settings import BiasForm
from refield.papers.horowitz2019.survey import Estimate, Survey
from refield.support.arrays import Array

#: What the names of a measure end in, for each form of the noise bias.
ENDINGS: dict[BiasForm, str] = {"noise-alone": "", "signal-and-noise": "_with_signal"}


def recovery(amplitude: Array, error: Array) -> Measures:
    """How far the median band is from the input spectrum, and how far their weighted mean is."""
    gap, weights = amplitude - 1, error**-2.0
    offset = np.average(gap, weights=weights)
    return {
        "gap": np.median(np.abs(gap)),
        "pull": np.median(np.abs(gap) / error),
        "offset": abs(offset),
        "offset_pull": abs(offset) * np.sqrt(weights.sum()),
    }


def rescaled_map(survey: Survey, data: Array) -> Array:
    """A rival's band amplitudes: the filtered map's power, corrected only for the masked area."""
    model = survey.layout.averages(survey.power)
    return survey.band_power(survey.map(data)) / (survey.mask.mean() * model)


def against_exact(results: dict[BiasForm, Estimate], exact: Estimate) -> Measures:
    """How far each form's band powers and errors are from those of direct inversion."""
    measures: dict[str, float] = {"bands": len(exact.level)}
    for form, result in results.items():
        apart = np.abs(result.amplitude - exact.amplitude) / exact.error
        measures[f"worst{ENDINGS[form]}"] = apart.max()
        measures[f"apart{ENDINGS[form]}"] = rms(apart)
        measures[f"errors{ENDINGS[form]}"] = error_mismatch(result.error, exact.error)
    return measures


def error_mismatch(error: Array, exact: Array) -> float:
    """That of the median band. An error that is undefined counts as wholly wrong."""
    return float(np.median(np.nan_to_num(np.abs(error / exact - 1), nan=np.inf)))


def simulated_biases(survey: Survey, count: int, rng: np.random.Generator) -> dict[BiasForm, Array]:
    """E_l of so many simulations of each form at the true spectrum, as [simulation, band]."""
    problem = survey.problem()
    noise = [noise_power(problem, rng) for _ in range(count)]
    return {"noise-alone": np.array(noise), "signal-and-noise": skies(survey, 1.0, count, rng)}


def skies(survey: Survey, level: Array | float, count: int, rng: np.random.Generator) -> Array:
    """E_l of so many new observations at a fiducial, as [sky, band]."""
    problem = survey.problem(level)
    data = (problem.model.checked(survey.simulate(rng)[1]) for _ in range(count))
    return np.array([problem.power(problem.filter(each)) for each in data])


def scatter(result: Estimate, powers: Array) -> Measures:
    """The scatter of the band powers that these E_l give, over the errors of eq. 2.6.

    It is the root of chi^2 for each degree of freedom, so it tests the correlations too.
    """
    gaps = np.array([replace(result, power=each).amplitude for each in powers]) - 1
    whole, about_mean = (
        np.sum(each.T * np.linalg.solve(result.covariance, each.T)) / gaps.shape[1]
        for each in (gaps, gaps - gaps.mean(axis=0))
    )
    return {
        "scatter": np.sqrt(max(about_mean, 0) / (len(gaps) - 1)),
        "about_truth": np.sqrt(max(whole, 0) / len(gaps)),
    }


def one_against_many(result: Estimate, biases: dict[BiasForm, Array]) -> Measures:
    """The rms shift of the spectrum when one simulation gives the bias, and not their mean."""
    measures: dict[str, float] = {}
    for form, each in biases.items():
        unbiased = np.sqrt(len(each) / (len(each) - 1))
        measures |= bias_shift(result, unbiased * (each - each.mean(axis=0)), form)
        measures["realisations"] = len(each)
    return measures


def bias_shift(result: Estimate, faults: Array, form: BiasForm) -> dict[str, float]:
    """The rms effect of these faults in the bias: on the overall amplitude, and the median band."""
    shifts = np.array([result.response(each) for each in faults])
    # The overall amplitude is the mean of the bands, weighted by their inverse covariance.
    weights = np.linalg.solve(result.covariance, np.ones(shifts.shape[1]))
    overall, ending = rms(shifts @ weights / weights.sum()), ENDINGS[form]
    return {
        f"overall{ending}": overall,
        f"overall_in_errors{ending}": overall * np.sqrt(abs(weights.sum())),
        f"band{ending}": float(np.median([rms(each) for each in shifts.T])),
    }
