"""The methods of ``refield density`` that need no spectrum."""

from typing import TYPE_CHECKING

from refield.estimators.density.spectrum_free import RegularisedDensity, spectrum_free_density
from refield.io.quantities import parse_size
from refield.support.errors import InputError

if TYPE_CHECKING:
    from refield.cli.density.methods import Problem


def without_spectrum(method: str, problem: "Problem") -> RegularisedDensity:
    """Run one of the methods of `spectrum_free_density`."""
    survey, options = problem.survey, problem.tuning.penalty
    fit = spectrum_free_density(
        survey.counts,
        survey.space,
        method=method,
        beam=None if options.beam is None else _beam(options.beam, problem),
        periodic=survey.periodic,
        alpha=options.alpha,
        iterations=options.iterations,
        solver=problem.solver,
        tolerance=problem.tolerance,
        rng=problem.run.rng,
        **problem.data_options,
    )
    if fit.alpha is not None and options.alpha is None:
        problem.run.say(f"Alpha: {fit.alpha:.3g}, where the evidence is highest")
    return fit


def _beam(text: str, problem: "Problem") -> float:
    geometry, size = problem.survey.geometry, parse_size(text, "--beam", h=problem.tuning.little_h)
    kinds = ["plain"] if geometry.pixel is None else ["length", "plain"]
    if geometry.angular or geometry.nside:
        kinds = ["angle"]
    if size.kind not in kinds:
        wanted = {"angle": "an angle", "length": "a length", "plain": "a number of cells"}
        raise InputError(f"--beam {text}: these counts need {wanted[kinds[0]]}.")
    return float(size.value)
