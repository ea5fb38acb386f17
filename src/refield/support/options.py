"""Options that are declared once, and serve as keywords, command-line flags and keys of a sweep.

Nothing numerical is imported here, nor by the modules that declare options: ``--help`` reads them.
"""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, NonNegativeFloat, model_validator

from refield.support import ledger
from refield.support.quantities import as_text
from refield.support.settings import Settings, validated


@dataclass(frozen=True)
class Flag:
    """How an option is shown, as in ``Annotated[float, Flag("What it means.")]``."""

    help: str = ""
    metavar: str = "X"
    #: The flag's name, or empty for no flag. By default it is the keyword with dashes, which
    #: follows ``no-`` for a switch that is on.
    flag: str | None = None
    #: Other spellings of the keyword, each of which is a flag too.
    aliases: tuple[str, ...] = ()
    #: Given to a method that lacks it, the flag draws a warning and not an error.
    lenient: bool = False
    #: Whether the flag may be given several times, for a list.
    repeated: bool = False
    #: That of a bare number. It labels a sweep's axes, and a mock converts other units to it.
    unit: str = ""


#: A number with its unit, such as ``5arcmin``. Numbers and astropy quantities are turned into one.
Text = Annotated[str, BeforeValidator(lambda x: str(as_text(x)))]
#: The same, where a sweep needs plain numbers to stay numbers.
Amount = Annotated[NonNegativeFloat | str, BeforeValidator(as_text)]
#: A file's name, or in Python what the file would hold.
FileOrArray = Any


class Options(Settings):
    """A block of options."""

    model_config = ConfigDict(
        arbitrary_types_allowed=True, protected_namespaces=(), defer_build=True
    )

    @classmethod
    def shown(cls, key: str) -> Flag:
        """The `Flag` of an option."""
        flags = [each for each in cls.model_fields[key].metadata if isinstance(each, Flag)]
        return flags[-1] if flags else Flag()

    @classmethod
    def flags(cls) -> dict[str, str]:
        """The keyword of each flag."""
        keys = {}
        for key, field in cls.model_fields.items():
            shown = cls.shown(key)
            usual = "--" + ("no-" if field.default is True else "") + key
            others = (*shown.aliases, *([f"no-{key}"] if cls.is_three_way(key) else []))
            for flag in (usual if shown.flag is None else shown.flag, *others):
                if flag:
                    keys["--" + flag.removeprefix("--").replace("_", "-")] = key
        return keys

    @classmethod
    def is_three_way(cls, key: str) -> bool:
        """Whether it is a switch with a flag for on and one for off, and a default of its own."""
        return cls.model_fields[key].annotation == bool | None

    @classmethod
    def is_switch(cls, key: str) -> bool:
        """Whether its flags take no value."""
        return isinstance(cls.model_fields[key].default, bool) or cls.is_three_way(key)

    @classmethod
    def switched(cls, key: str, flag: str) -> bool:
        """The value that this flag of a switch sets."""
        if cls.is_three_way(key):
            return not flag.startswith("--no-")
        return not cls.model_fields[key].default

    @classmethod
    def respelt(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The same values, with each alias replaced by its keyword."""
        keys = _keywords_by_alias(cls)
        for alias in values.keys() & keys.keys():
            if keys[alias] in values:
                raise ValueError(f"'{alias}' and '{keys[alias]}' are one option. Give only one.")
        return {keys.get(key, key): value for key, value in values.items()}

    @classmethod
    def checked(cls, values: dict[str, Any], what: str) -> Self:
        """The `values`, or an `InputError` that names `what` they were given to."""
        return validated(cls, values, what)

    def ignore(self, keys: str, reason: str) -> None:
        """Warn of those among these options that were set, and have no effect."""
        for flag, key in self.flags().items():
            if key in keys.split() and getattr(self, key) != type(self).model_fields[key].default:
                warning = f"{flag} was ignored: {reason}."
                ledger.passed_over(ledger.OPTIONS, "option", flag, reason, warning=warning)

    @model_validator(mode="before")
    @classmethod
    def _accept_aliases(cls, values: Any) -> Any:
        return cls.respelt(values) if isinstance(values, dict) else values


@cache
def _keywords_by_alias(model: type[Options]) -> dict[str, str]:
    return {alias: key for key in model.model_fields for alias in model.shown(key).aliases}


def load(target: str) -> Any:
    """What ``module:name`` stands for. Registries name entries so, to load only those used."""
    module, _, name = target.partition(":")
    return getattr(import_module(module), name)
