"""Jobs that the server of workers forks end as those in a process of their own do."""

import json
import os
import subprocess
import sys
import time

import psutil
import pytest

from refield.io.records import read_record

TASKS = """
import os, pathlib, signal, time

LOG = open("log.txt", "w")

def report():
    print("Said.")
    LOG.write("Left open.")
    return {"process": os.getpid(), "given": os.environ["GIVEN"]}

def fail():
    raise ValueError("No good.")

def crash():
    os.kill(os.getpid(), signal.SIGKILL)

def wait():
    pathlib.Path("starting").write_text(str(os.getpid()))
    os.rename("starting", "waiting")
    time.sleep(60)
"""
SERVE = """
import os
from refield.workflow.workers import start_server

start_server()
print(os.environ["REFIELD_WORKERS"], flush=True)
input()
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the server")


@pytest.fixture(scope="module")
def submit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    (folder / "tasks.py").write_text(TASKS)
    pipes = {"cwd": folder, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    owner = subprocess.Popen([sys.executable, "-c", SERVE], **pipes)
    address = owner.stdout.readline().strip()

    def submit(task, **environment):
        job = {
            "name": task,
            "own_code": True,
            "kind": "data",
            "task": f"tasks:{task}",
            "arguments": {},
        }
        job |= {"outputs": [f"{task}.npz"], "benchmark": f"{task}.tsv"}
        usual = {"REFIELD_WORKERS": address, "OMP_NUM_THREADS": "1", "GIVEN": "late"}
        client = subprocess.Popen(
            [sys.executable, "-m", "refield.workflow.workers"],
            env=os.environ | usual | environment,
            stderr=subprocess.STDOUT,
            **pipes,
        )
        with client.stdin:
            client.stdin.write(json.dumps(job))
        return client

    submit.folder = folder
    yield submit
    (server,) = psutil.Process(owner.pid).children()
    owner.communicate("\n")
    assert not server.is_running() and not os.path.exists(address)  # noqa: PTH110


@pytest.mark.parametrize(
    ("environment", "forked"),
    [({}, True), ({"OMP_NUM_THREADS": "2"}, False), ({"REFIELD_WORKERS": "gone"}, False)],
    ids=["served", "threads", "no server"],
)
def test_a_job_has_its_clients_environment_and_output(submit, environment, forked):
    client = submit("report", **environment)
    assert (client.stdout.read(), client.wait()) == ("Said.\n", 0)
    record = read_record(submit.folder / "report.npz")
    assert record["given"] == "late"
    assert (submit.folder / "log.txt").read_text() == "Left open."
    assert (record["process"] != client.pid) == forked


@pytest.mark.parametrize(
    ("task", "code", "said"), [("fail", 1, "No good."), ("crash", 137, "KILL")]
)
def test_a_failure_reaches_the_client(submit, task, code, said):
    client = submit(task)
    assert said in client.stdout.read()
    assert client.wait() == code


def test_a_job_ends_with_its_client(submit):
    client, sign = submit("wait"), submit.folder / "waiting"
    while not sign.exists() and client.poll() is None:
        time.sleep(0.02)
    job = psutil.Process(int(sign.read_text()))
    client.kill()
    client.wait()
    job.wait(timeout=20)
    assert not job.is_running()
