"""The picture that a command draws beside its result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from refield.io.geometry import Geometry
from refield.plots.maps import Panel, map_figure
from refield.plots.style import PAGE, new_figure


def quick_look(panels: Sequence[Panel], geometry: Geometry) -> Figure:
    """Maps side by side: curves in 1-D, the middle slice in 3-D, and the sky for HEALPix."""
    panels = [
        replace(panel, scale=replace(panel.scale, label=panel.scale.label.replace("uK", "\u03bcK")))
        for panel in panels
    ]
    if geometry.nside:
        return map_figure(panels)
    edges, labels = _axes(geometry)
    if len(geometry.shape) == 1:
        return _curves(panels, edges[0], labels[0])
    if len(geometry.shape) == 3:
        middle = geometry.shape[0] // 2
        panels = [
            replace(panel, title=f"{panel.title}, slice {middle}", values=panel.values[middle])
            for panel in panels
        ]
    return map_figure(panels, extent=(*edges[0], *edges[1]), axis_labels=(labels[0], labels[1]))


def _axes(geometry: Geometry) -> tuple[list[tuple[float, float]], list[str]]:
    """The ends and the label of each axis: in world units if they are linear, else in pixels."""
    cards, steps = geometry.cards, geometry.matrix()
    diagonal = np.array_equal(steps, np.diag(np.diag(steps))) and np.diag(steps).all()
    linear = cards is not None and diagonal and not geometry.frame and len(set(geometry.units)) == 1
    edges, labels = [], []
    for n, length in enumerate(geometry.shape[::-1]):
        ends, unit = np.array([-0.5, length - 0.5]), "pixel"
        if cards is not None and linear:
            offsets = ends + 1 - cards.get(f"CRPIX{n + 1}", 0)
            ends, unit = cards.get(f"CRVAL{n + 1}", 0) + steps[n, n] * offsets, geometry.units[n]
        edges.append((float(ends[0]), float(ends[1])))
        labels.append(f"${'xyz'[n]}$" + f" [{unit}]" * bool(unit))
    return edges, labels


def _curves(panels: Sequence[Panel], ends: tuple[float, float], label: str) -> Figure:
    figure, grid = new_figure(len(panels), width=PAGE, aspect=0.22, sharex=True, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=True):
        axes.plot(np.linspace(*ends, 2 * panel.values.size + 1)[1::2], panel.values)
        axes.set(title=panel.title, ylabel=panel.scale.label, xlim=ends)
    grid[-1, 0].set_xlabel(label)
    return figure
