"""The jobs of a run, as the rule files declare them. Snakemake makes one rule of each."""

import json
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from refield.support.imports import code_digest
from refield.workflow.config import Config
from refield.workflow.job import WRITERS

Kind = Literal["data", "figure", "table", "rows", "claims", "files", "report"]

_digest = cache(code_digest)
_OUTPUTS: dict[Kind, tuple[str, ...]] = {
    "data": ("data/{}.npz",),
    "figure": ("figures/{}.png", "figures/{}.pdf", "figures/{}.csv"),
    "table": ("tables/{}.csv", "tables/{}.tex"),
    "rows": ("tables/{}.csv",),
    "claims": ("claims/{}.json",),
}
#: Enough for the interpreter, its libraries and arrays of a million pixels.
DEFAULT_MEMORY_MB = 600
DEFAULT_MINUTES = 10


@dataclass
class Job:
    """One call of a Python function. Passed to another job, it stands for its stored record."""

    name: str
    kind: Kind
    #: The function, as ``module:name``.
    task: str
    arguments: dict[str, Any]
    outputs: list[str]
    seed: int
    #: The folder that holds ``logs/`` and ``benchmarks/``.
    folder: Path
    caption: str = ""
    memory_mb: int = DEFAULT_MEMORY_MB
    threads: int = 1
    minutes: int = DEFAULT_MINUTES
    #: Modules that it loads by name, to which no import leads.
    imports: list[str] = field(default_factory=list)
    #: Digests of anything else whose change must rerun the job.
    depends_on: list[str] = field(default_factory=list)
    #: For a figure: the arguments of `journal_style`.
    style: list[str | Path] = field(default_factory=list)
    inputs: list[str] = field(init=False)
    #: All that the job's result depends on, as JSON. Snakemake reruns the job when it changes.
    description: str = field(init=False)

    def __post_init__(self) -> None:
        self.inputs = []
        content = {key: getattr(self, key) for key in ("name", "kind", "task", "outputs", "seed")}
        content |= {"arguments": self.arguments, "source": self._source_digest()}
        content |= {key: x for key in ("depends_on", "style") if (x := getattr(self, key))}
        self.description = json.dumps(content, default=self._encode)

    def _encode(self, value: Any) -> Any:
        if isinstance(value, Job):
            self.inputs.append(value.outputs[0])
            return {"$record": value.outputs[0]}
        if isinstance(value, Path):
            self.inputs.append(str(value))
            return str(value)
        if isinstance(value, BaseModel):
            return dict(value)
        raise TypeError(f"Job {self.name} cannot take an argument of type {type(value).__name__}.")

    def _source_digest(self) -> str:
        """That of all code that the job imports. A command that it starts draws no picture."""
        targets = (self.task, "refield.workflow.job", WRITERS.get(self.kind), *self.imports)
        modules = tuple(target.partition(":")[0] for target in targets if target)
        return _digest(modules, without=("refield.plots",) if self.kind == "files" else ())


def priorities(jobs: list[Job]) -> dict[str, int]:
    """By name, the length of the longest chain that each job starts. Jobs follow their inputs.

    A long chain that began last would end the run with one core at work.
    """
    waiting: dict[str, int] = {}
    lengths = {}
    for job in reversed(jobs):
        own = 1 + max(job.minutes - DEFAULT_MINUTES, 0)
        length = lengths[job.name] = own + max(waiting.get(path, 0) for path in job.outputs)
        for path in job.inputs:
            waiting[path] = max(waiting.get(path, 0), length)
    return lengths


class Section:
    """The jobs of one paper or study, which make one target and one part of the report.

    Each method takes the job's name and its task, as ``module:function`` within the section's
    package. `memory_mb`, `threads` and `minutes` declare what it needs; other keywords go to the
    function. They may be JSON values, settings, paths of input files, earlier `data` jobs, and
    lists or dicts of these. A function with an argument ``rng`` gets the job's own generator.

    Unless it is `reported`, the report and the default target leave it out. Given a `folder`, all
    its files go there, logs included, whatever the scale.
    """

    def __init__(
        self,
        plan: "Plan",
        name: str,
        title: str,
        package: str,
        *,
        reported: bool = True,
        folder: Path | None = None,
    ) -> None:
        self.name, self.title, self.reported = name, title, reported
        self.folder = folder or plan.folder / name
        self._log_folder = folder or plan.folder
        self.jobs: list[Job] = []
        #: What the report's first screen shows of it.
        self.card: dict[str, str] = {}
        self._plan, self._package = plan, package
        plan.sections.append(self)

    def data(self, name: str, task: str, /, **arguments: Any) -> Job:
        """A function that returns a record: a dict of arrays, numbers and strings."""
        return self._add("data", name, task, arguments)

    def figure(self, name: str, task: str, /, *, caption: str, **arguments: Any) -> Job:
        """A function that returns a Matplotlib figure."""
        return self._add("figure", name, task, arguments, caption)

    def table(self, name: str, task: str, /, *, caption: str, **arguments: Any) -> Job:
        """A function that returns a pandas table."""
        return self._add("table", name, task, arguments, caption)

    def rows(self, name: str, task: str, /, **arguments: Any) -> Job:
        """A function that returns a pandas table too long to print: it is written as CSV alone."""
        return self._add("rows", name, task, arguments)

    def claims(self, name: str, task: str, /, **arguments: Any) -> Job:
        """A function that returns rows of the scorecard."""
        return self._add("claims", name, task, arguments)

    def files(self, name: str, task: str, /, *, outputs: list[str], **arguments: Any) -> Job:
        """A function that writes `outputs` itself. They are named from the section's folder."""
        paths = [str(self.folder / path) for path in outputs]
        return self._add("files", name, task, arguments | {"outputs": paths})

    def page(self) -> Job:
        """An ``index.html`` of the section's own, with its jobs so far."""
        path = str(self.folder / "index.html")
        job = self._plan.report_of([self], f"{self.name}_page", self._log_folder, [path], page=path)
        self.jobs.append(job)
        return job

    @property
    def products(self) -> list[str]:
        """The files that a reader looks at."""
        return [path for job in self.jobs if job.kind != "data" for path in job.outputs]

    def _add(
        self, kind: Kind, name: str, task: str, arguments: dict[str, Any], caption: str = ""
    ) -> Job:
        needs: dict[str, Any] = {key: arguments.pop(key, []) for key in ("imports", "depends_on")}
        for key in arguments.keys() & {"memory_mb", "threads", "minutes"}:
            needs[key] = int(arguments.pop(key))
        if kind == "files":
            outputs = arguments["outputs"]
        else:
            outputs = [str(self.folder / pattern.format(name)) for pattern in _OUTPUTS[kind]]
        job = Job(
            name=f"{self.name}_{kind}_{name}",
            kind=kind,
            task=task if task.startswith("refield.") else f"{self._package}.{task}",
            arguments=arguments,
            outputs=outputs,
            seed=self._plan.config.run.seed,
            folder=self._log_folder,
            style=self._plan.style if kind == "figure" else [],
            caption=" ".join(caption.split()),
            **needs,
        )
        self.jobs.append(job)
        return job


class Plan:
    """Everything that one run builds."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.folder = config.run.results / config.run.scale
        self.sections: list[Section] = []
        # A style's file is an input of every figure.
        paths = {name: Path(name).expanduser() for name in config.run.style}
        self.style = [path if path.is_file() else name for name, path in paths.items()]
        if self.style:
            from refield.plots.style import read_style  # Loads Matplotlib.

            for style in self.style:
                read_style(style)

    def report(self) -> Job:
        """The job that writes ``index.html`` and the scorecard from the reported sections."""
        sections = [section for section in self.sections if section.reported]
        outputs = [str(self.folder / name) for name in ("index.html", "scorecard.csv")]
        return self.report_of(sections, "report", self.folder, outputs)

    def report_of(
        self, sections: list[Section], name: str, folder: Path, outputs: list[str], **options: Any
    ) -> Job:
        """A job that writes a page on `sections`, whose logs lie in `folder`."""
        contents = [
            {
                "name": section.name,
                "title": section.title,
                "card": section.card,
                "jobs": [
                    {
                        "name": job.name,
                        "kind": job.kind,
                        "caption": job.caption,
                        "files": [Path(path) for path in job.outputs if job.kind != "data"],
                    }
                    for job in section.jobs
                ],
            }
            for section in sections
        ]
        arguments = {"folder": str(folder), "sections": contents, "config": self.config.to_yaml()}
        return Job(
            name=name,
            kind="report",
            task="refield.workflow.report:write_report",
            arguments=arguments | options,
            outputs=outputs,
            seed=self.config.run.seed,
            folder=folder,
        )
