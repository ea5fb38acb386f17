"""The ``refield`` command: runs one of its commands, and turns failures into exit codes."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from refield.cli import commands, workflow
from refield.support import start_up
from refield.support.errors import InputError, RefieldError, RefieldWarning
from refield.support.options import load
from refield.support.version import __version__

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    if arguments is None:  # This process is the command, and nothing else.
        start_up.begin()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("always", RefieldWarning)
        warnings.showwarning = _warning_printer()
        try:
            _application(arguments)(arguments, prog_name="refield")
        except SystemExit as stop:
            return int(stop.code or 0)
        except KeyboardInterrupt:
            return INTERRUPTED
        except InputError as error:
            return _fail(str(error), BAD_INPUT)
        except MemoryError as error:
            return _fail(f"Out of memory. {error} Use a smaller map or grid.", BAD_INPUT)
        except RefieldError as error:
            return _fail(f"{error} Nothing was written.", NOT_CONVERGED)
    return 0


def _application(arguments: list[str]) -> typer.Typer:
    """Only the command that is asked for is built, so that it does not wait for the others."""
    words = [word for word in arguments if not word.startswith("-")]
    app = _group("Reconstruct cosmological fields from noisy, masked data.")

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=_print_version, help="Show the version.")
        ] = False,
    ) -> None:
        """The flags that come before a command."""

    for name, command in commands.COMMANDS.items():
        built = commands.build(name) if words[:1] == [name] else _unbuilt
        app.command(name, **_help(command.summary))(built)
    app.command("workflow", context_settings=workflow.CONTEXT)(workflow.command)
    mocks = _group("Simulate data for the other commands, with their truth.")
    app.add_typer(mocks, name="mock")
    kinds = load("refield.scenarios.registry:MOCKS") if words[:1] == ["mock"] else {}
    for kind, entry in sorted(kinds.items()):
        if words[:2] == ["mock", kind]:
            built, text = load("refield.cli.mock:build")(kind)
        else:
            built, text = _unbuilt, entry.summary
        mocks.command(kind, **_help(text))(built)
    return app


def _group(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def _help(text: str) -> dict[str, Any]:
    """Without a short help of its own, a command's line in the list would be cut off."""
    return {"help": text, "short_help": text.partition("\n")[0]}


def _unbuilt() -> None:
    raise InputError("Name the command first, and its options after it.")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"refield {__version__}")
        raise typer.Exit


def _warning_printer() -> Callable[..., None]:
    shown: set[str] = set()

    def show(message: Warning | str, *where: Any) -> None:
        text = " ".join(str(message).split())
        if text not in shown:
            shown.add(text)
            print(f"Warning: {text}", file=sys.stderr)

    return show


def _fail(message: str, code: int) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return code
