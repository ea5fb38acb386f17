"""Power spectra: curves, band powers with their errors, and matrices between bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refield.plots.style import COLOURS, COLUMN, new_figure
from refield.support.arrays import Array

_LINES = ("-", "--", "-.", ":")


def draw_spectra(
    axes: Axes,
    k: Array,
    curves: Mapping[str, Array],
    *,
    labels: tuple[str, str] = (r"$k$ [$h\,\mathrm{Mpc}^{-1}$]", "$P(k)$"),
) -> None:
    """Named spectra on logarithmic axes, the first in black. Values not above 0 leave gaps."""
    for number, (name, power) in enumerate(curves.items()):
        axes.loglog(
            k,
            np.where(power > 0, power, np.nan),
            label=name,
            color=COLOURS[(number - 1) % len(COLOURS)] if number else "black",
            linestyle=_LINES[number % len(_LINES)],
        )
    axes.set(xlabel=labels[0], ylabel=labels[1])


def draw_band_powers(axes: Axes, k: Array, power: Array, error: Array, **style: Any) -> None:
    """Points with error bars. On a logarithmic axis, negative ones become 2-sigma upper limits."""
    style = {"fmt": "o", "markersize": 2.5, "elinewidth": 0.8, **style}
    shown = (power > 0) | (axes.get_yscale() != "log")
    points = axes.errorbar(k[shown], power[shown], error[shown], **style)
    if not shown.all():
        axes.plot(k[~shown], 2 * error[~shown], "v", color=points[0].get_color(), fillstyle="none")


def spectrum_with_ratio(columns: int = 1) -> tuple[Figure, Any]:
    """A figure and its axes [row, column]: spectra above, and a strip for their ratios below."""
    return new_figure(
        2,
        columns,
        width=None if columns > 1 else 1.3 * COLUMN,
        aspect=0.5,
        sharex="col",
        squeeze=False,
        height_ratios=(2.2, 1),
    )
