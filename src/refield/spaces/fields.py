"""Several fields on the same pixels, and matrices that mix their modes."""

import copy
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
        self.coverage, self.is_even = space.coverage, space.is_even
        self.ndim, self.curved, self.free_below = space.ndim, space.curved, space.free_below
        alone = {spin: self._base.with_spin(spin) for spin in set(spins)}
        edges = accumulate((1 + spin // 2 for spin in spins), initial=0)
        self._parts = [
            (alone[spin], slice(*ends)) for spin, ends in zip(spins, pairwise(edges), strict=True)
        ]

    def __repr__(self) -> str:
        return f"Fields({self._base}, {self._spins})"

    @property
    def spins(self) -> tuple[int, ...]:
        return self._spins

    @property
    def parts(self) -> list[tuple[Space, slice]]:
        return self._parts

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

    @property
    def condensed_counts(self) -> Array:
        return self._base.condensed_counts

    @property
    def fundamental(self) -> float:
        return self._base.fundamental

    @property
    def transform_seconds(self) -> float:
        return sum(space.transform_seconds for space, _ in self.parts)

    def at_centres(self) -> Space:
        centres = self._base.at_centres()
        return self if centres is self._base else Fields(centres, self._spins)

    def where(self, observed: Array) -> Space:
        fewer = copy.copy(self)
        fewer._parts = [(space.where(observed[place]), place) for space, place in self.parts]
        vars(fewer).pop("_unit_transform", None)
        return fewer

    def at_band_limit(self, variances: Array) -> Array:
        return self._base.at_band_limit(variances)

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

    def stack(self, values: Sequence[Array]) -> Array:
        """Join values for the modes of each field. Those of one component serve for both."""
        shapes = [(space.components, *self.mode_counts.shape) for space, _ in self.parts]
        return np.concatenate(list(map(np.broadcast_to, values, shapes)))


def fields_on(space: Space, spins: Sequence[int]) -> Space:
    """The space of fields with these spins. For one, it is the grid or sphere itself."""
    return space.base.with_spin(spins[0]) if len(spins) == 1 else Fields(space, spins)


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
        field = np.zeros(self._fields.shape, modes.real.dtype)
        for space, place in self._fields.parts:
            if modes[place].any():
                field[place] = space.to_field(modes[place].reshape(space.mode_shape))
        return field

    def _adjoint(self, field: Array) -> Array:
        check_shape(field, self._fields.shape, "field")
        modes = np.zeros(self._fields.mode_shape, np.result_type(field, np.complex64))
        for space, place in self._fields.parts:
            if field[place].any():
                modes[place] = space.to_modes(field[place].reshape(space.shape))
        return modes


class Mixing(Transform):
    """The synthesis of `fields` after a real matrix [component, source, condensed mode].

    The modes of a single source have no leading axis, as those of a lone scalar have none.
    """

    def __init__(self, fields: Space, matrix: Array) -> None:
        self.fields, self.matrix = fields, matrix
        used = np.argwhere(matrix.reshape(*matrix.shape[:2], -1).any(axis=2))
        self._entries = [(row, column, fields.expand(matrix[row, column])) for row, column in used]

    def mix(self, modes: Array) -> Array:
        """The matrix alone."""
        return self._product(self._entries, modes, len(self.matrix)).reshape(self.fields.mode_shape)

    def mix_adjoint(self, modes: Array) -> Array:
        """The transpose of the matrix alone."""
        transposed = [(column, row, factor) for row, column, factor in self._entries]
        mixed = self._product(transposed, modes, self.matrix.shape[1])
        return mixed if len(mixed) > 1 else mixed[0]

    def to_field(self, modes: Array) -> Array:
        return self.fields.to_field(self.mix(modes))

    def to_modes(self, field: Array) -> Array:
        return self.mix_adjoint(self.fields.to_modes(field))

    def convolve(self, field: Array) -> Array:
        return self.to_field(self.fields.to_modes(field))

    def weigh(self, modes: Array, weights: Array) -> Array:
        # The maps of one field are held at a time.
        mixed = self.fields.by_component(self.mix(modes))
        for space, place in self.fields.parts:
            field = space.to_field(mixed[place].reshape(space.mode_shape))
            field *= self.fields.by_component(weights)[place].reshape(space.shape)
            mixed[place] = space.to_modes(field)
        return self.mix_adjoint(mixed)

    def _product(self, entries: list[tuple[int, int, Array]], modes: Array, rows: int) -> Array:
        shape = self.fields.mode_counts.shape
        modes = modes.reshape(-1, *shape)
        mixed = np.zeros((rows, *shape), np.result_type(modes, np.complex64))
        for row, column, factor in entries:
            mixed[row] += factor * modes[column]
        return mixed


def synthesis(space: Space, matrix: Array) -> Transform:
    """`Mixing`; or, for one field whose components do not mix, the space's faster transform."""
    if isinstance(space, Fields) or not is_diagonal(matrix):
        return Mixing(space, matrix)
    return space.transform(diagonal_on(space, matrix))


def is_diagonal(matrix: Array) -> bool:
    """Whether each mode's matrix is square and diagonal."""
    rows, columns = matrix.shape[:2]
    others = (matrix[i, j] for i in range(rows) for j in range(columns) if i != j)
    return rows == columns and not any(each.any() for each in others)


def diagonal_on(space: Space, matrix: Array) -> Array:
    """The diagonal of each mode's matrix, in the shape of the space's modes."""
    return space.expand(matrix_diagonal(matrix)).reshape(space.mode_shape)


def matrix_product(*matrices: Array) -> Array:
    """The product, mode by mode, of matrices whose first two axes are rows and columns."""
    first, *others = matrices
    if not others:
        return first
    second = matrix_product(*others)
    return first * second if len(second) == 1 else np.einsum("ij...,jk...->ik...", first, second)


def diagonal_matrix(values: Array) -> Array:
    """A diagonal matrix for each mode, from values [component, mode]. For one, it is a view."""
    if len(values) == 1:
        return values[None]
    matrix = np.zeros((len(values), *values.shape))
    matrix_diagonal(matrix)[:] = values
    return matrix


def matrix_diagonal(matrix: Array) -> Array:
    """The diagonal of each mode's matrix, as a view that can be written to."""
    return np.einsum("ii...->i...", matrix)


def matrix_inverse(matrix: Array) -> Array:
    """The inverse of each mode's matrix."""
    if is_diagonal(matrix):
        return diagonal_matrix(1 / matrix_diagonal(matrix))
    return np.moveaxis(np.linalg.inv(np.moveaxis(matrix, (0, 1), (-2, -1))), (-2, -1), (0, 1))


def matrix_root(matrix: Array) -> Array:
    """The lower Cholesky factor of each mode's matrix, which may be singular."""
    if is_diagonal(matrix):
        return diagonal_matrix(np.sqrt(matrix_diagonal(matrix).clip(0)))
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
