"""Estimators of the spectrum of a noisy map. Amplitudes are relative to the assumed spectrum."""

from typing import Literal

from numpy.random import Generator
from pydantic import NonNegativeInt, PositiveInt

from refield.estimators.bandpowers.estimate import band_powers
from refield.estimators.bandpowers.gibbs import sample_spectrum
from refield.estimators.bandpowers.probing import Probing
from refield.estimators.bandpowers.problem import Method
from refield.estimators.bandpowers.pseudo import PseudoSpectrum
from refield.estimators.bandpowers.simulations import Simulations
from refield.estimators.chain_diagnostics import has_mixed
from refield.solvers.linear import LinearSolver
from refield.spaces.bands import Bands
from refield.studies.estimates import Estimate
from refield.studies.observations import ObservedMap, ObservedShear

Spacing = Literal["linear", "logarithmic"]


def quadratic(
    seen: ObservedMap,
    *,
    method: Literal["probing", "simulations", "exact", "pseudo"] = "probing",
    draws: PositiveInt | None = None,
    bands: PositiveInt = 5,
    spacing: Spacing = "linear",
    iterate: bool = True,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Estimate:
    chosen: str | Method = method
    if draws and method != "exact":
        chosen = {
            "probing": Probing(probes=draws),
            "simulations": Simulations(realisations=draws),
        }.get(method) or PseudoSpectrum(realisations=draws)
    fit = band_powers(
        seen.data,
        seen.space,
        seen.spectrum,
        getattr(Bands, spacing)(seen.space, bands),
        method=chosen,
        iterate=iterate,
        solver=solver,
        rng=rng,
        **seen.instrument,
    )
    at = fit.bands, seen.spectrum
    return Estimate(fit.amplitude, fit.amplitude_error, "band_amplitude", fit.convergence, at=at)


def gibbs(
    seen: ObservedMap,
    *,
    samples: PositiveInt = 200,
    burn_in: NonNegativeInt = 30,
    chains: PositiveInt = 2,
    prior: Literal["flat", "jeffreys"] = "flat",
    bands: PositiveInt = 5,
    spacing: Spacing = "linear",
    solver: LinearSolver | None = None,
    rng: Generator,
) -> list[Estimate]:
    chain = sample_spectrum(
        seen.data,
        seen.space,
        seen.spectrum,
        getattr(Bands, spacing)(seen.space, bands),
        prior=prior,
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        solver=solver,
        rng=rng,
        **seen.instrument,
    )
    mixed, at = has_mixed(chain.r_hat), (chain.bands, seen.spectrum)
    power = Estimate(chain.amplitude, chain.amplitude_error, "band_amplitude", mixed=mixed, at=at)
    if isinstance(seen, ObservedShear):
        return [power]
    return [power, Estimate(chain.mean, chain.std, mixed=mixed)]
