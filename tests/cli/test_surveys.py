"""Catalogues as surveys release them. Unclustered galaxies must give a map of shot noise."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from scipy.ndimage import uniform_filter

import refield as rf
from command_line import refield
from refield.observations import Galaxies

REDSHIFTS = np.linspace(0, 1.1, 500)
DISTANCES = FlatLambdaCDM(100, 0.3152).comoving_distance(REDSHIFTS).value


def patch(rng, count, ra=(165, 195), dec=(0, 25), depth=(0.43, 0.7), peak=0.52):
    volumes = rng.uniform(*np.interp(depth, REDSHIFTS, DISTANCES) ** 3, 4 * count)
    z = np.interp(np.cbrt(volumes), DISTANCES, REDSHIFTS)
    z = z[rng.random(z.size) < np.exp(-0.5 * ((z - peak) / 0.09) ** 2 if peak else 0)][:count]
    sines = rng.uniform(*np.sin(np.radians(dec)), z.size)
    return {"RA": rng.uniform(*ra, z.size) % 360, "DEC": np.degrees(np.arcsin(sines)), "Z": z}


def rows(table, keep):
    return {name: column[keep] for name, column in table.items()}


def caps(rng, count):
    parts = patch(rng, count // 2), patch(rng, count // 2, (200, 230), peak=0.6)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def holes(rng, count):
    table = patch(rng, count)
    return rows(table, np.sin(2 * table["RA"]) * np.sin(2 * table["DEC"]) < 0.5)


def cartesian(table):
    sky = SkyCoord(table["RA"], table["DEC"], unit="deg").galactic.cartesian.xyz.value
    return dict(zip("xyz", sky * np.interp(table["Z"], REDSHIFTS, DISTANCES), strict=True))


SURVEYS = {
    "caps": caps,
    "holes": holes,
    "pencil": lambda rng, n: patch(rng, n, (149, 151), (1, 3), (0.2, 0.6), None),
    "pole": lambda rng, n: patch(rng, n, (0, 360), (60, 90), (0.1, 0.2), None),
    "x y z": lambda rng, n: cartesian(patch(rng, n)),
    "cube": lambda rng, n: dict(zip("xyz", rng.uniform(100, 400, (3, n)), strict=True)),
}


def assert_shot_noise(seen, limit=1.1):
    """In single cells, and in blocks of them, where a smooth error would show."""
    expected = seen.completeness * seen.data.sum() / seen.completeness.sum()
    for width, most in ((1, limit), (3, 1.5)):
        counts, mean = (uniform_filter(x, width, mode="constant") for x in (seen.data, expected))
        full = mean > 0.3 * np.average(mean, weights=mean)
        chi2 = width**3 * np.mean((counts - mean)[full] ** 2 / mean[full])
        assert chi2 < most + 3 * np.sqrt(2 * width**1.5 / full.sum())


@pytest.mark.parametrize("name", SURVEYS)
def test_randoms_are_followed_without_their_noise(name, rng):
    # Counted in the cells, so few randoms would add 67% to the variance.
    galaxies, randoms = (SURVEYS[name](rng, count) for count in (30_000, 45_000))
    seen = Galaxies.from_catalogue(galaxies, randoms=randoms, box="fit", grid=30)
    assert_shot_noise(seen)
    assert seen.data.sum() > 0.995 * len(next(iter(galaxies.values())))


WEIGHTS = {
    "halves": lambda t, rng: np.where(t["RA"] > 180, 2.0, 1.0),
    "tiles": lambda t, rng: 1.5 + 0.5 * np.sign(np.sin(t["RA"]) * np.sin(t["DEC"])),
    "redshift": lambda t, rng: 1 + 8 * (t["Z"] - 0.43),
    "chance": lambda t, rng: 1 + rng.exponential(1, t["Z"].size),
}


@pytest.mark.parametrize("grid", [14, 40])
@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_go_into_the_selection(name, grid, rng):
    galaxies = patch(rng, 50_000)
    galaxies["WEIGHT"] = WEIGHTS[name](galaxies, rng)
    galaxies = rows(galaxies, rng.random(galaxies["Z"].size) < 1 / galaxies["WEIGHT"])
    seen = Galaxies.from_catalogue(galaxies, randoms=patch(rng, 200_000), box="fit", grid=grid)
    assert_shot_noise(seen)
    assert not np.any(seen.data % 1)


def test_weighted_randoms_hold_the_completeness(rng):
    galaxies, randoms = patch(rng, 50_000), patch(rng, 200_000)
    randoms["WEIGHT"] = np.where(randoms["DEC"] > 12, 0.4, 1.0)
    galaxies = rows(galaxies, rng.random(50_000) < np.where(galaxies["DEC"] > 12, 0.4, 1.0))
    assert_shot_noise(Galaxies.from_catalogue(galaxies, randoms=randoms, box="fit", grid=14))


@pytest.mark.parametrize(
    ("columns", "given", "weight", "said"),
    [
        ({"WEIGHT": 2, "WEIGHT_SYS": 3, "WEIGHT_FKP": 0.1}, None, 2, "FKP weights are no"),
        (
            {"WEIGHT_SYSTOT": 0.9, "WEIGHT_CP": 2, "WEIGHT_NOZ": 3, "WEIGHT_STAR": 5},
            None,
            3.6,
            "- 1",
        ),
        ({"WEIGHT_SYSTOT": 0.9, "WEIGHT_CP": 1.5, "WEIGHT_NOZ": 2}, None, 2.7, "CP * WEIGHT_NOZ"),
        ({"WEIGHT_FKP": 0.1}, None, 1, "WEIGHT_FKP is not used"),
        ({"WEIGHT": 2, "a": 3, "c": 5}, "weight=a*c", 15, "WEIGHT is not used"),
        ({"WEIGHT": 2}, "weight=none", 1, "leaves it out"),
        ({"u": 1, "v": 1, "w": -4}, None, 1, "Catalogue"),
    ],
    ids=["DESI", "BOSS", "eBOSS", "FKP", "product", "none", "velocity"],
)
def test_each_surveys_weights_are_combined_as_it_says(columns, given, weight, said, rng):
    table = SURVEYS["cube"](rng, 500) | {name: np.full(500, x) for name, x in columns.items()}
    seen = Galaxies.from_catalogue(table, columns=given, box="fit", grid=3)
    assert seen.completeness == pytest.approx(1 / weight)
    assert said in str(seen)


@pytest.mark.parametrize("holder", ["weights", "randoms", "neither"])
def test_a_fractional_mask_counts_once(holder, rng, tmp_path):
    import healpy

    mask = np.where(healpy.pix2vec(16, np.arange(3072))[0] > 0, 0.5, 1.0)
    healpy.write_map(tmp_path / "mask.fits", mask, coord="G", dtype="f4")

    def draw(count, thinned):
        table = patch(rng, count, (0, 360), (-90, 90), (0.01, 0.05), None)
        table = {"l": table["RA"], "b": table["DEC"], "Z": table["Z"]}
        table["share"] = mask[healpy.ang2pix(16, table["l"], table["b"], lonlat=True)]
        return rows(table, rng.random(count) < table["share"] ** thinned)

    galaxies = draw(30_000, True)
    galaxies |= {"WEIGHT": 1 / galaxies["share"]} if holder == "weights" else {}
    randoms = None if holder == "weights" else draw(200_000, holder == "randoms")
    options = {"mask": tmp_path / "mask.fits", "box": 300, "grid": 10}
    assert_shot_noise(Galaxies.from_catalogue(galaxies, randoms=randoms, **options))


@pytest.mark.filterwarnings("ignore:The survey fills")
@pytest.mark.parametrize("box", ["fit", 4000])
def test_a_pencil_beam_under_a_mask_has_the_right_volume(box, rng, tmp_path):
    import healpy

    mask = np.zeros(12 * 64**2)
    mask[[20_000, 20_001, 20_256]] = 1
    healpy.write_map(tmp_path / "mask.fits", mask, coord="G", dtype="f4")
    fine = (healpy.ring2nest(64, np.flatnonzero(mask))[:, None] << 16) + np.arange(4**8)
    lon, lat = healpy.pix2ang(64 << 8, rng.choice(fine.ravel(), 20_000), nest=True, lonlat=True)
    galaxies = {"l": lon, "b": lat, "Z": patch(rng, 20_000, depth=(0.2, 0.8), peak=None)["Z"]}
    seen = Galaxies.from_catalogue(galaxies, mask=tmp_path / "mask.fits", box=box, grid=32)
    assert_shot_noise(seen)
    assert seen.data.sum() > 19_950


@pytest.mark.parametrize(("low", "high"), [(-100, 400), (1000, 1500), (150, 400)])
def test_a_cartesian_catalogue_may_sit_anywhere(low, high, rng):
    points = rng.uniform(low, high, (3, 20_000))
    seen = Galaxies.from_catalogue(dict(zip("xyz", points, strict=True)), box=500, grid=10)
    assert_shot_noise(seen)
    cells = np.rint(seen.geometry.wcs.wcs_world2pix(points.T, 0)).astype(int).clip(0, 9)
    assert np.abs(np.histogramdd(cells[:, ::-1], [np.arange(11)] * 3)[0] - seen.data).sum() < 20


def test_the_epoch_sets_growth_and_spectrum_and_the_bias_may_follow_redshift(rng, tmp_path):
    np.savetxt(tmp_path / "bias.txt", [[0.4, 1.5], [0.8, 2.5]], header="redshift bias")
    galaxies, options = patch(rng, 5000), {"randoms": patch(rng, 20_000), "box": "fit", "grid": 8}
    seen = Galaxies.from_catalogue(galaxies, bias=tmp_path / "bias.txt", **options)
    z = round(galaxies["Z"].mean(), 2)
    assert seen.growth_rate == pytest.approx(FlatLambdaCDM(100, 0.3152).Om(z) ** 0.55)
    assert Galaxies.from_catalogue(galaxies, redshift=0, **options).growth_rate == 0.3152**0.55

    centres = seen.geometry.wcs.wcs_pix2world(np.argwhere(seen.data > -1)[:, ::-1], 0)
    bias = np.interp(
        np.interp(np.linalg.norm(centres, axis=1), DISTANCES, REDSHIFTS),
        *np.loadtxt(tmp_path / "bias.txt").T,
    )
    fit = rf.methods.run("wiener", seen)
    assert fit["BIAS"].ravel() == pytest.approx(bias, rel=1e-4)
    spectrum = rf.spectra.matter_spectrum(redshift=z, nonlinear=True)
    assert fit.observation.spectrum(0.1) == pytest.approx(spectrum(0.1))
    assert f"z = {z:g}, from CAMB" in str(fit)
    # In cells so large, both filters are nearly linear.
    assert (
        rf.validation.relative_error(rf.methods.run("lognormal", seen)["DELTA"], fit["DELTA"]) < 0.2
    )
    plain = rf.inverse_weighting(seen.data, completeness=seen.completeness).delta
    weighted = rf.methods.run("inverse-weighting", seen)["DELTA"]
    assert np.allclose(weighted * fit["BIAS"], plain, equal_nan=True)


def test_heliocentric_redshifts_reach_the_cmb_frame_either_way(rng):
    table = patch(rng, 4000, (0, 360), (-90, 90), (0.005, 0.02), None)
    table["czHelio"] = 299792.458 * table.pop("Z")
    options = {"box": 140, "grid": 7, "selection": "uniform"}
    moved = Galaxies.from_catalogue(table, frame="helio", **options)
    plain = Galaxies.from_catalogue(table, **options)
    assert np.abs(moved.positions - plain.positions).max() > 3
    assert np.allclose(plain.in_cmb_frame().positions, moved.positions, atol=0.1)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"cz": "Z"}, (), "--columns redshift=cz"),
        ({"WEIGHT_FKP": "RA"}, ("--columns", "weight=WEIGHT_FKP"), "no completeness"),
        ({"WEIGHT": "minus"}, (), "negative weights"),
        ({}, ("--box", "fit", "--periodic"), "period"),
        ({}, ("--bias", "nothing.txt"), "nothing.txt"),
    ],
)
def test_bad_catalogues_are_named(change, flags, message, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = patch(rng, 500) | {"minus": -np.ones(500)}
    table |= {name: table.pop(old) if name == "cz" else table[old] for name, old in change.items()}
    Table(table).write("g.fits")
    assert message in refield("density", "g.fits", "--grid", 4, *flags, code=2).err


def test_a_wedge_goes_from_its_files_to_density_and_flow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shape = ("--near", 0.5, "--far", 0.55, "--width", "6deg", "--height", "5deg", "--grid", 10)
    made = refield("mock", "wedge", *shape, "--galaxies", 4000, "--bias", 1.6, "--seed", 1)
    assert "bias on large scales is 1.60" in made.out
    chain = ("--method", "joint", "--samples", 16, "--burn-in", 10, "--bias-error", 0.1)
    said = refield(*made.next_command, *chain, "--seed", 1).out
    assert "WEIGHT corrects" in said and "Marginalised: the bias" in said
    truth, result = (rf.io.read_result(name) for name in ("mock/truth.fits", "density.fits"))
    assert np.allclose(*(x.geometry.wcs.wcs_pix2world([[1, 2, 3]], 0) for x in (truth, result)))
    seen = result["COMPLETENESS"] > 0.3
    assert rf.validation.correlation(result["MEAN"][seen], truth["TRUTH"][seen]) > 0.75
    assert result.header["GROWTH"] == pytest.approx(0.77, abs=0.01)
    assert result.units["VX_STD"] == "km/s" and len(result["GALAXIES"]) == result["COUNTS"].sum()
    plain = ("density", "mock/galaxies.fits", "--randoms", "mock/randoms.fits", "--no-plot")
    assert "--box fit" in refield(*plain, "--method", "inverse-weighting", "-o", "b.fits").err


def test_a_mock_reports_the_bias_that_it_has(tmp_path):
    flags = ("--box", 600, "--grid", 24, "--galaxies", 300_000, "--seed", 1, "--no-plot")
    assert "cut at 0" in refield("mock", "survey", *flags, "--bias", 3, "--out", tmp_path).err
    counts, truth = (rf.io.read_result(tmp_path / f"{name}.fits") for name in ("counts", "truth"))
    galaxies, matter = (
        uniform_filter(x, 5, mode="wrap") for x in (1.0 * counts["COUNTS"], truth["TRUTH"])
    )
    slope = np.polyfit(matter.ravel(), galaxies.ravel() / galaxies.mean(), 1)[0]
    assert truth.header["BIAS"] == pytest.approx(slope, rel=0.04) and slope < 2.8


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_chain_begun_without_the_epoch_goes_on(rng, tmp_path):
    galaxies = patch(rng, 600, (0, 360), (-90, 90), (0.01, 0.06), None)
    chain = {"burn_in": 1, "checkpoint": tmp_path / "chain.npz", "seed": 1}
    np.savetxt(tmp_path / "pk.txt", [[1e-3, 2e4], [10, 2]], header="k P")
    options = {"grid": 6, "spectrum": tmp_path / "pk.txt"}
    today = Galaxies.from_catalogue(galaxies, redshift=0, **options)
    rf.methods.run("real-space", today, samples=4, **chain)
    with pytest.warns(rf.RefieldWarning, match="begun at z = 0"):
        fit = rf.methods.run(
            "real-space", Galaxies.from_catalogue(galaxies, **options), samples=6, **chain
        )
    whole = rf.methods.run("real-space", today, samples=6, burn_in=1, seed=1)
    assert np.allclose(fit["VX"], whole["VX"]) and whole["VX"].std() > 1
