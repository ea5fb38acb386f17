"""The ``refield`` command: finds the commands, runs one, and turns failures into exit codes."""

import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated, Any

import typer

from refield.cli.shared.signature import expand_groups
from refield.support.errors import InputError, RefieldError, RefieldWarning
from refield.support.version import __version__

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_NOT_COMMANDS = ("main", "shared")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("always", RefieldWarning)
        warnings.showwarning = _warning_printer()
        try:
            _application()(arguments, prog_name="refield")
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


def _application() -> typer.Typer:
    app = _group("refield.cli")

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=_print_version, help="Show the version.")
        ] = False,
    ) -> None:
        """Reconstruct cosmological fields from noisy, masked data."""

    return app


def _group(package: str) -> typer.Typer:
    """The commands of a package. A subpackage is one if it has ``command.py``, else a group."""
    parent = import_module(package)
    app = typer.Typer(
        help=None if package == "refield.cli" else parent.__doc__,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for found in pkgutil.iter_modules(parent.__path__):
        if found.name in _NOT_COMMANDS or found.name.startswith("_"):
            continue
        name, path = found.name.replace("_", "-"), f"{package}.{found.name}"
        try:
            if found.ispkg and find_spec(f"{path}.command"):
                path += ".command"
            elif found.ispkg:
                app.add_typer(_group(path), name=name)
                continue
            module = import_module(path)
            command, settings = expand_groups(module.command), getattr(module, "SETTINGS", {})
            _check(command)
        except Exception as error:  # One broken command must not take the others with it.
            command, settings = _broken(error), {"context_settings": _PASS_THROUGH}
        app.command(name, **settings)(command)
    return app


_PASS_THROUGH = {"allow_extra_args": True, "ignore_unknown_options": True}


def _check(command: Callable[..., None]) -> None:
    """typer inspects a signature only as it builds the whole tree, so build this one alone."""
    trial = typer.Typer(add_completion=False)
    trial.command()(command)
    typer.main.get_command(trial)


def _broken(error: Exception) -> Callable[[], None]:
    def command() -> None:
        raise error

    command.__doc__ = f"Cannot be loaded: {error!r}"
    return command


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
