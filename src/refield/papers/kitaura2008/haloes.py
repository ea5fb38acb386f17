"""Galaxies with fingers of God: an N-body box whose haloes are given their virial motions."""

from dataclasses import dataclass

import numpy as np

from refield.mocks.haloes import friends_of_friends, virialise
from refield.mocks.nbody import nbody_snapshot
from refield.operators.density.survey_window import count_in_cells
from refield.papers.kitaura2008.settings import VelocityChainSettings
from refield.spaces.grid import Grid
from refield.spectra.cosmology import HUBBLE, Cosmology
from refield.spectra.peacock_dodds import bbks_spectrum
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array


@dataclass(frozen=True)
class Survey:
    """Galaxies seen from the centre of a periodic box. Their motions follow no flow model."""

    grid: Grid
    #: The density contrast of all particles.
    truth: Array
    real: Array
    apparent: Array
    #: Along the line of sight, in km/s.
    speeds: Array

    @classmethod
    def draw(
        cls, settings: VelocityChainSettings, cosmology: Cosmology, rng: np.random.Generator
    ) -> "Survey":
        box, omega = settings.box, cosmology.omega_matter
        grid = Grid((settings.cells,) * 3, box)
        mesh = Grid((settings.cells * settings.particles_per_cell_side,) * 3, box)
        snapshot = nbody_snapshot(mesh, bbks_spectrum(cosmology), rng=rng)
        positions = snapshot.positions.astype(float) % box
        velocities = snapshot.velocities(growth_rate=linear_growth_rate(omega))
        labels = friends_of_friends(positions, box, settings.linking_length * mesh.pixel[0])
        positions, velocities = virialise(
            positions, velocities, labels, box=box, omega_matter=omega, rng=rng
        )
        truth = count_in_cells(positions, grid) / settings.particles_per_cell_side**3 - 1
        chosen = rng.integers(mesh.pixel_count, size=round(settings.mean_count * grid.pixel_count))
        real = positions[chosen]
        sight = (real - box / 2) / np.linalg.norm(real - box / 2, axis=1, keepdims=True)
        speeds = np.sum(velocities[chosen] * sight, axis=1)
        return cls(grid, truth, real, (real + sight * speeds[:, None] / HUBBLE) % box, speeds)
