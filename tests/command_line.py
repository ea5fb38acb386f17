"""Running the command line inside the test's own process."""

import io
import re
import shlex
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

from refield.cli.main import main


@dataclass(frozen=True)
class Outcome:
    out: str
    err: str

    @property
    def next_command(self) -> list[str]:
        """The arguments of the command that a mock suggests."""
        return shlex.split(self.out.partition("Next: refield ")[2])


def refield(*arguments: object, code: int = 0) -> Outcome:
    """Run ``refield ARGUMENTS``, and check its exit code. Warnings are in `err`."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        exit_code = main([str(argument) for argument in arguments])
    assert exit_code == code, f"exit {exit_code}\n{out.getvalue()}{err.getvalue()}"
    # Whether a notice of long work appears depends on the machine's load.
    warned = re.sub(r"^Working on the .* will take about .*\n", "", err.getvalue(), flags=re.M)
    return Outcome(out.getvalue(), warned)
