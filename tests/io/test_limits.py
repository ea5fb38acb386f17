"""Inputs beyond the stated limits are refused, and mutated ones give a result or an InputError."""

import copy
import warnings
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import refield as rf
from command_line import refield
from refield.io.configs import read_config
from refield.io.sky_survey import read_selection
from refield.io.spectra import read_beam

ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (ALIASES, "100,000 values"),
        (ALIASES.replace("[*", "{<<: [*").replace("]\n", "]}\n").replace("x]}", "x]"), "limit"),
        ("a: &a [*a]", "100,000 values"),
        ("a: " + "[" * 600 + "]" * 600, "32 levels"),
        ("".join(f"{' ' * n}a:\n" for n in range(40)), "32 levels"),
        ("a: " + "x" * 300_000, "250,000 characters"),
    ],
    ids=["aliases", "merges", "itself", "brackets", "indents", "size"],
)
def test_yaml_beyond_a_limit_is_refused(text, limit, tmp_path):
    (path := tmp_path / "large.yaml").write_text(text)
    for words in (["wiener", "--fields"], ["workflow", "--configfile"]):
        refusal = refield(*words, path, code=2).err
        assert limit in refusal
        assert path.name in refusal


def test_modest_aliases_are_read_and_the_header_of_a_table_has_the_limits_too(tmp_path):
    (path := tmp_path / "file").write_text("a: &same {noise: 1}\nb: *same\nc: {<<: *same}\n")
    assert read_config(path) == {key: {"noise": 1} for key in "abc"}
    lines = ["%ECSV 1.0", "---", "datatype: [{name: x, datatype: float64}]", *ALIASES.splitlines()]
    path.write_text("".join(f"# {line}\n" for line in lines) + "x\n1\n")
    with pytest.raises(rf.InputError, match="limit"):
        rf.io.read_catalogue(path, "x")


@pytest.mark.parametrize(
    "line",
    [
        "photons none.fits --probes 10001",
        "density none.fits --chains 1001",
        "density none.fits --method richardson-lucy --iterations 1000001",
        "wiener none.fits --samples 1000001",
        "bandpowers none.fits --bins 10001",
        "bandpowers none.fits --method gibbs --burn-in 1000001",
        "wiener none.fits --threads 4097",
        f"bandpowers none.fits --nside {2**40}",
    ],
)
def test_a_count_beyond_its_limit_is_refused_before_any_file_is_opened(line):
    refusal = refield(*line.split(), code=2).err
    assert line.split()[-2].strip("-") in refusal.replace("_", "-")
    assert "none.fits" not in refusal


ODD = [None, True, 0, -1, 1.5, 10**30, float("nan"), float("inf"), "", "x", "κ", "1,2", "-3deg"]
ODD += [
    [],
    {},
    [[]],
    [1, 2],
    ["a", "a"],
    [None],
    {"a": 1},
    {1: None},
    {"name": []},
    "a\0",
    "x" * 300,
]


def places_in(tree):
    """Each container in a tree of dictionaries and lists, with each of its keys."""
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places_in(tree[key])


@st.composite
def mutated(draw, original, keys):
    """The tree, with one or two values replaced, dropped, renamed or added."""
    tree = copy.deepcopy(original)
    values = ODD + [parent[key] for parent, key in places_in(original)]
    for _ in range(draw(st.integers(1, 2))):
        parent, key = draw(st.sampled_from(list(places_in(tree))))
        value = copy.deepcopy(draw(st.sampled_from(values)))
        change = draw(st.sampled_from(["replace", "add", "rename", "drop"]))
        if change == "drop":
            del parent[key]
        elif change == "replace" or isinstance(parent, list):
            parent[key] = value
        else:
            parent[draw(st.sampled_from(keys))] = value if change == "add" else parent.pop(key)
    return tree


@contextmanager
def result_or_refusal():
    with suppress(rf.InputError), warnings.catch_warnings(action="ignore"):
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("mutated"), np.random.default_rng(1)
    for name in "abc":
        np.save(folder / f"{name}.npy", rng.normal(size=(4, 4)))
    (folder / "cl.txt").write_text("l C_l\n1 1e-3\n1000 1e-5\n")
    (folder / "cross.txt").write_text("l C_l\n1 1e-4\n1000 1e-6\n")
    return folder


FIELDS = {
    "pixel": "1deg",
    "periodic": True,
    "spectrum": "cl.txt",
    "fields": {
        "a": {"map": "a.npy", "noise": 0.3, "beam": "1deg", "template": ["c.npy"]},
        "b": {"map": "b.npy", "noise": 0.5, "sees": {"a": 0.5, "b": 1}},
        "s": {"maps": ["b.npy", "c.npy"], "noise": 1, "kind": "galaxy_shear"},
    },
    "spectra": {"b": "cl.txt", "a x b": {"spectrum": "cross.txt", "kind": "cl"}},
}
FIELD_KEYS = [*rf.observations.options.SpectraOptions.model_fields, "sees", "name", "kind", 1, None]


def filtered(listed, folder):
    (folder / "list.yaml").write_text(yaml.safe_dump(listed, sort_keys=False))
    sky = rf.observations.SkyFields.from_files(fields=folder / "list.yaml")
    return rf.methods.run("wiener", sky).maps


@settings(max_examples=150)
@given(listed=mutated(FIELDS, FIELD_KEYS))
def test_a_mutated_list_of_fields_gives_a_result_or_a_refusal(listed, folder):
    with result_or_refusal():
        assert all(np.isfinite(each).all() for each in filtered(listed, folder).values())


SWEEP = {
    "mock": {"name": "gaussian", "grid": 4, "noise": [0.5, 1.0], "masked": [0.0, 0.2]},
    "estimators": ["wiener", {"name": "wiener", "samples": 2, "solver": "krylov"}],
    "together": ["noise", "masked"],
    "realisations": 1,
    "curves": ["r_k"],
    "bins": 2,
}
SWEEP_KEYS = [
    *SWEEP,
    "name",
    "grid",
    "samples",
    "solver",
    "assume",
    "metrics",
    "plot",
    "region",
    "x",
]


@settings(max_examples=80)
@given(block=mutated(SWEEP, SWEEP_KEYS))
def test_a_mutated_sweep_gives_a_result_or_a_refusal(block):
    with result_or_refusal():
        assert len(rf.sweep(**block).results)


@pytest.mark.parametrize(
    "change",
    [
        {"curves": {"a": 1}},
        {"estimators": {"name": "wiener", "solver": {1: None}}},
        {"files": "x" * 300},
        {"mock": {"name": "gaussian", "spectrum": "x" * 300}, "together": []},
        {"realisations": 10**6 + 1},
    ],
)
def test_sweeps_that_a_longer_search_found_are_refused(change):
    with pytest.raises(rf.InputError):
        rf.sweep(**SWEEP | change)


def test_the_originals_give_results(folder):
    with warnings.catch_warnings(action="ignore"):
        assert {"MEAN_A", "MEAN_B", "MEAN_S_E"} <= set(filtered(FIELDS, folder))
        assert len(rf.sweep(**SWEEP).results) == 4


TEXTS = {
    "# ra[deg] dec cz\n10.5 -3.25 1500\n12:30:49 +12:23:28 1280\n200 45 9000\n": lambda path: list(
        rf.io.read_catalogue(path, "ra dec", "redshift | cz").columns.values()
    ),
    "l,TT,EE\n2,1000,1\n3,900,2\n40,950,3\n": lambda x: rf.io.read_spectrum(x, kind="dl").spectrum(
        3.0
    ),
    "1.0 1.0\n0.9 0.8\n0.5 0.4\n0.1 0.1\n": lambda path: read_beam(path)(np.arange(6.0)),
    "r (Mpc/h);w\n0;1\n50;0,5\n100;0,1\n": lambda path: read_selection(path)(np.arange(6.0)),
}
PIECES = ["", " ", "\n", "\r", "\t", ",", ";", "#", '"', "-", ".", ":", "[", "(", "\0", "°", "e"]
PIECES += ["0", "nan", "inf", "1e999", "-99", "9" * 400, "l", "ra", "\n\n", "\n1\n", "%ECSV"]


@settings(max_examples=300)
@given(
    text=st.sampled_from(list(TEXTS)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)), max_size=3
    ),
)
def test_a_mutated_text_table_gives_finite_values_or_a_refusal(text, edits, folder):
    read, path = TEXTS[text], folder / "table.txt"
    for place, length, piece in edits:
        start = int(place * len(text))
        text = text[:start] + piece + text[start + length :]
    path.write_text(text, encoding="utf-8")
    with result_or_refusal() if edits else warnings.catch_warnings(action="ignore"):
        assert np.isfinite(read(path)).all()
