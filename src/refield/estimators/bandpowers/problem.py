"""A Wiener filter seen as a function of band amplitudes, and what a method must find out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from refield.estimators.bandpowers.layout import BandLayout
from refield.model.forms import WienerForm, WienerSolution
from refield.model.goodness import GoodnessOfFit
from refield.model.posterior import Posterior
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence
from refield.spaces.fields import Mixing, matrix_diagonal
from refield.support.arrays import Array, divide_or_zero

#: The statistics E_a of a map, with its goodness of fit and the solve's record if there are any.
Measure = tuple[Array, GoodnessOfFit | None, Convergence | None]


class BandProblem:
    """The filter at one fiducial spectrum, with the bands of its modes.

    With L the data's response to each component's white modes alone, and C the data's covariance,
    the filter returns x = L' C^-1 d, whose covariance is G = L' C^-1 L.

    Parameters
    ----------
    response
        L, as [component of the data, component of the fields, condensed mode]. Without it, L is
        the model's own, which must then be `is_simple`.
    """

    #: Whether the filter is L' C^-1, which makes the response symmetric.
    is_optimal = True

    def __init__(
        self,
        layout: BandLayout,
        form: WienerForm,
        solver: LinearSolver,
        response: Array | None = None,
    ) -> None:
        self.layout, self.form, self.solver, self.model = layout, form, solver, form.model
        self._response = None if response is None else Mixing(self.model.space, response)
        #: How often the system was solved.
        self.solves = 0

    @classmethod
    def of_filter(cls, layout: BandLayout, posterior: Posterior) -> Self:
        """That of a Wiener filter of one field with white noise."""
        return cls(layout, posterior.form, posterior.solver)

    @property
    def has_own_response(self) -> bool:
        """Whether L differs from the model's."""
        return self._response is not None

    @cached_property
    def response(self) -> Array:
        """L before the transform, as [component of the data, component of the fields, mode]."""
        if self._response is None:
            return self.model.constrained_matrix
        return self.model.space.condense(self._response.matrix)

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether each map holds, as it stands, fields whose modes can be condensed."""
        space, models = self.model.space, [half.model for half in self.halves]
        if any(model.response is not None for model in models):
            return False
        every = [x.matrix for x in models if x.matrix.shape[2:] != space.condensed_counts.shape]
        return all(np.allclose(space.expand(space.condense(x)), x, atol=0) for x in every)

    @property
    def transforms(self) -> float:
        """The time that an iteration takes, or a probe without solves, in units of a transform."""
        return 4 if self.model.is_simple else 8

    @property
    def halves(self) -> list["BandProblem"]:
        """The problem of each split. The statistics are products of the first and the last."""
        return [self]

    def through(self, fixed: Callable[["BandProblem"], "BandProblem"]) -> "BandProblem":
        """This problem, with the filter that `fixed` gives to each of its `halves`."""
        return fixed(self)

    def shared(self, source: int, weighted: Array) -> Array:
        """The covariance of the other half's data with those of this one, applied to a vector."""
        return self.model.data_covariance(weighted)

    @cached_property
    def mode_covariance(self) -> Array:
        """That of the first half's data with the last half's, in each condensed mode."""
        return self.model.mode_covariance

    def white_covariance(self, first: int, second: int) -> Array | float:
        """What a component of the first half's data shares with one of the last, in each pixel."""
        model = self.model
        own = model.space.by_component(model.noise.variance)[first] if first == second else 0.0
        return own + model.shared.white_between(first, second) if model.shared else own

    @cached_property
    def observed_share(self) -> float:
        """The share of the modes' domain that has data, padding and unmapped sky included."""
        space = self.model.space
        return float(self.model.observed.sum() / math.prod(space.shape) * space.coverage)

    def predict(self, modes: Array) -> Array:
        """L x."""
        return self.model.observe((self._response or self.model.transform).to_field(modes))

    def predict_adjoint(self, data: Array) -> Array:
        """L' y."""
        return (self._response or self.model.transform).to_modes(self.model.observe_adjoint(data))

    def solve(self, data: Array, solver: LinearSolver | None = None) -> WienerSolution:
        """The filter's solution, which is counted."""
        self.solves += 1
        return self.form.solve(data, solver or self.solver)

    def filter(self, data: Array, solver: LinearSolver | None = None) -> Array:
        """L' C^-1 d."""
        return self.filtered(self.solve(data, solver))

    def filtered(self, solution: WienerSolution) -> Array:
        """L' C^-1 d, from the solution for those data."""
        return self.predict_adjoint(solution.weighted) if self._response else solution.white_modes

    def fit(self, data: Array) -> tuple[Array, GoodnessOfFit, Convergence]:
        """The filtered modes of a map, whose solve is not counted."""
        solution = self.form.solve(data, self.solver)
        goodness = GoodnessOfFit(solution.chi2, self.form.dof)
        return self.filtered(solution), goodness, solution.convergence

    def measure(self, data: Array) -> tuple[Array, GoodnessOfFit, Convergence]:
        """The statistics E_a of a map."""
        modes, goodness, convergence = self.fit(data)
        return self.power(modes), goodness, convergence

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """White modes drawn from the fiducial spectrum, and data as `measure` takes them."""
        return self.model.simulate(rng)

    def power(self, modes: Array) -> Array:
        """E_a = x' P_a x / 2, with P_a the projector on band a."""
        return self.layout.membership @ self.layout.half_products(modes, modes)

    def probe(self, probe: Array, solver: LinearSolver | None = None) -> tuple[Array, Array]:
        """The `images` of z, and C^-1 L z."""
        solution = self.solve(self.predict(probe), solver)
        return self.filtered(solution)[None], solution.weighted

    def images(self, probe: Array, solver: LinearSolver | None = None) -> Array:
        """G z, along a new axis on which other problems have more matrices."""
        return self.probe(probe, solver)[0]

    def mean_image(self, images: Array) -> Array:
        """The one among `images` whose trace is the mean of the statistics."""
        return images[-1]

    def products(self, first: Array, second: Array) -> Array:
        """What two `images` add, in each shell, to the statistics' response and scatter."""
        each = [self.layout.half_products(*pair) for pair in zip(first, second, strict=True)]
        return np.stack([each[0], each[-1]])

    def add_rows(self, response: Array, rows: Array, images: Mapping[int, Any]) -> None:
        """Add `products` to these rows of `response`, given the `images` of each auto spectrum."""
        for row in rows:
            a, b = self.layout.autos[:, row]
            response[:, row] += (1 + (a != b)) * self.products(images[a], images[b])

    def diagonal(self, rng: np.random.Generator) -> Array | None:
        """The diagonal of G for each mode, if it can be told better than by `signal_share`.

        Each band of that is scaled to a mock, which knows what leaks into it.
        """
        if self._response is None:
            return None
        layout = self.layout
        found = 2 * layout.auto_means(self.power(self.filter(self.simulate(rng)[1])))
        ratio = found / layout.counts / layout.averages(layout.on_spectra(self.signal_share))
        return self.signal_share * layout.component_values(ratio)

    def shares(self, moments: "BiasAndFisher") -> Array:
        """The signal's share of signal plus noise, in each band."""
        layout, fisher = self.layout, moments.fisher
        if self._response:
            share = layout.on_spectra(self.signal_share)
            return layout.auto_means(layout.averages(share**2) / layout.averages(share))
        # Power that leaks in from the other of E and B acts as noise.
        same = layout.spectrum[:, None] == layout.spectrum
        return np.maximum((fisher * same).sum(axis=1), fisher.diagonal()) / moments.bias

    @cached_property
    def gain(self) -> Array:
        """The amplitude of each mode as the data see it."""
        if self._response is None:
            return self.model.prior.gradient(self.model.gain)
        return self._on_modes(np.sqrt(np.sum(self._response.matrix**2, axis=0)))

    @property
    def stationary_parts(self) -> tuple[Array, Array]:
        """The data's covariance: a variance for each mode, and a white one for each value."""
        model = self.model
        autos = model.space.expand(matrix_diagonal(model.mode_covariance))
        return autos.reshape(self.layout.space.mode_shape), model.white_noise.variance

    @cached_property
    def noise_variance(self) -> float:
        """The variance of the white noise in a typical observed pixel."""
        return float(self.model.typical_white.diagonal().mean())

    @cached_property
    def signal_share(self) -> Array:
        """S / (S + N) for each mode at the typical noise: a rough diagonal of G.

        All else in the channels counts as independent noise.
        """
        if self._response is None:
            return divide_or_zero(self.gain**2, self.gain**2 + self.noise_variance)
        own = np.minimum(self._shares_in_channels(), 1 - 1e-9)
        ratio = np.sum(own / (1 - own), axis=0)
        return self._on_modes(ratio / (1 + ratio))

    @cached_property
    def best_channels(self) -> Array:
        """For each component of the fields, that of the data which tells most about it."""
        own = self._shares_in_channels()
        return own.reshape(*own.shape[:2], -1).sum(axis=2).argmax(axis=0)

    def _shares_in_channels(self) -> Array:
        """The share of the data's variance that each component causes, in the shape of L."""
        assert self._response
        variances = matrix_diagonal(self.model.typical_covariance)
        return divide_or_zero(
            self.layout.space.condense(self._response.matrix**2), variances[:, None]
        )

    def _on_modes(self, values: Array) -> Array:
        return self.layout.space.expand(values).reshape(self.layout.space.mode_shape)


@dataclass(frozen=True)
class BiasAndFisher:
    """The mean and the response of the band statistics E_a, guard bands included."""

    #: b_a, the mean of E_a at the fiducial spectrum.
    bias: Array
    #: F_ab, the derivative of that mean by the relative amplitude of band b.
    fisher: Array
    #: The derivative of that mean by the amplitude of each shell.
    shell_response: Array
    #: The covariance of E_a at the fiducial spectrum: F itself if the weighting is optimal.
    scatter: Array
    #: The Monte Carlo covariance of `bias`.
    bias_covariance: Array
    #: The Monte Carlo error of each element of `fisher`; it errs on the high side.
    fisher_error: Array
    #: What takes the place of `BandProblem.measure`, if anything.
    measure: Callable[[Array], Measure] | None = None
    #: How far the filter puts each error above the optimal one, as a share of it; NaN if unknown.
    excess: Array | float = 0.0
    #: The method that found all this, if the one that was asked chose another.
    method: str | None = None


class Method(ABC):
    """A way of finding the bias and the Fisher matrix."""

    name: ClassVar[str]
    #: Whether it can treat several maps, and their cross spectra.
    joint: ClassVar[bool] = True

    @abstractmethod
    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        """All that the estimate needs apart from the data."""


def leak_variance(fisher: Array, bias: Array) -> Array:
    """About the variance of |P_a G P_b z|^2 / 2 for one Gaussian z, or somewhat more.

    It is F_ab times the typical eigenvalue of P_b G P_a G P_b. On the diagonal that is g_a^2, with
    g_a = F_aa / b_a. Between bands that are not nearly degenerate it is at most g_a g_b / 4.
    """
    fisher = np.abs(fisher)
    gain = np.minimum(fisher.diagonal() / np.abs(bias), 1.0)
    overlap = fisher / np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
    return fisher * np.outer(gain, gain) * np.clip(overlap, 0.25, 1.0)


def symmetrise(rows: Array, variance: Array) -> tuple[Array, Array]:
    """The weighted mean of the two estimates of each F_ab, and its error."""
    total = variance + variance.T
    weight = np.where(total > 0, divide_or_zero(variance.T, total), 0.5)
    combined = divide_or_zero(variance * variance.T, total)
    np.fill_diagonal(combined, variance.diagonal())
    return weight * rows + weight.T * rows.T, np.sqrt(combined)
