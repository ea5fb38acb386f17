"""The experiments on the density field, each on one mock."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.special import chdtrc

from refield.estimators.bandpowers.exact import Exact
from refield.estimators.bandpowers.problem import BandProblem
from refield.estimators.bandpowers.simulations import Simulations
from refield.papers.claims import AS_PRINTED, SO_FAR, Measures, Runs
from refield.papers.horowitz2019.density import invert_directly, resized
from refield.papers.horowitz2019.optimiser import Optimiser, falls, race
from refield.papers.horowitz2019.settings import DensitySettings
from refield.papers.horowitz2019.survey import Estimate, Survey, recovery, rms
from refield.solvers.by_name import linear_solver
from refield.solvers.result import Convergence
from refield.support.arrays import Array, ArrayFunction

# A hole is small up to this share of the map.
_SMALL_HOLE = 0.002
# The paper's range of sides, from 64 to 1024.
_PAPER_RANGE = 16
# The first band of a small map has so few modes that its share is averaged over several fields.
_SKIES = 8


def maps(
    *, density: DensitySettings, epsilon: float, memory: int, rng: np.random.Generator
) -> Runs:
    """Fig. 1, and what sections 2.2 and 4 say of the optimiser."""
    survey = Survey.draw(density, Optimiser(epsilon, memory), rng)
    truth, data = survey.simulate(rng)
    wiener, mask = survey.filter(), survey.mask
    fit, system = wiener.fit(data), wiener.form.system(wiener.model.checked(data))
    count, fallen = fit.convergence.iterations, fit.convergence.history["energy"].sum()
    hidden = ~mask & (survey.sigma < np.median(survey.sigma))
    border, holes = hidden & ndimage.binary_dilation(mask), ndimage.label(~mask)[0]
    small = hidden & (np.bincount(holes.ravel())[holes] <= _SMALL_HOLE * mask.size)

    def quality(mean: Array) -> Measures:
        return {
            "quiet": rms((mean - truth)[survey.quiet]),
            "border": np.corrcoef(mean[border], truth[border])[0, 1],
            "holes": rms((mean - truth)[small]),
        }

    def kept(mean: Array) -> Measures:
        shares = survey.band_power(mean) / survey.band_power(truth)
        return {"kept": np.median(shares[shares.size // 2 :])}

    def from_start(start: Array) -> Measures:
        return {"restarted": wiener.solver.solve(system, start).convergence.iterations / count}

    def rival(name: str) -> Measures:
        return {"rival": len(race(falls(linear_solver(name), system), fallen, 3 * count)) / count}

    solvers = {**from_start(wiener.model.prior.draw(rng)), **rival("conjugate-gradient")}
    yield AS_PRINTED, {"iterations": count, **quality(fit.mean), **kept(fit.mean), **solvers}
    yield "shuffled data", quality(survey.map(survey.shuffle(data, rng)))
    yield "the data left unfiltered", kept(np.nan_to_num(data))
    yield "a start at the solution", from_start(fit.white_modes)
    yield "steepest descent as the rival", rival("steepest-descent")
    exact = replace(survey, optimiser=None).filter().fit(data)
    yield "the converged map", {**quality(exact.mean), "default": exact.convergence.iterations}


def growth(
    *,
    density: DensitySettings,
    sizes: list[int],
    epsilon: float,
    memory: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 3, from its smallest and largest map."""
    seed, low, high = int(rng.integers(2**63)), min(sizes), max(sizes)

    def iterations(side: int, tolerance: float) -> int:
        survey = resized(density, side, Optimiser(tolerance, memory), seed)
        return survey.filter().fit(survey.simulate(rng)[1]).convergence.iterations

    first = iterations(low, epsilon)

    def grown(last: int) -> Measures:
        factor = (last / first) ** (np.log(_PAPER_RANGE) / np.log(high / low))
        return {"low": low, "high": high, "first": first, "last": last, "factor": factor}

    yield AS_PRINTED, grown(iterations(high, epsilon))
    yield "a rule that loosens as the map grows", grown(iterations(high, epsilon * high**2))


def spectra(
    *,
    density: DensitySettings,
    few_rows: int,
    epsilon: float,
    memory: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 2, its errors, and a Fisher matrix that is interpolated between a few rows."""
    survey = Survey.draw(density, Optimiser(epsilon, memory), rng)
    data, level, seed = survey.simulate(rng)[1], survey.scramble(rng), rng.integers(2**63)

    def estimate(level: Array | float, rows: int | None = density.rows) -> Estimate:
        return survey.estimate(data, level, np.random.default_rng(seed), Simulations(rows=rows))

    result, error = estimate(level), survey.optimal_errors(rng)

    def interpolated(full: Estimate, few: Estimate) -> Measures:
        shift = np.median(np.abs(few.amplitude - full.amplitude) / error)
        return {"shift": shift, "rows": few_rows}

    yield SO_FAR, recovery(result, error)
    whole = result if density.rows is None else estimate(level, None)
    few, fit = estimate(level, few_rows), _goodness(result.amplitude, result.covariance)
    yield AS_PRINTED, {**recovery(result, error), **fit, **interpolated(whole, few)}
    yield "no noise bias subtracted", recovery(replace(result, bias=0 * result.bias), error)
    tenth = interpolated(whole, replace(few, fisher=few.fisher / 10))
    yield "a tenth of the Fisher matrix", tenth
    ideal = estimate(1.0)
    right = 2 * ideal.covariance
    yield "the true fiducial, and twice the covariance", _goodness(ideal.amplitude, right)
    yield "ten times the right covariance", _goodness(ideal.amplitude, 10 * right)
    # Its fiducial is smooth, so it starts from the same mean level.
    low = level.mean()
    settled = survey.workspace("probing", rng, low).settle(data)
    fit = _goodness(low * settled.amplitude, low**2 * settled.covariance)
    yield "refield's estimator", {"settled_chi2": fit["chi2"], "passes": settled.passes}


def noise_dominated(
    *,
    small: DensitySettings,
    noisy_variance: float,
    epsilon: float,
    memory: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 7."""
    survey = Survey.draw(small, Optimiser(epsilon, memory), rng)
    survey = replace(survey, sigma=np.full(survey.grid.shape, noisy_variance**0.5))
    truths, data = zip(*(survey.simulate(rng) for _ in range(_SKIES)), strict=True)
    result, error = survey.estimate(data[0], survey.scramble(rng), rng), survey.optimal_errors(rng)

    def kept(method: ArrayFunction) -> Measures:
        found = np.sum([survey.band_power(method(each)) for each in data], axis=0)
        shares = found / np.sum([survey.band_power(each) for each in truths], axis=0)
        return {"most_kept": shares.max(), "least_kept": shares.min()}

    yield AS_PRINTED, {**kept(survey.map), **recovery(result, error)}
    yield "the data left unfiltered", kept(np.nan_to_num)
    yield "no noise bias subtracted", recovery(replace(result, bias=0 * result.bias), error)


def direct_maps(
    *, small: DensitySettings, epsilon: float, memory: int, rng: np.random.Generator
) -> Runs:
    """Fig. 5, and the cost of a map."""
    survey = Survey.draw(small, Optimiser(epsilon, memory), rng)
    data, mask = survey.simulate(rng)[1], survey.mask
    direct, wiener = invert_directly(survey, data), survey.filter()

    def gaps(mean: Array) -> Measures:
        return {"seen": rms((mean - direct)[mask]), "hidden": rms((mean - direct)[~mask])}

    def tightened(sigma: Array) -> Measures:
        optimisers = [Optimiser(epsilon * 100.0**-n, memory) for n in range(4)]
        errors = [rms(survey.map(data, sigma=sigma, optimiser=x) - direct) for x in optimisers]
        gain = np.divide(errors[:-1], errors[1:]).min()
        return {"loose": errors[0], "tight": errors[-1], "least_gain": gain}

    def cost(convergence: Convergence, pairs: int) -> Measures:
        # Two real FFTs, and the vector arithmetic; against a Cholesky factorisation.
        each = mask.size * (5 * np.log2(mask.size) + 8 * pairs + 20)
        return {"cost": convergence.counts["operator"] * each / (mask.sum() ** 3 / 3)}

    fit = wiener.fit(data)
    yield AS_PRINTED, {**gaps(fit.mean), **tightened(survey.sigma), **cost(fit.convergence, memory)}
    yield "the mask ignored", gaps(survey.map(data, mask=np.ones_like(mask)))
    yield "the data left unfiltered", gaps(np.where(mask, data, fit.mean))
    yield "twice the noise assumed", tightened(2 * survey.sigma)
    yield (
        "a millionth of epsilon",
        gaps(survey.map(data, optimiser=Optimiser(epsilon / 1e6, memory))),
    )
    slow = linear_solver("steepest-descent", tolerance=1e-8, strict=False)
    system = replace(wiener.form.system(wiener.model.checked(data)), preconditioner=np.copy)
    yield "steepest descent to an error of 1e-8", cost(slow.solve(system).convergence, 0)


def direct_spectra(
    *,
    small: DensitySettings,
    realisations: int,
    epsilon: float,
    memory: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 6: the recipe against dense algebra, at the scrambled fiducial and at the true one."""
    survey = Survey.draw(small, Optimiser(epsilon, memory), rng)
    data, level = survey.simulate(rng)[1], survey.scramble(rng)
    result, converged = survey.estimate(data, level, rng), replace(survey, optimiser=None)
    exact, best = (converged.estimate(data, each, rng, Exact()) for each in (level, 1.0))
    problem = BandProblem.of_filter(survey.layout, survey.filter(level))
    biases = [problem.power(problem.filter(problem.simulate(rng)[1])) for _ in range(realisations)]
    many = replace(result, bias=np.mean(biases, axis=0))

    def against_exact(result: Estimate) -> Measures:
        change = np.abs(result.amplitude - many.amplitude)
        return {
            "worst": np.max(np.abs(result.amplitude - exact.amplitude) / best.error),
            "errors": np.median(np.nan_to_num(np.abs(result.error / exact.error - 1), nan=np.inf)),
            "change": np.median(change),
            "change_in_errors": rms(change / exact.error),
        }

    def passes(first: Estimate) -> Measures:
        apart = np.abs(first.amplitude - best.amplitude) / best.error
        return {"from_best": np.median(apart), "furthest": apart.max()}

    def shape(fisher: Array) -> Measures:
        coupling = fisher / np.sqrt(np.outer(exact.fisher.diagonal(), exact.fisher.diagonal()))
        lags = np.array([coupling.diagonal(n).mean() for n in range(len(fisher))])
        return {"neighbours": lags[1], "rises": np.sum(np.diff(lags) >= 0)}

    printed = {**against_exact(result), **passes(exact), **shape(exact.fisher)}
    yield AS_PRINTED, printed | {"realisations": realisations}
    yield (
        "no noise bias subtracted",
        {
            **against_exact(replace(result, bias=0 * result.bias)),
            **passes(replace(exact, bias=0 * exact.bias)),
        },
    )
    yield "ten times the Fisher matrix", against_exact(replace(result, fisher=10 * result.fisher))
    yield "its rows in reverse order", shape(exact.fisher[::-1])
    averaged = Simulations(realisations=realisations, rows=small.rows)
    yield "many simulations", against_exact(survey.estimate(data, level, rng, averaged))


def _goodness(amplitude: Array, covariance: Array) -> dict[str, float]:
    gap = amplitude - 1
    chi2 = gap @ np.linalg.solve(covariance, gap)
    return {"chi2": chi2, "bands": gap.size, "chance": chdtrc(gap.size, max(chi2, 0))}
