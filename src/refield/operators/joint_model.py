"""Several channels of data, which see several fields through a matrix for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from refield.operators.gaussian_prior import JointPrior
from refield.operators.linear_model import DataModel
from refield.operators.noise import PixelNoise
from refield.spaces.fields import (
    Fields,
    Mixing,
    matrix_diagonal,
    matrix_product,
    matrix_root,
    without_negative_power,
)
from refield.spaces.padding import Padding
from refield.support.arrays import Array


@dataclass(frozen=True)
class SharedNoise:
    """Noise that several maps may share, with the covariance f U f + Y X Y'.

    On a sphere, whose modes do not span its pixels, X may take away from the white part U.
    """

    fields: Fields
    #: U, as [component, component], and X, as [component, component, condensed mode].
    white: Array
    modes: Array
    #: The factor f, for each component and pixel.
    structure: Array

    def among(self, maps: Sequence[int]) -> "SharedNoise":
        """The shared noise of these maps alone."""
        rows = self.fields.rows(maps)
        block, fields = (
            np.ix_(rows, rows),
            Fields(self.fields, np.take(self.fields.spins, maps).tolist()),
        )
        return SharedNoise(fields, self.white[block], self.modes[block], self.structure[rows])

    def apply(self, y: Array) -> Array:
        """The covariance applied to maps."""
        return self.apply_white(y) + (self.mixing.convolve(y) if self.modes.any() else 0.0)

    def apply_white(self, y: Array) -> Array:
        """The white part of the covariance, applied to maps."""
        return self.structure * np.tensordot(self.white, self.structure * y, 1)

    def add_cross(self, y: Array, others: Array) -> None:
        """Add to the last maps, `others`, their covariance with the first maps applied to `y`."""
        # The white part goes map by map, which spares the largest problems gigabytes.
        for row, column in np.argwhere(self.white[len(y) :, : len(y)]):
            own = row + len(y)
            factor = self.white[own, column] * self.structure[own] * self.structure[column]
            others[row] += factor * y[column]
        if self.modes[len(y) :, : len(y)].any():
            others += self.mixing.convolve(np.concatenate([y, np.zeros_like(others)]))[len(y) :]

    def sample(self, rng: np.random.Generator) -> Array:
        """White noise with its modes rescaled: on a sphere, right to quadrature accuracy."""
        unit, root = rng.standard_normal(self.fields.shape), matrix_root(self.white)
        noise = np.tensordot(root, unit, 1)
        if self.modes.any():
            noise += self._rescaling.convolve(unit)
        if np.any(self.structure != 1):
            more = np.tensordot(root, rng.standard_normal(unit.shape), 1)
            noise += np.sqrt(self.structure**2 - 1) * more
        return noise

    def pixel_variances(self) -> Array:
        """The variance in a pixel of each component, without the factor f."""
        smooth = map(
            self.fields.base.pixel_variance, self.fields.expand(matrix_diagonal(self.modes))
        )
        return self.white.diagonal() + np.array(list(smooth))

    @cached_property
    def total(self) -> Array:
        """U + X."""
        return (self.modes.T + self.white).T

    @cached_property
    def mixing(self) -> Mixing:
        """Y X."""
        return Mixing(self.fields, self.modes)

    @cached_property
    def _rescaling(self) -> Mixing:
        scale = np.sqrt(np.abs(matrix_diagonal(self.modes)).T + self.white.diagonal()).T
        root = matrix_root(without_negative_power(self.total, scale))
        return Mixing(self.fields, (root.T - matrix_root(self.white).T).T)


class JointModel(DataModel):
    """d = Y G x + T t + u + n, with u the unresolved sky and any correlated noise.

    Parameters
    ----------
    padding
        From the channels' pixels to those on which their modes lie.
    gain
        G, as [component of the data, white component, condensed mode].
    prior
        The fields that the white modes stand for.
    noise, observed
        The standard deviation of n in each value of the data, and whether there is one.
    """

    prior: JointPrior

    def __init__(
        self,
        padding: Padding[Fields],
        gain: Array,
        prior: JointPrior,
        shared: SharedNoise,
        *,
        noise: Array,
        observed: Array,
        templates: Sequence[Array] = (),
    ) -> None:
        self.padding, self.channels, self.prior, self.shared = padding, padding.outer, prior, shared
        self.transform: Mixing = Mixing(padding.outer, gain)
        self.noise, self.observed, self.templates = PixelNoise(noise), observed, templates
        self.data_shape = observed.shape

    def covariance_and_modes(self, y: Array) -> tuple[Array, Array]:
        y = self.observed * y
        modes = self.channels.to_modes(self.padding.embed(y))
        x = self.prior.gradient(self.transform.mix_adjoint(modes))
        smooth = self.channels.to_field(self.transform.mix(x) + self.shared.mixing.mix(modes))
        product = self.padding.crop(smooth) + self.noise.forward(y)
        if self.shared.white.any():
            product += self.shared.apply_white(y)
        return self.observed * product, x

    def draw_noise(self, rng: np.random.Generator) -> Array:
        return super().draw_noise(rng) + self.observed * self.padding.crop(self.shared.sample(rng))

    @cached_property
    def mode_covariance(self) -> Array:
        """G G' + X, without the modes that have a flat prior."""
        constrained = self.prior.gradient(np.ones(self.prior.space.mode_shape))
        gain = self.transform.matrix * self.channels.condense(constrained)
        return matrix_product(gain, gain.swapaxes(0, 1)) + self.shared.modes

    @property
    def white_variance(self) -> Array:
        """The variance of n plus that of the white part of u, in each value of the data."""
        shared = self.shared
        return self.noise.variance + (shared.white.diagonal() * shared.structure.T**2).T

    @cached_property
    def typical_white(self) -> Array:
        """The matrix of that white noise in a typical pixel."""
        pairs = zip(self.noise.variance, self.observed, strict=True)
        return self.shared.white + np.diag([np.median(variance[seen]) for variance, seen in pairs])

    @cached_property
    def typical_covariance(self) -> Array:
        """The covariance among the channels in each mode, at their typical noise."""
        return (self.mode_covariance.T + self.typical_white).T

    @cached_property
    def has_precision(self) -> bool:
        return bool(self.white_variance.all(where=self.observed))

    @cached_property
    def weights(self) -> Array:
        """The inverse of `white_variance` where there are data."""
        weights = self.white_variance
        np.divide(self.observed, weights, out=weights, where=weights > 0)
        return weights

    def weigh(self, y: Array) -> Array:
        """N^-1 y for the white noise alone. Unless `separable`, it only serves to judge errors."""
        return self.weights * y

    @property
    def separable(self) -> bool:
        """Whether all noise is independent, and each field is seen in one channel of its own."""
        gain, white = self.transform.matrix, self.shared.white
        if gain.shape[0] != gain.shape[1] or self.templates or self.shared.modes.any():
            return False
        scale = np.sqrt(self.typical_white.diagonal())
        shared = np.abs(white - np.diag(white.diagonal())) > 1e-9 * np.outer(scale, scale)
        return (
            self.has_precision
            and not shared.any()
            and not gain[np.triu_indices(len(gain), 1)].any()
        )

    def curvature(self, x: Array) -> Array:
        """(1 + L' N^-1 L) x, if `separable`. One channel's maps are held at a time."""
        modes = self.transform.mix(x)
        for space, place in self.channels.parts:
            weights = self.padding.embed(self.weights[place]).reshape(space.shape)
            field = space.to_field(modes[place].reshape(space.mode_shape))
            field *= weights
            modes[place] = space.to_modes(field)
        return self.transform.mix_adjoint(modes) + self.prior.gradient(x)
