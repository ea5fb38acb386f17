"""The weights of a galaxy catalogue: which columns correct for lost galaxies, and which do not."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from refield.io.catalogues import Catalogue, read_catalogue
from refield.io.roles import parse_columns
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import Table, simplified
from refield.support.errors import InputError, warn

_WEIGHT = re.compile(
    r"(?:weights?|wgt|wt|w)(?:[\W_]+(.*))?|weights?(.+)|w(fkp)|(.+?)[\W_]*weights?"
)
# The last two are eBOSS's, for catalogues that join it with BOSS.
_TOTAL = ("", "tot", "total", "nofkp", "allnofkp")
# The factors of BOSS, eBOSS and DESI. Each of the second list is part of one in the first.
_FACTORS = ("systot", "sys", "cp", "noz", "comp", "zfail", "completeness")
_PARTS = ("star", "seeing", "sn", "rf", "imlin", "lin", "cmass", "eboss")
_UNKNOWN = "its meaning is unknown (see --columns weight=A*B)"


def read_weighted(
    source: TableLike,
    *needs: str,
    columns: str | Mapping[str, str] | None = None,
    h: float | None = None,
) -> tuple[Catalogue, list[str]]:
    """`read_catalogue` with the role ``weight`` if there is one, and a line on each such column.

    The weight is the column that `columns` names, or a product ``A*B``, or ``none``. Else it is
    WEIGHT, or else the factors of BOSS, eBOSS or DESI, combined as those surveys combine them.
    """
    table, given = open_table(source), parse_columns(columns)
    kinds, named = _kinds(table), given.pop("weight", None)
    if named is None:
        total = [n for n, kind in kinds.items() if kind in _TOTAL]
        if len(total) > 1:
            either = " or ".join(table.names[n] for n in total)
            raise table.source.error(f"the weight could be {either}. Say --columns weight=NAME.")
        used = total or [n for n, kind in kinds.items() if kind in _FACTORS]
    else:
        used = [table.index(x.strip()) for x in named.split("*") if named.lower() != "none"]
        for name in (table.names[n] for n in used if _is_fkp(table.names[n])):
            raise InputError(
                f"--columns weight={named}: {name} weights a power spectrum by its noise, and is "
                "no completeness. Leave it out; the estimators weight by the noise themselves."
            )
    roles = {f"weight{number}": str(n + 1) for number, n in enumerate(used)}
    read = read_catalogue(table, *needs, optional=list(roles), columns=given | roles, h=h)
    values, names = dict(read.columns), dict(read.names)
    factors = {n: values.pop(role) for role, n in zip(roles, used, strict=True)}
    labels = {n: names.pop(role) for role, n in zip(roles, used, strict=True)}
    for n in (n for n, column in factors.items() if column.min() < 0):
        raise table.source.error(
            f"column '{labels[n]}' has negative weights. Say --columns weight=NAME, or weight=none."
        )
    pair = [n for n in used if kinds.get(n) in ("cp", "noz")]
    if named is None and len(pair) == 2 and not any(np.any(factors[n] % 1) for n in pair):
        # In BOSS both count lost neighbours, and add. In eBOSS they are fractions, and multiply.
        factors[pair[0]] = (factors[pair[0]] + factors.pop(pair[1]) - 1).clip(0)
        labels[pair[0]] = f"({labels[pair[0]]} + {labels.pop(pair[1])} - 1)"
    fates = []
    for n in used:
        table.use(n, "weight")
    if used:
        weight = values["weight"] = math.prod(factors.values(), start=np.ones(read.size))
        if not weight.any():
            raise table.source.error("all its weights are 0. Say --columns weight=none.")
        names["weight"] = " * ".join(labels.values())
        fates.append(f"{names['weight']} corrects for lost objects (mean {weight.mean():.3g})")
    for n, kind in kinds.items():
        if n not in used:
            reason = _reason(kind, named, bool(used))
            if reason != _UNKNOWN or not used:  # Else the ledger warns of it.
                table.pass_over(n, reason)
            fates.append(f"{table.names[n]} is not used: {reason}")
    if named is None and not used and not all(map(_is_fkp, kinds.values())):
        warn(f"{table.source}: {'; '.join(fates)}. If one corrects for lost objects, name it.")
    notes = [f"Weights of {table.source}: {'; '.join(fates)}"] if fates else []
    return replace(read, columns=values, names=names), notes


def _kinds(table: Table) -> dict[int, str]:
    """For each column that is called a weight, the rest of its name."""
    names = [name.lower() for name in table.names]
    matches = {n: _WEIGHT.fullmatch(name) for n, name in enumerate(names)}
    return {
        n: simplified("".join(match.groups("")))
        for n, match in matches.items()
        # Beside u and v, w is a velocity.
        if match and not (names[n] == "w" and {"u", "v"} <= set(names))
    }


def _is_fkp(name: str) -> bool:
    return bool(re.search("(?<!no)(?<!without)fkp", simplified(name)))


def _reason(kind: str, named: str | None, weighted: bool) -> str:
    if _is_fkp(kind):
        return "FKP weights are no completeness"
    if named is not None:
        return "--columns leaves it out"
    if weighted and kind in (*_FACTORS, *_PARTS):
        return "it is taken to be part of that"
    return _UNKNOWN
