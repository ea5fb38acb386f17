"""From a study's blocks to its points, each of them checked."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from refield.methods.method import Method
from refield.methods.mock_maps import digest_of_mocks
from refield.scenarios.registry import Recipe, recipe_of
from refield.scenarios.scenario import FACTOR, Scenario, digest_of_files
from refield.studies.axes import Block, axis_of, grid, steps
from refield.studies.settings import (
    RESULT_COLUMNS,
    Study,
    column_of,
    kinds_of,
    methods_named,
    modules_of,
    solver_in,
)
from refield.support.digests import digest_of, file_digest, files_matching
from refield.support.errors import InputError, warn
from refield.support.options import Options
from refield.support.own_code import is_own, load_function, name_of

#: The most fits of a study, each of which leaves a small file.
MOST_FITS = 1_000_000
_REALISATIONS, _BANDS = 10, 5
# These methods draw about 200 samples unless told otherwise, which their cost leaves out.
_LONG_CHAINS = ("gibbs", "real-space")
# These data lie at scattered places, and have no pixels that a mask could hide.
_WITHOUT_MASK = ("Velocities", "Series")
_RESERVED = {"estimator", "study", "point", "parameters", *RESULT_COLUMNS}


@dataclass(frozen=True)
class MockChoice:
    """One mock with one value of each parameter."""

    #: As the study gives it: a name, a path or a function.
    given: Any
    recipe: Recipe
    realisations: int

    @cached_property
    def key(self) -> str:
        """A digest of all that its realisations depend on, but for the files of their truths."""
        given = self.recipe.parameters
        values = _changed(given, given.model_fields_set - self.recipe.overruled.keys())
        name = self.given if isinstance(self.given, str) else id(self.given)
        return digest_of(name, values, self.source)

    @cached_property
    def source(self) -> str:
        """A digest of the user's files that all its realisations read."""
        recipe = self.recipe
        if recipe.parameters is recipe.scenario:
            return recipe.scenario.source
        return digest_of_files(value for _, value in recipe.parameters)

    @cached_property
    def size(self) -> int:
        """The size of its scenario, from which time and memory are guessed."""
        return self.recipe.scenario.size


@dataclass(frozen=True)
class Belief:
    """What estimators are told about one mock."""

    scenario: Scenario
    key: str = ""
    source: str = ""


@dataclass(frozen=True)
class Estimator:
    """One estimator with one value of each option."""

    name: str
    #: Its method and options for each kind of observation that the mock may make.
    by_kind: dict[str, tuple[Method, dict[str, Any]]]
    key: str
    columns: dict[str, Any]
    units: dict[str, str]
    #: A digest of the user's mocks that it reads, if any.
    source: str = ""


@dataclass(frozen=True)
class Scoring:
    """How all points of a study are scored."""

    study: Study
    #: The user's metrics by their columns, and a digest of the files that their code opens.
    metrics: dict[str, Callable[..., Any]]
    source: str

    @cached_property
    def key(self) -> str:
        study = self.study
        own = [name_of(each) for each in study.own_measures]
        bins = study.bins if study.usual_curves else None
        return digest_of(study.region, study.usual_curves, bins, own, study.keep)


@dataclass(frozen=True)
class Point:
    """One mock, one belief about it and one estimator, to be run on every realisation."""

    mock: MockChoice
    belief: Belief
    estimator: Estimator
    scoring: Scoring
    #: The parameters that the study names, as columns of its table.
    columns: dict[str, Any]

    @property
    def scenario(self) -> Scenario:
        """The scenario that draws the mock."""
        return self.mock.recipe.scenario

    @property
    def assumed(self) -> Scenario:
        """The scenario that the estimator is told is true."""
        return self.belief.scenario

    @property
    def method(self) -> Method:
        """The estimator's method. A user's mock may make any kind of data: this is the first's."""
        return next(iter(self.estimator.by_kind.values()))[0]

    @property
    def options(self) -> dict[str, Any]:
        """The options of `method`."""
        return next(iter(self.estimator.by_kind.values()))[1]

    @cached_property
    def key(self) -> str:
        """All that the results depend on, however the study spelt it."""
        parts = self.mock.key, self.belief.key, self.estimator.key, self.scoring.key
        return " ".join([*parts, self.scoring.source if self._own else ""])

    @property
    def modules(self) -> list[str]:
        """The modules that this point loads by name."""
        methods = [method for method, _ in self.estimator.by_kind.values()]
        own = [solver_in(self.options), *self.scoring.study.own_measures]
        return modules_of(self.mock.given, methods, own)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of its columns that has one."""
        given, scenario = self.mock.recipe.parameters, self.scenario
        units = _units(scenario) | _units(given)
        units |= {f"assumed_{key}": unit for key, unit in _units(scenario).items()}
        for key, unit in self.estimator.units.items():
            units[f"estimator_{key}" if f"estimator_{key}" in self.columns else key] = unit
        return {key: unit for key, unit in units.items() if key in self.columns}

    @property
    def seconds(self) -> float:
        """A guess at the CPU time of one realisation, good to a factor of ten."""
        fields = self.method.options.model_fields
        usual = (
            200
            if self.method.name in _LONG_CHAINS
            else getattr(fields.get("samples"), "default", 0)
        )
        samples = self.options.get("samples", usual)
        solves = self.method.cost * (1 + (samples if isinstance(samples, int) else 0))
        return solves * (3e-3 + 2e-6 * self.mock.size)

    @property
    def _own(self) -> bool:
        """Whether it runs any of the user's code."""
        solver = solver_in(self.options)
        own_solver = solver is not None and is_own(solver)
        return bool(
            is_own(self.mock.given) or self.method.own or own_solver or self.scoring.metrics
        )


def expand(study: Study) -> list[Point]:
    """All points of a study, each once. Anything unknown or out of range is an `InputError`."""
    planner, points = _Planner(study), dict[str, Point]()
    for mocks, beliefs, estimators in steps(study):
        chosen = [each for block in estimators for each in grid(block)]
        for mock, own in planner.mocks(mocks):
            ready = planner.estimators(mock, chosen)
            for belief, told in planner.beliefs(mock, beliefs):
                shared = own | told
                for estimator in ready:
                    columns = shared | {"estimator": estimator.name}
                    for key, value in estimator.columns.items():
                        taken = key in shared or key in _RESERVED
                        columns[f"estimator_{key}" if taken else key] = value
                    point = Point(mock, belief, estimator, planner.scoring, columns)
                    points.setdefault(point.key, point)
    planner.check(list(points.values()))
    return list(points.values())


class _Planner:
    """Checks each mock, belief and estimator once, however many points share it."""

    def __init__(self, study: Study) -> None:
        self._study = study
        metrics = {column_of(each): load_function(each, "metric") for each in study.own_measures}
        files = [path for each in study.files for path in files_matching(each, "files")]
        source = digest_of(*map(file_digest, files)) if files else ""
        self.scoring = Scoring(study, metrics, source)
        self._mock_keys, self._estimator_keys = map(_keys_of, (study.mock, study.estimators))
        self._estimators: dict[tuple[Any, ...], Estimator] = {}
        self._labels: dict[str, list[Any]] = defaultdict(list)
        #: For each key of each block, why it had no effect on a point; None where it had one.
        self._effects: dict[tuple[str, int, str], set[str | None]] = defaultdict(set)

    def mocks(self, blocks: list[Block]) -> Iterable[tuple[MockChoice, dict[str, Any]]]:
        """Each mock of these blocks, with its columns."""
        for number, block in enumerate(blocks):
            for each in grid(block):
                name, given = _named(each, "mock")
                recipe = recipe_of(name, given)
                recipe.scenario.check_scorable()
                if self._study.region != "all" and recipe.kind in _WITHOUT_MASK:
                    raise InputError(f"The mock '{recipe.name}' has no mask. Leave out 'region'.")
                model, columns = recipe.parameters, {"mock": self._label("mock", name)}
                # A parameter that another block names shows its default here.
                for key in self._mock_keys:
                    (own,) = model.respelt({key: None})
                    if key in given:
                        self._effects["mock", number, key].add(recipe.overruled.get(own))
                    if own in type(model).model_fields:
                        value = None if own in recipe.overruled else getattr(model, own)
                        column = f"mock_{key}" if key in _RESERVED or key == "mock" else key
                        columns[column] = self._plain(key, value)
                yield MockChoice(name, recipe, self._realisations(recipe)), columns

    def beliefs(self, mock: MockChoice, blocks: list[Block]) -> Iterable[tuple[Belief, Block]]:
        """Each scenario that an estimator may believe in, with the columns that say so."""
        truth = mock.recipe.scenario
        for number, block in enumerate(blocks):
            for told in grid(block):
                if not told:
                    yield Belief(truth), {}
                    continue
                assumed = truth.assuming(told, mock.recipe.name)
                overruled, columns, changed = assumed.overruled(), {}, {}
                for key, value in told.items():
                    name = key.removesuffix(FACTOR)
                    self._effects["assume", number, key].add(overruled.get(name))
                    column = key if key != name else f"assumed_{key}"
                    columns[column] = self._plain(key, getattr(assumed, key, value))
                    if mock.recipe.kind is None:
                        changed[key] = value
                    elif _differ(getattr(assumed, name), getattr(truth, name)):
                        changed[name] = getattr(assumed, name)
                source = assumed.source
                yield (
                    Belief(assumed, digest_of(changed, source) if changed else "", source),
                    columns,
                )

    def estimators(self, mock: MockChoice, blocks: list[Block]) -> list[Estimator]:
        """Those of these blocks, for the kind of observation that this mock makes."""
        found = []
        for block in blocks:
            key = mock.recipe.kind, *((k, self._plain(k, x)) for k, x in block.items())
            if key not in self._estimators:
                self._estimators[key] = self._estimator(mock, block)
            found.append(self._estimators[key])
        return found

    def check(self, points: list[Point]) -> None:
        """Refuse too many fits, and name each setting that no point makes use of."""
        if (fits := sum(point.mock.realisations for point in points)) > MOST_FITS:
            raise InputError(
                f"It has {fits:,} fits, and the most is {MOST_FITS:,}. Lower the realisations, "
                "or split the sweep."
            )
        for (part, number, key), reasons in self._effects.items():
            if None in reasons:
                continue
            message = f"'{key}' under {part} has no effect, since {min(map(str, reasons))}."
            if len(axis_of(key, getattr(self._study, part)[number][key]) or ()) > 1:
                raise InputError(f"{message} So it cannot be swept.")
            warn(message)
        if self._study.files and not any(point._own for point in points):
            warn("'files' has no effect, since no mock, estimator, solver or metric is your own.")

    def _realisations(self, recipe: Recipe) -> int:
        wanted, files = self._study.realisations, len(recipe.scenario.truth_files)
        if files and wanted and wanted > files:
            raise InputError(
                f"There are {wanted} realisations, but field_files names only {files}. "
                "Lower 'realisations'."
            )
        return wanted or files or _REALISATIONS

    def _estimator(self, mock: MockChoice, block: Block) -> Estimator:
        given, options = _named(block, "estimator")
        named = methods_named(given, kinds_of(mock.given), f"The mock '{mock.recipe.name}'")
        by_kind, refusals = {}, []
        for kind, (method, implied) in named.items():
            try:
                by_kind[kind] = method, method.checked(implied | _in_a_study(kind, method, options))
            except InputError as error:
                refusals.append(error)
        if not by_kind:
            raise refusals[0]
        method, values = next(iter(by_kind.values()))
        model, columns, units = method.options(**values), dict[str, Any](), dict[str, str]()
        # An alias keeps its spelling, so that it can be plotted against.
        for key in self._estimator_keys:
            (own,) = model.respelt({key: None})
            if own in method.options.model_fields and (own == key or key in options):
                columns |= self._option_columns(key, getattr(model, own))
                units |= {key: unit} if (unit := model.shown(own).unit) else {}
        name = self._label("estimator", given)
        source = "" if method.own else digest_of_mocks(values.get("covariance_mocks"))
        key = digest_of(name, _changed(model, values)) + source
        return Estimator(name, by_kind, key, columns, units, source)

    def _option_columns(self, key: str, value: Any) -> dict[str, Any]:
        if key != "solver" or not isinstance(value, dict):
            return {key: self._plain(key, value)}
        name, options = _named(value, "solver")
        own = {f"solver_{option}": self._plain(option, x) for option, x in options.items()}
        return {"solver": self._plain(key, name)} | own

    def _plain(self, key: str, value: Any) -> Any:
        """A value as a cell of the table."""
        if _is_plain(value):
            return value
        if isinstance(value, tuple | list | os.PathLike) or getattr(value, "ndim", None) == 0:
            return str(value)
        return self._label(key, value)

    def _label(self, key: str, value: Any) -> str:
        """The name of an object. Several of one name under one key are numbered."""
        if isinstance(value, str):
            return value
        name = name_of(value)
        known = self._labels[f"{key} {name}"]
        if (identity := id(value) if callable(value) else digest_of(value)) not in known:
            known.append(identity)
        number = known.index(identity) + 1
        return name if number == 1 else f"{name} {number}"


def _in_a_study(kind: str, method: Method, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the defaults in which a study differs from a command."""
    if method.own:
        return options
    if "checkpoint" in options:
        raise InputError("A sweep takes no checkpoint: it keeps each point that is done.")
    fields, usual = method.options.model_fields, dict[str, Any]()
    if "keep_samples" in fields:
        usual["keep_samples"] = False
    # The command's bands follow the mask, so points would not compare like with like.
    if {"bins", "bands"} <= fields.keys() and "bins" not in options:
        usual["bands"] = _BANDS
    if kind == "Velocities" and options.get("tolerance"):
        usual["solver"] = "conjugate-gradient"
    return usual | options


def _named(block: Block, what: str) -> tuple[Any, Block]:
    if not (isinstance(name := block.get("name"), str) or callable(name)):
        raise InputError(f"The {what} {block} needs a name, as in {{name: ..., option: value}}.")
    return name, {key: value for key, value in block.items() if key != "name"}


def _keys_of(blocks: list[Block]) -> list[str]:
    return list(dict.fromkeys(key for block in blocks for key in block if key != "name"))


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float | None)


def _differ(value: Any, other: Any) -> bool:
    """Arrays and tables have no plain equality."""
    return value != other if _is_plain(value) and _is_plain(other) else value is not other


def _changed(model: Options, keys: Iterable[str]) -> dict[str, Any]:
    """The values of those among these options that are not their defaults."""
    fields = type(model).model_fields
    return {key: x for key in keys if _differ(x := getattr(model, key), fields[key].default)}


def _units(model: Options) -> dict[str, str]:
    shown = {key: model.shown(key) for key in type(model).model_fields}
    return {name: x.unit for key, x in shown.items() if x.unit for name in (key, *x.aliases)}
