"""The figures of a sweep and of the calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from refield.io.records import Record
from refield.plots.style import COLOURS, COLUMN, LINES, PAGE, as_text, new_figure
from refield.studies.calibration import SKEWED, STATISTICS, allowed, verdicts
from refield.studies.settings import Criteria
from refield.studies.tables import gather, summarise

_LABELS = {
    "bias": "mean of estimate $-$ truth",
    "rms_error": "rms error",
    "relative_error": "relative error",
    "correlation": "correlation with truth",
    "slope": "slope against truth",
    "stated_error": "rms stated error",
    "pull_mean": "mean pull",
    "pull_rms": "rms pull",
    "coverage_68": r"share within $1\sigma$",
    "coverage_95": r"share within $2\sigma$",
    "holds": "share of limits that hold",
    "iterations": "iterations",
    "applications": "operator applications",
    "cpu_seconds": "CPU time [s]",
}
_MARKERS = "osD^vP"
_IDEAL = {"bias": 0, "slope": 1, "pull_mean": 0, "pull_rms": 1}
_IDEAL_SHARES = {"coverage_68": 0.6827, "coverage_95": 0.9545}
_PANELS_ACROSS = 4
# An axis is logarithmic if its values span more than this ratio.
_WIDE = 8
_STYLES: dict[str, dict[str, Any]] = {
    "pass": {"color": COLOURS[0], "marker": "o"},
    "inconclusive": {"color": COLOURS[7], "marker": "s"},
    "fail": {"color": COLOURS[1], "marker": "D"},
}
_LIMITS = {
    "bias": (-0.7, 0.7),
    "pull_rms": (0.6, 1.8),
    "coverage_68": (0.4, 0.9),
    "coverage_95": (0.75, 1.01),
}
_ROW_INCHES = 0.15


def curves(*, batches: list[Record], against: str, metrics: list[str]) -> Figure:
    """Panels for each quantity and metric. Bands and bars are standard errors."""
    rows, parameters = gather(batches)
    table = summarise(rows, parameters)
    table["curve"] = _labels(table[[name for name in parameters if name != against]])
    styles = {
        label: {
            "color": COLOURS[number % len(COLOURS)],
            "linestyle": LINES[number // len(COLOURS) % len(LINES)],
            "marker": _MARKERS[number % len(_MARKERS)],
        }
        for number, label in enumerate(table["curve"].unique())
    }
    values = table[against].dropna().unique()
    numeric = pd.api.types.is_numeric_dtype(table[against]) and table[against].dtype != bool
    places = {value: value if numeric else number for number, value in enumerate(values)}
    table["x"] = table[against].map(places).astype(float)

    # A point at which nothing converged has no quantity, but has costs to show beside the others.
    quantities = list(table["quantity"].dropna().unique()) or [""]
    parts = {q: table[table["quantity"].isna() | (table["quantity"] == q)] for q in quantities}
    panels = [(q, name) for q in quantities for name in metrics if parts[q][name].notna().any()]
    panels = panels or [(quantities[0], "cpu_seconds")]
    across = min(len({name for _, name in panels}), _PANELS_ACROSS)
    figure, grid = new_figure(
        -(-len(panels) // across), across, width=PAGE if across > 1 else COLUMN, squeeze=False
    )
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes, (quantity, metric) in zip(grid.flat, panels, strict=False):
        _draw_panel(axes, parts[quantity], metric, styles, numeric)
        axes.set(xlabel=_plain(against), ylabel=_LABELS[metric])
        if len(quantities) > 1:
            axes.set_title(_plain(quantity))
        if not numeric:
            axes.set_xticks(range(len(values)), map(_text, values), rotation=30, ha="right")
            axes.set_xlim(-0.5, len(values) - 0.5)
        elif len(values) and values.min() > 0 and values.max() > _WIDE / 2.1 * values.min():
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
            if len(values) <= 7:
                axes.set_xticks(values, map(_text, values))
    _legend(figure, styles, failures=bool((table["converged"] < table["realisations"]).any()))
    return figure


def _draw_panel(
    axes: Axes, table: pd.DataFrame, metric: str, styles: dict[str, Any], numeric: bool
) -> None:
    if (ideal := (_IDEAL | _IDEAL_SHARES).get(metric)) is not None:
        axes.axhline(ideal, color="0.6", linewidth=0.6, zorder=0)
    for number, (label, style) in enumerate(styles.items()):
        curve = table[table["curve"] == label].sort_values("x")
        colour, placed = style["color"], curve["x"].notna()
        shade = {"color": colour, "alpha": 0.2, "linewidth": 0}
        # An estimator that lacks the parameter is a level line.
        for level, error in curve.loc[~placed, [metric, f"{metric}_se"]].to_numpy():
            if np.isfinite(level):
                axes.axhline(level, color=colour, linestyle=style["linestyle"])
            if np.isfinite(error):
                axes.axhspan(level - error, level + error, **shade)
        x, y, error = curve.loc[placed, ["x", metric, f"{metric}_se"]].to_numpy().T
        if numeric:
            axes.plot(x, y, **style)
            axes.fill_between(x, y - error, y + error, **shade)
        else:
            x = x + 0.5 * ((number + 0.5) / len(styles) - 0.5)
            axes.errorbar(x, y, error, **style | {"linestyle": "none"})
        failed = (curve["converged"] < curve["realisations"])[placed].to_numpy()
        axes.plot(x[failed], y[failed], "x", color="k", markersize=7)
    shown = table[metric].dropna()
    if len(shown) and shown.min() > 0 and shown.max() > _WIDE * shown.min():
        axes.set_yscale("log")


def _legend(figure: Figure, styles: dict[str, Any], *, failures: bool) -> None:
    entries = {label: Line2D([], [], **style) for label, style in styles.items() if label}
    if failures:
        entries["not all converged"] = Line2D([], [], color="k", marker="x", linestyle="none")
    if entries:
        columns = max(1, int(15 * figure.get_figwidth() / (max(map(len, entries)) + 8)))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)
        extra = 0.17 * -(-len(entries) // columns)
        figure.set_figheight(figure.get_figheight() + extra)


def _labels(parameters: pd.DataFrame) -> list[str]:
    """What tells each row's curve from the others."""
    varied = [name for name, column in parameters.items() if column.nunique(dropna=False) > 1]
    return [
        ", ".join(
            _text(row[name])
            if name in ("mock", "estimator")
            else f"{_plain(name)} {_text(row[name])}"
            for name in varied
            if pd.notna(row[name])
        )
        for row in parameters.to_dict("records")
    ]


def _text(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else as_text(str(value))


def _plain(name: str) -> str:
    return name.replace("_", " ")


def overview(*, batches: list[Record], controls: list[str], criteria: Criteria) -> Figure:
    """Each statistic with its standard error, over the range that is allowed."""
    table = verdicts(batches=batches, controls=controls, criteria=criteria)
    figure, panels = new_figure(1, len(STATISTICS), width=PAGE, sharey=True)
    figure.set_figheight(0.9 + _ROW_INCHES * len(table))
    for axes, name in zip(panels, STATISTICS, strict=True):
        low, ideal, high = allowed(name, criteria)
        axes.axvspan(low, high, color="0.9", linewidth=0)
        axes.axvline(ideal, color="0.5", linewidth=0.6)
        left, right = _LIMITS[name]
        for place, row in enumerate(table.to_dict("records")):
            value, style = row.get(name, np.nan), dict(_STYLES[row["verdict"]])
            if name.startswith("coverage") and row["quantity"] in SKEWED:
                style["markerfacecolor"] = "w"
            if left <= value <= right:
                axes.errorbar(value, place, xerr=row[f"{name}_se"], **style)
            elif not np.isnan(value):
                style["marker"] = "<" if value < left else ">"
                axes.plot(np.clip(value, left, right), place, clip_on=False, **style)
        if controls:
            axes.axhline((table["control"] == "").sum() - 0.5, color="k", linewidth=0.6)
        label = "bias / stated error" if name == "bias" else _LABELS[name]
        axes.set(xlim=(left, right), ylim=(len(table) - 0.4, -0.6), xlabel=label)
        axes.tick_params(axis="y", length=0)
    labels = (table["case"] + ": " + table["quantity"]).str.replace("_", " ")
    panels[0].set_yticks(range(len(table)), labels.map(as_text), fontsize=7)
    handles = [Line2D([], [], label=verdict, **style) for verdict, style in _STYLES.items()]
    figure.legend(handles=handles, loc="outside upper right", ncols=len(handles))
    return figure
