"""The posterior of a lognormal density, as a function of white modes."""

import math
from functools import cache

import numpy as np

from refield.operators.density.data_terms import Curvature, DataTerm
from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.pixels import broadcast_pixels
from refield.operators.preconditioners.instant import peaked_preconditioner
from refield.solvers.nonlinear import OUTSIDE_DOMAIN, Expansion
from refield.spaces.padding import Padding
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectrum
from refield.spectra.lognormal import lognormal_spectrum
from refield.support.arrays import Array, ArrayFunction, as_real_vector
from refield.support.errors import InputError


class LognormalPrior:
    """s = ln(1 + delta) = mean + Y a x, with x white and a set by the spectrum of delta."""

    def __init__(
        self,
        padding: Padding[Space],
        spectrum: Spectrum,
        *,
        pixel_window: bool,
        mean_field: Array | float | None,
    ) -> None:
        self.padding, self.space = padding, padding.outer
        #: The spectrum of delta as it was given, without the window of the cells.
        self.given = spectrum
        self.spectrum = lognormal_spectrum(self.space, spectrum, pixel_window=pixel_window)
        self.variance = self.spectrum.variance
        self.gaussian = GaussianPrior.of_spectrum(self.space, self.spectrum.gaussian)
        self.mean: Array | float = -self.variance / 2
        if mean_field is not None:
            given = broadcast_pixels(mean_field, padding.inner.shape, "mean field")
            if not np.isfinite(given).all():
                raise InputError("The mean field of ln(1 + delta) must be finite.")
            self.mean = padding.embed(given, -self.variance / 2)

    def log_density(self, x: Array) -> Array:
        """s, with any padding."""
        s = self.gaussian.field(x)
        s += self.mean
        return s


class LognormalPosterior:
    """The objective |x|^2 / 2 + data(s). It works in the precision of x."""

    def __init__(self, prior: LognormalPrior, data: DataTerm) -> None:
        self.prior, self.data = prior, data
        self._transform = prior.gaussian.transform

    def __call__(self, x: Array) -> Expansion:
        s = self.prior.log_density(x)
        value, gradient = self._evaluate(x, s)
        if not math.isfinite(value):
            return OUTSIDE_DOMAIN
        # Line searches and some solvers never ask for the curvature.
        operators = cache(lambda: self.linearise(self.data.curvature(s)))
        return Expansion(value, gradient, lambda v: operators()[0](v), lambda r: operators()[1](r))

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        return self._evaluate(x, self.prior.log_density(x))

    def gradient(self, x: Array) -> Array:
        """The gradient alone."""
        return self.gradient_at(x, self.prior.log_density(x))

    def gradient_at(self, x: Array, s: Array) -> Array:
        """The same, if the log density is at hand."""
        return self._pull_back(self.data.gradient(s), x)

    def linearise(self, data: Curvature) -> tuple[ArrayFunction, ArrayFunction]:
        """The curvature of the objective for that of the data, and its preconditioner."""

        def product(v: Array) -> Array:
            if data.product is not None:
                return self._pull_back(data.product(self._transform.to_field(v)), v)
            result = self._transform.weigh(v, data.weights)
            result += v
            return result

        prior = self.prior
        return product, peaked_preconditioner(
            prior.space, prior.gaussian.amplitude, data.weights, variance=prior.variance
        )

    def _evaluate(self, x: Array, s: Array) -> tuple[float, Array]:
        value, gradient = self.data.evaluate(s)
        if not math.isfinite(value):
            return math.inf, x
        return value + precise_square(x) / 2, self._pull_back(gradient, x)

    def _pull_back(self, field: Array, x: Array) -> Array:
        """x + a Y' field."""
        modes = self._transform.to_modes(field.astype(x.real.dtype, copy=False))
        modes += x
        return modes


def precise_square(x: Array) -> float:
    """|x|^2, summed in double precision whatever that of x."""
    flat = as_real_vector(x)
    return float(np.einsum("i,i->", flat, flat, dtype=float))
