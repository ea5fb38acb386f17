"""The figures that the workflow draws of a sweep and of the calibration."""

from typing import Any

from matplotlib.figure import Figure

from refield.io.records import Record
from refield.plots.calibration import draw_verdicts
from refield.plots.style import new_figure
from refield.plots.sweep_rows import Shown, levels
from refield.plots.sweeps import plot_curves, plot_heat_map, plot_sweep
from refield.studies.calibration import verdicts
from refield.studies.settings import Criteria, PlotSettings
from refield.studies.sweep import Sweep
from refield.studies.tables import Tables

_USUAL_METRICS = ("relative_error", "pull_rms", "cpu_seconds")
# A parameter with more values than this sets the style of lines, and not the panels.
_MOST_PANELS = 5


def metrics(*, batches: list[Record], against: str, plot: PlotSettings) -> Figure:
    """Panels for each quantity and metric."""
    sweep = Sweep.of(Tables.of(batches))
    table = sweep.summary
    names = [name for name in _metrics(sweep, plot) if table[name].notna().any()]
    quantities = plot.quantities or list(table["quantity"].dropna().unique())
    if plot.metrics is None and table["relative_error"].isna().all():  # It only has forecasts.
        names = ["stated_error"] if table["stated_error"].notna().any() else names
    layout = _layout(sweep, plot, against, ["column"])
    return plot_sweep(sweep, against, names or "cpu_seconds", quantity=quantities, **layout)


def curve(*, batches: list[Record], name: str, plot: PlotSettings) -> Figure:
    """One curve of the first quantity that has it."""
    sweep = Sweep.of(Tables.of(batches))
    own = [x for x in sweep.curves["curve"].unique() if x == name or x.startswith(f"{name}_")]
    if not own:
        return _blank(f"No point has the curve {name}.")
    known = set(sweep.curves.loc[sweep.curves["curve"].isin(own), "quantity"])
    quantities = [each for each in plot.quantities if each in known][:1]
    layout = _layout(sweep, plot, None, ["column", "row"])
    return plot_curves(sweep, own, quantity=quantities, **layout)


def heat_map(*, batches: list[Record], x: str, y: str, plot: PlotSettings) -> Figure:
    """The first metric. Of parameters beyond two that set the panels, it shows the first value."""
    sweep = Sweep.of(Tables.of(batches))
    table = sweep.summary
    names = [name for name in (*_metrics(sweep, plot), "cpu_seconds") if table[name].notna().any()]
    first = plot.quantities or table.loc[table[names[0]].notna(), "quantity"].dropna()
    shown = Shown(sweep)
    where = {name: levels(table, name)[0] for name in shown.others(table, [x, y])[2:]}
    figure = plot_heat_map(sweep, x, y, names[0], quantity=next(iter(first), None), where=where)
    if where:
        figure.suptitle(shown.setting(where), size="medium")
    return figure


def overview(*, batches: list[Record], controls: list[str], criteria: Criteria) -> Figure:
    """Each statistic of the calibration, over the range that is allowed."""
    table = verdicts(batches=batches, controls=controls, criteria=criteria)
    return draw_verdicts(table, (criteria.error_margin, criteria.bias_margin))


def _metrics(sweep: Sweep, plot: PlotSettings) -> list[str]:
    """The columns to draw. The name of a user's metric stands for all of its columns."""
    own = sweep.own_metrics
    if plot.metrics is None:
        return [*_USUAL_METRICS, *own]
    return [
        column
        for name in plot.metrics
        for column in ([name] if name in sweep.summary else [x for x in own if x.startswith(name)])
    ]


def _layout(sweep: Sweep, plot: PlotSettings, x: str | None, free: list[str]) -> dict[str, Any]:
    """The user's choice, and then the other parameters that vary: in colour, and in `free` ways."""
    given = {key: getattr(plot, key) for key in ("hue", "column", "row")}
    layout = {key: name for key, name in given.items() if name and name != x}
    others = Shown(sweep).others(sweep.summary, layout.values(), x)
    if others and "hue" not in layout:
        layout["hue"] = others.pop(0)
    # A parameter that only some estimators have would repeat the others in every panel.
    shared = [name for name in others if sweep.summary[name].notna().all()]
    few = [name for name in shared if len(levels(sweep.summary, name)) <= _MOST_PANELS]
    return layout | dict(zip([key for key in free if key not in layout], few, strict=False))


def _blank(text: str) -> Figure:
    figure, axes = new_figure(aspect=0.2)
    axes.text(0.5, 0.5, text, ha="center", va="center")
    axes.set_axis_off()
    return figure
