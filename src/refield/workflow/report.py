"""The report: one page that works offline, and the scorecard."""

import os
import platform
import re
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


def write_report(
    *, folder: Path, sections: list[dict[str, Any]], config: str, page: Path | None = None
) -> None:
    """Write ``scorecard.csv`` and ``index.html`` into `folder`, or else that `page` alone."""
    target = page or folder / "index.html"
    claims = [
        row
        for section in sections
        for job in section["jobs"]
        if job["kind"] == "claims"
        for row in read_claims(Path(job["files"][0]), section["name"])
    ]
    if page is None:
        write_csv(pd.DataFrame(claims, columns=COLUMNS), str(folder / "scorecard.csv"))

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("refield.workflow", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["cell"] = format_cell
    text = environment.get_template("report.html").render(
        title=sections[0]["title"] if page else f"Results at the {folder.name} scale",
        smoke=folder.name == "smoke",
        main=page is None,
        claims=claims,
        verdicts=Counter(row["verdict"] for row in claims),
        sections=[_section(section, folder, target.parent) for section in sections],
        config=config,
        versions={"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
        format_version=FORMAT_VERSION,
    )
    write_text(target, text)


def _section(section: dict[str, Any], folder: Path, home: Path) -> dict[str, Any]:
    """A section as the template wants it, with links that start from the page's `home`."""

    def links(job: dict[str, Any]) -> list[str]:
        return [Path(os.path.relpath(path, home)).as_posix() for path in job["files"]]

    exhibits = [
        {
            "title": _title(Path(job["files"][0]).stem),
            "caption": job["caption"],
            "links": links(job),
            "table": pd.read_csv(job["files"][0]) if job["kind"] == "table" else None,
        }
        for job in section["jobs"]
        if job["kind"] in ("figure", "table")
    ]
    files = [
        {"links": links(job), "text": _transcript(job["files"])}
        for job in section["jobs"]
        if job["kind"] in ("files", "rows")
    ]
    costs = [_cost(folder / "benchmarks" / f"{job['name']}.tsv") for job in section["jobs"]]
    return section | {"exhibits": exhibits, "files": files, "costs": list(filter(None, costs))}


def _title(name: str) -> str:
    """``fig04`` and ``table2`` as the paper writes them; any other name as it is."""
    return re.sub(r"^table0*(?=\d)", "Table ", re.sub(r"^fig0*(?=\d)", "Fig. ", name))


def _transcript(files: list[str]) -> str:
    return "".join(Path(path).read_text("utf-8") for path in files if Path(path).suffix == ".txt")


def _cost(benchmark: Path) -> dict[str, Any]:
    if not benchmark.exists():
        return {}
    row = pd.read_csv(benchmark, sep="\t").iloc[0]
    return {"job": benchmark.stem, "seconds": float(row["s"]), "memory": row["max_rss"]}
