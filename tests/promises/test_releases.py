"""Programs written against a release keep working, and the files that it wrote still open.

Each folder here holds what one format's release offered, in ``surface.json``, and files it wrote.
"""

import inspect
import json
import re
import shutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import refield as rf
from command_line import refield
from refield.io.records import read_record
from refield.studies.points import expand
from refield.studies.settings import Study
from sweeps import run_studies

FOLDER = Path(__file__).parent / "format1"
SURFACE = json.loads((FOLDER / "surface.json").read_text())
HANDED = []


def peek(seen):
    """A user's estimator, which only looks."""
    HANDED.append(seen)
    raise rf.InputError("Seen.")


def test_names_keep_their_arguments():
    """A list has the positional arguments, ``*``, and the keywords; ``=`` marks a default."""
    for name, was in SURFACE["names"].items():
        thing = attrgetter(name)(rf)
        if was is None:
            continue
        now, was = inspect.signature(thing), was.split()
        positional, keywords = was[: was.index("*")], was[was.index("*") + 1 :]
        by_place = [key for key, p in now.parameters.items() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        assert by_place[: len(positional)] == [key.rstrip("=") for key in positional], name
        now.bind(*positional, **{key.rstrip("="): 0 for key in keywords})
        needed = [[key for key in keys if "=" not in key] for keys in (positional, keywords)]
        now.bind(*needed[0], **dict.fromkeys(needed[1]))


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_commands_keep_their_flags(command):
    offered = re.findall(r"--[\w-]+", refield(*command.split(), "--help").out)
    assert set(SURFACE["flags"][command].split()) <= set(offered)


@pytest.mark.parametrize("mock", SURFACE["sweeps"])
def test_sweeps_keep_their_keys_and_what_they_hand_to_an_estimator(mock, tmp_path):
    was = SURFACE["sweeps"][mock]
    for name, options in was["estimators"].items():
        (point,) = expand(Study(mock=mock, estimators=name))
        assert set(options.split()) <= set(point.method.options.model_fields), name
    assert set(was["parameters"].split()) <= set(type(point.scenario).model_fields)
    assert set(was["assumable"].split()) <= set(point.scenario.assumable)

    study = {"mock": {"name": mock} | was["small"], "estimators": f"{__name__}:peek"}
    run_studies(tmp_path, sweep=study | {"realisations": 1})
    seen = HANDED.pop()
    for name, kind in was["seen"].items():
        value = getattr(seen, name)
        if kind in ("function", "method"):
            assert callable(value), name
        else:
            assert type(value).__name__.removesuffix("64") == kind.removesuffix("64"), name


@pytest.mark.parametrize("name", ["wiener.fits", "sky.fits", "velocity.fits"])
def test_stored_maps_and_tables_open_whole(name):
    result = rf.io.read_result(FOLDER / name)
    assert result.header["FORMAT"] == 1
    with fits.open(FOLDER / name) as hdus:
        for hdu in hdus[1:]:
            if hdu.is_image:
                np.testing.assert_array_equal(result[hdu.name], hdu.data)
            for column in [] if hdu.is_image else hdu.columns.names:
                stem, _, layer = column.partition("_")
                if hdu.name != "MAPS":
                    read = result[hdu.name][column]
                else:
                    read = result[stem][int(layer) - 1] if layer else result[stem]
                np.testing.assert_array_equal(read, hdu.data[column])


def test_stored_band_powers_and_records_open_whole():
    result = rf.io.read_result(FOLDER / "gibbs.ecsv")
    for name, column in Table.read(FOLDER / "gibbs.ecsv").columns.items():
        np.testing.assert_array_equal(result[name], column)
    record = read_record(FOLDER / "record.npz")
    assert (record["name"], record["values"].tolist()) == ("three", [0, 1, 2])


def test_a_stored_checkpoint_is_extended(tmp_path, monkeypatch):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    line = "data.fits --noise 0.3 --spectrum pk.txt --bins 2 --method gibbs --burn-in 2 --seed 1"
    refield("bandpowers", *line.split(), "--samples", 12, "--checkpoint", "chain.npz", "--no-plot")
    with np.load(FOLDER / "chain.npz") as stored, np.load("chain.npz") as extended:
        assert len(extended["trace"]) == 12
        np.testing.assert_array_equal(extended["trace"][:8], stored["trace"])
