"""What all kinds of ``refield mock`` share."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from refield.scenarios.registry import scenario_of
from refield.support.errors import InputError
from refield.support.options import Options

if TYPE_CHECKING:
    from pathlib import Path

    from refield.io.spectra import SpectrumTable
    from refield.scenarios.scenario import Mock, Scenario

Masked = Annotated[float, Field(ge=0, le=0.99)]


class MockCommand(Options):
    """The flags of one kind of mock. The docstring of each subclass is its help."""

    #: The files that it writes, which are checked before the work.
    written: ClassVar[str]

    def file_names(self) -> list[str]:
        return self.written.split()

    def draw(self, seed: int | None) -> Mock:
        """The realisation of this seed."""
        import numpy as np

        return self.scenario().realise(np.random.default_rng(seed))

    @abstractmethod
    def scenario(self) -> Scenario:
        """The scenario that these flags describe."""

    @abstractmethod
    def summary(self, mock: Mock) -> list[str]:
        """The lines that tell the user what was drawn."""

    @abstractmethod
    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        """The arguments of the command that reads the files."""


def scenario_with(name: str, /, **parameters: Any) -> Any:
    """`scenario_of` by keyword. Its type is open, since each command knows its scenario."""
    return scenario_of(name, parameters)


def command_line(*first: Any, **flags: Any) -> list[Any]:
    """A command line. A flag stands alone if its value is True, and is left out if it is false."""
    pairs = [(f"--{key.replace('_', '-')}", value) for key, value in flags.items() if value]
    return [*first, *(word for pair in pairs for word in pair if word is not True)]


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
