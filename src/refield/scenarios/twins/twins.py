"""What the twins of all kinds of data share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from refield.operators.velocity.moduli import angles_of
from refield.scenarios.scenario import Truth
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.validation.null_tests import Statistic


class Twins(ABC):
    """The model of one observation, prepared once to draw many like it and to test them."""

    #: The pixels that have data, on which maps are scored; None if the data are not in pixels.
    observed: Array | None = None
    #: Where the null tests need no fit, so many more are drawn for each twin that is fitted.
    spare = 0

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> tuple[Any, Truth]:
        """A twin, and its truth."""

    @abstractmethod
    def null_tests(self, observation: Any, result: Any) -> list[Statistic]:
        """The statistics of the data or of a twin. They may use an estimator's `result` for it.

        Their number and order are the same for all.
        """


class ObservedPixels:
    """The places of the pixels that have data, in the order in which a mask selects them."""

    def __init__(self, space: Space, observed: Array) -> None:
        self._pixels = np.flatnonzero(observed)
        self._indices = np.unravel_index(self._pixels, space.pixel_shape)
        self._directions = space.directions()[self._pixels] if space.curved else None  # type: ignore[attr-defined]
        self._healpix = space.curved and len(space.pixel_shape) == 1

    @property
    def points(self) -> Array:
        """A row for each pixel: its direction on a sphere, and else its x, y and z in pixels."""
        if self._directions is not None:
            return self._directions
        return np.column_stack(self._indices[::-1]).astype(np.float32)

    def name(self, number: int) -> str:
        """How a user finds that one of them."""
        if self._healpix:
            assert self._directions is not None
            return f"pixel {self._pixels[number]} at {direction_name(self._directions[number])}"
        axes = zip("xyz", self._indices[::-1], strict=False)
        return ", ".join(f"{name} = {index[number]}" for name, index in axes)


def direction_name(vector: Array) -> str:
    """Its longitude and latitude, in degrees."""
    longitude, latitude = angles_of(vector)
    return f"({longitude:.1f}, {latitude:.1f}) deg"
