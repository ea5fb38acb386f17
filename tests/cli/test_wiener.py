import json

import healpy
import numpy as np
import pytest
from astropy.io import fits

from command_line import refield
from refield import Sphere
from refield.io import Geometry, read_result
from refield.mocks.fields import gaussian_modes

ARCMIN = np.radians(1 / 60)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A flat map and a sky in uK, and a table for both in CAMB's form."""
    monkeypatch.chdir(tmp_path)
    ell = np.arange(2, 4000)
    np.savetxt("camb.dat", np.column_stack([ell, *[1000 + 0 * ell] * 4]), header="L TT EE BB TE")
    rng = np.random.default_rng(0)
    np.save("flat.npy", 30 * rng.standard_normal((12, 16)))
    healpy.write_map("sky.fits", 30 * rng.standard_normal(192), dtype=float)


def wiener(*arguments, code=0):
    outcome = refield("wiener", *arguments, "--no-plot", "--overwrite", code=code)
    return outcome.err if code else read_result("wiener.fits")


FLAT = ("flat.npy", "--spectrum", "camb.dat", "--pixel", "10arcmin")
SKY = ("sky.fits", "--spectrum", "camb.dat", "--unit", "uK")


def test_a_periodic_map_matches_the_closed_form():
    data = np.load("flat.npy")
    header = Geometry.sky(data.shape, (10 * ARCMIN, 5 * ARCMIN), centre=(30, 40)).cards
    fits.writeto("flat.fits", data, header)
    np.savetxt("cl.txt", [[0, 1], [1, 1], [1e4, 1e-4]])
    options = ("--spectrum", "cl.txt", "--spectrum-kind", "cl", "--noise", 20, "--beam", "8arcmin")
    result = wiener("flat.fits", *options, "--periodic", "--tolerance", 1e-9)

    k = (
        2
        * np.pi
        * np.hypot(np.fft.fftfreq(12, 10 * ARCMIN)[:, None], np.fft.fftfreq(16, 5 * ARCMIN))
    )
    power = 1 / np.maximum(k, 1) / (50 * ARCMIN**2)
    beam = np.exp(-((k * 8 * ARCMIN) ** 2) / (16 * np.log(2)))
    expected = np.fft.ifft2(np.fft.fft2(data) * power * beam / (power * beam**2 + 400)).real
    np.testing.assert_allclose(result["MEAN"], expected, atol=1e-6)
    assert result.geometry.cards == header
    np.testing.assert_allclose(
        wiener("flat.npy", *options, "--periodic", "--pixel", "5arcmin,10arcmin")["MEAN"],
        expected,
        atol=0.02,
    )


@pytest.mark.parametrize(("noise", "beam"), [(1, 0), (20, 0), (2, 0.1), (2, 0.25)])
def test_the_errors_cover_a_sky_that_was_really_averaged(rng, noise, beam):
    fine = Sphere(64, lmax=128)
    ell = np.arange(2, 129)
    power = 2 * np.pi * (900 + 20 * ell) / (ell * (ell + 1))
    np.savetxt("cl.txt", np.column_stack([ell, power]), header="l Cl")
    keep = np.abs(Sphere(8).directions()[:, 2]) > 0.15
    pulls = []
    for seed in range(2):
        modes = gaussian_modes(fine, np.append([0, 0], power), rng=rng)
        truth, seen = (
            healpy.ud_grade(fine.to_field(fine.gaussian_beam(width) * modes), 8) + 500
            for width in (0, beam)
        )
        data = np.where(keep, seen + noise * rng.standard_normal(768), healpy.UNSEEN)
        healpy.write_map("sky.fits", data, dtype=float, overwrite=True)
        options = ("--noise", noise, "--beam", f"{beam}rad", "--samples", 12, "--seed", seed)
        result = wiener("sky.fits", "--spectrum", "cl.txt", *options, "--tolerance", 1e-3)
        assert result.header["CHI2"] / result.header["DOF"] == pytest.approx(1, abs=0.2)
        pulls.append([result["MEAN"] - truth, result["STD"]])
    error, std = np.moveaxis(pulls, 1, 0)
    ratios = [
        np.sqrt(np.mean(error[:, at] ** 2) / np.mean(std[:, at] ** 2)) for at in (keep, ~keep)
    ]
    assert ratios[0] == pytest.approx(1, abs=0.1)
    assert ratios[1] == pytest.approx(1, abs=0.25)


def test_units_are_converted():
    in_uk = wiener(*FLAT, "--noise", 30, "--unit", "uK")["MEAN"]
    fits.writeto("mk.fits", np.load("flat.npy") / 1e3, fits.Header({"BUNIT": "mK"}))
    fits.writeto("noise.fits", np.full((12, 16), 30e-6), fits.Header({"BUNIT": "K_CMB"}))
    for noise in ("30uK", 0.03, "noise.fits"):
        result = wiener("mk.fits", *FLAT[1:], "--noise", noise)
        np.testing.assert_allclose(1e3 * result["MEAN"], in_uk, atol=0.01)
        assert result.units["MEAN"] == "mK"
    assert "header says mK" in wiener("mk.fits", *FLAT[1:], "--noise", 1, "--unit", "K", code=2)


def test_an_assumed_unit_is_announced_and_a_wrong_one_is_caught():
    np.save("flat.npy", np.load("flat.npy") / 1e3)
    warnings = refield("wiener", *FLAT, "--noise", 0.03, "--no-plot").err.splitlines()
    assert "taken to be in uK" in warnings[0]
    assert warnings[1].startswith("Warning: Data, spectrum and noise disagree")


def test_nothing_under_the_mask_matters():
    mask = np.ones((12, 16))
    mask[3:6, 4:9] = 0
    np.save("mask.npy", mask)
    expected = wiener(*FLAT, "--noise", 30, "--mask", "mask.npy")["MEAN"]
    np.save("flat.npy", np.where(mask, np.load("flat.npy"), 1e9))
    for under, options in ((-1, ("--mask", "mask.npy")), (0, ("--mask", "mask.npy")), (np.inf, ())):
        np.save("noise.npy", np.where(mask, 30, under))
        np.testing.assert_allclose(
            wiener(*FLAT, "--noise", "noise.npy", *options)["MEAN"], expected
        )


def test_the_recorded_seed_repeats_a_run():
    first = wiener(*FLAT, "--noise", 30, "--samples", 2)
    again = wiener(*FLAT, "--noise", 30, "--samples", 2, "--seed", first.header["SEED"])
    np.testing.assert_array_equal(first["SAMPLES"], again["SAMPLES"])
    assert not np.allclose(
        first["SAMPLES"], wiener(*FLAT, "--noise", 30, "--samples", 2)["SAMPLES"]
    )
    assert json.loads(first.header["OPTIONS"])["pixel"] == "10arcmin"
    assert (first.header["COMMAND"], first.header["STATUS"]) == ("wiener", "converged")


def test_a_table_that_ends_early_draws_a_warning():
    np.savetxt("short.txt", [[2, 100], [8, 50]], header="l Cl")
    options = ("--spectrum", "short.txt", "--noise", 30, "--no-plot", "--overwrite")
    assert "ends at l = 8" in refield("wiener", "sky.fits", *options).err
    assert "power law" in refield("wiener", "flat.npy", "--pixel", "1deg", *options).err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("absent.fits", *FLAT[1:], "--noise", 1), "absent.fits: no such file"),
        ((*FLAT,), "--noise"),
        (("flat.npy", "--noise", 1), "--spectrum"),
        ((*FLAT[:3], "--noise", 1, "--unit", "uK"), "--pixel"),
        ((*FLAT, "--noise", "5uK"), "--unit"),
        ((*SKY, "--noise", "-1"), "not negative"),
        ((*SKY, "--noise", "0,5"), "a point for decimals"),
        ((*SKY, "--noise", "5uK.parsec"), "per pixel"),
        ((*SKY, "--noise", "2mass.fits"), "no such file"),
        ((*SKY, "--noise", 1, "--beam", 5), "an angle"),
        ((*SKY, "--noise", 1, "--mask", "flat.npy"), "flat.npy"),
        ((*SKY, "--noise", 1, "--pixel", "1deg"), "Leave out --pixel"),
        ((*SKY, "--noise", 1, "--tolerance", -1), "tolerance"),
        ((*SKY, "--noise", 1, "--lmax", 10**6), "GB of memory"),
        ((*SKY, "--noise", 1, "--samples", 10**12), "the limit is 1,000,000"),
        ((*FLAT[:4], "2Mpc/h", "--noise", 1, "--unit", "uK"), "must be an angle"),
        ((*FLAT, "--noise", 1, "--unit", "Jy"), "--spectrum-unit"),
    ],
)
def test_bad_input_gets_one_message(arguments, cause):
    message = wiener(*arguments, code=2)
    assert message.startswith("Error: ") and message.count("\n") == 1
    assert cause in message


def test_wmap(real_data):
    folder = real_data / "wmap7_nside32"
    band = folder / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
    mask = folder / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    table = real_data / "camb_planck2018/planck_2018_lensedCls.dat"
    options = ("--spectrum", table, "--noise", "5uK", "--unit", "mK")
    header = wiener(band, "--mask", mask, *options, "--samples", 3, "--seed", 0).header
    mean, std = healpy.read_map("wiener.fits", field=(0, 1))
    assert header["CHI2"] / header["DOF"] == pytest.approx(1, abs=0.1)

    data, keep = healpy.read_map(band), healpy.read_map(mask) > 0
    plane = (np.abs(Sphere(32).directions()[:, 2]) < 0.1) & ~keep
    assert data[plane].max() > 2 and np.abs(mean[plane]).max() < 0.3
    assert mean[plane].std() > 0.015
    assert np.std((mean - data)[keep]) < 0.005
    assert np.sqrt(np.mean(std[keep] ** 2)) == pytest.approx(0.005, rel=0.1)
    assert std[plane].mean() > 8 * std[keep].mean()

    healpy.write_map("nested.fits", healpy.reorder(data, r2n=True), nest=True, dtype="f4")
    unseen = band.with_name(f"{band.stem}_masked.fits")
    for copy in ((unseen,), ("nested.fits", "--mask", mask)):
        np.testing.assert_allclose(wiener(*copy, *options)["MEAN"], mean, atol=1e-9)
