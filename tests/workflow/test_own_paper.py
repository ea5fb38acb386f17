"""A user's paper, in a folder outside the package. The manual's tutorial runs a whole one."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import refield as rf
from refield.workflow.config import load_config
from refield.workflow.plan import Plan
from workflows import snakemake

CONFIG = Path(__file__).parents[2] / "config"
JOBS = """
import numpy as np
import refield as rf
from . import helper

class PaperSettings(rf.papers.BaseSettings):
    side: int = 2

def mock(*, side):
    return {"map": helper.LEVEL * np.ones((side, side))}

def picture(*, record):
    return rf.plots.plot_slices(record["map"])

def trial(*, sides, rng):
    yield "as printed", {}

CLAIMS = []

def declare(paper, settings):
    record = paper.mock("mock", mock, side=settings.side)
    figure = paper.figure("fig01", picture, caption="", record=record)
    paper.close(title="Mine", picture=figure, summary="")
"""
_NUMBERS = itertools.count()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    # Python keeps a module that it has imported, so each test's has a name of its own.
    path = tmp_path / "elsewhere" / f"paper{next(_NUMBERS)}"
    path.mkdir(parents=True)
    (path / "jobs.py").write_text(JOBS)
    (path / "helper.py").write_text("LEVEL = 1")
    return path


def test_it_runs_from_anywhere_with_its_scales_and_follows_its_modules(folder, tmp_path):
    (folder / "config.yaml").write_text("default: {side: 3}\nsmoke: {side: 4}")
    (work := tmp_path / "work").mkdir()
    target = f"results/smoke/{folder.name}/data/mock.npz"
    for level in (1, 20):
        (folder / "helper.py").write_text(f"LEVEL = {level}")
        snakemake(work, target, "--config", f"papers={folder}", "scale=smoke")
        np.testing.assert_array_equal(np.load(work / target)["map"], np.full((4, 4), level))


def test_a_figures_settings_name_the_folder(folder):
    config = load_config(CONFIG, {"papers": [str(folder)], folder.name: {"side": 5}})
    again = load_config(CONFIG, yaml.safe_load(config.settings_of(folder.name, "fig01")))
    assert again.papers[folder.name].side == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def declare", "def announce", "has no function 'declare'"),
        ("import numpy as np", "import no_such_module", "cannot be imported"),
        ("rf.papers.BaseSettings", "dict", "must derive from"),
        ("    paper.close(", "    dict(", "must end with paper.close"),
        ('"mock", mock,', '"mock", lambda side: {},', "at the top of a module"),
        (
            "    record = ",
            '    paper.ensemble("a", trial, CLAIMS)\n    record = ',
            "Did you mean 'side'",
        ),
        (
            "    record = ",
            '    paper.ensemble("a", trial, [], reads="")\n    record = ',
            "a list with a name",
        ),
    ],
)
def test_a_mistake_is_named(folder, old, new, message):
    (folder / "jobs.py").write_text(JOBS.replace(old, new))
    with pytest.raises(rf.InputError, match=message):
        Plan(load_config(CONFIG, {"papers": [str(folder)]}))


def test_a_bad_folder_or_config_is_named(folder):
    (folder / "config.yaml").write_text("side: 3")
    with pytest.raises(rf.InputError, match="'side' is no scale"):
        load_config(CONFIG, {"papers": [str(folder)]})
    with pytest.raises(rf.InputError, match="cannot be called 'sweep'"):
        load_config(CONFIG, {"papers": [str(folder.rename(folder.with_name("sweep")))]})
    with pytest.raises(rf.InputError, match=r"a folder with a jobs\.py"):
        load_config(CONFIG, {"papers": [str(folder)]})
