"""The manual's examples run, its links lead somewhere, and it lists the public API."""

import ast
import re
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import refield as rf
from command_line import refield
from workflows import snakemake

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))
#: Fewer mocks and samples than the tutorials' pictures need are enough to show what they say.
FEWER = {
    "realisations: 8": "realisations: 3",
    "realisations=30": "realisations=10",
    "samples=200": "samples=60",
    '"grid": 24': '"grid": 12',
    "realisations=6": "realisations=2",
}


def run_quickly(run, command, **options):
    if command[1:4] != ["-m", "refield", "workflow"]:
        return run(command, **options)
    return snakemake(Path.cwd(), *command[4:])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda page: page.stem)
def test_shell_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Drawing would take most of the time, and the commands' own tests draw each kind of picture.
    flags = [] if page.stem == "README" else ["--no-plot"]
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("refield "):
            assert "Wrote" in refield(*shlex.split(line, comments=True)[1:], *flags).out
        else:
            subprocess.run(line, shell=True, check=True)


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=page.stem)
        for page in PAGES
        if page not in TUTORIALS
        for code in blocks(page, "python")
        if code.startswith("import numpy as np\nimport refield")
    ],
)
def test_python_examples_run(code, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("cmb", "chi2 > 20 and np.all(abs(bands.amplitude - 1) < 3 * bands.amplitude_error)"),
        ("survey", "0.55 < np.mean(abs(pulls) < 1) < 0.75"),
        ("sweep", "summary.pull_rms.max() > 1.4 and summary.pull_rms.min() < 0.9"),
        (
            "methods-paper",
            "len(figure.axes) == 9 and round(figure.get_figwidth() * 25.4) == 177"
            " and table.count('pm') == 32"
            " and best.observation.data.sum() > 30 * worst.observation.data.sum()",
        ),
        (
            "outside-codes",
            "calibration.verdict == 'pass' and sweep.summary.peak_error.max() < 0"
            " and set(sweep.summary.loc[sweep.summary.groupby('noise').rms_error.idxmax()]"
            ".estimator) == {'outside:total_variation'}",
        ),
        (
            "own-paper",
            "scorecard[['verdict', 'reason', 'size', 'headline']].to_numpy().tolist()"
            " == [['not-comparable', 'holds-here', '32^2', True]] and source.count(chr(10)) < 80",
        ),
        ("own-estimator", "list(table.verdict) == ['pass', 'pass', 'fail', 'pass']"),
    ],
    ids=lambda text: text.split()[0],
)
def test_a_tutorial_runs_and_shows_what_it_says(name, claim, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = ROOT / f"docs/tutorials/{name}.md", {}
    code = "\n".join(blocks(page, "python"))
    for usual, fewer in FEWER.items():
        code = code.replace(usual, fewer)
    monkeypatch.setattr(subprocess, "run", partial(run_quickly, subprocess.run))
    exec(code, names)
    assert eval(claim, names)
    shown = re.findall(r"!\[.*\]\((.*)\)", page.read_text())
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", ["options", "mocks"])
def test_a_generated_page_is_that_of_its_registry(page):
    written = subprocess.check_output([sys.executable, ROOT / f"scripts/{page}-page"], text=True)
    assert written == (ROOT / f"docs/{page}.md").read_text()


def test_links_and_names_in_the_manual_exist():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
        for name in re.findall(r"\brf\.[\w.]*\w", page.read_text()):
            assert eval(name, {"rf": rf}) is not None


@pytest.mark.parametrize(
    "stub", sorted((ROOT / "src").rglob("__init__.pyi")), ids=lambda stub: stub.parent.name
)
def test_every_public_name_loads_and_is_listed(stub):
    package = rf if stub.parent.name == "refield" else getattr(rf, stub.parent.name)
    listed = (ROOT / "docs/api.md").read_text()
    for statement in ast.parse(stub.read_text()).body:
        for alias in statement.names:
            assert getattr(package, alias.name) is not None
            assert f"`{alias.name}`" in listed
