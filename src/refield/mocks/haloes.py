"""Finding the haloes of a particle-mesh run, and giving them their virial motions."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from refield.spectra.cosmology import HUBBLE
from refield.support.arrays import Array

#: A halo's density over the mean.
_OVERDENSITY = 200
_FEWEST_MEMBERS = 5


def friends_of_friends(positions: Array, box: Array | float, length: float) -> Array:
    """A label for each point of a periodic box, shared by those that steps of `length` join."""
    pairs = KDTree(positions, boxsize=box).query_pairs(length, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(positions),) * 2)
    return connected_components(links, directed=False)[1]


def virialise(
    positions: Array,
    velocities: Array,
    labels: Array,
    *,
    box: Array | float,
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
    volumes = sizes[labels, None] * np.prod(np.broadcast_to(box, 3)) / len(positions) / _OVERDENSITY
    radii = np.cbrt(3 * volumes / (4 * np.pi))
    # The mean density is 3 H^2 omega_matter / (8 pi G).
    sigma = HUBBLE * radii * np.sqrt(_OVERDENSITY * omega_matter / 4)
    directions = rng.standard_normal(positions.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    inside = (centres + radii * rng.uniform(size=radii.shape) * directions) % box
    orbits = mean(velocities) + sigma * rng.standard_normal(positions.shape)
    member = sizes[labels, None] >= _FEWEST_MEMBERS
    return np.where(member, inside, positions), np.where(member, orbits, velocities)
