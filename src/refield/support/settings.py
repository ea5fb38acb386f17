"""The base of all validated configuration."""

from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from refield.support.errors import suggest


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
