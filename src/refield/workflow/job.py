"""Run one job of the workflow: ``python -m refield.workflow.job DESCRIPTION``."""

import inspect
import json
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from refield.io.records import read_record, write_record
from refield.support.seeds import named_rng


def run_job(description: str) -> None:
    """Call the job's function, and store what it returns."""
    job = json.loads(description)
    module, _, name = job["task"].partition(":")
    function = getattr(import_module(module), name)
    arguments = _typed_arguments(function, job["arguments"])
    if "rng" in inspect.signature(function).parameters:
        arguments["rng"] = named_rng(job["seed"], job["name"])

    if job["kind"] == "figure":
        from refield.plots.style import journal_style, save_figure

        with journal_style():
            save_figure(function(**arguments), *job["outputs"])
        return
    result = function(**arguments)
    if job["kind"] == "data":
        write_record(job["outputs"][0], result)
    elif job["kind"] == "table":
        from refield.workflow.tables import write_table

        write_table(result, *job["outputs"])
    elif job["kind"] == "rows":
        from refield.workflow.tables import write_csv

        write_csv(result, job["outputs"][0])
    elif job["kind"] == "claims":
        from refield.workflow.scorecard import write_claims

        write_claims(result, job["outputs"][0])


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


if __name__ == "__main__":
    run_job(sys.argv[1])
