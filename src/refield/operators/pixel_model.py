"""The response to a field that is solved for pixel by pixel, without a spectrum."""

from functools import cached_property
from typing import Any

import numpy as np

from refield.operators.operator import Operator, Selection
from refield.operators.pixels import broadcast_pixels, is_missing, require_observed
from refield.operators.responses import Beam, Blur, as_response, beam_reach
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, pad_space
from refield.spaces.space import Space, check_shape
from refield.support.arrays import Array
from refield.support.errors import InputError


class PixelModel(Operator):
    """R: the beam, the crop of any padding, the response and the mask, in this order.

    Unless the grid is periodic, the unknown field extends beyond it as far as the beam reaches.
    """

    def __init__(
        self, space: Space, observed: Array, *, beam: Beam | None, response: Any, periodic: bool
    ) -> None:
        self.padding: Padding[Space] = Padding(space, space)
        if beam is not None and not periodic and isinstance(space, Grid):
            gaps = list(space.pixel_shape)
            if callable(beam) or np.ndim(beam) == 0:
                # The field beyond each of two opposite edges needs room of its own.
                gaps = (
                    np.ceil(2 * np.divide(beam_reach(space, beam), space.pixel))
                    .astype(int)
                    .tolist()
                )
            self.padding = pad_space(space, gaps)
        self.space = self.padding.outer
        self.blur = None if beam is None else Blur(self.space, beam)
        self.response = None if response is None else as_response(response, space)
        self.input_shape = self.space.shape
        self.output_shape = self.response.output_shape if self.response else space.shape
        check_shape(observed, self.output_shape, "data")
        require_observed(observed)
        self.observed = observed
        stages = self.response.stages if self.response else []
        #: Whether each datum sees its own pixel and no other.
        self.diagonal = beam is None and all(isinstance(each, Selection) for each in stages)

    def forward(self, x: Array) -> Array:
        field = self.padding.crop(self.blur.forward(x) if self.blur else x)
        return self.observed * (self.response.forward(field) if self.response else field)

    def adjoint(self, y: Array) -> Array:
        y = self.observed * y
        field = self.padding.embed(self.response.adjoint(y) if self.response else y)
        return self.blur.adjoint(field) if self.blur else field

    @cached_property
    def flat_image(self) -> Array:
        """R 1."""
        return self.forward(np.ones(self.input_shape))

    def lumped(self, weights: Array) -> Array:
        """|R' W R 1|: the diagonal of R' W R if R is diagonal, and otherwise a stand-in for it."""
        return np.abs(self.adjoint(weights * self.flat_image))

    def observe(self, values: Array | float, what: str) -> Array:
        """A number or map in the shape of the data: 0 where masked, and finite elsewhere."""
        values = np.where(self.observed, broadcast_pixels(values, self.output_shape, what), 0.0)
        if is_missing(values).any():
            raise InputError(f"The {what} is NaN, infinite or UNSEEN where there are data.")
        return values
