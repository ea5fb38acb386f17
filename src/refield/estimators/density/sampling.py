"""Running chains on a lognormal density: its moments, and how well they mixed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from refield.estimators.chain_diagnostics import FEWEST_DRAWS, effective_sample_size, r_hat
from refield.estimators.density.hamiltonian import HamiltonianChain, LangevinChain
from refield.operators.density.joint_posterior import DensityTarget
from refield.operators.density.lognormal_posterior import LognormalPosterior, precise_square
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject
from refield.support.progress import progress_bar

_LOW_ACCEPTANCE = 0.4
_WATCHED_CELLS = 500
_WATCHED_PEAKS = 20


@dataclass(frozen=True)
class ChainReport(PublicObject):
    """How well the chains mixed, judged on 500 random cells, 20 peaks and any parameters."""

    chains: int
    #: The draws of all chains together.
    draws: int
    #: The mean chance of a move; without a Metropolis test, the share of moves that were stable.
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
class DensityPosterior(PublicObject):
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


def sample_density(
    target: DensityTarget,
    maximum: Array,
    *,
    fitted_mean: float | None,
    samples: int,
    chains: int,
    burn_in: int,
    keep: int,
    adjusted: bool = True,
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
    crop = prior.padding.crop
    centre = crop(prior.log_density(maximum))
    watched = np.union1d(
        chooser.integers(centre.size, size=_WATCHED_CELLS),
        np.argsort(centre, axis=None)[-_WATCHED_PEAKS:],
    )
    kept = set(np.linspace(0, total - 1, keep).round().astype(int))
    level = _MeanCountScatter(target.posterior, maximum) if fitted_mean else None
    # The states between draws count too, unless the moments are to be those of the kept draws.
    sums, between = _Sums(centre), not adjusted and keep < total
    traces, stored, acceptances, leaps, factors = [], [], [], [], []

    with progress_bar("samples") as update:
        for number, stream in enumerate(streams):
            chain = (HamiltonianChain if adjusted else LangevinChain)(target, maximum, stream)
            if between and isinstance(chain, LangevinChain):
                chain.watch = lambda s: sums.add(crop(s))
            for step, (chance, leap_count) in enumerate(chain.run(burn_in, samples)):
                update((number + step / (burn_in + samples)) / chains)
                if step < burn_in:
                    continue
                x, numbers = target.unpack(chain.x)
                padded = prior.log_density(x)
                factor, offset = level.draw(chooser) if level else (1.0, 0.0)
                count = {"mean_count": factor * fitted_mean} if fitted_mean else {}
                factors.append(count | target.parameters(numbers))
                traces.append(crop(padded).flat[watched])
                s = crop(finish(padded, numbers, offset, chooser) if finish else padded + offset)
                if between and chance:
                    sums.close(crop(np.asarray(offset)) if level else 0.0)
                else:
                    sums.drop()  # Any states on the way were those of an unstable draw.
                    sums.add(s)
                    sums.close(0.0)
                if len(traces) - 1 in kept:
                    stored.append(np.expm1(s).astype(np.float32))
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
    return DensityPosterior(*sums.moments(), draws, report, parameters)


class _MeanCountScatter:
    """What it adds to the errors that the mean count comes from the same galaxies.

    Counts cannot tell the mean count from the survey's own mean density. That is drawn with the
    variance that the spectrum gives it, and the field follows as it would follow a change of the
    mean count. For a Gaussian field this is exact. The lognormal posterior of the mean count is not
    used: it holds the mean of ln(1 + delta) to the prior's, and so gives a survey that is not quite
    lognormal a false mean density.
    """

    def __init__(self, posterior: LognormalPosterior, maximum: Array) -> None:
        prior, data = posterior.prior, posterior.data
        s = prior.log_density(maximum)
        curvature, expected = data.curvature(s), data.predict(s)
        force = np.sqrt(curvature.weights * expected).astype(s.dtype)
        product, preconditioner = posterior.linearise(curvature)
        system = LinearSystem(product, prior.gaussian.transform.to_modes(force), preconditioner)
        solver = ConjugateGradient(tolerance=0.01, max_iterations=200, strict=False)
        #: The change of ln(1 + delta) for each e-fold by which the mean count is lower.
        self.response = prior.gaussian.field(solver.solve(system).x)
        total = expected.sum(dtype=float)
        window = data.exposure * (force.sum(dtype=float) / total / data.exposure.sum(dtype=float))
        amplitude = np.sqrt(prior.spectrum.requested / prior.space.pixel_volume)
        self.variance = math.log1p(
            precise_square(amplitude * prior.space.to_modes(window)) + 1 / total
        )

    def draw(self, rng: np.random.Generator) -> tuple[float, Array]:
        """The true mean count over the fitted one, and what that adds to ln(1 + delta)."""
        excess = rng.normal(-self.variance / 2, math.sqrt(self.variance))
        return math.exp(-excess), excess * self.response


class _Sums:
    """Running sums of ln(1 + delta), of delta and of their squares, taken about a centre.

    States wait in a second set of sums until their draw has turned out stable.
    """

    def __init__(self, centre: Array) -> None:
        self._centre, self._count = centre, 0
        self._totals = np.zeros((4, *centre.shape))
        self._recent = np.zeros((4, *centre.shape), centre.dtype)
        self._added, self._work = 0, np.empty((2, *centre.shape), centre.dtype)

    def add(self, s: Array) -> None:
        change, square = self._work
        np.subtract(s, self._centre, out=change)
        self._recent[0] += change
        self._recent[1] += np.multiply(change, change, out=square)
        np.exp(change, out=change)
        change -= 1
        self._recent[2] += change
        self._recent[3] += np.multiply(change, change, out=square)
        self._added += 1

    def close(self, offset: Array | float) -> None:
        """Count the recent states, with `offset` added to the ln(1 + delta) of each."""
        (a, aa, b, bb), count = self._recent, self._added
        if np.any(offset):
            gain = np.expm1(offset)
            aa += offset * (2 * a + count * offset)
            a += count * offset
            bb *= (1 + gain) ** 2
            b *= 1 + gain
            bb += gain * (2 * b + count * gain)
            b += count * gain
        self._totals += self._recent
        self._count += count
        self.drop()

    def drop(self) -> None:
        """Forget the recent states."""
        if self._added:
            self._recent[...], self._added = 0, 0

    def moments(self) -> tuple[Array, Array, Array, Array]:
        """The mean and standard deviation of delta, and those of ln(1 + delta)."""
        means = self._totals[::2] / self._count
        spreads = np.sqrt((self._totals[1::2] - self._count * means**2).clip(0) / (self._count - 1))
        level = np.exp(self._centre, dtype=float)
        return level * (1 + means[1]) - 1, level * spreads[1], self._centre + means[0], spreads[0]
