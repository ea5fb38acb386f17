"""What the paper says of the density field, of its optimiser, and of direct inversion."""

from typing import Any

from refield.papers.claims import Cause, Claim
from refield.papers.horowitz2019.survey import LOW_NOISE

#: A map must be closer to the truth than the noise is, by this many standard errors.
BELOW_NOISE = 3
# Three standard errors, of the data and of one simulation that scatters as much.
_MOST_OFFSET = 3 * 2**0.5
#: For each claim that band powers are recovered. The errors that judge it are not its own.
RECOVERED: dict[str, Any] = {
    "paper_value": "agreement by eye",
    "rule": "after one pass from the scrambled fiducial, the median band is within two optimal "
    f"errors of the input spectrum, and the bands' weighted mean within {_MOST_OFFSET:.1f}",
    "holds": lambda m: m["pull"] < 2 and m["offset_pull"] < _MOST_OFFSET,
    "measured": "the median band is off by {gap:.0%}, or {pull:.1f} sigma, and the overall "
    "amplitude by {offset:.1%}",
}

MAPS = (
    Claim(
        item="Fig. 1",
        claim="The density map is accurate where the noise is low",
        paper_value="agreement by eye",
        rule=f"where the noise is under {LOW_NOISE} of the field's rms, the residual is under 1/3 "
        f"of that rms, and {BELOW_NOISE} standard errors below the noise",
        holds=lambda m: m["residual"] < 1 / 3 and m["below_noise"] > BELOW_NOISE,
        measured="the residual is {residual:.2f} of the field's rms, and {of_noise:.2f} of the "
        "noise",
        control="the raw data",
        exhibit="fig01",
    ),
    Claim(
        item="Fig. 1",
        claim="The density map recovers structure just inside the mask",
        paper_value="the larger scales are recovered",
        rule="in the quieter half, the map explains over a quarter of the variance in masked "
        "pixels that touch observed ones",
        holds=lambda m: m["border"] > 0.25,
        measured="it explains {border:.0%} of the variance there",
        control="the mask ignored",
        exhibit="fig01",
        note="The strip is one pixel wide, so the share grows as the pixels shrink.",
    ),
    Claim(
        item="Fig. 1",
        claim="Small holes in the density map are filled with little error",
        paper_value="a very low residual",
        rule="in the quieter half, the rms residual in holes of up to 0.04% of the map is under "
        "half of the field's",
        holds=lambda m: m["holes"] < 0.5,
        measured="the residual is {holes:.2f} of the field's rms",
        control="the mask ignored",
        exhibit="fig01",
        cause=Cause(
            "The spectrum of eq. 3.1 has much of its variance on scales smaller than a hole. Even "
            "the exact Wiener filter, which is optimal, leaves a residual of over a half",
            run="the converged map",
            shown_by=lambda m: m["holes"] >= 0.5,
        ),
    ),
    Claim(
        item="Fig. 2",
        claim="Uncorrected, the density map lacks much of the small-scale power",
        paper_value="a substantial loss",
        rule="the median of the upper half of the bands keeps under 75% of its power",
        holds=lambda m: m["kept"] < 0.75,
        measured="it keeps {kept:.0%} of that power",
        control="the raw data",
        exhibit="fig02",
    ),
    Claim(
        item="Sec. 2.2",
        claim="The starting point hardly changes the number of L-BFGS iterations",
        paper_value="no noticeable effect",
        rule="from a random field, the count is within a factor of 1.5 of that from zero",
        holds=lambda m: 1 / 1.5 < m["restarted"] < 1.5,
        measured="a random start takes {restarted:.2f} times as many as a start from zero",
        control="a start a thousand times too strong",
        exhibit="fig11",
    ),
    Claim(
        item="Sec. 4",
        claim="Conjugate gradients perform about as well as L-BFGS",
        paper_value="no large change",
        rule="they reach the chi^2 at which L-BFGS stops within a factor of 2 of its iterations",
        holds=lambda m: 0.5 < m["rival"] < 2,
        measured="they take {rival:.2f} times the {iterations:.0f} iterations of L-BFGS",
        control="steepest descent as the rival",
        exhibit="fig11",
        note="With refield's preconditioner they reach a map error of 1e-4 in {default:.0f}.",
    ),
)

GROWTH = (
    Claim(
        item="Fig. 3",
        claim="The iterations grow with the map, but only by a factor of a few",
        paper_value="a factor of a few, from 64^2 to 1024^2",
        rule="scaled as a power law to a 16 times wider map, the factor is above 1 and at most 5",
        holds=lambda m: 1 < m["factor"] <= 5,
        measured="{first:.0f} at {low:.0f}^2 and {last:.0f} at {high:.0f}^2: a factor of "
        "{factor:.1f} over the paper's range",
        control="a rule that loosens as the map grows",
        exhibit="fig03",
    ),
)

SPECTRA = (
    Claim(
        item="Fig. 2, Sec. 2.3",
        claim="Band powers from the filtered map recover the spectrum, despite mask and noise",
        exhibit="fig02",
        control="the map's power over the observed share",
        headline=True,
        note="The true spectrum as the fiducial would move the median band by {from_best:.2f} "
        "sigma, and the worst by {furthest:.1f}.",
        **RECOVERED,
    ),
    Claim(
        item="Sec. 3.1",
        claim="The Fisher matrix peaks on its diagonal and falls steadily away from it",
        paper_value="a monotonic fall",
        rule="scaled to a unit diagonal, its mean falls from each diagonal to the next, for bands "
        "up to half their range apart",
        holds=lambda m: m["rises"] == 0,
        measured="neighbouring bands couple by {neighbours:.2f}, and the coupling rises "
        "{rises:.0f} times on the way out",
        control="a mask of stripes",
        exhibit="fig02",
    ),
    Claim(
        item="Sec. 3.1",
        claim="A few rows of the Fisher matrix suffice, and the others can be interpolated",
        paper_value="a small number of rows",
        rule="interpolation moves the median band by under one optimal error",
        holds=lambda m: m["shift"] < 1,
        measured="with {rows:.0f} rows of {bands:.0f}, the median band moves by {shift:.2f} sigma",
        control="the diagonal of the Fisher matrix alone",
        exhibit="fig02",
        kind="extension",
    ),
)

NOISE_DOMINATED = (
    Claim(
        item="Fig. 7",
        claim="Under strong noise the map's power is suppressed on all scales",
        paper_value="it is significantly suppressed",
        rule="on average over several fields, no band keeps 75% of its power",
        holds=lambda m: m["most_kept"] < 0.75,
        measured="the bands keep from {least_kept:.0%} to {most_kept:.0%} of their power",
        control="the raw data",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="Under strong noise the corrected band powers still recover the spectrum",
        control="no noise bias subtracted",
        exhibit="fig07",
        **RECOVERED,
    ),
)

DIRECT_MAPS = (
    Claim(
        item="Fig. 5",
        claim="Outside the mask, the L-BFGS map matches direct inversion to 1e-4",
        paper_value="within 1e-4",
        rule="in the median pixel, the density contrasts differ by under 1e-4",
        holds=lambda m: m["observed"] < 1e-4,
        measured="the density contrasts differ by {observed:.1e} in the median pixel, and by "
        "{observed_rms:.1e} rms",
        control="the raw data where there are any",
        exhibit="fig05",
        cause=Cause(
            "The solve stops too early. With a hundredth of epsilon, they differ by {observed:.1e}",
            run="a hundredth of epsilon",
        ),
        note="The paper gives no unit. We take the density contrast, as the authors' code does.",
    ),
    Claim(
        item="Fig. 5",
        claim="The L-BFGS map is further from direct inversion under the mask than outside it",
        paper_value="a slightly larger difference",
        rule="the median difference is larger there",
        holds=lambda m: m["masked"] > m["observed"],
        measured="it differs by {masked:.1e} under the mask, and by {observed:.1e} outside",
        control="the raw data where there are any",
        exhibit="fig05",
    ),
    Claim(
        item="Abstract, Sec. 3.2",
        claim="As its tolerance falls, the L-BFGS map tends to the exact Wiener filter",
        paper_value="it approaches it asymptotically",
        rule="the rms difference at least halves with each of three factors of 100 in epsilon",
        holds=lambda m: m["least_gain"] >= 2,
        measured="the rms difference in density contrast falls from {loose:.1e} to {tight:.1e}",
        control="the mask ignored",
        exhibit="fig05",
        headline=True,
    ),
    Claim(
        item="Abstract",
        claim="The L-BFGS map costs a fraction of direct inversion",
        paper_value="a fraction of the cost",
        rule="it takes under a tenth of the arithmetic of one Cholesky factorisation",
        holds=lambda m: m["cost"] < 0.1,
        measured="it takes {cost:.2%} of the arithmetic",
        control="BFGS with dense matrices",
        note="The products with the curvature are counted. The operations of each, and those of "
        "the factorisation, come from formulae.",
        exhibit="fig04",
        headline=True,
    ),
)

DIRECT_SPECTRA = (
    Claim(
        item="Fig. 6, eq. A.4",
        claim="With a bias from noise alone, every band is within one sigma of direct inversion",
        paper_value="all are within one sigma",
        rule="with the true spectrum as the fiducial, no band is one error apart",
        holds=lambda m: m["worst"] < 1,
        measured="the {bands:.0f} bands differ by {apart:.2f} sigma rms, and the worst by "
        "{worst:.1f}",
        control="no noise bias subtracted",
        exhibit="fig06",
        note="This is the form of the bias in the authors' code.",
    ),
    Claim(
        item="Fig. 6, eq. 2.23",
        claim="With a bias from signal plus noise, every band is within one sigma of direct "
        "inversion",
        paper_value="all are within one sigma",
        rule="with the true spectrum as the fiducial, no band is one error apart",
        holds=lambda m: m["worst_with_signal"] < 1,
        measured="the {bands:.0f} bands differ by {apart_with_signal:.2f} sigma rms, and the worst "
        "by {worst_with_signal:.1f}",
        control="no noise bias subtracted",
        exhibit="fig06",
        cause=Cause(
            "One simulation of signal plus noise scatters as much as the data do. With "
            "{realisations:.0f}, the worst band differs by {worst_with_signal:.2f} sigma",
            run="many simulations",
        ),
        note="The authors' code does not use this form of the bias.",
    ),
    Claim(
        item="Fig. 6",
        claim="The errors of the band powers match those from direct inversion",
        paper_value="they are visually identical",
        rule="with the true spectrum as the fiducial, those of the median band differ by under 20%",
        holds=lambda m: m["errors"] < 0.2,
        measured="they differ by {errors:.0%} in the median band",
        control="errors from the number of modes",
        exhibit="fig06",
    ),
)

SIMULATIONS = (
    Claim(
        item="Abstract, eq. 2.6",
        claim="The simulated Fisher matrix gives the covariance of the band powers",
        paper_value="its inverse is their covariance",
        rule="with the true spectrum as the fiducial, the band powers of many skies scatter about "
        "their mean by the stated errors, to within 20%",
        holds=lambda m: abs(m["scatter"] - 1) < 0.2,
        measured="over {realisations:.0f} skies they scatter by {scatter:.2f} times the stated "
        "errors, if the fiducial spectrum is right",
        control="errors at the scrambled fiducial",
        exhibit="fig06",
        headline=True,
        note="About the input spectrum they scatter by {about_truth:.2f} times the errors, which "
        "leave out the noise of the simulations. Eq. 2.5 takes the matrix at the best fit, and "
        "that matters: at the scrambled fiducial of section 2.3, the scatter is {scrambled:.1f} "
        "times the errors.",
    ),
    Claim(
        item="Sec. 3.2, eq. A.4",
        claim="One simulation of the noise gives its bias well enough for a spectrum within 1%",
        paper_value="more simulations change the overall spectrum by under 1%",
        rule="one simulation in place of many shifts the overall amplitude by under 1%, rms",
        holds=lambda m: m["overall"] < 0.01,
        measured="more change the overall amplitude by {overall:.2%}, and a typical band by "
        "{band:.1%}",
        control="no noise bias subtracted",
        exhibit="fig06",
        headline=True,
        note="As in the authors' code, the simulation has no signal, and its white noise is "
        "scaled to the mean power in each band. We read the paper's overall spectrum as its "
        "amplitude: single bands move by more.",
    ),
    Claim(
        item="Sec. 3.2, eq. 2.23",
        claim="One simulation of signal plus noise gives the bias well enough for a spectrum "
        "within 1%",
        paper_value="more simulations change the overall spectrum by under 1%",
        rule="one simulation in place of many shifts the overall amplitude by under 1%, rms",
        holds=lambda m: m["overall_with_signal"] < 0.01,
        measured="more change the overall amplitude by {overall_with_signal:.1%}, and a typical "
        "band by {band_with_signal:.0%}",
        control="no noise bias subtracted",
        exhibit="fig06",
        cause=Cause(
            "A simulation with signal has the sample variance of the data, so it shifts the "
            "amplitude by {overall_in_errors_with_signal:.1f} times its statistical error",
            shown_by=lambda m: 0.5 < m["overall_in_errors_with_signal"] < 2,
        ),
        note="The authors' code does not use this form of the bias.",
    ),
)
