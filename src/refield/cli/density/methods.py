"""The methods of ``refield density``: one function and one row of `METHODS` each."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from refield.cli.density.counts import Survey
from refield.cli.density.method_options import Tuning
from refield.cli.density.real_space import SAMPLER_OPTIONS, real_space
from refield.cli.density.spectrum_free import without_spectrum
from refield.cli.shared.chain_options import given, per_chain, refuse_others
from refield.cli.shared.run import Run
from refield.estimators.density import spectrum_free
from refield.estimators.density.counts import CountScatter, DensityFit, observe_counts
from refield.estimators.density.gapmap import gapmap
from refield.estimators.density.linear import inverse_weighting, least_squares_density
from refield.estimators.density.lognormal import lognormal_map
from refield.operators.density.bias import PowerLawBias
from refield.spectra.cells import cell_power
from refield.spectra.evaluate import mode_power
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.memory import require_memory


@dataclass(frozen=True)
class Problem:
    """The data, and the options that bear on the estimate."""

    survey: Survey
    bias: float | PowerLawBias
    mean_count: float | None
    pixel_window: bool
    samples: int
    solver: str | None
    tolerance: float | None
    run: Run
    tuning: Tuning

    @property
    def data_options(self) -> dict[str, Any]:
        """The keywords that every estimator takes."""
        completeness = self.survey.completeness
        return {"completeness": completeness, "mean_count": self.mean_count, "bias": self.bias}

    def solve(self, estimator: Callable[..., Any]) -> Any:
        """Call an estimator that has the signature of `lognormal_map`."""
        survey = self.survey
        return estimator(
            survey.counts,
            survey.space,
            survey.spectrum,
            pixel_window=self.pixel_window,
            periodic=survey.periodic,
            solver=self.solver,
            tolerance=self.tolerance,
            **self.data_options,
        )

    def scatter(self) -> CountScatter | None:
        """How the counts' variance compares with the model's, with a warning if grossly."""
        survey, space = self.survey, self.survey.space
        if survey.spectrum is None:
            return None
        power = (cell_power if self.pixel_window else mode_power)(space, survey.spectrum)
        variance = space.pixel_variance(power / space.pixel_volume)
        if isinstance(self.bias, PowerLawBias):
            variance = (1 + variance) ** min(self.bias.index**2, 25) - 1
        else:
            variance *= self.bias**2
        seen = observe_counts(survey.counts, space.shape, completeness=survey.completeness)
        expected = seen.mean_count(self.mean_count) * seen.completeness
        scatter = CountScatter.of(seen.counts, expected, variance)
        scatter.warn_if_gross()
        return scatter


@dataclass(frozen=True)
class Outcome:
    """A method's fit, with any further maps, header cards and tables."""

    fit: DensityFit
    maps: dict[str, Array] = field(default_factory=dict)
    header: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, dict[str, Array]] = field(default_factory=dict)


@dataclass(frozen=True)
class Method:
    """One choice of ``--method``."""

    estimate: Callable[[Problem], Outcome]
    needs_spectrum: bool = True
    samples: bool = False
    nonlinear_bias: bool = False
    #: Those of the options in `Tuning` that it has.
    options: tuple[str, ...] = ()
    #: The peak of memory, in float64 arrays of the (padded) grid.
    arrays: int = 22

    def check_memory(self, problem: Problem) -> None:
        """Refuse a grid that is too large."""
        survey = problem.survey
        padding = 1 if survey.periodic or not self.needs_spectrum else 1.5
        arrays = padding * self.arrays + 10 * bool(problem.samples)
        require_memory(8 * arrays * survey.counts.size, "This grid", remedy="Use fewer cells.")


def _lognormal(problem: Problem) -> Outcome:
    fit, run = problem.solve(lognormal_map), problem.run
    run.say(f"Lognormal prior: {fit.spectrum}")
    header = {"LOGVAR": fit.spectrum.variance, "MISMATCH": fit.spectrum.mismatch}
    if not problem.samples:
        run.say("DELTA is the most probable map, too low where data are thin: see --samples.")
        return Outcome(fit, header=header)
    posterior = fit.sample_posterior(per_chain(problem.samples), rng=run.rng)
    report = posterior.report
    run.say(f"Samples: {report}")
    maps = {"MEAN": posterior.mean, "STD": posterior.std}
    maps |= {"LOG_MEAN": posterior.log_mean, "LOG_STD": posterior.log_std}
    header |= {"NSAMPLES": report.draws, "ACCEPT": report.acceptance}
    header |= {"ESS": report.effective_samples, "ESSMIN": report.least_effective_samples}
    header |= {"RHAT": report.r_hat, "RHATMAX": report.highest_r_hat}
    return Outcome(fit, maps, header)


def _wiener(problem: Problem) -> Outcome:
    fit = problem.solve(least_squares_density)
    if not problem.samples:
        return Outcome(fit)
    return Outcome(fit, {"MEAN": fit.delta, "STD": fit.std(problem.samples, rng=problem.run.rng)})


def _gapmap(problem: Problem) -> Outcome:
    return Outcome(problem.solve(gapmap))


def _inverse_weighting(problem: Problem) -> Outcome:
    return Outcome(inverse_weighting(problem.survey.counts, **problem.data_options))


def _without_spectrum(name: str, problem: Problem) -> Outcome:
    fit = without_spectrum(name, problem)
    return Outcome(fit, header={} if fit.alpha is None else {"ALPHA": fit.alpha})


METHODS = {
    "lognormal": Method(_lognormal, samples=True, nonlinear_bias=True),
    "wiener": Method(_wiener, samples=True),
    "gapmap": Method(_gapmap, arrays=32),
    "inverse-weighting": Method(_inverse_weighting, needs_spectrum=False, arrays=8),
    "real-space": Method(
        lambda problem: Outcome(*real_space(problem)), samples=True, options=SAMPLER_OPTIONS
    ),
} | {
    name: Method(partial(_without_spectrum, name), needs_spectrum=False, options=(*own, "beam"))
    for name, own in spectrum_free.METHODS.items()
}


def choose_method(name: str, *, samples: int, bias: float | PowerLawBias, tuning: Tuning) -> Method:
    """The method of this name, if it can do what is asked."""
    if name not in METHODS:
        raise InputError(f"--method {name}: there is no such method. {suggest(name, METHODS)}")
    method = METHODS[name]
    refuse_others(given(tuning.penalty, tuning.motion, tuning.chain), method.options, name)
    if samples and not method.samples:
        able = " or ".join(key for key, each in METHODS.items() if each.samples)
        raise InputError(f"--method {name} has no errors. Drop --samples, or use {able}.")
    if isinstance(bias, PowerLawBias) and not method.nonlinear_bias:
        raise InputError(f"--method {name} needs a linear bias. Drop --bias-model.")
    return method
