"""Data are checked against each other, and a refusal names the true cause."""

import re

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import refield as rf
from command_line import refield
from refield.observations import Galaxies, Velocities

pytestmark = pytest.mark.filterwarnings("error::refield.RefieldWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wedge(rng, count, *, ra=(150, 190), z=(0.1, 0.2), power=1):
    dec = np.degrees(np.arcsin(rng.uniform(0, 0.5, count)))
    depth = z[0] + (z[1] - z[0]) * rng.random(count) ** power
    return {"ra": rng.uniform(*ra, count), "dec": dec, "z": depth}


def survey(galaxies, randoms):
    return Galaxies.from_catalogue(galaxies, randoms=randoms, box="fit", grid=6)


@pytest.mark.parametrize(("z", "side"), [((0.1, 0.25), "further"), ((0.05, 0.2), "nearer")])
def test_randoms_beyond_the_galaxies_cut_in_redshift_are_left_out(z, side, rng):
    with pytest.warns(rf.RefieldWarning, match=f"3.% of the randoms lie {side} than any galaxy"):
        read = survey(wedge(rng, 4000), wedge(rng, 30_000, z=z))
    expected = read.completeness * read.data.sum() / read.completeness.sum()
    filled = expected > 5
    assert np.mean((read.data - expected)[filled] ** 2 / expected[filled]) < 2


def test_randoms_of_another_sample_are_noticed(rng):
    galaxies = wedge(rng, 4000)
    survey(galaxies, wedge(rng, 20_000))
    with pytest.warns(rf.RefieldWarning, match="on sky that holds no galaxy"):
        survey(galaxies, wedge(rng, 20_000, ra=(150, 220)))
    with pytest.warns(rf.RefieldWarning, match="of the randoms lie within"):
        survey(galaxies, wedge(rng, 20_000, power=0.4))
    with pytest.raises(rf.InputError, match=r"randoms lie 8\d degrees from the galaxies"):
        survey(galaxies, wedge(rng, 2000, ra=(240, 280)))
    with pytest.raises(rf.InputError, match="Check their redshifts"):
        survey(galaxies, wedge(rng, 2000, z=(0.5, 0.6)))


def test_randoms_that_fill_a_larger_block_are_noticed(rng):
    def block(count, side):
        return dict(zip("xyz", rng.uniform(0, side, (3, count)), strict=True))

    survey(block(2000, 100), block(10_000, 100))
    with pytest.warns(rf.RefieldWarning, match="beyond all the galaxies in x, y or z"):
        survey(block(2000, 100), block(10_000, 120))


@pytest.mark.parametrize(
    "line",
    [
        "shear shapes.fits --nside 8 --method ks --no-plot",
        "bandpowers shapes.fits --nside 8 --dry-run",
        "bandpowers binned.fits --nside 8 --dry-run",
        "bandpowers g1.fits g2.fits --pixel 1arcmin --noise 0.01 --dry-run",
        "wiener --fields list.yaml --dry-run",
    ],
)
def test_every_command_that_reads_shear_checks_its_sign(line, rng, tmp_path):
    # Pure E modes, from healpy on the sphere and from NumPy's FFT on the plane.
    count = healpy.Alm.getsize(16)
    alm = 3e-3 * (rng.normal(size=count) + 1j * rng.normal(size=count))
    q, u = healpy.alm2map_spin([alm, 0 * alm], 64, 2, 16)
    pixels = rng.integers(0, q.size, 20_000)
    ra, dec = healpy.pix2ang(64, pixels, lonlat=True)
    e1, e2 = rng.normal([-q[pixels], -u[pixels]], 0.05)
    k = np.fft.fftfreq(32) + 1j * np.fft.fftfreq(32)[:, None]
    flat = np.fft.ifft2(np.exp(2j * np.angle(k)) * np.fft.fft2(rng.normal(0, 0.05, k.shape)))
    shapes = Table({"ra": ra, "dec": dec, "e1": e1, "e2": e2})
    shapes.write("shapes.fits")
    shapes["bin"] = pixels % 2
    shapes.write("binned.fits")
    fits.writeto("g1.fits", flat.real)
    fits.writeto("g2.fits", flat.imag)
    (tmp_path / "list.yaml").write_text("fields: {shear: {catalogue: shapes.fits, nside: 8}}")

    assert "sign" not in refield(*line.split()).err
    if "list" in line:
        (tmp_path / "list.yaml").write_text(
            "fields: {shear: {catalogue: shapes.fits, nside: 8, flip-e2: true}}"
        )
    flag = [] if "list" in line else ["--flip-e2"]
    assert "sign of g2 looks wrong" in refield(*line.split(), *flag, "--overwrite").err


@pytest.mark.parametrize(
    ("role", "error", "slip"), [("mu", 0.1, -3.5), ("vpec", 200, 9000), ("logdist", 0.05, 1.0)]
)
def test_one_distance_that_is_far_out_is_named_by_its_row(role, error, slip, rng):
    cz = rng.uniform(2000, 8000, 300)
    cz[:5] = 100  # These rows are left out, and still count.
    places = {"l": rng.uniform(0, 360, 300), "b": rng.uniform(-60, 60, 300), "vcmb": cz}
    values = rng.normal(5 * np.log10(cz / 75) + 25 if role == "mu" else 0 * cz, error)
    values[5] = np.nan

    def read():
        table = places | {role: values, f"{role}_err": np.full(300, error)}
        with pytest.warns(rf.RefieldWarning) as caught:
            Velocities.from_catalogue(table, placement="redshift", min_cz=1000)
        return re.findall(r"row (\d+)", " ".join(str(each.message) for each in caught))

    assert read() == []
    values[41] += slip
    assert read() == ["42"]


def test_refusals_of_counts_name_their_cause(rng):
    healpy.write_map("sky.fits", rng.poisson(5, 48), dtype=float)
    np.save("even.npy", np.full((4, 4, 4), 5.0))
    assert "needs a grid" in refield("density", "sky.fits", "--method", "ridge", code=2).err
    line = "density even.npy --box 100 --method maxent-signed"
    assert "are constant" in refield(*line.split(), code=2).err


@pytest.mark.parametrize("columns", [("ra", "dec"), ("ra", "dec", "z")])
def test_randoms_keep_their_footprint_under_a_wider_mask(columns, rng):
    galaxies, randoms = wedge(rng, 4000), wedge(rng, 30_000)
    healpy.write_map("wide.fits", np.ones(768), coord="C", dtype=float)
    options = {"randoms": {x: randoms[x] for x in columns}, "box": "fit", "grid": 6}
    options |= {"selection": "uniform"} if "z" in columns else {}
    plain = Galaxies.from_catalogue(galaxies, **options).completeness
    masked = Galaxies.from_catalogue(galaxies, mask="wide.fits", **options).completeness
    assert np.allclose(masked, plain, atol=0.02)


def test_a_selection_is_fitted_under_a_mask_of_any_nside(rng):
    band, found = wedge(rng, 4000, ra=(0, 360)), []
    galaxies = {"l": band["ra"], "b": band["dec"], "z": band["z"]}
    for nside in (48, 64):
        z = healpy.pix2vec(nside, np.arange(12 * nside**2))[2]
        healpy.write_map(f"{nside}.fits", (z > -0.02) & (z < 0.52), coord="G", dtype=float)
        read = Galaxies.from_catalogue(galaxies, mask=f"{nside}.fits", box="fit", grid=6)
        found.append(read.completeness)
    assert np.allclose(*found, atol=0.02)


def test_a_second_split_that_keeps_the_noise_of_polarisation_says_so(rng):
    for name in "ab":
        healpy.write_map(f"{name}.fits", rng.normal(size=(3, 48)), dtype=float)
    options = {"stokes": "IQU", "noise": 1.0, "noise2": 1.0, "cross_noise": 1.1}
    with pytest.warns(rf.RefieldWarning, match="keeps --noise2"):
        rf.observations.SkyFields.from_files("a.fits", cross=["b.fits"], **options)
