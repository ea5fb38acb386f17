"""The Wiener and UMV estimators for data at scattered places."""

from numpy.random import Generator
from pydantic import PositiveInt

from refield.estimators.minimal_variance.regularisation import Method, Regularisation
from refield.estimators.minimal_variance.scattered import ScatteredFilter
from refield.estimators.velocity.errors import flow_errors
from refield.estimators.velocity.filter import VelocityFilter
from refield.solvers.linear import LinearSolver
from refield.studies.estimates import Estimate
from refield.studies.methods.options import Regulariser, Strength, regularisation_of
from refield.studies.observations import ObservedSeries, ObservedVelocities


def wiener_flow(
    seen: ObservedVelocities,
    *,
    samples: PositiveInt = 100,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> list[Estimate]:
    return _flow(seen, "wiener", None, samples, solver, rng)


def umv_flow(
    seen: ObservedVelocities,
    *,
    samples: PositiveInt = 100,
    regularisation: Regulariser = "added-noise",
    strength: Strength = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> list[Estimate]:
    return _flow(seen, "umv", regularisation_of(regularisation, strength), samples, solver, rng)


def wiener_series(seen: ObservedSeries) -> Estimate:
    return _series(seen, "wiener", None)


def umv_series(
    seen: ObservedSeries, *, regularisation: Regulariser = "added-noise", strength: Strength = None
) -> Estimate:
    return _series(seen, "umv", regularisation_of(regularisation, strength))


def _flow(
    seen: ObservedVelocities,
    method: Method,
    rule: Regularisation | None,
    samples: int,
    solver: LinearSolver | None,
    rng: Generator,
) -> list[Estimate]:
    model = VelocityFilter(
        seen.positions,
        seen.spectrum,
        noise=seen.noise,
        growth_rate=seen.growth_rate,
        smoothing=seen.smoothing,
        method=method,
        regularisation=rule,
        solver=solver,
    )
    fit = model.fit(seen.data)
    fields = fit.fields(seen.points)
    errors = flow_errors(model, seen.points, seen.radii, samples=samples, rng=rng)
    return [
        Estimate(fields[0], errors.density.std, "smoothed_density", fit.convergence),
        Estimate(fields[1:], errors.velocity.std, "velocity", fit.convergence),
        Estimate(fit.bulk_flow(seen.radii), errors.bulk_flow.std, "bulk_flow", fit.convergence),
    ]


def _series(seen: ObservedSeries, method: Method, rule: Regularisation | None) -> Estimate:
    fit = ScatteredFilter(
        seen.positions, seen.correlation, noise=seen.noise, method=method, regularisation=rule
    ).fit(seen.data)
    return Estimate(fit.map(seen.points), fit.std(seen.points))
