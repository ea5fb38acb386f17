"""Section 3 as printed: the Gaussian prior without a bound, and the two iterative schemes."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.preconditioners.instant import uniform_inverse
from refield.papers.kitaura2010.settings import Schemes
from refield.solvers.beta_formulae import Turn, beta_formula
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.iteration import BreakdownError
from refield.solvers.linear import LinearSystem
from refield.solvers.newton_cg import NewtonCG
from refield.solvers.nonlinear import OUTSIDE_DOMAIN, Expansion, Minimiser, backtrack
from refield.solvers.nonlinear_krylov import newton_length
from refield.spaces.grid import Grid
from refield.spectra.evaluate import Spectrum, mode_power
from refield.spectra.lognormal import LognormalSpectrum
from refield.support.arrays import Array, dot, norm

#: A scheme has arrived when the relative error of s - mu is below this.
ARRIVED = 0.01
# Below this density, -ln(1 + delta) goes on as a parabola, so that no trial step is forbidden.
_LEAST_DENSITY = 0.02


def gaussian_prior_map(
    counts: Array, expected: Array, grid: Grid, power: Spectrum, method: Minimiser
) -> Array:
    """The solution of eq. 12. Only the cells that hold a galaxy stay above delta = -1."""
    # As in the paper P(0) = 0. Were the mean free, the empty cells would drag it far below -1.
    prior = GaussianPrior.of_spectrum(grid, mode_power(grid, power) * (grid.wavenumbers > 0))
    occupied = np.flatnonzero(counts)
    galaxies = counts.flat[occupied]

    def objective(x: Array) -> Expansion:
        delta = prior.field(x)
        density = 1 + delta.flat[occupied].astype(float)
        bounded = np.maximum(density, _LEAST_DENSITY)
        below = density / bounded - 1
        value = dot(x, x) / 2 + np.sum(expected * delta, dtype=float)
        value -= dot(galaxies, np.log(bounded) + below - below**2 / 2)
        slope, weights = expected.astype(delta.dtype), np.zeros_like(delta)
        slope.flat[occupied] -= galaxies * (1 - below) / bounded
        weights.flat[occupied] = galaxies / bounded**2
        inverse = uniform_inverse(prior.amplitude, float(weights.mean()), delta.dtype)
        return Expansion(
            float(value),
            x + prior.transform.to_modes(slope),
            lambda v: v + prior.transform.weigh(v, weights),
            lambda r: inverse * r,
        )

    start = prior.zeros().astype(np.complex64 if method.tolerance >= 1e-3 else complex)
    return prior.field(method.minimise(objective, start, norm=prior.field_norm).x)


class Race:
    """Eq. 41 for u = s - mu, with no preconditioner. It counts the products with S_L^-1."""

    def __init__(
        self, counts: Array, expected: Array, prior: LognormalSpectrum, schemes: Schemes
    ) -> None:
        self._counts, self._schemes, self._products = counts, schemes, 0
        self._rate = expected * math.exp(-prior.variance / 2)
        # The repair of S_L may leave a mode without power, which then has no inverse.
        power = prior.gaussian / prior.space.pixel_volume
        power = np.maximum(power, schemes.least_power * prior.variance)
        self._inverse = prior.space.transform(1 / power)
        self.solution = NewtonCG().minimise(self._expand, self._from_counts()).x

    def history(self, steps: Iterator[Array], most: int | None = None) -> tuple[Array, Array]:
        """The products so far and the relative error, after each step until the scheme arrives.

        It is given up after `most` products, by default the config's `most_products`.
        """
        self._products, products, errors = 0, [], []
        most = most or self._schemes.most_products
        with np.errstate(all="ignore"), suppress(BreakdownError):
            for u in steps:
                products.append(self._products)
                errors.append(norm(u - self.solution) / norm(self.solution))
                if self._products >= most or not errors[-1] >= ARRIVED:
                    break
        return np.array(products, int), np.array(errors)

    def cost(self, history: tuple[Array, Array]) -> int:
        """The products that a scheme needed to arrive: `most_products` if it did not."""
        products, errors = history
        return int(products[errors < ARRIVED].min(initial=self._schemes.most_products))

    def newton_raphson(self, tolerance: float) -> Iterator[Array]:
        """Eq. 35. Conjugate gradients give the inverse, to this relative residual."""
        solver = ConjugateGradient(
            rule="residual",
            tolerance=tolerance,
            max_iterations=self._schemes.most_products,
            strict=False,
        )
        u, local = self._start()
        while True:
            move = solver.solve(LinearSystem(local.curvature, -local.gradient)).x
            u, local = self._step(u, local, move)
            yield u

    def newton_krylov(self, *, conjugate: bool = True) -> Iterator[Array]:
        """Eqs. 36 and 37. Without `conjugate` directions, it is steepest descent."""
        beta = beta_formula(self._schemes.formula, clamp=True)
        u, local = self._start()
        direction = old = -local.gradient
        while True:
            product = local.curvature(direction)
            length = newton_length(local, direction, product)
            u, local = self._step(u, local, length * direction)
            yield u
            new = -local.gradient
            weight = beta(Turn(old, old, new, new, direction, product)) if conjugate else 0.0
            direction, old = new + weight * direction, new

    def _start(self) -> tuple[Array, Expansion]:
        u = self._from_counts() if self._schemes.start == "counts" else np.zeros(self._counts.shape)
        return u, self._expand(u)

    def _from_counts(self) -> Array:
        """Each occupied cell expects its own counts; the others are at the prior's mean."""
        return np.log(np.where(self._counts > 0, self._counts / self._rate, 1.0))

    def _step(self, u: Array, local: Expansion, move: Array) -> tuple[Array, Expansion]:
        if self._schemes.halving:
            return backtrack(self._expand, u, local, move)[1:]
        if (there := self._expand(u + move)) is OUTSIDE_DOMAIN:
            raise BreakdownError("exp(s) overflows")
        return u + move, there

    def _expand(self, u: Array) -> Expansion:
        """Eqs. 42 and 43."""
        pull, rate = self._precision(u), self._rate * np.exp(u)
        value = dot(u, pull) / 2 + float(rate.sum()) - dot(self._counts, u)
        if not math.isfinite(value):
            return OUTSIDE_DOMAIN
        return Expansion(value, pull + rate - self._counts, lambda v: self._precision(v) + rate * v)

    def _precision(self, field: Array) -> Array:
        self._products += 1
        return self._inverse.convolve(field)
