"""The report: one page that works offline, and the scorecard."""

import os
import platform
import re
import unicodedata
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from refield.io.typeset_tables import write_csv
from refield.support.files import write_text
from refield.support.version import FORMAT_VERSION
from refield.workflow.scorecard import COLUMNS, read_claims
from refield.workflow.tables import format_cell

_PACKAGES = ("refield", "numpy", "scipy", "pyfftw", "ducc0", "camb", "matplotlib", "snakemake")
_WORDS = {"reproduced": "reproduced", "differs": "differing", "not-comparable": "not comparable"}
#: What a card says of a claim, by its reason if it has one, and else by its verdict.
_LEADS = {
    "reproduced": "Reproduced",
    "differs": "We could not reproduce this",
    "refuted": "This does not hold",
    "holds-here": "Holds at our settings",
    "fails-here": "Fails at our settings",
    "undecided": "Undecided",
}
# A paper that marks no headline claims shows its first few.
_ON_A_CARD = 5
_GREEK = "alpha|beta|gamma|delta|epsilon|eta|theta|kappa|lambda|mu|rho|sigma|tau|phi|chi|Omega"
_LETTER = "[A-Za-z\u0391-\u03c9]"
_SIGNS = {"+-": "\u00b1", "&gt;=": "\u2265", "&lt;=": "\u2264", "-&gt;": "\u2192"}
_MINUS, _TIMES = "\u2212", "\u00d7"


def write_report(
    *, folder: Path, sections: list[dict[str, Any]], config: str, page: Path | None = None
) -> None:
    """Write ``scorecard.csv`` and ``index.html`` into `folder`, or else that `page` alone."""
    target = page or folder / "index.html"
    shown = [_section(section, folder, target.parent) for section in sections]
    claims = [row for section in shown for row in section["claims"]]
    if page is None:
        write_csv(pd.DataFrame(claims, columns=COLUMNS), str(folder / "scorecard.csv"))

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("refield.workflow", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"cell": format_cell, "typeset": typeset}
    text = environment.get_template("report.html").render(
        title=sections[0]["title"] if page else f"Results at the {folder.name} scale",
        smoke=folder.name == "smoke",
        main=page is None,
        verdicts=_counts(claims),
        headlines=_counts([row for row in claims if row["headline"]]),
        unvaried=any(row.get("unvaried") for row in claims),
        words=_WORDS,
        sections=shown,
        config=config,
        versions={"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
        format_version=FORMAT_VERSION,
    )
    write_text(target, text)


def _section(section: dict[str, Any], folder: Path, home: Path) -> dict[str, Any]:
    """A section as the template wants it, with links that start from the page's `home`."""

    def links(job: dict[str, Any]) -> list[str]:
        files = (path for path in job["files"] if job["kind"] != "figure" or _has_content(path))
        return [Path(os.path.relpath(path, home)).as_posix() for path in files]

    claims = [
        row
        for job in section["jobs"]
        if job["kind"] == "claims"
        for row in read_claims(Path(job["files"][0]), section["name"])
    ]
    claims = [
        row | {"anchor": f"{section['name']}-{number}", "lead": _lead(row)}
        for number, row in enumerate(claims, 1)
    ]
    waiting, exhibits = list(claims), []
    for job in (each for each in section["jobs"] if each["kind"] in ("figure", "table")):
        name = Path(job["files"][0]).stem
        exhibits.append(
            {
                "title": _title(name),
                "caption": job["caption"],
                "links": links(job),
                "table": pd.read_csv(job["files"][0]) if job["kind"] == "table" else None,
                "claims": [row for row in waiting if row["exhibit"] == name],
            }
        )
        waiting = [row for row in waiting if row["exhibit"] != name]
    files = [
        {"links": links(job), "text": _transcript(job["files"])}
        for job in section["jobs"]
        if job["kind"] in ("files", "rows")
    ]
    costs = [_cost(folder / "benchmarks" / f"{job['name']}.tsv") for job in section["jobs"]]
    card = section.get("card") or {}
    pictures = (links(job)[0] for job in section["jobs"] if job["name"] == card.get("picture"))
    return section | {
        "card": card,
        "picture": next(pictures, ""),
        "claims": claims,
        "other_claims": waiting,
        "verdicts": _counts(claims),
        "headlines": _headlines(claims),
        "exhibits": exhibits,
        "files": files,
        "costs": list(filter(None, costs)),
    }


def _lead(row: dict[str, Any]) -> str:
    return _LEADS["refuted" if row["refuted"] else row["reason"] or row["verdict"]]


def _counts(claims: list[dict[str, Any]]) -> dict[str, int]:
    """The verdicts on the papers' own claims."""
    counts = Counter(row["verdict"] for row in claims if row["kind"] == "paper")
    return {verdict: counts[verdict] for verdict in _WORDS if counts[verdict]}


def _headlines(claims: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those on a card, with the reproduced ones first."""
    chosen = [row for row in claims if row["headline"]] or claims[:_ON_A_CARD]
    order = ("reproduced", "not-comparable", "differs")
    return sorted(chosen, key=lambda row: order.index(row["verdict"]))


def _has_content(path: str) -> bool:
    """A figure of maps has no curves, so its CSV holds only the header."""
    return not path.endswith(".csv") or Path(path).read_bytes().count(b"\n") > 1


def _title(name: str) -> str:
    """``fig04`` and ``table2`` as the paper writes them; any other name as words."""
    name = re.sub(r"^table0*(?=\d)", "Table ", re.sub(r"^fig0*(?=\d)", "Fig. ", name))
    return name[:1].upper() + name[1:].replace("_", " ")


def _transcript(files: list[str]) -> str:
    return "".join(Path(path).read_text("utf-8") for path in files if Path(path).suffix == ".txt")


def _cost(benchmark: Path) -> dict[str, Any]:
    if not benchmark.exists():
        return {}
    row = pd.read_csv(benchmark, sep="\t").iloc[0]
    return {"job": benchmark.stem, "seconds": float(row["s"]), "memory": row["max_rss"]}


def typeset(text: object) -> Markup:
    """Greek letters, powers, indices and signs. What stands in backticks is code, and is kept."""
    parts = str(escape(str(text))).split("`")
    if len(parts) % 2 == 0:
        return Markup(_symbols("`".join(parts)))
    return Markup(
        "".join(f"<code>{x}</code>" if n % 2 else _symbols(x) for n, x in enumerate(parts))
    )


def _symbols(text: str) -> str:
    text = re.sub(r"\bchi2\b", "chi^2", text)
    text = re.sub(rf"(?<![A-Za-z_])({_GREEK})(?![A-Za-z])", _greek, text)
    text = re.sub(r"\buK\b", "\u03bcK", text)
    text = re.sub(r"(?<![\w.])(\d+(?:\.\d+)?)e([-+]?)0*(\d+)\b", _power_of_ten, text)
    text = re.sub(r"(?<=\S)\^(?:\(([^()]*)\)|(-?\w+(?:\.\d+)?))", r"<sup>\1\2</sup>", text)
    text = re.sub(rf"(?<!\w)({_LETTER})_([A-Za-z0-9]{{1,4}})\b", r"<i>\1</i><sub>\2</sub>", text)
    for plain, sign in _SIGNS.items():
        text = text.replace(plain, sign)
    return re.sub(r"(?<![^\s(\[>])-(?=\d)", _MINUS, text)


def _greek(match: re.Match[str]) -> str:
    name = match[1].upper().replace("LAMBDA", "LAMDA")
    return unicodedata.lookup(f"GREEK {'CAPITAL' if match[1].istitle() else 'SMALL'} LETTER {name}")


def _power_of_ten(match: re.Match[str]) -> str:
    factor = "" if match[1] == "1" else f"{match[1]}\u202f{_TIMES}\u202f"
    return f"{factor}10<sup>{match[2].strip('+')}{match[3]}</sup>"
