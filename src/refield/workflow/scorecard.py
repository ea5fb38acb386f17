"""Claims on disk, and the scorecard that they add up to."""

import json
from pathlib import Path
from typing import Any

from refield.support.files import write_text
from refield.support.version import FORMAT_VERSION

COLUMNS = (
    *("paper", "item", "claim", "paper_value", "measured", "verdict", "note"),
    *("kind", "seeds", "support", "control", "depends_on", "headline", "reason", "size"),
)


def write_claims(rows: list[dict[str, Any]], path: str) -> None:
    """Store one job's rows of the scorecard."""
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, "claims": rows}, indent=1))


def read_claims(path: Path, paper: str) -> list[dict[str, Any]]:
    """The scorecard rows in one file."""
    return [{"paper": paper, **row} for row in json.loads(path.read_bytes())["claims"]]
