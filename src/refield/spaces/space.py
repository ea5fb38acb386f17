"""The interface that grids and spheres share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.quantities import SizeKind, plain_size, size_kind


class Transform(ABC):
    """A space's harmonic synthesis Y with a real gain g for each mode folded in.

    Build one for a gain that is used repeatedly: it saves a pass over memory on each call.
    Single-precision input gives single-precision output. Inputs are never modified.
    """

    @abstractmethod
    def to_field(self, modes: Array) -> Array:
        """Y g modes."""

    @abstractmethod
    def to_modes(self, field: Array) -> Array:
        """g Y' field, the adjoint of `to_field`."""

    @abstractmethod
    def convolve(self, field: Array) -> Array:
        """Y g Y' field."""

    def weigh(self, modes: Array, weights: Array) -> Array:
        """g Y' W Y g modes, for weights W given per pixel."""
        field = self.to_field(modes)
        field *= weights
        return self.to_modes(field)


class Space(ABC):
    """Pixels and the harmonic modes that span them.

    A *field* is a real array of shape `shape`. Its *modes* are a complex array of shape
    `mode_shape` that stores one of each conjugate pair, scaled so that the synthesis Y preserves
    the plain inner product Re(a' b): exactly on a grid, and to quadrature accuracy on a sphere.
    A field with spectrum P has covariance Y (P / pixel_volume) Y'.

    With spin 2, both arrays have a leading axis of length 2: (g1, g2) or (Q, U) for a field,
    (E, B) for modes.
    """

    spin: int
    #: The shape of one component of a field.
    pixel_shape: tuple[int, ...]
    #: Length, area, volume or solid angle of a pixel.
    pixel_volume: float

    #: The number of dimensions, which is 2 on the sphere.
    ndim: int = 2
    #: Whether its modes are spherical harmonics. Unlike a grid's, those do not span the pixels.
    curved = False
    #: Modes below this wavenumber get a flat prior if they have no power: monopole and dipole.
    free_below = 0
    #: Whether its pixels are taken to average the sky, unless the user says otherwise.
    averages_by_default = False
    #: The share of the modes' domain that the pixels cover: below 1 for a patch of the sphere.
    coverage: float = 1.0
    #: Whether they are equal in size and fill that domain, so that Y' Y is nearly 1.
    is_even = True
    #: What its sizes are: ``plain`` if they count pixels, and None if they came as bare numbers.
    size_kind: SizeKind | None = None

    @property
    def spins(self) -> tuple[int, ...]:
        """The spin of each field that the space holds."""
        return (self.spin,)

    @property
    def base(self) -> "Space":
        """The grid or sphere on which those fields lie."""
        return self

    @property
    def components(self) -> int:
        """The number of maps: one for each field of spin 0, and two for each of spin 2."""
        return sum(1 + spin // 2 for spin in self.spins)

    @property
    def parts(self) -> list[tuple["Space", slice]]:
        """The space of each field, with its place among the components."""
        return [(self, slice(0, self.components))]

    def rows(self, fields: Sequence[int]) -> Array:
        """The places of these fields' components."""
        return np.concatenate([np.arange(self.components)[self.parts[n][1]] for n in fields])

    def by_component(self, values: Array) -> Array:
        """A view of maps or modes that has the leading axis, even for a lone scalar."""
        return values if self.component_axis else values[None]

    @property
    def component_axis(self) -> tuple[int, ...]:
        """The shape of the leading axis, which a lone scalar does not have."""
        return (2,) if self.spin else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""
        return (*self.component_axis, *self.pixel_shape)

    @property
    def mode_shape(self) -> tuple[int, ...]:
        """The shape of a field's modes."""
        return (*self.component_axis, *self.mode_counts.shape)

    @property
    def pixel_count(self) -> int:
        """The number of pixels in one component."""
        return math.prod(self.pixel_shape)

    @property
    def pixel_side(self) -> float:
        """The side of a square, or a cube, that is as large as a pixel."""
        return float(self.pixel_volume ** (1 / self.ndim))

    @property
    def relative_areas(self) -> Array | float:
        """The size of each pixel over `pixel_volume`, which broadcasts to a field."""
        return 1.0

    @property
    def fundamental(self) -> float:
        """The lowest wavenumber above zero, and the step between neighbouring modes."""
        return 1.0

    @property
    def aliased_from(self) -> float:
        """The wavenumber from which some combinations of modes all but vanish on the pixels."""
        return math.inf

    @property
    def is_aliased(self) -> bool:
        """Whether it has modes from `aliased_from` on."""
        return False

    @property
    def origin(self) -> tuple[Any, ...]:
        """The index of k = 0 among modes, condensed or not, with any leading axes."""
        return (..., *[0] * self.mode_counts.ndim)

    @property
    def condensed_counts(self) -> Array:
        """The degrees of freedom that each condensed mode stands for."""
        return self.mode_counts

    @property
    @abstractmethod
    def wavenumbers(self) -> Array:
        """The length of k, or the multipole l, for each stored mode of one component."""

    @property
    @abstractmethod
    def mode_counts(self) -> Array:
        """How many real degrees of freedom each stored mode of one component stands for."""

    @property
    @abstractmethod
    def transform_seconds(self) -> float:
        """About the time of one transform on one core, by a formula that was fitted once.

        Methods are chosen by it, and not by a clock, so that every machine gives the same result.
        """

    @abstractmethod
    def with_spin(self, spin: int) -> "Space":
        """The same pixels with another spin; ``with_spin(0).to_field(modes[0])`` is the E map."""

    @abstractmethod
    def transform(self, gain: Array | float = 1.0) -> Transform:
        """The synthesis with a real gain, given for each mode and even in k, folded in."""

    @abstractmethod
    def white_modes(self, rng: np.random.Generator) -> Array:
        """Gaussian modes with unit variance in every degree of freedom."""

    def white_modes_of(self, kind: np.dtype, rng: np.random.Generator) -> Array:
        """White modes of this complex type."""
        return self.white_modes(rng).astype(kind, copy=False)

    @abstractmethod
    def pixel_window(self) -> Array:
        """The factor by which averaging over pixels damps each mode."""

    @abstractmethod
    def gaussian_beam(self, fwhm: float) -> Array:
        """The factor by which a Gaussian beam damps each mode. Angles are in radians."""

    def plain_size(self, size: Any, what: str, *, h: float | None = None) -> Any:
        """An astropy quantity in this space's unit. Anything else is left as it is."""
        self.require_kind(size_kind(size, what), what)
        return plain_size(size, what, h=h)

    def require_kind(self, kind: SizeKind | None, what: str) -> None:
        """Refuse an angle among lengths, and a length on the sky."""
        if kind is None or self.size_kind in (None, kind):
            return
        given = "an angle" if kind == "angle" else "a length"
        own = {"angle": "are angles", "length": "are lengths", "plain": "have no unit"}
        raise InputError(f"{what} is {given}, but the sizes of {self} {own[str(self.size_kind)]}.")

    def where(self, observed: Array) -> "Space":
        """This space for fields that matter only in these pixels. It may transform faster."""
        return self

    def at_centres(self) -> "Space":
        """This space with pixels that sample the field, where its own take their shapes' means."""
        return self

    def widened(self, gap: int | Sequence[int]) -> Self:
        """With at least `gap` more pixels along each axis. A sphere has no edges, and stays."""
        return self

    def flattened(self) -> "Space":
        """The flat grid that a CAR map is most like. Any other space stays as it is."""
        return self

    def at_band_limit(self, variances: Array) -> Array:
        """The variances of the last modes before a sphere's are cut off; 0 on a grid."""
        return np.zeros_like(variances[self.origin])

    def isotropic(self, function: ArrayFunction) -> Array:
        """A function of the wavenumber, as a new array with a value for each stored mode."""
        return evaluated(function, self.wavenumbers)

    def condense(self, values: Array) -> Array:
        """Keep the values of a spectrum that can differ: on a sphere, one for each l."""
        return values

    def expand(self, values: Array) -> Array:
        """The inverse of `condense`; it leaves other values as they are. Both keep leading axes."""
        return values

    def to_field(self, modes: Array) -> Array:
        """Synthesise a field: Y modes."""
        return self._unit_transform.to_field(modes)

    def to_modes(self, field: Array) -> Array:
        """The exact adjoint of `to_field`: Y' field. On a grid it is also the inverse."""
        return self._unit_transform.to_modes(field)

    def analyse(self, field: Array) -> Array:
        """The modes whose synthesis is closest to `field`."""
        return self.to_modes(field)

    def smooth(self, field: Array, *, sigma: float) -> Array:
        """Convolve with a Gaussian of standard deviation `sigma`."""
        sigma = self.plain_size(sigma, "smooth: `sigma`")
        return self.to_field(self.gaussian_beam(sigma * FWHM_PER_SIGMA) * self.analyse(field))

    def pixel_variance(self, mode_variance: Array) -> float:
        """The variance in a pixel of a field whose modes have these variances."""
        variances = np.broadcast_to(mode_variance, self.mode_shape)
        total = np.einsum("...i,...i->...", variances, self.mode_counts).sum()
        return float(total * self.coverage / np.prod(self.shape))

    def component_variances(self, mode_variance: Array) -> Array:
        """`pixel_variance` of each component, in a shape that broadcasts to a field."""
        return np.asarray(self.pixel_variance(mode_variance))

    @cached_property
    def _unit_transform(self) -> Transform:
        return self.transform()


FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def gaussian_gain(fwhm: float, k: Array, spin: int, *, curved: bool) -> Array:
    """The factor by which a Gaussian beam damps wavenumbers, or multipoles if `curved`."""
    laplacian = np.maximum(k * (k + 1) - spin**2, 0) if curved else k**2
    return np.exp(-0.5 * (fwhm / FWHM_PER_SIGMA) ** 2 * laplacian)


def evaluated(function: ArrayFunction, wavenumbers: Array) -> Array:
    """A new array of the function at each wavenumber, even if it returns one number."""
    return np.array(np.broadcast_to(function(wavenumbers), wavenumbers.shape), float)


def check_shape(array: Array, shape: tuple[int, ...], what: str) -> None:
    """Refuse an array that NumPy would otherwise broadcast or misread."""
    if np.shape(array) != shape:
        raise InputError(f"The shape of the {what} is {np.shape(array)}, but {shape} is needed.")


def check_spin(spin: int) -> int:
    """Return a supported spin, or raise."""
    if spin not in (0, 2):
        raise InputError(f"The spin must be 0 or 2, not {spin}.")
    return spin


def equivalent_nside(space: Space) -> int:
    """The nside whose HEALPix pixels are about as large as those of this space."""
    return max(round(math.sqrt(np.pi / 3 / space.pixel_volume)), 1)
