"""Estimators of the convergence from shear."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.maps import CHEAP_LMAX, error_map
from refield.methods.options import (
    BurnIn,
    ChainLength,
    Chains,
    CheckpointFile,
    Draws,
    LinearSolver,
    Samples,
    accuracy_note,
    chain_length,
    checked_checkpoint,
)
from refield.support.errors import InputError
from refield.support.options import Amount, Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.observations.shear import Shear
    from refield.support.arrays import Array

_SMOOTHING = Flag(
    "Smooth the result by a Gaussian of this sigma, such as 2arcmin. In Python and in sweeps, a "
    "number is in arcminutes.",
    "SIGMA",
    aliases=("smooth",),
)
# The share of the observed pixels that count as peaks, by their posterior mean.
_PEAKS = 0.05
_KEPT = 10


def wiener(
    observation: Shear,
    *,
    samples: Samples = 0,
    smoothing: Annotated[Amount | None, _SMOOTHING] = None,
    b_modes: Annotated[
        bool, Flag("Fit B modes too, with the table's BB or else the spectrum of E.", lenient=True)
    ] = False,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """The Wiener-filtered mass map. Unless B modes are fitted, KAPPA_B is a null test."""
    from refield.estimators.shear.wiener import wiener_shear

    options: dict[str, Any] = {"b_modes": b_modes, "solver": solver}
    options["smoothing"] = _length(smoothing or 0.0, observation)
    space = observation.best_space(cheap_lmax=CHEAP_LMAX)
    options |= observation.model
    fit = observation.prepared(
        "shear", lambda: wiener_shear(observation.data, space, observation.spectrum, **options)
    ).for_data(observation.data)
    error = error_map(observation, fit, samples, rng)[0] if samples else None
    estimates = [Estimate(fit.kappa_e, error, convergence=fit.convergence)]
    report = _report(
        observation, fit.kappa_e, fit.kappa_b if b_modes else fit.null_map(), error, samples
    )
    model = {key: options[key] for key in ("smoothing", "b_modes")}
    return Fit(estimates, goodness=fit.goodness, result=fit, model=model, **report)


def lognormal(
    observation: Shear,
    *,
    shift: Annotated[
        float | None,
        Field(gt=0),
        Flag("Minus the lowest convergence. By default it follows from the spectrum.", "KAPPA"),
    ] = None,
    smoothing: Annotated[Amount | None, _SMOOTHING] = None,
    samples: ChainLength = None,
    draws: Draws = None,
    keep: Annotated[
        int | None,
        Field(ge=0),
        Flag(f"How many draws to write as SAMPLES; {_KEPT} by default.", "N"),
    ] = None,
    chains: Chains = 2,
    burn_in: BurnIn = 20,
    checkpoint: CheckpointFile = None,
    rng: Generator,
) -> Fit:
    """The posterior mean under a shifted lognormal prior, which keeps peaks; 100 draws a chain."""
    import numpy as np

    from refield.estimators.shear.lognormal import sample_convergence
    from refield.support.memory import require_memory

    observation.require_white_noise()
    samples, spectrum, notes = chain_length(samples, draws, chains, 100), observation.spectrum, []
    if isinstance(spectrum, tuple):
        spectrum = spectrum[0]
        notes.append("The spectrum's BB was left out: this prior has no B modes.")
    if shift is None:
        shift, redshift = _usual_shift(spectrum, observation)
        notes.append(f"Shift: {shift:.3g}, as for sources at z = {redshift:.2g}; see --shift")
    keep = min(_KEPT, chains * samples) if keep is None else keep
    arrays = (50 + 8 * chains) * (1 if observation.periodic else 3) + 2 * keep
    require_memory(8 * arrays * observation.mask.size, "This map", remedy="Lower --keep.")
    width = _length(smoothing or 0.0, observation)
    drawn = sample_convergence(
        observation.data,
        observation.flat_space(),
        spectrum,
        shift=shift,
        smoothing=width,
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        keep=keep,
        checkpoint=checked_checkpoint(checkpoint),
        rng=rng,
        **observation.white_noise_model,
    )
    observed, mixed = observation.mask, drawn.report.mixed
    peaks = observed & (drawn.mean > np.quantile(drawn.mean[observed], 1 - _PEAKS))
    estimates = [
        Estimate(drawn.mean, drawn.std, mixed=mixed),
        Estimate(np.where(peaks, drawn.mean, np.nan), drawn.std, "peaks", mixed=mixed),
    ]
    report = _report(observation, drawn.mean, drawn.wiener.null_map(), drawn.std, 0)
    return Fit(
        estimates,
        report["maps"] | ({"SAMPLES": drawn.samples} if keep else {}),
        header={"SHIFT": shift, **drawn.report.header},
        notes=[*notes, *report["notes"], f"Samples: {drawn.report}"],
        goodness=drawn.wiener.goodness,
        result=drawn,
        model={"shift": shift, "smoothing": width, "b_modes": False},
    )


def _usual_shift(spectrum: Any, observation: Shear) -> tuple[float, float]:
    """The shift for sources whose convergence is as strong as the spectrum, and their redshift."""
    from refield.spectra.shear import lognormal_shift, redshift_of_sources

    angular = observation.geometry.angular or observation.angular
    redshift = redshift_of_sources(spectrum) if angular and callable(spectrum) else None
    if redshift is None:
        raise InputError(
            "The spectrum is not that of sources between z = 0.2 and 3, so the lowest convergence "
            "is unknown. Give minus that as --shift; it is about 0.03 for z = 1."
        )
    return lognormal_shift(redshift), redshift


def direct(
    observation: Shear,
    *,
    samples: Samples = 0,
    smoothing: Annotated[Amount, _SMOOTHING] = 0.0,
    rng: Generator,
) -> Fit:
    """The Kaiser-Squires inversion. Its errors are those of the noise alone."""
    from refield.estimators.shear.kaiser_squires import kaiser_squires

    observation.require_white_noise()
    observation.flat_space()
    if observation.beam is not None:
        raise InputError("Kaiser-Squires cannot undo a beam. Leave out --beam.")
    options: dict[str, Any] = {
        "mask": observation.mask,
        "periodic": observation.periodic,
        "noise": observation.noise,
    }
    options["smoothing"] = _length(smoothing, observation)
    fit = kaiser_squires(observation.data, observation.space, **options)
    estimates, error = [Estimate(fit.kappa_e)], None

    def again(data: Array) -> Array:
        return kaiser_squires(data, observation.space, **options).kappa_e

    if samples:
        error = error_map(observation, fit, samples, rng)[0]
        estimates.append(Estimate(fit.kappa_e, error, "noise_free_map", at=again))
    return Fit(
        estimates, result=fit, **_report(observation, fit.kappa_e, fit.kappa_b, error, samples)
    )


def _report(
    observation: Shear, e: Array, b: Array, error: Array | None, samples: int
) -> dict[str, Any]:
    scatter = [each[observation.mask].std() for each in (e, b)]
    line = "Where there are data, E scatters by {:.3g} and B by {:.3g}".format(*scatter)
    maps = {"KAPPA_E": e, "KAPPA_B": b} | ({} if error is None else {"STD": error})
    return {"maps": maps, "notes": [line, *accuracy_note(samples)]}


def _length(smoothing: float | str, observation: Shear) -> float:
    """The smoothing in the unit of the map's lengths."""
    from refield.support.quantities import parse_size

    angular = observation.geometry.angular or observation.angular
    if not isinstance(smoothing, str):
        return math.radians(smoothing / 60) if angular else smoothing
    size = parse_size(smoothing, "--smooth", h=observation.little_h)
    if size.value and angular and size.kind != "angle":
        raise InputError(f"--smooth {smoothing}: it must be an angle, such as 2arcmin.")
    if size.value and not angular and size.kind == "angle":
        raise InputError(
            f"--smooth {smoothing}: the map's pixels are not angles. Give --pixel as one."
        )
    return size.value
