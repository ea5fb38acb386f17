"""The UMV estimator and the Wiener filter for radial peculiar velocities."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from refield.estimators.minimal_variance.covariances import Covariances, Suppression
from refield.estimators.minimal_variance.data_inverse import (
    DIRECT,
    DenseInverse,
    as_noise,
    covariance_root,
)
from refield.estimators.minimal_variance.regularisation import (
    AddedNoise,
    Method,
    Regularisation,
    SignalToNoiseCut,
    Truncation,
    regularise,
)
from refield.estimators.velocity.iterative import ImplicitCovariance, IterativeInverse
from refield.model.goodness import GoodnessOfFit
from refield.operators.velocity.covariance import VelocityCovariance, as_positions, as_radii
from refield.operators.velocity.modes import VelocityModes, cell_for_smoothing
from refield.solvers.by_name import linear_solver_or
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence
from refield.spaces.arguments import Argument, checked
from refield.spaces.space import check_shape
from refield.spectra.cosmology import HUBBLE
from refield.spectra.velocity import check_flow_prior, velocity_correlations
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.memory import require_memory
from refield.support.objects import PublicObject
from refield.support.progress import track
from refield.support.quantities import in_unit

#: Up to this many objects, the covariance is factorised unless a solver is named.
DENSE_OBJECTS = 15_000
# The prior on a fitted ln H0: so wide that it is as good as flat.
_EXPANSION_PRIOR = 1.0
_PROBES = 256
TOLERANCE = 1e-3
# Beyond this many pairs of an object and a point, transforms are faster than direct sums.
_MOST_PAIRS = 5e8


def _errors_or_covariance(given: Argument) -> Any:
    """Errors in km/s, or their covariance matrix in its square."""
    is_matrix = getattr(given.value, "ndim", 1) == 2
    return in_unit(given.value, "km2/s2" if is_matrix else "km/s", given.what)


@checked(positions="Mpc/h", noise=_errors_or_covariance, smoothing="Mpc/h")
class VelocityFilter(PublicObject):
    """Reconstruct the density and the flow from objects' radial peculiar velocities.

    With u the velocities, a field f is estimated as <f u'> (<u u'> + fraction N)^-1 u. The
    filter is prepared once. ``fit(velocities)``, in km/s, returns an object whose
    ``fields(points)`` gives (delta, vx, vy, vz), of shape (4, points), and whose
    ``bulk_flow(radii)`` has the shape (radii, 3). `flow_errors` gives their errors.

    Parameters
    ----------
    positions : array (objects, 3)
        One row (x, y, z) an object, in Mpc/h from the observer.
    spectrum : function
        The linear P(k) in (Mpc/h)^3, against k in h/Mpc.
    noise : float, array (objects,) or array (objects, objects)
        The error of each velocity in km/s, any small-scale dispersion included; or the
        covariance matrix of those errors in (km/s)^2, which needs the dense solver.
    growth_rate : float
        f in div v = -H f delta.
    smoothing : float
        The standard deviation, in Mpc/h, of the Gaussian that smooths the reconstructed
        fields.
    method : {"umv", "wiener"}
        The unbiased minimal variance estimator, or the Wiener filter.
    regularisation : AddedNoise, Truncation or SignalToNoiseCut
        For ``umv``: `AddedNoise`, `Truncation` or `SignalToNoiseCut`. By default, the added
        noise that leaves the density about as noisy as its signal, among the nearer half of
        the objects.
    fit_expansion : bool
        Marginalise over a radial flow proportional to distance, which is what a wrong H0
        adds.
    solver : str or solver
        ``dense``, or a linear solver or its name for the iterative path. By default the
        first up to 15,000 objects, and conjugate gradients beyond.
    tolerance : float
        The relative error that an iterative solve may leave; 1e-3 by default.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> positions = rf.mocks.survey_positions(200, rng=rng)
    >>> spectrum = rf.spectra.matter_spectrum()
    >>> flow = rf.mocks.flow_field(positions, spectrum, growth_rate=0.5, rng=rng)
    >>> model = rf.VelocityFilter(positions, spectrum, noise=200.0, growth_rate=0.5)
    >>> fit = model.fit(flow.velocities + rng.normal(0, 200, 200))
    >>> fit.fields(positions).shape
    (4, 200)
    """

    def __init__(
        self,
        positions: Array,
        spectrum: ArrayFunction,
        *,
        noise: Array | float,
        growth_rate: float,
        smoothing: float = 9.0,
        method: Method = "umv",
        regularisation: Regularisation | None = None,
        fit_expansion: bool = False,
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
    ) -> None:
        check_flow_prior(spectrum, growth_rate)
        if not 0 < smoothing < np.inf:
            raise InputError(f"The smoothing length must be above 0, not {smoothing}.")
        self.theory = VelocityCovariance(positions, spectrum, growth_rate)
        self.smoothing, self.fit_expansion = smoothing, fit_expansion
        self.distances = self.theory.distances
        count = len(self.distances)
        self._covariance = as_noise(noise, count)
        correlated = self._covariance.ndim == 2
        #: The variance of each datum.
        self.noise = self._covariance.diagonal() if correlated else self._covariance
        self._template = fit_expansion * _EXPANSION_PRIOR * HUBBLE * self.distances

        truncated = isinstance(regularisation, Truncation | SignalToNoiseCut)
        self._implicit: ImplicitCovariance | None = None
        dense = truncated or correlated or count <= DENSE_OBJECTS
        if solver == "dense" or (solver is None and dense):
            require_memory(
                8 * count**2 * (5 if truncated else 1.6),
                f"The dense covariance of {count} objects",
                remedy="Use an iterative solver, and regularise by added noise.",
            )
        elif truncated or correlated or not self.noise.all():
            raise InputError(
                "An iterative solver needs independent errors above 0, and regularisation by "
                "added noise."
            )
        else:
            self._solver = linear_solver_or(TOLERANCE, solver, tolerance)
            self._implicit = ImplicitCovariance(self.theory, self.noise, self._template, smoothing)
        self.regularisation, self.inverse = regularise(
            method, regularisation, self._invert, self._assess, noisy=bool(self.noise.any())
        )

    def _shown(self) -> dict[str, Any]:
        theory = {"positions": self.theory.positions, "growth_rate": self.theory.growth_rate}
        return theory | {"smoothing": self.smoothing, "regularisation": self.regularisation}

    @property
    def dense(self) -> bool:
        """Whether the covariance is factorised, so that solves and errors are exact."""
        return self._implicit is None

    @checked(velocities="km/s")
    def fit(self, velocities: Array) -> "VelocityFit":
        """Reconstruct the fields from one set of velocities.

        Parameters
        ----------
        velocities : array (objects,)
            The radial peculiar velocities in km/s, in the frame of the CMB.

        Returns
        -------
        VelocityFit
            Its ``fields(points)`` and ``bulk_flow(radii)`` evaluate the estimate, and
            ``sample(points)`` draws a constrained realisation. It also has the chi^2 as
            `goodness`, the data's outflow as `expansion`, and the solver's `convergence`.
        """
        check_shape(velocities, self.noise.shape, "velocities")
        data: Array = np.ma.filled(np.ma.asarray(velocities, float), np.nan)
        if not np.isfinite(data).all():
            raise InputError("The velocities hold NaN or infinite values; leave those objects out.")
        if isinstance(self.inverse, DenseInverse):
            return VelocityFit(self, data, self.inverse.solve(data), DIRECT)
        solution = self.inverse.solution(data)
        return VelocityFit(self, data, solution.x, solution.convergence)

    @checked(points="Mpc/h")
    def fields(self, weights: Array, points: Array) -> Array:
        """The fields for one fit's `weights`, or for a stack of them: shape (..., 4, points)."""
        points = as_positions(points, "points")
        if self._implicit and weights.ndim == 1 and len(points) * len(weights) > _MOST_PAIRS:
            modes = self.modes(points)
            return modes.fields(modes.adjoint(weights), points, self.smoothing)
        out = np.empty((*weights.shape[:-1], 4, len(points)))
        for block in track(list(self.theory.blocks(len(points))), "fields"):
            out[..., block] = np.inner(
                weights, self.theory.with_fields(points[block], self.smoothing)
            )
        return out

    @checked(radii="Mpc/h")
    def bulk_flow(self, weights: Array, radii: Array) -> Array:
        """The same for bulk flows: shape (..., radii, 3)."""
        return np.inner(weights, self.theory.with_bulk_flow(as_radii(radii)))

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """Errors of the objects' velocities."""
        if self._covariance.ndim == 1:
            return rng.normal(0, np.sqrt(self.noise))
        return self._noise_root @ rng.standard_normal(len(self.noise))

    @cached_property
    def _noise_root(self) -> Array:
        return covariance_root(self._covariance)

    @checked(points="Mpc/h", radius="Mpc/h")
    def modes(self, points: Array, radius: float = 0.0) -> VelocityModes:
        """The prior as a sum of modes, from which to draw the objects and `points` together."""
        theory, cell = self.theory, cell_for_smoothing(self.smoothing)
        return VelocityModes(
            theory.positions,
            theory.spectrum,
            theory.growth_rate,
            cell=cell,
            points=points,
            radius=radius,
        )

    @cached_property
    def bias(self) -> Suppression:
        """The suppression that is left: of the objects' velocities, and of the density nearby."""
        chosen = np.arange(0, len(self.noise), 1 + len(self.noise) // _PROBES)
        rows = self.theory.with_objects(chosen)
        at_data = _moments(self.inverse, rows.T, rows[:, chosen])
        return Suppression(at_data.mean_slope, self._assess(self.inverse).mean_slope)

    def _invert(self, regularisation: Regularisation) -> DenseInverse | IterativeInverse:
        if self._implicit is not None:
            assert isinstance(regularisation, AddedNoise)
            return IterativeInverse(
                self._implicit, self.noise, regularisation.fraction, self._solver
            )
        signal = self.theory.with_objects(np.arange(len(self.noise)))
        for block in self.theory.blocks(len(signal)) if self.fit_expansion else ():
            signal[block] += np.outer(self._template[block], self._template)
        return regularisation.invert(signal, self._covariance)

    def _assess(self, inverse: DenseInverse | IterativeInverse) -> Covariances:
        theory, widths = self.theory, (self.smoothing, self.smoothing)
        nearer = np.argsort(self.distances)[: 1 + len(self.noise) // 2]
        probes = theory.positions[nearer[:: 1 + len(nearer) // _PROBES]]
        rows = [
            theory.with_fields(probes[b], self.smoothing)[0].copy()
            for b in theory.blocks(len(probes))
        ]
        prior = velocity_correlations(
            theory.spectrum, cdist(probes, probes), growth_rate=theory.growth_rate, smoothing=widths
        ).density
        return _moments(inverse, np.concatenate(rows).T, prior)


def _moments(inverse: DenseInverse | IterativeInverse, columns: Array, prior: Array) -> Covariances:
    if isinstance(inverse, DenseInverse):
        return inverse.covariances(columns, np.diag(prior))
    return inverse.sketch(columns, prior)


@dataclass(frozen=True)
class VelocityFit(PublicObject):
    """A reconstruction that can be evaluated anywhere."""

    filter: VelocityFilter = field(repr=False)
    velocities: Array = field(repr=False)
    #: (<u u'> + fraction N)^-1 u, whose product with <f u'> is the estimate of a field f.
    weights: Array = field(repr=False)
    convergence: Convergence

    def fields(self, points: Array) -> Array:
        """The smoothed (delta, vx, vy, vz), with velocities in km/s: shape (4, points).

        `points` are rows x, y, z in Mpc/h from the observer.
        """
        return self.filter.fields(self.weights, points)

    def bulk_flow(self, radii: Array) -> Array:
        """The mean of the unsmoothed velocity in km/s, in spheres about the observer.

        The `radii` are in Mpc/h, and the result has the shape (radii, 3).
        """
        return self.filter.bulk_flow(self.weights, radii)

    @checked(points="Mpc/h")
    def sample(self, points: Array, *, rng: np.random.Generator | None = None) -> Array:
        """A constrained realisation of `fields` (Hoffman and Ribak 1991), whatever the method."""
        rng, points, model = np.random.default_rng(rng), as_positions(points, "points"), self.filter
        modes = model.modes(points)
        white = rng.standard_normal(modes.input_shape)
        misfit = self.velocities - modes(white) - model.draw_noise(rng)
        correction = model.fields(model.inverse.solve_wiener(misfit), points)
        return modes.fields(white, points, model.smoothing) + correction

    @cached_property
    def residuals(self) -> Array:
        """(<u u'> + N)^-1 u: what the Wiener filter leaves of the velocities, over N."""
        inverse = self.filter.inverse
        return self.weights if inverse.fraction == 1 else inverse.solve_wiener(self.velocities)

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        """The chi^2 of the velocities under the prior and the noise, u' (<u u'> + N)^-1 u."""
        dof = len(self.velocities) - self.filter.fit_expansion
        return GoodnessOfFit(float(self.velocities @ self.residuals), dof)

    @cached_property
    def expansion(self) -> tuple[float, float]:
        """The outflow in the velocities as a share of the Hubble flow, and its error.

        If they come from distances, it is ln(H0 / the H0 that was assumed).
        """
        model = self.filter
        flow = HUBBLE * model.distances
        weights = model.inverse.solve_wiener(flow)
        variance = 1 / (weights @ flow) - model.fit_expansion * _EXPANSION_PRIOR**2
        return float(weights @ self.velocities / (weights @ flow)), float(max(variance, 0) ** 0.5)
