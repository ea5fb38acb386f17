"""Figures of the local universe, from Cosmicflows-3 and 2MRS."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from refield.io.catalogues import read_catalogue
from refield.io.results import read_result
from refield.operators.velocity.moduli import SUPERGALACTIC_PLANE, unit_vectors
from refield.plots.flows import flow_figure, supergalactic_plane
from refield.plots.maps import ColourScale, Panel, density_scale, map_figure

#: Approximate l, b and heliocentric cz of clusters near the supergalactic plane.
_CLUSTERS = {
    "Virgo": (284, 74, 1100),
    "Coma": (58, 88, 6900),
    "Perseus": (150, -13, 5400),
    "Centaurus": (302, 22, 3400),
}
_AXIS_LABELS = (r"SGX [$h^{-1}$Mpc]", r"SGY [$h^{-1}$Mpc]")


def cosmicflows(*, result: Path, radius: float) -> Figure:
    """Density and flow in the supergalactic plane, the density's error, and the bulk flow."""
    fit = read_result(result)
    bulk = fit["BULK"]
    figure = flow_figure(
        np.stack([fit[name] for name in ("DELTA", "VX", "VY", "VZ")]),
        radius,
        title="Wiener filter",
        radii=np.asarray(bulk["radius"]),
        bulk_flow=np.column_stack([bulk[f"v{axis}"] for axis in "xyz"]),
        density_std=fit["DELTA_STD"],
        bulk_flow_std=np.column_stack([bulk[f"v{axis}_error"] for axis in "xyz"]),
    )
    _name_clusters(figure.axes[0], radius)
    return figure


def two_mrs(*, result: Path, galaxies: Path, radius: float) -> Figure:
    """The galaxies and the lognormal posterior in the supergalactic plane."""
    fit = read_result(result)
    # Splines through the logarithm stay positive beside a cluster.
    mode, mean, std = (
        np.exp(supergalactic_plane(np.log(cube), radius))
        for cube in (1 + fit["DELTA"], 1 + fit["MEAN"], fit["STD"])
    )
    scale, relative = density_scale(mean), std / mean
    figure = map_figure(
        [
            Panel("Galaxies within half a cell", np.full_like(mean, np.nan), scale),
            Panel("Most probable map", mode, scale),
            Panel("Posterior mean", mean, scale),
            Panel(
                "Its relative error",
                relative,
                ColourScale.positive(relative, r"$\sigma_\delta\,/\,(1 + \delta)$"),
            ),
        ],
        extent=(-radius, radius, -radius, radius),
        axis_labels=_AXIS_LABELS,
    )
    for axes in figure.axes:
        axes.images[0].set_cmap(axes.images[0].get_cmap().with_extremes(bad="white"))
    figure.axes[0].child_axes[0].set_visible(False)
    _draw_galaxies(figure.axes[0], galaxies, radius, half_depth=radius / len(fit["DELTA"]))
    _name_clusters(figure.axes[2], radius)
    return figure


def _draw_galaxies(axes: Axes, path: Path, radius: float, *, half_depth: float) -> None:
    table = read_catalogue(path, "l b", "cz")
    positions = unit_vectors(table["l"], table["b"]) * table["cz"][:, None] / 100
    x, y = SUPERGALACTIC_PLANE @ positions.T
    near = np.abs(positions @ np.cross(*SUPERGALACTIC_PLANE)) < half_depth
    shown = near & (table["cz"] > 0) & (np.hypot(x, y) < radius)
    axes.plot(x[shown], y[shown], "k.", ms=1.4, mew=0, scalex=False, scaley=False)


def _name_clusters(axes: Axes, radius: float) -> None:
    halo = [withStroke(linewidth=1.8, foreground="white")]
    for name, (longitude, latitude, cz) in _CLUSTERS.items():
        x, y = SUPERGALACTIC_PLANE @ unit_vectors(longitude, latitude) * cz / 100
        if np.hypot(x, y) < radius:
            axes.plot(x, y, "o", color="black", mfc="none", ms=7, mew=0.7, path_effects=halo)
            axes.annotate(
                name,
                (x, y),
                (0, -12 if y < 0 or x < -20 else 6),
                textcoords="offset points",
                ha="center",
                size=8,
                path_effects=halo,
            )
