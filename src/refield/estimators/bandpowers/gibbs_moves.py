"""The three moves of the chain over a field and its band amplitudes.

Equation numbers are those of Kitaura and Ensslin (2008).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from refield.model.forms import SignalSpaceForm
from refield.model.gaussian import GaussianModel
from refield.sampling.driver import Draw, State
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.spaces.bands import Bands
from refield.support.arrays import Array, divide_or_zero, dot

# Chains start this far apart, so that their agreement means something.
_START_FACTOR = 3.0


class SpectrumMoves:
    """A chain on the amplitudes A, and on white modes x of the fiducial model, of variance A.

    Minus the log-posterior is |d - L x|^2 / 2N + sum_b (|x_b|^2 / 2 A_b + (n_b / 2 + p) log A_b),
    with n_b modes in band b and a prior A^-p.
    """

    def __init__(
        self,
        model: GaussianModel,
        data: Array,
        bands: Bands,
        solver: LinearSolver,
        prior_index: int,
        limits: tuple[float, float],
        rescale: bool,
    ) -> None:
        self.model, self.solver = model, solver
        self.prior_index, self.limits, self.rescale = prior_index, limits, rescale
        self.form = SignalSpaceForm(model)
        self.data = self.form.free.remove(data)
        self.offset = self.form.free.fit(data)
        self.source = model.predict_adjoint(model.weigh(self.data))

        space = model.space
        amplitude = model.prior.gradient(model.prior.amplitude)
        counts = bands.total(space, (amplitude > 0) * space.mode_counts)
        power = bands.total(space, amplitude**2 * space.mode_counts) * space.pixel_volume
        self.fiducial = np.where(counts > 0, power / np.maximum(bands.counts(space), 1), np.nan)
        self.counts = counts[counts > 0]
        index = np.where(amplitude > 0, bands.index(space), -1)
        if space.spin:
            index[1, index[1] >= 0] += len(bands)
        #: The flat indices of the modes of each band that is sampled.
        self.members = [np.flatnonzero(index == band) for band in np.flatnonzero(counts)]

        # The mean of L' N^-1 L over each band. It only tunes the moves, so one probe will do.
        probe = space.white_modes(np.random.default_rng(0))
        self.signal_to_noise = np.zeros(self.counts.size)
        for band, members in enumerate(self.members):
            image = self._image(members, probe.flat[members])
            self.signal_to_noise[band] = dot(image, model.weigh(image)) / self.counts[band]

    def start(self, rng: np.random.Generator) -> State:
        """Amplitudes scattered about the fiducial."""
        return {"x": np.clip(_START_FACTOR ** rng.uniform(-1, 1, self.counts.size), *self.limits)}

    def step(self, state: State, number: int, rng: np.random.Generator) -> Draw:
        """Make each move once. The trace holds the amplitudes, and then the misfit chi^2."""
        x = self._draw_field(state["x"], rng)
        state["x"] = amplitudes = self._draw_amplitudes(state["x"], x, rng)
        misfit = self.data - self.model.predict(x)
        if self.rescale:
            for band in range(amplitudes.size):
                amplitudes[band] = self._rescale(band, amplitudes[band], x, misfit, rng)
        trace = np.append(amplitudes, dot(misfit, self.model.weigh(misfit)))
        return Draw(trace, {"field": self.model.field(x + self.offset)})

    def _draw_field(self, amplitudes: Array, rng: np.random.Generator) -> Array:
        """Eqs. 48 and 49 in one solve, for x / sqrt(A), with the fiducial's preconditioner."""
        model = self.model
        root = self._on_modes(np.sqrt(amplitudes))
        ratio = (1 + self.signal_to_noise) / (1 + amplitudes * self.signal_to_noise)
        scale = self._on_modes(np.sqrt(ratio))
        noise = model.predict_adjoint(model.weigh(model.draw_noise(rng)))
        rest = 1 - root**2
        system = LinearSystem(
            lambda y: root * model.curvature(root * y) + rest * y,
            root * (self.source + noise) + model.prior.draw(rng),
            lambda residual: scale * self.form.preconditioner(scale * residual),
            energy_scale=float(model.space.mode_counts.sum()),
        )
        return root * self.solver.solve(system).x

    def _draw_amplitudes(self, amplitudes: Array, x: Array, rng: np.random.Generator) -> Array:
        """Eq. 51. Keeping the old value where a draw is beyond the limits keeps the posterior."""
        squares = np.array([dot(x.flat[members], x.flat[members]) for members in self.members])
        shape = self.counts / 2 + self.prior_index - 1
        draws = divide_or_zero(squares / 2, rng.gamma(np.maximum(shape, 0)))
        new = np.where((self.limits[0] <= draws) & (draws <= self.limits[1]), draws, amplitudes)
        for band in np.flatnonzero(shape <= 0):  # Too few modes for a gamma distribution.
            log_density = partial(_log_inverse_gamma, shape[band], squares[band] / 2)
            new[band] = slice_sample(log_density, amplitudes[band], self.limits, rng)
        return new

    def _rescale(
        self, band: int, amplitude: float, x: Array, misfit: Array, rng: np.random.Generator
    ) -> float:
        """Draw A with u fixed, where x_b = D j + sqrt(D) u. Updates `x` and `misfit` in place.

        Here j = L' N^-1 d and D = 1 / (1 / A + signal_to_noise). For a complete map with uniform
        noise u is independent of A, and the draw is from the marginal posterior; otherwise it is
        still exact, and only mixes more slowly.
        """
        members, count = self.members[band], self.counts[band]

        def weights(a: float) -> Array:
            variance = 1 / (1 / a + self.signal_to_noise[band])
            return np.array([variance, math.sqrt(variance)])

        now = weights(amplitude)
        j = self.source.flat[members]
        basis = np.array([j, (x.flat[members] - now[0] * j) / now[1]])
        images = np.array([self._image(members, each) for each in basis])
        weighed = np.array([self.model.weigh(image).ravel() for image in images])
        gram = (basis.conj() @ basis.T).real
        curvature, pull = weighed @ images.reshape(2, -1).T, weighed @ misfit.ravel()

        # The sampler calls this many times, and plain floats are ten times as quick as tiny arrays.
        (p, q), (c, g) = pull.tolist(), (curvature.tolist(), gram.tolist())
        ratio, (old_v, old_s) = float(self.signal_to_noise[band]), now.tolist()

        def log_density(a: float) -> float:
            s = math.sqrt(v := 1 / (1 / a + ratio))
            dv, ds = v - old_v, s - old_s
            fit = dv * p + ds * q - _quadratic(c, dv, ds) / 2 - _quadratic(g, v, s) / (2 * a)
            return fit + count / 2 * math.log(v / a) + (1 - self.prior_index) * math.log(a)

        amplitude = slice_sample(log_density, amplitude, self.limits, rng)
        x.flat[members] = weights(amplitude) @ basis
        misfit -= np.tensordot(weights(amplitude) - now, images, 1)
        return amplitude

    def _image(self, members: Array, values: Array) -> Array:
        modes = self.model.prior.zeros()
        modes.flat[members] = values
        return self.model.predict(modes)

    def _on_modes(self, values: Array) -> Array:
        spread = np.ones(self.model.space.mode_shape)
        for members, value in zip(self.members, values, strict=True):
            spread.flat[members] = value
        return spread


def _quadratic(matrix: list[list[float]], x: float, y: float) -> float:
    (a, b), (c, d) = matrix
    return a * x * x + (b + c) * x * y + d * y * y


def _log_inverse_gamma(shape: float, scale: float, value: float) -> float:
    return -shape * math.log(value) - scale / value


def slice_sample(
    log_density: Callable[[float], float],
    value: float,
    limits: tuple[float, float],
    rng: np.random.Generator,
) -> float:
    """One step of Neal's (2003) slice sampler in log(value), for a density per unit of that log."""
    level = log_density(value) - rng.exponential()
    low, high = limits
    while high > low * (1 + 1e-12):
        trial = low * (high / low) ** rng.random()
        if log_density(trial) >= level:
            return trial
        low, high = (trial, high) if trial < value else (low, trial)
    return value
