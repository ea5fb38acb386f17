"""Real linear maps between arrays, and their algebra."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from refield.spaces.space import check_shape
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Shape = tuple[int, ...]


class Operator(ABC):
    """A linear map from real arrays of `input_shape` to real arrays of `output_shape`.

    Call it to apply it; ``a @ b`` applies `b` and then `a`. Subclasses set both shapes and
    write `forward` and `adjoint`, which must not change their input.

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
