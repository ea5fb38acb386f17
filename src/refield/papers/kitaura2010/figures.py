"""The paper's figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.papers.kitaura2010.printed import ARRIVED
from refield.papers.kitaura2010.scores import (
    ESTIMATORS,
    LOG_DENSITY_EDGES,
    SMOOTHINGS,
    score,
)
from refield.papers.kitaura2010.settings import Slab
from refield.papers.kitaura2010.surveys import completeness_of
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.plots.maps import add_colour_bar, density_scale, draw_map
from refield.plots.style import COLOURS, PAGE, new_figure
from refield.support.arrays import Array

_SYMBOLS = {"uniform": "uniform", "soft": "$w_1$", "steep": "$w_2$"}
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
        depth, seen = survey[f"{name}_depth"], survey[name].sum()
        label = f"{_SYMBOLS[name]}: $r_0$ = {depth:.0f} $h^{{-1}}$Mpc, {seen:,} galaxies"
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
    figure, grid = new_figure(len(views) // 2, 2, width=0.9 * PAGE, aspect=0.8)
    for letter, axes, view in zip(ascii_lowercase, grid.flat, views, strict=False):
        matter = truth[str(len(view.delta))]
        if view.slab and slab:
            box = truth["box"]
            scale = density_scale(_slab_mean(matter, box, slab))
            image = draw_map(
                axes, _slab_mean(view.delta, box, slab), scale, extent=(0, box, 0, box)
            )
            add_colour_bar(axes, image, scale.label)
            axes.set(xlabel=f"$x$ {_MPC}", ylabel=f"$z$ {_MPC}")
        else:
            r, distance = score(view.delta, matter)
            # As in the paper the axes are linear, so they hold every cell, negative ones too.
            top = 1.05 * float(max(matter.max(), view.delta.max()))
            limits = (min(float(view.delta.min()), -0.04 * top), top)
            note = f"$r$ = {r:.3f}\n$D_\\mathrm{{Euc}}$ = {distance:.3g}"
            mesh = draw_cell_to_cell(
                axes,
                matter,
                view.delta,
                limits=limits,
                logarithmic=False,
                step=view.step,
                note=note,
            )
            add_colour_bar(axes, mesh, "Cells")
            axes.set(xlabel=r"$\delta$, matter", ylabel=r"$\delta$, estimate")
        axes.set_title(f"({letter}) {view.title}")
    return figure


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
        axes.set(xlabel=r"$\ln(1 + \delta)$", ylabel="Cells" * (column == 0))
    return figure


def _draw_histograms(axes: Axes, moments: Record, here: tuple[int, int]) -> None:
    middles = (LOG_DENSITY_EDGES[1:] + LOG_DENSITY_EDGES[:-1]) / 2
    curves = zip(("Matter", "$w_1$", "$w_2$"), ("k", *COLOURS), ("-", "--", "-."), strict=False)
    for layer, (name, colour, line) in enumerate(curves):
        counts, s, k = (moments[key][here][layer] for key in ("histograms", "skewness", "kurtosis"))
        x, y = middles[counts > 0], counts[counts > 0]
        axes.plot(x, y, line, color=colour, label=f"{name}: $s$ = ${s:.2f}$, $k$ = ${k:.2f}$")
        axes.vlines(x, y - np.sqrt(y), y + np.sqrt(y), color=colour, linewidth=0.5)
    # The legend needs the top of the panel.
    axes.set(yscale="log", ylim=(0.7, float(moments["grids"][here[1]]) ** 4.2))
    axes.minorticks_off()
    axes.legend(loc="upper right", fontsize=7, labelspacing=0.2)
