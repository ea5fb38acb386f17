"""An estimator in the one form in which everything calls it, whether it is ours or a user's."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

from refield.methods.fit import Estimate, Fit
from refield.methods.options import SolverOptions
from refield.support import ledger
from refield.support.errors import InputError
from refield.support.limits import require_counts
from refield.support.options import Options, load
from refield.support.own_code import (
    annotations_of,
    load_function,
    name_of,
    named_parameters,
    options_model,
    split_path,
)

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.observations.observation import Observation


@dataclass(frozen=True)
class Method:
    """A function of an `Observation`, whose other parameters are its options.

    A parameter ``rng`` gets a generator. A ``solver`` that is annotated as a `LinearSolver` or a
    `Minimiser` is made from the options ``solver``, ``tolerance``, ``max_iterations`` and ``rule``.
    The values of an option ``method`` are further names, each of which sets that option.
    """

    name: str
    #: ``module:function``, within `refield.methods` if it starts with a point.
    target: str
    aliases: tuple[str, ...] = ()
    #: Whether it states errors, and so is calibrated; and whether it needs the spectrum.
    errors: bool = True
    spectrum: bool = True
    #: Whether it takes several fields at once.
    joint: bool = False
    #: Its rough cost in Wiener solves, from which a sweep plans its jobs and their time limits.
    cost: float = 1
    #: The estimator's own default tolerance, for a solver that the user names without one.
    tolerance: float | None = None
    #: The tables that get files of their own, which a command checks before its work.
    side_tables: tuple[str, ...] = ()
    #: The function itself, if it is a user's.
    own: Callable[..., Any] | None = None

    @property
    def path(self) -> str:
        """The target in full."""
        return f"refield.methods{self.target}" if self.target.startswith(".") else self.target

    @cached_property
    def function(self) -> Callable[..., Any]:
        return load(self.path) if self.own is None else self.own

    @cached_property
    def options(self) -> type[Options]:
        """The model that checks the options."""
        plain = {name: each for name, each in self._parameters.items() if name != "rng"}
        if not self._solver_kind:
            return options_model(self.function, plain)
        del plain["solver"]
        solver = {key: (f.annotation, f) for key, f in SolverOptions.model_fields.items()}
        return options_model(self.function, plain, solver)

    @property
    def variants(self) -> tuple[str, ...]:
        """The values of its option ``method``."""
        field = self.options.model_fields.get("method")
        return get_args(field.annotation) if field else ()

    def checked(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options that were given, each of its type and under its own name."""
        model = self.options.checked(options, f"The estimator '{self.name}'")
        values = {key: getattr(model, key) for key in self.options.respelt(options)}
        if self.own is None:
            require_counts(values, {key: flag for flag, key in self.options.flags().items()})
        self._keywords(values)  # Refuses an unknown solver.
        return values

    def fit(self, observation: Observation, options: dict[str, Any], rng: Generator) -> Fit:
        """Run it with `checked` options. It may return an array, estimates, or a `Fit`."""
        observation, source = (
            observation.with_default_spectrum() if self.spectrum else (observation, [])
        )
        if observation.names_fields and not self.joint and self.own is None:
            raise InputError(f"The method {self.name} is for one field. Use the default method.")
        goodness = observation.goodness
        keywords = self._keywords(options) | ({"rng": rng} if "rng" in self._parameters else {})
        fit = _as_fit(self.function(observation, **keywords), observation)
        notes, header = observation.describe_model(fit.result) if self.spectrum else ([], {})
        header = {"METHOD": self.name} | observation.header | header | fit.header
        notes = [*source, *notes, *fit.notes]
        if (convergence := fit.convergence or fit.estimates[0].convergence) is not None:
            notes.append(f"Solver: {convergence}")
            header |= {"SOLVER": convergence.solver, "STATUS": str(convergence.status)}
            header |= {"NITER": convergence.iterations, "TOL": convergence.tolerance}
            header["REACHED"] = convergence.reached
        if (goodness := fit.goodness or goodness) is not None:
            notes.append(f"Goodness of fit: {goodness}")
            header["GOODNESS"] = str(goodness)
            header |= {key.upper(): getattr(goodness, key, None) for key in ("chi2", "dof")}
        tables = observation.tables | fit.tables if fit.maps else fit.tables
        if observation.inputs:
            tables = tables | {ledger.TABLE: _as_arrays(ledger.as_columns(observation.inputs))}
        return replace(
            fit,
            maps=observation.with_inputs(fit.maps) if fit.maps else {},
            tables=tables,
            units=(dict.fromkeys(fit.maps, observation.unit) if observation.unit else {})
            | fit.units,
            header=header,
            notes=notes,
            convergence=convergence,
            goodness=goodness,
            observation=observation,
        )

    def _keywords(self, options: dict[str, Any]) -> dict[str, Any]:
        if not self._solver_kind:
            return dict(options)
        from refield.solvers import by_name

        keys = SolverOptions.model_fields
        given = {key: options[key] for key in keys if options.get(key) is not None}
        if isinstance(block := given.get("solver"), dict):  # A solver with options of its own.
            given |= {
                "solver" if key == "name" else str(key): value for key, value in block.items()
            }
        look_up = getattr(by_name, self._solver_kind)
        solver = look_up(**{"tolerance": self.tolerance} | given) if given else None
        return {key: value for key, value in options.items() if key not in keys} | {
            "solver": solver
        }

    @cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        return dict(list(named_parameters(self.function).items())[1:])

    @cached_property
    def _solver_kind(self) -> str | None:
        """The function of `solvers.by_name` that makes its ``solver``, if that is one of ours."""
        if "solver" not in self._parameters:
            return None
        hint = annotations_of(self.function, {"solver": self._parameters["solver"]})["solver"]
        classes = filter(inspect.isclass, get_args(hint) or (hint,))
        return next((vars(each)["look_up"] for each in classes if "look_up" in vars(each)), None)


def _as_arrays(columns: dict[str, list[str]]) -> dict[str, Any]:
    import numpy as np

    return {name: np.array(cells) for name, cells in columns.items()}


def _as_fit(result: Any, observation: Observation) -> Fit:
    """Bare estimates become maps if they lie on the observation's pixels, and else tables."""
    import numpy as np

    if not isinstance(result, Fit):
        listed = (
            isinstance(result, list) and result and all(isinstance(x, Estimate) for x in result)
        )
        if not (listed or isinstance(result, Estimate) or hasattr(result, "shape")):
            raise InputError(
                f"An estimator must return an array or an Estimate, not {type(result).__name__}."
            )
        one = result if isinstance(result, Estimate) else Estimate(result)
        result = Fit(result if listed else [one])
    if result.maps or result.tables:
        return result

    maps, tables, shape = dict[str, Any](), {}, observation.geometry.shape
    for each in result.estimates:
        quantity, value = each.quantity or observation.quantity, np.asarray(each.value)
        arrays = [value]
        if np.shape(each.error) in ((), value.shape) and each.error is not None:
            arrays.append(np.broadcast_to(each.error, value.shape))
        if value.size == math.prod(shape) or value.shape[1:] == shape:
            names = (quantity.upper(), f"{quantity.upper()}_STD")
            names = observation.map_names if quantity == observation.quantity else names
            layout = value.shape if value.shape[1:] == shape else shape
            maps |= {name: x.reshape(layout) for name, x in zip(names, arrays, strict=False)}
        else:
            columns = zip((quantity, f"{quantity}_error"), arrays, strict=False)
            tables[quantity.upper()] = {name: x.ravel() for name, x in columns}
    return replace(result, maps=maps, tables=tables)


def users_method(own: str | Callable[..., Any]) -> Method:
    """A user's function, or the one that ``module:name`` stands for."""
    function = load_function(own, "estimator")
    target = ":".join(split_path(own)) if isinstance(own, str) else ""
    return Method(name_of(own), target, spectrum=False, cost=10, own=function)
