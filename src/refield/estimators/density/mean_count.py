"""What it adds to a density's errors that its mean count comes from the same galaxies."""

import math

import numpy as np

from refield.operators.density.lognormal_posterior import LognormalPosterior, precise_square
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.support.arrays import Array


class MeanCountError:
    """The survey's own mean density, which its counts cannot tell from the mean count.

    That is drawn with the variance that the spectrum gives it, and the field follows as it would
    follow a change of the mean count. For a Gaussian field this is exact. The lognormal posterior
    of the mean count is not used: it holds the mean of ln(1 + delta) to the prior's, and so gives a
    survey that is not quite lognormal a false mean density.
    """

    def __init__(self, posterior: LognormalPosterior, maximum: Array) -> None:
        prior, data = posterior.prior, posterior.data
        s = prior.log_density(maximum)
        curvature, expected = data.curvature(s), data.predict(s)
        force = np.sqrt(curvature.weights * expected).astype(s.dtype)
        product, preconditioner = posterior.linearise(curvature)
        system = LinearSystem(product, prior.gaussian.transform.to_modes(force), preconditioner)
        solver = ConjugateGradient(tolerance=0.01, max_iterations=200, strict=False)
        #: The change of ln(1 + delta) for each e-fold by which the mean count is lower.
        self.response = prior.gaussian.field(solver.solve(system).x)
        total = expected.sum(dtype=float)
        window = data.exposure * (force.sum(dtype=float) / total / data.exposure.sum(dtype=float))
        amplitude = np.sqrt(prior.spectrum.requested / prior.space.pixel_volume)
        self.variance = math.log1p(
            precise_square(amplitude * prior.space.to_modes(window)) + 1 / total
        )

    def draw(self, rng: np.random.Generator) -> tuple[float, Array]:
        """The true mean count over the fitted one, and what that adds to ln(1 + delta)."""
        excess = rng.normal(-self.variance / 2, math.sqrt(self.variance))
        return math.exp(-excess), excess * self.response
