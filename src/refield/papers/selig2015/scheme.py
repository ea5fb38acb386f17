"""D3PO by the nine steps of section 3.4, on a periodic grid.

`decompose_photons` works on the same potentials by other means; ``docs/methods/photons.md``
compares the two.
"""

import copy
import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import line_search

from refield.estimators.photons.cycles import MOST_POINT_VARIANCE
from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.local import LocalFilter
from refield.estimators.photons.posterior import Fluxes, Posterior
from refield.estimators.photons.spectrum import BandEvidence, SpectrumModel
from refield.operators.preconditioners.low_modes import low_mode_preconditioner
from refield.papers.selig2015.settings import PriorSettings, SchemeSettings
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.solvers.newton_cg import NewtonCG
from refield.solvers.nonlinear import Expansion
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction, dot, norm

# The most that a logarithmic flux may change in the first trial of a step.
_LONGEST_STEP = 3.0
_MOST_SEEDINGS, _BISECTIONS = 10, 12
# The log variance of a mode that the coarse field lacks.
_EMPTY = -60.0
# A pixel whose flux has a higher squared signal-to-noise ratio is coupled to its neighbours in D.
_COUPLED = 0.1
# The spectrum must settle in the bands of which the PSF passes more than this share in amplitude.
_PASSED = 0.1


class Scheme:
    """The state of a fit: the white modes `x` of s, the map `u`, and the log spectrum `tau`.

    With `gibbs`, `u` stands for m + D / 2, so that both potentials have the form of `Posterior`.
    """

    def __init__(
        self, data: PhotonData, priors: PriorSettings, settings: SchemeSettings, *, gibbs: bool
    ) -> None:
        assert isinstance(data.space, Grid)
        self.data, self.grid, self.response = data, data.space, data.response
        self.priors, self.settings, self.gibbs = priors, settings, gibbs
        self.spectrum = SpectrumModel(
            self.grid, alpha=priors.alpha, q=priors.q, sigma=priors.sigma or math.inf
        )
        # Step 1. As in eq. 61, k counts cycles across the image.
        self._waves = self.spectrum.k * self.grid.size[0] / (2 * np.pi)
        slope = settings.gibbs_slope if gibbs else settings.map_slope
        self.tau = slope * np.log(self._waves)
        self.prior = self.spectrum.prior(self.tau)
        self.offset: Array | float = np.log(data.level)
        self.eta: Array | float = priors.eta * settings.unit
        self._passed = self.spectrum.bands.average(self.grid, self.response.gain) > _PASSED
        self.cycles = 0
        #: The relative change of the diffuse flux in the latest cycle, and the largest of tau.
        self.change, self.spectrum_change = math.inf, math.inf
        self.diffuse = np.zeros(self.grid.shape)
        self._reset_point()
        self._reset_diffuse()

    @property
    def converged(self) -> bool:
        """Whether the latest cycle left the diffuse flux, and for Gibbs its spectrum, as it was.

        The spectrum of MAP is not watched, since eq. 37 goes on losing power for dozens of cycles.
        """
        settings = self.settings
        if not self.gibbs:
            return self.change < settings.settled
        return (
            self.cycles > settings.map_cycles + 1
            and self.change < settings.settled
            and self.spectrum_change < settings.spectrum_settled
        )

    @property
    def finished(self) -> bool:
        """Whether it has converged, or has run its set cycles at beta = 1.

        That prior lets the point-like field take over more diffuse flux in every cycle.
        """
        return self.converged or (self.priors.beta == 1 and self.cycles >= self.settings.cycles)

    def run(self, rng: np.random.Generator, *, max_cycles: int) -> "Scheme":
        """Steps 2 to 9: the set number of cycles, and more only if they have not converged."""
        self._fit_coarsely()
        seed = rng.integers(2**63)  # With the same probes in each cycle, a fixed point exists.
        while self.cycles < self.settings.cycles or (
            self.cycles < max_cycles and not self.finished
        ):
            self.cycle(np.random.default_rng(seed))
        return self

    def cycle(self, rng: np.random.Generator) -> None:
        """Steps 4 to 8. The first two cycles seed sources, and the second restarts both fields."""
        settings, diffuse, tau = self.settings, self.diffuse, self.tau
        uncertain = self.gibbs and self.cycles >= settings.map_cycles
        if self.cycles < 2:
            self._reset_point()
            self.seed_sources()
        self.descend_point()
        if uncertain:
            self.eta = self.priors.eta * settings.unit * np.exp(self.point_variance())
            self._set_point(self.u)
        if self.cycles == 1:
            self._reset_diffuse()
        self.descend_diffuse()
        if uncertain:
            variance, trace = self.probe_diffuse(settings.probes, rng)
            update = self.anticipate_spectrum if settings.accelerated else self.solve_spectrum
            self._set_spectrum(update(trace))
            self.offset = np.log(self.data.level) + variance / 2
            self._set_diffuse(self.x, self.s)
        else:
            self._set_spectrum(self.solve_spectrum(0.0))
        self.cycles += 1
        self.change = norm(self.diffuse - diffuse) / norm(self.diffuse)
        self.spectrum_change = float(np.abs(self.tau - tau)[self._passed].max(initial=0))

    def point_gradient(self) -> Array:
        """Eq. 33 or 50."""
        return self.point * self.pull + (self.priors.beta - 1) - self._repulsion

    def diffuse_gradient(self) -> Array:
        """Eq. 32 or 49, with respect to the white modes."""
        return self.prior.transform.to_modes(self.diffuse * self.pull) + self.x

    def seed_sources(self) -> None:
        """Step 3: raise u at each negative minimum of its gradient, until that changes sign."""
        counts, raised = self.data.counts.ravel(), np.zeros(self.grid.shape, bool)
        # Minima this many pixels apart hardly affect each other, and are raised together.
        apart = math.ceil(self.response.sharpness ** (-1 / self.grid.ndim))
        for _ in range(_MOST_SEEDINGS):
            slope = np.where(raised, 0, self.point_gradient())
            lowest = slope == minimum_filter(slope, 2 * apart + 1, mode="wrap")
            if not (pixels := np.flatnonzero(lowest & (slope < 0))).size:
                return
            index, image = self.response.footprints(pixels)
            eta = np.broadcast_to(self.eta, self.grid.shape).flat[pixels]
            low = self.u.flat[pixels]
            high = np.maximum(np.log(counts.sum()), low)
            rest = np.maximum(self.expected.flat[index] - np.exp(low)[:, None] * image, 1e-12)
            for _ in range(_BISECTIONS):
                flux = np.exp(middle := (low + high) / 2)
                pull = np.sum(image * (1 - counts[index] / (rest + flux[:, None] * image)), axis=1)
                falling = flux * pull + self.priors.beta - 1 - eta / flux < 0
                low, high = np.where(falling, middle, low), np.where(falling, high, middle)
            self.u.flat[pixels], raised.flat[pixels] = high, True
            self._set_point(self.u)

    def descend_point(self) -> None:
        """Step 4. Rescaled, each pixel moves in units of its own uncertainty."""
        information = self.information()

        def move(u: Array, change: Array, length: float) -> float:
            self._set_point(u + length * change)
            return dot(self.point_gradient(), change)

        for _ in range(min(self.settings.steps, self.settings.point_steps)):
            slope = self.point_gradient()
            bend = self.point**2 * information + self._repulsion
            bend += np.maximum(self.point * self.pull, 0) + np.abs(slope) / _LONGEST_STEP
            change = -slope / np.maximum(bend, 1) if self.settings.rescaled else -slope
            if not self._search(partial(move, self.u, change), dot(slope, change), change):
                return

    def descend_diffuse(self) -> None:
        """Step 6. Rescaled, each mode moves in units of its own uncertainty."""
        covariance = self._rough_covariance()

        def move(x: Array, s: Array, modes: Array, change: Array, length: float) -> float:
            self._set_diffuse(x + length * modes, s + length * change)
            return dot(self.diffuse * self.pull, change) + dot(self.x, modes)

        for _ in range(self.settings.steps):
            slope = self.diffuse_gradient()
            plain = not self.settings.rescaled
            modes = -slope / self.prior.amplitude**2 if plain else -covariance(slope)
            change = self.prior.field(modes)
            along = partial(move, self.x, self.s, modes, change)
            if not self._search(along, dot(slope, modes), change):
                return

    def point_variance(self) -> Array:
        """Step 5, without the noise of probes: the block of the bright pixels is inverted."""
        return np.minimum(self.sources().pixel_variance, MOST_POINT_VARIANCE)

    def sources(self) -> Fluxes:
        """The bright pixels, in groups that touch, with their covariance."""
        return self._fluxes(np.flatnonzero(self.point**2 * self.information() > _COUPLED))

    def probe_diffuse(self, probes: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Step 7, from draws of D: its diagonal, and tr(D / S) in each band."""
        response, transform, bands = self.response, self.prior.transform, self.spectrum.bands
        weights, covariance = self.data.likelihood.fisher(self.expected), self._rough_covariance()
        diffuse = self.diffuse.astype(np.float32)
        precision = (weights * response.exposure**2).astype(np.float32)

        def curvature(x: Array) -> Array:
            counts = response.blur(diffuse * transform.to_field(x.astype(np.complex64)))
            return x + transform.to_modes(diffuse * response.blur_adjoint(precision * counts))

        solver = ConjugateGradient(rule="energy", tolerance=self.settings.tolerance)
        variance, squares = np.zeros(self.grid.shape), np.zeros((2, len(bands)))
        for _ in range(probes):
            white = self.grid.white_modes(rng)
            noise = response.adjoint(np.sqrt(weights) * rng.standard_normal(self.grid.shape))
            source = white + transform.to_modes(self.diffuse * noise)
            x = solver.solve(LinearSystem(curvature, source, covariance), covariance(source)).x
            variance += self.prior.field(x) ** 2 / probes
            squares += bands.total(self.grid, np.abs([x, white - x]) ** 2)
        # tr(D / S) and tr(1 - D / S) add up to the number of modes; their ratio has less noise.
        return variance, self.spectrum.counts * squares[0] / squares.sum(axis=0)

    def solve_spectrum(self, trace: Array | float) -> Array:
        """Step 8: the tau of eq. 37, or with the trace of eq. 53, at a fixed field."""
        spectrum, priors = self.spectrum, self.priors
        power = np.exp(self.tau) * (spectrum.bands.total(self.grid, np.abs(self.x) ** 2) + trace)
        numerator, gamma = priors.q + power / 2, priors.alpha - 1 + spectrum.counts / 2

        def objective(tau: Array) -> Expansion:
            pull, bend = numerator * np.exp(-tau), spectrum.smoothness @ tau
            matrix = spectrum.smoothness + np.diag(pull)
            value = float(tau @ (gamma + bend / 2) + pull.sum())
            solve = partial(np.linalg.solve, matrix)
            return Expansion(value, gamma + bend - pull, matrix.__matmul__, solve)

        solver = NewtonCG(rule="energy", tolerance=1e-6, max_inner_iterations=1)
        return solver.minimise(objective, np.log(numerator / gamma)).x

    def anticipate_spectrum(self, trace: Array) -> Array:
        """A longer step to the fixed point of eq. 53, which foresees how the field will follow.

        Bands that the PSF hides take plain steps, since longer ones would chase the noise.
        """
        spectrum = self.spectrum
        local = LocalFilter(self._fluxes(np.zeros(0, int)), spectrum.bands)
        evidence = BandEvidence(
            norm=spectrum.bands.total(self.grid, np.abs(self.x) ** 2),
            measured=spectrum.counts - trace,
            saturation=np.minimum(local.saturation, 1 - 1e-12),
        )
        anticipated = spectrum.update(self.tau, evidence, corrected=True)
        return np.where(self._passed, anticipated, self.solve_spectrum(trace))

    def with_spectrum(self, tau: Array) -> "Scheme":
        """A copy that has the same fields under another prior."""
        other = copy.copy(self)
        other._set_spectrum(tau)
        return other

    def information(self) -> Array:
        """The inverse variance of one pixel's flux, with all else held fixed."""
        return self.response.weighted_diagonal(self.data.likelihood.fisher(self.expected))

    def _fluxes(self, coupled: Array) -> Fluxes:
        posterior = Posterior(self.data, self.prior, self.offset, self.priors.beta, self.eta)
        return Fluxes(posterior, posterior.join(self.x, self.u), coupled)

    def _fit_coarsely(self) -> None:
        """Step 2: a band-limited field, fitted to counts whose obvious peaks are cut off."""
        data, tau = self.data, self.tau
        self.data = data.thinned(1.0, clipped=True)
        self._set_spectrum(np.where(self._waves < self.settings.coarse, tau, _EMPTY))
        self._reset_diffuse()
        self.descend_diffuse()
        self.data = data
        self._set_spectrum(tau)

    def _search(self, move: Callable[[float], float], slope: float, change: Array) -> bool:
        """Go along a line to where the Wolfe conditions hold. False once that gains too little.

        `move` goes to a length, and returns the slope of the potential there.
        """
        if not slope < 0:
            return False
        first = _LONGEST_STEP / np.abs(change).max()
        first = min(first, 1.0) if self.settings.rescaled else first
        start = self._potential
        tried = {0.0: (start, first * slope)}

        def value(at: Array) -> float:
            if at[0] not in tried:
                rate = move(first * at[0])
                tried[at[0]] = self._potential, first * rate
            return tried[at[0]][0]

        def gradient(at: Array) -> Array:
            value(at)
            return np.array(tried[at[0]][1:])

        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = line_search(value, gradient, np.zeros(1), np.ones(1), amax=4, maxiter=30)[0]
        length = found or min(tried, key=tried.__getitem__)
        if length != next(reversed(tried)):
            move(first * length)
        return start - tried[length][0] > self.settings.tolerance

    @cached_property
    def _potential(self) -> float:
        """Eq. 31 or 48, without the terms that depend on neither field."""
        priors = dot(self.x, self.x) / 2 + self._point_prior
        return self.data.likelihood.value(self.expected) + priors

    def _rough_covariance(self) -> ArrayFunction:
        weights = self.diffuse**2 * self.information() / self.response.sharpness
        gain = self.prior.amplitude * self.response.gain
        return low_mode_preconditioner(self.grid, gain, weights)

    def _set_spectrum(self, tau: Array) -> None:
        prior = self.spectrum.prior(tau)
        self.x: Array = self.x * self.prior.amplitude / prior.amplitude
        self.tau, self.prior = tau, prior
        self._forget_potential()

    def _forget_potential(self) -> None:
        vars(self).pop("_potential", None)

    def _reset_diffuse(self) -> None:
        self._set_diffuse(self.prior.zeros(), np.zeros(self.grid.shape))

    def _reset_point(self) -> None:
        """Step 1: m = 0 and D = 1. So Gibbs starts brighter, and seeds fainter sources."""
        variance = 1.0 if self.gibbs else 0.0
        self._set_point(np.full(self.grid.shape, np.log(self.settings.unit) + variance / 2))

    def _set_diffuse(self, x: Array, s: Array) -> None:
        self.x, self.s, self.diffuse = x, s, np.exp(s + self.offset)
        self._respond()

    def _set_point(self, u: Array) -> None:
        self.u, self.point = u, np.exp(u)
        self._repulsion = self.eta / self.point
        self._point_prior = float((self.priors.beta - 1) * u.sum() + self._repulsion.sum())
        self._respond()

    def _respond(self) -> None:
        self._forget_potential()
        self.expected = self.data.expected(self.diffuse + self.point)
        # Where there is no exposure, there are neither counts nor a mean.
        self.pull = self.response.adjoint(1 - self.data.counts / (self.expected + 1e-300))
