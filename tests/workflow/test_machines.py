from pathlib import Path

import pytest

import refield as rf
from refield.workflow.config import load_config
from workflows import snakemake

SNAKEFILE = """
import refield
from refield.papers.zaroubi2002 import jobs

def declare_a_long_job(paper, settings):
    paper.mock("text", "refield.support.settings:merged", base=0, changes={"x": "x" * 200_000})

jobs.declare = declare_a_long_job

include: refield.snakefile()

print("Memory:", workflow.global_resources["local_mb"])
"""


def test_a_long_job_runs_into_the_home_within_the_memory_limit(tmp_path):
    (tmp_path / "Snakefile").write_text(SNAKEFILE)
    record = tmp_path / "home/out/smoke/zaroubi2002/data/text.npz"
    config = ["scale=smoke", "papers=zaroubi2002", "results=~/out", "seeds=null"]
    limited = {"HOME": str(tmp_path / "home"), "REFIELD_MEMORY_GB": "2.62144"}
    printed = snakemake(
        tmp_path, record, "-s", "Snakefile", "--config", *config, environment=limited
    )
    assert record.stat().st_size > 200_000
    assert "2000" in printed.partition("Memory:")[2].splitlines()[0]


PROBE = """
import refield

include: refield.snakefile()

rule probe:
    output: touch("done")

onsuccess:
    print("Limited:", workflow.scheduler.job_rate_limiter is not None)
"""


@pytest.mark.parametrize("flags", [[], ["--max-jobs-per-timespan", "50/1s"]], ids=bool)
def test_the_rate_of_jobs_is_limited_only_on_request(flags, tmp_path):
    (tmp_path / "Snakefile").write_text(PROBE)
    config = ["--config", "scale=smoke", "papers=zaroubi2002"]
    printed = snakemake(tmp_path, "done", "-s", "Snakefile", *flags, *config)
    assert printed.partition("Limited:")[2].split()[0] == str(bool(flags))


def test_null_from_the_command_line_is_no_path():
    given = {"results": "null", "real": {"folder": "null"}, "kitaura2010": {"snapshot": "null"}}
    config = load_config(rf.snakefile().parent / "config", given)
    assert config.run.results == Path("results")
    assert config.real.folder is None
    assert config.papers["kitaura2010"].snapshot is None
