import csv

import pandas as pd

from refield.validation.claims import Claim
from refield.workflow.report import write_report
from refield.workflow.scorecard import write_claims
from refield.workflow.tables import write_table

NASTY = "=<b>50% & $x_1$</b>"


def test_text_is_escaped_in_every_format(tmp_path):
    table = pd.DataFrame({"name": [NASTY, "-0.3 to 0.1"], "value": [-1.23456789, None]})
    files = [str(tmp_path / name) for name in ("table.csv", "table.tex", "claims.json")]
    write_table(table, *files[:2])
    common = {"item": "Fig. 1", "claim": NASTY, "paper_value": "1", "measured": "2", "rule": "r"}
    write_claims([Claim(**common, holds=holds) for holds in (True, False, None)], files[2])
    jobs = [
        {"name": "t", "kind": "table", "caption": NASTY, "files": files[:2]},
        {"name": "c", "kind": "claims", "caption": "", "files": files[2:]},
    ]
    write_report(
        folder=tmp_path, sections=[{"name": "p", "title": NASTY, "jobs": jobs}], config=NASTY
    )

    page = (tmp_path / "index.html").read_text()
    assert "<b>50%" not in page
    assert "&lt;b&gt;50% &amp;" in page
    assert "http" not in page
    assert r"50\% \& \$x\_1\$" in (tmp_path / "table.tex").read_text()
    assert list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))[1:] == [
        ["'" + NASTY, "-1.23456789"],
        ["-0.3 to 0.1", ""],
    ]
    scorecard = pd.read_csv(tmp_path / "scorecard.csv")
    assert ",".join(scorecard) == "paper,item,claim,paper_value,measured,verdict,note"
    assert list(scorecard.verdict) == ["reproduced", "differs", "not-comparable"]
