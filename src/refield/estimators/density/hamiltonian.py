"""Two chains on the white modes of a lognormal density: Hamiltonian and Langevin dynamics.

A leap is one time step of the integrator, and costs one gradient. A move is the run of leaps that
leads from one draw to the next.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from refield.operators.density.joint_posterior import DensityTarget
from refield.operators.density.lognormal_posterior import precise_square
from refield.operators.preconditioners.instant import uniform_inverse, weight_quantile
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction, as_factor, as_real_vector, multiply, norm

_TARGET_ACCEPTANCE = 0.9
# The slowest modes have a period of 2 pi, so that a quarter of it draws them anew. The range
# is wide so that no faster mode always ends at its start, or at the mirror image of it.
_DURATION = (0.6, 2.4)
_MOST_LEAPS = 1000
# The burn-in ends with this many moves of full length.
_FULL_BURN_IN_MOVES = 5
# The step of the finite differences that give the further numbers their masses.
_NUDGE = 0.05
# For Langevin dynamics: the leap times the highest frequency, of which 2 is unstable.
_STIFF_PHASE, _LONGEST_LEAP = 1.15, 0.25
# Its friction, the mean number of leaps between random kicks, and the duration of a move.
_FRICTION, _LEAPS_A_KICK, _DRAW = 0.7, 4, 2.0
# Cells that swing faster than the first get mass of their own, which slows them to the second.
_FREE_FREQUENCY, _PEAK_FREQUENCY = 3.0, 2.5
_MOST_PEAKS = 800

#: Is told the padded ln(1 + delta) of states between draws.
Watcher = Callable[[Array], None]


class _Chain:
    """One chain. Its mass is the posterior's curvature in the least constrained tenth of cells."""

    def __init__(self, target: DensityTarget, maximum: Array, rng: np.random.Generator) -> None:
        self._target, self._rng, self._type = target, rng, maximum.dtype
        posterior, prior = target.posterior, target.prior
        data = posterior.data.curvature(prior.log_density(maximum))
        least, self._weights = weight_quantile(data.weights, 0.1), data.weights
        self._mode_inverse_mass = uniform_inverse(
            prior.gaussian.amplitude, least, maximum.real.dtype
        )
        self._curvature, preconditioner = posterior.linearise(data)

        # The maximum is far from every typical draw, so start from the Gaussian approximation.
        noise = np.sqrt(data.weights) * rng.standard_normal(data.weights.shape, data.weights.dtype)
        kick = self._white_modes() + prior.gaussian.transform.to_modes(noise)
        rough = ConjugateGradient(tolerance=0.05, max_iterations=200, strict=False)
        start = maximum + rough.solve(LinearSystem(self._curvature, kick, preconditioner)).x
        self.x = target.pack(start, target.start)

    def _highest_frequency(self, acceleration: ArrayFunction) -> float:
        probe = self._white_modes()
        for _ in range(12):
            probe = acceleration(probe / norm(probe))
        return math.sqrt(norm(probe))

    def _white_modes(self) -> Array:
        space = self._target.prior.space
        if isinstance(space, Grid):
            return space.white_modes_of(self._type, self._rng)
        return space.white_modes(self._rng).astype(self._type, copy=False)


class HamiltonianChain(_Chain):
    """Hamiltonian Monte Carlo, which is exact, and takes further numbers beside the modes."""

    def __init__(self, target: DensityTarget, maximum: Array, rng: np.random.Generator) -> None:
        super().__init__(target, maximum, rng)
        self._value, self._gradient = target.evaluate(self.x)
        frequency = self._highest_frequency(lambda x: self._mode_inverse_mass * self._curvature(x))
        # Stability bounds a leap by the highest frequency, and the energy's error by the size.
        self._leap = min(1 / frequency, 1.5 * target.prior.space.pixel_count**-0.25)
        self._weigh_numbers()

    def run(self, burn_in: int, length: int) -> Iterator[tuple[float, int]]:
        """Tune the leap, then hold it fixed. Yields each move's acceptance and number of leaps."""
        tuned = []
        for step in range(burn_in):
            # Short moves tell the acceptance as well as long ones.
            chance, leaps = self._move(1.0 if step >= burn_in - _FULL_BURN_IN_MOVES else 0.3)
            self._leap *= math.exp((chance - _TARGET_ACCEPTANCE) / math.sqrt(1 + step / 4))
            if self._target.numbers and step in (burn_in // 4, burn_in // 2):
                self._weigh_numbers()
            tuned.append(math.log(self._leap))
            yield chance, leaps
        self._leap = math.exp(np.mean(tuned[burn_in // 2 :]))
        for _ in range(length):
            yield self._move(1.0)

    def _move(self, share: float) -> tuple[float, int]:
        # Short leaps get out of stiff corners.
        leap = self._leap * self._rng.uniform(0.7, 1.1)
        leaps = min(math.ceil(share * self._rng.uniform(*_DURATION) / leap), _MOST_LEAPS)
        white = self._target.pack(self._white_modes(), self._rng.normal(size=self._target.numbers))
        energy = self._value + precise_square(white) / 2
        drift = leap**2 * self._inverse_mass
        # `advance` is the change of x in one leap: the velocity times the leap.
        advance = leap * self._root * white - drift * self._gradient / 2
        x = self.x + advance
        with np.errstate(all="ignore"):
            for _ in range(leaps - 1):
                gradient = self._target.gradient(x)
                gradient *= drift
                advance -= gradient
                x += advance
                if not math.isfinite(abs(x.flat[0])):
                    break
            value, gradient = self._target.evaluate(x)
            advance -= drift * gradient / 2
            rise = value + precise_square(advance / (leap * self._root)) / 2 - energy
        chance = math.exp(-max(rise, 0.0)) if math.isfinite(rise) else 0.0
        if self._rng.random() < chance:
            self.x, self._value, self._gradient = x, value, gradient
        return chance, leaps

    def _weigh_numbers(self) -> None:
        """Make each further number just so heavy that it does not shorten the leap."""
        curvatures = []
        for place in range(-self._target.numbers, 0):
            moved = self.x.copy()
            moved[place] += _NUDGE
            curvatures.append(
                abs(self._target.gradient(moved)[place] - self._gradient[place]) / _NUDGE
            )
        masses = 1 + np.nan_to_num(curvatures) * self._leap**2
        self._inverse_mass = self._target.pack(self._mode_inverse_mass, 1 / masses)
        self._root = np.sqrt(self._inverse_mass)


class _PeakedMass:
    """A mass that is diagonal in the modes, plus the curvature of the stiffest cells of a grid.

    A few peaks would otherwise set the leap. The inverse is Woodbury's, for two more transforms.
    """

    def __init__(self, amplitude: Array, space: Space, inverse: Array, weights: Array) -> None:
        self._space, self._transform = space, space.transform(amplitude)
        self._complex = np.result_type(inverse, 1j)
        self._inverse, self._root = (as_factor(x, self._complex) for x in (inverse, inverse**-0.5))
        self._mobile, variance = space.transform(amplitude * inverse), amplitude**2 * inverse
        count = min(_MOST_PEAKS, weights.size // 8) * isinstance(space, Grid)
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


class LangevinChain(_Chain):
    """BAOAB (Leimkuhler and Matthews 2013), without a Metropolis test.

    It is exact for a Gaussian at any stable leap, so its leap need not shrink as the grid grows.
    """

    #: Gets the state after every other leap.
    watch: Watcher | None = None

    def run(self, burn_in: int, length: int) -> Iterator[tuple[float, int]]:
        """Yields for each draw whether it was stable, and its number of leaps."""
        prior, watch, self.watch = self._target.prior, self.watch, None
        inverse, weights = self._mode_inverse_mass, self._weights
        self._mass = _PeakedMass(prior.gaussian.amplitude, prior.space, inverse, weights)
        self._momentum = self._mass.momentum(self._white_modes(), self._rng)
        self._leap = min(_STIFF_PHASE / self._fastest(self._curvature), _LONGEST_LEAP)
        self._start = self._earlier = self.x
        for step in range(burn_in):
            yield self._move(1.0 if step >= burn_in - 2 else 0.15)
            if step == burn_in // 2:
                # Cells can be stiffer in a typical draw than at the maximum.
                posterior = self._target.posterior
                s = prior.log_density(self._target.unpack(self.x)[0])
                curvature = posterior.linearise(posterior.data.curvature(s))[0]
                self._leap = min(self._leap, _STIFF_PHASE / self._fastest(curvature))
        self.watch = watch
        for _ in range(length):
            yield self._move(1.0)

    def _fastest(self, curvature: ArrayFunction) -> float:
        return self._highest_frequency(lambda x: self._mass.velocity(curvature(x)))

    def _move(self, share: float) -> tuple[float, int]:
        posterior, leap, mass = self._target.posterior, self._leap, self._mass
        leaps = min(math.ceil(share * _DRAW / leap), _MOST_LEAPS)
        kept, before, jump = math.exp(-_FRICTION * leap * _LEAPS_A_KICK), None, 0.0
        # With momenta in units of 1 / leap, a force is simply subtracted.
        x, momentum = self._target.unpack(self.x)[0].copy(), self._momentum / leap
        with np.errstate(all="ignore"):
            for number in range(leaps):
                s = posterior.prior.log_density(x)
                momentum -= posterior.gradient_at(x, s)
                mean = momentum
                # At even intervals, the kicks would miss modes of twice that period.
                if self._rng.random() < 1 / _LEAPS_A_KICK:
                    momentum = mass.momentum(self._white_modes(), self._rng)
                    momentum *= math.sqrt(1 - kept**2) / leap
                    momentum += kept * mean
                    mean = (mean + momentum) / 2
                advance = mass.velocity(mean)
                advance *= leap**2
                x += advance
                if number % 2 == 0:
                    jump = jump if before is None else max(np.ptp(s - before), jump)
                    before = s
                    if self.watch:
                        self.watch(s)
            heat = float(np.sum(as_real_vector(advance) * as_real_vector(momentum), dtype=float))
        # An unstable mode heats the whole state, or throws one cell far.
        count, width = self._target.prior.space.mode_counts.sum(), posterior.prior.variance**0.5
        if stable := bool(heat < 2 * count + 100 and jump < 2 + 30 * leap * width):
            self._earlier, self.x, self._momentum = self.x, x.ravel(), momentum * leap
        else:
            # The state that it started from may have been too hot already.
            self.x, self._earlier, self._leap = self._earlier, self._start, 0.75 * leap
            self._momentum = mass.momentum(self._white_modes(), self._rng)
        return float(stable), leaps
