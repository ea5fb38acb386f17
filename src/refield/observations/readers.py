"""How each command reads its data, and a command line as the name of an observation."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from refield.observations import options as reading
from refield.support import ledger
from refield.support.errors import InputError, suggest
from refield.support.options import Options, load


@dataclass(frozen=True)
class Reader:
    """A function of `refield.observations`, or a class with ``from_files``; and its options."""

    target: str
    options: type[Options]

    @property
    def module(self) -> str:
        """The one that it loads."""
        return f"{__package__}.{self.target.partition(':')[0]}"

    def loaded(self) -> Callable[..., Any]:
        """The function, which takes the files and then the options by keyword."""
        found = load(f"{__package__}.{self.target}")
        return ledger.accounted(self.options)(getattr(found, "from_files", found))


READERS = {
    "bandpowers": Reader("fields:read_sky", reading.SpectraOptions),
    "density": Reader("galaxies:Galaxies", reading.SurveyOptions),
    "photons": Reader("photons:Photons", reading.InstrumentOptions),
    "shear": Reader("shear:Shear", reading.ShearOptions),
    "velocity": Reader("velocities:Velocities", reading.DistanceOptions),
    "wiener": Reader("fields:read_sky", reading.StokesOptions),
}


def read_command_line(line: str) -> Any:
    """The observation that a command would read. The line has none of a method's flags."""
    reader, files, options = _parsed(line)
    return reader.loaded()(*files, **options)


def files_of(line: str) -> list[str]:
    """The words of a command line that may name files."""
    _, files, options = _parsed(line)
    values = [x if isinstance(x, list) else [x] for x in options.values()]
    return [*files, *(word for each in values for word in each if isinstance(word, str))]


def _parsed(line: str) -> tuple[Reader, list[str], dict[str, Any]]:
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise InputError(f"The command '{line}' cannot be read: {error}.") from None
    name, *words = (words[1:] if words[:1] == ["refield"] else words) or [""]
    if name not in READERS:
        raise InputError(f"'{name}' is no command that reads data. {suggest(name, READERS)}")
    model, files, options = READERS[name].options, [], dict[str, Any]()
    keys, rest = model.flags() | {"--unused": "unused"}, iter(words)
    for word in rest:
        flag, has_value, value = word.partition("=")
        if not word.startswith("--"):
            files.append(word)
        elif (key := keys.get(flag)) is None:
            raise InputError(
                f"{flag} is not among the flags with which {name} reads its data. A method and "
                f"its options belong under 'estimators'. {suggest(flag, keys)}"
            )
        elif key != "unused" and model.is_switch(key):
            options[key] = model.switched(key, flag)
        elif not (has_value or (value := next(rest, ""))):
            raise InputError(f"{flag} needs a value, in the command '{line}'.")
        elif key != "unused" and model.shown(key).repeated:
            options.setdefault(key, []).append(value)
        else:
            options[key] = value
    if not files and "fields" not in options:
        raise InputError(f"The command '{line}' names no data.")
    return READERS[name], files, options
