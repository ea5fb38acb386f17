"""Nothing is overwritten unasked, and files appear whole or not at all."""

import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest

from command_line import refield
from refield.io import read_result

RUN = ("wiener", "map.fits", "--spectrum", "pk.txt", "--pixel", 1, "--noise", 1)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    with Path("map.fits").open("wb") as file:
        np.save(file, rng.standard_normal(16))
    np.savetxt("pk.txt", [[0.01, 1], [10, 1]], header="k P")


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_the_result_and_its_picture():
    outcome = refield(*RUN, "--out", "a.b.fits.gz", "--quiet")
    assert outcome.out == outcome.err == ""
    assert set(contents()) == {"map.fits", "pk.txt", "a.b.fits.gz", "a.b.png"}
    assert contents()["a.b.png"].startswith(b"\x89PNG")
    assert read_result("a.b.fits.gz")["MEAN"].shape == (16,)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out old.fits", "old.fits exists. Add --overwrite"),
        ("--out picture.fits", "picture.png exists"),
        ("--out map.fits --overwrite", "is an input"),
        ("--out link.fits --overwrite", "is an input"),
        ("--out absent/a.fits", "does not exist"),
        ("--out .", "a folder"),
        ("--out a.npy", "must end in .fits"),
        (f"--out {'x' * 300}.fits", "cannot be written"),
    ],
)
def test_bad_paths_are_found_before_the_work(options, cause):
    Path("old.fits").write_text("precious")
    Path("picture.png").write_text("precious")
    Path("link.fits").symlink_to("map.fits")
    before = contents()
    outcome = refield(*RUN, *options.split(), code=2)
    assert cause in outcome.err and outcome.out == ""
    assert contents() == before


@pytest.fixture
def interruptible():
    """A run in the background inherits an ignored SIGINT, where a terminal's does not."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("mishap", "code"),
    [
        (full_disk, 2),
        (lambda: signal.raise_signal(signal.SIGINT), 130),
        (lambda: signal.raise_signal(signal.SIGTERM), 130),
    ],
)
@pytest.mark.usefixtures("interruptible")
def test_a_mishap_in_the_last_file_changes_nothing(monkeypatch, mishap, code):
    def save_half(content, path, *header):
        path.write_text("half")
        mishap()

    Path("wiener.fits").write_text("precious")
    before = contents()
    # A picture that fails is only left out, so the disk fills up in the result itself.
    last = "io.results.File.write" if code == 2 else "plots.style.save_figure"
    monkeypatch.setattr(f"refield.{last}", save_half)
    assert "Nothing was" in refield(*RUN, "--overwrite", code=code).err
    assert contents() == before


def test_an_unconverged_solve_exits_with_3_and_writes_nothing(monkeypatch):
    from refield.solvers.conjugate_gradient import ConjugateGradient

    hasty = ConjugateGradient(max_iterations=1, tolerance=1e-30)
    monkeypatch.setattr("refield.solvers.by_name.linear_solver", lambda *a, **k: hasty)
    assert "did not converge" in refield(*RUN, code=3).err
    assert set(contents()) == {"map.fits", "pk.txt"}
