"""What the experiments and those who read their records agree on."""

from typing import Any

from refield.io.records import Record

#: True sources below this many counts are neither drawn nor matched.
FAINTEST = 10.0
#: The name of the fit by `decompose_photons`: MAP fields, with the spectrum of eq. 53.
REFIELD = "MAP, corrected"


def by_method(record: Record) -> dict[str, dict[str, Any]]:
    """The fits in a record with the keys ``method/quantity``."""
    fits: dict[str, dict[str, Any]] = {}
    for key, value in record.items():
        method, _, quantity = key.partition("/")
        fits.setdefault(method, {})[quantity] = value
    return fits
