"""Diagonals and traces of matrices that can only be applied to vectors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from refield.support.arrays import Array, ArrayFunction, dot
from refield.support.errors import InputError
from refield.support.objects import PublicObject
from refield.support.progress import track
from refield.support.sampling import RunningMoments


@dataclass(frozen=True)
class Probed(PublicObject):
    """A Monte Carlo estimate, and its standard error from the scatter between probes."""

    value: Array
    error: Array


def probe_mean(
    draw: Callable[[np.random.Generator], Array | float],
    *,
    probes: int,
    rng: np.random.Generator | None = None,
) -> Probed:
    """The mean of `draw` over probes, each with its own child seed. Only running sums are kept."""
    if probes < 2:
        raise InputError(f"Probing needs at least 2 probes to know its error, not {probes}.")
    moments = RunningMoments()
    for child in track(np.random.default_rng(rng).spawn(probes), "probes"):
        moments.add(draw(child))
    return Probed(moments.mean, moments.std / np.sqrt(probes))


def probe_diagonal(
    matrix: ArrayFunction,
    shape: tuple[int, ...],
    *,
    probes: int = 100,
    rng: np.random.Generator | None = None,
) -> Probed:
    """Estimate the diagonal of a matrix that can only be applied (Hutchinson 1989).

    It is the mean of z * A z over vectors z of random signs. The variance of element i is
    the sum of A_ij^2 over j != i, over the number of probes: a diagonal matrix comes out
    exactly. For a covariance with long correlations, the mean square of samples is far less
    noisy.

    Parameters
    ----------
    matrix : function
        A function that applies A to a real array of this `shape`. It may be a solve, for
        A^-1.
    shape : tuple of int
        The shape of the arrays on which A acts.
    probes : int
        The number of random vectors.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    Probed
        `value` and its standard `error`, of this `shape`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.solvers.probe_diagonal(lambda x: np.array([1, 2, 4]) * x, (3,), probes=2).value
    array([1., 2., 4.])
    """

    def draw(child: np.random.Generator) -> Array:
        signs = child.choice((-1.0, 1.0), shape)
        return signs * matrix(signs.copy())

    return probe_mean(draw, probes=probes, rng=rng)


def probe_trace(
    matrix: ArrayFunction,
    shape: tuple[int, ...],
    *,
    probes: int = 100,
    rng: np.random.Generator | None = None,
) -> Probed:
    """Estimate the trace of a matrix that can only be applied.

    It is the mean of z' A z over vectors z of random signs.

    Parameters
    ----------
    matrix : function
        It applies A to a real array of this `shape`. It may be a solve, for A^-1.
    shape : tuple of int
        The shape of the arrays on which A acts.
    probes : int
        The number of random vectors.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    Probed
        `value` and its standard `error`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> float(
    ...     rf.solvers.probe_trace(lambda x: np.array([1, 2, 4]) * x, (3,), probes=2).value
    ... )
    7.0
    """

    def draw(child: np.random.Generator) -> float:
        signs = child.choice((-1.0, 1.0), shape)
        return dot(signs, matrix(signs.copy()))

    return probe_mean(draw, probes=probes, rng=rng)
