"""The ledger of a reading: what was used, what was assumed and why, and what was passed over.

A reader of observations has the decorator `accounted`, below ``@classmethod``. It opens a ledger,
and when the reader returns it puts the entries into the observation's ``inputs`` and a few lines
into its ``notes``. `Method.fit` then stores them as the table ``INPUTS``. Outside such a reader
nothing is recorded.

The generic layers report by themselves, so a new reader need do nothing to be accounted for:

- `Source.open_fits` offers each extension and header key. An extension counts as used once its
  ``data`` are touched, and a key once its value is asked for.
- `read_column` and `Table.read` offer all the columns of their table, and use those that they
  read. A table that is read as ``hdu.data[name]`` counts as used as a whole.
- `Source.checked_dataset` and `Source.load_array` do the same for the arrays of HDF5 and npz.

Whatever was offered and not used is passed over. If its name suggests that it changes the answer
(`_SUBJECTS`), it draws a warning, unless ``--unused`` names it. A reader adds what only it knows::

    ledger.used(source, "extension", "COUNTS_OFF", "the background")
    ledger.assumed(source, "unit of ENERGY", "keV, as is usual in OGIP files")
    ledger.assumed(source, "ordering", "RING", warning="... states no ordering; it was ...")
    ledger.passed_over(source, "rows", "312 events", "outside --energy")
    ledger.passed_over(source, "extension", "GTI", "the exposure holds the times")
    table.pass_over(column, "FKP weights are no completeness")

What is passed over with a reason draws no warning but the one that the reader gives.
"""

import os
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar, cast

from refield.support.errors import warn
from refield.support.files import is_file_name

#: The name of the table in results.
TABLE = "INPUTS"
Fate = Literal["used", "assumed", "passed over"]
Reader = TypeVar("Reader", bound=Callable[..., Any])

KEY = "header key"
#: What stands in place of a file, for entries that concern the options.
OPTIONS = "options"
# The summary names this many parts of each kind in a file, and gives this many files a line.
_MOST_NAMES, _MOST_LINES = 5, 4
# Header keys share a row of the table, up to this many characters.
_KEYS_WIDTH = 60


class Entry(NamedTuple):
    """One row of the ledger."""

    file: str
    #: Such as column, extension, array, header key, rows, option or guess.
    kind: str
    name: str
    fate: Fate
    reason: str = ""


@dataclass(frozen=True)
class _Subject:
    """Something that changes an answer, and the names under which files hold it."""

    what: str
    #: A pattern for any word of a part's name, in lower case; and one for a whole header key.
    words: str
    keys: str = ""
    #: The options that take it. If one of them was given a file, the user has made the choice.
    options: tuple[str, ...] = ()
    #: False if, in a catalogue, such a name only describes how each object was measured.
    in_catalogues: bool = True


_SUBJECTS = (
    _Subject(
        "a weight or a noise level",
        r"weights?|wgt|wht|wt|ivar|invvar|variance|var|cov|covar|covariance|noise|rms|hits?|nobs",
        r"weight|noise",
        ("noise", "hits", "covariance"),
    ),
    _Subject("a mask", r"[a-z]?mask|veto|footprint", "", ("mask", "randoms")),
    _Subject(
        "a completeness or an exposure",
        r"completeness|selection|exposure|expmap|fracgood|fracdet",
        "",
        ("completeness", "selection", "randoms", "exposure"),
    ),
    _Subject(
        "a background",
        r"background|backgrnd|bkg|bkgd|foreground",
        r"backgrnd|background|bkg|pedestal|baseline",
        ("background", "template"),
    ),
    _Subject(
        "a beam or a PSF",
        r"beam|beamtf|psf",
        r"bmaj|fwhm|beam|beamfwhm",
        ("beam", "psf"),
        in_catalogues=False,
    ),
    _Subject(
        "a bias or a calibration",
        r"bias|malmquist|calib|calibration|correction|response|responsivity|zeropoint|gain|[cm]corr",
        r"[a-z_]*bias|calfact?(or)?|calib|scale|scalefac(tor)?|factor|zeropt|zeropoint",
    ),
    _Subject(
        "a rotation",
        r"rotation|rotang|rotangle|polang|polangle",
        r"rotation|rotang|rotangle|polang|polangle|polrot",
    ),
    _Subject("a unit", r"units?", r"units?|[a-z]+_units?|dataunit|mapunit"),
)
# A catalogue's columns such as FLUX_IVAR_G or NOBS_R belong to its photometry.
_PHOTOMETRY = re.compile(r"flux|(^|_)mag(err)?(_|$)|^nobs_")
# Header keys with these values change nothing.
_NEUTRAL = ("", "0", "0.0", "1", "1.0", "none", "unknown", "false")


@dataclass
class Ledger:
    """The entries of one reading, and the files that it opened."""

    entries: dict[tuple[str, str, str], Entry] = field(default_factory=dict)
    files: set[Path] = field(default_factory=set)
    #: The files that list objects, where the others hold maps or curves.
    catalogues: set[str] = field(default_factory=set)
    #: The options that were given a file, and so settle a subject.
    settled: set[str] = field(default_factory=set)
    #: The values of header keys, and the guesses that need no line in the summary.
    values: dict[tuple[str, str, str], str] = field(default_factory=dict)
    unlisted: set[tuple[str, str, str]] = field(default_factory=set)

    def close(self, flags: Mapping[str, str], unused: Iterable[str]) -> tuple[Entry, ...]:
        """The entries, after a warning of those passed over that look as if they matter.

        `flags` are those of the reader, by their keywords.
        """
        excused = {name.strip().lower() for name in unused if name.strip()}
        suspects: dict[tuple[str, _Subject], list[Entry]] = {}
        for key, entry in self.entries.items():
            if entry.fate != "passed over" or entry.reason:
                continue
            if entry.name.lower() in excused:
                self.entries[key] = entry._replace(reason="--unused names it")
            elif subject := self._subject_of(entry):
                self.entries[key] = entry._replace(reason=f"it may be {subject.what}")
                suspects.setdefault((entry.file, subject), []).append(entry)
        for (file, subject), entries in suspects.items():
            warn(_suspicion(file, subject, entries, self._remedy(entries[0], subject, flags)))
        for name in sorted(excused - {entry.name.lower() for entry in self.entries.values()}):
            warn(f"--unused {name} was ignored: no input has a part of that name.")
        return tuple(_grouped(self.entries.values()))

    def summary(self) -> list[str]:
        """A few lines on what was assumed and passed over."""
        assumed, passed = list[str](), dict[str, dict[str, list[str]]]()
        for key, entry in self.entries.items():
            if entry.fate == "assumed" and key not in self.unlisted:
                assumed.append(f"Assumed: {entry.file}: {entry.name}: {entry.reason}")
            elif entry.fate == "passed over" and entry.kind in ("column", "extension", "array"):
                passed.setdefault(entry.file, {}).setdefault(entry.kind, []).append(entry.name)
        lines = [
            f"Passed over: {file}: " + "; ".join(_listed(*each) for each in kinds.items())
            for file, kinds in passed.items()
        ]
        return _shortened(assumed) + _shortened(lines)

    def _subject_of(self, entry: Entry) -> _Subject | None:
        name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", entry.name.rpartition("/")[2]).lower()
        words = [re.sub(r"[\W\d_]", "", name), *re.split(r"[\W\d_]+", name)]
        in_catalogue = entry.file in self.catalogues
        if in_catalogue and _PHOTOMETRY.search(name):
            return None
        for subject in _SUBJECTS:
            if in_catalogue and not subject.in_catalogues:
                continue
            if entry.kind == KEY:
                stated = self.values.get(entry[:3], "").strip().lower() not in _NEUTRAL
                fits = stated and bool(re.fullmatch(subject.keys, name))
            else:
                fits = any(re.fullmatch(subject.words, word) for word in words)
            if fits:
                return None if self.settled & set(subject.options) else subject
        return None

    def _remedy(self, entry: Entry, subject: _Subject, flags: Mapping[str, str]) -> str:
        if entry.file in self.catalogues and entry.kind == "column":
            return "give it a role in --columns, or apply it to the catalogue first"
        takers = [flags[key] for key in subject.options if key in flags]
        return f"give it to {' or '.join(takers)}" if takers else "apply it to the data first"


_OPEN: ContextVar[Ledger | None] = ContextVar("ledger", default=None)
_WATCHED: ContextVar[set[Path]] = ContextVar("files")


def accounted(model: Any) -> Callable[[Reader], Reader]:
    """Keep a ledger while a reader of observations runs. `model` is its class of `Options`.

    The reader gains the option ``unused``. If it calls another reader, they share one ledger.
    """

    def decorate(reader: Reader) -> Reader:
        @wraps(reader)
        def reading(*sources: Any, unused: str | Iterable[str] | None = None, **given: Any) -> Any:
            if is_open():
                return reader(*sources, **given)
            with _kept(Ledger()) as ledger:
                settle(given)
                observation = reader(*sources, **given)
            _WATCHED.get(set()).update(ledger.files)
            names = unused.split(",") if isinstance(unused, str) else unused or ()
            inputs = ledger.close({key: flag for flag, key in model.flags().items()}, names)
            observation._set(inputs=inputs, notes=(*observation.notes, *ledger.summary()))
            return observation

        return cast(Reader, reading)

    return decorate


def is_open() -> bool:
    """Whether a ledger is being kept."""
    return _OPEN.get() is not None


def opened(path: Path) -> None:
    """Note a file that the user named, directly or in another file. No output may replace it."""
    if ledger := _OPEN.get():
        ledger.files.add(path)


def mark_catalogue(source: Any) -> None:
    """Note that a table lists objects, so that its columns are judged as theirs."""
    if ledger := _OPEN.get():
        ledger.catalogues.add(_file_of(source))


def offered(source: Any, kind: str, names: Iterable[str] | Mapping[str, Any]) -> None:
    """Note the parts of a file, which are passed over until they are used.

    Header keys come with their values.
    """
    if ledger := _OPEN.get():
        for name in names:
            key = _file_of(source), kind, name
            ledger.entries.setdefault(key, Entry(*key, "passed over"))
            if isinstance(names, Mapping):
                ledger.values[key] = str(names[name])


def used(source: Any, kind: str, name: str, role: str = "") -> None:
    """Note that a part of a file was used, and perhaps in which role."""
    if ledger := _OPEN.get():
        key = _file_of(source), kind, name
        earlier = ledger.entries.get(key)
        if role or not (earlier and earlier.fate == "used"):
            ledger.entries[key] = Entry(*key, "used", role)


def assumed(source: Any, name: str, reason: str, *, warning: str = "", usual: bool = False) -> None:
    """Note a guess: what it is about, and what was taken and why.

    It gets a line in the summary, unless it draws a `warning` or is a `usual` convention.
    """
    _enter(entry := Entry(_file_of(source), "guess", name, "assumed", reason), warning)
    if usual and (ledger := _OPEN.get()):
        ledger.unlisted.add(entry[:3])


def passed_over(source: Any, kind: str, name: str, reason: str, *, warning: str = "") -> None:
    """Note why something was left out. A part of a file may have been read to find that."""
    _enter(Entry(_file_of(source), kind, name, "passed over", reason), warning)


def settle(options: Mapping[str, Any]) -> None:
    """Note the options by which the user has said where the noise, mask and so on are.

    A number for the noise leaves open whether a map of it was overlooked. Any beam is a choice.
    """
    if ledger := _OPEN.get():
        for key, value in options.items():
            if value is not None and (key in ("beam", "psf") or not _is_amount(value)):
                ledger.settled.add(key)


@contextmanager
def aside() -> Iterator[None]:
    """What is read within this block, only to look at it, is not entered."""
    with _kept(None):
        yield


@contextmanager
def watching_files() -> Iterator[set[Path]]:
    """A set that gains the files of each reading within the block."""
    token = _WATCHED.set(files := set[Path]())
    try:
        yield files
    finally:
        _WATCHED.reset(token)


def as_columns(entries: Iterable[Iterable[str]]) -> dict[str, list[str]]:
    """The table ``INPUTS``."""
    return dict(zip(Entry._fields, map(list, zip(*entries, strict=True)), strict=True))


def in_full(entries: Iterable[Entry]) -> list[str]:
    """Lines that name all the entries, file by file."""
    files: dict[str, dict[tuple[str, str, str], list[str]]] = {}
    for entry in entries:
        group = entry.fate, entry.kind, entry.reason
        files.setdefault(entry.file, {}).setdefault(group, []).append(entry.name)
    lines = []
    for file, groups in files.items():
        lines.append(file)
        for fate in ("used", "assumed", "passed over"):
            for (_, kind, reason), names in (x for x in groups.items() if x[0][0] == fate):
                parts = names[0] if kind == "guess" else f"{kind} {', '.join(names)}"
                text = f"{fate + ':':13}{parts}" + (f" ({reason})" if reason else "")
                lines += textwrap.wrap(text, 100, initial_indent="  ", subsequent_indent=" " * 15)
    return lines


@contextmanager
def _kept(ledger: Any) -> Iterator[Ledger]:
    token = _OPEN.set(ledger)
    try:
        yield ledger
    finally:
        _OPEN.reset(token)


def _enter(entry: Entry, warning: str) -> None:
    if ledger := _OPEN.get():
        ledger.entries[entry[:3]] = entry
        if warning:
            ledger.unlisted.add(entry[:3])
    if warning:
        warn(warning)


def _is_amount(value: Any) -> bool:
    """Whether an option is a number, perhaps with a unit, and not a file such as 2mass.fits."""
    if isinstance(value, list) and value:
        return all(map(_is_amount, value))
    if not isinstance(value, str):
        return isinstance(value, int | float)
    return bool(re.match(r"[+-]?\.?\d", value)) and not os.path.exists(value.partition("[")[0])  # noqa: PTH110


def _file_of(source: Any) -> str:
    """A `Source` counts as its file, whichever part of that it names."""
    return os.fspath(source) if is_file_name(source) else str(getattr(source, "path", source))


def _grouped(entries: Iterable[Entry]) -> Iterator[Entry]:
    """The entries file by file. Header keys without a reason, which are many, share rows."""
    files: dict[str, list[Entry]] = {}
    for entry in entries:
        files.setdefault(entry.file, []).append(entry)
    for file, own in files.items():
        yield from (entry for entry in own if entry.kind != KEY or entry.reason)
        for fate in ("used", "passed over"):
            keys = [x.name for x in own if (x.kind, x.fate, x.reason) == (KEY, fate, "")]
            for line in textwrap.wrap(", ".join(keys), _KEYS_WIDTH, break_on_hyphens=False):
                yield Entry(file, KEY, line.rstrip(","), fate)


def _listed(kind: str, names: list[str]) -> str:
    shown = names if len(names) <= _MOST_NAMES + 1 else names[:_MOST_NAMES]
    more = f" and {len(names) - len(shown)} more" if len(shown) < len(names) else ""
    return f"{kind}{'s' if len(names) > 1 else ''} {', '.join(shown)}{more}"


def _shortened(lines: list[str]) -> list[str]:
    if len(lines) <= _MOST_LINES:
        return lines
    return [*lines[: _MOST_LINES - 1], f"... and {len(lines) - _MOST_LINES + 1} more; see {TABLE}"]


def _suspicion(file: str, subject: _Subject, entries: list[Entry], remedy: str) -> str:
    kinds: dict[str, list[str]] = {}
    for entry in entries:
        kinds.setdefault(entry.kind, []).append(entry.name)
    verb = "was not used, but its name suggests"
    if len(entries) > 1:
        verb = "were not used, but their names suggest"
    return (
        f"{file}: {' and '.join(_listed(*each) for each in kinds.items())} {verb} {subject.what}. "
        f"If it applies, {remedy}; if not, say --unused {','.join(x.name for x in entries)}."
    )
