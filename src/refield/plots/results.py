"""Figures for a paper, from results: a `Fit`, a stored file, or what an estimator returned.

Each function returns a Matplotlib figure. Call it, and `save_figure`, within `journal_style`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refield.io.geometry import Geometry
from refield.io.results import Result, read_result
from refield.methods.fit import Fit
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.plots.convergence import draw_convergence
from refield.plots.flows import flow_figure
from refield.plots.maps import (
    ColourScale,
    Panel,
    add_colour_bar,
    density_scale,
    draw_graticule,
    map_figure,
)
from refield.plots.spectra import draw_band_powers
from refield.plots.style import COLOURS, PAGE, as_text, new_figure, typeset_unit
from refield.spectra.matrix import pair_name
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.files import is_file_name

#: What the estimators on plain arrays call their maps.
_ESTIMATES = ("delta", "kappa_e", "diffuse", "map", "mean")
#: Titles, and labels for maps without a unit.
_NAMES = {
    "DELTA": ("Density", r"$\delta$"),
    "KAPPA_E": ("E mode", r"$\kappa$"),
    "KAPPA_B": ("B mode", r"$\kappa$"),
    "LOG": ("Log density", r"$\ln(1 + \delta)$"),
    "LOG_MEAN": ("Log density", r"$\ln(1 + \delta)$"),
    "COUNTS": ("Counts", "galaxies"),
    "COMPLETENESS": ("Completeness", "$w$"),
}
_PROGRESS = {
    "error": "Estimated relative error",
    "residual": "Relative residual",
    "step": "Relative step",
    "energy": "Change of the objective",
}


def plot_cell_to_cell(
    truth: Any, estimate: Any, *, name: str | None = None, density: bool | None = None
) -> Figure:
    """Draw an estimate against the truth, as a 2-D histogram of their cells.

    The figure also shows the diagonal, and Pearson's correlation coefficient r.

    Parameters
    ----------
    truth : array or file name
        The true map.
    estimate : Fit, result, file name or array
        The estimated map, of the same shape, or a result that holds it.
    name : str
        Which map of that result to draw, such as ``MEAN``; by default its first.
    density : bool
        Draw 1 + delta on logarithmic axes. That is the default for a result that is known
        to be a density of galaxies or matter, but not for a plain array.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> figure = rf.plots.plot_cell_to_cell(truth, data)
    """
    true = _map(_opened(truth), None)[1]
    name, found = _map(result := _opened(estimate), name)
    if true.shape != found.shape:
        raise InputError(f"The truth has the shape {true.shape}, but the estimate {found.shape}.")
    known = np.isfinite(true) & np.isfinite(found)
    if not known.any():
        raise InputError("No cell has both a true and an estimated value.")
    density = _is_density(result, name) if density is None else density
    true, found = true[known] + density, found[known] + density
    both = np.concatenate([true, found])
    low = max(both.min(), 1e-2) if density else both.min()
    figure, axes = new_figure()
    mesh = draw_cell_to_cell(
        axes,
        true,
        found,
        limits=(low, max(both.max(), low + 1e-12)),
        logarithmic=density,
        note=f"$r$ = {np.corrcoef(true, found)[0, 1]:.2f}",
    )
    add_colour_bar(axes, mesh, "Cells")
    quantity = r"$1 + \delta$" if density else "value" + _bracket(result.units.get(name))
    axes.set(xlabel=f"True {quantity}", ylabel=f"Estimated {quantity}")
    return figure


def plot_band_powers(results: Any, *, angular: bool | None = None) -> Figure:
    """Draw band powers with their errors, above their ratio to the given spectrum.

    Each spectrum gets a pair of panels. A cross spectrum may change its sign, so it has a
    linear axis, and residuals in place of the ratio.

    Parameters
    ----------
    results : Fit, result, file name or dict
        The `Fit` or the file of ``refield bandpowers``, or the result of `band_powers`,
        `joint_band_powers` or `sample_spectrum`. To compare several, give a dictionary of
        them by label. All ratios are then to the spectrum of the first.
    angular : bool
        Whether to label the axis l and not k. A `Fit` or a file knows that itself.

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
    >>> figure = rf.plots.plot_band_powers(
    ...     rf.methods.run("band-powers", observation, bands=3, seed=1)
    ... )
    """
    opened = {label: _opened(each) for label, each in _labelled(results, "Estimate").items()}
    if not all("amplitude" in _table(each, "TABLE") for each in opened.values()):
        raise InputError("These results hold no band powers.")
    first = next(iter(opened.values()))
    angular = "ell" in _table(first, "TABLE") if angular is None else angular
    names = list(dict.fromkeys(_table(first, "TABLE")["spectrum"]))
    columns = len(names) if len(names) <= 4 else 3 + (len(names) > 12)
    rows = -(-len(names) // columns)
    layout: dict[str, Any] = {"sharex": "col", "squeeze": False, "height_ratios": (2.2, 1) * rows}
    figure, axes = new_figure(2 * rows, columns, aspect=0.55, **layout)
    places = axes.reshape(rows, 2, columns).swapaxes(1, 2).reshape(-1, 2)
    for unused in places[len(names) :].ravel():
        unused.set_axis_off()
    symbol = (r"$C_\ell$" if angular else "$P(k)$") + _bracket(first.units.get("power"))
    length = r" [$h\,\mathrm{Mpc}^{-1}$]" * ("low" in first.units)
    for name, (upper, lower) in zip(names, places, strict=False):
        title = as_text(name).replace("_x_", r" $\times$ ")
        upper.set(ylabel=symbol, title=title * (len(names) > 1))
        if lower in places[max(len(names) - columns, 0) : len(names)]:
            lower.set(xlabel=r"$\ell$" if angular else f"$k${length}")
            lower.tick_params(labelbottom=True)
        if not _bands(first, name)[0].size:
            continue
        if _is_auto_spectrum(name):
            _draw_auto_spectrum(upper, lower, opened, name)
            if len(names) <= 2:
                upper.legend()
        else:
            _draw_cross_spectrum(upper, lower, opened, name)
    if len(names) > 2:
        # The panels are too small for legends of their own.
        pairs = (zip(*each.get_legend_handles_labels()[::-1], strict=True) for each in places[:, 0])
        entries = {label: handle for each in pairs for label, handle in each}
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4)
    return figure


def _band_style(label: str, number: int, count: int) -> dict[str, Any]:
    style: dict[str, Any] = {"label": label, "color": COLOURS[number % len(COLOURS)]}
    style |= {"fmt": "os^DP"[number % 5], "fillstyle": "none" if number else "full"}
    return style | {"capsize": 2 * bool(number), "zorder": 3 - number / count}


def _is_auto_spectrum(name: str) -> bool:
    """A stored table has only the name of a spectrum, which `pair_name` made of its components."""
    component = name[0] if len(name) == 2 else name[: (len(name) - len("_x_")) // 2]
    return name == pair_name(component, component)


def _draw_auto_spectrum(upper: Axes, lower: Axes, opened: Mapping[str, Result], name: str) -> None:
    """The powers on a logarithmic axis, above their ratio to the first result's given spectrum."""
    first = next(iter(opened.values()))
    k, first_power, first_error, reference = _bands(first, name)
    # B modes without a spectrum of their own are measured in units of E, and should be 0.
    if (given := _given(first, name)) is None:
        borrowed = name == "BB" and np.allclose(reference, _bands(first, "EE")[3], atol=0)
    else:
        borrowed = not given.any()
    upper.semilogy(k, reference, "k-", label="Given spectrum" + " of EE" * bool(borrowed))
    level, negative = 0.0 if borrowed else 1.0, False
    lower.axhline(level, color="k", linewidth=0.6)
    for number, (label, result) in enumerate(opened.items()):
        at, power, error, own = _bands(result, name)
        style = _band_style(label, number, len(opened))
        # Between bands of its own, the first spectrum can only be interpolated.
        unit = own if number == 0 else np.exp(np.interp(at, k, np.log(reference)))
        draw_band_powers(upper, at, power, error, **style)
        draw_band_powers(lower, at, power / unit, error / unit, **style)
        negative |= bool((power <= 0).any())
    if negative:
        upper.plot([], [], "kv", fillstyle="none", label=r"$2\sigma$, if negative")
    # Bands that the data hardly measure would flatten all others.
    spread = (np.abs(first_power - level * reference) + first_error) / reference
    reach = 3 * np.percentile(spread, 60)
    lower.set(ylim=np.clip(lower.get_ylim(), level - reach, level + reach), ylabel="Ratio")


def _draw_cross_spectrum(upper: Axes, lower: Axes, opened: Mapping[str, Result], name: str) -> None:
    """It may change its sign, so the axis is linear, and residuals stand in for ratios."""
    first = next(iter(opened.values()))
    k, given = _bands(first, name)[0], _given(first, name)
    given = 0 * k if given is None else given
    upper.plot(k, given, "k-")
    lower.axhline(0, color="k", linewidth=0.6)
    for number, (label, result) in enumerate(opened.items()):
        (at, power, error, _), style = _bands(result, name), _band_style(label, number, len(opened))
        upper.errorbar(at, power, error, **style)
        lower.errorbar(at, (power - np.interp(at, k, given)) / error, 1, **style)
    upper.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    lower.set(ylabel=r"Residual [$\sigma$]")


def plot_convergence(results: Any, *, quantity: str = "error") -> Figure:
    """Draw how one or more iterative solves converged, against the iteration.

    Parameters
    ----------
    results : Fit, result, Convergence or dict
        A result that has a ``convergence``, or that report itself. To compare several, give
        a dictionary of them by label. A stored file does not hold the history of its solve.
    quantity : str
        What to draw: the estimated relative ``error``, the relative ``residual``, the
        relative ``step``, or with ``energy`` the change of the objective.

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
    >>> figure = rf.plots.plot_convergence(rf.methods.run("wiener", observation))
    """
    if quantity not in _PROGRESS:
        raise InputError(f"There is no quantity '{quantity}'. {suggest(quantity, _PROGRESS)}")
    curves = {}
    for label, each in _labelled(results, "").items():
        report = getattr(each, "convergence", each)
        if not len(values := getattr(report, "history", {}).get(quantity, ())):
            raise InputError(f"{label or 'This result'} holds no history of an iterative solve.")
        curves[label or report.solver] = np.abs(values)
    figure, axes = new_figure()
    draw_convergence(axes, curves, label=_PROGRESS[quantity])
    return figure


def plot_slices(
    result: Any, *names: str, axis: str = "z", index: int | None = None, thickness: int = 1
) -> Figure:
    """Draw flat maps side by side. A cube is shown as its mean over a slab.

    Parameters
    ----------
    result : Fit, result, file name or array
        What holds the maps, which have 1 to 3 axes.
    *names : str
        The maps to draw, such as ``MEAN``; by default the first and its error.
    axis : str
        The axis along which a cube is viewed: ``x``, ``y`` or ``z``.
    index : int
        The slab's middle cell along that axis; by default the middle of the cube.
    thickness : int
        The thickness of the slab, in cells.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> figure = rf.plots.plot_slices(delta, thickness=3)
    """
    geometry, panels = _panels(_opened(result), names)
    if geometry.nside:
        raise InputError("These are HEALPix maps. Draw them with plot_sky.")
    return side_by_side(panels, geometry, axis=axis, index=index, thickness=thickness)


def plot_sky(result: Any, *names: str) -> Figure:
    """Draw HEALPix maps in Mollweide projection, with a graticule of 30 degrees.

    Parameters
    ----------
    result : Fit, result, file name or array
        What holds the maps. An array is in RING order.
    *names : str
        The maps to draw, such as ``MEAN``; by default the first and its error.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> figure = rf.plots.plot_sky(np.arange(12.0 * 4**2))
    """
    geometry, panels = _panels(_opened(result), names)
    if not geometry.nside and geometry.shape != (12 * round((geometry.shape[0] / 12) ** 0.5) ** 2,):
        raise InputError("These are not HEALPix maps. Draw them with plot_slices.")
    figure = map_figure(panels)
    for axes in figure.axes:
        draw_graticule(axes)
    return figure


def plot_flow(result: Any) -> Figure:
    """Draw a reconstructed flow in the supergalactic plane, and its bulk flow.

    The panels show the density with arrows of the velocity, the error of the density if
    there is one, and the bulk flow against the radius.

    Parameters
    ----------
    result : Fit or file name
        The `Fit` or the file of ``refield velocity``, or the file ``truth.fits`` of its mock.

    Returns
    -------
    Figure
        A Matplotlib figure, which you can go on to change.

    Examples
    --------
    >>> import refield as rf
    >>> mock = rf.scenarios.mock("velocity", objects=100, grid=6, seed=1)
    >>> figure = rf.plots.plot_flow(rf.methods.run("wiener", mock.observation))
    """
    opened = _opened(result)
    bulk, geometry = _table(opened, "BULK"), opened.geometry
    if "VX" not in opened.maps or not bulk or geometry is None or len(geometry.shape) != 3:
        raise InputError("This result holds no cube of velocities.")
    flow, error = (
        np.column_stack([bulk[f"v{x}{end}"] for x in "xyz"]) if f"vx{end}" in bulk else None
        for end in ("", "_error")
    )
    return flow_figure(
        np.stack([opened.maps[name] for name in ("DELTA", "VX", "VY", "VZ")]),
        geometry.shape[0] * geometry.matrix()[0, 0] / 2,
        title="Density and flow",
        radii=bulk["radius"],
        bulk_flow=np.asarray(flow),
        density_std=opened.maps.get("DELTA_STD"),
        bulk_flow_std=error,
    )


def side_by_side(
    panels: Sequence[Panel],
    geometry: Geometry,
    *,
    axis: str = "z",
    index: int | None = None,
    thickness: int = 1,
) -> Figure:
    """Maps side by side: curves in 1-D, a slab in 3-D, and the sky for HEALPix."""
    panels = [replace(x, scale=replace(x.scale, label=typeset_unit(x.scale.label))) for x in panels]
    if geometry.nside:
        return map_figure(panels)
    edges, labels = _axes(geometry)
    if len(geometry.shape) == 1:
        return _curves(panels, edges[0], labels[0])
    if len(geometry.shape) == 3:
        if axis not in ("x", "y", "z"):
            raise InputError(f"The axis must be x, y or z, not '{axis}'.")
        along = "zyx".index(axis)
        cells = geometry.shape[along]
        first = (cells // 2 if index is None else index) - (thickness - 1) // 2
        if not 0 <= first < first + thickness <= cells:
            raise InputError(f"The slab must lie within the {cells} cells along {axis}.")
        slab = np.arange(first, first + thickness)
        where = f"slice {first}" if thickness == 1 else f"slices {first} to {slab[-1]}"
        panels = [
            Panel(f"{x.title}, {where}", x.values.take(slab, along).mean(along), x.scale)
            for x in panels
        ]
        del edges[2 - along], labels[2 - along]
    return map_figure(panels, extent=(*edges[0], *edges[1]), axis_labels=(labels[0], labels[1]))


def _opened(subject: Any) -> Result:
    """Anything that holds results, in the form of a stored file."""
    if is_file_name(subject):
        return read_result(subject)
    if isinstance(subject, Result):
        return subject
    if isinstance(subject, Fit):
        geometry = subject.observation.geometry
        return Result(subject.maps, subject.tables, subject.header, geometry, subject.units)
    if hasattr(subject, "amplitude_error"):
        keys = ["k", "amplitude", "amplitude_error", "power", "power_error"]
        if spectra := getattr(subject, "spectra", ()):
            keys.append("given")
        else:
            spectra = ("EE", "BB") if subject.amplitude.ndim == 2 else ("TT",)
        table = {key: np.ravel(getattr(subject, key)) for key in keys}
        table["spectrum"] = np.repeat(spectra, len(subject.bands))
        return Result({}, {"TABLE": table}, {}, None, {})
    found = {key.upper(): getattr(subject, key, None) for key in _ESTIMATES}
    maps = {"MAP": subject} if isinstance(subject, np.ndarray) else found
    maps = {name: x for name, x in maps.items() if isinstance(x, np.ndarray)}
    if not maps:
        raise InputError(f"A {type(subject).__name__} is no result, file or array.")
    return Result(maps, {}, {}, Geometry(next(iter(maps.values())).shape), {})


def _labelled(results: Any, label: str) -> Mapping[str, Any]:
    if isinstance(results, Mapping) and not results:
        raise InputError("There are no results to draw.")
    return results if isinstance(results, Mapping) else {label: results}


def _table(result: Result, name: str) -> dict[str, Array]:
    table = result.tables.get(name, {})
    return {key: np.asarray(table[key]) for key in getattr(table, "colnames", table)}


def _bands(result: Result, spectrum: str) -> tuple[Array, Array, Array, Array]:
    """k, the power, its error, and the unit of the amplitudes, in the bands that have a result."""
    rows = _measured_rows(result, spectrum)
    k, error = rows["ell" if "ell" in rows else "k"], rows["power_error"]
    return k, rows["power"], error, error / rows["amplitude_error"]


def _given(result: Result, spectrum: str) -> Array | None:
    """The given spectrum in those bands, with its sign. Only results of several fields have it."""
    return _measured_rows(result, spectrum).get("given")


def _measured_rows(result: Result, spectrum: str) -> dict[str, Array]:
    table = _table(result, "TABLE")
    rows = (table["spectrum"].astype(str) == str(spectrum)) & (table["amplitude_error"] > 0)
    return {key: column[rows] for key, column in table.items()}


def _map(result: Result, name: str | None) -> tuple[str, Array]:
    if not result.maps:
        raise InputError("This result holds no map.")
    if (name := name or next(iter(result.maps))) not in result.maps:
        raise InputError(f"There is no map '{name}'. {suggest(name, result.maps)}")
    return name, np.asarray(result.maps[name], float)


def _is_density(result: Result, name: str) -> bool:
    # A flow's contrast is linear, and can fall below -1.
    return name in ("DELTA", "MEAN") and "DELTA" in result.maps and "VX" not in result.maps


def _panels(result: Result, names: Sequence[str]) -> tuple[Geometry, list[Panel]]:
    first = _map(result, None)[0]
    names = names or [first, *(x for x in (f"{first}_STD", "STD") if x in result.maps)][:2]
    geometry, panels = result.geometry, []
    assert geometry is not None
    for name, stack in (_map(result, each) for each in names):
        values, quantity = stack.reshape(-1, *geometry.shape)[0], name.removesuffix("_STD")
        title, symbol = _NAMES.get(first if name == "STD" else quantity, (None, "map units"))
        title = title or as_text(quantity).replace("_", " ").capitalize()
        if _is_density(result, name):
            values, scale = 1 + values, density_scale(1 + values)
        else:
            scale_of = ColourScale.signed if np.nanmin(values) < 0 else ColourScale.positive
            scale = scale_of(values, typeset_unit(result.units.get(name)) or symbol)
        panels.append(Panel("Error" if name.endswith("STD") else title, values, scale))
    return geometry, panels


def _bracket(unit: str | None) -> str:
    return f" [{typeset_unit(unit)}]" if unit else ""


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
        labels.append(f"${'xyz'[n]}$" + _bracket(unit))
    return edges, labels


def _curves(panels: Sequence[Panel], ends: tuple[float, float], label: str) -> Figure:
    figure, grid = new_figure(len(panels), width=PAGE, aspect=0.22, sharex=True, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=True):
        axes.plot(np.linspace(*ends, 2 * panel.values.size + 1)[1::2], panel.values)
        axes.set(title=panel.title, ylabel=panel.scale.label, xlim=ends)
    grid[-1, 0].set_xlabel(label)
    return figure
