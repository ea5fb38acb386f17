"""The form of the list that ``--fields`` names. All that a list holds is used, or else refused."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from refield.io.configs import read_config
from refield.io.sources import Source
from refield.observations.options import SpectraOptions, SpectrumOptions
from refield.support import ledger
from refield.support.errors import InputError
from refield.support.objects import brief
from refield.support.settings import Settings, validated

_SOURCE_KEYS = ("map", "maps", "catalogue", "catalog", "file")
#: The options of a second split, which a list has no place for.
CROSS_KEYS = ("cross_noise", "cross_mask", "cross_beam")
_NOT_LISTED = ("fields", "cross", *CROSS_KEYS)
# The options that may name a file, which then lies beside the list.
_FILE_KEYS = ("spectrum", "noise", "noise2", "noise_spectrum", "hits", "mask", "beam", "template")
_FILE_KEYS_AND_SOURCES = (*_FILE_KEYS, "nz", *_SOURCE_KEYS)
# A FITS card holds 68 characters, and the name of a map adds a few to that of its field.
_LONGEST_NAME = 48


def _as_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError("a name is a word or a number. Put one such as no or null in quotes")
    if len(name := str(value)) > _LONGEST_NAME or not name.isprintable():
        raise ValueError(f"a name has up to {_LONGEST_NAME} printable characters")
    return name


def _as_factors(value: Any) -> Any:
    return dict.fromkeys(map(_as_name, value), 1.0) if isinstance(value, list) else value


Name = Annotated[str, BeforeValidator(_as_name)]
Factors = Annotated[
    dict[Name, Annotated[float, Field(strict=True)]],
    BeforeValidator(_as_factors),
    Field(min_length=1),
]


class _Own(Settings):
    """The keys of an entry that are no options of a map."""

    name: Name
    #: The one field that it sees, or else a factor for each of several.
    field: Name | None = None
    sees: Factors | None = None
    kind: Name | None = None


@dataclass(frozen=True)
class Entry:
    """One map, one pair of maps or one catalogue of a list."""

    name: str
    sources: list[Any]
    field: str | None
    sees: dict[str, float] | None
    kind: str | None
    #: Its own options, which are not yet checked.
    options: dict[str, Any]


@dataclass(frozen=True)
class FieldList:
    """A list whose form has been checked, and whose files have been found."""

    entries: list[Entry]
    #: The options of each key under ``spectra``.
    spectra: dict[str, dict[str, Any]]
    #: The options for all entries: those at the top, and in their place those of the command line.
    shared: dict[str, Any]


def read_field_list(given: SpectraOptions) -> FieldList:
    """The list that the option `fields` names or holds, with the other options that were given."""
    listed, folder = given.fields, Path()
    if not isinstance(listed, Mapping):
        if not isinstance(listed, str | Path):
            raise InputError(f"--fields: give a YAML file or a dictionary, not {brief(listed)}.")
        folder, listed = Source.find(listed).path.parent, read_config(listed)
    top = dict(listed)
    spectra, entries = top.pop("spectra", None) or {}, top.pop("fields", None)
    if entries is None:
        _require_only_entries(top)
        entries, top = top, {}
    if not (isinstance(entries, Mapping | list) and entries and isinstance(spectra, Mapping)):
        raise InputError(
            "--fields: list each field by its name, with its map and options below it; and each of "
            "any spectra by its name."
        )
    shared = _options(top, folder, "--fields")
    SpectraOptions.checked(shared, "--fields")
    for key in sorted(given.model_fields_set - set(_NOT_LISTED)):
        if key in shared:
            reason = "the command line gives it too"
            ledger.passed_over(ledger.OPTIONS, "option", f"{key} at the top of the list", reason)
        shared[key] = getattr(given, key)
    return FieldList(_entries(entries, folder), _spectra(spectra, folder), shared)


def _require_only_entries(top: Mapping[Any, Any]) -> None:
    """Without the key ``fields``, every key names a field."""
    for key, value in top.items():
        if isinstance(value, Mapping) and value.keys() & set(_SOURCE_KEYS):
            continue
        if isinstance(value, Mapping | list) and difflib.get_close_matches(str(key), ["fields"]):
            raise InputError(f"--fields: unknown key '{key}'. Did you mean 'fields'?")
    for key, value in top.items():
        if _keyword(key) in SpectraOptions.model_fields and not isinstance(value, Mapping):
            raise InputError(
                f"--fields: '{key}' is an option, so the maps must be listed below a key 'fields'."
            )


def _entries(listed: Mapping[Any, Any] | list[Any], folder: Path) -> list[Entry]:
    if isinstance(listed, Mapping):
        pairs = list(listed.items())
    elif all(isinstance(each, Mapping) and "name" in each for each in listed):
        pairs = [(each["name"], each) for each in listed]
    else:
        raise InputError("--fields: give each entry a name, as in '- {name: a, map: a.fits}'.")
    entries = [_entry(name, value, folder) for name, value in pairs]
    names = [each.name for each in entries]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(
            f"--fields: two entries are called '{name}'. Rename one; if both observe one field, "
            f"give it 'sees: {name}'."
        )
    return entries


def _entry(name: Any, value: Any, folder: Path) -> Entry:
    where = f"--fields, {name}"
    options = _options(value if isinstance(value, Mapping) else {"map": value}, folder, where)
    if str(options.pop("name", name)) != str(name):
        raise InputError(f"{where}: its key is its name. Leave out 'name'.")
    found = [options.pop(key) for key in _SOURCE_KEYS if key in options]
    if len(found) != 1 or found[0] is None or isinstance(found[0], int | float):
        raise InputError(f"{where}: give its file as 'map' or 'catalogue', or two files as 'maps'.")
    sources = found[0] if isinstance(found[0], list) else found
    if not 1 <= len(sources) <= 2:
        raise InputError(f"{where}: 'maps' are two files: Q and U, or g1 and g2.")
    sees = options.pop("sees", None)
    keys = {"sees" if isinstance(sees, Mapping | list) else "field": sees}
    own = validated(_Own, {"name": name, "kind": options.pop("kind", None)} | keys, where)
    if own.sees and not any(own.sees.values()):
        raise InputError(f"{where}: all its factors under 'sees' are 0.")
    return Entry(own.name, sources, own.field, own.sees, own.kind, options)


def _spectra(listed: Mapping[Any, Any], folder: Path) -> dict[str, dict[str, Any]]:
    spectra = {}
    for key, value in listed.items():
        where = f"--fields, the spectrum {key}"
        block = value if isinstance(value, Mapping) else {"spectrum": value}
        short = ("column", "kind", "unit")
        options = _options(block, folder, where, {name: f"spectrum_{name}" for name in short})
        SpectrumOptions.checked(options, where)
        spectra[str(key)] = options
    return spectra


def _options(
    block: Mapping[Any, Any], folder: Path, where: str, short: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """A block's values by their keywords. Its keys may be spelt as flags are, or in `short`."""
    options: dict[str, Any] = {}
    for spelt, value in block.items():
        key = (short or {}).get(_keyword(spelt), _keyword(spelt))
        if key == "no_pixel_window" and isinstance(value, bool):
            key, value = "pixel_window", not value
        if key in options:
            raise InputError(f"{where}: '{spelt}' is given twice, in two spellings. Give one.")
        if key in _NOT_LISTED:
            raise InputError(f"{where}: '{spelt}' cannot be given in a list of fields.")
        if key in _FILE_KEYS and isinstance(value, Mapping | bool):
            raise InputError(f"{where}: '{spelt}' takes a file or a number, not {brief(value)}.")
        options[key] = _beside(value, folder) if key in _FILE_KEYS_AND_SOURCES else value
    return options


def _keyword(key: Any) -> str:
    return str(key).lstrip("-").replace("-", "_")


def _beside(value: Any, folder: Path) -> Any:
    """`value`, with `folder` put before each name of a file that lies in that folder."""
    if isinstance(value, list):
        return [_beside(each, folder) for each in value]
    if not isinstance(value, str):
        return value
    if (source := Source.split(str(folder / value))).is_file():
        ledger.opened(source.path)  # Even if nothing reads it, no result may replace it.
        return str(folder / value)
    if "," in value:  # A template of Q and U.
        return ",".join(_beside(each, folder) for each in value.split(","))
    return value
