"""An estimate against the truth, cell by cell."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm

from refield.plots.style import COLOURS, POSITIVE
from refield.support.arrays import Array

_BINS = 70


def draw_cell_to_cell(
    axes: Axes,
    truth: Array,
    estimate: Array,
    *,
    limits: tuple[float, float],
    logarithmic: bool = True,
    note: str = "",
) -> QuadMesh:
    """The number of cells at each pair of values, with the diagonal. Returns it for a colour bar.

    Values beyond `limits` are drawn in the outermost bins, and NaN is left out.
    """
    known = np.isfinite(truth) & np.isfinite(estimate)
    scale = np.log if logarithmic else np.asarray
    low, high = scale(limits)

    def bins(values: Array) -> Array:
        position = (scale(np.clip(values[known], *limits)) - low) / (high - low)
        return np.clip((position * _BINS).astype(int), 0, _BINS - 1)

    counts = np.bincount(bins(estimate) * _BINS + bins(truth), minlength=_BINS**2)
    edges = (np.geomspace if logarithmic else np.linspace)(*limits, _BINS + 1)
    mesh = axes.pcolormesh(
        edges,
        edges,
        np.ma.masked_equal(counts.reshape(_BINS, _BINS), 0),
        cmap=POSITIVE,
        norm=LogNorm(1, max(counts.max(), 10)),
        rasterized=True,
    )
    axes.plot(limits, limits, color=COLOURS[1], linewidth=0.8)
    if logarithmic:
        axes.set(xscale="log", yscale="log")
        axes.minorticks_off()
    axes.set(xlim=limits, ylim=limits, box_aspect=1)
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5}
    axes.text(0.96, 0.05, note, transform=axes.transAxes, ha="right", fontsize=8, bbox=backing)
    return mesh
