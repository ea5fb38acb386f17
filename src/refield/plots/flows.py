"""Pictures of a density and its flow in the supergalactic plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from scipy.ndimage import map_coordinates

from refield.operators.velocity.moduli import SUPERGALACTIC_PLANE
from refield.plots.maps import ColourScale, add_colour_bar, draw_map
from refield.plots.style import COLOURS, new_figure, panels_for
from refield.support.arrays import Array

_PIXELS, _ARROW_EVERY = 161, 8
PLANE_LABELS = (r"SGX [$h^{-1}$Mpc]", r"SGY [$h^{-1}$Mpc]")


def supergalactic_plane(cube: Array) -> Array:
    """The [SGY, SGX] slice of a Galactic [z, y, x] cube; NaN outside the sphere that it holds."""
    y, x = np.mgrid[-1 : 1 : _PIXELS * 1j, -1 : 1 : _PIXELS * 1j]
    places = np.tensordot(SUPERGALACTIC_PLANE.T, [x, y], 1)[::-1]
    plane = map_coordinates(cube, (places + 1) * len(cube) / 2 - 0.5, mode="nearest")
    return np.where(np.hypot(x, y) <= 1, plane, np.nan)


def flow_figure(
    fields: Array,
    radius: float,
    *,
    title: str,
    radii: Array,
    bulk_flow: Array,
    density_std: Array | None = None,
    bulk_flow_std: Array | None = None,
    scale: ColourScale | None = None,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """Density with arrows of velocity, its error if there is one, and the bulk flow.

    `fields` holds cubes of (delta, vx, vy, vz) on Galactic axes.
    """
    if density_std is None or ax is not None:
        count = 2 if density_std is None else 3
        whole, panels = panels_for(count, count, ax=ax, figure=figure, aspect=0.82)
    else:
        whole, grid = new_figure(2, 2, aspect=0.65, height_ratios=(1.8, 1), figure=figure)
        strip = grid[1, 0].figure.add_subplot(grid[1, 0].get_gridspec()[1, :])
        for unused in grid[1]:
            unused.remove()
        panels = [*grid[0], strip]
    density, *velocity = map(supergalactic_plane, fields)
    _draw_plane(panels[0], density, scale or ColourScale.signed(density, r"$\delta$"), radius)
    draw_arrows(panels[0], np.tensordot(SUPERGALACTIC_PLANE, velocity, 1), radius)
    panels[0].set_title(title)
    if density_std is not None:
        error = supergalactic_plane(density_std)
        _draw_plane(panels[1], error, ColourScale.positive(error, r"$\sigma_\delta$"), radius)
        panels[1].set_title("Error of the density")

    axes = panels[-1]
    for index, (name, colour) in enumerate(zip("xyz", COLOURS, strict=False)):
        flow = bulk_flow[:, index]
        axes.plot(radii, flow, "o-", color=colour, label=f"$B_{name}$")
        if bulk_flow_std is not None:
            std = bulk_flow_std[:, index]
            axes.fill_between(radii, flow - std, flow + std, color=colour, alpha=0.25, linewidth=0)
    axes.axhline(0, color="0.6", linewidth=0.5)
    axes.set(xlabel=r"radius [$h^{-1}$Mpc]", ylabel=r"$B$ [km s$^{-1}$]")
    axes.set_title("Bulk flow, on Galactic axes")
    axes.margins(y=0.2)
    axes.legend(ncols=3, loc="upper right")
    return whole


def _draw_plane(axes: Axes, values: Array, scale: ColourScale, radius: float) -> None:
    image = draw_map(axes, values, scale, extent=(-radius, radius, -radius, radius))
    image.set_cmap(image.get_cmap().with_extremes(bad="white"))
    add_colour_bar(axes, image, scale.label)
    axes.set(xlabel=PLANE_LABELS[0], ylabel=PLANE_LABELS[1])


def draw_arrows(axes: Axes, velocity: Array, radius: float, *, colour: str = "0.15") -> None:
    """A velocity on the pixels of `supergalactic_plane`, with a key."""
    axis = np.linspace(-radius, radius, _PIXELS)[::_ARROW_EVERY]
    vx, vy = np.ma.masked_invalid(velocity[:, ::_ARROW_EVERY, ::_ARROW_EVERY])
    speed = float(f"{np.percentile(np.ma.hypot(vx, vy).compressed(), 90):.1g}") or 1.0
    arrows = axes.quiver(axis, axis, vx, vy, scale=18 * speed, width=0.003, color=colour)
    label = rf"{speed:g} km s$^{{-1}}$"
    axes.quiverkey(
        arrows, 0.125, 0.02, speed, label, color="0.15", labelsep=0.04, fontproperties={"size": 7}
    )
