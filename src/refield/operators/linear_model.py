"""The model d = R s + n, with a Gaussian signal and Gaussian noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from refield.operators.adjoints import check_adjoints
from refield.operators.gaussian_prior import GaussianPrior, WhitePrior
from refield.operators.noise import Noise, PixelNoise, restrict_noise
from refield.operators.operator import Composition, Matrix, Operator, Selection
from refield.operators.pixels import broadcast_mask, observed_values, require_observed
from refield.operators.responses import Beam, Blur, beam_gain, beam_reach
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding
from refield.spaces.space import Space, Transform, check_shape
from refield.spectra.evaluate import Spectra
from refield.spectra.padding import pad_for_spectrum
from refield.support.arrays import Array, is_single
from refield.support.errors import InputError

# Single precision gains nothing on small maps, and needs variances well inside its range.
_SINGLE_FROM_PIXELS = 2**16
_SINGLE_RANGE = 1e16
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


class DataModel(ABC):
    """d = L x + T t + n on the observed pixels: white modes x, and templates T of any amplitude."""

    prior: WhitePrior
    #: From white modes to the padded maps, which `response` then turns into data.
    transform: Transform
    padding: Padding[Space]
    response: Operator | None = None
    noise: Noise
    observed: Array
    data_shape: tuple[int, ...]
    templates: Sequence[Array] = ()

    @property
    @abstractmethod
    def has_precision(self) -> bool:
        """Whether N^-1 on the observed pixels is at hand, as the signal-space form needs."""

    @abstractmethod
    def weigh(self, y: Array) -> Array:
        """N^-1 y on the observed pixels."""

    def checked(self, data: Array) -> Array:
        """The data as solvers take them: in double precision, and 0 where masked."""
        check_shape(data, self.data_shape, "data")
        return observed_values(data, self.observed)

    def predict(self, x: Array) -> Array:
        """L x: the data without noise, 0 where masked."""
        field = self.padding.crop(self.transform.to_field(x))
        if self.response:
            return self.observed * self.response.forward(field)
        field *= self.observed
        return field

    def predict_adjoint(self, y: Array) -> Array:
        """L' y."""
        y = self.observed * y
        field = self.response.adjoint(y) if self.response else y
        return self.transform.to_modes(self.padding.embed(field))

    def field(self, x: Array) -> Array:
        """The signal that the white modes `x` stand for, without any padding."""
        return self.padding.crop(self.prior.field(x)).astype(float, copy=False)

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """A realisation of the noise, 0 where masked."""
        return self.observed * self.noise.sample(rng=rng)

    def data_covariance(self, y: Array) -> Array:
        """(L L' + N) y on the observed pixels, leaving out the free modes."""
        return self.covariance_and_modes(y)[0]

    def covariance_and_modes(self, y: Array) -> tuple[Array, Array]:
        """`data_covariance`, and the modes L' y that it finds on its way."""
        x = self.prior.gradient(self.predict_adjoint(y))
        return self.predict(x) + self.observed * self.noise.forward(self.observed * y), x


class LinearModel(DataModel):
    """d = L x + n on the observed pixels, with x the prior's white modes.

    L is, in order: the prior's amplitude, the beam, synthesis, the crop of any padding, the
    response and the mask. The arguments are those of `refield.wiener_filter`.
    """

    def __init__(
        self,
        space: Space,
        spectrum: Spectra,
        *,
        noise: Noise | Array | float,
        mask: Array | None = None,
        beam: Beam | None = None,
        response: Any = None,
        periodic: bool = True,
    ) -> None:
        self.padding = Padding(space, space)
        if not periodic and isinstance(space, Grid):
            self.padding = pad_for_spectrum(space, spectrum, extra=beam_reach(space, beam))
        #: The space of the prior: padded, unless the problem is periodic.
        self.space = self.padding.outer
        self.prior: GaussianPrior = GaussianPrior(self.space, spectrum, marginalise=True)

        stages = [] if response is None else as_response(response, space).stages
        #: The amplitude of each mode as the data see it.
        self.gain = self.prior.amplitude
        if beam is not None:
            self.gain = self.gain * beam_gain(self.space, beam)
        while stages and isinstance(first := stages[0], Blur) and first.space == self.space:
            self.gain, stages = self.gain * first.gain, stages[1:]
        self.response = Composition(stages) if stages else None
        self.data_shape = self.response.output_shape if self.response else space.shape

        #: The factor on each pixel, if the response is no more than that; else None.
        self.selection = _pixel_factor(stages)

        observed = np.ones(self.data_shape, bool)
        if mask is not None:
            observed = np.array(broadcast_mask(mask, self.data_shape))
        self.noise, self.observed = restrict_noise(noise, observed)
        if self.selection is not None:
            # A pixel with neither signal nor noise holds no data.
            self.observed = self.observed & ((self.selection != 0) | (self.noise.variance > 0))
        require_observed(self.observed)
        seen = self.space if self.selection is None else self.space.where(self.observed)
        shared = seen is self.space and self.gain is self.prior.amplitude
        self.transform = self.prior.transform if shared else seen.transform(self.gain)

    @cached_property
    def has_precision(self) -> bool:
        if isinstance(self.noise, PixelNoise):
            return bool(self.noise.variance.all(where=self.observed))
        return bool(self.observed.all()) and self.noise.invertible

    def weigh(self, y: Array) -> Array:
        if is_single(y) and self.response is None and self.single_weights is not None:
            return self.padding.crop(self.single_weights) * y
        weighed = self.noise.solve(y).astype(y.dtype, copy=False)
        weighed *= self.observed
        return weighed

    @cached_property
    def weights(self) -> Array | None:
        """R' N^-1 R on the prior's pixels, if that is diagonal."""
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
        if not self.has_precision or self.observed.size < _SINGLE_FROM_PIXELS:
            return math.inf
        lowest = float(self.noise.variance.min(where=self.observed, initial=np.inf))
        weight = float(np.max(np.square(self.selection))) / lowest
        signal = self.gain**2
        peak, pixel = float(signal.max()), self.space.pixel_variance(signal)
        error = _SINGLE_EPSILON * math.sqrt((1 + weight * peak) * (1 + weight * pixel))
        scales = (weight, peak, float(self.prior.amplitude.max()) ** 2)
        in_range = all(1 / _SINGLE_RANGE < scale < _SINGLE_RANGE for scale in scales)
        return error if in_range and error < 1e-3 else math.inf

    def _pixel_weights(self, precision: type) -> Array | None:
        if self.selection is None or not isinstance(self.noise, PixelNoise):
            return None
        variance = self.noise.variance
        weights: Array = np.zeros(self.data_shape, precision)
        np.divide(self.selection**2, variance, out=weights, where=self.observed & (variance > 0))
        return self.padding.embed(weights)

    def curvature(self, x: Array) -> Array:
        """(1 + L' N^-1 L) x: the posterior precision of the white modes."""
        weights = self.single_weights if is_single(x) else self.weights
        if weights is not None:
            product = self.transform.weigh(x, weights)
        else:
            product = self.predict_adjoint(self.weigh(self.predict(x)))
        product += self.prior.gradient(x)
        return product


def _pixel_factor(stages: list[Operator]) -> Array | float | None:
    factor: Array | float = 1.0
    for stage in stages:
        if not isinstance(stage, Selection):
            return None
        factor = factor * stage.weights
    return factor


def as_response(response: Any, space: Space) -> Operator:
    """An `Operator`, a matrix or a SciPy `LinearOperator`, as an operator on fields of `space`."""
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
    check_adjoints(response)
    return response
