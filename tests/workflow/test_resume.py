import os
import re
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from refield.io.records import read_record
from refield.workflow.locks import clear_stale_locks
from workflows import snakemake

SERIES, CATALOGUE = (f"results/smoke/zaroubi2002/data/{n}.npz" for n in ("series", "catalogue"))


def command(*arguments, cores=1, config=()):
    start = [sys.executable, "-m", "refield", "workflow", *arguments, "--cores", str(cores)]
    return [*start, "--config", "scale=smoke", "papers=zaroubi2002", *config]


def run(folder, *arguments, **options):
    return snakemake(folder, *command(*arguments, **options)[4:])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(folder, SERIES, CATALOGUE, cores=8)
    return folder


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL], ids=lambda stop: stop.name)
def test_the_same_command_resumes_a_killed_run(stop, finished, tmp_path):
    process = subprocess.Popen(
        command(SERIES), cwd=tmp_path, stderr=subprocess.DEVNULL, start_new_session=True
    )
    while process.poll() is None and not list(tmp_path.glob("results/smoke/logs/*.log")):
        time.sleep(0.01)
    os.killpg(process.pid, stop)
    assert process.wait() != 0
    if stop == signal.SIGKILL:  # Snakemake had no time to tidy up, so anything may lie there.
        (tmp_path / SERIES).write_text("Half a file")

    run(tmp_path, SERIES)
    resumed = dict(read_record(tmp_path / SERIES))
    np.testing.assert_equal(resumed, dict(read_record(finished / SERIES)))


def test_only_a_changed_parameter_reruns_anything(finished):
    assert "Nothing to be done" in run(finished, SERIES, CATALOGUE, cores=2)
    planned = run(finished, SERIES, CATALOGUE, "-n", config=["zaroubi2002={catalogue: {mocks: 5}}"])
    assert re.findall(r"^ +output: (.*)", planned, re.M) == [CATALOGUE]


@pytest.mark.parametrize(
    "other",
    [f"{os.getppid()}@{socket.gethostname()}", "1@elsewhere", None],
    ids=["alive", "remote", "unknown"],
)
def test_a_lock_stays_unless_its_run_is_known_to_be_dead(other, tmp_path):
    lock, register = tmp_path / "locks" / "0.input.lock", tmp_path / "refield" / "runs"
    lock.parent.mkdir()
    register.mkdir(parents=True)
    lock.touch()
    if other:
        (register / other).touch()
        (register / f"99999999@{socket.gethostname()}").touch()
    clear_stale_locks(tmp_path)
    assert lock.exists()
