"""A paper's claim, with what a run measured and the verdict that follows."""

from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    """How a measurement compares with a paper's claim."""

    REPRODUCED = "reproduced"
    DIFFERS = "differs"
    NOT_COMPARABLE = "not-comparable"


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One row of the scorecard."""

    #: Where the paper makes the claim, such as "Fig. 5".
    item: str
    claim: str
    paper_value: str
    measured: str
    #: The test that decides the verdict, in words.
    rule: str
    #: The outcome of that test; None if this run cannot be compared with the paper.
    holds: bool | None
    note: str = ""

    @property
    def verdict(self) -> Verdict:
        """The verdict that `holds` implies."""
        if self.holds is None:
            return Verdict.NOT_COMPARABLE
        return Verdict.REPRODUCED if self.holds else Verdict.DIFFERS
