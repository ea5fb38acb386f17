"""The problems in refield, through the public functions with their own stopping rules."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from unittest import mock

import ducc0
import numpy as np

import refield as rf
from benchmarks import problems
from benchmarks.judge import REPEATS, TIMED_ONCE_FROM, Outcome, relative_error
from refield.estimators.bandpowers.simulations import Simulations
from refield.solvers.lbfgs import LBFGS
from refield.spaces import fft


@contextmanager
def transform_clock() -> Iterator[list[float]]:
    """Yield a list that receives the duration of each FFT and spherical transform."""
    durations: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **options)
            durations.append(time.perf_counter() - started)
            return result

        return wrapper

    class TimedFFT(fft.RealFFT):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.forward, self.backward = timed(self.forward), timed(self.backward)

    # Dropping the plans makes each timed call pay for its own planning.
    fft._cached_fft.cache_clear()
    with (
        mock.patch.object(fft, "RealFFT", TimedFFT),
        mock.patch.object(ducc0.sht, "synthesis", timed(ducc0.sht.synthesis)),
        mock.patch.object(ducc0.sht, "adjoint_synthesis", timed(ducc0.sht.adjoint_synthesis)),
    ):
        yield durations


def time_call(solve: Callable[[], tuple[Any, int]], error: Callable[[Any], float]) -> Outcome:
    """The median of some calls, after one that loads modules, compiled loops and wisdom."""
    outcomes = []
    for _ in range(1 + REPEATS):
        with transform_clock() as durations:
            started = time.perf_counter()
            result, iterations = solve()
            seconds = time.perf_counter() - started
        outcomes.append(Outcome(seconds, error(result), iterations, sum(durations) / seconds))
        del result
        if seconds > 30 or (seconds > TIMED_ONCE_FROM and len(outcomes) > 1):
            return outcomes[-1]
    return sorted(outcomes[1:], key=lambda outcome: outcome.seconds)[REPEATS // 2]


def _error_against(case: Mapping[str, Any]) -> Callable[[Any], float]:
    if "reference" not in case:
        return lambda result: np.nan
    return lambda result: relative_error(result, case["reference"])


def wiener(case: Mapping[str, Any]) -> Outcome:
    problem, data = problems.build(case), case["data"]

    def solve() -> tuple[Any, int]:
        fit = problem.solve(data, float(case["accuracy"]))
        return fit.mean, fit.convergence.iterations

    return time_call(solve, _error_against(case))


def lognormal(case: Mapping[str, Any]) -> Outcome:
    problem, counts = problems.build(case), case["data"]

    def solve() -> tuple[Any, int]:
        fit = problem.solve(counts, float(case["accuracy"]))
        return fit.log_density + fit.spectrum.variance / 2, fit.convergence.iterations

    return time_call(solve, _error_against(case))


def mock_field(case: Mapping[str, Any]) -> Outcome:
    shape, size, spectrum = problems.mock_box(int(case["size"]))

    def draw() -> tuple[Any, int]:
        grid = rf.Grid(shape, size)
        return rf.mocks.lognormal_field(grid, spectrum, rng=np.random.default_rng(0)), 0

    return time_call(draw, lambda delta: problems.mock_error(delta, size, spectrum))


def _band_powers(case: Mapping[str, Any], **options: Any) -> Outcome:
    problem, data = problems.build(case), case["data"]

    def estimate() -> tuple[Any, int]:
        result = problem.band_powers(data, **options)
        return result.amplitude_error, result.solves

    return time_call(estimate, lambda errors: float(np.abs(errors / case["reference"] - 1).max()))


def band_powers(case: Mapping[str, Any]) -> Outcome:
    return _band_powers(case)


def sky_bands(case: Mapping[str, Any], **options: Any) -> Outcome:
    """The error column holds the rms of the stated relative errors."""
    problem = problems.build(case)

    def estimate() -> tuple[Any, int]:
        result = problem.sky_workspace(**options).estimate(case["data"])
        return result.amplitude_error, result.solves

    return time_call(estimate, lambda errors: float(np.sqrt(np.mean(errors**2))))


def sky_pseudo(case: Mapping[str, Any]) -> Outcome:
    return sky_bands(case, method="pseudo")


def next_map(case: Mapping[str, Any]) -> Outcome:
    workspace = problems.build(case).sky_workspace()
    return time_call(lambda: (workspace.estimate(case["data"]), 1), lambda _: np.nan)


def fields_bands(case: Mapping[str, Any]) -> Outcome:
    """The error column holds the mean excess of the errors over the optimal ones, as stated."""
    problem = problems.build(case)

    def estimate() -> tuple[Any, int]:
        result = problem.band_powers(case["data"])
        return result, result.passes

    return time_call(estimate, lambda result: np.mean(getattr(result, "excess_error", np.nan)))


def stokes(case: Mapping[str, Any]) -> Outcome:
    """I, Q and U together. The mock's Q and U are drawn apart from its I."""

    total, polarised = problems.build(case), problems.planck(int(case["size"]), spin=2)
    channels = [
        rf.Channel(data, noise=each.sigma, mask=total.mask, beam=total.beam)
        for data, each in ((case["data"], total), (polarised.observe(), polarised))
    ]
    spectra = dict(zip(("TT", "EE", "BB"), (total.spectrum, *polarised.spectrum), strict=True))
    spectra["TE"] = rf.spectra.cmb_spectrum(kind="TE", lmax=6000)

    def solve() -> tuple[Any, int]:
        fit = rf.joint_wiener_filter(channels, total.space, spectra, tolerance=case["accuracy"])
        return fit.mean, fit.convergence.iterations

    return time_call(solve, lambda _: np.nan)


def paper_recipe(case: Mapping[str, Any], realisations: int = 10) -> Outcome:
    """L-BFGS to a change in chi^2 of 0.1."""
    return _band_powers(
        case,
        method=Simulations(realisations=realisations),
        solver=LBFGS(rule="energy", tolerance=0.1),
        preconditioner=np.copy,
    )


def paper_recipe_once(case: Mapping[str, Any]) -> Outcome:
    return paper_recipe(case, realisations=1)
