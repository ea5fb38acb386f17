"""Vectors of white modes whose outer products add up to a projector, on average or exactly."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from refield.spaces.space import Space
from refield.spaces.sphere import SphericalSpace
from refield.support.arrays import Array, divide_or_zero

_ROUND_OFF = 1e-9


class Probes:
    """One set of modes of unit modulus and random phase, to be handed out in parts.

    Unlike Gaussian ones, they see the diagonal of a matrix without any noise.
    """

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self._space = space
        self._modulus = np.sqrt(space.mode_counts)
        white = space.white_modes(rng)
        phase = divide_or_zero(white, np.abs(white))
        self.modes = self._modulus * phase
        # A quarter turn, with signs that conjugate pairs agree on. Real modes have none.
        turn = (phase.conj() * space.white_modes(rng)).imag
        self.is_complex = np.abs(turn) > _ROUND_OFF
        self._turned = 1j * self.modes * np.sign(turn) * self.is_complex

    def lattices(self, count: int, *, staggered: bool = False) -> Iterator[Array]:
        """Split all modes into `count` lattices, so that close neighbours never share a probe.

        A mask couples close neighbours most, and modes in different probes add no noise.
        Correlated components must be `staggered`, which keeps those of one mode apart too.
        """
        space, stride = self._space, round(count**0.5) | 1
        if isinstance(sphere := space.base, SphericalSpace):
            order = np.cumsum(np.diff(sphere.multipoles, prepend=0) < 0)
            colour = sphere.multipoles + stride * order
        else:
            factors = (1, stride, 2)[: space.mode_counts.ndim]
            colour = np.tensordot(factors, np.indices(space.mode_counts.shape), 1)
        colour = colour.ravel()[self._representative] % count
        if staggered:
            shifts = np.arange(space.components) * max(count // space.components, 1)
            colour = np.add.outer(shifts, colour) % count
        return (self.modes * (colour == each) for each in range(count))

    def parts(self, selected: Array, count: int) -> Iterator[Array]:
        """Deal the selected modes out to `count` probes."""
        rank = self._rank(selected)
        for each in range(min(count, rank.max() + 1)):
            yield self.modes * (selected & (rank % count == each))

    def basis(self, selected: Array) -> Iterator[Array]:
        """An orthogonal basis of the selected modes, with which traces are exact."""
        rank = self._rank(selected)
        for each in range(rank.max() + 1):
            # A mode and its conjugate hold two degrees of freedom, and a probe takes one.
            here = rank == each
            if self.is_complex[here].any():
                yield self.modes * here / np.sqrt(2)
                yield self._turned * here / np.sqrt(2)
            else:
                yield self.modes * here

    def _rank(self, selected: Array) -> Array:
        rank = np.full(selected.shape, -1)
        representative = np.broadcast_to(self._representative, selected.shape)
        rank[selected] = np.unique(representative[selected], return_inverse=True)[1]
        return rank

    @cached_property
    def _representative(self) -> Array:
        """Each mode's position, or the lower of the two where its conjugate is stored too."""
        counts = self._space.mode_counts
        position = np.arange(counts.size).reshape(counts.shape)
        if counts.ndim == 1:
            return position
        axes = tuple(range(counts.ndim - 1))
        mirrored = np.roll(np.flip(position, axes), 1, axes)
        return np.where(counts == 1, np.minimum(position, mirrored), position)
