"""Bias and Fisher matrix from few noise-free probes, each of which is solved or filtered."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, count
from typing import Any

import numpy as np

from refield.estimators.bandpowers.probes import Probes
from refield.estimators.bandpowers.problem import (
    BandProblem,
    BiasAndFisher,
    Method,
    leak_variance,
    symmetrise,
)
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError
from refield.support.progress import progress_bar
from refield.support.threads import get_threads

# For each unit of `probes`: the observed modes that a band's row of F should average over, and
# the most solves that it may take for that.
_MODES_A_ROW = 100
_SOLVES_A_ROW = 4
# F only has to be good to a per cent, while b is subtracted from a number as large as itself.
_FISHER_SLACK = 30.0
_LOOSEST_TOLERANCE = 3e-2
# The bias is probed in batches of `probes` / `_FIRST_SHARE`, until its noise adds under
# `_ENOUGH` / `probes` to each band's variance.
_FIRST_SHARE, _ENOUGH = 4, 0.25
_GUESSED_ITERATIONS = 20
_FASTER = {
    True: "That is for each pass. The method fixed-filter needs no solves, and is far faster.",
    False: "That is for each pass. Fewer bands or coarser pixels are faster, and so is pseudo.",
}


@dataclass(frozen=True, kw_only=True)
class Probing(Method):
    """The optimal method of `band_powers` for maps of any size: solves on random probes.

    For modes z of unit modulus and random phase, b_a = E[z' P_a G z] / 2 and F_ab = E|P_a G
    P_b z|^2 / 2. The bias takes up to `probes` solves, with a pseudo-spectrum's analytic
    trace as its control variate. A band with few modes takes several of its own, and is
    exact if there are as many as it has modes. All B other bands share about sqrt(2 B)
    solves: each enters two of them, no two enter the same two, and so the product of two
    solutions holds one row of F. With cross spectra, each probe of a row is solved in every
    component.

    Parameters
    ----------
    probes : int
        The Monte Carlo variance falls at least as fast as 1 / `probes`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> method, bands = rf.Probing(probes=24), rf.Bands([0.1, 0.5, 1.0])
    >>> result = rf.band_powers(
    ...     data, grid, spectrum, bands, noise=0.3, method=method, rng=rng
    ... )
    >>> bool(result.monte_carlo_share.max() < 0.05)
    True
    """

    name = "probing"

    probes: int = 12

    def __post_init__(self) -> None:
        if self.probes < 1:
            raise InputError(f"The number of probes must be at least 1, not {self.probes}.")

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        return self.probe(problem, rng)

    def seconds(self, problem: BandProblem, iterations: float = _GUESSED_ITERATIONS) -> float:
        """About the time that it takes on one core, with so many iterations in any solve."""
        each = problem.halves[0].transforms * (iterations if problem.is_optimal else 1)
        count = _Plan(problem, self.probes).count * len(problem.halves) ** 2
        return count * each * problem.model.space.transform_seconds

    def probe(
        self,
        problem: BandProblem,
        rng: np.random.Generator,
        *,
        least_parts: Array | int = 1,
        with_bias: bool = True,
    ) -> BiasAndFisher:
        """The moments, from at least `least_parts` probes a group; `with_bias`, or without it."""
        plan, seconds = _Plan(problem, self.probes, least_parts), self.seconds(problem)
        faster, seconds = _FASTER[problem.is_optimal], seconds / get_threads()
        with progress_bar("Fisher matrix", faster=faster, seconds=seconds) as update:
            steps = count()
            run = _Run(
                problem, rng, lambda: update(min(next(steps) / plan.count, 1), 1 / plan.count)
            )
            moments = run.all_of(plan, self.probes if with_bias else 0)
            if with_bias and problem.layout.crossed and moments.bias_covariance.any():
                return _with_mocks(moments, problem, rng.spawn(2 * self.probes), run.advance)
        return moments


class _Plan:
    """How many probes each group of bands takes."""

    def __init__(self, problem: BandProblem, probes: int, least_parts: Array | int = 1) -> None:
        layout = problem.layout
        #: The modes of each group.
        self.modes = np.zeros(layout.group.max() + 1)
        np.maximum.at(self.modes, layout.group, layout.counts)
        self.observed_modes = self.modes * problem.observed_share
        wanted = np.ceil(probes * np.minimum(_MODES_A_ROW / self.observed_modes, _SOLVES_A_ROW))
        self.parts = np.maximum(wanted, least_parts).astype(int)
        self.exact = self.modes <= np.minimum(2 * self.parts, _SOLVES_A_ROW * probes)
        #: A band that takes as many solves as the bias does gets its bias from them.
        self.own_bias = self.exact | (self.parts >= probes)
        #: The groups that share so many solves, and those that have their own.
        shared = np.flatnonzero((self.parts == 1) & ~self.own_bias)
        self.solves = next(m for m in count(2) if math.comb(m, 2) >= shared.size)
        self.shared = shared if self.solves < shared.size else shared[:0]
        self.alone = np.setdiff1d(np.arange(self.modes.size), self.shared)

        rows = np.where(self.exact, self.modes, self.parts)[self.alone].sum()
        rows += self.solves if self.shared.size else 0
        #: About how many probes and mocks there are in all.
        self.count = rows + probes / 2
        if layout.crossed:
            self.count = rows * layout.space.components + 3 * probes


def _with_mocks(
    moments: BiasAndFisher,
    problem: BandProblem,
    streams: list[np.random.Generator],
    advance: Callable[[], None],
) -> BiasAndFisher:
    """The probes' noise is not correlated between spectra as that of the data is, so it grows when
    they are unmixed. That of mocks does not, and the two are combined.
    """
    mocks, noise = [], moments.bias_covariance
    for stream in streams:
        advance()
        mocks.append(problem.measure(problem.simulate(stream)[1])[0])
    units = np.outer(*[np.sqrt(np.abs(moments.scatter.diagonal()))] * 2)
    both = (noise + moments.scatter / len(mocks)) / units
    gain = noise @ (np.linalg.pinv(both, rcond=1e-9, hermitian=True) / units)
    bias = moments.bias + gain @ (np.mean(mocks, axis=0) - moments.bias)
    return replace(moments, bias=bias, bias_covariance=noise - gain @ noise)


class _Run:
    """The sums that the solves add to."""

    def __init__(
        self, problem: BandProblem, rng: np.random.Generator, advance: Callable[[], None]
    ) -> None:
        self.problem, self.layout, self._rng, self.advance = problem, problem.layout, rng, advance
        advance()
        space = self.layout.space
        self._for_trace = Probes(space, rng)
        #: A cross spectrum needs the same probe in each of its components.
        self.probes = Probes(space.with_spin(0), rng) if self.layout.crossed else self._for_trace
        self.bias, self.bias_variance = np.zeros((2, len(self.layout)))
        #: The response to each shell: first of the statistics' mean, and then of their scatter.
        self.response = np.zeros((2, *self.layout.membership.shape))
        self._diagonal = problem.diagonal(rng)
        self._share = problem.signal_share if self._diagonal is None else self._diagonal
        self._loose = solver = problem.solver
        if solver.rule == "error" and solver.tolerance < _LOOSEST_TOLERANCE:
            tolerance = min(_FISHER_SLACK * solver.tolerance, _LOOSEST_TOLERANCE)
            self._loose = replace(solver, tolerance=tolerance)

    def all_of(self, plan: _Plan, traces: int) -> BiasAndFisher:
        """Make the plan's probes, and up to so many for the bias."""
        layout, group = self.layout, self.layout.group
        if traces and not plan.own_bias.all():
            self.trace(~plan.own_bias[group], traces)
        for band in plan.alone:
            selected, own_bias = layout.modes_of(band), plan.own_bias[band]
            if plan.exact[band]:
                probes = self.probes.basis(selected)
            else:
                probes = self.probes.parts(selected, plan.parts[band])
            tight = own_bias and plan.modes[band] > _MODES_A_ROW
            self.rows(band, probes, with_bias=own_bias, tight=tight)
        crosstalk = self.shared_rows(plan.shared, plan.solves)

        rows, scatter = layout.by_parameter(self.response)
        variance = leak_variance((rows + rows.T) / 2, self.traces())
        variance *= (~plan.exact / plan.parts)[group, None]
        variance += crosstalk / plan.observed_modes[group]
        # Only the optimal filter's response is symmetric.
        optimal = self.problem.is_optimal
        fisher, error = symmetrise(rows, variance) if optimal else (rows, np.sqrt(variance))
        noise = np.diag(self.bias_variance * ~plan.exact[group])
        scatter = symmetrise(scatter, variance)[0]
        return BiasAndFisher(self.bias, fisher, self.response[0], scatter, noise, error)

    def traces(self) -> Array:
        """About tr(P_a G) / 2; for a cross spectrum, the geometric mean of its autos'."""
        layout = self.layout
        if self._diagonal is None:
            return self.bias
        return layout.auto_means(
            layout.averages(layout.on_spectra(self._diagonal)) * layout.counts / 2
        )

    def trace(self, bands: Array, most: int) -> None:
        """The bias of these bands, all at once."""
        layout, first = self.layout, max(most // _FIRST_SHARE, 1)
        first = most if self._control_weights is None else first
        bias, variance, scatter = self._lattice_trace(bands, first, self._for_trace)
        wanted = bands & ~layout.is_guard
        for _ in range(most // first - 1):
            if np.all((variance <= _ENOUGH / most * scatter) | ~wanted):
                break
            more, noise, _ = self._lattice_trace(bands, first, Probes(layout.space, self._rng))
            share = divide_or_zero(variance, variance + noise)
            bias, variance = bias + share * (more - bias), share * noise
        self.bias += bias
        self.bias_variance += variance

    def _lattice_trace(
        self, bands: Array, count: int, probes: Probes
    ) -> tuple[Array, Array, Array]:
        """The bias, its variance, and about the least variance of the statistics."""
        layout, problem = self.layout, self.problem
        # Weak modes are boosted to the noise level, or strong ones would drown them.
        root = np.sqrt(self._share) * layout.component_values(bands)
        boost, control = divide_or_zero(1.0, root), self._control_weights
        terms, controls = np.zeros((2, *layout.index.shape), complex)
        for probe in probes.lattices(count, staggered=layout.crossed):
            image = problem.mean_image(self._apply(boost * probe, tight=True))
            terms += layout.products(root * probe, image)
            if control is not None:
                image = layout.space.transform().weigh(probe * (root > 0), control)
                controls += layout.products(root**2 * probe, image)
        bias = layout.totals(terms.real) / 2
        if control is not None:
            slope = divide_or_zero(
                *(layout.totals(x.imag * controls.imag) for x in (terms, controls))
            )
            exact = layout.totals(root**2 * layout.space.mode_counts) * control.mean()
            bias -= slope * (layout.totals(controls.real) - exact) / 2
            terms -= layout.spread(slope) * controls
        shares = [layout.averages(layout.on_spectra(self._share) ** n) for n in (1, 2)]
        modes = (
            layout.counts
            * problem.observed_share
            / layout.space.coverage
            * shares[0] ** 2
            / shares[1]
        )
        return bias, self._noise_of(terms), 2 * bias**2 / modes

    @cached_property
    def _control_weights(self) -> Array | None:
        """w for which G couples neighbouring modes about as Y' w Y does, for one map."""
        layout, problem = self.layout, self.problem
        pixels = type(layout.space.base)
        if (
            len(layout.space.spins) > 1
            or layout.crossed
            or len(problem.halves) > 1
            or pixels not in (Grid, Sphere)
            or problem.model.space.spins != layout.space.spins
        ):
            return None
        signal, white = problem.stationary_parts
        level = np.median(layout.averages(signal)[~layout.is_guard])
        weights = problem.model.padding.embed(divide_or_zero(problem.model.observed, level + white))
        return weights.reshape(-1, *layout.space.pixel_shape).mean(axis=0)

    def rows(self, band: int, probes: Iterable[Array], *, with_bias: bool, tight: bool) -> None:
        """The rows of F of one group, from solves of its own."""
        layout = self.layout
        index, members = layout.on_components(layout.index), np.flatnonzero(layout.group == band)
        for probe in probes:
            images: dict[int, Any] = {}
            for auto in np.unique(layout.autos[:, members]):
                images[auto] = self._apply(probe * (index == auto), tight=tight)
                if with_bias:
                    self._add_bias(probe * (index == auto), images[auto])
                images[auto] = self._for_products(images[auto])
            self.problem.add_rows(self.response, members, images)

    def shared_rows(self, bands: Array, solves: int) -> Array:
        """The rows of many groups from few solves. Returns the products that set their noise."""
        layout, problem = self.layout, self.problem
        crosstalk = np.zeros((len(layout),) * 2)
        if not bands.size:
            return crosstalk
        pairs = dict(zip(bands, combinations(range(solves), 2), strict=False))
        share = layout.auto_means(layout.averages(layout.on_spectra(self._share)))
        # With cross spectra, each component has solves of its own.
        source = layout.spectrum * layout.crossed
        rows = np.flatnonzero(np.isin(layout.group, bands))
        boosts: dict[tuple[int, Any], Array] = {}
        for auto in np.unique(layout.autos[:, rows]):
            for solve in pairs[layout.group[auto]]:
                boosts.setdefault((solve, source[auto]), 0 * share)[auto] = share[auto] ** -0.5
        images = {
            key: self._for_products(self._apply(layout.component_values(boost) * self.probes.modes))
            for key, boost in boosts.items()
        }
        powers = {key: layout.auto_means(problem.power(x[0])) for key, x in images.items()}
        for row in rows:
            (i, j), (a, b) = pairs[layout.group[row]], source[layout.autos[:, row]]
            for first, second in {((i, a), (j, b)), ((i, b), (j, a))}:
                product = problem.products(images[first], images[second])
                self.response[:, row] += share[row] * product
                others = powers[first] * powers[second] - (layout.membership @ product[0]) ** 2
                crosstalk[row] += 2 * share[row] ** 2 * np.abs(others)
        return crosstalk

    def _apply(self, probe: Array, *, tight: bool = False) -> Array:
        """G z, as the problem's `images`."""
        problem, layout = self.problem, self.layout
        self.advance()
        # The solver's rule expects data as strong as real ones.
        modes = layout.counts[layout.spectrum < layout.space.components].sum()
        scale = np.sqrt(np.sum(np.abs(probe) ** 2 * problem.signal_share) / modes) or 1.0
        return scale * problem.images(probe / scale, None if tight else self._loose)

    def _for_products(self, images: Array) -> Any:
        """Images that enter many products, in the form for which those are fastest."""
        return [self.layout.by_shell(each, np.float32) for each in images]

    def _add_bias(self, probe: Array, images: Array) -> None:
        layout = self.layout
        terms = layout.products(probe, self.problem.mean_image(images))
        self.bias += layout.totals(terms.real) / 2
        self.bias_variance += self._noise_of(terms)

    def _noise_of(self, terms: Array) -> Array:
        """The imaginary parts are pure noise, as strong as that in the real parts. Two modes feed
        each other's noise, which at most doubles the variance of the sum.
        """
        return divide_or_zero(self.layout.totals(terms.imag**2), 2 * self._complex_share)

    @cached_property
    def _complex_share(self) -> Array:
        return self.layout.averages(self.probes.is_complex)
