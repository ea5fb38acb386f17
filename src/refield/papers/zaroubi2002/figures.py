"""The paper's figures."""

from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from refield.io.records import Record
from refield.operators.velocity.moduli import SUPERGALACTIC_PLANE
from refield.papers.zaroubi2002 import measures
from refield.papers.zaroubi2002.measures import (
    in_plane,
    in_sphere,
    slope,
    slope_error,
    well_measured,
)
from refield.papers.zaroubi2002.settings import Dependence, ErrorLimits, SeriesSettings
from refield.plots.maps import ColourScale, draw_map
from refield.plots.style import COLOURS, PAGE, SIGNED, new_figure
from refield.support.arrays import Array

_MPC = r"[$h^{-1}$Mpc]"
_CONTOUR_STEP, _ARROW_EVERY = 0.25, 4


def one_series(*, series: Record, settings: SeriesSettings) -> Figure:
    figure, axes = new_figure(width=PAGE, aspect=0.42)
    axes.plot(series["sampled"], series["data"], "D", color="0.65", markersize=2.5, label="data")
    _draw_series(axes, series, settings, series["umv"][0], series["wiener"][0])
    return figure


def singular_values(*, series: Record, settings: SeriesSettings) -> Figure:
    figure, axes = new_figure()
    values, noise = series["singular_values"], settings.noise**2
    modes = np.arange(1, len(values) + 1)
    axes.semilogy(modes, values, "k", label="$O$")
    label = f"$O + {settings.added_noise:g}\\,N$ (UMV)"
    axes.plot(modes, values + settings.added_noise * noise, "--", color=COLOURS[0], label=label)
    axes.plot(modes, values + noise, ":", color=COLOURS[1], label="$O + N$ (Wiener)")
    axes.axvline(series["knee"] + 0.5, color="0.6", linewidth=0.6, label="knee")
    axes.set(xlabel="mode number", ylabel="singular value", xlim=(1, min(len(values), 40)))
    axes.set_ylim(1e-3 * settings.added_noise * noise, 3 * (values[0] + noise))
    axes.legend(loc="lower right")
    return figure


def mean_series(*, series: Record, settings: SeriesSettings) -> Figure:
    figure, axes = new_figure(width=PAGE, aspect=0.42)
    _draw_series(axes, series, settings, series["umv"].mean(axis=0), series["wiener"].mean(axis=0))
    axes.set_title(f"Mean of {settings.realisations} reconstructions")
    return figure


def density_test(*, mock: Record, umv: Record, limits: ErrorLimits) -> Figure:
    figure, panels = _planes(2, 2, aspect=0.9)
    maps = {"Target": mock["density"], "UMV, no noise": umv["noise_free"]}
    maps["UMV, catalogue 1"] = umv["noisy"][0]
    image = _draw_densities(panels, mock, maps)[0]
    figure.colorbar(image, ax=panels[1], label=r"$\delta$ in (a) to (c)", extend="both")

    axes, axis, error = panels[3], mock["axis"], in_plane(mock, umv["error"])
    ratio = np.abs(in_plane(mock, mock["density"])) / error
    scale = ColourScale(0, np.nanmax(ratio), r"$|\delta| / \sigma_\delta$", "YlGn")
    figure.colorbar(_draw_plane(axes, mock, ratio, scale), ax=axes, label=scale.label)
    axes.set_title("(d) Signal to noise")
    levels = np.arange(1, max(scale.high, 2))
    axes.contour(axis, axis, ratio, levels, colors="k", linewidths=np.where(levels == 1, 1.2, 0.3))
    shaded = axes.contourf(axis, axis, error, [0, limits.shaded], colors="none", hatches=["//"])
    shaded.set(edgecolor="0.45", linewidth=0.5, hatch_linewidth=0.4)
    return figure


def noise_realisations(*, mock: Record, umv: Record, wiener: Record, regularised: Record) -> Figure:
    figure, panels = _planes(2, 3, aspect=0.95)
    maps = {f"UMV, catalogue {number + 1}": umv["noisy"][number] for number in (1, 2, 3)}
    maps["Wiener filter, catalogue 2"] = wiener["noisy"][1]
    maps |= {"Regularised, catalogue 2": regularised["noisy"][1], "Target": mock["density"]}
    image = _draw_densities(panels, mock, maps)[0]
    figure.colorbar(image, ax=panels, label=r"$\delta$", extend="both", aspect=35)
    return figure


def scatter(*, mock: Record, umv: Record, limits: ErrorLimits) -> Figure:
    good, limit = well_measured(in_sphere(mock, umv["noisy"]), limits.scatter)
    truth, clean, noisy, points = (
        in_sphere(mock, each)[..., good]
        for each in (mock["density"], umv["noise_free"], umv["noisy"], mock["points"].T)
    )
    cases = {
        "(a) No noise": (clean, slope_error(points.T, truth, clean)),
        "(b) Catalogue 1": (noisy[0], slope(truth, noisy).std(ddof=1)),
    }
    figure, panels = new_figure(1, 2, aspect=0.85, sharex=True, sharey=True)
    ends = np.array([truth.min(), truth.max()])
    selected = rf"$\sigma_\delta \leq {limit:.2g}$: {good.mean():.0%} of the sphere"
    for axes, (title, (estimate, error)) in zip(panels, cases.items(), strict=True):
        gain = slope(truth, estimate)
        axes.plot(truth, estimate, ".", markersize=1.5, label=selected)
        line = estimate.mean() + gain * (ends - truth.mean())
        axes.plot(ends, line, color=COLOURS[1], label=rf"slope ${gain:.2f} \pm {error:.2f}$")
        axes.plot(ends, ends, "k:", label="equality")
        axes.set(title=title, xlabel=r"true $\delta$")
        axes.legend(loc="upper left")
    panels[0].set_ylabel(r"reconstructed $\delta$")
    return figure


def velocity(*, mock: Record, umv: Record, wiener: Record) -> Figure:
    figure, panels = _planes(2, 2, aspect=0.88)
    flows = {"Target": mock["flow"], "UMV, no noise": umv["noise_free_flow"]}
    flows["UMV, catalogue 1"] = umv["noisy_flow"]
    flows["Wiener filter, catalogue 1"] = wiener["noisy_flow"]
    rotation = np.vstack([SUPERGALACTIC_PLANE, np.cross(*SUPERGALACTIC_PLANE)])
    turned = np.array([[in_plane(mock, v) for v in rotation @ each] for each in flows.values()])
    # A wide scale keeps the colours pale enough for black arrows.
    scale = ColourScale.signed(1.5 * turned[:, 2], r"$v_\mathrm{SGZ}$ [km s$^{-1}$]")
    speed = float(f"{np.nanpercentile(np.hypot(*turned[0, :2]), 90):.1g}")
    some = slice(_ARROW_EVERY // 2, None, _ARROW_EVERY)
    axis = mock["axis"][some]
    for axes, letter, title, flow in zip(panels, ascii_lowercase, flows, turned, strict=False):
        image = _draw_plane(axes, mock, flow[2], scale)
        vx, vy = np.ma.masked_invalid(flow[:2, some, some])
        arrows = axes.quiver(axis, axis, vx, vy, scale=15 * speed, width=0.004, pivot="middle")
        axes.set_title(f"({letter}) {title}")
    label = rf"{speed:g} km s$^{{-1}}$"
    axes.quiverkey(arrows, 0.89, 0.03, speed, label, labelsep=0.04, fontproperties={"size": 7})
    figure.colorbar(image, ax=panels, label=scale.label, extend="both", aspect=40)
    return figure


def dependences(*, grid: Record, dependence: Dependence, limits: ErrorLimits) -> Figure:
    share = r"share with $\sigma_\delta < {:g}$".format
    panels = {
        "agreement": ("Density", "$r$ with the target", measures.GOOD),
        "likeness": ("Stability", "$r$ between noisy maps", None),
        "flow": ("3-D velocity", "$r$ with the target", measures.GOOD),
        "ratio": ("Signal to noise", r"median $|\delta| / \sigma_\delta$", measures.A_FEW),
        "shaded": ("Small errors", share(limits.shaded), None),
        "precise": ("Very small errors", share(limits.scatter), None),
    }
    figure, axes_grid = new_figure(2, 3, aspect=0.85, sharex=True)
    order, smoothings = np.argsort(dependence.smoothings), sorted(dependence.smoothings)
    for axes, letter, key in zip(axes_grid.flat, ascii_lowercase, panels, strict=False):
        title, label, needed = panels[key]
        for number, (core, values) in enumerate(zip(dependence.cores, grid[key], strict=True)):
            name = "even throughout" if core == 1 else f"even to {core:g} of the depth"
            style = ("o-", "s--", "^-.")[number % 3]
            axes.plot(smoothings, values[order], style, markerfacecolor="none", label=name)
        if needed is not None:
            axes.axhline(needed, color="k", linestyle=":", label="what the claim needs")
        axes.set(title=f"({letter}) {title}", ylabel=label, xticks=smoothings)
        axes.margins(0.08)
        axes.set_ylim(0, None if key == "ratio" else 1.05)
    for axes in axes_grid[1]:
        axes.set_xlabel(f"smoothing {_MPC}")
    handles, labels = axes_grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4)
    return figure


def _draw_series(
    axes: Axes, series: Record, settings: SeriesSettings, umv: np.ndarray, wiener: np.ndarray
) -> None:
    times = series["times"]
    axes.axvspan(*settings.gap, color="0.93", label="gap")
    axes.plot(times, series["signal"], "k", linewidth=1.6, label="signal")
    axes.plot(times, umv, "--", color=COLOURS[0], linewidth=1.6, label="UMV")
    axes.plot(times, wiener, ":", color=COLOURS[1], linewidth=1.6, label="Wiener")
    axes.set(xlabel="time", ylabel=r"amplitude / $\sigma_s$", xlim=(times[0], times[-1]))
    axes.margins(y=0.15)
    axes.legend(ncols=5, loc="upper center")


def _planes(rows: int, columns: int, *, aspect: float) -> tuple[Figure, list[Axes]]:
    figure, grid = new_figure(rows, columns, width=PAGE, aspect=aspect, sharex=True, sharey=True)
    for axes in grid[-1]:
        axes.set_xlabel(f"SGX {_MPC}")
    for axes in grid[:, 0]:
        axes.set_ylabel(f"SGY {_MPC}")
    return figure, list(grid.flat)


def _draw_plane(axes: Axes, mock: Record, values: Array, scale: ColourScale) -> AxesImage:
    edge = mock["axis"][-1] + (mock["axis"][1] - mock["axis"][0]) / 2
    image = draw_map(axes, values, scale, extent=(-edge, edge, -edge, edge))
    image.set_cmap(image.get_cmap().with_extremes(bad="white"))
    return image


def _draw_densities(panels: list[Axes], mock: Record, maps: dict[str, Array]) -> list[AxesImage]:
    """On a scale that depends on the target alone, so that two figures can be compared."""
    limit, axis = 1.5 * np.nanmax(np.abs(in_plane(mock, mock["density"]))), mock["axis"]
    steps = _CONTOUR_STEP * np.arange(1, 13)
    images = []
    for axes, letter, title in zip(panels, ascii_lowercase, maps, strict=False):
        values = in_plane(mock, maps[title])
        images.append(_draw_plane(axes, mock, values, ColourScale(-limit, limit, "", SIGNED)))
        axes.contour(axis, axis, values, np.r_[-steps[::-1], steps], colors="0.2", linewidths=0.4)
        axes.set_title(f"({letter}) {title}")
    return images
