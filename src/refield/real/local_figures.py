"""Figures of the local universe, from Cosmicflows-3 and 2MRS."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from refield.io.catalogues import read_catalogue
from refield.io.results import read_result
from refield.operators.velocity.moduli import SUPERGALACTIC_PLANE, to_cmb_frame, unit_vectors
from refield.plots.band_powers import plot_band_powers
from refield.plots.flows import PLANE_LABELS, draw_arrows, supergalactic_plane
from refield.plots.maps import ColourScale, Panel, density_scale, map_figure
from refield.plots.results import plot_flow
from refield.plots.style import COLOURS, new_figure
from refield.real.flow_comparison import compare_flow
from refield.spectra.cosmology import HUBBLE

#: Approximate l, b and heliocentric cz of clusters near the supergalactic plane.
_CLUSTERS = {
    "Virgo": (284, 74, 1100),
    "Coma": (58, 88, 6900),
    "Perseus": (150, -13, 5400),
    "Centaurus": (302, 22, 3400),
}
_BINS = 15


def cosmicflows(*, result: Path, radius: float) -> Figure:
    """Density and flow in the supergalactic plane, the density's error, and the bulk flow."""
    figure = plot_flow(result)
    figure.axes[0].set_title("Wiener filter")
    _name_clusters(figure.axes[0], radius)
    return figure


def two_mrs(*, result: Path, galaxies: Path, radius: float) -> Figure:
    """The galaxies and the posterior of their density and flow in the supergalactic plane."""
    fit = read_result(result)
    # Splines through the logarithm stay positive beside a cluster.
    mean, std = (
        np.exp(supergalactic_plane(np.log(cube))) for cube in (1 + fit["MEAN"], fit["STD"])
    )
    scale, relative = density_scale(mean), std / mean
    figure = map_figure(
        [
            Panel("Galaxies at their redshifts", np.full_like(mean, np.nan), scale),
            Panel("Density in real space", mean, scale),
            Panel("Its flow", mean, scale),
            Panel(
                "Relative error of the density",
                relative,
                ColourScale.positive(relative, r"$\sigma_\delta\,/\,(1 + \delta)$"),
            ),
        ],
        extent=(-radius, radius, -radius, radius),
        axis_labels=PLANE_LABELS,
    )
    for axes in figure.axes:
        axes.images[0].set_cmap(axes.images[0].get_cmap().with_extremes(bad="white"))
    _draw_galaxies(figure.axes[0], galaxies, radius, half_depth=radius / len(fit["DELTA"]))
    _name_clusters(figure.axes[1], radius)
    velocity = [supergalactic_plane(fit[f"V{axis}"]) for axis in "XYZ"]
    draw_arrows(figure.axes[2], np.tensordot(SUPERGALACTIC_PLANE, velocity, 1), radius, colour="w")
    return figure


def two_mrs_velocities(*, result: Path, groups: Path) -> Figure:
    """The measured velocities of groups, in bins of those that the galaxies predict."""
    found = compare_flow(read_result(result), groups)
    edges = np.quantile(found.predicted, np.linspace(0, 1, _BINS + 1)[1:-1])
    bins, weights = np.searchsorted(edges, found.predicted), found.errors**-2.0
    total = np.bincount(bins, weights)
    x, y = (np.bincount(bins, weights * v) / total for v in (found.predicted, found.measured))
    figure, axes = new_figure(aspect=0.9)
    ends, (slope, *flow), (error, *errors) = 1.15 * x[[0, -1]], found.fitted, found.fitted_errors
    axes.plot(ends, ends, "--", color="0.5", label="equality")
    axes.plot(ends, slope * ends, color=COLOURS[1], label=rf"slope ${slope:.2f} \pm {error:.2f}$")
    axes.errorbar(x, y, total**-0.5, fmt="o", color=COLOURS[0], label=f"{bins.size} groups")
    outside = ", ".join(rf"{v:.0f} \pm {e:.0f}" for v, e in zip(flow, errors, strict=True))
    text = f"less a flow from outside of\n$({outside})$ km s$^{{-1}}$"
    axes.text(0.97, 0.04, text, ha="right", size=7, transform=axes.transAxes)
    axes.set_xlabel(r"Predicted from 2MRS [km s$^{-1}$]")
    axes.set_ylabel(r"Measured by Cosmicflows-3 [km s$^{-1}$]")
    axes.legend(loc="upper left")
    return figure


def two_mrs_spectrum(*, result: Path) -> Figure:
    """The sampled band powers, and their ratio to the spectrum that the chains started from."""
    return plot_band_powers({"2MRS": result})


def _draw_galaxies(axes: Axes, path: Path, radius: float, *, half_depth: float) -> None:
    table = read_catalogue(path, "l b", "cz")
    directions = unit_vectors(table["l"], table["b"])
    cz = to_cmb_frame(table["cz"], directions)
    positions = directions * cz[:, None] / HUBBLE
    x, y = SUPERGALACTIC_PLANE @ positions.T
    near = np.abs(positions @ np.cross(*SUPERGALACTIC_PLANE)) < half_depth
    shown = near & (cz > 0) & (np.hypot(x, y) < radius)
    axes.plot(x[shown], y[shown], "k.", ms=1.4, mew=0, scalex=False, scaley=False)


def _name_clusters(axes: Axes, radius: float) -> None:
    halo = [withStroke(linewidth=1.8, foreground="white")]
    for name, (longitude, latitude, cz) in _CLUSTERS.items():
        direction = unit_vectors(longitude, latitude)
        x, y = SUPERGALACTIC_PLANE @ direction * to_cmb_frame(np.array(cz), direction) / HUBBLE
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
