"""Run the benchmark: ``python -m benchmarks.run [ROW ...]``. Each timing has its own process."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import asdict, dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_NIFTY = ("nifty_classic", "nifty_jax")
_NAMASTER, _NAMASTER_FIELDS = ("namaster:band_powers",), ("namaster:fields_bands",)
# An earlier commit is stopped after this many times our own run, and this many seconds.
_PATIENCE, _LEAST_PATIENCE = 8, 120
#: The package that each peer needs, and the extra that installs it.
_NEEDS = {
    "nifty_classic": ("nifty", "bench"),
    "nifty_jax": ("jaxbind", "bench"),
    "powerbox_mock": ("powerbox", "bench"),
    _NAMASTER[0]: ("pymaster", "namaster"),
    _NAMASTER_FIELDS[0]: ("pymaster", "namaster"),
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
    "stokes-bands": Row("stokes_survey", 64, 0.05, "fields_bands", _NAMASTER_FIELDS),
    "stokes-bands-512": Row("stokes_survey", 512, 0.05, "fields_bands", _NAMASTER_FIELDS),
    "tomography": Row("tomography", 256, 0.05, "fields_bands", _NAMASTER_FIELDS),
    # Other sizes: refield alone.
    "deep-patch-256": Row("deep_patch", 256, 1e-3, peers=()),
    "sky-pseudo-1024": Row("sky", 1024, 0.05, "sky_pseudo", ()),
    "planck": Row("planck", 2048, 1e-4, peers=()),
    "planck-bands": Row("planck", 2048, 0.05, "sky_bands", ()),
    "planck-iqu": Row("planck", 2048, 1e-4, "stokes", ()),
    "hole-x10": Row("cmb_hole", 1620, 1e-4, peers=()),
    "density-x10": Row("density", 1620, 1e-4, peers=()),
    "lognormal-x10": Row("survey", 280, 1e-3, "lognormal", peers=()),
    "cube": Row("cube", 512, 1e-4, peers=()),
}


#: Whole commands: the arguments of the mock whose suggested command is timed, from start to end.
COMMAND_ROWS = {
    "wedge": "wedge --near 0.43 --far 0.7 --width 110deg --height 55deg --galaxies 1000000 "
    "--randoms 20 --grid 256 --refinement 1",
    "car-bands": "stokes --grid 20 --pixel 30arcmin --latitude -40 --beam 60arcmin --noise 20",
    "padded": "gaussian --shape 1620,1620",
    "periodic": "gaussian --shape 1620,1620",
}
_FURTHER_FLAGS = {"periodic": ["--periodic"]}


#: Rows that are modules of this package, which print tables of their own.
TABLES = {"samplers": "samplers", "error-maps": "error_maps", "random": "random_problems"}


def checked_out(commit: str, folder: Path) -> Path:
    """The source of a commit, with the files of its workflow beside it."""
    archive = subprocess.run(["git", "archive", commit], check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder / "src"


def run_command_row(name: str, folder: Path, earlier: Path | None) -> None:
    """Make the row's mock, and print a line for the command that reads it; and for `earlier`."""
    program, fixed = [sys.executable, "-m", "refield"], ["--seed", "1", "--no-plot"]
    mock = [*program, "mock", *COMMAND_ROWS[name].split(), *fixed]
    said = subprocess.run(mock, cwd=folder, check=True, capture_output=True, text=True).stdout
    words = [*said.partition("Next: refield ")[2].split(), *_FURTHER_FLAGS.get(name, [])]
    command, times = [*program, *words, *fixed, "--quiet", "--overwrite"], list[float]()
    for source in (None, earlier) if earlier else (None,):
        env, start = os.environ | ({"PYTHONPATH": str(source)} if source else {}), time.monotonic()
        child = subprocess.Popen(command, cwd=folder, env=env)
        patience = max(_LEAST_PATIENCE, _PATIENCE * times[0]) if times else threading.TIMEOUT_MAX
        stopper = threading.Timer(patience, child.terminate)
        stopper.start()
        _, status, usage = os.wait4(child.pid, 0)
        stopper.cancel()
        times.append(time.monotonic() - start)
        if status and times[-1] < patience:
            sys.exit(f"refield {' '.join(words)} failed")
        who, bound = "earlier" if source else "ours", "over " if status else ""
        cells = f"{bound}{times[-1]:.3g} | {bound}{times[-1] / times[0]:.1f}"
        print(f"| {name} | {who} | {cells} | | | {_megabytes(usage):.0f} | |", flush=True)


def _megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_row(name: str, threads: int, folder: Path, earlier: Path | None) -> None:
    """Prepare one row's case, and print a line for refield, its `earlier` source and peers."""
    row = ROWS[name]
    case = asdict(row) | {"threads": threads}
    judged = row.peers and row.peers not in (_NAMASTER, _NAMASTER_FIELDS)
    _spawn(f"cases:{row.task if judged else 'data_only'}", case, folder)
    ours, patience = ["ours", "earlier"] if earlier else ["ours"], float(_LEAST_PATIENCE)
    for contender in (*ours, *row.peers):
        package, extra = _NEEDS.get(contender, ("refield", ""))
        if not find_spec(package):
            print(f'| {name} | {contender} | left out: pip install ".[{extra}]" |', flush=True)
            continue
        source, module = (earlier, "ours") if contender == "earlier" else (None, contender)
        function, started = module if ":" in module else f"{module}:{row.task}", time.monotonic()
        try:
            outcome = _spawn(function, case, folder, source, patience if source else None)
        except subprocess.TimeoutExpired:
            print(f"| {name} | {contender} | over {patience:.0f} |", flush=True)
            continue
        if contender == "ours":
            patience = max(_LEAST_PATIENCE, _PATIENCE * (time.monotonic() - started))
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
    function: str,
    case: dict[str, Any],
    folder: Path,
    source: Path | None = None,
    patience: float | None = None,
) -> dict[str, Any]:
    threads = str(case["threads"])
    env = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    subprocess.run(
        [sys.executable, "-m", "benchmarks.run", "--call", function, json.dumps(case), folder],
        env=env | ({"PYTHONPATH": str(source)} if source else {}),
        check=True,
        timeout=patience,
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
                    run_command_row(name, Path(folder), earlier)
                else:  # JAX takes every core, so all contenders are given every core.
                    run_row(name, available_cores(), Path(folder), earlier)


if __name__ == "__main__":
    main()
