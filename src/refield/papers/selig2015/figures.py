"""The paper's figures."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.papers.selig2015.measures import covered
from refield.papers.selig2015.records import FAINTEST, REFIELD, by_method
from refield.plots.maps import ColourScale, Panel, map_figure
from refield.plots.style import COLOURS, PAGE, new_figure

_AXES = ("$x$ [arcmin]", "$y$ [arcmin]")
_TITLES = {"MAP-delta": r"MAP-$\delta$", "MAP-G": r"MAP-$\mathcal{G}$", "Gibbs": "Gibbs"}
_FLUX = "flux [counts / pixel]"
_BLUE, _ORANGE, _GREEN = COLOURS[:3]


def line(*, mock: Record) -> Figure:
    figure, (a, b, c, d) = new_figure(4, width=PAGE, aspect=0.22, sharex=True, sharey=True)
    x, diffuse, model = np.arange(mock["counts"].size), mock["found_diffuse"], mock["model"]
    for axes in (a, b, c):
        axes.fill_between(x, mock["expected"], color="0.85", lw=0, label="Noiseless response")
    a.plot(x, mock["diffuse"] + mock["point"], color=_GREEN, label="Diffuse plus point-like flux")
    b.plot(x, mock["counts"], ".", ms=1.5, color=_ORANGE, label="Counts")
    c.vlines(mock["position"], 0, mock["flux"], color=_BLUE, label="Point-like")
    c.plot(x, diffuse, color=_ORANGE, label="Diffuse")
    d.plot(x, mock["counts"], ".", ms=1.5, color="0.6", label="Counts")
    d.plot(x, model, color="black", label="Model")
    bands = (
        (c, diffuse, mock["diffuse_std"], _ORANGE, "error"),
        (d, model, model**0.5, "k", "noise"),
    )
    for axes, middle, error, colour, name in bands:
        lines = axes.plot(x, middle[:, None] + np.outer(error, (-2, 2)), "--", lw=0.5, color=colour)
        lines[0].set_label(rf"$2\sigma$ {name}")
    limits = 0.25 * mock["diffuse"].min(), 8 * (mock["diffuse"] + mock["point"]).max()
    for axes, letter in zip((a, b, c, d), "abcd", strict=True):
        axes.set(yscale="log", ylim=limits, xlim=(0, x[-1]), ylabel="counts / pixel")
        axes.text(0.01, 0.86, f"({letter})", transform=axes.transAxes)
        axes.legend(loc="upper right", ncols=4)
    d.set_xlabel("$x$ [pixel]")
    return figure


def responses(*, mock: Record, record: Record) -> Figure:
    fits = by_method(record)
    exposed, kernel = np.where(mock["exposure"] > 0, 1, np.nan), mock["kernel"]
    low, high = np.percentile(mock["expected"][exposed > 0], (0.1, 99.8))
    counts = ColourScale(low / 2, high, "counts", logarithmic=True)
    share = ColourScale(1e-4 * kernel.max(), kernel.max(), "share of light", logarithmic=True)
    panels = [
        Panel("Data", exposed * mock["counts"], counts),
        Panel(f"PSF, {len(kernel)} pixels wide", kernel, share),
        Panel(
            "Exposure",
            mock["exposure"],
            ColourScale.positive(mock["exposure"], "exposure / its mean"),
        ),
        *(Panel(title, exposed * fits[name]["model"], counts) for name, title in _TITLES.items()),
    ]
    figure = _maps(panels, mock)
    figure.axes[1].set(xticks=[], yticks=[])
    return figure


def diffuse_flux(*, mock: Record, record: Record) -> Figure:
    fits = by_method(record)
    truth = mock["diffuse"]
    flux = ColourScale.positive(truth, _FLUX)
    gap = ColourScale.signed(truth - fits["MAP-delta"]["diffuse"], _FLUX)
    found = {title: fits[name]["diffuse"] for name, title in _TITLES.items()}
    panels = [Panel(title, values, flux) for title, values in found.items()]
    panels += [Panel(f"Truth $-$ {title}", truth - values, gap) for title, values in found.items()]
    return _maps(panels, mock)


def diffuse_field(*, mock: Record, record: Record) -> Figure:
    fits = by_method(record)
    truth, mode, gibbs = np.log(mock["diffuse"]), fits["MAP-delta"], fits["Gibbs"]
    field = ColourScale(truth.min(), truth.max(), "$s$")
    gap = ColourScale.signed(truth - mode["log_diffuse"], r"$\Delta s$")
    relative = [fit["diffuse_std"] / fit["diffuse"] for fit in (mode, gibbs)]
    error = ColourScale.positive(relative[1], r"$\sigma$ / flux")
    beyond = [1 - covered(mock, fit) for fit in (mode, gibbs)]
    panels = [
        Panel("Truth", truth, field),
        Panel("MAP", mode["log_diffuse"], field),
        Panel("Gibbs", gibbs["log_diffuse"], field),
        Panel("Truth $-$ MAP", truth - mode["log_diffuse"], gap),
        Panel("Truth $-$ Gibbs", truth - gibbs["log_diffuse"], gap),
        Panel("MAP $-$ Gibbs", mode["log_diffuse"] - gibbs["log_diffuse"], gap),
        Panel(rf"MAP: {beyond[0]:.0%} beyond $2\sigma$", relative[0], error),
        Panel(rf"Gibbs: {beyond[1]:.0%} beyond $2\sigma$", relative[1], error),
        Panel("Truth $-$ refield", truth - np.log(fits[REFIELD]["diffuse"]), gap),
    ]
    return _maps(panels, mock)


def spectra(*, mock: Record, record: Record, weak: Record) -> Figure:
    figure, grid = new_figure(1, 2, aspect=0.85, sharex=True, sharey=True)
    area = mock["counts"].size * mock["pixel"] ** 2
    styles = {
        ("MAP-delta", "power"): ("MAP", "-", _ORANGE),
        ("MAP-delta", "corrected_power"): ("MAP, second-order corrections", "--", _ORANGE),
        ("Gibbs", "power"): ("Gibbs", "-", _BLUE),
        (REFIELD, "power"): ("refield", "-.", _GREEN),
    }
    for axes, letter, shown in zip(grid, "ab", map(by_method, (record, weak)), strict=True):
        first = shown["Gibbs"]
        cycles = first["k"] / (2 * np.pi)
        axes.loglog(cycles, first["given"] / area, "k--", label="Eq. 61")
        axes.loglog(cycles, first["realised"] / area, "k:", label="Realisation")
        for (name, key), (label, dashes, colour) in styles.items():
            k, power = shown[name]["k"] / (2 * np.pi), shown[name][key] / area
            axes.loglog(k, power, dashes, color=colour, label=label)
        axes.tick_params(which="minor", labelbottom=False)
        axes.axvline(0.4, color="0.7", lw=0.6, label="The paper's drop-off")
        axes.set(
            title=rf"({letter}) $\sigma = {first['sigma']:g}$", xlabel=r"$k$ [cycles arcmin$^{-1}$]"
        )
    grid[0].set_ylabel(r"$\exp\tau$, the variance of one mode")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def point_sources(*, mock: Record, record: Record) -> Figure:
    fits = by_method(record)
    figure = Figure(figsize=(PAGE, 5.2), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(1, 1.15))
    above, below = map(figure.add_subfigure, (rows[0], rows[1]))
    maps, (absolute, relative) = above.subplots(1, 3, sharey=True), below.subplots(1, 2)
    pixel, shape = mock["pixel"], mock["counts"].shape
    centres = (np.arange(shape[0]) + 0.5) * pixel
    found = {"MAP": fits["MAP-delta"], "Gibbs": fits["Gibbs"]}
    lists: dict[str, Record] = {"Truth": mock, **found}
    span = np.geomspace(FAINTEST, 1.5 * max(mock["point"].max(), 10 * FAINTEST))
    levels = np.quantile(mock["diffuse"], (0.2, 0.5, 0.8, 0.95))
    dots: dict[str, Any] = {"s": 9, "cmap": "Greys", "edgecolors": "k", "linewidths": 0.3}
    for axes, letter, (name, shown) in zip(maps, "abc", lists.items(), strict=True):
        places, flux = shown["position"][::-1], shown["flux"][::-1]  # The brightest on top.
        axes.contour(centres, centres, shown["diffuse"], levels, colors=_BLUE, linewidths=0.4)
        marks = axes.scatter(
            *((places + 0.5) * pixel).T, c=flux, norm=LogNorm(*span[[0, -1]]), zorder=3, **dots
        )
        side = (0, shape[0] * pixel)
        axes.set(title=f"({letter}) {name}", xlabel=_AXES[0], aspect=1, xlim=side, ylim=side)
    maps[0].set_ylabel(_AXES[1])
    above.colorbar(marks, ax=maps, label="flux [counts]", shrink=0.8)

    for axes, power in ((absolute, 0), (relative, 1)):
        low, high = ((span + sign * 2 * np.sqrt(span)) / span**power for sign in (-1, 1))
        axes.fill_between(span, low, high, color="0.85", lw=0, label=r"$2\sigma$ shot noise")
        for (name, fit), colour, marker in zip(found.items(), (_ORANGE, _BLUE), "s.", strict=True):
            true, flux, error = fit["true_flux"], fit["flux"], fit["conditional_error"]
            scale, style = true**power, {"ms": 2.5, "elinewidth": 0.4, "color": colour}
            axes.errorbar(true, flux / scale, error / scale, fmt=marker, label=name, **style)
        axes.set(xscale="log", xlabel="true flux [counts]", xlim=span[[0, -1]])
    absolute.set(yscale="log", ylabel="found flux [counts]", title="(d) Absolute")
    relative.set(ylabel="found / true", title="(e) Relative", ylim=(0, 3.5))
    absolute.legend()
    return figure


def detection(*, found: Record) -> Figure:
    from refield.papers.selig2015.tables import by_brightness  # Only this figure needs pandas.

    table = by_brightness(found=found)
    flux = np.sqrt(table["counts from"] * table["to"])
    figure, (shares, errors) = new_figure(1, 2, aspect=0.7)
    shares.semilogx(flux, table["completeness"], "o-", label="Completeness, by true flux")
    shares.semilogx(flux, table["purity"], "s--", label="Purity, by listed flux")
    for sigmas, expected, colour in ((1, 0.683, _BLUE), (2, 0.954, _ORANGE)):
        scatter = np.sqrt(expected * (1 - expected) / (table["sources"] * table["completeness"]))
        share = table[f"within {sigmas} sigma"]
        errors.errorbar(
            flux, share, scatter, fmt="o", color=colour, label=rf"Within ${sigmas}\sigma$"
        )
        errors.axhline(expected, color=colour, lw=0.6, ls=":")
    for axes, title in ((shares, "(a) Detection"), (errors, "(b) Coverage of the flux errors")):
        axes.set(xscale="log", xlabel="flux [counts]", ylabel="share", ylim=(0, 1.05), title=title)
        axes.legend(loc="lower right")
    return figure


def _maps(panels: list[Panel], mock: Record) -> Figure:
    side = len(mock["counts"]) * mock["pixel"]
    return map_figure(panels, columns=3, extent=(0, side, 0, side), axis_labels=_AXES)
