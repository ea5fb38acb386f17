"""Spherical harmonics, and the HEALPix sphere."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import ducc0
import numpy as np

from refield.spaces.healpix_window import healpix_cells, healpix_window
from refield.spaces.space import Space, Transform, check_shape, check_spin, gaussian_gain
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError
from refield.support.threads import get_threads

#: Under this size, starting threads costs more than it saves.
THREADED_FROM_NSIDE = 64
_INTERPOLATED_FROM_RINGS = 2000
# Rings without data are skipped if they are this share of all.
_SKIPPED_RINGS = 0.15
# The l / nside from which the eigenvalues of Y' Y spread far from 1.
_ALIASED_FROM = 2.6


class SphericalSpace(Space):
    """Pixels on the sphere, with modes up to `lmax` in healpy's order of (l, m)."""

    lmax: int
    #: None if lmax was left to the default, which an estimator may then raise.
    given_lmax: int | None
    #: The sign of the two maps of spin 2, relative to HEALPix's Q and U.
    stokes_sign = 1.0
    #: Where the tables of a map's spectra end by convention, if they do.
    usual_lmax: float = math.inf
    size_kind = "angle"
    curved = True
    free_below = 2

    @abstractmethod
    def with_lmax(self, lmax: int) -> "SphericalSpace":
        """The same pixels with other modes."""

    @abstractmethod
    def directions(self) -> Array:
        """Unit vectors to the pixel centres, of shape (pixels, 3)."""

    @abstractmethod
    def cells(self, pixels: Array) -> Array:
        """The sides of these pixels as parallelograms: [pixel, side, south or east] in radians."""

    @abstractmethod
    def synthesise(self, alm: Array) -> Array:
        """The maps of healpy's a_lm, which have an axis for the components."""

    @abstractmethod
    def synthesise_adjoint(self, field: Array) -> Array:
        """The adjoint of `synthesise`, as ducc defines it."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SphericalSpace) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    @cached_property
    def multipoles(self) -> Array:
        """The l of each stored mode, as integers."""
        return np.concatenate([np.arange(m, self.lmax + 1) for m in range(self.lmax + 1)])

    @cached_property
    def wavenumbers(self) -> Array:
        return self.multipoles.astype(float)

    @cached_property
    def mode_counts(self) -> Array:
        counts = np.full(self.multipoles.size, 2.0)
        counts[: self.lmax + 1] = 1.0
        counts[self.multipoles < self.spin] = 0.0
        return counts

    @property
    def condensed_counts(self) -> Array:
        return 2 * np.arange(self.lmax + 1.0) + 1

    def _sums_over_l(self, rings: float) -> float:
        """Their part of `transform_seconds`."""
        return 1e-4 + (1 + self.spin) * self.lmax**2 * (2e-8 + 2e-11 * rings)

    def at_band_limit(self, variances: Array) -> Array:
        return variances[..., self.lmax]

    def condense(self, values: Array) -> Array:
        return values[..., : self.lmax + 1]

    def expand(self, values: Array) -> Array:
        every_mode = values.shape[-1] == self.multipoles.size
        return values if every_mode else values[..., self.multipoles]

    def transform(self, gain: Array | float = 1.0) -> Transform:
        return _SphereTransform(self, gain)

    def white_modes(self, rng: np.random.Generator) -> Array:
        modes = rng.standard_normal((*self.mode_shape, 2)).view(complex)[..., 0]
        modes.imag[..., : self.lmax + 1] = 0.0
        return modes * (self.mode_counts > 0)

    def from_alm(self, alm: Array) -> Array:
        """Modes from healpy's a_lm."""
        return alm * np.sqrt(self.mode_counts / self.pixel_volume)

    def to_alm(self, modes: Array) -> Array:
        """healpy's a_lm from modes."""
        return modes * np.sqrt(divide_or_zero(self.pixel_volume, self.mode_counts))

    def gaussian_beam(self, fwhm: float) -> Array:
        fwhm = self.plain_size(fwhm, "gaussian_beam: `fwhm`")
        return gaussian_gain(fwhm, self.wavenumbers, self.spin, curved=True)


class Sphere(SphericalSpace):
    """HEALPix pixels in RING order, with modes in healpy's order of (l, m).

    Parameters
    ----------
    nside : int
        The HEALPix resolution.
    lmax : int
        The highest multipole; by default 3 nside - 1. Higher ones alias, as they do on the
        sky.
    spin : int
        2 for (Q, U) in the HEALPix convention, whose E and B are healpy's.

    Examples
    --------
    >>> import refield as rf
    >>> rf.Sphere(16, spin=2).shape, rf.Sphere(16).lmax
    ((2, 3072), 47)
    """

    averages_by_default = True

    def __init__(self, nside: int, *, lmax: int | None = None, spin: int = 0) -> None:
        if nside < 1 or nside != int(nside):
            raise InputError(f"nside must be a positive whole number, not {nside}.")
        self.nside = int(nside)
        self.usual_lmax = 3 * self.nside - 1
        self.lmax = int(self.usual_lmax if lmax is None else lmax)
        self.given_lmax = None if lmax is None else self.lmax
        self.spin = check_spin(spin)
        if self.lmax < spin:
            raise InputError(f"lmax must be at least {spin}, not {lmax}.")
        self.pixel_shape = (12 * self.nside**2,)
        self.pixel_volume = 4 * np.pi / self.pixel_shape[0]

    def __repr__(self) -> str:
        return f"Sphere({self.nside}, lmax={self.lmax}, spin={self.spin})"

    @property
    def aliased_from(self) -> float:
        return _ALIASED_FROM * self.nside

    @property
    def is_aliased(self) -> bool:
        return self.lmax >= self.aliased_from

    @property
    def transform_seconds(self) -> float:
        return self._sums_over_l(4 * self.nside) + 6e-9 * self.components * self.pixel_count

    def directions(self) -> Array:
        return ducc0.healpix.Healpix_Base(self.nside, "RING").pix2vec(np.arange(self.pixel_count))

    def parts_at(self, longitude: Array, latitude: Array, side: int) -> tuple[Array, Array]:
        """The pixel at each of these places, and which of its `side` x `side` parts it lies in."""
        fine = ducc0.healpix.Healpix_Base(self.nside * side, "RING")
        angles = np.stack([np.clip(np.pi / 2 - latitude, 0, np.pi), longitude], axis=-1)
        x, y, face = fine.pix2xyf(fine.ang2pix(angles)).T
        place = np.stack([x // side, y // side, face], axis=-1)
        pixel = ducc0.healpix.Healpix_Base(self.nside, "RING").xyf2pix(place)
        return pixel, y % side * side + x % side

    def with_spin(self, spin: int) -> "Sphere":
        return self if spin == self.spin else Sphere(self.nside, lmax=self.given_lmax, spin=spin)

    def with_lmax(self, lmax: int) -> "Sphere":
        return Sphere(self.nside, lmax=lmax, spin=self.spin)

    def cells(self, pixels: Array) -> Array:
        return healpix_cells(self.nside, pixels)

    def synthesise(self, alm: Array) -> Array:
        options, past = self._options, self.lmax + 2
        if (
            not self.spin
            and self.lmax > 1
            and not (alm[0, 2 : past - 1].any() or alm[0, past:].any())
        ):
            # A monopole and dipole need no sums over l.
            alm, options = alm[:, [0, 1, past - 1]], options | {"lmax": 1, "theta_interpol": False}
        return ducc0.sht.synthesis(alm=alm, map=self._maps_for(alm), **options)

    def _maps_for(self, alm: Array) -> Array:
        return np.empty((len(alm), self.pixel_count), alm.real.dtype)

    def synthesise_adjoint(self, field: Array) -> Array:
        return ducc0.sht.adjoint_synthesis(map=np.atleast_2d(field), **self._options)

    def where(self, observed: Array) -> "Sphere":
        starts = self._rings["ringstart"].astype(int)
        rings = np.logical_or.reduceat(observed.reshape(-1, self.pixel_count).any(axis=0), starts)
        if type(self) is not Sphere or np.mean(~rings) < _SKIPPED_RINGS:
            return self
        return _SomeRings(self, rings)

    def edge_noise(self, rng: np.random.Generator) -> Array:
        """A field of unit variance, in which each edge gives to one pixel what the other loses.

        That is what averaging leaves of waves far shorter than a pixel.
        """
        pixels = np.arange(self.pixel_count)
        across = ducc0.healpix.Healpix_Base(self.nside, "RING").neighbors(pixels)[:, ::2]
        flows = rng.standard_normal((self.components, *across.shape)) / np.sqrt(8)
        maps = [x.sum(axis=1) - np.bincount(across.ravel(), x.ravel(), pixels.size) for x in flows]
        return np.reshape(maps, self.shape)

    def analyse(self, field: Array) -> Array:
        check_shape(field, self.shape, "field")
        alm, *_ = ducc0.sht.pseudo_analysis(
            map=np.atleast_2d(np.asarray(field, float)), maxiter=30, epsilon=1e-10, **self._options
        )
        return self.from_alm(alm.reshape(self.mode_shape))

    def pixel_window(self) -> Array:
        return healpix_window(self.nside, self.lmax, self.spin)[self.multipoles]

    @cached_property
    def _rings(self) -> dict[str, Array]:
        return ducc0.healpix.Healpix_Base(self.nside, "RING").sht_info()

    @property
    def _options(self) -> dict[str, Any]:
        threads = get_threads() if self.nside >= THREADED_FROM_NSIDE else 1
        options = {"lmax": self.lmax, "spin": self.spin, "nthreads": threads}
        # With far more rings than multipoles, it pays to interpolate between fewer.
        many = self._rings["theta"].size > max(2.5 * self.lmax, _INTERPOLATED_FROM_RINGS)
        return options | self._rings | {"theta_interpol": many}


def resolving_sphere(lmax: int, *, least_nside: int = 1) -> Sphere:
    """HEALPix pixels that give back all modes to `lmax`, which they do up to l = 2 nside."""
    return Sphere(max(least_nside, math.ceil(lmax / 2)), lmax=lmax)


def regraded(values: Array, nside: int) -> Array:
    """A RING map at another nside, with the mean of the parts of each pixel that grows."""
    import healpy

    own = healpy.npix2nside(values.size)
    if healpy.isnsideok(np.array([own, nside]), nest=True).all() and np.isfinite(values).all():
        return healpy.ud_grade(values.astype(float), nside)
    # Unless one nside divides the other, only finer points fall in every pixel of both.
    fine = max(own, nside) * (2 if max(own, nside) % min(own, nside) else 1)
    points = healpy.pix2vec(fine, np.arange(12 * fine**2))
    old, new = healpy.vec2pix(own, *points), healpy.vec2pix(nside, *points)
    return np.bincount(new, values[old]) / np.bincount(new)


class _SomeRings(Sphere):
    """Its transforms take all other rings to be 0."""

    def __init__(self, sphere: Sphere, rings: Array) -> None:
        super().__init__(sphere.nside, lmax=sphere.lmax, spin=sphere.spin)
        self._rings = {name: values[rings] for name, values in sphere._rings.items()}
        self.multipoles, self.mode_counts = sphere.multipoles, sphere.mode_counts

    def _maps_for(self, alm: Array) -> Array:
        return np.zeros((len(alm), self.pixel_count), alm.real.dtype)


class AveragingSphere(Sphere):
    """Each pixel is the mean of `splits`^2 finer ones, over the window of an average pixel.

    With that window in the gain, it is a true average over the pixel's own shape, but for an error
    `splits`^2 times smaller than the window alone would leave.
    """

    def __init__(self, nside: int, *, lmax: int, spin: int = 0, splits: int) -> None:
        super().__init__(nside, lmax=lmax, spin=spin)
        self.splits, self._fine = splits, Sphere(nside * splits, lmax=lmax, spin=spin)

    def __repr__(self) -> str:
        return f"{super().__repr__()} in {self.splits} x {self.splits} parts"

    def with_spin(self, spin: int) -> "AveragingSphere":
        changed = AveragingSphere(self.nside, lmax=self.lmax, spin=spin, splits=self.splits)
        return self if spin == self.spin else changed

    @property
    def transform_seconds(self) -> float:
        return self._fine.transform_seconds

    def at_centres(self) -> Sphere:
        return self.with_lmax(self.lmax)

    def synthesise(self, alm: Array) -> Array:
        fine = self._fine.synthesise((alm * self._ratio).astype(alm.dtype, copy=False))
        return np.array([np.bincount(self._parents, each) for each in fine], fine.dtype)

    def synthesise_adjoint(self, field: Array) -> Array:
        alm = self._fine.synthesise_adjoint(np.atleast_2d(field).take(self._parents, axis=1))
        alm *= self._ratio
        return alm

    @cached_property
    def _ratio(self) -> Array:
        return divide_or_zero(self._fine.pixel_window(), self.pixel_window()) / self.splits**2

    @cached_property
    def _parents(self) -> Array:
        coarse = ducc0.healpix.Healpix_Base(self.nside, "RING")
        return coarse.vec2pix(self._fine.directions())


class _SphereTransform(Transform):
    def __init__(self, sphere: SphericalSpace, gain: Array | float) -> None:
        self._sphere = sphere
        self._into_alm = gain * sphere.to_alm(np.ones(()))
        self._from_alm = self._into_alm * sphere.mode_counts

    def to_field(self, modes: Array) -> Array:
        sphere = self._sphere
        check_shape(modes, sphere.mode_shape, "modes")
        precision = np.complex64 if modes.dtype == np.complex64 else complex
        alm = np.atleast_2d(np.multiply(modes, self._into_alm, dtype=precision))
        return sphere.synthesise(alm).reshape(sphere.shape)

    def to_modes(self, field: Array) -> Array:
        sphere = self._sphere
        check_shape(field, sphere.shape, "field")
        maps = field if field.dtype == np.float32 else np.asarray(field, float)
        alm = sphere.synthesise_adjoint(maps).reshape(sphere.mode_shape)
        alm *= self._from_alm
        return alm

    def convolve(self, field: Array) -> Array:
        return self.to_field(self._sphere.to_modes(field))
