"""Estimators of a map from a noisy map."""

from __future__ import annotations

from functools import partial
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
    from refield.observations.observation import Observation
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

    from refield.model.posterior import Posterior
    from refield.observations.sky import data_model
    from refield.solvers.by_name import linear_solver
    from refield.support.memory import require_room_for_samples

    if observation.cross:
        raise InputError("A Wiener filter takes splits as channels of one sky, without 'cross'.")
    keep = keep_samples and samples and not observation.space.spin
    if keep:
        require_room_for_samples(samples, observation.data.nbytes, remedy="Lower --samples.")
    if form == "signal":
        space = observation.flat_space()
    else:
        space = observation.best_space(cheap_lmax=CHEAP_LMAX)
    posterior = observation.prepared(
        "posterior",
        lambda: Posterior(
            data_model(observation, space, aliases=form != "signal"),
            linear_solver(solver),
            stacked=observation.names_fields,
            form=form,
        ),
    )
    fit = posterior.fit([each.data for each in observation.channels])

    turn = partial(observation.as_in_files, names=posterior.names)
    found = {"MEAN": turn(fit.mean)}
    errors: list[Array] | None = [] if keep else None
    if samples:
        through = turn if observation.frames else None
        found["STD"] = observation.prepared(
            "errors", lambda: posterior.error_map(samples, rng, errors, through)
        )

    maps, units, estimates = dict[str, Any](), dict[str, str](), []
    for each in observation.result_maps(posterior.names):
        own = {kind: values[each.index] for kind, values in found.items()}
        if errors:
            own["SAMPLES"] = np.stack([error[each.index] for error in errors])
            own["SAMPLES"] += own["MEAN"]
        maps |= {kind + each.suffix: values for kind, values in own.items()}
        units |= {kind + each.suffix: each.unit for kind in own if each.unit}
        estimates.append(Estimate(own["MEAN"], own.get("STD"), each.quantity, fit.convergence))
    conventions = {frame.convention.upper() for frame in observation.frames.values()}
    header = {"POLCCONV": conventions.pop()} if len(conventions) == 1 else {}
    notes = accuracy_note(samples) + _template_notes(fit)
    return Fit(estimates, maps, {}, header, units, notes, goodness=fit.goodness, result=fit)


def error_map(observation: Observation, fit: Any, samples: int, rng: Generator) -> Any:
    """That of a linear estimator, which is the same for all data; None without samples."""
    return observation.prepared("errors", lambda: fit.std(samples, rng=rng)) if samples else None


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
    from refield.spaces.grid import require_grid

    grid = require_grid(observation.space, "The estimator umv")
    rule = regularisation_of(regularisation, strength)
    fit = umv_filter(
        observation.data,
        grid,
        observation.spectrum,
        regularisation=rule,
        solver=solver,
        **observation.instrument,
    )
    error = error_map(observation, fit, samples, rng)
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
    error = error_map(observation, fit, samples, rng)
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
