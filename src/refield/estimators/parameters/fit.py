"""Fisher errors of a model's parameters, and their fit to band powers by Gauss-Newton steps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.parameters.likelihood import BandLikelihood
from refield.estimators.parameters.models import Model
from refield.solvers.result import Convergence, ConvergenceError, Solution, Status
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject

# The fit ends once a step is this many errors long. CAMB's own noise may keep it from getting
# there, and then the second length will do.
_TOLERANCE, _ROUGH_TOLERANCE = 0.01, 0.1
_MOST_STEPS, _MOST_HALVINGS = 60, 10
# Derivatives are costly, and are kept until signal plus noise has changed by this share.
_STALE = 0.01
# A combination of parameters is unconstrained if its Fisher information is this share of theirs
# singly. Six parameters of the CMB stay above it, and CAMB's noise below.
_DEGENERATE = 1e-6
# The errors from the best fit at which the likelihood is followed, to find its interval.
_DISTANCES = np.linspace(0, 4, 33)


@dataclass(frozen=True)
class Constraints(PublicObject):
    """The values of parameters with their errors, from a fit or a forecast.

    Attributes
    ----------
    names : tuple of str
        The parameters, in the order of `covariance`.
    values, errors : dict
        Each one's value, and its standard deviation with the others marginalised. The values of a
        forecast are those at which it was made.
    covariance, correlation : array (parameters, parameters)
        The inverse of the Fisher matrix, and its correlation coefficients.
    intervals : dict
        The ends of each one's 68% interval. They are lopsided where a fit rests on few modes.
    chi2, dof : float and int
        The goodness of a fit. A forecast has None for both.
    pivot : float or None
        The k or l about which ``tilt`` turns the spectrum.
    spectra : tuple of str
        The spectra that were used. Those for which the model gives nothing are left out.
    """

    names: tuple[str, ...] = field(repr=False)
    values: dict[str, float]
    covariance: Array = field(repr=False)
    intervals: dict[str, tuple[float, float]] = field(repr=False)
    spectra: tuple[str, ...] = field(repr=False)
    pivot: float | None = field(default=None, repr=False)
    chi2: float | None = field(default=None, repr=False)
    dof: int | None = field(default=None, repr=False)

    @property
    def errors(self) -> dict[str, float]:
        """One standard deviation."""
        return dict(zip(self.names, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    @property
    def correlation(self) -> Array:
        """The correlation coefficients."""
        errors = np.sqrt(self.covariance.diagonal())
        return self.covariance / np.outer(errors, errors)

    def __getitem__(self, name: str) -> float:
        if name not in self.values:
            raise KeyError(f"There is no parameter '{name}'. {suggest(name, self.names)}")
        return self.values[name]

    def __str__(self) -> str:
        return "\n".join(f"{x} = {self.values[x]:.5g} +- {self.errors[x]:.2g}" for x in self.names)

    def table(self) -> dict[str, Array]:
        """The columns of ``NAME_parameters.ecsv``."""
        low, high = np.transpose(list(self.intervals.values()))
        columns = {
            "parameter": np.array(self.names),
            "value": np.array(list(self.values.values())),
            "error": np.array(list(self.errors.values())),
            "low": low,
            "high": high,
        }
        if self.pivot is not None:
            columns["pivot"] = np.full(len(self.names), self.pivot)
        rows = zip(self.names, self.correlation, strict=True)
        return columns | {f"correlation_{name}": row for name, row in rows}


def fisher_errors(expected: BandPowers, model: Model) -> Constraints:
    """The errors that band powers like these would give, if the model's start were true."""
    problem = _Problem(expected, model)
    mean = problem.mean(problem.start)
    derivatives = problem.derivatives(problem.start, mean)
    whitened = problem.likelihood.whitened(mean, derivatives, monte_carlo=False)
    return problem.constraints(problem.start, problem.inverse_fisher(whitened))


def fit_model(result: BandPowers, model: Model) -> Constraints:
    """The parameters at which the likelihood of the band powers peaks, with their errors."""
    problem = _Problem(result, model)
    likelihood, values = problem.likelihood, problem.start
    mean = anchor = problem.mean(values)
    derivatives = problem.derivatives(values, mean)
    for _ in range(_MOST_STEPS):
        if np.any(np.abs(mean - anchor) > _STALE * likelihood.total(mean)):
            derivatives, anchor = problem.derivatives(values, mean), mean
        whitened = likelihood.whitened(mean, derivatives)
        covariance = problem.inverse_fisher(whitened)
        step = covariance @ whitened.T @ likelihood.whitened(mean, likelihood.data - mean)
        length = float(np.linalg.norm(whitened @ step))
        if length < _TOLERANCE:
            break
        if (better := problem.descend(values, mean, step, length)) is None:
            break
        values, mean = better
    else:
        failure = Convergence(
            "Gauss-Newton", Status.MAX_ITERATIONS, _MOST_STEPS, "step", _TOLERANCE, length
        )
        raise ConvergenceError(Solution(values, failure))
    values, mean = values + step, mean + derivatives @ step
    covariance = problem.inverse_fisher(likelihood.whitened(mean, derivatives))
    widening = likelihood.widening(len(values))
    intervals = {}
    for n, name in enumerate(model.start):
        # The other parameters follow this one, as they do along the ridge of the likelihood.
        ridge = derivatives @ covariance[n] / np.sqrt(covariance[n, n])
        below, above = (_reach(likelihood, mean, sign * ridge) for sign in (-1, 1))
        error = np.sqrt(widening * covariance[n, n])
        intervals[name] = float(values[n] - below * error), float(values[n] + above * error)
    found = problem.constraints(values, widening * covariance)
    dof = likelihood.data.size - len(values)
    return replace(found, intervals=intervals, chi2=likelihood.chi2(mean), dof=dof)


def _reach(likelihood: BandLikelihood, mean: Array, direction: Array) -> float:
    """The multiple of this change of the mean at which the log-likelihood has fallen by 1/2."""
    slopes: list[float] = []
    for distance in _DISTANCES:
        moved = mean + distance * direction
        both = np.transpose([direction, moved - likelihood.data])
        slopes.append(np.dot(*likelihood.whitened(moved, both).T))
        fall = cumulative_trapezoid(slopes, _DISTANCES[: len(slopes)], initial=0)
        if fall[-1] >= 0.5:
            # The root of the fall is nearly linear in the distance.
            return float(np.interp(1, np.sqrt(2 * fall[-2:].clip(0)), _DISTANCES[: len(fall)][-2:]))
    return np.inf


class _Problem:
    """A model as the band powers see it."""

    def __init__(self, result: BandPowers, model: Model) -> None:
        self._model, self._names = model, tuple(model.start)
        self.start = np.array(list(model.start.values()), float)
        self.likelihood = BandLikelihood(result, model.modelled)
        if (size := self.likelihood.data.size) < len(self._names):
            raise InputError(
                f"{len(self._names)} parameters are degenerate in {size} band power"
                f"{'s' if size > 1 else ''}. Use more bands, or fewer parameters."
            )

    def mean(self, values: Array) -> Array:
        """The mean amplitudes. An `InputError` says that the model has none at these values."""
        named = self._named(values)
        with np.errstate(all="ignore"):
            mean = self.likelihood.mean(self._model.spectra(named))
        if not np.isfinite(mean).all():
            raise InputError(f"The model is not finite at {_listed(named)}.")
        return mean

    def derivatives(self, values: Array, mean: Array) -> Array:
        """Those of the mean, as [band power, parameter]. At a limit they are one-sided."""
        columns = []
        for name, value, axis in zip(self._names, values, np.eye(len(values)), strict=True):
            step, ends = self._model.step(name, value), {}
            for offset in (-step, step):
                try:
                    ends[offset] = self.mean(values + offset * axis)
                except InputError:
                    if 0.0 in ends:
                        raise
                    ends[0.0] = mean
            (first, lower), (last, upper) = ends.items()
            if np.allclose(lower, upper, rtol=1e-13, atol=0):
                raise InputError(
                    f"The parameter {name} has no effect on these band powers at "
                    f"{_listed(self._named(values))}. Leave it out."
                )
            columns.append((upper - lower) / (last - first))
        return np.transpose(columns)

    def inverse_fisher(self, whitened: Array) -> Array:
        """The covariance of the parameters, from the whitened derivatives."""
        fisher = whitened.T @ whitened
        scale = np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
        information, directions = np.linalg.eigh(fisher / scale)
        if information[0] < _DEGENERATE:
            shares = np.abs(directions[:, 0])
            names = np.array(self._names)[shares > 0.1 * shares.max()]
            raise InputError(
                f"The parameters {' and '.join(names)} are degenerate: they change these band "
                "powers in the same way. Leave one of them out."
            )
        return (directions / information) @ directions.T / scale

    def descend(
        self, values: Array, mean: Array, step: Array, length: float
    ) -> tuple[Array, Array] | None:
        """Values along the step that fit better, and their mean; None if these are good enough."""

        def misfit(trial: Array) -> float:
            return float(np.sum(self.likelihood.whitened(mean, self.likelihood.data - trial) ** 2))

        present, cause = misfit(mean), "The model is not smooth there."
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            try:
                trial = self.mean(values + share * step)
            except InputError as error:
                cause = str(error)
                continue
            if misfit(trial) < present:
                return values + share * step, trial
            if length < _ROUGH_TOLERANCE:
                return None
        raise InputError(
            f"The fit is stuck at {_listed(self._named(values))}, and the data ask for "
            f"{_listed(self._named(values + step))}. {cause.rstrip('.')}. Fit fewer parameters, "
            "or start nearer."
        )

    def constraints(self, values: Array, covariance: Array) -> Constraints:
        """These values, with intervals of one error to each side."""
        named, errors = self._named(values), np.sqrt(covariance.diagonal()).tolist()
        intervals = {
            name: (value - error, value + error)
            for (name, value), error in zip(named.items(), errors, strict=True)
        }
        model = self._model
        return Constraints(self._names, named, covariance, intervals, model.used, model.pivot)

    def _named(self, values: Array) -> dict[str, float]:
        return dict(zip(self._names, values.tolist(), strict=True))


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
