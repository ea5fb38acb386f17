# Check the config, and start the plan to which each paper's file adds its jobs.

from pathlib import Path

from snakemake.exceptions import WorkflowError

from refield.support.errors import InputError
from refield.workflow.config import load_config
from refield.workflow.locks import clear_stale_locks
from refield.workflow.plan import Plan

try:
    plan = Plan(load_config(Path(workflow.basedir) / "config", config))
except InputError as error:
    raise WorkflowError(str(error)) from None

if workflow.is_main_process:
    clear_stale_locks()
