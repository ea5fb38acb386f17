import csv
import re

import pandas as pd
import pytest

from refield.papers.claims import AS_PRINTED, Cause, Claim, judge
from refield.workflow.report import typeset, write_report
from refield.workflow.scorecard import write_claims
from refield.workflow.tables import write_table

NASTY = "=<b>50% & $x_1$</b>"


def row(claim, holds, exhibit, **more):
    words = {"item": "Fig. 1", "paper_value": "1", "measured": "2", "rule": "r", "control": "off"}
    claim = Claim(claim=claim, holds=lambda m: m["x"] > 0, exhibit=exhibit, **words, **more)
    runs = {"off": {"x": -1}, "mended": {"x": 1}}
    return judge(claim, [{AS_PRINTED: {"x": x}} | runs for x in holds], {})


@pytest.fixture
def page(tmp_path):
    table = pd.DataFrame({"name": [NASTY, "-0.3 to 0.1"], "value": [-1.23456789, None]})
    names = ("table.csv", "table.tex", "claims.json", "fig01.png", "fig01.csv")
    files = [str(tmp_path / name) for name in names]
    write_table(table, *files[:2])
    (tmp_path / "fig01.csv").write_text("x,y\n")
    rows = [
        row(NASTY, [1, 1], "table", headline=True),
        row("chi^2 is low", [-1, -1], "fig01", cause=Cause("the mask", "mended"), headline=True),
        row("A toss", [1, -1], "fig01"),
        row("Our own", [1, 1], "nowhere", kind="extension"),
    ]
    write_claims(rows, files[2])
    jobs = [
        {"name": "f", "kind": "figure", "caption": "", "files": files[3:]},
        {"name": "t", "kind": "table", "caption": NASTY, "files": files[:2]},
        {"name": "c", "kind": "claims", "caption": "", "files": files[2:3]},
    ]
    card = {"picture": "f", "summary": NASTY}
    sections = [{"name": "p", "title": NASTY, "jobs": jobs, "card": card}]
    write_report(folder=tmp_path, sections=sections, config=NASTY)
    return (tmp_path / "index.html").read_text()


def test_text_is_escaped_in_every_format(page, tmp_path):
    assert "<b>50%" not in page
    assert "&lt;b&gt;50% &amp;" in page
    assert "http" not in page and "<script" not in page
    assert r"50\% \& \$x\_1\$" in (tmp_path / "table.tex").read_text()
    assert list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))[1:] == [
        ["'" + NASTY, "-1.23456789"],
        ["-0.3 to 0.1", ""],
    ]
    scorecard = pd.read_csv(tmp_path / "scorecard.csv")
    released = "paper,item,claim,paper_value,measured,verdict,note"
    assert (
        ",".join(scorecard)
        == released + ",kind,seeds,support,control,depends_on,headline,reason,size"
    )
    assert list(scorecard.verdict) == ["reproduced", "differs", "not-comparable", "reproduced"]
    assert list(scorecard.reason.fillna("")) == ["", "", "undecided", ""]
    assert list(scorecard.support) == [1, 0, 0.5, 1]


def test_it_opens_on_a_card_and_puts_each_claim_beside_its_figure(page):
    top, figure, table = page.split('<div class="exhibit')
    assert 'src="fig01.png"' in top and "Cause: the mask" in top and "Our own" not in top
    assert ">1 reproduced<" in top and "We could not reproduce this" in top
    # What names a run or a setting is one click away, and a claim that is no headline is below.
    assert "mended" not in top and "mended" in figure and "A toss" not in top
    assert "\u03c7<sup>2</sup> is low" in figure and "A toss" in figure and "A toss" not in table
    assert "Our own" in table and "fig01.csv" not in page
    assert set(re.findall(r'href="#([^"]+)"', page)) <= set(re.findall(r'id="([^"]+)"', page))


@pytest.mark.parametrize(
    ("plain", "html"),
    [
        ("chi2 >= 3.0e-04", "\u03c7<sup>2</sup> \u2265 3.0\u202f\u00d7\u202f10<sup>\u22124</sup>"),
        ("1e+05 cells of 512^2", "10<sup>5</sup> cells of 512<sup>2</sup>"),
        ("D_Euc = -1 +- 2", "<i>D</i><sub>Euc</sub> = \u22121 \u00b1 2"),
        ("MAP-delta, Figs. 4-6", "MAP-\u03b4, Figs. 4-6"),
        (
            "`beta` and `b_x` detail a machine",
            "<code>beta</code> and <code>b_x</code> detail a machine",
        ),
        ("pull_rms <i>", "pull_rms &lt;i&gt;"),
    ],
)
def test_symbols_are_typeset(plain, html):
    assert typeset(plain) == html
