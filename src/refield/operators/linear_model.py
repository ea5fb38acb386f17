"""The model d = R s + n, with a Gaussian signal and Gaussian noise."""

from functools import cached_property
from typing import Any

import numpy as np

from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.noise import Noise, PixelNoise, broadcast_pixels, restrict_noise
from refield.operators.operator import Composition, Matrix, Operator
from refield.operators.responses import Beam, Blur, Selection, as_mask, beam_gain
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra
from refield.spectra.padding import pad_for_spectrum
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError

# A Gaussian beam has fallen to 1e-5 of its peak this many FWHM from its centre.
_BEAM_REACH = 2.0


class LinearModel:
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
        self.padding: Padding[Space] = Padding(space, space)
        if not periodic and isinstance(space, Grid):
            reach = _BEAM_REACH * beam if isinstance(beam, float | int) else 0.0
            self.padding = pad_for_spectrum(space, spectrum, extra=reach)
        #: The space of the prior: padded, unless the problem is periodic.
        self.space = self.padding.outer
        self.prior = GaussianPrior(self.space, spectrum, marginalise=True)

        stages = [] if response is None else as_response(response, space).stages
        #: The amplitude of each mode as the data see it.
        self.gain = self.prior.amplitude
        if beam is not None:
            self.gain = self.gain * beam_gain(self.space, beam)
        while stages and isinstance(first := stages[0], Blur) and first.space == self.space:
            self.gain, stages = self.gain * first.gain, stages[1:]
        self.transform = (
            self.prior.transform
            if self.gain is self.prior.amplitude
            else self.space.transform(self.gain)
        )
        self.response: Operator | None = Composition(stages) if stages else None
        self.data_shape = self.response.output_shape if self.response else space.shape

        #: The factor on each pixel, if the response is no more than that; else None.
        self.selection = _pixel_factor(stages)

        observed = np.ones(self.data_shape, bool)
        if mask is not None:
            observed = broadcast_pixels(as_mask(mask), self.data_shape, "mask") > 0
        self.noise, self.observed = restrict_noise(noise, observed)
        if self.selection is not None:
            # A pixel with neither signal nor noise holds no data.
            self.observed = self.observed & ((self.selection != 0) | (self.noise.variance > 0))
        if not self.observed.any():
            raise InputError("No pixel is left: all are masked, NaN or UNSEEN.")

    def predict(self, x: Array) -> Array:
        """L x: the data without noise, 0 where masked."""
        field = self.padding.crop(self.transform.to_field(x))
        return self.observed * (self.response.forward(field) if self.response else field)

    def predict_adjoint(self, y: Array) -> Array:
        """L' y."""
        y = self.observed * y
        field = self.response.adjoint(y) if self.response else y
        return self.transform.to_modes(self.padding.embed(field))

    def field(self, x: Array) -> Array:
        """The signal that the white modes `x` stand for, without any padding."""
        return self.padding.crop(self.prior.field(x))

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """A realisation of the noise, 0 where masked."""
        return self.observed * self.noise.sample(rng=rng)

    @cached_property
    def has_precision(self) -> bool:
        """Whether N^-1 on the observed pixels is at hand, as the signal-space form needs."""
        if isinstance(self.noise, PixelNoise):
            return bool(self.noise.variance[self.observed].all())
        return bool(self.observed.all()) and self.noise.invertible

    def weigh(self, y: Array) -> Array:
        """N^-1 y on the observed pixels."""
        return self.observed * self.noise.solve(y)

    @cached_property
    def weights(self) -> Array | None:
        """R' N^-1 R on the prior's pixels, if that is diagonal."""
        if self.selection is None or not isinstance(self.noise, PixelNoise):
            return None
        seen = self.observed * self.selection**2
        return self.padding.embed(divide_or_zero(seen, self.noise.variance))

    def curvature(self, x: Array) -> Array:
        """(1 + L' N^-1 L) x: the posterior precision of the white modes."""
        if self.weights is not None:
            product = self.transform.weigh(x, self.weights)
        else:
            product = self.predict_adjoint(self.weigh(self.predict(x)))
        product += self.prior.gradient(x)
        return product

    def data_covariance(self, y: Array) -> Array:
        """(L L' + N) y on the observed pixels, leaving out the free modes."""
        return self.covariance_and_modes(y)[0]

    def covariance_and_modes(self, y: Array) -> tuple[Array, Array]:
        """`data_covariance`, and the modes L' y that it finds on its way."""
        x = self.prior.gradient(self.predict_adjoint(y))
        return self.predict(x) + self.observed * self.noise.forward(self.observed * y), x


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
        return Matrix(
            response, input_shape=space.shape, output_shape=space.shape if square else None
        )
    if response.input_shape != space.shape:
        raise InputError(
            f"The response takes shape {response.input_shape}, but fields have {space.shape}."
        )
    return response
