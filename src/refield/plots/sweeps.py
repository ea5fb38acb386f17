"""Figures of a sweep: metrics against a parameter, curves, and heat maps."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from refield.plots.maps import ColourScale, draw_map, share_colour_bar
from refield.plots.style import (
    COLOURS,
    COLUMN,
    LINES,
    PAGE,
    legend_above,
    panels_for,
    short_log_ticks,
)
from refield.plots.sweep_rows import Shown, as_list, is_numeric, levels, matching
from refield.support.errors import InputError, suggest

_MARKERS = "osD^vP"
_IDEAL = {"bias": 0, "slope": 1, "pull_mean": 0, "pull_rms": 1, "pull_radius": 1}
_IDEAL |= {"transfer_k": 1, "power_ratio_k": 1}
_IDEAL_SHARES = {"coverage_68": 0.6827, "coverage_95": 0.9545}
_BOUNDED = ("correlation", "r_k", "r_radius", "slope", "transfer_k", *_IDEAL_SHARES)
_PANELS_ACROSS = 4
# An axis of values is logarithmic if they span the first ratio, and one of a parameter the second.
_WIDE, _WIDE_PARAMETER = 8, 3.8
# These estimators have the same place in `COLOURS` in every sweep. Others take those that are left.
_USUAL_COLOURS = {"wiener": 0, "band-powers": 0, "d3po": 0, "lognormal": 1, "umv": 1, "gapmap": 2}
_USUAL_COLOURS |= {"ks": 2, "kaiser-squires": 2, "inverse-weighting": 7, "cobe": 7}
_SPARE_COLOURS = (3, 4, 5, 6, 2, 1, 0, 7)
_MOST_NUMBERED_CELLS = 42
# In inches: the heights of a lone panel, of one among several and at the least; and of a page.
_ONE_PANEL, _PANEL, _LEAST_PANEL, _PAGE_HEIGHT = 2.7, 2.1, 1.4, 8.5


def plot_sweep(
    sweep: Any,
    x: str,
    y: str | Sequence[str] = "relative_error",
    *,
    hue: str | None = None,
    column: str | None = None,
    row: str | None = None,
    quantity: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[Any, str] | None = None,
    legend: bool | Literal["figure"] = True,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw a sweep's metrics against one of its parameters, with their standard errors.

    An estimator that lacks the parameter is a level line. A cross marks a point at which
    some realisation did not converge.

    Parameters
    ----------
    sweep : Sweep
        From `refield.sweep` or `refield.read_sweep`.
    x : str
        The parameter.
    y : str or sequence of str
        The metrics, each of which gets a panel.
    hue : str
        The parameter that sets the colours; by default the estimator, or else the first that
        varies. Any other parameters that vary set the style of the lines.
    column, row : str
        Parameters whose values each get a column, or a row, of panels.
    quantity : str or sequence of str
        What was estimated, such as ``log_density``; by default the sweep's first.
    where : dict
        Draw only the points with these values, as in ``{"depth": 50}``. A value may be a list.
    labels : dict
        Your own words for the names of parameters, metrics, curves and estimators.
    legend : bool or "figure"
        Whether to draw one. With `ax` it is in the first panel, or with ``figure`` above all.
    ax : axes or sequence of axes
        Draw on these, which are one for each panel.
    figure : Figure or SubFigure
        Draw on this, and not on a new figure.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import refield as rf
    >>> mock = {"name": "gaussian", "grid": 16, "noise": [0.3, 1, 3]}
    >>> done = rf.sweep(mock=mock, estimators=["wiener", "cobe"], region="observed")
    >>> figure = rf.plots.plot_sweep(done, "noise", "correlation")
    """
    shown = Shown(sweep, labels)
    table, metrics = shown.rows(sweep.summary, where), [shown.metric(name) for name in as_list(y)]
    # A point at which nothing converged has no quantity, but has costs to show beside the others.
    parts = {
        name: table[table["quantity"].isna() | (table["quantity"] == name)]
        for name in shown.quantities(table, quantity)
    }
    wanted = [_Measure(q, name, part, name) for q, part in parts.items() for name in metrics]
    if not (measures := [each for each in wanted if each.rows[each.name].notna().any()]):
        raise InputError(f"No point has a value of {' or '.join(metrics)}.")
    grid = _Grid(shown, measures, shown.parameter(x), hue, column, row)
    places, numeric = levels(table, x), is_numeric(table[x])
    whole, panels = grid.panels(ax, figure)
    for axes, measure, rows in panels:
        for number, (line, name, style) in enumerate(grid.lines(rows)):
            at = line[x] if numeric else line[x].map(dict(zip(places, itertools.count())))
            if not numeric:
                at = at + 0.5 * ((number + 0.5) / grid.count - 0.5)
                style["linestyle"] = "none"
            ends = (places[0], places[-1]) if numeric and places else (-0.5, len(places) - 0.5)
            _draw_points(axes, line.assign(_x=at.astype(float)), measure.name, name, style, ends)
        _parameter_axis(axes, places, [shown.value(x, each) for each in places], numeric=numeric)
        axes.set_xlabel(shown.name(x))
    failed = any((each.rows["converged"] < each.rows["realisations"]).any() for each in measures)
    grid.finish(panels, legend, own=ax is None, markers=True, failures=failed)
    return whole


def plot_curves(
    sweep: Any,
    curves: str | Sequence[str] | None = None,
    *,
    hue: str | None = None,
    column: str | None = None,
    row: str | None = None,
    quantity: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[Any, str] | None = None,
    legend: bool | Literal["figure"] = True,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw a sweep's curves against k or l, radius or density, with bands of one error.

    Parameters
    ----------
    sweep : Sweep
        From `refield.sweep` or `refield.read_sweep`.
    curves : str or sequence of str
        The curves, such as ``r_k``, each of which gets a panel; by default all.
    hue : str
        The parameter that sets the colours; by default the estimator, or else the first that
        varies. Any other parameters that vary set the style of the lines.
    column, row : str
        Parameters whose values each get a column, or a row, of panels.
    quantity : str or sequence of str
        What was estimated, such as ``log_density``; by default the sweep's first.
    where : dict
        Draw only the points with these values, as in ``{"depth": 50}``. A value may be a list.
    labels : dict
        Your own words for the names of parameters, metrics, curves and estimators.
    legend : bool or "figure"
        Whether to draw one. With `ax` it is in the first panel, or with ``figure`` above all.
    ax : axes or sequence of axes
        Draw on these, which are one for each panel.
    figure : Figure or SubFigure
        Draw on this, and not on a new figure.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import refield as rf
    >>> mock = {"name": "gaussian", "grid": 16, "noise": [0.3, 1]}
    >>> done = rf.sweep(mock=mock, estimators="wiener", curves=["r_k", "transfer_k"])
    >>> figure = rf.plots.plot_curves(done, "r_k")
    """
    shown = Shown(sweep, labels)
    if not (known := list(sweep.curves["curve"].unique())):
        raise InputError("This sweep has no curves. Ask for some, as with curves: [r_k].")
    table = shown.rows(sweep.curves, where)
    for name in (names := as_list(curves) or known):
        if name not in known:
            raise InputError(f"The sweep has no curve '{name}'. {suggest(name, known)}")
    table = table[table["curve"].isin(names)]
    wanted = [
        _Measure(q, name, table[(table["quantity"] == q) & (table["curve"] == name)], "value")
        for q in shown.quantities(table, quantity)
        for name in names
    ]
    if not (measures := [each for each in wanted if len(each.rows)]):
        raise InputError(f"None of these points has the curve {' or '.join(names)}.")
    grid = _Grid(shown, measures, None, hue, column, row)
    whole, panels = grid.panels(ax, figure)
    for axes, measure, rows in panels:
        for line, name, style in grid.lines(rows):
            at, value, error = line.sort_values("x")[["x", "value", "value_se"]].to_numpy(float).T
            style["marker"] = "none"
            axes.plot(at, value, label=name, **style)
            shade = {"color": style["color"], "alpha": 0.2, "linewidth": 0, "gid": name}
            axes.fill_between(at, value - error, value + error, **shade)
        axes.set_xlabel(shown.coordinate(measure.name, measure.quantity))
        low, high = measure.rows["x"].min(), measure.rows["x"].max()
        if low > 0 and high > _WIDE_PARAMETER * low and not measure.name.endswith("radius"):
            axes.set_xscale("log")
            _log_ticks(axes.xaxis, low, high)
    grid.finish(panels, legend, own=ax is None, markers=False, failures=False)
    return whole


def plot_heat_map(
    sweep: Any,
    x: str,
    y: str,
    value: str = "relative_error",
    *,
    column: str | None = None,
    row: str | None = None,
    quantity: str | None = None,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[Any, str] | None = None,
    scale: ColourScale | tuple[float, float] | None = None,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw one metric of a sweep in colour, against two of its parameters.

    Parameters
    ----------
    sweep : Sweep
        From `refield.sweep` or `refield.read_sweep`.
    x, y : str
        The parameters.
    value : str
        The metric.
    column, row : str
        Parameters whose values each get a column, or a row, of panels. By default these are
        the others that vary, such as the estimator. All panels share one scale.
    quantity : str
        What was estimated, such as ``log_density``; by default the sweep's first.
    where : dict
        Draw only the points with these values, as in ``{"depth": 50}``. A value may be a list.
    labels : dict
        Your own words for the names of parameters, metrics, curves and estimators.
    scale : ColourScale or pair of floats
        The colours, or their two ends; by default the range of the values.
    ax : axes or sequence of axes
        Draw on these, which are one for each panel.
    figure : Figure or SubFigure
        Draw on this, and not on a new figure.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import refield as rf
    >>> mock = {"name": "gaussian", "grid": 16, "noise": [0.3, 1], "masked": [0.1, 0.5]}
    >>> done = rf.sweep(mock=mock, estimators="wiener", realisations=2)
    >>> figure = rf.plots.plot_heat_map(done, "noise", "masked", "correlation")
    """
    shown = Shown(sweep, labels)
    table = shown.rows(sweep.summary, where)
    (name,) = shown.quantities(table, quantity)
    table = table[table["quantity"].isna() | (table["quantity"] == name)]
    if table[shown.metric(value)].isna().all():
        raise InputError(f"No point has a value of {value}.")
    others = shown.others(table, [shown.parameter(each) for each in (x, y, column, row) if each])
    column = column or (others.pop(0) if others else None)
    row = row or (others.pop(0) if others else None)
    if others:
        raise InputError(f"A cell would hold several values of {others[0]}. Choose one by where=.")
    if not isinstance(scale, ColourScale):
        low, high = scale or (table[value].min(), table[value].max())
        wide = 0 < _WIDE * low < high and value not in _BOUNDED
        scale = ColourScale(low, high, shown.name(value, name), logarithmic=wide)

    facets, across = _facets(table, column, row), len(levels(table, column)) if column else 1
    across = across if row else min(across, _PANELS_ACROSS)
    whole, places = _places(len(facets), across, ax, figure)
    xs, ys = levels(table, x), levels(table, y)
    for number, (axes, (setting, rows)) in enumerate(zip(places, facets, strict=True)):
        # A row that lacks a parameter has the same value all along it.
        cells = np.array([[_rows_at(rows, {x: a, y: b})[value].mean() for a in xs] for b in ys])
        image = draw_map(axes, cells, scale)
        share_colour_bar(axes, scale.label)
        axes.set(aspect="auto", xlabel=shown.name(x), title=shown.setting(setting))
        axes.set_xticks(range(len(xs)), [shown.value(x, each) for each in xs])
        axes.set_yticks(range(len(ys)), [shown.value(y, each) for each in ys])
        leftmost = number % across == 0
        axes.set_ylabel(shown.name(y) if leftmost else "")
        axes.tick_params(length=0, labelleft=leftmost)
        for (j, i), each in np.ndenumerate(cells) if cells.size <= _MOST_NUMBERED_CELLS else ():
            if np.isfinite(each):
                dark = np.dot(image.to_rgba(np.array(each))[:3], (0.3, 0.6, 0.1)) < 0.5
                text = f"{each:#.2g}".rstrip(".") if abs(each) < 100 else f"{each:.0f}"
                axes.text(i, j, text, ha="center", va="center", size=7, color="w" if dark else "k")
    return whole


@dataclass(frozen=True)
class _Measure:
    """What a panel has along y: a metric or a curve of a quantity, and the column that holds it."""

    quantity: str
    name: str
    rows: pd.DataFrame
    column: str


_Panel = tuple[Axes, _Measure, pd.DataFrame]


class _Grid:
    """Which parameters set the panels, the colours and the styles of the lines."""

    def __init__(
        self,
        shown: Shown,
        measures: list[_Measure],
        x: str | None,
        hue: str | None,
        column: str | None,
        row: str | None,
    ) -> None:
        self._shown, self._measures, self._column, self._row = shown, measures, column, row
        self._table = table = pd.concat([each.rows for each in measures])
        chosen = [shown.parameter(each) for each in (hue, column, row) if each]
        self._styled = shown.others(table, chosen, x)
        self._hue = hue or (self._styled.pop(0) if self._styled else "estimator")
        self._colours = _colours(shown.sweep.summary, self._hue)
        self._styles = list(dict.fromkeys(self._style_of(x) for x in table.to_dict("records")))
        self._styles.sort(key=bool)  # A line with nothing to tell is solid.
        self.count = len(table[[self._hue, *self._styled]].drop_duplicates())

    def panels(self, ax: Any, figure: Figure | SubFigure | None) -> tuple[Figure, list[_Panel]]:
        """The whole figure; and each panel with its title, its y axis and its rows."""
        shown, measures, column = self._shown, self._measures, self._column
        facets = _facets(self._table, column, self._row)
        across = len(levels(self._table, column)) if column else len({x.name for x in measures})
        if self._row and not column:
            order = [(measure, facet) for facet in facets for measure in measures]
        else:
            order = list(itertools.product(measures, facets))
        if not column or (len(measures) == 1 and not self._row):
            across = min(across, _PANELS_ACROSS)
        whole, places = _places(len(order), across, ax, figure)
        several, panels = len({each.quantity for each in measures}) > 1, list[_Panel]()
        for number, (axes, (measure, (setting, _))) in enumerate(zip(places, order, strict=True)):
            title = [measure.quantity.replace("_", " ") if several else "", shown.setting(setting)]
            # A long title would run into its neighbour's.
            axes.set_title(
                ", ".join(filter(None, title)).replace(", ", "\n" if across > 2 else ", ")
            )
            axes.set_ylabel(shown.name(measure.name, measure.quantity))
            if (ideal := (_IDEAL | _IDEAL_SHARES).get(measure.name)) is not None:
                axes.axhline(ideal, color="0.6", linewidth=0.6, zorder=0)
            first = next((x for x, other, _ in panels if other is measure), None)
            if first is not None and ax is None:
                axes.sharey(first)
                if column and number % across:
                    axes.set_ylabel("")
                    axes.tick_params(labelleft=False)
            panels.append((axes, measure, _rows_at(measure.rows, setting)))
        self._across = across
        return whole, panels

    def lines(self, rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, str, dict[str, Any]]]:
        """The rows, the name and the style of each line of a panel."""
        for _, line in rows.groupby([self._hue, *self._styled], sort=False, dropna=False):
            first = line.iloc[0]
            words = self._style_of(first)
            name = ", ".join(
                filter(None, [self._shown.setting({self._hue: first[self._hue]}), words])
            )
            style = self._of_hue(first[self._hue]) | (self._pattern(words) if self._styled else {})
            yield line, name or first["estimator"], style

    def finish(
        self, panels: list[_Panel], legend: bool | str, *, own: bool, markers: bool, failures: bool
    ) -> None:
        """Choose the scales of y, and add the legend. The axes are our `own`, or the user's."""
        for number, (axes, measure, _) in enumerate(panels):
            values = measure.rows[measure.column].dropna()
            low, high = values.min(), values.max()
            if 0 < _WIDE * low < high and measure.name not in _BOUNDED:
                axes.set_yscale("log")
                _log_ticks(axes.yaxis, low, high)
            below = panels[number + self._across :][:1]
            if own and below and below[0][0].get_xlabel() == axes.get_xlabel():
                axes.set_xlabel("")
        plain: dict[str, Any] = {} if markers else {"marker": "none"}
        entries = {
            self._shown.setting({self._hue: value}): Line2D([], [], **self._of_hue(value) | plain)
            for value in levels(self._table, self._hue)
        }
        for words in filter(None, self._styles if len(self._styles) > 1 else ()):
            entries[words] = Line2D([], [], color="0.3", **self._pattern(words) | plain)
        if len(entries) == 1:
            entries = {}
        if failures:
            entries["not all converged"] = Line2D([], [], color="k", marker="x", linestyle="none")
        if not (legend and entries):
            return
        first = panels[0][0]
        if own or legend == "figure":
            legend_above(first.figure, entries)
        else:
            first.legend(entries.values(), entries)

    def _of_hue(self, value: Any) -> dict[str, Any]:
        """Unless markers tell other parameters apart, they follow the colours, for grey print."""
        number = list(self._colours).index(value) if value in self._colours else 0
        marker = "none" if self._styled else _MARKERS[number % len(_MARKERS)]
        return {"color": self._colours.get(value, "k"), "linestyle": "-", "marker": marker}

    def _style_of(self, row: Mapping[str, Any]) -> str:
        return self._shown.setting({name: row[name] for name in self._styled})

    def _pattern(self, words: str) -> dict[str, Any]:
        number = self._styles.index(words)
        return {"linestyle": LINES[number % len(LINES)], "marker": _MARKERS[number % len(_MARKERS)]}


def _places(
    count: int, across: int, ax: Any, figure: Figure | SubFigure | None
) -> tuple[Figure, list[Axes]]:
    """Panels of a size that can be read, on a figure that fits a page if that allows it."""
    rows, width = -(-count // across), COLUMN if across == 1 else PAGE / across
    height = max(min(_ONE_PANEL if count == 1 else _PANEL, _PAGE_HEIGHT / rows), _LEAST_PANEL)
    return panels_for(count, across, ax=ax, figure=figure, aspect=height / width)


def _colours(summary: pd.DataFrame, name: str) -> dict[Any, Any]:
    """The colour of each value. It follows from the whole sweep, whatever part of it is drawn."""
    values = levels(summary, name)
    if is_numeric(summary[name]):
        ramp = mpl.colormaps["viridis"](
            np.linspace(0, 0.85 if len(values) > 2 else 0.6, len(values))
        )
        return dict(zip(values, map(tuple, ramp), strict=True))
    colours: dict[Any, Any] = {}
    for value in values if name == "estimator" else ():
        if value in _USUAL_COLOURS and COLOURS[_USUAL_COLOURS[value]] not in colours.values():
            colours[value] = COLOURS[_USUAL_COLOURS[value]]
    palette = [COLOURS[n] for n in _SPARE_COLOURS] if colours else list(COLOURS)
    further = [tuple(each) for each in mpl.colormaps["tab20b"](np.arange(20) * 9 % 20)]
    spare = itertools.cycle(x for x in (*palette, *further) if x not in [*colours.values()])
    return {value: colours.get(value) or next(spare) for value in values}


def _facets(
    table: pd.DataFrame, column: str | None, row: str | None
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """The values and the rows of each panel, row by row."""
    names = [name for name in (row, column) if name]
    values = itertools.product(*(levels(table, name) for name in names))
    settings = [dict(zip(names, each, strict=True)) for each in values]
    return [(setting, _rows_at(table, setting)) for setting in settings]


def _rows_at(table: pd.DataFrame, setting: Mapping[str, Any]) -> pd.DataFrame:
    for name, value in setting.items():
        table = table[table[name].isna() | matching(table[name], value)]
    return table


def _draw_points(
    axes: Axes,
    line: pd.DataFrame,
    metric: str,
    name: str,
    style: dict[str, Any],
    ends: tuple[float, float],
) -> None:
    line, colour = line.sort_values("_x"), style["color"]
    placed, columns = line["_x"].notna(), [metric, f"{metric}_se"]
    for level, error in line.loc[~placed, columns].dropna(subset=metric).to_numpy():
        pattern = "-" if style["linestyle"] == "none" else style["linestyle"]
        axes.plot(ends, [level] * 2, color=colour, linestyle=pattern, label=name)
        shade = {"color": colour, "alpha": 0.2, "linewidth": 0, "gid": name}
        axes.fill_between(ends, level - error, level + error, **shade)
    x, y, error = line.loc[placed, ["_x", *columns]].to_numpy(float).T
    if np.isfinite(y).any():
        axes.errorbar(x, y, error, label=name, elinewidth=0.7, **style)
    if (failed := (line["converged"] < line["realisations"])[placed].to_numpy()).any():
        axes.plot(x[failed], y[failed], "x", color="k", markersize=7, gid="not all converged")


def _parameter_axis(axes: Axes, values: list[Any], texts: list[str], *, numeric: bool) -> None:
    if not numeric:
        axes.set_xticks(range(len(values)), texts, rotation=30, ha="right")
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif values and 0 < _WIDE_PARAMETER * values[0] < values[-1] and not _in_even_steps(values):
        axes.set_xscale("log")
        _log_ticks(axes.xaxis, values[0], values[-1])
        if len(values) <= 5:
            axes.set_xticks(values, texts)
            axes.xaxis.minorticks_off()


def _in_even_steps(values: list[float]) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and bool(np.allclose(steps, steps[0]))


def _log_ticks(axis: Any, low: float, high: float) -> None:
    if ticks := short_log_ticks(low, high):
        axis.set(major_locator=ticks[0], major_formatter=ticks[1])
    axis.set_minor_formatter(NullFormatter())
