"""Figs. 3 to 11."""

from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.papers.kitaura2008.measures import LINES, quality
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.plots.convergence import draw_convergence
from refield.plots.maps import ColourScale, add_colour_bar, draw_map
from refield.plots.style import COLOURS, PAGE, new_figure
from refield.support.arrays import Array

AXES = (r"$x$ [$h^{-1}$Mpc]", r"$y$ [$h^{-1}$Mpc]")
TITLES = {
    "noise": "Structured noise",
    "plain": "Structured noise, no preconditioner",
    "poisson": "Poisson noise",
    "blur": "Blurring",
    "selection": "Selection of signal and noise",
    "signal_selection": "Selection of the signal",
    "window": "Windowing",
}
_NAIVE = {"noise": "Noise taken as uniform", "poisson": "Noise ignored", "blur": "Blur ignored"}
_QUANTITIES = ("Mean squared change", r"$\mathcal{D}^2_\mathrm{Eucl}$", "Correlation $r$")


def lines(*, mocks: Record, fits: Record) -> Figure:
    figure, panels = new_figure(1, 2, aspect=0.75, sharey=True)
    for axes, name, title in zip(panels, LINES, ("(a) Structured", "(b) Poisson"), strict=True):
        seen = mocks[f"{name}_selection"] > 0
        x = (np.arange(seen.size) + 0.5) * mocks["box"] / seen.size
        axes.axvspan(x[~seen].min(), x[~seen].max(), color="0.9", label="Not observed")
        axes.plot(x[seen], mocks[f"{name}_data"][seen], ".", color=COLOURS[4], label="Data")
        axes.plot(x, mocks[f"{name}_truth"], color="black", linewidth=0.7, label="Truth")
        axes.plot(x, fits[f"{name}_proper"], color=COLOURS[0], label="Window treated")
        axes.plot(x, fits[f"{name}_naive"], "--", color=COLOURS[1], label="Window ignored")
        axes.set(xlabel=AXES[0], title=f"{title} noise", xlim=(0, mocks["box"]))
    panels[0].set_ylabel(r"$\delta$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def maps(*, mocks: Record, fits: Record, case: str) -> Figure:
    truth, selection = mocks[f"{case}_truth"], mocks[f"{case}_selection"]
    ignored = _NAIVE.get(case, "Window ignored" if case == "window" else "Selection ignored")
    estimates = {"Wiener filter": fits[f"{case}_proper"], ignored: fits[f"{case}_naive"]}
    images = {"Truth": truth, "Data": np.where(selection > 0, mocks[f"{case}_data"], np.nan)}
    scale, box = ColourScale.signed(truth, r"$\delta$"), mocks["box"]
    figure, grid = new_figure(2, 3, aspect=0.9)
    # The truth is above the data; each estimate is above its cell-to-cell plot.
    for letter, axes, (title, values) in zip(
        "abcd", (*grid[:, 0], *grid[0, 1:]), (images | estimates).items(), strict=True
    ):
        image = draw_map(axes, values, scale, extent=(0, box, 0, box))
        axes.set(title=f"({letter}) {title}", xlabel=AXES[0], ylabel=AXES[1])
    add_colour_bar(grid[0, 2], image, scale.label)
    for letter, axes, (title, values) in zip("ef", grid[1, 1:], estimates.items(), strict=True):
        note = "$\\mathcal{{D}}^2$ = {:.3f}, $r$ = {:.3f}".format(*quality(values, truth))
        if not selection.all():
            gaps = selection == 0
            note += f"\nIn the gaps, $r$ = {quality(values[gaps], truth[gaps])[1]:.3f}"
        limits = (1.4 * scale.low, 1.4 * scale.high)
        mesh = draw_cell_to_cell(axes, truth, values, limits=limits, logarithmic=False, note=note)
        mesh.set_clim(1, max(truth.size / 100, 10))
        axes.set(title=f"({letter}) {title}", xlabel=r"True $\delta$", ylabel=r"Estimated $\delta$")
    add_colour_bar(grid[1, 2], mesh, "Pixels")
    return figure


def convergence(*, curves: Record, mocks: Record, fits: Record, cases: Sequence[str]) -> Figure:
    figure, grid = new_figure(3, len(cases), width=PAGE, aspect=0.27 * len(cases), sharex=True)
    for column, key in enumerate(cases):
        name = "noise" if key == "plain" else key
        naive = quality(fits[f"{name}_naive"], mocks[f"{name}_truth"])
        for row, axes in enumerate(grid[:, column]):
            values = dict(zip(curves["solvers"], curves[key][..., row], strict=True))
            draw_convergence(axes, values, label="" if column else _QUANTITIES[row])
            axes.get_legend().remove()
            letter = ascii_lowercase[row * len(cases) + column]
            axes.set(xscale="log", xlabel="Iteration" * (row == 2))
            axes.set_title(f"({letter}) " + TITLES[key] * (row == 0), loc="left")
            if row:
                _draw_level(axes, naive[row - 1], curves[key][..., row])
            else:
                top = np.nanmax(curves[key][..., 0])
                axes.set_ylim(1e-16 * top, 10 * top)
    figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=9)
    return figure


def _draw_level(axes: Axes, naive: float, values: Array) -> None:
    axes.axhline(naive, color="#F0E442", linewidth=2.5, zorder=0, label="Naive")
    low, high = min(np.nanmin(values), naive), min(max(np.nanmax(values), naive), 1.5)
    axes.set(yscale="linear", ylim=(low - 0.06 * (high - low), high + 0.06 * (high - low)))
