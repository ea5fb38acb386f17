"""The responses of an instrument or survey to a field."""

from typing import Any

import numpy as np

from refield.operators.operator import Operator
from refield.operators.pixels import as_mask
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spectra.evaluate import mode_values
from refield.spectra.padding import kernel_reach
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

_NEGLIGIBLE_BEAM = 1e-5
# A Gaussian has fallen that far this many FWHM from its centre.
_GAUSSIAN_REACH = 2.0


class Selection(Operator):
    """Multiplication of each pixel by a weight, such as a completeness or an exposure."""

    def __init__(self, weights: Array) -> None:
        self.weights = np.asarray(weights, float)
        if not np.isfinite(self.weights).all():
            raise InputError("The selection holds NaN or infinite values; set those pixels to 0.")
        self.input_shape = self.output_shape = self.weights.shape

    def forward(self, x: Array) -> Array:
        return self.weights * x

    def adjoint(self, y: Array) -> Array:
        return self.weights * y


class Mask(Selection):
    """Keeps the pixels where `mask` is 1 and sets the others to 0, whatever they held."""

    def __init__(self, mask: Array) -> None:
        self.keep = as_mask(mask)
        super().__init__(self.keep)

    def forward(self, x: Array) -> Array:
        return np.where(self.keep, x, 0.0)

    def adjoint(self, y: Array) -> Array:
        return self.forward(y)


#: The FWHM of a Gaussian, a function of k or l, or a gain for each mode (or each l).
Beam = float | ArrayFunction | Array


def beam_gain(space: Space, beam: Beam) -> Array:
    """The factor by which a beam multiplies each mode."""
    if not callable(beam) and np.ndim(beam) == 0:
        return space.gaussian_beam(_checked_width(beam))
    gain = mode_values(space, beam, "beam")
    if not np.isfinite(gain).all():
        raise InputError("The beam is NaN or infinite for some modes.")
    return gain


def beam_reach(grid: Grid, beam: Beam | None) -> list[float]:
    """The length along each axis beyond which a beam has fallen to 1e-5 of its peak."""
    if beam is None or not (callable(beam) or np.ndim(beam) == 0):
        return [0.0] * grid.ndim  # A gain for each mode belongs to one grid, whatever its padding.
    if not callable(beam):
        return [_GAUSSIAN_REACH * _checked_width(beam)] * grid.ndim
    lags = (kernel_reach(grid, axis, beam, _NEGLIGIBLE_BEAM) for axis in range(grid.ndim))
    return [lag * pixel for lag, pixel in zip(lags, grid.pixel, strict=True)]


def _checked_width(beam: Any) -> float:
    if not 0 <= beam < np.inf:
        raise InputError(f"A beam's FWHM must be finite and not negative, not {beam}.")
    return float(beam)


class Blur(Operator):
    """A symmetric blur or beam: Y b Y'.

    On the sphere Y' inverts Y only to quadrature accuracy. Estimators avoid that error when a
    blur is the first stage of their response, by applying it to the modes.
    """

    def __init__(self, space: Space, beam: Beam) -> None:
        self.space = space
        self.gain = beam_gain(space, beam)
        self.input_shape = self.output_shape = space.shape
        self._transform = space.transform(self.gain)

    def forward(self, x: Array) -> Array:
        return self._transform.convolve(x)

    def adjoint(self, y: Array) -> Array:
        return self._transform.convolve(y)


class Convolution(Operator):
    """Periodic convolution with any kernel, given on the grid with zero lag at index 0."""

    def __init__(self, grid: Grid, kernel: Array) -> None:
        self.grid = grid
        self.gain = grid.with_spin(0).gain_of(np.asarray(kernel, float))
        self.input_shape = self.output_shape = grid.shape

    def forward(self, x: Array) -> Array:
        return self.grid.to_field(self.gain * self.grid.to_modes(x))

    def adjoint(self, y: Array) -> Array:
        return self.grid.to_field(self.gain.conj() * self.grid.to_modes(y))
