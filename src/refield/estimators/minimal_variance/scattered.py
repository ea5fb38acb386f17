"""The UMV estimator and the Wiener filter for a field that is measured at scattered points."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from refield.estimators.minimal_variance.covariances import Covariances, Suppression
from refield.estimators.minimal_variance.data_inverse import DenseInverse, as_noise
from refield.estimators.minimal_variance.regularisation import (
    Method,
    Regularisation,
    SignalToNoiseCut,
    regularise,
)
from refield.model.goodness import GoodnessOfFit
from refield.operators.operator import Operator
from refield.spaces.arguments import checked
from refield.spaces.space import check_shape
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.objects import PublicObject
from refield.support.quantities import in_unit_of, units_of

_BLOCK = 1024
_PROBES = 256


@checked()
class ScatteredFilter(PublicObject):
    """The UMV or Wiener filter of values at scattered points, prepared for many data vectors.

    With O = R S R', the UMV estimate is S R' O^-1 d, and the Wiener filter has O + N in
    place of O. ``fit(data)`` returns an object whose ``map(points)``, ``std(points)`` and
    ``sample(points)`` give the field, its error and a constrained realisation anywhere.

    Parameters
    ----------
    positions : array (data,) or (data, axes)
        Where the field is measured, in the unit that `correlation` takes.
    correlation : function
        The correlation function of the field, which takes an array of distances.
    noise : float or array
        Standard deviations (one, or one for each datum), or the covariance matrix N.
    response : array (data, positions)
        A matrix R that turns the field at `positions` into the data; by default they are
        the same.
    method : {"umv", "wiener"}
        The unbiased minimal variance estimator, or the Wiener filter.
    regularisation : AddedNoise, Truncation or SignalToNoiseCut
        For ``umv``: `AddedNoise`, `Truncation` or `SignalToNoiseCut`. By default a fraction
        of the noise is chosen and added.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> times = rng.uniform(0, 10, 40)
    >>> data = np.sin(times) + rng.normal(0, 0.1, 40)
    >>> def correlation(lag):
    ...     return np.exp(-(lag**2) / 4)
    >>> fit = rf.ScatteredFilter(times, correlation, noise=0.1, method="wiener").fit(data)
    >>> bool(abs(fit.map(np.array([5.0]))[0] - np.sin(5.0)) < 0.2)
    True
    """

    def __init__(
        self,
        positions: Array,
        correlation: ArrayFunction,
        *,
        noise: Array | float,
        response: Array | Operator | None = None,
        method: Method = "umv",
        regularisation: Regularisation | None = None,
    ) -> None:
        #: The astropy unit of the positions, if they have one. `correlation` takes that unit.
        self.unit = next(iter(units_of(positions)), None)
        self.positions, self.correlation = self._as_points(positions), correlation
        if isinstance(response, Operator):
            response = response.to_matrix()
        if response is not None and not hasattr(response, "shape"):
            response = np.asarray(response, float)
        if response is not None and response.shape[1:] != (len(self.positions),):
            raise InputError(
                f"The response has shape {response.shape}, but needs one column for each of the "
                f"{len(self.positions)} positions."
            )
        self._response = response
        #: O, the signal's covariance between the data.
        self.signal = self.observe(self.cross(self.positions).T)
        if not np.isfinite(self.signal).all():
            raise InputError("The correlation function or the response is NaN or infinite.")
        #: N, as variances or as a matrix.
        self.noise = as_noise(noise, len(self.signal))

        self.regularisation, self.inverse = regularise(
            method, regularisation, self._invert, self._assess, noisy=bool(self.noise.any())
        )

    def fit(self, data: Array) -> "ScatteredFit":
        """Solve for one data vector."""
        check_shape(data, (len(self.signal),), "data")
        data = np.ma.filled(np.ma.asarray(data, float), np.nan)
        if not np.isfinite(data).all():
            raise InputError("The data hold NaN or infinite values; leave those points out.")
        return ScatteredFit(self, data, self.inverse.solve(data))

    def draw(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Noisy data from the prior, and their signal at `points`."""
        nodes, at_data, wanted = _union(self, self._as_points(points))
        signal = _draw(self.prior(nodes, nodes), rng)
        return self.observe(signal[at_data]) + _draw(self.noise, rng), signal[wanted]

    def covariances(self, points: Array, *, full: bool = False) -> Covariances:
        """The covariances of the estimate and its residual at `points`: variances, or `full`."""
        points = self._as_points(points)
        prior = self.prior(points, points) if full else self._variances(len(points))
        return self.inverse.covariances(self.cross(points), prior, full=full)

    @cached_property
    def bias(self) -> Suppression:
        """The suppression that is left, at the data and in the field at `positions`."""
        at_data = self.inverse.covariances(self.signal, np.diag(self.signal))
        return Suppression(at_data.mean_slope, self._assess(self.inverse).mean_slope)

    def prior(self, a: Array, b: Array) -> Array:
        """S between two sets of points."""
        if a.shape[1] != b.shape[1]:
            raise InputError(f"Points need {a.shape[1]} coordinates each, not {b.shape[1]}.")
        return np.asarray(self.correlation(cdist(a, b)), float)

    def observe(self, values: Array) -> Array:
        """R applied to a field at `positions`, or to columns of such fields."""
        return values if self._response is None else np.asarray(self._response @ values)

    def cross(self, points: Array) -> Array:
        """R S: the covariance of the data with the field at `points`."""
        return self.observe(self.prior(self.positions, self._as_points(points)))

    def _as_points(self, points: Array) -> Array:
        array = np.asarray(in_unit_of(points, self.unit, "The points"), float)
        if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
            raise InputError(
                "Points must be finite numbers: one each, or one row of coordinates each."
            )
        return array.reshape(len(array), -1)

    def _invert(self, regularisation: Regularisation) -> DenseInverse:
        return regularisation.invert(self.signal.copy(), self.noise)

    def _assess(self, inverse: DenseInverse) -> Covariances:
        probes = self.positions[:: 1 + len(self.positions) // _PROBES]
        return inverse.covariances(self.cross(probes), self._variances(len(probes)))

    def _variances(self, count: int) -> Array:
        return np.full(count, self.prior(self.positions[:1], self.positions[:1]).item())


@dataclass(frozen=True)
class ScatteredFit(PublicObject):
    """A reconstruction that can be evaluated anywhere."""

    filter: ScatteredFilter = field(repr=False)
    data: Array = field(repr=False)
    #: G d.
    weights: Array = field(repr=False)

    @property
    def goodness(self) -> GoodnessOfFit:
        """d' (O + N)^-1 d."""
        return self.filter.inverse.goodness(self.data)

    def map(self, points: Array) -> Array:
        """The estimate at `points`."""
        return np.concatenate(
            [self.weights @ self.filter.cross(each) for each in self._blocks(points)]
        )

    def std(self, points: Array) -> Array:
        """The rms error of the estimate at `points`."""
        return np.concatenate([self.filter.covariances(each).std for each in self._blocks(points)])

    def sample(self, points: Array, *, rng: np.random.Generator | None = None) -> Array:
        """A constrained realisation of the signal (Hoffman and Ribak 1991).

        That is t + S R' (O + N)^-1 (d - R t - n), for random t and n, whatever the filter's method.
        """
        rng, model = np.random.default_rng(rng), self.filter
        points = model._as_points(points)
        data, signal = model.draw(points, rng)
        return signal + model.inverse.solve_wiener(self.data - data) @ model.cross(points)

    def noisy_sample(
        self,
        points: Array,
        *,
        noise: float | ArrayFunction,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """A constrained realisation of signal plus noise: t + H (d - R t), for a random t of both.

        Parameters
        ----------
        noise
            The noise as a field, before the response. A number is the standard deviation of white
            noise, and H is then the filter's own. A function of distance is the correlation C of
            correlated noise, and H is then the UMV estimator for S + C.
        """
        rng, model = np.random.default_rng(rng), self.filter
        nodes, at_data, wanted = _union(model, model._as_points(points))
        signal = model.prior(nodes, nodes)
        if callable(noise):
            total = signal + noise(cdist(nodes, nodes))
            cross = model.observe(total[at_data])
            inverse = SignalToNoiseCut(0.0).invert(model.observe(cross.T[at_data]), 0 * self.data)
        else:
            total = signal + np.diag(as_noise(noise, len(nodes)))
            cross, inverse = model.observe(signal[at_data]), model.inverse
        t = _draw(total, rng)
        return (t + inverse.solve(self.data - model.observe(t[at_data])) @ cross)[wanted]

    def _blocks(self, points: Array) -> list[Array]:
        points = self.filter._as_points(points)
        return np.array_split(points, 1 + len(points) // _BLOCK)


def _union(model: ScatteredFilter, points: Array) -> tuple[Array, Array, Array]:
    """The distinct places among positions and points, and the index of each of these there."""
    model.prior(model.positions[:1], points[:1])  # Checks the number of coordinates.
    nodes, index = np.unique(np.concatenate([model.positions, points]), axis=0, return_inverse=True)
    at_data, wanted = np.split(index.ravel(), [len(model.positions)])
    return nodes, at_data, wanted


def _draw(covariance: Array, rng: np.random.Generator) -> Array:
    white = rng.standard_normal(len(covariance))
    if covariance.ndim == 1:
        return np.sqrt(covariance) * white
    values, vectors = eigh(covariance)  # A smooth field's covariance is too singular for Cholesky.
    return vectors @ (np.sqrt(values.clip(0)) * white)
