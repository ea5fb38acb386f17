"""Estimators of the density from galaxies."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from refield.methods.fit import Estimate, Fit
from refield.methods.options import (
    Alpha,
    BurnIn,
    ChainLength,
    Chains,
    CheckpointFile,
    Draws,
    Samples,
    Steps,
    chain_length,
    checked_checkpoint,
)
from refield.support.errors import InputError, warn
from refield.support.options import Amount, Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.density.counts import DensityFit
    from refield.observations.galaxies import Galaxies
    from refield.solvers.linear import LinearSolver
    from refield.solvers.nonlinear import Minimiser

Beam = Annotated[Amount | None, Flag("A Gaussian blur of the counts, to undo.", "FWHM")]
_TUNING_STEPS, _CHAINS = 40, 2


def lognormal(
    seen: Galaxies,
    *,
    samples: ChainLength = None,
    draws: Draws = None,
    chains: Chains = _CHAINS,
    burn_in: BurnIn = _TUNING_STEPS,
    solver: Minimiser | None = None,
    rng: Generator,
) -> Fit:
    """The most probable map; with samples also the posterior mean, by Hamiltonian Monte Carlo."""
    from refield.estimators.density.lognormal import lognormal_map

    samples = chain_length(samples, draws, chains, 0)
    if not samples and (chains, burn_in) != (_CHAINS, _TUNING_STEPS):
        warn("--chains and --burn-in were ignored: without --samples no chain is run.")
    _require_memory(seen, 22, samples=samples)
    fit = lognormal_map(seen.data, seen.space, seen.spectrum, solver=solver, **seen.model)
    header: dict[str, Any] = {"LOGVAR": fit.spectrum.variance, "MISMATCH": fit.spectrum.mismatch}
    notes = [f"Lognormal prior: {fit.spectrum}"]
    if not samples:
        notes.append("DELTA is the most probable map, too low where data are thin: see --samples.")
        return _density(fit, header=header, notes=notes)

    drawn = fit.sample_posterior(samples, chains=chains, burn_in=burn_in, rng=rng)
    report = drawn.report
    header |= {"NSAMPLES": report.draws, "ACCEPT": report.acceptance}
    header |= {"ESS": report.effective_samples, "ESSMIN": report.least_effective_samples}
    header |= {"RHAT": report.r_hat, "RHATMAX": report.highest_r_hat}
    maps = {"MEAN": drawn.mean, "STD": drawn.std}
    maps |= {"LOG_MEAN": drawn.log_mean, "LOG_STD": drawn.log_std}
    estimates = [
        Estimate(drawn.mean, drawn.std, "density", fit.convergence, report.mixed),
        Estimate(drawn.log_mean, drawn.log_std, "log_density", fit.convergence, report.mixed),
    ]
    return _density(fit, estimates, maps, header=header, notes=[*notes, f"Samples: {report}"])


def wiener(
    seen: Galaxies, *, samples: Samples = 0, solver: LinearSolver | None = None, rng: Generator
) -> Fit:
    """The best linear map. Its errors hold over all densities, and are too small in peaks."""
    from refield.estimators.density.linear import least_squares_density

    _require_memory(_linear(seen, "wiener"), 22, samples=samples)
    fit = least_squares_density(seen.data, seen.space, seen.spectrum, solver=solver, **seen.model)
    if not samples:
        return _density(fit)
    maps = {"MEAN": fit.delta, "STD": fit.std(samples, rng=rng)}
    return _density(fit, [Estimate(fit.delta, maps["STD"], convergence=fit.convergence)], maps)


def gapmap(seen: Galaxies, *, solver: Minimiser | None = None) -> Fit:
    """The most probable map for a Gaussian prior and Poisson noise."""
    from refield.estimators.density.gapmap import gapmap

    _require_memory(_linear(seen, "gapmap"), 32)
    return _density(gapmap(seen.data, seen.space, seen.spectrum, solver=solver, **seen.model))


def lognormal_gaussian(seen: Galaxies, *, solver: Minimiser | None = None) -> Fit:
    """The same for a lognormal prior, and Gaussian shot noise at the mean density."""
    from dataclasses import replace

    from refield.estimators.density.linear import inverse_weighting
    from refield.estimators.density.lognormal import lognormal_gaussian_map
    from refield.support.arrays import divide_or_zero

    _require_memory(_linear(seen, "lognormal-gaussian"), 22)
    raw = inverse_weighting(seen.data, **seen.survey)
    fit = lognormal_gaussian_map(
        raw.delta,
        seen.space,
        seen.spectrum,
        noise=divide_or_zero(1 / seen.bias, (raw.mean_count * seen.completeness) ** 0.5),
        pixel_window=seen.pixel_window,
        periodic=seen.periodic,
        solver=solver,
    )
    return _density(replace(fit, mean_count=raw.mean_count))


def real_space(
    seen: Galaxies,
    *,
    growth_rate: Annotated[float | None, Flag("By default from omega_matter.", "F")] = None,
    dispersion: Annotated[
        Amount | None, Flag("Random motions; 150km/s, or a mock's.", "SPEED")
    ] = None,
    dispersion_index: Annotated[
        float | None, Flag("They grow as (1 + delta)^X in overdensities; 0.3, or a mock's.")
    ] = None,
    smoothing: Annotated[
        Amount, Flag("The Gaussian that smooths the flow, in Mpc/h.", "SIGMA", aliases=("smooth",))
    ] = 5.0,
    line_of_sight: Annotated[
        str, Flag("An axis stands for a distant observer.", "radial|x|y|z")
    ] = "radial",
    samples: ChainLength = None,
    draws: Draws = None,
    burn_in: BurnIn = 50,
    chains: Chains = 2,
    checkpoint: CheckpointFile = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """Gibbs sampling of a Gaussian density and each galaxy's velocity; 100 draws a chain."""
    import numpy as np

    from refield.estimators.chain_diagnostics import has_mixed
    from refield.estimators.density.counts import DensityFit
    from refield.estimators.density.real_space import sample_real_space
    from refield.estimators.density.sight_lines import FlowModel
    from refield.io.quantities import parse_length, parse_speed
    from refield.operators.density.survey_window import SurveyWindow
    from refield.spaces.grid import Grid

    if seen.positions is None or not isinstance(seen.space, Grid):
        raise InputError("--method real-space moves single galaxies, so it needs a catalogue.")
    samples = chain_length(samples, draws, chains, 100)
    _require_memory(_linear(seen, "real-space"), 22, samples=samples)
    flow = FlowModel(
        growth_rate=seen.growth_rate if growth_rate is None else growth_rate,
        dispersion=parse_speed(
            str(seen.dispersion if dispersion is None else dispersion), "--dispersion"
        ),
        index=seen.dispersion_index if dispersion_index is None else dispersion_index,
        smoothing=parse_length(str(smoothing), "--smooth", h=seen.little_h),
    )
    chain = sample_real_space(
        seen.positions,
        seen.space,
        seen.spectrum,
        flow=flow,
        observer=seen.observer,
        line_of_sight=line_of_sight,
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        checkpoint=checked_checkpoint(checkpoint),
        solver=solver,
        rng=rng,
        **seen.model,
    )

    r_hat, effective = chain.r_hat.max(), chain.effective_samples.min()
    x, y, z = SurveyWindow(observer=seen.observer).offsets(seen.positions, seen.space).T
    galaxies = {"x": x, "y": y, "z": z, "velocity": chain.velocities}
    galaxies["velocity_error"] = chain.velocity_errors
    moved = np.isfinite(chain.velocities)
    return _density(
        DensityFit(chain.mean, chain.mean_count, None),
        [Estimate(chain.mean, chain.std, mixed=has_mixed(chain.r_hat))],
        {"MEAN": chain.mean, "STD": chain.std},
        tables={"GALAXIES": {name: column[moved] for name, column in galaxies.items()}},
        header={"GROWTH": flow.growth_rate, "NSAMPLES": chains * samples}
        | {"ESSMIN": effective, "RHATMAX": r_hat},
        notes=[
            f"Flow: f = {flow.growth_rate:.3g}; the galaxies move at "
            f"{chain.trace[..., 1].mean():.0f} km/s rms along the line of sight",
            f"Samples: {chains} x {samples}, worth {effective:.0f}; R-hat up to {r_hat:.2f}",
            "STD is approximate: on mocks it is too large in most cells, and too small in peaks.",
        ],
        result=chain,
    )


def weighted(seen: Galaxies) -> Fit:
    """Counts over their expectation; NaN where there are no data."""
    from refield.estimators.density.linear import inverse_weighting

    _require_memory(_linear(seen, "inverse-weighting"), 8, padded=False)
    return _density(inverse_weighting(seen.data, **seen.survey))


def _entropic(name: str, summary: str) -> Callable[..., Fit]:
    def method(
        seen: Galaxies,
        *,
        alpha: Alpha = None,
        beam: Beam = None,
        solver: Minimiser | None = None,
        rng: Generator,
    ) -> Fit:
        return _without_spectrum(seen, name, beam, alpha=alpha, solver=solver, rng=rng)

    method.__doc__ = summary
    return method


def _penalised(name: str, summary: str) -> Callable[..., Fit]:
    def method(
        seen: Galaxies,
        *,
        alpha: Alpha = None,
        beam: Beam = None,
        solver: LinearSolver | None = None,
        rng: Generator,
    ) -> Fit:
        return _without_spectrum(seen, name, beam, alpha=alpha, solver=solver, rng=rng)

    method.__doc__ = summary
    return method


maxent = _entropic("maxent", "Maximum entropy of 1 + b delta, with Poisson noise.")
maxent_signed = _entropic("maxent-signed", "Maximum entropy of b delta, with Poisson noise.")
maxent_gaussian = _entropic("maxent-gaussian", "As maxent, with shot noise at the mean density.")
tikhonov = _penalised("tikhonov", "Least squares with a penalty on delta.")
ridge = _penalised("ridge", "Least squares with a penalty on its gradient.")


def cobe(
    seen: Galaxies, *, beam: Beam = None, solver: LinearSolver | None = None, rng: Generator
) -> Fit:
    """Least squares without a prior. Without a beam it is inverse weighting."""
    return _without_spectrum(seen, "cobe", beam, solver=solver, rng=rng)


def lucy(seen: Galaxies, *, steps: Steps = 50, beam: Beam = None) -> Fit:
    """The Poisson likelihood, climbed for some steps. Without a beam it is inverse weighting."""
    return _without_spectrum(seen, "richardson-lucy", beam, iterations=steps)


def _without_spectrum(seen: Galaxies, name: str, beam: float | str | None, **options: Any) -> Fit:
    from refield.estimators.density.spectrum_free import spectrum_free_density

    _require_memory(_linear(seen, name), 22, padded=False)
    options |= {"beam": _beam_width(str(beam), seen) if beam else None, "periodic": seen.periodic}
    fit = spectrum_free_density(seen.data, seen.space, method=name, **options | seen.survey)
    if fit.alpha is None:
        return _density(fit)
    chosen = [f"Alpha: {fit.alpha:.3g}, where the evidence is highest"] * (not options["alpha"])
    return _density(fit, header={"ALPHA": fit.alpha}, notes=chosen)


def _density(
    fit: DensityFit,
    estimates: list[Estimate] | None = None,
    maps: dict[str, Any] | None = None,
    **more: Any,
) -> Fit:
    more["header"] = {"NBAR": fit.mean_count} | more.get("header", {})
    line = f"Mean count: {fit.mean_count:.4g} in a cell of completeness 1"
    more["notes"] = [*more.get("notes", []), line]
    estimates = estimates or [Estimate(fit.delta, convergence=fit.convergence)]
    more.setdefault("result", fit)
    return Fit(estimates, {"DELTA": fit.delta} | (maps or {}), **more)


def _linear(seen: Galaxies, name: str) -> Galaxies:
    from refield.operators.density.bias import PowerLawBias

    if isinstance(seen.bias, PowerLawBias):
        raise InputError(f"--method {name} needs a linear bias. Drop --bias-model.")
    return seen


def _require_memory(seen: Galaxies, arrays: int, *, samples: int = 0, padded: bool = True) -> None:
    """`arrays` is the method's peak, in float64 arrays of the grid."""
    from refield.support.memory import require_memory

    total = arrays * (1.5 if padded and not seen.periodic else 1) + 10 * bool(samples)
    require_memory(8 * total * seen.data.size, "This grid", remedy="Use fewer cells.")


def _beam_width(text: str, seen: Galaxies) -> float:
    from refield.io.quantities import parse_size

    geometry, size = seen.geometry, parse_size(text, "--beam", h=seen.little_h)
    kinds = ["plain"] if geometry.pixel is None else ["length", "plain"]
    if geometry.angular:
        kinds = ["angle"]
    if size.kind not in kinds:
        wanted = {"angle": "an angle", "length": "a length", "plain": "a number of cells"}
        raise InputError(f"--beam {text}: these counts need {wanted[kinds[0]]}.")
    return float(size.value)
