"""A sweep's summary as a LaTeX table."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from refield.io.typeset_tables import as_latex
from refield.plots.sweep_rows import Shown, levels, matching


def rounded(value: float, error: float) -> str:
    """``value ± error``, with two figures of an error that starts with 1 or 2, and else one."""
    if not math.isfinite(value):
        return "--"
    if not (math.isfinite(error) and error > 1e-12 * abs(value)):
        mantissa, _, power = f"{value:.3g}".partition("e")
        return rf"${mantissa} \times 10^{{{int(power)}}}$" if power else f"${mantissa}$"
    mantissa, _, power = f"{error:.1e}".partition("e")
    last = int(power) - (1 if float(mantissa) < 2.95 else 0)
    exponent = math.floor(math.log10(max(abs(value), error)))
    shift = exponent if not -3 <= exponent < 5 else 0
    decimals = max(shift - last, 0)
    # Adding 0 turns -0.0 into 0.0.
    texts = (f"{round(x, -last) / 10**shift + 0:.{decimals}f}" for x in (value, error))
    both = r" \pm ".join(texts)
    return rf"$({both}) \times 10^{{{shift}}}$" if shift else f"${both}$"


def summary_table(
    shown: Shown,
    metrics: Sequence[str],
    column: str | None,
    quantity: str | None,
    where: Mapping[str, Any] | None,
) -> str:
    """The arguments are those of `Sweep.to_latex`."""
    table = shown.rows(shown.sweep.summary, where)
    (name,) = shown.quantities(table, quantity)
    table = table[table["quantity"].isna() | (table["quantity"] == name)]
    keys = shown.others(table, [column and shown.parameter(column)])
    keys.sort(key=shown.sweep.parameters.index)
    values = levels(table, column) if column else [None]

    def cells(rows: pd.DataFrame) -> list[str]:
        found = []
        for metric in metrics:
            for value in values:
                own = rows[rows[column].isna() | matching(rows[column], value)] if column else rows
                if own.empty:
                    found.append("--")
                    continue
                first = own.iloc[0]
                mark = r"$^\dagger$" if first["converged"] < first["realisations"] else ""
                found.append(rounded(first[metric], first[f"{metric}_se"]) + mark)
        return found

    names = [_typeset(shown.name(shown.metric(each), name)) for each in metrics]
    heads, lines = [_typeset(shown.name(key)) for key in keys], [r"\toprule"]
    if column:
        spans = [rf"\multicolumn{{{len(values)}}}{{c}}{{{each}}}" for each in names]
        starts = (len(keys) + 1 + n * len(values) for n in range(len(names)))
        lines.append(_line([*[""] * len(keys), *spans]))
        lines.append(" ".join(rf"\cmidrule(lr){{{n}-{n + len(values) - 1}}}" for n in starts))
        names = [_typeset(shown.setting({column: value})) for value in values] * len(names)
    lines += [_line([*heads, *names]), r"\midrule"]
    for _, rows in table.groupby(keys, sort=False, dropna=False) if keys else [(None, table)]:
        first = rows.iloc[0]
        texts = ["" if pd.isna(first[key]) else shown.value(key, first[key]) for key in keys]
        lines.append(_line([*map(_typeset, texts), *cells(rows)]))
    start = rf"\begin{{tabular}}{{{'l' * len(keys)}{'c' * len(names)}}}"
    return "\n".join([start, *lines, r"\bottomrule", r"\end{tabular}", ""])


def _line(cells: Sequence[str]) -> str:
    text = " & ".join(cells) + r" \\"
    # A leading bracket would be read as an argument of the line break before it.
    return "{}" + text if text.startswith(("[", "*")) else text


def _typeset(label: str) -> str:
    """A figure's label, whose formulae LaTeX reads as Matplotlib does."""
    parts = re.split(r"((?<!\\)\$.*?(?<!\\)\$)", label)
    return "".join(x if n % 2 else as_latex(x.replace(r"\$", "$")) for n, x in enumerate(parts))
