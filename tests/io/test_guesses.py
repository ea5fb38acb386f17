"""What a file states is used, and what it leaves open is guessed rightly or refused."""

import warnings
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from astropy import units
from astropy.cosmology.units import littleh
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS

import refield as rf
from refield.io.covariances import read_covariance
from refield.io.shapes import read_shapes
from refield.io.sky_survey import read_redshift_distributions, read_selection
from refield.io.spectra import read_beam
from refield.io.tables.formats import is_catalogue
from refield.io.weights import read_weighted
from refield.observations import Shear, SkyFields, SkyMap, Velocities

pytestmark = pytest.mark.filterwarnings("error::refield.RefieldWarning")
ELL = np.arange(61.0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("degrees", [0.1, 12, 40])
def test_a_beam_without_a_column_of_l_starts_at_0(degrees):
    beams = healpy.gauss_beam(np.radians(degrees), 60, pol=True)
    np.save("rows.npy", beams)
    np.save("columns.npy", beams.T)
    np.savetxt("beam.txt", beams)
    np.savetxt("with_l.txt", np.c_[ELL, beams[:, :2]], header="ell beam_T beam_E")
    Table({"INT_BEAM": beams[:, 0], "POL_BEAM": beams[:, 1]}).write("planck.fits")
    healpy.write_cl("healpy.fits", beams.T[:3])
    for name in ("rows.npy", "columns.npy", "beam.txt", "with_l.txt", "planck.fits", "healpy.fits"):
        assert np.allclose(read_beam(name)(ELL), beams[:, 0], rtol=1e-6), name
        assert np.allclose(read_beam(name, spin=2)(ELL), beams[:, 1], rtol=1e-6), name


def test_a_beam_against_a_small_k_keeps_its_first_column():
    k = np.linspace(0, 1, 50)
    np.savetxt("beam.txt", np.c_[k, np.exp(-3 * k**2)])
    assert np.allclose(read_beam("beam.txt")(k), np.exp(-3 * k**2))


@pytest.mark.parametrize("scale", [1e-9, 1e3])
def test_spectra_without_a_column_of_l_are_not_read_against_each_other(scale):
    power = scale * (2 + np.sin(ELL / 5)) / (1 + ELL)
    np.savetxt("bare.txt", np.c_[power, power / 10])
    with pytest.raises(rf.InputError, match="does not look like l"):
        rf.io.read_spectrum("bare.txt", kind="cl")
    np.savetxt("named.txt", np.c_[power, power / 10], header="TT EE")
    assert np.allclose(rf.io.read_spectrum("named.txt", kind="cl").spectrum(ELL[2:]), power[2:])


def test_a_selection_whose_columns_may_be_swapped_is_refused():
    distance = np.linspace(0, 300, 31)
    columns = np.c_[distance, np.exp(-((distance / 100) ** 2))]
    np.savetxt("plain.txt", columns)
    np.savetxt("swapped.txt", columns[:, ::-1])
    np.savetxt("named.txt", columns[:, ::-1], header="completeness distance")
    for name in ("plain.txt", "named.txt"):
        assert read_selection(name)(100.0) == pytest.approx(np.exp(-1))
    with pytest.raises(rf.InputError, match="not clear which is the distance"):
        read_selection("swapped.txt")


def test_the_columns_of_a_redshift_distribution_are_ordered_by_their_headings(tmp_path):
    (tmp_path / "nz.csv").write_text("bin2,z,bin1,\n5,0.1,1,\n4,0.2,2,\n")
    found = read_redshift_distributions("nz.csv", 2)
    assert np.array_equal(found, [[[0.1, 0.2], [1, 2]], [[0.1, 0.2], [5, 4]]])


def test_shear_takes_the_lensing_column_of_a_table_that_has_the_cmb_too(rng):
    ell, maps = np.arange(2.0, 9000), rng.normal(0, 0.01, (2, 8, 8))
    kappa, cmb = 1e-8 / (1 + ell / 100), 1e-12 + 0 * ell
    potential = 4 * kappa / (ell * (ell + 1)) / (2 * np.pi)
    title = "dimensionless total [l(l+1)/2pi] C_l's\n\n1:l  2:TT  3:EE  4:BB"
    np.savetxt(
        "both.dat", np.c_[ell, cmb, cmb, cmb, potential], header=f"{title} 5:lens[1]-lens[1]"
    )
    np.savetxt("cmb.dat", np.c_[ell, cmb, cmb, cmb], header=title)
    options = {"pixel": "2arcmin", "noise": 0.01}
    table = Shear.from_files(*maps, spectrum="both.dat", **options).table
    assert np.allclose(table.spectrum(ell), kappa, atol=0)
    with pytest.raises(rf.InputError, match=r"are the CMB's.*--spectrum-column"):
        Shear.from_files(*maps, spectrum="cmb.dat", **options)


@pytest.mark.parametrize(("ending", "unit"), [("", "uK^2"), ("_COV", "uK^2"), ("_COV", "")])
def test_each_stokes_parameter_takes_its_own_covariance(ending, unit, rng):
    healpy.write_map("iqu.fits", rng.normal(size=(3, 48)), column_units="uK", dtype=float)
    names = [pair + ending for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")]
    variances = np.outer([1, 0, 0, 4, 0, 9], np.ones(48))
    healpy.write_map("cov.fits", variances, column_names=names, column_units=unit, dtype=float)
    channels = SkyFields.from_files("iqu.fits", stokes="IQU", noise="cov.fits").channels
    assert np.allclose(np.vstack([each.noise for each in channels]).T, [1, 2, 3])
    pair = SkyMap.from_files("iqu.fits[Q]", "iqu.fits[U]", noise="cov.fits")
    assert np.allclose(pair.noise.T, [2, 3])
    assert np.allclose(SkyMap.from_files("iqu.fits[U]", noise="cov.fits").noise, 3)


def test_a_file_in_plancks_layout_gives_its_own_masks(rng):
    masks = [np.arange(48) >= 5, np.arange(48) >= 9]
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "TMASK", "PMASK"]
    healpy.write_map(
        "cmb.fits", [*rng.normal(size=(3, 48)), *masks], column_names=names, dtype=float
    )
    with pytest.warns(rf.RefieldWarning, match="TMASK, PMASK were not used.*--mask"):
        SkyFields.from_files("cmb.fits", stokes="IQU", noise=1)
    channels = SkyFields.from_files("cmb.fits", stokes="IQU", noise=1, mask="cmb.fits").channels
    assert np.array_equal([each.mask for each in channels], masks)


@pytest.mark.parametrize("option", ["noise", "hits", "mask", "template"])
def test_stokes_extensions_are_read_as_the_planes_of_a_cube_are(option, rng):
    header = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.1, "CDELT2": 0.1})
    header = header.to_header() + fits.Header({"POLCCONV": "COSMO"})
    cube = rng.uniform(1, 2, (3, 6, 6))
    cube = 1.0 * (cube > 1.2) if option == "mask" else cube
    for name, planes in (("data", rng.normal(size=cube.shape)), ("parts", cube)):
        hdus = [fits.ImageHDU(x, header, name=y) for x, y in zip(planes, "IQU", strict=True)]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(f"{name}.fits")
    fits.writeto("cube.fits", cube, header)
    parts, whole = (
        SkyFields.from_files("data.fits", stokes="IQU", **{"noise": 1, option: name}).channels
        for name in ("parts.fits", "cube.fits")
    )
    for found, expected in zip(parts, whole, strict=True):
        for key in ("noise", "mask", "templates"):
            assert np.array_equal(getattr(found, key), getattr(expected, key))
    if option == "noise":
        assert np.allclose(parts[0].noise, cube[0])


def healpix_file(columns, **cards):
    hdu = fits.BinTableHDU(Table(columns), name="SKYMAP")
    hdu.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4} | cards)
    hdu.writeto("sky.fits", overwrite=True)
    return "sky.fits"


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_sparse_local_and_explicit_healpix_maps_are_put_on_their_pixels(ordering, rng):
    def read(columns, **cards):
        values = rf.io.read_map(healpix_file(columns, ORDERING=ordering, **cards)).values
        return values if ordering == "RING" else healpy.reorder(values, r2n=True)

    truth = rng.poisson(0.5, 192).astype(float)
    pixels = np.flatnonzero(truth)
    sparse = {"PIX": pixels, "VALUE": truth[pixels]}
    assert np.array_equal(read(sparse, INDXSCHM="SPARSE"), truth)
    assert np.array_equal(read({"CHANNEL": 0 * pixels} | sparse, INDXSCHM="SPARSE"), truth)

    centre = healpy.ang2vec(110, -40, lonlat=True)
    disc = np.sort(healpy.query_disc(4, centre, np.radians(30), nest=ordering == "NESTED"))
    expected = np.where(np.isin(np.arange(192), disc), truth, np.nan)
    local = {"PIX": np.arange(disc.size), "CHANNEL0": truth[disc]}
    found = read(local, INDXSCHM="LOCAL", HPX_REG="DISK(110,-40,30)")
    assert np.array_equal(found, expected, equal_nan=True)
    found = read({"SIGNAL": truth[disc], "PIXEL": disc}, INDXSCHM="EXPLICIT")
    assert np.array_equal(found, expected, equal_nan=True)
    with pytest.raises(rf.InputError, match="INDXSCHM is 'MOC'"):
        read(sparse, INDXSCHM="MOC")


@pytest.mark.parametrize("ending", ["fits", "ecsv", "hdf5", "parquet"])
def test_units_that_astropy_stored_are_used(ending):
    options = {"path": "table", "serialize_meta": True} if ending == "hdf5" else {}
    k = [1e-4, 1e-3] * littleh / units.kpc
    with warnings.catch_warnings(action="ignore"):
        QTable(dict.fromkeys("xyz", [1e3, 2e3] * units.kpc / littleh)).write(
            f"a.{ending}", **options
        )
        power = [2e9, 1e9] * (units.kpc / littleh) ** 3
        QTable({"k": k, "P": power}).write(f"b.{ending}", **options)
    assert np.allclose(rf.io.read_catalogue(f"a.{ending}", "x y z")["x"], [1, 2])
    assert np.allclose(rf.io.read_spectrum(f"b.{ending}").spectrum(np.array([0.1, 1])), [2, 1])


def test_a_unit_in_the_option_columns_is_used(rng):
    ra, dec = rng.uniform(0, 6.28, 50), rng.uniform(-1.5, 1.5, 50)
    table = {"ra": ra, "dec": dec, "v": np.full(50, 3e6)}
    with pytest.warns(rf.RefieldWarning, match="look like radians") as caught:
        rf.io.read_catalogue(table, "ra dec")
    advice = str(caught[0].message).partition("--columns ")[2].rstrip(".")
    read = rf.io.read_catalogue(table, "ra dec cz", columns=f"{advice},cz=3[m/s]")
    assert np.allclose([read["ra"], read["dec"]], np.degrees([ra, dec]))
    assert np.allclose(read["cz"], 3000)
    with pytest.raises(rf.InputError, match="must be an angle"):
        rf.io.read_catalogue(table, "ra dec", columns="ra=ra[km]")
    with pytest.warns(rf.RefieldWarning, match="though the header says deg"):
        rf.io.read_catalogue(table | {"ra": ra * units.deg}, "ra", columns="ra=ra[rad]")


def test_columns_of_pixels_are_placed_by_their_wcs(rng):
    x, y = rng.uniform(1, 100, (2, 20))
    cards = {"CTYPE": ("GLON-TAN", "GLAT-TAN"), "CRVAL": (30, 60), "CRPIX": (50, 40)}
    cards["CDELT"] = (-0.1, 0.1)
    image = {f"{key}{n + 1}": pair[n] for key, pair in cards.items() for n in (0, 1)}
    hdu = fits.BinTableHDU(Table({"Y": y, "X": x}))
    for key, pair in zip(("TCTYP", "TCRVL", "TCRPX", "TCDLT"), cards.values(), strict=True):
        hdu.header.update({f"{key}2": pair[0], f"{key}1": pair[1]})
    hdu.writeto("pixels.fits")
    read = rf.io.read_catalogue("pixels.fits", "ra dec", columns="ra=X,dec=Y")
    expected = WCS(image).pixel_to_world(x - 1, y - 1).icrs
    assert np.allclose([read["ra"], read["dec"]], [expected.ra.deg, expected.dec.deg])


def velocities(rng, **columns):
    places = {"l": rng.uniform(0, 360, 20), "b": rng.uniform(30, 80, 20)}
    return places | {"zcmb": rng.uniform(0.02, 0.05, 20)} | columns


def test_a_covariance_has_its_own_unit_or_else_that_of_its_column(rng):
    speeds = rng.normal(0, 300, 20)
    fits.writeto("si.fits", 2e5**2 * np.eye(20), fits.Header({"BUNIT": "(m/s)^2"}))
    with h5py.File("si.h5", "w") as file:
        file.create_dataset("cov", data=2e5**2 * np.eye(20)).attrs["units"] = "m2 s-2"
    for name in ("si.fits", "si.h5"):
        assert np.allclose(read_covariance(name, 20, "velocity"), 200**2 * np.eye(20))
    with pytest.raises(rf.InputError, match="unit like mag2"):
        read_covariance("si.fits", 20, "mu")

    options = {"covariance": 2e5**2 * np.eye(20), "placement": "redshift", "dispersion": 0}
    table = velocities(rng, vpec=1e3 * speeds * units.m / units.s)
    read = Velocities.from_catalogue(table, **options)
    assert np.allclose(np.diag(read.covariance), 200**2, rtol=0.15)
    with pytest.warns(rf.RefieldWarning, match=r"errors 1e\+03 times those of vpec_err"):
        Velocities.from_catalogue(velocities(rng, vpec=speeds, vpec_err=[200] * 20), **options)


@pytest.mark.parametrize(
    ("columns", "taken"),
    [
        (None, "logdist_corr"),
        ("logdist=logdist_corr", "logdist_corr"),
        ("logdist_error=logdist_corr_err", "logdist_corr"),
        ("logdist=logdist", "logdist"),
    ],
)
def test_a_measurement_comes_with_its_own_error(columns, taken, rng):
    table = velocities(rng)
    for name in ("logdist", "logdist_corr"):
        table |= {name: rng.normal(0, 0.1, 20), f"{name}_err": np.full(20, 0.1)}
    read = Velocities.from_catalogue(table, columns=columns, placement="redshift")
    assert f"logdist={taken}, logdist_error={taken}_err" in read.notes[0]


@pytest.mark.parametrize("columns", [None, "weight=WEIGHT_ALL_NOFKP"])
def test_a_weight_without_fkp_is_a_completeness(columns):
    table = {"RA": [150.0, 160], "DEC": [20.0, 30], "WEIGHT_FKP": [0.3, 0.3]}
    table |= {"WEIGHT_ALL_NOFKP": [1.1, 2.0]}
    assert list(read_weighted(table, "ra dec", columns=columns)[0]["weight"]) == [1.1, 2.0]


def measured_by(survey, g1, g2, rng):
    """The columns in which a survey would publish galaxies that all have this shear."""
    ones = np.ones(200)
    if survey == "kids":
        return {"e1": 0.9 * g1 + 0.01, "e2": 0.9 * g2 - 0.02, "m": -0.1, "c1": 0.01, "c2": -0.02}
    if survey == "two biases":
        return {"e1": 1.1 * g1, "e2": 0.8 * g2, "m1": 0.1, "m2": -0.2}
    if survey == "des":
        scatter = np.ravel(rng.normal(0, 2, (100, 1)) * [1, -1])
        return {"e_1": 0.7 * g1 * ones, "e_2": 0.6 * g2, "R11": 0.7 + scatter, "R22": 0.6 - scatter}
    hsc = {"e1": 1.68 * (0.9 * g1 + 0.01), "e2": 1.68 * 0.9 * g2, "derived_rms_e": 0.4}
    hsc |= {"derived_shear_bias_m": -0.1, "derived_shear_bias_c1": 0.01}
    return {f"ishape_hsm_regauss_{name}": value for name, value in hsc.items()}


@pytest.mark.parametrize("survey", ["kids", "two biases", "des", "hsc"])
@pytest.mark.parametrize("place", [("ra", "dec"), ("RAB1950", "DEB1950")])
def test_the_corrections_of_a_survey_give_back_the_shear(survey, place, rng):
    def binned(columns):
        table = {name: np.broadcast_to(x, 200) for name, x in (positions | columns).items()}
        read = Shear.from_catalogue(table, pixel="10arcmin", noise=0.1, columns=roles)
        return read.data[:, read.mask]

    positions = dict(zip(place, rng.uniform([90, 85], [97, 85.6], (200, 2)).T, strict=True))
    roles = {"ra": place[0], "dec": place[1]}
    expected = binned({"e1": 0.05, "e2": -0.03})
    assert np.allclose(binned(measured_by(survey, 0.05, -0.03, rng)), expected)


def test_a_colour_is_not_taken_for_a_correction(rng):
    table = {name: rng.uniform(0, 0.3, 20) for name in ("ra", "dec", "e1", "e2")}
    read, _ = read_shapes(table | {"c1": np.full(20, 0.8), "m": np.full(20, 24)}, [], None)
    assert np.array_equal(read["e1"], table["e1"])
    read, _ = read_shapes(table | {"c1": np.full(20, 0.01)}, [], "c1=none")
    assert np.array_equal(read["e1"], table["e1"])
    with pytest.raises(rf.InputError, match="'c2' is blank"):
        read_shapes(table | {"c2": np.full(20, np.nan)}, [], None)
    with pytest.raises(rf.InputError, match="cannot be applied as m1"):
        read_shapes(table | {"m1": np.full(20, 0.01)}, [], None)


@pytest.mark.parametrize(("name", "value"), [("IVAR", 0.25), ("II_COV", 4.0), ("SIGMA", 2.0)])
def test_the_only_map_of_a_noise_file_is_of_the_kind_that_its_name_says(name, value, rng):
    healpy.write_map("sky.fits", rng.normal(size=48), dtype=float)
    healpy.write_map("n.fits", np.full(48, value), column_names=[name], dtype=float)
    assert np.allclose(SkyMap.from_files("sky.fits", noise="n.fits").noise, 2)
    image = fits.ImageHDU(np.full((4, 4), value), name=name)
    fits.HDUList([fits.PrimaryHDU(), image]).writeto("flat.fits")
    assert np.allclose(SkyMap.from_files(rng.normal(size=(4, 4)), noise="flat.fits").noise, 2)


def test_an_overflowed_cell_does_not_cost_a_column_its_unit():
    Path("places.txt").write_text("# RA[h] DEC[deg]\n1.0 5\n***** 6\n2.0 7\n")
    with pytest.warns(rf.RefieldWarning):
        assert np.allclose(rf.io.read_catalogue("places.txt", "ra dec")["ra"], [15, 30])


def test_a_table_of_positions_before_a_map_is_a_catalogue():
    table = fits.table_to_hdu(Table({"RA_ICRS": [1.0, 2], "DE_ICRS": [3.0, 4], "z": [0.1, 0.2]}))
    fits.HDUList([fits.PrimaryHDU(), table, fits.ImageHDU(np.ones((4, 4)))]).writeto("both.fits")
    assert is_catalogue("both.fits")


def test_a_flip_acts_on_the_components_of_the_file_also_if_its_axes_are_turned(rng):
    wcs, (q, u) = WCS(naxis=2), rng.normal(size=(2, 6, 6))
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-0.1, 0.1]
    wcs.wcs.pc = np.sqrt(0.5) * np.array([[1, -1], [1, 1]])
    for name, values in {"q": q, "u": u, "minus": -u}.items():
        fits.writeto(f"{name}.fits", values, wcs.to_header())
    options = {"noise": 1.0, "pol_convention": "iau"}
    flipped = Shear.from_files("q.fits", "u.fits", flip_e2=True, **options)
    assert np.allclose(flipped.data, Shear.from_files("q.fits", "minus.fits", **options).data)
