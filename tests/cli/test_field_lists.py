"""All that a list of ``--fields`` holds is used or refused, and its files are safe."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import refield as rf
from command_line import refield

TOP = "spectrum: pk.txt\nperiodic: true\npixel: 4Mpc/h\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b"):
        fits.writeto(f"{name}.fits", rng.normal(size=(8, 8)))
    fits.writeto("mask.fits", np.ones((8, 8)))
    Path("pk.txt").write_text("k P\n0.01 30\n10 3\n")


def wiener(text, *flags, code=0):
    Path("list.yaml").write_text(TOP + text, encoding="utf-8")
    return refield("wiener", "--fields", "list.yaml", "--no-plot", "--overwrite", *flags, code=code)


def alone(name, noise):
    options = {"spectrum": "pk.txt", "pixel": "4Mpc/h", "periodic": True, "noise": noise}
    return rf.methods.run("wiener", rf.observations.SkyMap.from_files(name, **options))["MEAN"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fields: [{map: a.fits}, {map: b.fits}]", "give each entry a name"),
        ("fields: [a.fits, {name: b, map: b.fits}]", "give each entry a name"),
        ("fields: [{name: a, map: a.fits}, {name: a, map: b.fits}]", "two entries are called 'a'"),
        ("fields: [{name: [a], map: a.fits}]", "a name is a word"),
        ("fields: {g: a.fits, G: b.fits}", "would both be stored as G"),
        ("fields: {T: a.fits, I: b.fits}", "would both be stored as I"),
        ("fields: {κ: a.fits, kappa: b.fits}", "would both be stored as KAPPA"),
        ("fields: {a: {maps: [a.fits, b.fits]}, a_e: b.fits}", "would both be stored as A_E"),
        ("fields: {a: {map: a.fits, file: b.fits}}", "give its file as"),
        ("fields: {a: {map: a.fits, sees: {}}}", "sees"),
        ("fields: {a: {map: a.fits, sees: {cmb: 0}}}", "are 0"),
        ("fields: {a: {map: a.fits, noise: {I: 1}}}", "'noise' takes a file or a number"),
        ("fields: {a: {map: a.fits, noize: 1}}", "Did you mean 'noise'"),
        ("fields: {a: {map: a.fits, noise-kind: ivar, noise_kind: sigma}}", "two spellings"),
        ("cross: b.fits\nfields: {a: a.fits}", "'cross' cannot be given"),
        ("samples: 5\nfields: {a: a.fits}", "samples"),
        ("feilds: {a: a.fits}", "Did you mean 'fields'"),
        ("fields: {a: a.fits}\nspectra: {a x c: pk.txt}", "there is no spectrum 'a x c'"),
        ("fields: {a: a.fits, b: b.fits}\nspectra: {a x b: pk.txt, b x a: pk.txt}", "twice"),
    ],
)
def test_a_list_that_cannot_be_followed_in_full_is_refused(text, cause):
    assert cause in wiener(f"noise: 0.3\n{text}", code=2).err
    assert not Path("wiener.fits").exists()


@pytest.mark.parametrize(
    ("entry", "label"),
    [("κ: a.fits", "KAPPA"), ("1: a.fits", "1"), ("a: {map: a.fits, sees: [cmb]}", "CMB")],
)
def test_a_map_is_stored_under_the_name_of_its_field(entry, label):
    wiener(f"noise: 0.3\nfields:\n  {entry}")
    assert np.allclose(
        fits.getdata("wiener.fits", f"MEAN_{label}"), alone("a.fits", 0.3), atol=1e-4
    )


def test_an_entry_overrules_the_command_line_which_overrules_the_top():
    assert not wiener(
        "noise: 9\nfields: {a: a.fits, b: {map: b.fits, noise: 0.6}}", "--noise", 0.4
    ).err
    result = rf.io.read_result("wiener.fits")
    assert np.allclose(result["MEAN_A"], alone("a.fits", 0.4), atol=1e-4)
    assert np.allclose(result["MEAN_B"], alone("b.fits", 0.6), atol=1e-4)
    assert json.loads(result.header["OPTIONS"])["noise"] == "0.4"
    assert "noise at the top of the list" in result["INPUTS"]["name"]


def test_an_option_that_no_entry_takes_draws_a_warning():
    assert "--noise was ignored" in wiener("fields: {a: {map: a.fits, noise: 1}}", "--noise", 2).err
    assert "--nside was ignored" in wiener("nside: 4\nnoise: 1\nfields: {a: a.fits}").err
    Path("other.txt").write_text("k P\n0.01 1\n10 1\n")
    second = "b: {map: b.fits, sees: a, spectrum: other.txt}"
    assert "its spectrum was ignored" in wiener(f"noise: 1\nfields: {{a: a.fits, {second}}}").err


def test_a_flip_of_a_catalogue_without_shapes_draws_a_warning(rng):
    places = {"ra": rng.uniform(0, 360, 500), "dec": rng.uniform(-80, 80, 500)}
    listed = {"galaxies": {"catalogue": places, "nside": 1, "flip-e2": True}}
    with pytest.warns(rf.RefieldWarning, match="--flip-e2 was ignored"):
        rf.observations.SkyFields.from_files(fields=listed)


@pytest.mark.parametrize("out", ["a.fits", "mask.fits", "b.fits", "link.fits"])
def test_no_file_that_a_list_names_is_overwritten(out):
    Path("link.fits").symlink_to("a.fits")
    before = Path(out).read_bytes()
    text = "noise: 1\ntemplate: [b.fits]\nfields: {a: {map: 'a.fits[0]', mask: mask.fits}}"
    assert "is never overwritten" in wiener(text, "--out", out, code=2).err
    assert Path(out).read_bytes() == before
