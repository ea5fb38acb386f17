"""Data and a converged reference for each problem, as plain arrays that any library can take."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import refield as rf
from benchmarks import problems
from refield.estimators.bandpowers.probing import Probing
from refield.spaces.space import Space
from refield.support.arrays import Array

# The reference is solved this much more tightly than the accuracy that it judges.
_REFERENCE_MARGIN = 1e-2


def data_only(case: Mapping[str, Any]) -> dict[str, Any]:
    return {"data": problems.build(case).observe()}


def wiener(case: Mapping[str, Any]) -> dict[str, Any]:
    problem = problems.build(case)
    space, data = problem.space, problem.observe()
    return {
        "data": data,
        "reference": problem.solve(data, _REFERENCE_MARGIN * case["accuracy"]).mean,
        "weights": problem.mask / problem.sigma**2,
        "amplitude": _for_real_coefficients(space, problem.amplitude()),
        "gain": _for_real_coefficients(space, problem.amplitude() * problem.beam_gain()),
    } | ({"lmax": space.lmax} if isinstance(space, rf.Sphere) else {})


def lognormal(case: Mapping[str, Any]) -> dict[str, Any]:
    problem = problems.build(case)
    grid, counts = problem.space, problem.observe()
    fit = problem.solve(counts, _REFERENCE_MARGIN * case["accuracy"])
    mean = -fit.spectrum.variance / 2
    amplitude = np.sqrt(fit.spectrum.gaussian / grid.pixel_volume)
    return {
        "data": counts,
        "reference": fit.log_density - mean,
        "exposure": problem.mean_count * problem.completeness * np.exp(mean),
        "amplitude": _for_real_coefficients(grid, amplitude),
    }


def band_powers(case: Mapping[str, Any]) -> dict[str, Any]:
    """The reference is the optimal error, from a Fisher matrix with 64 probes."""
    problem = problems.build(case)
    data = problem.observe()
    result = problem.band_powers(data, method=Probing(probes=64))
    optimal = np.sqrt(np.diagonal(result.covariance - result.monte_carlo_covariance))
    return {"data": data, "reference": optimal}


def mock_field(case: Mapping[str, Any]) -> dict[str, Any]:
    return {}


def _for_real_coefficients(space: Space, values: Array) -> Array:
    """Values of our half of the modes, for NIFTy's Hartley or real harmonic coefficients."""
    if isinstance(space, rf.Sphere):
        return np.repeat(values, space.mode_counts.astype(int))
    columns = np.arange(space.shape[-1])
    return values[..., np.minimum(columns, columns.size - columns)]
