"""Pydantic's findings as one `InputError`."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from refield.support.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], values: Any, what: str, where: tuple[str, ...] = ()) -> Model:
    """The `values` as a `model`. An error names `what` they are, and the key below `where`."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in (*where, *first["loc"]))
        cause = first["msg"].removeprefix("Value error, ")
        given = "" if isinstance(first["input"], dict) else f" (got {first['input']!r})"
        raise InputError(f"{what}{', at ' if key else ''}{key}: {cause}{given}") from None
