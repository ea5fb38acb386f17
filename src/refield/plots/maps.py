"""Pictures of flat maps and of the whole sky."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse
from matplotlib.ticker import FixedFormatter, MaxNLocator

from refield.io.geometry import Geometry
from refield.plots.style import MASKED, PAGE, POSITIVE, SIGNED, new_figure, short_log_ticks
from refield.support.arrays import Array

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
    ``ColourScale.positive(values, label)`` one that starts at zero.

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

    @classmethod
    def signed(cls, values: Array, label: str) -> "ColourScale":
        """A scale that is symmetric about zero and holds nearly all of `values`."""
        limit = float(np.nanpercentile(np.abs(values), 99.7)) or 1.0
        return cls(-limit, limit, label, SIGNED)

    @classmethod
    def positive(cls, values: Array, label: str) -> "ColourScale":
        """A scale from zero that holds nearly all of `values`."""
        return cls(0.0, float(np.nanpercentile(values, 99.7)) or 1.0, label)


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
class Panel:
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
    sky = values.ndim == 1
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
    bar = axes.figure.colorbar(image, cax=place, label=label, orientation=orientation)
    if isinstance(image.norm, LogNorm) and (ticks := short_log_ticks(*image.get_clim())):
        bar.locator, bar.formatter = ticks
    bar.minorticks_off()


def map_figure(
    panels: Sequence[Panel],
    *,
    columns: int | None = None,
    extent: Extent | None = None,
    axis_labels: tuple[str, str] = ("$x$ [pixel]", "$y$ [pixel]"),
) -> Figure:
    """Draw maps as lettered panels, each with its colour bar.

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
    first = panels[0].values
    sky = first.ndim == 1
    columns = columns or min(len(panels), 2 if sky or len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    aspect = 0.72 if sky else min(0.14 + 0.68 * first.shape[0] / first.shape[1], 1.5)
    figure, grid = new_figure(
        rows, columns, width=min(PAGE, 3.6 * columns), aspect=aspect, squeeze=False
    )
    for number, (axes, panel) in enumerate(zip(grid.flat, panels, strict=False)):
        image = draw_map(axes, panel.values, panel.scale, extent=extent)
        letter = f"({ascii_lowercase[number]}) " if len(panels) > 1 else ""
        axes.set_title(letter + panel.title)
        add_colour_bar(axes, image, panel.scale.label, below=sky)
        lowest, leftmost = number + columns >= len(panels), number % columns == 0
        axes.set(xlabel=axis_labels[0] * lowest, ylabel=axis_labels[1] * leftmost)
        axes.tick_params(labelbottom=lowest, labelleft=leftmost)
    for unused in grid.flat[len(panels) :]:
        unused.remove()
    return figure


def _mollweide(values: Array) -> Array:
    import healpy

    y, x = np.mgrid[-1 : 1 : _SKY_PIXELS * 0.5j, -2 : 2 : _SKY_PIXELS * 1j]
    angle = np.arcsin(y)
    latitude = np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
    longitude = np.clip(-np.pi * x / (2 * np.cos(angle)), -np.pi, np.pi)
    return values[healpy.ang2pix(healpy.npix2nside(values.size), np.pi / 2 - latitude, longitude)]
