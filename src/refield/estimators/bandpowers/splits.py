"""Band powers from two maps of one sky, whose noise is independent."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from refield.estimators.bandpowers.problem import BandProblem
from refield.model.goodness import GoodnessOfFit
from refield.model.shared_noise import SharedNoise
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence
from refield.spaces.fields import matrix_product
from refield.support.arrays import Array


class SplitProblem(BandProblem):
    """Two maps of one sky, each filtered alone: E_a = x_1' P_a x_2 / 2 holds no noise on average.

    With K the covariance of x_1 and x_2, b_a = tr(P_a K) / 2, F_ab = tr(P_a G_1 P_b G_2) / 2, and
    the covariance of the statistics is F_ab / 2 + tr(P_a K P_b K) / 4. Whatever concerns a single
    map, such as `model`, `predict` and `filter`, belongs to the first half.
    """

    def __init__(self, halves: list[BandProblem], shared: SharedNoise) -> None:
        self._halves, self._shared, first = halves, shared, halves[0]
        self.layout, self.model, self.solver = first.layout, first.model, first.solver
        self.form, self._response, self.is_optimal = first.form, first._response, first.is_optimal

    @property
    def halves(self) -> list[BandProblem]:
        return self._halves

    @property
    def solves(self) -> int:  # type: ignore[override]
        return sum(half.solves for half in self.halves)

    def through(self, fixed: Callable[[BandProblem], BandProblem]) -> "SplitProblem":
        return SplitProblem([fixed(half) for half in self.halves], self._shared)

    def shared(self, source: int, weighted: Array) -> Array:
        own, other = self.halves[source].model, self.halves[1 - source].model
        product = other.predict(own.prior.gradient(own.predict_adjoint(weighted)))
        if self._shared.is_zero:
            return product
        both = own.padding.embed(np.concatenate([weighted * (n == source) for n in range(2)]))
        rest = np.split(own.padding.crop(self._shared.apply(both)), 2)[1 - source]
        return product + other.observed * rest

    @cached_property
    def mode_covariance(self) -> Array:
        first, second = (half.model.constrained_matrix for half in self.halves)
        signal, count = matrix_product(first, second.swapaxes(0, 1)), len(first)
        modes = self._shared.modes
        return signal if modes is None else signal + modes[:count, count : 2 * count]

    def white_covariance(self, first: int, second: int) -> Array | float:
        return self._shared.white_between(first, second + self.model.space.components)

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        modes = self.model.prior.draw(rng)
        shared = np.split(self.model.padding.crop(self._shared.sample(rng)), 2)
        data = [
            model.predict(modes) + model.observed * (rest + model.instrument_noise.sample(rng=rng))
            for model, rest in zip((half.model for half in self.halves), shared, strict=True)
        ]
        return modes, np.concatenate(data)

    def measure(self, data: Array) -> tuple[Array, GoodnessOfFit, Convergence]:
        halves = zip(self.halves, np.split(data, 2), strict=True)
        modes, goodness, convergence = zip(*(half.fit(each) for half, each in halves), strict=True)
        both = GoodnessOfFit(sum(x.chi2 for x in goodness), sum(x.dof for x in goodness))
        return self.layout.membership @ self.layout.half_products(*modes), both, convergence[0]

    def images(self, probe: Array, solver: LinearSolver | None = None) -> Array:
        """K z and K' z; and then each image of the first half, beside that of the second."""
        own, weighted = zip(*(half.probe(probe, solver) for half in self.halves), strict=True)
        through = [
            half.filter(self.shared(1 - n, weighted[1 - n]), solver)
            for n, half in enumerate(self.halves)
        ]
        return np.stack(through + [image for pair in zip(*own, strict=True) for image in pair])

    def diagonal(self, rng: np.random.Generator) -> Array:
        first, second = (np.asarray(half.diagonal(rng)) for half in self.halves)
        return np.sqrt(first * second)

    def mean_image(self, images: Array) -> Array:
        return (images[0] + images[1]) / 2

    def products(self, first: Array, second: Array) -> Array:
        def crossed(a: int, b: int) -> Array:
            product = self.layout.half_products
            return (product(first[a], second[b]) + product(first[b], second[a])) / 2

        response = crossed(2, 3)
        own = response if self.is_optimal else crossed(4, 5)
        return np.stack([response, (own + crossed(0, 1)) / 2])

    @cached_property
    def signal_share(self) -> Array:
        return np.sqrt(self.halves[0].signal_share * self.halves[1].signal_share)
