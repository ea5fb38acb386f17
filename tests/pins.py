"""Seeded results of commands and sweeps, in a few numbers each, and the statistics of chains.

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
CHAINS = yaml.safe_load((FOLDER / "chains.yaml").read_text())
_SCORES = ["relative_error", "slope", "pull_mean", "pull_rms"]
# The files that hold a Markov chain's results, and their arrays that no draw enters. The others
# are only counted, since another order of the draws would move them.
_CHAIN_FILES = ("gibbs_", "density_counts", "density_real", "density_joint")
_UNDRAWN = ("COUNTS", "COMPLETENESS", "TABLE.low", "TABLE.high", "TABLE.k", "TABLE.ell")


def fingerprint(values, *, drawn=False):
    """The count of finite values, their rms, and a sum that changes if any of them moves."""
    values = np.asarray(values, float).ravel()
    if drawn:
        return [int(np.isfinite(values).sum())]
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
        str(path): {
            name: fingerprint(values, drawn=is_drawn(path, name))
            for name, values in arrays_in(path).items()
        }
        for path in sorted(Path().rglob("*.*"))
        if path.suffix != ".yaml"
    }


def is_drawn(path, array):
    if (path.stem, array) == ("density_counts", "DELTA"):  # The most probable map.
        return False
    return path.name.startswith(_CHAIN_FILES) and array not in _UNDRAWN


def pin_sweep(name, store):
    table = results(batches=run_studies(store, sweep=SWEEPS[name] | {"realisations": 1}))
    return {
        f"{number} {row.estimator} {row.quantity}": fingerprint(row[_SCORES], drawn=is_chain(row))
        for number, row in table.iterrows()
    }


def is_chain(row):
    if row.estimator == "lognormal":
        return not np.isnan(row.pull_rms)  # It has errors only if it samples.
    return row.estimator in ("gibbs", "real-space", "joint")


def posterior_of(name, *, seed, longer=1, flags=()):
    """Run a chain of chains.yaml in the working folder. Each mean comes with its error."""
    chain = CHAINS[name]
    usual = ["--no-plot", "--overwrite"]
    refield("mock", *chain["mock"].split(), "--seed", 1, *usual)
    line = chain["command"].split()
    refield(*line, "--samples", longer * chain["samples"], "--seed", seed, *usual, *flags)
    arrays = arrays_in(Path(line[-1]))
    return {
        mean: [[float(f"{x:.4g}") for x in np.ravel(arrays[key])] for key in (mean, error)]
        for mean, error in chain["posterior"].items()
    }


def record():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pins = pin_commands()
        pins |= {f"sweep {name}": pin_sweep(name, Path(name + "-points")) for name in SWEEPS}
        chains = {name: posterior_of(name, seed=0, longer=10) for name in CHAINS}
    write_entries(FOLDER / "pins.json", pins)
    write_entries(FOLDER / "chains.json", chains)


def write_entries(path, entries):
    """As JSON with one line for each entry, so that a diff shows which has moved."""
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    sys.exit(record())
