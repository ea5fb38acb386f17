"""What the rules in ``workflow/rules/`` ask of the plan: each job's files, settings and needs."""

import atexit
import logging
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NoReturn

import yaml

from refield.studies.jobs import forget_points
from refield.support.errors import InputError
from refield.support.jobs import Job, Section
from refield.support.memory import memory_limit
from refield.support.threads import available_cores
from refield.workflow import snakefile
from refield.workflow.config import SCALES, load_config
from refield.workflow.locks import clear_stale_locks
from refield.workflow.paper_folders import paper_names
from refield.workflow.plan import Plan
from refield.workflow.progress import Progress
from refield.workflow.workers import start_server

#: The shell command of every job. Its own printf has no limit on the length of an argument.
RUN_JOB = (
    "printf '%s\\n%s' {params.job:q} {params.settings:q}"
    " | {params.python:q} -m refield.workflow.workers > {log:q} 2>&1"
    " || {{ tail -n 20 {log:q} >&2; exit 1; }}"
)
# The most that a job may need to stay on a cluster's login node.
_LOGIN_NODE_MB = 1000
# The server takes as long to start as three jobs do.
_JOBS_FOR_A_SERVER = 4
_NOTHING = "(?!)"


def stop(message: object) -> NoReturn:
    """End the run. To an exception, Snakemake would add a traceback."""
    sys.exit(f"Error: {message}")


class Rules:
    """One run of the workflow. `workflow` and `config` are Snakemake's objects of those names."""

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self.workflow, self._configs = workflow, snakefile().parent / "config"
        try:
            with warnings.catch_warnings(record=True) as caught:
                self.plan = Plan(load_config(self._configs, config))
            machine_mb = int(0.8 * memory_limit(free=False) / 2**20)
        except InputError as error:
            stop(error)
        # Whatever --cores says, run no more at once than this machine has cores and memory for.
        if "cpus" not in workflow.global_resources:
            workflow.register_resource("cpus", available_cores())
        if "mem_mb" not in workflow.global_resources:
            workflow.register_resource("local_mb", machine_mb)
        if workflow.is_main_process:
            clear_stale_locks()
            for each in caught:
                print(f"Warning: {each.message}", file=sys.stderr)
        self._ending = ""

    def stage(self, name: str, *, sweep: bool = False) -> "Stage":
        """The jobs of one rule. A sweep's have rules of their own, since they have no scale."""
        jobs = [job for job in self.plan.jobs if job.stage == name]
        return Stage(self, [job for job in jobs if (job in self.plan.sweep.jobs) == sweep])

    def target(self, files: list[str], ending: str) -> Callable[[Any], list[str]]:
        """The input of a target. A run that builds it ends by saying where to look."""

        def wanted(wildcards: Any) -> list[str]:
            self._ending = ending
            return files

        return wanted

    def report_target(self) -> Callable[[Any], list[str]]:
        """The input of the default target."""
        return self.target(self.plan.report.outputs, f"The report is {self.plan.report.outputs[0]}")

    def section_target(self, section: Section) -> Callable[[Any], list[str]]:
        """The input of a paper's target, or of a study's."""
        return self.target(section.products, f"The results are in {section.folder}")

    def sweep_target(self, wildcards: Any) -> list[str]:
        """The input of the target ``sweep``."""
        if not self.plan.config.sweep:
            stop(
                "The config has no block 'sweep'. Give one, as in: snakemake sweep --cores 2 "
                f"--configfile {self._configs / 'sweeps/wrong_noise.yaml'}"
            )
        return self.section_target(self.plan.sweep)(wildcards)

    @property
    def files_of_other_runs(self) -> str:
        """A pattern for the files below ``results`` that need another scale, or other papers."""
        own = [Path(path) for path in self.plan.producers]
        inside = [x.relative_to(self.plan.folder) for x in own if self.plan.folder in x.parents]
        others = "|".join(scale for scale in SCALES if scale != self.plan.config.run.scale)
        left_out = "|".join(set(paper_names(self._configs)) - set(self.plan.config.papers))
        return (
            f"(?:{others})/(?:{'|'.join(re.escape(str(path)) for path in inside)})|"
            f"(?:{'|'.join(SCALES)})/(?:{left_out or _NOTHING})/(?:data|figures|tables|claims)/.+"
        )

    def refuse(self, wildcards: Any) -> str:
        """Say which config makes such a file."""
        path, run = self.plan.config.run.results / wildcards.file, self.plan.config.run
        if path.exists() and path not in map(Path, self.workflow.dag_settings.targets):
            # A user's rule reads it. An input that cannot exist makes Snakemake take it as it is.
            return str(path / "made by another run")
        scale, paper, *_ = Path(wildcards.file).parts
        needed = [f"scale={scale}"] if scale != run.scale else []
        if paper in paper_names(self._configs) and paper not in run.papers:
            needed.append(f"papers={paper}")
        stop(
            f"{path} is not part of this run, which has the scale '{run.scale}' and the papers "
            f"{', '.join(run.papers)}. To make it, give: --config {' '.join(needed)}"
        )

    def start(self) -> None:
        """What a run does once it knows its jobs."""
        workflow, dag = self.workflow, self.workflow.dag
        if not workflow.is_main_process:
            return
        ours = {
            each: self.plan.producers[each.output[0]]
            for each in dag.needrun_jobs()
            if each.output and each.output[0] in self.plan.producers
        }
        forget_points(job for each, job in ours.items() if dag.reason(each).forced)
        if workflow.local_exec and not self.in_conda and len(ours) >= _JOBS_FOR_A_SERVER:
            start_server()

        logger = logging.getLogger("snakemake.logging")
        at_once = min(workflow.cores, available_cores()) if workflow.local_exec else workflow.nodes
        numbered = {dag.jobid(each): job for each, job in ours.items()}
        logger.addHandler(Progress(numbered, at_once or 1, logger.info))

        # Under a limit on the rate of jobs, each finished job makes Snakemake plan once more every
        # second, for the rest of the run. No option lifts its default limit of 100 a second.
        rate = workflow.scheduling_settings.max_jobs_per_timespan
        if rate and (rate.max_jobs, rate.timespan) == (100, 1):
            workflow.scheduler.job_rate_limiter = None

    def finish(self) -> None:
        """Say where the results are, after all that Snakemake still has to say."""
        if not (self._ending and self.workflow.is_main_process):
            return
        lines, record = [self._ending], self.plan.sweep.folder / "sweep.yaml"
        if self._ending.endswith(str(record.parent)) and record.exists():
            found = yaml.safe_load(record.read_bytes())["warnings"]
            lines[:0] = [f"Warning: {message}" for message in found]
        atexit.register(print, *lines, sep="\n", file=sys.stderr)

    @cached_property
    def in_conda(self) -> bool:
        """Whether the jobs run in the environment of ``workflow/environment.yaml``."""
        methods = self.workflow.deployment_settings.deployment_method
        return any(method.name == "CONDA" for method in methods)

    def pass_on_flags(self, job: Job) -> None:
        """Let the flags that force or omit a job's named target act on the job itself."""
        given, dag = self.workflow.dag_settings, self.workflow.dag
        if job.name in given.forcerun or (given.forcetargets and job.name in given.targets):
            dag.forcefiles.update(job.outputs)
        if job.name in given.omit_from:
            dag.omitfiles.update(job.outputs)


class Stage:
    """The jobs of one rule. Its methods are Snakemake's functions of the wildcards."""

    def __init__(self, rules: Rules, jobs: list[Job]) -> None:
        self._rules, self._plan, self._jobs = rules, rules.plan, jobs
        self._sections = {job: x for x in self._plan.sections for job in x.jobs}
        self._named: dict[str, list[Job]] = defaultdict(list)
        for job in jobs:
            self._named[job.stem].append(job)

    def job(self, wildcards: Any) -> Job:
        """The one that has this name and paper. A rule with one job or one paper needs neither."""
        jobs = self._named[name] if (name := wildcards.get("name")) else self._jobs
        return next(
            job for job in jobs if len(jobs) == 1 or self._sections[job].name == wildcards.paper
        )

    @property
    def names(self) -> str:
        """A pattern for the wildcard ``name``.

        Mocks, fits and ensembles share a folder, and one paper's mock may have the name of
        another's fit. So each name matches only behind its own paper's folder.
        """
        folders = {job: "/".join(Path(job.outputs[0]).parts[-3:-1]) for job in self._jobs}
        names = (f"(?<={re.escape(folders[job])}/){re.escape(job.stem)}" for job in self._jobs)
        return "|".join(names) or _NOTHING

    @cached_property
    def light(self) -> bool:
        """Whether all its jobs may stay on a cluster's login node, where they need not queue."""
        drawing = all(job.kind not in ("data", "files") for job in self._jobs)
        return drawing and all(job.memory_mb <= _LOGIN_NODE_MB for job in self._jobs)

    def inputs(self, wildcards: Any) -> list[str]:
        """The records and other files that the job reads."""
        self._rules.pass_on_flags(job := self.job(wildcards))
        return job.inputs

    def priority(self, wildcards: Any) -> int:
        """Its place in the order of `Plan.priorities`."""
        return self._plan.priorities[self.job(wildcards)]

    def title(self, wildcards: Any) -> str:
        """That of the job's paper, for the categories of ``snakemake --report``."""
        return self._sections[self.job(wildcards)].title

    @property
    def params(self) -> dict[str, Any]:
        """Snakemake reruns a job whose description has changed.

        It does not watch a parameter whose function takes `output`. So a new caption, or a
        setting that does not reach a figure, draws nothing again.
        """

        @cache
        def settings_of(job: Job) -> str:
            if job.kind != "figure":
                return ""
            return self._plan.config.settings_of(self._sections[job].name, job.name)

        def settings(wildcards: Any, output: Any) -> str:
            return settings_of(self.job(wildcards))

        def caption(wildcards: Any, output: Any) -> str:
            # These characters are markup in reStructuredText.
            return re.sub(r"([\\*_|`])", r"\\\1", self.job(wildcards).caption)

        return {
            "python": "python" if self._rules.in_conda else sys.executable,
            "job": lambda wildcards: self.job(wildcards).description,
            "settings": settings,
            "caption": caption,
        }

    def threads(self, wildcards: Any, input: Any, attempt: int) -> int:
        """One, unless ``--set-threads`` names the job."""
        given = self._rules.workflow.resource_settings.overwrite_threads
        count = _evaluated(given.get(self.job(wildcards).name, 1), wildcards, input, attempt, 1)
        return min(count, available_cores()) if self._runs_here() else count

    @property
    def resources(self) -> dict[str, Callable[..., Any]]:
        """Cores, memory and time, and whatever ``--set-resources`` gives to a job by its name."""
        given = self._rules.workflow.resource_settings.overwrite_resources
        keys = {"cpus", "local_mb", "mem_mb", "runtime"}
        keys |= {key for job in self._jobs for key in given.get(job.name, {})}
        return {key: partial(self._resource, key) for key in sorted(keys)}

    def _resource(self, key: str, wildcards: Any, input: Any, attempt: int, threads: int) -> Any:
        job, settings = self.job(wildcards), self._rules.workflow.resource_settings
        # A profile that retries gives each attempt twice as much.
        factor = 2 ** (attempt - 1)
        own = {
            # A cluster's jobs take no share of this machine.
            "cpus": threads if self._runs_here() else 0,
            "local_mb": int(job.memory_mb) if self._runs_here() else 0,
            "mem_mb": factor * int(job.memory_mb),
            "runtime": factor * (job.minutes or 10 + int(job.seconds / 6)),
        }
        for values in (settings.overwrite_resources.get(job.name), own, settings.default_resources):
            if values and key in values:
                return _evaluated(values[key], wildcards, input, attempt, threads)
        return None

    def _runs_here(self) -> bool:
        workflow = self._rules.workflow
        return workflow.is_main_process and (workflow.local_exec or self.light)


def _evaluated(value: Any, wildcards: Any, input: Any, attempt: int, threads: int) -> Any:
    """A resource from the command line may be an expression, such as ``2000*attempt``."""
    if not hasattr(value, "evaluate"):
        return value
    known = {"input": input, "attempt": attempt, "threads": threads}
    return value.evaluate(wildcards, **known, rulename="", async_run=None).value
