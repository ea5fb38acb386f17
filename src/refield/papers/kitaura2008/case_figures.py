"""Figs. 3 to 11, with the panels in the paper's order, and the solvers that they leave out."""

from collections.abc import Mapping, Sequence
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from refield.io.records import Record
from refield.papers.kitaura2008.measures import EARLY, LINES, quality
from refield.papers.kitaura2008.settings import COMPARED
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.plots.maps import ColourScale, add_colour_bar, draw_map, share_colour_bar
from refield.plots.style import COLOURS, PAGE, new_figure, short_log_ticks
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
#: The cases for which the paper shows a filter that ignores the effect.
_NAIVE = {
    "blur": "Blur ignored",
    "selection": "Selection ignored",
    "signal_selection": "Selection ignored",
    "window": "Window ignored",
}
_DISTANCE = r"\mathcal{D}^2_\mathrm{Eucl}"
_QUANTITIES = ("Mean squared change", f"${_DISTANCE}$", "Correlation $r$", "Relative map error")
_CELLS = {"xlabel": r"True $\delta$", "ylabel": r"Reconstructed $\delta$"}
_CONTOURS = (0.1, 0.25, 0.5)
_MOST_DOTS = 3000
_NAMES = {"J": "Jacobi", "SD": "Steepest descent"}
# Below these a solver has converged, and its curve is cut off.
_LEAST_CHANGE, _LEAST_ERROR = 1e-13, 1e-4


def lines(*, mocks: Record, fits: Record) -> Figure:
    """One line, as in the paper; then the part round its gap, where the two filters differ."""
    figure, grid = new_figure(3, 2, width=PAGE, aspect=0.52, sharey="row")
    for column, (name, noise) in enumerate(zip(LINES, ("Structured", "Poisson"), strict=True)):
        line, close_up, errors = grid[:, column]
        observed, truth = mocks[f"{name}_selection"] > 0, mocks[f"{name}_truth"]
        x = (np.arange(observed.size) + 0.5) * mocks["box"] / observed.size
        start, end = x[~observed].min(), x[~observed].max()
        near = np.abs(x - x[~observed].mean()) < 1.5 * (end - start)
        titles = (f"{noise} noise", "Close-up of the gap", "Expected error")
        for axes, letter, title in zip(grid[:, column], "abcdef"[column::2], titles, strict=True):
            axes.axvspan(start, end, color="0.9", label="Not observed")
            axes.set_title(f"({letter}) {title}")
            axes.margins(x=0)
        data = mocks[f"{name}_data"][observed]
        line.plot(x[observed], data, ".", color=COLOURS[4], markersize=2.5, label="Data")
        line.plot(x, truth, color="black", linewidth=0.6, label="Truth")
        close_up.plot(x[near], truth[near], color="black", linewidth=0.6, label="Truth")
        for key, label, style in (("proper", "treated", "C0-"), ("naive", "ignored", "C1--")):
            estimate, error = fits[f"{name}_{key}"], np.sqrt(fits[f"{name}_{key}_error"])
            line.plot(x, estimate, style, label=f"Window {label}")
            close_up.plot(x[near], estimate[near], style, label=f"Window {label}")
            errors.plot(x[near], error[near], style, label=f"Window {label}")
        errors.set_xlabel(AXES[0])
    for axes, label in zip(grid[:, 0], (r"$\delta$", r"$\delta$", "rms error"), strict=True):
        axes.set_ylabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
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
        draw_map(axes, values, own if noisy else scale, extent=(0, box, 0, box))
        axes.set(title=f"({next(letters)}) {title}", xlabel=AXES[0], ylabel=AXES[1])
        share_colour_bar(axes, scale.label)
        if "selection" in case:
            _draw_contours(axes, selection, box)

    limits = (1.4 * scale.low, 1.4 * scale.high)
    for number, (title, values) in enumerate(estimates.items(), 1):
        axes = next(panels)
        if selection.all():
            note = "${} = {:.3f}$, $r = {:.3f}$".format(_DISTANCE, *quality(values, truth))
            mesh = draw_cell_to_cell(
                axes, truth, values, limits=limits, logarithmic=False, note=note
            )
            mesh.set_clim(1, max(truth.size / 100, 10))
            if number == len(estimates):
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
    axes: Axes, truth: Array, estimate: Array, observed: Array, limits: tuple[float, float]
) -> None:
    for name, part, colour in (
        ("Observed", observed, "black"),
        ("In the gaps", ~observed, COLOURS[1]),
    ):
        label = f"{name}: $r = {quality(estimate[part], truth[part])[1]:.3f}$"
        x, y = (values[part][:: -(-part.sum() // _MOST_DOTS)] for values in (truth, estimate))
        axes.scatter(x, y, s=1.2, color=colour, linewidths=0, label=label, rasterized=True)
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.6)
    axes.set(xlim=limits, ylim=limits, box_aspect=1)
    axes.legend(loc="upper left", markerscale=4, handletextpad=0)


def convergence(*, curves: Record, mocks: Record, fits: Record, cases: Sequence[str]) -> Figure:
    """The solvers that the paper draws, with its three measures and that of the claims."""
    figure, grid = new_figure(4, len(cases), width=PAGE, aspect=0.52, sharex="col", sharey="row")
    distinct = _distinct(curves, cases, COMPARED)
    for column, key in enumerate(cases):
        values = curves[key][list(distinct.values())]
        for row, axes in enumerate(grid[:, column]):
            _draw_solvers(axes, dict(zip(distinct, values[..., row], strict=True)))
            letter = ascii_lowercase[row * len(cases) + column]
            axes.set_title(f"({letter})" if row else f"({letter}) {TITLES[key]}", loc="left")
            if row in (1, 2) and key in _NAIVE:
                naive = quality(fits[f"{key}_naive"], mocks[f"{key}_truth"])[row - 1]
                axes.axhline(naive, color="0.75", linewidth=2, zorder=0, label="Effect ignored")
        # A panel ends where its slowest solver has nothing left to show.
        last = np.flatnonzero((values[..., 0] > _LEAST_CHANGE).any(axis=0))[-1] + 1
        grid[-1, column].set(xlabel="Iteration", xlim=(1, max(last, 2)))
    for axes, quantity in zip(grid[:, 0], _QUANTITIES, strict=True):
        axes.set_ylabel(quantity)
    grid[2, 0].set_yscale("linear")
    grid[0, 0].set_ylim(bottom=max(_LEAST_CHANGE, grid[0, 0].get_ylim()[0]))
    grid[3, 0].set_ylim(bottom=_LEAST_ERROR)
    if ticks := short_log_ticks(*grid[1, 0].get_ylim()):
        grid[1, 0].yaxis.set(major_locator=ticks[0], major_formatter=ticks[1])
        grid[1, 0].yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*grid[1, -1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def other_solvers(*, curves: Record) -> Figure:
    """Those that the paper does not draw, beside EXP, by their error against the converged map."""
    cases = ("noise", "plain", "poisson", "blur", "selection", "window")
    labels = ["EXP", *(label for label in curves["solvers"] if label not in COMPARED)]
    distinct = _distinct(curves, cases, labels)
    figure, grid = new_figure(3, 2, width=PAGE, aspect=0.6, sharex=True, sharey=True)
    for letter, axes, key in zip(ascii_lowercase, grid.flat, cases, strict=False):
        _draw_solvers(axes, {label: curves[key][index, :, 3] for label, index in distinct.items()})
        axes.set_title(f"({letter}) {TITLES[key]}", loc="left")
        axes.set(xlabel="Iteration", ylabel=_QUANTITIES[3])
        axes.label_outer()
    grid[0, 0].set(xlim=(1, curves["noise"].shape[1]), ylim=(_LEAST_ERROR, None))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _draw_solvers(axes: Axes, curves: Mapping[str, Array]) -> None:
    """Thin solid lines, since dashes turn a curve that oscillates into scattered strokes."""
    for number, (label, values) in enumerate(curves.items()):
        colour = "black" if "EXP" in label else COLOURS[number % len(COLOURS)]
        axes.loglog(np.arange(1, values.size + 1), values, color=colour, linewidth=0.8, label=label)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _distinct(curves: Record, cases: Sequence[str], labels: Sequence[str]) -> dict[str, int]:
    """One label for the solvers whose first maps are the same, and the index of the first."""
    errors = np.nan_to_num(np.stack([curves[key][:, :EARLY, 3] for key in cases], axis=1))
    groups: dict[int, list[str]] = {}
    for label in labels:
        own = list(curves["solvers"]).index(label)
        first = next((i for i in groups if np.allclose(errors[own], errors[i], 0, 1e-8)), own)
        groups.setdefault(first, []).append(_NAMES.get(label, label).replace("-beta", r"$-\beta$"))
    return {" = ".join(names): first for first, names in groups.items()}
