"""Figures for a paper, from results: maps, their cells, and a solver's progress.

Each function returns the whole Matplotlib figure on which it drew.
Call it, and `save_figure`, within `journal_style`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from refield.io.geometry import Geometry
from refield.io.results import Result
from refield.methods.fit import Fit
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.plots.convergence import draw_convergence
from refield.plots.flows import flow_figure
from refield.plots.maps import (
    ColourScale,
    Panel,
    add_colour_bar,
    draw_graticule,
    draw_panels,
)
from refield.plots.style import PAGE, POSITIVE, SIGNED, as_text, bracketed, panels_for, typeset_unit
from refield.plots.subjects import as_result, by_label, table_of
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest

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
    truth: Any,
    estimate: Any,
    *,
    name: str | None = None,
    density: bool | None = None,
    ax: Axes | None = None,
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
    ax : axes
        Draw on these axes, and not on a new figure.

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
    true = _map(as_result(truth), None)[1]
    name, found = _map(result := as_result(estimate), name)
    if true.shape != found.shape:
        raise InputError(f"The truth has the shape {true.shape}, but the estimate {found.shape}.")
    known = np.isfinite(true) & np.isfinite(found)
    if not known.any():
        raise InputError("No cell has both a true and an estimated value.")
    density = _is_density(result, name) if density is None else density
    true, found = true[known] + density, found[known] + density
    both = np.concatenate([true, found])
    low = max(both.min(), 1e-2) if density else both.min()
    figure, (axes,) = panels_for(1, ax=ax)
    mesh = draw_cell_to_cell(
        axes,
        true,
        found,
        limits=(low, max(both.max(), low + 1e-12)),
        logarithmic=density,
        note=f"$r$ = {np.corrcoef(true, found)[0, 1]:.2f}",
    )
    add_colour_bar(axes, mesh, "Cells")
    quantity = r"$1 + \delta$" if density else "value" + bracketed(result.units.get(name))
    axes.set(xlabel=f"True {quantity}", ylabel=f"Estimated {quantity}")
    return figure


def plot_convergence(results: Any, *, quantity: str = "error", ax: Axes | None = None) -> Figure:
    """Draw how one or more iterative solves converged, against the iteration.

    Parameters
    ----------
    results : Fit, result, Convergence or dict
        A result that has a ``convergence``, or that report itself. To compare several, give
        a dictionary of them by label. A stored file does not hold the history of its solve.
    quantity : str
        What to draw: the estimated relative ``error``, the relative ``residual``, the
        relative ``step``, or with ``energy`` the change of the objective.
    ax : axes
        Draw on these axes, and not on a new figure.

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
    for label, each in by_label(results, "").items():
        report = getattr(each, "convergence", each)
        if not len(values := getattr(report, "history", {}).get(quantity, ())):
            raise InputError(f"{label or 'This result'} holds no history of an iterative solve.")
        curves[label or report.solver] = np.abs(values)
    figure, (axes,) = panels_for(1, ax=ax)
    draw_convergence(axes, curves, label=_PROGRESS[quantity])
    return figure


def plot_slices(
    result: Any,
    *names: str,
    axis: str = "z",
    index: int | None = None,
    thickness: int = 1,
    scale: Any = None,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw flat maps side by side. A cube is shown as its mean over a slab.

    Parameters
    ----------
    result : Fit, result, file name, array or dict
        What holds the maps, which have 1 to 3 axes. To compare several on one scale, give a
        dictionary of them by title.
    *names : str
        The maps to draw, such as ``MEAN``; by default the first and its error. A
        dictionary, or one panel's `ax`, shows only the first.
    axis : str
        The axis along which a cube is viewed: ``x``, ``y`` or ``z``.
    index : int
        The slab's middle cell along that axis; by default the middle of the cube.
    thickness : int
        The thickness of the slab, in cells.
    scale : ColourScale, pair of floats, result or array
        The colours of every map but the errors: a scale, its two ends, or a result or an
        array whose own colours are to be used. Give a truth and an estimate the same one.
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
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> figure = rf.plots.plot_slices(delta, thickness=3)
    """
    geometry, panels = _panels(result, names, scale, alone=isinstance(ax, Axes))
    if geometry.nside:
        raise InputError("These are HEALPix maps. Draw them with plot_sky.")
    slab: dict[str, Any] = {"axis": axis, "index": index, "thickness": thickness}
    # Titles that the user chose are kept as they are.
    named = not isinstance(result, Mapping)
    return side_by_side(panels, geometry, **slab, name_slab=named, ax=ax, figure=figure)[0]


def plot_sky(
    result: Any,
    *names: str,
    scale: Any = None,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw HEALPix maps in Mollweide projection, with a graticule of 30 degrees.

    Parameters
    ----------
    result : Fit, result, file name, array or dict
        What holds the maps. An array is in RING order. To compare several on one scale,
        give a dictionary of them by title.
    *names : str
        The maps to draw, such as ``MEAN``; by default the first and its error. A
        dictionary, or one panel's `ax`, shows only the first.
    scale : ColourScale, pair of floats, result or array
        The colours of every map but the errors: a scale, its two ends, or a result or an
        array whose own colours are to be used. Give a truth and an estimate the same one.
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
    >>> figure = rf.plots.plot_sky(np.arange(12.0 * 4**2))
    """
    geometry, panels = _panels(result, names, scale, alone=isinstance(ax, Axes))
    if not geometry.nside and geometry.shape != (12 * round((geometry.shape[0] / 12) ** 0.5) ** 2,):
        raise InputError("These are not HEALPix maps. Draw them with plot_slices.")
    whole, places = draw_panels(panels, None, None, ("", ""), ax=ax, figure=figure)
    for axes in places:
        draw_graticule(axes)
    return whole


def plot_flow(
    result: Any, *, scale: Any = None, ax: Any = None, figure: Figure | SubFigure | None = None
) -> Figure:
    """Draw a reconstructed flow in the supergalactic plane, and its bulk flow.

    The panels show the density with arrows of the velocity, the error of the density if
    there is one, and the bulk flow against the radius.

    Parameters
    ----------
    result : Fit or file name
        The `Fit` or the file of ``refield velocity``, or the file ``truth.fits`` of its mock.
    scale : ColourScale, pair of floats, result or array
        The colours of the density, as in `plot_slices`.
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
    >>> import refield as rf
    >>> mock = rf.scenarios.mock("velocity", objects=100, grid=6, seed=1)
    >>> figure = rf.plots.plot_flow(rf.methods.run("wiener", mock.observation))
    """
    opened = as_result(result)
    bulk, geometry = table_of(opened, "BULK"), opened.geometry
    if "VX" not in opened.maps or not bulk or geometry is None or len(geometry.shape) != 3:
        raise InputError(
            "This result holds no cube of velocities with a bulk flow, as refield velocity writes. "
            "Draw other maps with plot_slices."
        )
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
        scale=None if scale is None else _given_scale(scale, None, r"$\delta$"),
        ax=ax,
        figure=figure,
    )


def side_by_side(
    panels: Sequence[Panel],
    geometry: Geometry,
    *,
    axis: str = "z",
    index: int | None = None,
    thickness: int = 1,
    name_slab: bool = True,
    **place: Any,
) -> tuple[Figure, list[Axes]]:
    """Maps side by side: curves in 1-D, a slab in 3-D, and the sky for HEALPix.

    `place` is the user's ``ax`` or ``figure``. It returns the whole figure, and the panels' axes.
    """
    panels = [replace(x, scale=replace(x.scale, label=typeset_unit(x.scale.label))) for x in panels]
    if geometry.nside:
        return draw_panels(panels, None, None, ("", ""), **place)
    edges, labels = _axes(geometry)
    if len(geometry.shape) == 1:
        return _curves(panels, edges[0], labels[0], **place)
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
        where = f", {where}" if name_slab else ""
        panels = [
            Panel(x.title + where, x.values.take(slab, along).mean(along), x.scale) for x in panels
        ]
        del edges[2 - along], labels[2 - along]
    return draw_panels(panels, None, (*edges[0], *edges[1]), (labels[0], labels[1]), **place)


def _map(result: Result, name: str | None) -> tuple[str, Array]:
    if not result.maps:
        raise InputError("This result holds no map.")
    if (name := name or next(iter(result.maps))) not in result.maps:
        raise InputError(f"There is no map '{name}'. {suggest(name, result.maps)}")
    return name, np.asarray(result.maps[name], float)


def _is_array(result: Result) -> bool:
    return list(result.maps) == ["MAP"] and not result.header


def _is_density(result: Result, name: str) -> bool:
    # The contrast from peculiar velocities alone is linear, and can fall below -1.
    from_velocities = "VX" in result.maps and "COMPLETENESS" not in result.maps
    return name in ("DELTA", "MEAN") and "DELTA" in result.maps and not from_velocities


def _panels(
    subject: Any, names: Sequence[str], scale: Any, *, alone: bool
) -> tuple[Geometry, list[Panel]]:
    """The named maps of one result or of a dictionary of them, and where their pixels lie."""
    results = {title: as_result(each) for title, each in by_label(subject, "").items()}
    # An array knows neither its unit nor its place, so a result beside it speaks for it.
    leader = max(results.values(), key=lambda each: not _is_array(each))
    first, geometry = _map(leader, None)[0], leader.geometry
    assert geometry is not None
    if _is_array(leader) and isinstance(scale, Fit | Result):
        placed = as_result(scale).geometry
        geometry = placed if placed and placed.shape == geometry.shape else geometry
    wanted: Sequence[str | None] = names or [None]
    if not (names or alone or isinstance(subject, Mapping)):
        wanted = [None, *(x for x in (f"{first}_STD", "STD") if x in leader.maps)][:2]

    panels = []
    for name in wanted:
        own = _map(leader, name)[0]
        maps = {
            title: _image(each, None if _is_array(each) else name, geometry)
            for title, each in results.items()
        }
        title, colours = _looks(leader, own, np.stack(list(maps.values())))
        if scale is not None and (len(wanted) == 1 or not own.endswith("STD")):
            colours = _given_scale(scale, name, r"$\delta$" if colours.offset else colours.label)
        for label, values in maps.items():
            both = f"{label}: {title.lower()}" if len(wanted) > 1 else label
            panels.append(Panel(both if label else title, values, colours))
    return geometry, panels


def _image(result: Result, name: str | None, geometry: Geometry) -> Array:
    """A result's map, or the first of its stack."""
    values = _map(result, name)[1]
    if values.shape[-len(geometry.shape) :] != geometry.shape:
        raise InputError(f"Maps of the shapes {values.shape} and {geometry.shape} do not compare.")
    return values.reshape(-1, *geometry.shape)[0]


def _looks(result: Result, name: str, values: Array) -> tuple[str, ColourScale]:
    """The title of a result's map, and the colours that suit these values of it."""
    quantity = _map(result, None)[0] if name == "STD" else name.removesuffix("_STD")
    title, symbol = _NAMES.get(quantity, (None, "map units"))
    title = title or as_text(quantity).replace("_", " ").capitalize()
    if name.endswith("STD"):
        title = "Error"
    if _is_density(result, name):
        return title, ColourScale.density(values)
    scale_of = ColourScale.signed if np.nanmin(values) < 0 else ColourScale.positive
    return title, scale_of(values, typeset_unit(result.units.get(name)) or symbol)


def _given_scale(scale: Any, name: str | None, label: str) -> ColourScale:
    """What ``scale=`` stands for. Two ends, which are values of the map, get this `label`."""
    if isinstance(scale, ColourScale):
        return scale
    if isinstance(scale, tuple | list):
        if len(scale) != 2 or not scale[0] < scale[1]:
            raise InputError(f"scale={scale}: give the low end and then the high end.")
        return ColourScale(scale[0], scale[1], label, SIGNED if scale[0] < 0 else POSITIVE)
    other = as_result(scale)
    name, values = _map(other, name if name in other.maps else None)
    return _looks(other, name, values)[1]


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
        labels.append(f"${'xyz'[n]}$" + bracketed(unit))
    return edges, labels


def _curves(
    panels: Sequence[Panel], ends: tuple[float, float], label: str, **place: Any
) -> tuple[Figure, list[Axes]]:
    figure, places = panels_for(len(panels), width=PAGE, aspect=0.22, sharex=True, **place)
    for axes, panel in zip(places, panels, strict=True):
        x = np.linspace(*ends, 2 * panel.values.size + 1)[1::2]
        axes.plot(x, panel.values + panel.scale.offset)
        axes.set(title=panel.title, ylabel=panel.scale.label, xlim=ends)
    places[-1].set_xlabel(label)
    return figure, places
