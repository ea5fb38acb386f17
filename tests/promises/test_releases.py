"""Programs written against a release keep working, and the files that it wrote still open.

Each folder here holds what one release offered, in ``surface.json``, and files that it wrote.
"""

import inspect
import json
import shutil
from operator import attrgetter

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import refield as rf
import surface
from command_line import refield
from refield.io.records import read_record
from refield.studies.points import expand
from refield.studies.settings import Study

FOLDER = surface.FOLDER / "2acbd2b"
RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(surface.FOLDER.glob("*/surface.json"))
}


def each(part):
    """A test's parameters: every entry of that part of every release, with what it offered."""
    return [
        pytest.param(name, was, id=f"{release} {name}")
        for release, offered in RELEASES.items()
        for name, was in offered[part].items()
    ]


@pytest.mark.parametrize("release", RELEASES)
def test_names_keep_their_arguments(release):
    """A list has the positional arguments, ``*``, and the keywords; ``=`` marks a default."""
    for name, was in RELEASES[release]["names"].items():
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


@pytest.mark.parametrize(("command", "flags"), each("flags"))
def test_commands_keep_their_flags(command, flags):
    assert set(flags.split()) <= surface.flags_of(command)


def test_the_workflow_keeps_its_targets(tmp_path):
    released = {name for offered in RELEASES.values() for name in offered.get("targets", [])}
    assert released and released <= set(surface.targets(tmp_path))


@pytest.mark.parametrize(("mock", "was"), each("sweeps"))
def test_sweeps_keep_their_keys_and_what_they_hand_to_an_estimator(mock, was, tmp_path):
    for name, options in was["estimators"].items():
        (point,) = expand(Study(mock={"name": mock} | was["small"], estimators=name))
        assert set(options.split()) <= set(point.method.options.model_fields), name
    assert set(was["parameters"].split()) <= set(type(point.scenario).model_fields)
    assert set(was["assumable"].split()) <= set(point.scenario.assumable)

    seen = surface.handed_to_an_estimator(mock, was["small"], tmp_path)
    for name, kind in was["seen"].items():
        value = getattr(seen, name)
        if kind in ("function", "method"):
            assert callable(value), name
        else:
            assert type(value).__name__.removesuffix("64") == kind.removesuffix("64"), name


def stored(pattern, *, but=()):
    paths = [path for path in sorted(surface.FOLDER.glob(f"*/{pattern}")) if path.name not in but]
    return pytest.mark.parametrize("path", paths, ids=lambda x: f"{x.parent.name} {x.name}")


@stored("*.fits", but=["data.fits"])
def test_stored_maps_and_tables_open_whole(path):
    result = rf.io.read_result(path)
    assert result.header["FORMAT"] == 1
    with fits.open(path) as hdus:
        for hdu in hdus[1:]:
            if hdu.is_image:
                np.testing.assert_array_equal(result[hdu.name], hdu.data)
            for column in [] if hdu.is_image else hdu.columns.names:
                stem, _, layer = column.rpartition("_")
                if hdu.name != "MAPS":
                    read = result[hdu.name][column]
                elif layer.isdecimal():
                    read = result[stem][int(layer) - 1]
                else:
                    read = result[column]
                np.testing.assert_array_equal(read, hdu.data[column])


@stored("*.ecsv")
def test_stored_band_powers_open_whole(path):
    result = rf.io.read_result(path)
    for name, column in Table.read(path).columns.items():
        np.testing.assert_array_equal(result[name], column)


def test_a_stored_record_opens_whole():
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
