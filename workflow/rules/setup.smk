# Check the config, and start the plan to which each paper's file adds its jobs.

from contextlib import contextmanager
from pathlib import Path

from snakemake.exceptions import WorkflowError

from refield.support.errors import InputError
from refield.workflow import snakefile
from refield.workflow.config import load_config
from refield.workflow.locks import clear_stale_locks
from refield.workflow.papers import Paper
from refield.workflow.plan import Plan, Section

# Rule files run among Snakemake's own names. jobs.smk restores any that they have reused.
snakemake_names = dict(globals())


@contextmanager
def plain_errors():
    """Bad input gets its message, and no traceback."""
    try:
        yield
    except InputError as error:
        raise WorkflowError(str(error)) from None


def ask_for_a_sweep(wildcards):
    raise WorkflowError(
        "The config has no block 'sweep'. Give one, as in: snakemake sweep --cores 2 "
        f"--configfile {snakefile().parent / 'config/sweeps/wrong_noise.yaml'}"
    )


with plain_errors():
    plan = Plan(load_config(Path(str(workflow.current_basedir)).parents[1] / "config", config))

if workflow.is_main_process:
    clear_stale_locks()
