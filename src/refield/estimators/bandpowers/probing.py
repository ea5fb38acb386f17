"""The default method: bias and Fisher matrix from few solves on noise-free probes."""

import math
from collections.abc import Iterable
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
from refield.support.progress import track

# For each unit of `probes`: the observed modes that a band's row of F should average over, and
# the most solves that it may take for that.
_MODES_A_ROW = 100
_SOLVES_A_ROW = 4
# F only has to be good to a per cent, while b is subtracted from a number as large as itself.
_FISHER_SLACK = 30.0
_LOOSEST_TOLERANCE = 3e-2
# The bias first takes this share of `probes`. That stands if its noise adds under the second over
# `probes` to each band's variance.
_FIRST_SHARE, _ENOUGH = 4, 0.25


@dataclass(frozen=True, kw_only=True)
class Probing(Method):
    """The default method of `band_powers`: bias and Fisher matrix from random probes.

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
        layout, group = problem.layout, problem.layout.group
        run = _Run(problem, rng)
        counts = np.zeros(group.max() + 1)
        np.maximum.at(counts, group, layout.counts)
        observed_modes = counts * problem.observed_share
        parts = np.ceil(
            self.probes * np.minimum(_MODES_A_ROW / observed_modes, _SOLVES_A_ROW)
        ).astype(int)
        exact = counts <= np.minimum(2 * parts, _SOLVES_A_ROW * self.probes)

        # A band that takes as many solves as the bias does gets its bias from them.
        own_bias = exact | (parts >= self.probes)
        if not own_bias.all():
            run.trace(~own_bias[group], self.probes)
        shared = np.flatnonzero((parts == 1) & ~own_bias)
        solves = next(m for m in count(2) if math.comb(m, 2) >= shared.size)
        if solves >= shared.size:
            shared = shared[:0]
        for band in track(np.setdiff1d(np.arange(counts.size), shared).tolist(), "bands"):
            selected = layout.modes_of(band)
            probes = (
                run.probes.basis(selected)
                if exact[band]
                else run.probes.parts(selected, parts[band])
            )
            tight = own_bias[band] and counts[band] > _MODES_A_ROW
            run.rows(band, probes, with_bias=own_bias[band], tight=tight)
        crosstalk = run.shared_rows(shared, solves)

        rows, scatter = run.response @ layout.membership.T
        variance = leak_variance((rows + rows.T) / 2, run.traces())
        variance = variance * (~exact / parts)[group, None] + crosstalk / observed_modes[group]
        fisher, error = symmetrise(rows, variance)
        bias_covariance = np.diag(run.bias_variance * ~exact[group])
        scatter = symmetrise(scatter, variance)[0]
        bias = run.bias
        if layout.crossed and bias_covariance.any():
            # The probes' noise is not correlated between spectra as that of the data is, so it
            # grows when they are unmixed. That of mocks does not, and the two are combined.
            mocks = [problem.measure(problem.simulate(x)[1])[0] for x in rng.spawn(2 * self.probes)]
            units = np.outer(*[np.sqrt(np.abs(scatter.diagonal()))] * 2)
            both = (bias_covariance + scatter / len(mocks)) / units
            gain = bias_covariance @ (np.linalg.pinv(both, rcond=1e-9, hermitian=True) / units)
            bias = bias + gain @ (np.mean(mocks, axis=0) - bias)
            bias_covariance = bias_covariance - gain @ bias_covariance
        return BiasAndFisher(bias, fisher, run.response[0], scatter, bias_covariance, error)


class _Run:
    """The sums that the solves add to."""

    def __init__(self, problem: BandProblem, rng: np.random.Generator) -> None:
        self.problem, self.layout, self._rng = problem, problem.layout, rng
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
        root = np.sqrt(self._share) * layout.on_components(layout.spread(bands))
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
            images = {}
            for auto in np.unique(layout.autos[:, members]):
                images[auto] = self._apply(probe * (index == auto), tight=tight)
                if with_bias:
                    self._add_bias(probe * (index == auto), images[auto])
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
            key: self._apply(layout.on_components(layout.spread(boost)) * self.probes.modes)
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
        # The solver's rule expects data as strong as real ones.
        modes = layout.counts[layout.spectrum < layout.space.components].sum()
        scale = np.sqrt(np.sum(np.abs(probe) ** 2 * problem.signal_share) / modes) or 1.0
        return scale * problem.images(probe / scale, None if tight else self._loose)

    def _add_bias(self, probe: Array, images: Array) -> None:
        layout = self.layout
        terms = layout.products(probe, self.problem.mean_image(images))
        self.bias += layout.totals(terms.real) / 2
        self.bias_variance += self._noise_of(terms)

    def _noise_of(self, terms: Array) -> Array:
        """The imaginary parts are pure noise, as strong as that in the real parts. Two modes feed
        each other's noise, which at most doubles the variance of the sum.
        """
        complex_share = self.layout.averages(self.probes.is_complex)
        return divide_or_zero(self.layout.totals(terms.imag**2), 2 * complex_share)
