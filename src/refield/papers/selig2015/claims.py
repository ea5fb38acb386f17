"""The paper's claims on its reconstructions, for the measures of `trials`."""

from refield.papers.claims import Cause, Claim, Measures

_METHODS = ("map", "gauss", "gibbs")
# The least and the greatest error that Tables 1 and 2 give for each of those, in per cent.
_PRINTED = {
    "diffuse": ((2.237, 4.442), (2.237, 4.441), (2.078, 2.078)),
    "point": ((1.343, 1.540), (1.343, 1.540), (1.089, 1.089)),
}
_TWO_TABLES = "At the same parameters, the paper's Table 2 gives MAP-delta 2.24% and 1.34%."
_SAME, _NO_TRACE = "Gibbs without any uncertainty terms", "same start, with eq. 37"


def _near_printed(m: Measures, part: str) -> bool:
    ranges = zip(_METHODS, _PRINTED[part], strict=True)
    return all(low / 2 < m[f"{name}_{part}"] < 2 * high for name, (low, high) in ranges)


def _table_1(part: str, name: str, printed: str, ratio: str) -> list[Claim]:
    ours = f"{{map_{part}:.2f}}%, {{gauss_{part}:.2f}}%, {{gibbs_{part}:.2f}}%"
    return [
        Claim(
            item="Table 1",
            claim=f"MAP-delta, MAP-G and Gibbs reach the printed errors of the {name} flux",
            paper_value=printed,
            rule="each is within a factor 2 of the paper's, in either of its tables",
            holds=lambda m: _near_printed(m, part),
            measured=ours,
            control="exposure ignored in the fit",
            exhibit="table1",
            note=_TWO_TABLES,
        ),
        Claim(
            item="Table 1",
            claim=f"Gibbs has a lower error of the {name} flux than MAP",
            paper_value=ratio,
            rule="it is at least 5% below both MAP errors",
            holds=lambda m: m[f"gibbs_{part}"] < 0.95 * min(m[f"map_{part}"], m[f"gauss_{part}"]),
            measured=f"{{gibbs_{part}:.2f}}% against {{map_{part}:.2f}}%",
            control=_SAME,
            exhibit="table1",
            headline=part == "diffuse",
        ),
    ]


def _figure_6(key: str, name: str) -> list[Claim]:
    return [
        Claim(
            item="Fig. 6",
            claim=f"{name} recovers the spectrum of the diffuse field up to about 0.4 per arcmin",
            paper_value="0.4 / arcmin",
            rule="it stays within a factor 3 of the realisation up to a k of 0.2 to 0.8 / arcmin",
            holds=lambda m: 0.2 < m[f"{key}_reach"] < 0.8,
            measured=f"{{{key}_reach:.2f}} / arcmin",
            control="spectra times 100",
            exhibit="fig06",
        ),
        Claim(
            item="Fig. 6",
            claim=f"On smaller scales, the spectrum of {name} falls steeply towards its floor",
            paper_value="from 0.4 / arcmin",
            rule="at 0.8 / arcmin it is below 1% of the realisation",
            holds=lambda m: m[f"{key}_left"] < 0.01,
            measured=f"{{{key}_left:.2g}} of the realisation",
            control="spectra left at k^-2",
            exhibit="fig06",
            cause=Cause("the trace in eq. 53 holds the spectrum up", _NO_TRACE)
            if key == "gibbs"
            else None,
        ),
    ]


IMAGES = [
    Claim(
        item="Abstract",
        claim="D3PO splits a photon image into denoised, deconvolved diffuse and point-like flux",
        paper_value="errors of 1% to 4%",
        rule="both errors of all three methods are under 15%, the worst of Table 2",
        holds=lambda m: all(m[f"{name}_{part}"] < 15 for name in _METHODS for part in _PRINTED),
        measured="Gibbs: {gibbs_diffuse:.1f}% diffuse, {gibbs_point:.1f}% point-like",
        control="all flux taken for diffuse",
        exhibit="fig04",
        headline=True,
    ),
    Claim(
        item="Fig. 3",
        claim="The response to each reconstruction agrees with the counts",
        paper_value="very good agreement",
        rule="Pearson's chi^2 of a pixel is 0.9 to 1.1, for all three methods",
        holds=lambda m: m["least_chi2"] > 0.9 and m["most_chi2"] < 1.1,
        measured="{least_chi2:.3f} to {most_chi2:.3f}",
        control="exposure left out of the response",
        exhibit="fig03",
    ),
    Claim(
        item="Fig. 4",
        claim="MAP-delta and MAP-G give nearly the same diffuse flux",
        paper_value="errors of 4.442% and 4.441%",
        rule="their errors differ by under 5% of themselves",
        holds=lambda m: abs(m["gauss_diffuse"] / m["map_diffuse"] - 1) < 0.05,
        measured="{map_diffuse:.3f}% and {gauss_diffuse:.3f}%",
        control="variances times 1000",
        exhibit="fig04",
    ),
    *_table_1("diffuse", "diffuse", "4.44%, 4.44%, 2.08%", "2.08% against 4.44%, or 2.24%"),
    *_table_1("point", "point-like", "1.54%, 1.54%, 1.09%", "1.09% against 1.54%, or 1.34%"),
    Claim(
        item="Fig. 5",
        claim="The logarithm of the diffuse flux is least accurate where the flux is low",
        paper_value="strongest deviations at low amplitudes",
        rule="for MAP and Gibbs, its rms error in the faintest quarter of the image is over 1.5 "
        "times that in the brightest",
        holds=lambda m: m["dim_over_bright"] > 1.5,
        measured="{dim_over_bright:.1f} times",
        control="residuals shuffled",
        exhibit="fig05",
    ),
    *_figure_6("map", "MAP"),
    *_figure_6("gibbs", "Gibbs"),
    Claim(
        item="Fig. 6",
        claim="MAP finds more power than Gibbs between 0.3 and 0.7 per arcmin",
        paper_value="more",
        rule="the mean of log10(MAP / Gibbs) over that range is above 0.05",
        holds=lambda m: m["log_map_over_gibbs"] > 0.05,
        measured="log10 of the ratio is {log_map_over_gibbs:.1f}",
        control=_SAME,
        exhibit="fig06",
        cause=Cause(
            "the trace in eq. 53 adds power to Gibbs; without it, log10 of the ratio is "
            "{log_map_over_gibbs:.1f}",
            _NO_TRACE,
            shown_by=lambda m: m["log_map_over_gibbs"] > -0.5,
        ),
    ),
    Claim(
        item="Fig. 7",
        claim="Point sources are located to 0.1 arcmin",
        paper_value="+-0.1 arcmin",
        rule="for 95% of the found sources, the peak pixel is that close along both axes",
        holds=lambda m: m["located"] >= 0.95,
        measured="{located:.1%} of {matched:.0f}, from MAP and Gibbs",
        control="PSF two pixels off centre",
        exhibit="fig07",
        headline=True,
        note="Sources sit at pixel centres, as in the paper's model, and are not refitted.",
    ),
    Claim(
        item="Fig. 7",
        claim="Brighter point sources are located more precisely",
        paper_value="a tendency",
        rule="the mean offset above 100 counts is under half of that below",
        holds=lambda m: m["bright_offset"] < m["faint_offset"] / 2,
        measured="{bright_offset:.3f} against {faint_offset:.3f} arcmin",
        control="PSF two pixels off centre",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="The fluxes of bright point sources show no bias",
        paper_value="none",
        rule="above 100 counts, found over true flux is within 5% of 1 in the mean",
        holds=lambda m: abs(m["bright_bias"]) < 0.05,
        measured="{bright_bias:+.1%}",
        control="flux of the PSF's central pixel alone",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="The fluxes of faint point sources show no bias",
        paper_value="none",
        rule="from 10 to 30 counts, the found sources' total flux is within 10% of the true one",
        holds=lambda m: abs(m["faint_bias"]) < 0.1,
        measured="{faint_bias:+.1%}",
        control="flux of the PSF's central pixel alone",
        exhibit="fig07",
        headline=True,
        cause=Cause(
            "a faint source is found more often if noise has brightened it; on new counts, the "
            "same sources are off by {faint_bias:+.1%}",
            "same sources, measured on new counts",
            shown_by=lambda m: m["faint_bias"] < 0.1,
        ),
    ),
    Claim(
        item="Fig. 7",
        claim="The point-like fluxes of MAP scatter by more than their shot noise",
        paper_value="beyond the 2 sigma interval",
        rule="shot noise would put as many beyond 2 sigma with a chance under 0.1%",
        holds=lambda m: m["shot_chance"] < 1e-3,
        measured="{beyond_shot:.0%} lie beyond it",
        control="sources counted without background",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="The error bars of point sources are in general consistent with their deviations",
        paper_value="in general",
        rule="1% to 20% of the fluxes are off by over 2 sigma",
        holds=lambda m: 0.01 < m["beyond"] < 0.2,
        measured="{beyond:.1%}",
        control="errors divided by 10",
        exhibit="fig07",
        note="As in the paper, they hold the diffuse field fixed.",
    ),
    Claim(
        item="Fig. 7",
        claim="Fainter point sources have larger relative error bars",
        paper_value="higher for lower fluxes",
        rule="in the mean, they are over twice as large below 100 counts as above",
        holds=lambda m: m["faint_error"] > 2 * m["bright_error"],
        measured="{faint_error:.0%} against {bright_error:.0%}",
        control="variances left at 1",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="Some error bars of point sources are too small",
        paper_value="some",
        rule="a flux is off by over 4 sigma, which among 200 sources has a chance of 1%",
        holds=lambda m: m["worst_pull"] > 4,
        measured="the worst is off by {worst_pull:.1f} sigma",
        control="errors times 100",
        exhibit="fig07",
    ),
]

LINES = [
    Claim(
        item="Fig. 1",
        claim="The same algorithm separates diffuse and point-like flux in one dimension",
        paper_value="five sources and the diffuse flux",
        rule="both errors are under 15%, the worst of Table 2",
        holds=lambda m: m["diffuse"] < 15 and m["point"] < 15,
        measured="{diffuse:.1f}% diffuse, {point:.1f}% point-like",
        control="all flux taken for diffuse",
        exhibit="fig01",
    ),
    Claim(
        item="Fig. 1",
        claim="In one dimension, the 2 sigma interval of the diffuse flux holds the truth",
        paper_value="2 sigma",
        rule="it does so in over 80% of the pixels",
        holds=lambda m: m["covered"] > 0.8,
        measured="{covered:.0%}",
        control="errors divided by 10",
        exhibit="fig01",
    ),
    Claim(
        item="App. A",
        claim="At beta = 3/2, the prior of N merged pixels is the same with eta times N^2",
        paper_value="exactly",
        rule="1000 sums of 16 draws pass a Kolmogorov-Smirnov test at 0.1%",
        holds=lambda m: m["chance"] > 1e-3,
        measured="p = {chance:.2f}",
        control="eta times N",
        exhibit="table2",
    ),
]
