"""The figure of a calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from refield.plots.style import COLOURS, PAGE, as_text, legend_above, panels_for
from refield.plots.sweep_rows import METRIC_NAMES
from refield.support.errors import InputError
from refield.validation.pulls import BIAS_MARGIN, ERROR_MARGIN, SKEWED, STATISTICS, allowed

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


def plot_calibration(
    calibration: Any, *, ax: Any = None, figure: Figure | SubFigure | None = None
) -> Figure:
    """Draw the bias, the rms pull and two coverages, each over the range that is allowed.

    Bars are standard errors, and arrows lie off the scale. Open symbols are not judged.

    Parameters
    ----------
    calibration : Calibration or DataFrame
        The result of `refield.calibrate`, or a table of verdicts such as the workflow's
        ``calibration.csv``. A table is drawn over the default margins.
    ax : axes or sequence of axes
        Draw on these, which are four.
    figure : Figure or SubFigure
        Draw on this, and not on a new figure.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import refield as rf
    >>> wiener = {"name": "wiener", "samples": 20}
    >>> done = rf.calibrate(mock={"name": "gaussian", "grid": 16}, estimators=wiener)
    >>> figure = rf.plots.plot_calibration(done)
    """
    table = getattr(calibration, "verdicts", calibration)
    if not (isinstance(table, pd.DataFrame) and {"case", "verdict"} <= set(table.columns)):
        raise InputError("This needs the result of refield.calibrate, or its table of verdicts.")
    margins = ERROR_MARGIN, BIAS_MARGIN
    if criteria := getattr(calibration, "criteria", None):
        margins = criteria.error_margin, criteria.bias_margin
    return draw_verdicts(table, margins, ax=ax, figure=figure)


def draw_verdicts(table: pd.DataFrame, margins: tuple[float, float], **where: Any) -> Figure:
    """`plot_calibration`, for the margins of the error and of the bias."""
    figure, panels = panels_for(len(STATISTICS), len(STATISTICS), width=PAGE, **where)
    if all(each is None for each in where.values()):
        figure.set_figheight(0.9 + _ROW_INCHES * len(table))
    controls = int((table["control"] == "must fail").sum()) if "control" in table else 0
    for axes, name in zip(panels, STATISTICS, strict=True):
        low, ideal, high = allowed(name, *margins)
        axes.axvspan(low, high, color="0.9", linewidth=0)
        axes.axvline(ideal, color="0.5", linewidth=0.6)
        left, right = _LIMITS[name]
        for place, row in enumerate(table.to_dict("records")):
            value, style = row.get(name, np.nan), dict(_STYLES[row["verdict"]])
            if name.startswith("coverage") and row["quantity"] in SKEWED:
                style["markerfacecolor"] = "w"
            if left <= value <= right:
                axes.errorbar(value, place, xerr=row[f"{name}_se"], label=row["case"], **style)
            elif not np.isnan(value):
                style["marker"] = "<" if value < left else ">"
                axes.plot(np.clip(value, left, right), place, clip_on=False, gid="guide", **style)
        if controls:
            axes.axhline(len(table) - controls - 0.5, color="k", linewidth=0.6)
        label = "bias / stated error" if name == "bias" else METRIC_NAMES[name]
        axes.set(xlim=(left, right), ylim=(len(table) - 0.4, -0.6), xlabel=label)
        axes.tick_params(axis="y", length=0, labelleft=axes is panels[0])
    labels = (table["case"] + ": " + table["quantity"].fillna("")).str.replace("_", " ")
    panels[0].set_yticks(range(len(table)), labels.map(as_text), fontsize=7)
    legend_above(panels[0].figure, {x: Line2D([], [], **style) for x, style in _STYLES.items()})
    return figure
