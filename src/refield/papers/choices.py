"""The other settings at which an experiment is tried: a paper's choices, singly and together."""

import random
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from refield.papers.settings import TOGETHER, BaseSettings, Ensemble
from refield.support.errors import InputError

#: A `setting`, its `value` in words, the most `seeds` to try, and the experiment's `settings`.
#: These are None for a choice's usual value, which needs no mocks of its own.
Case = dict[str, Any]


@dataclass(frozen=True)
class Cases:
    """Makes cases from the `usual` settings, of which an experiment reads the `keys`."""

    usual: BaseSettings
    keys: set[str]
    seeds: int

    def singly(self, ranges: Mapping[str, list[Any]], where: str) -> list[Case]:
        """One case for each value of each setting."""
        return [self._case({key: x}, f"{where}.{key}") for key in ranges for x in ranges[key]]

    def of_choices(self, plan: Ensemble, *, thorough: bool, where: str) -> list[Case]:
        """The corners and joint draws; and if `thorough`, more draws and each value alone."""
        ranges = {
            key: _with_usual(values, _at(self.usual, key, values[0]))
            for key, values in plan.choices.items()
            if values
        }
        own, cases = self._dump(self.usual), []
        for case in self.singly(ranges, f"{where}.choices"):
            if case["settings"] == own:
                cases.append(case | {"settings": None})
            elif thorough:
                cases.append(case)
        joint = [self._case(corner, f"{where}.corners") for corner in plan.corners]
        for draw in _latin_hypercube(ranges, rounds=2 if thorough else 1):
            changes = {key: x for key, x in draw.items() if x != _at(self.usual, key, x)}
            # Values that are each allowed may not be so together.
            with suppress(InputError):
                joint.append(self._case(changes, where))
        for case in joint:
            if case["settings"] not in [own, *(each["settings"] for each in cases)]:
                cases.append(case)
        return cases

    def _case(self, changes: Mapping[str, Any], where: str) -> Case:
        settings = self.usual.changed(changes, where)
        values = {key: _text(_at(settings, key, value)) for key, value in changes.items()}
        if len(values) == 1:
            [(setting, value)] = values.items()
        else:
            setting, value = TOGETHER, "; ".join(f"{key} = {x}" for key, x in values.items())
        dumped = self._dump(settings)
        return {"setting": setting, "value": value, "seeds": self.seeds, "settings": dumped}

    def _dump(self, settings: BaseSettings) -> dict[str, Any]:
        return settings.model_dump(mode="json", include=self.keys)


def _latin_hypercube(ranges: Mapping[str, list[Any]], rounds: int) -> Iterator[dict[str, Any]]:
    """Draws of all settings at once. In each round, every value occurs at least once.

    They depend on the settings' names and not on the run's seed, so that a new seed changes only
    the mocks.
    """
    count = max(map(len, ranges.values()), default=0)
    for number in range(rounds):
        columns = {}
        for key, values in ranges.items():
            columns[key] = [values[row % len(values)] for row in range(count)]
            random.Random(f"{key} {number}").shuffle(columns[key])
        for row in range(count):
            yield {key: column[row] for key, column in columns.items()}


def _at(settings: BaseSettings, key: str, like: Any) -> Any:
    """The value at a dotted key; of a block, the entries that `like` has."""
    value: Any = settings.model_dump(mode="json")
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, dict) and isinstance(like, dict):
        return {name: value.get(name) for name in like}
    return value


def _with_usual(values: list[Any], usual: Any) -> list[Any]:
    values = values if usual in values else [usual, *values]
    return sorted(values) if all(isinstance(x, int | float) for x in values) else values


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(each)}" for key, each in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if value is None:
        return "its default"
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
