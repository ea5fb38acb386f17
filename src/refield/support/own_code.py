"""A user's own functions and classes: finding them by name, and reading their options."""

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any, get_type_hints

from pydantic import create_model

from refield.support.errors import InputError, suggest
from refield.support.options import Options


def is_own(name: object) -> bool:
    """Whether this stands for a user's code, and not for an entry of one of our registries."""
    return not isinstance(name, str) or ":" in name or "." in name


def split_path(path: str) -> tuple[str, str]:
    """The module and the name in ``module:name``, ``module.name`` or ``folder/file.py:name``."""
    module, _, name = path.rpartition(":" if ":" in path else ".")
    return module.removesuffix(".py").replace("/", "."), name


def load_own(path: Any, what: str) -> Any:
    """What a path names, sought in the working folder first. Any other object is itself."""
    if not isinstance(path, str):
        return path
    module_name, name = split_path(path)
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = import_module(module_name)
    except Exception as error:  # The user's code may raise anything.
        raise InputError(
            f"The {what} '{path}' cannot be imported from {folder}: "
            f"{type(error).__name__}: {error}."
        ) from None
    if not hasattr(module, name):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{module_name} has no function '{name}'. {suggest(name, functions)}")
    return getattr(module, name)


def load_function(path: Any, what: str) -> Callable[..., Any]:
    """`load_own`, for what must be a function."""
    if not callable(function := load_own(path, what)):
        raise InputError(f"The {what} must be a name or a function, not {function!r}.")
    return function


def name_of(own: Any) -> str:
    """What a table calls a user's code: its path as they gave it, or else its own name."""
    if isinstance(own, str):
        return own
    own = own.func if isinstance(own, partial) else own
    return getattr(own, "__name__", type(own).__name__).strip("<>")


def named_parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """All but its ``*args`` and ``**kwargs``."""
    every = inspect.signature(function).parameters.values()
    return {p.name: p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def annotations_of(
    function: Callable[..., Any], parameters: Mapping[str, inspect.Parameter]
) -> dict[str, Any]:
    """The types of these parameters alone. Those of the others may name what is not imported."""
    module = inspect.getmodule(function.func if isinstance(function, partial) else function)
    names = getattr(inspect.unwrap(function), "__globals__", vars(module) if module else {})
    hints = {
        name: Any if each.annotation is each.empty else each.annotation
        for name, each in parameters.items()
    }
    try:
        return get_type_hints(SimpleNamespace(__annotations__=hints), names, include_extras=True)
    except NameError as error:
        raise InputError(f"An annotation of {name_of(function)} cannot be read: {error}.") from None


def options_model(
    function: Callable[..., Any],
    parameters: Mapping[str, inspect.Parameter],
    more: Mapping[str, Any] | None = None,
) -> type[Options]:
    """The model that checks these parameters of a function by their annotations, and `more`."""
    types = annotations_of(function, parameters)
    fields: dict[str, Any] = {
        name: (types[name], ... if each.default is each.empty else each.default)
        for name, each in parameters.items()
    }
    return create_model("Options", __base__=Options, **fields | dict(more or {}))
