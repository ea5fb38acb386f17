import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from command_line import refield
from refield import Grid, gapmap, inverse_weighting, least_squares_density, lognormal_map
from refield.io import read_result, read_spectrum
from refield.io.results import write_spectrum
from refield.spectra import matern
from refield.validation import correlation, coverage, relative_error, rms_error

BOX = ("--box", 160, "--grid", 16)


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    k = np.geomspace(1e-3, 20, 100)
    write_spectrum(
        folder / "pk.txt", k, matern(amplitude=2e4, knee=0.05, index=-2)(k), angular=False
    )
    window = ("--depth", 50, "--masked", 0.2, "--galaxies", 8000)
    common = ("--spectrum", folder / "pk.txt", "--out", folder, "--seed", 1, "--no-plot")
    refield("mock", "survey", *BOX, *window, *common)
    return folder


@pytest.fixture
def density(mock, tmp_path, monkeypatch):
    """Run the command in the mock's folder. Returns what it printed, and its result."""
    monkeypatch.chdir(mock)

    def run(*arguments, code=0, plot=False):
        out = tmp_path / "density.fits"
        flags = ["--spectrum", "spectrum.txt", "--out", out, "--overwrite", "--seed", 2]
        outcome = refield("density", *flags, *["--no-plot"] * (not plot), *arguments, code=code)
        return outcome, None if code else read_result(out)

    return run


def test_counts_give_the_librarys_map_with_honest_errors(density, tmp_path):
    outcome, result = density(
        "counts.fits",
        "--completeness",
        "completeness.fits",
        "--periodic",
        "--samples",
        60,
        plot=True,
    )
    assert not outcome.err
    assert all(word in outcome.out for word in ("acceptance", "effective sample size", "R-hat"))
    assert (tmp_path / "density.png").exists()
    spectrum, share = read_spectrum("spectrum.txt").spectrum, fits.getdata("completeness.fits")
    grid, truth = Grid((16,) * 3, 160.0), fits.getdata("truth.fits")
    fit = lognormal_map(result["COUNTS"], grid, spectrum, completeness=share, pixel_window=True)
    assert np.allclose(result["DELTA"], fit.delta, atol=1e-3)
    assert rms_error(result["MEAN"], truth) < rms_error(result["DELTA"], truth) * 1.02
    covered = coverage(result["LOG_MEAN"], result["LOG_STD"], np.log1p(truth))
    assert covered == pytest.approx(0.68, abs=0.04)
    assert np.allclose(result.geometry.wcs.wcs_pix2world([[7.5] * 3], 0), 0)


@pytest.mark.parametrize("method", ["wiener", "gapmap", "inverse-weighting"])
def test_other_methods_get_the_options(density, method):
    flags = ("--method", method, "--bias", 1.2, "--mean-count", 9, "--no-pixel-window")
    _, result = density("counts.fits", "--completeness", "completeness.fits", *flags)
    options = {"completeness": result["COMPLETENESS"], "bias": 1.2, "mean_count": 9}
    if method == "inverse-weighting":
        fit = inverse_weighting(result["COUNTS"], **options)
    else:
        model = (Grid((16,) * 3, 160.0), read_spectrum("spectrum.txt").spectrum)
        estimator = gapmap if method == "gapmap" else least_squares_density
        fit = estimator(result["COUNTS"], *model, periodic=False, **options)
    assert np.allclose(result["DELTA"], fit.delta, atol=1e-3, equal_nan=True)


def test_every_form_of_one_survey_gives_one_map(density, tmp_path):
    _, cube = density("counts.fits", "--completeness", "completeness.fits")
    sky = Table.read("sky.fits")
    icrs = SkyCoord(sky["l"], sky["b"], frame="galactic").icrs
    columns = {
        "RAJ2000": icrs.ra.deg,
        "DEJ2000": icrs.dec.deg,
        "speed": sky["redshift"] * 299792.458,
    }
    Table(columns).write(tmp_path / "icrs.csv")
    pixels = healpy.pix2ang(128, np.arange(12 * 128**2), lonlat=True)
    turned = healpy.Rotator(coord="CG")(*pixels, lonlat=True)
    equatorial = healpy.read_map("mask.fits")[healpy.ang2pix(64, *turned, lonlat=True)]
    healpy.write_map(tmp_path / "icrs.fits", equatorial, coord="C", dtype="f4")
    for arguments, tolerance in [
        (("catalogue.fits", "--mask", "mask.fits"), 1e-3),
        (("sky.fits", "--mask", "mask.fits"), 1e-3),
        ((tmp_path / "icrs.csv", "--mask", tmp_path / "icrs.fits", "--columns", "cz=speed"), 0.05),
    ]:
        outcome, result = density(*arguments, *BOX, "--selection", "selection.ecsv")
        assert not outcome.err
        assert relative_error(result["DELTA"], cube["DELTA"]) < tolerance


@pytest.mark.parametrize("roles", ["l b", "l b redshift", "x y z"])
def test_randoms_stand_in_for_mask_and_selection(density, roles, tmp_path, rng):
    points = rng.uniform(-80, 80, (2_000_000, 3))
    distances = np.linalg.norm(points, axis=1)
    seen = (rng.random(len(points)) < np.exp(-distances / 50)) & (
        abs(points[:, 2]) > 0.2 * distances
    )
    points, distances = points[seen], distances[seen]
    if roles == "l b":  # Without distances, the corners of the box must not show on the sky.
        points = rng.standard_normal(points.shape)
        points = points[abs(points[:, 2]) > 0.2 * np.linalg.norm(points, axis=1)]
    columns = dict(zip("xyz", points.T, strict=True))
    columns["l"], columns["b"] = healpy.vec2ang(points, lonlat=True)
    columns["redshift"] = np.linalg.norm(points, axis=1) / 2985
    Table({role: columns[role] for role in roles.split()}).write(tmp_path / "randoms.fits")
    galaxies = "catalogue.fits" if "x" in roles else "sky.fits"
    _, result = density(galaxies, *BOX, "--randoms", tmp_path / "randoms.fits")
    truth = fits.getdata("completeness.fits")
    found = result["COMPLETENESS"] * truth.sum() / result["COMPLETENESS"].sum()
    assert relative_error(found, truth) < 0.15


def test_objects_outside_the_box_are_counted(density, tmp_path, rng):
    points = rng.uniform(0, 80, (500, 3))
    points[:7, 0] += 80
    np.savetxt(tmp_path / "points.txt", points, header="x y z")
    arguments = (tmp_path / "points.txt", "--box", 80, "--grid", 4, "--method", "inverse-weighting")
    for flags, total, fate in (((), 493, "left out"), (("--periodic",), 500, "wrapped")):
        outcome, result = density(*arguments, *flags)
        assert f"7 of 500 objects, {fate}" in outcome.out
        assert (result.header["NOUTSIDE"], result["COUNTS"].sum()) == (7, total)


def test_doubtful_input_draws_a_warning(density):
    assert "give --mask" in density("sky.fits", *BOX)[0].err
    assert "disagree" in density("counts.fits", "--box", 16_000)[0].err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("counts.fits", "--method", "lognorml"), "Did you mean 'lognormal'"),
        (("counts.fits", "--method", "gapmap", "--samples", 5), "no errors"),
        (("counts.fits", "--method", "wiener", "--bias-model", "power-law"), "linear bias"),
        (("counts.fits", "--bias", 0), "positive"),
        (("counts.fits", "--grid", 8), "Drop --grid"),
        (("counts.fits", "--randoms", "sky.fits"), "for catalogues"),
        (("counts.fits", "--completeness", "mask.fits"), "does not lie on the pixels"),
        (("truth.fits",), "negative"),
        (("catalogue.fits",), "--box"),
        (("catalogue.fits", "--box", 1, "--periodic"), "outside the box"),
        (("catalogue.fits", "--box", 160, "--grid", 9000), "GB"),
        (("sky.fits", "--selection", "sky.fits"), "which of its 3 columns"),
    ],
)
def test_bad_input_is_named(density, arguments, message, tmp_path):
    assert message in density(*arguments, code=2)[0].err
    assert not list(tmp_path.iterdir())


def test_a_lognormal_sky_reports_its_spectrum_and_is_recovered(tmp_path):
    ell = np.arange(100.0)
    write_spectrum(tmp_path / "cl.txt", ell, 0.02 / (1 + (ell / 10) ** 2), angular=True)
    flags = ("--nside", 16, "--mean-count", 5, "--seed", 1, "--out", tmp_path, "--no-plot")
    made = refield("mock", "lognormal", "--spectrum", tmp_path / "cl.txt", *flags)
    table = read_result(tmp_path / "achieved.ecsv")
    assert np.allclose(table["achieved"], table["requested"], rtol=0.01)
    refield(*made.next_command, "--out", tmp_path / "density.fits", "--no-plot")
    estimate, truth = (healpy.read_map(tmp_path / f"{name}.fits") for name in ("density", "truth"))
    assert correlation(estimate, truth) > 0.85


def test_an_nbody_run_feeds_a_biased_survey_in_redshift_space(mock, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = ("--spectrum", mock / "pk.txt", "--seed", 1, "--no-plot")
    made = refield("mock", "nbody", "--grid", 16, *flags)
    refield(*made.next_command, *flags, "--redshift-space", "--bias", 1.3, "--dispersion", 200)
    fine = fits.getdata("mock/truth.fits").reshape(8, 2, 8, 2, 8, 2).mean(axis=(1, 3, 5))
    assert np.allclose(fits.getdata("survey/truth.fits"), fine)
    assert correlation(fits.getdata("survey/counts.fits"), fine) > 0.8
    assert len(Table.read("mock/particles.fits", unit_parse_strict="silent")) == 16**3
