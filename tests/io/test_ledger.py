"""The ledger: whatever a file holds and refield does not know is named, or draws a warning."""

import json
import re
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import refield as rf
from command_line import refield
from refield.real.commands import two_mrs_footprint

RNG = np.random.default_rng(1)
WIENER = "wiener map.fits --noise noise.fits --pixel 1deg --spectrum cl.fits"
SKY = "wiener sky.fits --noise 1 --spectrum cl.fits"
DENSITY = "density galaxies.fits --box 200 --grid 4 --method inverse-weighting"
VELOCITY = "velocity distances.fits --placement redshift --spectrum pk.fits"
#: Each kind of input, and a command that reads it.
COMMANDS = {
    "map.fits": WIENER,
    "noise.fits": WIENER,
    "cl.fits": WIENER,
    "mask.fits": f"{WIENER} --mask mask.fits",
    "hits.fits": "wiener map.fits --noise 1 --hits hits.fits --pixel 1deg --spectrum cl.fits",
    "template.fits": f"{WIENER} --template template.fits",
    "beam.fits": f"{WIENER} --beam beam.fits",
    "nl.fits": f"{WIENER} --noise-spectrum nl.fits",
    "sky.fits": SKY,
    "split.fits": "bandpowers sky.fits --cross split.fits --spectrum cl.fits",
    "listed.fits": "wiener --fields list.yaml",
    "footprint.fits": f"{DENSITY} --mask footprint.fits --selection uniform",
    "shapes.fits": "shear shapes.fits --nside 2 --method ks",
    "nz.fits": "bandpowers shapes.fits --nside 2 --nz nz.fits",
    "lenses.fits": "bandpowers lenses.fits --nside 1",
    "counts.fits": "density counts.fits --box 100 --method inverse-weighting",
    "galaxies.fits": f"{DENSITY} --selection uniform",
    "randoms.fits": f"{DENSITY} --randoms randoms.fits",
    "selection.fits": f"{DENSITY} --selection selection.fits",
    "bias.fits": f"{DENSITY} --selection uniform --bias bias.fits",
    "distances.fits": VELOCITY,
    "pk.fits": VELOCITY,
    "covariance.fits": f"{VELOCITY} --covariance covariance.fits",
}


def on_sky(count):
    return {
        "ra": RNG.uniform(0, 360, count),
        "dec": np.degrees(np.arcsin(RNG.uniform(-1, 1, count))),
    }


ELL, K = np.arange(2.0, 400), np.geomspace(1e-3, 10, 30)
TABLES = {
    "cl": {"l": ELL, "C_l": ELL**-2},
    "nl": {"l": ELL, "C_l": 1e-6 + 0 * ELL},
    "beam": {"l": ELL, "b_l": np.exp(-((ELL / 300) ** 2))},
    "pk": {"k": K, "P": 1e6 * K / (1 + (K / 0.02) ** 3)},
    "shapes": on_sky(600) | {name: RNG.normal(0, 0.3, 600) for name in ("e1", "e2")},
    "nz": {"z": [0.0, 1, 2], "n": [0.0, 1, 0]},
    "lenses": on_sky(600),
    "galaxies": on_sky(600) | {"z": 0.03 * RNG.uniform(0.01, 1, 600) ** (1 / 3)},
    "randoms": on_sky(3000) | {"z": 0.03 * RNG.uniform(0.01, 1, 3000) ** (1 / 3)},
    "selection": {"distance": [0.0, 300], "completeness": [1, 0.5]},
    "bias": {"redshift": [0.0, 1], "bias": [1.0, 2]},
    "distances": on_sky(30)
    | {
        "czcmb": RNG.uniform(2000, 5000, 30),
        "vpec": RNG.normal(0, 300, 30),
        "vpec_err": [200] * 30,
    },
}
IMAGES = {name: RNG.normal(size=(8, 8)) for name in ("map", "template", "listed")}
IMAGES |= {name: np.ones((8, 8)) for name in ("noise", "mask", "hits")}
IMAGES |= {"counts": RNG.poisson(5, (4, 4, 4)), "covariance": 200.0**2 * np.eye(30)}
SKIES = {"sky": RNG.normal(size=48), "split": RNG.normal(size=48), "footprint": np.ones(48)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_inputs(line):
    """The files that a command line names, with nothing in them that refield does not know."""
    listed = "fields: {a: {map: listed.fits, noise: 1, pixel: 1deg, spectrum: cl.fits}}"
    Path("list.yaml").write_text(listed)
    for name in set(re.findall(r"(\w+)\.fits", line + listed)):
        if name in TABLES:
            Table(TABLES[name]).write(f"{name}.fits")
        elif name in SKIES:
            healpy.write_map(f"{name}.fits", SKIES[name], coord="C", dtype=float)
        elif name in IMAGES:
            fits.writeto(f"{name}.fits", IMAGES[name])


def add_parts(path, column, extension, key):
    """Add these to a FITS file. It returns the names of those parts that the file can hold."""
    with fits.open(path, memmap=False) as hdus:
        names = [extension, key]
        if not hdus[-1].is_image:
            extra = fits.Column(column, "D", array=np.linspace(1, 2, len(hdus[1].data)))
            hdus[1] = fits.BinTableHDU.from_columns(hdus[1].columns + extra, hdus[1].header)
            names.append(column)
        hdus[-1].header[key] = 0.7
        hdus.append(fits.ImageHDU(np.ones((2, 3)), name=extension))
        hdus.writeto(path, overwrite=True)
    return names


def dry_run(line, code=0):
    return refield(*line.split(), "--dry-run", code=code)


def passed_over(printed):
    """The words in those lines of a dry run that say what was passed over."""
    lines = re.findall(r"^  passed over: (.*(?:\n {15}.*)*)", printed, re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(lines)))


@pytest.mark.parametrize("path", COMMANDS)
def test_unknown_parts_are_named_and_suspicious_ones_draw_a_warning(path):
    write_inputs(line := COMMANDS[path])
    clean = Path(path).read_bytes()
    assert not dry_run(line).err

    names = add_parts(path, "COLOUR", "THUMBNAIL", "AIRMASS")
    if path == "nz.fits":  # Each of its columns is a sample's, so one more cannot be passed over.
        assert "has 3 columns" in dry_run(line, code=2).err
        return
    run = dry_run(line)
    assert set(names) <= passed_over(run.out)
    assert "THUMBNAIL" in "".join(re.findall("^Passed over.*", run.out, re.MULTILINE))
    assert not run.err

    Path(path).write_bytes(clean)
    names = add_parts(path, "POL_ROTATION", "CALIBRATION", "MAPUNIT")
    warnings = dry_run(line).err
    assert all(re.search(rf"{path}.*: .* {name} was not used", warnings) for name in names)
    assert not dry_run(f"{line} --unused {','.join(names)}").err


@pytest.mark.parametrize("ending", ["ecsv", "csv", "vot", "hdf5", "parquet", "npy"])
def test_each_format_of_a_table_is_accounted_for(ending):
    table = Table(TABLES["shapes"] | {"colour": np.ones(600), "shear_response": np.ones(600)})
    table.meta["CALIB"] = 1.02
    path = f"shapes.{ending}"
    if ending == "npy":
        np.save(path, table.as_array())
    else:
        options = {"vot": {"format": "votable"}, "hdf5": {"path": "table"}}
        table.write(path, **options.get(ending, {}))
    run = dry_run(f"shear {path} --nside 2 --method ks")
    assert {"colour", "shear_response"} <= passed_over(run.out)
    assert "shear_response" in run.err
    assert "colour" not in run.err
    assert ("CALIB" in run.err) == (ending in ("ecsv", "hdf5", "parquet"))


def test_the_other_arrays_of_a_file_are_accounted_for():
    write_inputs(WIENER)
    arrays = {"sky": IMAGES["map"], "preview": np.ones(3), "ivar": np.ones((8, 8))}
    np.savez("maps.npz", **arrays)
    with h5py.File("maps.h5", "w") as file:
        file.update(arrays)
    for path in ("maps.npz", "maps.h5"):
        line = f"wiener {path}[sky] --pixel 1deg --spectrum cl.fits --noise"
        run = dry_run(f"{line} 1")
        assert {"preview", "ivar"} <= passed_over(run.out)
        assert re.search("array ivar was not used.*--noise", run.err)
        assert not dry_run(f"{line} {path}[ivar]").err


def test_the_parts_of_a_snapshot_are_accounted_for():
    with h5py.File("snap.hdf5", "w") as file:
        header = {"BoxSize": 50.0, "UnitLength_in_cm": 3.0856776e24, "Flag_Sfr": 1}
        file.create_group("Header").attrs.update(header)
        file["PartType1/Coordinates"] = RNG.uniform(0, 50, (200, 3))
        file["PartType1/Potential"] = file["PartType1/Weights"] = np.ones(200)
    run = dry_run("density snap.hdf5 --periodic --grid 4 --method inverse-weighting")
    assert {"Potential", "Weights", "Flag_Sfr"} <= passed_over(run.out)
    assert re.fullmatch("Warning: .*PartType1/Weights was not used.*\n", run.err)


def test_the_photometry_of_a_wide_catalogue_draws_no_warning_and_one_line():
    names = ["PSF_FWHM", "PSF_e1", "MODELFLUX_IVAR", "NOBS_G", "MAG_VAR", "WEIGHT_FKP"]
    extra = dict.fromkeys([*names, *(f"column_{n}" for n in range(200))], np.ones(600))
    Table(TABLES["galaxies"] | extra).write("galaxies.fits")
    run = refield(*COMMANDS["galaxies.fits"].split(), "--no-plot")
    assert not run.err
    assert len(run.out.splitlines()) < 20
    assert max(map(len, run.out.splitlines())) < 130
    assert set(extra) <= set(rf.io.read_result("density.fits")["INPUTS"]["name"])


@pytest.mark.parametrize("out", ["a.fits", "a.ecsv", "a.table.fits", "a.sacc.fits"])
def test_results_store_the_ledger(out):
    write_inputs(SKY)
    add_parts("sky.fits", "COLOUR", "THUMBNAIL", "AIRMASS")
    Path("sky.fits").rename("небо.fits")
    line = SKY if out == "a.fits" else SKY.replace("wiener", "bandpowers") + " --bins 2,5"
    refield(*line.replace("sky", "небо").split(), "--out", out, "--no-plot")
    if "sacc" in out:
        sacc = pytest.importorskip("sacc")
        rows = json.loads(sacc.Sacc.load_fits(out).metadata["inputs"])
    else:
        rows = rf.io.read_result(out)["INPUTS"].filled("")
        assert rows.colnames == ["file", "kind", "name", "fate", "reason"]
    found = {tuple(row)[1:4] for row in rows}
    assert {("column", "COLOUR", "passed over"), ("extension", "THUMBNAIL", "passed over")} <= found
    assert {("column", "T", "used"), ("column", "C_l", "used")} <= found


def test_python_keeps_the_ledger_of_the_command():
    write_inputs(SKY)
    add_parts("sky.fits", "N_OBS", "THUMBNAIL", "AIRMASS")
    with pytest.warns(rf.RefieldWarning, match="N_OBS.*--hits"):
        rf.observations.SkyMap.from_files("sky.fits", noise=1, spectrum="cl.fits")
    sky = rf.observations.SkyMap.from_files("sky.fits", noise=1, spectrum="cl.fits", unused="N_OBS")
    assert ("sky.fits", "extension", "THUMBNAIL", "passed over", "") in sky.inputs
    assert "N_OBS" in rf.methods.run("wiener", sky)["INPUTS"]["name"]
    assert "--unused n_osb was ignored" in dry_run(f"{SKY} --unused N_OBS,N_OSB").err


def test_a_dry_run_writes_nothing_and_says_if_memory_is_short(monkeypatch):
    write_inputs(SKY)
    Path("wiener.fits").write_text("an earlier result")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    few, many = (dry_run(f"{SKY} --samples {count}").out for count in (1, 10**6))
    needs = [float(re.findall(r"Memory: up to about (\S+) GB", each)[0]) for each in (few, many)]
    assert needs[1] - needs[0] == pytest.approx(3 * 8 * 48 * 10**6 / 1e9, abs=0.15)
    monkeypatch.setenv("REFIELD_MEMORY_GB", "1")
    assert "too little" in dry_run(f"{SKY} --samples {10**6}").out
    assert (
        "Lower --samples" in refield(*SKY.split(), "--samples", 10**6, "-o", "b.fits", code=2).err
    )
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "line",
    [
        "wiener wmap*/*_W_v4_udgraded32.fits --mask wmap*/*mask_r9* --stokes IQU --unit mK "
        "--noise 5uK --spectrum camb*/*lenspotentialCls.dat",
        "bandpowers wmap*/*_W_v4_udgraded32.fits --cross wmap*/*_V_v4* --mask wmap*/*mask_r9* "
        "--unit mK --spectrum class*/*cl.dat",
        "bandpowers cosmos*/*e1* cosmos*/*e2* --mask cosmos*/*mask* --noise cosmos*/std1* "
        "--pixel 0.29arcmin --spectrum cosmos*/*.npy --spectrum-kind cl",
        "velocity cosmicflows3/CF3* --spectrum class*/*pk.dat --placement redshift",
        "density 2mrs/2MRS* --spectrum 2mrs/Cosmic* --little-h 0.6736 --grid 8 --mask 2mrs.fits",
        "density disperse*/*.gad --periodic --box 50 --grid 8 --spectrum camb*/*matterpower.dat",
    ],
    ids=lambda line: "-".join(re.findall(r"\w+", line)[:2]),
)
def test_real_data_draw_no_warning(line, real_data):
    two_mrs_footprint(outputs=["2mrs.fits"])
    words = [next(real_data.glob(word)) if "*" in word else word for word in line.split()]
    assert not refield(*words, "--dry-run").err
