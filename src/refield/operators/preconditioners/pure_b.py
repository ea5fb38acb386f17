"""What a sparse inverse lacks where E lies far above both B and the noise.

A pattern of pure B hides from E only if all of its pixels conspire, which no regression on a few
neighbours can tell. So local patterns of pure B, of every size, are added to the inverse V:

    M = V + Z D Z'.

And where E has a bump at the lowest multipoles, as from reionisation, V is built without it, and
the few modes that hold it are added back by Woodbury's identity.
"""

import numpy as np

from refield.spaces.coarsening import coarsen
from refield.spaces.lattice import Lattice
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction
from refield.support.compiled import compiled

# All were tuned on the problem `deep_patch` of ``benchmarks/``, and on masks with holes.
# A pattern's radius, in steps of the lattice of their centres; and the finest lattice's stride.
_REACH, _FINEST = 2, 2
# In radians on a sphere, and on a grid as a share of its shortest side.
_WIDEST, _WIDEST_SHARE = 1.5, 0.45
# A pattern of which the mask hides more than this share is left out. What it does hide turns into
# E, with this factor on the variance.
_MOST_HIDDEN, _LEAK = 0.3, 2.5
#: The bump of E is its excess over the highest power from this multipole on.
BUMP_ENDS = 12


def pure_b_patterns(
    space: Space, lattice: Lattice, observed: Array, powers: Array, noise: Array
) -> ArrayFunction:
    """Z D Z', for one field of spin 2.

    `powers` is the variance of E and of B in each condensed mode, and `noise` that of each pixel.
    """
    from scipy.sparse import csr_array, vstack

    pixels, k = np.flatnonzero(observed), space.condense(space.wavenumbers).ravel()
    order = np.argsort(k, kind="stable")
    k, (e_power, b_power) = k[order], powers.reshape(2, -1)[:, order]
    widest = _WIDEST if space.curved else _WIDEST_SHARE * min(space.pixel_shape) * space.pixel_side
    blocks, weights, stride = [], [], _FINEST
    while (radius := _REACH * stride * space.pixel_side) < widest and stride <= lattice.top:
        starts, places, offsets, squared = lattice.discs(pixels, stride, radius)
        # The B mode of the potential (1 - r^2)^4.
        values = 1j * np.square(offsets * np.maximum(1 - squared, 0))
        masked = ~observed.ravel()[places]
        hidden = np.add.reduceat(np.abs(values) ** 2 * masked, starts[:-1])
        values[masked] = 0
        patterns = csr_array((values, places, starts), shape=(hidden.size, observed.size))
        patterns.eliminate_zeros()
        squares = csr_array(
            (np.abs(patterns.data) ** 2, patterns.indices, patterns.indptr), patterns.shape
        )
        # z' C z: the pattern's own B and noise, and the E that the mask's cut puts into it.
        own = min(int(np.searchsorted(k, 5 / radius)), k.size - 1)
        finer = e_power[own : max(int(np.searchsorted(k, 2 / space.pixel_side)), own + 1)]
        variance = squares @ (noise.ravel() + b_power[own]) + _LEAK * hidden * np.median(finer)
        whole = (hidden <= _MOST_HIDDEN * squares.sum(axis=1)) & (variance > 0)
        blocks.append(patterns[whole])
        weights.append(1 / variance[whole])
        stride *= 2
    if not blocks:
        return np.zeros_like
    every, weight = vstack(blocks, "csr"), np.concatenate(weights)

    def apply(residual: Array) -> Array:
        result = np.zeros(residual.shape)
        maps = (each.reshape(2, -1) for each in (np.ascontiguousarray(residual), result))
        _project(every.indptr, every.indices, every.data, weight, *maps)
        return result

    return apply


def with_low_e(
    space: Space, observed: Array, excess: Array, least: float, inverse: ArrayFunction
) -> ArrayFunction:
    """From the `inverse` of a covariance on a sphere, that with this `excess` of E at each l.

    Combinations of its modes that reach the data with under the variance `least` are left out.
    """
    low = space.with_lmax(excess.size - 1).with_spin(2)  # type: ignore[attr-defined]
    root = np.sqrt(low.expand(excess))
    parts = np.flatnonzero(np.stack([low.mode_counts > 0, low.mode_counts > 1], 1) * root[:, None])

    def maps(pixels: Space, amplitudes: Array) -> Array:
        modes = np.zeros(low.mode_shape, complex)
        modes[0].view(float)[parts] = amplitudes
        return pixels.to_field(modes * root)

    # Coarse pixels are enough to find those combinations.
    coarsening = coarsen(low, 2.5 * BUMP_ENDS)
    share = np.sqrt(coarsening.average(1.0 * observed))
    images = np.array([(maps(coarsening.coarse, x) * share).ravel() for x in np.eye(parts.size)])
    variances, combinations = np.linalg.eigh(images @ images.T)
    low, modes, solved = low.where(observed), [], []
    for amplitudes in combinations.T[variances > least]:
        mode = observed * maps(low, amplitudes)
        modes.append(mode[:, observed].ravel())
        solved.append(inverse(mode)[:, observed].ravel())
    if not solved:
        return inverse
    rows = np.array(solved)
    core = np.linalg.inv(np.eye(len(rows)) + rows @ np.transpose(modes))

    def apply(residual: Array) -> Array:
        result = inverse(residual)
        result[:, observed] -= (core @ (rows @ residual[:, observed].ravel()) @ rows).reshape(2, -1)
        return result

    return apply


@compiled(fastmath=True)
def _project(
    starts: Array, places: Array, values: Array, weights: Array, residual: Array, result: Array
) -> None:
    """Add each pattern, times its weight and its product with the residual."""
    for row in range(weights.size):
        total = 0.0
        for n in range(starts[row], starts[row + 1]):
            place = np.uint32(places[n])
            total += values[n].real * residual[0, place] + values[n].imag * residual[1, place]
        total *= weights[row]
        for n in range(starts[row], starts[row + 1]):
            place = np.uint32(places[n])
            result[0, place] += total * values[n].real
            result[1, place] += total * values[n].imag
