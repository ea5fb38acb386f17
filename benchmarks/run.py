"""Run the benchmark: ``python -m benchmarks.run [ROW ...]``. Each timing has its own process."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_NIFTY = ("nifty_classic", "nifty_jax")
_NAMASTER = ("namaster:band_powers",)
#: The package that each peer needs, and the extra that installs it.
_NEEDS = {
    "nifty_classic": ("nifty", "bench"),
    "nifty_jax": ("jaxbind", "bench"),
    "powerbox_mock": ("powerbox", "bench"),
    _NAMASTER[0]: ("pymaster", "namaster"),
}


@dataclass(frozen=True)
class Row:
    problem: str
    size: int
    accuracy: float
    #: The name of the function that prepares the case, and of each contender's.
    task: str = "wiener"
    #: Modules of this package, or ``module:function``.
    peers: tuple[str, ...] = _NIFTY


ROWS = {
    "hole": Row("cmb_hole", 512, 1e-4),
    "ragged": Row("cmb_ragged", 512, 1e-4),
    "density": Row("density", 512, 1e-4),
    "sky": Row("sky", 256, 1e-3),
    "smoothed-sky": Row("smoothed_sky", 256, 1e-3),
    "lognormal": Row("survey", 128, 1e-3, "lognormal"),
    "bands": Row(
        "density", 512, 0.05, "band_powers", ("ours:paper_recipe", "ours:paper_recipe_once")
    ),
    "mock": Row("mock_box", 256, 0.02, "mock_field", ("powerbox_mock",)),
    "deep-patch": Row("deep_patch", 64, 1e-3, peers=()),
    "sky-bands": Row("smoothed_sky", 128, 0.05, "sky_bands", _NAMASTER),
    "sky-pseudo": Row("sky", 128, 0.05, "sky_pseudo", _NAMASTER),
    "leaky-pseudo": Row("smoothed_sky", 128, 0.05, "sky_pseudo", _NAMASTER),
    "patch-bands": Row("deep_patch", 32, 0.05, "sky_bands", _NAMASTER),
    "next-map": Row("smoothed_sky", 128, 0.05, "next_map", ()),
    "next-map-exact": Row("smoothed_sky", 16, 0.05, "next_exact_map", ()),
    # Other sizes: refield alone.
    "deep-patch-large": Row("deep_patch", 512, 1e-3, peers=()),
    "sky-bands-256": Row("smoothed_sky", 256, 0.05, "sky_bands", _NAMASTER),
    "sky-pseudo-1024": Row("sky", 1024, 0.05, "sky_pseudo", ()),
    "sky-bands-1024": Row("planck", 1024, 0.05, "sky_bands", ()),
    "planck": Row("planck", 2048, 1e-4, peers=()),
    "planck-iqu": Row("planck", 2048, 1e-4, "stokes", ()),
    "hole-x10": Row("cmb_hole", 1620, 1e-4, peers=()),
    "ragged-x10": Row("cmb_ragged", 1620, 1e-4, peers=()),
    "density-x10": Row("density", 1620, 1e-4, peers=()),
    "smoothed-sky-small": Row("smoothed_sky", 64, 1e-3, peers=()),
    "lognormal-x10": Row("survey", 280, 1e-3, "lognormal", peers=()),
    "cube": Row("cube", 512, 1e-4, peers=()),
}


#: Whole commands: the arguments of the mock whose suggested command is timed, from start to end.
COMMAND_ROWS = {
    "wedge": "wedge --near 0.43 --far 0.7 --width 110deg --height 55deg --galaxies 1000000 "
    "--randoms 20 --grid 256 --refinement 1",
}


#: Rows that are modules of this package, which print tables of their own.
TABLES = {"samplers": "samplers", "error-maps": "error_maps", "random": "random_problems"}


def checked_out(commit: str, folder: Path) -> Path:
    """The source of a commit, with the files of its workflow beside it."""
    archive = subprocess.run(["git", "archive", commit], check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder / "src"


def run_command_row(name: str, folder: Path) -> None:
    """Make the row's mock, and print a line for the command that reads it."""
    program, fixed = [sys.executable, "-m", "refield"], ["--seed", "1", "--no-plot"]
    mock = [*program, "mock", *COMMAND_ROWS[name].split(), *fixed]
    said = subprocess.run(mock, cwd=folder, check=True, capture_output=True, text=True).stdout
    start, words = time.perf_counter(), said.partition("Next: refield ")[2].split()
    child = subprocess.Popen([*program, *words, *fixed, "--quiet"], cwd=folder)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"refield {' '.join(words)} failed")
    seconds = time.perf_counter() - start
    print(f"| {name} | ours | {seconds:.3g} | 1.0 | | | {_megabytes(usage):.0f} | |", flush=True)


def _megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_row(name: str, threads: int, folder: Path, earlier: Path | None) -> None:
    """Prepare one row's case, and print a line for refield, its `earlier` source and peers."""
    row = ROWS[name]
    case = asdict(row) | {"threads": threads}
    judged = row.peers and row.peers != _NAMASTER
    _spawn(f"cases:{row.task if judged else 'data_only'}", case, folder)
    for contender in ("ours", *["earlier"] * bool(earlier), *row.peers):
        package, extra = _NEEDS.get(contender, ("refield", ""))
        if not find_spec(package):
            print(f'| {name} | {contender} | left out: pip install ".[{extra}]" |', flush=True)
            continue
        source, module = (earlier, "ours") if contender == "earlier" else (None, contender)
        outcome = _spawn(module if ":" in module else f"{module}:{row.task}", case, folder, source)
        if contender == "ours":
            our_seconds = outcome["seconds"]
            # A peer that has not arrived by then is stopped, and its time is a lower bound.
            case["time_limit"] = max(45.0, 7 * our_seconds)
        case |= {key: outcome[key] for key in ("iterations", "error")}
        bound = "over " * (contender in _NIFTY and outcome["error"] > row.accuracy)
        share = outcome["transform_share"]
        print(
            f"| {name} | {contender} | {bound}{outcome['seconds']:.3g} "
            f"| {bound}{outcome['seconds'] / our_seconds:.1f} | {outcome['error']:.1e} "
            f"| {outcome['iterations']} | {outcome['memory_mb']:.0f} ({outcome['added_mb']:.0f}) "
            f"| {'' if share is None else f'{share:.0%}'} |",
            flush=True,
        )


def _spawn(
    function: str, case: dict[str, Any], folder: Path, source: Path | None = None
) -> dict[str, Any]:
    threads = str(case["threads"])
    env = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    subprocess.run(
        [sys.executable, "-m", "benchmarks.run", "--call", function, json.dumps(case), folder],
        env=env | ({"PYTHONPATH": str(source)} if source else {}),
        check=True,
    )
    return json.loads((folder / "outcome.json").read_text())


def _call(function: str, settings: str, folder: str) -> None:
    module, name = function.split(":")
    call, case = getattr(import_module(f"benchmarks.{module}"), name), json.loads(settings)
    arrays, outcome = Path(folder) / "case.npz", {}
    if module == "cases":
        np.savez(arrays, **call(case))
    else:
        case |= dict(np.load(arrays))
        before = psutil.Process().memory_info().rss
        outcome = asdict(call(case))
        outcome["memory_mb"] = _megabytes(resource.getrusage(resource.RUSAGE_SELF))
        outcome["added_mb"] = outcome["memory_mb"] - before / 1e6
    (Path(folder) / "outcome.json").write_text(json.dumps(outcome))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = [*ROWS, *COMMAND_ROWS, *TABLES]
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(known)}")
    parser.add_argument("--against", metavar="COMMIT", help="time this commit of refield too")
    parser.add_argument("--call", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        _call(*options.call)
        return
    if unknown := set(options.rows) - set(known):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    from refield.support.threads import available_cores

    print("| row | contender | seconds | ratio | error | iterations | MB (added) | in transforms |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as place:
        earlier = options.against and checked_out(options.against, Path(place))
        for name in options.rows or known:
            with tempfile.TemporaryDirectory() as folder:
                if name in TABLES:
                    subprocess.run([sys.executable, "-m", f"benchmarks.{TABLES[name]}"], check=True)
                elif name in COMMAND_ROWS:
                    run_command_row(name, Path(folder))
                else:  # JAX takes every core, so all contenders are given every core.
                    run_row(name, available_cores(), Path(folder), earlier)


if __name__ == "__main__":
    main()
