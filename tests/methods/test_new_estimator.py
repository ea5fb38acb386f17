"""The steps of docs/architecture.md, carried out on a copy of the project."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import refield as rf

ROOT = Path(__file__).parents[2]


def test_a_file_a_line_and_an_export_reach_command_sweep_and_calibration(tmp_path):
    for part in ("src", "config", "workflow"):
        shutil.copytree(ROOT / part, tmp_path / part)
    shutil.copy(ROOT / "Snakefile", tmp_path)
    package = tmp_path / "src/refield"

    steps = (ROOT / "docs/architecture.md").read_text().partition("## Adding an estimator")[2]
    source, line, export = re.findall(r"^```python\n(.*?)^```", steps, re.M | re.S)
    (package / "methods/shrink.py").write_text(source)
    registry, last = package / "methods/registry.py", '    ],\n    "bandpowers"'
    registry.write_text(registry.read_text().replace(last, f"{line.strip()},{last}", 1))
    with (package / "__init__.pyi").open("a") as stub:
        stub.write(export)

    def python(*arguments):
        paths = os.environ | {"PYTHONPATH": str(tmp_path / "src")}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=paths, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert "shrink" in python("-c", "import refield; print(refield.shrink)")

    mock = rf.scenarios.mock("gaussian", seed=1, shape="12,8", noise=2, masked=0)
    mock.write(tmp_path)
    flags = "--noise 2 --pixel 1 --method shrink --variance 12"
    python("-m", "refield", "wiener", "data.fits", *flags.split())
    result = rf.io.read_result(tmp_path / "wiener.fits")
    np.testing.assert_allclose(result["MAP"], 0.75 * mock.data)
    np.testing.assert_allclose(result["STD"], np.sqrt(3))
    assert (tmp_path / "wiener.png").exists()

    shipped = yaml.safe_load((ROOT / "config/calibration.yaml").read_text())["default"]["cases"]
    estimators = {"name": "shrink", "variance": [1, 4]}
    config = {
        "papers": ["zaroubi2002"],
        "sweep": {"mock": {"name": "gaussian", "grid": 32}, "estimators": estimators},
        "calibration": {"cases": dict.fromkeys(shipped), "jobs": 1},
    }
    (tmp_path / "my.yaml").write_text(yaml.safe_dump(config))
    tables = (
        "results/sweeps/sweep/tables/summary.csv",
        "results/default/calibration/tables/calibration.csv",
    )
    python("-m", "snakemake", *tables, "--cores", "1", "--configfile", "my.yaml")
    swept, calibrated = (pd.read_csv(tmp_path / name) for name in tables)
    np.testing.assert_allclose(swept["slope"], [0.8 * 0.5, 0.8 * 0.8], atol=0.05)
    assert list(calibrated["case"]) == ["wiener shrink"]
    assert 0.8 < calibrated["pull_rms"].item() < 1.2
