"""The picture that a command draws beside its result or its mock."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from refield.io.geometry import Geometry
from refield.methods.fit import Fit
from refield.plots.band_powers import plot_band_powers
from refield.plots.flows import flow_figure
from refield.plots.maps import ColourScale, Panel, count_scale, density_scale, label_sky
from refield.plots.parameters import plot_parameters
from refield.plots.results import plot_flow, side_by_side
from refield.plots.style import COLOURS, SIGNED, as_text, panels_for, typeset_unit
from refield.spectra.matrix import map_names
from refield.support.arrays import Array


def quick_look(subject: Any, *, ax: Any = None, figure: Figure | SubFigure | None = None) -> Figure:
    """Draw the picture that a command saves beside its result or its mock.

    A fit shows its data, its estimate and any error map; band powers are shown as by
    `plot_band_powers`, and parameters as by `plot_parameters`. A mock shows its data, for most
    kinds beside the truth.

    Parameters
    ----------
    subject : Fit or Mock
        The result of `refield.methods.run` or of `refield.scenarios.mock`.
    ax : axes or sequence of axes
        Draw on these, which are one for each panel.
    figure : Figure or SubFigure
        Draw on this, and not on a new figure.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=32, rng=rng)
    >>> figure = rf.plots.quick_look(rf.methods.run("wiener", observation))
    """
    place = {"ax": ax, "figure": figure}
    if not isinstance(subject, Fit):
        return (
            _mock_of_fields(subject, **place)
            if hasattr(subject.scenario, "fields")
            else _mock(subject, **place)
        )
    quantity, maps = subject.observation.quantity, subject.maps
    if "PARAMETERS" in subject.tables and ax is None:
        if "TABLE" not in subject.tables:
            return plot_parameters(subject, figure=figure)
        return _stacked(subject, (plot_band_powers, plot_parameters), figure)
    if quantity == "density" and "SPECTRUM" in subject.tables and ax is None:
        return _stacked(subject, (_density, plot_band_powers), figure)
    if not maps:
        return (
            plot_band_powers(subject, **place)
            if "TABLE" in subject.tables
            else _columns(subject, **place)
        )
    if subject.observation.names_fields:
        return _several_maps(subject, **place)
    if "BULK" in subject.tables and subject.observation.cube:
        return plot_flow(subject, **place)
    if "SOURCES" in subject.tables:
        return _photons(subject, **place)
    if quantity == "density" and "DELTA" in maps:
        return _density(subject, **place)
    if quantity == "kappa" and "KAPPA_B" in maps:
        return _shear(subject, **place)
    return _plain_map(subject, **place)


def _stacked(
    fit: Fit, drawings: Sequence[Callable[..., Figure]], figure: Figure | SubFigure | None
) -> Figure:
    """One drawing below the other. Each gets the room that it would take as a figure of its own."""
    sizes = np.array([draw(fit).get_size_inches() for draw in drawings])
    width, heights = sizes[:, 0].max(), sizes[:, 1]
    heights[0] *= width / sizes[0, 0]
    if figure is None:
        figure = Figure(figsize=(width, heights.sum()), layout="constrained")
    parts = figure.subfigures(len(drawings), 1, squeeze=False, height_ratios=heights)[:, 0]
    return [draw(fit, figure=part) for draw, part in zip(drawings, parts, strict=True)][-1]


def _plain_map(fit: Fit, **place: Any) -> Figure:
    """The data if they are a map, the first estimate, and its error."""
    observation, shape = fit.observation, fit.observation.geometry.shape

    def first(values: Array) -> Array:
        return np.reshape(values, (-1, *shape))[0]

    name, estimate = next(iter(fit.maps.items()))
    estimate, label = first(estimate), fit.units.get(name) or "map units"
    scale_of = ColourScale.signed if np.nanmin(estimate) < 0 else ColourScale.positive
    scale, panels = scale_of(estimate, label), []
    if hasattr(observation, "mask"):
        data = np.where(observation.mask, first(observation.data), np.nan)
        alike = observation.quantity == "field"
        scale = ColourScale.signed(data, label) if alike else scale
        panels.append(Panel("Data", data, scale if alike else scale_of(data, "data units")))
    method = fit.header["METHOD"]
    panels.append(Panel("Wiener filter" if method == "wiener" else "Estimate", estimate, scale))
    if (samples := fit.maps.get("SAMPLES", fit.maps.get("SAMPLES_I"))) is not None:
        panels.append(Panel("One sample", samples[0], scale))
    errors = (fit.maps[each] for each in ("STD", "STD_I", f"{name}_STD") if each in fit.maps)
    if (error := next(errors, None)) is not None:
        panels.append(Panel("Error", first(error), ColourScale.positive(error, label)))
    return side_by_side(panels, observation.geometry, **place)[0]


def _several_maps(fit: Fit, **place: Any) -> Figure:
    """The posterior mean of each field."""
    panels = [
        Panel(
            as_text(name[5:]),
            values,
            ColourScale.signed(values, fit.units.get(name) or "map units"),
        )
        for name, values in fit.maps.items()
        if name.startswith("MEAN_")
    ]
    return side_by_side(panels, fit.observation.geometry, **place)[0]


def _mock_of_fields(mock: Any, **place: Any) -> Figure:
    """The data of each channel, as a command reads them."""
    observation = mock.observation
    names = [x for name, spin in observation.fields.items() for x in map_names(name, spin)]
    panels = [
        Panel(
            as_text(name),
            values,
            ColourScale.signed(values, observation.unit_of(name) or "map units"),
        )
        for name, values in zip(names, observation.data, strict=True)
    ]
    return side_by_side(panels, observation.geometry, **place)[0]


def _columns(fit: Fit, **place: Any) -> Figure:
    """The first estimate, element by element."""
    estimate, (figure, (axes,)) = fit.estimates[0], panels_for(1, **place)
    values = np.ravel(estimate.value)
    errors = estimate.error if np.ndim(estimate.error) == 0 else np.ravel(estimate.error)  # type: ignore[arg-type]
    axes.errorbar(np.arange(values.size), values, errors, fmt="o")
    axes.set(xlabel="Row", ylabel=(estimate.quantity or "estimate").replace("_", " "))
    return figure


def _shear(fit: Fit, **place: Any) -> Figure:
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
    return side_by_side(panels, fit.observation.geometry, **place)[0]


def _density(fit: Fit, **place: Any) -> Figure:
    survey, maps = fit.observation, fit.maps
    surveyed = survey.completeness > 0
    counts, share = (np.where(surveyed, maps[name], np.nan) for name in ("COUNTS", "COMPLETENESS"))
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
    return _through_data(
        panels, surveyed, survey.geometry, galactic="AXES" in survey.header, **place
    )


def _through_data(
    panels: list[Panel], surveyed: Array, geometry: Geometry, *, galactic: bool, **place: Any
) -> Figure:
    """The panels, sliced where a cube has the most observed cells, and if in doubt centrally."""
    if surveyed.ndim != 3:
        return side_by_side(panels, geometry, **place)[0]
    # The Galactic plane, which surveys cannot see, comes last.
    scores = {
        (axis, index): count * (1 - 0.2 * abs(index / len(counts) - 0.5))
        for axis in ("xyz" if galactic else "zyx")
        for counts in [np.moveaxis(surveyed, "zyx".index(axis), 0).sum(axis=(1, 2))]
        for index, count in enumerate(counts)
    }
    axis, index = max(scores, key=lambda key: scores[key])
    figure, places = side_by_side(panels, geometry, axis=axis, index=index, **place)
    for axes in places if galactic else ():
        axes.set(
            **{f"{x}label": (f"Galactic {label}" if label else "") for x, label in _labels(axes)}
        )
    return figure


def _labels(axes: Axes) -> list[tuple[str, str]]:
    return [("x", axes.get_xlabel()), ("y", axes.get_ylabel())]


def _photons(whole: Fit, **place: Any) -> Figure:
    """The counts, the model with its sources, the residuals, and the diffuse flux."""
    fit, observation = whole.result, whole.observation
    counts, model = (
        np.where(observation.mask, each, np.nan) for each in (observation.data, fit.model)
    )
    geometry, residuals = observation.geometry, _residuals(observation, fit.model)
    low, high = np.percentile(fit.diffuse[observation.mask], (0.1, 99.9))
    flux = ColourScale(
        low,
        1.01 * high,
        typeset_unit(observation.unit) or "counts / exposure",
        logarithmic=high > 10 * low,
    )
    scale = _photon_scale(counts)
    panels = [
        Panel("Counts", counts, scale),
        Panel(f"Model, with {len(fit.sources)} sources", model, scale),
        Panel("Smoothed residuals", residuals, ColourScale(-5, 5, r"$\sigma$", SIGNED)),
        Panel("Diffuse flux", fit.diffuse, flux),
    ]
    figure, places = side_by_side(panels, geometry, **place)
    if len(geometry.shape) != 2:
        return figure
    axes = places[1]
    left, right, bottom, top = axes.images[0].get_extent()
    share = (fit.sources.position + 0.5) / geometry.shape[::-1]
    x, y = left + (right - left) * share[:, 0], bottom + (top - bottom) * share[:, 1]
    style: dict[str, Any] = {"mfc": "none", "mew": 0.6, "scalex": False, "scaley": False}
    style |= {"color": COLOURS[1], "ms": min(7, 60 / math.sqrt(len(x) + 1))}
    for marker, rows in (("o", ~fit.sources.extended), ("s", fit.sources.extended)):
        axes.plot(x[rows], y[rows], marker, **style)
    for axes in places if geometry.frame else ():
        label_sky(axes, geometry)
    return figure


def _residuals(observation: Any, model: Array) -> Array:
    """Counts less model, summed over a few pixels, in standard deviations."""
    space = observation.space
    width = 3 * space.pixel_side
    smooth = space.transform(space.gaussian_beam(width)).convolve
    spike = np.zeros(space.shape)
    spike.flat[spike.size // 2] = 1
    area = 1 / np.sum(smooth(spike) ** 2)
    found, expected = (
        area * smooth(np.where(observation.mask, x, 0.0)).clip(0) for x in (observation.data, model)
    )
    # Anscombe's transform makes few counts nearly Gaussian.
    return np.where(
        observation.mask, 2 * (np.sqrt(found + 3 / 8) - np.sqrt(expected + 1 / 8)), np.nan
    )


def _mock(mock: Any, **place: Any) -> Figure:
    """The truth beside the data."""
    truth, data = mock.truth, mock.data
    if "positions" in mock.extras and "points" in mock.extras:
        return _scattered(mock.observation, **place)
    if "bulk_flow" in truth:
        cube, flow = mock.extras["cube"], mock.extras["flow"]
        fields, radii = flow.fields.reshape(4, *cube.shape), mock.extras["radii"]
        return flow_figure(
            fields, cube.radius, title="Truth", radii=radii, bulk_flow=flow.bulk_flow, **place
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
        if "snapshot" not in mock.extras:
            panels.append(Panel("Counts", counts, count_scale(data)))
        if mock.observed is not None:
            panels[1] = Panel("Counts", np.where(mock.observed, data, np.nan), count_scale(data))
            return _through_data(
                panels, mock.observed, mock.geometry, galactic=data.ndim == 3, **place
            )
    elif "kappa" in truth:
        scale = ColourScale.signed(truth["kappa"], r"$\kappa$, $\gamma_1$")
        g1 = np.where(mock.observed, mock.extras["signal"][0], np.nan)
        panels = [Panel("Convergence", truth["kappa"], scale), Panel("Shear and mask", g1, scale)]
    else:
        field, noisy = (x.reshape(-1, *mock.geometry.shape)[0] for x in (truth["field"], data))
        unit = mock.scenario.field_unit()
        scale = ColourScale.signed(
            field, f"Q [{unit}]" if data.shape != noisy.shape else unit or "map units"
        )
        panels = [Panel("Truth", field, scale), Panel("Data", noisy, scale)]
    return side_by_side(panels, mock.geometry, **place)[0]


def _scattered(observation: Any, **place: Any) -> Figure:
    """A series against time, or velocities against distance."""
    figure, (axes,) = panels_for(1, **place)
    in_space = np.ndim(observation.positions) == 2
    x = np.linalg.norm(observation.positions, axis=1) if in_space else observation.positions
    axes.errorbar(x, observation.data, observation.noise, fmt=".", elinewidth=0.3, label="Data")
    axes.set_xlabel(r"Distance [$h^{-1}$Mpc]" if in_space else "Time")
    axes.set_ylabel("Radial velocity [km/s]" if in_space else "Value")
    return figure


def _photon_scale(counts: Array) -> ColourScale:
    """A logarithmic scale that shows single photons and the brighter sources."""
    low, high = np.nanpercentile(counts, (1, 99.95))
    low = max(low / 2, 0.1)
    return ColourScale(low, max(high, 101 * low), "counts", logarithmic=True)
