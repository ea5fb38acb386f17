"""Periodic Cartesian grids in one, two and three dimensions."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from refield.spaces.fft import RealFFT, fast_length, real_fft
from refield.spaces.space import Space, Transform, check_shape, check_spin, evaluated, gaussian_gain
from refield.support.arrays import Array, ArrayFunction, as_factor, multiply
from refield.support.errors import InputError
from refield.support.quantities import SizeKind, plain_size, size_kind

#: From this many pixels, a grid repeats a little work to hold fewer arrays.
LEAN_FROM = 2**26
# A full circle in radians, with room for round-off.
_WIDEST_SKY = 6.3


class Grid(Space):
    """A periodic grid. Arrays are indexed [x], [y, x] or [z, y, x].

    Parameters
    ----------
    shape : int or sequence of int
        Pixels along each axis, in array order.
    size : float or sequence
        Side length: one for all axes, or one for each. In Mpc/h, or radians on the flat
        sky; or an astropy quantity, which is converted to one of those.
    pixel : float or sequence
        The side of a pixel, in place of `size`. With neither, pixels have length 1.
    spin : int
        2 for shear or polarisation on a 2-D grid: g1 + i g2 = exp(2 i phi) (E + i B), with
        phi the angle of k from the x axis. At k = 0, where phi has no meaning, E and B hold
        the means of g1 and g2.

    Examples
    --------
    >>> import refield as rf
    >>> grid = rf.Grid((32, 64), pixel=2.0)
    >>> grid.shape, round(float(grid.nyquist), 3)
    ((32, 64), 1.571)
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        size: float | Sequence[float] | None = None,
        *,
        pixel: float | Sequence[float] | None = None,
        spin: int = 0,
    ) -> None:
        counts = np.atleast_1d(shape)
        if counts.dtype.kind not in "iu" or not 1 <= counts.size <= 3 or np.any(counts < 1):
            raise InputError(f"A grid needs one to three positive whole numbers, not {shape}.")
        if size is not None and pixel is not None:
            raise InputError("Give a grid's size or its pixel length, not both.")
        given = size if size is not None else pixel if pixel is not None else 1.0
        what = "Grid: `pixel`" if size is None else "Grid: `size`"
        self.size_kind = "plain" if size is None and pixel is None else size_kind(given, what)
        lengths = np.atleast_1d(np.asarray(plain_size(given, what), float))
        if lengths.size not in (1, counts.size) or not np.all(np.isfinite(lengths) & (lengths > 0)):
            raise InputError(f"A grid needs one positive length, or one an axis, not {given}.")
        if check_spin(spin) and counts.size != 2:
            raise InputError(f"Spin 2 needs a 2-D grid, not one of shape {shape}.")
        spacing = lengths / counts if size is not None else np.broadcast_to(lengths, counts.shape)

        self.spin = spin
        self.pixel_shape = tuple(int(n) for n in counts)
        self.ndim = len(self.pixel_shape)
        #: Pixel length along each axis, in array order.
        self.pixel = tuple(float(step) for step in spacing)
        #: Side length along each axis, in array order.
        self.size = tuple(float(side) for side in spacing * counts)
        self.pixel_volume = math.prod(self.pixel)
        self._wavenumbers: Array | None = None

    def __repr__(self) -> str:
        return f"Grid({self.pixel_shape}, size={self.size}, spin={self.spin})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and (self.pixel_shape, self.spin) == (other.pixel_shape, other.spin)
            and bool(np.allclose(self.pixel, other.pixel, rtol=1e-9, atol=0))
        )

    def __hash__(self) -> int:
        return hash((self.pixel_shape, self.spin))

    @property
    def nyquist(self) -> float:
        """The highest wavenumber that every axis resolves."""
        return math.pi / max(self.pixel)

    @property
    def fundamental(self) -> float:
        """The lowest wavenumber above zero."""
        return 2 * math.pi / max(self.size)

    @property
    def transform_seconds(self) -> float:
        return 5e-5 + 6e-10 * self.components * self.pixel_count * math.log2(self.pixel_count + 1)

    def coordinates(self) -> tuple[Array, ...]:
        """Pixel centres, measured from the box's corner: one broadcastable array an axis."""
        axes = [(np.arange(n) + 0.5) * d for n, d in zip(self.pixel_shape, self.pixel, strict=True)]
        return tuple(np.meshgrid(*axes, indexing="ij", sparse=True))

    @cached_property
    def wavevectors(self) -> tuple[Array, ...]:
        """The components of k, in array order: one array an axis, broadcastable to the modes."""
        axes = [np.fft.fftfreq(n, d) for n, d in zip(self.pixel_shape, self.pixel, strict=True)]
        axes[-1] = np.fft.rfftfreq(self.pixel_shape[-1], self.pixel[-1])
        return tuple(np.meshgrid(*(2 * np.pi * f for f in axes), indexing="ij", sparse=True))

    def derivative(self, axis: int) -> Array:
        """The factor i k that differentiates modes along an array axis; 0 at its Nyquist mode."""
        k = self.wavevectors[axis]
        return np.where(np.isclose(np.abs(k) * self.pixel[axis], np.pi, rtol=1e-12), 0, 1j * k)

    @property
    def wavenumbers(self) -> Array:
        if self._wavenumbers is not None:
            return self._wavenumbers
        lengths = np.sqrt(sum(k**2 for k in self.wavevectors))
        if self.pixel_count < LEAN_FROM:
            self._wavenumbers = lengths
        return lengths

    def isotropic(self, function: ArrayFunction) -> Array:
        # Negative wavenumbers repeat the positive ones, so these alone are evaluated.
        half = tuple(slice(n // 2 + 1) for n in self.pixel_shape)
        lengths = np.sqrt(sum(k[half] ** 2 for k in self.wavevectors))
        values = evaluated(function, lengths)
        for axis, n in enumerate(self.pixel_shape[:-1]):
            values = values.take(np.minimum(np.arange(n), n - np.arange(n)), axis)
        return values

    @cached_property
    def mode_counts(self) -> Array:
        return np.broadcast_to(self._column_counts, (*self.pixel_shape[:-1], self._columns))

    @property
    def _columns(self) -> int:
        return self.pixel_shape[-1] // 2 + 1

    @cached_property
    def _column_counts(self) -> Array:
        # The first column, and the last of an even grid, hold both members of each conjugate pair.
        counts = np.full(self._columns, 2.0)
        counts[0] = 1.0
        if self.pixel_shape[-1] % 2 == 0:
            counts[-1] = 1.0
        return counts

    @cached_property
    def rotation(self) -> tuple[Array, Array]:
        """cos 2 phi and sin 2 phi."""
        ky, kx = (k.copy() for k in np.broadcast_arrays(*self.wavevectors))
        if self.pixel_shape[-1] % 2 == 0:
            # kx has no sign in the Nyquist column. Choose it so that conjugate pairs agree.
            ky[:, -1] = np.abs(ky[:, -1])
        angle = 2 * np.arctan2(ky, kx)
        return np.cos(angle), np.sin(angle)

    def with_spin(self, spin: int) -> "Grid":
        if spin == self.spin:
            return self
        grid = Grid(self.pixel_shape, pixel=self.pixel, spin=spin)
        grid.size_kind = self.size_kind
        return grid

    def widened(self, gap: int | Sequence[int]) -> "Grid":
        gaps = np.broadcast_to(gap, self.ndim)
        if not gaps.any():
            return self
        shape = [
            fast_length(n + int(extra)) if extra else n
            for n, extra in zip(self.pixel_shape, gaps, strict=True)
        ]
        grid = Grid(shape, pixel=self.pixel, spin=self.spin)
        grid.size_kind = self.size_kind
        return grid

    def component_variances(self, mode_variance: Array) -> Array:
        if not self.spin:
            return super().component_variances(mode_variance)
        # Along a grid's axes, E goes more into one component and B into the other.
        turns = np.square(self.rotation) * self.mode_counts / self.pixel_count
        both = [turns * mode_variance, turns[::-1] * mode_variance]
        return np.sum(both, axis=(1, 2, 3))[:, None, None]

    def require_kind(self, kind: SizeKind | None, what: str) -> None:
        super().require_kind(kind, what)
        if kind == "angle" and self.size_kind is None and max(self.size) > _WIDEST_SKY:
            raise InputError(
                f"{what} is an angle, but {self} is too large to be in radians. If it lies on "
                "the sky, give its size with a unit too."
            )

    def transform(self, gain: Array | float = 1.0) -> Transform:
        return _GridTransform(self, gain)

    def white_modes(self, rng: np.random.Generator) -> Array:
        # Transforming real noise gets odd sizes and Nyquist planes right by construction.
        return self.to_modes(rng.standard_normal(self.shape))

    def white_modes_of(self, kind: np.dtype, rng: np.random.Generator) -> Array:
        """White modes of this complex type, drawn without a transform."""
        real = np.finfo(kind).dtype
        modes = rng.standard_normal((*self.mode_shape, 2), real).view(kind)[..., 0]
        axes = tuple(range(1 - self.ndim, 0))
        for column in np.flatnonzero(self._column_counts == 1):
            plane = modes[..., column]
            mirrored = np.roll(np.flip(plane, axes), 1, axes) if axes else plane
            modes[..., column] = (plane + mirrored.conj()) / 2
        return modes

    def pixel_window(self) -> Array:
        window = np.ones(())
        for k, step in zip(self.wavevectors, self.pixel, strict=True):
            window = window * np.sinc(k * step / (2 * np.pi))
        return window

    def gaussian_beam(self, fwhm: float) -> Array:
        fwhm = self.plain_size(fwhm, "gaussian_beam: `fwhm`")
        return gaussian_gain(fwhm, self.wavenumbers, self.spin, curved=False)

    def kernel_of(self, gain: Array) -> Array:
        """The convolution kernel of a gain, with zero lag at index 0; spin 0 only.

        For a gain of P / pixel_volume it is the correlation function.
        """
        return self.to_field(gain * np.sqrt(self._column_counts / self.pixel_count) + 0j)

    def gain_of(self, kernel: Array) -> Array:
        """The inverse of `kernel_of`. It is complex, and real where the kernel is even."""
        return self.to_modes(kernel) * np.sqrt(self.pixel_count / self._column_counts)


def require_grid(space: Space, what: str) -> Grid:
    """The space itself, for something that works on flat grids alone."""
    if not isinstance(space, Grid):
        raise InputError(f"{what} needs a flat map, but the data lie on {space}.")
    return space


class _GridTransform(Transform):
    def __init__(self, grid: Grid, gain: Array | float) -> None:
        self._grid = grid
        self._gain = gain
        self._scales: dict[tuple[float, float, str], Array] = {}
        self._turns: dict[np.dtype, list[Array]] = {}

    def to_field(self, modes: Array) -> Array:
        return self._synthesise(modes).real.copy()

    def to_modes(self, field: Array) -> Array:
        return self._adjoint(self._load(field))

    def weigh(self, modes: Array, weights: Array) -> Array:
        fft = self._synthesise(modes)
        multiply(fft.real, weights, out=fft.real)
        return self._adjoint(fft)

    def convolve(self, field: Array) -> Array:
        fft = self._load(field)
        fft.forward()
        self._rotate(fft.complex, -1)
        multiply(fft.complex, self._scale(0, -1, fft), out=fft.complex)
        self._rotate(fft.complex, +1)
        fft.backward()
        return fft.real.copy()

    def _load(self, field: Array) -> RealFFT:
        check_shape(field, self._grid.shape, "field")
        fft = real_fft(self._grid.shape, self._grid.ndim, field.dtype)
        np.copyto(fft.real, field)
        return fft

    def _synthesise(self, modes: Array) -> RealFFT:
        check_shape(modes, self._grid.mode_shape, "modes")
        fft = real_fft(self._grid.shape, self._grid.ndim, modes.dtype)
        multiply(modes, self._scale(-0.5, -0.5, fft), out=fft.complex)
        self._rotate(fft.complex, +1)
        fft.backward()
        return fft

    def _adjoint(self, fft: RealFFT) -> Array:
        fft.forward()
        self._rotate(fft.complex, -1)
        if self._grid.pixel_count < LEAN_FROM:
            return multiply(fft.complex, self._scale(0.5, -0.5, fft))
        fft.complex *= self._grid._column_counts.astype(fft.real.dtype)
        return multiply(fft.complex, self._scale(-0.5, -0.5, fft))

    def _scale(self, count_power: float, size_power: float, fft: RealFFT) -> Array:
        """The gain times powers of the mode counts and of the pixel count."""
        key = (count_power, size_power, fft.real.dtype.char)
        if key not in self._scales:
            norm = self._grid._column_counts**count_power * self._grid.pixel_count**size_power
            scale = np.multiply(self._gain, norm, dtype=fft.real.dtype)
            self._scales[key] = as_factor(scale, fft.complex.dtype)
        return self._scales[key]

    def _turn(self, dtype: np.dtype) -> list[Array]:
        """The grid's rotation, in the type by which these modes are multiplied fastest."""
        if dtype not in self._turns:
            self._turns[dtype] = [as_factor(each, dtype) for each in self._grid.rotation]
        return self._turns[dtype]

    def _rotate(self, modes: Array, sense: int) -> None:
        """Turn (E, B) into (g1, g2), or back, in place."""
        if self._grid.spin:
            cos, sin = self._turn(modes.dtype)
            first, second = modes if sense > 0 else modes[::-1]
            crossed = sin * first
            first *= cos
            first -= sin * second
            second *= cos
            second += crossed
