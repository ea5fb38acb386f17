"""What the paper says of cosmic shear."""

from typing import Any

from refield.papers.claims import Claim
from refield.papers.horowitz2019.density_claims import RECOVERED
from refield.papers.horowitz2019.survey import LOW_NOISE

_ACCURATE: dict[str, Any] = {
    "paper_value": "agreement by eye",
    "rule": f"where the noise is under {LOW_NOISE} of the field's rms, the residual is under 1/3",
    "holds": lambda m: m["residual"] < 1 / 3,
    "measured": "the residual is {residual:.2f} of the field's rms",
    "control": "Kaiser-Squires",
}

E_ALONE = (
    Claim(
        item="Fig. 9",
        claim="The map from shear is accurate where the noise is low",
        exhibit="fig09",
        **_ACCURATE,
    ),
    Claim(
        item="Sec. 3.4",
        claim="The Wiener map handles a mask and uneven noise better than Kaiser-Squires",
        paper_value="Kaiser-Squires cannot weigh down noisy or masked regions",
        rule="where observed, its rms error is a tenth below that of Kaiser-Squires with the "
        "best Gaussian smoothing",
        holds=lambda m: m["error"] < 0.9 * m["direct"],
        measured="its error is {error:.2f} of the field's rms, against {direct:.2f}",
        control="a filter for even noise and no mask",
        exhibit="fig09",
        kind="extension",
    ),
    Claim(
        item="Fig. 10",
        claim="The corrected band powers recover the shear's spectrum",
        control="the map's power over the observed share",
        exhibit="fig10",
        **RECOVERED,
    ),
)

JOINT_MAPS = (
    Claim(
        item="Fig. 14",
        claim="Fitted together with B, the map of E is accurate where the noise is low",
        exhibit="fig14",
        note="L-BFGS takes {iterations:.0f} iterations with a unit each for E and B, as here, and "
        "{common:.0f} with one for both.",
        **_ACCURATE,
    ),
    Claim(
        item="Figs. 14, 16",
        claim="The reconstructed B map has more power than the true B",
        paper_value="an over-abundance",
        rule="it has more in the median band",
        holds=lambda m: m["excess"] > 1,
        measured="it has {excess:.1e} of the true power",
        control="B as strong as E",
        exhibit="fig16",
        note="The paper does not say what power of B its filter assumes. We take the true one.",
    ),
)

JOINT_SPECTRA = (
    Claim(
        item="Fig. 15",
        claim="The leakage between E and B is mostly from E into B",
        paper_value="that direction dominates",
        rule="in the median band, over half of the B map's signal is leaked, and under 1% of E's",
        holds=lambda m: m["into_b"] > 0.5 and abs(m["into_e"]) < 0.01,
        measured="E makes {into_b:.1%} of the signal in the B map, and B {into_e:.0e} of E's",
        control="B as strong as E",
        exhibit="fig15",
    ),
    Claim(
        item="Fig. 16",
        claim="The Fisher matrix removes the E power that leaks into the band powers of B",
        paper_value="the leak is weighed down",
        rule="of what noise-free fields of pure E add to the median band of B without the EB "
        "blocks, under half is left with them",
        holds=lambda m: m["left"] < 0.5,
        measured="the leak is {leaked:.0f} times the true B, and {left:.0%} of it is left",
        control="the diagonal of the Fisher matrix alone",
        exhibit="fig16",
        note="These solves are converged, since chi^2 hardly depends on so weak a B.",
    ),
    Claim(
        item="Fig. 16",
        claim="Noise hides the power of B in a single mock",
        paper_value="it is hard to reconstruct",
        rule="the error of the median band exceeds the power of B",
        holds=lambda m: m["b_error"] > 1,
        measured="the error is {b_error:.0f} times the power of B",
        control="B as strong as E",
        exhibit="fig16",
    ),
)
