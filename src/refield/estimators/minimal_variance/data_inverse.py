"""G, the regularised inverse of the signal's covariance O between the data.

The Wiener filter and the UMV estimator both return X G d, with X the covariance of what is wanted
with the data d. They differ only in G, which is factorised once and serves any X and d.
"""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, cholesky, issymmetric, solve_triangular
from scipy.linalg.blas import dtrmv

from refield.estimators.minimal_variance.covariances import Covariances
from refield.model.goodness import GoodnessOfFit
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.solvers.result import Convergence, Status
from refield.support.arrays import Array
from refield.support.errors import InputError

#: The report of a solve that needed no iterations.
DIRECT = Convergence("direct", Status.CONVERGED, 0, "iterations", 0.0, 0.0)


def as_noise(noise: Array | float, count: int) -> Array:
    """The variances of so many data from their errors, or their checked covariance matrix."""
    array = np.asarray(noise, float)
    if array.shape not in ((), (count,), (count, count)):
        raise InputError(f"The noise has shape {array.shape}, but there are {count} data.")
    if not np.isfinite(array).all() or np.any((np.diag(array) if array.ndim == 2 else array) < 0):
        raise InputError("The noise must be finite, and not negative.")
    if array.ndim == 2 and not issymmetric(array, atol=1e-10 * array.max(), rtol=1e-5):
        raise InputError("The noise's covariance matrix is not symmetric.")
    return array if array.ndim == 2 else np.broadcast_to(array**2, count)


def covariance_root(covariance: Array) -> Array:
    """The matrix that turns white noise into draws of this covariance, which may be singular."""
    variances, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(variances.clip(0))


def apply_noise(noise: Array, y: Array) -> Array:
    """N y, for N given as variances or as a matrix, and y a vector or columns."""
    return noise @ y if noise.ndim == 2 else (noise * y.T).T


class DenseInverse(ABC):
    """G = F F', applied to a vector or to columns."""

    #: The multiple of N that was added to O.
    fraction: float
    #: N, as variances or as a matrix.
    noise: Array
    #: The number of columns of F.
    rank: int
    _factor: Array

    @abstractmethod
    def whiten(self, y: Array) -> Array:
        """F' y."""

    @abstractmethod
    def weigh(self, z: Array) -> Array:
        """F z."""

    @abstractmethod
    def solve_wiener(self, y: Array) -> Array:
        """(O + N)^-1 y, for one vector."""

    def solve(self, y: Array) -> Array:
        """G y."""
        return self.weigh(self.whiten(y))

    def goodness(self, data: Array) -> GoodnessOfFit:
        """d' (O + N)^-1 d."""
        dof = len(data) if self.noise.any() else self.rank
        return GoodnessOfFit(float(data @ self.solve_wiener(data)), dof)

    def covariances(self, columns: Array, prior: Array, *, full: bool = False) -> Covariances:
        """The moments of X G d, given X' and the prior's variances or, if `full`, its matrix."""

        def product(a: Array, b: Array) -> Array:
            return a.T @ b if full else np.einsum("ij,ij->j", a, b, dtype=float)

        white = self.whiten(columns)
        noise: Array | float = 0.0
        if self.fraction != 1:
            weights = self.weigh(white)
            noise = product(weights, apply_noise(self.noise, weights))
        return Covariances.of_filter(prior, product(white, white), noise, self.fraction, full)

    def in_single_precision(self) -> "DenseInverse":
        """A copy that is twice as fast on single-precision columns."""
        single = copy(self)
        single._factor, single.noise = self._factor.astype("f4"), self.noise.astype("f4")
        return single


class CholeskyInverse(DenseInverse):
    """G = (O + fraction N)^-1. The factor takes the place of `signal` in memory."""

    def __init__(self, signal: Array, noise: Array, fraction: float) -> None:
        self.fraction, self.noise, self.rank = fraction, noise, len(signal)
        if noise.ndim == 2:
            signal += fraction * noise
        else:
            signal[np.diag_indices(self.rank)] += fraction * noise
        diagonal = signal.diagonal().copy()
        try:
            # LAPACK works in place only on the transpose of a C array.
            self._factor = cholesky(signal.T, lower=True, overwrite_a=True, check_finite=False)
            singular = not np.all(self._factor.diagonal() ** 2 > 1e-13 * diagonal)
        except LinAlgError:
            singular = True
        if singular:
            raise InputError(
                f"The signal's covariance plus {fraction:g} times the noise's is not positive "
                "definite. Add more of the noise, give the data errors above 0, or truncate."
            )

    def whiten(self, y: Array) -> Array:
        return solve_triangular(self._factor, y, lower=True, check_finite=False)

    def weigh(self, z: Array) -> Array:
        return solve_triangular(self._factor, z, lower=True, trans="T", check_finite=False)

    def solve_wiener(self, y: Array) -> Array:
        if self.fraction == 1:
            return self.solve(y)

        # Some tens of iterations cost less, in time and memory, than a second factorisation.
        def covariance(a: Array) -> Array:
            factored = dtrmv(self._factor, dtrmv(self._factor, a, lower=1, trans=1), lower=1)
            return factored + (1 - self.fraction) * apply_noise(self.noise, a)

        system = LinearSystem(covariance, np.array(y, float), self.solve)
        return ConjugateGradient(tolerance=1e-6, rule="residual").solve(system).x


class ModeInverse(DenseInverse):
    """G = V diag(1 / values) V', over modes for which V' O V = diag(values)."""

    fraction = 0.0

    def __init__(self, values: Array, vectors: Array, signal: Array, noise: Array) -> None:
        self.noise, self.rank, self._signal = noise, len(values), signal
        self._factor = vectors / np.sqrt(values)

    def solve_wiener(self, y: Array) -> Array:
        return self._wiener.solve(y) if self.noise.any() else self.solve(y)

    @cached_property
    def _wiener(self) -> CholeskyInverse:
        return CholeskyInverse(self._signal.copy(), self.noise, 1.0)

    def whiten(self, y: Array) -> Array:
        return self._factor.T @ y

    def weigh(self, z: Array) -> Array:
        return self._factor @ z
