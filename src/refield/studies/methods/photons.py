"""Estimators of flux from a photon image."""

from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from refield.estimators.photons.fit import decompose_photons
from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy
from refield.estimators.spectrum_free.richardson_lucy import richardson_lucy
from refield.solvers.nonlinear import Minimiser
from refield.studies.estimates import Estimate
from refield.studies.observations import ObservedPhotons


def d3po(
    seen: ObservedPhotons,
    *,
    method: Literal["map", "map-gauss", "gibbs"] = "map",
    corrected_spectrum: bool = True,
    sigma: PositiveFloat = 10.0,
    beta: PositiveFloat = 1.5,
    eta: PositiveFloat | None = None,
    threshold: PositiveFloat | None = None,
    probes: NonNegativeInt = 32,
    tolerance: PositiveFloat = 0.1,
    max_cycles: PositiveInt = 200,
    rng: Generator,
) -> list[Estimate]:
    fit = decompose_photons(
        seen.data,
        seen.space,
        psf=seen.psf,
        background=seen.background,
        method=method,
        corrected_spectrum=corrected_spectrum,
        sigma=sigma,
        beta=beta,
        eta=eta,
        threshold=threshold,
        probes=probes,
        tolerance=tolerance,
        max_cycles=max_cycles,
        rng=rng,
    )
    found = fit.sources
    # The error of a dark pixel exceeds its flux, and is no limit on a source that was missed.
    lit = np.where(fit.point > fit.point_std, fit.point, np.nan)
    return [
        Estimate(fit.diffuse, fit.diffuse_std, "diffuse_flux", fit.convergence),
        Estimate(found.flux, found.flux_error, "source_flux", fit.convergence, at=found.position),
        Estimate(lit, fit.point_std, "point_flux", fit.convergence),
        Estimate(fit.diffuse + fit.point, None, "total_flux", fit.convergence),
    ]


def lucy(seen: ObservedPhotons, *, steps: PositiveInt = 50) -> Estimate:
    fit = richardson_lucy(seen.data, seen.space, iterations=steps, **_instrument(seen))
    return Estimate(fit.map, None, "total_flux", fit.convergence)


def maxent(
    seen: ObservedPhotons,
    *,
    alpha: PositiveFloat | None = None,
    solver: Minimiser | None = None,
    rng: Generator,
) -> Estimate:
    options = {"alpha": alpha, "solver": solver, "rng": rng, **_instrument(seen)}
    fit = maximum_entropy(seen.data, seen.space, noise="poisson", **options)
    return Estimate(fit.map, None, "total_flux", fit.convergence)


def _instrument(seen: ObservedPhotons) -> dict[str, Any]:
    return {"beam": seen.psf, "background": seen.background, "periodic": False}
