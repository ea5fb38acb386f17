"""An estimator as a study calls it, whether it is one of ours or a user's."""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt, create_model

from refield.solvers.by_name import linear_solver, minimiser
from refield.solvers.iteration import Rule
from refield.solvers.linear import LinearSolver
from refield.solvers.nonlinear import Minimiser
from refield.studies.estimates import Estimate
from refield.studies.observations import Observation
from refield.support.errors import InputError, suggest
from refield.support.settings import Settings

_SOLVER_OPTIONS = {
    "solver": str | None,
    "tolerance": PositiveFloat | None,
    "max_iterations": PositiveInt | None,
    "rule": Rule | None,
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class _Options(Settings):
    model_config = ConfigDict(arbitrary_types_allowed=True, protected_namespaces=())


@dataclass(frozen=True)
class Method:
    """A function of an `Observation`, whose other parameters are a study's options.

    A parameter ``rng`` gets a generator. A ``solver`` that is annotated as a `LinearSolver` or a
    `Minimiser` is made from the options ``solver``, ``tolerance``, ``max_iterations`` and ``rule``.
    """

    function: Callable[..., Any]
    #: Roughly, in Wiener solves. It only decides the number of jobs and the time that they ask for.
    cost: float = 1
    #: For a solver that is named without one, where the estimator has a default of its own.
    tolerance: float | None = None
    #: A digest of code outside this package.
    source: str = ""

    @cached_property
    def options(self) -> type[BaseModel]:
        """The model that checks the options."""
        fields: dict[str, Any] = {
            name: (
                Any if each.annotation is each.empty else each.annotation,
                ... if each.default is each.empty else each.default,
            )
            for name, each in self._parameters.items()
            if name != "rng" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        }
        if self._look_up_solver:
            fields |= {name: (kind, None) for name, kind in _SOLVER_OPTIONS.items()}
        return create_model("Options", __base__=_Options, **fields)

    def keywords(self, options: dict[str, Any]) -> dict[str, Any]:
        """What the function gets for these checked options."""
        if not self._look_up_solver:
            return dict(options)
        keywords = {key: value for key, value in options.items() if key not in _SOLVER_OPTIONS}
        given = {key: options[key] for key in _SOLVER_OPTIONS if options.get(key) is not None}
        solver = self._look_up_solver(**{"tolerance": self.tolerance} | given) if given else None
        return keywords | {"solver": solver}

    def run(self, seen: Observation, options: dict[str, Any], rng: Generator) -> list[Estimate]:
        """Call the function. It may return an array, an `Estimate`, or a list of estimates."""
        keywords = self.keywords(options) | ({"rng": rng} if "rng" in self._parameters else {})
        result = self.function(seen, **keywords)
        if isinstance(result, list) and result and all(isinstance(x, Estimate) for x in result):
            return result
        if isinstance(result, Estimate):
            return [result]
        if not hasattr(result, "shape"):
            raise InputError(
                f"An estimator must return an array or an Estimate, not {type(result).__name__}."
            )
        return [Estimate(result)]

    @cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        try:
            signature = inspect.signature(self.function, eval_str=True)
        except NameError as error:
            raise InputError(f"An annotation of the estimator cannot be read: {error}.") from None
        return dict(list(signature.parameters.items())[1:])

    @cached_property
    def _look_up_solver(self) -> Callable[..., Any] | None:
        hint = self._parameters["solver"].annotation if "solver" in self._parameters else None
        kinds = (hint, *get_args(hint))
        return linear_solver if LinearSolver in kinds else minimiser if Minimiser in kinds else None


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
    code = Path(file).read_bytes() if (file := getattr(module, "__file__", None)) else b""
    return Method(getattr(module, name), cost=10, source=hashlib.sha256(code).hexdigest()[:16])


def as_number(value: Any) -> Any:
    """Snakemake hands over 1e-6, and the values in ``--config``, as text."""
    if not (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return value
    return int(value) if value.lstrip("+-").isdecimal() else float(value)
