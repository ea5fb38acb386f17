"""Snakemake's lock outlives a run that is killed outright. This lets the next run remove it."""

import atexit
import os
import shutil
import socket
from contextlib import suppress
from pathlib import Path

import psutil


def clear_stale_locks(state: Path = Path(".snakemake")) -> None:
    """Sign this run in, and unlock the folder if all runs that never signed out are dead.

    A run on another host cannot be looked at, and so counts as alive.
    """
    register = state / "refield" / "runs"
    register.mkdir(parents=True, exist_ok=True)
    own = register / f"{os.getpid()}@{socket.gethostname()}"
    # An entry under this process's own number is that of an earlier process.
    entries = list(register.iterdir())
    dead = [entry for entry in entries if entry == own or _has_ended(entry)]
    if dead and dead == entries:
        shutil.rmtree(state / "locks", ignore_errors=True)
        (state / "locks").mkdir(exist_ok=True)
        for entry in dead:
            entry.unlink(missing_ok=True)
    own.touch()
    atexit.register(own.unlink, missing_ok=True)


def _has_ended(entry: Path) -> bool:
    number, _, host = entry.name.partition("@")
    if host != socket.gethostname():
        return False
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(number)).status() == psutil.STATUS_ZOMBIE
    return True
