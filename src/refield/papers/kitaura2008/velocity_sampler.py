"""Section 2.6.3: the sampler of field and velocities, which the paper outlines without a test."""

from dataclasses import dataclass, replace

import numpy as np

from refield.estimators.density.linear import least_squares_density
from refield.estimators.density.real_space import RealSpaceChain, sample_real_space
from refield.io.records import Record
from refield.operators.density.redshift_space import FlowModel
from refield.operators.density.survey_window import cell_of, count_in_cells
from refield.papers.claims import AS_PRINTED, Cause, Claim, Runs
from refield.papers.kitaura2008.haloes import Survey
from refield.papers.kitaura2008.settings import VelocityChainSettings
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spectra.cells import cell_power
from refield.spectra.cosmology import HUBBLE, Cosmology
from refield.spectra.peacock_dodds import peacock_dodds_spectrum
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array, divide_or_zero
from refield.validation.metrics import correlation, quadrupole

_BANDS = 6
# In h/Mpc. Infall sets the quadrupole below the first, and virial motions above the second.
_INFALL, _FINGERS = 0.2, 0.35
_NO_FLOW, _WEIGHTED = "random velocities without the flow", "with refield's density weight"


def printed_sampler(
    apparent: Array,
    grid: Grid,
    power: Array,
    flow: FlowModel,
    *,
    samples: int,
    burn_in: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Eqs. 53 to 57 in a uniform periodic survey: the mean counts, and the last positions.

    Each velocity is drawn from the Gaussian of the cell where its galaxy now is.
    """
    size, positions, total = np.array(grid.size[::-1]), apparent, np.zeros(grid.shape)
    sight = (apparent - size / 2) / np.linalg.norm(apparent - size / 2, axis=1, keepdims=True)
    mean_count = len(apparent) / grid.pixel_count
    gain = power / (power + grid.pixel_volume / mean_count)
    for sweep in range(burn_in + samples):
        counts = count_in_cells(positions, grid)
        total += counts * (sweep >= burn_in)
        scatter = np.sqrt(gain / mean_count) * grid.white_modes(rng)
        delta = grid.to_field(gain * grid.to_modes(counts / mean_count - 1) + scatter)
        cells = cell_of(positions, grid)
        speeds = np.einsum("ag,ga->g", flow.velocity(delta, grid).reshape(3, -1)[:, cells], sight)
        speeds += flow.scatter(delta).ravel()[cells] * rng.standard_normal(cells.size)
        positions = (apparent - sight * speeds[:, None] / HUBBLE) % size
    return total / samples, positions


def anisotropy(positions: Array, grid: Grid, bands: Bands) -> Array:
    """P_2 / P_0 of galaxies seen from the centre of the box, without their shot noise."""
    counts = count_in_cells(positions, grid)
    delta = counts / counts.mean() - 1
    sight = np.array(np.broadcast_arrays(*grid.coordinates()))[::-1] - grid.size[0] / 2
    monopole = measure_spectrum(delta, grid, bands).power - grid.pixel_volume / counts.mean()
    return divide_or_zero(quadrupole(delta, grid, bands, sight), monopole)


@dataclass(frozen=True)
class _Problem:
    settings: VelocityChainSettings
    survey: Survey
    power: Array
    flow: FlowModel
    bands: Bands

    @classmethod
    def draw(
        cls, settings: VelocityChainSettings, cosmology: Cosmology, rng: np.random.Generator
    ) -> "_Problem":
        survey = Survey.draw(settings, cosmology, rng)
        grid, flow = survey.grid, settings.model_dump(include={"dispersion", "index", "smoothing"})
        return cls(
            settings,
            survey,
            cell_power(grid, peacock_dodds_spectrum(cosmology)),
            FlowModel(growth_rate=linear_growth_rate(cosmology.omega_matter), **flow),
            Bands(np.linspace(1.5 * grid.fundamental, grid.nyquist, _BANDS + 1)),
        )

    def filtered(self, positions: Array) -> Array:
        grid = self.survey.grid
        return least_squares_density(count_in_cells(positions, grid), grid, self.power).delta

    def printed(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mean map and the last positions of the paper's sampler."""
        survey, length = self.survey, self.settings.model_dump(include={"samples", "burn_in"})
        grid = survey.grid
        counts, moved = printed_sampler(
            survey.apparent, grid, self.power, self.flow, rng=rng, **length
        )
        gain = self.power / (self.power + grid.pixel_volume / counts.mean())
        return grid.transform(gain).convolve(counts / counts.mean() - 1), moved

    def distortions(self, field: Array, positions: Array, suffix: str = "") -> dict[str, float]:
        """The quadrupole beyond that of real space, on large and small scales; and the map's r."""
        grid, bands = self.survey.grid, self.bands
        k = bands.average(grid, grid.wavenumbers)
        excess = anisotropy(positions, grid, bands) - anisotropy(self.survey.real, grid, bands)
        parts = {"infall": excess[k < _INFALL], "fingers": excess[k > _FINGERS]}
        measures = {key + suffix: x.mean() if x.size else np.nan for key, x in parts.items()}
        return measures | {"r" + suffix: correlation(field, self.survey.truth)}

    def weighted(self, rng: np.random.Generator, chains: int) -> RealSpaceChain:
        """Refield's sampler."""
        survey = self.survey
        options = self.settings.model_dump(include={"samples", "burn_in", "solver"})
        return sample_real_space(
            survey.apparent,
            survey.grid,
            self.power,
            flow=self.flow,
            chains=chains,
            rng=rng,
            **options,
        )


def velocity_chain(
    *, settings: VelocityChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    problem = _Problem.draw(settings, cosmology, rng)
    survey, bands, chain = problem.survey, problem.bands, problem.weighted(rng, chains=2)
    grid, truth = survey.grid, survey.truth
    monopole = measure_spectrum(truth, grid, bands)
    record = {"box": settings.box, "k": monopole.k, "truth": truth, "r_hat": chain.r_hat.max()}
    record["velocity_correlation"] = correlation(chain.velocities, survey.speeds)
    for name, (field, positions) in {
        "real": (problem.filtered(survey.real), survey.real),
        "apparent": (problem.filtered(survey.apparent), survey.apparent),
        "printed": problem.printed(rng),
        "moved": (chain.mean, chain.positions[0]),
    }.items():
        cross, auto = (measure_spectrum(field, grid, bands, other=o).power for o in (truth, field))
        record |= {name: field, f"{name}_quadrupole": anisotropy(positions, grid, bands)}
        record[f"{name}_coherence"] = cross / np.sqrt(auto * monopole.power)
        if name in ("apparent", "printed"):
            record |= problem.distortions(field, positions, "_before" if name == "apparent" else "")
    return record


def trial(
    *, velocity_chain: VelocityChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    problem = _Problem.draw(velocity_chain, cosmology, rng)
    apparent = problem.survey.apparent
    before = problem.distortions(problem.filtered(apparent), apparent, "_before")
    yield AS_PRINTED, before | problem.distortions(*problem.printed(rng))

    still = replace(problem, flow=replace(problem.flow, growth_rate=0.0))
    scattered = problem.distortions(*still.printed(rng))
    yield _NO_FLOW, scattered | {"r_scattered": scattered["r"]}
    chain = problem.weighted(rng, chains=1)
    weighted = problem.distortions(chain.mean, chain.positions[0])
    yield _WEIGHTED, weighted | {f"{key}_weighted": x for key, x in weighted.items()}


_NO_WEIGHT = "eq. 57 draws a velocity wherever it puts the galaxy, whatever the density there"
CLAIMS = [
    Claim(
        item="Section 2.6.3",
        claim="Sampling velocities corrects the linear redshift distortions",
        paper_value="outlined, without a test",
        rule=f"below {_INFALL} h/Mpc, the excess of P2 / P0 over that in real space halves",
        holds=lambda m: abs(m["infall"]) < m["infall_before"] / 2,
        measured="on large scales, the excess of P2 / P0 over that in real space goes from "
        "{infall_before:+.2f} to {infall:+.2f}",
        note="Refield's sampler, which weights by the density, leaves {infall_weighted:+.2f}. The "
        "map's correlation with the truth goes from {r_before:.2f} to {r:.2f}, and to "
        "{r_scattered:.2f} with random velocities alone.",
        control=_NO_FLOW,
        cause=Cause(_NO_WEIGHT, run=_WEIGHTED),
        exhibit="velocity_sampler",
        kind="extension",
    ),
    Claim(
        item="Section 2.6.3",
        claim="Sampling velocities corrects the fingers of God",
        paper_value="outlined, without a test",
        rule=f"above {_FINGERS} h/Mpc, the negative excess of P2 / P0 halves",
        holds=lambda m: (
            abs(m["fingers"]) < -m["fingers_before"] / 2 if m["fingers_before"] < 0 else None
        ),
        measured="on small scales, the excess of P2 / P0 over that in real space goes from "
        "{fingers_before:+.2f} to {fingers:+.2f}",
        note="Refield's sampler leaves {fingers_weighted:+.2f}.",
        control=_NO_FLOW,
        cause=Cause(
            f"{_NO_WEIGHT}, and so scatters it a second time. Weighted by the density, the fingers "
            "shrink instead of growing",
            run=_WEIGHTED,
            shown_by=lambda m: m["fingers_before"] < m["fingers"] < -m["fingers_before"],
        ),
        exhibit="velocity_sampler",
        kind="extension",
    ),
]
