"""Validated configuration: its base class, and its errors as one `InputError`."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from refield.support.errors import InputError, suggest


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
