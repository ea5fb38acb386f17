"""Tables of one quantity against a radius: a survey's selection, or a PSF."""

import re
from dataclasses import dataclass

import numpy as np

from refield.io.tables.table import Table, words_of
from refield.support import ledger
from refield.support.arrays import Array

_RADIUS = r"r|d|chi|dist|distance|rad|radius|radii|theta|angle|offset|sep|separation"
_VALUE = r"w|phi|comp|completeness|selection|fraction|weight|psf|brightness|intensity|profile"
# Fewer values than this may well be evenly spaced by chance.
_LEAST_EVEN = 8


@dataclass(frozen=True)
class Profile:
    """Values at rising radii."""

    radius: Array
    values: Array
    #: The column of the radius.
    column: int


def read_profile(table: Table, radius: str, value: str) -> Profile:
    """The two columns by their headings, or else in order. The words name them in messages."""
    first, second = _columns(table, radius, value)
    too_few = f"it needs two or more complete rows of {radius} and {value}."
    radii, values = np.unique(table.complete_rows(table.read([first, second]), too_few), axis=1)
    table.use(first, radius)
    table.use(second, value)
    if not (_matching(table, _RADIUS) or _matching(table, _VALUE)):
        ledger.assumed(table.place, radius, f"column {table.names[first]}, the first", usual=True)
        if _is_even(values) and not _is_even(radii):
            raise table.source.error(
                f"its second column is evenly spaced and its first is not, so it is not clear "
                f"which is the {radius}. Add a header that names them {radius} and {value}."
            )
    if radii[0] < 0:
        raise table.source.error(f"a {radius} is {radii[0]:g}. None can be negative.")
    for repeated in radii[1:][np.diff(radii) == 0]:
        raise table.source.error(
            f"the {radius} {repeated:g} has two values. Keep one row for each, and check that the "
            f"{radius} is in column '{table.names[first]}'."
        )
    return Profile(radii, values, first)


def _is_even(values: Array) -> bool:
    """Whether they lie at equal steps, or at equal factors, to within their rounding."""
    values = np.sort(values[values > 0])
    if values.size < _LEAST_EVEN:
        return False
    return any(np.ptp(steps) < 0.01 * steps.min() for steps in np.diff([values, np.log(values)]))


def _matching(table: Table, pattern: str) -> list[int]:
    """The columns with such a word in their headings."""
    headings = enumerate(map(words_of, table.names))
    return [n for n, words in headings if any(re.fullmatch(pattern, word) for word in words)]


def _columns(table: Table, radius: str, value: str) -> tuple[int, int]:
    named = [n for n, name in enumerate(table.names) if name]
    radii = _matching(table, _RADIUS)
    values = [n for n in _matching(table, _VALUE) if n not in radii]
    if len(radii) == len(values) == 1:
        return radii[0], values[0]
    if len(named) != 2:
        raise table.source.error(
            f"it is not clear which of its {len(named)} columns to read. Give two, or name them "
            f"{radius} and {value}."
        )
    first, second = named
    return (second, first) if radii == [second] or values == [first] else (first, second)
