"""Hamiltonian Monte Carlo on the white modes of a lognormal density."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from refield.estimators.chain_diagnostics import FEWEST_DRAWS, effective_sample_size, r_hat
from refield.estimators.density.mean_count import MeanCountError
from refield.operators.density.joint_posterior import DensityTarget
from refield.operators.density.lognormal_posterior import precise_square
from refield.operators.preconditioners.instant import uniform_inverse, weight_quantile
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.support.arrays import Array, norm
from refield.support.errors import InputError, warn
from refield.support.progress import progress_bar
from refield.support.sampling import RunningMoments

_TARGET_ACCEPTANCE = 0.9
_LOW_ACCEPTANCE = 0.4
# The slowest modes have a period of 2 pi, so that a quarter of it draws them anew. The range
# is wide so that no faster mode always ends at its start, or at the mirror image of it.
_DURATION = (0.6, 2.4)
_MOST_LEAPS = 1000
_FULL_BURN_IN_MOVES = 5
_WATCHED_CELLS = 500
_WATCHED_PEAKS = 20
_NUDGE = 0.05


@dataclass(frozen=True)
class ChainReport:
    """How well the chains mixed, judged on 500 random cells, 20 peaks and any parameters."""

    chains: int
    #: The draws of all chains together.
    draws: int
    acceptance: float
    #: The mean number of gradients that a draw took.
    leaps: float
    #: The median and the lowest of the watched cells' effective sample sizes.
    effective_samples: float
    least_effective_samples: float
    #: The median and the highest of their R-hats. In short chains the highest is mostly chance.
    r_hat: float
    highest_r_hat: float

    @property
    def mixed(self) -> bool:
        """Whether most moves were made, and R-hat is as low as chains of this length allow."""
        length, freedom = self.draws / self.chains, 2 * self.chains - 1
        # What one cell in a million reaches by chance, if every fourth draw is independent.
        chance = math.sqrt(1 + 8 / length * chdtri(freedom, 1e-6) / freedom)
        return (
            self.acceptance >= _LOW_ACCEPTANCE
            and self.r_hat <= 1.02 + 3 / length
            and self.highest_r_hat <= 0.02 + chance
        )

    def __str__(self) -> str:
        return (
            f"{self.draws} draws in {self.chains} chains: acceptance {self.acceptance:.2f}, "
            f"effective sample size {self.effective_samples:.0f} (lowest "
            f"{self.least_effective_samples:.0f}), R-hat {self.r_hat:.3f} "
            f"(highest {self.highest_r_hat:.2f})"
        )


@dataclass(frozen=True)
class DensityPosterior:
    """Moments of the posterior in each cell."""

    #: The mean and standard deviation of delta, whose distribution is skewed.
    mean: Array = field(repr=False)
    std: Array = field(repr=False)
    #: Those of ln(1 + delta), which is nearly Gaussian: take intervals from these.
    log_mean: Array = field(repr=False)
    log_std: Array = field(repr=False)
    #: The stored draws of delta, in single precision, along the first axis.
    samples: Array = field(repr=False)
    report: ChainReport
    #: The draws, as [chain, sample], of what else was unknown: ``mean_count`` and ``clumping``,
    #: and ``bias`` as a multiple of the one that was given.
    parameters: dict[str, Array] = field(repr=False)


def run_hamiltonian(
    target: DensityTarget,
    maximum: Array,
    *,
    fitted_mean: float | None,
    samples: int,
    chains: int,
    burn_in: int,
    keep: int,
    finish: Callable[[Array, Array, Array | float, np.random.Generator], Array] | None = None,
    rng: np.random.Generator | None,
) -> DensityPosterior:
    """Run chains around the white modes `maximum`; see `LognormalFit.sample_posterior`.

    `fitted_mean` is the mean count, if that is to be marginalised. `finish` turns each state into
    a draw: it gets the padded ln(1 + delta), the further numbers, and what the mean count adds.
    """
    total = chains * samples
    if samples < FEWEST_DRAWS or min(chains, burn_in) < 1 or not 0 <= keep <= total:
        raise InputError(
            f"samples must be at least {FEWEST_DRAWS}, chains and burn_in at least 1, and keep "
            "between 0 and the draws of all chains."
        )
    prior = target.prior
    chooser, *streams = np.random.default_rng(rng).spawn(chains + 1)
    centre = prior.padding.crop(prior.log_density(maximum)).astype(float)
    watched = np.union1d(
        chooser.integers(centre.size, size=_WATCHED_CELLS),
        np.argsort(centre, axis=None)[-_WATCHED_PEAKS:],
    )
    kept = set(np.linspace(0, total - 1, keep).round().astype(int))
    level = MeanCountError(target.posterior, maximum) if fitted_mean else None
    logarithm, density = RunningMoments(), RunningMoments()
    traces: list[Array] = []
    stored, acceptances, leaps, factors = [], [], [], []

    with progress_bar("samples") as update:
        for number, stream in enumerate(streams):
            chain = _Chain(target, maximum, stream)
            for step, (chance, leap_count) in enumerate(chain.run(burn_in, samples)):
                update((number + step / (burn_in + samples)) / chains)
                if step < burn_in:
                    continue
                x, numbers = target.unpack(chain.x)
                padded = prior.log_density(x)
                factor, offset = level.draw(chooser) if level else (1.0, 0.0)
                count = {"mean_count": factor * fitted_mean} if fitted_mean else {}
                factors.append(count | target.parameters(numbers))
                traces.append(prior.padding.crop(padded).flat[watched])
                padded = finish(padded, numbers, offset, chooser) if finish else padded + offset
                s = prior.padding.crop(padded).astype(float)
                logarithm.add(s)
                density.add(delta := np.expm1(s))
                if len(traces) - 1 in kept:
                    stored.append(delta.astype(np.float32))
                acceptances.append(chance)
                leaps.append(leap_count)

    parameters = {
        name: np.reshape([each[name] for each in factors], (chains, samples)) for name in factors[0]
    }
    draws = np.dstack([np.reshape(traces, (chains, samples, -1)), *parameters.values()])
    sizes = np.minimum(np.nan_to_num(effective_sample_size(draws), nan=1.0), total)
    ratios = np.nan_to_num(r_hat(draws), nan=np.inf)
    report = ChainReport(
        chains,
        total,
        float(np.mean(acceptances)),
        float(np.mean(leaps)),
        float(np.median(sizes)),
        float(sizes.min()),
        float(np.median(ratios)),
        float(ratios.max()),
    )
    if not report.mixed:
        warn(
            f"The chains have not mixed ({report}), so the mean and its errors cannot be trusted. "
            "Draw more samples, or use larger cells or a power-law bias."
        )
    draws = np.array(stored, np.float32).reshape(keep, *centre.shape)
    moments = density.mean, density.std, logarithm.mean, logarithm.std
    return DensityPosterior(*moments, draws, report, parameters)


class _Chain:
    """One chain. Its mass is the posterior's curvature in the least constrained tenth of cells."""

    def __init__(self, target: DensityTarget, maximum: Array, rng: np.random.Generator) -> None:
        self._target, self._rng, self._type = target, rng, maximum.dtype
        posterior, prior = target.posterior, target.prior
        data = posterior.data.curvature(prior.log_density(maximum))
        least = weight_quantile(data.weights, 0.1)
        inverse_mass = uniform_inverse(prior.gaussian.amplitude, least, maximum.real.dtype)
        root = np.sqrt(inverse_mass)
        curvature, preconditioner = posterior.linearise(data)

        # The maximum is far from every typical draw, so start from the Gaussian approximation.
        noise = np.sqrt(data.weights) * rng.standard_normal(data.weights.shape, data.weights.dtype)
        kick = self._white_modes() + prior.gaussian.transform.to_modes(noise)
        rough = ConjugateGradient(tolerance=0.05, max_iterations=200, strict=False)
        start = maximum + rough.solve(LinearSystem(curvature, kick, preconditioner)).x
        self.x = target.pack(start, target.start)
        self._value, self._gradient = target.evaluate(self.x)

        probe = self._white_modes()
        for _ in range(8):
            probe = root * curvature(root * probe / norm(probe))
        # Stability bounds a leap by the highest frequency, and the energy's error by the size.
        self._leap = min(norm(probe) ** -0.5, 1.5 * prior.space.pixel_count**-0.25)
        self._mode_inverse_mass = inverse_mass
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

    def _white_modes(self) -> Array:
        return self._target.prior.space.white_modes(self._rng).astype(self._type, copy=False)
