"""Section 2.6.2: the sampler of field and spectrum, which the paper outlines without a test."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.estimators.bandpowers.gibbs import SpectrumChain, sample_spectrum
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.papers.claims import AS_PRINTED, Cause, Claim, Runs
from refield.papers.kitaura2008.cases import radius, scaled_power
from refield.papers.kitaura2008.settings import SpectrumChainSettings
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array

_RUNS: dict[str, dict[str, Any]] = {
    "flat": {},
    "jeffreys": {"prior": "jeffreys"},
    "plain": {"rescale": False},
}
_RESCALED, _NOISY = "with refield's rescaling move", "noise overstated ten times"
_TRIPLED = "data three times too large"


@dataclass(frozen=True)
class _Problem:
    """A field of unit variance, seen with uniform noise in a round footprint."""

    settings: SpectrumChainSettings
    grid: Grid
    power: Array
    bands: Bands
    data: Array

    @classmethod
    def draw(
        cls, settings: SpectrumChainSettings, cosmology: Cosmology, rng: np.random.Generator
    ) -> "_Problem":
        grid = Grid((settings.pixels,) * 2, settings.box)
        power = scaled_power(grid, cosmology, 1.0)
        edges = np.geomspace(2.5 * grid.fundamental, 1.001 * grid.wavenumbers.max(), settings.bands)
        noise = settings.noise * rng.standard_normal(grid.shape)
        data = gaussian_field(grid, power, rng=rng) + noise
        return cls(settings, grid, power, Bands([0, *edges]), data)

    def sample(
        self, rng: np.random.Generator, *, gain: float = 1.0, **options: Any
    ) -> SpectrumChain:
        options = (
            self.settings.model_dump(include={"noise", "samples", "burn_in", "solver"}) | options
        )
        mask = radius(self.grid) < 1
        return sample_spectrum(
            gain * self.data, self.grid, self.power, self.bands, mask=mask, rng=rng, **options
        )


def spectrum_chain(
    *, settings: SpectrumChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    problem = _Problem.draw(settings, cosmology, rng)
    grid, bands = problem.grid, problem.bands
    record = {"k": bands.average(grid, grid.wavenumbers)}
    record["truth"] = bands.average(grid, problem.power)
    record["noise"] = np.array(settings.noise**2 * grid.pixel_volume)
    for name, options in _RUNS.items():
        chain = problem.sample(rng, **options)
        record |= {name: chain.amplitudes, f"{name}_effective": chain.effective_samples}
    return record


def trial(
    *, spectrum_chain: SpectrumChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    problem = _Problem.draw(spectrum_chain, cosmology, rng)

    def measure(chain: SpectrumChain) -> dict[str, float]:
        low, high = np.quantile(chain.amplitudes, [0.025, 0.975], axis=(0, 1))
        sweeps = chain.amplitudes[..., 0].size / chain.effective_samples.min()
        return {
            "held": np.mean((low < 1) & (high > 1)),
            "narrowest": np.min(high / low),
            "sweeps": sweeps,
        }

    yield AS_PRINTED, measure(problem.sample(rng, rescale=False))
    rescaled = measure(problem.sample(rng))
    yield _RESCALED, rescaled | {"rescaled_sweeps": rescaled["sweeps"]}
    yield _TRIPLED, measure(problem.sample(rng, rescale=False, gain=3))
    yield _NOISY, measure(problem.sample(rng, rescale=False, noise=10 * spectrum_chain.noise))


CLAIMS = [
    Claim(
        item="Section 2.6.2",
        claim="Gibbs sampling of field and spectrum recovers the power spectrum",
        paper_value="outlined only",
        rule="the 95% interval holds the truth in 70% of the bands, and the narrowest spans "
        "under a factor of 5",
        holds=lambda m: m["held"] >= 0.7 and m["narrowest"] < 5,
        measured="it holds the truth in {held.mean:.0%} of the bands; the narrowest spans a factor "
        "of {narrowest:.1f}",
        control=_TRIPLED,
        exhibit="spectrum_sampler",
        kind="extension",
    ),
    Claim(
        item="Section 2.6.1",
        claim="Plain Gibbs steps sample the spectrum efficiently",
        paper_value="efficient, without a test",
        rule="every band gets an independent sample in 20 sweeps",
        holds=lambda m: m["sweeps"] < 20,
        measured="the slowest band takes {sweeps:.0f} sweeps",
        note="With refield's rescaling move it takes {rescaled_sweeps:.1f}.",
        control=_NOISY,
        cause=Cause(
            "the field and its spectrum hold each other in place, and move faster together",
            run=_RESCALED,
        ),
        exhibit="spectrum_sampler",
        kind="extension",
    ),
]
