"""The jobs that the papers declare, and the order in which they start."""

import inspect
import logging
import subprocess
import sys
from types import SimpleNamespace

import pytest
from snakemake_interface_logger_plugins.common import LogEvent

from refield.support.options import load
from refield.workflow.config import load_config
from refield.workflow.plan import Plan
from refield.workflow.progress import Progress
from verdicts import ROOT


@pytest.fixture(scope="module")
def plan():
    return Plan(load_config(ROOT / "config", {}))


def test_every_job_gives_its_function_the_arguments_that_it_takes(plan):
    for job in plan.jobs:
        signature = inspect.signature(load(job.task))
        signature.bind(**job.arguments, **dict.fromkeys({"rng"} & set(signature.parameters)))
        assert job.kind not in ("figure", "table") or job.caption, job.name


def test_planning_loads_no_heavy_library():
    code = """if True:
        import pathlib, sys
        from refield.workflow.config import load_config
        from refield.workflow.plan import Plan
        Plan(load_config(pathlib.Path("config"), {}))
        print(*{"astropy", "matplotlib", "numba", "pandas", "scipy"} & set(sys.modules))
    """
    assert not subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()


def test_the_target_figures_has_all_but_the_charts_of_verdicts(plan):
    drawn = {job for paper in plan.papers for job in paper.jobs if job.kind in ("figure", "table")}
    assert {job.stem for job in drawn - set(plan.exhibits)} == {"verdicts"}
    stages = {job.stage for each in plan.exhibits for job in plan.chain_to(each)}
    assert stages == {"mock", "fit", "figure", "table"}


def test_quick_figures_go_first_then_the_longest_chains_and_the_ensembles_last(plan):
    needed = set().union(*map(plan.chain_to, plan.exhibits))
    later = [job for job in plan.jobs if job.stage in ("ensemble", "batch")]
    assert min(map(plan.priorities.get, needed)) > max(map(plan.priorities.get, later))
    later.sort(key=plan.priorities.get)
    assert later[-1].seconds > 10 * later[0].seconds

    ready = sorted((job for job in needed if not job.inputs), key=plan.priorities.get, reverse=True)
    names = [job.name for job in ready if job.kind == "data"]
    order = [
        "zaroubi2002_data_series",
        "kitaura2010_data_truth_gravity",
        "selig2015_data_detection",
    ]
    assert sorted(order, key=names.index) == order


def test_progress_weighs_jobs_by_their_time_and_learns_the_pace():
    said, now = [], 0
    jobs = {n: SimpleNamespace(seconds=seconds) for n, seconds in enumerate([600, 600, 1200, 1])}
    progress = Progress(jobs, 1, said.append, lambda: now)

    def tell(event, **more):
        progress.emit(logging.makeLogRecord({"event": event, **more}))

    tell(LogEvent.JOB_STARTED, jobs=[0])
    now = 1200  # This machine takes twice as long as was guessed.
    tell(LogEvent.JOB_FINISHED, job_id=0)
    tell(LogEvent.PROGRESS)
    assert said == ["25% of the work is done after 20 min; about 57 min left."]
