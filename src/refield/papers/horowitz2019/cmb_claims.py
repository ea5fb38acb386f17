"""What the paper says of the CMB, and of the messenger methods."""

from refield.papers.claims import Cause, Claim, Measures
from refield.papers.horowitz2019.cmb import PATIENCE

MAPS = (
    Claim(
        item="Fig. 8",
        claim="The CMB map is accurate where it is observed",
        paper_value="quite good",
        rule="the rms residual there is under a tenth of the field's",
        holds=lambda m: m["residual"] < 0.1,
        measured="a residual of {residual:.1%} of the field",
        control="a thousand times the noise assumed",
        exhibit="fig08",
    ),
    Claim(
        item="Fig. 8",
        claim="The CMB map recovers some long modes in the hole",
        paper_value="clear",
        rule="it explains over a tenth of the true field's mean square there",
        holds=lambda m: m["explained"] > 0.1,
        measured="it explains {explained:.0%}",
        control="the hole taken for data",
        exhibit="fig08",
    ),
    Claim(
        item="Fig. 11",
        claim="The red spectrum of the CMB needs more iterations than the density",
        paper_value="more",
        rule="it needs more, on as many pixels",
        holds=lambda m: m["iterations"] > m["blue"],
        measured="{iterations:.0f} against {blue:.0f}",
        control="a white spectrum assumed",
        exhibit="fig11",
    ),
    Claim(
        item="Sec. 3.3",
        claim="The CMB map costs little more than the density map",
        paper_value="not significantly higher",
        rule="on as many pixels, it needs under twice the iterations",
        holds=lambda m: m["iterations"] < 2 * m["blue"],
        measured="{iterations:.0f} against {blue:.0f}",
        control="the smaller epsilon for the CMB alone",
        exhibit="fig11",
        cause=Cause(
            "The range of the CMB's spectrum slows L-BFGS. Under a white prior, the same data take "
            "{iterations:.0f} iterations",
            run="a white spectrum assumed",
        ),
    ),
    Claim(
        item="Sec. 3, Fig. 12",
        claim="epsilon = 0.1 suffices for the CMB map where it is observed",
        paper_value="suitably similar to the exact one",
        rule="it is within 1% of the converged map there",
        holds=lambda m: m["seen"] < 0.01,
        measured="off by {seen:.1e}",
        control="a thousand times the noise assumed",
        exhibit="fig12",
    ),
    Claim(
        item="Fig. 12",
        claim="The hole in the CMB map converges last, and a smaller epsilon recovers more of it",
        paper_value="by eye",
        rule="its relative error is over ten times that outside, and at least halves with the "
        "smaller epsilon",
        holds=lambda m: m["hole"] > 10 * m["seen"] and m["tight_hole"] <= m["hole"] / 2,
        measured="off by {hole:.0%}, and then by {tight_hole:.1%}",
        control="the hole taken for data",
        exhibit="fig12",
    ),
    Claim(
        item="Fig. 13",
        claim="epsilon = 0.1 suffices for the power spectrum of the CMB",
        paper_value="an error under cosmic variance",
        rule="in every band, the map's power is off by less than cosmic variance",
        holds=lambda m: m["power"] < 1,
        measured="at most {power:.2f} of cosmic variance",
        control="a thousand times the noise assumed",
        exhibit="fig13",
    ),
    Claim(
        item="Appendix B",
        claim="Without a mask, the CMB map converges much sooner",
        paper_value="much quicker",
        rule="it needs under half the iterations",
        holds=lambda m: m["unmasked"] < m["iterations"] / 2,
        measured="{unmasked:.0f} against {iterations:.0f}",
        control="the mask left in",
        exhibit="fig13",
    ),
)


def _dual_is_faster(m: Measures) -> bool | None:
    both_given_up = min(m["messenger"], m["dual"]) > PATIENCE * m["lbfgs"]
    return None if both_given_up else m["messenger"] >= 1.5 * m["dual"]


RIVALS = (
    Claim(
        item="Sec. 4",
        claim="L-BFGS needs fewer iterations than the messenger and the dual messenger",
        paper_value="about 5 and 2 times fewer",
        rule="each needs at least 1.5 times as many to reach the chi^2 at which L-BFGS stops",
        holds=lambda m: min(m["messenger"], m["dual"]) >= 1.5 * m["lbfgs"],
        measured="{lbfgs:.0f} against {messenger:.0f} and {dual:.0f}",
        control="steepest descent for L-BFGS",
        exhibit="fig11",
        headline=True,
        note="To the same chi^2, L-BFGS takes {white:.0f} on white modes and {rescaled:.0f} on "
        "modes scaled by their curvature; refield's preconditioned conjugate gradients take "
        "{default:.0f}. " + f"A rival is given up after {PATIENCE} times the iterations of L-BFGS.",
    ),
    Claim(
        item="Sec. 4",
        claim="The dual messenger is clearly the faster of the two messengers",
        paper_value="by about 5 to 2",
        rule="to that chi^2, the messenger needs at least 1.5 times the iterations of the dual",
        holds=_dual_is_faster,
        measured="{messenger:.0f} against {dual:.0f}",
        control="the dual without cooling",
        exhibit="fig11",
        note="The paper takes both counts from another study. Here the two share one cooling.",
    ),
)
