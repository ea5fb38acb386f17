"""The default method: bias and Fisher matrix from few solves on noise-free probes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations, count

import numpy as np

from refield.estimators.bandpowers.probes import Probes
from refield.estimators.bandpowers.problem import (
    BandProblem,
    Calibration,
    Method,
    leak_variance,
    symmetrise,
)
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError
from refield.support.progress import track

# For each unit of `probes`: the observed modes that a band's row of F should average over, and
# the most solves that it may take for that.
_MODES_A_ROW = 100
_SOLVES_A_ROW = 4
# F only has to be good to a per cent, while b is subtracted from a number as large as itself.
_FISHER_SLACK = 30.0
_LOOSEST_TOLERANCE = 1e-2


@dataclass(frozen=True, kw_only=True)
class Probing(Method):
    """b_a = E[z' P_a G z] / 2 and F_ab = E|P_a G P_b z|^2 / 2, for z of unit modulus.

    The bias takes `probes` solves. A band with few modes takes several of its own, and is exact
    if there are as many as it has modes. All B other bands share about sqrt(2 B) solves: each
    enters two of them, no two enter the same two, and so the product of two solutions holds one
    row of F.

    Parameters
    ----------
    probes
        The Monte Carlo variance falls at least as fast as 1 / `probes`.
    """

    name = "probing"

    probes: int = 12

    def __post_init__(self) -> None:
        if self.probes < 1:
            raise InputError(f"The number of probes must be at least 1, not {self.probes}.")

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> Calibration:
        layout = problem.layout
        run = _Run(problem, Probes(layout.space, rng))
        seen = layout.counts * problem.model.observed.mean()
        parts = np.ceil(self.probes * np.minimum(_MODES_A_ROW / seen, _SOLVES_A_ROW)).astype(int)
        exact = layout.counts <= np.minimum(2 * parts, _SOLVES_A_ROW * self.probes)

        # A band that takes as many solves as the bias does gets its bias from them.
        own_bias = exact | (parts >= self.probes)
        if not own_bias.all():
            run.trace(~own_bias, self.probes)
        shared = np.flatnonzero((parts == 1) & ~own_bias)
        solves = next(m for m in count(2) if math.comb(m, 2) >= shared.size)
        if solves >= shared.size:
            shared = shared[:0]
        for band in track(np.setdiff1d(np.arange(len(layout)), shared).tolist(), "bands"):
            selected = layout.index == band
            if exact[band]:
                run.row(band, run.probes.basis(selected), with_bias=True)
            else:
                run.row(band, run.probes.parts(selected, parts[band]), with_bias=own_bias[band])
        crosstalk = run.shared_rows(shared, solves)

        rows = run.response @ layout.membership.T
        variance = leak_variance((rows + rows.T) / 2, run.bias) * (~exact / parts)[:, None]
        fisher, error = symmetrise(rows, variance + crosstalk / seen)
        bias_covariance = np.diag(run.bias_variance * ~exact)
        return Calibration(run.bias, fisher, run.response, fisher, bias_covariance, error)


class _Run:
    """The sums that the solves add to."""

    def __init__(self, problem: BandProblem, probes: Probes) -> None:
        self.problem, self.layout, self.probes = problem, problem.layout, probes
        self.bias, self.bias_variance = np.zeros((2, len(self.layout)))
        self.response = np.zeros(self.layout.membership.shape)
        self._loose = solver = problem.wiener.solver
        if solver.rule == "error" and solver.tolerance < _LOOSEST_TOLERANCE:
            tolerance = min(_FISHER_SLACK * solver.tolerance, _LOOSEST_TOLERANCE)
            self._loose = replace(solver, tolerance=tolerance)

    def trace(self, bands: Array, lattices: int) -> None:
        """The bias of these bands, all at once."""
        # Weak modes are boosted to the noise level, or strong ones would drown them.
        root = np.sqrt(self.problem.signal_share) * self.layout.spread(bands)
        boost = divide_or_zero(1.0, root)
        for probe in self.probes.lattices(lattices):
            self._add_bias(root * probe, self._apply(boost * probe, tight=True))

    def row(self, band: int, probes: Iterable[Array], *, with_bias: bool) -> None:
        """One band's row of F, from solves of its own."""
        for probe in probes:
            image = self._apply(probe, tight=with_bias and self.layout.counts[band] > _MODES_A_ROW)
            self.response[band] += self.layout.half_products(image, image)
            if with_bias:
                self._add_bias(probe, image)

    def shared_rows(self, bands: Array, solves: int) -> Array:
        """The rows of many bands from few solves. Returns the products that set their noise."""
        layout = self.layout
        crosstalk = np.zeros((len(layout),) * 2)
        if not bands.size:
            return crosstalk
        pairs = dict(zip(bands, combinations(range(solves), 2), strict=False))
        share = layout.averages(self.problem.signal_share)
        boost = np.zeros((solves, len(layout)))
        for band, pair in pairs.items():
            boost[pair, band] = share[band] ** -0.5
        images = [self._apply(layout.spread(row) * self.probes.modes) for row in boost]
        powers = [self.problem.power(image) for image in images]
        for band, (i, j) in pairs.items():
            product = layout.half_products(images[i], images[j])
            self.response[band] = share[band] * product
            others = powers[i] * powers[j] - (layout.membership @ product) ** 2
            crosstalk[band] = 2 * share[band] ** 2 * np.abs(others)
        return crosstalk

    def _apply(self, probe: Array, *, tight: bool = False) -> Array:
        """G z."""
        problem = self.problem
        # The solver's rule expects data as strong as real ones.
        strength = np.sum(np.abs(probe) ** 2 * problem.signal_share) / self.layout.counts.sum()
        scale = np.sqrt(strength) or 1.0
        data = problem.model.predict(probe / scale)
        return scale * problem.filter(data, None if tight else self._loose)

    def _add_bias(self, probe: Array, image: Array) -> None:
        layout = self.layout
        terms = probe.conj() * image
        self.bias += layout.totals(terms.real) / 2
        # The imaginary parts are pure noise, as strong as that in the real parts. Two modes feed
        # each other's noise, which at most doubles the variance of the sum.
        complex_share = layout.averages(self.probes.is_complex)
        self.bias_variance += divide_or_zero(layout.totals(terms.imag**2), 2 * complex_share)
