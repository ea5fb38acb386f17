"""The paper's maps."""

import numpy as np
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.plots.maps import ColourScale, Extent, Panel, draw_map, map_figure
from refield.plots.style import new_figure

_LENGTHS = (r"$x$ [$h^{-1}$Mpc]", r"$y$ [$h^{-1}$Mpc]")
_ANGLES = ("$x$ [deg]", "$y$ [deg]")
_DENSITY, _TEMPERATURE = r"$\delta / \sigma_\delta$", r"$T$ [$\mu$K]"


def reconstruction(*, case: Record, cmb: bool = False) -> Figure:
    """Figs. 1, 4 and 8, with the paper's order of panels."""
    field = ColourScale.signed(case["truth"], _TEMPERATURE if cmb else _DENSITY)
    panels = [
        Panel("Truth", case["truth"], field),
        _noise(case, r"$\sigma_n$ [$\mu$K]" if cmb else r"$\sigma_n / \sigma_\delta$"),
        Panel("Observed", case["data"], field),
        Panel("Reconstruction", case["mean"], field),
        Panel(r"Truth $-$ reconstruction", case["truth"] - case["mean"], field),
        Panel("Exact Wiener filter", case["converged"], field),
    ]
    return _with_noise(panels, case, _ANGLES if cmb else _LENGTHS)


def difference(*, case: Record) -> Figure:
    """Fig. 5."""
    gap = case["unit"] * np.abs(case["mean"] - case["converged"])
    label = r"$|\delta_\mathrm{L\text{-}BFGS} - \delta_\mathrm{direct}|$"
    scale = ColourScale(1e-3 * gap.max(), gap.max(), label, logarithmic=True)
    figure = _figure([Panel("L-BFGS against direct inversion", gap, scale)], case, _LENGTHS)
    # With each pixel repeated, the contour follows the pixels' edges.
    mask, extent = np.kron(case["mask"], np.ones((8, 8))), _extent(case)
    figure.axes[0].contour(mask, [0.5], colors="red", linewidths=0.7, extent=extent)
    return figure


def shear(*, case: Record) -> Figure:
    """Fig. 9."""
    truth, mean, data = case["truth"], case["mean"], case["data"]
    field = ColourScale.signed(truth, r"$\kappa / \sigma_\kappa$, $\gamma / \sigma_\kappa$")
    panels = [
        Panel(r"True $\kappa$", truth, field),
        Panel(r"Observed $\gamma_1$", data[0], field),
        Panel(r"Observed $\gamma_2$", data[1], field),
        Panel(r"Reconstructed $\kappa$", mean, field),
        Panel(r"Truth $-$ reconstruction", truth - mean, field),
        _noise(case, r"$\sigma_n / \sigma_\kappa$"),
    ]
    return _with_noise(panels, case, _LENGTHS)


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
    low, high = np.nanmin(sigma), np.nanmax(sigma)
    if low == high:
        return Panel("Uniform noise and mask", sigma, ColourScale(0, 2 * high, label, "Greens"))
    return Panel("Noise and mask", sigma, ColourScale(0, high, label, "Greens"))


def _with_noise(panels: list[Panel], case: Record, labels: tuple[str, str]) -> Figure:
    """Six panels. All but the noise have the scale of the first, and share one colour bar."""
    figure, places = new_figure(2, 3, aspect=0.95, sharex=True, sharey=True)
    field = panels[0].scale
    for number, (axes, panel) in enumerate(zip(places.flat, panels, strict=True)):
        image = draw_map(axes, panel.values, panel.scale, extent=_extent(case))
        axes.set(title=f"({'abcdef'[number]}) {panel.title}", xlabel=labels[0], ylabel=labels[1])
        axes.label_outer()
        if panel.scale != field:
            side = "top" if number < 3 else "bottom"
            figure.colorbar(image, ax=axes, label=panel.scale.label, location=side, shrink=0.8)
    figure.colorbar(places[0, 0].images[0], ax=places, label=field.label, pad=0.02, aspect=35)
    return figure


def _figure(
    panels: list[Panel], case: Record, labels: tuple[str, str], columns: int | None = None
) -> Figure:
    return map_figure(panels, columns=columns, extent=_extent(case), axis_labels=labels)


def _extent(case: Record) -> Extent:
    return 0, case["box"], 0, case["box"]
