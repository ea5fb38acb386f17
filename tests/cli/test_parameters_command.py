"""Parameters and covariances from mocks, on the command line and in sweeps."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import refield as rf
from command_line import refield


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_r_comes_back_from_a_mock_that_has_it():
    mock = ["mock", "cmb", "--nside", 8, "--polarisation", "--seed", 1, "--no-plot"]
    command = refield(*mock, "--r", 0.3).next_command
    options = ["--bins", "2,6,11,17", "--theory", "cmb", "--cosmology", "r=0", "--seed", 1]
    assert "  r = " in refield(*command, *options, "--parameters", "r").out
    (row,) = Table.read("bandpowers_parameters.ecsv")
    assert row["parameter"] == "r"
    assert abs(row["value"] - 0.3) < 3 * row["error"] < 0.3
    assert row["high"] - row["value"] > row["value"] - row["low"]
    assert len(rf.plots.plot_parameters("bandpowers_parameters.ecsv").axes) == 1


def test_files_of_mocks_are_read_in_their_own_unit(rng, tmp_path):
    np.savetxt("cl.txt", [[10, 1e-6], [1e5, 1e-6]], header="l C_l")
    maps = rng.normal(0, 1.05, (21, 16, 16))
    for number, values in enumerate(maps):
        fits.writeto(f"same{number}.fits", values, fits.Header({"BUNIT": "uK"}))
        fits.writeto(f"milli{number}.fits", values / 1000, fits.Header({"BUNIT": "mK"}))
    command = ["bandpowers", "same0.fits", "--pixel", "3.44arcmin", "--spectrum", "cl.txt"]
    command += ["--noise", "0.3uK", "--bins", 3, "--seed", 1, "--no-plot"]
    for name in ("same", "milli"):
        done = refield(*command, "--covariance-mocks", f"{name}*.fits", "--out", f"{name}.ecsv")
        assert "that of 21 mocks" in done.out
    same, milli = (Table.read(f"{name}.ecsv")["amplitude_error"] for name in ("same", "milli"))
    np.testing.assert_allclose(milli, same, rtol=1e-6)
    refused = refield(*command, "--covariance-mocks", "none*.fits", code=2)
    assert "there is no such file" in refused.err
    assert not (tmp_path / "bandpowers.ecsv").exists()


def test_a_sweep_forecasts_errors_that_fall_as_the_root_of_the_area():
    sweep = rf.sweep(
        mock={"name": "gaussian", "nside": 8, "noise": 0.01, "sky_fraction": [0.5, 1.0]},
        estimators={"name": "forecast", "parameters": "amplitude,tilt", "bins": "6,11,17"},
        realisations=1,
    )
    errors = sweep.summary.pivot(index="sky_fraction", columns="quantity", values="stated_error")
    assert list(errors) == ["amplitude", "tilt"]
    assert errors.amplitude[1.0] == pytest.approx((2 / (17**2 - 6**2)) ** 0.5, rel=0.03)
    assert errors.amplitude[0.5] / errors.amplitude[1.0] == pytest.approx(2**0.5, rel=0.15)


def test_a_sweep_scores_fitted_parameters_against_the_mocks_own():
    sweep = rf.sweep(
        mock={"name": "gaussian", "grid": 24, "scale": 1, "noise": 0.1},
        assume={"amplitude_factor": 2},
        estimators={"name": "band-powers", "bins": 3, "parameters": "amplitude"},
        realisations=4,
    )
    row = sweep.summary.set_index("quantity").loc["amplitude"]
    assert row.rms_error < 2 * row.stated_error < 0.1  # The truth is 0.5.


def test_wmap_has_the_amplitude_and_tilt_of_planck(real_data):
    wmap = real_data / "wmap7_nside32"
    refield(
        *("bandpowers", wmap / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits", "--unit", "mK"),
        *("--mask", wmap / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"),
        *("--spectrum", real_data / "camb_planck2018/planck_2018_lensedCls.dat", "--noise", "5uK"),
        *("--bins", "2,10,20,30,45,64", "--parameters", "amplitude,tilt", "--seed", 1, "--no-plot"),
    )
    table = Table.read("bandpowers_parameters.ecsv")
    assert np.all(np.abs(table["value"] - [1, 0]) < 2 * table["error"])
    assert table["error"][0] == pytest.approx((2 / (0.62 * 64**2)) ** 0.5, rel=0.1)
