"""A Gaussian prior on one field or several, in whitened coordinates."""

from functools import cached_property
from typing import Self

import numpy as np

from refield.spaces.fields import Fields, diagonal_matrix, diagonal_on, synthesis
from refield.spaces.space import Space, Transform
from refield.spectra.evaluate import Spectra, mode_power
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, dot, multiplier, norm


class GaussianPrior:
    """The fields s = Y A x, with A A' = P / pixel_volume in each mode, and x white modes.

    Estimators solve for x. Its prior is |x|^2 / 2, so that no spectrum is ever inverted, and a
    mode without power simply stays at zero.

    Parameters
    ----------
    root
        A, as [component, white component, condensed mode].
    free
        For each [white component, condensed mode], whether it has a flat prior.
    balanced
        Whether `field_norm` counts each component relative to its own variance. Without that, T
        would hide a solver's errors in B.
    """

    def __init__(
        self, fields: Space, root: Array, free: Array | None = None, *, balanced: bool = False
    ) -> None:
        self.fields, self.root = fields, root
        #: The space of the white modes.
        self.space = Fields(fields, [0] * len(root)) if isinstance(fields, Fields) else fields
        #: The flat indices of the stored modes that have a flat prior.
        self.free = np.empty(0, int) if free is None else np.flatnonzero(fields.expand(free))
        self._free, self._balanced = free, balanced

    @classmethod
    def of_spectrum(cls, space: Space, spectrum: Spectra) -> Self:
        """The prior of one field."""
        amplitude = np.sqrt(mode_power(space, spectrum) / space.pixel_volume)
        return cls(space, diagonal_matrix(space.by_component(amplitude)))

    @cached_property
    def transform(self) -> Transform:
        """Y A."""
        return synthesis(self.fields, self.root)

    @cached_property
    def amplitude(self) -> Array:
        """The diagonal of A, for each mode. Without cross spectra it is sqrt(P / pixel_volume)."""
        return diagonal_on(self.fields, self.root)

    @cached_property
    def variance(self) -> float:
        """The variance of one field in a pixel, apart from the free modes."""
        return self.space.pixel_variance(self.gradient(self.amplitude**2))

    def field_norm(self, x: Array) -> float:
        """The norm of the fields, found without a transform."""
        return norm(self._weighted(x))

    def field(self, x: Array) -> Array:
        """The field that `x` stands for."""
        return self.transform.to_field(x)

    def gradient(self, x: Array) -> Array:
        """The gradient of `value`, which is also its curvature applied to `x`. It may be `x`."""
        if not self.free.size:
            return x
        constrained = x.copy()
        constrained.flat[self.free] = 0
        return constrained

    def value(self, x: Array) -> float:
        """Minus the log-prior."""
        return 0.5 * dot(x, self.gradient(x))

    def draw(self, rng: np.random.Generator) -> Array:
        """Whitened modes drawn from the prior, with the free ones at zero."""
        return self.gradient(self.space.white_modes(rng))

    def zeros(self) -> Array:
        """The prior's mean, in whitened modes."""
        return np.zeros(self.space.mode_shape, complex)

    def free_basis(self) -> list[Array]:
        """One unit vector for each real degree of freedom with a flat prior."""
        basis, counts = [], self.space.mode_counts
        for index in self.free:
            for value in (1, 1j)[: int(counts[index % counts.size])]:
                basis.append(self.zeros())
                basis[-1].flat[index] = value
        return basis

    @cached_property
    def _weighted(self) -> ArrayFunction:
        if not self._balanced:
            return multiplier(self.amplitude)
        fields, squares = self.fields, self.root**2
        constrained = squares if self._free is None else squares * ~self._free
        scalar = fields.with_spin(0)
        variances = [scalar.pixel_variance(x) for x in fields.expand(constrained.sum(axis=1))]
        weights = np.tensordot(divide_or_zero(1.0, np.array(variances)), squares, 1)
        return multiplier(fields.expand(np.sqrt(weights)).reshape(self.space.mode_shape))
