"""Fixed linear filters R that stand in for the solve of L' C^-1 d.

A quadratic estimator is unbiased with any filter, provided that its bias, response and covariance
are found through that same filter. A good one costs only a little of the optimal precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from refield.estimators.bandpowers.problem import BandProblem
from refield.model.goodness import GoodnessOfFit
from refield.model.preconditioners import VARIANCE_FLOOR, sparse_inverse
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.result import Convergence, Status
from refield.spaces.fields import (
    Mixing,
    matrix_diagonal,
    matrix_inverse,
    matrix_product,
    matrix_root,
    without_negative_power,
)
from refield.spaces.lattice import lattice_of
from refield.spaces.space import FWHM_PER_SIGMA, Space
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, dot
from refield.support.errors import InputError

# A spectrum that spans this ratio is apodised, over the widest of these pixels that keeps this
# share of the modes.
_STEEP, _WIDTHS, _KEPT = 100.0, (2.0, 1.0, 0.5), 0.7
# Uneven noise gets its two further transforms if it would otherwise raise an error by this share.
_NOTABLE_DEPTH = 0.005
# A sparse inverse overshoots in some directions, and serves best with this factor.
_STEP = 0.75
# The transforms that a probe takes, with an allowance for the work between them.
_TRANSFORMS = 7
_NO_SOLVE = Convergence("fixed filter", Status.CONVERGED, 0, "error", 0.0, 0.0)


class PixelStage(Protocol):
    """What a filter does to one channel's padded map, before its transform."""

    def forward(self, field: Array, power: float) -> Array: ...

    def adjoint(self, field: Array, power: float) -> Array: ...


@dataclass(frozen=True)
class Weights:
    """A factor on each pixel: a `taper` at the mask, times a `precision` to some power."""

    precision: Array
    taper: Array | float = 1.0

    @cached_property
    def values(self) -> Array:
        return self.precision * self.taper

    def forward(self, field: Array, power: float) -> Array:
        return field * (self.values if power == 1 else self.precision**power * self.taper)

    adjoint = forward


class Inpainting:
    """Fills the holes with their mean given the data, so that the mask leaves no edge."""

    def __init__(self, space: Space, signal: Array, noise: Array, holes: Array) -> None:
        from refield.operators.preconditioners.vecchia import ConditionalMean  # Slow to load.

        lattice = lattice_of(space)
        assert lattice is not None
        self._areas = space.relative_areas
        self._mean = ConditionalMean(space, lattice, signal, noise, holes) if holes.any() else None

    def forward(self, field: Array, power: float) -> Array:
        return self._areas * (self._mean.fill(field) if self._mean else field)

    def adjoint(self, field: Array, power: float) -> Array:
        field = self._areas * field
        return self._mean.fill_adjoint(field) if self._mean else field


class FixedFilter:
    """R = L' A: A is about Y' C^-1, and L is the response of each mode without the mask.

    A is, in order: the removal of templates, a stage for each channel's pixels, the transform,
    and the inverse of each mode's `covariance`. With `depth`, a pair (w, f), it then adds f Y' w Y
    of that result, which turns 1 / (S + N) into about 1 / (S + N_pixel).
    """

    def __init__(
        self,
        problem: BandProblem,
        stages: Sequence[PixelStage],
        covariance: Array,
        depth: tuple[Array, Array] | None = None,
    ) -> None:
        self.stages, self._depth = stages, depth
        self._model, self._free = problem.model, problem.form.free
        # The pixels' own shapes make transforms slow, and a filter need not know them.
        self._space = self._model.space.at_centres()
        self._transform = self._space.transform()
        self._inverse = matrix_inverse(covariance)
        self._response = Mixing(self._space, problem.response)
        self._powers = {1.0: Mixing(self._space, self._inverse)}

    @cached_property
    def matrix(self) -> Array:
        """The part of R after the transform, as [component, component of the data, mode]."""
        return matrix_product(self._response.matrix.swapaxes(0, 1), self._inverse)

    def modes(self, data: Array) -> Array:
        """R d."""
        return self.filtered(data)[0]

    def filtered(self, data: Array, *, remove: bool = True) -> tuple[Array, float]:
        """R d; and about d' C^-1 d, summed over the modes."""
        plain = self._transformed(self._free.remove(data) if remove else data, 1.0)
        weighted = self._weighted(plain, 1.0)
        return self._response.mix_adjoint(weighted), dot(plain, weighted)

    def back(self, modes: Array, *, remove: bool = True) -> Array:
        """R' x."""
        data = self._back(self._response.mix(modes), 1.0)
        return self._free.remove(data) if remove else data

    def approximate_inverse(self, data: Array) -> Array:
        """A symmetric form of about C^-1, from the filter's square root."""
        whitened = self._weighted(self._transformed(data, 0.5), 0.5)
        return self._free.remove(self._back(whitened, 0.5))

    def _mixing(self, power: float) -> Mixing:
        if power not in self._powers:
            self._powers[power] = Mixing(self._space, matrix_root(self._inverse).swapaxes(0, 1))
        return self._powers[power]

    def _transformed(self, data: Array, power: float) -> Array:
        maps = self._model.padding.embed(data)
        return self._space.to_modes(self._each_channel(maps, power, adjoint=False))

    def _weighted(self, modes: Array, power: float) -> Array:
        modes = self._mixing(power).mix(modes)
        if self._depth is not None:
            ratio, share = self._depth
            modes += share * self._transform.weigh(modes, ratio**power - 1)
        return modes

    def _back(self, modes: Array, power: float) -> Array:
        if self._depth is not None:
            ratio, share = self._depth
            modes = modes + self._transform.weigh(share * modes, ratio**power - 1)
        modes = self._mixing(power).mix_adjoint(modes).reshape(self._space.mode_shape)
        maps = self._each_channel(self._space.to_field(modes), power, adjoint=True)
        return self._model.observed * self._model.padding.crop(maps)

    def _each_channel(self, maps: Array, power: float, *, adjoint: bool) -> Array:
        done = []
        for (space, place), stage in zip(self._space.parts, self.stages, strict=True):
            own = self._space.by_component(maps)[place].reshape(space.shape)
            apply = stage.adjoint if adjoint else stage.forward
            done.append(space.by_component(apply(own, power)))
        return (np.concatenate(done) if len(done) > 1 else done[0]).reshape(maps.shape)


class FilteredProblem(BandProblem):
    """A problem whose modes are x = R d. Its `images` are H' z and K z.

    With H = R L and K = R C R', b_a = tr(P_a K) / 2, F_ab = tr(P_a H P_b H') / 2, and the
    statistics' covariance is tr(P_a K P_b K) / 2. For the optimal filter, H and K are both G.

    With a rough `inverse` V of C, the filter is L' V + R (1 - C V). Its error is then the product
    of the errors of R and V.
    """

    is_optimal = False

    def __init__(
        self, problem: BandProblem, fixed: FixedFilter, inverse: ArrayFunction | None = None
    ) -> None:
        own = problem.response if problem.has_own_response else None
        super().__init__(problem.layout, problem.form, problem.solver, own)
        self.fixed, self._inverse = fixed, inverse
        self._trials: dict[int, tuple[Array, Array]] = {}

    def corrected(self) -> "FilteredProblem":
        """This problem with a sparse `inverse`. That doubles the cost of its filter."""
        sparse, remove = sparse_inverse(self.model), self.form.free.remove
        better = FilteredProblem(self, self.fixed, lambda y: _STEP * remove(sparse(remove(y))))
        better._trials = self._trials
        return better

    def filter(self, data: Array, solver: LinearSolver | None = None) -> Array:
        if self._inverse is None:
            return self.fixed.modes(data)
        explained, modes = self._covariance_and_modes(self._inverse(data))
        return self._mixing.mix_adjoint(modes) + self.fixed.modes(data - explained)

    def filter_adjoint(self, modes: Array) -> Array:
        """R' x."""
        weighted = self.fixed.back(modes)
        if self._inverse is None:
            return weighted
        unexplained = self._covariance_and_modes(-weighted, self._mixing.mix(modes))[0]
        return weighted + self._inverse(unexplained)

    def fit(self, data: Array) -> tuple[Array, GoodnessOfFit, Convergence]:
        modes, chi2 = self.fixed.filtered(data)
        # It is scaled by that of a mock, which scatters as much, and so halves the freedom.
        modes_in_all = self.model.space.components * self.model.space.mode_counts.sum()
        dof = round(min(self.form.dof, modes_in_all * self.observed_share) / 2)
        goodness = GoodnessOfFit(dof * chi2 / self._mock[1], dof)
        return modes if self._inverse is None else self.filter(data), goodness, _NO_SOLVE

    def probe(self, probe: Array, solver: LinearSolver | None = None) -> tuple[Array, Array]:
        weighted = self.filter_adjoint(probe)
        product, modes = self._covariance_and_modes(weighted)
        return np.stack([self._mixing.mix_adjoint(modes), self.filter(product)]), weighted

    @property
    def transforms(self) -> float:
        return _TRANSFORMS * (1 if self._inverse is None else 2)

    def excess_errors(self, iterations: int) -> Array:
        """About how far each band's error lies above the optimal one, as a share of it.

        For data C y, the optimal filter gives L' y, whatever y is. So no solve has to converge.
        Some steps of one, on a mock, give a y whose data are much like real ones.
        """
        layout, free = self.layout, self.form.free
        if iterations not in self._trials:
            system = LinearSystem(
                lambda y: free.remove(self._covariance_and_modes(y)[0]),
                free.remove(self._mock_data()),
                self.fixed.approximate_inverse,
            )
            solver = ConjugateGradient(rule="iterations", max_iterations=iterations)
            self._trials.clear()
            self._trials[iterations] = self._covariance_and_modes(solver.solve(system).x)
        explained, modes = self._trials[iterations]
        ours, optimal = self.filter(explained), self._mixing.mix_adjoint(modes)
        # A factor that is common to a shell changes only the weights within its band.
        crossed = layout.half_products(ours, optimal)
        shared = divide_or_zero(crossed**2, layout.half_products(optimal, optimal))
        misfit = layout.membership @ (layout.half_products(ours, ours) - shared)
        power = np.maximum(self._mock[0], self.power(ours))
        share = divide_or_zero(misfit, power).clip(0, 0.99)
        # The misfit counts as further noise. Against dense algebra, that is right to a factor of 3.
        return np.mean((share / (1 - share))[layout.autos], axis=0)

    def _mock_data(self) -> Array:
        return self.simulate(np.random.default_rng(0))[1]

    @cached_property
    def _mock(self) -> tuple[Array, float]:
        """The statistics of a mock, and its rough chi^2."""
        modes, chi2 = self.fixed.filtered(data := self._mock_data())
        return self.power(modes if self._inverse is None else self.filter(data)), chi2

    @cached_property
    def _mixing(self) -> Mixing:
        return Mixing(self.model.space, self.response)

    def _covariance_and_modes(self, y: Array, more: Array | float = 0.0) -> tuple[Array, Array]:
        """C y, plus the data of `more` modes; and Y' y."""
        model = self.model
        modes = model.observed_space.to_modes(model.padding.embed(y))
        smooth = model.observed_space.to_field(self._stationary.mix(modes) + more)
        return model.observed * (model.padding.crop(smooth) + model.white_covariance(y)), modes

    @cached_property
    def _stationary(self) -> Mixing:
        return Mixing(self.model.space, self.model.mode_covariance)


def weighting(problem: BandProblem, apodisation: float | None, *, mixes: bool) -> FilteredProblem:
    """Pixels weighted by their inverse variance. Unless it `mixes`, each map is weighted alone."""
    covariance = _covariance(problem)
    stages = [_weights(problem, n, apodisation) for n in range(len(problem.model.space.parts))]
    if not mixes:
        covariance = covariance * np.eye(len(covariance)).reshape(
            *covariance.shape[:2], *[1] * (covariance.ndim - 2)
        )
    return FilteredProblem(problem, FixedFilter(problem, stages, covariance))


def inpainting(problem: BandProblem) -> FilteredProblem:
    """Holes filled, and uneven noise allowed for in the modes where it matters."""
    model, layout = problem.model, problem.layout
    maps, embed = model.space.at_centres(), model.padding.embed
    covariance, typical = _covariance(problem), model.typical_white.diagonal()
    observed = maps.by_component(embed(model.observed))
    noise = maps.by_component(embed(model.white_noise.variance))
    noise = np.where(observed, noise, typical.reshape(-1, *[1] * len(maps.pixel_shape)))
    signal = maps.expand(matrix_diagonal(model.mode_covariance).clip(0))
    stages = [
        Inpainting(
            space,
            signal[place].reshape(space.mode_shape),
            noise[place].reshape(space.shape),
            ~observed[place].reshape(space.shape),
        )
        for space, place in maps.parts
    ]

    # The variance of each mode of a channel, given the other channels.
    total = 1 / matrix_diagonal(matrix_inverse(covariance))
    wanted = (
        layout.component_values(~layout.is_guard).reshape(-1, *maps.mode_counts.shape).max(axis=0)
    )
    least = np.quantile(total[:, maps.condense(wanted) > 0], 0.05, axis=1)
    signal_at_least = np.maximum(least - typical, 0)
    ratio = divide_or_zero(signal_at_least + typical, signal_at_least + noise.T).T
    spreads = [np.std(x[kept]) / np.mean(x[kept]) for x, kept in zip(ratio, observed, strict=True)]
    depth = None
    if 2 * max(spreads) ** 2 > _NOTABLE_DEPTH:
        share = maps.expand(np.minimum(least / total.T, 1).T)
        depth = ratio.reshape(maps.shape), share.reshape(maps.mode_shape)
    return FilteredProblem(problem, FixedFilter(problem, stages, covariance, depth))


def can_inpaint(problem: BandProblem) -> bool:
    """Whether the pixels cover the modes' domain, and have a sparse factor."""
    return problem.model.space.coverage > 0.99 and can_be_corrected(problem)


def can_be_corrected(problem: BandProblem) -> bool:
    """Whether the pixels form the lattices that a sparse factor needs."""
    return lattice_of(problem.model.space.base) is not None


def spectral_range(problem: BandProblem) -> float:
    """The greatest ratio that signal plus noise spans over the modes of any one channel."""
    channels = range(len(problem.model.space.parts))
    return max(_range_of(problem, channel) for channel in channels)


def _range_of(problem: BandProblem, channel: int) -> float:
    model = problem.model
    space, place = model.space.parts[channel]
    total = matrix_diagonal(model.typical_covariance)[place]
    index = problem.layout.on_components(problem.layout.index)
    fitted = index.reshape(-1, *space.mode_counts.shape).max(axis=0) >= 0
    total = total[:, space.condense(fitted & (space.mode_counts > 0))]
    return float(total.max() / max(total.min(), VARIANCE_FLOOR * total.max()))


def _covariance(problem: BandProblem) -> Array:
    """That among the channels' components in each mode, at their typical noise; never singular."""
    model = problem.model
    total, lowest = model.typical_covariance.copy(), model.space.free_below
    autos = matrix_diagonal(total)
    for own, signal in zip(autos, matrix_diagonal(model.mode_covariance), strict=True):
        np.maximum(own, VARIANCE_FLOOR * own.max(), out=own)
        # A monopole and dipole without power are free, and so may be as strong as any mode.
        own[:lowest][signal[:lowest] == 0] = own.max()
    if len(total) == 1:
        return total
    return without_negative_power(total, np.sqrt(autos), VARIANCE_FLOOR)


def _weights(problem: BandProblem, channel: int, apodisation: float | None) -> Weights:
    """Those of one channel's padded map, with a mean of 1 where there are data."""
    model = problem.model
    maps, (space, place) = model.space, model.space.parts[channel]
    signal = maps.expand(matrix_diagonal(model.mode_covariance)[place]).reshape(space.mode_shape)
    white = maps.by_component(model.white_noise.variance)[place].mean(axis=0)
    kept = model.padding.embed(maps.by_component(model.observed)[place].min(axis=0))
    precision = kept * model.padding.embed(1 / (space.pixel_variance(signal) + white))
    taper: Array | float = 1.0
    if apodisation:
        taper = _taper(space, kept, apodisation)
    elif apodisation is None and _range_of(problem, channel) > _STEEP:
        enough = _KEPT * effective_share(model.padding.crop(precision))
        for width in _WIDTHS:
            trial = _taper(space, kept, width)
            if effective_share(model.padding.crop(precision * trial)) > enough:
                taper = trial
                break
    if not np.any(precision * taper):
        raise InputError("The apodisation leaves no pixel with any weight. Make it narrower.")
    return Weights(precision / np.mean((precision * taper)[kept]), taper)


def _taper(space: Space, kept: Array, width: float) -> Array:
    """It falls to 0 at the mask, over a Gaussian with a sigma of `width` pixels."""
    scalar, sigma = space.with_spin(0), width * space.pixel_side
    # The masked pixels are smoothed, so that round-off leaves a whole sky as it is.
    outside = 1.0 - kept
    if width > 1:
        near = scalar.transform(scalar.gaussian_beam(FWHM_PER_SIGMA * sigma)).convolve(outside)
    else:
        near = scalar.smooth(outside, sigma=sigma)
    return np.clip(1 - 2 * near, 0, 1) ** 2


def effective_share(weights: Array) -> float:
    """The share of all modes that these weights leave independent."""
    return float(divide_or_zero(np.mean(weights**2) ** 2, np.mean(weights**4)))
