"""The paper's claims, grouped by the experiment in `trials` that judges them."""

from refield.papers.claims import Cause, Claim
from refield.papers.kitaura2010.settings import RADIAL

_TOO_MANY = "ten times the mean count"
_EXACT = "the matter in place of the maps"

PEAKS = (
    Claim(
        item="Abstract, Fig. 4e",
        claim="The lognormal filter recovers peaks above delta = 1000",
        paper_value="good agreement, up to about 1600",
        rule="in those cells the map has the true density within 20%, on average over four samples",
        holds=lambda m: abs(m["extreme"] - 1) < 0.2,
        measured="{extreme:.2f} of the truth, in peaks of delta = {highest.low:.0f} to "
        "{highest.high:.0f}",
        control=_TOO_MANY,
        exhibit="fig04",
        headline=True,
        note="Such peaks are rare, so each simulated box is constrained to form a rich cluster.",
    ),
    Claim(
        item="Fig. 3",
        claim="A Gaussian prior with the Poisson likelihood suppresses the peaks strongly",
        paper_value="dramatically underestimated",
        rule="above delta = 100 its map has under half of the true density",
        holds=lambda m: m["gaussian"] < 0.5,
        measured="{gaussian:.2f} of the truth",
        control=_EXACT,
        exhibit="fig03",
        headline=True,
        note="With refield's bound of delta >= -1 it has {bounded_gaussian:.2f}.",
    ),
    Claim(
        item="Section 1, Fig. 3",
        claim="A Gaussian prior with the Poisson likelihood gives negative densities",
        paper_value="in low-density regions",
        rule="over 1% of the cells have 1 + delta below -0.01",
        holds=lambda m: m["negative"] > 0.01,
        measured="{negative:.0%} of the cells",
        control=_EXACT,
        exhibit="fig03",
        note="With refield's bound, {bounded_negative:.1%} do.",
    ),
)

FILTERS = (
    Claim(
        item="Fig. 2b",
        claim="A Poisson sample of the matter traces it without bias",
        paper_value="a slope of 45 degrees",
        rule="the slope of its delta against the matter's is within 10% of 1",
        holds=lambda m: abs(m["sampling_slope"] - 1) < 0.1,
        measured="slope {sampling_slope:.2f}",
        control="biased galaxies",
        exhibit="fig02",
    ),
    Claim(
        item="Abstract, Figs. 4-6",
        claim="The lognormal filter beats inverse weighting and the LSQ filter",
        paper_value="higher r and lower D_Euc",
        rule="it has a higher r and a lower D_Euc than both, for all three selections",
        holds=lambda m: m["rival_r_gain"] > 0 and m["rival_d_ratio"] < 1,
        measured="r against LSQ: {r_uniform:.2f} and {r_uniform_lsq:.2f} (uniform), {r_soft:.2f} "
        "and {r_soft_lsq:.2f} (w1), {r_steep:.2f} and {r_steep_lsq:.2f} (w2); D_Euc at most "
        "{rival_d_ratio:.2f} of a rival's",
        control=_TOO_MANY,
        exhibit="fig05",
        headline=True,
    ),
    Claim(
        item="Fig. 4f, section 5",
        claim="The LSQ filter underestimates densities above delta = 100",
        paper_value="fails there",
        rule="in those cells its map has under 0.8 of the true density",
        holds=lambda m: m["high_lsq"] < 0.8,
        measured="{high_lsq:.2f} of the truth; the lognormal filter has {high:.2f}",
        control=_EXACT,
        exhibit="fig04",
    ),
    Claim(
        item="Figs. 5a, 6a",
        claim="Inverse weighting overestimates the density where the completeness is low",
        paper_value="at the borders and corners",
        rule="in the farthest fifth of the box, the median ratio to the truth in cells that hold a "
        "galaxy is above 2 for w2, and over twice that for the uniform sample",
        holds=lambda m: m["boost_steep"] > max(2, 2 * m["boost_uniform"]),
        measured="{boost_steep:.0f} times the truth for w2, {boost_uniform:.1f} times for the "
        "uniform sample",
        control="counts without weights",
        exhibit="fig06",
    ),
    Claim(
        item="Figs. 5c, 6c",
        claim="The LSQ filter smooths more strongly where the completeness is low",
        paper_value="more strongly",
        rule="for w2, the share of the weighted counts' rms that it keeps in the farthest fifth of "
        "the box is under 0.8 of that in the nearest",
        holds=lambda m: m["far_kept"] < 0.8 * m["near_kept"],
        measured="it keeps {far_kept:.2f} far away, {near_kept:.2f} nearby",
        control="weighted counts in place of LSQ",
        exhibit="fig06",
    ),
    Claim(
        item="Figs. 5-6",
        claim="The LSQ filter has a lower D_Euc than inverse weighting",
        paper_value="significantly lower",
        rule="it is at least 10% lower for both radial selections",
        holds=lambda m: all(m[f"d_{x}_lsq"] < 0.9 * m[f"d_{x}_weighting"] for x in RADIAL),
        measured="{d_soft_lsq:.1f} against {d_soft_weighting:.1f} (w1), {d_steep_lsq:.1f} against "
        "{d_steep_weighting:.1f} (w2)",
        control="LSQ filter of ten times the counts",
        exhibit="fig05",
    ),
    Claim(
        item="Figs. 5-6",
        claim="The LSQ filter has a lower correlation with the matter than inverse weighting",
        paper_value="lower",
        rule="its r is lower for both radial selections",
        holds=lambda m: all(m[f"r_{x}_lsq"] < m[f"r_{x}_weighting"] for x in RADIAL),
        measured="{r_soft_lsq:.2f} against {r_soft_weighting:.2f} (w1), {r_steep_lsq:.2f} against "
        "{r_steep_weighting:.2f} (w2)",
        control="weighted counts shuffled",
        exhibit="fig05",
        note="By the paper's appendix A, no linear filter has a higher r on average than LSQ.",
    ),
    Claim(
        item="Figs. 5e, 6e",
        claim="Where the completeness is very low, the lognormal map tends to the mean density",
        paper_value="delta = 0",
        rule="for w2, the median delta in the farthest 2% of the box is within 0.1 of 0",
        holds=lambda m: abs(m["corner_delta"]) < 0.1,
        measured="median delta {corner_delta:.2f}",
        control=_TOO_MANY,
        exhibit="fig06",
        cause=Cause(
            "without data, eq. 32 gives delta = exp(mu) - 1, and the mean field mu of eq. 16 is "
            "negative. With mu = 0 the median delta is {corner_delta:.2f}",
            "a mean field of zero",
        ),
    ),
    Claim(
        item="Figs. 7-8",
        claim="The lognormal filter recovers the matter better on coarser grids",
        paper_value="a clear tendency",
        rule="r rises and D_Euc falls with each coarser grid, for all three selections",
        holds=lambda m: m["coarser_r_gain"] > 0 and m["coarser_d_rise"] < 0,
        measured="r from fine to coarse: {r_uniform:.2f}, {r_uniform_1:.2f}, {r_uniform_2:.2f} "
        "(uniform); {r_steep:.2f}, {r_steep_1:.2f}, {r_steep_2:.2f} (w2)",
        control="coarsest maps mirrored",
        exhibit="fig08",
    ),
    Claim(
        item="Abstract, Fig. 9a",
        claim="The lognormal maps recover the positive tail of the density in the finest cells",
        paper_value="down to about 2 Mpc/h",
        rule="for both radial selections, the number of cells above delta = 100 is within a factor "
        "of 2 of the matter's",
        holds=lambda m: all(0.5 < m[f"tail_{x}"] < 2 for x in RADIAL),
        measured="{tail_soft:.2f} (w1) and {tail_steep:.2f} (w2) of the matter's number",
        control=_TOO_MANY,
        exhibit="fig09",
        cause=Cause(
            "the selection leaves many such cells without a galaxy, and the maximum then puts them "
            "lower. The map of the uniform sample has {tail_steep:.2f} of the matter's number",
            "no radial selection",
        ),
    ),
    Claim(
        item="Fig. 9a, section 5",
        claim="The lognormal filter fails to recover regions below delta = -0.6",
        paper_value="too few cells; smoothed out",
        rule="for both radial selections the map has fewer such cells than the matter, and there "
        "its ln(1 + delta) follows the matter's with a slope under 0.5",
        holds=lambda m: all(
            m[f"void_{x}"] < m["void_matter"] and m[f"void_slope_{x}"] < 0.5 for x in RADIAL
        ),
        measured="{void_soft:.0%} (w1) and {void_steep:.0%} (w2) of the cells, against "
        "{void_matter:.0%}; slopes {void_slope_soft:.2f} and {void_slope_steep:.2f}",
        control=_EXACT,
        exhibit="fig09",
        headline=True,
    ),
    Claim(
        item="Fig. 9a",
        claim="The lognormal maps have too many cells near the mean density, most of all for w2",
        paper_value="overestimated; more acute for w2",
        rule="the share of cells with ln(1 + delta) within 0.5 of 0 rises from the matter to w1, "
        "and again to w2",
        holds=lambda m: m["middle_matter"] < m["middle_soft"] < m["middle_steep"],
        measured="{middle_matter:.0%} (matter), {middle_soft:.0%} (w1), {middle_steep:.0%} (w2)",
        control=_EXACT,
        exhibit="fig09",
    ),
    Claim(
        item="Fig. 9a",
        claim="The lognormal prior does not make the unsmoothed maps lognormal",
        paper_value="a tail to high densities",
        rule="the skewness of ln(1 + delta) is above 0.5 for both radial selections",
        holds=lambda m: all(m[f"skewness_{x}"] > 0.5 for x in RADIAL),
        measured="skewness {skewness_soft:.2f} (w1) and {skewness_steep:.2f} (w2); the matter has "
        "{skewness_matter:.2f}",
        control="a draw from the prior in place of the maps",
        exhibit="fig09",
    ),
    Claim(
        item="Section 4.3.3",
        claim="The uniform sample gives nearly the same distribution of densities as w1",
        paper_value="very similar",
        rule="its cumulative distribution is nearer to that of the w1 map than to the matter's",
        holds=lambda m: m["gap_soft"] < m["gap_matter"],
        measured="largest gap {gap_soft:.2f} to w1, {gap_matter:.2f} to the matter",
        control=_EXACT,
        exhibit="fig09",
    ),
)

VOLUME = (
    Claim(
        item="Fig. 9i",
        claim="Smoothed over 10 Mpc/h, the matter and the maps are close to lognormal",
        paper_value="small skewness and kurtosis",
        rule="for ln(1 + delta) both are within 1 of 0, in the matter and in both maps",
        holds=lambda m: max(m["skewness_10"], m["kurtosis_10"]) < 1,
        measured="skewness up to {skewness_10:.2f} and excess kurtosis up to {kurtosis_10:.2f} in "
        "size",
        control="moments of delta, not of its logarithm",
        exhibit="fig09",
    ),
    Claim(
        item="Fig. 9f, i",
        claim="Skewness and kurtosis are higher when smoothed over 5 Mpc/h than over 10",
        paper_value="higher",
        rule="both are higher in the matter and in both maps",
        holds=lambda m: min(m["skewness_rise"], m["kurtosis_rise"]) > 0,
        measured="higher by at least {skewness_rise:.2f} and {kurtosis_rise:.2f}",
        control="smoothings swapped",
        exhibit="fig09",
    ),
    Claim(
        item="Fig. 9c, f, i",
        claim="The steeper selection always gives the higher kurtosis",
        paper_value="k2 always above k1",
        rule="it does without smoothing, and with 5 and 10 Mpc/h",
        holds=lambda m: all(m[f"k2_less_k1_{sigma}"] > 0 for sigma in (0, 5, 10)),
        measured="k2 - k1 = {k2_less_k1_0:.2f}, {k2_less_k1_5:.2f} and {k2_less_k1_10:.2f}",
        control="selections swapped",
        exhibit="fig09",
    ),
)

DERIVATIONS = (
    Claim(
        item="Appendix A",
        claim="The LSQ filter is the best linear filter under Poisson noise",
        paper_value="optimal",
        rule="for w1 its D_Euc is below that with twice or half the noise variance, and below that "
        "of inverse weighting",
        holds=lambda m: m["d_lsq"] < m["d_other_linear"],
        measured="D_Euc {d_lsq:.3f} against {d_other_linear:.3f} for the best of those",
        control="noise overstated tenfold",
        exhibit="scores",
    ),
    Claim(
        item="Eq. 25",
        claim="The lognormal filter corrects for a known non-linear bias",
        paper_value="derived, not run",
        rule="for galaxies with a power-law bias, D_Euc is lower than with a bias of 1 assumed",
        holds=lambda m: m["d_known_bias"] < m["d_unit_bias"],
        measured="D_Euc {d_known_bias:.2f} against {d_unit_bias:.2f}",
        control="bias inverted",
        exhibit="fig02",
        kind="extension",
    ),
    Claim(
        item="Appendix B",
        claim="With additive Gaussian noise, a lognormal prior beats the Wiener filter",
        paper_value="derived, not run",
        rule="with noise as large as the matter's rms, its D_Euc is lower",
        holds=lambda m: m["d_additive"] < m["d_wiener"],
        measured="D_Euc {d_additive:.2f} against {d_wiener:.2f}",
        control="noise overstated tenfold",
        exhibit="scores",
        kind="extension",
    ),
)

RACE = (
    Claim(
        item="Section 3.1",
        claim="The Newton-Krylov scheme is far cheaper than Newton-Raphson",
        paper_value="very efficient, against extremely inefficient",
        rule="to an error of 1%, Newton-Raphson needs at least three times the FFTs",
        holds=lambda m: m["raphson"] >= 3 * m["krylov"],
        measured="{krylov:.0f} pairs of FFTs against {raphson:.0f}",
        control="a hundredth of the Krylov step",
        exhibit="schemes",
        headline=True,
    ),
)
