"""Section 2.6: the two samplers, which the paper outlines without a test."""

from typing import Any

import numpy as np

from refield.estimators.bandpowers.gibbs import sample_spectrum
from refield.estimators.density.linear import least_squares_density
from refield.estimators.density.real_space import sample_real_space
from refield.estimators.density.sight_lines import FlowModel
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.mocks.nbody import nbody_snapshot
from refield.operators.density.survey_window import count_in_cells
from refield.papers.kitaura2008.cases import radius, scaled_power
from refield.papers.kitaura2008.settings import SpectrumChainSettings, VelocityChainSettings
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spectra.cells import cell_power
from refield.spectra.cosmology import Cosmology
from refield.spectra.peacock_dodds import bbks_spectrum, peacock_dodds_spectrum
from refield.spectra.velocity import HUBBLE, linear_growth_rate
from refield.validation.metrics import correlation, quadrupole

_RUNS: dict[str, dict[str, Any]] = {
    "flat": {},
    "jeffreys": {"prior": "jeffreys"},
    "plain": {"rescale": False},
}
_QUADRUPOLE_BANDS = 6


def spectrum_chain(
    *, settings: SpectrumChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    grid = Grid((settings.pixels,) * 2, settings.box)
    power = scaled_power(grid, cosmology, 1.0)
    edges = np.geomspace(2.5 * grid.fundamental, 1.001 * grid.wavenumbers.max(), settings.bands)
    bands = Bands([0, *edges])
    data = gaussian_field(grid, power, rng=rng) + settings.noise * rng.standard_normal(grid.shape)
    record = {"k": bands.average(grid, grid.wavenumbers), "truth": bands.average(grid, power)}
    record["noise"] = np.array(settings.noise**2 * grid.pixel_volume)
    for name, options in _RUNS.items():
        chain = sample_spectrum(
            data,
            grid,
            power,
            bands,
            noise=settings.noise,
            mask=radius(grid) < 1,
            samples=settings.samples,
            burn_in=settings.burn_in,
            solver=settings.solver,
            rng=rng,
            **options,
        )
        record |= {name: chain.amplitudes, f"{name}_effective": chain.effective_samples}
    return record


def velocity_chain(
    *, settings: VelocityChainSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    """Galaxies are particles of an N-body run, so their motions owe nothing to the flow model."""
    grid = Grid((settings.cells,) * 3, settings.box)
    mesh = Grid((settings.cells * settings.particles_per_cell_side,) * 3, settings.box)
    snapshot = nbody_snapshot(mesh, bbks_spectrum(cosmology), rng=rng)
    growth_rate = linear_growth_rate(cosmology.omega_matter)
    per_cell = settings.particles_per_cell_side**3
    truth = count_in_cells(snapshot.positions, grid) / per_cell - 1
    chosen = rng.integers(mesh.pixel_count, size=round(settings.mean_count * grid.pixel_count))
    real = snapshot.positions[chosen].astype(float)
    offsets = real - settings.box / 2
    sight = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    speeds = np.sum(snapshot.velocities(growth_rate=growth_rate)[chosen] * sight, axis=1)
    apparent = (real + sight * speeds[:, None] / HUBBLE) % settings.box

    power = cell_power(grid, peacock_dodds_spectrum(cosmology))
    flow = settings.model_dump(include={"dispersion", "index", "smoothing"})
    chain = sample_real_space(
        apparent,
        grid,
        power,
        flow=FlowModel(growth_rate=growth_rate, **flow),
        samples=settings.samples,
        burn_in=settings.burn_in,
        solver=settings.solver,
        rng=rng,
    )
    bands = Bands(np.linspace(1.5 * grid.fundamental, grid.nyquist, _QUADRUPOLE_BANDS + 1))
    directions = np.array(np.broadcast_arrays(*grid.coordinates()))[::-1] - settings.box / 2
    monopole = measure_spectrum(truth, grid, bands)
    record = {"box": settings.box, "k": monopole.k, "truth": truth, "r_hat": chain.r_hat.max()}
    record["velocity_correlation"] = correlation(chain.velocities, speeds)
    for name, positions in (("real", real), ("apparent", apparent), ("moved", chain.positions[0])):
        counts = count_in_cells(positions, grid)
        anisotropy = quadrupole(counts / counts.mean() - 1, grid, bands, directions)
        field = chain.mean if name == "moved" else least_squares_density(counts, grid, power).delta
        cross, auto = (measure_spectrum(field, grid, bands, other=o).power for o in (truth, field))
        record |= {name: field, f"{name}_quadrupole": anisotropy / monopole.power}
        record[f"{name}_coherence"] = cross / np.sqrt(auto * monopole.power)
    return record
