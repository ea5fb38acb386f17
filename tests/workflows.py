"""Running Snakemake in a fork of a process that has loaded it, which saves 2 s a call."""

import atexit
import gc
import multiprocessing
import os
import sys
import tempfile

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["snakemake.cli", "snakemake.report.html_reporter", "pydantic.main"])


def snakemake(folder, *arguments, code=0, environment=None):
    """Do as ``refield workflow ARGUMENTS`` would in `folder`, and return all that it prints."""
    words = [str(each) for each in arguments]
    if "--cores" not in words:
        words += ["--cores", "1"]
    with tempfile.NamedTemporaryFile("r") as log:
        given = (folder, words, os.environ | (environment or {}), log.name)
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
    os.environ.update(environment)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    sys.argv[1:] = snakemake_arguments(words)
    try:
        main()
    finally:  # A fork ends without them.
        atexit._run_exitfuncs()
