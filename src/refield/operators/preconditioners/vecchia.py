"""A sparse form of the covariance of signal plus noise among any set of pixels.

This is Vecchia's approximation. The pixels are ordered from the sparsest lattice to the densest,
and each is regressed on a few nearby pixels that come earlier or are given. Set-up and application
are then linear in the number of pixels, whatever the mask.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from refield.operators.preconditioners.kernels import apply_covariance, apply_precision, regress
from refield.operators.preconditioners.pair_covariance import pair_covariance
from refield.spaces.fields import Fields
from refield.spaces.lattice import Lattice
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.support.threads import get_threads

#: By dimension: how many pixels each one is regressed on, and how many are looked at to find them.
_PARENTS = {1: 8, 2: 20, 3: 30}
_CANDIDATES = {1: 24, 2: 48, 3: 122}
_MOST_PARENTS = 72
# A sparse lattice can step over a hole's edge, so this many pixels of the edge are added.
_EDGE_PARENTS = 5
_SMOOTH_SIGNAL_TO_NOISE = 3e3
_CHUNK = 16384
_GIVEN, _UNUSED = -1, np.iinfo(np.int32).max


class Vecchia:
    """The covariance among the values where `chosen`, a map of one component or of each, is true.

    Parameters
    ----------
    mode_variance
        The signal's variance in each mode; for `Fields`, a matrix for each condensed mode.
    noise_variance
        A map with the shape of a field.
    conditional
        Whether the covariance is conditional on all other pixels, or ignores them.
    white
        On the sphere, a covariance among the components within each pixel.
    """

    def __init__(
        self,
        space: Space,
        lattice: Lattice,
        mode_variance: Array,
        noise_variance: Array,
        chosen: Array,
        *,
        conditional: bool,
        white: Array | None = None,
    ) -> None:
        each = np.broadcast_to(chosen, (space.components, *space.pixel_shape))
        pixels, strides, edge = _coarse_to_fine(lattice, each.any(axis=0), conditional)
        components = np.arange(space.components, dtype=np.int32) * space.pixel_count
        wanted = each.ravel()

        def values_at(pixels: Array) -> Array:
            return (pixels[..., None] + components).reshape(*pixels.shape[:-1], -1)

        self._values = values_at(pixels)
        self._values = self._values[wanted[self._values]]
        rank = np.full(noise_variance.size, _GIVEN if conditional else _UNUSED, np.int32)
        rank[self._values] = np.arange(self._values.size)
        with np.errstate(divide="ignore"):  # Rounded noise lets more pixels share a stencil.
            nugget = np.exp2(np.rint(2 * np.log2(noise_variance.ravel())) / 2)
        table = pair_covariance(space, mode_variance)
        table = table if white is None else table._replace(white=np.ascontiguousarray(white))
        effort = 1.8 if _is_smooth(space, mode_variance, noise_variance) else 1.0
        parents = min(int(effort * _PARENTS[lattice.ndim]) * components.size, _MOST_PARENTS)
        shape = (self._values.size, parents)
        self._factor = np.full(shape, -1, np.int32), np.zeros(shape, "f4"), np.zeros(shape[0])

        def regress_chunk(chunk: Array, stride: int) -> None:
            near = lattice.neighbours(chunk, stride, int(effort * _CANDIDATES[lattice.ndim]))
            if conditional and stride > 1:
                around = np.column_stack([chunk, near[:, : _EDGE_PARENTS - 1]])
                near = np.column_stack([edge[around], near])
            values = values_at(chunk)
            if components.size > 1:
                rows = np.flatnonzero(wanted[values])
                near = values_at(np.column_stack([chunk, near]))[rows // components.size]
                values = values[rows]
            regress(values, near, rank, nugget, table, *self._factor)

        with ThreadPoolExecutor(get_threads()) as pool:
            jobs = [
                pool.submit(regress_chunk, level[start : start + _CHUNK], stride)
                for stride in np.unique(strides).tolist()
                for level in [pixels[strides == stride]]
                for start in range(0, level.size, _CHUNK)
            ]
        for job in jobs:
            job.result()

    def weigh(self, field: Array, diagonal: Array) -> None:
        """Replace `field` by the sum of this covariance and `diagonal`, applied to it."""
        inside = field.take(self._values).astype(float, copy=False)
        apply_covariance(*self._factor, inside)
        field *= diagonal
        field.ravel()[self._values] += inside

    def solve(self, field: Array) -> Array:
        """The inverse of the covariance applied to `field`; 0 at all other pixels."""
        inside = field.take(self._values).astype(float, copy=False)
        result = np.zeros(field.shape, field.dtype)
        result.ravel()[self._values] = apply_precision(*self._factor, inside)
        return result


def _is_smooth(space: Space, mode_variance: Array, noise_variance: Array) -> bool:
    """Whether the data fix the field's higher derivatives, which takes a wider stencil."""
    if space.spin:
        return False
    if isinstance(space, Fields):
        mode_variance, space = space.expand(mode_variance[0, 0]), space.base
    noise = float(np.median(noise_variance.ravel()[::7]))
    strong = space.pixel_variance(mode_variance) > _SMOOTH_SIGNAL_TO_NOISE * noise
    return strong and float(np.quantile(mode_variance, 0.1)) < noise


def _coarse_to_fine(lattice: Lattice, chosen: Array, conditional: bool) -> tuple[Array, ...]:
    """The chosen pixels in order, their strides, and a map of the nearest given pixel."""
    pixels = np.flatnonzero(chosen)
    indices = lattice.indices(pixels)
    bits = np.bitwise_or.reduce(indices) | lattice.top
    strides = bits & -bits

    edge = np.arange(chosen.size, dtype=np.int32)
    if conditional:
        sparse = strides > 1
        rim = np.flatnonzero(lattice.local_maximum(chosen) & ~chosen)
        depth, edge[pixels[sparse]] = lattice.nearest(pixels[sparse], rim)
        # Close to the data, a pixel says little about scales longer than its distance from them.
        reach = 2 ** np.floor(np.log2(np.maximum(0.75 * depth, 1))).astype(int)
        strides[sparse] = np.minimum(strides[sparse], reach)

    # Within a lattice, the centres of cells are further from earlier pixels than their edges are.
    odd = sum((index & strides) > 0 for index in indices)
    order = np.lexsort((np.where(odd == 0, -4, -odd), -strides))
    return pixels[order].astype(np.int32), strides[order], edge
