"""What a sweep costs beyond its fits: python -m benchmarks.sweep

Each way of running 144 fits at 24^3 is timed in a process of its own, with its start-up, on one
thread. The workflow runs jobs on all cores, and also draws its figures.
Then 10,000 points are planned.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

BOX = {"grid": 24, "box": 240}
DENSITIES, DEPTHS = [0.001, 0.003, 0.01, 0.03], [50, 100, 200]
ESTIMATORS, REALISATIONS = ["wiener", "gapmap", "lognormal"], 4
BLOCK = {
    "mock": {"name": "galaxies", **BOX, "density": DENSITIES, "depth": DEPTHS},
    "estimators": ESTIMATORS,
    "realisations": REALISATIONS,
}
LOOP = f"""
import itertools, numpy as np, refield as rf
for density, depth, seed in itertools.product({DENSITIES}, {DEPTHS}, range({REALISATIONS})):
    rng = np.random.default_rng(seed)
    given = dict({BOX}, density=density, depth=depth)
    observation, truth = rf.scenarios.draw("galaxies", rng=rng, **given)
    for name in {ESTIMATORS}:
        rf.validation.correlation(rf.methods.run(name, observation)["DELTA"], truth["density"])
"""
WORKFLOW = ["-m", "refield", "workflow", "sweep", "--cores", "8", "--configfile", "sweep.yaml"]
REPEATS = 3


def timed(arguments: list[str], block: dict[str, object]) -> tuple[float, float]:
    """The wall and the CPU seconds of Python with these arguments, in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sweep.yaml").write_text(yaml.safe_dump({"sweep": block}))
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
        one = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=one, check=True, capture_output=True
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return time.monotonic() - start, cpu


def main() -> None:
    many = {"name": "gaussian", "grid": 16, "noise": [1 + n / 1000 for n in range(10_000)]}
    runs = {
        "a plain loop": (["-c", LOOP], BLOCK),
        "refield.sweep": (["-c", f"import refield; refield.sweep(**{BLOCK})"], BLOCK),
        "the workflow": (WORKFLOW, BLOCK),
        "a dry run of the workflow": ([*WORKFLOW, "--dry-run"], BLOCK),
        "the same with 10,000 points": (
            [*WORKFLOW, "--dry-run"],
            {"mock": many, "estimators": "wiener"},
        ),
    }
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in runs}
    for _ in range(REPEATS):  # In turn, so that a drift of the machine's speed meets all alike.
        for name, run in runs.items():
            times[name].append(timed(*run))
    for name, pairs in times.items():
        wall, cpu = (statistics.median(each) for each in zip(*pairs, strict=True))
        print(f"{name}: {wall:.1f} s, and {cpu:.1f} CPU s")


if __name__ == "__main__":
    main()
