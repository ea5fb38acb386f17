"""Groups of options: a dataclass among a command's parameters stands for all its fields."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, get_type_hints

from refield.cli.shared.run import Run


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with one parameter an option. A `Run` is opened around it."""
    hints = get_type_hints(command, include_extras=True)
    groups: dict[str, Any] = {}
    flat: dict[str, inspect.Parameter] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(hints[name]):
            groups[name] = hints[name]
        else:
            flat[name] = _keyword(name, hints[name], parameter.default)
    own = list(flat)
    for name, group in sorted(groups.items(), key=lambda item: item[1] is Run):
        types = get_type_hints(group, include_extras=True)
        for field in dataclasses.fields(group):
            key = f"{name}__{field.name}"
            flat[key] = _keyword(key, types[field.name], field.default)

    def expanded(**values: Any) -> None:
        arguments = {name: values[name] for name in own}
        for name, group in groups.items():
            fields = dataclasses.fields(group)
            arguments[name] = group(**{f.name: values[f"{name}__{f.name}"] for f in fields})
        run = next((value for value in arguments.values() if isinstance(value, Run)), None)
        if run is None:
            return command(**arguments)
        options = {_label(flat[key]): value for key, value in values.items()}
        with run.started(command.__module__, options):
            return command(**arguments)

    expanded.__doc__ = command.__doc__
    expanded.__signature__ = inspect.Signature(list(flat.values()))  # type: ignore[attr-defined]
    expanded.__annotations__ = {name: parameter.annotation for name, parameter in flat.items()}
    return expanded


def _keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, annotation=annotation, default=default)


def _label(parameter: inspect.Parameter) -> str:
    """What the user knows an option as: its flag, without the dashes."""
    for info in getattr(parameter.annotation, "__metadata__", ()):
        # Within Annotated, typer keeps the first flag as `default`.
        if isinstance(flag := getattr(info, "default", None), str) and flag.startswith("--"):
            return flag[2:].split("/")[0]
    return parameter.name.replace("_", "-")
