"""Gaussian noise: its covariance N, and draws from it."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from refield.operators.operator import BlockDiagonal, Operator, Shape
from refield.operators.pixels import (
    broadcast_pixels,
    is_missing,
)
from refield.spaces.arguments import checked
from refield.spaces.space import Space, Transform
from refield.spectra.evaluate import Spectrum, mode_power
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError


class Noise(Operator):
    """The base of noise covariances. As an operator it applies N.

    ``solve(y)`` gives N^-1 y, and ``sample(rng=)`` one realisation. A subclass writes
    those, `forward` and `invertible`.

    Attributes
    ----------
    variance : array
        The diagonal of N, in the unit of the data squared.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> isinstance(rf.operators.PixelNoise(np.ones(3)), rf.operators.Noise)
    True
    """

    #: The diagonal of N.
    variance: Array

    @abstractmethod
    def solve(self, y: Array) -> Array:
        """N^-1 y, if `invertible`."""

    @property
    @abstractmethod
    def invertible(self) -> bool:
        """Whether `solve` is exact."""

    @abstractmethod
    def sample(self, *, rng: np.random.Generator | None = None) -> Array:
        """One realisation."""

    def adjoint(self, y: Array) -> Array:
        return self.forward(y)

    def _colour_on(self, space: Space) -> Array | float:
        return 1.0


class PixelNoise(Noise):
    """Noise that is independent from pixel to pixel.

    Parameters
    ----------
    sigma : array
        The standard deviation of each pixel. `solve` gives no weight to one whose `sigma`
        is 0.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.operators.PixelNoise(np.array([1.0, 2.0])).solve(np.ones(2))
    array([1.  , 0.25])
    """

    def __init__(self, sigma: Array) -> None:
        sigma = np.asarray(sigma, float)
        # A number that was broadcast to a map stays one number in memory.
        compact = sigma[tuple(slice(None if stride else 1) for stride in sigma.strides)]
        if not (compact.min(initial=0) >= 0 and compact.max(initial=0) < np.inf):
            raise InputError("The noise is a standard deviation: finite, and not negative.")
        self.variance = np.broadcast_to(compact**2, sigma.shape)
        self.input_shape = self.output_shape = sigma.shape

    def forward(self, x: Array) -> Array:
        return self.variance * x

    def solve(self, y: Array) -> Array:
        return divide_or_zero(y, self.variance)

    @property
    def invertible(self) -> bool:
        return bool(self.variance.all())

    def sample(self, *, rng: np.random.Generator | None = None) -> Array:
        return np.sqrt(self.variance) * np.random.default_rng(rng).standard_normal(self.input_shape)


@checked()
class ColouredNoise(Noise):
    """Noise with a power spectrum, times a structure function f: N = f Y (P / V) Y' f.

    A sphere has more pixels than modes. There the spectrum's lowest level counts as white
    noise in the pixels, which goes on above lmax.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        P(k) or C_l of the noise. With spin 2, E and B both have it.
    structure : array
        The factor f by which the noise's amplitude is multiplied in each pixel.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> noise = rf.operators.ColouredNoise(grid, rf.spectra.power_law(index=-1))
    >>> noise.sample(rng=rng).shape
    (32, 32)
    """

    def __init__(self, space: Space, spectrum: Spectrum, *, structure: Array | None = None) -> None:
        self.space, self.spectrum = space, spectrum
        self.mode_variance = self.variance_of_modes(space)
        self.structure = broadcast_pixels(
            1.0 if structure is None else structure, space.shape, "structure function"
        )
        if not np.isfinite(self.structure).all():
            raise InputError("The structure function holds NaN or infinite values.")
        real = (space.wavenumbers >= 2) & (space.mode_counts > 0)
        self._white = float(self.mode_variance[..., real].min()) if space.curved else 0.0
        self._colour = np.maximum(self.mode_variance - self._white, 0)
        self.variance = self.structure**2 * (space.pixel_variance(self._colour) + self._white)
        self.input_shape = self.output_shape = space.shape
        self._covariance = space.transform(self._colour)

    @checked()
    def variance_of_modes(self, space: Space) -> Array:
        """P / V on any space."""
        both = (self.spectrum, self.spectrum) if space.spin else self.spectrum
        return mode_power(space, both) / space.pixel_volume

    def _colour_on(self, space: Space) -> Array | float:
        variances = self.variance_of_modes(space)
        return variances / space.pixel_variance(variances) if variances.any() else 1.0

    def forward(self, x: Array) -> Array:
        scaled = self.structure * x
        return self.structure * (self._covariance.convolve(scaled) + self._white * scaled)

    def solve(self, y: Array) -> Array:
        if not self.invertible:
            raise InputError("This coloured noise has no exact inverse.")
        return self._precision.convolve(y / self.structure) / self.structure

    @cached_property
    def invertible(self) -> bool:
        positive = self.mode_variance.all() and self.structure.all()
        return not self.space.curved and bool(positive)

    def sample(self, *, rng: np.random.Generator | None = None) -> Array:
        rng = np.random.default_rng(rng)
        noise = self.space.to_field(np.sqrt(self._colour) * self.space.white_modes(rng))
        if self._white:
            noise = noise + np.sqrt(self._white) * rng.standard_normal(self.input_shape)
        return self.structure * noise

    @cached_property
    def _precision(self) -> Transform:
        return self.space.transform(1 / self.mode_variance)


class _BlockNoise(BlockDiagonal, Noise):
    blocks: Sequence[Noise]

    def __init__(self, blocks: Sequence[Noise], pixel_shape: Shape) -> None:
        super().__init__(blocks, pixel_shape)
        self.variance = self.joined([each.variance for each in blocks])

    def solve(self, y: Array) -> Array:
        return self._each([block.solve for block in self.blocks], y)

    @property
    def invertible(self) -> bool:
        return all(each.invertible for each in self.blocks)

    def sample(self, *, rng: np.random.Generator | None = None) -> Array:
        rng = np.random.default_rng(rng)
        return self.joined([each.sample(rng=rng) for each in self.blocks])

    def _colour_on(self, space: Space) -> Array:
        pairs = zip(self.blocks, (own for own, _ in space.parts), strict=True)
        shape = space.mode_counts.shape
        return np.concatenate(
            [np.broadcast_to(x._colour_on(own), (own.components, *shape)) for x, own in pairs]
        )


def colour_of(noise: Noise, space: Space) -> Array | float:
    """The variance of each mode over that of a pixel, as far as it is known."""
    return noise._colour_on(space)


def stacked_noise(blocks: Sequence[Noise], pixel_shape: Shape) -> Noise:
    """The noise of maps along one first axis, which is independent from block to block."""
    noise = _BlockNoise(blocks, pixel_shape)
    white = all(isinstance(each, PixelNoise) for each in blocks)
    return PixelNoise(np.sqrt(noise.variance)) if white else noise


def restrict_noise(noise: Noise | Array | float, observed: Array) -> tuple[Noise, Array]:
    """The noise as an operator, and `observed` less the pixels whose noise is missing."""
    if isinstance(noise, Noise):
        if noise.input_shape != observed.shape:
            raise InputError(
                f"The noise has shape {noise.input_shape}, "
                f"but the data have shape {observed.shape}."
            )
        return noise, observed
    sigma = broadcast_pixels(noise, observed.shape, "noise")
    if np.ndim(noise) == 0 and np.isfinite(noise):
        return PixelNoise(sigma), observed
    observed = observed & ~is_missing(sigma)
    return PixelNoise(np.where(observed, sigma, 0.0)), observed
