"""A sparse form of the covariance of signal plus noise among any set of pixels.

This is Vecchia's approximation. The pixels are ordered from the sparsest lattice to the densest,
and each is regressed on a few nearby pixels that come earlier or are given. Set-up and application
are then linear in the number of pixels, whatever the mask. Several fields are taken one after the
other, so the most informative should come first.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from refield.operators.preconditioners.kernels import (
    apply_covariance,
    apply_precision,
    fill_holes,
    fill_holes_adjoint,
    ranks_to_places,
    regress,
)
from refield.operators.preconditioners.pair_covariance import pair_covariance
from refield.spaces.fields import Fields
from refield.spaces.lattice import Lattice
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.support.threads import get_threads

#: By dimension: how many pixels each one is regressed on, and how many are looked at to find them.
_PARENTS = {1: 8, 2: 20, 3: 30}
_CANDIDATES = {1: 24, 2: 48, 3: 122}
# A sparse lattice can step over a hole's edge, so this many pixels of the edge are added.
_EDGE_PARENTS = 5
_SMOOTH_SIGNAL_TO_NOISE = 3e3
_CHUNK = 16384
_UNUSED = np.iinfo(np.int32).max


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
    effort
        A factor on the number of pixels that each is regressed on.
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
        effort: float | None = None,
    ) -> None:
        each = np.broadcast_to(chosen, (space.components, *space.pixel_shape))
        wanted, fields = each.ravel(), Fields(space, space.spins)
        stages = [
            _Stage(
                lattice, each, fields.rows([n]), [fields.rows([m]) for m in range(n)], conditional
            )
            for n in range(len(space.spins))
        ]
        self._values = np.concatenate([stage.values_at(stage.pixels) for stage in stages])
        self._values = self._values[wanted[self._values]]
        # The rank of a given value is -1 less its index.
        rank = -1 - np.arange(noise_variance.size, dtype=np.int32)
        if not conditional:
            rank[:] = _UNUSED
        rank[self._values] = np.arange(self._values.size)
        with np.errstate(divide="ignore"):  # Rounded noise lets more pixels share a stencil.
            nugget = np.exp2(np.rint(2 * np.log2(noise_variance.ravel())) / 2, dtype=float)
        table = pair_covariance(space, mode_variance, white)
        if effort is None:
            effort = 1.8 if _is_smooth(space, mode_variance, noise_variance) else 1.0
        shape = (self._values.size, max(stage.parents(effort) for stage in stages))
        self._factor = np.full(shape, -1, np.int32), np.zeros(shape, "f4"), np.zeros(shape[0])

        def regress_chunk(stage: _Stage, chunk: Array, stride: int) -> None:
            values, near = stage.values_at(chunk), stage.candidates(chunk, stride, effort)
            if stage.rows.size > 1:
                kept = np.flatnonzero(wanted[values])
                values, near = values[kept], near[kept // stage.rows.size]
            regress(values, near, stage.parents(effort), rank, nugget, table, *self._factor)

        with ThreadPoolExecutor(get_threads()) as pool:
            jobs = [
                pool.submit(regress_chunk, stage, level[start : start + _CHUNK], stride)
                for stage in stages
                for stride in np.unique(stage.strides).tolist()
                for level in [stage.pixels[stage.strides == stride]]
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


class ConditionalMean(Vecchia):
    """The mean of the values in the `holes`, given all others. It is linear in those."""

    def __init__(
        self,
        space: Space,
        lattice: Lattice,
        mode_variance: Array,
        noise_variance: Array,
        holes: Array,
    ) -> None:
        arguments = space, lattice, mode_variance, noise_variance, holes
        # Twice the parents cost spin 2 four times as much, and gain it little.
        super().__init__(*arguments, conditional=True, effort=0.6 if space.spin else 1.0)
        ranks_to_places(self._values, self._factor[0])

    def fill(self, field: Array) -> Array:
        """A copy of the field with its holes filled."""
        filled = np.array(field, float, order="C")
        fill_holes(self._values, *self._factor[:2], filled.reshape(-1))
        return filled

    def fill_adjoint(self, field: Array) -> Array:
        """The adjoint of `fill`; 0 in the holes."""
        emptied = np.array(field, float, order="C")
        fill_holes_adjoint(self._values, *self._factor[:2], emptied.reshape(-1))
        return emptied


class _Stage:
    """One field, whose components are `rows`, given all the values of the `earlier` ones."""

    def __init__(
        self, lattice: Lattice, chosen: Array, rows: Array, earlier: list[Array], conditional: bool
    ) -> None:
        self.rows, self._lattice, self._size = rows, lattice, chosen[0].size
        self._conditional = conditional
        self.pixels, self.strides, self._edge = _coarse_to_fine(
            lattice, chosen[rows].max(axis=0), conditional
        )
        self._earlier = np.concatenate([np.empty(0, int), *earlier])
        #: For each pixel, the values of the first earlier field, of this spin if any, that has it.
        self._guides = np.empty((self._size, 0), np.int32)
        for other in ([x for x in earlier if x.size == rows.size] or earlier)[::-1]:
            values = self.values_at(np.arange(self._size)[:, None], other)
            has = chosen[other].any(axis=0).reshape(-1, 1)
            self._guides = np.where(has, values, self._guides) if self._guides.size else values

    def values_at(self, pixels: Array, rows: Array | None = None) -> Array:
        """The flat indices of its values, or of those of other components."""
        offsets = ((self.rows if rows is None else rows) * self._size).astype(np.int32)
        if not offsets.any():
            return pixels.astype(np.int32, copy=False)
        return (pixels[..., None].astype(np.int32) + offsets).reshape(*pixels.shape[:-1], -1)

    def parents(self, effort: float) -> int:
        """How many values each of its own is regressed on."""
        pixels, own = int(effort * _PARENTS[self._lattice.ndim]), self.rows.size - 1
        return pixels * (self.rows.size + self._guides.shape[1]) + self._earlier.size + own

    def candidates(self, chunk: Array, stride: int, effort: float) -> Array:
        """For each pixel, the values among which those are chosen, the best first."""
        lattice = self._lattice
        near = lattice.neighbours(chunk, stride, int(effort * _CANDIDATES[lattice.ndim]))
        if self._conditional and stride > 1:
            around = np.column_stack([chunk, near[:, : _EDGE_PARENTS - 1]])
            near = np.column_stack([self._edge[around], near])
        own = self.values_at(np.column_stack([chunk, near]) if self.rows.size > 1 else near)
        if not self._earlier.size:
            return own
        close = lattice.neighbours(chunk, 1, int(effort * _PARENTS[lattice.ndim]))
        guides = self._guides[close].reshape(chunk.size, -1)
        here = self.values_at(chunk[:, None], self._earlier)
        return np.column_stack([here, guides, own])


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
