"""Galaxies with fingers of God: an N-body box whose haloes are given their virial motions."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from refield.mocks.nbody import nbody_snapshot
from refield.operators.density.survey_window import count_in_cells
from refield.papers.kitaura2008.settings import VelocityChainSettings
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.spectra.peacock_dodds import bbks_spectrum
from refield.spectra.velocity import HUBBLE, linear_growth_rate
from refield.support.arrays import Array

#: A halo's density over the mean.
_OVERDENSITY = 200
_FEWEST_MEMBERS = 5


def friends_of_friends(positions: Array, box: float, length: float) -> Array:
    """A label for each point of a periodic box, shared by those that steps of `length` join."""
    pairs = KDTree(positions, boxsize=box).query_pairs(length, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(positions),) * 2)
    return connected_components(links, directed=False)[1]


def virialise(
    positions: Array,
    velocities: Array,
    labels: Array,
    *,
    box: float,
    omega_matter: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Make each group an isothermal sphere about its centre of mass, with sigma^2 = G M / 2 R.

    A particle mesh finds where haloes form, but leaves them too wide and too cold.
    """
    sizes = np.bincount(labels)

    def mean(values: Array) -> Array:
        return np.stack([np.bincount(labels, x) / sizes for x in values.T], axis=1)[labels]

    anchors = positions[np.unique(labels, return_index=True)[1]][labels]
    centres = anchors + mean((positions - anchors + box / 2) % box - box / 2)
    volumes = sizes[labels, None] * box**3 / len(positions) / _OVERDENSITY
    radii = np.cbrt(3 * volumes / (4 * np.pi))
    # The mean density is 3 H^2 omega_matter / (8 pi G).
    sigma = HUBBLE * radii * np.sqrt(_OVERDENSITY * omega_matter / 4)
    directions = rng.standard_normal(positions.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    inside = (centres + radii * rng.uniform(size=radii.shape) * directions) % box
    orbits = mean(velocities) + sigma * rng.standard_normal(positions.shape)
    member = sizes[labels, None] >= _FEWEST_MEMBERS
    return np.where(member, inside, positions), np.where(member, orbits, velocities)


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
