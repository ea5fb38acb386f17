"""Section 2.6.2: the sampler of field and spectrum, which the paper outlines without a test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from refield.estimators.bandpowers.gibbs import SpectrumChain, sample_spectrum
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.papers.claims import AS_PRINTED, Claim, Runs
from refield.papers.kitaura2008.cases import radius, scaled_power
from refield.papers.kitaura2008.settings import SpectrumChainSettings
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array

_RUNS: dict[str, dict[str, Any]] = {
    "flat": {},
    "jeffreys": {"prior": "jeffreys"},
    "plain": {"rescale": False},
}
_RAW = "the spectrum of the raw data"
_ENDS = (0.025, 0.975)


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

    def sample(self, rng: np.random.Generator, **options: Any) -> SpectrumChain:
        options = (
            self.settings.model_dump(include={"noise", "samples", "burn_in", "solver"}) | options
        )
        mask = radius(self.grid) < 1
        return sample_spectrum(
            self.data, self.grid, self.power, self.bands, mask=mask, rng=rng, **options
        )

    def raw_intervals(self) -> Array:
        """The amplitudes' intervals, if the data in the footprint were taken for the field."""
        mask = radius(self.grid) < 1
        raw = measure_spectrum(self.data * mask, self.grid, self.bands)
        amplitudes = raw.power / mask.mean() / self.bands.average(self.grid, self.power)
        modes = raw.counts * mask.mean()
        return np.array([amplitudes * modes / chdtri(modes, end) for end in _ENDS])


def _coverage(low: Array, high: Array) -> dict[str, float]:
    return {"held": float(np.mean((low < 1) & (high > 1))), "narrowest": np.min(high / low)}


def _measures(chain: SpectrumChain) -> dict[str, float]:
    sweeps = chain.amplitudes[..., 0].size / chain.effective_samples.min()
    return _coverage(*np.quantile(chain.amplitudes, _ENDS, axis=(0, 1))) | {"sweeps": sweeps}


def spectrum_chain(
    *, settings: SpectrumChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    problem = _Problem.draw(settings, cosmology, rng)
    grid, bands = problem.grid, problem.bands
    record: dict[str, Any] = {"k": bands.average(grid, grid.wavenumbers)}
    record["truth"] = bands.average(grid, problem.power)
    record["noise"] = np.array(settings.noise**2 * grid.pixel_volume)
    for name, options in _RUNS.items():
        chain = problem.sample(rng, **options)
        record |= {name: chain.amplitudes, f"{name}_effective": chain.effective_samples}
        if name == "plain":
            record |= _measures(chain)
    return record


def trial(
    *, spectrum_chain: SpectrumChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    problem = _Problem.draw(spectrum_chain, cosmology, rng)
    yield AS_PRINTED, _measures(problem.sample(rng, rescale=False))
    yield _RAW, _coverage(*problem.raw_intervals())


CLAIMS = [
    Claim(
        item="Section 2.6.2",
        claim="Gibbs sampling of field and spectrum recovers the power spectrum",
        paper_value="outlined, without a test",
        rule="the 95% interval holds the truth in 70% of the bands, and the narrowest spans "
        "under a factor of 5",
        holds=lambda m: m["held"] >= 0.7 and m["narrowest"] < 5,
        measured="the 95% interval holds the true power in {held.mean:.0%} of the bands, and the "
        "narrowest spans a factor of {narrowest:.1f}",
        note="The band that mixes most slowly needs {sweeps:.0f} steps for an independent sample. "
        "The figure shows how refield's rescaling move shortens that.",
        control=_RAW,
        exhibit="spectrum_sampler",
        kind="extension",
    ),
]
