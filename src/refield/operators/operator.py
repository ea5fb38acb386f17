"""Real linear maps between arrays, and their algebra."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from refield.spaces.space import check_shape
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.objects import PublicObject

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Shape = tuple[int, ...]


class Operator(PublicObject, ABC):
    """A linear map from real arrays of `input_shape` to real arrays of `output_shape`.

    Call it to apply it. Operators combine as matrices do: ``a @ b`` applies `b` and then `a`,
    and ``a + b``, ``a - b``, ``-a``, ``2 * a``, ``a / 2`` and the adjoint ``a.T`` are operators
    too. Subclasses set both shapes and write `forward` and `adjoint`, which must not change
    their input.

    Attributes
    ----------
    input_shape, output_shape : tuple of int
        The shapes of the arrays that it takes and gives.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> double = rf.operators.Selection(np.full(2, 2.0))
    >>> (double @ double).to_matrix()
    array([[4., 0.],
           [0., 4.]])
    """

    input_shape: Shape
    output_shape: Shape

    # This makes NumPy leave ``np.float64(2) * operator`` to `__rmul__`.
    __array_ufunc__ = None

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """R x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """R' y."""

    def __call__(self, x: Array) -> Array:
        check_shape(x, self.input_shape, "operator's input")
        return self.forward(np.asarray(x))

    def __matmul__(self, other: "Operator") -> "Composition":
        if not isinstance(other, Operator):
            return NotImplemented
        return Composition([*other.stages, *self.stages])

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        return Sum(self, other)

    def __sub__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        return Sum(self, -other)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __mul__(self, factor: float) -> "Operator":
        if not _is_real_number(factor):
            return NotImplemented
        if not math.isfinite(factor):
            raise InputError(f"An operator cannot be multiplied by {factor}.")
        # As a last stage, the factor leaves a blur or a mask where estimators can exploit it.
        return Selection(np.broadcast_to(float(factor), self.output_shape)) @ self

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Operator":
        if not _is_real_number(divisor):
            return NotImplemented
        if divisor == 0 or not math.isfinite(divisor):
            raise InputError(f"An operator cannot be divided by {divisor}.")
        return self * (1 / float(divisor))

    # Unlike a plain property, this lets a subclass have an attribute T of its own.
    @cached_property
    def T(self) -> "Operator":
        """The adjoint R', as an operator."""
        return Transpose(self)

    @property
    def stages(self) -> list["Operator"]:
        """The operators that this one is made of, in the order in which they act."""
        return [self]

    def to_scipy(self) -> "LinearOperator":
        """The same map as a SciPy `LinearOperator` on flat vectors."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.output_shape), math.prod(self.input_shape)),
            matvec=lambda x: self.forward(x.reshape(self.input_shape).astype(float)).ravel(),
            rmatvec=lambda y: self.adjoint(y.reshape(self.output_shape).astype(float)).ravel(),
            dtype=float,
        )

    def to_matrix(self) -> Array:
        """The dense matrix that acts on flattened arrays. For small problems only."""
        return self.to_scipy() @ np.eye(math.prod(self.input_shape))

    def _users_parts(self) -> list["Operator"]:
        """The operators within this one whose adjoints a user wrote."""
        return [] if type(self).__module__.startswith("refield.") else [self]

    def _shown(self) -> dict[str, Any]:
        shapes = {name: getattr(self, name, None) for name in ("input_shape", "output_shape")}
        return super()._shown() | shapes


def _is_real_number(value: Any) -> bool:
    """Whether it is one real number, of any of Python's or NumPy's types."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, Real)


class Composition(Operator):
    """Operators applied one after the other, first to last."""

    def __init__(self, stages: list[Operator]) -> None:
        for first, second in pairwise(stages):
            if first.output_shape != second.input_shape:
                raise InputError(
                    f"An operator that takes shape {second.input_shape} cannot follow one that "
                    f"gives shape {first.output_shape}."
                )
        self._stages = stages
        self.input_shape, self.output_shape = stages[0].input_shape, stages[-1].output_shape

    @property
    def stages(self) -> list[Operator]:
        return list(self._stages)

    def forward(self, x: Array) -> Array:
        for stage in self._stages:
            x = stage.forward(x)
        return x

    def adjoint(self, y: Array) -> Array:
        for stage in reversed(self._stages):
            y = stage.adjoint(y)
        return y

    def _users_parts(self) -> list[Operator]:
        return [part for stage in self._stages for part in stage._users_parts()]


class Sum(Operator):
    """Operators that act on the same input, and whose outputs are added."""

    def __init__(self, first: Operator, second: Operator) -> None:
        if (first.input_shape, first.output_shape) != (second.input_shape, second.output_shape):
            raise InputError(
                f"An operator from shape {first.input_shape} to {first.output_shape} and one from "
                f"{second.input_shape} to {second.output_shape} cannot be added or subtracted."
            )
        self.first, self.second = first, second
        self.input_shape, self.output_shape = first.input_shape, first.output_shape

    def forward(self, x: Array) -> Array:
        return self.first.forward(x) + self.second.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def _users_parts(self) -> list[Operator]:
        return self.first._users_parts() + self.second._users_parts()


class BlockDiagonal(Operator):
    """Operators that each act on their own maps, which lie along one first axis."""

    def __init__(self, blocks: Sequence[Operator], pixel_shape: Shape) -> None:
        self.blocks, self._pixel_shape = blocks, pixel_shape
        counts = [math.prod(each.input_shape) // math.prod(pixel_shape) for each in blocks]
        self._starts = np.cumsum(counts)[:-1]
        self.input_shape = self.output_shape = (sum(counts), *pixel_shape)

    def forward(self, x: Array) -> Array:
        return self._each([block.forward for block in self.blocks], x)

    def adjoint(self, y: Array) -> Array:
        return self._each([block.adjoint for block in self.blocks], y)

    def joined(self, maps: Sequence[Array]) -> Array:
        """The maps of all blocks, along the one axis."""
        return np.concatenate([each.reshape(-1, *self._pixel_shape) for each in maps])

    def _each(self, functions: Sequence[ArrayFunction], values: Array) -> Array:
        parts = zip(functions, self.blocks, np.split(values, self._starts), strict=True)
        return self.joined([apply(x.reshape(block.input_shape)) for apply, block, x in parts])


class Transpose(Operator):
    """The adjoint of an operator, as an operator."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.input_shape, self.output_shape = operator.output_shape, operator.input_shape

    def forward(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.forward(y)

    def _users_parts(self) -> list[Operator]:
        return self.operator._users_parts()


class Selection(Operator):
    """Multiplication of each pixel by a weight, such as a completeness or an exposure.

    Parameters
    ----------
    weights : array
        The factor on each pixel.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.operators.Selection(np.array([1.0, 0.5]))(np.array([4.0, 4.0]))
    array([4., 2.])
    """

    def __init__(self, weights: Array) -> None:
        self.weights = np.asarray(weights, float)
        if not np.isfinite(self.weights).all():
            raise InputError("The selection holds NaN or infinite values; set those pixels to 0.")
        self.input_shape = self.output_shape = self.weights.shape

    def forward(self, x: Array) -> Array:
        return self.weights * x

    def adjoint(self, y: Array) -> Array:
        return self.weights * y


class FunctionOperator(Operator):
    """An operator made of two functions. `refield.validation.adjoint_error` checks the pair.

    Parameters
    ----------
    forward, adjoint : function
        R x and R' y, on real arrays. They must not change their input.
    input_shape, output_shape : tuple of int
        The shapes of x and y.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> shapes = {"input_shape": (5,), "output_shape": (5,)}
    >>> total = rf.operators.FunctionOperator(
    ...     np.cumsum, lambda y: np.cumsum(y[::-1])[::-1], **shapes
    ... )
    >>> bool(rf.validation.adjoint_error(total) < 1e-10)
    True
    """

    def __init__(
        self,
        forward: ArrayFunction,
        adjoint: ArrayFunction,
        *,
        input_shape: Shape,
        output_shape: Shape,
    ) -> None:
        self._forward, self._adjoint = forward, adjoint
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)

    def forward(self, x: Array) -> Array:
        return self._forward(x)

    def adjoint(self, y: Array) -> Array:
        return self._adjoint(y)

    def _users_parts(self) -> list[Operator]:
        return [self]


class Matrix(Operator):
    """A dense or sparse matrix, or a SciPy `LinearOperator`, that acts on the flattened input.

    Parameters
    ----------
    matrix : array, sparse matrix or LinearOperator
        Of shape (data, pixels).
    input_shape, output_shape : tuple of int
        The shapes of the map and of the data; by default they are vectors.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.operators.Matrix(np.ones((1, 4)), input_shape=(2, 2))(np.eye(2))
    array([2.])
    """

    def __init__(
        self, matrix: Any, *, input_shape: Shape | None = None, output_shape: Shape | None = None
    ) -> None:
        if len(matrix.shape) != 2:
            raise InputError(f"A matrix has two axes, but this one has shape {matrix.shape}.")
        rows, columns = matrix.shape
        self.matrix = matrix
        self.input_shape = tuple(input_shape or (columns,))
        self.output_shape = tuple(output_shape or (rows,))
        if (math.prod(self.output_shape), math.prod(self.input_shape)) != (rows, columns):
            raise InputError(
                f"A {rows} x {columns} matrix cannot map shape {self.input_shape} "
                f"to shape {self.output_shape}."
            )

    def forward(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x.ravel()).reshape(self.output_shape)

    def adjoint(self, y: Array) -> Array:
        return np.asarray(self.matrix.T @ y.ravel()).reshape(self.input_shape)

    def _users_parts(self) -> list[Operator]:
        # An array's transpose is exact, but that of a LinearOperator is a function.
        return [self] if hasattr(self.matrix, "rmatvec") else super()._users_parts()
