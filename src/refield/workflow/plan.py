"""All jobs of a run, from its config, and the order in which they should start."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from refield.papers.paper import Paper
from refield.real import jobs as real_jobs
from refield.studies.jobs import declare_calibration, declare_sweep
from refield.support.errors import InputError
from refield.support.jobs import Job, Run, Section
from refield.workflow.config import Config

#: The stages that only store or draw what others have computed.
_DRAWING = ("figure", "table", "score", "verdicts", "report")
#: A figure is quick if all its jobs together take no longer.
_QUICK_SECONDS = 5


class Plan:
    """Everything that one run can build."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.folder = config.run.results / config.run.scale
        run = self._run = Run(self.folder, config.run.seed, _styles(config.run.style))

        self.papers = [self._paper(name) for name in config.papers]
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

    def _paper(self, name: str) -> Paper:
        folder = self.config.folders[name]
        run = replace(self._run, search=str(folder.own.parent)) if folder.own else self._run
        paper = Paper(name, run, self.config.papers[name], self.config.run.seeds)
        folder.declare(paper, paper.settings)
        if folder.own and not paper.card:
            raise InputError(f"{name}: its function declare must end with paper.close().")
        return paper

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
        return {job}.union(*map(self.chain_to, self._read_by(job)))

    def _read_by(self, job: Job) -> set[Job]:
        return {self.producers[path] for path in job.inputs if path in self.producers}

    @cached_property
    def priorities(self) -> dict[Job, int]:
        """Of the jobs that are ready, those with the highest number start first.

        Whatever can be drawn is drawn at once. Next come the mocks and fits of the quick figures,
        so that pictures appear from the start, then those of the others, and last the ensembles
        and the calibration. Within each group the longest chain of jobs starts first, since it
        would else end the run with one core at work.
        """
        groups = dict.fromkeys(self.jobs, 0)
        for exhibit in self.exhibits:
            chain = self.chain_to(exhibit)
            group = 2 if sum(job.seconds for job in chain) <= _QUICK_SECONDS else 1
            groups |= {job: max(groups[job], group) for job in chain}
        groups |= {job: 3 for job in self.jobs if job.stage in _DRAWING}
        after: dict[Job, float] = dict.fromkeys(self.jobs, 0)
        for job in reversed(self.jobs):
            for before in self._read_by(job):
                after[before] = max(after[before], job.seconds + after[job])

        def urgency(job: Job) -> tuple[int, float]:
            return groups[job], job.seconds + after[job]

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
            run=self._run,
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
