"""The form of a sweep file and of the calibration's config. `points` checks the names in them."""

from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from refield.methods.method import Method
from refield.methods.registry import KINDS, METHODS, find
from refield.scenarios.registry import entry
from refield.support.errors import suggest
from refield.support.settings import Settings

#: The columns that a sweep measures.
METRICS = (
    *("bias", "rms_error", "relative_error", "correlation", "slope", "stated_error"),
    *("pull_mean", "pull_rms", "coverage_68", "coverage_95", "holds"),
    *("iterations", "applications", "cpu_seconds"),
)
#: The columns of the table that are not parameters.
RESULT_COLUMNS = ("realisation", "quantity", "status", "converged", "elements", *METRICS, "note")
# A scatter needs two realisations, and with under eight not even a gross error is significant.
_FEWEST, _FEWEST_IN_CONTROL = 2, 8
# The samples of a method that gets a case automatically.
_SAMPLES = 40


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _blocks(value: Any) -> Any:
    return [{"name": each} if isinstance(each, str) else each for each in _listed(value)]


def _metric(name: Any) -> Any:
    if str(name) not in METRICS:
        raise ValueError(f"unknown metric. {suggest(str(name), METRICS)}")
    return name


#: A name, a block in which each list is an axis of a grid, or a list of these.
Blocks = Annotated[list[dict[str, Any]], BeforeValidator(_blocks), Field(min_length=1)]
Metrics = Annotated[list[Annotated[str, BeforeValidator(_metric)]], BeforeValidator(_listed)]


def estimator_for(mock: str, name: str) -> tuple[Method, dict[str, Any]]:
    """The method of this name for a mock's kind of data, and the options that the name sets."""
    return find(name, KINDS[entry(mock)[1]].commands, f"The mock '{mock}'")


def modules_of(mock: str, method: Method) -> list[str]:
    """The modules of a point that registries load by name, so that no import leads to them."""
    return [target.partition(":")[0] for target in (entry(mock)[0], method.path)]


class Study(Settings):
    """Every mock, under every assumption, given to every estimator."""

    mock: Blocks
    assume: Blocks = Field(default=[{}])
    estimators: Blocks
    realisations: PositiveInt = 10
    #: The pixels of a map on which it is scored.
    region: Literal["all", "observed", "masked"] = "all"

    def pairs(self) -> list[tuple[str, Method]]:
        """Each mock's name with each method. Unlike `points.expand`, this loads neither."""
        mocks, estimators = (
            [name for block in blocks for name in _listed(block["name"])]
            for blocks in (self.mock, self.estimators)
        )
        return [(mock, estimator_for(mock, name)[0]) for mock in mocks for name in estimators]


class PlotSettings(Settings):
    """What a sweep's figures show."""

    against: Annotated[list[str], BeforeValidator(_listed)] = Field(default=[])
    metrics: Metrics = Field(default=["relative_error", "pull_rms", "cpu_seconds"], min_length=1)


class SweepSettings(Study):
    """The block ``sweep``; docs/sweeps.md explains it."""

    name: Annotated[str, Field(pattern=r"^\w[\w.-]*$", max_length=100)] = "sweep"
    plot: PlotSettings = PlotSettings()
    jobs: PositiveInt | None = None
    memory_mb: PositiveInt | None = None
    minutes: PositiveInt | None = None


class Case(Study):
    """A study whose errors are judged. A `control` is wrong on purpose, and must fail."""

    control: bool = False
    #: It stops once its verdict is plain, but not before this many realisations.
    least_realisations: PositiveInt = 5


class Criteria(Settings):
    """What passes; ``config/calibration.yaml`` explains the keys."""

    fail_sigmas: Annotated[float, Field(gt=0, le=6)]
    pass_sigmas: Annotated[float, Field(gt=0, le=6)]
    error_margin: Annotated[float, Field(ge=0, lt=1)]
    bias_margin: NonNegativeFloat
    resolution: PositiveFloat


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
        for _, method in Case.model_validate(case).pairs()
    }
    added = {}
    for command, methods in METHODS.items():
        for method in (each for each in methods if each.errors and each not in tested):
            samples = {"samples": _SAMPLES} if "samples" in method.options.model_fields else {}
            estimators = {"estimators": {"name": method.name} | samples}
            added[f"{command} {method.name}"] = cases[tested[methods[0]]] | estimators
    return cases | added
