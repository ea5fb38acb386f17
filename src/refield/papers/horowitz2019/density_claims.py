"""What the paper says of the density field, of its optimiser, and of direct inversion."""

from typing import Any

from refield.papers.claims import Cause, Claim
from refield.papers.horowitz2019.survey import LOW_NOISE

#: For each claim that band powers are recovered. The errors that judge it are not its own.
RECOVERED: dict[str, Any] = {
    "paper_value": "by eye",
    "rule": "after one pass from the scrambled fiducial, the median band is within two optimal "
    "errors of the input spectrum, above or below",
    "holds": lambda m: m["pull"] < 2,
    "measured": "the median band is off by {gap:.0%}, or {pull:.1f} optimal errors",
    "control": "no noise bias subtracted",
}
#: For each claim that a map is accurate where the noise is low.
ACCURATE: dict[str, Any] = {
    "paper_value": "by eye",
    "rule": f"where the noise is under {LOW_NOISE} of the field's rms, the residual is under 1/3",
    "holds": lambda m: m["quiet"] < 1 / 3,
    "measured": "a residual of {quiet:.2f} of the field",
    "control": "shuffled data",
}

MAPS = (
    Claim(
        item="Fig. 1",
        claim="The density map is accurate where the noise is low",
        exhibit="fig01",
        **ACCURATE,
    ),
    Claim(
        item="Fig. 1",
        claim="The density map recovers structure just inside the mask",
        paper_value="the larger scales",
        rule="in the quieter half, map and truth correlate above 0.5 in masked pixels that touch "
        "observed ones",
        holds=lambda m: m["border"] > 0.5,
        measured="a correlation of {border:.2f}",
        control="shuffled data",
        exhibit="fig01",
    ),
    Claim(
        item="Fig. 1",
        claim="Small holes in the density map are filled with little error",
        paper_value="very low",
        rule="in the quieter half, the rms residual in holes of up to 0.2% of the map is under "
        "half of the field's",
        holds=lambda m: m["holes"] < 0.5,
        measured="a residual of {holes:.2f} of the field",
        control="shuffled data",
        exhibit="fig01",
        cause=Cause(
            "Eq. 3.1 leaves much variance on the scale of a hole: even the converged Wiener "
            "filter, which is optimal, has a residual of {holes:.2f}",
            run="the converged map",
            shown_by=lambda m: m["holes"] >= 0.5,
        ),
    ),
    Claim(
        item="Fig. 2",
        claim="Uncorrected, the density map lacks much of the small-scale power",
        paper_value="substantial",
        rule="the median of the upper half of the bands keeps under 75% of its power",
        holds=lambda m: m["kept"] < 0.75,
        measured="it keeps {kept:.0%}",
        control="the data left unfiltered",
        exhibit="fig02",
    ),
    Claim(
        item="Sec. 2.2",
        claim="The starting point hardly changes the number of L-BFGS iterations",
        paper_value="no noticeable effect",
        rule="from a random field, the count is within a factor of 1.5 of that from zero",
        holds=lambda m: 1 / 1.5 < m["restarted"] < 1.5,
        measured="{restarted:.2f} times as many",
        control="a start at the solution",
        exhibit="fig11",
    ),
    Claim(
        item="Sec. 4",
        claim="Conjugate gradients perform about as well as L-BFGS",
        paper_value="no large change",
        rule="they reach the chi^2 at which L-BFGS stops within a factor of 2 of its iterations",
        holds=lambda m: 0.5 < m["rival"] < 2,
        measured="{rival:.2f} times the {iterations:.0f} iterations of L-BFGS",
        control="steepest descent as the rival",
        exhibit="fig11",
        note="With refield's preconditioner they reach a map error of 1e-4 in {default:.0f}.",
    ),
)

GROWTH = (
    Claim(
        item="Fig. 3",
        claim="The iterations grow with the map, but only by a factor of a few",
        paper_value="a few, from 64^2 to 1024^2",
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
        item="Fig. 2",
        claim="The corrected band powers recover the density's spectrum",
        exhibit="fig02",
        headline=True,
        **RECOVERED,
    ),
    Claim(
        item="Abstract, eq. 2.6",
        claim="The inverse of the simulated Fisher matrix is the covariance of the band powers",
        paper_value="stated",
        rule="with it, chi^2 against the input spectrum is in neither 1% tail",
        holds=lambda m: 0.01 < m["chance"] < 0.99,
        measured="chi^2 = {chi2:.0f} for {bands:.0f} bands",
        control="ten times the right covariance",
        exhibit="fig02",
        cause=Cause(
            "The errors scale with the fiducial, which is too low, and leave out the noise of the "
            "one simulation. Without these two faults, chi^2 = {chi2:.1f}",
            run="the true fiducial, and twice the covariance",
        ),
        note="From a smooth fiducial that is as low, refield's estimator gives chi^2 = "
        "{settled_chi2:.1f} after {passes:.0f} passes.",
    ),
    Claim(
        item="Sec. 3.1",
        claim="A few rows of the Fisher matrix suffice, and the others can be interpolated",
        paper_value="a small number",
        rule="interpolation moves the median band by under one optimal error",
        holds=lambda m: m["shift"] < 1,
        measured="{rows:.0f} rows of {bands:.0f} move it by {shift:.2f} errors",
        control="a tenth of the Fisher matrix",
        exhibit="fig02",
        kind="extension",
    ),
)

NOISE_DOMINATED = (
    Claim(
        item="Fig. 7",
        claim="Under strong noise the map's power is suppressed on all scales",
        paper_value="significantly",
        rule="on average over several fields, no band keeps 75% of its power",
        holds=lambda m: m["most_kept"] < 0.75,
        measured="the bands keep from {least_kept:.0%} to {most_kept:.0%}",
        control="the data left unfiltered",
        exhibit="fig07",
    ),
    Claim(
        item="Fig. 7",
        claim="Under strong noise the corrected band powers still recover the spectrum",
        exhibit="fig07",
        **RECOVERED,
    ),
)

DIRECT_MAPS = (
    Claim(
        item="Fig. 5",
        claim="Outside the mask, the L-BFGS map matches direct inversion to 1e-4",
        paper_value="within 1e-4",
        rule="the rms difference is under 1e-4 of the field's standard deviation",
        holds=lambda m: m["seen"] < 1e-4,
        measured="{seen:.1e}",
        control="the mask ignored",
        exhibit="fig05",
        cause=Cause(
            "epsilon = 0.1 stops too early. With a millionth of it, the difference is {seen:.1e}",
            run="a millionth of epsilon",
        ),
    ),
    Claim(
        item="Fig. 5",
        claim="The L-BFGS map is further from direct inversion under the mask than outside it",
        paper_value="slightly larger",
        rule="the rms difference is larger there",
        holds=lambda m: m["hidden"] > m["seen"],
        measured="{hidden:.1e} against {seen:.1e}",
        control="the data left unfiltered",
        exhibit="fig05",
    ),
    Claim(
        item="Sec. 3.2",
        claim="As epsilon falls, the L-BFGS map tends to the Wiener filter of direct inversion",
        paper_value="asymptotically",
        rule="the rms difference at least halves with each of three factors of 100 in epsilon",
        holds=lambda m: m["least_gain"] >= 2,
        measured="from {loose:.1e} to {tight:.1e}",
        control="twice the noise assumed",
        exhibit="fig05",
        headline=True,
    ),
    Claim(
        item="Abstract",
        claim="The L-BFGS map costs a fraction of direct inversion",
        paper_value="a fraction",
        rule="it takes under a tenth of the arithmetic of one Cholesky factorisation",
        holds=lambda m: m["cost"] < 0.1,
        measured="{cost:.1%} of the operations",
        control="steepest descent to an error of 1e-8",
        exhibit="fig04",
    ),
)

DIRECT_SPECTRA = (
    Claim(
        item="Fig. 6",
        claim="Every band power is within one sigma of that from direct inversion",
        paper_value="all within one sigma",
        rule="at the same fiducial, no band is one optimal error apart",
        holds=lambda m: m["worst"] < 1,
        measured="up to {worst:.1f} sigma apart",
        control="no noise bias subtracted",
        exhibit="fig06",
        cause=Cause(
            "One simulation scatters as much as the data do. With {realisations:.0f}, the bands "
            "are at most {worst:.2f} sigma apart",
            run="many simulations",
        ),
    ),
    Claim(
        item="Fig. 6",
        claim="The errors of the band powers match those from direct inversion",
        paper_value="visually identical",
        rule="at the same fiducial, those of the median band differ by under 20%",
        holds=lambda m: m["errors"] < 0.2,
        measured="they differ by {errors:.0%}",
        control="ten times the Fisher matrix",
        exhibit="fig06",
    ),
    Claim(
        item="Sec. 3.2",
        claim="One simulation gives the noise bias well enough for band powers within 1%",
        paper_value="more change them by under 1%",
        rule="more simulations change the median band by under 1%",
        holds=lambda m: m["change"] < 0.01,
        measured="{realisations:.0f} change it by {change:.0%}",
        control="no noise bias subtracted",
        exhibit="fig06",
        headline=True,
        cause=Cause(
            "The bias of one simulation has the sample variance of a map, so it moves the bands "
            "by {change_in_errors:.1f} of their errors, rms",
            shown_by=lambda m: 0.4 < m["change_in_errors"] < 2.5,
        ),
    ),
    Claim(
        item="Sec. 2.3",
        claim="One pass from a fiducial scaled at random by 0.01 to 1 gives accurate band powers",
        paper_value="sufficient",
        rule="by dense algebra, the median band is within one error of the estimate from the true "
        "fiducial",
        holds=lambda m: m["from_best"] < 1,
        measured="{from_best:.2f} errors apart, and the worst band {furthest:.1f}",
        control="no noise bias subtracted",
        exhibit="fig06",
    ),
    Claim(
        item="Sec. 3.1",
        claim="The Fisher matrix peaks on its diagonal and falls steadily away from it",
        paper_value="monotonic",
        rule="scaled to a unit diagonal, its mean falls from each diagonal to the next",
        holds=lambda m: m["rises"] == 0,
        measured="neighbouring bands couple by {neighbours:.2f}; it rises {rises:.0f} times",
        control="its rows in reverse order",
        exhibit="fig06",
    ),
)
