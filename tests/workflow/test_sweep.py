"""The target `sweep`, through Snakemake."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import refield as rf
from refield.workflow.config import load_config
from refield.workflow.plan import Plan
from workflows import snakemake

ROOT = Path(__file__).parents[2]
PAPERS = {"papers": ["zaroubi2002"]}
OWN = """
import numpy as np

def shrink(seen, *, factor):
    with open("calls.txt", "a") as log:
        print(factor, file=log)
    return factor * np.nan_to_num(seen.data)
"""


def batches_of(sweep):
    plan = Plan(load_config(ROOT / "config", PAPERS | {"sweep": sweep}))
    return [job for job in plan.sweep.jobs if job.stage == "batch"]


def test_a_users_estimator_is_swept_and_a_new_value_runs_only_its_points(tmp_path):
    (tmp_path / "mine.py").write_text(OWN)

    def run(factors, target):
        estimators = ["wiener", {"name": "mine:shrink", "factor": factors}]
        sweep = {"mock": {"name": "gaussian", "grid": 8}, "estimators": estimators}
        config = PAPERS | {"sweep": sweep | {"name": "own", "realisations": 3}}
        (tmp_path / "my.yaml").write_text(yaml.safe_dump(config))
        snakemake(tmp_path, target, "--configfile", "my.yaml")
        return pd.read_csv(tmp_path / table)

    table = "results/sweeps/own/tables/results.csv"
    first, second = run([0.5], table), run([0.25, 0.5], "sweep")
    assert (tmp_path / "calls.txt").read_text().split() == 3 * ["0.5"] + 3 * ["0.25"]
    pd.testing.assert_frame_equal(second[second["factor"] != 0.25].reset_index(drop=True), first)
    assert (tmp_path / "results/sweeps/own/figures/factor.png").exists()
    assert len(pd.read_csv(tmp_path / "results/sweeps/own/tables/summary.csv")) == 3
    assert not (tmp_path / "results/default").exists()


PARTS = """
import numpy as np
import refield as rf

def draw(*, rng, size: int):
    truth = rng.standard_normal((size, size))
    data = np.where(np.eye(size), np.nan, rng.normal(truth))
    return rf.observations.SkyMap(data, rf.Grid(truth.shape), 1.0, 1.0, periodic=True), truth

def weighted(seen):
    return np.load("weight.npy") * seen.data

def peak(estimate, truth, seen):
    return np.nanmax(estimate)
"""


def test_python_and_the_workflow_give_the_same_numbers_and_follow_a_users_files(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_parts.py").write_text(PARTS)
    block = {
        "mock": {"name": "own_parts:draw", "size": [6, 8]},
        "estimators": [{"name": "wiener", "samples": 2}, "own_parts:weighted"],
        "metrics": "own_parts:peak",
        "curves": "r_k",
        "files": "weight.npy",
        "keep": "fits",
        "realisations": 2,
    }
    Path("my.yaml").write_text(yaml.safe_dump(PAPERS | {"sweep": block}))
    folder = Path("results/sweeps/sweep")

    np.save("weight.npy", 0.1)
    snakemake(tmp_path, str(folder / "tables/results.csv"), "--configfile", "my.yaml")
    np.save("weight.npy", 0.5)
    printed = snakemake(tmp_path, "sweep", "--configfile", "my.yaml")
    assert "Warning: The rows of 'field' cover different elements" in printed
    with pytest.warns(rf.RefieldWarning, match="cover different elements"):
        stored, here = rf.read_sweep(folder), rf.sweep(**block, folder="here")
    for name in ("results", "summary", "curves"):
        tables = (getattr(each, name).filter(regex="^(?!cpu|fit_file)") for each in (stored, here))
        pd.testing.assert_frame_equal(*tables, check_dtype=False)
    observation, _, fit = stored.point(len(stored.results) - 1)
    np.testing.assert_allclose(fit["MAP"], 0.5 * observation.data)
    assert set(pd.read_csv(folder / "figures/r_k.csv")["curve"]) == {"wiener", "weighted"}
    assert "peak" in set(pd.read_csv(folder / "figures/size.csv")["y_label"])


def test_a_mistake_stops_the_run_before_any_job(tmp_path):
    config = PAPERS | {"sweep": {"mock": "gaussian", "estimators": ["cobe", "weiner"]}}
    (tmp_path / "my.yaml").write_text(yaml.safe_dump(config))
    printed = snakemake(tmp_path, "sweep", "--configfile", "my.yaml", code=1)
    assert "Did you mean 'wiener'" in printed
    assert "Traceback" not in printed
    assert not (tmp_path / "results").exists()


def test_a_thousand_small_points_make_one_job_and_large_ones_many():
    mock = {"name": "gaussian", "grid": 32, "noise": [0.1 * n for n in range(1, 11)]}
    sweep = {"mock": mock, "estimators": "wiener", "realisations": 100}
    assert len(batches_of(sweep)) == 1
    large = batches_of(sweep | {"mock": mock | {"grid": 2048}})
    assert len(large) == 64
    assert large[0].memory_mb > 2000
    assert len(batches_of(sweep | {"jobs": 5})) == 5


def test_the_plots_rerun_no_batch():
    sweep = {"mock": "gaussian", "estimators": "wiener"}
    replotted = sweep | {"plot": {"metrics": "bias"}}
    assert batches_of(sweep)[0].description == batches_of(replotted)[0].description


@pytest.mark.parametrize("path", sorted((ROOT / "config/sweeps").iterdir()), ids=lambda p: p.stem)
def test_the_examples_are_valid(path):
    sweep = yaml.safe_load(path.read_text())["sweep"]
    assert sweep["name"] == path.stem
    assert batches_of(sweep)


@pytest.mark.parametrize("scale", ["smoke", "default", "paper"])
def test_the_shipped_calibration_is_valid(scale):
    plan = Plan(
        load_config(ROOT / "config", PAPERS | {"scale": scale, "calibration": {"only": None}})
    )
    assert plan.config.own_calibration  # So every case has been checked.
    batches = [job for job in plan.calibration.jobs if job.stage == "batch"]
    assert len(batches) == plan.config.calibration.jobs


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"mock": "cmb"}, "'mock' belongs in a block 'sweep:'"),
        ({"sweep": {"mock": "cmb"}}, "sweep.estimators: Field required"),
        ({"sweep": {"mock": "cmb", "estimator": "wiener"}}, "Did you mean 'estimators'"),
        ({"sweep": {"mock": "cmb", "estimators": "umv", "name": "../up"}}, "sweep.name"),
        (
            {"sweep": {"mock": "cmb", "estimators": "umv", "plot": {"metrics": "rms_eror"}}},
            "Did you mean 'rms_error'",
        ),
    ],
)
def test_a_bad_sweep_file_names_the_key(config, message):
    with pytest.raises(rf.InputError, match=message):
        load_config(ROOT / "config", PAPERS | config)
