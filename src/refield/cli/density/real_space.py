"""``refield density --method real-space``."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from refield.cli.density.method_options import MotionOptions
from refield.cli.shared.chain_options import ChainOptions
from refield.estimators.density.counts import DensityFit
from refield.estimators.density.real_space import sample_real_space
from refield.estimators.density.sight_lines import FlowModel
from refield.io.quantities import parse_length, parse_speed
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError

if TYPE_CHECKING:
    from refield.cli.density.methods import Problem
from refield.cli.density.method_options import Tuning

SAMPLER_OPTIONS = tuple(each.name for each in (*fields(MotionOptions), *fields(ChainOptions)))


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
    run.say("STD is approximate: on mocks it is too large in most cells, and too small in peaks.")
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
