"""The paper's maps."""

import numpy as np
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.plots.maps import ColourScale, Panel, map_figure

_LENGTHS = (r"$x$ [$h^{-1}$Mpc]", r"$y$ [$h^{-1}$Mpc]")
_ANGLES = ("$x$ [deg]", "$y$ [deg]")
_DENSITY, _TEMPERATURE = r"$\delta / \sigma_\delta$", r"$T$ [$\mu$K]"


def reconstruction(*, case: Record, cmb: bool = False) -> Figure:
    """Figs. 1, 4 and 8."""
    field = ColourScale.signed(case["truth"], _TEMPERATURE if cmb else _DENSITY)
    left = case["data"] - case["mean"]
    panels = [
        Panel("Truth", case["truth"], field),
        Panel("Reconstruction", case["mean"], field),
        Panel("Observed", case["data"], field),
        _noise(case, r"$\sigma_n$ [$\mu$K]" if cmb else r"$\sigma_n / \sigma_\delta$"),
        Panel(r"Truth $-$ reconstruction", case["truth"] - case["mean"], field),
        Panel(r"Observed $-$ reconstruction", left, ColourScale.signed(left, field.label)),
    ]
    # The density's structures are small, and need the larger panels.
    return _figure(panels, case, _ANGLES if cmb else _LENGTHS, columns=3 if cmb else 2)


def difference(*, case: Record) -> Figure:
    """Fig. 5."""
    gap = np.abs(case["mean"] - case["direct"])
    label = r"$|\delta_\mathrm{L\text{-}BFGS} - \delta_\mathrm{direct}| / \sigma_\delta$"
    scale = ColourScale(1e-3 * gap.max(), gap.max(), label, logarithmic=True)
    return _figure([Panel("L-BFGS against direct inversion", gap, scale)], case, _LENGTHS)


def shear(*, case: Record) -> Figure:
    """Fig. 9."""
    truth, mean, data = case["truth"], case["mean"], case["data"]
    kappa = ColourScale.signed(truth, r"$\kappa / \sigma_\kappa$")
    gamma = ColourScale.signed(truth, r"$\gamma / \sigma_\kappa$")
    panels = [
        Panel("Truth", truth, kappa),
        Panel("Reconstruction", mean, kappa),
        Panel(r"Observed $\gamma_1$", data[0], gamma),
        Panel(r"Observed $\gamma_2$", data[1], gamma),
        Panel(r"Truth $-$ reconstruction", truth - mean, kappa),
        _noise(case, r"$\sigma_n / \sigma_\kappa$"),
    ]
    return _figure(panels, case, _LENGTHS, columns=2)


def stages(*, case: Record) -> Figure:
    """Fig. 12."""
    truth, scale = case["truth"], ColourScale.signed(case["truth"], _TEMPERATURE)
    shown = list(zip(case["stage_iterations"], case["stages"], strict=True))
    del shown[1:-2]  # Three columns fit a page.
    panels = [Panel(f"Iteration {count}", values, scale) for count, values in shown]
    panels += [Panel("Residual", truth - values, scale) for _, values in shown]
    return _figure(panels, case, _ANGLES, columns=len(shown))


def e_and_b(*, case: Record) -> Figure:
    """Fig. 14. The maps of B differ by orders of magnitude, so each has a scale of its own."""
    (e, b), (e_mean, b_mean) = case["truth"], case["mean"]
    label = r"$\kappa_{} / \sigma_\kappa$".format
    e_scale = ColourScale.signed(e, label("E"))
    e_maps = {"True E": e, "Reconstructed E": e_mean, "Residual of E": e - e_mean}
    usual, loose = (rf"B, prior of {each:g} $P_B$" for each in case["b_priors"])
    b_maps = [("True B", b), (usual, b_mean), (loose, case["loose_mean"][1])]
    panels = [Panel(title, values, e_scale) for title, values in e_maps.items()]
    panels += [Panel(title, x, ColourScale.signed(x, label("B"))) for title, x in b_maps]
    return _figure(panels, case, _LENGTHS)


def _noise(case: Record, label: str) -> Panel:
    sigma = np.where(case["mask"], case["sigma"], np.nan)
    return Panel("Noise and mask", sigma, ColourScale.positive(sigma, label))


def _figure(
    panels: list[Panel], case: Record, labels: tuple[str, str], columns: int | None = None
) -> Figure:
    extent = (0, case["box"], 0, case["box"])
    return map_figure(panels, columns=columns, extent=extent, axis_labels=labels)
