"""The diagonals and traces of the posterior covariance, by probing (steps 5 and 7)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from refield.estimators.photons.local import LocalFilter
from refield.estimators.photons.posterior import Fluxes
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.solvers.probing import probe_mean
from refield.spaces.bands import Bands
from refield.support.arrays import Array


@dataclass(frozen=True)
class Uncertainty:
    """Variances of the logarithmic fields, and of each source's flux."""

    diffuse: Array
    point: Array
    #: For each row of `Fluxes.groups`; and the same with the diffuse field held fixed.
    sources: Array
    sources_alone: Array
    #: tr(1 - D / S) in each band, over its value in the `LocalFilter`.
    calibration: Array


def approximate_uncertainty(estimate: Fluxes, bands: Bands) -> Uncertainty:
    """The uncertainty without any solve, from the `LocalFilter`."""
    local = LocalFilter(estimate, bands)
    totals, alone = estimate.group_fluxes, estimate.group_variance
    kept = (totals @ local.unabsorbed.flat[estimate.source_pixels]) / totals.sum(axis=1)
    ones = np.ones(len(bands))
    return Uncertainty(local.variance, estimate.pixel_variance, alone / kept, alone, ones)


def gaussian_draws(estimate: Fluxes) -> Callable[[np.random.Generator], tuple[Array, ...]]:
    """A function that draws from the Gaussian about `estimate`.

    It returns the errors of x and of u, the prior's draw of x, and the error of u at a fixed s.
    """
    posterior, space = estimate.posterior, estimate.data.space
    # Modes that the data hardly touch start from their prior draw, which is nearly the answer.
    untouched = 1 / (1 + estimate.gain**2 * estimate.diffuse_weights.max())
    solver = ConjugateGradient(rule="energy", tolerance=0.05, max_iterations=2000)
    root_weights, root_stiffness = np.sqrt(estimate.weights), np.sqrt(estimate.stiffness)

    def draw(rng: np.random.Generator) -> tuple[Array, ...]:
        white = space.white_modes(rng)
        noise = estimate.response.adjoint(root_weights * rng.standard_normal(space.shape))
        on_u = estimate.point * noise + root_stiffness * rng.standard_normal(space.shape)
        on_x = posterior.prior.transform.to_modes(estimate.diffuse * noise) + white
        system = LinearSystem(estimate.curvature, posterior.join(on_x, on_u), estimate.precondition)
        alone = estimate.solve_point(on_u)
        solved = solver.solve(system, posterior.join(untouched * white, alone)).x
        return *posterior.split(solved), white, alone

    return draw


def probe_uncertainty(
    estimate: Fluxes, bands: Bands, *, probes: int, rng: np.random.Generator
) -> Uncertainty:
    """The uncertainty from draws of the joint Gaussian of s and u. Each costs one solve.

    The point-like variances are exact at fixed s; only what s adds to them is probed.
    """
    posterior, space, source_pixels = (
        estimate.posterior,
        estimate.data.space,
        estimate.source_pixels,
    )
    totals, posterior_draw = estimate.group_fluxes, gaussian_draws(estimate)

    def draw(child: np.random.Generator) -> Array:
        x, u, white, alone = posterior_draw(child)
        u -= alone
        in_bands = bands.total(space, np.abs([white - x, x]) ** 2)
        squares = [
            posterior.prior.field(x) ** 2,
            u**2,
            (totals @ u.flat[source_pixels]) ** 2,
            in_bands,
        ]
        return np.concatenate([each.ravel() for each in squares])

    mean = probe_mean(draw, probes=probes, rng=rng).value
    ends = np.cumsum([space.pixel_count, space.pixel_count, totals.shape[0], len(bands)])
    diffuse, point, sources, measured, unmeasured = np.split(mean, ends)
    # The two traces add up to the number of modes. Their ratio has far less noise than either.
    measured = bands.counts(space) * measured / (measured + unmeasured)
    return Uncertainty(
        diffuse=diffuse.reshape(space.shape),
        point=estimate.pixel_variance + point.reshape(space.shape),
        sources=estimate.group_variance + sources,
        sources_alone=estimate.group_variance,
        calibration=measured / LocalFilter(estimate, bands).measured,
    )
