"""The paper's claims, grouped by the experiment in `trials` that judges them."""

from refield.papers.claims import Cause, Claim, Measures
from refield.papers.kitaura2010.settings import RADIAL

_DENSE = "a uniform sample, thirty times as dense"


def _has_the_tail(measures: Measures, selection: str) -> bool:
    return measures[f"least_tail_{selection}"] > 0.5 and measures[f"most_tail_{selection}"] < 2


def _lead_of_lsq(measures: Measures, selection: str) -> float:
    """Its r less that of inverse weighting."""
    return measures[f"r_{selection}_lsq"] - measures[f"r_{selection}_weighting"]


PEAKS = (
    Claim(
        item="Abstract, Fig. 4e",
        claim="The lognormal filter recovers density peaks even above delta = 1000",
        paper_value="good agreement, up to about delta = 1600",
        rule="in those cells the map has the true density within 20%, on average over four samples "
        "of galaxies",
        holds=lambda m: abs(m["extreme"] - 1) < 0.2 if m["highest"] > 1000 else None,
        measured="{extreme:.2f} of the true density, in peaks of delta = {highest.low:.0f} to "
        "{highest.high:.0f}",
        in_exhibit="{extreme:.2f} of the true density, in peaks of up to delta = {highest:.0f}",
        control="the LSQ filter",
        exhibit="fig04",
        headline=True,
        note="Such peaks are rare, so each box is constrained to form a rich cluster. As the paper "
        "says, the data outweigh the prior there: the counts alone give {extreme_counts:.2f} of "
        "the true density, and the LSQ filter {extreme_lsq:.2f}.",
    ),
    Claim(
        item="Fig. 3, section 5",
        claim="With a Gaussian prior in place of the lognormal, the peaks are strongly suppressed",
        paper_value="large overdensities are dramatically underestimated",
        rule="above delta = 100 the map has under half of the true density",
        holds=lambda m: m["gaussian"] < 0.5,
        measured="{gaussian:.2f} of the true density in cells above delta = 100",
        control="the lognormal filter",
        exhibit="fig03",
        headline=True,
        note="With refield's bound of delta >= -1 the map has {bounded_gaussian:.2f}.",
    ),
    Claim(
        item="Section 1, Fig. 3",
        claim="A Gaussian prior with the Poisson likelihood gives negative densities",
        paper_value="in regions of low density",
        rule="over 1% of the cells have 1 + delta below -0.01",
        holds=lambda m: m["negative"] > 0.01,
        measured="in {negative:.0%} of the cells",
        control="the same prior, bounded",
        exhibit="fig03",
        note="With refield's bound, {bounded_negative:.1%} of the cells are negative.",
    ),
)

FILTERS = (
    Claim(
        item="Abstract, Figs. 4-6",
        claim="The lognormal filter beats inverse weighting and the least-squares Wiener filter",
        paper_value="a higher correlation r with the matter, and a smaller distance from it",
        rule="it has a higher r and a lower D_Euc than both, for all three selections",
        holds=lambda m: m["rival_r_gain"] > 0 and m["rival_d_ratio"] < 1,
        measured="r = {r_uniform:.2f}, {r_soft:.2f} and {r_steep:.2f} from the densest sample to "
        "the sparsest, against the Wiener filter's {r_uniform_lsq:.2f}, {r_soft_lsq:.2f} and "
        "{r_steep_lsq:.2f}; the distance is at most {rival_d_ratio:.2f} of either rival's",
        control="smoothed inverse weighting",
        exhibit="fig05",
        headline=True,
    ),
    Claim(
        item="Abstract, Fig. 9a",
        claim="The lognormal filter can recover the positive tail of the density distribution in "
        "cells of 2 Mpc/h",
        paper_value="down to scales of about 2 Mpc/h",
        rule="for the uniform sample and for w1, the numbers of cells above delta = 1, 10 and 100 "
        "are each within a factor of 2 of the matter's",
        holds=lambda m: _has_the_tail(m, "uniform") and _has_the_tail(m, "soft"),
        measured="at least {least_tail_uniform:.0%} of the true numbers of cells above delta = 1, "
        "10 and 100 for the uniform sample, {least_tail_soft:.0%} for the softer radial selection, "
        "and only {least_tail_steep:.0%} for the steeper",
        control="inverse weighting",
        exhibit="fig09",
        headline=True,
        note="The abstract names no sample. The steeper selection has a row of its own.",
    ),
    Claim(
        item="Fig. 9a, section 5",
        claim="The lognormal filter fails to recover underdense regions below delta = -0.6",
        paper_value="they are smoothed out, and the map has too few such cells",
        rule="for both radial selections the map has fewer such cells than the matter, and there "
        "its ln(1 + delta) follows the matter's with a slope under 0.5",
        holds=lambda m: all(
            m[f"void_{x}"] < m["void_matter"] and m[f"void_slope_{x}"] < 0.5 for x in RADIAL
        ),
        measured="{void_soft:.0%} and {void_steep:.0%} of the cells for the two radial selections, "
        "against a true {void_matter:.0%}; there the maps keep {void_slope_soft:.0%} and "
        "{void_slope_steep:.0%} of the contrast in ln(1 + delta)",
        control=_DENSE,
        exhibit="fig09",
        headline=True,
    ),
    Claim(
        item="Fig. 4f, section 5",
        claim="The LSQ filter underestimates densities above delta = 100",
        paper_value="it fails there, unlike the lognormal filter",
        rule="in those cells it falls short of the truth by over three times the shot noise of "
        "their galaxies, and by more than the lognormal filter does",
        holds=lambda m: 1 - m["high_lsq"] > max(3 * m["high_noise"], 1 - m["high"]),
        measured="{high_lsq:.2f} of the true density, with a shot noise of {high_noise:.2f}; the "
        "lognormal filter has {high:.2f}",
        control="inverse weighting",
        exhibit="fig04",
    ),
    Claim(
        item="Figs. 5a, 6a",
        claim="Inverse weighting overestimates the density where the completeness is low",
        paper_value="at the borders and corners of the box",
        rule="in the farthest fifth of the box, the median ratio to the truth in cells that hold a "
        "galaxy is above 2 for w2, and over twice that for the uniform sample",
        holds=lambda m: m["boost_steep"] > max(2, 2 * m["boost_uniform"]),
        measured="far cells that hold a galaxy have {boost_steep:.0f} times the true density for "
        "w2, and {boost_uniform:.1f} times for the uniform sample",
        control="counts without weights",
        exhibit="fig06",
    ),
    Claim(
        item="Figs. 5c, 6c",
        claim="The LSQ filter smooths more strongly where the completeness is low",
        paper_value="it smooths more strongly there",
        rule="for w2, the share of the weighted counts' rms that it keeps in the farthest fifth of "
        "the box is under 0.8 of that in the nearest",
        holds=lambda m: m["far_kept"] < 0.8 * m["near_kept"],
        measured="it keeps {far_kept:.0%} of the data's rms far away, and {near_kept:.0%} nearby",
        control="no radial selection",
        exhibit="fig06",
    ),
    Claim(
        item="Figs. 5-6",
        claim="The LSQ filter is closer to the matter than inverse weighting is",
        paper_value="a significantly lower D_Euc",
        rule="its D_Euc is at least 10% lower for both radial selections",
        holds=lambda m: all(m[f"d_{x}_lsq"] < 0.9 * m[f"d_{x}_weighting"] for x in RADIAL),
        measured="D_Euc = {d_soft_lsq:.1f} against {d_soft_weighting:.1f} for w1, and "
        "{d_steep_lsq:.1f} against {d_steep_weighting:.1f} for w2",
        control=_DENSE,
        exhibit="fig05",
    ),
    Claim(
        item="Figs. 5-6",
        claim="The LSQ filter has a lower correlation with the matter than inverse weighting",
        paper_value="lower, since the filter smooths the map",
        rule="its r is lower for both radial selections",
        holds=lambda m: all(_lead_of_lsq(m, x) < 0 for x in RADIAL),
        measured="r = {r_soft_lsq:.2f} against {r_soft_weighting:.2f} for w1, and "
        "{r_steep_lsq:.2f} against {r_steep_weighting:.2f} for w2",
        control="the lognormal filter",
        exhibit="fig05",
        cause=Cause(
            "inverse weighting amplifies the shot noise of the far cells, which costs more "
            "correlation than smoothing does. Without a radial selection the two are nearly level, "
            "at r = {r_uniform_lsq:.2f} and {r_uniform_weighting:.2f}",
            shown_by=lambda m: all(
                abs(_lead_of_lsq(m, "uniform")) < _lead_of_lsq(m, x) / 2 for x in RADIAL
            ),
        ),
        note="By the paper's appendix A, no linear filter has a higher r on average than LSQ with "
        "the true spectrum.",
    ),
    Claim(
        item="Figs. 5e, 6e",
        claim="Where the completeness is very low, the lognormal map tends to the mean density",
        paper_value="it favours the mean density, delta = 0",
        rule="for a survey that ends at a quarter of the box's side, the mean delta in the "
        "farthest 2% of the box is within 0.1 of 0",
        holds=lambda m: abs(m["empty_delta"]) < 0.1,
        measured="delta = {empty_delta:.2f} far from any data, and {corner_delta:.2f} in the "
        "corners of the box for w2",
        in_exhibit="delta = {corner_delta:.2f} in the box's corners, which hold a few galaxies",
        control="counts without weights",
        exhibit="fig06",
        cause=Cause(
            "without data, eq. 32 gives delta = exp(mu) - 1, and the mean field mu of eq. 16 is "
            "negative for any spectrum. With mu = 0 we find delta = {empty_delta:.2f}",
            "a mean field of zero",
            refutes=True,
        ),
        note="The paper's sentence before it, that the mean field suppresses the density there, is "
        "right if it means 1 + delta.",
    ),
    Claim(
        item="Figs. 7-8",
        claim="The lognormal filter recovers the matter better on coarser grids",
        paper_value="a clear tendency",
        rule="r rises and D_Euc falls with each coarser grid, for all three selections",
        holds=lambda m: m["coarser_r_gain"] > 0 and m["coarser_d_rise"] < 0,
        measured="from fine to coarse, r = {r_uniform:.2f}, {r_uniform_1:.2f} and "
        "{r_uniform_2:.2f} for the uniform sample, and {r_steep:.2f}, {r_steep_1:.2f} and "
        "{r_steep_2:.2f} for w2",
        control="no more galaxies in a coarse cell than in a fine one",
        exhibit="fig08",
    ),
    Claim(
        item="Fig. 9a",
        claim="Even for the steeper selection, the map recovers the distribution's positive tail",
        paper_value="it is recovered, though the maps deviate more for w2",
        rule="for w2, the numbers of cells above delta = 1, 10 and 100 are each within a factor of "
        "2 of the matter's",
        holds=lambda m: _has_the_tail(m, "steep"),
        measured="{least_tail_steep:.0%} to {most_tail_steep:.0%} of the true numbers of cells "
        "above delta = 1, 10 and 100",
        control="the LSQ filter for w2",
        exhibit="fig09",
        cause=Cause(
            "the selection leaves too few galaxies in such cells. Without it the map has at least "
            "{least_tail_steep:.0%} of the true numbers",
            "no radial selection",
        ),
    ),
    Claim(
        item="Fig. 9a",
        claim="The lognormal prior does not make the unsmoothed maps lognormal",
        paper_value="they have a tail to high densities",
        rule="the skewness of ln(1 + delta) is above 0.5 for both radial selections",
        holds=lambda m: all(m[f"skewness_{x}"] > 0.5 for x in RADIAL),
        measured="ln(1 + delta) has a skewness of {skewness_soft:.2f} for w1 and "
        "{skewness_steep:.2f} for w2; the matter's is {skewness_matter:.2f}",
        control="a draw from the prior",
        exhibit="fig09",
    ),
    Claim(
        item="Section 4.3.3",
        claim="The uniform sample gives nearly the same distribution of densities as w1",
        paper_value="very similar, while w2 deviates more",
        rule="the cumulative distributions of these two maps are closer than those for w1 and w2, "
        "which the paper tells apart",
        holds=lambda m: m["gap_uniform_soft"] < m["gap_soft_steep"],
        measured="the cumulative distributions differ by up to {gap_uniform_soft:.2f}, and those "
        "for w1 and w2 by {gap_soft_steep:.2f}",
        control="the LSQ filter for the uniform sample",
        exhibit="fig09",
        cause=Cause(
            "the uniform sample has more galaxies, so its map is smoothed less. Thinned to the "
            "number of w1, it differs by only {gap_uniform_soft:.2f}",
            "equal numbers of galaxies",
        ),
        note="The paper neither draws this distribution nor says how it compared the two.",
    ),
)

VOLUME = (
    Claim(
        item="Fig. 9i",
        claim="Smoothed over 10 Mpc/h, the matter and the maps are close to lognormal",
        paper_value="the skewness and kurtosis of ln(1 + delta) are small",
        rule="both are within 1 of 0, in the matter and in both maps",
        holds=lambda m: max(m["skewness_10"], m["kurtosis_10"]) < 1,
        measured="a skewness of at most {skewness_10:.2f} in size, and an excess kurtosis of at "
        "most {kurtosis_10:.2f}",
        control="a Gaussian in place of the lognormal",
        exhibit="fig09",
    ),
    Claim(
        item="Fig. 9f, i",
        claim="Skewness and kurtosis are higher when smoothed over 5 Mpc/h than over 10",
        paper_value="higher, from a tail to large densities",
        rule="both are higher in the matter and in both maps",
        holds=lambda m: min(m["skewness_rise"], m["kurtosis_rise"]) > 0,
        measured="the skewness is higher by at least {skewness_rise:.2f}, and the kurtosis by "
        "{kurtosis_rise:.2f}",
        control="lognormal matter",
        exhibit="fig09",
    ),
    Claim(
        item="Fig. 9c, f, i",
        claim="The steeper selection puts more cells near the mean, and so has the higher kurtosis",
        paper_value="k2 is always above k1",
        rule="it is without smoothing, and with 5 and 10 Mpc/h",
        holds=lambda m: all(m[f"k2_less_k1_{sigma}"] > 0 for sigma in (0, 5, 10)),
        measured="k2 - k1 = {k2_less_k1_0:.2f}, {k2_less_k1_5:.2f} and {k2_less_k1_10:.2f}, from "
        "no smoothing to 10 Mpc/h",
        control="ten times the galaxies for w2",
        exhibit="fig09",
    ),
)

DERIVATIONS = (
    Claim(
        item="Appendix A",
        claim="The LSQ filter is the best linear filter under Poisson noise",
        paper_value="it is optimal",
        rule="for w1 its D_Euc is below that with twice or half the noise variance, and below that "
        "of inverse weighting with the best Gaussian smoothing",
        holds=lambda m: m["d_lsq"] < m["d_other_linear"],
        measured="D_Euc = {d_lsq:.3f}, against {d_other_linear:.3f} for the best of three other "
        "linear filters",
        control="noise overstated threefold",
        exhibit="scores",
    ),
    Claim(
        item="Eq. 25",
        claim="The lognormal filter corrects for a known non-linear bias",
        paper_value="derived, but not run",
        rule="for galaxies with a power-law bias, D_Euc is lower than with a bias of 1 assumed",
        holds=lambda m: m["d_known_bias"] < m["d_unit_bias"],
        measured="D_Euc = {d_known_bias:.2f}, against {d_unit_bias:.2f} if the bias is ignored",
        control="bias inverted",
        exhibit="fig02",
        kind="extension",
    ),
    Claim(
        item="Appendix B",
        claim="With additive Gaussian noise, a lognormal prior beats the Wiener filter",
        paper_value="derived, but not run",
        rule="with noise as large as the matter's rms, its D_Euc is lower",
        holds=lambda m: m["d_additive"] < m["d_wiener"],
        measured="D_Euc = {d_additive:.2f}, against the Wiener filter's {d_wiener:.2f}",
        control="smoothed data",
        exhibit="scores",
        kind="extension",
    ),
)

RACE = (
    Claim(
        item="Section 3.1",
        claim="The Newton-Krylov scheme is far cheaper than Newton-Raphson",
        paper_value="the one is very efficient, the other extremely inefficient",
        rule="to an error of 1%, Newton-Raphson needs at least three times the FFTs",
        holds=lambda m: m["raphson"] >= 3 * m["krylov"],
        measured="{krylov:.0f} pairs of FFTs against {raphson:.0f}",
        control="steepest descent",
        exhibit="schemes",
    ),
)
