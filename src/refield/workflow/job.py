"""Run one job of the workflow: call its function, store the result, and note what it cost."""

import inspect
import json
import resource
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from refield.io.records import Record, read_record, write_record
from refield.support import start_up
from refield.support.files import write_text
from refield.support.jobs import KINDS
from refield.support.options import load
from refield.support.sampling import named_rng

#: Those of Snakemake's own benchmark files.
_COST_COLUMNS = (
    *("s", "h:m:s", "max_rss", "max_vms", "max_uss", "max_pss"),
    *("io_in", "io_out", "mean_load", "cpu_time"),
)


def run_alone(request: str) -> None:
    """Run a job as all that this process does.

    The first line of the request is the job's description, and the rest a figure's settings.
    """
    description, _, settings = request.partition("\n")
    job, started = json.loads(description), time.monotonic()
    if "search" in job:
        sys.path.insert(0, job["search"])
    if not job["own_code"]:  # It takes the collector to close a file that a user left open.
        start_up.begin()
    load(job["task"])
    if job["kind"] == "data":  # The others end before their garbage matters.
        start_up.end()
    run_job(description, settings)
    _write_cost(Path(job["benchmark"]), time.monotonic() - started)


def run_job(description: str, settings: str = "") -> None:
    """Call the job's function, and store what it returns."""
    job = json.loads(description)
    function, writer = load(job["task"]), KINDS[job["kind"]].writer
    arguments = _typed_arguments(function, job["arguments"])
    if "rng" in inspect.signature(function).parameters:
        arguments["rng"] = named_rng(job["seed"], job["name"])

    if writer is None:
        function(**arguments)
    elif job["kind"] == "figure":
        with load("refield.plots.style:journal_style")(*job["style"]):
            load(writer)(function(**arguments), *job["outputs"], settings=settings)
    else:
        load(writer)(function(**arguments), *job["outputs"])


def write_data(record: Record, path: str) -> None:
    """Store the result of a mock, a fit or an ensemble."""
    write_record(path, record)


def _typed_arguments(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """Open the records, and turn the other values back into the types that `function` declares."""
    hints = get_type_hints(function)
    arguments = {}
    for key, value in given.items():
        text = json.dumps(value)
        if '"$record":' in text:
            arguments[key] = json.loads(text, object_hook=_open_record)
        else:
            arguments[key] = TypeAdapter(hints.get(key, Any)).validate_python(value)
    return arguments


def _open_record(value: dict[str, Any]) -> Any:
    return read_record(value["$record"]) if "$record" in value else value


def _write_cost(path: Path, seconds: float) -> None:
    """Snakemake's ``benchmark:`` would watch the shell, and miss a job in `workers`' forks."""
    used = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    cpu = sum(each.ru_utime + each.ru_stime for each in used)
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    known = {
        "s": f"{seconds:.4f}",
        "h:m:s": str(timedelta(seconds=round(seconds))),
        "max_rss": f"{max(each.ru_maxrss for each in used) / per_megabyte:.2f}",
        "mean_load": f"{100 * cpu / seconds:.2f}",
        "cpu_time": f"{cpu:.2f}",
    }
    rows = _COST_COLUMNS, [known.get(column, "NA") for column in _COST_COLUMNS]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, "".join("\t".join(row) + "\n" for row in rows))
