"""An estimate against the truth, cell by cell."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm

from refield.plots.style import COLOURS, POSITIVE, short_log_ticks
from refield.support.arrays import Array

_BINS = 70


def draw_cell_to_cell(
    axes: Axes,
    truth: Array,
    estimate: Array,
    *,
    limits: tuple[float, float],
    logarithmic: bool = True,
    step: float | None = None,
    note: str = "",
) -> QuadMesh:
    """The number of cells at each pair of values, with the diagonal. Returns it for a colour bar.

    Values beyond `limits` are drawn in the outermost bins, and NaN is left out. `step` is the
    spacing of an estimate that takes only discrete values, such as counts, on linear axes. Each bin
    then spans a whole number of steps, so that none is fuller than its neighbours by chance.
    """
    known = np.isfinite(truth) & np.isfinite(estimate)
    scale = np.log if logarithmic else np.asarray
    number = _BINS
    if step and not logarithmic:
        width = step * math.ceil((limits[1] - limits[0]) / (step * _BINS))
        edge = float(estimate[known].min()) - step / 2
        edge -= width * math.ceil((edge - limits[0]) / width)
        number = math.ceil((limits[1] - edge) / width)
        limits = (edge, edge + number * width)
    low, high = scale(limits)

    def bins(values: Array) -> Array:
        position = (scale(np.clip(values[known], *limits)) - low) / (high - low)
        return np.clip((position * number).astype(int), 0, number - 1)

    counts = np.bincount(bins(estimate) * number + bins(truth), minlength=number**2)
    edges = (np.geomspace if logarithmic else np.linspace)(*limits, number + 1)
    mesh = axes.pcolormesh(
        edges,
        edges,
        np.ma.masked_equal(counts.reshape(number, number), 0),
        cmap=POSITIVE,
        norm=LogNorm(1, max(counts.max(), 10)),
        rasterized=True,
    )
    axes.plot(limits, limits, color=COLOURS[1], linewidth=0.8)
    if logarithmic:
        axes.set(xscale="log", yscale="log")
        axes.minorticks_off()
        for axis in (axes.xaxis, axes.yaxis):
            if ticks := short_log_ticks(*limits):
                axis.set(major_locator=ticks[0], major_formatter=ticks[1])
    axes.set(xlim=limits, ylim=limits, box_aspect=1)
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5}
    axes.text(0.96, 0.05, note, transform=axes.transAxes, ha="right", fontsize=8, bbox=backing)
    return mesh
