"""Estimators of the density from galaxies."""

from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from refield.estimators.chain_diagnostics import has_mixed
from refield.estimators.density.gapmap import gapmap
from refield.estimators.density.linear import inverse_weighting, least_squares_density
from refield.estimators.density.lognormal import lognormal_gaussian_map, lognormal_map
from refield.estimators.density.real_space import sample_real_space
from refield.estimators.density.sight_lines import FlowModel
from refield.estimators.density.spectrum_free import spectrum_free_density
from refield.solvers.linear import LinearSolver
from refield.solvers.nonlinear import Minimiser
from refield.studies.estimates import Estimate
from refield.studies.observations import ObservedGalaxies, ObservedRedshifts
from refield.support.arrays import divide_or_zero


def weighted(seen: ObservedGalaxies) -> Estimate:
    return Estimate(inverse_weighting(seen.data, **seen.survey).delta)


def wiener(
    seen: ObservedGalaxies,
    *,
    samples: NonNegativeInt = 0,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    fit = least_squares_density(
        seen.data, seen.space, seen.spectrum, pixel_window=True, solver=solver, **seen.survey
    )
    error = fit.std(samples, rng=rng) if samples else None
    return Estimate(fit.delta, error, convergence=fit.convergence)


def poisson_gaussian(seen: ObservedGalaxies, *, solver: Minimiser | None = None) -> Estimate:
    fit = gapmap(
        seen.data, seen.space, seen.spectrum, pixel_window=True, solver=solver, **seen.survey
    )
    return Estimate(fit.delta, convergence=fit.convergence)


def lognormal(
    seen: ObservedGalaxies,
    *,
    samples: NonNegativeInt = 0,
    chains: PositiveInt = 2,
    burn_in: NonNegativeInt = 40,
    solver: Minimiser | None = None,
    rng: Generator,
) -> Estimate | list[Estimate]:
    fit = lognormal_map(
        seen.data, seen.space, seen.spectrum, pixel_window=True, solver=solver, **seen.survey
    )
    if not samples:
        return Estimate(fit.delta, convergence=fit.convergence)
    drawn = fit.sample_posterior(samples, chains=chains, burn_in=burn_in, rng=rng)
    return [
        Estimate(drawn.mean, drawn.std, "density", fit.convergence, drawn.report.mixed),
        Estimate(drawn.log_mean, drawn.log_std, "log_density", fit.convergence, drawn.report.mixed),
    ]


def lognormal_gaussian(seen: ObservedGalaxies, *, solver: Minimiser | None = None) -> Estimate:
    """The shot noise is taken to be Gaussian, with its variance at the mean density."""
    fit = lognormal_gaussian_map(
        inverse_weighting(seen.data, **seen.survey).delta,
        seen.space,
        seen.spectrum,
        noise=divide_or_zero(1 / seen.bias, np.sqrt(seen.mean_count * seen.completeness)),
        pixel_window=True,
        solver=solver,
    )
    return Estimate(fit.delta, convergence=fit.convergence)


def entropic(
    method: str,
    seen: ObservedGalaxies,
    *,
    alpha: PositiveFloat | None = None,
    solver: Minimiser | None = None,
    rng: Generator,
) -> Estimate:
    return _spectrum_free(seen, method=method, alpha=alpha, solver=solver, rng=rng)


def penalised(
    method: str,
    seen: ObservedGalaxies,
    *,
    alpha: PositiveFloat | None = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    return _spectrum_free(seen, method=method, alpha=alpha, solver=solver, rng=rng)


def cobe(seen: ObservedGalaxies, *, solver: LinearSolver | None = None, rng: Generator) -> Estimate:
    return _spectrum_free(seen, method="cobe", solver=solver, rng=rng)


def lucy(seen: ObservedGalaxies, *, steps: PositiveInt = 50) -> Estimate:
    return _spectrum_free(seen, method="richardson-lucy", iterations=steps)


def real_space(
    seen: ObservedRedshifts,
    *,
    samples: PositiveInt = 100,
    burn_in: NonNegativeInt = 50,
    chains: PositiveInt = 2,
    smoothing: NonNegativeFloat = FlowModel.smoothing,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    chain = sample_real_space(
        seen.positions,
        seen.space,
        seen.spectrum,
        flow=FlowModel(
            growth_rate=seen.growth_rate, dispersion=seen.dispersion, index=0, smoothing=smoothing
        ),
        pixel_window=True,
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        solver=solver,
        rng=rng,
        **seen.survey,
    )
    return Estimate(chain.mean, chain.std, mixed=has_mixed(chain.r_hat))


def _spectrum_free(seen: ObservedGalaxies, **options: Any) -> Estimate:
    fit = spectrum_free_density(seen.data, seen.space, **seen.survey, **options)
    return Estimate(fit.delta, convergence=fit.convergence)
