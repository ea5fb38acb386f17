"""Estimators of a map from a noisy map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.options import (
    Alpha,
    LinearSolver,
    Minimiser,
    Regulariser,
    Samples,
    Strength,
    accuracy_note,
    regularisation_of,
)
from refield.support.errors import InputError
from refield.support.options import Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.model.posterior import WienerFit
    from refield.observations.fields import SkyFields
    from refield.observations.maps import SkyMap
    from refield.support.arrays import Array

#: Up to this lmax, a CAR map is filtered on the sphere even if it is as good as flat.
CHEAP_LMAX = 512


def wiener(
    observation: SkyMap | SkyFields,
    *,
    samples: Samples = 0,
    keep_samples: Annotated[bool, Flag("Keep only the error map STD, and not the SAMPLES.")] = True,
    form: Annotated[
        Literal["auto", "signal", "data"],
        Flag("Solve for the signal, or for C^-1 d, where C is the covariance of the data d."),
    ] = "auto",
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """The Wiener filter, which is the posterior mean, with constrained realisations."""
    import numpy as np

    from refield.estimators.wiener.filter import wiener_filter
    from refield.observations.maps import SkyMap

    if not isinstance(observation, SkyMap):
        if form == "signal":
            raise InputError("Several fields are solved for C^-1 d. Leave out --form.")
        return _joint_wiener(observation, samples, keep_samples, solver, rng)
    if kept := samples * (keep_samples and not observation.space.spin):
        _require_room_for(kept, observation.data)
    space = (
        observation.flat_space()
        if form == "signal"
        else observation.best_space(cheap_lmax=CHEAP_LMAX)
    )
    fit = wiener_filter(
        observation.data, space, observation.spectrum, form=form, solver=solver, **observation.model
    )
    maps = {"MEAN": fit.mean}
    if kept:
        errors: list[Array] = []
        maps["STD"] = fit.filter.error_map(samples, rng, errors)
        maps["SAMPLES"] = np.stack(errors)
        maps["SAMPLES"] += fit.mean
    elif samples:
        maps["STD"] = fit.std(samples, rng=rng)
    estimate = Estimate(fit.mean, maps.get("STD"), convergence=fit.convergence)
    maps = {f"{name}_I": values for name, values in maps.items()} if observation.stokes else maps
    notes = accuracy_note(samples) + _template_notes(fit)
    return Fit([estimate], maps, notes=notes, goodness=fit.goodness, result=fit)


def _joint_wiener(
    observation: SkyFields,
    samples: int,
    keep_samples: bool,
    solver: LinearSolver | None,
    rng: Generator,
) -> Fit:
    import numpy as np

    from refield.estimators.wiener.filter import joint_wiener_filter
    from refield.support.sampling import child_streams

    if observation.cross:
        raise InputError("A Wiener filter takes splits as channels of one sky, without 'cross'.")
    space = observation.best_space(cheap_lmax=CHEAP_LMAX)
    fit = joint_wiener_filter(
        observation.channels, space, observation.spectrum, solver=solver, **observation.model
    )
    mean = observation.as_in_files(fit.mean, fit.names)
    _require_room_for(samples * keep_samples, mean)
    found, drawn, squares = {"MEAN": mean}, [], np.zeros(mean.shape)
    for child in child_streams(samples, rng) if samples else ():
        sample = observation.as_in_files(fit.sample(rng=child), fit.names)
        squares += (sample - mean) ** 2
        if keep_samples:
            drawn.append(sample)
    if samples:
        found["STD"] = np.sqrt(squares / samples)
    if drawn:
        found["SAMPLES"] = np.stack(drawn, axis=1)

    maps, units, estimates = dict[str, Any](), dict[str, str](), []
    for n, name in enumerate(fit.names):
        label, unit = "I" if name == "T" else name.upper(), observation.unit_of(name)
        maps |= {f"{kind}_{label}": values[n] for kind, values in found.items()}
        units |= {f"{kind}_{label}": unit for kind in found if unit}
        estimates.append(
            Estimate(mean[n], maps.get(f"STD_{label}"), f"map_{name}", fit.convergence)
        )
    conventions = {frame.convention.upper() for frame in observation.frames.values()}
    header = {"POLCCONV": conventions.pop()} if len(conventions) == 1 else {}
    notes = accuracy_note(samples) + _template_notes(fit)
    return Fit(estimates, maps, {}, header, units, notes, goodness=fit.goodness, result=fit)


def _require_room_for(samples: int, like: Array) -> None:
    from refield.support.memory import require_memory

    # The samples are held twice as they are stacked, and again as they are written.
    need = 3 * samples * like.nbytes
    require_memory(need, f"Keeping {samples} samples", remedy="Lower --samples.")


def _template_notes(fit: WienerFit) -> list[str]:
    amplitudes = [f"{each:.4g}" for each in fit.template_amplitudes]
    return [f"Amplitudes of the templates: {', '.join(amplitudes)}"] if amplitudes else []


def messenger(
    observation: SkyMap,
    *,
    cooling: Annotated[
        float,
        Field(ge=0),
        Flag("The factor by which each stage of cooling lowers the messenger's variance."),
    ] = 0.75,
    tolerance: Annotated[
        float, Field(gt=0), Flag("The relative error that it may leave.", lenient=True)
    ] = 1e-4,
    max_iterations: Annotated[
        int, Field(ge=1), Flag("It fails after this many iterations.", "N")
    ] = 20_000,
) -> Fit:
    """The Wiener filter of a flat map, by the messenger-field iteration."""
    from refield.estimators.wiener.messenger import Messenger
    from refield.model.data_model import DataModel

    solver = Messenger(cooling=cooling, tolerance=tolerance, max_iterations=max_iterations)
    model = DataModel.of_one(
        observation.space, observation.spectrum, **observation.instrument
    ).model()
    solution = solver.solve(model, observation.data)
    mean = model.field(solution.x)
    return Fit([Estimate(mean, convergence=solution.convergence)], {"MEAN": mean}, result=solution)


def umv(
    observation: SkyMap,
    *,
    samples: Samples = 0,
    regularisation: Regulariser = "added-noise",
    strength: Strength = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """The unbiased minimal variance estimate of a flat map, which keeps its amplitude."""
    from refield.estimators.minimal_variance.grid import umv_filter
    from refield.spaces.grid import Grid

    if not isinstance(observation.space, Grid):
        raise InputError("The estimator umv needs a flat map.")
    rule = regularisation_of(regularisation, strength)
    fit = umv_filter(
        observation.data,
        observation.space,
        observation.spectrum,
        regularisation=rule,
        solver=solver,
        **observation.instrument,
    )
    error = fit.std(samples, rng=rng) if samples else None
    estimate = Estimate(fit.map, error, convergence=fit.convergence)
    return Fit([estimate], notes=accuracy_note(samples), goodness=fit.goodness, result=fit)


def cobe(
    observation: SkyMap, *, samples: Samples = 0, solver: LinearSolver | None = None, rng: Generator
) -> Fit:
    """The least-squares map without a prior. It is NaN where the data do not determine it."""
    import numpy as np

    from refield.estimators.spectrum_free.least_squares import cobe_filter

    fit = cobe_filter(
        observation.data, observation.space, solver=solver, rng=rng, **observation.instrument
    )
    error = fit.std(samples, rng=rng) if samples else None
    value = np.where(fit.determined, fit.map, np.nan)
    estimate = Estimate(value, error, convergence=fit.convergence)
    return Fit([estimate], notes=accuracy_note(samples), result=fit)


def tikhonov(
    observation: SkyMap,
    *,
    samples: Samples = 0,
    alpha: Alpha = None,
    derivative: Annotated[
        float, Field(ge=0), Flag("The penalty on each mode is its wavenumber to this power.")
    ] = 0,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """Least squares with a quadratic penalty. Its errors are those of the noise alone."""
    import numpy as np

    from refield.estimators.spectrum_free import least_squares

    options: dict[str, Any] = {"solver": solver, "rng": rng, **observation.instrument}
    options["penalty"] = (lambda k: k**derivative) if derivative else None
    fit = least_squares.tikhonov(observation.data, observation.space, alpha=alpha, **options)
    estimates, maps = [Estimate(fit.map, convergence=fit.convergence)], {"MAP": fit.map}

    def again(data: Array) -> Array:
        return least_squares.tikhonov(data, observation.space, alpha=fit.alpha, **options).map

    if samples:
        maps["STD"] = error = fit.std(samples, rng=rng)
        reached = np.where(error > 0, fit.map, np.nan)  # No noise gets under a mask.
        estimates.append(Estimate(reached, error, "noise_free_map", fit.convergence, at=again))
    notes = accuracy_note(samples) + (["STD is the scatter from noise alone."] if samples else [])
    return Fit(estimates, maps, header={"ALPHA": fit.alpha}, notes=notes, result=fit)


def maxent(
    observation: SkyMap, *, alpha: Alpha = None, solver: Minimiser | None = None, rng: Generator
) -> Fit:
    """Maximum entropy, for a field of either sign."""
    from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy

    fit = maximum_entropy(
        observation.data,
        observation.space,
        signed=True,
        alpha=alpha,
        solver=solver,
        rng=rng,
        **observation.instrument,
    )
    estimate = Estimate(fit.map, convergence=fit.convergence)
    return Fit([estimate], header={"ALPHA": fit.alpha}, result=fit)
