"""Figs. 3 to 11, with the panels in the paper's order."""

from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.papers.kitaura2008.measures import EARLY, LINES, quality
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.plots.convergence import draw_convergence
from refield.plots.maps import ColourScale, add_colour_bar, draw_map
from refield.plots.style import COLOURS, PAGE, new_figure
from refield.support.arrays import Array

AXES = (r"$x$ [$h^{-1}$Mpc]", r"$y$ [$h^{-1}$Mpc]")
TITLES = {
    "noise": "Structured noise",
    "plain": "The same, without a preconditioner",
    "poisson": "Poisson noise",
    "blur": "Blurring",
    "selection": "Selection of signal and noise",
    "signal_selection": "Selection of the signal",
    "window": "Windowing",
}
#: The cases for which the paper shows a filter that ignores the effect.
_NAIVE = {
    "blur": "Blur ignored",
    "selection": "Selection ignored",
    "signal_selection": "Selection ignored",
    "window": "Window ignored",
}
_DISTANCE = r"\mathcal{D}^2_\mathrm{Eucl}"
_QUANTITIES = ("Mean squared change", f"${_DISTANCE}$", "Correlation $r$")
_CELLS = {"xlabel": r"True $\delta$", "ylabel": r"Reconstructed $\delta$"}
_CONTOURS = (0.1, 0.25, 0.5)
_MOST_DOTS = 3000


def lines(*, mocks: Record, fits: Record) -> Figure:
    figure, panels = new_figure(1, 2, width=PAGE, aspect=0.75, sharey=True)
    for axes, name, title in zip(panels, LINES, ("(a) Structured", "(b) Poisson"), strict=True):
        seen, truth = mocks[f"{name}_selection"] > 0, mocks[f"{name}_truth"]
        x = (np.arange(seen.size) + 0.5) * mocks["box"] / seen.size
        axes.axvspan(x[~seen].min(), x[~seen].max(), color="0.9", label="Not observed")
        data = mocks[f"{name}_data"][seen]
        axes.plot(x[seen], data, ".", color=COLOURS[4], markersize=2.5, label="Data")
        axes.plot(x, truth, color="black", linewidth=0.6, label="Truth")
        axes.plot(x, fits[f"{name}_proper"], color=COLOURS[0], label="Window treated")
        axes.plot(x, fits[f"{name}_naive"], "--", color=COLOURS[1], label="Window ignored")
        axes.set(xlabel=AXES[0], title=f"{title} noise", xlim=(0, mocks["box"]))
    panels[0].set_ylabel(r"$\delta$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def maps(*, mocks: Record, fits: Record, case: str) -> Figure:
    """Truth and data, then each reconstruction, then each against the truth."""
    truth, selection, box = mocks[f"{case}_truth"], mocks[f"{case}_selection"], mocks["box"]
    data = np.where(selection > 0, mocks[f"{case}_data"], np.nan)
    estimates = {"Wiener filter": fits[f"{case}_proper"]}
    if case in _NAIVE:
        estimates[_NAIVE[case]] = fits[f"{case}_naive"]
    images = {"Truth": truth, "Data": data} | estimates
    figure, grid = new_figure(1 + len(estimates), 2, width=PAGE, aspect=0.76)
    panels, letters = iter(grid.flat), iter(ascii_lowercase)

    scale, own = (ColourScale.signed(x, r"$\delta$") for x in (truth, data))
    for title, values in images.items():
        axes, noisy = next(panels), title == "Data" and own.high > scale.high
        image = draw_map(axes, values, own if noisy else scale, extent=(0, box, 0, box))
        axes.set(title=f"({next(letters)}) {title}", xlabel=AXES[0], ylabel=AXES[1])
        add_colour_bar(axes, image, scale.label)
        if "selection" in case:
            _draw_contours(axes, selection, box)

    limits = (1.4 * scale.low, 1.4 * scale.high)
    for title, values in estimates.items():
        axes = next(panels)
        if selection.all():
            note = "${} = {:.3f}$, $r = {:.3f}$".format(_DISTANCE, *quality(values, truth))
            mesh = draw_cell_to_cell(
                axes, truth, values, limits=limits, logarithmic=False, note=note
            )
            mesh.set_clim(1, max(truth.size / 100, 10))
            add_colour_bar(axes, mesh, "Pixels")
        else:
            _draw_stripes(axes, truth, values, selection > 0, limits)
        axes.set(title=f"({next(letters)}) {title}", **_CELLS)
    return figure


def _draw_contours(axes: Axes, selection: Array, box: float) -> None:
    x = (np.arange(len(selection)) + 0.5) * box / len(selection)
    if levels := [level for level in _CONTOURS if level > selection.min()]:
        contours = axes.contour(x, x, selection, levels, colors="black", linewidths=0.7)
        diagonal = selection.diagonal()[: len(x) // 2]
        places = [(place, place) for place in np.interp(levels, diagonal, x[: diagonal.size])]
        for label in axes.clabel(contours, fmt="%g", manual=places, fontsize="small"):
            label.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.6})


def _draw_stripes(
    axes: Axes, truth: Array, estimate: Array, seen: Array, limits: tuple[float, float]
) -> None:
    for name, part, colour in (("Observed", seen, "black"), ("In the gaps", ~seen, COLOURS[1])):
        label = f"{name}: $r = {quality(estimate[part], truth[part])[1]:.3f}$"
        x, y = (values[part][:: -(-part.sum() // _MOST_DOTS)] for values in (truth, estimate))
        axes.scatter(x, y, s=1.2, color=colour, linewidths=0, label=label, rasterized=True)
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.6)
    axes.set(xlim=limits, ylim=limits, box_aspect=1)
    axes.legend(loc="upper left", markerscale=4, handletextpad=0)


def convergence(*, curves: Record, mocks: Record, fits: Record, cases: Sequence[str]) -> Figure:
    figure, grid = new_figure(
        3, len(cases), width=PAGE, aspect=0.3 * len(cases), sharex="col", squeeze=False
    )
    distinct = _distinct(curves["solvers"], np.stack([curves[key] for key in cases], axis=1))
    for column, key in enumerate(cases):
        values = curves[key][list(distinct.values())]
        floor = 1e-12 * np.nanmax(values[..., 0])
        for row, axes in enumerate(grid[:, column]):
            draw_convergence(
                axes, dict(zip(distinct, values[..., row], strict=True)), label=_QUANTITIES[row]
            )
            axes.get_legend().remove()
            letter = ascii_lowercase[row * len(cases) + column]
            axes.set(xscale="log", xlabel="Iteration" * (row == 2))
            axes.set_title(f"({letter}) " + TITLES[key] * (row == 0), loc="left")
            if row:
                naive = None
                if key in _NAIVE:
                    naive = quality(fits[f"{key}_naive"], mocks[f"{key}_truth"])[row - 1]
                _frame(axes, values[..., row], naive)
            else:
                axes.set_ylim(max(floor, np.nanmin(values[..., 0]) / 3), 3e12 * floor)
        # A panel ends where its slowest solver has nothing left to show.
        last = np.flatnonzero((values[..., 0] > floor).any(axis=0))[-1] + 1
        grid[0, column].set_xlim(1, max(last, 2))
        grid[2, column].xaxis.set_major_formatter("{x:g}")
    figure.legend(*grid[1, -1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _distinct(labels: Sequence[str], curves: Array) -> dict[str, int]:
    """One label for the solvers whose first maps are the same, and the index of the first."""
    groups: dict[int, list[str]] = {}
    errors = np.nan_to_num(curves[:, :, :EARLY, 3])
    for label, own in zip(labels, errors, strict=True):
        first = next(i for i, other in enumerate(errors) if np.allclose(own, other, 0, 1e-8))
        groups.setdefault(first, []).append(label.replace("-beta", r"$-\beta$"))
    return {" = ".join(names): first for first, names in groups.items()}


def _frame(axes: Axes, values: Array, naive: float | None) -> None:
    """A linear scale, which first steps that overshoot an empty map may leave."""
    low, high = np.nanmin(values), min(np.nanmax(values), max(1.1, 1.2 * np.nanmin(values)))
    if naive is not None:
        axes.axhline(naive, color="0.75", linewidth=2, zorder=0, label="Effect ignored")
        low, high = min(low, naive), max(high, naive)
    axes.set(yscale="linear", ylim=(low - 0.06 * (high - low), high + 0.06 * (high - low)))
