"""The experiments on the density field, each on one mock."""

from dataclasses import replace
from functools import cache

import numpy as np

from refield.estimators.bandpowers.exact import Exact
from refield.papers.claims import AS_PRINTED, SO_FAR, Measures, Runs
from refield.papers.horowitz2019 import band_measures
from refield.papers.horowitz2019.band_measures import ENDINGS, against_exact, recovery, rescaled_map
from refield.papers.horowitz2019.density import (
    approach,
    cost,
    growth_of,
    invert_directly,
    map_gaps,
    map_quality,
    power_kept,
    resized,
    suppression,
)
from refield.papers.horowitz2019.optimiser import Optimiser, falls, race
from refield.papers.horowitz2019.settings import DensitySettings
from refield.papers.horowitz2019.survey import Estimate, Survey
from refield.solvers.by_name import linear_solver
from refield.support.arrays import Array, ArrayFunction

# The first band of a small map has so few modes that its share is averaged over several fields.
_SKIES = 8


def maps(
    *, density: DensitySettings, epsilon: float, memory: int, streak: int, rng: np.random.Generator
) -> Runs:
    """Fig. 1, and what sections 2.2 and 4 say of the optimiser."""
    survey = Survey.draw(density, Optimiser(epsilon, memory, streak), rng)
    truth, data = survey.simulate(rng)
    wiener, raw = survey.filter(), np.nan_to_num(data)
    fit, system = wiener.fit(data), wiener.form.system(wiener.model.checked(data))
    count, fallen = fit.convergence.iterations, fit.convergence.history["energy"].sum()

    def quality(mean: Array) -> Measures:
        return {**map_quality(survey, mean, truth), **power_kept(survey, mean, truth)}

    def from_start(start: Array) -> Measures:
        return {"restarted": wiener.solver.solve(system, start).convergence.iterations / count}

    def rival(name: str) -> Measures:
        return {"rival": len(race(falls(linear_solver(name), system), fallen, 3 * count)) / count}

    yield SO_FAR, quality(fit.mean)
    start = wiener.model.prior.draw(rng)
    solvers = {**from_start(start), **rival("conjugate-gradient")}
    yield AS_PRINTED, {"iterations": count, **quality(fit.mean), **solvers}
    yield "the raw data", quality(raw)
    yield "the mask ignored", quality(survey.map(data, mask=np.ones_like(survey.mask)))
    yield "a start a thousand times too strong", from_start(1000 * start)
    yield "steepest descent as the rival", rival("steepest-descent")
    exact = replace(survey, optimiser=None).filter().fit(data)
    yield "the converged map", {**quality(exact.mean), "default": exact.convergence.iterations}


def growth(
    *,
    density: DensitySettings,
    sizes: list[int],
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 3, from its smallest and largest map."""
    seed, low, high = int(rng.integers(2**63)), min(sizes), max(sizes)

    def iterations(side: int, tolerance: float) -> int:
        survey = resized(density, side, Optimiser(tolerance, memory, streak), seed)
        return survey.filter().fit(survey.simulate(rng)[1]).convergence.iterations

    first = {low: iterations(low, epsilon)}
    yield AS_PRINTED, growth_of(first | {high: iterations(high, epsilon)})
    loose = iterations(high, epsilon * high**2)
    yield "a rule that loosens as the map grows", growth_of(first | {high: loose})


def spectra(
    *,
    density: DensitySettings,
    few_rows: int,
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 2, and what sections 2.3 and 3.1 say of the fiducial and of the Fisher matrix."""
    survey = Survey.draw(density, Optimiser(epsilon, memory, streak), rng)
    data, level, seed = survey.simulate(rng)[1], survey.scramble(rng), rng.integers(2**63)

    def estimate(level: Array | float, rows: int | None = density.rows) -> Estimate:
        """All share their random numbers, so that they differ only by these arguments."""
        return survey.estimate(data, level, np.random.default_rng(seed), survey.method(rows=rows))

    result, ideal = estimate(level), estimate(1.0, None)
    error = survey.optimal_errors(np.random.default_rng(seed))
    recovered = recovery(result.amplitude, error)
    yield SO_FAR, recovered

    def interpolated(few: Estimate) -> Measures:
        """At the true spectrum, since a scrambled one makes the Fisher matrix jagged."""
        shift = np.median(np.abs(few.amplitude - ideal.amplitude) / error)
        return {"shift": shift, "rows": few_rows, "bands": density.bands}

    few = interpolated(estimate(1.0, few_rows))
    apart = np.abs(result.amplitude - ideal.amplitude) / error
    passes = {"from_best": np.median(apart), "furthest": apart.max()}
    yield AS_PRINTED, {**recovered, **passes, **few, **_coupling(ideal.fisher)}
    yield "the map's power over the observed share", recovery(rescaled_map(survey, data), error)
    noise, diagonal = ideal.bias - ideal.fisher.sum(axis=1), ideal.fisher.diagonal()
    uncoupled = replace(ideal, bias=noise + diagonal, fisher=np.diag(diagonal))
    yield "the diagonal of the Fisher matrix alone", interpolated(uncoupled)
    striped = replace(survey, mask=survey.mask & (np.arange(density.pixels) % 4 < 2))
    yield "a mask of stripes", _coupling(striped.estimate(data, 1.0, rng).fisher)


def noise_dominated(
    *,
    small: DensitySettings,
    noisy_variance: float,
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 7."""
    survey = Survey.draw(small, Optimiser(epsilon, memory, streak), rng)
    survey = replace(survey, sigma=np.full(survey.grid.shape, noisy_variance**0.5))
    truths, data = zip(*(survey.simulate(rng) for _ in range(_SKIES)), strict=True)
    result, error = survey.estimate(data[0], survey.scramble(rng), rng), survey.optimal_errors(rng)

    def kept(method: ArrayFunction) -> Measures:
        found = np.sum([survey.band_power(method(each)) for each in data], axis=0)
        return suppression(found / np.sum([survey.band_power(each) for each in truths], axis=0))

    yield AS_PRINTED, {**kept(survey.map), **recovery(result.amplitude, error)}
    yield "the raw data", kept(np.nan_to_num)
    yield "no noise bias subtracted", recovery(result.without_noise_bias().amplitude, error)


def direct_maps(
    *, small: DensitySettings, epsilon: float, memory: int, streak: int, rng: np.random.Generator
) -> Runs:
    """Fig. 5, and the cost of a map."""
    survey = Survey.draw(small, Optimiser(epsilon, memory, streak), rng)
    data = survey.simulate(rng)[1]
    direct, fit = invert_directly(survey, data), survey.filter().fit(data)
    gaps = map_gaps(survey, fit.mean, direct)
    yield AS_PRINTED, {**gaps, **approach(survey, data, direct), **cost(survey, fit)}
    raw = np.where(survey.mask, data, fit.mean)
    yield "the raw data where there are any", map_gaps(survey, raw, direct)
    unmasked = replace(survey, mask=np.ones_like(survey.mask))
    yield "the mask ignored", approach(unmasked, data, direct)
    unlimited = replace(survey, optimiser=Optimiser(epsilon, survey.mask.size, streak))
    yield "BFGS with dense matrices", cost(survey, unlimited.filter().fit(data), dense=True)
    tight = survey.map(data, optimiser=Optimiser(epsilon / 100, memory, streak))
    yield "a hundredth of epsilon", map_gaps(survey, tight, direct)


def direct_spectra(
    *,
    small: DensitySettings,
    realisations: int,
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 6: both forms of the recipe against dense algebra, at the true spectrum."""
    converged, bias, fisher = _exact_terms(small)
    survey = replace(converged, optimiser=Optimiser(epsilon, memory, streak))
    data = survey.simulate(rng)[1]
    exact = Estimate(np.ones(len(bias)), converged.statistics(data), bias, fisher)
    results = {form: survey.estimate(data, 1.0, rng, survey.method(form)) for form in ENDINGS}
    yield AS_PRINTED, against_exact(results, exact)
    biased = {form: each.without_noise_bias() for form, each in results.items()}
    yield "no noise bias subtracted", against_exact(biased, exact)
    counted = np.sqrt(2 / survey.layout.counts)
    mismatch = band_measures.error_mismatch(counted, exact.error)
    yield "errors from the number of modes", {"errors": mismatch}
    averaged = band_measures.skies(survey, 1.0, realisations, rng).mean(axis=0)
    many = against_exact(
        {"signal-and-noise": replace(results["signal-and-noise"], bias=averaged)}, exact
    )
    yield "many simulations", {**many, "realisations": realisations}


def simulations(
    *,
    small: DensitySettings,
    realisations: int,
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Sections 2.4 and 3.2: what one simulation makes of the bias, and of the covariance."""
    survey = Survey.draw(small, Optimiser(epsilon, memory, streak), rng)
    data = survey.simulate(rng)[1]
    result = survey.estimate(data, 1.0, rng)
    biases = band_measures.simulated_biases(survey, realisations, rng)
    # At the true spectrum, the simulations of eq. 2.23 are new observations.
    scatter = band_measures.scatter(result, biases["signal-and-noise"])
    yield AS_PRINTED, {**band_measures.one_against_many(result, biases), **scatter}

    omitted: dict[str, float] = {}
    for form in ENDINGS:
        omitted |= band_measures.bias_shift(result, biases["noise-alone"], form)
    yield "no noise bias subtracted", omitted
    level = survey.scramble(rng)
    powers = band_measures.skies(survey, level, realisations, rng)
    low = band_measures.scatter(survey.estimate(data, level, rng), powers)
    yield "errors at the scrambled fiducial", {**low, "scrambled": low["scatter"]}


@cache
def _exact_terms(settings: DensitySettings) -> tuple[Survey, Array, Array]:
    """A survey, with b and F by dense algebra. That is costly, so all mocks share its mask."""
    rng = np.random.default_rng(0)
    survey = Survey.draw(settings, None, rng)
    found = Exact().calibrate(survey.problem(), rng)
    return survey, found.bias, found.fisher


def _coupling(fisher: Array) -> Measures:
    """The mean correlation of bands by their distance, up to half their range."""
    scaled = fisher / np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
    means = np.array([scaled.diagonal(lag).mean() for lag in range(len(fisher) // 2 + 1)])
    return {"neighbours": means[1], "rises": np.sum(np.diff(means) >= 0)}
