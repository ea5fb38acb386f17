"""How the verdicts on a paper move with its settings."""

import json
from collections.abc import Iterator

import pandas as pd

from refield.io.records import Record
from refield.papers.claims import AS_PRINTED, Claim, Tally
from refield.papers.ensembles import cases_of, claims_of, trials_of


def table(*, ensembles: dict[str, list[Record]]) -> pd.DataFrame:
    """A row for each claim and case."""
    return pd.DataFrame(
        {"experiment": name, "item": claim.item, "claim": claim.claim}
        | {"setting": setting, "value": value, "seeds": tally.judged, "met": tally.met}
        | {"support": tally.support, "verdict": tally.verdict}
        for name, records in ensembles.items()
        for record in records
        for claim, setting, value, tally in _tallies(record)
    )


def _tallies(record: Record) -> Iterator[tuple[Claim, str, str, Tally]]:
    """For each claim: as printed, its control, and each setting with its value."""
    usual, cases = trials_of(record), cases_of(record)
    repeated = {key: [value] for key, value, own in json.loads(record["cases"]) if not own}
    for claim in claims_of(record):
        if usual:
            yield claim, AS_PRINTED, "", Tally.of(claim.holds, usual)
            yield claim, "control", "", Tally.of(claim.holds, usual, claim.control)
        for setting, by_value in cases.items():
            for value, trials in by_value.items():
                if value not in repeated.get(setting, ()):
                    yield claim, setting, value, Tally.of(claim.holds, trials)
