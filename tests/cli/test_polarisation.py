"""One sky in every convention and projection, and the commands' answers for it."""

import warnings

import ducc0
import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import refield as rf
from command_line import refield
from refield.io import read_result
from refield.spectra.matrix import SpectrumMatrix


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Sky:
    """T, E = T / 2 + more, and B = E / 2 + more: so that TB and EB are positive."""

    def __init__(self, lmax, seed=0):
        self.lmax, self.ell = lmax, np.arange(lmax + 1.0)
        self.cl = np.exp(-4 * (self.ell / lmax) ** 2) * (self.ell > 1) * 30 / lmax**2
        np.random.seed(seed)  # noqa: NPY002 (healpy draws from it)
        t, e, b = (hp.synalm(self.cl, lmax=lmax) for _ in "TEB")
        e = t / 2 + e * np.sqrt(0.75)
        self.alm = np.array([t, e, e / 2 + b * np.sqrt(0.75)])
        rows = np.c_[self.ell, self.cl, self.cl, self.cl, self.cl / 2][2:]
        np.savetxt("cl.txt", rows, header="l ClTT ClEE ClBB ClTE")

    def at(self, ra, dec):
        """I, Q, U in HEALPix's convention, and then E and B."""
        places = np.radians(np.column_stack([90 - dec.ravel(), ra.ravel() % 360]))
        options = {"lmax": self.lmax, "loc": places, "epsilon": 1e-8}
        parts = ((self.alm[:1], 0), (self.alm[1:], 2), (self.alm[1:2], 0), (self.alm[2:], 0))
        maps = [ducc0.sht.synthesis_general(alm=a, spin=s, **options) for a, s in parts]
        return np.concatenate(maps).reshape(5, *ra.shape)

    def write(self, name, layout, convention, rng, noise=0.05):
        """Returns the true maps in the file's convention."""
        if isinstance(layout, int):
            truth = self.at(*hp.pix2ang(layout, np.arange(12 * layout**2), lonlat=True))
        else:
            truth = self.at(*WCS(layout).wcs_pix2world(*np.indices((20, 24))[::-1], 0))
        truth[2] *= -1 if convention == "IAU" else 1
        data = truth[:3] + noise * rng.standard_normal(truth[:3].shape)
        cards = {"POLCCONV": convention} if convention else {}
        if isinstance(layout, int):
            names = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]
            hp.write_map(
                name, data, column_names=names, extra_header=list(cards.items()), dtype=float
            )
        else:
            fits.writeto(name, data, fits.Header(layout | cards))
        return truth


def car(east, north):
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 30.0, "CRPIX1": 12.0}
    return cards | {"CDELT1": 3.1 * east, "CDELT2": 3.0 * north, "CRPIX2": 10 + 15.0 * north}


def tangent(east, turn):
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 70.0}
    cards |= {"CRPIX1": 12.0, "CRPIX2": 10.0, "CDELT1": 0.5 * east, "CDELT2": 0.5}
    return cards | {"PC1_1": cos, "PC1_2": sin, "PC2_1": -sin, "PC2_2": cos}


LAYOUTS = {
    "healpix": (8, 20),
    "car": (car(-1, 1), 50),
    "car, east to the right": (car(1, 1), 50),
    "car, upside down": (car(-1, -1), 50),
    "tangent, turned": (tangent(-1, 30), 330),
    "tangent, east to the right": (tangent(1, -70), 330),
}
MODEL = ("--spectrum", "cl.txt", "--noise", 0.05, "--no-pixel-window", "--no-plot", "--seed", 1)


@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_e_and_b_are_those_of_the_sky_and_q_and_u_those_of_the_file(name, convention, rng):
    layout, lmax = LAYOUTS[name]
    truth = Sky(lmax).write("iqu.fits", layout, convention, rng)
    refield("wiener", "iqu.fits", "--stokes", "IQU", *MODEL, "--tolerance", 1e-2, "--samples", 2)
    result = read_result("wiener.fits")
    assert result.header["POLCCONV"] == convention
    for letter, true, most in zip("IQUEB", truth, (0.1, 0.1, 0.1, 0.45, 0.45), strict=True):
        assert np.std(result[f"MEAN_{letter}"] - true) < most * true.std(), letter
        assert 0 < result[f"STD_{letter}"].mean() < most * true.std()


@pytest.mark.parametrize(("name", "bins"), [("healpix", "2,21"), ("tangent, turned", "30,300")])
def test_tb_and_eb_have_the_skys_sign_in_the_table_and_in_sacc(name, bins, rng):
    layout, lmax = LAYOUTS[name]
    sky = Sky(lmax)
    sky.write("iqu.fits", layout, "IAU", rng, noise=0.5)
    command = ("bandpowers", "iqu.fits", "--stokes", "IQU", *MODEL, "--noise", 0.5, "--bins", bins)
    options = ("--samples", 2, "--no-iterate", "--tolerance", 1e-2)
    refield(*command, *options)
    table = Table.read("bandpowers.ecsv")
    assert list(table["spectrum"]) == ["TT", "EE", "BB", "TE", "TB", "EB"]
    pulls = (table["power"] - table["reference"][0] * np.array([1, 1, 1, 0.5, 0.25, 0.5])) / table[
        "power_error"
    ]
    assert np.abs(pulls).max() < 3.5 and table["power"][5] > 3 * table["power_error"][5]

    refield(*command, *options, "--out", "x.sacc.fits")
    file = sacc.Sacc.load_fits("x.sacc.fits")
    kinds = ["temperature_cl", "polarization_cl_ee", "polarization_cl_bb"]
    kinds += ["temperaturePolarization_cl_e", "temperaturePolarization_cl_b", "polarization_cl_eb"]
    assert [point.data_type for point in file.data] == [f"cmb_{kind}" for kind in kinds]
    errors = np.sqrt(file.covariance.dense.diagonal())
    assert np.abs(file.mean / errors - table["power"] / table["power_error"]).max() < 0.2
    assert file.tracers["P"].spin == 2
    window = file.get_bandpower_windows(file.indices("cmb_polarization_cl_ee", ("P", "P")))
    np.testing.assert_allclose(window.weight.sum(axis=0), 1)
    predicted = np.interp(window.values, sky.ell, sky.cl) @ window.weight
    assert file.mean[1] / predicted[0] == pytest.approx(table["amplitude"][1], rel=0.02)


@pytest.mark.filterwarnings("ignore:The spectrum table covers", "ignore:The errors are those")
@pytest.mark.parametrize("name", ["tangent, turned", "tangent, east to the right"])
def test_a_given_eb_spectrum_is_that_of_the_sky_whichever_way_the_map_faces(name, rng):
    layout, lmax = LAYOUTS[name]
    sky = Sky(lmax)
    truth = sky.write("iqu.fits", layout, "IAU", rng, noise=0.5)

    def observed(correlation):
        np.savetxt("eb.txt", np.c_[sky.ell, correlation * sky.cl][2:], header="l Cl")
        listed = {"fields": {"P": {"map": "iqu.fits", "stokes": "QU"}}}
        listed["spectra"] = {"E x B": "eb.txt"}
        return rf.observations.SkyFields.from_files(fields=listed, spectrum="cl.txt", noise=0.5)

    right, wrong = (rf.methods.run("wiener", observed(x), tolerance=1e-2) for x in (0.5, -0.5))
    assert right.goodness.chi2 < wrong.goodness.chi2 - 20
    assert np.std(right["MEAN_B"] - truth[4]) < np.std(wrong["MEAN_B"] - truth[4])

    options = {"bins": [30, 300], "draws": 2, "iterate": False, "tolerance": 1e-2, "rng": rng}
    fit = rf.methods.run("band-powers", observed(0.5), **options)
    table, windows = fit.tables["TABLE"], fit.tables["WINDOWS"]
    assert table["given"][2] == table["reference"][2] == pytest.approx(table["given"][0] / 2)
    np.testing.assert_allclose(table["power"], table["amplitude"] * table["reference"])
    assert 0.3 < table["amplitude"][2] < 1 + 3 * table["amplitude_error"][2]
    theory = np.where(windows["spectrum"] == "EB", 0.5, 1.0)
    assert windows["EB_0"] @ theory + table["offset"][2] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("key", ["T x E", "TE", "T x P"])
def test_a_given_cross_spectrum_is_converted_to_the_unit_of_both_maps(key, rng):
    sky = Sky(20)
    sky.write("iqu.fits", 8, "IAU", rng)
    np.savetxt("autos.txt", np.c_[sky.ell, sky.cl, sky.cl][2:], header="l ClTT ClEE")
    np.savetxt("te.txt", np.c_[sky.ell, 1e-6 * sky.cl / 2][2:], header="l Cl")
    listed = {"fields": {"T": {"map": "iqu.fits[I]"}, "P": {"map": "iqu.fits", "stokes": "QU"}}}
    listed["spectra"] = {key: {"spectrum": "te.txt", "unit": "mK^2"}}
    options = {"spectrum": "autos.txt", "noise": 1, "unit": "uK"}
    with warnings.catch_warnings(action="ignore"):
        seen = rf.observations.SkyFields.from_files(fields=listed, **options)
    matrix = SpectrumMatrix(seen.fields, seen.spectrum).at(np.array([10.0]))
    assert matrix[0, 1] == pytest.approx(sky.cl[10] / 2)


def test_a_convention_that_is_not_stated_is_assumed_aloud_or_given(rng):
    truth = Sky(50).write("iqu.fits", car(-1, 1), None, rng)
    command = ("wiener", "iqu.fits", "--stokes", "QU", *MODEL, "--tolerance", 1e-2, "--overwrite")
    assert "cosmo was assumed" in refield(*command).err
    assert np.std(read_result("wiener.fits")["MEAN_E"] - truth[3]) < 0.45 * truth[3].std()
    assert "assumed" not in refield(*command, "--pol-convention", "iau").err
    assert np.std(read_result("wiener.fits")["MEAN_E"] - truth[3]) > 0.6 * truth[3].std()


def test_the_convention_leaves_noise_maps_alone_and_needs_no_column_name(rng):
    truth = Sky(20).write("iqu.fits", 8, "IAU", rng)
    header = [("POLCCONV", "IAU"), ("POLAR", True)]
    hp.write_map(
        "odd.fits", truth[:3], column_names=["A", "B", "C"], extra_header=header, dtype=float
    )
    hp.write_map("noise.fits", np.outer([1, 2, 3], np.ones(768)), extra_header=header, dtype=float)
    seen = rf.observations.SkyFields.from_files(
        "odd.fits", stokes="IQU", noise="noise.fits", spectrum="cl.txt"
    )
    np.testing.assert_allclose(seen.data, truth[:3] * [[1], [1], [-1]], atol=1e-12)
    np.testing.assert_allclose(seen.channels[1].noise[:, 0], [2, 3])


def test_a_car_patch_far_from_the_equator_is_filtered_as_dense_algebra_on_the_sphere_does(rng):
    sky, layout = Sky(50), car(-1, 1)
    sky.write("iqu.fits", layout, "COSMO", rng)
    said = refield("wiener", "iqu.fits[I]", *MODEL, "--tolerance", 1e-7)
    assert "part of the sphere" in said.out and not said.err
    ra, dec = WCS(layout).wcs_pix2world(*np.indices((20, 24))[::-1], 0)
    at = hp.ang2vec(ra.ravel(), dec.ravel(), lonlat=True)
    cl = np.r_[1e3, 1e3, sky.cl[2:]]  # The monopole and the dipole are free.
    signal = np.polynomial.legendre.legval(at @ at.T, (2 * sky.ell + 1) * cl / (4 * np.pi))
    right = signal @ np.linalg.solve(
        signal + 0.05**2 * np.eye(480), fits.getdata("iqu.fits")[0].ravel()
    )
    np.testing.assert_allclose(read_result("wiener.fits")["MEAN"].ravel(), right, atol=1e-4)
    said = refield(
        "wiener", "iqu.fits[I]", *MODEL[:4], "--method", "umv", "--no-plot", "--overwrite"
    )
    assert "treated as flat" in said.err


def test_another_projection_that_distorts_gets_a_warning(rng):
    Sky(60)
    for step, warned in ((0.3, False), (1.5, True)):
        cards = tangent(-1, 0) | {
            "CDELT1": -step,
            "CDELT2": step,
            "CTYPE1": "RA---SIN",
            "CTYPE2": "DEC--SIN",
        }
        fits.writeto("t.fits", rng.standard_normal((20, 24)), fits.Header(cards), overwrite=True)
        said = refield("wiener", "t.fits", *MODEL[:2], "--noise", 1, "--no-plot", "--overwrite")
        assert ("stretches lengths" in said.err) == warned


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("iqu.fits[U]", "iqu.fits[Q]"), "must be Q and then U"),
        (("iqu.fits", "--stokes", "QU", "--pol-convention", "cosmo"), "its POLCCONV is iau"),
        (("iqu.fits", "iqu.fits", "--stokes", "QU"), "Leave out MAP2"),
        (("iqu.fits", "--stokes", "V"), "--stokes"),
        (("iqu.fits", "--stokes", "IQU", "--method", "gibbs"), "is for one field"),
        (("iqu.fits", "--stokes", "IQU", "--method", "simulations"), "Use the default"),
        (("iqu.fits", "--cross", "iqu.fits"), "independent noise"),
        (("iqu.fits", "--fields", "iqu.fits"), "Leave out MAP"),
        (("iqu.fits", "--template", "iqu.fits[Q]", "--method", "gibbs"), "--template"),
        ((), "Give a map"),
    ],
)
def test_bad_input_gets_one_message(arguments, cause, rng):
    Sky(11).write("iqu.fits", 4, "IAU", rng)
    assert cause in refield("bandpowers", *arguments, *MODEL, code=2).err
