"""Estimators of a map, and of the convergence, from a noisy map."""

from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from refield.estimators.minimal_variance.grid import umv_filter
from refield.estimators.shear.kaiser_squires import kaiser_squires
from refield.estimators.shear.wiener import wiener_shear
from refield.estimators.spectrum_free.least_squares import cobe_filter, tikhonov
from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy
from refield.estimators.wiener.filter import Form, wiener_filter
from refield.estimators.wiener.messenger import Messenger
from refield.operators.linear_model import LinearModel
from refield.solvers.linear import LinearSolver
from refield.solvers.nonlinear import Minimiser
from refield.spaces.grid import Grid
from refield.studies.estimates import Estimate
from refield.studies.methods.options import Regulariser, Strength, regularisation_of
from refield.studies.observations import ObservedMap, ObservedShear
from refield.support.arrays import Array
from refield.support.errors import InputError


def wiener(
    seen: ObservedMap,
    *,
    samples: NonNegativeInt = 0,
    form: Form = "auto",
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    fit = wiener_filter(
        seen.data, seen.space, seen.spectrum, form=form, solver=solver, **seen.instrument
    )
    error = fit.std(samples, rng=rng) if samples else None
    return Estimate(fit.mean, error, convergence=fit.convergence)


def messenger(
    seen: ObservedMap,
    *,
    cooling: NonNegativeFloat = Messenger.cooling,
    tolerance: PositiveFloat = Messenger.tolerance,
    max_iterations: PositiveInt = Messenger.max_iterations,
) -> Estimate:
    model = LinearModel(seen.space, seen.spectrum, **seen.instrument)
    solver = Messenger(cooling=cooling, tolerance=tolerance, max_iterations=max_iterations)
    solution = solver.solve(model, seen.data)
    return Estimate(model.field(solution.x), convergence=solution.convergence)


def umv(
    seen: ObservedMap,
    *,
    samples: NonNegativeInt = 0,
    regularisation: Regulariser = "added-noise",
    strength: Strength = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    if not isinstance(seen.space, Grid):
        raise InputError("The estimator umv needs a flat map.")
    rule = regularisation_of(regularisation, strength)
    fit = umv_filter(
        seen.data, seen.space, seen.spectrum, regularisation=rule, solver=solver, **seen.instrument
    )
    error = fit.std(samples, rng=rng) if samples else None
    return Estimate(fit.map, error, convergence=fit.convergence)


def cobe(
    seen: ObservedMap,
    *,
    samples: NonNegativeInt = 0,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    fit = cobe_filter(seen.data, seen.space, solver=solver, rng=rng, **seen.instrument)
    error = fit.std(samples, rng=rng) if samples else None
    return Estimate(np.where(fit.determined, fit.map, np.nan), error, convergence=fit.convergence)


def penalised(
    seen: ObservedMap,
    *,
    samples: NonNegativeInt = 0,
    alpha: PositiveFloat | None = None,
    derivative: NonNegativeFloat = 0,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> list[Estimate]:
    options: dict[str, Any] = {"solver": solver, "rng": rng, **seen.instrument}
    options["penalty"] = (lambda k: k**derivative) if derivative else None
    fit = tikhonov(seen.data, seen.space, alpha=alpha, **options)
    estimates = [Estimate(fit.map, convergence=fit.convergence)]

    def again(data: Array) -> Array:
        return tikhonov(data, seen.space, alpha=fit.alpha, **options).map

    if samples:
        error = fit.std(samples, rng=rng)
        reached = np.where(error > 0, fit.map, np.nan)  # No noise gets under a mask.
        estimates.append(Estimate(reached, error, "noise_free_map", fit.convergence, at=again))
    return estimates


def maxent(
    seen: ObservedMap,
    *,
    alpha: PositiveFloat | None = None,
    solver: Minimiser | None = None,
    rng: Generator,
) -> Estimate:
    fit = maximum_entropy(
        seen.data, seen.space, signed=True, alpha=alpha, solver=solver, rng=rng, **seen.instrument
    )
    return Estimate(fit.map, convergence=fit.convergence)


def wiener_kappa(
    seen: ObservedShear,
    *,
    samples: NonNegativeInt = 0,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    fit = wiener_shear(seen.data, seen.space, seen.spectrum, solver=solver, **seen.instrument)
    error = fit.std(samples, rng=rng)[0] if samples else None
    return Estimate(fit.kappa_e, error, convergence=fit.convergence)


def direct_kappa(
    seen: ObservedShear,
    *,
    samples: NonNegativeInt = 0,
    smoothing: NonNegativeFloat = 0.0,
    rng: Generator,
) -> list[Estimate]:
    options: dict[str, Any] = {"mask": seen.mask, "periodic": seen.periodic, "noise": seen.noise}
    options["smoothing"] = np.radians(smoothing / 60)
    fit = kaiser_squires(seen.data, seen.space, **options)
    estimates = [Estimate(fit.kappa_e)]

    def again(data: Array) -> Array:
        return kaiser_squires(data, seen.space, **options).kappa_e

    if samples:
        error = fit.std(samples, rng=rng)[0]
        estimates.append(Estimate(fit.kappa_e, error, "noise_free_map", at=again))
    return estimates
