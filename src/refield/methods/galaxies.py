"""Estimators of the density from galaxies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.maps import error_map
from refield.methods.options import (
    Alpha,
    BurnIn,
    ChainLength,
    Chains,
    CheckpointFile,
    Draws,
    LinearSolver,
    Minimiser,
    Samples,
    Steps,
    bands_of,
    chain_length,
    checked_checkpoint,
)
from refield.support.errors import InputError, warn
from refield.support.options import Amount, Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.density.counts import DensityFit
    from refield.estimators.density.sampling import DensityPosterior
    from refield.observations.galaxies import Galaxies
    from refield.operators.density.redshift_space import FlowModel
    from refield.sampling.band_samples import BandSamples
    from refield.spaces.bands import Bands
    from refield.support.arrays import Array

Beam = Annotated[Amount | None, Flag("A Gaussian blur of the counts, to undo.", "FWHM")]
BiasError = Annotated[
    float, Field(ge=0, le=1), Flag("Marginalise the bias, known to this share of it.", "SHARE")
]
GrowthRate = Annotated[
    float | None, Flag("The growth rate f; else from omega_matter and the epoch.", "F")
]
Dispersion = Annotated[
    Amount | None,
    Flag(
        "The dispersion of random motions; by default 150km/s, or a mock's own.",
        "SPEED",
        unit="km/s",
    ),
]
DispersionIndex = Annotated[
    float | None,
    Flag("Random motions grow as (1 + delta)^X in peaks; by default 0.3, or a mock's own."),
]
Smoothing = Annotated[
    Amount, Flag("The Gaussian that smooths the flow.", "SIGMA", aliases=("smooth",), unit="Mpc/h")
]
LineOfSight = Annotated[
    str, Flag("The line of sight: radial, or an axis for a distant observer.", "radial|x|y|z")
]
SampleSpectrum = Annotated[
    bool, Flag("Sample the spectrum with the density, and write it as the table SPECTRUM.")
]
SpectrumBins = Annotated[
    Any,
    Flag(
        "The edges of the sampled bands in k or l, or their number; by default up to 10.",
        "0.02,0.1,0.2",
    ),
]
_TUNING_STEPS, _CHAINS = 40, 2
# The shares of the observed cells that count as peaks and as voids, by their posterior mean.
_PEAKS, _VOIDS = 0.05, 0.2
# The most bands that a summary lists.
_MOST_LINES = 12
# The peak memory of `joint`, the most demanding method, in arrays of the grid.
_MOST_ARRAYS = 50


def lognormal(
    observation: Galaxies,
    *,
    samples: ChainLength = None,
    draws: Draws = None,
    chains: Chains = _CHAINS,
    burn_in: BurnIn = _TUNING_STEPS,
    bias_error: BiasError = 0.0,
    sample_spectrum: SampleSpectrum = False,
    bins: SpectrumBins = None,
    adjusted: Annotated[
        bool, Flag("Sample by exact Hamiltonian Monte Carlo, which is slower.")
    ] = False,
    checkpoint: CheckpointFile = None,
    solver: Minimiser | None = None,
    rng: Generator,
) -> Fit:
    """The most probable map; with samples also the posterior mean and its errors."""
    from refield.estimators.density.lognormal import lognormal_map

    samples = chain_length(samples, draws, chains, 0)
    if not samples and (chains, burn_in) != (_CHAINS, _TUNING_STEPS):
        warn("--chains and --burn-in were ignored: without --samples no chain is run.")
    of_chains = {"--bias-error": bias_error, "--checkpoint": checkpoint, "--adjusted": adjusted}
    for flag, given in of_chains.items():
        if given and not samples:
            warn(f"{flag} was ignored: without --samples no chain is run.")
    if sample_spectrum and not samples:
        raise InputError("--sample-spectrum needs a chain. Add --samples, such as 400.")
    bands = _sampled_bands(observation, sample_spectrum, bins)
    _require_memory(observation, 32 if bands else 22, chains=chains if samples else 0)
    fit = lognormal_map(
        observation.data,
        observation.space,
        observation.spectrum,
        solver=solver,
        **observation.model,
    )
    header: dict[str, Any] = {"LOGVAR": fit.spectrum.variance, "MISMATCH": fit.spectrum.mismatch}
    notes = [f"Lognormal prior: {fit.spectrum}"]
    if not samples:
        notes.append("DELTA is the most probable map, too low where data are thin: see --samples.")
        return _density(fit, header=header, notes=notes)

    drawn = fit.sample_posterior(
        samples,
        chains=chains,
        burn_in=burn_in,
        bias_error=bias_error,
        bands=bands,
        adjusted=adjusted,
        checkpoint=checked_checkpoint(checkpoint),
        rng=rng,
    )
    return _sampled(drawn, observation, _density(fit, header=header, notes=notes))


def joint(
    observation: Galaxies,
    *,
    growth_rate: GrowthRate = None,
    dispersion: Dispersion = None,
    dispersion_index: DispersionIndex = None,
    clumping: Annotated[
        float, Field(ge=0, le=1), Flag("The prior's scatter of counts beyond Poisson's.", "SHARE")
    ] = 0.2,
    smoothing: Smoothing = 5.0,
    line_of_sight: LineOfSight = "radial",
    bias_error: BiasError = 0.0,
    sample_spectrum: SampleSpectrum = False,
    bins: SpectrumBins = None,
    samples: ChainLength = None,
    draws: Draws = None,
    chains: Chains = _CHAINS,
    burn_in: BurnIn = _TUNING_STEPS,
    checkpoint: CheckpointFile = None,
    rng: Generator,
) -> Fit:
    """The posterior of a lognormal density in real space, and of its flow; 100 draws a chain."""
    import numpy as np

    from refield.estimators.density.counts import DensityFit
    from refield.estimators.density.density_and_flow import sample_density_and_flow

    samples, observation = chain_length(samples, draws, chains, 100), observation.in_cmb_frame()
    _require_memory(observation, _MOST_ARRAYS, chains=chains)
    flow = _flow_model(observation, growth_rate, dispersion, dispersion_index, smoothing)
    drawn = sample_density_and_flow(
        observation.data,
        observation.space,  # type: ignore[arg-type]
        observation.spectrum,
        flow=flow,
        observer=observation.observer,
        line_of_sight=line_of_sight,
        positions=observation.positions,
        radial=observation.radial,
        bias_error=bias_error,
        clumping=clumping,
        bands=_sampled_bands(observation, sample_spectrum, bins),
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        checkpoint=checked_checkpoint(checkpoint),
        rng=rng,
        **observation.model,
    )
    counted = observation.mean_count or observation.data.sum() / observation.completeness.sum()
    motions = _motions(
        observation, drawn.flow, drawn.flow_std, drawn.velocities, drawn.velocity_errors
    )
    clumps = drawn.parameters.get("clumping", 0.0)
    plain = _density(
        DensityFit(drawn.mean, float(counted), None),
        header={"GROWTH": flow.growth_rate},
        notes=[f"Flow: f = {flow.growth_rate:.3g}, in the frame of the CMB"],
        result=drawn,
        model={"flow": flow, "line_of_sight": line_of_sight, "clumping": float(np.mean(clumps))},
        **motions,
    )
    fit = _sampled(drawn, observation, plain)
    observed, level = observation.completeness > 0, drawn.log_mean
    low, high = np.quantile(level[observed], [_VOIDS, 1 - _PEAKS])
    for name, where in (("peaks", level > high), ("voids", level < low)):
        part = np.where(where & observed, level, np.nan)
        fit.estimates.append(Estimate(part, drawn.log_std, name, mixed=drawn.report.mixed))
    return fit


def _sampled_bands(observation: Galaxies, sample_spectrum: bool, bins: Any) -> Bands | None:
    if not sample_spectrum:
        if bins is not None:
            raise InputError("--bins are those of --sample-spectrum. Add that, or drop them.")
        return None
    return bands_of(bins, observation.space, (observation.completeness > 0).mean())


def _sampled(drawn: DensityPosterior, observation: Galaxies, fit: Fit) -> Fit:
    """A fit with what chains on a lognormal density add to it."""
    report, notes = drawn.report, [f"Samples: {drawn.report}"]
    header = dict(report.header)
    scales = {"mean_count": ("NBAR", 1.0), "bias": ("BIAS", observation.typical_bias)}
    scales["clumping"] = ("CLMP", 1.0)
    for name, draws in drawn.parameters.items():
        key, scale = scales[name]
        mean, error = scale * float(draws.mean()), scale * float(draws.std())
        header |= {f"{key}MEAN": mean, f"{key}ERR": error}
        notes.append(f"Marginalised: the {name.replace('_', ' ')}, {mean:.4g} +- {error:.2g}")
    maps = {"DELTA": fit["DELTA"], "MEAN": drawn.mean, "STD": drawn.std}
    maps |= {"LOG_MEAN": drawn.log_mean, "LOG_STD": drawn.log_std}
    convergence = fit.estimates[0].convergence
    estimates = [
        Estimate(drawn.mean, drawn.std, "density", convergence, report.mixed),
        Estimate(drawn.log_mean, drawn.log_std, "log_density", convergence, report.mixed),
    ]
    fit = replace(
        fit,
        estimates=estimates,
        maps=maps | fit.maps,
        header=fit.header | header,
        notes=[*fit.notes, *notes],
    )
    return _with_spectrum(fit, drawn.spectrum, observation) if drawn.spectrum else fit


def _with_spectrum(fit: Fit, drawn: BandSamples, observation: Galaxies) -> Fit:
    """The table SPECTRUM and its draws. It gives medians, since few modes skew a mean."""
    import numpy as np

    angular, bands, median = observation.geometry.angular, drawn.bands, drawn.quantile(0.5)
    abscissa = "ell" if angular else "k"
    table = {"low": bands.low, "high": bands.high, abscissa: drawn.k}
    table |= {"power": median * drawn.reference, "power_error": drawn.power_error}
    table |= {"amplitude": median, "amplitude_error": drawn.amplitude_error}
    table |= drawn.summary_columns()
    chains, samples, count = drawn.amplitudes.shape
    draws = {"chain": np.repeat(np.arange(chains), samples)}
    draws |= {f"band_{n}": drawn.amplitudes[..., n].ravel() for n in range(count)}

    units = {}
    if observation.geometry.pixel is not None and not angular:
        volume = f"(Mpc/h)^{len(observation.space.shape)}"
        units = dict.fromkeys(("low", "high", "k"), "h/Mpc")
        units |= dict.fromkeys(("power", "power_error"), volume)
    notes = [
        f"Spectrum: {count} bands over the given one, each worth "
        f"{drawn.effective_samples.min():.0f} samples or more"
    ]
    rows = zip(bands.low, bands.high, median, drawn.amplitude_error, strict=True)
    notes += ["  {:9.4g} to {:<9.4g} {:7.3g} +- {:.2g}".format(*row) for row in rows][:_MOST_LINES]
    if count > _MOST_LINES:
        notes.append(f"  and {count - _MOST_LINES} more bands")
    at = bands, observation.spectrum
    estimate = Estimate(median, drawn.amplitude_error, "band_amplitude", None, drawn.mixed, at)
    return replace(
        fit,
        estimates=[*fit.estimates, estimate],
        tables=fit.tables | {"SPECTRUM": table, "SPECTRUM_CHAIN": draws},
        units=fit.units | units,
        notes=[*fit.notes, *notes],
    )


def _flow_model(
    observation: Galaxies,
    growth_rate: float | None,
    dispersion: float | str | None,
    index: float | None,
    smoothing: float | str,
) -> FlowModel:
    from refield.support.quantities import parse_length, parse_speed

    return observation.flow_model(
        growth_rate=growth_rate,
        dispersion=None if dispersion is None else parse_speed(str(dispersion), "--dispersion"),
        index=index,
        smoothing=parse_length(str(smoothing), "--smooth", h=observation.little_h),
    )


def _motions(
    observation: Galaxies, flow: Array, std: Array | None, velocities: Array, errors: Array
) -> dict[str, Any]:
    """The ``maps``, ``tables`` and ``units`` of a flow and of the galaxies' velocities."""
    import numpy as np

    from refield.operators.density.survey_window import SurveyWindow

    names = ["VX", "VY", "VZ"][: len(flow)]
    maps, tables = dict(zip(names, flow, strict=True)), {}
    if std is not None:
        maps |= {f"{name}_STD": each for name, each in zip(names, std, strict=True)}
    if observation.positions is not None:
        window = SurveyWindow(observer=observation.observer)
        offsets = window.offsets(observation.positions, observation.space)  # type: ignore[arg-type]
        galaxies = dict(zip("xyz", offsets.T, strict=False))
        galaxies |= {"velocity": velocities, "velocity_error": errors}
        tables["GALAXIES"] = {name: x[np.isfinite(velocities)] for name, x in galaxies.items()}
    units = dict.fromkeys([*maps, "velocity", "velocity_error"], "km/s")
    return {"maps": maps, "tables": tables, "units": units}


def wiener(
    observation: Galaxies,
    *,
    samples: Samples = 0,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """The best linear map. Its errors hold over all densities, and are too small in peaks."""
    from refield.estimators.density.linear import least_squares_density

    _require_memory(_linear(observation, "wiener"), 22, samples=samples)
    fit = least_squares_density(
        observation.data,
        observation.space,
        observation.spectrum,
        solver=solver,
        **observation.model,
    )
    if not samples:
        return _density(fit)
    maps = {"MEAN": fit.delta, "STD": error_map(observation, fit, samples, rng)}
    return _density(fit, [Estimate(fit.delta, maps["STD"], convergence=fit.convergence)], maps)


def gapmap(observation: Galaxies, *, solver: Minimiser | None = None) -> Fit:
    """The most probable map for a Gaussian prior and Poisson noise."""
    from refield.estimators.density.gapmap import gapmap

    _require_memory(_linear(observation, "gapmap"), 32)
    return _density(
        gapmap(
            observation.data,
            observation.space,
            observation.spectrum,
            solver=solver,
            **observation.model,
        )
    )


def lognormal_gaussian(observation: Galaxies, *, solver: Minimiser | None = None) -> Fit:
    """The most probable map for a lognormal prior, and Gaussian shot noise at the mean density."""
    from refield.estimators.density.linear import inverse_weighting
    from refield.estimators.density.lognormal import lognormal_gaussian_map
    from refield.support.arrays import divide_or_zero

    _require_memory(_linear(observation, "lognormal-gaussian"), 22)
    raw = inverse_weighting(observation.data, **observation.survey)
    fit = lognormal_gaussian_map(
        raw.delta,
        observation.space,
        observation.spectrum,
        noise=divide_or_zero(
            1 / observation.bias, (raw.mean_count * observation.completeness) ** 0.5
        ),
        pixel_window=observation.pixel_window,
        periodic=observation.periodic,
        solver=solver,
    )
    return _density(replace(fit, mean_count=raw.mean_count))


def real_space(
    observation: Galaxies,
    *,
    growth_rate: GrowthRate = None,
    dispersion: Dispersion = None,
    dispersion_index: DispersionIndex = None,
    smoothing: Smoothing = 5.0,
    line_of_sight: LineOfSight = "radial",
    samples: ChainLength = None,
    draws: Draws = None,
    burn_in: BurnIn = 50,
    chains: Chains = _CHAINS,
    checkpoint: CheckpointFile = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """Gibbs sampling of a Gaussian density and each galaxy's velocity; 100 draws a chain."""
    from refield.estimators.density.counts import DensityFit
    from refield.estimators.density.real_space import sample_real_space
    from refield.sampling.diagnostics import traces_have_mixed
    from refield.sampling.driver import OtherProblemError
    from refield.spaces.grid import Grid

    if observation.positions is None or not isinstance(observation.space, Grid):
        raise InputError("--method real-space moves single galaxies, so it needs a catalogue.")
    samples = chain_length(samples, draws, chains, 100)
    _require_memory(_linear(observation, "real-space"), 22, samples=samples)
    start = rng.bit_generator.state

    def run(observation: Any) -> tuple[Galaxies, FlowModel, Any]:
        flow = _flow_model(observation, growth_rate, dispersion, dispersion_index, smoothing)
        rng.bit_generator.state = start
        chain = sample_real_space(
            observation.positions,
            observation.space,
            observation.spectrum,
            flow=flow,
            observer=observation.observer,
            line_of_sight=line_of_sight,
            samples=samples,
            burn_in=burn_in,
            chains=chains,
            checkpoint=checked_checkpoint(checkpoint),
            solver=solver,
            rng=rng,
            **observation.model,
        )
        return observation, flow, chain

    try:
        observation, flow, chain = run(observation.in_cmb_frame())
    except OtherProblemError:
        # Checkpoints of format 1 know neither the epoch nor the frame.
        observation, flow, chain = run(replace(observation, redshift=0.0, growth_rate=None))
        warn("The checkpoint was begun at z = 0 and in the redshifts' own frame, and goes on so.")

    r_hat, effective = chain.r_hat.max(), chain.effective_samples.min()
    motions = _motions(observation, chain.flow, None, chain.velocities, chain.velocity_errors)
    return _density(
        DensityFit(chain.mean, chain.mean_count, None),
        [Estimate(chain.mean, chain.std, mixed=traces_have_mixed(chain.trace))],
        {"MEAN": chain.mean, "STD": chain.std} | motions.pop("maps"),
        header={"GROWTH": flow.growth_rate, "NSAMPLES": chains * samples}
        | {"ESSMIN": effective, "RHATMAX": r_hat},
        notes=[
            f"Flow: f = {flow.growth_rate:.3g}; the galaxies move at "
            f"{chain.trace[..., 1].mean():.0f} km/s rms along the line of sight",
            f"Samples: {chains} x {samples}, worth {effective:.0f}; R-hat up to {r_hat:.2f}",
            "STD is approximate, and too small in peaks. That of --method joint is calibrated.",
        ],
        result=chain,
        model={"flow": flow, "line_of_sight": line_of_sight},
        **motions,
    )


def weighted(observation: Galaxies) -> Fit:
    """Counts over their expectation; NaN where there are no data."""
    from refield.estimators.density.linear import inverse_weighting

    _require_memory(_linear(observation, "inverse-weighting"), 8, padded=False)
    return _density(inverse_weighting(observation.data, **observation.survey))


def _entropic(name: str, summary: str) -> Callable[..., Fit]:
    def method(
        observation: Galaxies,
        *,
        alpha: Alpha = None,
        beam: Beam = None,
        solver: Minimiser | None = None,
        rng: Generator,
    ) -> Fit:
        return _without_spectrum(observation, name, beam, alpha=alpha, solver=solver, rng=rng)

    method.__doc__ = summary
    return method


def _penalised(name: str, summary: str) -> Callable[..., Fit]:
    def method(
        observation: Galaxies,
        *,
        alpha: Alpha = None,
        beam: Beam = None,
        solver: LinearSolver | None = None,
        rng: Generator,
    ) -> Fit:
        return _without_spectrum(observation, name, beam, alpha=alpha, solver=solver, rng=rng)

    method.__doc__ = summary
    return method


maxent = _entropic("maxent", "Maximum entropy of 1 + b delta, with Poisson noise.")
maxent_signed = _entropic("maxent-signed", "Maximum entropy of b delta, with Poisson noise.")
maxent_gaussian = _entropic("maxent-gaussian", "As maxent, with shot noise at the mean density.")
tikhonov = _penalised("tikhonov", "Least squares with a penalty on delta.")
ridge = _penalised("ridge", "Least squares with a penalty on its gradient.")


def cobe(
    observation: Galaxies, *, beam: Beam = None, solver: LinearSolver | None = None, rng: Generator
) -> Fit:
    """Least squares without a prior. Without a beam it is inverse weighting."""
    return _without_spectrum(observation, "cobe", beam, solver=solver, rng=rng)


def lucy(observation: Galaxies, *, steps: Steps = 50, beam: Beam = None) -> Fit:
    """The Poisson likelihood, climbed for some steps. Without a beam it is inverse weighting."""
    return _without_spectrum(observation, "richardson-lucy", beam, iterations=steps)


def _without_spectrum(
    observation: Galaxies, name: str, beam: float | str | None, **options: Any
) -> Fit:
    from refield.estimators.density.spectrum_free import spectrum_free_density

    if name == "ridge" and observation.space.curved:
        raise InputError("--method ridge needs a grid, but these counts are HEALPix. Use tikhonov.")
    _require_memory(_linear(observation, name), 22, padded=False)
    options |= {
        "beam": _beam_width(str(beam), observation) if beam else None,
        "periodic": observation.periodic,
    }
    fit = spectrum_free_density(
        observation.data, observation.space, method=name, **options | observation.survey
    )
    if fit.alpha is None:
        return _density(fit)
    chosen = (
        [f"Alpha: {fit.alpha:.3g}, where the evidence is highest"] if not options["alpha"] else []
    )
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


def _linear(observation: Galaxies, name: str) -> Galaxies:
    from refield.operators.density.bias import PowerLawBias

    if isinstance(observation.bias, PowerLawBias):
        raise InputError(f"--method {name} needs a linear bias. Drop --bias-model.")
    return observation


def bytes_needed(
    observation: Galaxies,
    arrays: int = _MOST_ARRAYS,
    *,
    samples: int = 0,
    chains: int = _CHAINS,
    padded: bool = True,
) -> float:
    """`arrays` is a method's peak, in float64 arrays of the grid. Each chain keeps two more."""
    total = (arrays + 2 * chains) * (1.5 if padded and not observation.periodic else 1)
    total += 10 if samples or chains else 0
    return 8 * total * observation.data.size


def _require_memory(observation: Galaxies, arrays: int, *, chains: int = 0, **rest: Any) -> None:
    from refield.support.memory import require_memory

    size = bytes_needed(observation, arrays, chains=chains, **rest)
    require_memory(size, "This grid", remedy="Use fewer cells.")


def _beam_width(text: str, observation: Galaxies) -> float:
    from refield.observations.sizes import beam_width

    geometry = observation.geometry
    kind = "angle" if geometry.angular else "plain" if geometry.pixel is None else "length"
    return beam_width(text, kind, observation.little_h) or 0.0
