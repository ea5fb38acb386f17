"""Noise that several maps share: the sky that the modes leave out, and stationary noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from refield.spaces.fields import (
    Fields,
    Mixing,
    matrix_diagonal,
    matrix_root,
    without_negative_power,
)
from refield.support.arrays import Array

# A covariance between two maps below this share of their variances is round-off.
_UNCORRELATED = 1e-9


@dataclass(frozen=True)
class SharedNoise:
    """The covariance f U f + Y X Y' of maps that lie along a first axis.

    On a sphere, whose modes do not span its pixels, X may take away from the white part U.
    """

    fields: Fields
    #: U, as [component, component], and X, as [component, component, condensed mode].
    white: Array
    modes: Array | None
    #: The factor f, for each component and pixel.
    structure: Array

    @property
    def is_zero(self) -> bool:
        """Whether there is none at all."""
        return self.modes is None and not self.white.any()

    @property
    def is_independent(self) -> bool:
        """Whether no two values share any of it, so that it is just more noise in each."""
        scale = np.sqrt(self.white.diagonal())
        between = np.abs(self.white - np.diag(self.white.diagonal()))
        return self.modes is None and bool(
            np.all(between <= _UNCORRELATED * np.outer(scale, scale))
        )

    @property
    def white_variance(self) -> Array:
        """The diagonal of f U f, which broadcasts to the maps."""
        return (self.white.diagonal() * self.structure.T**2).T

    def among(self, maps: Sequence[int]) -> "SharedNoise":
        """The shared noise of these maps alone."""
        rows = self.fields.rows(maps)
        block = np.ix_(rows, rows)
        fields = Fields(self.fields, [self.fields.spins[n] for n in maps])
        modes = self.modes[block] if self.modes is not None and self.modes[block].any() else None
        return SharedNoise(fields, self.white[block], modes, self.structure[rows])

    def apply(self, y: Array) -> Array:
        """The covariance applied to maps."""
        return self.apply_white(y) + (0.0 if self.modes is None else self.mixing.convolve(y))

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
        if self.modes is not None and self.modes[len(y) :, : len(y)].any():
            others += self.mixing.convolve(np.concatenate([y, np.zeros_like(others)]))[len(y) :]

    def sample(self, rng: np.random.Generator) -> Array:
        """White noise with its modes rescaled: on a sphere, right to quadrature accuracy."""
        unit, root = rng.standard_normal(self.fields.shape), matrix_root(self.white)
        noise = np.tensordot(root, unit, 1)
        if self.modes is not None:
            noise += self._rescaling.convolve(unit)
        if np.any(self.structure != 1):
            more = np.tensordot(root, rng.standard_normal(unit.shape), 1)
            noise += np.sqrt(self.structure**2 - 1) * more
        return noise

    def pixel_variances(self) -> Array:
        """The variance in a pixel of each component, without the factor f."""
        if self.modes is None:
            return self.white.diagonal()
        autos = self.fields.expand(matrix_diagonal(self.modes))
        return self.white.diagonal() + [self.fields.base.pixel_variance(each) for each in autos]

    @cached_property
    def mixing(self) -> Mixing:
        """Y X."""
        assert self.modes is not None
        return Mixing(self.fields, self.modes)

    @cached_property
    def _rescaling(self) -> Mixing:
        modes = self.mixing.matrix
        scale = np.sqrt(np.abs(matrix_diagonal(modes)).T + self.white.diagonal()).T
        root = matrix_root(without_negative_power((modes.T + self.white).T, scale))
        return Mixing(self.fields, (root.T - matrix_root(self.white).T).T)
