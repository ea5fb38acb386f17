"""Run one job of the workflow: ``python -m refield.workflow.job``, given its description."""

import gc
import inspect
import json
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from refield.io.records import read_record, write_record
from refield.support.options import load
from refield.support.sampling import named_rng

#: What stores the result of each other kind of job. A job depends on its own writer alone.
WRITERS = {
    "figure": "refield.plots.style:save_figure",
    "table": "refield.workflow.tables:write_table",
    "rows": "refield.workflow.tables:write_csv",
    "claims": "refield.workflow.scorecard:write_claims",
}


def run_job(description: str) -> None:
    """Call the job's function, and store what it returns."""
    job = json.loads(description)
    function, kind = load(job["task"]), job["kind"]
    arguments = _typed_arguments(function, job["arguments"])
    if "rng" in inspect.signature(function).parameters:
        arguments["rng"] = named_rng(job["seed"], job["name"])

    style = load("refield.plots.style:journal_style") if kind == "figure" else nullcontext
    with style(*job.get("style", ())):
        result = function(**arguments)
        if kind == "data":
            write_record(job["outputs"][0], result)
        elif kind in WRITERS:
            load(WRITERS[kind])(result, *job["outputs"])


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


def _run_alone(description: str) -> None:
    """Most jobs are so short that scanning their imports for garbage takes a seventh of them."""
    job = json.loads(description)
    gc.disable()
    load(job["task"])
    if job["kind"] == "data":  # Its garbage may hold large arrays.
        gc.freeze()
        gc.enable()
    run_job(description)
    gc.freeze()


if __name__ == "__main__":
    _run_alone(sys.argv[1] if sys.argv[1:] else sys.stdin.read())
