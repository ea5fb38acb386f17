"""Catalogues of ellipticities, with the corrections that their surveys publish beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from refield.io.catalogues import Catalogue, read_catalogue
from refield.io.roles import assign_roles, parse_columns
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import Table
from refield.support import ledger
from refield.support.arrays import Array

_NEEDS = ("ra dec", "e1 e2")
# The range of each correction's median size. Beyond it, a column of that name is something else,
# such as a magnitude or a colour.
_RANGES = {
    **dict.fromkeys(("m", "m1", "m2"), (0.0, 0.5)),
    **dict.fromkeys(("c1", "c2"), (0.0, 0.05)),
    **dict.fromkeys(("r11", "r22"), (0.1, 2.0)),
    "distortion_rms": (0.1, 0.7),
}
# The forms of the multiplicative correction, of which the first that is whole is taken.
_MULTIPLICATIVE = (("m",), ("m1", "m2"), ("r11", "r22"))


def read_shapes(
    source: TableLike, optional: Sequence[str], columns: str | Mapping[str, str] | None
) -> tuple[Catalogue, list[str]]:
    """The catalogue, and a line on its corrections.

    The additive ones have been subtracted from e1 and e2, and all others are the role ``m``.
    """
    table, given = open_table(source), parse_columns(columns)
    found = assign_roles(table, _NEEDS, [*optional, *_RANGES], given)
    # Blanks in a column that is something else must not cost any rows, so each is tried first.
    roles = [x for x in _RANGES if x in found and _is_correction(table, x, found[x], x in given)]
    form = next((each for each in _MULTIPLICATIVE if set(each) <= set(roles)), ())
    for role in (x for each in _MULTIPLICATIVE for x in each if x in roles and x not in form):
        if not form or role in given:
            raise table.source.error(
                f"column '{table.names[found[role]]}' cannot be applied as {role}. Give m; or m1 "
                f"and m2; or r11 and r22. To leave it out, say --columns {role}=none."
            )
        table.pass_over(found[role], f"{' and '.join(form)} is applied instead")
        roles.remove(role)
    given = {x: name for x, name in given.items() if x in roles or x not in _RANGES}
    read = read_catalogue(table, *_NEEDS, optional=[*optional, *roles], columns=given)
    return _corrected(read, form)


def _is_correction(table: Table, role: str, column: int, named: bool) -> bool:
    with ledger.aside():
        (values,) = table.read([column])
    low, high = _RANGES[role]
    if not (known := values[np.isfinite(values)]).size:
        raise table.source.error(
            f"column '{table.names[column]}' is blank. To leave it out, say --columns {role}=none."
        )
    if low <= (size := np.median(np.abs(known))) < high:
        return True
    if named:
        usual = "be near 0" if not low else f"lie between {low:g} and {high:g}"
        raise table.source.error(
            f"{role} must {usual}, but column '{table.names[column]}' is typically {size:.3g}."
        )
    table.pass_over(column, f"it is typically {size:.3g}, unlike a correction {role}")
    return False


def _corrected(read: Catalogue, form: tuple[str, ...]) -> tuple[Catalogue, list[str]]:
    values, done = dict(read.columns), []
    # The corrections refer to the file's own axes, from which the shapes have been turned.
    turn = 1.0 if read._turn is None else read._turn
    shapes = (values["e1"] + 1j * values["e2"]) / turn
    if "distortion_rms" in read:
        # HSC's shapes are distortions (Mandelbaum et al. 2018, PASJ 70, S25).
        responsivity = 1 - _mean_in_bins(values.pop("distortion_rms") ** 2, read)
        shapes /= 2 * responsivity
        done.append(f"divided by twice the responsivity, {responsivity.mean():.3g}")
    if additive := [read.names[role] for role in ("c1", "c2") if role in read]:
        shapes -= values.pop("c1", 0.0) + 1j * values.pop("c2", 0.0)
        done.append(f"less {' and '.join(additive)}")
    if len(form) == 2:
        if form[0] == "m1":
            gains = [1 + values.pop(role) for role in form]
        else:  # One galaxy's response is mostly noise, so metacalibration takes the sample's mean.
            gains = [_mean_in_bins(values.pop(role), read) for role in form]
        # Pixels are divided by the mean gain, so here each component is only brought to that.
        values["m"] = (gains[0] + gains[1]) / 2 - 1
        first, second = (_mean_in_bins(each, read) for each in gains)
        shapes = (shapes.real / first + 1j * shapes.imag / second) * (first + second) / 2
    if form:
        names, factor = " and ".join(read.names[role] for role in form), 1 + values["m"].mean()
        done.append(f"divided by {factor:.3g} on average, from {names}")
    shapes *= turn
    values["e1"], values["e2"] = shapes.real, shapes.imag
    return replace(read, columns=values), [f"Shapes: {'; '.join(done)}"] if done else []


def _mean_in_bins(values: Array, read: Catalogue) -> Array:
    """For each galaxy, the weighted mean over its redshift bin."""
    bins = np.unique(read.columns.get("bin", np.zeros(read.size)), return_inverse=True)[1]
    weights = read.columns.get("weight", np.ones(read.size)) + np.finfo(float).tiny
    return (np.bincount(bins, weights * values) / np.bincount(bins, weights))[bins]
