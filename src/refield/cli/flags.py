"""From the models of options to a command's flags, and back."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic import ValidationError

from refield.support.errors import InputError
from refield.support.options import Options

#: The flags on a command line, each with its text; True for a switch.
Given = dict[str, Any]


@dataclass(frozen=True)
class Shown:
    """A line of ``--help``. A switch has no `metavar`."""

    metavar: str
    help: str
    repeated: bool = False


def shown(model: type[Options]) -> dict[str, Shown]:
    """The flags of a model. One that spells an earlier option anew refers to that."""
    lines: dict[str, Shown] = {}
    first: dict[str, str] = {}
    worked_out = getattr(model, "own_defaults", "").split()
    for flag, key in model.flags().items():
        field, declared = model.model_fields[key], model.shown(key)
        literals = (x for x in (field.annotation, *get_args(field.annotation)) if _is_literal(x))
        metavar = "|".join(get_args(next(literals, None))) or declared.metavar
        text = declared.help
        if model.is_switch(key):
            metavar = ""
        elif field.default is not None and not (field.is_required() or key in worked_out):
            text += f" Default: {field.default} {declared.unit}".rstrip() + "."
        elif declared.unit:
            text += f" A bare number is in {declared.unit}."
        if key in first:
            text = f"The {'opposite of' if model.is_three_way(key) else 'same as'} {first[key]}."
        lines[flag] = Shown(metavar, text.strip(), declared.repeated)
        first.setdefault(key, flag)
    return lines


def keywords(model: type[Options], given: Given) -> dict[str, Any]:
    """The values, each of its type, of those given flags that belong to this model."""
    flags: dict[str, str] = {}
    for flag, key in model.flags().items():
        if flag in given and flags.setdefault(key, flag) != flag:
            raise InputError(f"{flags[key]} and {flag} are one option. Give only one.")
    values = {
        key: model.switched(key, flag) if given[flag] is True else given[flag]
        for key, flag in flags.items()
    }
    try:
        checked = model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key, cause = str(first["loc"][0]), first["msg"].removeprefix("Value error, ")
        flag = flags.get(key) or next(f for f, each in model.flags().items() if each == key)
        cause = cause.replace("Input should", "it must").rstrip(".")
        raise InputError(f"{flag} {given.get(flag, 'is needed')}: {cause}.") from None
    return {key: getattr(checked, key) for key in values}


def in_effect(model: type[Options], values: Mapping[str, Any]) -> dict[str, Any]:
    """What each flag amounts to, given or not, by its name without dashes."""
    record = {}
    for flag, key in model.flags().items():
        default = model.model_fields[key].default
        value = values.get(key, default)
        record[flag[2:]] = value == model.switched(key, flag) if model.is_switch(key) else value
    return {name: value for name, value in record.items() if value is not None}


def flattened(values: Iterable[Any]) -> list[Any]:
    """The words of arguments and flags, some of which may be repeated."""
    return [word for value in values for word in (value if isinstance(value, list) else [value])]


def as_command(
    action: Callable[[dict[str, str], Given], None],
    arguments: Iterable[tuple[str, Shown]],
    flags: Mapping[str, Shown],
) -> Callable[..., None]:
    """The function that typer needs. `action` gets the arguments and the flags that were given.

    An argument whose metavar is in brackets is optional.
    """
    declared: list[tuple[str, Any, Any]] = []
    for name, line in arguments:
        default = None if line.metavar.startswith("[") else inspect.Parameter.empty
        # Typer adds the brackets of an optional argument, and the dots of a repeated one.
        metavar = line.metavar.strip("[].")
        argument = typer.Argument(metavar=metavar, help=line.help, show_default=False)
        words: Any = list[str] if line.repeated else str | None
        declared.append((name, Annotated[words, argument], default))
    for flag, line in flags.items():
        spellings = (flag, "-o") if flag == "--out" else (flag,)
        option = typer.Option(*spellings, metavar=line.metavar or None, help=line.help)
        kind: Any = list[str] | None if line.repeated else str | None if line.metavar else bool
        hint = Annotated[kind, option]
        declared.append((flag, hint, None if line.metavar else False))
    names = {f"value{number}": name for number, (name, _, _) in enumerate(declared)}

    def command(**values: Any) -> None:
        given = {names[key]: x for key, x in values.items() if x not in (None, False, [])}
        flagged = {name: given.pop(name) for name in flags if name in given}
        action({name: given[name] for name in names.values() if name in given}, flagged)

    parameters = [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, annotation=hint, default=default)
        for key, (_, hint, default) in zip(names, declared, strict=True)
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _is_literal(annotation: Any) -> bool:
    return get_origin(annotation) is Literal
