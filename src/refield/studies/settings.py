"""The form of a sweep file and of the calibration's config. `points` checks the names in them."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from refield.methods.method import Method, users_method
from refield.methods.registry import KINDS, METHODS, find
from refield.scenarios.registry import entry
from refield.scenarios.registry import modules_of as mock_modules
from refield.support.errors import InputError, suggest
from refield.support.limits import COUNTS
from refield.support.own_code import is_own, name_of, split_path
from refield.support.settings import Settings

#: The columns that a sweep measures.
METRICS = (
    *("bias", "rms_error", "relative_error", "correlation", "slope", "stated_error"),
    *("pull_mean", "pull_rms", "coverage_68", "coverage_95", "holds"),
    *("iterations", "applications", "cpu_seconds"),
)
#: The curves that it can measure, each of which is a function of `refield.validation`.
CURVES = (
    *("r_k", "transfer_k", "power_ratio_k", "r_radius", "error_radius", "pull_radius"),
    *("error_density", "band_error"),
)
#: The seed of ``config/config.yaml``, so that Python gives the workflow's numbers.
SEED = 2026
#: The columns of the table that are not parameters.
RESULT_COLUMNS = ("realisation", "quantity", "status", "converged", "elements", *METRICS, "note")
# A scatter needs two realisations, and with under eight not even a gross error is significant.
_FEWEST, _FEWEST_IN_CONTROL = 2, 8
# The samples of a method that gets a case automatically.
_SAMPLES = 40


def listed(value: Any) -> Any:
    """One value as a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _blocks(value: Any) -> Any:
    named = (isinstance(each, str) or callable(each) for each in listed(value))
    return [{"name": x} if bare else x for x, bare in zip(listed(value), named, strict=True)]


def _measure(name: Any) -> Any:
    if str(getattr(name, "__module__", "")).startswith("refield.validation"):
        name = name.__name__  # One of ours is known by its name, and pooled as such.
    if not (isinstance(name, str) or callable(name)):
        raise ValueError("a metric or a curve is a name or a function")
    if isinstance(name, str) and not is_own(name) and name not in (known := (*METRICS, *CURVES)):
        hint = suggest(name, known)
        raise ValueError(f"unknown metric or curve. {hint} Name your own as module:function.")
    return name


def _groups(value: Any) -> Any:
    flat = all(isinstance(each, str) for each in listed(value))
    return [listed(value)] if flat and value else value


#: A name, a block in which each list is an axis of a grid, or a list of these.
Blocks = Annotated[list[dict[str, Any]], BeforeValidator(_blocks), Field(min_length=1)]
Names = Annotated[list[str], BeforeValidator(listed)]
Measures = Annotated[list[Annotated[Any, BeforeValidator(_measure)]], BeforeValidator(listed)]


def column_of(measure: Any) -> str:
    """The name of a metric's column, or of a curve."""
    return split_path(measure)[1] if isinstance(measure, str) else name_of(measure)


def kinds_of(mock: Any) -> list[str]:
    """The kinds of observation that a mock may make. Of a user's, that is not known in advance."""
    return list(KINDS) if is_own(mock) else [entry(mock).kind]


def modules_of(mock: Any, methods: Iterable[Method], own: Iterable[Any]) -> list[str]:
    """Those that a point loads by name, so that no import leads to them. `own` may be paths."""
    paths = [method.path for method in methods]
    paths += [each for each in own if isinstance(each, str) and is_own(each)]
    return sorted({*mock_modules(mock), *(split_path(path)[0] for path in paths if path)})


def methods_named(name: Any, kinds: Iterable[str], owner: str) -> dict[str, tuple[Method, Any]]:
    """For each kind that has it, the method of this name and the options that the name sets."""
    if is_own(name):
        return dict.fromkeys(kinds, (users_method(name), {}))
    found = {}
    for kind in kinds:
        with suppress(InputError):
            found[kind] = find(name, KINDS[kind].commands, owner)
    if not found:  # This raises, with the names of all their methods.
        find(name, tuple(command for kind in kinds for command in KINDS[kind].commands), owner)
    return found


def solver_in(options: Mapping[str, Any]) -> Any:
    """The name of an estimator's solver, which may stand in a block with its own options."""
    solver = options.get("solver")
    return solver.get("name") if isinstance(solver, dict) else solver


class Study(Settings):
    """Every mock, under every assumption, given to every estimator."""

    mock: Blocks
    assume: Blocks = Field(default=[{}])
    estimators: Blocks
    #: By default 10, or one for each of a mock's `field_files`.
    realisations: PositiveInt | None = None
    #: The pixels of a map on which it is scored.
    region: Literal["all", "observed", "masked"] = "all"
    #: Groups of keys whose lists advance in step.
    together: Annotated[list[list[str]], BeforeValidator(_groups)] = Field(default=[])
    metrics: Measures = Field(default=[])
    curves: Measures = Field(default=[])
    bins: Annotated[int, Field(gt=0, le=COUNTS["bins"])] = 12
    #: What the user's code opens.
    files: Annotated[list[Path], BeforeValidator(listed)] = Field(default=[])
    keep: Literal["scores", "fits"] = "scores"

    @model_validator(mode="before")
    @classmethod
    def _keys_of_a_mock(cls, values: Any) -> Any:
        for key in ("field_files", "selection"):
            if isinstance(values, dict) and key in values:
                raise ValueError(f"'{key}' belongs in the block of the mock. Move it there.")
        return values

    @model_validator(mode="after")
    def _distinct_columns(self) -> Self:
        columns = [column_of(each) for each in self.own_measures]
        for name in columns:
            if columns.count(name) > 1 or name in (*RESULT_COLUMNS, *CURVES):
                raise ValueError(f"a metric is called '{name}', as another is. Rename it.")
        return self

    @property
    def own_measures(self) -> list[Any]:
        """The user's functions among the metrics and the curves."""
        return list(dict.fromkeys(each for each in (*self.metrics, *self.curves) if is_own(each)))

    @property
    def usual_curves(self) -> list[str]:
        """Those of our curves that are wanted."""
        return list(dict.fromkeys(x for x in (*self.curves, *self.metrics) if x in CURVES))

    def methods(self) -> list[Method]:
        """All that it may run. Unlike `points.expand`, this loads none of ours."""
        return [
            method
            for mock in _values_of("name", self.mock)
            for name in _values_of("name", self.estimators)
            for method, _ in methods_named(name, kinds_of(mock), f"The mock '{mock}'").values()
        ]

    def modules(self) -> set[str]:
        """All that its points load by name."""
        blocks = [
            {"name": x} if not isinstance(x, dict) else x
            for x in _values_of("solver", self.estimators)
        ]
        methods, own = self.methods(), [*self.own_measures, *_values_of("name", blocks)]
        return {x for mock in _values_of("name", self.mock) for x in modules_of(mock, methods, own)}


def _values_of(key: str, blocks: Iterable[Mapping[str, Any]]) -> list[Any]:
    values = [value for block in blocks if key in block for value in listed(block[key])]
    return [each for number, each in enumerate(values) if each not in values[:number]]


class PlotSettings(Settings):
    """What a sweep's figures show."""

    against: Names = Field(default=[])
    #: By default the relative error, the rms pull, the time, and the user's own.
    metrics: Annotated[Names, Field(min_length=1)] | None = None
    #: By default all for the metrics, and the first for curves and the heat map.
    quantities: Names = Field(default=[])
    hue: str | None = None
    column: str | None = None
    row: str | None = None
    #: The parameters along x and y; by default two numerical ones, if there are two.
    heat_map: tuple[str, str] | None = None


class SweepSettings(Study):
    """The block ``sweep``; docs/sweeps.md explains it."""

    name: Annotated[str, Field(pattern=r"^\w[\w.-]*$", max_length=100)] = "sweep"
    plot: PlotSettings = PlotSettings()
    jobs: PositiveInt | None = None
    memory_mb: PositiveInt | None = None
    minutes: PositiveInt | None = None

    @model_validator(mode="after")
    def _known_metrics(self) -> Self:
        own = [column_of(each) for each in self.own_measures]
        for name in self.plot.metrics or ():
            # A metric that returns a dictionary has a column for each key.
            if name not in (*METRICS, *own) and not name.startswith(tuple(f"{x}_" for x in own)):
                hint = suggest(name, [*METRICS, *own])
                raise ValueError(f"plot.metrics: unknown metric '{name}'. {hint}")
        return self


class Case(Study):
    """A study whose errors are judged. A `control` is wrong on purpose, and must fail."""

    realisations: PositiveInt = 10
    control: bool = False
    #: It stops once its verdict is plain, but not before this many realisations.
    least_realisations: PositiveInt = 5


class Criteria(Settings):
    """What passes; ``config/calibration.yaml`` explains the keys."""

    fail_sigmas: Annotated[float, Field(gt=0, le=6)] = 3.0
    pass_sigmas: Annotated[float, Field(gt=0, le=6)] = 2.0
    error_margin: Annotated[float, Field(ge=0, lt=1)] = 0.05
    bias_margin: NonNegativeFloat = 0.1
    resolution: PositiveFloat = 0.25


class CalibrationSettings(Settings):
    """The block ``calibration``."""

    effort: PositiveFloat
    stop_early: bool = False
    jobs: PositiveInt
    criteria: Criteria
    cases: dict[str, Case | None]
    #: The names of the cases to run; by default all.
    only: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _only_known_cases(self) -> "CalibrationSettings":
        for name in self.only or ():
            if name not in self.cases:
                raise ValueError(f"only: there is no case '{name}'. {suggest(name, self.cases)}")
        return self

    def scaled_cases(self) -> dict[str, Case]:
        """The cases that are switched on, with their realisations multiplied by the effort."""
        cases = {}
        for name, case in self.cases.items():
            if case is not None and name in (self.only or self.cases):
                fewest = _FEWEST_IN_CONTROL if case.control else _FEWEST
                count = max(fewest, round(self.effort * case.realisations))
                least = max(fewest, round(self.effort * case.least_realisations))
                least = min(least, count) if self.stop_early else count
                counts = {"realisations": count, "least_realisations": least}
                cases[name] = case.model_copy(update=counts)
        return cases


def with_missing_cases(cases: dict[str, Any]) -> dict[str, Any]:
    """The shipped cases, and one for each method that states errors and is in none of them.

    It gets the mock of the first case for its command.
    """
    tested = {
        method: name
        for name, case in reversed(cases.items())
        if not case.get("control")
        for method in Case.model_validate(case).methods()
    }
    added = {}
    for command, methods in METHODS.items():
        for method in (each for each in methods if each.errors and each not in tested):
            samples = {"samples": _SAMPLES} if "samples" in method.options.model_fields else {}
            estimators = {"estimators": {"name": method.name} | samples}
            added[f"{command} {method.name}"] = cases[tested[methods[0]]] | estimators
    return cases | added
