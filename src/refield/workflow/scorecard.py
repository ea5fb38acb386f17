"""Claims on disk, and the scorecard that they add up to."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from refield.support.files import write_text
from refield.support.version import FORMAT_VERSION
from refield.validation.claims import Claim

COLUMNS = (
    *("paper", "item", "claim", "paper_value", "measured", "verdict", "note"),
    *("kind", "seeds", "support", "control", "depends_on"),
)


def write_claims(claims: Iterable[Claim], path: str) -> None:
    """Store one job's claims as rows of the scorecard."""
    rows = [
        {
            "item": claim.item,
            "claim": claim.claim,
            "paper_value": claim.paper_value,
            "measured": claim.measured,
            "verdict": claim.verdict,
            "note": f"Rule: {claim.rule.rstrip('.')}. {claim.note}".strip(),
            **dict.fromkeys(
                ("exhibit", "control", "reason", "rule", "remark", "seeds", "main"), ""
            ),
            "kind": "paper",
        }
        if isinstance(claim, Claim)
        else claim
        for claim in claims
    ]
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, "claims": rows}, indent=1))


def read_claims(path: Path, paper: str) -> list[dict[str, Any]]:
    """The scorecard rows in one file."""
    return [{"paper": paper, **row} for row in json.loads(path.read_bytes())["claims"]]
