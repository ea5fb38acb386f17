"""The paper's spectra, matrices and curves of convergence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.plots.convergence import draw_convergence
from refield.plots.maps import ColourScale, add_colour_bar, draw_map
from refield.plots.spectra import draw_band_powers, draw_spectra, spectrum_with_ratio
from refield.plots.style import COLOURS, PAGE, POSITIVE, new_figure
from refield.support.arrays import Array

_K = r"$k$ [$h\,\mathrm{Mpc}^{-1}$]"
_POWER = r"$P(k)$ [$h^{-2}\mathrm{Mpc}^2$]"
_ESTIMATES = {
    "noise-alone": "Bias from noise (eq. A.4)",
    "signal-and-noise": "Bias with signal (eq. 2.23)",
    "default": "Probing",
    "exact": "Direct inversion",
}
_RIVALS = {
    "lbfgs": "L-BFGS",
    "messenger": "Messenger",
    "dual": "Dual messenger",
    "rescaled": "L-BFGS, rescaled",
    "default": "Preconditioned CG",
}


def band_powers(*, case: Record) -> Figure:
    """Figs. 2 and 10."""
    figure, axes = spectrum_with_ratio()
    _draw_estimates(axes[:, 0], case)
    return figure


def against_direct_inversion(*, case: Record) -> Figure:
    """Fig. 6. Its strip shows how far each recipe is from direct inversion, in sigmas."""
    figure, axes = spectrum_with_ratio()
    upper, lower = axes[:, 0]
    _draw_power(upper, case)
    lower.axhspan(-1, 1, color="0.9", linewidth=0)
    for name, k, style in _estimates(case):
        if name != "exact":
            apart = (case[name] - case["exact"]) / case["exact_error"]
            lower.plot(k, apart, style["fmt"], color=style["color"], markersize=2.5)
    lower.set(xlabel=_K, ylabel=r"$(P - P_\mathrm{direct}) / \sigma$")
    return figure


def noise_dominated(*, case: Record) -> Figure:
    """Fig. 7."""
    figure, axes = spectrum_with_ratio(2)
    for unused in axes[:, 0]:
        unused.remove()
    picture = figure.add_subplot(axes[0, 1].get_gridspec()[:, 0])
    scale = ColourScale.signed(case["data"], r"$\delta / \sigma_\delta$")
    image = draw_map(picture, case["data"], scale, extent=(0, case["box"], 0, case["box"]))
    add_colour_bar(picture, image, scale.label)
    picture.set(xlabel=r"$x$ [$h^{-1}$Mpc]", ylabel=r"$y$ [$h^{-1}$Mpc]", title="Observed")
    _draw_estimates(axes[:, 1], case)
    return figure


def e_and_b_power(*, case: Record) -> Figure:
    """Fig. 16. B is far below its errors, so its bands are limits, and its residuals in sigmas."""
    figure, axes = spectrum_with_ratio(2)
    _draw_estimates(axes[:, 0], case, legend=False)
    axes[0, 0].set_title("E")
    axes[0, 0].legend(loc="upper right")

    upper, lower = axes[:, 1]
    [form], variance = [name for name in _ESTIMATES if name in case], case["unit"] ** 2
    k, model, amplitude, error = (case[x][1] for x in ("k", "reference", form, f"{form}_error"))
    usual, loose = (rf"Map, prior of {each:g} $P_B$" for each in case["b_priors"])
    curves = {"True field": "truth_power", usual: "map_power", loose: "loose_power"}
    powers = {name: variance * case[key][1] for name, key in curves.items()}
    draw_spectra(upper, k, powers, labels=("", _POWER))
    upper.lines[-1].set_color(COLOURS[2])
    limit = (np.maximum(amplitude, 0) + 2 * error) * variance * model
    upper.plot(k, limit, "v", color=COLOURS[1], label=r"Paper's recipe, $2\sigma$ limit")
    upper.set(xscale="linear", title="B", ylim=(None, 3e3 * np.nanmax(limit)))
    upper.legend(loc="upper center", ncols=2, columnspacing=1)
    lower.axhline(0, color="black", gid="guide")
    draw_band_powers(lower, k, (amplitude - 1) / error, np.ones_like(k), color=COLOURS[1])
    lower.set(xlabel=_K, ylabel=r"$(P - P_\mathrm{model}) / \sigma$")
    return figure


def sizes(*, case: Record) -> Figure:
    """Fig. 3."""
    figure, axes = new_figure()
    axes.plot(case["sides"], case["lbfgs"], "o-", label="L-BFGS, the paper's rule")
    axes.plot(case["sides"], case["default"], "s--", label="Preconditioned CG, map error $10^{-4}$")
    axes.set_xscale("log", base=2)
    axes.set_xticks(case["sides"], [str(side) for side in case["sides"]])
    axes.set(xlabel="Pixels a side", ylabel="Iterations", ylim=(0, 1.35 * case["lbfgs"].max()))
    axes.legend(loc="upper left")
    return figure


def convergence(*, cases: dict[str, Record], epsilon: float) -> Figure:
    """Fig. 11, and beside it the race that section 4 reports."""
    figure, (left, right) = new_figure(1, 2, aspect=0.9)
    curves = {name: case["energy"] for name, case in cases.items()}
    draw_convergence(left, curves, label=r"Fall of $\chi^2$ in one iteration")
    left.axhline(epsilon, color="0.6", linewidth=0.6, gid="guide")
    left.set(xscale="log", title="(a) L-BFGS")
    curves = {name: cases["CMB"][f"{key}_curve"] for key, name in _RIVALS.items()}
    draw_convergence(right, curves, label=r"$\chi^2 - \chi^2_\mathrm{min}$")
    right.axhline(curves["L-BFGS"][-1], color="0.6", linewidth=0.6, gid="guide")
    right.set(xscale="log", title=r"(b) The CMB, to equal $\chi^2$")
    right.set_ylim(top=1e3 * right.get_ylim()[1])
    right.legend(loc="upper center", ncols=2, columnspacing=1)
    return figure


def convergence_by_scale(*, case: Record) -> Figure:
    """Fig. 13."""
    figure, axes = new_figure()
    ell = case["ell"]
    axes.semilogy(ell, case["cosmic_variance"], "k--", label="Cosmic variance")
    for count, error in zip(case["stage_iterations"], case["power_errors"], strict=True):
        rule = " (the paper's rule)" * int(
            count == case["stopped_iterations"] and case["stopped_converged"]
        )
        axes.semilogy(ell, error, label=f"Iteration {count}{rule}")
    axes.set(xlabel=r"$\ell$", ylabel="Relative error of the map's power")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def fisher(*, case: Record) -> Figure:
    """Fig. 15."""
    matrix = case["fisher"]
    matrix = np.abs(matrix) / np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    bands, label = len(matrix) // 2, r"$|F_{ab}| / \sqrt{F_{aa} F_{bb}}$"
    figure, (left, right) = new_figure(1, 2, aspect=0.85)
    image = left.imshow(np.maximum(matrix, 1e-5), origin="lower", cmap=POSITIVE, norm=LogNorm())
    add_colour_bar(left, image, label)
    for column in (bands // 4, bands // 2, bands + bands // 2):
        name = f"$b$ = {'EB'[column // bands]}{column % bands + 1}"
        right.semilogy(matrix[:, column], ".-", label=name)
    places = [n + offset for offset in (0, bands) for n in range(0, bands, max(bands // 4, 1))]
    names = [f"{'EB'[place // bands]}{place % bands + 1}" for place in places]
    for axis in (left.xaxis, left.yaxis, right.xaxis):
        axis.set_ticks(places, names)
    left.set(xlabel="Band $b$", ylabel="Band $a$")
    right.axvline(bands - 0.5, color="0.6", linewidth=0.6)
    right.set(xlabel="Band $a$", ylabel=label, ylim=(None, 10))
    right.legend(ncols=3, loc="upper center", columnspacing=1)
    return figure


def _draw_estimates(axes: Any, case: Record, *, legend: bool = True) -> None:
    upper, lower = axes
    _draw_power(upper, case, legend=legend)
    lower.plot(_row(case, "k"), _row(case, "truth_power") / _row(case, "reference"), "k-")
    for name, k, style in _estimates(case):
        draw_band_powers(lower, k, _row(case, name), _row(case, f"{name}_error"), **style)
    # The errors of a first band of few modes would flatten all others.
    bottom, top = lower.get_ylim()
    lower.set(xlabel=_K, ylabel=r"$P / P_\mathrm{model}$", ylim=(max(bottom, -0.5), min(top, 2.5)))


def _draw_power(axes: Axes, case: Record, *, legend: bool = True) -> None:
    variance = case["unit"] ** 2
    curves = {
        "True field": variance * _row(case, "truth_power"),
        "Filtered map, uncorrected": variance * _row(case, "map_power"),
    }
    draw_spectra(axes, _row(case, "k"), curves, labels=("", _POWER))
    axes.set_xscale("linear")
    model = variance * _row(case, "reference")
    for name, k, style in _estimates(case):
        power, error = model * _row(case, name), model * _row(case, f"{name}_error")
        draw_band_powers(axes, k, power, error, label=_ESTIMATES[name], **style)
    # Error bars may reach down to 0.
    axes.set_ylim(bottom=0.5 * np.min(list(curves.values())))
    if legend:
        figure = axes.figure
        figure.legend(
            *axes.get_legend_handles_labels(),
            loc="outside upper center",
            ncols=3 if figure.bbox.width >= PAGE * figure.dpi else 2,
            columnspacing=1,
        )


def _estimates(case: Record) -> Iterator[tuple[str, Array, dict[str, Any]]]:
    """Each estimate in the record, with its offset wavenumbers and its style."""
    k, names = _row(case, "k"), [name for name in _ESTIMATES if name in case]
    for n, name in enumerate(names):
        offset = 0.2 * (n - (len(names) - 1) / 2) * (k[1] - k[0])
        number = min(list(_ESTIMATES).index(name), 2)
        yield name, k + offset, {"color": COLOURS[1 + number], "fmt": "osD"[number]}


def _row(case: Record, key: str) -> Array:
    """An entry's only spectrum, or that of E."""
    return np.atleast_2d(case[key])[0]
