"""An estimator in the one form in which everything calls it, whether it is ours or a user's."""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from pydantic import create_model

from refield.methods.fit import Estimate, Fit
from refield.methods.options import SolverOptions
from refield.support.errors import InputError, suggest
from refield.support.options import Options, load

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.observations.observation import Observation

_SOLVERS = {"LinearSolver": "linear_solver", "Minimiser": "minimiser"}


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

    @property
    def path(self) -> str:
        """The target in full."""
        return "refield.methods" * self.target.startswith(".") + self.target

    @cached_property
    def function(self) -> Callable[..., Any]:
        return load(self.path)

    @cached_property
    def options(self) -> type[Options]:
        """The model that checks the options."""
        fields: dict[str, Any] = {
            name: (self._annotation(each), ... if each.default is each.empty else each.default)
            for name, each in self._parameters.items()
            if name != "rng" and not (name == "solver" and self._solver_kind)
        }
        if self._solver_kind:
            fields |= {key: (f.annotation, f) for key, f in SolverOptions.model_fields.items()}
        return create_model("Options", __base__=Options, **fields)

    @property
    def variants(self) -> tuple[str, ...]:
        """The values of its option ``method``."""
        field = self.options.model_fields.get("method")
        return get_args(field.annotation) if field else ()

    def checked(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options that were given, each of its type and under its own name."""
        model = self.options.checked(options, f"The estimator '{self.name}'")
        values = {key: getattr(model, key) for key in self.options.respelt(options)}
        self._keywords(values)  # Refuses an unknown solver.
        return values

    def fit(self, seen: Observation, options: dict[str, Any], rng: Generator) -> Fit:
        """Run it with `checked` options. It may return an array, estimates, or a `Fit`."""
        seen, source = seen.with_default_spectrum() if self.spectrum else (seen, [])
        if has_several_fields(seen) and not self.joint and self.path.startswith("refield."):
            raise InputError(f"The method {self.name} is for one field. Use the default method.")
        goodness = seen.goodness
        keywords = self._keywords(options) | ({"rng": rng} if "rng" in self._parameters else {})
        fit = _as_fit(self.function(seen, **keywords), seen)
        notes, header = (
            seen.describe_model(getattr(fit.result, "space", None)) if self.spectrum else ([], {})
        )
        header = {"METHOD": self.name} | seen.header | header | fit.header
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
        return replace(
            fit,
            maps=seen.with_inputs(fit.maps) if fit.maps else {},
            tables=seen.tables | fit.tables if fit.maps else fit.tables,
            units=(dict.fromkeys(fit.maps, seen.unit) if seen.unit else {}) | fit.units,
            header=header,
            notes=notes,
            convergence=convergence,
            goodness=goodness,
            observation=seen,
        )

    def _keywords(self, options: dict[str, Any]) -> dict[str, Any]:
        if not self._solver_kind:
            return dict(options)
        from refield.solvers import by_name

        keys = SolverOptions.model_fields
        given = {key: options[key] for key in keys if options.get(key) is not None}
        look_up = getattr(by_name, self._solver_kind)
        solver = look_up(**{"tolerance": self.tolerance} | given) if given else None
        return {key: value for key, value in options.items() if key not in keys} | {
            "solver": solver
        }

    @cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        others = list(inspect.signature(self.function).parameters.values())[1:]
        return {p.name: p for p in others if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}

    @cached_property
    def _solver_kind(self) -> str | None:
        # By its text, since the solvers are not loaded until a method runs.
        hint = str(self._parameters["solver"].annotation) if "solver" in self._parameters else ""
        return next((look_up for kind, look_up in _SOLVERS.items() if kind in hint), None)

    def _annotation(self, parameter: inspect.Parameter) -> Any:
        if not isinstance(hint := parameter.annotation, str):
            return Any if hint is parameter.empty else hint
        try:
            return eval(hint, vars(sys.modules[self.path.partition(":")[0]]))
        except NameError as error:
            raise InputError(f"An annotation of the estimator cannot be read: {error}.") from None


def has_several_fields(observation: Observation) -> bool:
    """Whether it is a `SkyFields`. Importing that class would tie every result to its code."""
    return hasattr(observation, "channels")


def _as_fit(result: Any, seen: Observation) -> Fit:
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

    maps, tables, shape = dict[str, Any](), {}, seen.geometry.shape
    for each in result.estimates:
        quantity, value = each.quantity or seen.quantity, np.asarray(each.value)
        arrays = [value]
        if np.shape(each.error) in ((), value.shape) and each.error is not None:
            arrays.append(np.broadcast_to(each.error, value.shape))
        if value.size == math.prod(shape) or value.shape[1:] == shape:
            names = (quantity.upper(), f"{quantity.upper()}_STD")
            names = seen.map_names if quantity == seen.quantity else names
            layout = value.shape if value.shape[1:] == shape else shape
            maps |= {name: x.reshape(layout) for name, x in zip(names, arrays, strict=False)}
        else:
            columns = zip((quantity, f"{quantity}_error"), arrays, strict=False)
            tables[quantity.upper()] = {name: x.ravel() for name, x in columns}
    return replace(result, maps=maps, tables=tables)


@cache
def users_method(path: str) -> Method:
    """The function at ``module:name`` or ``module.name``, sought in the working folder first."""
    module_name, _, name = path.rpartition(":" if ":" in path else ".")
    module_name = module_name.removesuffix(".py").replace("/", ".")
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = import_module(module_name)
    except Exception as error:  # The user's code may raise anything.
        raise InputError(
            f"The estimator '{path}' cannot be imported from {folder}: "
            f"{type(error).__name__}: {error}."
        ) from None
    functions = [key for key, value in vars(module).items() if callable(value)]
    if name not in functions:
        raise InputError(f"{module_name} has no function '{name}'. {suggest(name, functions)}")
    return Method(path, f"{module_name}:{name}", spectrum=False, cost=10)
