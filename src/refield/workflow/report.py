"""The report: one page that works offline, and the scorecard."""

import platform
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from refield.support.files import write_text
from refield.support.version import FORMAT_VERSION
from refield.workflow.scorecard import COLUMNS, read_claims
from refield.workflow.tables import format_cell, write_csv

_PACKAGES = ("refield", "numpy", "scipy", "pyfftw", "ducc0", "camb", "matplotlib", "snakemake")


def write_report(*, folder: Path, sections: list[dict[str, Any]], config: str) -> None:
    """Write ``scorecard.csv`` and ``index.html`` into `folder`."""
    claims = [
        row
        for section in sections
        for job in section["jobs"]
        if job["kind"] == "claims"
        for row in read_claims(Path(job["files"][0]), section["name"])
    ]
    write_csv(pd.DataFrame(claims, columns=COLUMNS), str(folder / "scorecard.csv"))

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("refield.workflow", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["cell"] = format_cell
    page = environment.get_template("report.html").render(
        scale=folder.name,
        claims=claims,
        verdicts=Counter(row["verdict"] for row in claims),
        sections=[_section(section, folder) for section in sections],
        config=config,
        versions={"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
        format_version=FORMAT_VERSION,
    )
    write_text(folder / "index.html", page)


def _section(section: dict[str, Any], folder: Path) -> dict[str, Any]:
    exhibits = [
        {
            "title": Path(job["files"][0]).stem,
            "caption": job["caption"],
            "links": [Path(path).relative_to(folder).as_posix() for path in job["files"]],
            "table": pd.read_csv(job["files"][0]) if job["kind"] == "table" else None,
        }
        for job in section["jobs"]
        if job["kind"] in ("figure", "table")
    ]
    costs = [_cost(folder / "benchmarks" / f"{job['name']}.tsv") for job in section["jobs"]]
    return section | {"exhibits": exhibits, "costs": [cost for cost in costs if cost]}


def _cost(benchmark: Path) -> dict[str, Any]:
    if not benchmark.exists():
        return {}
    row = pd.read_csv(benchmark, sep="\t").iloc[0]
    return {"job": benchmark.stem, "seconds": float(row["s"]), "memory": row["max_rss"]}
