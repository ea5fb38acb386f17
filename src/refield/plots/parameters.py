"""The errors of parameters: an ellipse for each two, and a curve for each one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from refield.plots.style import COLOURS, COLUMN, LINES, PAGE, as_text, new_figure, panels_for
from refield.plots.subjects import as_result, by_label, table_of
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest

#: In TeX. Other parameters are labelled by their names.
SYMBOLS = {
    "amplitude": "A",
    "tilt": r"\Delta n",
    "h": "h",
    "omega_matter": r"\Omega_\mathrm{m}",
    "omega_baryon": r"\Omega_\mathrm{b}",
    "spectral_index": r"n_\mathrm{s}",
    "A_s": r"A_\mathrm{s}",
    "sigma8": r"\sigma_8",
    "optical_depth": r"\tau",
    "neutrino_mass": r"\Sigma m_\nu / \mathrm{eV}",
    "r": "r",
    "w": "w",
}
# The radii, in errors, of the ellipses that hold 68.3% and 95.4% of a Gaussian of two variables.
_RADII = np.sqrt(-2 * np.log([1 - 0.6827, 1 - 0.9545]))
_REACH = 3.5
_MOST_IN_A_COLUMN = 3


@dataclass(frozen=True)
class _Errors:
    """One result's parameters, by name."""

    values: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, Array]
    correlations: dict[str, dict[str, float]]


def plot_parameters(
    results: Any,
    *names: str,
    truth: Mapping[str, float] | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw the errors of parameters as a triangle of panels.

    Each two parameters get the ellipses that hold 68% and 95% of a Gaussian with their covariance.
    Each one gets that Gaussian's curve, above a bar that spans its 68% interval.

    Parameters
    ----------
    results : Constraints, Fit, file name or dict
        The result of `refield.forecast` or `refield.fit_parameters`, a `Fit` with parameters, or
        the file ``NAME_parameters.ecsv``. To compare several, give a dictionary of them by label.
    *names : str
        The parameters to draw; by default all of the first result's.
    truth : dict
        Values to mark with lines, by name.
    labels : dict
        Your own labels for the axes, by name.
    ax : axes or sequence of axes
        Draw on these, which are the triangle's panels row by row. For two parameters, one is
        enough for their ellipses.
    figure : Figure or SubFigure
        Draw on this, and not on a new figure.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> sky, truth = rf.scenarios.draw("gaussian", grid=16, rng=np.random.default_rng(1))
    >>> figure = rf.plots.plot_parameters(rf.forecast(sky, 3, "amplitude,tilt"))
    """
    opened = {label: _errors_of(each) for label, each in by_label(results, "").items()}
    names = names or tuple(next(iter(opened.values())).values)
    known = list(dict.fromkeys(name for each in opened.values() for name in each.values))
    for name in {*names, *(truth or {}), *(labels or {})} - {*known}:
        raise InputError(f"These results have no parameter '{name}'. {suggest(name, known)}")
    whole, panels = _triangle(names, ax, figure)
    for (x, y), axes in panels.items():
        for number, (label, each) in enumerate(opened.items()):
            style = {
                "color": COLOURS[number % len(COLOURS)],
                "linestyle": LINES[number % len(LINES)],
            }
            if x == y and x in each.values:
                _draw_curve(axes, each, x, number, style | {"label": as_text(label)})
            elif {x, y} <= each.values.keys():
                _draw_ellipses(axes, each, x, y, style | {"label": as_text(label)})
        for name, line in ((x, axes.axvline), (y if y != x else "", axes.axhline)):
            if truth and name in truth:
                line(truth[name], color="k", linewidth=0.6, linestyle=":")
        axes.set(xlim=_limits(opened, x, truth), xlabel=_label(x, labels))
        if x == y:
            axes.set(ylim=(0, 1.1), yticks=[])
        else:
            axes.set(ylim=_limits(opened, y, truth), ylabel=_label(y, labels))
        axes.locator_params(nbins=4, axis="x" if x == y else "both")
        if ax is None:
            axes.label_outer()
    first = next(iter(panels.values()))
    if any(opened) and ax is None and len(names) > 1:
        # The corner above the triangle is empty.
        first.figure.legend(*first.get_legend_handles_labels(), loc="upper right")
    elif any(opened):
        first.legend()
    return whole


def _errors_of(subject: Any) -> _Errors:
    if hasattr(subject, "intervals"):
        table = subject.table()
    else:
        result = as_result(subject)
        table = table_of(result, "PARAMETERS") or table_of(result, "TABLE")
    if "parameter" not in table:
        raise InputError("This result has no parameters. Of files, give NAME_parameters.ecsv.")
    names = table["parameter"].astype(str).tolist()

    def by_name(column: Any) -> dict[str, Any]:
        return dict(zip(names, column, strict=True))

    return _Errors(
        by_name(table["value"]),
        by_name(table["error"]),
        by_name(np.transpose([table["low"], table["high"]])),
        {name: by_name(table[f"correlation_{name}"]) for name in names},
    )


def _triangle(
    names: tuple[str, ...], ax: Any, figure: Figure | SubFigure | None
) -> tuple[Figure, dict[tuple[str, str], Axes]]:
    """The whole figure, and the panel of each x and y."""
    count = len(names)
    pairs = [(x, y) for row, y in enumerate(names) for x in names[: row + 1]]
    if ax is not None:
        pairs = pairs[1:2] if count == 2 and np.size(ax) == 1 else pairs
        whole, given = panels_for(len(pairs), ax=ax, figure=figure)
        return whole, dict(zip(pairs, given, strict=True))
    width = COLUMN if count <= _MOST_IN_A_COLUMN else PAGE
    aspect = 0.95 if count > 1 else 0.7
    whole, grid = new_figure(count, count, width=width, aspect=aspect, figure=figure, squeeze=False)
    for unused in grid[np.triu_indices(count, 1)]:
        unused.remove()
    return whole, dict(zip(pairs, grid[np.tril_indices(count)], strict=True))


def _draw_curve(axes: Axes, each: _Errors, name: str, number: int, style: dict[str, Any]) -> None:
    value, pulls = each.values[name], np.linspace(-_REACH, _REACH, 101)
    axes.plot(value + each.errors[name] * pulls, np.exp(-(pulls**2) / 2), **style)
    sides = np.abs(each.intervals[name] - value).clip(max=_REACH * each.errors[name])
    axes.errorbar(value, 0.1 * (1 + number), xerr=sides[:, None], fmt="o", color=style["color"])


def _draw_ellipses(axes: Axes, each: _Errors, x: str, y: str, style: dict[str, Any]) -> None:
    angle, lag = np.linspace(0, 2 * np.pi, 121), np.arccos(np.clip(each.correlations[x][y], -1, 1))
    for radius in _RADII:
        along = each.values[x] + radius * each.errors[x] * np.cos(angle)
        up = each.values[y] + radius * each.errors[y] * np.cos(angle + lag)
        axes.fill(along, up, color=style["color"], alpha=0.2, linewidth=0)
        axes.plot(along, up, **style)
        style = style | {"label": f"_{style['label']}"}


def _limits(
    opened: Mapping[str, _Errors], name: str, truth: Mapping[str, float] | None
) -> tuple[float, float]:
    ends = []
    for each in (x for x in opened.values() if name in x.values):
        value, error = each.values[name], each.errors[name]
        ends += [value - _REACH * error, value + _REACH * error]
        if truth and name in truth:
            ends += [truth[name] - error / 2, truth[name] + error / 2]
    return min(ends), max(ends)


def _label(name: str, labels: Mapping[str, str] | None) -> str:
    if labels and name in labels:
        return labels[name]
    return f"${SYMBOLS[name]}$" if name in SYMBOLS else as_text(name).replace("_", " ")
