"""The figures that the paper does not have: scaling, all estimators, and the samplers."""

import numpy as np
from matplotlib.figure import Figure

from refield.io.records import Record
from refield.papers.kitaura2008.case_figures import AXES
from refield.papers.kitaura2008.measures import quality
from refield.plots.maps import (
    Panel,
    add_colour_bar,
    count_scale,
    density_scale,
    draw_map,
    map_figure,
)
from refield.plots.style import COLOURS, PAGE, new_figure
from refield.validation.metrics import correlation

_K = r"$k$ [$h\,\mathrm{Mpc}^{-1}$]"
_ESTIMATORS = {
    "wiener": "Wiener",
    "gapmap": "GAPMAP",
    "cobe": "COBE",
    "tikhonov": "Tikhonov",
    "ridge": "Ridge, on the gradient",
    "richardson-lucy": "Richardson-Lucy",
    "long-lucy": "The same, 100 times as long",
    "maxent-gaussian": "Entropy, Gaussian",
    "maxent": "Entropy, Poisson",
    "maxent-signed": "Signed entropy, Poisson",
}


def scaling(*, times: Record) -> Figure:
    figure, (total, count) = new_figure(1, 2, width=PAGE)
    for rank, marker in zip((1, 2, 3), "os^", strict=True):
        pixels, iterations, seconds = times[f"rank{rank}"].T
        total.loglog(pixels, seconds, marker + "-", label=f"{rank}-D")
        growth = rf"{rank}-D: $\propto n^{{{times[f'slope{rank}']:.2f}}}$"
        count.semilogx(pixels, iterations, marker + "-", label=growth)
    guide = pixels * np.log2(pixels)
    total.plot(pixels, seconds[-1] * guide / guide[-1], "k:", label=r"$\propto n \log_2 n$")
    total.set(xlabel="Pixels $n$", ylabel="CPU time of a solve [s]", title="(a) Time")
    count.set(xlabel="Pixels $n$", ylabel="Iterations of a solve", title="(b) Iterations")
    count.set_ylim(bottom=0)
    total.legend()
    count.legend(loc="lower right")
    return figure


def estimators(*, fits: Record) -> Figure:
    truth, box = fits["truth"], fits["box"]
    scale = density_scale(1 + truth)
    panels = [
        Panel("Truth", 1 + truth, scale),
        Panel("Counts", fits["counts"], count_scale(fits["counts"])),
    ]
    panels += [Panel(title, 1 + fits[key], scale) for key, title in _ESTIMATORS.items()]
    figure = map_figure(panels, columns=3, extent=(0, box, 0, box), axis_labels=AXES)
    for axes, key in zip(figure.axes[2:], _ESTIMATORS, strict=True):
        distance, r = quality(fits[key], truth)
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
        note = rf"$\mathcal{{D}}^2$ = {distance:.{2 if distance < 10 else 0}f}, $r$ = {r:.2f}"
        axes.text(0.04, 0.04, note, transform=axes.transAxes, fontsize="small", bbox=backing)
    return figure


def spectrum_chain(*, chain: Record) -> Figure:
    figure, ((power, ratio), (trace, mixing)) = new_figure(2, 2, width=PAGE, aspect=0.7)
    k, truth = chain["k"], chain["truth"]
    power.loglog(k, truth, "k-", label="Truth")
    power.axhline(chain["noise"], color="0.6", linestyle=":", label="Noise")
    ratio.axhline(1, color="k", linewidth=0.6)
    for key, label, shift in (("flat", "Flat prior", 0.97), ("jeffreys", "Jeffreys' prior", 1.03)):
        low, median, high = np.quantile(chain[key], [0.16, 0.5, 0.84], axis=(0, 1))
        errors = np.array([median - low, high - median])
        power.errorbar(shift * k, median * truth, errors * truth, fmt="o", label=label)
        ratio.errorbar(shift * k, median, errors, fmt="o", label=label)
    power.set(xlabel=_K, ylabel=r"$P(k)$ [$h^{-2}\mathrm{Mpc}^2$]", title="(a) Spectrum")
    power.set_ylim(bottom=0.1 * truth.min())
    ratio.set(xlabel=_K, ylabel="Power over the truth", xscale="log", title="(b) Amplitudes")
    for key, label, colour in (("flat", "With rescaling", 0), ("plain", "Gibbs steps alone", 3)):
        trace.plot(chain[key][0, :, -1], linewidth=0.7, color=COLOURS[colour], label=label)
        share = chain[f"{key}_effective"] / chain[key][..., 0].size
        mixing.loglog(k, share, "o-", color=COLOURS[colour], label=label)
    trace.set(xlabel="Step", ylabel="Amplitude", title="(c) The highest band, flat prior")
    mixing.set(xlabel=_K, ylabel="Effective samples per step", title="(d) Mixing")
    mixing.set_ylim(min(0.008, mixing.get_ylim()[0]), 2)
    power.legend()
    mixing.legend()
    return figure


def velocity_chain(*, chain: Record) -> Figure:
    figure, whole = new_figure(width=PAGE, aspect=0.72)
    whole.remove()
    rows = figure.add_gridspec(2, 1, height_ratios=(1, 1.45))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    half, middle = chain["box"] / 2, len(chain["truth"]) // 2
    scale = density_scale(1 + chain["truth"][middle])
    names = {"apparent": "Redshift space", "printed": "Eq. 57", "moved": "With density weight"}
    titles = {"truth": "Truth"} | names
    for letter, axes, key in zip("abcd", top.subplots(1, 4, sharey=True), titles, strict=True):
        image = draw_map(axes, 1 + chain[key][middle], scale, extent=(-half, half, -half, half))
        ylabel = AXES[1] * (key == "truth")
        axes.set(title=f"({letter}) {titles[key]}", xlabel=AXES[0], ylabel=ylabel)
    add_colour_bar(axes, image, scale.label)
    anisotropy, coherence = bottom.subplots(1, 2)
    anisotropy.axhline(0, color="0.6", linewidth=0.6)
    styles = ("k:", "C1s--", "C2^-.", "C0o-")
    for (key, name), style in zip(
        ({"real": "True positions"} | names).items(), styles, strict=True
    ):
        label = f"{name}: $r$ = {correlation(chain[key], chain['truth']):.3f}"
        anisotropy.plot(chain["k"], chain[f"{key}_quadrupole"], style, label=name)
        coherence.plot(chain["k"], chain[f"{key}_coherence"], style, label=label)
    anisotropy.set(xlabel=_K, ylabel="$P_2 / P_0$", title="(e) Quadrupole of the galaxies")
    coherence.set(xlabel=_K, ylabel="Correlation with the truth", title="(f) Maps")
    coherence.legend(loc="lower left")
    return figure
