"""A Wiener filter seen as a function of band amplitudes, and what a method must find out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from refield.estimators.bandpowers.layout import BandLayout
from refield.estimators.wiener.filter import WienerFilter
from refield.solvers.linear import LinearSolver
from refield.support.arrays import Array, ArrayFunction, divide_or_zero


class BandProblem:
    """The filter at one fiducial spectrum, with the bands of its modes.

    With L the model's map from white modes to data and C the data's covariance, the filter
    returns x = L' C^-1 d, whose covariance is G = L' C^-1 L.
    """

    def __init__(self, layout: BandLayout, wiener: WienerFilter) -> None:
        self.layout, self.wiener, self.model = layout, wiener, wiener.model
        #: How often `filter` has solved the system, and with how many iterations in all.
        self.solves = self.iterations = 0

    def filter(self, data: Array, solver: LinearSolver | None = None) -> Array:
        """L' C^-1 d."""
        solution = self.wiener.form.solve(data, solver or self.wiener.solver)
        self.solves += 1
        self.iterations += solution.convergence.iterations
        return solution.white_modes

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """White modes drawn from the fiducial spectrum, and data made of them and of noise."""
        modes = self.model.prior.draw(rng)
        return modes, self.model.predict(modes) + self.model.draw_noise(rng)

    def power(self, modes: Array) -> Array:
        """E_a = |P_a x|^2 / 2, with P_a the projector on band a."""
        return self.layout.totals(0.5 * np.abs(modes) ** 2)

    @cached_property
    def noise_variance(self) -> float:
        """That of a typical observed pixel."""
        return float(np.median(self.model.noise.variance[self.model.observed]))

    @cached_property
    def signal_share(self) -> Array:
        """S / (S + N) for each mode at the typical noise: a rough diagonal of G."""
        return divide_or_zero(self.model.gain**2, self.model.gain**2 + self.noise_variance)


@dataclass(frozen=True)
class Calibration:
    """The mean and the response of the band statistics E_a, guard bands included."""

    #: b_a, the mean of E_a at the fiducial spectrum.
    bias: Array
    #: F_ab, the derivative of that mean by the relative amplitude of band b.
    fisher: Array
    #: The same by the amplitude of each shell.
    shell_response: Array
    #: The covariance of E_a at the fiducial spectrum: F itself if the weighting is optimal.
    scatter: Array
    #: The Monte Carlo covariance of `bias`.
    bias_covariance: Array
    #: The Monte Carlo error of each element of `fisher`; it errs on the high side.
    fisher_error: Array


class Method(ABC):
    """A way of finding the bias and the Fisher matrix."""

    name: ClassVar[str]

    @abstractmethod
    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> Calibration:
        """All that the estimate needs apart from the data."""

    def weighting(self, problem: BandProblem) -> ArrayFunction | None:
        """The map from data to the modes whose power is taken, if it is not the Wiener filter."""
        return None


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
