"""The covariance of a field inside holes, given the data around them, in a sparse form.

This is Vecchia's approximation. The pixels of the holes are ordered from the sparsest and
deepest to the densest and shallowest. Each is regressed on a few nearby pixels that are observed
or come earlier, so that set-up and application are linear in the number of pixels.
"""

import numpy as np

from refield.operators.preconditioners.kernels import apply_covariance, regress
from refield.operators.preconditioners.pair_covariance import pair_covariance
from refield.spaces.lattice import Lattice
from refield.spaces.space import Space
from refield.support.arrays import Array

#: By dimension: how many pixels each one is regressed on, and how many are looked at to find them.
_PARENTS = {1: 8, 2: 20, 3: 30}
_CANDIDATES = {1: 24, 2: 56, 3: 122}
# A sparse lattice can step over a hole's edge, so this many pixels of the edge are added.
_EDGE_PARENTS = 5
_CHUNK = 16384


class HoleCovariance:
    """The conditional covariance of signal plus noise at the pixels where `hole` is true.

    Parameters
    ----------
    mode_variance
        The signal's variance in each mode.
    noise_variance
        A map with the shape of a field, which covers the holes too.
    hole
        A map of one component.
    """

    def __init__(
        self,
        space: Space,
        lattice: Lattice,
        mode_variance: Array,
        noise_variance: Array,
        hole: Array,
    ) -> None:
        pixels, strides, edge = _coarse_to_fine(lattice, hole)
        components = np.arange(2 if space.spin else 1, dtype=np.int32) * space.pixel_count

        def values_at(pixels: Array) -> Array:
            return (pixels[..., None] + components).reshape(*pixels.shape[:-1], -1)

        self._values = values_at(pixels)
        rank = np.full(noise_variance.size, -1, np.int32)
        rank[self._values] = np.arange(self._values.size)
        # Rounded noise lets more pixels share a stencil.
        nugget = np.exp2(np.rint(2 * np.log2(noise_variance.ravel())) / 2)
        table = pair_covariance(space, mode_variance)
        shape = (self._values.size, _PARENTS[lattice.ndim] * components.size)
        self._factor = np.full(shape, -1, np.int32), np.zeros(shape, "f4"), np.zeros(shape[0])

        for stride in np.unique(strides).tolist():
            level = pixels[strides == stride]
            for chunk in np.array_split(level, -(-level.size // _CHUNK)):
                near = lattice.neighbours(chunk, stride, _CANDIDATES[lattice.ndim])
                if stride > 1:
                    around = np.column_stack([chunk, near[:, : _EDGE_PARENTS - 1]])
                    near = np.column_stack([edge[around], near])
                if space.spin:
                    near = np.repeat(values_at(np.column_stack([chunk, near])), 2, axis=0)
                regress(values_at(chunk), near, rank, nugget, table, *self._factor)

    def weigh(self, field: Array, diagonal: Array) -> None:
        """Replace `field` by the sum of this covariance and `diagonal`, applied to it."""
        inside = field.take(self._values).astype(float, copy=False)
        apply_covariance(*self._factor, inside)
        field *= diagonal
        field.ravel()[self._values] += inside


def _coarse_to_fine(lattice: Lattice, hole: Array) -> tuple[Array, Array, Array]:
    """The hole's pixels in order, their strides, and a map of the nearest observed pixel."""
    pixels = np.flatnonzero(hole)
    indices = lattice.indices(pixels)
    bits = np.bitwise_or.reduce(indices) | lattice.top
    strides = bits & -bits

    sparse = strides > 1
    edge = np.arange(hole.size, dtype=np.int32)
    rim = np.flatnonzero(lattice.local_maximum(hole) & ~hole)
    depth, edge[pixels[sparse]] = lattice.nearest(pixels[sparse], rim)
    # Close to the data, a pixel says little about scales longer than its distance from them.
    reach = 2 ** np.floor(np.log2(np.maximum(0.75 * depth, 1))).astype(int)
    strides[sparse] = np.minimum(strides[sparse], reach)

    # Within a lattice, the centres of cells are further from earlier pixels than their edges are.
    odd = sum((index & strides) > 0 for index in indices)
    order = np.lexsort((np.where(odd == 0, -4, -odd), -strides))
    return pixels[order].astype(np.int32), strides[order], edge
