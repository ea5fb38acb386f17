"""Time the workflow: ``python -m benchmarks.workflow [RUN ...] [--against COMMIT]``.

Each run starts in an empty folder. An untimed run of the smoke scale fills the caches first.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.run import checked_out

RUNS = {
    "smoke": ["--config", "scale=smoke"],
    "figures": ["figures"],
    "default": [],
    "paper": ["--config", "scale=paper"],
}


def timed(source: Path, arguments: list[str]) -> str:
    """A row's cells: the seconds in all, those of all processes, and those to the first figure."""
    command = [sys.executable, "-m", "refield", "workflow", "--cores", "8", *arguments]
    with tempfile.TemporaryDirectory() as folder:
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.time()
        environment = os.environ | {"PYTHONPATH": str(source)}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:  # An earlier commit may lack the target.
            return f"failed: {done.stderr.strip().splitlines()[-1]} | |"
        wall, after = time.time() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        first = min(path.stat().st_mtime for path in Path(folder).rglob("figures/*.png")) - start
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return f"{wall:.0f} | {cpu:.0f} | {first:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"any of: {', '.join(RUNS)}")
    parser.add_argument("--against", metavar="COMMIT", help="time this commit of refield too")
    options = parser.parse_args()
    if unknown := set(options.runs) - set(RUNS):
        parser.error(f"no such run: {', '.join(sorted(unknown))}")
    print("| run | code | seconds | CPU seconds | first figure |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as place:
        sources = {"this": Path(__file__).parents[1] / "src"}
        if options.against:
            sources[options.against] = checked_out(options.against, Path(place))
        for label, source in sources.items():
            timed(source, RUNS["smoke"])
            for name in options.runs or ("smoke", "figures", "default"):
                print(f"| {name} | {label} | {timed(source, RUNS[name])} |", flush=True)


if __name__ == "__main__":
    main()
