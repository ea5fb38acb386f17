"""What a release offers: its names, flags, sweeps and targets.

``python tests/surface.py COMMIT`` records those of the installed version in ``promises/COMMIT``.
"""

import inspect
import json
import re
import sys
import tempfile
from operator import attrgetter
from pathlib import Path

import refield as rf
from command_line import refield
from refield.cli.commands import COMMANDS
from refield.scenarios.registry import MOCKS, SCENARIOS, scenario_of
from sweeps import run_studies
from workflows import snakemake

FOLDER = Path(__file__).parent / "promises"
#: The parameters that make each mock quick to draw.
_SMALL = {
    "stokes": {"nside": 2},
    "tomography": {"nside": 2},
    "galaxies": {"grid": 4},
    "sky-galaxies": {"nside": 2},
    "redshifts": {"grid": 4, "box": 80},
    "wedge": {"truth": "lognormal", "galaxies": 600, "grid": 6},
    "velocities": {"objects": 10, "depth": 20},
    "series": {},
    "photons": {"grid": 12},
    "photon-events": {"grid": 24, "sources": 4, "blobs": 0},
}
#: The attributes of observations that the manual offers to a user's estimator.
_ATTRIBUTES = {
    *("data", "space", "spectrum", "noise", "mask", "beam", "periodic", "pixel_window"),
    *("completeness", "mean_count", "bias", "positions", "exposure", "psf", "background"),
}
_handed = []


def peek(seen):
    """A user's estimator, which only looks."""
    _handed.append(seen)
    raise rf.InputError("Seen.")


def handed_to_an_estimator(mock, parameters, store):
    study = {"mock": {"name": mock} | parameters, "estimators": "surface:peek", "realisations": 1}
    run_studies(store, sweep=study)
    return sys.modules["surface"]._handed.pop()


def flags_of(command):
    return set(re.findall(r"--[\w-]+", refield(*command.split(), "--help").out))


def targets(folder):
    return re.findall(r"^\w+", snakemake(folder, "--list-target-rules"), re.M)


def _public_names():
    for stub in sorted(Path(rf.__file__).parent.rglob("__init__.pyi")):
        package = "" if stub.parent.name == "refield" else f"{stub.parent.name}."
        for name in (attrgetter(package[:-1])(rf) if package else rf).__all__:
            yield package + name
            for maker in ("from_files", "from_catalogue"):
                if hasattr(attrgetter(package + name)(rf), maker):
                    yield f"{package}{name}.{maker}"


def _arguments(thing):
    """The positional arguments, ``*``, and the keywords; ``=`` marks a default."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    by_place = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    by_name = [p for p in parameters if p.kind == p.KEYWORD_ONLY]

    def spelt(group):
        return [p.name if p.default is p.empty else f"{p.name}=" for p in group]

    return " ".join([*spelt(by_place), "*", *spelt(by_name)])


def _sweep(mock, store):
    small = _SMALL.get(mock, {"grid": 8})
    scenario, seen = scenario_of(mock, small), handed_to_an_estimator(mock, small, store)
    promised = _ATTRIBUTES & set(dir(seen))
    methods = rf.methods.available(seen)
    return {
        "small": small,
        "parameters": " ".join(type(scenario).model_fields),
        "assumable": " ".join(scenario.assumable),
        "seen": {name: type(getattr(seen, name)).__name__ for name in sorted(promised)},
        "estimators": {name: " ".join(options) for name, options in methods.items()},
    }


def record(commit):
    commands = [*COMMANDS, *(f"mock {kind}" for kind in MOCKS)]
    with tempfile.TemporaryDirectory() as folder:
        surface = {
            "names": {name: _arguments(attrgetter(name)(rf)) for name in _public_names()},
            "flags": {command: " ".join(sorted(flags_of(command))) for command in commands},
            "sweeps": {mock: _sweep(mock, Path(folder)) for mock in SCENARIOS},
            "targets": targets(folder),
        }
    (FOLDER / commit).mkdir(exist_ok=True)
    (FOLDER / commit / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")


if __name__ == "__main__":
    record(*sys.argv[1:])
