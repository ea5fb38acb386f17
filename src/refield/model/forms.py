"""The two linear systems whose solution is the Wiener filter."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Literal

import numpy as np

from refield.model.gaussian import GaussianModel
from refield.model.preconditioners import (
    data_space_preconditioner,
    prefers_data_space,
    signal_space_preconditioner,
)
from refield.solvers.by_name import linear_solver
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.result import Convergence
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, dot
from refield.support.errors import InputError, suggest

# A map can be right to the tolerance and still be wrong by more than its error bars, if these are
# tiny. So the solver's error must also be under 10 tolerances of the posterior's width.
_POSTERIOR_WIDTHS = 10.0


@dataclass(frozen=True)
class WienerSolution:
    """The posterior mean in white modes, with d' C^-1 d."""

    white_modes: Array
    chi2: float
    convergence: Convergence
    #: C^-1 d.
    weighted: Array


class FreeModes:
    """The data that templates and modes with a flat prior produce, T, and least squares on them."""

    def __init__(self, model: GaussianModel) -> None:
        self._model = model
        self._basis = model.prior.free_basis()
        self.count = len(self._basis) + len(model.templates)
        maps = chain(map(model.predict, self._basis), (model.observed * t for t in model.templates))
        # Only the leading values that they touch are kept: of I, Q and U, often those of I.
        rows = [
            each.ravel()[: each.size - np.argmax(each.ravel()[::-1] != 0)].copy() for each in maps
        ]
        self._rows = np.zeros((self.count, max(map(len, rows), default=0)))
        for row in self._rows[::-1]:
            last = rows.pop()
            row[: last.size] = last
        gram = self._rows @ self._rows.T
        units = np.outer(*[np.sqrt(gram.diagonal())] * 2)
        gram, own = divide_or_zero(gram, units), len(self._basis)
        if own and np.linalg.cond(gram[:own, :own]) > 1e12:
            raise InputError(
                "Too little sky is observed to fit a monopole and dipole. "
                "Give the spectrum some power at l = 0 and 1."
            )
        if self.count > own and np.linalg.cond(gram) > 1e12:
            raise InputError(
                "Where there are data, a template is 0, or a sum of the other templates and of the "
                "monopole and dipole, which are fitted anyway. Leave it out."
            )
        self._inverse_gram = np.linalg.inv(gram) / units

    @property
    def templates(self) -> Array:
        """T as a matrix, with one flattened map in each row."""
        return np.pad(self._rows, [(0, 0), (0, self._model.observed.size - self._rows.shape[1])])

    def orthonormal_maps(self) -> Array:
        """An orthonormal basis of T, as data along a first axis."""
        return np.linalg.qr(self.templates.T)[0].T.reshape(-1, *self._model.data_shape)

    def fit(self, y: Array) -> Array | float:
        """The white modes that explain as much of `y` as the free modes can."""
        if not self._basis:
            return 0.0
        return np.tensordot(self.coefficients(y)[: len(self._basis)], self._basis, 1)

    def remove(self, y: Array) -> Array:
        """`y` less that fit."""
        if not self.count:
            return y
        rest = np.array(y, float, order="C")
        rest.ravel()[: self._rows.shape[1]] -= self.coefficients(y) @ self._rows
        return rest

    def marginalised(self, inverse: ArrayFunction) -> ArrayFunction:
        """From an approximate C^-1, M, the same with T marginalised: M - M T (T' M T)^-1 T' M."""
        if not self.count:
            return inverse
        basis = self.orthonormal_maps().reshape(self.count, -1)
        images = np.array([inverse(each.reshape(self._model.data_shape)).ravel() for each in basis])
        taken = np.linalg.solve(images @ basis.T, images)

        def apply(residual: Array) -> Array:
            product = inverse(residual)
            return self.remove(product - ((basis @ product.ravel()) @ taken).reshape(product.shape))

        return apply

    def dual(self, x: Array) -> Array:
        """The shortest y for which L' y equals `x` in the free modes, and that no template sees."""
        products = np.array([dot(b, x) for b in self._basis])
        return self._combine(self._inverse_gram[:, : products.size] @ products)

    def coefficients(self, y: Array) -> Array:
        """The least-squares amplitudes in `y`: first of the free modes, and then of templates."""
        return self._inverse_gram @ (self._rows @ y.ravel()[: self._rows.shape[1]])

    def _combine(self, coefficients: Array) -> Array:
        combined = np.zeros(self._model.data_shape)
        combined.ravel()[: self._rows.shape[1]] = coefficients @ self._rows
        return combined


class WienerForm(ABC):
    """One way of solving a model. Data are 0 where masked."""

    def __init__(self, model: GaussianModel, preconditioner: ArrayFunction | None = None) -> None:
        self.model = model
        self.free = FreeModes(model)
        self.dof = int(model.observed.sum()) - self.free.count
        self._given_preconditioner = preconditioner
        self._energy_scale = _POSTERIOR_WIDTHS**2 * max(self.dof, 1)

    def in_working_precision(self, data: Array, solver: LinearSolver) -> Array:
        """The data as `solve` would copy them, so that a caller can let go of its own."""
        return data

    def weighted(self, data: Array, white_modes: Array | None = None) -> Array:
        """C^-1 d. If the posterior mean is given, that often needs no solve."""
        if white_modes is not None and self.model.has_curvature:
            return self.model.weigh(data - self.model.predict(white_modes))
        return self.solve(data, linear_solver(None)).weighted

    def draw_error(self, solver: LinearSolver, rng: np.random.Generator) -> Array:
        """White modes distributed as truth minus estimate (Hoffman and Ribak 1991)."""
        truth, data = self.model.simulate(rng)
        return truth - self.solve(data, solver).white_modes

    @abstractmethod
    def system(self, data: Array) -> LinearSystem:
        """The system to solve for these data."""

    @abstractmethod
    def solve(self, data: Array, solver: LinearSolver) -> WienerSolution:
        """Filter one set of data."""

    @abstractmethod
    def covariance(self, x: Array, solver: LinearSolver) -> Array:
        """The posterior covariance of the white modes, applied to `x`."""


class SignalSpaceForm(WienerForm):
    """(1 + L' N^-1 L) x = L' N^-1 d."""

    def __init__(self, model: GaussianModel, preconditioner: ArrayFunction | None = None) -> None:
        if model.shared or model.templates:
            raise InputError(
                "The signal-space form cannot take templates, a noise spectrum, or pixels that "
                "alias the sky. Use form='data' or 'auto'."
            )
        if not model.has_precision:
            raise InputError(
                "The signal-space form needs N^-1, which noise-free pixels and masked coloured "
                "noise do not have. Use form='data' or 'auto'."
            )
        super().__init__(model, preconditioner)

    @cached_property
    def preconditioner(self) -> ArrayFunction:
        """The approximate inverse, which is built once and serves every solve."""
        return self._given_preconditioner or signal_space_preconditioner(self.model)

    def system(self, data: Array) -> LinearSystem:
        return self._system_for(self.model.predict_adjoint(self.model.weigh(data)))

    def covariance(self, x: Array, solver: LinearSolver) -> Array:
        return solver.solve(self._system_for(x)).x

    def solve(self, data: Array, solver: LinearSolver) -> WienerSolution:
        # A large monopole would otherwise set the scale against which the error is judged.
        rest = self.free.remove(data)
        if self._single_suffices(solver, rest):
            rest = rest.astype(np.float32, copy=False)
        solution = solver.solve(self.system(rest))
        x = solution.x
        misfit = rest - self.model.predict(x)
        weighted = self.model.weigh(misfit)
        chi2 = 2 * self.model.prior.value(x) + dot(misfit, weighted)
        if self.free.count:
            x = x + self.free.fit(data)
        return WienerSolution(x, chi2, solution.convergence, weighted)

    def in_working_precision(self, data: Array, solver: LinearSolver) -> Array:
        single = not self.free.count and self._single_suffices(solver, data)
        return data.astype(np.float32) if single else data

    def _system_for(self, rhs: Array) -> LinearSystem:
        model = self.model
        return LinearSystem(
            model.curvature, rhs, self.preconditioner, model.prior.field_norm, self._energy_scale
        )

    def _single_suffices(self, solver: LinearSolver, data: Array) -> bool:
        """Single precision halves time and memory, where its round-off is far below tolerance."""
        plain = type(solver) is ConjugateGradient and solver.rule == "error"
        if not plain or self._given_preconditioner is not None:
            return False
        in_range = 1e-12 < max(data.max(), -data.min()) < 1e12
        return in_range and self.model.single_round_off < solver.tolerance / 4


class DataSpaceForm(WienerForm):
    """(L L' + N) y = d, and x = L' y. Free modes are projected out of the data, and fitted last."""

    @cached_property
    def preconditioner(self) -> ArrayFunction:
        """The approximate inverse, which is built once and serves every solve."""
        inverse = self._given_preconditioner or data_space_preconditioner(self.model)
        return self.free.marginalised(inverse)

    def system(self, data: Array) -> LinearSystem:
        model = self.model

        def measured(y: Array) -> tuple[Array, float]:
            product, x = model.covariance_and_modes(y)
            return self.free.remove(product), model.prior.field_norm(x)

        def posterior_error(residual: Array) -> float:
            # r' N^-1 r bounds the error of x in the posterior's metric, and e' A e does not.
            return math.sqrt(dot(residual, model.weigh(residual)) / self._energy_scale)

        return LinearSystem(
            lambda y: self.free.remove(model.data_covariance(y)),
            self.free.remove(data),
            self.preconditioner,
            lambda y: model.prior.field_norm(model.predict_adjoint(y)),
            self._energy_scale,
            # The slowest parts of y are those with little signal.
            slow_errors_matter=False,
            residual_error=posterior_error if model.has_precision else None,
            measured_operator=measured,
        )

    def solve(self, data: Array, solver: LinearSolver) -> WienerSolution:
        system = self.system(data)
        solution = solver.solve(system)
        y, model = solution.x, self.model
        explained, x = model.covariance_and_modes(y)
        x += self.free.fit(data - explained)
        # In this form chi^2 is second order in the error of y.
        return WienerSolution(x, dot(y, 2 * system.rhs - explained), solution.convergence, y)

    def covariance(self, x: Array, solver: LinearSolver) -> Array:
        model = self.model
        dual = self.free.dual(x)
        prior = model.prior.gradient(x - model.predict_adjoint(dual))
        data = model.predict(prior) - model.observed * model.noise.forward(dual)
        return prior - self.solve(data, solver).white_modes


Form = Literal["auto", "signal", "data"]
_FORMS: dict[str, type[WienerForm]] = {"signal": SignalSpaceForm, "data": DataSpaceForm}


def form_of(
    model: GaussianModel, form: Form = "auto", preconditioner: ArrayFunction | None = None
) -> WienerForm:
    """The form of this name, or with ``auto`` the faster of those that apply."""
    if form not in ("auto", *_FORMS):
        raise InputError(f"Unknown form '{form}'. {suggest(form, ['auto', *_FORMS])}")
    if form == "auto":
        # A preconditioner of the user's is one for the signal, wherever that form exists.
        for_signal = preconditioner is not None and model.has_curvature
        form = "data" if not for_signal and prefers_data_space(model) else "signal"
    return _FORMS[form](model, preconditioner)
