"""The tables and the picture of ``refield photons``."""

import math

import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure

from refield.cli.photons.inputs import PhotonInputs
from refield.cli.shared.quick_look import quick_look
from refield.estimators.photons.fit import PhotonFit
from refield.io.geometry import ASTROPY_FRAMES, Geometry
from refield.plots.maps import ColourScale, Panel
from refield.plots.style import COLOURS
from refield.support.arrays import Array

SKY_COLUMNS = ("ra", "dec", "l", "b")


def position_columns(position: Array, geometry: Geometry) -> dict[str, Array]:
    """x and y, which on HEALPix are longitude and latitude; and both sky frames, if known."""
    columns = {"x": position[:, 0], "y": position[:, -1] * (position.shape[1] - 1)}
    if geometry.frame is None or position.shape[1] != 2:
        return columns
    if not len(position):
        return columns | {name: np.empty(0) for name in SKY_COLUMNS}
    if geometry.nside:
        sky = SkyCoord(*position.T, unit="deg", frame=ASTROPY_FRAMES[geometry.frame])
    else:
        sky = geometry.wcs.pixel_to_world(*position.T)
    angles = sky.icrs.ra, sky.icrs.dec, sky.galactic.l, sky.galactic.b
    return columns | {name: angle.deg for name, angle in zip(SKY_COLUMNS, angles, strict=True)}


def result_tables(fit: PhotonFit, geometry: Geometry) -> dict[str, dict[str, Array]]:
    """SOURCES and SPECTRUM."""
    sources, spectrum = fit.sources, fit.spectrum
    position = position_columns(sources.position, geometry)
    return {
        "SOURCES": {
            **{name: position.pop(name) for name in "xy"},
            "flux": sources.flux,
            "flux_error": sources.flux_error,
            "significance": sources.significance,
            **position,
        },
        "SPECTRUM": {
            "k": spectrum.k,
            "low": spectrum.bands.low,
            "high": spectrum.bands.high,
            "power": spectrum.power,
            "modes": spectrum.counts,
            "measured_share": fit.measured_share,
        },
    }


def counts_scale(counts: Array) -> ColourScale:
    """A logarithmic scale that shows single photons and the brighter sources."""
    low, high = np.nanpercentile(counts, (1, 99.95))
    low = max(low / 2, 0.1)
    return ColourScale(low, max(high, 101 * low), "counts", logarithmic=True)


def picture(fit: PhotonFit, seen: PhotonInputs) -> Figure:
    """The counts, the model with its sources, the diffuse flux and its relative error."""
    counts, model = (np.where(seen.mask, each, np.nan) for each in (seen.counts.values, fit.model))
    geometry, relative = seen.counts.geometry, fit.diffuse_std / fit.diffuse
    low, high = np.percentile(fit.diffuse[seen.mask], (0.1, 99.9))
    flux = ColourScale(
        low, 1.01 * high, seen.flux_unit or "counts / exposure", logarithmic=high > 10 * low
    )
    scale = counts_scale(counts)
    panels = [
        Panel("Counts", counts, scale),
        Panel(f"Model, with {len(fit.sources)} sources", model, scale),
        Panel("Diffuse flux", fit.diffuse, flux),
        Panel("Its relative error", relative, ColourScale.positive(relative, "error / flux")),
    ]
    figure = quick_look(panels, geometry)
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
