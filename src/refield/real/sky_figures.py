"""Figures of WMAP, COSMOS and Fermi-LAT."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refield.io.maps import read_map
from refield.io.results import read_result
from refield.io.spectra import read_spectrum
from refield.plots.maps import ColourScale, Panel, map_figure
from refield.plots.parameters import plot_parameters
from refield.plots.spectra import spectrum_with_ratio
from refield.plots.style import COLOURS, COLUMN, new_figure
from refield.real.sources import check_copy
from refield.support.arrays import Array

#: The COSMOS maps have no WCS. They are plain bins of RA and Dec about this centre, in degrees.
COSMOS_CENTRE, COSMOS_PIXEL_ARCMIN = (150.11610, 2.24749), 0.29
#: How many of the brightest X-ray groups are marked.
GROUPS = 15
#: A source and a 3FHL entry this close are taken to be the same.
MATCH_DEGREES = 0.1


def wmap_maps(*, result: Path, data: Path, mask: Path) -> Figure:
    """The masked sky, the filter, its error, and one constrained realisation."""
    fit = read_result(result)
    masked = np.where(read_map(mask).values > 0, read_map(data).values, np.nan)
    offset = np.nanmean(masked)
    masked, mean, sample = (
        1e3 * (sky - offset) for sky in (masked, fit["MEAN"], fit["SAMPLES"][0])
    )
    scale, std = ColourScale.signed(masked, r"$\Delta T$ [$\mu$K]"), 1e3 * fit["STD"]
    return map_figure(
        [
            Panel("WMAP W band, masked", masked, scale),
            Panel("Wiener filter", mean, scale),
            Panel("Its error", std, ColourScale.positive(std, r"$\sigma$ [$\mu$K]")),
            Panel("A constrained realisation", sample, scale),
        ]
    )


def wmap_spectrum(*, result: Path, cross: Path, spectrum: Path) -> Figure:
    """Each band's amplitude, on the fiducial D_l and alone."""
    bands, theory = read_result(result), read_spectrum(spectrum).spectrum
    low, high = (np.asarray(bands[name]) for name in ("low", "high"))
    ell = np.arange(low[0], high[-1])
    fiducial = ell * (ell + 1) * theory(ell) / (2 * np.pi)
    middle, half_width = (low + high - 1) / 2, (high - low) / 2
    level = np.interp(middle, ell, fiducial)

    figure, ((upper,), (lower,)) = spectrum_with_ratio()
    upper.plot(ell, fiducial, "k-", label=r"Planck 2018 $\Lambda$CDM")
    for label, table, at, style in (
        ("WMAP W band", bands, middle, {"xerr": half_width, "fmt": "o", "color": COLOURS[0]}),
        (r"V $\times$ W", read_result(cross), middle + 1.2, {"fmt": "s", "color": COLOURS[1]}),
    ):
        amplitude, error = (np.asarray(table[name]) for name in ("amplitude", "amplitude_error"))
        upper.errorbar(at, amplitude * level, error * level, label=label, elinewidth=0.8, **style)
        lower.errorbar(at, amplitude, error, elinewidth=0.8, **style)
    upper.set(ylabel=r"$\ell(\ell + 1)\,C_\ell\,/\,2\pi$ [$\mu$K$^2$]")
    upper.legend(loc="upper left")
    lower.axhline(1, color="k", linewidth=0.6)
    lower.set(xlabel=r"$\ell$", ylabel="Ratio")
    return figure


def wmap_parameters(*, result: Path, cross: Path) -> Figure:
    """The amplitude and the tilt, from the tables that lie beside those of the band powers."""
    tables = {
        label: path.with_stem(f"{path.stem}_parameters")
        for label, path in (("WMAP W band", result), ("V \N{MULTIPLICATION SIGN} W", cross))
    }
    return plot_parameters(tables, truth={"amplitude": 1, "tilt": 0})


def cosmos_maps(*, direct: Path, wiener: Path, mask: Path, groups: Path) -> Figure:
    """Kaiser-Squires E and B, and the Wiener filter with its error, with RA rising leftwards."""
    check_copy(groups)
    ks, fit = read_result(direct), read_result(wiener)
    surveyed = read_map(mask).values > 0
    half = len(surveyed) * COSMOS_PIXEL_ARCMIN / 120
    ra, dec = COSMOS_CENTRE
    scale = ColourScale.signed(ks["KAPPA_E"][surveyed], r"$\kappa$")
    figure = map_figure(
        [
            Panel("Kaiser-Squires, E modes", np.where(surveyed, ks["KAPPA_E"], np.nan), scale),
            Panel("Kaiser-Squires, B modes", np.where(surveyed, ks["KAPPA_B"], np.nan), scale),
            Panel("Wiener filter", fit["KAPPA_E"], ColourScale.signed(fit["KAPPA_E"], r"$\kappa$")),
            Panel("Its error", fit["STD"], ColourScale.positive(fit["STD"], r"$\sigma_\kappa$")),
        ],
        extent=(ra - half, ra + half, dec - half, dec + half),
        axis_labels=("RA [deg]", "Dec [deg]"),
    )
    table = np.loadtxt(groups, usecols=(1, 2, 4))
    brightest = table[np.argsort(table[:, 2])[-GROUPS:]]
    for number, axes in enumerate(figure.axes):
        if number in (0, 2):
            _mark(axes, brightest[:, 0], brightest[:, 1], "o", color="black")
        axes.invert_xaxis()
        axes.locator_params(nbins=5)
    return figure


def fermi_maps(*, result: Path, counts: Path, catalogue: Path) -> Figure:
    """The counts, the model with both lists of sources, and the diffuse flux with its error."""
    fit, photons, known = read_result(result), read_map(counts), _read_3fhl(catalogue)
    height, width = photons.values.shape
    corners = photons.geometry.wcs.pixel_to_world([-0.5, width - 0.5], [-0.5, height - 0.5])
    (left, right), (bottom, top) = _wrapped(corners.l.deg), corners.b.deg
    solid_angle = np.radians(abs(right - left) / width) * np.radians((top - bottom) / height)
    diffuse, relative = fit["DIFFUSE"] / solid_angle, fit["DIFFUSE_STD"] / fit["DIFFUSE"]
    scale = ColourScale(0.1, 20, "Photons in a pixel", "magma", logarithmic=True)
    low, high = np.percentile(diffuse, (0.1, 99.9))
    flux = ColourScale(low, high, r"cm$^{-2}$ s$^{-1}$ sr$^{-1}$", "magma", logarithmic=True)
    figure = map_figure(
        [
            Panel("Counts", photons.values, scale),
            Panel("Model", fit["MODEL"], scale),
            Panel("Diffuse intensity", diffuse, flux),
            Panel("Its relative error", relative, ColourScale.positive(relative, r"$\sigma / I$")),
        ],
        extent=(left, right, bottom, top),
        axis_labels=("$l$ [deg]", "$b$ [deg]"),
    )
    found, axes = fit["SOURCES"], figure.axes[1]
    _mark(axes, _wrapped(found["l"]), found["b"], "o", color="white", label="refield")
    _mark(axes, _wrapped(known["GLON"]), known["GLAT"], "+", color=COLOURS[5], label="3FHL")
    axes.legend(loc="lower right", labelcolor="white", frameon=True, facecolor="k", handletextpad=0)
    return figure


def fermi_fluxes(*, result: Path, catalogue: Path) -> Figure:
    """The flux of each source that has a 3FHL counterpart, against the catalogue's."""
    found, known = read_result(result)["SOURCES"], _read_3fhl(catalogue)
    # The field lies on the equator of these coordinates.
    distance = np.hypot(
        _wrapped(np.subtract.outer(np.asarray(found["l"]), known["GLON"])),
        np.subtract.outer(np.asarray(found["b"]), known["GLAT"]),
    )
    matched = distance.min(axis=1) < MATCH_DEGREES
    ours, theirs = found[matched], known[distance.argmin(axis=1)[matched]]
    extended = np.char.endswith(np.char.strip(theirs["Source_Name"]), "e")

    figure, axes = new_figure(width=1.15 * COLUMN, aspect=0.9)
    for rows, name, marker in ((~extended, "Point-like", "o"), (extended, "Extended", "s")):
        if rows.any():
            axes.errorbar(
                theirs["Flux"][rows],
                np.asarray(ours["flux"])[rows],
                np.asarray(ours["flux_error"])[rows],
                theirs["Unc_Flux"][rows],
                fmt=marker,
                elinewidth=0.8,
                label=f"{name} in 3FHL ({rows.sum()})",
            )
    unit = r" [cm$^{-2}$ s$^{-1}$]"
    axes.set(xscale="log", yscale="log", xlabel="Flux in 3FHL" + unit, ylabel="Flux found" + unit)
    ends = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
    axes.plot(ends, ends, color="0.5", linewidth=0.6)
    axes.set(xlim=ends, ylim=ends, title=f"{matched.sum()} of {len(found)} sources are in 3FHL")
    axes.legend(loc="upper left")
    return figure


def _read_3fhl(path: Path) -> fits.FITS_rec:
    check_copy(path)
    return fits.getdata(path, 1)


def _wrapped(longitude: Array) -> Array:
    return (np.asarray(longitude) + 180) % 360 - 180


def _mark(axes: Axes, x: Array, y: Array, marker: str, **style: Any) -> None:
    axes.plot(x, y, marker, mfc="none", ms=6, mew=0.6, scalex=False, scaley=False, **style)
