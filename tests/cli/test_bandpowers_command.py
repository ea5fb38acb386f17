"""``refield bandpowers`` on mocks and on WMAP."""

import numpy as np
import pytest
from astropy.table import Table

from command_line import refield


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_mock(*options):
    return refield("mock", "cmb", *options, "--seed", 1, "--no-plot").next_command


@pytest.mark.parametrize(
    ("mock", "options"),
    [
        (["--grid", 32, "--depth", 300], ["--bins", "100,200,300,400", "--samples", 2]),
        (["--nside", 4, "--polarisation"], ["--bins", 2, "--method", "exact", "--no-plot"]),
        (["--nside", 8], ["--method", "pseudo", "--no-plot"]),
    ],
)
def test_a_mock_has_its_own_spectrum(mock, options):
    outcome = refield(*on_mock(*mock), *options, "--seed", 2)
    assert not outcome.err
    table = Table.read("bandpowers.ecsv")
    assert table.colnames[:7] == [
        *("spectrum", "low", "high", "amplitude", "amplitude_error", "power", "power_error")
    ]
    assert np.all(np.abs(table["amplitude"] - 1) < 3.5 * table["amplitude_error"])
    assert table["power"].unit == "uK2"
    covariance = np.array(list(Table.read("bandpowers_covariance.ecsv").itercols()))
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), table["amplitude_error"])
    windows = Table.read("bandpowers_windows.ecsv")
    for row, name in zip(table, windows.colnames[2:], strict=True):
        own = (windows["spectrum"] == row["spectrum"]) & (windows["ell"] >= row["low"])
        assert windows[name][own & (windows["ell"] < row["high"])].sum() == pytest.approx(1)


def test_the_power_is_free_of_the_pixel_window():
    command = on_mock("--nside", 8)
    refield(*command, "--bins", "2,15,16", "--method", "exact", "--no-iterate", "--no-plot")
    ell, cl = np.loadtxt("mock/spectrum.txt").T
    row = Table.read("bandpowers.ecsv")[1]
    assert row["power"] / row["amplitude"] == pytest.approx(cl[ell == 15][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--bins", "10,5"], "rising edges"),
        (["--bins", "a,b"], "rising edges"),
        (["--bins", "2,10,500,600"], "500 to 600 holds no mode"),
        (["--method", "exakt"], "Did you mean 'exact'"),
        (["--noise2", "3uK"], "MAP2"),
    ],
)
def test_bad_input(options, message, tmp_path):
    assert message in refield(*on_mock("--nside", 4), *options, code=2).err
    assert not list(tmp_path.glob("*bandpowers*"))


@pytest.mark.parametrize("crossed", [False, True])
def test_wmap(real_data, crossed):
    folder = real_data / "wmap7_nside32"
    v_band = folder / "wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits"
    refield(
        *("bandpowers", folder / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"),
        *("--mask", folder / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"),
        *("--spectrum", real_data / "camb_planck2018" / "planck_2018_lensedCls.dat"),
        *(("--cross", v_band) if crossed else ("--noise", "5uK")),
        *("--unit", "mK", "--bins", "2,10,20,30,45,64"),
        *("--samples", 4, "--tolerance", 1e-3, "--seed", 1, "--no-plot"),
    )
    table = Table.read("bandpowers.ecsv")
    # From a dense estimate of W in pixel space. It takes the aliased sky as white, which makes it
    # too low from l = 30, so there the reference is Planck's spectrum itself.
    amplitude = [1.172, 0.915, 0.860, 1, 1]
    error = np.array([0.157, 0.098, 0.081, 0.057, 0.047])
    assert np.all(np.abs(table["amplitude"] - amplitude) < error * [0.7, 0.7, 0.7, 1.5, 1.5])
    np.testing.assert_allclose(table["amplitude_error"], error, rtol=0.15)
