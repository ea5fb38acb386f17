"""Angular spectra of catalogues under real masks, against the values that they must have."""

import healpy
import numpy as np
import pytest
import sacc
from astropy.table import Table

import refield as rf
from command_line import refield
from references import sphere_covariance
from refield.observations import SkyFields

NSIDE, FINE = 8, 64
ELL = np.arange(200)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("flat.txt", np.c_[ELL, np.full(ELL.size, 1e-5)][2:], header="l C_l")


def uniform(count, rng):
    return rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))


def band_powers(*arguments):
    fixed = ("--bins", "2,9,17", "--method", "exact", "--seed", 1, "--no-plot", "--overwrite")
    said = refield("bandpowers", *arguments, *fixed)
    return Table.read("bandpowers.ecsv"), said


def pulls(table, name=None):
    rows = table if name is None else table[table["spectrum"] == name]
    return np.array(rows["power"] / rows["power_error"])


@pytest.mark.parametrize("form", ["fine", "fractional", "Galactic", "weights too"])
def test_a_mask_is_the_completeness_of_unclustered_galaxies(form, rng):
    _, latitude = healpy.pix2ang(FINE, np.arange(12 * FINE**2), lonlat=True)
    stars = rng.random(latitude.size) < 0.02 + 0.4 * np.exp(-(((latitude + 10) / 20) ** 2))
    fine = 1.0 * ((latitude < 15) & ~stars)
    coarse = healpy.ud_grade(fine, NSIDE)
    a, b = uniform(200_000, rng)
    inside = fine[healpy.ang2pix(FINE, a, b, lonlat=True)] > 0
    columns = {"RA": a[inside], "DEC": b[inside]}
    if form == "Galactic":
        columns = {"GLON": a[inside], "GLAT": b[inside]}
    if form == "weights too":
        columns["WEIGHT"] = 1 / coarse[healpy.ang2pix(NSIDE, a[inside], b[inside], lonlat=True)]
    Table(columns).write("g.fits")
    mask = fine if form in ("fine", "Galactic") else coarse
    healpy.write_map("mask.fits", mask, coord="G" if form == "Galactic" else "C", dtype=float)
    table, said = band_powers(
        "g.fits", "--nside", NSIDE, "--mask", "mask.fits", "--spectrum", "flat.txt"
    )
    assert np.abs(pulls(table)).max() < 3.5 and not said.err
    # The shot noise is 7e-5, and the first band holds 45 observed modes.
    assert table["power_error"][0] < 3e-5


def test_the_weights_of_boss_undo_its_pattern(rng):
    ra, dec = uniform(200_000, rng)
    share = 0.85 + 0.15 * np.cos(np.radians(5 * ra)) * np.cos(np.radians(dec)) ** 2
    kept, ones = rng.random(ra.size) < share, np.ones(ra.size)
    columns = {"RA": ra, "DEC": dec, "WEIGHT_SYSTOT": 1 / share, "WEIGHT_CP": ones}
    Table(columns | {"WEIGHT_NOZ": ones, "WEIGHT_FKP": 0.3 * ones})[kept].write("g.fits")
    options = ("g.fits", "--nside", NSIDE, "--spectrum", "flat.txt")
    table, said = band_powers(*options)
    assert np.abs(pulls(table)).max() < 3.5 and "WEIGHT_SYSTOT" in said.out
    assert (
        band_powers(*options, "--columns", "weight=none")[0]["power"][0]
        > 10 * table["power_error"][0]
    )


@pytest.mark.parametrize("shapes", [False, True], ids=["counts", "shapes"])
def test_samples_that_share_galaxies_share_their_noise(shapes, rng):
    ra, dec = uniform(30_000, rng)
    every = Table({"RA": ra, "DEC": dec})
    if shapes:
        every["e1"], every["e2"] = rng.normal(0, 0.3, (2, ra.size))
    every[:20_000].write("a.fits")
    second = every[10_000:]
    second["RA"] = second["RA"].astype(np.float32)
    second.write("b.fits")
    entries = {name: {"catalogue": f"{name}.fits", "spectrum": "flat.txt"} for name in "ab"}
    observation = SkyFields.from_files(fields=entries, nside=4)
    assert "a and b share 10000 galaxies" in str(observation)
    fit = rf.methods.run("exact", observation, bins="2,9")
    assert np.abs(pulls(Table(fit.tables["TABLE"]))).max() < 3.5
    first, other = (sum(x**2 for x in each.shared_noise.values()) for each in observation.channels)
    shared = sum(
        x * observation.channels[1].shared_noise.get(key, 0)
        for key, x in observation.channels[0].shared_noise.items()
    )
    assert np.mean(shared / np.sqrt(first * other)) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("method", ["exact", "probing", "pseudo"])
def test_shared_noise_has_its_dense_covariance(method, rng):
    sphere, cl = rf.Sphere(2), np.array([0.3, 0.3, 0.3, 0.2, 0.1, 0.05])
    common, own = rng.uniform(0.5, 1.5, (2, 2, 48))
    noise = np.diag(own.ravel() ** 2) + np.tile(np.eye(48), (2, 2)) * np.outer(common, common)
    signal = np.kron(np.eye(2), sphere_covariance(2, cl))
    root = np.linalg.cholesky(signal + noise)

    def channels(data):
        parts = zip(data.reshape(2, -1), "ab", own, common, strict=True)
        return [rf.Channel(x, name, noise=n, shared_noise={"rain": c}) for x, name, n, c in parts]

    data, spectra = root @ rng.standard_normal(96), {"a": cl, "b": cl}
    fit = rf.joint_wiener_filter(channels(data), sphere, spectra, tolerance=1e-9)
    gain = signal @ np.linalg.inv(signal + noise)
    np.testing.assert_allclose(fit.mean.ravel(), gain @ data, atol=1e-6)
    posterior = (signal - gain @ signal).diagonal()
    assert np.mean(fit.std(100, rng=rng).ravel() ** 2 / posterior) == pytest.approx(1, abs=0.06)

    options = {"method": method, "rng": rng}
    workspace = rf.JointBandPowerWorkspace(
        channels(data), sphere, spectra, rf.Bands([2, 5]), **options
    )
    empty = workspace.estimate(list(np.zeros((2, 48))))
    each = (workspace.estimate(list(x.reshape(2, -1))).power - empty.power for x in root.T)
    assert np.abs((empty.power + sum(each) - empty.given) / empty.power_error).max() < 0.03


def test_holes_within_pixels_make_no_b_in_or_between_bins(rng):
    cl = np.where(ELL > 1, 6e-8 / (1 + (ELL / 12) ** 2) ** 0.6, 0)
    np.savetxt("cl.txt", np.c_[ELL, cl][2:], header="l C_l")
    white = healpy.map2alm(rng.standard_normal(12 * 128**2), ELL[-1], iter=0)
    e = healpy.almxfl(white, np.sqrt(cl / healpy.nside2pixarea(128)))
    q, u = healpy.alm2map_spin([e, 0 * e], 128, 2, ELL[-1])
    inside = np.ones(q.size, bool)
    for centre in rng.normal(size=(900, 3)):
        inside[healpy.query_disc(128, centre / np.linalg.norm(centre), np.radians(2))] = False
    at = rng.integers(q.size, size=300_000)
    ra, dec = healpy.pix2ang(128, at, lonlat=True)
    e1, e2 = rng.normal([-q[at], -u[at]], 2e-3)
    Table({"RA": ra, "DEC": dec, "e1": e1, "e2": e2, "bin": np.arange(at.size) % 2}).write("s.fits")
    healpy.write_map("mask.fits", 1.0 * inside, coord="C", dtype=float)
    options = {"spectrum": "cl.txt", "nside": NSIDE, "mask": "mask.fits"}
    observation = SkyFields.from_files("s.fits", **options)
    table = Table(rf.methods.run("pseudo", observation, bins="2,17", seed=1).tables["TABLE"])
    for name in ("shear_0_B_x_shear_0_B", "shear_0_B_x_shear_1_B"):
        assert abs(pulls(table, name)[0]) < 3
    # Without that term, the noise would be less than half of this.
    variance = observation.channels[0].noise ** 2 + sum(
        x**2 for x in observation.channels[0].shared_noise.values()
    )
    assert np.median(variance) > 2 * 2e-3**2 / (inside.mean() * at.size / 2 / 768)


@pytest.mark.parametrize("source", ["table", "column"])
def test_sacc_has_the_redshifts_and_the_types_that_likelihoods_ask_for(source, rng):
    ra, dec = uniform(6000, rng)
    bins = np.arange(ra.size) % 2
    shapes = Table({"RA": ra, "DEC": dec, "bin": bins + 1})
    shapes["e1"], shapes["e2"] = rng.normal(0, 0.3, (2, ra.size))
    lenses = Table(dict(zip(("RA", "DEC"), uniform(4000, rng), strict=True)))
    entries = {"shear": {"catalogue": shapes}, "lenses": {"catalogue": lenses}}
    if source == "column":
        shapes["Z"], lenses["Z"] = rng.normal(0.5 + 0.5 * bins, 0.05), rng.normal(0.3, 0.05, 4000)
        lenses["Z"][:40] = -99
    else:
        z = np.linspace(0, 2, 100)
        near, far, lens = (np.exp(-(((z - x) / 0.1) ** 2)) for x in (0.5, 1.0, 0.3))
        np.savetxt("sources.txt", np.c_[z, near, far])
        np.savetxt("lenses.txt", np.c_[z, lens])
        entries["shear"]["nz"], entries["lenses"]["nz"] = "sources.txt", "lenses.txt"
    for name, entry in entries.items():
        entry["catalogue"].write(f"{name}.fits")
        entry["catalogue"] = f"{name}.fits"
    observation = SkyFields.from_files(fields=entries, nside=2, spectrum="flat.txt")
    assert "4000 objects (" in str(observation)
    rf.methods.run("exact", observation, bins="2,5").write("x.sacc.fits")
    file = sacc.Sacc.load_fits("x.sacc.fits")
    means = {name: np.average(x.z, weights=x.nz) for name, x in file.tracers.items()}
    assert means == pytest.approx({"shear_1": 0.5, "shear_2": 1.0, "lenses": 0.3}, abs=0.01)
    assert set(file.get_data_types()) <= set(dir(sacc.standard_types))
    pairs = file.get_tracer_combinations("galaxy_shearDensity_cl_e")
    assert pairs == [("lenses", "shear_1"), ("lenses", "shear_2")]


def test_sacc_states_the_unit_of_a_map(rng):
    healpy.write_map("t.fits", rng.normal(0, 0.02, 192), column_units="mK", dtype=float)
    observation = rf.observations.SkyMap.from_files("t.fits", spectrum="flat.txt", noise="10uK")
    rf.methods.run("exact", observation, bins="2,8").write("t.sacc.fits")
    assert sacc.Sacc.load_fits("t.sacc.fits").tracers["T"].map_unit == "mK"
