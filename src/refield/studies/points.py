"""From a study's blocks to its points, each of them checked."""

import hashlib
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from refield.methods.method import Method
from refield.scenarios.registry import entry, scenario_of
from refield.scenarios.scenario import Scenario
from refield.studies.settings import RESULT_COLUMNS, Study, SweepSettings, estimator_for
from refield.support.errors import InputError, suggest
from refield.support.settings import validated

_FACTOR = "_factor"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_BANDS = 5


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
        """Digests of the user's own data, such as spectra."""
        return [self.scenario.source, self.assumed.source]

    @property
    def seconds(self) -> float:
        """A guess at the CPU time of one realisation, good to a factor of ten."""
        fields = self.method.options.model_fields
        usual = 200 if "checkpoint" in fields else getattr(fields.get("samples"), "default", 0)
        samples = self.options.get("samples", usual)
        solves = self.method.cost * (1 + (samples if isinstance(samples, int) else 0))
        return solves * (3e-3 + 2e-6 * self.scenario.size)


def expand(study: Study) -> list[Point]:
    """All points of a study, each once. Anything unknown or out of range is an `InputError`."""
    points: dict[str, Point] = {}
    mocks, estimators = list(_grid(study.mock)), list(_grid(study.estimators))
    beliefs = list(_grid(study.assume))
    for block in mocks:
        mock, given = _named(block, "mock")
        scenario = scenario_of(mock, given)
        scenario.check_scorable()
        for belief, chosen in itertools.product(beliefs, estimators):
            assumed, beliefs_given = _assume(scenario, mock, belief)
            estimator, options = _named(chosen, "estimator")
            method, implied = estimator_for(mock, estimator)
            options = method.checked(implied | _in_a_study(mock, method, options))
            checked = method.options(**options)
            # A parameter that another block names shows its default here.
            columns = {"mock": mock} | _values(scenario, mocks) | beliefs_given
            taken = {*columns, "estimator", "study", "point", "parameters", *RESULT_COLUMNS}
            columns["estimator"] = estimator
            # An alias keeps its spelling, so that it can be plotted against.
            spelt = {key: own for key in chosen for own in checked.respelt({key: 0}) if own != key}
            aliased = {key: _plain(options[own]) for key, own in spelt.items()}
            for key, value in (_values(checked, estimators) | aliased).items():
                columns[f"estimator_{key}" if key in taken else key] = value
            point = Point(
                mock, scenario, assumed, estimator, method, options, study.region, columns
            )
            points.setdefault(point.key, point)
    return list(points.values())


def _in_a_study(mock: str, method: Method, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the defaults in which a study differs from a command."""
    if ":" in method.name or "." in method.name:
        return options
    if "checkpoint" in options:
        raise InputError("A sweep takes no checkpoint: it keeps each point that is done.")
    fields, usual = method.options.model_fields, dict[str, Any]()
    if "keep_samples" in fields:
        usual["keep_samples"] = False
    # The command's bands follow the mask, so points would not compare like with like.
    if {"bins", "bands"} <= fields.keys() and "bins" not in options:
        usual["bands"] = _BANDS
    if entry(mock)[1] == "Velocities" and options.get("tolerance"):
        usual["solver"] = "conjugate-gradient"
    return usual | options


def _as_number(value: Any) -> Any:
    """Snakemake hands over 1e-6, and the values in ``--config``, as text."""
    if not (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return value
    return int(value) if value.lstrip("+-").isdecimal() else float(value)


def _grid(blocks: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for block in blocks:
        axes = [value if isinstance(value, list) else [value] for value in block.values()]
        if [] in axes:
            raise InputError(f"'{list(block)[axes.index([])]}' is an empty list. Give it a value.")
        for values in itertools.product(*axes):
            yield dict(zip(block, map(_as_number, values), strict=True))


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


def plot_axes(sweep: SweepSettings) -> list[str]:
    """The parameters to plot against; by default the one with most values, a number if possible."""
    values: dict[str, set[object]] = {}
    wanted = sweep.plot.against
    for point in expand(sweep):
        for name, value in point.columns.items():
            values.setdefault(name, set()).update([] if value is None else [value])
    for name in wanted:
        if name not in values:
            raise InputError(f"The sweep has no '{name}' to plot against. {suggest(name, values)}")

    def merit(name: str) -> tuple[bool, int, bool]:
        numbers = all(type(value) in (int, float) for value in values[name])
        return numbers and len(values[name]) > 1, len(values[name]), name == "estimator"

    return list(dict.fromkeys(wanted)) or [max(values, key=merit)]
