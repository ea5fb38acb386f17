"""From a study's blocks to its points, each of them checked."""

import hashlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from refield.studies.catalogue import find_estimator, find_mock
from refield.studies.methods.method import Method, as_number
from refield.studies.scenarios.scenario import Scenario
from refield.studies.settings import RESULT_COLUMNS, Study
from refield.support.errors import InputError, suggest
from refield.support.settings import validated

_FACTOR = "_factor"


@dataclass(frozen=True)
class Point:
    """One mock, one belief about it and one estimator, to be run on every realisation."""

    mock: str
    scenario: Scenario
    assumed: Scenario
    estimator: str
    method: Method
    options: dict[str, Any]
    region: str
    #: The parameters that the study names, as columns of its table.
    columns: dict[str, Any]

    @cached_property
    def key(self) -> str:
        """A digest of all that the results depend on, however the study spelt it."""
        defaults = self.method.options.model_fields
        changed = {k: v for k, v in self.options.items() if v != defaults[k].default}
        parts = [self.mock, dict(self.scenario), dict(self.assumed), self.region]
        parts += [self.estimator, self.sources, changed]
        text = json.dumps(parts, sort_keys=True, default=repr)
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    @property
    def sources(self) -> list[str]:
        """Digests of the user's own files: code and spectra."""
        return [self.method.source, self.scenario.source, self.assumed.source]

    @property
    def seconds(self) -> float:
        """A guess at the CPU time of one realisation, good to a factor of ten."""
        field = self.method.options.model_fields.get("samples")
        samples = self.options.get("samples", field.default if field else 0)
        solves = self.method.cost * (1 + (samples if isinstance(samples, int) else 0))
        return solves * (3e-3 + 2e-6 * self.scenario.size)


def expand(study: Study) -> list[Point]:
    """All points of a study, each once. Anything unknown or out of range is an `InputError`."""
    points: dict[str, Point] = {}
    mocks, estimators = list(_grid(study.mock)), list(_grid(study.estimators))
    beliefs = list(_grid(study.assume))
    for block in mocks:
        mock, given = _named(block, "mock")
        scenario = validated(find_mock(mock), given, f"The mock '{mock}'")
        for belief, entry in itertools.product(beliefs, estimators):
            assumed, beliefs_given = _assume(scenario, mock, belief)
            estimator, options = _named(entry, "estimator")
            method = find_estimator(estimator, mock)
            checked = validated(method.options, options, f"The estimator '{estimator}'")
            options = {key: getattr(checked, key) for key in options}
            method.keywords(options)  # Refuses an unknown solver.
            # A parameter that another block names shows its default here.
            columns = {"mock": mock} | _values(scenario, mocks) | beliefs_given
            taken = {*columns, "estimator", "study", "point", "parameters", *RESULT_COLUMNS}
            columns["estimator"] = estimator
            for key, value in _values(checked, estimators).items():
                columns[f"estimator_{key}" if key in taken else key] = value
            point = Point(
                mock, scenario, assumed, estimator, method, options, study.region, columns
            )
            points.setdefault(point.key, point)
    return list(points.values())


def _grid(blocks: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for block in blocks:
        axes = [value if isinstance(value, list) else [value] for value in block.values()]
        if [] in axes:
            raise InputError(f"'{list(block)[axes.index([])]}' is an empty list. Give it a value.")
        for values in itertools.product(*axes):
            yield dict(zip(block, map(as_number, values), strict=True))


def _named(block: dict[str, Any], what: str) -> tuple[str, dict[str, Any]]:
    if not isinstance(block.get("name"), str):
        raise InputError(f"The {what} {block} needs a name, as in {{name: ..., option: value}}.")
    return block["name"], {key: value for key, value in block.items() if key != "name"}


def _values(model: Any, blocks: list[dict[str, Any]]) -> dict[str, Any]:
    named = (key for block in blocks for key in block if key in type(model).model_fields)
    return {key: _plain(getattr(model, key)) for key in named}


def _plain(value: Any) -> Any:
    return value if isinstance(value, str | int | float | None) else str(value)


def _assume(truth: Scenario, mock: str, belief: dict[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    """The scenario that the estimator believes in, and the columns that say so."""
    numbers = [name for name in truth.assumable if isinstance(getattr(truth, name), float)]
    known = [*truth.assumable, *(name + _FACTOR for name in numbers)]
    changes: dict[str, Any] = {}
    for key, value in belief.items():
        name = key.removesuffix(_FACTOR)
        if key not in known:
            raise InputError(f"'{key}' cannot be assumed of '{mock}'. {suggest(key, known)}")
        if name in changes:
            raise InputError(f"Assume either '{name}' or '{name}{_FACTOR}', not both.")
        if key != name and not isinstance(value, int | float):
            raise InputError(f"'{key}' must be a number, not {value!r}.")
        changes[name] = value if key == name else value * getattr(truth, name)
    values = truth.model_dump(exclude_unset=True) | changes
    assumed = validated(type(truth), values, f"What is assumed of '{mock}'")
    columns = {
        key if key.endswith(_FACTOR) else f"assumed_{key}": _plain(getattr(assumed, key, value))
        for key, value in belief.items()
    }
    return assumed, columns
