"""Noise that several maps share: the sky beyond the modes, stationary noise, and common sources."""

from collections.abc import Mapping, Sequence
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
    """The covariance f U f + Y X Y' + sum of a a' of maps that lie along a first axis.

    On a sphere, whose modes do not span its pixels, X may take away from the white part U.
    """

    fields: Fields
    #: U, as [component, component], and X, as [component, component, condensed mode].
    white: Array
    modes: Array | None
    #: The factor f, for each component and pixel.
    structure: Array
    #: For each source of white noise, its amplitude a in the components that have it. Unlike the
    #: rest it is not padded.
    sources: Sequence[Mapping[int, Array]] = ()

    @property
    def is_zero(self) -> bool:
        """Whether there is none at all."""
        return self.modes is None and not self.white.any() and not self.sources

    @property
    def is_independent(self) -> bool:
        """Whether no two values share any of it, so that it is just more noise in each."""
        if any(len(source) > 1 for source in self.sources):
            return False
        scale = np.sqrt(self.white.diagonal())
        between = np.abs(self.white - np.diag(self.white.diagonal()))
        return self.modes is None and bool(
            np.all(between <= _UNCORRELATED * np.outer(scale, scale))
        )

    @property
    def white_variance(self) -> Array:
        """The diagonal of the white parts, which broadcasts to the maps."""
        diagonal = (self.white_between(n, n) for n in range(len(self.white)))
        return np.array(np.broadcast_arrays(*diagonal))

    def white_between(self, first: int, second: int) -> Array:
        """One element of the white parts, which broadcasts to the pixels."""
        both = (x[first] * x[second] for x in self.sources if first in x and second in x)
        return sum(both, self.white[first, second] * self.structure[first] * self.structure[second])

    def typical_white(self, observed: Array) -> Array:
        """The white covariance among the components of a typical pixel with data."""
        typical = self.white.copy()
        for source in self.sources:
            rms = np.zeros(len(typical))
            for row, amplitude in source.items():
                kept = amplitude[observed[row]]
                rms[row] = np.median(kept) if kept.size else 0.0
            typical += np.outer(rms, rms)
        return typical

    def among(self, maps: Sequence[int]) -> "SharedNoise":
        """The shared noise of these maps alone."""
        rows = self.fields.rows(maps)
        block = np.ix_(rows, rows)
        fields = Fields(self.fields, [self.fields.spins[n] for n in maps])
        modes = self.modes[block] if self.modes is not None and self.modes[block].any() else None
        sources = [{n: x[row] for n, row in enumerate(rows) if row in x} for x in self.sources]
        kept = [source for source in sources if source]
        return SharedNoise(fields, self.white[block], modes, self.structure[rows], kept)

    def apply(self, y: Array) -> Array:
        """The covariance applied to maps."""
        return self.apply_white(y) + (0.0 if self.modes is None else self.mixing.convolve(y))

    def apply_white(self, y: Array) -> Array:
        """The white part of the covariance, applied to maps."""
        product = self.structure * np.tensordot(self.white, self.structure * y, 1)
        for source in self.sources:
            common = sum(
                amplitude * y[row][_corner(amplitude)] for row, amplitude in source.items()
            )
            self._add(source, common, product)
        return product

    def add_cross(self, y: Array, others: Array) -> None:
        """Add to the last maps, `others`, their covariance with the first maps applied to `y`."""
        # The white part goes map by map, which spares the largest problems gigabytes.
        for row, column in np.argwhere(self.white[len(y) :, : len(y)]):
            others[row] += self.white_between(row + len(y), column) * y[column]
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
        for source in self.sources:
            self._add(source, rng.standard_normal(next(iter(source.values())).shape), noise)
        return noise

    @staticmethod
    def _add(source: Mapping[int, Array], common: Array | float, maps: Array) -> None:
        for row, amplitude in source.items():
            maps[row][_corner(amplitude)] += amplitude * common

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


def _corner(values: Array) -> tuple[slice, ...]:
    """Where unpadded values lie in a map that may be padded."""
    return tuple(slice(length) for length in values.shape)
