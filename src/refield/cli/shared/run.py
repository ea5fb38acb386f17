"""One run of a command: its common options, its seed, its summary and its files."""

import errno
import json
import os
import secrets
import shlex
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from refield.cli.shared.outputs import Outputs
from refield.support.errors import InputError
from refield.support.progress import show_progress
from refield.support.threads import set_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from refield.io.geometry import Geometry
    from refield.io.results import Columns, Header, Units
    from refield.solvers.result import Convergence
    from refield.support.arrays import Array

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass
class Run:
    """The options of every command, and the way in which it reports and writes.

    A command first names its files (`output`, `side_file`, `folder`), then works, then writes.
    The files appear together when it returns, or not at all.
    """

    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="PATH", help="The result; for a mock, its folder."),
    ] = None
    seed: Annotated[
        int | None,
        Option("--seed", metavar="N", min=0, help="By default a new one, which is recorded."),
    ] = None
    threads: Annotated[
        int | None, Option("--threads", metavar="N", min=1, help="By default all cores.")
    ] = None
    quiet: Annotated[bool, Option("--quiet", help="Print warnings and errors alone.")] = False
    overwrite: Annotated[bool, Option("--overwrite", help="Replace existing results.")] = False
    no_plot: Annotated[bool, Option("--no-plot", help="Draw no quick-look PNG.")] = False

    @contextmanager
    def started(self, module: str, options: Mapping[str, Any]) -> Iterator[None]:
        """The context in which the command of `module` runs."""
        if self.threads:
            set_threads(self.threads)
        show_progress(not self.quiet)
        import numpy as np

        self.seed = secrets.randbelow(2**31) if self.seed is None else self.seed
        command = " ".join(module.removesuffix(".command").split(".")[2:]).replace("_", "-")
        # A fit that is given its mock's seed must not draw that mock again.
        is_mock = command.startswith("mock")
        self.rng = np.random.default_rng(self.seed if is_mock else [self.seed, 1])
        given = {key: value for key, value in options.items() if value is not None}
        self._header = {
            "COMMAND": command,
            "OPTIONS": json.dumps(given, default=str),
            "SEED": self.seed,
        }
        inputs = _files_named([value for key, value in given.items() if key != "out"])
        self._outputs = Outputs(inputs, overwrite=self.overwrite)
        self._next_command = ""
        try:
            with _stopping_cleanly():
                yield
                written = self._outputs.commit()
        finally:
            self._outputs.discard()
            show_progress(True)
        self.say(f"Wrote {', '.join(map(str, written))} (seed {self.seed})")
        if self._next_command:
            self.say(f"Next: {self._next_command}")

    def output(self, default: str) -> Path:
        """The checked path of the result, from ``--out`` or else `default`."""
        from refield.io.results import FITS_ENDINGS

        path = (self.out or Path(default)).expanduser()
        endings = FITS_ENDINGS if default.endswith(".fits") else (".ecsv", ".csv", *FITS_ENDINGS)
        self._outputs.claim(path)
        ending = next((each for each in endings if path.name.lower().endswith(each)), "")
        if path.suffix and not ending:
            raise InputError(f"--out {path}: the name must end in {' or '.join(endings[:2])}.")
        self._stem = str(path)[: len(str(path)) - len(ending)]
        self._picture = None if self.no_plot else self.side_file(".png")
        return path

    def side_file(self, ending: str) -> Path:
        """The checked path of a file beside the result, whose name it shares up to `ending`."""
        return self._outputs.claim(Path(self._stem + ending))

    def folder(self, default: str, names: Sequence[str]) -> dict[str, Path]:
        """The checked paths of files in the folder ``--out``, or else `default`."""
        folder = (self.out or Path(default)).expanduser()
        self._outputs.make_folder(folder)
        paths = {name: self._outputs.claim(folder / name) for name in names}
        self._picture = None if self.no_plot else self._outputs.claim(folder / "mock.png")
        return paths

    def say(self, line: str) -> None:
        """Print a line of the summary."""
        if not self.quiet:
            try:
                print(line, flush=True)
            except BrokenPipeError:  # A reader such as head has left; the results still matter.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def suggest(self, *arguments: object) -> None:
        """End the summary with the refield command that reads what this one wrote."""
        self._next_command = shlex.join(["refield", *map(str, arguments)])

    def stage(self, path: Path) -> Path:
        """The temporary file to write in place of `path`."""
        return self._outputs.stage(path)

    def write_maps(
        self,
        path: Path,
        maps: Mapping[str, "Array"],
        geometry: "Geometry",
        *,
        units: "Units" = None,
        tables: Mapping[str, "Columns"] | None = None,
        header: "Header | None" = None,
        convergence: "Convergence | None" = None,
        goodness: object = None,
    ) -> None:
        """Write a FITS file; `convergence` and `goodness` go into its header and the summary."""
        from refield.io.results import write_maps

        header = self._record(header, convergence, goodness)
        with self._writing(path) as temporary:
            write_maps(temporary, maps, geometry, units=units, tables=tables, header=header)

    def write_table(
        self,
        path: Path,
        columns: "Columns",
        *,
        units: "Units" = None,
        header: "Header | None" = None,
        convergence: "Convergence | None" = None,
        goodness: object = None,
    ) -> None:
        """As `write_maps`, for a table."""
        from refield.io.results import write_table

        header = self._record(header, convergence, goodness)
        with self._writing(path) as temporary:
            write_table(temporary, columns, units=units, header=header)

    def write_spectrum(self, path: Path, k: "Array", power: Any, **options: Any) -> None:
        """Write a spectrum table, with the options of `refield.io.results.write_spectrum`."""
        from refield.io.results import write_spectrum

        with self._writing(path) as temporary:
            write_spectrum(temporary, k, power, **options)

    def plot(self, draw: Callable[[], "Figure"]) -> None:
        """Draw the quick-look picture, unless ``--no-plot`` was given."""
        if self._picture is not None:
            from refield.plots.style import journal_style, save_figure

            with journal_style(), self._writing(self._picture) as temporary:
                save_figure(draw(), temporary)

    @contextmanager
    def _writing(self, path: Path) -> Iterator[Path]:
        try:
            yield self.stage(path)
        except OSError as error:
            raise InputError(
                f"{path}: it could not be written ({error.strerror or error}). Nothing was "
                "changed. Free some space, or choose another --out."
            ) from None

    def _record(
        self, header: "Header | None", convergence: "Convergence | None", goodness: object
    ) -> dict[str, Any]:
        record = {**self._header, **(header or {})}
        if convergence is not None:
            self.say(f"Solver: {convergence}")
            record |= {
                "SOLVER": convergence.solver,
                "STATUS": str(convergence.status),
                "NITER": convergence.iterations,
                "TOL": convergence.tolerance,
                "REACHED": convergence.reached,
            }
        if goodness is not None:
            self.say(f"Goodness of fit: {goodness}")
            record["GOODNESS"] = str(goodness)
            record |= {key.upper(): getattr(goodness, key, None) for key in ("chi2", "dof")}
        return record


def _files_named(values: Sequence[Any]) -> Iterator[Path]:
    """The existing files among the values of options."""
    from refield.io.sources import Source

    for value in values:
        if isinstance(value, list | tuple):
            yield from _files_named(value)
        elif isinstance(value, str | Path) and (source := Source.split(value)).is_file():
            yield source.path


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat a batch system's SIGTERM as Ctrl-C, so that temporary files are removed."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main_thread else None
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted. Nothing was written.", file=sys.stderr)
        raise
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise InputError(f"{error.strerror}. Nothing was written. Free some space.") from None
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
