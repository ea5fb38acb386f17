"""A job reruns when code that it imports changes, and only then."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

from refield.spectra import boltzmann
from refield.support.imports import code_digest, imported_code, syntax_digest
from workflows import snakemake

ROOT = Path(__file__).parents[2]
MINE = """
def scaled(seen):
    import helpers.factors

    with open("calls.txt", "a") as log:
        print("called", file=log)
    return helpers.factors.FACTOR * seen.mask * (seen.data > 0)
"""
SWEEP = {"mock": {"name": "gaussian", "grid": 8}, "estimators": "mine:scaled", "realisations": 2}
RESULTS = "results/sweeps/sweep/tables/results.csv"
# Every job's description, which is what Snakemake compares with that of the last run.
DESCRIBE = """
import json, pathlib, sys
from refield.support import jobs
from refield.workflow.config import load_config
from refield.workflow.plan import Plan

for config in sys.stdin:
    jobs._digest.cache_clear()
    plan = Plan(load_config(pathlib.Path("config"), json.loads(config)))
    print(json.dumps({job.name: job.description for job in plan.jobs}), flush=True)
"""


def edit(path):
    path.write_text(path.read_text() + "\nEDITED = True\n")


def reword(path):
    """Change every comment and docstring, and move every line."""
    text = re.sub(r"(?m)^( *)# ", r"\1# In other words: ", path.read_text())
    text = re.sub(r'(?m)^( *)"""(?=[A-Z])', r'\1"""In other words: ', text)
    path.write_text("# A new first line.\n\n" + text)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy of the project, and a function that tells which jobs an edit changes."""
    folder = tmp_path_factory.mktemp("project")
    for part in ("src", "config"):
        shutil.copytree(ROOT / part, folder / part)

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    paths = os.environ | {"PYTHONPATH": str(folder / "src")}
    planner = subprocess.Popen([sys.executable, "-c", DESCRIBE], cwd=folder, env=paths, **pipes)

    def describe():
        print(
            json.dumps({"sweep": SWEEP | {"estimators": "wiener"}}), file=planner.stdin, flush=True
        )
        return json.loads(planner.stdout.readline())

    before = describe()

    def changed_by(*names, change=edit):
        paths = [folder / "src/refield" / name for name in names]
        for path in paths:
            change(path)
        after = describe()
        for path in paths:
            shutil.copy(ROOT / path.relative_to(folder), path)
        return {job for job in before if before[job] != after[job]}, set(before)

    yield changed_by
    planner.communicate()


def test_comments_and_docstrings_rerun_nothing(project):
    names = ("spaces/grid.py", "plots/style.py", "papers/claims.py", "papers/selig2015/scheme.py")
    assert not project(*names, change=reword)[0]


@pytest.mark.parametrize(
    ("before", "after", "same"),
    [
        ("def f():\n    pass", 'def f():\n    """New."""', True),
        ("x = [1, 2]", "x = [\n    1,  # One.\n    2,\n]", True),
        ("x = 1", "x = 1.0", False),
        ('x = """# Text."""', 'x = """# Other text."""', False),
        ("assert x", "assert y", False),
    ],
)
def test_a_digest_follows_what_the_code_does(before, after, same):
    assert (syntax_digest(before.encode()) == syntax_digest(after.encode())) == same


def test_restyling_redraws_every_figure_and_reruns_nothing_else(project):
    changed, jobs = project("plots/style.py", "plots/quick_looks.py", "studies/figures.py")
    # A sweep's LaTeX table has the labels of its figures.
    assert changed == {job for job in jobs if "_figure_" in job} | {"sweep_record_sweep"}


def test_a_papers_own_module_reruns_that_paper_alone(project):
    changed, _ = project("papers/horowitz2019/survey.py")
    assert {"horowitz2019_data_density", "horowitz2019_data_shear"} <= changed
    assert all(job.startswith("horowitz2019") for job in changed)
    assert "horowitz2019_data_cmb" not in changed


def test_an_estimator_reruns_those_that_use_it(project):
    changed, _ = project("estimators/wiener/filter.py")
    users = ("horowitz2019_data_cmb", "sweep_data_batch00", "calibration_data_batch00")
    assert {*users, "real_files_wmap_wiener"} <= changed
    assert not any(job.startswith("zaroubi2002") for job in changed)

    changed, _ = project("estimators/photons/cycles.py")
    assert {job.partition("_")[0] for job in changed} == {"selig2015", "calibration", "real"}
    assert [job for job in changed if job.startswith("real")] == ["real_files_fermi"]


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("support/blockwise.py", "sweep_data_batch00"),
        ("io/spectra.py", "sweep_data_batch00"),
        ("workflow/report.html", "report"),
    ],
)
def test_nothing_that_a_job_loads_is_left_out(project, name, job):
    assert job in project(name)[0]


def test_a_sweep_follows_a_users_modules_and_forceall(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "helpers").mkdir()
    (tmp_path / "helpers/factors.py").write_text("FACTOR = 1.0")
    (tmp_path / "helpers/unused.py").write_text("")
    (tmp_path / "my.yaml").write_text(yaml.safe_dump({"papers": "zaroubi2002", "sweep": SWEEP}))

    def calls(*flags):
        snakemake(tmp_path, RESULTS, *flags, "--configfile", "my.yaml")
        return len((tmp_path / "calls.txt").read_text().split())

    assert calls() == 2
    slopes = pd.read_csv(tmp_path / RESULTS)["slope"]
    edit(tmp_path / "helpers/unused.py")
    assert calls("--forceall", "--dry-run") == calls() == 2
    assert len(list(tmp_path.glob("results/sweeps/sweep/points/*"))) == 2

    (tmp_path / "helpers/factors.py").write_text("FACTOR = 3.00")  # Python looks at the size.
    assert calls() == 4
    pd.testing.assert_series_equal(pd.read_csv(tmp_path / RESULTS)["slope"], 3 * slopes)
    assert calls("--forceall") == calls() == 6


def test_the_manuals_own_rule_builds_on_the_workflow(tmp_path):
    page = (ROOT / "docs/workflow.md").read_text()
    (tmp_path / "Snakefile").write_text(re.search(r"```snakemake\n(.*?)```", page, re.S)[1])
    line = re.search(r"^snakemake series_error .*", page, re.M)[0].split()

    def run(*more):
        own = ["--snakefile", "Snakefile", "--force-use-threads"]
        printed = snakemake(tmp_path, *own, *line[1:], "papers=zaroubi2002", *more)
        return float((tmp_path / "mine/series_error.txt").read_text()), printed

    first, _ = run()
    assert 0 < first < 1
    assert "Nothing to be done" in run()[1]
    assert run("seed=1")[0] != first


@pytest.mark.parametrize(
    ("source", "used", "unused"),
    [
        ("import refield as rf\nrf.io.read_map", "refield.io.maps", "refield.io.results"),
        ("from refield import gapmap", "refield.solvers.newton_cg", "refield.plots.style"),
        ("from refield import mocks\nmocks.cmb_map", "refield.mocks.cmb", "refield.mocks.nbody"),
        ("import refield\ngetattr(refield, 'x')", "refield.mocks.nbody", "refield.cli.main"),
        ("import importlib\nimportlib.import_module('other')", "other", "importlib"),
        ("try:\n import absent\nexcept ImportError:\n from other import x", "other", "absent"),
        ("import numpy.fft\nif TYPE_CHECKING:\n import other", "numpy", "other"),
        ("import refield as rf\nrf.methods.run('wiener', 0)", "refield.methods.maps", "other"),
    ],
)
def test_each_way_to_import_is_followed(source, used, unused, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "start.py").write_text(source)
    (tmp_path / "other.py").write_text("import start")
    code = imported_code(["start"])
    assert used in code and unused not in code
    before = code_digest(["start"])
    edit(tmp_path / "other.py")
    assert (code_digest(["start"]) != before) == (used == "other")


def test_the_camb_cache_follows_the_code_that_fills_it(tmp_path, monkeypatch):
    monkeypatch.setenv("REFIELD_CACHE", str(tmp_path))
    cosmology = boltzmann.Cosmology()
    assert boltzmann._run_camb(lambda *_: 1, cosmology) == boltzmann._run_camb(
        lambda *_: 2, cosmology
    )

    copy = tmp_path / "boltzmann.py"
    copy.write_text(Path(boltzmann.__file__).read_text() + "EDITED = True\n")
    edited = {"__file__": str(copy)}
    exec(copy.read_text(), edited)
    assert edited["_run_camb"](lambda *_: 2, cosmology) == 2
