"""Pictures of flat maps and of the whole sky."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_lowercase
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse
from matplotlib.ticker import FixedFormatter, MaxNLocator

from refield.io.geometry import Geometry
from refield.plots.style import MASKED, POSITIVE, SIGNED, panels_for, short_log_ticks
from refield.support.arrays import Array
from refield.support.objects import PublicObject

Extent = tuple[float, float, float, float]
_SKY_PIXELS = 1000
_SKY_NAMES = {
    "equatorial": ("RA", "Dec"),
    "galactic": ("$l$", "$b$"),
    "ecliptic": (r"$\lambda$", r"$\beta$"),
}


@dataclass(frozen=True)
class ColourScale:
    """A colour map with its range and label. Panels that share one can be compared.

    ``ColourScale.signed(values, label)`` chooses a range that is symmetric about zero, and
    ``ColourScale.positive(values, label)`` one that starts at zero. ``ColourScale.density(delta)``
    shows a density contrast as 1 + delta, logarithmically.

    Parameters
    ----------
    low, high : float
        The values at the ends of the colour bar.
    label : str
        The label of the colour bar.
    colours : str
        The name of a Matplotlib colour map.
    logarithmic : bool
        Whether the colours follow the logarithm.
    offset : float
        A number that is added to each map before it is drawn, as 1 is to a density contrast.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> scale = rf.plots.ColourScale.signed(np.array([-1.0, 2.0]), "T [K]")
    >>> bool(scale.low == -scale.high)
    True
    """

    low: float
    high: float
    label: str
    colours: str = POSITIVE
    logarithmic: bool = False
    offset: float = 0.0

    @classmethod
    def signed(cls, values: Array, label: str) -> "ColourScale":
        """A scale that is symmetric about zero and holds nearly all of `values`."""
        limit = float(np.nanpercentile(np.abs(values), 99.7)) or 1.0
        return cls(-limit, limit, label, SIGNED)

    @classmethod
    def positive(cls, values: Array, label: str) -> "ColourScale":
        """A scale from zero that holds nearly all of `values`."""
        return cls(0.0, float(np.nanpercentile(values, 99.7)) or 1.0, label)

    @classmethod
    def density(cls, delta: Array) -> "ColourScale":
        """A logarithmic scale of 1 + delta that holds nearly all of this density contrast."""
        return replace(density_scale(1 + np.asarray(delta)), offset=1.0)


def density_scale(density: Array) -> ColourScale:
    """A logarithmic scale for 1 + delta that holds nearly all of `density`."""
    low, high = np.nanpercentile(density, [0.5, 99.95])
    high = max(high, 1.1)
    low = min(max(low, 0.05), 0.9)
    return ColourScale(low, high, r"$1 + \delta$", "magma", logarithmic=True)


def count_scale(counts: Array) -> ColourScale:
    """A logarithmic scale on which empty cells stand apart from those with one galaxy."""
    low, high = np.nanpercentile(counts, [0.5, 99.95])
    return ColourScale(max(low, 0.5), max(high, low + 2), "Galaxies", "magma", logarithmic=True)


@dataclass(frozen=True)
class Panel(PublicObject):
    """One map of a `map_figure`, with its title and its colours.

    Parameters
    ----------
    title : str
        The title above the map.
    values : array
        An image indexed [y, x], or a HEALPix map in RING order. NaN is drawn grey.
    scale : ColourScale
        The range, the colour map and the label of its colour bar.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.plots.Panel("Data", np.eye(4), rf.plots.ColourScale(0, 1, "counts")).title
    'Data'
    """

    title: str
    values: Array
    scale: ColourScale


def draw_map(
    axes: Axes, values: Array, scale: ColourScale, *, extent: Extent | None = None
) -> AxesImage:
    """Draw an image, or a HEALPix map in Mollweide projection with longitude rising leftwards."""
    sky, values = values.ndim == 1, values + scale.offset
    if sky:
        values, extent = _mollweide(values), (-2, 2, -1, 1)
        axes.set_axis_off()
    if scale.logarithmic:
        values = np.maximum(values, scale.low)
    image = axes.imshow(
        values,
        origin="lower",
        # Averaging colours would turn fine structure grey.
        interpolation="nearest",
        extent=extent,
        cmap=mpl.colormaps[scale.colours].with_extremes(bad=MASKED),
        norm=(LogNorm if scale.logarithmic else Normalize)(scale.low, scale.high),
    )
    if sky:
        image.set_clip_path(Ellipse((0, 0), 4, 2, transform=axes.transData))
    return image


def draw_graticule(axes: Axes) -> None:
    """Meridians and parallels, every 30 degrees, on a map of the whole sky."""
    style = {"color": "0.25", "linewidth": 0.25, "alpha": 0.6, "gid": "guide"}
    angle = np.linspace(-np.pi / 2, np.pi / 2, 181)
    for longitude in np.linspace(-2, 2, 13):
        axes.plot(longitude * np.cos(angle), np.sin(angle), **style)  # type: ignore[arg-type]
    sine = (2 * angle + np.sin(2 * angle)) / np.pi
    for each in np.interp(np.sin(np.radians([-60, -30, 0, 30, 60])), sine, angle):
        axes.plot(np.array([-2, 2]) * np.cos(each), [np.sin(each)] * 2, **style)  # type: ignore[arg-type]


def label_sky(axes: Axes, geometry: Geometry) -> None:
    """Put ticks of longitude and latitude on an image, where those cross its two edges."""
    extent, (height, width) = axes.images[0].get_extent(), geometry.shape
    wcs = geometry.wcs
    for number, axis in enumerate((axes.xaxis, axes.yaxis)):
        along = np.linspace(0, 1, 200)
        edge = np.outer(along, np.eye(2)[number]) * (width, height) - 0.5
        angles = wcs.wcs_pix2world(edge, 0)[:, number]
        if not np.isfinite(angles).all() or np.ptp(
            np.sign(np.diff(angles := np.unwrap(angles, period=360)))
        ):
            return  # An oblique or all-sky projection keeps its plain axes.
        order, ends = np.argsort(angles), (angles.min(), angles.max())
        ticks = [x for x in MaxNLocator(4).tick_values(*ends) if ends[0] <= x <= ends[1]]
        low, high = extent[2 * number : 2 * number + 2]
        labels = [
            f"{round(x, 6) % 360 if number == wcs.wcs.lng else round(x, 6):.8g}" for x in ticks
        ]
        axis.set_ticks(low + (high - low) * np.interp(ticks, angles[order], along[order]))
        axis.set_major_formatter(
            FixedFormatter([text.replace("-", "\N{MINUS SIGN}") for text in labels])
        )
        axis.minorticks_off()
        if axis.get_label_text():
            axis.set_label_text(f"{_SKY_NAMES[geometry.frame or ''][number != wcs.wcs.lng]} [deg]")


def add_colour_bar(axes: Axes, image: ScalarMappable, label: str, *, below: bool = False) -> None:
    """A bar beside the axes, or below them."""
    place = axes.inset_axes((0.15, -0.1, 0.7, 0.05) if below else (1.03, 0, 0.05, 1))
    orientation = "horizontal" if below else "vertical"
    set_bar_ticks(axes.figure.colorbar(image, cax=place, label=label, orientation=orientation))


def share_colour_bar(axes: Axes, label: str, *, below: bool = False) -> None:
    """Give an image a bar. Of panels side by side on one scale, only the last keeps its own."""
    image = axes.images[-1]
    add_colour_bar(axes, image, label, below=below)
    run = [axes]
    for step in (-1, 1):
        beside = axes
        while (found := _neighbour(beside, step)) and _scale_of(found) == _scale_of(axes):
            run.append(beside := found)
    run.sort(key=lambda each: each.get_subplotspec().colspan.start)  # type: ignore[union-attr]
    for other in run[:-1]:
        if (bar := other.images[-1].colorbar) is not None and bar.ax in other.child_axes:
            bar.ax.remove()


def _neighbour(axes: Axes, step: int) -> Axes | None:
    """The panel with an image that lies next to this one, to the right or with -1 to the left."""
    if (here := axes.get_subplotspec()) is None:
        return None
    wanted = here.colspan.stop if step > 0 else here.colspan.start - 1
    for other in axes.figure.axes:
        there = other.get_subplotspec()
        if there is None or there.get_gridspec() is not here.get_gridspec():
            continue
        if other.images and there.rowspan == here.rowspan and wanted in there.colspan:
            return other
    return None


def _scale_of(axes: Axes) -> tuple[Any, ...] | None:
    """What a panel's colours mean. An image remembers its bar, even one that was removed."""
    image = axes.images[-1]
    if (bar := image.colorbar) is None:
        return None
    label = bar.long_axis.get_label_text()
    return type(image.norm), image.get_clim(), image.get_cmap().name, label


def set_bar_ticks(bar: Colorbar) -> None:
    """Give a logarithmic bar of under a few decades enough labels, and no minor ticks."""
    if isinstance(bar.norm, LogNorm) and (ticks := short_log_ticks(*bar.mappable.get_clim())):
        bar.locator, bar.formatter = ticks
    bar.minorticks_off()


def map_figure(
    panels: Sequence[Panel],
    *,
    columns: int | None = None,
    extent: Extent | None = None,
    axis_labels: tuple[str, str] = ("$x$ [pixel]", "$y$ [pixel]"),
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Draw maps as panels. Those that lie side by side on one scale share a colour bar.

    In a figure of their own, several panels are lettered.

    Parameters
    ----------
    panels : sequence of Panel
        The maps, which are all flat or all HEALPix.
    columns : int
        The number of panels in a row; by default up to three.
    extent : sequence of float
        The left, right, bottom and top of flat maps, in the axes' unit; by default pixels.
    axis_labels : pair of str
        The labels of x and y.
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
    >>> panel = rf.plots.Panel("Data", np.eye(4), rf.plots.ColourScale(0, 1, "counts"))
    >>> rf.plots.save_figure(rf.plots.map_figure([panel, panel]), "maps.png")
    """
    return draw_panels(panels, columns, extent, axis_labels, ax=ax, figure=figure)[0]


def draw_panels(
    panels: Sequence[Panel],
    columns: int | None,
    extent: Extent | None,
    axis_labels: tuple[str, str],
    *,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> tuple[Figure, list[Axes]]:
    """`map_figure`, and the axes of its panels."""
    first, count = panels[0].values, len(panels)
    sky = first.ndim == 1
    columns = columns or min(count, 2 if sky or count == 4 else 3)
    aspect = 0.72 if sky else min(0.14 + 0.68 * first.shape[0] / first.shape[1], 1.5)
    lettered = count > 1 and ax is None and figure is None
    whole, places = panels_for(count, columns, ax=ax, figure=figure, aspect=aspect)
    # One bar for all must span the rows, or lie below the middle of the skies.
    one_scale = count > 1 and all(each.scale == panels[0].scale for each in panels)
    spanning = one_scale and ax is None and (sky or count > columns)
    for number, (axes, panel) in enumerate(zip(places, panels, strict=True)):
        image = draw_map(axes, panel.values, panel.scale, extent=extent)
        letter = f"({ascii_lowercase[number % 26]}) " if lettered else ""
        axes.set_title(letter + panel.title)
        if not spanning:
            share_colour_bar(axes, panel.scale.label, below=sky)
        if ax is None:
            lowest, leftmost = number + columns >= count, number % columns == 0
        else:
            lowest, leftmost = True, not _same_view(_neighbour(axes, -1), axes)
        axes.set_xlabel(axis_labels[0] if lowest else "")
        axes.set_ylabel(axis_labels[1] if leftmost else "")
        axes.tick_params(labelbottom=lowest, labelleft=leftmost)
    if spanning:
        where: dict[str, Any] = {"location": "bottom", "shrink": 0.4} if sky else {"pad": 0.02}
        label = panels[0].scale.label
        set_bar_ticks(places[0].figure.colorbar(image, ax=places, label=label, aspect=30, **where))
    return whole, places


def _same_view(other: Axes | None, axes: Axes) -> bool:
    return other is not None and other.images[-1].get_extent() == axes.images[-1].get_extent()


def _mollweide(values: Array) -> Array:
    import healpy

    y, x = np.mgrid[-1 : 1 : _SKY_PIXELS * 0.5j, -2 : 2 : _SKY_PIXELS * 1j]
    angle = np.arcsin(y)
    latitude = np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
    longitude = np.clip(-np.pi * x / (2 * np.cos(angle)), -np.pi, np.pi)
    return values[healpy.ang2pix(healpy.npix2nside(values.size), np.pi / 2 - latitude, longitude)]
