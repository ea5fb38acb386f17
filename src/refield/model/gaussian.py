"""The model d = R s + n, with Gaussian fields and Gaussian noise, at fixed spectra."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from refield.model.shared_noise import SharedNoise
from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.noise import Noise, PixelNoise
from refield.operators.operator import Operator, Selection
from refield.operators.pixels import observed_medians, observed_values
from refield.spaces.fields import (
    Fields,
    Mixing,
    diagonal_on,
    is_diagonal,
    matrix_product,
    synthesis,
)
from refield.spaces.padding import Padding
from refield.spaces.space import Space, Transform, check_shape
from refield.support.arrays import Array, is_single

# Single precision gains nothing on small maps, and needs variances well inside its range.
_SINGLE_FROM_PIXELS = 2**16
_SINGLE_RANGE = 1e16
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


class GaussianModel:
    """d = L x + T t + u + n on the observed pixels. A `DataModel` makes it.

    The white modes x are those of the `prior`. L is, in order: the `matrix` of each mode, the
    synthesis, the crop of any padding, the response and the mask. The templates T have any
    amplitudes t, u is the `shared` noise, and n the `noise`.

    One field in one channel is the 1 x 1 case. Its arrays have the shapes of its own space.

    Parameters
    ----------
    matrix
        The prior's root times beam and pixel window, as [component of the data, white component,
        condensed mode].
    padding
        From the channels' pixels to those on which their modes lie.
    """

    def __init__(
        self,
        prior: GaussianPrior,
        matrix: Array,
        padding: Padding[Space],
        *,
        noise: Noise,
        observed: Array,
        shared: SharedNoise,
        response: Operator | None = None,
        templates: Sequence[Array] = (),
    ) -> None:
        self.prior, self.matrix, self.padding = prior, matrix, padding
        #: The space of the channels' maps, with any padding.
        self.space = padding.outer
        self.observed, self.data_shape = observed, observed.shape
        self.response, self.templates = response, templates
        #: The factor on each pixel, if the response is no more than that; else None.
        self.selection = pixel_factor(response)
        #: If no two values share any of u, it is counted in `noise`, and `shared` is None.
        self.noise, self.instrument_noise = noise, noise
        self.shared: SharedNoise | None = None if shared.is_zero else shared
        if self.shared and shared.is_independent and isinstance(noise, PixelNoise):
            self.noise, self.shared = self._with_white(shared), None

    @cached_property
    def transform(self) -> Transform:
        """From white modes to the padded maps, which `response` then turns into data."""
        space = self.observed_space if self.shared is None else self.space
        if self.matrix is self.prior.root and space is self.prior.fields:
            return self.prior.transform
        return synthesis(space, self.matrix)

    @cached_property
    def observed_space(self) -> Space:
        """`space`, for maps that matter only where there are data."""
        return self.space if self.selection is None else self.space.where(self.observed)

    @cached_property
    def gain(self) -> Array:
        """The diagonal of a square `matrix`: the amplitude of each mode as the data see it."""
        if self.matrix is self.prior.root and self.space is self.prior.fields:
            return self.prior.amplitude
        return diagonal_on(self.space, self.matrix)

    # What the structure allows.

    @cached_property
    def has_precision(self) -> bool:
        """Whether `white_noise` can be inverted on the observed pixels."""
        if isinstance(noise := self.white_noise, PixelNoise):
            return bool(noise.variance.all(where=self.observed))
        return bool(self.observed.all()) and noise.invertible

    @property
    def has_curvature(self) -> bool:
        """Whether N^-1 is at hand for all that is not signal, as `curvature` needs."""
        return self.shared is None and not self.templates and self.has_precision

    @cached_property
    def is_separable(self) -> bool:
        """Whether each field is seen in a channel of its own, and no noise is shared."""
        rows, columns = self.matrix.shape[:2]
        mixed = rows != columns or self.matrix[np.triu_indices(rows, 1)].any()
        return not (mixed or self.shared or self.templates)

    @cached_property
    def is_simple(self) -> bool:
        """Whether it is `is_separable`, with one field whose components are independent."""
        return self.is_separable and not isinstance(self.space, Fields) and is_diagonal(self.matrix)

    # The signal.

    def checked(self, data: Array) -> Array:
        """The data as solvers take them: in double precision, and 0 where masked."""
        check_shape(data, self.data_shape, "data")
        return observed_values(data, self.observed)

    def predict(self, x: Array) -> Array:
        """L x: the data without noise, 0 where masked."""
        return self.observe(self.transform.to_field(x))

    def predict_adjoint(self, y: Array) -> Array:
        """L' y."""
        return self.transform.to_modes(self.observe_adjoint(y))

    def observe(self, maps: Array) -> Array:
        """The crop, the response and the mask. The padded `maps` may be overwritten."""
        field = self.padding.crop(maps)
        if self.response:
            return self.observed * self.response.forward(field)
        field *= self.observed
        return field

    def observe_adjoint(self, y: Array) -> Array:
        """The adjoint of `observe`."""
        y = self.observed * y
        return self.padding.embed(self.response.adjoint(y) if self.response else y)

    def field(self, x: Array) -> Array:
        """The signal that the white modes `x` stand for, without any padding."""
        return self.padding.crop(self.prior.field(x)).astype(float, copy=False)

    # The noise.

    @cached_property
    def white_noise(self) -> Noise:
        """`noise` with the white part of any shared noise, which it then only approximates."""
        return self._with_white(self.shared) if self.shared else self.noise

    def simulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """White modes drawn from the prior, and data made of them and of noise."""
        modes = self.prior.draw(rng)
        return modes, self.predict(modes) + self.draw_noise(rng)

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """A realisation of u + n, 0 where masked."""
        noise = self.noise.sample(rng=rng)
        if self.shared:
            noise = noise + self.padding.crop(self.shared.sample(rng)).reshape(self.data_shape)
        return self.observed * noise

    def weigh(self, y: Array) -> Array:
        """N^-1 y on the observed pixels, for the `white_noise`."""
        if is_single(y) and self.response is None and self.single_weights is not None:
            return self.padding.crop(self.single_weights) * y
        weighed = self.white_noise.solve(y).astype(y.dtype, copy=False)
        weighed *= self.observed
        return weighed

    @cached_property
    def weights(self) -> Array | None:
        """R' N^-1 R on the padded maps, if that is diagonal."""
        return self._pixel_weights(np.float64)

    @cached_property
    def single_weights(self) -> Array | None:
        """`weights` in single precision."""
        return self._pixel_weights(np.float32)

    @cached_property
    def single_round_off(self) -> float:
        """The relative error that a solve in single precision would leave; infinite if it is bad.

        Round-off in the well-measured pixels is amplified in the unmeasured ones.
        """
        if self.selection is None or not isinstance(self.noise, PixelNoise):
            return math.inf
        large = self.observed.size >= _SINGLE_FROM_PIXELS
        if not (large and self.has_precision and self.is_separable and self.space.is_even):
            return math.inf
        lowest = float(self.noise.variance.min(where=self.observed, initial=np.inf))
        errors, scales = [], [float(self.prior.amplitude.max()) ** 2]
        for space, place in self.space.parts:
            if len(self.space.parts) > 1:
                lowest = self.noise.variance[place].min(where=self.observed[place], initial=np.inf)
            weight = float(np.max(np.square(self.selection))) / lowest
            signal = self.space.by_component(self.gain)[place].reshape(space.mode_shape) ** 2
            peak, pixel = float(signal.max()), space.pixel_variance(signal)
            errors.append(_SINGLE_EPSILON * math.sqrt((1 + weight * peak) * (1 + weight * pixel)))
            scales += [weight, peak]
        in_range = all(1 / _SINGLE_RANGE < scale < _SINGLE_RANGE for scale in scales)
        return max(errors) if in_range and max(errors) < 1e-3 else math.inf

    # Signal and noise together.

    def curvature(self, x: Array) -> Array:
        """(1 + L' N^-1 L) x: the posterior precision of the white modes, if it `has_curvature`."""
        weights = self.single_weights if is_single(x) else self.weights
        if weights is not None:
            product = self.transform.weigh(x, weights)
        else:
            product = self.predict_adjoint(self.weigh(self.predict(x)))
        product += self.prior.gradient(x)
        return product

    def white_covariance(self, y: Array) -> Array:
        """The part of C y that needs no modes: N y, and the white part of any shared noise."""
        product, shared = self.noise.forward(y), self.shared
        if shared and (shared.white.any() or shared.sources):
            product = product + shared.apply_white(self.space.by_component(y)).reshape(y.shape)
        return product

    def data_covariance(self, y: Array) -> Array:
        """C y on the observed pixels, leaving out the free modes and the templates."""
        return self.covariance_and_modes(y)[0]

    def covariance_and_modes(self, y: Array) -> tuple[Array, Array]:
        """`data_covariance`, and the modes L' y that it finds on its way."""
        y, shared, space = self.observed * y, self.shared, self.space
        product = self.white_covariance(y)
        if shared is None or shared.modes is None:
            x = self.prior.gradient(self.predict_adjoint(y))
            return self.predict(x) + self.observed * product, x
        # The signal goes through the same pair of transforms as the shared noise, if it can.
        modes = space.to_modes(self.padding.embed(y))
        smooth = shared.mixing.mix(modes).reshape(modes.shape)
        if self.response:
            x = self.prior.gradient(self.predict_adjoint(y))
            product = product + self.predict(x)
        else:
            x = self.prior.gradient(self._mixing.mix_adjoint(modes))
            smooth += self._mixing.mix(x)
        return self.observed * (product + self.padding.crop(space.to_field(smooth))), x

    @property
    def constrained_matrix(self) -> Array:
        """`matrix` for each condensed mode, without the modes of flat prior."""
        constrained = self.prior.gradient(np.ones(self.prior.space.mode_shape))
        return self.space.condense(self.matrix) * self.space.condense(constrained)

    @cached_property
    def mode_covariance(self) -> Array:
        """The stationary part of C in each condensed mode, without the modes of flat prior."""
        gain = self.constrained_matrix
        signal = matrix_product(gain, gain.swapaxes(0, 1))
        return (
            signal if not self.shared or self.shared.modes is None else signal + self.shared.modes
        )

    @cached_property
    def typical_white(self) -> Array:
        """The covariance of the white noise among the components of a typical pixel."""
        observed = self.space.by_component(self.observed)
        own = np.diag(observed_medians(self.space.by_component(self.noise.variance), observed))
        return own + self.shared.typical_white(observed) if self.shared else own

    @cached_property
    def typical_covariance(self) -> Array:
        """The covariance among the components in each mode, at their typical noise."""
        return (self.mode_covariance.T + self.typical_white).T

    @cached_property
    def _mixing(self) -> Mixing:
        if isinstance(self.transform, Mixing):
            return self.transform
        return Mixing(self.space, self.matrix)

    def _with_white(self, shared: SharedNoise) -> PixelNoise:
        added = shared.white_variance if self.space.component_axis else shared.white_variance[0]
        return PixelNoise(np.sqrt(self.noise.variance + added))

    def _pixel_weights(self, precision: type) -> Array | None:
        if self.selection is None or not isinstance(self.white_noise, PixelNoise):
            return None
        variance = self.white_noise.variance
        weights: Array = np.zeros(self.data_shape, precision)
        np.divide(self.selection**2, variance, out=weights, where=self.observed & (variance > 0))
        return self.padding.embed(weights)


def pixel_factor(response: Operator | None) -> Array | float | None:
    """The factor by which a response multiplies each pixel; None if it does more than that."""
    factor: Array | float = 1.0
    for stage in response.stages if response else ():
        if not isinstance(stage, Selection):
            return None
        factor = factor * stage.weights
    return factor
