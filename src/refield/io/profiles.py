"""Tables of one quantity against a radius: a survey's selection, or a PSF."""

import re
from dataclasses import dataclass

import numpy as np

from refield.io.tables.table import Table
from refield.support.arrays import Array
from refield.support.errors import warn

_RADIUS = r"r|d|chi|dist|distance|rad|radius|radii|theta|angle|offset|sep|separation"
_VALUE = r"w|phi|comp|completeness|selection|fraction|weight|psf|brightness|intensity|profile"
_SENTINELS = (-99.0, -999.0, -9999.0)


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
    rows = np.array(table.read([first, second]))
    keep = np.all(np.isfinite(rows) & ~np.isin(rows, _SENTINELS), axis=0)
    if keep.sum() < 2:
        raise table.source.error(f"it needs two or more complete rows of {radius} and {value}.")
    if lost := np.count_nonzero(~keep):
        warn(f"{table.source}: dropped {lost} of {keep.size} rows for a blank, NaN or sentinel.")
    radii, values = np.unique(rows[:, keep], axis=1)
    if radii[0] < 0:
        raise table.source.error(f"a {radius} is {radii[0]:g}. None can be negative.")
    for repeated in radii[1:][np.diff(radii) == 0]:
        raise table.source.error(
            f"the {radius} {repeated:g} has two values. Keep one row for each, and check that the "
            f"{radius} is in column '{table.names[first]}'."
        )
    return Profile(radii, values, first)


def _columns(table: Table, radius: str, value: str) -> tuple[int, int]:
    named = [n for n, name in enumerate(table.names) if name]

    def matching(pattern: str) -> list[int]:
        words = {n: re.split(r"[\W_]+", table.names[n].lower()) for n in named}
        return [n for n in named if any(re.fullmatch(pattern, word) for word in words[n])]

    radii = matching(_RADIUS)
    values = [n for n in matching(_VALUE) if n not in radii]
    if len(radii) == len(values) == 1:
        return radii[0], values[0]
    if len(named) != 2:
        raise table.source.error(
            f"it is not clear which of its {len(named)} columns to read. Give two, or name them "
            f"{radius} and {value}."
        )
    first, second = named
    return (second, first) if radii == [second] or values == [first] else (first, second)
