"""Python, the command and a point of a sweep give the same numbers from the same inputs."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import Table

import refield as rf
from command_line import refield
from refield.cli.commands import COMMANDS
from refield.methods.registry import seeded
from refield.studies import measure
from refield.studies.points import expand
from refield.studies.settings import Study

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@dataclass
class Case:
    """A sweep's mock and estimator, and how to read the files of that mock."""

    command: str
    mock: dict
    method: str
    options: dict
    files: str
    reading: dict
    #: The estimate that the sweep scores first, and its error, in the command's file.
    scored: tuple
    #: Flags that are not spelt as the options are.
    flags: dict = field(default_factory=dict)


TABLE = {"spectrum": "spectrum.txt"}
PATCH = {"name": "cmb", "grid": 12, "periodic": False}
SKY = {"name": "cmb", "nside": 4, "pixel_window": True, "beam": 600, "noise": 2}
BOX = {"name": "redshifts", "grid": 6, "box": 120, "density": 0.002, "known_mean": False}
SURVEY = TABLE | {"completeness": "completeness.fits", "periodic": True}
BANDS = ("amplitude", "amplitude_error")
CASES = {
    "wiener": Case(
        *("wiener", PATCH, "wiener", {"samples": 3}, "t.fits"),
        *(TABLE | {"noise": "20uK", "beam": "10arcmin"}, ("MEAN", "STD")),
    ),
    "wiener on HEALPix": Case(
        *("wiener", SKY, "wiener", {"samples": 3}, "t.fits"),
        *(TABLE | {"noise": "2uK", "beam": "10deg"}, ("MEAN", "STD")),
    ),
    "umv": Case(
        *("wiener", PATCH, "umv", {"samples": 3, "regularise": "noise:0.2"}, "t.fits"),
        *(TABLE | {"noise": "20uK", "beam": "10arcmin"}, ("MAP", "STD")),
    ),
    "bandpowers": Case(
        *("bandpowers", SKY | {"polarised": True, "noise": 0.01}, "exact", {"bins": 2}),
        *("q.fits u.fits", TABLE | {"noise": "0.01uK", "beam": "10deg"}, BANDS),
    ),
    "gibbs": Case(
        *("bandpowers", SKY, "gibbs", {"bins": 2, "samples": 5, "burn_in": 2}, "t.fits"),
        *(TABLE | {"noise": "2uK", "beam": "10deg"}, BANDS, {"samples": 10}),
    ),
    "shear": Case(
        "shear",
        {"name": "shear", "nside": 4, "pixel_window": True, "noise": 0.001},
        *("wiener", {"samples": 3}, "g1.fits g2.fits", TABLE | {"noise": 0.001}),
        ("KAPPA_E", "STD"),
    ),
    "shear catalogue": Case(
        "shear",
        {"name": "shear-catalogue", "grid": 16, "periodic": False, "masked": 0},
        *("kaiser-squires", {"smoothing": 6}, "catalogue.fits", {"pixel": "5arcmin"}),
        *(("KAPPA_E", None), {"smoothing": "6arcmin"}),
    ),
    "density": Case(
        *("density", BOX, "lognormal", {"samples": 4, "burn_in": 10}, "counts.fits", SURVEY),
        *(("MEAN", "STD"), {"samples": 8}),
    ),
    "density catalogue": Case(
        "density",
        BOX | {"dispersion": 150, "dispersion_index": 0.3},
        *("real-space", {"samples": 4, "burn_in": 2}, "catalogue.fits"),
        *(SURVEY | {"box": "120Mpc/h", "grid": 6}, ("MEAN", "STD"), {"samples": 8}),
    ),
    "richardson-lucy": Case(
        *("density", BOX, "richardson-lucy", {"iterations": 3, "beam": 30}, "counts.fits"),
        *(SURVEY, ("DELTA", None)),
    ),
    "velocity": Case(
        "velocity",
        {"name": "velocities", "moduli": True, "objects": 60, "depth": 30, "grid": 4},
        *("umv", {}, "catalogue.ecsv", TABLE | {"grid": 4}, ("DELTA", "DELTA_STD")),
    ),
    "photons": Case(
        "photons",
        {"name": "photons", "grid": 16, "sources": 2, "exposure": 2, "vignetting": 0.5},
        *("d3po", {"probes": 2}, "counts.fits", {"psf": "2.5pix", "exposure": "exposure.fits"}),
        ("DIFFUSE", "DIFFUSE_STD"),
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def words(options):
    pairs = ((f"--{key.replace('_', '-')}", value) for key, value in options.items())
    return [word for pair in pairs for word in pair if word is not True]


def assert_same_files(first, second):
    first, second = rf.io.read_result(first), rf.io.read_result(second)
    assert list(first.maps) == list(second.maps)
    for name, values in first.maps.items():  # FFTW may choose another plan.
        np.testing.assert_allclose(values, second.maps[name], rtol=1e-10)
    assert list(first.tables) == list(second.tables)
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table.to_pandas(), second.tables[name].to_pandas())
    assert first.units == second.units
    assert first.header.items() <= second.header.items()


def test_every_command_has_a_case():
    assert {case.command for case in CASES.values()} == set(COMMANDS)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_python_the_command_and_a_sweep_agree(case, monkeypatch):
    (point,) = expand(Study(mock=case.mock, estimators={"name": case.method} | case.options))
    drawn = measure.simulate(point, 0, 0)
    drawn.mock.write(".")

    ending = COMMANDS[case.command].ending
    flags = words(case.reading | case.options | case.flags | {"method": case.method, "seed": 5})
    said = refield(case.command, *case.files.split(), *flags, "--out", "command" + ending).out

    kinds = {
        "density": "Galaxies",
        "photons": "Photons",
        "shear": "Shear",
        "velocity": "Velocities",
    }
    kind = getattr(rf.observations, kinds.get(case.command, "SkyMap"))
    seen = kind.from_files(*case.files.split(), **case.reading)
    fit = rf.methods.run(case.method, seen, seed=5, **case.options)
    fit.write("python" + ending)
    for path in Path().glob("python*"):
        assert_same_files(path, path.name.replace("python", "command"))
    assert said.startswith(f"{seen}\n{fit}\n")

    monkeypatch.setattr(measure, "named_rng", lambda seed, name: seeded(5))
    scored = measure.fit_of(point, drawn).estimates
    stored = rf.io.read_result("command" + ending)
    for name, swept in zip(case.scored, (scored[0].value, scored[0].error), strict=True):
        if name:  # The files hold the spectrum to 12 digits, which can move a solver's last step.
            scale = np.nanstd(stored[name]) + np.abs(np.nanmean(stored[name]))
            np.testing.assert_allclose(swept.ravel(), stored[name].ravel(), atol=1e-3 * scale)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gaussian", {"nside": 4, "beam": "10deg"}),
        ("cmb", {"grid": 16, "size": "8deg", "polarisation": True}),
        ("shear", {"grid": 16, "catalogue": True, "density": 2}),
        ("lognormal", {"grid": 8}),
        ("nbody", {"grid": 8, "steps": 1}),
        ("survey", {"grid": 8, "galaxies": 500, "masked": 0.2}),
        ("velocity", {"objects": 50, "grid": 4}),
        ("photons", {"shape": "16,12", "sources": 2}),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_python_draws_the_commands_mocks(kind, options):
    refield("mock", kind, *words(options), "--seed", 3, "--no-plot")
    mock = rf.scenarios.mock(kind, seed=3, **options)
    mock.write("python")
    names = sorted(path.name for path in Path("mock").iterdir())
    assert sorted(path.name for path in Path("python").iterdir()) == names
    for name in names:
        if name.endswith(".txt"):
            assert Path("python", name).read_text() == Path("mock", name).read_text()
        else:
            assert_same_files(Path("python", name), Path("mock", name))
    assert np.isfinite(mock.observation.data).any()


@pytest.mark.parametrize("container", [dict, Table, pd.DataFrame])
def test_a_catalogue_in_memory_is_read_as_its_file_is(container):
    rf.scenarios.mock("survey", seed=1, grid=6, box=120, galaxies=900, masked=0.2).write(".")
    columns = {name: np.array(x, float) for name, x in Table.read("sky.fits").columns.items()}
    options = {"box": 120, "grid": 6, "mask": "mask.fits"}
    from_file = rf.observations.Galaxies.from_files("sky.fits", **options)
    in_memory = rf.observations.Galaxies.from_catalogue(container(columns), **options)
    np.testing.assert_array_equal(in_memory.data, from_file.data)
    np.testing.assert_array_equal(in_memory.completeness, from_file.completeness)


def test_units_and_masks_of_columns_and_arrays_count():
    table = Table({"x": [1.0, 2, 3] * units.Gpc, "y": [1.0, 2, 3], "z": [1.0, 2, 3]}, masked=True)
    table["y"].mask[1] = True
    with pytest.warns(rf.RefieldWarning, match="dropped 1 of 3"):
        assert rf.io.read_catalogue(table, "x y z", h=0.7)["x"].tolist() == [700, 2100]

    data = np.ma.masked_greater(np.arange(16.0).reshape(4, 4), 13)
    options = {"unit": "mK", "pixel": 2 * units.arcmin, "beam": 1 * units.deg}
    for noise in (5 * units.uK, np.full((4, 4), 5) * units.uK, 0.005):
        seen = rf.observations.SkyMap.from_files(data, noise=noise, **options)
        assert seen.mask.sum() == 14
        np.testing.assert_allclose(seen.noise[seen.mask], 0.005)
        assert seen.beam / seen.space.pixel[0] == pytest.approx(30)


@pytest.fixture
def counts():
    rf.scenarios.mock("lognormal", seed=1, grid=6, box=120, mean_count=5).write(".")
    return "density", "counts.fits", "--no-plot"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--solver nonsense", "'nonsense' is none"),
        ("--tolerance -5", "--tolerance -5: it must be greater than 0"),
        ("--alpha 2", "no use for --alpha. Drop it, or use maxent or"),
        ("--samples 4", "has no errors"),
        ("--max-iterations 4", "no use for --max-iterations"),
    ],
)
def test_an_option_that_a_method_lacks_is_refused(counts, flags, cause):
    assert cause in refield(*counts, "--method", "inverse-weighting", *flags.split(), code=2).err
    assert not Path("density.fits").exists()


def test_one_that_a_release_took_draws_a_warning(counts):
    flags = [
        "--method",
        "inverse-weighting",
        "--solver",
        "jacobi",
        "--tolerance",
        "1e-3",
        "--samples",
        "0",
    ]
    assert refield(*counts, *flags).err.splitlines() == [
        f"Warning: {flag} was ignored: --method inverse-weighting has no use for it."
        for flag in ("--solver", "--tolerance")
    ]


def test_python_refuses_it(counts):
    seen = rf.observations.Galaxies.from_files("counts.fits")
    with pytest.raises(rf.InputError, match="'inverse-weighting': unknown key 'solver'"):
        rf.methods.run("inverse-weighting", seen, solver="jacobi")
    with pytest.raises(rf.InputError, match="Did you mean 'completeness'"):
        rf.observations.Galaxies.from_files("counts.fits", completness="counts.fits")
    with pytest.raises(rf.InputError, match="Give the power spectrum"):
        rf.methods.run("wiener", rf.observations.Galaxies.from_files(seen.data[0]))
    with pytest.raises(rf.InputError, match="observations, not a ndarray"):
        rf.methods.run("wiener", seen.data)
    assert rf.methods.available(seen)["richardson-lucy"] == ["steps", "beam"]


def test_both_spellings_of_an_option_are_one(counts):
    lucy = *counts, "--method", "richardson-lucy", "--beam", 30
    refield(*lucy, "--iterations", 2, "--out", "a.fits")
    refield(*lucy, "--steps", 2, "--out", "b.fits")
    first, second = rf.io.read_result("a.fits"), rf.io.read_result("b.fits")
    np.testing.assert_array_equal(first["DELTA"], second["DELTA"])
    assert first.header["NITER"] == json.loads(second.header["OPTIONS"])["iterations"] == 2
    assert "one option" in refield(*lucy, "--steps", 2, "--iterations", 3, code=2).err

    estimators = {"name": "richardson-lucy", "iterations": [2, 3]}
    points = expand(Study(mock="galaxies", estimators=estimators))
    assert [(each.columns["estimator_iterations"], each.options["steps"]) for each in points] == [
        (2, 2),
        (3, 3),
    ]


def test_gibbs_bands_are_free_of_the_power_outside_them(rng):
    """Above the band the map has 30 times the fiducial's power, which the mask mixes into it."""
    grid, mask = rf.Grid(256), np.arange(256) // 6 % 3 > 0
    data = rf.mocks.gaussian_field(grid, lambda k: np.where(k < 1, 1, 30), rng=rng)
    seen = rf.observations.SkyMap(
        data + rng.normal(0, 0.3, 256), grid, 1.0, 0.3, mask, periodic=True
    )
    fit = rf.methods.run("gibbs", seen, bins=[0, 1], samples=150, rng=rng)
    assert fit["amplitude_16"][0] < 1.5 and fit["amplitude_50"][0] < 2.2
