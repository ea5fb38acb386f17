"""The noise bias of eqs. 2.8 and A.4, which is the one that the authors' public code simulates."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.bandpowers.layout import BandLayout
from refield.estimators.bandpowers.problem import (
    BandProblem,
    BiasAndFisher,
    leak_variance,
    symmetrise,
)
from refield.estimators.bandpowers.simulations import Simulations, interpolate_rows, sampled_rows
from refield.spaces.grid import Grid
from refield.support.arrays import Array


@dataclass(frozen=True, kw_only=True)
class NoiseAlone(Simulations):
    """The bias from noise without signal, and each row of F from one band's signal without noise.

    Each white field is scaled to its mean power in every band. Unlike the mock of eq. 2.23, these
    simulations thus have little sample variance, and what is left of it is not estimated.
    """

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        layout, sampled = problem.layout, sampled_rows(problem.layout, self.rows)
        # A strong signal makes the absolute stopping rule as strict for each band as for the data.
        steps = self.step / layout.averages(problem.signal_share)
        noise, response = np.zeros(len(layout)), np.zeros(layout.membership.shape)
        for child in rng.spawn(self.realisations):
            noise += noise_power(problem, child) / self.realisations
            modes = _levelled(problem.model.prior.draw(child), layout)
            for band in np.flatnonzero(sampled):
                signal = problem.predict(np.sqrt(steps[band]) * modes * (layout.index == band))
                filtered = problem.filter(signal)
                power = layout.half_products(filtered, filtered)
                response[band] += power / (steps[band] * self.realisations)

        rows = layout.by_parameter(response)
        # By symmetry, the sum of a row is what the whole fiducial signal adds to that band.
        total = (noise + rows.sum(axis=1))[sampled] / layout.counts[sampled]
        per_mode = np.interp(np.arange(len(layout)), np.flatnonzero(sampled), total)
        interpolate_rows(rows, sampled, per_mode * np.sqrt(layout.counts), layout.spectrum)
        variance = leak_variance((rows + rows.T) / 2, per_mode * layout.counts)
        # An interpolated element gives way to a simulated one.
        variance[np.ix_(~sampled, sampled)] *= 1e6
        fisher, error = symmetrise(rows, variance / self.realisations)
        # With the fiducial's signal in the bias, eq. 2.22 becomes eq. 2.7.
        bias = noise + fisher.sum(axis=1)
        return BiasAndFisher(bias, fisher, response, fisher, np.zeros_like(fisher), error)


def noise_power(problem: BandProblem, rng: np.random.Generator) -> Array:
    """E_l of one simulation of the noise, whose white field starts as random signs."""
    model, space = problem.model, problem.layout.space
    assert isinstance(space, Grid)
    grid = space.with_spin(0)
    layout, transform = (
        BandLayout(grid, problem.layout.bands, grid.mode_counts > 0),
        grid.transform(),
    )
    signs = rng.choice([-1.0, 1.0], model.data_shape).reshape(-1, *grid.shape)
    white = [transform.to_field(_levelled(transform.to_modes(each), layout)) for each in signs]
    noise = np.sqrt(model.noise.variance) * np.reshape(white, model.data_shape)
    return problem.power(problem.filter(model.checked(noise)))


def _levelled(modes: Array, layout: BandLayout) -> Array:
    """These white modes, scaled to a mean square of exactly 1 in each band."""
    return modes * layout.spread(np.sqrt(layout.counts / layout.totals(np.abs(modes) ** 2)))
