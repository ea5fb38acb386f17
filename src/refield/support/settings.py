"""Validated configuration: its base class, and its errors as one `InputError`."""

import os
import re
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from refield.support.errors import InputError, suggest

# What pydantic adds to the place of an error in a value that may have several types.
_UNION_BRANCH = re.compile(r"(constrained-)?(int|float|str|bool)|.*\[.*\]")


class Settings(BaseModel):
    """A frozen block of config in which an unknown key is an error with a suggestion."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, dict):
            for key in values:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return values

    @field_validator("*", mode="before")
    @classmethod
    def _expand_home(cls, value: Any, info: ValidationInfo) -> Any:
        if not (isinstance(value, str) and value.startswith("~")):
            return value
        is_path = "Path" in str(cls.model_fields[str(info.field_name)].annotation)
        return os.path.expanduser(value) if is_path else value  # noqa: PTH111


Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], values: Any, what: str, where: tuple[str, ...] = ()) -> Model:
    """The `values` as a `model`. An error names `what` they are, and the key below `where`."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        parts = map(str, (*where, *first["loc"]))
        key = ".".join(part for part in parts if not _UNION_BRANCH.fullmatch(part))
        cause = first["msg"].removeprefix("Value error, ")
        given = "" if isinstance(first["input"], dict) else f" (got {first['input']!r})"
        raise InputError(f"{what}{', at ' if key else ''}{key}: {cause}{given}") from None
    except OSError as error:  # From the check that a file exists.
        raise InputError(f"{what}: {error.filename}: {error.strerror}.") from None


def merged(base: Any, changes: Any) -> Any:
    """`base` with `changes`. Blocks are merged key by key, and anything else is replaced."""
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}
