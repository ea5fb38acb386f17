"""Band problems whose data have more in them than one field and white noise."""

from functools import cached_property

import numpy as np

from refield.estimators.bandpowers.layout import BandLayout
from refield.estimators.bandpowers.problem import BandProblem, Calibration
from refield.estimators.goodness import GoodnessOfFit
from refield.estimators.wiener.forms import DataSpaceForm, WienerSolution
from refield.operators.joint_model import JointModel, SharedNoise
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence
from refield.spaces.fields import Mixing, matrix_diagonal
from refield.support.arrays import Array, divide_or_zero


class JointProblem(BandProblem):
    """Here L is the response to each component's modes alone, at its fiducial amplitude.

    C holds their correlations too, and the aliased sky and correlated noise.

    Parameters
    ----------
    response
        The operator L, as [component of the data, component of the fields, condensed mode].
    """

    model: JointModel

    def __init__(
        self, layout: BandLayout, model: JointModel, response: Array, solver: LinearSolver
    ) -> None:
        self.layout, self.model, self.solver = layout, model, solver
        self.form, self._response = DataSpaceForm(model), Mixing(model.channels, response)
        self.solves = 0

    def predict(self, modes: Array) -> Array:
        return self.model.observed * self.model.padding.crop(self._response.to_field(modes))

    def predict_adjoint(self, data: Array) -> Array:
        return self._response.to_modes(self.model.padding.embed(self.model.observed * data))

    def filtered(self, solution: WienerSolution) -> Array:
        assert solution.weighted is not None
        return self.predict_adjoint(solution.weighted)

    def diagonal(self, rng: np.random.Generator) -> Array:
        """Each band of `signal_share` is scaled to a mock, which knows what leaks into it."""
        layout = self.layout
        found = 2 * layout.auto_means(self.power(self.filter(self.simulate(rng)[1])))
        ratio = found / layout.counts / layout.averages(layout.on_spectra(self.signal_share))
        return self.signal_share * layout.on_components(layout.spread(ratio))

    def shares(self, calibration: Calibration) -> Array:
        share = self.layout.on_spectra(self.signal_share)
        return self.layout.auto_means(self.layout.averages(share**2) / self.layout.averages(share))

    @property
    def stationary_parts(self) -> tuple[Array, Array]:
        autos = matrix_diagonal(self.model.mode_covariance)
        return self.layout.space.expand(autos), self.model.white_variance

    @cached_property
    def noise_variance(self) -> float:
        return float(self.model.typical_white.diagonal().mean())

    @cached_property
    def gain(self) -> Array:
        return self.layout.space.expand(np.sqrt(np.sum(self._response.matrix**2, axis=0)))

    @cached_property
    def signal_share(self) -> Array:
        """S / (S + N) of each component, as if all else in the channels were independent noise."""
        own = np.minimum(self._shares_in_channels(), 1 - 1e-9)
        ratio = np.sum(own / (1 - own), axis=0)
        return self.layout.space.expand(ratio / (1 + ratio))

    @cached_property
    def best_channels(self) -> Array:
        """For each component of the fields, that of the data which tells most about it."""
        own = self._shares_in_channels()
        return own.reshape(*own.shape[:2], -1).sum(axis=2).argmax(axis=0)

    def _shares_in_channels(self) -> Array:
        """The share of the data's variance that each component causes, in the shape of L."""
        variances = matrix_diagonal(self.model.typical_covariance)
        return divide_or_zero(self._response.matrix**2, variances[:, None])


class SplitProblem(JointProblem):
    """Two maps of one sky, each filtered alone: E_a = x_1' P_a x_2 / 2 holds no noise on average.

    With K the covariance of x_1 and x_2, b_a = tr(P_a K) / 2, F_ab = tr(P_a G_1 P_b G_2) / 2, and
    the covariance of the statistics is F_ab / 2 + tr(P_a K P_b K) / 4. Whatever concerns a single
    map, such as `model`, `predict` and `filter`, belongs to the first half.
    """

    def __init__(self, halves: list[JointProblem], shared: SharedNoise) -> None:
        self.halves, self._shared, first = halves, shared, halves[0]
        self.layout, self.model, self.solver = first.layout, first.model, first.solver
        self.form, self._response = first.form, first._response

    @property
    def solves(self) -> int:  # type: ignore[override]
        return sum(half.solves for half in self.halves)

    def shared(self, source: int, weighted: Array) -> Array:
        """The covariance of the other half's data with those of this one, applied to a vector."""
        own, other = self.halves[source].model, self.halves[1 - source].model
        product = other.predict(own.prior.gradient(own.predict_adjoint(weighted)))
        both = own.padding.embed(np.concatenate([weighted * (n == source) for n in range(2)]))
        rest = np.split(own.padding.crop(self._shared.apply(both)), 2)[1 - source]
        return product + other.observed * rest

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        modes = self.model.prior.draw(rng)
        shared = np.split(self.model.padding.crop(self._shared.sample(rng)), 2)
        data = [
            model.predict(modes) + model.observed * (rest + model.noise.sample(rng=rng))
            for model, rest in zip((half.model for half in self.halves), shared, strict=True)
        ]
        return modes, np.concatenate(data)

    def measure(self, data: Array) -> tuple[Array, GoodnessOfFit, Convergence]:
        halves = list(zip(self.halves, np.split(data, 2), strict=True))
        solutions = [half.form.solve(each, self.solver) for half, each in halves]
        modes = [half.filtered(x) for half, x in zip(self.halves, solutions, strict=True)]
        chi2, dof = sum(x.chi2 for x in solutions), sum(half.form.dof for half in self.halves)
        power = self.layout.membership @ self.layout.half_products(*modes)
        return power, GoodnessOfFit(chi2, dof), solutions[0].convergence

    def images(self, probe: Array, solver: LinearSolver | None = None) -> Array:
        """G_1 z, G_2 z, K z and K' z."""
        solutions = [half.solve(half.predict(probe), solver) for half in self.halves]
        own = [half.filtered(x) for half, x in zip(self.halves, solutions, strict=True)]
        through = [
            half.filter(self.shared(1 - n, np.asarray(solutions[1 - n].weighted)), solver)
            for n, half in enumerate(self.halves)
        ]
        return np.stack(own + through)

    def diagonal(self, rng: np.random.Generator) -> Array:
        return np.sqrt(self.halves[0].diagonal(rng) * self.halves[1].diagonal(rng))

    def mean_image(self, images: Array) -> Array:
        return (images[2] + images[3]) / 2

    def products(self, first: Array, second: Array) -> Array:
        def crossed(a: int, b: int) -> Array:
            product = self.layout.half_products
            return (product(first[a], second[b]) + product(first[b], second[a])) / 2

        response = crossed(0, 1)
        return np.stack([response, (response + crossed(2, 3)) / 2])

    @cached_property
    def signal_share(self) -> Array:
        return np.sqrt(self.halves[0].signal_share * self.halves[1].signal_share)
