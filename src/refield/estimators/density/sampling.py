"""Running chains on a lognormal density: its moments, and how well they mixed."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from refield.operators.density.joint_posterior import BANDS, DensityTarget
from refield.operators.density.lognormal_posterior import LognormalPosterior
from refield.sampling.band_samples import BandSamples
from refield.sampling.diagnostics import (
    effective_sample_size,
    has_mixed,
    r_hat,
    warn_if_unmixed,
)
from refield.sampling.driver import Chains, Checkpoint, Draw, State, check_lengths, run_chains
from refield.sampling.dynamics import Dynamics, Hamiltonian, Langevin
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.spectra.evaluate import mode_power
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject
from refield.support.sampling import RunningMoments

# Under half of the rate that the steps are tuned for, the tuning has failed.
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
        return self.acceptance >= _LOW_ACCEPTANCE and has_mixed(
            self.r_hat,
            self.highest_r_hat,
            count=_WATCHED_CELLS + _WATCHED_PEAKS,
            chains=self.chains,
            length=self.draws / self.chains,
        )

    @property
    def header(self) -> dict[str, float]:
        """The cards that record it in a result."""
        cards = {"NSAMPLES": self.draws, "ACCEPT": self.acceptance}
        cards |= {"ESS": self.effective_samples, "ESSMIN": self.least_effective_samples}
        return cards | {"RHAT": self.r_hat, "RHATMAX": self.highest_r_hat}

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
    #: The draws of the spectrum of delta, if it was sampled.
    spectrum: BandSamples | None = field(default=None, repr=False)


class Finish(Protocol):
    """What a draw holds beside the density."""

    def start(self) -> State:
        """What it adds to the first state of a chain."""

    def draw(
        self, state: State, s: Array, offset: Array | float, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Further arrays to average, from the padded ln(1 + delta) and what the mean count adds.

        One that is named ``delta`` takes the place of the draw's own.
        """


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
    finish: Finish | None = None,
    problem: Sequence[Any],
    correction: str = "",
    checkpoint: Checkpoint | str | os.PathLike[str] | None,
    rng: np.random.Generator | None,
) -> tuple[DensityPosterior, Chains]:
    """Run chains around the white modes `maximum`; see `LognormalFit.sample_posterior`.

    `fitted_mean` is the mean count, if that is to be marginalised. `problem` and `correction`
    are as for `run_chains`, which also gives the second result.
    """
    total = chains * samples
    check_lengths(samples, burn_in, chains, keep)
    if burn_in < 1:
        raise InputError("These chains tune themselves in the burn-in, so burn_in must be above 0.")
    # The states between draws count too, unless the moments are to be those of the kept draws.
    between = not adjusted and keep < total
    dynamics = (Hamiltonian if adjusted else Langevin)(target, maximum, burn_in)
    kernel = _DensityKernel(target, maximum, dynamics, burn_in, fitted_mean, between, finish)
    bands = [target.spectrum.bands.edges] if target.spectrum else []
    run = run_chains(
        kernel,
        problem=[*problem, adjusted, *bands],
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        keep=keep,
        correction=correction,
        checkpoint=checkpoint,
        rng=rng,
    )

    acceptance, steps = run.trace[..., 0], run.trace[..., 1]
    amplitudes, watched = np.split(run.trace[..., 2:], [kernel.band_count], axis=-1)
    parameters = {name: watched[..., n].copy() for n, name in enumerate(kernel.parameters)}
    sizes = np.minimum(np.nan_to_num(effective_sample_size(watched), nan=1.0), total)
    ratios = np.nan_to_num(r_hat(watched), nan=np.inf)
    report = ChainReport(
        chains,
        total,
        float(acceptance.mean()),
        float(steps.mean()),
        float(np.median(sizes)),
        float(sizes.min()),
        float(np.median(ratios)),
        float(ratios.max()),
    )
    if not report.mixed:
        warn(
            f"The chains have not mixed ({report}), so the mean and its errors cannot be trusted. "
            "Draw more samples, or use larger cells; for galaxies, a power-law bias helps too."
        )
    moments = run.mean["delta"], run.std["delta"], run.mean["log"], run.std["log"]
    kept = np.array(run.kept, np.float32).reshape(keep, *moments[0].shape)
    spectrum = None
    if sampled := target.spectrum:
        space, average = target.prior.space, sampled.bands.average
        k, power = (
            average(space, x) for x in (space.wavenumbers, mode_power(space, target.prior.given))
        )
        spectrum = BandSamples(sampled.bands, k, amplitudes.copy(), power)
        if report.mixed:
            warn_if_unmixed(amplitudes, "band powers")
    return DensityPosterior(*moments, kept, report, parameters, spectrum), run


class _DensityKernel:
    """Its trace holds the acceptance, the steps, any band powers, `parameters`, and some cells."""

    def __init__(
        self,
        target: DensityTarget,
        maximum: Array,
        dynamics: Dynamics,
        burn_in: int,
        fitted_mean: float | None,
        between: bool,
        finish: Finish | None,
    ) -> None:
        self._target, self._dynamics, self._finish = target, dynamics, finish
        self._burn_in, self._between, self._fitted_mean = burn_in, between, fitted_mean
        self._level = _MeanCountScatter(target.posterior, maximum) if fitted_mean else None
        self._centre = centre = target.prior.padding.crop(target.prior.log_density(maximum))
        self._watched = np.union1d(
            np.random.default_rng(0).integers(centre.size, size=_WATCHED_CELLS),
            np.argsort(centre, axis=None)[-_WATCHED_PEAKS:],
        )
        self.parameters = list(self._parameters(1.0, np.zeros(target.nuisance_count)))
        self.band_count = len(target.spectrum.bands) if target.spectrum else 0

    def start(self, rng: np.random.Generator) -> State:
        return self._dynamics.start(rng) | (self._finish.start() if self._finish else {})

    def step(self, state: State, number: int, rng: np.random.Generator) -> Draw | None:
        target, crop = self._target, self._target.prior.padding.crop
        if number < self._burn_in - 1:
            self._dynamics.advance(state, number, rng)
            return None
        # The last step of the burn-in is made in full, so that `finish` settles too.
        sums = _Sums(self._centre)
        watch = (lambda s: sums.add(crop(s))) if self._between else None
        chance, steps = self._dynamics.advance(state, number, rng, watch)
        padded, nuisance = target.log_density(state["x"]), target.unpack(state["x"])[1]
        power, amplitudes = None, np.zeros(0)
        if target.spectrum:
            power = target.spectrum.power_of_delta(nuisance[BANDS])
            amplitudes = target.spectrum.amplitudes(power)
        factor, offset = self._level.draw(power, rng) if self._level else (1.0, 0.0)
        others = self._finish.draw(state, padded, offset, rng) if self._finish else {}
        s = crop(padded + offset).astype(float)
        delta = others["delta"] if "delta" in others else np.expm1(s)
        averaged: Mapping[str, Array | RunningMoments] = {"log": s, "delta": delta}
        if self._between and chance:  # The states on the way to an unstable draw are dropped.
            averaged = sums.moments(crop(np.asarray(offset)) if self._level else 0.0)
        parameters = self._parameters(factor, nuisance).values()
        cells = crop(padded).flat[self._watched]
        trace = np.concatenate([[chance, steps, *amplitudes, *parameters], cells])
        return Draw(trace, {**averaged, **others}, lambda: delta.astype(np.float32))

    def _parameters(self, factor: float, nuisance: Array) -> dict[str, float]:
        count = {"mean_count": factor * self._fitted_mean} if self._fitted_mean else {}
        return count | self._target.parameters(nuisance)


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
        #: What a unit of power in each mode adds to the variance of the survey's mean density.
        self._window = np.abs(prior.space.to_modes(window)) ** 2 / prior.space.pixel_volume
        self._shot_noise = 1 / total
        self._given = self._variance(prior.spectrum.requested)

    def _variance(self, power: Array) -> float:
        return math.log1p(max(np.sum(self._window * power, dtype=float), 0) + self._shot_noise)

    def draw(self, power: Array | None, rng: np.random.Generator) -> tuple[float, Array]:
        """The true mean count over the fitted one, and what that adds to ln(1 + delta).

        `power` is the spectrum of delta, if that is not the given one.
        """
        variance = self._given if power is None else self._variance(power)
        excess = rng.normal(-variance / 2, math.sqrt(variance))
        return math.exp(-excess), excess * self.response


class _Sums:
    """Sums of ln(1 + delta), of delta and of their squares, over the states of one trajectory.

    They are taken about a centre, so that the states' own precision is enough.
    """

    def __init__(self, centre: Array) -> None:
        self._centre, self._count = centre, 0
        self._sums = np.zeros((4, *centre.shape), centre.dtype)

    def add(self, s: Array) -> None:
        change = s - self._centre
        self._sums[0] += change
        self._sums[1] += change**2
        np.exp(change, out=change)
        change -= 1
        self._sums[2] += change
        self._sums[3] += change**2
        self._count += 1

    def moments(self, offset: Array | float) -> dict[str, RunningMoments]:
        """Those of the states, with `offset` added to the ln(1 + delta) of each."""
        count, centre = self._count, self._centre + offset
        log_mean, mean = self._sums[::2] / count
        log_squares = (self._sums[1] - count * log_mean**2).clip(0)
        squares = (self._sums[3] - count * mean**2).clip(0)
        level = np.exp(centre, dtype=float)
        return {
            "log": RunningMoments(count, np.add(centre, log_mean, dtype=float), log_squares),
            "delta": RunningMoments(count, level * (1 + mean) - 1, level**2 * squares),
        }
