"""Seeded results of commands and sweeps, in a few numbers each.

After a correction that moves them, record them again with ``python tests/pins.py``.
"""

import contextlib
import json
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import yaml

import refield as rf
from command_line import refield
from refield.studies.tables import results
from sweeps import run_studies

FOLDER = Path(__file__).parent / "promises"
SWEEPS = yaml.safe_load((FOLDER / "sweeps.yaml").read_text())
_SCORES = ["relative_error", "slope", "pull_mean", "pull_rms"]


def fingerprint(values):
    """The count of finite values, their rms, and a sum that changes if any of them moves."""
    values = np.asarray(values, float).ravel()
    finite = np.nan_to_num(values, posinf=0, neginf=0)
    weights = np.cos(np.arange(values.size) ** 2.0)
    sums = np.array([np.linalg.norm(finite), finite @ weights]) / np.sqrt(max(values.size, 1))
    return [int(np.isfinite(values).sum()), *(float(f"{each:.8g}") for each in sums)]


def arrays_in(path):
    if path.suffix == ".txt":
        return {"rows": np.loadtxt(path)}
    result = rf.io.read_result(path)
    columns = {
        f"{name}.{key}": column
        for name, table in result.tables.items()
        for key, column in table.columns.items()
        if column.dtype.kind in "fiu"
    }
    return result.maps | columns


def pin_commands():
    """Run each line of commands.txt in the working folder."""
    Path("cl.txt").write_text("# l C_l\n1 0.02\n1000 2e-7\n")
    for line in (FOLDER / "commands.txt").read_text().splitlines()[1:]:
        refield(*shlex.split(line), "--seed", 1, "--no-plot")
    return {
        str(path): {name: fingerprint(values) for name, values in arrays_in(path).items()}
        for path in sorted(Path().rglob("*.*"))
    }


def pin_sweep(name, store):
    table = results(batches=run_studies(store, sweep=SWEEPS[name] | {"realisations": 1}))
    return {
        f"{number} {row.estimator} {row.quantity}": fingerprint(row[_SCORES])
        for number, row in table.iterrows()
    }


def record():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pins = pin_commands()
        pins |= {f"sweep {name}": pin_sweep(name, Path(name + "-points")) for name in SWEEPS}
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in pins.items()]
    (FOLDER / "pins.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    sys.exit(record())
