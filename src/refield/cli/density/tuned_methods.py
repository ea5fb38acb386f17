"""The methods of ``refield density`` that need no spectrum, and the one that moves galaxies."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from refield.cli.density.tuning import MotionOptions, PenaltyOptions
from refield.cli.shared.chain_options import ChainOptions
from refield.estimators.density.counts import DensityFit
from refield.estimators.density.real_space import sample_real_space
from refield.estimators.density.sight_lines import FlowModel
from refield.estimators.density.spectrum_free import RegularisedDensity, spectrum_free_density
from refield.io.quantities import parse_length, parse_size, parse_speed
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError

if TYPE_CHECKING:
    from refield.cli.density.methods import Problem

SAMPLER_OPTIONS = tuple(each.name for each in (*fields(MotionOptions), *fields(ChainOptions)))


@dataclass(frozen=True)
class Tuning:
    """The options of these methods."""

    penalty: PenaltyOptions
    motion: MotionOptions
    chain: ChainOptions
    omega_matter: float
    little_h: float | None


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


def real_space(
    problem: "Problem",
) -> tuple[DensityFit, dict[str, Array], dict[str, Any], dict[str, dict[str, Array]]]:
    """Sample density and velocities. Returns the fit, and further maps, header cards and tables."""
    survey, tuning, run = problem.survey, problem.tuning, problem.run
    if (catalogue := survey.catalogue) is None or survey.spectrum is None:
        raise InputError("--method real-space moves single galaxies, so it needs a catalogue.")
    flow = _flow(tuning)
    chain = sample_real_space(
        catalogue.positions,
        catalogue.grid,
        survey.spectrum,
        flow=flow,
        observer=catalogue.window.observer,
        line_of_sight=tuning.motion.line_of_sight or "radial",
        pixel_window=problem.pixel_window,
        periodic=survey.periodic,
        solver=problem.solver,
        tolerance=problem.tolerance,
        **problem.data_options,
        **tuning.chain.keywords(problem.samples, run),
    )
    chains, samples, _ = chain.trace.shape
    r_hat, effective = chain.r_hat.max(), chain.effective_samples.min()
    run.say(
        f"Flow: f = {flow.growth_rate:.3g}; the galaxies move at {chain.trace[..., 1].mean():.0f} "
        "km/s rms along the line of sight"
    )
    run.say(f"Samples: {chains} x {samples}, worth {effective:.0f}; R-hat up to {r_hat:.2f}")
    header = {"GROWTH": flow.growth_rate, "NSAMPLES": chains * samples}
    header |= {"ESSMIN": effective, "RHATMAX": r_hat}
    x, y, z = catalogue.window.offsets(catalogue.positions, catalogue.grid).T
    galaxies = {"x": x, "y": y, "z": z, "velocity": chain.velocities}
    galaxies["velocity_error"] = chain.velocity_errors
    moved = np.isfinite(chain.velocities)
    tables = {"GALAXIES": {name: column[moved] for name, column in galaxies.items()}}
    fit = DensityFit(chain.mean, chain.mean_count, None)
    return fit, {"MEAN": chain.mean, "STD": chain.std}, header, tables


def _flow(tuning: Tuning) -> FlowModel:
    motion = tuning.motion
    options = {
        "growth_rate": linear_growth_rate(tuning.omega_matter)
        if motion.growth_rate is None
        else motion.growth_rate
    }
    if motion.dispersion is not None:
        options["dispersion"] = parse_speed(motion.dispersion, "--dispersion")
    if motion.dispersion_index is not None:
        options["index"] = motion.dispersion_index
    if motion.smooth is not None:
        options["smoothing"] = parse_length(motion.smooth, "--smooth", h=tuning.little_h)
    return FlowModel(**options)
