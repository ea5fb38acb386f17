"""The responses of an instrument or survey to a field."""

from typing import Any

import numpy as np

from refield.operators.adjoints import check_adjoints
from refield.operators.operator import Matrix, Operator, Selection
from refield.operators.pixels import as_mask
from refield.spaces.arguments import checked, on_space
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spectra.beams import checked_gain, checked_width
from refield.spectra.evaluate import mode_values
from refield.spectra.padding import kernel_reach
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

# A beam's reach ends where it falls under this share of its peak, a tenth of the solver's error.
_NEGLIGIBLE_BEAM = 1e-5
# A Gaussian has fallen that far this many FWHM from its centre.
_GAUSSIAN_REACH = 2.0


class Mask(Selection):
    """Keeps the pixels where `mask` is 1 and sets the others to 0, whatever they held.

    Parameters
    ----------
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.operators.Mask(np.array([1, 0, 1]))(np.array([5.0, np.nan, 7.0]))
    array([5., 0., 7.])
    """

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
        return space.gaussian_beam(checked_width(beam))
    return checked_gain(mode_values(space, beam, "beam"))


def beam_reach(grid: Grid, beam: Beam | None) -> list[float]:
    """The length along each axis beyond which a beam has fallen to 1e-5 of its peak."""
    if beam is None or not (callable(beam) or np.ndim(beam) == 0):
        return [0.0] * grid.ndim  # A gain for each mode belongs to one grid, whatever its padding.
    if not callable(beam):
        return [_GAUSSIAN_REACH * checked_width(beam)] * grid.ndim
    lags = (kernel_reach(grid, axis, beam, _NEGLIGIBLE_BEAM) for axis in range(grid.ndim))
    return [lag * pixel for lag, pixel in zip(lags, grid.pixel, strict=True)]


@checked(beam=on_space)
class Blur(Operator):
    """A symmetric blur or beam: Y b Y'.

    On the sphere Y' inverts Y only to quadrature accuracy. Estimators avoid that error when
    a blur is the first stage of their response, by applying it to the modes.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> bool(rf.operators.Blur(grid, 10.0)(truth).std() < truth.std())
    True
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


@checked()
class Convolution(Operator):
    """Periodic convolution with any kernel, given on the grid with zero lag at index 0.

    Parameters
    ----------
    grid : Grid
        The pixels.
    kernel : array
        Of the grid's shape, with zero lag at index 0.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> shift = rf.operators.Convolution(rf.Grid(4), np.array([0.0, 1, 0, 0]))
    >>> shift(np.array([1.0, 2, 3, 4])).round()
    array([4., 1., 2., 3.])
    """

    def __init__(self, grid: Grid, kernel: Array) -> None:
        self.grid = grid
        self.gain = grid.with_spin(0).gain_of(np.asarray(kernel, float))
        self.input_shape = self.output_shape = grid.shape

    def forward(self, x: Array) -> Array:
        return self.grid.to_field(self.gain * self.grid.to_modes(x))

    def adjoint(self, y: Array) -> Array:
        return self.grid.to_field(self.gain.conj() * self.grid.to_modes(y))


def as_response(response: Any, space: Space, *, check: bool = True) -> Operator:
    """An `Operator`, a matrix or a SciPy `LinearOperator`, as an operator on fields of `space`.

    With `check`, the adjoints that a user wrote are tested.
    """
    if not isinstance(response, Operator):
        if not hasattr(response, "shape"):
            raise InputError("A response must be an Operator, a matrix or a SciPy LinearOperator.")
        square = response.shape[0] == np.prod(space.shape)
        response = Matrix(
            response, input_shape=space.shape, output_shape=space.shape if square else None
        )
    if response.input_shape != space.shape:
        raise InputError(
            f"The response takes shape {response.input_shape}, but fields have {space.shape}."
        )
    if check:
        check_adjoints(response)
    return response
