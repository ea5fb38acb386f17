"""Running Snakemake and its jobs in forks of processes that have loaded them, which is quick."""

import atexit
import gc
import multiprocessing
import os
import sys
import tempfile
from functools import cache

from refield.workflow.workers import start_server

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["snakemake.cli", "snakemake.report.html_reporter", "pydantic.main"])


@cache
def _shared_workers():
    start_server()
    name = "REFIELD_WORKERS"
    return {name: os.environ.pop(name)} if name in os.environ else {}


def snakemake(folder, *arguments, code=0, environment=None, alone=False):
    """Do as ``refield workflow ARGUMENTS`` would in `folder`, and return all that it prints.

    Unless it runs `alone`, its jobs go to a server that all tests share.
    """
    shared = {} if alone or {"-n", "--dry-run"} & set(arguments) else _shared_workers()
    words = [str(each) for each in arguments]
    if "--cores" not in words:
        words += ["--cores", "1"]
    with tempfile.NamedTemporaryFile("r") as log:
        given = (folder, words, os.environ | shared | (environment or {}), log.name)
        (process := _FORKS.Process(target=_run, args=given)).start()
        process.join()
        printed = log.read()
    assert process.exitcode == code, printed
    return printed


def _run(folder, words, environment, log):
    from snakemake.cli import main

    from refield.cli.workflow import snakemake_arguments

    gc.disable()
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    os.environ.clear()
    os.environ.update(environment)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    sys.argv[1:] = snakemake_arguments(words)
    try:
        main()
    finally:  # A fork ends without them.
        atexit._run_exitfuncs()
