"""The pseudo-C_l estimator, MASTER (Hivon et al. 2002). It needs no solves."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import cast

import numpy as np

from refield.estimators.bandpowers import filters
from refield.estimators.bandpowers.filters import FilteredProblem, Weights, effective_share
from refield.estimators.bandpowers.probing import Probing
from refield.estimators.bandpowers.problem import BandProblem, BiasAndFisher, Measure, Method
from refield.operators.noise import PixelNoise
from refield.spaces.arguments import checked
from refield.spaces.coupling import Coupling, coupling_of
from refield.spaces.fields import diagonal_matrix, matrix_diagonal
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.progress import track

# So many mocks give each error bar to 3.5%.
_MOCKS = 400
# Probes for the covariance of several fields: so many for each band, if that takes under this time.
_MOST_PARTS, _PROBING_SECONDS = 16, 10.0
# The analytic covariance holds for bands of this many observed modes, and up to this share of power
# from other multipoles.
_FEWEST_MODES, _MOST_LEAKAGE = 40, 0.15
# Removing the monopole and dipole is allowed for in bands that it moves by this share of an error.
_NOTABLE = 0.01
_BLOCK_ELEMENTS = 2**22
_FEWER = "Fewer --samples are faster, and give rougher errors."


@checked(apodisation="pix")
@dataclass(frozen=True, kw_only=True)
class PseudoSpectrum(Method):
    """The pseudo-C_l (MASTER) method of `band_powers`, which needs no solves.

    It takes the power of the weighted, apodised map, and undoes the coupling between bands.
    Pixels are weighted by the inverse of their variance, signal included, and modes within
    a band by signal over (signal + noise)^2. The coupling and the bias are analytic. With
    several maps, each has its own weights.

    Parameters
    ----------
    realisations : int
        The number of mocks for the covariance, which is then good to sqrt(2 /
        `realisations`). By default it is analytic, unless a band has few modes or much
        leakage, and 400 are drawn. That of several fields comes from probes.
    apodisation : float
        The width, as a Gaussian's sigma in pixels, over which the weights fall to 0 at the
        mask. By default up to 2 for a steep spectrum, and else 0.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> method, bands = rf.PseudoSpectrum(apodisation=1.0), rf.Bands([0.1, 0.5, 1.0])
    >>> rf.band_powers(
    ...     data, grid, spectrum, bands, noise=0.3, method=method, rng=rng
    ... ).solves
    0
    """

    name = "pseudo"

    realisations: int | None = None
    apodisation: float | None = None

    def __post_init__(self) -> None:
        few = self.realisations is not None and self.realisations < 2
        if few or not (self.apodisation or 0) >= 0:
            raise InputError(
                "A pseudo-spectrum needs 2 or more mocks, and no negative apodisation."
            )

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        if any(half.model.response is not None for half in problem.halves):
            raise InputError("A pseudo-spectrum cannot undo a response. Use the default method.")
        if not problem.is_isotropic:
            warn("The pseudo-spectrum took spectra and beams to depend on l alone, as at m = 0.")
        weighted = problem.through(
            partial(filters.weighting, apodisation=self.apodisation, mixes=False)
        )
        alone = len(problem.halves) == len(problem.model.space.parts) == 1
        alone = alone and not problem.layout.crossed
        # The closed form knows the variance of each pixel, but not the correlations of a `Noise`.
        white = all(isinstance(x.model.instrument_noise, PixelNoise) for x in problem.halves)
        probing, coupling = Probing(), coupling_of(problem.model.space) if white else None
        parts = int(np.clip(_PROBING_SECONDS / probing.seconds(weighted), 1, _MOST_PARTS))
        if coupling is None:
            moments = probing.probe(weighted, rng, least_parts=parts)
        else:
            analytic = _Analytic(weighted, coupling)
            bias, response = analytic.bias_and_response()
            fisher = problem.layout.by_parameter(response)
            moments = BiasAndFisher(bias, fisher, response, fisher, 0 * fisher, 0 * fisher)

        if coupling and alone and self.realisations is None and analytic.knows_its_scatter:
            scatter = analytic.scatter()
        elif self.realisations or alone:
            streams = track(rng.spawn(self.realisations or _MOCKS), "mocks", faster=_FEWER)
            powers = [_power(weighted, weighted.simulate(each)[1])[0] for each in streams]
            scatter = np.atleast_2d(np.cov(np.transpose(powers)))
        elif coupling:
            scatter = probing.probe(weighted, rng, least_parts=parts, with_bias=False).scatter
        else:
            scatter = moments.scatter
        return replace(moments, scatter=scatter, measure=partial(_power, weighted), excess=np.nan)


class RoughSpectrum(Method):
    """A pseudo-spectrum whose errors only count modes. It gives a costly method its fiducial."""

    name = "rough"

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        layout, coupling = problem.layout, coupling_of(problem.model.space)
        assert coupling is not None
        weighted = problem.through(partial(filters.weighting, apodisation=None, mixes=False))
        bias, response = _Analytic(weighted, coupling).bias_and_response(rough=True)
        fisher, first = layout.by_parameter(response), weighted.halves[0]
        total = layout.auto_means(first.power(first.filter(first.simulate(rng)[1])))
        # A cross spectrum's statistic holds both orders of its components.
        factor = np.where(layout.autos[0] == layout.autos[1], 2, 4)
        scatter = np.diag(factor * total**2 / (layout.counts * problem.observed_share))
        zero = np.zeros_like(fisher)
        return BiasAndFisher(bias, fisher, response, scatter, zero, zero, partial(_power, weighted))

    @staticmethod
    def applies(problem: BandProblem) -> bool:
        """Whether the coupling is known in closed form."""
        return problem.is_isotropic and coupling_of(problem.model.space) is not None


def _power(weighted: BandProblem, data: Array) -> Measure:
    """The statistics E_a. The weights say nothing of the goodness of fit."""
    halves, layout = weighted.halves, weighted.layout
    modes = [x.filter(each) for x, each in zip(halves, np.split(data, len(halves)), strict=True)]
    return layout.membership @ layout.half_products(modes[0], modes[-1]), None, None


class _Analytic:
    """Bias and coupling in closed form, for products of the first half's modes and the last's."""

    def __init__(self, weighted: BandProblem, coupling: Coupling) -> None:
        self._problem, self._layout, self._coupling = weighted, weighted.layout, coupling
        self._halves = cast(list[FilteredProblem], weighted.halves)
        self._first, self._last = self._halves[0], self._halves[-1]
        self._weights = [[cast(Weights, x).values for x in y.fixed.stages] for y in self._halves]
        self._modes = [[coupling.modes(x, exact=True) for x in each] for each in self._weights]
        space = self._layout.space
        #: The parameter of each spectrum and condensed mode.
        self._index = space.condense(self._layout.index.reshape(-1, *space.mode_counts.shape))

    def bias_and_response(self, *, rough: bool = False) -> tuple[Array, Array]:
        """The mean of the statistics and their response to each shell, which may be `rough`."""
        layout = self._layout
        bias, response = np.zeros(len(layout)), np.zeros(layout.membership.shape)
        for one, other in product(range(len(self._weights[0])), repeat=2):
            self._add_channels(one, other, bias, response)
        self._remove_templates(bias, None if rough else response)
        return bias, response

    def _add_channels(self, one: int, other: int, bias: Array, response: Array) -> None:
        """Add what the products of two channels' modes give."""
        layout, problem, counts = self._layout, self._problem, self._layout.space.condensed_counts
        (_, rows), (_, columns) = (problem.model.space.parts[n] for n in (one, other))
        left, right = self._first.fixed.matrix[:, rows], self._last.fixed.matrix[:, columns]
        statistics = _pair_products(left, right, layout.pairs)
        sources = _pair_products(
            self._first.response[rows].swapaxes(0, 1),
            self._last.response[columns].swapaxes(0, 1),
            layout.pairs,
        )
        correlation = self._coupling.correlation(self._modes[0][one], self._modes[-1][other])
        coupled = self._coupling.spread(problem.mode_covariance[None, rows, columns], correlation)[
            0
        ]
        if len(coupled) == coupled.shape[1]:
            matrix_diagonal(coupled)[:] += self._noise(one, other).mean()

        for spectrum, weight in statistics.items():
            means = np.zeros(self._index.shape)
            means[spectrum] = np.sum(weight * coupled, axis=(0, 1)) * counts / 2
            bias += layout.membership @ layout.condensed_totals(means)
            own, size = np.flatnonzero(layout.spectrum == spectrum), _BLOCK_ELEMENTS // weight.size
            for bands in np.array_split(own, 1 + own.size // max(size, 1)):
                inside = np.equal.outer(bands, self._index[spectrum])[:, None, None]
                spread = self._coupling.spread(inside * weight, correlation)
                for band, each in zip(bands, spread, strict=True):
                    rates = np.zeros(self._index.shape)
                    for source, gain in sources.items():
                        rates[source] = np.sum(each * gain, axis=(0, 1)) * counts / 2
                    response[band] += layout.condensed_totals(rates)

    def _noise(self, one: int, other: int) -> Array:
        """The white covariance of two channels' weighted pixels, as a mean over Q and U."""
        problem, maps = self._problem, self._problem.model.space
        pairs = zip(maps.rows([one]), maps.rows([other]), strict=True)
        white = [problem.white_covariance(*pair) for pair in pairs]
        shape = problem.model.padding.inner.pixel_shape
        mean = problem.model.padding.embed(np.broadcast_to(sum(white) / len(white), shape))
        return self._weights[0][one] * self._weights[-1][other] * mean

    def _remove_templates(self, bias: Array, response: Array | None) -> None:
        """With Q the projector on them, the data's covariance loses Q C + C Q - Q C Q."""
        layout, problem, halves = self._layout, self._problem, self._halves
        if not any(half.form.free.count for half in halves):
            return
        bases = [half.form.free.orthonormal_maps() for half in halves]
        images = [
            [half.fixed.filtered(each, remove=False)[0] for each in basis]
            for half, basis in zip(halves, bases, strict=True)
        ]
        # Each half's templates pair with the other half. One map is its own other half, twice.
        sides, times = list(enumerate(reversed(range(len(halves))))), 2 / len(halves)

        def less_half_its_templates(data: Array, side: int) -> Array:
            return (data + halves[side].form.free.remove(data)) / 2

        change = np.zeros(len(layout))
        for own, other in sides:
            for template, image in zip(bases[own], images[own], strict=True):
                rest = less_half_its_templates(problem.shared(own, template), other)
                modes = halves[other].fixed.filtered(rest, remove=False)[0]
                change -= times * layout.membership @ layout.half_products(image, modes)
        size = np.abs(bias) / np.sqrt(layout.counts * effective_share(self._weights[0][0]) / 2)
        notable = (np.abs(change) > _NOTABLE * size)[layout.autos].any(axis=0)
        bias += change
        if response is None or not notable.any():
            return
        for own, other in sides:
            for template, image in zip(bases[own], images[own], strict=True):
                source = halves[own].predict_adjoint(template)
                for band in np.flatnonzero(notable).tolist():
                    if (picked := layout.picked(band, image)).any():
                        back = halves[other].fixed.back(picked, remove=False)
                        modes = halves[other].predict_adjoint(less_half_its_templates(back, other))
                        response[band] -= times * layout.half_products(modes, source)

    # For one map, the covariance is that of Garcia-Garcia et al. (2019).

    @cached_property
    def knows_its_scatter(self) -> bool:
        """Whether the spectrum is smooth across the coupling's width, as the formula takes it."""
        weights, signal = self._weights[0][0], matrix_diagonal(self._problem.mode_covariance)
        leaked = self._sums(np.abs(self._coupled - signal * np.mean(weights**2)))
        little = leaked < _MOST_LEAKAGE * self._sums(self._coupled + self._noise(0, 0).mean())
        many = self._layout.counts * effective_share(weights) > _FEWEST_MODES
        return bool(np.all((little & many) | self._layout.is_guard))

    def scatter(self) -> Array:
        """The covariance of the statistics."""
        coupling, weights, noise = self._coupling, self._weights[0][0], self._noise(0, 0)
        squares, noises = (coupling.modes(x, exact=False) for x in (weights**2, noise))
        signal = self._coupled / np.mean(weights**2)
        # Aliasing can take power away, which then counts as less noise.
        root = np.sqrt(signal.clip(0))
        terms = (squares, squares, signal, 1), (squares, noises, root, 2), (noises, noises, 1.0, 1)
        rows = sum(
            times * self._rows(factor * self._gain, coupling.correlation(first, second))
            for first, second, factor, times in terms
        )
        scatter = self._layout.by_parameter(np.asarray(rows))
        lack = self._sums(self._coupled + noise.mean())
        lack /= self._sums(self._coupled.clip(0) + noise.mean())
        return (scatter + scatter.T) / 2 * np.outer(lack, lack)

    @cached_property
    def _gain(self) -> Array:
        """The square of each condensed mode's weight."""
        return matrix_diagonal(self._first.fixed.matrix) ** 2

    @cached_property
    def _coupled(self) -> Array:
        """The signal's variance in each condensed mode of the weighted map."""
        correlation = self._coupling.correlation(self._modes[0][0], self._modes[0][0])
        signal = self._problem.mode_covariance[None]
        return matrix_diagonal(self._coupling.spread(signal, correlation)[0])

    def _rows(self, weight: Array, correlation: Array) -> Array:
        """[band, shell]: half the sum of `weight`, times what the band's `weight` spreads there."""
        layout, rows = self._layout, []
        counted = weight * layout.space.condensed_counts / 2
        blocks = 1 + len(layout) * 2 * weight.size // _BLOCK_ELEMENTS
        for bands in np.array_split(np.arange(len(layout)), min(blocks, len(layout))):
            own = np.array([diagonal_matrix(weight * (self._index == band)) for band in bands])
            for each in self._coupling.spread(own, correlation):
                rows.append(layout.condensed_totals(matrix_diagonal(each) * counted))
        return np.array(rows)

    def _sums(self, variances: Array) -> Array:
        """The mean of the statistics, for weighted pixels whose modes have these variances."""
        layout = self._layout
        counted = self._gain * variances * layout.space.condensed_counts / 2
        return layout.membership @ layout.condensed_totals(counted)


def _pair_products(left: Array, right: Array, pairs: list[tuple[int, int]]) -> dict[int, Array]:
    """For each spectrum (f, g) where it is not 0: left[f] x right[g], plus left[g] x right[f]."""
    found: dict[int, Array] = {}
    used = [[each.any() for each in side] for side in (left, right)]
    for spectrum, pair in enumerate(pairs):
        for f, g in {pair, pair[::-1]}:
            if used[0][f] and used[1][g]:
                found[spectrum] = found.get(spectrum, 0.0) + left[f][:, None] * right[g][None]
    return found
