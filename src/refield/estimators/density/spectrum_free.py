"""The estimators that need no spectrum, applied to counts with the mean n w B (1 + b delta)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.estimators.density.counts import DensityFit, observe_counts
from refield.estimators.spectrum_free.least_squares import cobe_filter, tikhonov
from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy
from refield.estimators.spectrum_free.richardson_lucy import richardson_lucy
from refield.operators.density.bias import checked_factor
from refield.operators.operator import Selection
from refield.operators.pixels import broadcast_pixels
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest

#: Each method, with the options that it takes besides the shared ones.
METHODS = {
    "maxent": ("alpha", "solver", "tolerance"),
    "maxent-gaussian": ("alpha", "solver", "tolerance"),
    "maxent-signed": ("alpha", "solver", "tolerance"),
    "tikhonov": ("alpha", "solver", "tolerance"),
    "ridge": ("alpha", "solver", "tolerance"),
    "cobe": ("solver", "tolerance"),
    "richardson-lucy": ("iterations",),
}


@dataclass(frozen=True)
class RegularisedDensity(DensityFit):
    """A density contrast, and the weight of its penalty: None for a method without one."""

    alpha: float | None


def spectrum_free_density(
    counts: Array,
    space: Space,
    *,
    method: str = "maxent",
    completeness: Array | float = 1.0,
    mean_count: float | None = None,
    mask: Array | None = None,
    bias: Array | float = 1.0,
    beam: float | None = None,
    periodic: bool = True,
    rng: np.random.Generator | None = None,
    **options: Any,
) -> RegularisedDensity:
    """The density contrast from counts in cells, without a power spectrum.

    Parameters
    ----------
    counts, space, completeness, mean_count, mask, periodic
        As for `lognormal_map`.
    method
        With a Poisson likelihood: ``maxent`` and ``richardson-lucy`` for 1 + b delta, and
        ``maxent-signed`` for b delta. With Gaussian noise of variance n w: ``maxent-gaussian``,
        ``cobe``, ``tikhonov``, and ``ridge``, which penalises the gradient.
    bias
        b, a number or a map.
    beam
        The FWHM of a Gaussian blur B of the positions. Without one, ``cobe`` and
        ``richardson-lucy`` equal inverse weighting.
    options
        `alpha`, `solver`, `tolerance` or `iterations`, for the methods that have them.
    """
    if method not in METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
    options = {key: value for key, value in options.items() if value is not None}
    for key in options.keys() - METHODS[method]:
        raise InputError(f"The method {method} has no option '{key}'.")
    bias = broadcast_pixels(checked_factor(bias), space.shape, "bias")
    observed = observe_counts(counts, space.shape, completeness=completeness, mask=mask)
    mean_count = observed.mean_count(mean_count)
    counts, expected = observed.counts, mean_count * observed.completeness
    sigma = np.sqrt(expected)
    options |= {"beam": beam, "response": Selection(expected), "mask": expected > 0}
    options["periodic"] = periodic
    if method != "richardson-lucy":
        options["rng"] = rng

    fit: Any
    offset = 1.0 if method in ("maxent", "maxent-gaussian", "richardson-lucy") else 0.0
    if method == "richardson-lucy":
        fit = richardson_lucy(counts, space, **options)
    elif method == "maxent-gaussian":
        fit = maximum_entropy(counts, space, noise=sigma, default=1.0, **options)
    elif method == "maxent":
        fit = maximum_entropy(counts, space, noise="poisson", default=1.0, **options)
    elif method == "maxent-signed":
        options |= {"signed": True, "background": expected}
        fit = maximum_entropy(counts, space, noise="poisson", **options)
    elif method == "cobe":
        fit = cobe_filter(counts - expected, space, noise=sigma, **options)
    else:
        penalty = np.abs if method == "ridge" else None
        fit = tikhonov(counts - expected, space, noise=sigma, penalty=penalty, **options)
    alpha = fit.alpha if "alpha" in METHODS[method] else None
    return RegularisedDensity((fit.map - offset) / bias, mean_count, fit.convergence, alpha)
