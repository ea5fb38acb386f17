"""The parameters of a mock, as a sweep, Python and ``refield mock`` all take them."""

from typing import Any

from pydantic import ValidationInfo, field_validator

from refield.support import quantities
from refield.support.options import Options


class Parameters(Options):
    """Options that may be astropy quantities or text such as ``5arcmin``, in any fitting unit."""

    @field_validator("*", mode="before")
    @classmethod
    def _in_own_unit(cls, value: Any, info: ValidationInfo) -> Any:
        if getattr(value, "isscalar", False):
            value = quantities.as_text(value)
        if not isinstance(value, str):
            return value
        if value.lower() in ("null", "none"):
            return None
        unit, parts = cls.shown(str(info.field_name)).unit, quantities.split_quantity(value)
        return _converted(*parts, unit, value) if unit and parts and parts[1] else value


def _converted(number: float, given: str, unit: str, text: str) -> float | str:
    """The number in `unit`; or the text as it is, if the mock reads such units itself."""
    for size_of in (quantities.radians_in, quantities.km_per_second_in):
        if wanted := size_of(unit):
            if not (size := size_of(given)):
                raise ValueError(f"'{given}' cannot be converted to {unit}.")
            return number * (size / wanted)
    if powers := quantities.length_powers(unit):
        if (quantities.length_powers(given) or (0,))[0] != powers[0]:
            raise ValueError(f"'{given}' cannot be converted to {unit}.")
        return number * quantities.length_factor(given)
    return text


def overruled_if(condition: object, keys: str, reason: str) -> dict[str, str]:
    """Entries for `Scenario.overruled`: these keys with the reason, or else none."""
    return dict.fromkeys(keys.split(), reason) if condition else {}


def command_line(*first: Any, **flags: Any) -> list[Any]:
    """A command line. A flag stands alone if its value is True, and is left out if it is false."""
    pairs = [(f"--{key.replace('_', '-')}", value) for key, value in flags.items() if value]
    return [*first, *(word for pair in pairs for word in pair if word is not True)]
