"""The paper's claims on its reconstructions, for the measures of `trials`."""

from refield.papers.claims import Cause, Claim, Measures

_METHODS = ("map", "gauss", "gibbs")
# The least and the greatest error that Tables 1 and 2 give for each of those, in per cent.
_PRINTED = {
    "diffuse": ((2.237, 4.442), (2.237, 4.441), (2.078, 2.078)),
    "point": ((1.343, 1.540), (1.343, 1.540), (1.089, 1.089)),
}
# In per cent, the largest error that the paper's Table 1 prints.
_WORST = 4.442
_TWO_TABLES = "At the same parameters, the paper's Table 2 gives MAP-delta 2.24% and 1.34%."
_MEDIAN, _LONGER = "a median filter", "MAP, run twice as long"
_RAW_SPECTRUM, _NO_TRACE = "the spectrum of the log counts", "eq. 37 in place of eq. 53"
_UNFITTED = "sources' variances left at their start of 1"


def _near_printed(m: Measures, part: str) -> bool:
    ranges = zip(_METHODS, _PRINTED[part], strict=True)
    return all(low / 2 < m[f"{name}_{part}"] < 2 * high for name, (low, high) in ranges)


def _gibbs_over_map(m: Measures) -> float:
    """The mean over both fluxes of its error, in units of the lower of MAP's two."""
    ratios = [m[f"gibbs_{x}"] / min(m[f"map_{x}"], m[f"gauss_{x}"]) for x in _PRINTED]
    return sum(ratios) / len(ratios)


def _table_1(part: str, name: str, printed: str, note: str) -> Claim:
    return Claim(
        item="Table 1",
        claim=f"MAP-delta, MAP-G and Gibbs reach the printed errors of the {name} flux",
        paper_value=printed,
        rule="each is within a factor 2 of the paper's, in either of its tables",
        holds=lambda m: _near_printed(m, part),
        measured=f"{{map_{part}:.2f}}%, {{gauss_{part}:.2f}}% and {{gibbs_{part}:.2f}}%",
        control=_MEDIAN,
        exhibit="table1",
        note=note,
    )


def _figure_5(key: str, name: str, cause: Cause | None = None) -> Claim:
    return Claim(
        item="Fig. 5",
        claim=f"The uncertainty map of {name} describes the errors of its diffuse flux",
        paper_value="only the sources' uncertainty is said to be too low",
        rule="the truth lies within 2 sigma in over 80% of the pixels",
        holds=lambda m: m[f"{key}_covered"] > 0.8,
        measured=f"{{{key}_covered:.0%}} of the pixels lie within 2 sigma",
        control=_LONGER,
        exhibit="fig05",
        cause=cause,
    )


def _tracks(key: str, name: str, cause: Cause | None = None) -> Claim:
    return Claim(
        item="Fig. 6",
        claim=f"{name} recovers the power spectrum of the diffuse emission on large scales",
        paper_value="up to roughly 0.4 per arcmin",
        rule="it stays within a factor 3 of the realisation to at least 0.3 per arcmin, where "
        "the paper's two methods part",
        holds=lambda m: m[f"{key}_reach"] >= 0.3,
        measured=f"within a factor 3 up to {{{key}_reach:.2f}} per arcmin",
        control=_RAW_SPECTRUM,
        exhibit="fig06",
        headline=key == "gibbs",
        cause=cause,
    )


def _falls(key: str, name: str, cause: Cause | None = None) -> Claim:
    return Claim(
        item="Fig. 6",
        claim=f"On smaller scales, the spectrum of {name} falls steeply towards its floor",
        paper_value="from 0.4 per arcmin",
        rule="at 0.8 per arcmin it is below 1% of the realisation",
        holds=lambda m: m[f"{key}_left"] < 0.01,
        measured=f"at 0.8 per arcmin it is {{{key}_left:.2g}} times the true power",
        control=_RAW_SPECTRUM,
        exhibit="fig06",
        cause=cause,
    )


IMAGES = [
    Claim(
        item="Abstract",
        claim="D3PO splits a photon image into denoised, deconvolved diffuse and point-like flux",
        paper_value="errors of 1% to 4%",
        rule="both errors of all three methods are under 8.9%, twice the worst of Table 1",
        holds=lambda m: all(m[f"{x}_{part}"] < 2 * _WORST for x in _METHODS for part in _PRINTED),
        measured="errors of {gibbs_diffuse:.1f}% in the diffuse and {gibbs_point:.1f}% in the "
        "point-like flux, for the Gibbs solution",
        control=_MEDIAN,
        exhibit="fig04",
        headline=True,
    ),
    Claim(
        item="Fig. 3",
        claim="The response to each reconstruction agrees with the counts",
        paper_value="very good agreement",
        rule="Pearson's chi^2 of a pixel is under 1.1 for all three methods, and over 0.9 in both "
        "the faint and the bright half of the image",
        holds=lambda m: m["least_chi2"] > 0.9 and m["most_chi2"] < 1.1,
        measured="chi^2 per pixel is {least_chi2:.3f} to {most_chi2:.3f}",
        control="the counts, smoothed with the PSF",
        exhibit="fig03",
    ),
    Claim(
        item="Fig. 4",
        claim="MAP-delta and MAP-G give nearly the same diffuse flux",
        paper_value="errors of 4.442% and 4.441%",
        rule="their errors differ by under 5% of themselves",
        holds=lambda m: abs(m["gauss_diffuse"] / m["map_diffuse"] - 1) < 0.05,
        measured="errors of {map_diffuse:.3f}% and {gauss_diffuse:.3f}%",
        control="variances left at their start of 1",
        exhibit="fig04",
    ),
    _table_1("diffuse", "diffuse", "4.44%, 4.44% and 2.08%", _TWO_TABLES),
    _table_1(
        "point",
        "point-like",
        "1.54%, 1.54% and 1.09%",
        "This error falls as the brightest sources get brighter, and the paper does not give their "
        "flux. We chose it to match, so this shows only that a plausible sky gives such errors.",
    ),
    Claim(
        item="Table 1",
        claim="The Gibbs solution is slightly more accurate than the maximum a posteriori (MAP)",
        paper_value="errors of 2.08% against 4.44% in the diffuse flux, and 1.09% against 1.54% in "
        "the point-like",
        rule="in the mean over both fluxes, its errors are at least 5% below those of MAP",
        holds=lambda m: _gibbs_over_map(m) < 0.95,
        measured="{gibbs_diffuse:.2f}% against {map_diffuse:.2f}%, and {gibbs_point:.2f}% against "
        "{map_point:.2f}%",
        control=_LONGER,
        exhibit="table1",
        headline=True,
        note=_TWO_TABLES,
    ),
    Claim(
        item="Fig. 5",
        claim="The logarithm of the diffuse flux is least accurate where the flux is low",
        paper_value="strongest deviations at low amplitudes",
        rule="for MAP and Gibbs, its rms error in the faintest quarter of the image is over 1.5 "
        "times that in the brightest",
        holds=lambda m: m["dim_over_bright"] > 1.5,
        measured="its error is {dim_over_bright:.1f} times that in bright regions",
        control="the true s, smoothed with the PSF",
        exhibit="fig05",
    ),
    _figure_5(
        "map",
        "MAP",
        Cause(
            "in part, MAP's spectrum lacks the small scales, and so do its error bars; under the "
            "spectrum of Gibbs they cover {wider:.0%}",
            "MAP's errors under the spectrum of Gibbs",
            shown_by=lambda m: m["wider"] > m["map_covered"] + 0.1,
        ),
    ),
    _figure_5("gibbs", "Gibbs"),
    _tracks(
        "map",
        "MAP",
        Cause(
            "eq. 37 drops every band near the noise; eq. 53 follows the spectrum to "
            "{map_reach:.2f} per arcmin",
            "eq. 53 in place of eq. 37",
        ),
    ),
    _falls("map", "MAP"),
    _tracks("gibbs", "The Gibbs solution"),
    _falls("gibbs", "Gibbs", Cause("the trace in eq. 53 holds the spectrum up", _NO_TRACE)),
    Claim(
        item="Fig. 6",
        claim="MAP finds more power than Gibbs between 0.3 and 0.7 per arcmin",
        paper_value="more",
        rule="the mean of log10(MAP / Gibbs) over that range is above 0.05",
        holds=lambda m: m["log_map_over_gibbs"] > 0.05,
        measured="log10 of their ratio is {log_map_over_gibbs:.1f}",
        control="the true spectrum in place of Gibbs's",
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
        paper_value="an accuracy of 0.1 arcmin, which is one pixel",
        rule="of the found sources that have a true one within 3 pixels, away from the gaps, 95% "
        "have their peak pixel that close along both axes",
        holds=lambda m: m["located"] >= 0.95,
        measured="{located:.1%} of the sources that MAP and Gibbs find near a true one are that "
        "close",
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
        measured="a bias of {bright_bias:+.1%}",
        control="the counts above the median in 3 x 3 pixels",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="The fluxes of faint point sources show no bias",
        paper_value="none",
        rule="up to 3 times the faintest true flux, the found sources' total flux is within 10% "
        "of the true one",
        holds=lambda m: abs(m["faint_bias"]) < 0.1,
        measured="a bias of {faint_bias:+.1%}",
        control="the counts in 3 x 3 pixels",
        exhibit="fig07",
        cause=Cause(
            "a faint source is found more often if noise has brightened it; refitted to counts "
            "without noise, the same sources are off by {faint_bias:+.1%}",
            "same sources, measured on new counts",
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
        measured="{beyond:.1%} are off by over 2 sigma",
        control=_UNFITTED,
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
        control=_UNFITTED,
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="Some error bars of point sources are too small",
        paper_value="some",
        rule="right error bars would give so bad a worst flux with a chance under 1%",
        holds=lambda m: m["worst_chance"] < 0.01,
        measured="the worst is off by {worst_pull:.1f} sigma",
        control="fluxes that scatter just as their error bars say",
        exhibit="fig07",
    ),
]

LINES = [
    Claim(
        item="Fig. 1",
        claim="The same algorithm separates diffuse and point-like flux in one dimension",
        paper_value="five sources and the diffuse flux",
        rule="both errors are under 15%, the worst of Table 2",
        holds=lambda m: m["gibbs_diffuse"] < 15 and m["gibbs_point"] < 15,
        measured="errors of {gibbs_diffuse:.1f}% in the diffuse and {gibbs_point:.1f}% in the "
        "point-like flux",
        control=_MEDIAN,
        exhibit="fig01",
    ),
    Claim(
        item="Fig. 1",
        claim="In one dimension, the 2 sigma interval of the diffuse flux holds the truth",
        paper_value="2 sigma",
        rule="it does so in over 80% of the pixels",
        holds=lambda m: m["covered"] > 0.8,
        measured="it does in {covered:.0%} of the pixels",
        control="the shot noise of all counts as the error",
        exhibit="fig01",
    ),
]
