"""One run of a command: its common options, its seed, its summary and its files."""

import errno
import json
import os
import secrets
import shlex
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.cli.flags import Given, flattened, in_effect, keywords
from refield.cli.outputs import Outputs
from refield.support.digests import digest_of, file_digest
from refield.support.errors import InputError, warn
from refield.support.ledger import watching_files
from refield.support.limits import COUNTS, FEWEST_TWINS
from refield.support.options import Flag, Options, load
from refield.support.progress import show_progress
from refield.support.threads import set_threads
from refield.support.version import __version__

if TYPE_CHECKING:
    from refield.io.results import File

_QUICK_LOOK = "refield.plots.quick_looks:quick_look"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class RunOptions(Options):
    """The options of every command."""

    out: Annotated[
        Path | None, Flag("The file of the result; for a mock, the folder of its files.", "PATH")
    ] = None
    seed: Annotated[
        int | None,
        Field(ge=0),
        Flag("The seed of the random numbers. By default a new one, which is recorded.", "N"),
    ] = None
    threads: Annotated[
        int | None,
        Field(ge=1, le=COUNTS["threads"]),
        Flag("The most threads to use; by default OMP_NUM_THREADS, or else all cores.", "N"),
    ] = None
    quiet: Annotated[bool, Flag("Print only warnings and errors.")] = False
    overwrite: Annotated[bool, Flag("Replace existing results.")] = False
    no_plot: Annotated[bool, Flag("Draw no quick-look PNG.")] = False


class ReadingOptions(Options):
    """The options of every command that reads data."""

    unused: Annotated[
        str | None,
        Flag("Columns, extensions or header keys that need no warning if passed over.", "NAME,..."),
    ] = None
    dry_run: Annotated[
        bool, Flag("Read the input, print its ledger and the memory needed, and write nothing.")
    ] = False
    twins: Annotated[
        int | None,
        Field(ge=FEWEST_TWINS, le=COUNTS["twins"]),
        Flag(
            "Run the method on this many twins of the survey too, such as 20. They test the "
            "errors, and whether the model fits the data.",
            "N",
            flag="validate",
        ),
    ] = None


class Run:
    """The way in which a command reports and writes.

    A command first names its files (`output`, `side_file`, `folder`), then works, then writes.
    The files appear together when it returns, or not at all.
    """

    def __init__(self, command: str, arguments: dict[str, str], given: Given) -> None:
        values = keywords(RunOptions, given)
        self.options = RunOptions(**values)
        self.seed = secrets.randbelow(2**31) if self.options.seed is None else self.options.seed
        self._command, self._recorded = command, arguments | in_effect(RunOptions, values)
        words = (word for name, word in (arguments | given).items() if name != "--out")
        self._words = flattened(words)
        self._next_command, self._read, self._work_files = "", set[Path](), list[Path]()
        # A dry run writes nothing, so an earlier result is not in its way.
        self._replaces = self.options.overwrite or "--dry-run" in given

    @contextmanager
    def started(self) -> Iterator[None]:
        """The context in which the command runs."""
        if self.options.threads:
            set_threads(self.options.threads)
        show_progress(not self.options.quiet)
        self._outputs = Outputs(_files_named(self._words), overwrite=self._replaces)
        try:
            with _stopping_cleanly():
                yield
                written = self._outputs.commit()
        finally:
            self._outputs.discard()
            show_progress(True)
        if written:
            for path in self._work_files:
                path.unlink(missing_ok=True)
            self.say(f"Wrote {', '.join(map(str, written))} (seed {self.seed})")
        if self._next_command:
            self.say(f"Next: {self._next_command}")

    def output(self, default: str) -> Path:
        """The checked path of the result, from ``--out`` or else `default`."""
        from refield.io.results import FITS_ENDINGS, RESULT_ENDINGS

        self._out = path = (self.options.out or Path(default)).expanduser()
        endings = FITS_ENDINGS if default.endswith(".fits") else RESULT_ENDINGS
        self._outputs.claim(path)
        if path.suffix and not path.name.lower().endswith(endings):
            raise InputError(f"--out {path}: the name must end in {' or '.join(endings[:2])}.")
        self._picture = None if self.options.no_plot else self.side_file(".png")
        return path

    def side_file(self, ending: str) -> Path:
        """The checked path of a file beside the result, whose name it shares up to `ending`."""
        from refield.io.results import beside

        return self._outputs.claim(beside(self._out, ending))

    def folder(self, default: str, names: Iterable[str]) -> Path:
        """The folder ``--out``, or else `default`, in which these files may be written."""
        folder = (self.options.out or Path(default)).expanduser()
        self._outputs.make_folder(folder)
        for name in names:
            self._outputs.claim(folder / name)
        self._picture = None if self.options.no_plot else self._outputs.claim(folder / "mock.png")
        return folder

    @contextmanager
    def reading(self) -> Iterator[None]:
        """The context in which the data are read. No file that is opened in it is ever replaced."""
        with watching_files() as files:
            yield
        self._outputs.protect(files)
        self._read = files

    @property
    def problem(self) -> str:
        """A digest of the files that were read, and of the options that bear on the result."""
        options = {k: x for k, x in self._recorded.items() if f"--{k}" not in RunOptions.flags()}
        files = sorted(file_digest(path) for path in self._read if path.is_file())
        return digest_of(options, files, __version__)

    def work_file(self, ending: str) -> Path:
        """A hidden file beside the result, which outlasts an interruption but not a success."""
        from refield.io.results import beside

        path = beside(self._out, ending)
        self._work_files.append(path := path.with_name(f".{path.name}"))
        return path

    def record(self, options: Mapping[str, Any]) -> None:
        """Note options for the headers of the files."""
        self._recorded |= options

    def say(self, *lines: str) -> None:
        """Print lines of the summary."""
        for line in () if self.options.quiet else lines:
            try:
                print(line, flush=True)
            except BrokenPipeError:  # A reader such as head has left; the results still matter.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def suggest(self, arguments: Iterable[object]) -> None:
        """End the summary with the refield command that reads what this one wrote."""
        self._next_command = shlex.join(["refield", *map(str, arguments)])

    def write(self, files: Mapping[Path, "File"]) -> None:
        """Write files, each with the command, its options and its seed."""
        plain = {
            k: x[0] if isinstance(x, list) and len(x) == 1 else x for k, x in self._recorded.items()
        }
        options = json.dumps(plain, default=str)
        for path, file in files.items():
            with self._writing(path) as temporary:
                file.write(
                    temporary, {"COMMAND": self._command, "OPTIONS": options, "SEED": self.seed}
                )

    def plot(self, subject: Any, path: Path | None = None, drawing: str = _QUICK_LOOK) -> None:
        """Draw the quick look at a fit or a mock, or another picture, unless ``--no-plot``."""
        if self._picture is None:
            return
        path = path or self._picture
        try:
            from refield.plots.style import journal_style, save_figure

            with journal_style():
                save_figure(load(drawing)(subject), self._outputs.stage(path))
        except Exception as error:  # Whatever the cause, a picture must not cost the result.
            self._outputs.give_up(path)
            cause = str(error).strip().splitlines()[-1:] or [type(error).__name__]
            warn(f"{path} could not be drawn ({cause[0]}). The result is not affected.")

    @contextmanager
    def _writing(self, path: Path) -> Iterator[Path]:
        try:
            yield self._outputs.stage(path)
        except OSError as error:
            raise InputError(
                f"{path}: it could not be written ({error.strerror or error}). Nothing was "
                "changed. Free some space, or choose another --out."
            ) from None


def _files_named(words: Iterable[Any]) -> Iterator[Path]:
    """The existing files among the words of a command line."""
    from refield.io.sources import Source

    for word in words:
        if isinstance(word, str) and (source := Source.split(word)).is_file():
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
