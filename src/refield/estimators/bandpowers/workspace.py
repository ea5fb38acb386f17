"""What band powers need apart from the data, and the fiducial's approach to the data."""

import copy
from functools import cached_property

import numpy as np

from refield.estimators.bandpowers.exact import Exact
from refield.estimators.bandpowers.layout import BandLayout
from refield.estimators.bandpowers.probing import Probing
from refield.estimators.bandpowers.problem import BandProblem, Method
from refield.estimators.bandpowers.pseudo import PseudoSpectrum
from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.bandpowers.simulations import Simulations
from refield.estimators.goodness import GoodnessOfFit
from refield.estimators.wiener.padded import PaddedSurvey
from refield.estimators.wiener.pixel_averages import PixelAverages
from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.linear_model import LinearModel
from refield.operators.responses import Beam, beam_gain
from refield.solvers.by_name import linear_solver_or
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence, ConvergenceError, Solution, Status
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, pad_grid
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra
from refield.spectra.shear import isotropic_mean_shear
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, suggest

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Probing, Simulations, Exact, PseudoSpectrum)
}
#: The fiducial has settled once following the data would change no error by more than this.
SETTLED = 0.05
_MOST_PASSES = 12
# It moves band powers by about a hundredth of their errors.
_TOLERANCE = 1e-3
# Where B has no spectrum of its own, its fiducial starts at this share of E's.
_FIRST_B_LEVEL = 1e-4
# A prior this wide keeps guard bands that the data cannot tell apart from spoiling the rest.
_GUARD_PRIOR = 100.0
# Modes this far below the strongest are lost in round-off.
_INVISIBLE_GAIN = 1e-12
# Bands are pooled until their signal plus noise is known this well.
_POOLED_PRECISION = 0.05
# Pooling may move a band by this many of its own errors.
_MOST_SIGMAS = 3.0
# Power this far under its error has no effect on the weights.
_FLOOR_SIGMAS = 0.05


class BandPowerWorkspace:
    """Bias and Fisher matrix for one mask, noise and fiducial spectrum, to serve many maps.

    The arguments are those of `band_powers`; missing pixels must be in the mask. A
    `preconditioner` of the white modes replaces the automatic one.
    """

    def __init__(
        self,
        space: Space,
        spectrum: Spectra,
        bands: Bands,
        *,
        noise: Array | float,
        mask: Array | None = None,
        beam: Beam | None = None,
        periodic: bool = True,
        pixel_window: bool = False,
        method: str | Method = "probing",
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
        preconditioner: ArrayFunction | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        solver = linear_solver_or(_TOLERANCE, solver, tolerance)
        if isinstance(method, str) and method not in METHODS:
            raise InputError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
        self.method = METHODS[method]() if isinstance(method, str) else method
        # Every pass draws the same probes, or their noise would keep the fiducial from settling.
        self._seed = int(np.random.default_rng(rng).integers(2**63))
        if pixel_window:
            pixels = PixelAverages.of(space, spectrum, noise, mask, beam)
            space, noise, beam = pixels.sky.space, pixels.noise, pixels.beam_and_window
        # The padding is fixed here: it must not follow the steps of a band-wise spectrum.
        model = LinearModel(space, spectrum, noise=noise, mask=mask, beam=beam, periodic=periodic)
        padding, prior = model.padding, model.prior
        if not periodic and space.spin and isinstance(space, Grid):
            padding = _pad_for_spin_2(space, bands)
            prior = GaussianPrior(padding.outer, spectrum)
        outer = padding.outer
        self._survey = PaddedSurvey(model, padding, beam, solver, preconditioner)
        self._reference = prior.gradient(prior.amplitude**2) * outer.pixel_volume
        self._fixed = isotropic_mean_shear(outer, self._reference)
        borrowed = bool(outer.spin) and not self._reference[1].any()
        if borrowed:
            self._reference[1] = self._reference[0]
        gain = np.sqrt(self._reference) * np.abs(1.0 if beam is None else beam_gain(outer, beam))
        usable = gain > _INVISIBLE_GAIN * gain.max()
        if outer.spin and isinstance(outer, Grid):
            usable[:, 0, 0] = False  # The mean shear is neither E nor B.
        self.layout = BandLayout(outer, bands, usable)
        self.passes = self.solves = 0
        self._calibrate(np.where(borrowed & (self.layout.component == 1), _FIRST_B_LEVEL, 1.0))

    def estimate(self, data: Array) -> BandPowers:
        """The band powers of one map, from one solve. The errors are those at the fiducial."""
        return self._estimate(data)[0]

    def settle(self, data: Array) -> BandPowers:
        """As `estimate`, but with a fiducial that follows this map until the errors settle.

        Each change of the fiducial costs as much as a new workspace. This one stays as it is.
        """
        workspace = self
        for _ in range(_MOST_PASSES):
            result, level = workspace._estimate(data)
            if result.drift <= SETTLED:
                return result
            workspace = copy.copy(workspace)
            workspace._calibrate(level)
        status = Status.MAX_ITERATIONS
        failure = Convergence("fiducial", status, _MOST_PASSES, "drift", SETTLED, result.drift)
        raise ConvergenceError(Solution(result.amplitude, failure))

    def _calibrate(self, level: Array) -> None:
        layout = self.layout
        power = np.where(layout.index >= 0, layout.spread(level) * self._reference, self._fixed)
        wiener = self._survey.filter(power)
        self.level, self.problem = level, BandProblem(layout, wiener)
        self._weigh = self.method.weighting(self.problem)
        #: Bias and Fisher matrix for amplitudes relative to the fiducial, guard bands included.
        self.calibration = self.method.calibrate(self.problem, np.random.default_rng(self._seed))
        self.passes, self.solves = self.passes + 1, self.solves + self.problem.solves

        prior = np.diag(layout.is_guard * (np.minimum(level, 1) / _GUARD_PRIOR) ** 2)
        matrix = self.calibration.fisher + prior
        scale = np.outer(*[np.sqrt(np.abs(matrix.diagonal()))] * 2)
        self._inverse = np.linalg.pinv(matrix / scale, rcond=1e-13) / scale
        self._unmix = level[:, None] * self._inverse
        self._covariance = self._unmix @ (self.calibration.scatter + prior) @ self._unmix.T
        if np.linalg.cond(matrix / scale) > 1e12 or not np.all(self._covariance.diagonal() > 0):
            raise InputError(
                "The data cannot tell these bands apart: the Fisher matrix is singular within its "
                "noise. Use bands wider than 2 pi over the size of the observed region, or more "
                "probes or simulations."
            )
        self._windows = self._find_windows()

    def _find_windows(self) -> Array:
        layout, calibration = self.layout, self.calibration
        # F is known better than its shells are, so they are made to add up to it.
        missing = calibration.fisher - calibration.shell_response @ layout.membership.T
        shares = layout.membership * layout.shell_counts / layout.counts[:, None]
        response = calibration.shell_response + missing @ shares
        windows = (self._unmix @ response * (1 / self.level @ layout.membership))[layout.wanted]
        return windows.reshape(*layout.wanted.shape, 2, -1) if layout.space.spin else windows

    def _estimate(self, data: Array) -> tuple[BandPowers, Array]:
        """The result, and the fiducial that it suggests."""
        layout, calibration = self.layout, self.calibration
        data = self._survey.embed(data)
        goodness = convergence = None
        if self._weigh is None:
            form = self.problem.wiener.form
            solution = form.solve(data, self._survey.solver)
            modes, convergence = solution.white_modes, solution.convergence
            goodness = GoodnessOfFit(solution.chi2, form.dof)
        else:
            modes = self._weigh(data)

        change = self._inverse @ (self.problem.power(modes) - calibration.bias)
        amplitude = self.level * (1 + change)
        level, drift = self._follow(amplitude)
        noise = calibration.bias_covariance + np.diag(calibration.fisher_error**2 @ change**2)
        monte_carlo = self._unmix @ noise @ self._unmix.T

        wanted, block = layout.wanted, np.ix_(layout.wanted.ravel(), layout.wanted.ravel())
        crossing = layout.component[:, None] != layout.component
        leakage = (calibration.fisher * crossing).sum(axis=1) / calibration.fisher.sum(axis=1)
        result = BandPowers(
            bands=layout.bands,
            k=self._k[wanted],
            amplitude=amplitude[wanted],
            reference=self._mean_reference[wanted],
            covariance=(self._covariance + monte_carlo)[block],
            monte_carlo_covariance=monte_carlo[block],
            windows=self._windows,
            window_k=layout.shell_k,
            leakage=leakage[wanted],
            fiducial=self.level[wanted],
            drift=drift,
            goodness=goodness,
            convergence=convergence,
            passes=self.passes,
            solves=self.solves,
        )
        return result, level

    def _follow(self, amplitude: Array) -> tuple[Array, float]:
        """The next fiducial, and the most by which it would change an error."""
        layout, calibration = self.layout, self.calibration
        same = layout.component[:, None] == layout.component
        # Power that leaks in from the other of E and B acts as noise.
        signal = np.maximum((calibration.fisher * same).sum(axis=1), calibration.fisher.diagonal())
        share = np.clip(signal / calibration.bias, 1e-100, 1)
        error, total = np.sqrt(self._covariance.diagonal()), self.level / share
        level = np.empty_like(amplitude)
        for component in range(layout.components):
            own = layout.component == component
            level[own] = next_fiducial(amplitude[own], error[own], self.level[own], total[own])
        # A guard band matters only through what it leaks, so it has more room.
        moves = np.abs(level - self.level) / total * np.where(layout.is_guard, 0.25, 1.0)
        return level, float(moves.max())

    @cached_property
    def _k(self) -> Array:
        return self.layout.averages(self.layout.space.wavenumbers)

    @cached_property
    def _mean_reference(self) -> Array:
        return self.layout.averages(self._reference)


def _pad_for_spin_2(grid: Grid, bands: Bands) -> Padding[Grid]:
    """Spin-2 correlations fall only as 1 / r^2, so they wrap around far more than a scalar's.

    On a grid 1.5 times as wide, a band of the few longest modes is biased by up to 0.7 of its
    error; at twice the width by 0.2, and at three times by 0.03.
    """
    longest = bands.edges[0] < 2 * grid.fundamental and bands.edges[1] < 4 * grid.fundamental
    return pad_grid(grid, [side * (2 if longest else 1) for side in grid.pixel_shape])


def next_fiducial(amplitude: Array, error: Array, level: Array, total: Array) -> Array:
    """Positive amplitudes that follow an estimate without following its noise.

    A band that set its own fiducial would get a small error whenever it came out low.

    Parameters
    ----------
    amplitude, error
        The estimate for one component's bands, in order.
    level, total
        The fiducial that it was made with, and that plus the noise, in the same units.
    """
    position = np.arange(amplitude.size)
    pooled = np.empty_like(amplitude)
    for band in position:
        distance = np.abs(position - band)
        precision = np.cumsum(np.bincount(distance, error**-2.0))
        sums = np.cumsum(np.bincount(distance, amplitude * error**-2.0))
        # The outermost neighbours count in part, so that the result is continuous.
        wanted = np.clip((_POOLED_PRECISION * total[band]) ** -2.0, precision[0], precision[-1])
        pooled[band] = np.interp(wanted, precision, sums) / wanted

    # Errors grow with signal plus noise, which makes these limits lopsided.
    noise, reach = total - level, _MOST_SIGMAS * error / total
    measured = amplitude + noise
    lowest = measured / (1 + reach) - noise
    highest = np.where(reach < 0.5, measured / np.maximum(1 - reach, 0.5) - noise, np.inf)
    return np.maximum(np.clip(pooled, lowest, highest), np.minimum(level, _FLOOR_SIGMAS * error))
