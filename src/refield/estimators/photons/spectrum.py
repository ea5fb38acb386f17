"""The spectrum of the diffuse field: its priors (eqs. 16-18) and its update (eqs. 37 and 53)."""

from dataclasses import dataclass

import numpy as np

from refield.operators.gaussian_prior import GaussianPrior
from refield.solvers.newton_cg import NewtonCG
from refield.solvers.nonlinear import Expansion
from refield.spaces.bands import Bands
from refield.spaces.space import Space
from refield.support.arrays import Array

# The resolution in ln k of the fitted spectrum, which its prior then smooths.
_BANDS_PER_E_FOLD = 10
# The prior variance of the mean of s. The data fix it far better, unless there is no emission.
_MEAN_VARIANCE = 1.0
# The model behind an update holds only nearby, so steps are damped and limited; that leaves the
# fixed point as it is. Bands of which the data say nothing move along with their neighbours.
_INERTIA, _COHESION = 0.1, 3.0
_STEP_RANGE = (-4.0, 2.0)
# The sigma of hidden bands; and the most by which tau can be unknown.
_HIDDEN_SIGMA, _WIDEST = 0.5, 2.3


@dataclass(frozen=True)
class BandEvidence:
    """What the fields say about the power in each band."""

    #: The squared norm of the white modes: tr(m m' / S).
    norm: Array
    #: tr(1 - D / S).
    measured: Array
    #: The Wiener filter of the modes that make up `measured`.
    saturation: Array
    #: From 0 to 1: how far the band is hidden by the PSF, and can only continue the others.
    hidden: Array | float = 0.0


class SpectrumModel:
    """tau = log(P / volume) in logarithmic bands: e^tau is the variance that one mode adds to s."""

    def __init__(self, space: Space, *, alpha: float, q: float, sigma: float) -> None:
        self.space, self.alpha, self.q = space, alpha, q
        k = space.wavenumbers[space.wavenumbers > 0]
        count = max(1, round(_BANDS_PER_E_FOLD * np.log(k.max() / k.min())))
        self.bands = Bands.logarithmic(space, count)
        self.k = self.bands.average(space, space.wavenumbers)
        self.counts = self.bands.counts(space)
        self.volume = space.pixel_volume * space.pixel_count
        self.smoothness = _squared_curvature(np.log(self.k)) / sigma**2
        unit = np.eye(self.k.size)
        self._damping = _INERTIA * unit + _COHESION * np.diff(unit) @ np.diff(unit).T
        self._index = self.bands.index(space)

    def start(self, ndim: int) -> Array:
        """The spectrum of a smooth field of unit variance, in this many dimensions."""
        power = (1 + self.k / self.k[0]) ** -(ndim + 2.0)
        return np.log(power / (power @ self.counts))

    def prior(self, tau: Array) -> GaussianPrior:
        """The prior of s under this spectrum."""
        variance = np.append(np.exp(tau), _MEAN_VARIANCE)[self._index]
        return GaussianPrior.of_spectrum(self.space, self.volume * variance)

    def update(self, tau: Array, evidence: BandEvidence, *, corrected: bool) -> Array:
        """The next spectrum on the way to eq. 53, or without the correction to eq. 37.

        Iterating those equations takes thousands of cycles where noise dominates. This step also
        foresees how the field will follow, as a Wiener filter would, and has the same fixed point.
        """
        ratio = evidence.saturation / (1 - evidence.saturation)
        modes, smoothness = evidence.measured / evidence.saturation, self._smoothness(evidence)

        def objective(step: Array) -> Expansion:
            new, signal = tau + step, ratio * np.exp(step)
            passed = signal / (1 + signal)
            # The fall of chi^2 under the new filter, and the price of the volume it opens.
            gain = -evidence.norm * np.expm1(step) * (1 + ratio) / (1 + signal)
            norm = evidence.norm * np.exp(step) * ((1 + ratio) / (1 + signal)) ** 2
            if corrected:
                price, slope = modes * np.log1p(signal), modes * passed
            else:
                price, slope = self.counts * step, self.counts
            floor, bend = self.q * np.exp(-new), smoothness @ new
            drag = self._damping @ step
            value = np.sum(gain + price + step * drag + new * bend) / 2
            value += np.sum((self.alpha - 1) * new + floor)
            gradient = (slope - norm) / 2 + drag + bend + self.alpha - 1 - floor
            fisher = modes * passed**2 / 2 + floor + np.abs(gradient)
            matrix = smoothness + self._damping + np.diag(fisher)
            return Expansion(
                float(value), gradient, matrix.__matmul__, lambda r: np.linalg.solve(matrix, r)
            )

        solver = NewtonCG(
            rule="energy", tolerance=1e-4, max_iterations=20, max_inner_iterations=1, strict=False
        )
        step = solver.minimise(objective, np.zeros_like(tau)).x
        return tau + np.clip(step, *_STEP_RANGE)

    def covariance(self, evidence: BandEvidence) -> Array:
        """That of tau, from the curvature of its posterior. No band is less sure than a decade."""
        fisher = evidence.measured * evidence.saturation / 2
        return np.linalg.inv(
            self._smoothness(evidence) + np.diag(fisher + _WIDEST**-2 / fisher.size)
        )

    def _smoothness(self, evidence: BandEvidence) -> Array:
        """Where the PSF hides the field, any chance excess of noise would pass for a power that is
        higher by 1 / PSF^2. So there the spectrum is held close to a power law.
        """
        stiffness = np.broadcast_to(evidence.hidden, self.k.shape)[1:-1] / _HIDDEN_SIGMA**2
        return self.smoothness + _squared_curvature(np.log(self.k), stiffness)


def _squared_curvature(x: Array, weights: Array | float = 1.0) -> Array:
    """The matrix T with y' T y = the integral of weights y''(x)^2, for unevenly spaced x."""
    slopes = np.diff(np.eye(x.size), axis=0) / np.diff(x)[:, None]
    widths = (x[2:] - x[:-2])[:, None] / 2
    second = np.diff(slopes, axis=0) / widths
    return second.T @ (widths * (weights * second.T).T)
