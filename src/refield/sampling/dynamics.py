"""Hamiltonian and Langevin dynamics on the white modes of a lognormal density.

A leapfrog step costs one gradient. A trajectory is the run of them from one draw to the next. The
constants were tuned on the lognormal mocks of ``benchmarks/samplers.py``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from refield.operators.density.joint_posterior import DensityTarget
from refield.operators.density.lognormal_posterior import precise_square
from refield.operators.preconditioners.instant import uniform_inverse, weight_quantile
from refield.sampling.driver import State
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction, as_factor, as_real_vector, multiply, norm

# The share of trajectories that Hamiltonian Monte Carlo's step is tuned to have accepted.
_TARGET_ACCEPTANCE = 0.9
# The slowest modes have a period of 2 pi, so that a quarter of it draws them anew. The range
# is wide so that no faster mode always ends at its start, or at the mirror image of it.
_DURATION = (0.6, 2.4)
_MOST_STEPS = 1000
# The burn-in ends with this many trajectories of full length.
_FULL_BURN_IN = 5
# The step of the finite differences that give the nuisance parameters their masses.
_NUDGE = 0.05
# The frequency at which a factor on the spectrum swings about a fixed field, and by how much at
# most its slow drift lengthens the trajectories.
_BAND_FREQUENCY, _MOST_STRETCH = 3.0, 5.0
# For Langevin dynamics: the step size times the highest frequency, of which 2 is unstable.
_STIFF_PHASE, _LONGEST_STEP = 1.15, 0.25
# Its friction, the mean number of steps between random kicks, and the duration of a trajectory.
_FRICTION, _STEPS_A_KICK, _DRAW = 0.7, 4, 2.0
# Cells that swing faster than the first get mass of their own, which slows them to the second.
_FREE_FREQUENCY, _PEAK_FREQUENCY = 3.0, 2.5
_MOST_PEAKS = 800

#: Is told the padded ln(1 + delta) of states between draws.
Watcher = Callable[[Array], None]


class Dynamics(ABC):
    """What Hamiltonian and Langevin dynamics share.

    The mass is the posterior's curvature in the least constrained tenth of the cells. Each chain
    is tuned during its first `burn_in` trajectories.
    """

    def __init__(self, target: DensityTarget, maximum: Array, burn_in: int) -> None:
        self._target, self._maximum, self._burn_in = target, maximum, burn_in
        posterior, prior = target.posterior, target.prior
        data = posterior.data.curvature(prior.log_density(maximum))
        least, self._weights = weight_quantile(data.weights, 0.1), data.weights
        self.inverse_mass = uniform_inverse(prior.gaussian.amplitude, least, maximum.real.dtype)
        self._curvature, self._preconditioner = posterior.linearise(data)

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """The first state of a chain."""

    @abstractmethod
    def advance(
        self, state: State, number: int, rng: np.random.Generator, watch: Watcher | None = None
    ) -> tuple[float, int]:
        """Follow one trajectory. Returns its chance of being accepted, and its number of steps."""

    def _typical_state(self, rng: np.random.Generator) -> Array:
        """The maximum is far from every typical draw, so this is one of the Gaussian about it."""
        target, weights = self._target, self._weights
        noise = np.sqrt(weights) * rng.standard_normal(weights.shape, weights.dtype)
        kick = self._white_modes(rng) + target.prior.gaussian.transform.to_modes(noise)
        rough = ConjugateGradient(tolerance=0.05, max_iterations=200, strict=False)
        shift = rough.solve(LinearSystem(self._curvature, kick, self._preconditioner)).x
        return target.pack(self._maximum + shift, target.start)

    def _highest_frequency(self, acceleration: ArrayFunction, rng: np.random.Generator) -> float:
        probe = self._white_modes(rng)
        for _ in range(12):
            probe = acceleration(probe / norm(probe))
        return math.sqrt(norm(probe))

    def _white_modes(self, rng: np.random.Generator) -> Array:
        return self._target.prior.space.white_modes_of(self._maximum.dtype, rng)


class Hamiltonian(Dynamics):
    """Hamiltonian Monte Carlo, which is exact, and takes nuisance parameters beside the modes."""

    def start(self, rng: np.random.Generator) -> State:
        x = self._typical_state(rng)
        value, gradient = self._target.evaluate(x)
        frequency = self._highest_frequency(lambda x: self.inverse_mass * self._curvature(x), rng)
        # Stability bounds a step by the highest frequency, and the energy's error by the size.
        step_size = min(1 / frequency, 1.5 * self._target.prior.space.pixel_count**-0.25)
        state = {"x": x, "value": value, "gradient": gradient, "step_size": step_size}
        return state | {"masses": self._masses(state), "tuned": 0.0}

    def advance(
        self, state: State, number: int, rng: np.random.Generator, watch: Watcher | None = None
    ) -> tuple[float, int]:
        burn_in, spectrum = self._burn_in, self._target.spectrum
        # Short trajectories tell the acceptance as well as long ones, but a spectrum that starts
        # far from the data's needs the long ones to get there.
        share = 1.0 if number >= burn_in - _FULL_BURN_IN else 0.3
        if spectrum:
            share = min(max(spectrum.slowness, 1.0), _MOST_STRETCH)
        chance, steps = self._trajectory(state, share, rng)
        if number >= burn_in:
            return chance, steps
        state["step_size"] *= math.exp((chance - _TARGET_ACCEPTANCE) / math.sqrt(1 + number / 4))
        if number in (burn_in // 4, burn_in // 2):
            state["masses"] = self._masses(state)
        # The step size that is kept is the geometric mean over the burn-in's second half.
        if number >= burn_in // 2:
            state["tuned"] += math.log(state["step_size"]) / (burn_in - burn_in // 2)
        if number == burn_in - 1:
            state["step_size"] = math.exp(state["tuned"])
        return chance, steps

    def _trajectory(
        self, state: State, share: float, rng: np.random.Generator
    ) -> tuple[float, int]:
        target = self._target
        inverse_mass = target.pack(self.inverse_mass, 1 / state["masses"])
        root = np.sqrt(inverse_mass)
        # Short steps get out of stiff corners.
        size = state["step_size"] * rng.uniform(0.7, 1.1)
        steps = min(math.ceil(share * rng.uniform(*_DURATION) / size), _MOST_STEPS)
        white = target.pack(self._white_modes(rng), rng.normal(size=target.nuisance_count))
        energy = state["value"] + precise_square(white) / 2
        drift = size**2 * inverse_mass
        # `change` is that of x in one step: the velocity times the step size.
        change = size * root * white - drift * state["gradient"] / 2
        x = state["x"] + change
        with np.errstate(all="ignore"):
            for _ in range(steps - 1):
                gradient = target.gradient(x)
                gradient *= drift
                change -= gradient
                x += change
                if not math.isfinite(abs(x.flat[0])):
                    break
            value, gradient = target.evaluate(x)
            change -= drift * gradient / 2
            rise = value + precise_square(change / (size * root)) / 2 - energy
        chance = math.exp(-max(rise, 0.0)) if math.isfinite(rise) else 0.0
        if rng.random() < chance:
            state.update(x=x, value=value, gradient=gradient)
        return chance, steps

    def _masses(self, state: State) -> Array:
        """Each nuisance parameter is just so heavy that it does not shorten the step."""
        curvatures = []
        for place in range(-self._target.nuisance_count, 0):
            moved = state["x"].copy()
            moved[place] += _NUDGE
            change = self._target.gradient(moved)[place] - state["gradient"][place]
            curvatures.append(abs(change) / _NUDGE)
        times = np.full(len(curvatures), state["step_size"])
        if spectrum := self._target.spectrum:  # So many at the limit would spoil the acceptance.
            times[-spectrum.count :] = max(state["step_size"], 1 / _BAND_FREQUENCY)
        return 1 + np.nan_to_num(curvatures) * times**2


class _PeakedMass:
    """A mass that is diagonal in the modes, plus the curvature of the stiffest cells of a grid.

    A few peaks would otherwise set the step. The inverse is Woodbury's, for two more transforms.
    """

    def __init__(self, amplitude: Array, space: Space, inverse: Array, weights: Array) -> None:
        self._space, self._transform = space, space.transform(amplitude)
        self._complex = np.result_type(inverse, 1j)
        self._inverse, self._root = (as_factor(x, self._complex) for x in (inverse, inverse**-0.5))
        self._mobile, variance = space.transform(amplitude * inverse), amplitude**2 * inverse
        count = 0 if space.curved else min(_MOST_PEAKS, weights.size // 8)
        cells = np.argpartition(weights, -count - 1, axis=None)[-count - 1 :]
        level = max(weights.flat[cells].min(), _FREE_FREQUENCY**2 / space.pixel_variance(variance))
        self._cells = cells[weights.flat[cells] > level] if weights.max() > 2 * level else cells[:0]
        if self._cells.size:
            assert isinstance(space, Grid)
            # The peaks then swing a few times faster than the slowest modes, and no more.
            self._added = (weights.flat[self._cells] - level / 2) / _PEAK_FREQUENCY**2
            places = np.unravel_index(self._cells, space.shape)
            among = space.kernel_of(variance)[tuple(i[:, None] - i for i in places)]
            self._among = np.linalg.inv(among + np.diag(1 / self._added)).astype(inverse.dtype)

    def velocity(self, momentum: Array) -> Array:
        """The inverse applied to modes."""
        velocity = multiply(momentum, self._inverse)
        if self._cells.size:
            field = self._mobile.to_field(momentum)
            velocity -= self._mobile.to_modes(self._on_cells(self._among @ field.take(self._cells)))
        return velocity

    def momentum(self, white: Array, rng: np.random.Generator) -> Array:
        """A draw whose covariance is the mass, from white modes."""
        momentum = multiply(white, self._root, out=white)
        if self._cells.size:
            kicks = np.sqrt(self._added) * rng.standard_normal(self._cells.size)
            momentum += self._transform.to_modes(self._on_cells(kicks))
        return momentum

    def _on_cells(self, values: Array) -> Array:
        field = np.zeros(self._space.shape, self._among.dtype)
        field.flat[self._cells] = values
        return field


class Langevin(Dynamics):
    """BAOAB (Leimkuhler and Matthews 2013), without a Metropolis test.

    It is exact for a Gaussian at any stable step size, so that need not shrink as the grid grows.
    A trajectory counts as accepted if it was stable, and `watch` gets the state after every other
    step.
    """

    def __init__(self, target: DensityTarget, maximum: Array, burn_in: int) -> None:
        super().__init__(target, maximum, burn_in)
        amplitude, space = target.prior.gaussian.amplitude, target.prior.space
        self._mass = _PeakedMass(amplitude, space, self.inverse_mass, self._weights)

    def start(self, rng: np.random.Generator) -> State:
        x, momentum = self._typical_state(rng), self._fresh_momentum(rng)
        step_size = min(_STIFF_PHASE / self._fastest(self._curvature, rng), _LONGEST_STEP)
        return {"x": x, "earlier": x, "first": x, "momentum": momentum, "step_size": step_size}

    def advance(
        self, state: State, number: int, rng: np.random.Generator, watch: Watcher | None = None
    ) -> tuple[float, int]:
        outcome = self._trajectory(state, 1.0 if number >= self._burn_in - 2 else 0.15, rng, watch)
        if number == self._burn_in // 2:
            # Cells can be stiffer in a typical draw than at the maximum.
            posterior = self._target.posterior
            s = posterior.prior.log_density(self._target.unpack(state["x"])[0])
            curvature = posterior.linearise(posterior.data.curvature(s))[0]
            stable = _STIFF_PHASE / self._fastest(curvature, rng)
            state["step_size"] = min(state["step_size"], stable)
        return outcome

    def _fastest(self, curvature: ArrayFunction, rng: np.random.Generator) -> float:
        return self._highest_frequency(lambda x: self._mass.velocity(curvature(x)), rng)

    def _fresh_momentum(self, rng: np.random.Generator) -> Array:
        return self._mass.momentum(self._white_modes(rng), rng)

    def _trajectory(
        self, state: State, share: float, rng: np.random.Generator, watch: Watcher | None
    ) -> tuple[float, int]:
        posterior, size = self._target.posterior, state["step_size"]
        steps = min(math.ceil(share * _DRAW / size), _MOST_STEPS)
        kept, before, jump = math.exp(-_FRICTION * size * _STEPS_A_KICK), None, 0.0
        # With momenta in units of one over the step size, a force is simply subtracted.
        x, momentum = self._target.unpack(state["x"])[0].copy(), state["momentum"] / size
        with np.errstate(all="ignore"):
            for number in range(steps):
                s = posterior.prior.log_density(x)
                momentum -= posterior.gradient_at(x, s)
                mean = momentum
                # At even intervals, the kicks would miss modes of twice that period.
                if rng.random() < 1 / _STEPS_A_KICK:
                    momentum = self._fresh_momentum(rng)
                    momentum *= math.sqrt(1 - kept**2) / size
                    momentum += kept * mean
                    mean = (mean + momentum) / 2
                change = self._mass.velocity(mean)
                change *= size**2
                x += change
                if number % 2 == 0:
                    jump = jump if before is None else max(np.ptp(s - before), jump)
                    before = s
                    if watch:
                        watch(s)
            heat = float(np.sum(as_real_vector(change) * as_real_vector(momentum), dtype=float))
        # An unstable mode heats the whole state, or throws one cell far.
        count, width = self._target.prior.space.mode_counts.sum(), posterior.prior.variance**0.5
        if stable := bool(heat < 2 * count + 100 and jump < 2 + 30 * size * width):
            state.update(earlier=state["x"], x=x.ravel(), momentum=momentum * size)
        else:
            # The state that it started from may have been too hot already.
            state.update(x=state["earlier"], earlier=state["first"], step_size=0.75 * size)
            state["momentum"] = self._fresh_momentum(rng)
        return float(stable), steps
