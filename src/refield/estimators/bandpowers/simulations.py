"""The recipe of Horowitz et al. (2019): a simulated bias, and F by finite differences."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.bandpowers.layout import BandLayout
from refield.estimators.bandpowers.problem import (
    BandProblem,
    BiasAndFisher,
    Method,
    leak_variance,
    symmetrise,
)
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.progress import track


@dataclass(frozen=True, kw_only=True)
class Simulations(Method):
    """The method of Horowitz et al. (2019) for `band_powers`: bias and Fisher matrix from mocks.

    The bias b_a is E_a of a mock (their eq. 2.23), and F_ab its change with band b's power
    (eq. 2.24). The filter stays at the fiducial spectrum, and the mock keeps its phases and
    its noise.

    Parameters
    ----------
    realisations : int
        Mocks to average over. The variance of the band powers is 1 + 1 / `realisations`
        times the optimal one.
    rows : int
        Simulate only this many rows of F for each component, besides the guard bands', and
        interpolate the others. The error of the interpolation is not in the stated errors.
    step : float
        The power that is injected, in units of the band's signal plus noise. The mean of
        E_a is linear in it, so a large step has no drawback, and it lowers the noise.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> method, bands = rf.Simulations(realisations=4), rf.Bands([0.1, 0.5, 1.0])
    >>> result = rf.band_powers(
    ...     data, grid, spectrum, bands, noise=0.3, method=method, rng=rng
    ... )
    >>> bool(result.monte_carlo_share.min() > 0.1)
    True
    """

    name = "simulations"
    joint = False

    realisations: int = 1
    rows: int | None = None
    step: float = 100.0

    def __post_init__(self) -> None:
        if self.realisations < 1 or not self.step > 0 or (self.rows is not None and self.rows < 2):
            raise InputError("Simulations need a realisation, a step above 0, and 2 or more rows.")

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        layout = problem.layout
        share = layout.averages(problem.signal_share)
        steps = self.step / share
        growth = np.sqrt(1 + steps) - 1
        sampled = sampled_rows(layout, self.rows)
        bias, response = np.zeros(len(layout)), np.zeros(layout.membership.shape)
        for child in rng.spawn(self.realisations):
            modes, data = problem.simulate(child)
            base = problem.filter(data)
            bias += problem.power(base) / self.realisations
            for band in track(np.flatnonzero(sampled).tolist(), "bands"):
                injected = problem.predict(growth[band] * modes * (layout.index == band))
                raised = problem.filter(data + injected)
                change = layout.half_products(raised - base, raised + base)
                response[band] += change / (steps[band] * self.realisations)

        rows = layout.by_parameter(response)
        interpolate_rows(rows, sampled, bias / np.sqrt(layout.counts), layout.spectrum)
        typical = np.abs(rows + rows.T) / 2
        # The injected signal beats against the rest of the mock.
        beat = 2 * np.outer((growth / steps) ** 2, share) * typical
        variance = (leak_variance(typical, bias) + beat) / self.realisations
        # An interpolated element gives way to a simulated one.
        variance[np.ix_(~sampled, sampled)] *= 1e6
        fisher, error = symmetrise(rows, variance)
        return BiasAndFisher(bias, fisher, response, fisher, fisher / self.realisations, error)


def sampled_rows(layout: BandLayout, rows: int | None) -> Array:
    """Whether each row of F is simulated, if each component has so many besides its guards'."""
    bands = len(layout.bands)
    # F changes fastest among the first bands, so the rows crowd there.
    spacing = np.linspace(0, 1, min(rows or bands, bands))
    chosen = np.arange(spacing.size) + np.round((bands - spacing.size) * spacing**2).astype(int)
    sampled = layout.is_guard.copy()
    sampled[layout.wanted[..., chosen]] = True
    return sampled


def interpolate_rows(rows: Array, sampled: Array, scale: Array, component: Array) -> None:
    """Fill in rows, taking F_ab / (scale_a scale_b) to vary slowly along each diagonal."""
    shape = rows / np.outer(scale, scale)
    for band in np.flatnonzero(~sampled):
        known = np.flatnonzero(sampled & (component == component[band]))
        for other in range(len(rows)):
            shifted = other + known - band
            valid = np.isin(shifted, np.flatnonzero(component == component[other]))
            if valid.any():
                value = np.interp(band, known[valid], shape[known[valid], shifted[valid]])
                rows[band, other] = value * scale[band] * scale[other]
