"""Noise, beams, templates, splits and lists of fields, in the forms that users have them."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.io import fits
from astropy.table import Table

import refield as rf
from command_line import refield
from references import sphere_covariance
from refield.io import read_result, read_spectrum
from refield.mocks.masks import mask_hiding
from refield.observations import SkyFields, SkyMap

NSIDE, PIXELS, ELL = 8, 768, np.arange(24.0)
CL = (ELL > 1) * 100 / (ELL + 1) ** 2
MODEL = ("--spectrum", "cl.txt", "--no-plot", "--overwrite", "--seed", 1)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, values, unit=None):
    hp.write_map(name, values, column_units=unit, dtype=float, overwrite=True)


@pytest.fixture
def sky(rng):
    np.savetxt("cl.txt", np.c_[ELL, CL][2:], header="l C_l")
    np.random.seed(3)  # noqa: NPY002 (healpy draws from it)
    signal = hp.synfast(CL, NSIDE)
    write("t.fits", signal + 2 * rng.standard_normal(PIXELS), "uK")
    return signal


@pytest.mark.filterwarnings("ignore:.*no finite noise")
def test_every_way_to_state_the_noise_gives_the_same(sky, rng):
    hits = rng.integers(0, 50, PIXELS)
    with np.errstate(divide="ignore"):
        sigma = 6 / np.sqrt(hits)
    write("hits.fits", hits)
    write("variance.fits", sigma**2)
    write("ivar.fits", sigma**-2.0)
    write("stated.fits", 1e6 / sigma**2, "1/mK^2")
    for options in (
        {"noise": "6uK", "hits": "hits.fits"},
        {"noise": "variance.fits", "noise_kind": "variance"},
        {"noise": "ivar.fits", "noise_kind": "ivar"},
        {"noise": "stated.fits"},
    ):
        seen = SkyMap.from_files("t.fits", **options)
        assert np.array_equal(seen.mask, hits > 0)
        np.testing.assert_allclose(seen.noise[hits > 0], sigma[hits > 0])
    depth = SkyMap.from_files("t.fits", noise="30uK-arcmin").noise
    np.testing.assert_allclose(depth, 30 / hp.nside2resol(NSIDE, arcmin=True))


def test_a_depth_follows_the_area_of_car_pixels():
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -1.0, "CDELT2": 1.0}
    fits.writeto("car.fits", np.ones((61, 8)), fits.Header(cards | {"CRPIX2": 1, "BUNIT": "uK"}))
    noise = SkyMap.from_files("car.fits", noise="60uK-arcmin").noise
    np.testing.assert_allclose(noise[[0, 60], 0], [1, np.sqrt(2)], rtol=1e-3)


def test_a_beam_table_is_the_gaussian_that_it_lists(sky):
    beam = hp.gauss_beam(np.radians(10), 40, pol=True)
    np.savetxt("beam.txt", np.c_[np.arange(41), beam[:, 0]])
    np.savetxt("column.txt", beam[:, 0])
    hp.write_cl("beam.fits", beam[:, 0])
    maps = []
    for given in ("10deg", "beam.txt", "column.txt", "beam.fits"):
        refield("wiener", "t.fits", *MODEL, "--noise", 2, "--beam", given, "--tolerance", 1e-8)
        maps.append(read_result("wiener.fits")["MEAN"])
    np.testing.assert_allclose(maps[1:], [maps[0]] * 3, atol=1e-4)


def test_a_mask_that_rings_above_1_is_taken(sky):
    write("mask.fits", hp.smoothing(1.0 * (np.arange(PIXELS) < 500), fwhm=0.01).clip(-0.05, 1.05))
    assert hp.read_map("mask.fits").max() > 1.01
    with pytest.warns(rf.RefieldWarning):
        assert SkyMap.from_files("t.fits", mask="mask.fits").mask.sum() == pytest.approx(
            500, abs=10
        )


def test_one_over_f_noise_under_a_mask_gives_the_dense_map(sky):
    colour, keep = np.r_[0, 0, 30 / ELL[2:] ** 3], np.arange(PIXELS) % 200 > 40
    np.savetxt("n.txt", np.c_[ELL, colour][2:])
    write("mask.fits", keep)
    options = (
        "--noise",
        2,
        "--noise-spectrum",
        "n.txt",
        "--mask",
        "mask.fits",
        "--no-pixel-window",
    )
    refield("wiener", "t.fits", *MODEL, *options, "--tolerance", 1e-8)
    signal = sphere_covariance(NSIDE, np.r_[1e7, 1e7, CL[2:]])
    total = (signal + sphere_covariance(NSIDE, colour) + 4 * np.eye(PIXELS))[np.ix_(keep, keep)]
    right = signal[:, keep] @ np.linalg.solve(total, hp.read_map("t.fits")[keep])
    np.testing.assert_allclose(read_result("wiener.fits")["MEAN"], right, atol=1e-4)


def test_coloured_noise_on_the_sphere_goes_on_as_white_noise(sky):
    white, data = 4 * 4 * np.pi / PIXELS, hp.read_map("t.fits")
    colour = np.where(ELL < 10, 3 * white, 0.0)
    noise = rf.operators.ColouredNoise(rf.Sphere(NSIDE), white + colour)
    signal = sphere_covariance(NSIDE, CL + 1)
    right = signal @ np.linalg.solve(
        signal + sphere_covariance(NSIDE, colour) + 4 * np.eye(PIXELS), data
    )
    for options in ({"noise": noise}, {"noise": 0.0, "noise_spectrum": white + colour}):
        fit = rf.wiener_filter(data, rf.Sphere(NSIDE), CL + 1, tolerance=1e-8, **options)
        np.testing.assert_allclose(fit.mean, right, atol=1e-4)


def test_templates_of_any_strength_leave_maps_and_band_powers_alone(sky, rng):
    templates = rng.standard_normal((2, PIXELS))
    write("a.fits", templates[0])
    write("b.fits", templates[1])
    write("dirty.fits", hp.read_map("t.fits") + [300, -70] @ templates, "uK")
    options, found = (*MODEL, "--noise", 2, "--template", "a.fits", "--template", "b.fits"), []
    for name in ("t.fits", "dirty.fits"):
        said = refield("wiener", name, *options).out
        refield("bandpowers", name, *options, "--bins", "2,9,17", "--method", "exact")
        found.append((read_result("wiener.fits")["MEAN"], Table.read("bandpowers.ecsv")["power"]))
    assert (
        "Amplitudes of the templates: 300" in said or "Amplitudes of the templates: 299.9" in said
    )
    for clean, dirty in zip(*found, strict=True):
        np.testing.assert_allclose(dirty, clean, atol=1e-6)


def test_band_powers_warn_of_a_misfit_that_no_band_absorbs(sky):
    said = refield(
        "bandpowers", "t.fits", *MODEL, "--noise", 0.4, "--method", "exact", "--bins", "2,17"
    )
    assert "Data, spectrum and noise disagree" in said.err


def test_the_cross_spectrum_of_splits_owes_nothing_to_the_stated_noise(sky, rng):
    write("a.fits", sky + 10 * rng.standard_normal(PIXELS), "uK")
    write("b.fits", (sky + 10 * rng.standard_normal(PIXELS) + 50) / 1e3, "mK")
    command = (
        "bandpowers",
        "a.fits",
        *MODEL,
        "--bins",
        "2,9,17",
        "--method",
        "exact",
        "--no-pixel-window",
    )
    tables = []
    for options in (("--noise", "10uK"), ("--noise", "5uK"), ("--noise", "20uK"), ()):
        refield(*command, "--cross", "b.fits", *options)
        tables.append(Table.read("bandpowers.ecsv"))
    right = tables[0]
    assert list(right["spectrum"]) == ["TT"] * 2
    assert np.all(np.abs(right["amplitude"] - 1) < 3 * right["amplitude_error"])
    for table in tables[1:]:
        assert np.all(
            np.abs(table["amplitude"] - right["amplitude"]) < 0.1 * right["amplitude_error"]
        )
        np.testing.assert_allclose(table["amplitude_error"], right["amplitude_error"], rtol=0.12)
    refield(*command, "--noise", "5uK")
    assert Table.read("bandpowers.ecsv")["amplitude"][1] > 1 + 3 * right["amplitude_error"][1]


def test_a_list_of_channels_is_filtered_as_their_weighted_mean(sky, rng):
    Path("in").mkdir()
    maps = sky + [[1], [2]] * rng.standard_normal((2, PIXELS))
    write("in/a.fits", maps[0], "uK")
    write("in/b.fits", maps[1] / 1e3, "mK")
    write("mean.fits", [0.8, 0.2] @ maps, "uK")
    np.savetxt("cl.txt", np.c_[ELL, CL + 1], header="l C_l[uK^2]")
    Path("in/list.yaml").write_text(
        "a: {map: a.fits, noise: 1uK, sees: cmb}\nb: {map: b.fits, noise: 2uK, sees: cmb}\n"
    )
    refield("wiener", "--fields", "in/list.yaml", *MODEL, "--tolerance", 1e-8, "--out", "both.fits")
    refield("wiener", "mean.fits", "--noise", 0.8**0.5, *MODEL, "--tolerance", 1e-8)
    np.testing.assert_allclose(
        read_result("both.fits")["MEAN_CMB"], read_result("wiener.fits")["MEAN"], atol=1e-5
    )


@pytest.mark.parametrize("space", [rf.Sphere(16), rf.Grid((48, 48), size=2.0)])
def test_a_second_channel_with_its_own_beam_and_mask_does_not_triple_the_iterations(space, rng):
    def spectrum(k):
        return 1e3 / (1 + k) ** 2

    field, side = rf.mocks.gaussian_field(space, spectrum, rng=rng), space.pixel_volume**0.5
    channels = []
    for width in (2, 3.5):
        noise, mask = rng.uniform(0.5, 1.5, space.shape), mask_hiding(0.25, space, rng=rng)
        data = space.smooth(field, sigma=width * side / 2.3548) + noise * rng.standard_normal(
            space.shape
        )
        channels.append(rf.Channel(data, noise=noise, mask=mask, beam=width * side))
    one = rf.joint_wiener_filter(channels[:1], space, {"T": spectrum})
    both = rf.joint_wiener_filter(channels, space, {"T": spectrum})
    assert both.convergence.iterations <= 3 * one.convergence.iterations


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: {noise: 2}", "a: give its file"),
        ("a: {map: t.fits, nosie: 2}", "nosie"),
        ("a: {map: t.fits}", "Give the noise"),
        ("a: {map: t.fits, noise: 2}\nb: {map: small.fits, noise: 2}", "same pixels"),
        ("a: {map: t.fits, noise: 2}\nspectra: {a x b: cl.txt}", "no spectrum"),
        ("a: {map: t.fits, noise: 2, sees: {x: 1, y: 2}}", "spectrum"),
        ("fields: 3", "list each field"),
    ],
)
def test_a_bad_list_gets_one_message(sky, text, cause):
    write("small.fits", np.ones(192))
    Path("list.yaml").write_text(text)
    assert cause in refield("bandpowers", "--fields", "list.yaml", *MODEL, code=2).err


def test_a_catalogue_goes_straight_to_tomographic_band_powers_and_sacc():
    refield(
        "mock",
        "tomography",
        "--nside",
        4,
        "--shape-noise",
        0.001,
        "--seed",
        1,
        "--out",
        "m",
        "--no-plot",
    )
    options = ("--method", "exact", "--bins", "2,9", "--no-plot", "--seed", 1)
    refield("bandpowers", "--fields", "m/fields.yaml", *options)
    table = Table.read("bandpowers.ecsv")
    assert len(table) == 15 and "shear_2_E_x_galaxies" in table["spectrum"]
    assert np.abs((table["power"] - table["given"]) / table["power_error"]).max() < 3.5

    # Without the cross spectra, they are found from the data, and so are their errors.
    spectra = ("--spectrum", "m/spectra.ecsv", "--spectrum-kind", "cl", "--spectrum-column", "2,3")
    refield("bandpowers", "m/shapes.fits", "--nside", 4, *spectra, *options, "--out", "x.sacc.fits")
    file = sacc.Sacc.load_fits("x.sacc.fits")
    _, power, covariance = file.get_ell_cl(
        "galaxy_shear_cl_ee", "shear_1", "shear_2", return_cov=True
    )
    right = table[list(table["spectrum"]).index("shear_1_E_x_shear_2_E")]
    assert abs(power[0] - right["power"]) < 0.7 * right["power_error"]
    assert np.sqrt(covariance[0, 0]) == pytest.approx(right["power_error"], rel=0.25)
    assert file.tracers["shear_1"].quantity == "galaxy_shear"


def test_the_mock_galaxies_lie_where_the_convergence_is_high(rng):
    seen, _ = rf.scenarios.draw("tomography", rng=rng, nside=8, shape_noise=0.001, masked=0)
    kappa = rf.kaiser_squires(seen.channels[1].data, rf.Sphere(8, spin=2)).kappa_e
    assert np.corrcoef(kappa, seen.channels[2].data)[0, 1] > 0.15


def test_a_multiplicative_bias_is_taken_out_but_a_magnitude_is_not_one(rng):
    ra, dec, bias = *rng.uniform(10, 11, (2, 4000)), rng.uniform(-0.4, 0, 4000)
    shapes = {"ra": ra, "dec": dec, "e1": 0.05 * (1 + bias), "e2": 1e-3 * rng.standard_normal(4000)}
    for m, mean in ((bias, 0.05), (bias + 22, 0.04)):
        seen = rf.observations.Shear.from_catalogue(shapes | {"m": m}, pixel="10arcmin")
        assert np.nanmean(seen.data[0]) == pytest.approx(mean, rel=0.01)
    with pytest.raises(rf.InputError, match="one field"):
        SkyFields.from_files(shapes, pixel="10arcmin")


def test_the_pixel_window_of_a_flat_map_is_taken_out(rng):
    fine = rf.mocks.gaussian_field(
        rf.Grid((384, 384), pixel=1 / 8), lambda k: 1 / (1 + k**2), rng=rng
    )
    np.save(
        "t.npy", fine.reshape(48, 8, 48, 8).mean(axis=(1, 3)) + 0.01 * rng.standard_normal((48, 48))
    )
    k = np.geomspace(0.01, 25, 200)
    np.savetxt("pk.txt", np.c_[k, 1 / (1 + k**2)], header="k P")
    command = (
        "bandpowers",
        "t.npy",
        "--spectrum",
        "pk.txt",
        "--noise",
        0.01,
        "--pixel",
        1,
        "--periodic",
    )
    pulls = []
    for options in (("--pixel-window",), ()):
        refield(*command, "--bins", "1,2,3.1", "--no-plot", "--overwrite", "--seed", 1, *options)
        table = Table.read("bandpowers.ecsv")
        pulls.append(np.abs((table["amplitude"] - 1) / table["amplitude_error"]).max())
    assert pulls[0] < 3 and pulls[1] > 6


def test_plancks_best_fit_table_is_read_without_a_hash():
    ell = np.arange(2.0, 2509)
    rows = np.c_[ell, 1000 + ell, -1 + 0 * ell, ell / 100, ell / 1e4, 1e-7 + 0 * ell]
    np.savetxt("planck.txt", rows, header="    L    TT    TE    EE    BB    PP", comments="")
    table = read_spectrum("planck.txt", spin=2)
    assert table.spectrum(100.0) == pytest.approx(2 * np.pi / (100 * 101)) and table.unit == "uK"
    kappa = read_spectrum("planck.txt", column="PP").spectrum
    assert kappa(100.0) == pytest.approx(2 * np.pi * 1e-7 / 4)


def test_classs_lensing_potential_becomes_the_convergence():
    ell = np.arange(2.0, 500)
    top = "dimensionless total [l(l+1)/2pi] C_l's\n\n1:l     2:lens[1]-lens[1]"
    np.savetxt("cl.dat", np.c_[ell, 4e-8 / (ell * (ell + 1)) / (2 * np.pi)], header=top)
    assert read_spectrum("cl.dat", spin=2).spectrum(100.0) == pytest.approx(1e-8)


def test_the_convergence_of_the_cmb_is_that_of_cambs_own_lensing(real_data):
    table = real_data / "camb_planck2018/planck_2018_lenspotentialCls.dat"
    ell = np.array([50.0, 300, 1000])
    ours = rf.spectra.convergence_spectrum(source_redshift=1089)(ell)
    np.testing.assert_allclose(ours, read_spectrum(table, column="PP").spectrum(ell), rtol=0.06)
