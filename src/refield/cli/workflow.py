"""``refield workflow``."""

import hashlib
import json
import os
import sys
from pathlib import Path

import typer

from refield.support.errors import InputError
from refield.support.files import write_text
from refield.workflow import snakefile

CONTEXT = {"allow_extra_args": True, "ignore_unknown_options": True}
_CONFIG_FLAGS = ("--configfile", "--configfiles")
# As ``python -m snakemake``, whose start the garbage collector would slow by a third.
_SNAKEMAKE = """
import sys
from refield.support import start_up
start_up.begin()
from snakemake.cli import main
start_up.end()
sys.argv[0] = "snakemake"
main()
"""


def command(context: typer.Context) -> None:
    """Run the packaged Snakemake workflow in the current folder.

    All arguments go to Snakemake, as in: refield workflow --cores 8 --config scale=smoke
    """
    arguments = snakemake_arguments(context.args)
    # Snakemake takes this process's place, and so gets Ctrl-C and sets the exit code itself.
    os.execv(sys.executable, [sys.executable, "-c", _SNAKEMAKE, *arguments])


def snakemake_arguments(arguments: list[str]) -> list[str]:
    """The user's arguments with our Snakefile, and with config files checked and made plain."""
    passed = ["--snakefile", str(snakefile())]
    in_configs = False
    for argument in arguments:
        flag, _, value = argument.partition("=")
        if argument.startswith("-"):
            in_configs = argument in _CONFIG_FLAGS
            passed.append(
                f"{flag}={_plain_copy(value)}" if value and flag in _CONFIG_FLAGS else argument
            )
        else:
            passed.append(_plain_copy(argument) if in_configs else argument)
    return passed


def _plain_copy(name: str) -> str:
    """The config as JSON, in the working folder, where the jobs of a cluster can read it too."""
    from refield.io.configs import read_config

    if not Path(name).suffix and not Path(name).exists():
        raise InputError(f"{name}: no such config file. Put targets before --configfile.")
    text = json.dumps(read_config(name), indent=1)
    path = Path(".snakemake", "refield", f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.json")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text)
    except OSError as error:
        raise InputError(
            f"{Path.cwd()}: {error.strerror}. Run in a folder you can write to."
        ) from None
    return str(path.resolve())
