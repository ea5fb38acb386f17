"""What all kinds of ``refield mock`` share."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from refield.scenarios.parameters import Parameters
from refield.scenarios.registry import scenario_of
from refield.support.errors import InputError

if TYPE_CHECKING:
    from refield.io.spectra import SpectrumTable
    from refield.scenarios.scenario import Mock, Scenario

Masked = Annotated[float, Field(ge=0, le=0.99)]


class MockCommand(Parameters):
    """The flags of one kind of mock. The docstring of each subclass is its help."""

    #: The files that it writes, which are checked before the work.
    written: ClassVar[str] = ""
    #: The scenario's parameters that it finds from flags of its own, and so does not offer.
    works_out: ClassVar[str] = ""
    #: Those that it offers, but for which it has other defaults than the scenario.
    own_defaults: ClassVar[str] = ""
    #: The scenario's name, and those flags that are plainly its parameters; see `command_of`.
    kind: ClassVar[str]
    passed_on: ClassVar[tuple[str, ...]] = ()

    def file_names(self) -> list[str]:
        return self.written.split()

    def scenario(self) -> Scenario:
        """The scenario that these flags describe."""
        made = self.made(self.kind)
        require_room(made.peak_bytes)
        return made

    def summary(self, mock: Mock) -> list[str]:
        """The lines that tell the user what was drawn."""
        return mock.scenario.summary(mock)

    def made(self, name: str, /, **parameters: Any) -> Any:
        """A scenario with these parameters, and with those that were given as flags."""
        given = {key: getattr(self, key) for key in self.passed_on if key in self.model_fields_set}
        return scenario_of(name, parameters | given)


def require_room(size: float, job: str = "This mock", remedy: str = "Make it smaller.") -> None:
    """Refuse a mock that needs more than the available memory. `size` is in bytes."""
    from refield.support.memory import require_memory

    require_memory(size, job, remedy=remedy)


def arcmin_of(text: str, flag: str, *, may_be_zero: bool = False) -> float:
    """The angle that a flag gives, in arcminutes."""
    from refield.support.quantities import parse_angle

    if not (angle := parse_angle(text, flag)) and not may_be_zero:
        raise InputError(f"{flag} {text}: it must be above 0.")
    return 60 * math.degrees(angle)


def as_table(
    spectra: Any, description: str, *, angular: bool, unit: str | None = None, lengths: int = 0
) -> SpectrumTable:
    """A computed spectrum, or a pair for E and B, as if it had been read from a file."""
    from refield.io.spectra import SpectrumTable

    e, b = spectra if isinstance(spectra, tuple) else (spectra, None)
    return SpectrumTable(e, b, angular, unit, lengths or None, description)
