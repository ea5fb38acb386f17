"""How the verdicts on a paper move with its settings."""

import json
from collections.abc import Iterator

import pandas as pd

from refield.io.records import Record
from refield.papers.claims import AS_PRINTED, Claim, Tally, Verdict
from refield.papers.ensembles import cases_of, claims_of, trials_of


def table(*, ensembles: dict[str, list[Record]]) -> pd.DataFrame:
    """A row for each claim and case."""
    return pd.DataFrame(
        {"experiment": name, "item": claim.item, "claim": claim.claim}
        | {"setting": setting, "value": value, "seeds": tally.judged, "met": tally.met}
        | {"support": tally.support, "verdict": verdict}
        for name, records in ensembles.items()
        for record in records
        for claim, setting, value, tally, verdict in _tallies(record)
    )


def _tallies(record: Record) -> Iterator[tuple[Claim, str, str, Tally, Verdict]]:
    """For each claim: as printed, its control, and each setting with its value."""
    usual = trials_of(record)
    repeated = {key: [value] for key, value, own in json.loads(record["cases"]) if not own}
    for claim in claims_of(record):
        if usual:
            for label, run in ((AS_PRINTED, AS_PRINTED), ("control", claim.control)):
                tally = Tally.of(claim.holds, usual, run)
                yield claim, label, "", tally, tally.verdict
        for setting, by_value in cases_of(record, claim).items():
            for value, trials in by_value.items():
                if value not in repeated.get(setting, ()):
                    tally = Tally.of(claim.holds, trials)
                    # The scorecard holds a choice to its majority. A user's sweep has every seed.
                    yield claim, setting, value, tally, tally.majority if usual else tally.verdict
