"""All jobs of a run, from its config, and the order in which they should start."""

from functools import cached_property
from pathlib import Path
from typing import Any

from refield.papers.paper import Paper
from refield.real import jobs as real_jobs
from refield.studies.jobs import declare_calibration, declare_sweep
from refield.support.jobs import Job, Run, Section
from refield.support.options import load
from refield.workflow.config import Config

#: The stages that only store or draw what others have computed.
_DRAWING = ("figure", "table", "score", "verdicts", "report")
#: A chain of jobs that holds this share of the figures' work starts first, or it would end last.
_LONG_CHAIN = 0.15


class Plan:
    """Everything that one run can build."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.folder = config.run.results / config.run.scale
        run = Run(self.folder, config.run.seed, _styles(config.run.style))

        self.papers = [Paper(name, run, x, config.run.seeds) for name, x in config.papers.items()]
        for paper in self.papers:
            load(f"refield.papers.{paper.name}.jobs:declare")(paper, paper.settings)
        # A run of chosen papers leaves the calibration out of its report.
        self.calibration = Section("calibration", run, reported=config.complete)
        declare_calibration(self.calibration, config.calibration, check=config.own_calibration)
        self.real = Section("real", run, reported=False)
        self.downloads = config.run.results / "downloads"
        real_jobs.declare(self.real, config.real, self.downloads)
        name = config.sweep.name if config.sweep else "sweep"
        self.sweep = Section("sweep", run, name, False, config.run.results / "sweeps" / name)
        if config.sweep:
            declare_sweep(self.sweep, config.sweep)
        self.sections = [*self.papers, self.calibration, self.real, self.sweep]

        page = str(self.real.folder / "index.html")
        self.real.jobs.append(self._report("real_page", [self.real], [page], page=page))
        outputs = [str(self.folder / name) for name in ("index.html", "scorecard.csv")]
        self.report = self._report("report", [x for x in self.sections if x.reported], outputs)
        #: Each comes after those whose results it reads.
        self.jobs = [job for section in self.sections for job in section.jobs] + [self.report]
        #: The job that writes each file.
        self.producers = {path: job for job in self.jobs for path in job.outputs}

    @cached_property
    def exhibits(self) -> list[Job]:
        """The papers' figures and tables that need no ensemble."""
        return [
            job
            for paper in self.papers
            for job in paper.jobs
            if job.kind in ("figure", "table")
            and not any(each.stage == "ensemble" for each in self.chain_to(job))
        ]

    @property
    def figures(self) -> list[str]:
        """The files of the target ``figures``."""
        return [path for job in self.exhibits for path in job.outputs]

    def chain_to(self, job: Job) -> set[Job]:
        """A job, and all that must run before it."""
        before = {self.producers[path] for path in job.inputs if path in self.producers}
        return {job}.union(*map(self.chain_to, before))

    @cached_property
    def priorities(self) -> dict[Job, int]:
        """Of the jobs that are ready, those with the highest number start first.

        Whatever can be drawn is drawn at once. Then come the mocks and fits of the figures: any
        very long chain, and after it the quickest, so that pictures appear from the start. The
        ensembles and the calibration follow, longest first, so that no core ends up working alone.
        """
        for_figures = set().union(*map(self.chain_to, self.exhibits))
        total = sum(job.seconds for job in for_figures)
        longest: dict[Job, float] = {}
        quickest: dict[Job, float] = {}
        for exhibit in self.exhibits:
            seconds = sum(job.seconds for job in self.chain_to(exhibit))
            for job in self.chain_to(exhibit):
                longest[job] = max(longest.get(job, 0), seconds)
                quickest[job] = min(quickest.get(job, seconds), seconds)
        very_long = max(_LONG_CHAIN * total, *longest.values(), 0)

        def urgency(job: Job) -> tuple[int, float]:
            if job.stage in _DRAWING:
                return 3, 0
            if job not in for_figures:
                return 0, job.seconds
            return (2, job.seconds) if longest[job] >= very_long else (1, -quickest[job])

        return {job: rank for rank, job in enumerate(sorted(self.jobs, key=urgency), 1)}

    def _report(
        self, name: str, sections: list[Section], outputs: list[str], **options: Any
    ) -> Job:
        """A job that writes a page on these sections."""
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
        shown = {"folder": str(self.folder), "sections": contents, "config": self.config.to_yaml()}
        return Job(
            name=name,
            stage=name.replace("_", " "),
            kind="report",
            task="refield.workflow.report:write_report",
            arguments=shown | options,
            outputs=outputs,
            run=self.real.run,
            folder=self.folder,
        )


def _styles(names: tuple[str, ...]) -> tuple[str | Path, ...]:
    """Each style by its name, or as a path if it is a file."""
    paths = {name: Path(name).expanduser() for name in names}
    styles = tuple(path if path.is_file() else name for name, path in paths.items())
    if styles:
        from refield.plots.style import read_style  # Loads Matplotlib.

        for style in styles:
            read_style(style)
    return styles
