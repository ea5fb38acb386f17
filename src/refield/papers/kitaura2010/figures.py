"""The paper's figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.papers.kitaura2010.printed import ARRIVED
from refield.papers.kitaura2010.scores import (
    ESTIMATORS,
    LOG_DENSITY_EDGES,
    SMOOTHINGS,
    lognormal_curve,
    score,
)
from refield.papers.kitaura2010.settings import Slab
from refield.papers.kitaura2010.surveys import completeness_of
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.plots.maps import density_scale, draw_map, set_bar_ticks
from refield.plots.style import COLOURS, PAGE, legend_above, new_figure
from refield.support.arrays import Array

_SYMBOLS = {"uniform": "Uniform", "soft": "$w_1$", "steep": "$w_2$"}
_MPC = r"[$h^{-1}$Mpc]"


@dataclass(frozen=True)
class _View:
    """A panel: a slab through `delta`, or `delta` against the truth."""

    title: str
    delta: Array
    slab: bool
    #: The contrast of one galaxy, if `delta` is a uniform sample's counts.
    step: float | None = None


def radial_selections(*, survey: Record, box: float) -> Figure:
    figure, axes = new_figure()
    distance = np.linspace(0, box * 3**0.5 / 2, 200)
    for name, line in (("soft", "-"), ("steep", "--")):
        depth, count = survey[f"{name}_depth"], survey[name].sum()
        label = f"{_SYMBOLS[name]}: $r_0$ = {depth:.0f} $h^{{-1}}$Mpc, {count:,} galaxies"
        axes.plot(distance, completeness_of(survey, name, distance), line, label=label)
    axes.set(xlabel=f"$r$ {_MPC}", ylabel="Completeness, relative to the uniform sample")
    axes.set(xlim=(0, distance[-1]), ylim=(0, 1))
    axes.legend()
    return figure


def sampling(*, truth: Record, survey: Record) -> Figure:
    mean = survey["galaxies"] / truth["grids"][0] ** 3
    names = {"biased": "Biased galaxies", "uniform": "Poisson sample of the matter"}
    views = [_View(name, survey[key] / mean - 1, False, 1 / mean) for key, name in names.items()]
    return _figure(views, truth)


def uniform_sample(*, truth: Record, maps: Record, slab: Slab) -> Figure:
    cells = truth["grids"][0]
    views = [
        _View("Matter", truth[str(cells)], True),
        _View("Galaxies", maps[f"uniform_weighting_{cells}"], True),
    ]
    for as_slab in (True, False):
        views += [
            _View(ESTIMATORS[k], maps[f"uniform_{k}_{cells}"], as_slab)
            for k in ("lognormal", "lsq")
        ]
    return _figure(views, truth, slab)


def estimators(
    *, truth: Record, maps: Record, selection: str, keys: list[str], slab: Slab
) -> Figure:
    shown = [(ESTIMATORS[key], maps[f"{selection}_{key}_{truth['grids'][0]}"]) for key in keys]
    views = [_View(*each, as_slab) for each in shown for as_slab in (True, False)]
    return _figure(views, truth, slab)


def coarser_grids(*, truth: Record, maps: Record, selections: list[str], slab: Slab) -> Figure:
    shown = [
        (f"{_SYMBOLS[name]}, ${cells}^3$ cells", maps[f"{name}_lognormal_{cells}"])
        for cells in truth["grids"][1:]
        for name in selections
    ]
    views = [
        _View(*each, as_slab)
        for first in range(0, len(shown), 2)
        for as_slab in (True, False)
        for each in shown[first : first + 2]
    ]
    return _figure(views, truth, slab)


def _figure(views: Sequence[_View], truth: Record, slab: Slab | None = None) -> Figure:
    """Two columns of panels. Those of one kind that adjoin share their colours."""
    figure, grid = new_figure(len(views) // 2, 2, width=0.85 * PAGE, aspect=0.92)
    panels = list(zip(grid.flat, views, strict=True))
    for letter, (axes, view) in zip(ascii_lowercase, panels, strict=False):
        # Above a cell-to-cell panel there is a line for its scores.
        axes.set_title(f"({letter}) {view.title}", pad=4 if view.slab else 15)
    by_column = views[0].slab != views[1].slab
    ordered = panels[::2] + panels[1::2] if by_column else panels
    for as_slab, run in groupby(ordered, key=lambda panel: panel[1].slab):
        block = list(run)
        if as_slab and slab:
            colours, label = _draw_slabs(block, truth, slab), r"$1 + \delta$"
        else:
            colours, label = _draw_cell_to_cell(block, truth), "Cells"
        place = {"location": "bottom", "shrink": 0.8} if by_column else {"shrink": 0.9}
        slender = 20 if by_column else 10 * len(block)
        bar = figure.colorbar(
            colours, ax=[axes for axes, _ in block], label=label, aspect=slender, pad=0.02, **place
        )
        set_bar_ticks(bar)
    if by_column:
        figure.set_figheight(figure.get_figheight() + 0.8)
    return figure


def _draw_slabs(panels: Sequence[tuple[Axes, _View]], truth: Record, slab: Slab) -> ScalarMappable:
    box, cells = truth["box"], max(len(view.delta) for _, view in panels)
    scale = density_scale(_slab_mean(truth[str(cells)], box, slab))
    for axes, view in panels:
        image = draw_map(axes, _slab_mean(view.delta, box, slab), scale, extent=(0, box, 0, box))
        axes.set(xlabel=f"$x$ {_MPC}", ylabel=f"$z$ {_MPC}")
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    return image


def _draw_cell_to_cell(panels: Sequence[tuple[Axes, _View]], truth: Record) -> ScalarMappable:
    """Panels of one grid share their axes, which are linear as in the paper and hold every cell."""
    meshes = []
    for axes, view in panels:
        matter = truth[str(len(view.delta))]
        compared = [matter, *(x.delta for _, x in panels if len(x.delta) == len(matter))]
        top = 1.05 * max(float(x.max()) for x in compared)
        limits = (min(-0.04 * top, *(float(x.min()) for x in compared)), top)
        meshes.append(
            draw_cell_to_cell(
                axes, matter, view.delta, limits=limits, logarithmic=False, step=view.step
            )
        )
        r, distance = score(view.delta, matter)
        scores = f"$r$ = {r:.3f}, $D_\\mathrm{{Euc}}$ = {distance:#.3g}"
        axes.text(0.5, 1.025, scores, transform=axes.transAxes, ha="center", fontsize=8)
        axes.set(xlabel=r"$\delta$, matter", ylabel=r"$\delta$, estimate")
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    fullest = max(mesh.get_clim()[1] for mesh in meshes)
    for mesh in meshes:
        mesh.set_clim(1, fullest)
    return meshes[0]


def _slab_mean(delta: Array, box: float, slab: Slab) -> Array:
    cell = box / len(delta)
    half = round(max(slab.thickness - cell, 0) / (2 * cell))
    rows = int(slab.centre / cell) + np.arange(-half, half + 1)
    return 1 + delta.take(rows, axis=1, mode="wrap").mean(axis=1)


def race(*, histories: Record) -> Figure:
    figure, axes = new_figure()
    for index, (name, line) in enumerate(zip(histories["names"], ("-", "o--", "s:"), strict=False)):
        products, errors = histories[f"curve_{index}"]
        axes.plot(products, errors, line, markersize=2, label=name)
    axes.axhline(ARRIVED, color="0.6", linewidth=0.6, gid="guide")
    axes.set(xlabel="Pairs of FFTs", ylabel=r"Relative error of $s - \mu$", yscale="log")
    axes.set(xlim=(0, None), ylim=(ARRIVED / 3, None))
    figure.legend(loc="outside upper center")
    return figure


def statistics(*, moments: Record) -> Figure:
    figure, grid = new_figure(3, 3, aspect=0.95, sharex="row", sharey="col")
    for letter, (row, column) in zip(ascii_lowercase, np.ndindex(3, 3), strict=False):
        axes, sigma = grid[row, column], SMOOTHINGS[row]
        _draw_histograms(axes, moments, (row, column))
        smoothing = f"$r_S$ = {sigma} $h^{{-1}}$Mpc" if sigma else "not smoothed"
        axes.set_title(f"({letter}) ${moments['grids'][column]}^3$ cells, {smoothing}")
        axes.set_xlabel(r"$\ln(1 + \delta)$")
    for axes in grid[:, 0]:
        axes.set_ylabel("Cells")
    legend_above(figure, {str(line.get_gid()): line for line in grid[0, 0].lines})
    return figure


def _draw_histograms(axes: Axes, moments: Record, here: tuple[int, int]) -> None:
    middles = (LOG_DENSITY_EDGES[1:] + LOG_DENSITY_EDGES[:-1]) / 2
    curves = zip(("Matter", "$w_1$", "$w_2$"), ("k", *COLOURS), ("-", "--", "-."), strict=False)
    for layer, (name, colour, line) in enumerate(curves):
        counts, s, k = (moments[key][here][layer] for key in ("histograms", "skewness", "kurtosis"))
        y = np.where(counts > 0, counts, np.nan)
        axes.plot(middles, y, line, color=colour, gid=name)
        axes.vlines(middles, y - np.sqrt(y), y + np.sqrt(y), color=colour, linewidth=0.5)
        index = f"_{layer}" if layer else ""
        text = f"$s{index} = {s:.2f}$, $k{index} = {k:.2f}$"
        place = (0.96, 0.9 - 0.08 * layer)
        axes.text(*place, text, color=colour, fontsize=7.5, ha="right", transform=axes.transAxes)
    curve = lognormal_curve(moments, here)
    axes.plot(*curve, color="0.65", linewidth=1.8, zorder=1, gid="Lognormal fit to the matter")
    # The moments need the top of the panel.
    axes.set(yscale="log", ylim=(0.7, float(moments["grids"][here[1]]) ** 3.8))
    axes.minorticks_off()
