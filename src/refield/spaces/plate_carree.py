"""The sphere, or a patch of it, in equal steps of longitude and latitude (CAR)."""

import math
from functools import cached_property
from typing import Any

import ducc0
import numpy as np

from refield.spaces.arguments import checked
from refield.spaces.grid import Grid
from refield.spaces.space import check_spin
from refield.spaces.sphere import SphericalSpace
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.threads import get_threads

_THREADED_FROM_LMAX = 190
# At a pole itself, a direction would not tell the meridian to which Q and U refer.
_OFF_THE_POLE = 1e-5
_WINDOW_ANGLES = 8


@checked(latitude="rad", step="rad")
class PlateCarree(SphericalSpace):
    """Rows of constant latitude, indexed [y, x], whose pixels sample a field on the sphere.

    Parameters
    ----------
    shape : pair of int
        The rows and the columns.
    latitude : float
        The latitude of the first row, in radians.
    step : float or pair of float
        The step in latitude from row to row, and that in longitude from column to column, in
        radians. One number serves for both.
    lmax : int
        The highest multipole; by default that of as many modes as the sphere has pixels of
        the mean size.
    spin : int
        2 for two components along the map's axes, with the signs of a `Grid`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> step = np.radians([1.0, 1.0])
    >>> rf.PlateCarree((20, 40), latitude=np.radians(-10), step=step).shape
    (20, 40)
    """

    # An isotropic field looks the same in a mirror, so x is taken to run east and y north.
    # These axes are HEALPix's, turned by a right angle.
    stokes_sign = -1.0
    is_even = False

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        latitude: float,
        step: float | tuple[float, float],
        lmax: int | None = None,
        spin: int = 0,
    ) -> None:
        rise, width = (float(each) for each in np.broadcast_to(step, 2))
        if len(shape) != 2 or min(shape) < 1 or not 0 < abs(rise * width) < math.inf:
            raise InputError(f"A CAR map needs rows, columns and steps, not {shape} and {step}.")
        self.pixel_shape = (int(shape[0]), int(shape[1]))
        self.latitude, self.step, self.spin = float(latitude), (rise, abs(width)), check_spin(spin)
        rows = (latitude + rise * np.arange(shape[0])) * np.sign(rise)
        if (
            not np.abs(rows).max() <= np.pi / 2 + 1e-6
            or (shape[1] - 1.001) * abs(width) > 2 * np.pi
        ):
            raise InputError("The CAR map runs beyond a pole, or more than once round the sphere.")
        self._theta = np.clip(np.pi / 2 - rows, 0, np.pi)
        upper, lower = (np.cos((self._theta + s * abs(rise) / 2).clip(0, np.pi)) for s in (-1, 1))
        #: The solid angle of a pixel in each row.
        self.areas = (upper - lower) * abs(width)
        self.pixel_volume = float(self.areas.mean())
        self.coverage = self.pixel_count * self.pixel_volume / (4 * np.pi)
        self.given_lmax = None if lmax is None else int(lmax)
        self.lmax = int(math.sqrt(4 * np.pi / self.pixel_volume) if lmax is None else lmax)
        if self.lmax < spin:
            raise InputError(f"lmax must be at least {spin}, not {lmax}.")

    def __repr__(self) -> str:
        place = f"latitude={self.latitude}, step={self.step}"
        return f"PlateCarree({self.pixel_shape}, {place}, lmax={self.lmax}, spin={self.spin})"

    def with_spin(self, spin: int) -> "PlateCarree":
        return self if spin == self.spin else self._with(self.given_lmax, spin)

    def with_lmax(self, lmax: int) -> "PlateCarree":
        return self._with(lmax, self.spin)

    @property
    def relative_areas(self) -> Array:
        return (self.areas / self.pixel_volume)[:, None]

    @property
    def transform_seconds(self) -> float:
        # A patch's rings have no mirror images, with which to share the work.
        waves = 2e-10 * self.components * self.pixel_count * self.lmax
        return self._sums_over_l(4 * self.pixel_shape[0]) + waves

    def flattened(self) -> Grid:
        return self.as_grid()

    def as_grid(self) -> Grid:
        """The flat grid whose pixels have the mean size."""
        height = abs(self.step[0])
        return Grid(self.pixel_shape, pixel=(height, self.pixel_volume / height), spin=self.spin)

    def directions(self) -> Array:
        theta = self._theta.clip(_OFF_THE_POLE, np.pi - _OFF_THE_POLE)[:, None]
        parts = np.sin(theta) * np.cos(self._phi), np.sin(theta) * np.sin(self._phi), np.cos(theta)
        return np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(-1, 3)

    def cells(self, pixels: Array) -> Array:
        height = abs(self.step[0])
        sides = np.zeros((pixels.size, 2, 2))
        sides[:, 0, 0], sides[:, 1, 1] = height, self.areas[pixels // self.pixel_shape[1]] / height
        return sides

    def pixel_window(self) -> Array:
        """The mean over the directions of a wave, for the pixel of mean size."""
        angle = (np.arange(_WINDOW_ANGLES) + 0.5) * np.pi / 2 / _WINDOW_ANGLES
        cycles = np.arange(self.lmax + 1.0)[:, None] / (2 * np.pi)
        height, width = self.as_grid().pixel
        window = np.sinc(cycles * height * np.sin(angle)) * np.sinc(cycles * width * np.cos(angle))
        return self.expand(np.sqrt(np.mean(window**2, axis=1)))

    def analyse(self, field: Array) -> Array:
        """By quadrature, which needs the whole sphere, and an lmax that the rows resolve."""
        return self.to_modes(field * self.relative_areas)

    def synthesise(self, alm: Array) -> Array:
        rings = ducc0.sht.alm2leg(alm=np.asarray(alm, complex), **self._options)
        rings[..., 1:] *= 2
        return rings.view(float) @ self._waves

    def synthesise_adjoint(self, field: Array) -> Array:
        rings = (field.reshape(-1, *self.pixel_shape) @ self._waves.T).view(complex)
        return ducc0.sht.leg2alm(leg=rings, **self._options)

    def _with(self, lmax: int | None, spin: int) -> "PlateCarree":
        place: dict[str, Any] = {"latitude": self.latitude, "step": self.step}
        return PlateCarree(self.pixel_shape, **place, lmax=lmax, spin=spin)

    @property
    def _phi(self) -> Array:
        return self.step[1] * np.arange(self.pixel_shape[1])

    @cached_property
    def _waves(self) -> Array:
        """cos m phi and -sin m phi. Unlike an FFT, this needs no step that divides the circle."""
        phase = np.outer(np.arange(self.lmax + 1), self._phi)
        waves = np.stack([np.cos(phase), -np.sin(phase)], axis=1).reshape(-1, phase.shape[1])
        return waves * (self.stokes_sign if self.spin else 1.0)

    @property
    def _options(self) -> dict[str, Any]:
        threads = get_threads() if self.lmax >= _THREADED_FROM_LMAX else 1
        return {"lmax": self.lmax, "spin": self.spin, "theta": self._theta, "nthreads": threads}
