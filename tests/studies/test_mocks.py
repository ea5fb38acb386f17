"""One description of each mock serves sweeps, Python and the command, and drops nothing."""

import json
import shlex
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology.units import littleh

import refield as rf
from command_line import refield
from refield.scenarios.registry import PRESETS, SCENARIOS
from refield.support.options import load

BOX = {"grid": 6, "box": 120, "bias": 1.2}
SMALL = {
    "gaussian": {"grid": 12, "beam": 1.5, "uneven": 2},
    "cmb": {"grid": 12, "uneven": 2},
    "stokes": {"nside": 2},
    "tomography": {"nside": 2},
    "shear": {"grid": 12, "uneven": 2},
    "shear-catalogue": {"grid": 12},
    "galaxies": BOX | {"masked": 0.3},
    "sky-galaxies": {"nside": 4, "bias": 1.2},
    "redshifts": BOX | {"periodic": False},
    "wedge": {"truth": "lognormal", "galaxies": 600, "grid": 6},
    "velocities": {"objects": 30, "depth": 20},
    "series": {},
    "photons": {"grid": 16, "sources": 2, "background": 1},
    "photon-events": {"grid": 24, "sources": 4, "blobs": 0},
}


def draw(name, **parameters):
    return rf.scenarios.draw(name, rng=np.random.default_rng(1), **parameters)


def test_every_mock_is_tried():
    assert SMALL.keys() == SCENARIOS.keys()


@pytest.mark.parametrize(
    ("name", "method", "column"),
    [
        ("gaussian", "wiener", "MEAN"),
        ("cmb", "band-powers", "amplitude"),
        ("shear", "wiener", "KAPPA_E"),
        ("shear-catalogue", "wiener", "KAPPA_E"),
        ("galaxies", "wiener", "DELTA"),
        ("sky-galaxies", "wiener", "DELTA"),
        ("redshifts", "wiener", "DELTA"),
        ("velocities", "wiener", "DELTA"),
        ("photons", "richardson-lucy", None),
    ],
)
def test_the_command_that_a_mock_names_reads_its_files_as_they_were_drawn(
    name, method, column, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    told = {"known_mean": False} if "known_mean" in load(SCENARIOS[name].path).model_fields else {}
    done = rf.sweep(
        mock={"name": name} | SMALL[name] | told,
        estimators=method
        if column != "amplitude"
        else {"name": method, "method": "exact", "bins": "2"},
        realisations=1,
        keep="fits",
        folder="kept",
    )
    observation, _, fit = done.point(0)
    folder = Path("kept", done.results["mock_folder"][0])
    drawn = rf.scenarios.registry.scenario_of(name, SMALL[name])
    words = drawn.reading_command(drawn.realise(np.random.default_rng(1)), folder)
    flags = ["--method", method] if column != "amplitude" else ["--method", "exact", "--bins", "2"]
    out = "out.ecsv" if column == "amplitude" else "out.fits"
    refield(*map(str, words), *flags, "--no-plot", "--out", out)
    stored = rf.io.read_result(out)
    if name == "velocities":  # The command fits on a cube, and the sweep at a few points.
        fit = rf.methods.run(
            method,
            type(observation)(
                *(getattr(observation, key) for key in ("data", "positions", "noise", "spectrum"))
            ),
        )
    found, wanted = (x[column] if column else next(iter(x.maps.values())) for x in (stored, fit))
    np.testing.assert_allclose(np.ravel(found), np.ravel(wanted), atol=0.02 * np.abs(wanted).max())


@pytest.mark.parametrize(
    "name", [x for x in SMALL if x not in ("gaussian", "cmb", "shear", "wedge", "photons")]
)
def test_the_command_draws_what_python_draws(name, tmp_path):
    flags = [
        word
        for key, value in SMALL[name].items()
        for word in ([f"--no-{key}"] if value is False else [f"--{key}", str(value)])
    ]
    said = refield("mock", name, *flags, "--seed", "1", "--no-plot", "--out", tmp_path).out
    assert ("Next: refield" in said) == (name != "series")
    if name != "series":
        assert all(Path(x).exists() for x in shlex.split(said.split("Next:")[1]) if "/" in x)
    by_flags, (observation, _) = (
        rf.scenarios.mock(name, seed=1, **SMALL[name]),
        draw(name, **SMALL[name]),
    )
    np.testing.assert_array_equal(by_flags.observation.data, observation.data)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("survey", {"grid": 6, "box": "120Mpc/h", "galaxies": 300}),
        ("lognormal", {"grid": 6}),
        ("nbody", {"grid": 4, "steps": 0}),
        ("velocity", {"objects": 30, "grid": 4}),
        ("mock cmb", {"grid": 16, "size": "8deg", "depth": 10}),
        ("mock gaussian", {"shape": "8,6", "uneven": 3}),
    ],
)
def test_the_spelling_of_the_command_serves_a_sweep(name, flags):
    assert name in PRESETS or name.startswith("mock ")
    by_flags = rf.scenarios.mock(name.removeprefix("mock "), seed=1, **flags)
    np.testing.assert_array_equal(draw(name, **flags)[0].data, by_flags.observation.data)
    done = rf.sweep(mock={"name": name} | flags, estimators="wiener", realisations=1)
    assert done.results["converged"].all()
    assert flags.keys() <= set(done.parameters)


def test_a_flag_of_the_command_is_not_taken_for_a_key():
    with pytest.raises(rf.InputError, match="name the mock 'mock cmb'"):
        draw("cmb", size="8deg")
    assert draw("cmb", grid=8, polarisation=True)[0].data.shape == (2, 8, 8)


def test_parameters_take_any_fitting_unit():
    plain = draw("redshifts", **BOX, density=0.002, dispersion=200, depth=80)[0]
    given = {"box": 0.12 * u.Gpc / littleh, "density": 0.002 * (littleh / u.Mpc) ** 3}
    given |= {"dispersion": 2e5 * u.m / u.s, "depth": "80000kpc/h"}
    np.testing.assert_allclose(
        draw("redshifts", grid=6, bias=1.2, **given)[0].positions, plain.positions
    )
    assert draw("cmb", grid=8, beam=0.25 * u.deg)[0].beam == pytest.approx(np.radians(0.25))
    with pytest.raises(rf.InputError, match="'deg' cannot be converted to Mpc/h"):
        draw("galaxies", box=3 * u.deg)


def numbers_of(observation, truth):
    """All that a parameter can change: the data, the truth, and what estimators are told."""
    told = [getattr(observation, key, None) for key in ("mean_count", "pixel_window", "dispersion")]
    told.append(repr(getattr(observation, "bias", None)))
    pixels = repr(getattr(observation, "space", None))
    arrays = [np.nan_to_num(x) for x in (observation.data, *truth.values())]
    return [(each.shape, float(np.sum(each**2.0))) for each in arrays], told, pixels


def another_value(model, key, now):
    field = model.model_fields[key]
    if isinstance(now, bool):
        return not now
    if isinstance(now, str):
        return next(
            (
                x
                for x in getattr(field.annotation, "__args__", ())
                if isinstance(x, str) and x != now
            ),
            None,
        )
    if isinstance(now, int):
        return now * 2 if key in ("nside", "fineness") else now + 1
    if isinstance(now, float):
        return now * 0.6 if now else 0.3
    return {"lmax": 5, "little_h": 0.5, "radius": 15.0, "galaxies": 100, "b_share": 0.1}.get(key)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        *((name, SMALL[name]) for name in SMALL if name not in ("tomography", "wedge", "stokes")),
        (
            "gaussian",
            {
                "shape": "8,6",
                "pixel": "1Mpc/h",
                "little_h": 0.7,
                "footprint": "stars",
                "spectrum_file": "plane.txt",
            },
        ),
        ("gaussian", {"nside": 4, "pixel_window": True}),
        ("gaussian", {"grid": 8, "mask_file": np.tri(8)}),
        ("shear", {"grid": 8, "spectrum_file": "sky.txt"}),
        ("galaxies", BOX | {"galaxies": 300, "spectrum_file": "matter.txt"}),
        ("galaxies", BOX | {"field_file": "cube.npy", "selection": "selection.txt"}),
        ("redshifts", BOX | {"flow": False, "dispersion": 0}),
        ("sky-galaxies", {"nside": 4, "bias": 1.2, "spectrum_file": "sky.txt"}),
        ("photons", {"nside": 2, "sources": 0}),
        ("photons", {"shape": "8,6"}),
    ],
    ids=lambda x: x if isinstance(x, str) else ",".join(x),
)
def test_every_parameter_has_an_effect_or_draws_a_warning(name, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plane.txt").write_text("k[1/Mpc] P[Mpc^2]\n0.001 10\n100 1")
    Path("sky.txt").write_text("l C_l\n0 1e-4\n1 1e-4\n100000 1e-9")
    Path("matter.txt").write_text("k[h/Mpc] P[(Mpc/h)^3]\n0.001 5000\n100 1")
    Path("selection.txt").write_text("distance completeness\n0 1\n200 0.2")
    np.save("cube.npy", np.random.default_rng(1).uniform(0, 2, (6, 6, 6)))
    model = load(SCENARIOS[name].path)
    with warnings.catch_warnings(action="ignore", category=rf.RefieldWarning):
        usual, now = numbers_of(*draw(name, **given)), model(**given)
    # Another cosmology would run CAMB, unless a table stands in for it.
    cosmological = ("omega_matter", "spectral_index", "sigma8", "w", "source_redshift")
    costly = () if "spectrum_file" in given else cosmological
    for key in set(model.parameters()) - {*costly}:
        if (value := another_value(model, key, getattr(now, key))) is None:
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                observation, truth = draw(name, **given | {key: value})
            except rf.InputError:
                continue
        warned = any(f"ignores '{key}'" in str(each.message) for each in caught)
        same = numbers_of(observation, truth) == usual
        # With the truth from a file, the spectrum reaches only the estimators.
        assert warned == same or (key == "amplitude" and "field_file" in given), key


def test_a_sweep_refuses_to_vary_what_has_no_effect():
    mock = {"name": "galaxies", "galaxies": 300} | BOX
    with pytest.raises(rf.InputError, match=r"'density' under mock has no effect.* be swept"):
        rf.sweep(mock=mock | {"density": [0.01, 0.1]}, estimators="wiener")
    with pytest.raises(rf.InputError, match="'density_factor' under assume has no effect"):
        rf.sweep(mock=mock, assume={"density_factor": [1, 2]}, estimators="wiener")
    with pytest.warns(rf.RefieldWarning, match="'density' under mock has no effect"):
        done = rf.sweep(mock=mock | {"density": 0.1}, estimators="wiener", realisations=1)
    assert done.results["density"].isna().all()
    # Steps bear on one of these truths, and the other is run once.
    both = BOX | {"name": "galaxies", "truth": ["lognormal", "nbody"], "steps": [0, 1]}
    assert len(rf.sweep(mock=both, estimators="wiener", realisations=1).summary) == 3


@pytest.mark.parametrize("name", ["galaxies", "redshifts"])
def test_galaxies_follow_a_table_of_the_selection(name):
    table = {
        "distance": np.array([0.0, 30, 30.1, 200]),
        "completeness": np.array([1, 1, 0.25, 0.25]),
    }
    still = {"flow": False, "dispersion": 0} if name == "redshifts" else {}
    flat = {"grid": 12, "box": 120, "amplitude": 1e-4, "density": 0.1, "selection": table} | still
    observation = draw(name, **flat)[0]
    radius = np.sqrt(sum((axis - 60) ** 2 for axis in observation.space.coordinates()))
    for cells, share in ((radius < 20, 1), (radius > 40, 0.25)):
        assert observation.data[cells].mean() == pytest.approx(100 * share, rel=0.06)
        np.testing.assert_allclose(observation.completeness[cells], share)
    deeper = draw(name, **flat, depth=100)[0].completeness[radius > 40]
    np.testing.assert_allclose(deeper, 0.25 * np.exp(-radius[radius > 40] / 100), rtol=0.01)
    with pytest.raises(rf.InputError, match="the selection reaches 4"):
        draw(name, **flat | {"selection": table | {"completeness": 4 * table["completeness"]}})


def test_a_wedge_follows_a_table_of_the_selection():
    table = {"distance": np.array([0.0, 1380, 1381]), "completeness": np.array([3e-4, 3e-4, 0])}
    mock = rf.scenarios.mock(
        "wedge", seed=1, near=0.5, far=0.56, galaxies=600, grid=6, selection=table
    )
    for objects in mock.extras["tables"].values():
        assert 0.52 < objects["Z"].max() < 0.532  # 1380 Mpc/h lies at z = 0.53.
    with pytest.raises(rf.InputError, match="selection is 0 all through the survey"):
        draw("wedge", near=0.6, far=0.7, selection=table)


def test_a_patch_that_is_cut_from_the_sphere_is_not_periodic(rng):
    assert not rf.scenarios.draw("cmb", grid=8, pixel=60, curved=True, rng=rng)[0].periodic


@pytest.mark.parametrize(
    ("line", "file", "keys"),
    [
        ("photons --shape 24,24", "counts", "amplitude scale index vignetting"),
        ("cmb --nside 4", "t", "beam masked"),
        ("shear --nside 4", "g1", "masked"),
    ],
)
def test_the_recorded_options_of_a_mock_make_it_again(line, file, keys, tmp_path):
    command = ["mock", *line.split(), "--seed", 1, "--no-plot", "--out"]
    refield(*command, tmp_path / "first")
    recorded = json.loads(rf.io.read_result(tmp_path / f"first/{file}.fits").header["OPTIONS"])
    refield(*command, tmp_path / "again", *(f"--{key}={recorded[key]}" for key in keys.split()))
    maps = (rf.io.read_map(tmp_path / x / f"{file}.fits").values for x in ("first", "again"))
    np.testing.assert_allclose(*maps)


@pytest.mark.parametrize(
    ("mock", "method", "options", "words"),
    [
        ("galaxies", "lognormal", {"adjusted": True}, "--adjusted was ignored"),
        ("redshifts", "real-space", {"samples": 0, "burn_in": 1}, "--samples 0 was ignored"),
    ],
)
def test_an_option_of_chains_without_effect_draws_a_warning(mock, method, options, words, rng):
    galaxies, _ = rf.scenarios.draw(mock, grid=4, rng=rng)
    with pytest.warns(rf.RefieldWarning) as said:
        rf.methods.run(method, galaxies, **options)
    assert any(words in str(each.message) for each in said)
