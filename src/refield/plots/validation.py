"""The picture of ``--validate``: the twins' pulls, and the data's null tests."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from refield.io.results import beside, read_result
from refield.methods.fit import VALIDATION_TABLES
from refield.plots.style import COLOURS, LINES, as_text, panels_for
from refield.plots.subjects import as_result, table_of
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name
from refield.validation.null_tests import ALL, MISFIT

# The most quantities whose pulls are drawn, and the fewest pulls for a histogram's finest bins.
_MOST_QUANTITIES, _MANY_PULLS = 6, 2000
# The axis of the null tests is linear within this many sigma.
_LINEAR = 5.0


def plot_validation(
    result: Any, *, ax: Any = None, figure: Figure | SubFigure | None = None
) -> Figure:
    """Draw the pulls of a result's twins, beside the null tests of its data.

    Each point of a test is one bin, in standard deviations of the twins. Above each test is
    its p-value. A result without errors has only the null tests.

    Parameters
    ----------
    result : Fit or file name
        That of `refield.validate`, or of a command with ``--validate``.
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
    >>> import numpy as np
    >>> import refield as rf
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=16, rng=np.random.default_rng(1))
    >>> fit = rf.validate("wiener", observation, samples=20, twins=5, seed=1)
    >>> figure = rf.plots.plot_validation(fit)
    """
    scores, pulls, tests, bins = _tables(result)
    if not tests:
        raise InputError("This result has no null tests. Make it with --validate.")
    count = 2 if pulls else 1
    layout: dict[str, Any] = {"width_ratios": (1, 1.7), "aspect": 0.75} if pulls else {}
    whole, places = panels_for(count, count, ax=ax, figure=figure, **(layout if ax is None else {}))
    if pulls:
        _draw_pulls(places[0], pulls, scores)
    _draw_tests(places[-1], tests, bins)
    return whole


def _tables(subject: Any) -> list[dict[str, Array]]:
    """Results without maps have a file for each table."""
    result = as_result(subject)
    tables = [table_of(result, name) for name in VALIDATION_TABLES]
    if is_file_name(subject) and not result.maps:
        files = [beside(Path(subject), f"_{name.lower()}.ecsv") for name in VALIDATION_TABLES]
        tables = [table_of(read_result(x), "TABLE") if x.is_file() else {} for x in files]
    return [{key: _as_plain(x) for key, x in table.items()} for table in tables]


def _as_plain(column: Array) -> Array:
    return column.astype(str) if column.dtype.kind == "S" else column


def _draw_pulls(axes: Axes, pulls: dict[str, Array], scores: dict[str, Array]) -> None:
    x = np.linspace(-5, 5, 201)
    axes.fill_between(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="0.85", lw=0)
    spreads = dict(zip(scores["quantity"], scores["pull_rms"], strict=True))
    for number, name in enumerate(list(dict.fromkeys(pulls["quantity"]))[:_MOST_QUANTITIES]):
        own = pulls["quantity"] == name
        merged = 1 if pulls["count"][own].sum() > _MANY_PULLS else 4
        density = pulls["density"][own].reshape(-1, merged).mean(axis=1)
        label = f"{as_text(name.replace('_', ' '))}, rms {spreads[name]:.2f}"
        style: dict[str, Any] = {"color": COLOURS[number], "linestyle": LINES[number % len(LINES)]}
        axes.stairs(density, np.linspace(-5, 5, density.size + 1), label=label, lw=1, **style)
    room = 1.1 + 0.13 * len(axes.patches)
    axes.set(xlim=(-5, 5), ylim=(0, room * axes.get_ylim()[1]), title="Twins, and a unit Gaussian")
    axes.set(xlabel=r"Pull, (estimate $-$ truth) / error", ylabel="Probability density")
    axes.legend(loc="upper left", fontsize="small")


def _draw_tests(axes: Axes, tests: dict[str, Array], bins: dict[str, Array]) -> None:
    each = tests["test"] != ALL
    axes.axhspan(-2, 2, color="0.9", lw=0)
    axes.axhline(0, color="k", linewidth=0.5)
    for number, (name, p_value) in enumerate(
        zip(tests["test"][each], tests["p_value"], strict=False)
    ):
        values, colour = bins["value"][bins["test"] == name], COLOURS[int(p_value < MISFIT)]
        x = number + 0.8 * ((np.arange(values.size) + 0.5) / values.size - 0.5)
        axes.plot(x, values, "os"[int(p_value < MISFIT)], ms=2.5, color=colour)
        place: dict[str, Any] = {"ha": "center", "va": "top", "size": "small"}
        top = axes.get_xaxis_transform()
        axes.text(number, 0.96, _typeset(p_value), transform=top, color=colour, **place)
        if number:
            axes.axvline(number - 0.5, color="0.6", linewidth=0.4)
    reach = np.abs(bins["value"]).max()
    if reach > 2 * _LINEAR:
        axes.set_yscale("symlog", linthresh=_LINEAR, linscale=1.5)
        ticks = [x for x in (2, 5, 20, 100, 1000, 10_000) if x < 2 * reach]
        ticks = [*(-x for x in ticks[::-1]), 0, *ticks]
        axes.set_yticks(ticks, [f"${x}$" for x in ticks])
        axes.set_yticks([], minor=True)
        axes.set_ylim(min(1.5 * bins["value"].min(), -_LINEAR), 4 * reach)
    else:
        axes.set_ylim(-max(1.1 * reach, 4), max(1.4 * reach, 5))
    names = [
        name.replace("b_modes", "B modes").replace("psf", "PSF") for name in tests["test"][each]
    ]
    axes.set_xticks(range(each.sum()), [name.replace("_", "\n") for name in names], linespacing=1)
    axes.tick_params(axis="x", which="both", length=0)
    axes.set(xlim=(-0.5, each.sum() - 0.5), ylabel=r"Data less twins [$\sigma$]")
    overall = _typeset(tests["p_value"][-1])
    axes.set_title(f"Null tests, with $p$ = {overall} over all")


def _typeset(p_value: float) -> str:
    if p_value >= 1e-3:
        return f"${p_value:.2g}$"
    return f"$10^{{{np.log10(max(p_value, 1e-99)):.0f}}}$"
