"""The Wiener and UMV estimators for data at scattered places: velocities, and series."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.options import (
    MaxIterations,
    Regulariser,
    StoppingRule,
    Strength,
    Tolerance,
    regularisation_of,
)
from refield.support.errors import warn
from refield.support.options import Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.velocity.filter import VelocityFilter, VelocityFit
    from refield.observations.observation import Series
    from refield.observations.velocities import Velocities
    from refield.support.arrays import Array

_SIMULATIONS = 50
_SUSPECT_SIGMAS = 4.0
# Velocity catalogues have few enough outliers that a chi2 / dof beyond this means wrong errors.
_SUSPECT_CHI2 = 1.5

Simulations = Annotated[
    int | None,
    Field(ge=1),
    Flag(
        "The number of constrained realisations. With the iterative solver it is also that of the "
        "simulations for the errors, 50 by default.",
        "K",
    ),
]
KeepSamples = Annotated[bool, Flag("Draw no realisations: --samples only sets the simulations.")]
Errors = Annotated[bool, Flag("Skip the costly errors.")]
FlowSolver = Annotated[
    Any,
    Flag("By default dense up to 15,000 objects, and iterative beyond.", "dense|iterative|NAME"),
]


def umv_flow(
    observation: Velocities,
    *,
    regularisation: Regulariser = "added-noise",
    strength: Strength = None,
    errors: Errors = True,
    samples: Simulations = None,
    keep_samples: KeepSamples = True,
    solver: FlowSolver = None,
    tolerance: Tolerance = None,
    max_iterations: MaxIterations = None,
    rule: StoppingRule = None,
    rng: Generator,
) -> Fit:
    """Fields that keep most of their amplitude, and are noisy."""
    chosen = {"method": "umv", "regularisation": regularisation_of(regularisation, strength)}
    model = _filter(observation, solver, tolerance, max_iterations, rule, chosen)
    return _flow(
        observation, model, f"UMV, {model.regularisation}", errors, samples, keep_samples, rng
    )


def wiener_flow(
    observation: Velocities,
    *,
    errors: Errors = True,
    samples: Simulations = None,
    keep_samples: KeepSamples = True,
    solver: FlowSolver = None,
    tolerance: Tolerance = None,
    max_iterations: MaxIterations = None,
    rule: StoppingRule = None,
    rng: Generator,
) -> Fit:
    """The fields of least error."""
    model = _filter(observation, solver, tolerance, max_iterations, rule, {"method": "wiener"})
    return _flow(observation, model, "Wiener filter", errors, samples, keep_samples, rng)


def wiener_series(observation: Series) -> Estimate:
    """The interpolation of least error."""
    return _series(observation, method="wiener")


def umv_series(
    observation: Series, *, regularisation: Regulariser = "added-noise", strength: Strength = None
) -> Estimate:
    """An interpolation that keeps most of its amplitude."""
    return _series(
        observation, method="umv", regularisation=regularisation_of(regularisation, strength)
    )


def _series(observation: Series, **options: Any) -> Estimate:
    from refield.estimators.minimal_variance.scattered import ScatteredFilter

    model = ScatteredFilter(
        observation.positions, observation.correlation, noise=observation.noise, **options
    )
    fit = model.fit(observation.data)
    return Estimate(fit.map(observation.points), fit.std(observation.points))


def _filter(
    observation: Velocities,
    solver: Any,
    tolerance: float | None,
    max_iterations: int | None,
    rule: str | None,
    options: dict[str, Any],
) -> VelocityFilter:
    from refield.estimators.velocity.filter import TOLERANCE, VelocityFilter
    from refield.solvers.by_name import linear_solver, linear_solver_or

    if solver != "dense" and (solver or max_iterations or rule):
        solver = linear_solver_or(TOLERANCE, None if solver == "iterative" else solver, tolerance)
        solver = linear_solver(solver, max_iterations=max_iterations, rule=rule)
    options = options | observation.model | {"solver": solver, "tolerance": tolerance}
    model = observation.prepared(
        "filter", lambda: VelocityFilter(observation.positions, observation.spectrum, **options)
    )
    if model.dense and (tolerance or max_iterations or rule):
        warn("The solver's options were ignored: this solve is dense. See --solver iterative.")
    return model


def _flow(
    observation: Velocities,
    model: VelocityFilter,
    title: str,
    errors: bool,
    samples: int | None,
    keep_samples: bool,
    rng: Generator,
) -> Fit:
    from refield.observations.velocities import flow_layout, sample_layout
    from refield.support.memory import require_room_for_samples

    draws = samples if samples and keep_samples else 0
    if samples and not draws and (model.dense or not errors):
        warn("--samples was ignored: none are kept, and no errors are simulated.")
    four_fields = 4 * 8 * len(observation.points)
    require_room_for_samples(draws, four_fields, remedy="Lower --samples or --grid.")
    fit, shape, radii = model.fit(observation.data), observation.geometry.shape, observation.radii
    notes = [f"Method: {title}; {model.bias}"]
    header = {
        "METHOD": title,
        "NOBJECTS": len(observation.positions),
        "SMOOTH": observation.smoothing,
    }
    header |= {"GROWTH": observation.growth_rate, "SLOPE": model.bias.map_slope}
    header |= {"SLOPEDAT": model.bias.data_slope, **_check_model(fit, observation.h0, notes)}

    fields, bulk_flow = fit.fields(observation.points), fit.bulk_flow(radii)
    shown = abs(radii - 50).argmin()
    text = ", ".join(f"{value:.0f}" for value in bulk_flow[shown])
    layout = flow_layout(shape, radii, fields, bulk_flow)
    stated: list[Array | None] = [None] * 3
    if errors:
        samples = samples or _SIMULATIONS
        std, slope, bulk_std = observation.prepared(
            "errors", partial(_errors, observation, model, samples, rng)
        )
        stated = [std[0], std[1:], bulk_std]
        layout = flow_layout(shape, radii, fields, bulk_flow, (std, bulk_std))
        layout["maps"]["DELTA_SLOPE"] = slope.reshape(shape)
        text += ") +- (" + ", ".join(f"{value:.0f}" for value in bulk_std[shown])
        if not model.dense:
            accuracy = (2 * samples) ** -0.5
            notes.append(f"Errors: from {samples} simulations, so good to {accuracy:.0%}")
    if draws:
        drawn = [fit.sample(observation.points, rng=rng) for _ in range(draws)]
        for key, entries in sample_layout(shape, drawn).items():
            layout[key] |= entries
        notes.append(
            f"Samples: {draws} constrained realisations, which scatter about the Wiener map"
        )
    if cube := observation.cube:
        notes.append(
            f"Grid: {cube.cells}^3 to +-{cube.radius:g} Mpc/h, "
            f"smoothed by {observation.smoothing:g} Mpc/h"
        )
    notes.append(f"Bulk flow within {radii[shown]:g} Mpc/h: ({text}) km/s on Galactic axes")
    found = {"smoothed_density": fields[0], "velocity": fields[1:], "bulk_flow": bulk_flow}
    estimates = [
        Estimate(value, error, quantity, fit.convergence)
        for (quantity, value), error in zip(found.items(), stated, strict=True)
    ]
    return Fit(estimates, header=header, notes=notes, goodness=fit.goodness, result=fit, **layout)


def _errors(
    observation: Velocities, model: VelocityFilter, samples: int, rng: Generator
) -> tuple[Array, Array, Array]:
    """The errors of the four fields, the density's slope, and the errors of the bulk flows."""
    import numpy as np

    from refield.estimators.velocity.errors import flow_errors
    from refield.estimators.velocity.maps import error_maps

    if observation.cube:
        maps = error_maps(model, observation.cube, observation.radii, samples=samples, rng=rng)
        return maps.std.reshape(4, -1), maps.density_slope, maps.bulk_flow_std
    at = flow_errors(model, observation.points, observation.radii, samples=samples, rng=rng)
    return np.vstack([at.density.std, at.velocity.std]), at.density.slope, at.bulk_flow.std


def _check_model(fit: VelocityFit, h0: float | None, notes: list[str]) -> dict[str, Any]:
    """Report the H0 that the data prefer, warn of a poor fit, and return the header's entries."""
    outflow, error = fit.expansion
    if h0 is None:
        finding = f"an outflow of {outflow:.1%} +- {error:.1%} of the Hubble flow"
        remedy, record = "Check the H0 with which they were derived.", {"OUTFLOW": outflow}
        how = "marginalised" if fit.filter.fit_expansion else "the catalogue's own"
        notes.append(f"H0: {how}; the velocities hold {finding}")
    else:
        best = h0 * math.exp(outflow)
        finding = f"H0 = {best:.2f} +- {best * error:.2f} km/s/Mpc"
        remedy, record = "Leave out --h0.", {"H0FIT": best, "H0ERR": best * error}
        how = "marginalised" if fit.filter.fit_expansion else f"held at {h0:g}"
        notes.append(f"H0: {how}; the data give {finding}")
    goodness = fit.goodness
    if not fit.filter.fit_expansion and abs(outflow) > _SUSPECT_SIGMAS * error:
        warn(f"The data give {finding}, which the map shows as a false void or excess. {remedy}")
    elif abs(math.log(goodness.reduced_chi2 or 1e-300)) > math.log(_SUSPECT_CHI2) and (
        min(goodness.p_value, 1 - goodness.p_value) < 1e-6
    ):
        warn(
            f"Velocities, errors and spectrum disagree: {goodness}, where 1 is expected, so the "
            "errors cannot be trusted. Look for outliers; check units, --frame and --dispersion."
        )
    return record
