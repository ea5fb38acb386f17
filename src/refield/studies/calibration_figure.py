"""The calibration's figure: a row for each verdict, and a panel for each statistic."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from refield.io.records import Record
from refield.plots.style import COLOURS, PAGE, new_figure
from refield.studies.calibration import SKEWED, STATISTICS, allowed, verdicts
from refield.studies.settings import METRICS, Criteria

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
        label = "bias / stated error" if name == "bias" else METRICS[name]
        axes.set(xlim=(left, right), ylim=(len(table) - 0.4, -0.6), xlabel=label)
        axes.tick_params(axis="y", length=0)
    labels = (table["case"] + ": " + table["quantity"]).str.replace("_", " ")
    panels[0].set_yticks(range(len(table)), labels.str.replace("$", r"\$"), fontsize=7)
    handles = [Line2D([], [], label=verdict, **style) for verdict, style in _STYLES.items()]
    figure.legend(handles=handles, loc="outside upper right", ncols=len(handles))
    return figure
