"""Words from users' files stay words, and never cost a result."""

import csv
import json

import numpy as np
import pytest
from astropy.io import fits

import refield as rf
from command_line import refield

OPTIONS = ["--pixel", 1, "--noise", 1, "--spectrum", "p.txt", "--seed", 1]


@pytest.fixture
def image(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    np.savetxt("p.txt", [[0.01, 0.1], [10, 1e-4]], header="k P")
    return rng.normal(size=(16, 16))


@pytest.mark.parametrize("unit", [r"$\mu\textrm{K}$", r"$\mu$K", "$", "a^2$ b$^", "K' / beam"])
@pytest.mark.parametrize("command", ["wiener", "bandpowers"])
def test_any_unit_is_drawn(command, unit, image, tmp_path):
    fits.writeto("m.fits", image, fits.Header({"BUNIT": unit}))
    assert "could not be drawn" not in refield(command, "m.fits", *OPTIONS).err
    assert (tmp_path / f"{command}.png").exists()


def test_a_failed_picture_leaves_the_result(image, tmp_path, monkeypatch):
    def fail(figure, path):
        path.write_text("half a picture")
        raise RuntimeError("no fonts")

    np.save("m.npy", image)
    monkeypatch.setattr("refield.plots.style.save_figure", fail)
    assert "no fonts" in refield("wiener", "m.npy", *OPTIONS).err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.npy", "p.txt", "wiener.fits"]


@pytest.mark.parametrize("name", ["a' /b.npy", "x" * 40 + "'" * 60 + ".npy", "\u00e9 'q' &.npy"])
def test_any_file_name_comes_back_from_the_header(name, image, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    np.save(name, image)
    refield("wiener", name, *OPTIONS, "--no-plot")
    assert name in json.loads(fits.getheader("wiener.fits")["OPTIONS"]).values()
    assert rf.io.read_result("wiener.fits").header["SEED"] == 1


@pytest.mark.parametrize("name", ["a,=1+1,b.npy", "a;@SUM(A1).npy", "a, -2+A1,+B1.npy"])
def test_no_file_name_makes_a_formula_in_a_csv_file(name, image, tmp_path):
    np.save(name, image)
    refield("bandpowers", name, *OPTIONS, "--bins", 2, "--no-plot", "--out", "b.csv")
    comments = [x for x in (tmp_path / "b.csv").read_text().splitlines() if x.startswith("#")]
    for delimiter in ",;":
        cells = [cell.strip() for row in csv.reader(comments, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "@", "+", "-2+"))]
    options = next(line for line in comments if line.startswith("# OPTIONS"))
    assert name in json.loads(options.partition(": ")[2]).values()
