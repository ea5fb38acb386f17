import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from command_line import refield
from refield.io import read_result

QUICK = ("--no-plot", "--probes", 0, "--overwrite")


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photons") / "mock"
    options = ("--shape", "48,40", "--sources", 3, "--faintest", 1000, "--exposure", 3e11)
    refield("mock", "photons", *options, "--seed", 1, "--out", folder, "--no-plot")
    return folder


def sources(path):
    return Table.read(path, "SOURCES")


def assert_finds_the_truth(path, folder, *, within=0.2):
    found, true = (
        each[np.argsort(each["x"])] for each in map(sources, (path, folder / "truth.fits"))
    )
    np.testing.assert_allclose([found["x"], found["y"]], [true["x"], true["y"]], atol=within)
    assert np.all(np.abs(found["flux"] - true["flux"]) < 4 * found["flux_error"])
    return found


def fit(mock, out, *options, counts=None, code=0):
    exposure = ("--exposure", mock / "exposure.fits")
    counts = counts or mock / "counts.fits"
    return refield("photons", counts, *exposure, "--out", out, *QUICK, *options, code=code)


@pytest.mark.parametrize("geometry", [("--shape", 300), ("--shape", "40,32"), ("--nside", 8)])
def test_the_command_that_a_mock_suggests_recovers_it(geometry, tmp_path):
    options = ("--sources", 2, "--faintest", 1000, "--seed", 2, "--no-plot")
    made = refield("mock", "photons", *geometry, *options, "--out", tmp_path / "mock")
    out = tmp_path / "fit.fits"
    run = refield(*made.next_command, "--probes", 4, "--seed", 0, "--out", out)
    assert "Goodness of fit" in run.out
    assert not run.err
    assert (tmp_path / "fit.png").exists()
    result = read_result(out)
    assert set(result.maps) == {
        "DIFFUSE",
        "DIFFUSE_STD",
        "POINT",
        "POINT_STD",
        "MODEL",
        "UPPER_LIMIT",
    }
    assert set(result.tables) == {"SOURCES", "SPECTRUM", "INPUTS"}
    assert_finds_the_truth(out, tmp_path / "mock", within=2 if "--nside" in geometry else 0.3)


def test_every_form_of_one_psf_gives_the_sources_and_their_sky_positions(mock, tmp_path):
    sigma = np.hypot(2.5 / 2.3548, 12**-0.5)
    y, x = np.indices((12, 12))
    np.save(tmp_path / "even.npy", 40 * np.exp(-((x - 5.5) ** 2 + (y - 5.5) ** 2) / 2 / sigma**2))
    np.save(tmp_path / "off.npy", np.exp(-((x - 6) ** 2 + (y - 5) ** 2) / 2 / sigma**2))
    radius = np.linspace(0, 40, 200)
    profile = np.transpose([radius, np.exp(-0.5 * (radius * 2.3548 / 15) ** 2)])
    np.savetxt(tmp_path / "named.csv", profile, delimiter=",", header="r_arcsec,psf", comments="")
    np.savetxt(tmp_path / "bare.txt", profile)
    for psf in (
        ["0.25arcmin"],
        [tmp_path / "even.npy"],
        [tmp_path / "off.npy", "--psf-centre", "6,5"],
        [tmp_path / "named.csv"],
        [tmp_path / "bare.txt", "--psf-unit", "arcsec"],
    ):
        fit(mock, tmp_path / "fit.fits", "--psf", *psf)
        found = assert_finds_the_truth(tmp_path / "fit.fits", mock)
    world = WCS(fits.getheader(mock / "counts.fits", "COUNTS")).pixel_to_world(
        found["x"], found["y"]
    )
    assert world.separation(SkyCoord(found["l"], found["b"], frame="galactic")).arcsec.max() < 0.01
    assert (
        "--psf-unit" in fit(mock, tmp_path / "x.fits", "--psf", tmp_path / "bare.txt", code=2).err
    )


def test_a_cube_is_summed_over_the_stated_energies(mock, tmp_path, rng):
    counts = fits.getdata(mock / "counts.fits", "COUNTS").astype(int)
    part = rng.binomial(counts, 0.5)
    cube = np.stack([rng.poisson(50, counts.shape), part, counts - part])
    bins = Table({"E_MIN": [1e3, 2e3, 4e3], "E_MAX": [2e3, 4e3, 8e3]}, units=["keV"] * 2)
    path, out = tmp_path / "cube.fits", tmp_path / "fit.fits"
    fits.HDUList([fits.PrimaryHDU(cube), fits.table_to_hdu(bins)]).writeto(path)
    for energy in ("2MeV,8000keV", "1,2"):
        run = fit(mock, out, "--psf", "2.5pix", "--energy", energy, counts=path)
        assert f"Counts: {counts.sum()} " in run.out
        assert "2 to 8 MeV, 2 of 3 planes" in run.out
    assert_finds_the_truth(out, mock)
    assert "1 to 8 MeV" in fit(mock, out, "--psf", 0, "--energy", "1,2GeV", counts=path, code=2).err


def test_an_empty_sky_gives_an_empty_list(tmp_path):
    options = ("--shape", "32,32", "--sources", 0, "--seed", 3, "--no-plot")
    made = refield("mock", "photons", *options, "--out", tmp_path / "mock")
    refield(*made.next_command, "--probes", 2, "--out", tmp_path / "fit.fits")
    table = sources(tmp_path / "fit.fits")
    assert len(table) == 0
    assert {"x", "y", "flux", "flux_error", "ra", "dec"} <= set(table.colnames)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "Give --psf"),
        (("--psf", 2), "0.2deg or 2pix"),
        (("--psf", "missing.fits"), "no such file"),
        (("--psf", "2pix", "--method", "best"), "Choose from"),
        (("--psf", "2pix", "--background", -1), "negative"),
        (("--psf", "2pix", "--energy", "5"), "two limits"),
        (("--psf", "2pix", "--energy", "1kg,2kg"), "no unit of energy"),
        (("--psf", "2pix", "--beta", 0), "beta"),
    ],
)
def test_bad_input_gets_one_message_and_no_file(options, message, mock, tmp_path):
    assert message in fit(mock, tmp_path / "fit.fits", *options, code=2).err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ending", ["", "-cube"])
def test_fermi_sources_match_the_3fhl_catalogue_and_the_ridge_stays_diffuse(
    ending, real_data, tmp_path
):
    folder, out = real_data / "fermi_3fhl_gc", tmp_path / "fit.fits"
    counts, psf, exposure = (
        folder / f"fermi-3fhl-gc-{name}{ending}.fits.gz" for name in ("counts", "psf", "exposure")
    )
    options = QUICK if ending else ("--no-plot", "--seed", 0)
    assert not refield(
        "photons", counts, "--psf", psf, "--exposure", exposure, "--out", out, *options
    ).err

    found, catalogue = sources(out), fits.getdata(folder / "gll_psch_v13.fit.gz", 1)
    found = found[found["flag"] == 0]
    ours = SkyCoord(found["ra"], found["dec"])
    theirs = SkyCoord(catalogue["RAJ2000"], catalogue["DEJ2000"], unit="deg")
    nearest, distance, _ = theirs.match_to_catalog_sky(ours)
    names = np.char.strip(catalogue["Source_Name"])
    inside = (np.abs((catalogue["GLON"] + 180) % 360 - 180) < 10) & (np.abs(catalogue["GLAT"]) < 5)
    strong = inside & (catalogue["Signif_Avg"] > 9) & ~np.char.endswith(names, "e")
    assert len(set(nearest[strong])) == 5
    assert distance[strong].deg.max() < 0.05
    ratios = found["significance"][nearest[strong]] / catalogue["Signif_Avg"][strong]
    assert np.all((ratios > 0.55) & (ratios < 1.2))
    pulsar = list(names).index("3FHL J1809.8-2332")
    assert found["flux"][nearest[pulsar]] == pytest.approx(catalogue["Flux"][pulsar], rel=0.2)
    assert np.sum(ours.match_to_catalog_sky(theirs)[1].deg > 0.1) <= 1

    result = read_result(out)
    ridge = np.s_[90:110]
    assert result["POINT"][ridge].sum() < 0.1 * result["DIFFUSE"][ridge].sum()
    assert result["DIFFUSE"][ridge].mean() > 4 * result["DIFFUSE"][:30].mean()
