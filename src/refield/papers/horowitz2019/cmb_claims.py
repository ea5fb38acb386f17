"""What the paper says of the CMB, and of the messenger methods."""

from refield.papers.claims import Claim
from refield.papers.horowitz2019.cmb import PATIENCE
from refield.papers.horowitz2019.density_claims import BELOW_NOISE

MAPS = (
    Claim(
        item="Fig. 8",
        claim="The CMB map is accurate where it is observed",
        paper_value="the reconstruction is quite good",
        rule="the rms residual there is under a tenth of the field's, and "
        f"{BELOW_NOISE} standard errors below the noise",
        holds=lambda m: m["residual"] < 0.1 and m["below_noise"] > BELOW_NOISE,
        measured="the residual is {residual:.1%} of the field's rms, and {of_noise:.2f} of the "
        "noise",
        control="the raw data",
        exhibit="fig08",
    ),
    Claim(
        item="Fig. 8",
        claim="The CMB map recovers some long modes in the hole",
        paper_value="some are clearly recovered",
        rule="it explains over a tenth of the true field's mean square there",
        holds=lambda m: m["explained"] > 0.1,
        measured="it explains {explained:.0%} of the field there, and the exact filter "
        "{best_explained:.0%}",
        control="the hole taken for data",
        exhibit="fig08",
    ),
    Claim(
        item="Fig. 11",
        claim="The red spectrum of the CMB needs more iterations than the density",
        paper_value="more iterations",
        rule="it needs more, on as many pixels",
        holds=lambda m: m["iterations"] > m["blue"],
        measured="it needs {iterations:.0f} against {blue:.0f}",
        control="a white spectrum assumed",
        exhibit="fig11",
        note="Section 3.3 calls that cost not significantly higher, but its text gives no number.",
    ),
    Claim(
        item="Sec. 3, Fig. 12",
        claim="A tolerance of 0.1 in chi^2 suffices for the CMB map where it is observed",
        paper_value="it is suitably similar to the exact map",
        rule="it differs from the converged map there by under a tenth of the noise, which adds "
        "1% to the noise's variance",
        holds=lambda m: m["gap_in_noise"] < 0.1,
        measured="it differs from the exact map by {gap_in_noise:.3f} of the noise",
        control="the raw data",
        exhibit="fig12",
    ),
    Claim(
        item="Fig. 12",
        claim="The hole in the CMB map converges last, and a smaller tolerance recovers more of it",
        paper_value="shown by eye",
        rule="its relative error is over ten times that outside, and at least halves with the "
        "smaller epsilon",
        holds=lambda m: m["hole"] > 10 * m["observed"] and m["tight_hole"] <= m["hole"] / 2,
        measured="the hole is off the exact map by {hole:.0%}, and then by {tight_hole:.1%}",
        control="the hole taken for data",
        exhibit="fig12",
    ),
    Claim(
        item="Fig. 13",
        claim="A tolerance of 0.1 in chi^2 suffices for the power spectrum of the CMB",
        paper_value="the error is under cosmic variance",
        rule="in every band, the map's power is within cosmic variance of the converged map's",
        holds=lambda m: m["power"] < 1,
        measured="the error is at most {power:.2f} of cosmic variance",
        control="the raw data",
        exhibit="fig13",
    ),
    Claim(
        item="Appendix B",
        claim="Without a mask, the CMB map converges much sooner",
        paper_value="much quicker",
        rule="it needs under half the iterations",
        holds=lambda m: m["unmasked"] < m["iterations"] / 2,
        measured="it needs {unmasked:.0f} iterations against {iterations:.0f}",
        control="a periodic sky with the mask",
        exhibit="fig13",
    ),
)


RIVALS = (
    Claim(
        item="Sec. 4",
        claim="L-BFGS needs fewer iterations than the messenger and the dual messenger",
        paper_value="about 5 and 2 times fewer",
        rule="each needs at least 1.5 times as many to reach the chi^2 at which L-BFGS stops",
        holds=lambda m: min(m["messenger"], m["dual"]) >= 1.5 * m["lbfgs"],
        measured="it needs {lbfgs:.0f} against {messenger:.0f} and {dual:.0f}",
        control="steepest descent for L-BFGS",
        exhibit="fig11",
        note="The paper takes the messengers' counts from another study; here the two share one "
        "cooling. To the same chi^2, L-BFGS takes {rescaled:.0f} on "
        "modes scaled by their curvature; refield's preconditioned conjugate gradients take "
        "{default:.0f}. " + f"A rival is given up after {PATIENCE} times the iterations of L-BFGS.",
    ),
)
