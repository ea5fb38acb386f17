"""Several fields on the same pixels, and matrices that mix their modes."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from refield.spaces.space import Space, Transform, check_shape
from refield.support.arrays import Array, divide_or_zero

# The share of a variance below which what is left of it is round-off.
_LEAST_PIVOT = 1e-12


class Fields(Space):
    """Fields of these spins on one grid or sphere. Their components share a leading axis."""

    def __init__(self, space: Space, spins: Sequence[int]) -> None:
        self._base, self._spins = space.base.with_spin(0), tuple(spins)
        self.spin = max(self._spins)
        self.pixel_shape, self.pixel_volume = space.pixel_shape, space.pixel_volume
        self.coverage = space.coverage
        alone = {spin: self._base.with_spin(spin) for spin in set(spins)}
        edges = accumulate((1 + spin // 2 for spin in spins), initial=0)
        #: The space of each field, with its place on the leading axis.
        self.parts = [
            (alone[spin], slice(*ends)) for spin, ends in zip(spins, pairwise(edges), strict=True)
        ]

    def __repr__(self) -> str:
        return f"Fields({self._base}, {self._spins})"

    @property
    def spins(self) -> tuple[int, ...]:
        return self._spins

    @property
    def base(self) -> Space:
        return self._base

    @property
    def component_axis(self) -> tuple[int, ...]:
        return (self.components,)

    @property
    def wavenumbers(self) -> Array:
        return self._base.wavenumbers

    @property
    def mode_counts(self) -> Array:
        return self.parts[self._spins.index(min(self._spins))][0].mode_counts

    def with_spin(self, spin: int) -> Space:
        return self._base.with_spin(spin)

    def condense(self, values: Array) -> Array:
        return self._base.condense(values)

    def expand(self, values: Array) -> Array:
        return self._base.expand(values)

    def transform(self, gain: Array | float = 1.0) -> Transform:
        return _EachField(self, gain)

    def white_modes(self, rng: np.random.Generator) -> Array:
        return self.stack([space.white_modes(rng) for space, _ in self.parts])

    def pixel_window(self) -> Array:
        return self.stack([space.pixel_window() for space, _ in self.parts])

    def gaussian_beam(self, fwhm: float) -> Array:
        return self.stack([space.gaussian_beam(fwhm) for space, _ in self.parts])

    def rows(self, fields: Sequence[int]) -> Array:
        """The places of these fields' components on the leading axis."""
        return np.concatenate([np.arange(self.components)[self.parts[n][1]] for n in fields])

    def stack(self, values: Sequence[Array]) -> Array:
        """Join values for the modes of each field. Those of one component serve for both."""
        shapes = [(space.components, *self.mode_counts.shape) for space, _ in self.parts]
        return np.concatenate(list(map(np.broadcast_to, values, shapes)))


class _EachField(Transform):
    def __init__(self, fields: Fields, gain: Array | float) -> None:
        self._fields, self._gain = fields, gain
        self._has_gain = bool(np.any(gain != 1.0))

    def to_field(self, modes: Array) -> Array:
        check_shape(modes, self._fields.mode_shape, "modes")
        return self._synthesise(modes * self._gain if self._has_gain else modes)

    def to_modes(self, field: Array) -> Array:
        modes = self._adjoint(field)
        return modes * self._gain if self._has_gain else modes

    def convolve(self, field: Array) -> Array:
        return self.to_field(self._adjoint(field))

    def _synthesise(self, modes: Array) -> Array:
        field = np.zeros(self._fields.shape)
        for space, place in self._fields.parts:
            if modes[place].any():
                field[place] = space.to_field(modes[place].reshape(space.mode_shape))
        return field

    def _adjoint(self, field: Array) -> Array:
        check_shape(field, self._fields.shape, "field")
        modes = np.zeros(self._fields.mode_shape, complex)
        for space, place in self._fields.parts:
            modes[place] = space.to_modes(field[place].reshape(space.shape))
        return modes


class Mixing(Transform):
    """The synthesis of `fields` after a real matrix [component, source, condensed mode]."""

    def __init__(self, fields: Fields, matrix: Array) -> None:
        self.fields, self.matrix = fields, matrix
        used = np.argwhere(matrix.reshape(*matrix.shape[:2], -1).any(axis=2))
        self._entries = [(row, column, fields.expand(matrix[row, column])) for row, column in used]

    def mix(self, modes: Array) -> Array:
        """The matrix alone."""
        mixed = np.zeros(self.fields.mode_shape, complex)
        for row, column, factor in self._entries:
            mixed[row] += factor * modes[column]
        return mixed

    def mix_adjoint(self, modes: Array) -> Array:
        """The transpose of the matrix alone."""
        mixed = np.zeros((self.matrix.shape[1], *modes.shape[1:]), complex)
        for row, column, factor in self._entries:
            mixed[column] += factor * modes[row]
        return mixed

    def to_field(self, modes: Array) -> Array:
        return self.fields.to_field(self.mix(modes))

    def to_modes(self, field: Array) -> Array:
        return self.mix_adjoint(self.fields.to_modes(field))

    def convolve(self, field: Array) -> Array:
        return self.to_field(self.fields.to_modes(field))


def matrix_product(*matrices: Array) -> Array:
    """The product, mode by mode, of matrices whose first two axes are rows and columns."""
    first, *others = matrices
    return np.einsum("ij...,jk...->ik...", first, matrix_product(*others)) if others else first


def diagonal_matrix(values: Array) -> Array:
    """A diagonal matrix for each mode, from values [component, mode]."""
    return np.einsum("ij,j...->ij...", np.eye(len(values)), values)


def matrix_diagonal(matrix: Array) -> Array:
    """The diagonal of each mode's matrix, as a view that can be written to."""
    return np.einsum("ii...->i...", matrix)


def matrix_root(matrix: Array) -> Array:
    """The lower Cholesky factor of each mode's matrix, which may be singular."""
    root = np.zeros_like(matrix)
    for n in range(len(matrix)):
        rest = matrix[n:, n] - np.einsum("ik...,k...->i...", root[n:, :n], root[n, :n])
        pivot = np.where(rest[0] > _LEAST_PIVOT * matrix[n, n], rest[0], 0.0)
        root[n:, n] = divide_or_zero(rest, np.sqrt(pivot))
    return root


def without_negative_power(matrix: Array, scale: Array, least: float = 0.0) -> Array:
    """Each symmetric matrix, with eigenvalues under `least` raised to it.

    They are taken in units of the amplitudes `scale`, so that a strong field swamps no weak one.
    """
    units = scale[:, None] * scale
    scaled = np.moveaxis(divide_or_zero(matrix, units), (0, 1), (-2, -1))
    # Gershgorin's bound spares most modes the decomposition.
    own = np.einsum("...ii->...i", scaled)
    doubtful = np.any(2 * own - np.abs(scaled).sum(axis=-1) < least, axis=-1)
    values, vectors = np.linalg.eigh(scaled[doubtful])
    scaled[doubtful] = (vectors * np.maximum(values, least)[:, None]) @ vectors.swapaxes(1, 2)
    return np.moveaxis(scaled, (-2, -1), (0, 1)) * units


def turn_matrices(spins: Sequence[int]) -> Array:
    """A turn by an angle a is these three matrices, times 1, cos 2a and sin 2a."""
    size = sum(1 + spin // 2 for spin in spins)
    parts, at = np.zeros((3, size, size)), 0
    for spin in spins:
        if spin:
            parts[1:, at : at + 2, at : at + 2] = np.eye(2), [[0, -1], [1, 0]]
        else:
            parts[0, at, at] = 1.0
        at += 1 + spin // 2
    return parts


def mean_over_turns(matrix: Array, spins: Sequence[int]) -> Array:
    """One matrix among components, averaged over the angle by which spin-2 fields are turned."""
    turns = turn_matrices(spins)
    return np.einsum("t,tik,kl,tjl->ij", [1, 0.5, 0.5], turns, matrix, turns)
