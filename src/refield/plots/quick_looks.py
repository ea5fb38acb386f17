"""The picture that a command draws beside its result or its mock."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from refield.io.geometry import Geometry
from refield.methods.fit import Fit
from refield.methods.spectra import b_in_units_of_e
from refield.plots.flows import flow_figure
from refield.plots.maps import ColourScale, Panel, count_scale, density_scale, map_figure
from refield.plots.spectra import draw_band_powers, spectrum_with_ratio
from refield.plots.style import COLOURS, PAGE, new_figure
from refield.support.arrays import Array


def quick_look(subject: Any) -> Figure:
    """The command's picture of a `refield.methods.Fit`, or of a `refield.scenarios.Mock`."""
    if not isinstance(subject, Fit):
        return _mock(subject)
    quantity, maps = subject.observation.quantity, subject.maps
    if not maps:
        return _band_powers(subject) if "TABLE" in subject.tables else _columns(subject)
    if "VX" in maps and subject.observation.cube:
        return _flow(subject)
    if "SOURCES" in subject.tables:
        return _photons(subject)
    if quantity == "density" and "DELTA" in maps:
        return _density(subject)
    if quantity == "kappa" and "KAPPA_B" in maps:
        return _shear(subject)
    return _plain_map(subject)


def _plain_map(fit: Fit) -> Figure:
    """The data if they are a map, the first estimate, and its error."""
    seen, shape = fit.observation, fit.observation.geometry.shape

    def first(values: Array) -> Array:
        return np.reshape(values, (-1, *shape))[0]

    name, estimate = next(iter(fit.maps.items()))
    estimate, label = first(estimate), fit.units.get(name) or "map units"
    scale_of = ColourScale.signed if np.nanmin(estimate) < 0 else ColourScale.positive
    scale, panels = scale_of(estimate, label), []
    if hasattr(seen, "mask"):
        data = np.where(seen.mask, first(seen.data), np.nan)
        alike = seen.quantity == "field"
        scale = ColourScale.signed(data, label) if alike else scale
        panels.append(Panel("Data", data, scale if alike else scale_of(data, "data units")))
    method = fit.header["METHOD"]
    panels.append(Panel("Wiener filter" if method == "wiener" else "Estimate", estimate, scale))
    if "SAMPLES" in fit.maps:
        panels.append(Panel("One sample", fit.maps["SAMPLES"][0], scale))
    if (error := fit.maps.get("STD", fit.maps.get(f"{name}_STD"))) is not None:
        panels.append(Panel("Error", first(error), ColourScale.positive(error, label)))
    return _side_by_side(panels, seen.geometry)


def _columns(fit: Fit) -> Figure:
    """The first estimate, element by element."""
    estimate, (figure, axes) = fit.estimates[0], new_figure()
    values = np.ravel(estimate.value)
    errors = estimate.error if np.ndim(estimate.error) == 0 else np.ravel(estimate.error)  # type: ignore[arg-type]
    axes.errorbar(np.arange(values.size), values, errors, fmt="o")
    axes.set(xlabel="Row", ylabel=(estimate.quantity or "estimate").replace("_", " "))
    return figure


def _shear(fit: Fit) -> Figure:
    """The data beside E and B, which share a colour scale."""
    g1, maps = fit.observation.data[0], fit.maps
    scale = ColourScale.signed(maps["KAPPA_E"], r"$\kappa$")
    panels = [
        Panel("Data", g1, ColourScale.signed(g1, r"$\gamma_1$")),
        Panel("E mode", maps["KAPPA_E"], scale),
        Panel("B mode", maps["KAPPA_B"], scale),
    ]
    if "STD" in maps:
        panels.append(
            Panel("Error of E", maps["STD"], ColourScale.positive(maps["STD"], scale.label))
        )
    return _side_by_side(panels, fit.observation.geometry)


def _density(fit: Fit) -> Figure:
    survey, maps = fit.observation, fit.maps
    seen = survey.completeness > 0
    counts, share = (np.where(seen, maps[name], np.nan) for name in ("COUNTS", "COMPLETENESS"))
    scale = density_scale(1 + maps["DELTA"])
    panels = [
        Panel("Counts", counts, count_scale(counts)),
        Panel("Completeness", share, ColourScale(0, float(np.nanmax(share)), "$w$")),
        Panel("Estimate", 1 + maps["DELTA"], scale),
    ]
    panels += [Panel("Mean", 1 + maps["MEAN"], scale)] if "MEAN" in maps else []
    if "STD" in maps:
        error = ColourScale.positive(maps["STD"], r"$\sigma_\delta$")
        panels.append(Panel("Error", maps["STD"], error))
    if "AXES" not in survey.header:
        return _side_by_side(panels, survey.geometry)
    # The usual slice would be the Galactic plane, which surveys cannot see.
    height, width, _ = np.array(survey.space.size) / 2
    middle = seen.shape[2] // 2
    return map_figure(
        [Panel(f"{each.title}, $x = 0$", each.values[..., middle], each.scale) for each in panels],
        extent=(-width, width, -height, height),
        axis_labels=("Galactic $y$ [Mpc/h]", "Galactic $z$ [Mpc/h]"),
    )


def _flow(fit: Fit) -> Figure:
    bulk = fit.estimates[-1]
    return flow_figure(
        np.stack([fit.maps[name] for name in ("DELTA", "VX", "VY", "VZ")]),
        fit.observation.cube.radius,
        title=fit.header["METHOD"],
        radii=fit.observation.radii,
        bulk_flow=bulk.value,
        density_std=fit.maps.get("DELTA_STD"),
        bulk_flow_std=None if bulk.error is None else np.asarray(bulk.error),
    )


def _photons(whole: Fit) -> Figure:
    """The counts, the model with its sources, the diffuse flux and its relative error."""
    fit, seen = whole.result, whole.observation
    counts, model = (np.where(seen.mask, each, np.nan) for each in (seen.data, fit.model))
    geometry, relative = seen.geometry, fit.diffuse_std / fit.diffuse
    low, high = np.percentile(fit.diffuse[seen.mask], (0.1, 99.9))
    flux = ColourScale(
        low, 1.01 * high, seen.unit or "counts / exposure", logarithmic=high > 10 * low
    )
    scale = _photon_scale(counts)
    panels = [
        Panel("Counts", counts, scale),
        Panel(f"Model, with {len(fit.sources)} sources", model, scale),
        Panel("Diffuse flux", fit.diffuse, flux),
        Panel("Its relative error", relative, ColourScale.positive(relative, "error / flux")),
    ]
    figure = _side_by_side(panels, geometry)
    if len(geometry.shape) == 2:
        axes = figure.axes[1]
        left, right, bottom, top = axes.images[0].get_extent()
        share = (fit.sources.position + 0.5) / geometry.shape[::-1]
        x, y = left + (right - left) * share[:, 0], bottom + (top - bottom) * share[:, 1]
        size = min(7, 60 / math.sqrt(len(x) + 1))
        axes.plot(
            x, y, "o", mfc="none", ms=size, mew=0.6, color=COLOURS[1], scalex=False, scaley=False
        )
    return figure


def _band_powers(fit: Fit) -> Figure:
    """The band powers above their amplitudes, for each spectrum."""
    result, seen, names = fit.result, fit.observation, list(dict.fromkeys(fit["spectrum"]))
    figure, axes = spectrum_with_ratio(len(names))
    symbol, unit = r"$C_\ell$" if seen.angular else "$P(k)$", fit.units.get("power", "")
    unit = re.sub(r"\^(\d)", r"$^\1$", unit)
    arrays = (result.k, result.reference, result.amplitude, result.amplitude_error)
    for n, (k, reference, amplitude, error) in enumerate(
        zip(*map(np.atleast_2d, arrays), strict=True)
    ):
        upper, lower = axes[:, n]
        borrowed = n == 1 and b_in_units_of_e(seen)
        upper.semilogy(k, reference, "k-", label="Given spectrum" + " of EE" * borrowed)
        draw_band_powers(upper, k, amplitude * reference, error * reference, label="Estimate")
        upper.set(ylabel=symbol + f" [{unit}]" * bool(unit), title=names[n] * (len(names) > 1))
        upper.legend()
        lower.axhline(0.0 if borrowed else 1.0, color="k", linewidth=0.6)
        draw_band_powers(lower, k, amplitude, error)
        length = r" [$h\,\mathrm{Mpc}^{-1}$]" * ("low" in fit.units)
        lower.set(xlabel=r"$\ell$" if seen.angular else f"$k${length}", ylabel="Amplitude")
    return figure


def _mock(mock: Any) -> Figure:
    """The truth beside the data."""
    truth, data = mock.truth, mock.data
    if "bulk_flow" in truth:
        cube, flow = mock.extras["cube"], mock.extras["flow"]
        fields, radii = flow.fields.reshape(4, *cube.shape), mock.extras["radii"]
        return flow_figure(
            fields, cube.radius, title="Truth", radii=radii, bulk_flow=flow.bulk_flow
        )
    if "diffuse_flux" in truth:
        flux = ColourScale.positive(truth["diffuse_flux"], "counts / exposure")
        panels = [
            Panel("Counts", data, _photon_scale(data)),
            Panel("Diffuse flux", truth["diffuse_flux"], flux),
        ]
    elif "density" in truth:
        panels = [Panel("Truth", 1 + truth["density"], density_scale(1 + truth["density"]))]
        counts = np.where(mock.extras.get("completeness", 1) > 0, data, np.nan)
        panels += [Panel("Counts", counts, count_scale(data))] * ("snapshot" not in mock.extras)
    elif "kappa" in truth:
        scale = ColourScale.signed(truth["kappa"], r"$\kappa$, $\gamma_1$")
        g1 = np.where(mock.observed, mock.extras["signal"][0], np.nan)
        panels = [Panel("Convergence", truth["kappa"], scale), Panel("Shear and mask", g1, scale)]
    else:
        field, seen = (x.reshape(-1, *mock.geometry.shape)[0] for x in (truth["field"], data))
        unit = mock.scenario.field_unit()
        scale = ColourScale.signed(
            field, f"Q [{unit}]" if data.shape != seen.shape else unit or "map units"
        )
        panels = [Panel("Truth", field, scale), Panel("Data", seen, scale)]
    return _side_by_side(panels, mock.geometry)


def _photon_scale(counts: Array) -> ColourScale:
    """A logarithmic scale that shows single photons and the brighter sources."""
    low, high = np.nanpercentile(counts, (1, 99.95))
    low = max(low / 2, 0.1)
    return ColourScale(low, max(high, 101 * low), "counts", logarithmic=True)


def _side_by_side(panels: Sequence[Panel], geometry: Geometry) -> Figure:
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
