"""The paper's figures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.papers.zaroubi2002.measures import in_plane, in_sphere, slope, well_measured
from refield.papers.zaroubi2002.settings import ErrorLimits, SeriesSettings
from refield.plots.maps import ColourScale, Panel, map_figure
from refield.plots.style import COLOURS, PAGE, new_figure

_AXES = (r"SGX [$h^{-1}$Mpc]", r"SGY [$h^{-1}$Mpc]")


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
    truth, error = in_plane(mock, mock["density"]), in_plane(mock, umv["error"])
    scale, ratio = ColourScale.signed(truth, r"$\delta$"), np.abs(truth) / error
    figure = _planes(
        mock,
        Panel("Target", truth, scale),
        Panel("UMV, no noise", in_plane(mock, umv["noise_free"]), scale),
        Panel("UMV, noisy catalogue", in_plane(mock, umv["noisy"][0]), scale),
        Panel("Signal to noise", ratio, ColourScale.positive(ratio, r"$|\delta| / \sigma_\delta$")),
    )
    axes, axis = figure.axes[3], mock["axis"]
    axes.contour(axis, axis, ratio, [1], colors="white", linewidths=1.2)
    shaded = axes.contourf(axis, axis, error, [0, limits.shaded], colors="none", hatches=["..."])
    shaded.set(edgecolor="0.85", linewidth=0)
    return figure


def noise_realisations(*, mock: Record, umv: Record, wiener: Record) -> Figure:
    scale = ColourScale.signed(in_plane(mock, mock["density"]), r"$\delta$")
    panels = [
        Panel(f"UMV, catalogue {number + 1}", in_plane(mock, umv["noisy"][number]), scale)
        for number in (1, 2, 3)
    ]
    filtered = Panel("Wiener filter, catalogue 2", in_plane(mock, wiener["noisy"][1]), scale)
    return _planes(mock, *panels, filtered)


def scatter(*, mock: Record, umv: Record, limits: ErrorLimits) -> Figure:
    good, limit = well_measured(mock, umv, limits.scatter)
    truth = in_sphere(mock, mock["density"])[good]
    figure, panels = new_figure(1, 2, aspect=0.95, sharex=True, sharey=True)
    cases = {"(a) No noise": umv["noise_free"], "(b) Noisy catalogue": umv["noisy"][0]}
    ends = np.array([truth.min(), truth.max()])
    for axes, (title, values) in zip(panels, cases.items(), strict=True):
        estimate = in_sphere(mock, values)[good]
        gain = slope(truth, estimate)
        axes.plot(truth, estimate, ".", markersize=2, label=rf"$\sigma_\delta \leq {limit:.2g}$")
        axes.plot(ends, ends, "k:", label="equality")
        line = estimate.mean() + gain * (ends - truth.mean())
        axes.plot(ends, line, color=COLOURS[1], label=f"slope {gain:.2f}")
        axes.set(title=title, xlabel=r"true $\delta$")
        axes.legend(loc="upper left")
    panels[0].set_ylabel(r"reconstructed $\delta$")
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


def _planes(mock: Record, *panels: Panel) -> Figure:
    axis = mock["axis"]
    edge = axis[-1] + (axis[1] - axis[0]) / 2
    return map_figure(panels, extent=(-edge, edge, -edge, edge), axis_labels=_AXES)
