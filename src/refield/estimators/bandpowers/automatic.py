"""The default method, which chooses among dense algebra, solves and a fixed filter."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from refield.estimators.bandpowers import filters
from refield.estimators.bandpowers.exact import Exact, exact_seconds
from refield.estimators.bandpowers.filters import FilteredProblem
from refield.estimators.bandpowers.probing import Probing
from refield.estimators.bandpowers.problem import BandProblem, BiasAndFisher, Method
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.support.arrays import Array
from refield.support.errors import InputError

# All times here are those of `Space.transform_seconds`. They were tuned on ``benchmarks/``.
#: A fixed filter stands if no error lies further above the optimal one than this.
NEARLY_OPTIMAL = 0.03
# Dense algebra is not tried first if solves take under this time.
_TRIVIAL = 1.0
# If solves take under this time, they are tried before any fixed filter.
_CHEAP = 3.0
# Dense algebra is taken at once if it is faster than solves, and takes under this time.
_CHEAP_DENSE = 20.0
# Halving all errors is worth `_WORTH_SECONDS`, plus `_WORTH_RUNS` times the fixed filter's time.
# Any gain at all is worth `_LEAST_WORTH` seconds.
_WORTH_SECONDS, _WORTH_RUNS, _LEAST_WORTH = 600.0, 10.0, 10.0
# The iterations of a usual solve, and the fewest with which it is worth trying one.
_USUAL_ITERATIONS, _FEWEST_ITERATIONS = 30, 10
# The set-up of a sparse factor, for each value and each component that it is regressed on.
_FACTOR_SECONDS = 1e-5
# Where signal plus noise spans less than this, plain weights take the place of inpainting.
_FLAT = 100.0
# The steps that measure a filter's errors; and more of them, for one that is not nearly optimal.
_STEPS, _MORE_STEPS = 6, 16
# The statistics of a poor filter rest on few modes, so such a band takes at least this many probes.
_POOR, _PROBES_IF_POOR = 0.2, 4


@dataclass(frozen=True, kw_only=True)
class Automatic(Method):
    """The fastest way to nearly optimal errors; or else the best that is worth its time."""

    name = "auto"

    probes: int = 12

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        probing = Probing(probes=self.probes)
        solving, dense = probing.seconds(problem, _USUAL_ITERATIONS), exact_seconds(problem)
        if solving > _TRIVIAL and dense <= min(solving, _CHEAP_DENSE):
            # On so small a map, solves may need far fewer iterations than usual.
            quicker = dense > _CHEAP and _solves_within(dense / 2, probing, problem, rng)
            return _by(probing if quicker else Exact(), problem, rng)
        if not problem.is_isotropic:
            return _by(probing, problem, rng)
        if solving <= _CHEAP and _solves_within(_LEAST_WORTH, probing, problem, rng):
            return _by(probing, problem, rng)

        filtered, excess = best_filter(problem, probing)
        if _worst(excess, problem) > NEARLY_OPTIMAL:
            worth = _worth(excess, problem, probing.seconds(filtered))
            if dense <= min(worth, solving):
                return _by(Exact(), problem, rng)
            if _solves_within(worth, probing, problem, rng):
                return _by(probing, problem, rng)
            if dense <= worth:
                return _by(Exact(), problem, rng)
        return _through_filter(filtered, excess, probing, rng)


@dataclass(frozen=True, kw_only=True)
class FixedFiltering(Method):
    """The quadratic estimator with a fixed filter in place of every solve."""

    name = "fixed-filter"

    probes: int = 12

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        if not problem.is_isotropic:
            raise InputError(
                "A fixed filter needs isotropic spectra and beams, and no response. Use probing."
            )
        probing = Probing(probes=self.probes)
        return _through_filter(*best_filter(problem, probing), probing, rng)


def best_filter(problem: BandProblem, probing: Probing) -> tuple[BandProblem, Array]:
    """The problem through the best filter that is worth its time, and the excess of its errors."""
    if not filters.can_inpaint(problem):
        plain = _measured(problem.through(partial(filters.weighting, apodisation=None, mixes=True)))
    elif filters.spectral_range(problem) > _FLAT:
        plain = _measured(problem.through(filters.inpainting))
    else:
        plain = _measured(problem.through(partial(filters.weighting, apodisation=0, mixes=True)))
    (filtered, excess), seconds = plain, probing.seconds(plain[0])
    if _worst(excess, problem) <= NEARLY_OPTIMAL or not filters.can_be_corrected(problem):
        return plain
    if _factor_seconds(problem) + seconds > _worth(excess, problem, seconds):
        return plain
    corrected = _measured(
        filtered.through(lambda x: cast(FilteredProblem, x).corrected()), _MORE_STEPS
    )
    return corrected if _worst(corrected[1], problem) < _worst(excess, problem) else plain


def _measured(filtered: BandProblem, steps: int = _STEPS) -> tuple[BandProblem, Array]:
    halves = cast(list[FilteredProblem], filtered.halves)
    excess = np.mean([half.excess_errors(steps) for half in halves], axis=0)
    # Few steps can make a filter look worse than it is.
    if steps < _MORE_STEPS and _worst(excess, filtered) > NEARLY_OPTIMAL:
        return _measured(filtered, _MORE_STEPS)
    return filtered, excess


def _through_filter(
    filtered: BandProblem, excess: Array, probing: Probing, rng: np.random.Generator
) -> BiasAndFisher:
    layout = filtered.layout
    least = np.ones(layout.group.max() + 1, int)
    least[layout.group[(excess > _POOR) & ~layout.is_guard]] = _PROBES_IF_POOR
    moments = probing.probe(filtered, rng, least_parts=least)
    return replace(moments, measure=filtered.measure, excess=excess, method=FixedFiltering.name)


def _by(method: Method, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
    return replace(method.calibrate(problem, rng), method=method.name)


def _worst(excess: Array, problem: BandProblem) -> float:
    return float(excess[~problem.layout.is_guard].max())


def _worth(excess: Array, problem: BandProblem, seconds: float) -> float:
    """The time that it is worth to be rid of this excess, which took so many seconds to reach."""
    mean = float(excess[~problem.layout.is_guard].mean())
    return max(_LEAST_WORTH, mean * (_WORTH_SECONDS + _WORTH_RUNS * seconds))


def _factor_seconds(problem: BandProblem) -> float:
    """The set-up of sparse factors among the observed values."""
    total = 0.0
    for model in (half.model for half in problem.halves):
        for space, place in model.space.parts:
            count = int(model.space.by_component(model.observed)[place].sum())
            total += _FACTOR_SECONDS * count * space.components
    return total


def _solves_within(
    seconds: float, probing: Probing, problem: BandProblem, rng: np.random.Generator
) -> bool:
    """Whether all solves would take no longer than this, to judge by one of a mock."""
    iterations = (seconds - _factor_seconds(problem)) / probing.seconds(problem, 1)
    if iterations < _FEWEST_ITERATIONS:
        return False
    half = problem.halves[0]
    # Most of the solves are loose ones, which take about half the iterations of this one.
    limit = min(int(2 * iterations), half.solver.max_iterations)
    solver = ConjugateGradient(tolerance=half.solver.tolerance, max_iterations=limit, strict=False)
    # The trial leaves the probes' random numbers as they would be without it.
    mock = half.simulate(copy.deepcopy(rng))[1]
    return half.form.solve(mock, solver).convergence.converged
