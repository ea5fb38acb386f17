"""Embedding a grid in a larger periodic one, so that its edges do not talk to each other."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from refield.spaces.space import Space
from refield.support.arrays import Array

SpaceType = TypeVar("SpaceType", bound=Space)
_Padded = TypeVar("_Padded", bound=Space, covariant=True)


class Padding(Generic[_Padded]):
    """A space `inner` that occupies the first pixels of each axis of a space `outer`."""

    def __init__(self, inner: _Padded, outer: _Padded) -> None:
        self.inner = inner
        self.outer = outer
        self._window: tuple[Any, ...] = (..., *(slice(n) for n in inner.pixel_shape))

    def embed(self, field: Array, fill: float = 0.0) -> Array:
        """Extend an inner field to the outer space. With zeros, this is the adjoint of `crop`."""
        if self.outer is self.inner:
            return field
        leading = field.shape[: field.ndim - len(self.inner.pixel_shape)]
        padded = np.full((*leading, *self.outer.pixel_shape), fill, field.dtype)
        padded[self._window] = field
        return padded

    def crop(self, field: Array) -> Array:
        """The inner part of an outer field."""
        return np.ascontiguousarray(field[self._window])


def pad_space(space: SpaceType, gap: int | Sequence[int]) -> Padding[SpaceType]:
    """Add at least `gap` pixels to each axis of a grid. A sphere needs none."""
    return Padding(space, space.widened(gap))
