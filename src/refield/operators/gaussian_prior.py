"""A Gaussian prior on a field, in whitened coordinates."""

from abc import ABC, abstractmethod

import numpy as np

from refield.spaces.fields import Fields, Mixing
from refield.spaces.space import Space, Transform
from refield.spaces.sphere import SphericalSpace
from refield.spectra.evaluate import Spectra, mode_power
from refield.support.arrays import Array, divide_or_zero, dot, multiplier, norm


class WhitePrior(ABC):
    """White modes x of `space`, of which `transform` makes a field."""

    space: Space
    transform: Transform
    #: The flat indices of the stored modes that have a flat prior.
    free: Array

    @abstractmethod
    def field_norm(self, x: Array) -> float:
        """The norm of the field, found without a transform."""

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


class GaussianPrior(WhitePrior):
    """The field s = Y a x, with a = sqrt(P / pixel_volume) and x white modes.

    Estimators solve for x. Its prior is |x|^2 / 2, so that no spectrum is ever inverted, and a
    mode without power simply stays at zero.

    Parameters
    ----------
    marginalise
        For spin 0 on the sphere, give a monopole or dipole that has no power a flat prior.
    """

    def __init__(self, space: Space, spectrum: Spectra, *, marginalise: bool = False) -> None:
        self.space = space
        self.amplitude = np.sqrt(mode_power(space, spectrum) / space.pixel_volume)
        #: The variance of the field in a pixel, apart from the free modes.
        self.variance = space.pixel_variance(self.amplitude**2)
        self.free = np.empty(0, int)
        if marginalise and isinstance(space, SphericalSpace) and not space.spin:
            self.free = np.flatnonzero((space.multipoles < 2) & (self.amplitude == 0))
            # Any scale would do; this one keeps them in step with the other modes.
            self.amplitude[self.free] = self.amplitude.max() or 1.0
        self.transform = space.transform(self.amplitude)
        self._times_amplitude = multiplier(self.amplitude)

    def field_norm(self, x: Array) -> float:
        return norm(self._times_amplitude(x))


class JointPrior(WhitePrior):
    """Several fields, Y A x, with a matrix A for each mode in place of the amplitude.

    Parameters
    ----------
    amplitude
        A, as [component, white component, condensed mode].
    free
        For each [white component, condensed mode], whether it has a flat prior.
    """

    def __init__(self, fields: Fields, amplitude: Array, free: Array) -> None:
        self.space = Fields(fields, [0] * fields.components)
        self.transform: Mixing = Mixing(fields, amplitude)
        self.free = np.flatnonzero(fields.expand(free))
        # Each component counts relative to its own variance, or T would hide the errors of B.
        power = fields.expand(np.sum(amplitude**2 * ~free, axis=1))
        variances = [fields.base.pixel_variance(each) for each in power]
        weights = np.tensordot(divide_or_zero(1.0, np.array(variances)), amplitude**2, 1)
        self._weights = fields.expand(np.sqrt(weights))

    def field_norm(self, x: Array) -> float:
        return norm(self._weights * x)
