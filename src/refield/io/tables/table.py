"""What all kinds of table have in common."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from refield.io.sources import Source
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import suggest, warn

_UNIT_IN_LABEL = re.compile(r"(.+?)[\s_]*(?:\[([^][]*)\]|(\(.*\)\S*))")
_SENTINELS = (-99.0, -999.0, -9999.0)


class Table(ABC):
    """A table whose headings are known, and whose columns are read on demand.

    `labels` are the headings, perhaps with units in brackets, or else the number of columns.
    """

    def __init__(self, source: Source, labels: Sequence[str] | int, *, comments: str = "") -> None:
        self.source = source
        #: The ledger's name for the table, and any keys of its header that nothing has read.
        self.place: Any = source
        self.keywords: dict[str, Any] = {}
        self.comments = comments
        self.has_header = not isinstance(labels, int)
        if isinstance(labels, int):
            labels = [str(number + 1) for number in range(labels)]
        pairs = [_name_and_unit(label) for label in labels]
        self.names = [name for name, _ in pairs]
        #: Empty where a column has none.
        self.units = [unit for _, unit in pairs]
        #: RADESYS and EQUINOX, or what the format has for them.
        self.frame_cards: dict[str, Any] = {}
        #: The same for single columns, by name, as a stored ``SkyCoord`` or a COOSYS states them.
        self.column_frames: dict[str, dict[str, Any]] = {}
        #: The columns in which `read` has met sexagesimal positions, and so given degrees.
        self.sexagesimal: set[int] = set()

    def read(
        self, columns: Sequence[int], *, angles: Mapping[int, bool] | None = None
    ) -> list[Array]:
        """These columns as float64, with NaN in blank cells.

        Those in `angles` may be sexagesimal: in hours where it says True, else in degrees.
        """
        self._account_for(columns)
        return self._read(columns, angles or {})

    @abstractmethod
    def _read(self, columns: Sequence[int], angles: Mapping[int, bool]) -> list[Array]:
        """`read`, without the ledger."""

    def use(self, column: int, role: str = "") -> None:
        """Tell the ledger the role in which a column was used."""
        for entry in self._entries(column):
            ledger.used(*entry, role)

    def pass_over(self, column: int, reason: str) -> None:
        """Tell the ledger why a column is not used, so that its name draws no warning."""
        for entry in self._entries(column):
            ledger.passed_over(*entry, reason)

    def _account_for(self, columns: Sequence[int]) -> None:
        for n in range(len(self.names)) if ledger.is_open() else ():
            for place, kind, name in self._entries(n):
                ledger.offered(place, kind, [name])
        ledger.offered(self.place, ledger.KEY, self.keywords)
        for n in columns:
            self.use(n)

    def _entries(self, column: int) -> list[tuple[Any, str, str]]:
        """The parts of the file that make a column, as the ledger names them."""
        return [(self.place, "column", name) for name in [self.names[column]] if name]

    def index(self, name: str) -> int:
        """The column with this name in any letter case, or this number counted from 1."""
        bare, unit = _name_and_unit(name)
        # CLASS's lens[1]-lens[1] and lens[1]-lens[2] differ only in what looks like a unit.
        whole = [
            n for n, x in enumerate(zip(self.names, self.units, strict=True)) if x == (bare, unit)
        ]
        if unit and len(whole) == 1:
            return whole[0]
        for fold in (str, str.lower):
            found = [
                n for n, each in enumerate(self.names) if fold(each) in (fold(name), fold(bare))
            ]
            if len(found) == 1:
                return found[0]
            if found:
                raise self.source.error(f"several columns are called '{name}'. Give a number.")
        if bare.isdecimal() and 1 <= int(bare) <= len(self.names):
            return int(bare) - 1
        raise self.source.error(f"there is no column '{name}'. {suggest(name, self.names)}")

    def wcs_of(self, columns: Sequence[int]) -> Any:
        """The astropy ``WCS`` on the sky that two columns of pixels state; None without one."""
        return None

    def declare_unit(self, column: int, label: str) -> None:
        """Take the unit of a column from a user's `label` for it, such as ``ra[rad]``, if any."""
        name, unit = _name_and_unit(label)
        stated = self.units[column]
        if not unit or unit == stated or label.lower() == self.names[column].lower():
            return
        if stated:
            warn(f"{self.source}: {name} was read in {unit}, though the header says {stated}.")
        self.units[column] = unit

    def complete_rows(
        self, columns: Sequence[Array], too_few: str, *, counted: Array | bool = True
    ) -> list[Array]:
        """The columns of a curve, without the rows that hold a blank, a NaN or a sentinel.

        If fewer than two rows are left, the error has the message `too_few`. The loss of a row
        draws a warning where `counted` is true.
        """
        keep = np.all(np.isfinite(columns) & ~np.isin(columns, _SENTINELS), axis=0)
        if keep.sum() < 2:
            raise self.source.error(too_few)
        if lost := np.count_nonzero(~keep & counted):
            cause = "a blank, NaN or sentinel"
            warning = f"{self.source}: dropped {lost} of {keep.size} rows for {cause}."
            ledger.passed_over(self.place, "rows", f"{lost} of {keep.size}", cause, warning=warning)
        return [column[keep] for column in columns]


def simplified(name: str) -> str:
    """A heading in lower case, with letters and digits alone."""
    return re.sub(r"[\W_]", "", name.lower())


def words_of(name: str) -> list[str]:
    """The words of a heading, in lower case."""
    return re.split(r"[\W_]+", name.lower())


def _name_and_unit(label: str) -> tuple[str, str]:
    label = re.sub(r"^\d+:(?=\D)", "", label.strip())  # CLASS numbers its headings.
    label = re.sub(r"\((k|l|ell)\)", "", label, flags=re.IGNORECASE).strip() or label
    match = _UNIT_IN_LABEL.fullmatch(label)
    if not match:
        return label, ""
    unit = match[2] if match[2] is not None else re.sub(r"^\((.*)\)$", r"\1", match[3])
    return match[1], "" if set(unit) <= set("- ") else unit.strip()
