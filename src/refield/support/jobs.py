"""The jobs of the workflow, as a paper or a study declares them.

A job is one call of a Python function. It belongs to a stage, such as the mocks or the figures,
and each stage has its rule in ``workflow/rules/``. Nothing numerical is imported here, nor by the
modules that declare jobs, since every start of Snakemake reads them.
"""

import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from pydantic import BaseModel

from refield.support.errors import InputError
from refield.support.imports import code_digest
from refield.support.objects import PublicObject

#: A job's function. Where `unloaded` stands in for its module, this is ``module:name``.
Task = Callable[..., Any] | str
#: Enough for the interpreter, its libraries and arrays of a million pixels.
DEFAULT_MEMORY_MB = 600
#: The time of a job that declares none, such as a figure.
DEFAULT_SECONDS = 1.5

_digest = cache(code_digest)


@dataclass(frozen=True)
class Kind:
    """What a job's function returns, and so how that is stored."""

    #: The files, from the section's folder, with {} for the job's name.
    files: tuple[str, ...]
    #: The function that writes them. A job depends on its own writer alone.
    writer: str | None


KINDS = {
    "data": Kind(("data/{}.npz",), "refield.workflow.job:write_data"),
    "figure": Kind(
        ("figures/{}.png", "figures/{}.pdf", "figures/{}.csv", "figures/{}.yaml"),
        "refield.workflow.figures:write_figure",
    ),
    "table": Kind(("tables/{}.csv", "tables/{}.tex"), "refield.workflow.tables:write_table"),
    "rows": Kind(("tables/{}.csv",), "refield.io.typeset_tables:write_csv"),
    "claims": Kind(("claims/{}.json",), "refield.workflow.scorecard:write_claims"),
    # These write their own files.
    "files": Kind((), None),
    "record": Kind((), None),
    "report": Kind((), None),
}


class _Unloaded:
    def __init__(self, module: str) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> str:
        return f"{self.__module}:{name}"


def unloaded(package: str) -> dict[str, Any]:
    """A stand-in for each module of a package, whose every attribute is its ``module:name``.

    A file of jobs imports the real modules for the type checker and the editor, and uses these
    when it runs. So planning a run loads neither SciPy nor Matplotlib.
    """
    modules = iter_modules(sys.modules[package].__path__)
    return {each.name: _Unloaded(f"{package}.{each.name}") for each in modules}


@dataclass(frozen=True)
class Run:
    """What all jobs of a run share."""

    #: That of the scale, such as ``results/default``.
    folder: Path
    seed: int
    #: The arguments of `journal_style`. A style's file is an input of every figure.
    style: tuple[str | Path, ...] = ()
    #: For a user's own paper, the folder in which its modules are sought.
    search: str | None = None


@dataclass(eq=False, kw_only=True)
class Job(PublicObject):
    """One call of a Python function. Passed to another job, it stands for its stored record."""

    #: Unique in a run, as in ``horowitz2019_figure_fig01``. It names the job's random stream.
    name: str
    #: The rule that runs it.
    stage: str
    kind: str
    #: The function, as ``module:name``.
    task: str
    arguments: dict[str, Any]
    outputs: list[str]
    run: Run
    #: The folder that holds ``logs/`` and ``benchmarks/``.
    folder: Path
    caption: str = ""
    memory_mb: float = DEFAULT_MEMORY_MB
    #: A guess at its time on one core. It sets the order of jobs, and the time that is left.
    seconds: float = DEFAULT_SECONDS
    #: The limit on a cluster, if that is not to follow from `seconds`.
    minutes: int | None = None
    #: Modules that it loads by name, to which no import leads.
    imports: Sequence[str] = ()
    #: Digests of anything else whose change must rerun the job.
    depends_on: Sequence[str] = ()

    @property
    def stem(self) -> str:
        """Its name within its section, such as ``fig01``."""
        return Path(self.outputs[0]).stem

    @property
    def benchmark(self) -> Path:
        """The file of its time and memory."""
        return self.folder / "benchmarks" / f"{self.name}.tsv"

    @property
    def inputs(self) -> list[str]:
        """The files among its arguments."""
        return self._encoded[1]

    @cached_property
    def description(self) -> str:
        """All that the job's result depends on, as JSON. Snakemake reruns the job if it changes."""
        return json.dumps(self._encoded[0] | {"source": self._source_digest()})

    @cached_property
    def _encoded(self) -> tuple[dict[str, Any], list[str]]:
        inputs: list[str] = []

        def encode(value: Any) -> Any:
            if isinstance(value, Job):
                inputs.append(value.outputs[0])
                return {"$record": value.outputs[0]}
            if isinstance(value, Path):
                inputs.append(str(value))
                return str(value)
            if isinstance(value, BaseModel):
                return dict(value)
            raise TypeError(f"Job {self.name} cannot take a {type(value).__name__} as an argument.")

        content = {key: getattr(self, key) for key in ("name", "stage", "kind", "task", "outputs")}
        content |= {"seed": self.run.seed, "arguments": self.arguments}
        content |= {"depends_on": self.depends_on, "benchmark": str(self.benchmark)}
        content["own_code"] = self.stage == "batch" or bool(self.run.search)
        if self.run.search:
            content["search"] = self.run.search
        if self.kind == "figure":
            content["style"] = self.run.style
        return json.loads(json.dumps(content, default=encode)), inputs

    def _source_digest(self) -> str:
        """The digest of all code that the job imports. One that runs a command needs no plots."""
        targets = (self.task, "refield.workflow.job", KINDS[self.kind].writer, *self.imports)
        modules = tuple(target.partition(":")[0] for target in targets if target)
        return _digest(modules, without=("refield.plots",) if self.kind == "files" else ())


@dataclass(eq=False)
class Section:
    """The jobs of one paper or study, which make one target and one part of the report.

    Each method takes the job's name and its function. The keywords `memory_mb`, `seconds`,
    `minutes`, `imports` and `depends_on` are those of `Job`; all others go to the function. They
    may be JSON values, settings, paths of input files, earlier jobs that store a record, and lists
    or dicts of these. A function with an argument ``rng`` gets the job's own generator.
    """

    name: str
    run: Run
    title: str = ""
    #: Whether the report and the default target include it.
    reported: bool = True
    #: A folder for all its files, logs included, whatever the scale.
    own_folder: Path | None = None
    jobs: list[Job] = field(default_factory=list)
    #: What the report's first screen shows of it.
    card: dict[str, str] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        """That of its results."""
        return self.own_folder or self.run.folder / self.name

    @property
    def products(self) -> list[str]:
        """The files that a reader looks at."""
        return [path for job in self.jobs if job.kind != "data" for path in job.outputs]

    def mock(self, name: str, task: Task, /, **arguments: Any) -> Job:
        """A simulation. It returns a record: a dict of arrays, numbers and strings."""
        return self.add("mock", "data", name, task, **arguments)

    def fit(self, name: str, task: Task, /, **arguments: Any) -> Job:
        """A reconstruction or measurement of mocks. It returns a record too."""
        return self.add("fit", "data", name, task, **arguments)

    def figure(self, name: str, task: Task, /, *, caption: str, **arguments: Any) -> Job:
        """A function that returns a Matplotlib figure."""
        return self.add("figure", "figure", name, task, caption=caption, **arguments)

    def table(self, name: str, task: Task, /, *, caption: str, **arguments: Any) -> Job:
        """A function that returns a pandas table."""
        return self.add("table", "table", name, task, caption=caption, **arguments)

    def add(self, stage: str, kind: str, name: str, task: Task, /, **arguments: Any) -> Job:
        """A job of any stage. One that writes its own files has them as its `outputs`."""
        keys = arguments.keys() & {"memory_mb", "seconds", "minutes", "imports", "depends_on"}
        needs = {key: arguments.pop(key) for key in keys}
        files = [str(self.folder / pattern.format(name)) for pattern in KINDS[kind].files]
        job = Job(
            name=f"{self.name}_{kind}_{name}",
            stage=stage,
            kind=kind,
            task=name_of(task),
            caption=" ".join(arguments.pop("caption", "").split()),
            arguments=arguments,
            outputs=files or arguments["outputs"],
            run=self.run,
            folder=self.own_folder or self.run.folder,
            **needs,
        )
        self.jobs.append(job)
        return job


def name_of(task: Task) -> str:
    """A function as ``module:name``."""
    if isinstance(task, str):
        return task
    if "<" in getattr(task, "__qualname__", "<"):
        raise InputError(f"A job needs a function at the top of a module, not {task!r}.")
    return f"{task.__module__}:{task.__name__}"
