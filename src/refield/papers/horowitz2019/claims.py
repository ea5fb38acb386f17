"""The paper's claims."""

from refield.io.records import Record
from refield.validation.claims import Claim
from refield.validation.metrics import rms_error


def direct_inversion(*, mock: Record, fit: Record, exact: Record) -> list[Claim]:
    observed = rms_error(fit["mean"][mock["mask"]], exact["mean"][mock["mask"]])
    return [
        Claim(
            item="Fig. 5",
            claim="Outside the mask, the iterative map matches direct inversion",
            paper_value="within 1e-4",
            measured=f"{observed:.1e} after {fit['iterations']} iterations",
            rule="the rms difference is under 1e-4 of the field's standard deviation",
            holds=observed < 1e-4,
        )
    ]
