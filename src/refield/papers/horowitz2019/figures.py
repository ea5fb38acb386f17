"""The paper's figures."""

import numpy as np
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.plots.maps import ColourScale, Panel, map_figure

_AXES = (r"$x$ [$h^{-1}$Mpc]", r"$y$ [$h^{-1}$Mpc]")


def reconstruction(*, mock: Record, fit: Record) -> Figure:
    field = ColourScale.signed(mock["truth"], r"$\delta / \sigma_\delta$")
    sigma = np.where(mock["mask"], mock["sigma"], np.nan)
    panels = [
        Panel("Truth", mock["truth"], field),
        Panel("Noise and mask", sigma, ColourScale.positive(sigma, r"$\sigma_n / \sigma_\delta$")),
        Panel("Observed", mock["data"], field),
        Panel("Reconstruction", fit["mean"], field),
        Panel("Residual", mock["truth"] - fit["mean"], field),
    ]
    return map_figure(panels, extent=(0, mock["box"], 0, mock["box"]), axis_labels=_AXES)


def difference(*, mock: Record, fit: Record, exact: Record) -> Figure:
    gap = np.abs(fit["mean"] - exact["mean"])
    label = r"$|\delta_\mathrm{iterative} - \delta_\mathrm{direct}| / \sigma_\delta$"
    scale = ColourScale(1e-3 * gap.max(), gap.max(), label, logarithmic=True)
    panel = Panel("Iterative solution against direct inversion", gap, scale)
    return map_figure([panel], extent=(0, mock["box"], 0, mock["box"]), axis_labels=_AXES)
