"""Band powers with their errors, above their ratio to the given spectrum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from refield.io.results import Result
from refield.plots.spectra import draw_band_powers
from refield.plots.style import COLOURS, as_text, bracketed, legend_above, new_figure, panels_for
from refield.plots.subjects import as_result, by_label, table_of
from refield.spectra.matrix import pair_name
from refield.support.arrays import Array
from refield.support.errors import InputError


def plot_band_powers(
    results: Any,
    *,
    angular: bool | None = None,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw band powers with their errors, above their ratio to the given spectrum.

    Each spectrum gets a pair of panels. A cross spectrum may change its sign, so it has a
    linear axis, and residuals in place of the ratio.

    Parameters
    ----------
    results : Fit, result, file name or dict
        The `Fit` or the file of ``refield bandpowers`` or ``refield density
        --sample-spectrum``, or the result of `band_powers`, `joint_band_powers` or
        `sample_spectrum`. To compare several, give a dictionary of them by label. All
        ratios are then to the spectrum of the first.
    angular : bool
        Whether to label the axis l and not k. A `Fit` or a file knows that itself.
    ax : axes or sequence of axes
        Draw on these: one for each spectrum, which then has no ratio, or else a pair.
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
    >>> figure = rf.plots.plot_band_powers(
    ...     rf.methods.run("band-powers", observation, bands=3, seed=1)
    ... )
    """
    opened = {label: as_result(each) for label, each in by_label(results, "Estimate").items()}
    if not all("amplitude" in _table(each) for each in opened.values()):
        raise InputError("These results hold no band powers.")
    first = next(iter(opened.values()))
    angular = "ell" in _table(first) if angular is None else angular
    names = list(dict.fromkeys(_table(first)["spectrum"]))
    columns = len(names) if len(names) <= 4 else 3 + (len(names) > 12)
    whole, places = _places(len(names), columns, ax, figure)
    units = _units(first)
    symbol = (r"$C_\ell$" if angular else "$P(k)$") + bracketed(units.get("power"))
    scale = r"$\ell$" if angular else "$k$" + bracketed("h/Mpc" if "low" in units else None)
    # Many panels of our own are too small for legends, and share one.
    one_legend = len(names) > 2 and ax is None
    for number, (name, (upper, lower)) in enumerate(zip(names, places, strict=True)):
        upper.set_ylabel(symbol)
        if len(names) > 1:
            upper.set_title(as_text(name).replace("_x_", r" $\times$ "))
        if ax is not None or number >= len(names) - columns:
            (lower or upper).set_xlabel(scale)
            (lower or upper).tick_params(labelbottom=True)
        if not _bands(first, name)[0].size:
            continue
        if _is_auto_spectrum(name):
            _draw_auto_spectrum(upper, lower, opened, name)
            if not one_legend:
                upper.legend()
        else:
            _draw_cross_spectrum(upper, lower, opened, name)
    if one_legend:
        entries: dict[str, Any] = {}
        for upper, _ in places:
            handles, labels = upper.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        legend_above(places[0][0].figure, entries)
    return whole


def _places(
    count: int, columns: int, ax: Any, figure: Figure | SubFigure | None
) -> tuple[Figure, list[tuple[Axes, Axes | None]]]:
    """The whole figure, and the axes of each spectrum and of its ratio."""
    if ax is not None:
        paired = np.size(ax) == 2 * count
        whole, given = panels_for(2 * count if paired else count, ax=ax, figure=figure)
        if not paired:
            return whole, [(each, None) for each in given]
        # A grid has the spectra in its first row, and a list has each before its ratio.
        grid = np.shape(ax) == (2, count)
        pairs = np.array(given).reshape((count, 2), order="F" if grid else "C")
        return whole, [(upper, lower) for upper, lower in pairs]
    rows = -(-count // columns)
    layout: dict[str, Any] = {"sharex": "col", "squeeze": False, "height_ratios": (2.2, 1) * rows}
    whole, axes = new_figure(2 * rows, columns, aspect=0.55, figure=figure, **layout)
    pairs = axes.reshape(rows, 2, columns).swapaxes(1, 2).reshape(-1, 2)
    for unused in pairs[count:].ravel():
        unused.set_axis_off()
    return whole, [(upper, lower) for upper, lower in pairs[:count]]


def _band_style(label: str, number: int, count: int) -> dict[str, Any]:
    style: dict[str, Any] = {"label": label, "color": COLOURS[number % len(COLOURS)]}
    style |= {"fmt": "os^DP"[number % 5], "fillstyle": "none" if number else "full"}
    return style | {"capsize": 2 * bool(number), "zorder": 3 - number / count}


def _is_auto_spectrum(name: str) -> bool:
    """A stored table has only the name of a spectrum, which `pair_name` made of its components."""
    component = name[0] if len(name) == 2 else name[: (len(name) - len("_x_")) // 2]
    return name == pair_name(component, component)


def _draw_auto_spectrum(
    upper: Axes, lower: Axes | None, opened: Mapping[str, Result], name: str
) -> None:
    """The powers on a logarithmic axis, above their ratio to the first result's given spectrum.

    That is known only in its bands, so a result with other bands is divided by its own.
    """
    first = next(iter(opened.values()))
    k, first_power, first_error, reference = _bands(first, name)
    # B modes without a spectrum of their own are measured in units of E, and should be 0.
    if (given := _given(first, name)) is None:
        borrowed = name == "BB" and np.allclose(reference, _bands(first, "EE")[3], atol=0)
    else:
        borrowed = not given.any()
    label = "Given spectrum of EE" if borrowed else "Given spectrum"
    upper.semilogy(k, reference, "k-", label=label)
    level, negative = 0.0 if borrowed else 1.0, False
    for number, (label, result) in enumerate(opened.items()):
        at, power, error, own = _bands(result, name)
        style = _band_style(label, number, len(opened))
        unit = reference if _same_bands(at, k) else own
        draw_band_powers(upper, at, power, error, **style)
        if lower:
            draw_band_powers(lower, at, power / unit, error / unit, **style)
        negative |= bool((power <= 0).any())
    if negative:
        upper.plot([], [], "kv", fillstyle="none", label=r"$2\sigma$, if negative")
    if not lower:
        return
    lower.axhline(level, color="k", linewidth=0.6)
    # Bands that the data hardly measure would flatten all others.
    spread = (np.abs(first_power - level * reference) + first_error) / reference
    reach = 3 * np.percentile(spread, 60)
    lower.set(ylim=np.clip(lower.get_ylim(), level - reach, level + reach), ylabel="Ratio")


def _draw_cross_spectrum(
    upper: Axes, lower: Axes | None, opened: Mapping[str, Result], name: str
) -> None:
    """It may change its sign, so the axis is linear, and residuals stand in for ratios."""
    first = next(iter(opened.values()))
    k, given = _bands(first, name)[0], _given(first, name)
    given = 0 * k if given is None else given
    upper.plot(k, given, "k-")
    for number, (label, result) in enumerate(opened.items()):
        (at, power, error, _), style = _bands(result, name), _band_style(label, number, len(opened))
        upper.errorbar(at, power, error, **style)
        if lower:
            expected = given if _same_bands(at, k) else _given(result, name)
            lower.errorbar(at, (power - (0 if expected is None else expected)) / error, 1, **style)
    upper.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    if lower:
        lower.axhline(0, color="k", linewidth=0.6)
        lower.set(ylabel=r"Residual [$\sigma$]")


def _same_bands(k: Array, others: Array) -> bool:
    """Methods weigh the modes differently, which moves a band's centre a little."""
    return k.shape == others.shape and np.allclose(k, others, rtol=0.05)


def _bands(result: Result, spectrum: str) -> tuple[Array, Array, Array, Array]:
    """k, the power, its error, and the unit of the amplitudes, in the bands that have a result."""
    rows = _measured_rows(result, spectrum)
    k, error = rows["ell" if "ell" in rows else "k"], rows["power_error"]
    return k, rows["power"], error, error / rows["amplitude_error"]


def _given(result: Result, spectrum: str) -> Array | None:
    """The given spectrum in those bands, with its sign. Only results of several fields have it."""
    return _measured_rows(result, spectrum).get("given")


def _table(result: Result) -> dict[str, Array]:
    """The band powers of a map, or the one spectrum that was sampled with a density."""
    if sampled := table_of(result, "SPECTRUM"):
        return sampled | {"spectrum": np.full(len(sampled["low"]), "TT")}
    return table_of(result, "TABLE")


def _units(result: Result) -> dict[str, str]:
    """A stored table beside maps has the units in its own columns."""
    columns = getattr(result.tables.get("SPECTRUM"), "columns", {})
    return {name: str(x.unit) for name, x in columns.items() if x.unit} | result.units


def _measured_rows(result: Result, spectrum: str) -> dict[str, Array]:
    table = _table(result)
    rows = (table["spectrum"].astype(str) == str(spectrum)) & (table["amplitude_error"] > 0)
    return {key: column[rows] for key, column in table.items()}
