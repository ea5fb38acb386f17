"""Each photon and each part of a photon file is used, or is accounted for."""

import warnings

import healpy
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.special import ndtr

from photon_files import cards, cube, write
from photon_scenes import point
from refield import InputError, RefieldWarning
from refield.observations import Photons

EDGES = np.array([1.0, 3.0, 9.0])
PSF = "0.1deg"


def events(rng, count, low=1.0, high=8.0, east=0.0):
    """A uniform square of one degree, with energies in keV that are uniform too."""
    ra, dec = rng.uniform(-0.5, 0.5, (2, count))
    columns = {"RA": 83 + east + ra, "DEC": 20 + dec, "ENERGY": rng.uniform(low, high, count)}
    return Table(columns, units=["deg", "deg", "keV"])


def saved(table, path):
    table.write(path)
    return path


def left_out(observation):
    """The number of events that the ledger counts as left out."""
    return sum(int(x.name.split()[0]) for x in observation.inputs if x.kind == "events")


def passed_over(observation):
    entries = (x for x in observation.inputs if x.fate == "passed over")
    return {name for entry in entries for name in entry.name.split(", ")}


@pytest.mark.parametrize("order", [1, -1])
def test_a_list_that_was_cut_in_energy_neither_cuts_nor_dilutes_another(order, tmp_path, rng):
    soft = saved(events(rng, 4000, high=3), tmp_path / "soft.fits")
    broad = saved(events(rng, 14000), tmp_path / "broad.fits")
    read = Photons.from_files(*[soft, broad][::order], psf=PSF)
    assert read.data.sum() + left_out(read) == 18000
    assert read.planes.edges[[0, -1], [0, 1]] == pytest.approx([1e-3, 8e-3], rel=0.01)
    # Both saw one sky, with 2000 photons in each keV and square degree.
    rates = read.planes.in_bins(read.planes.counts) / read.planes.in_bins(read.planes.exposure)
    per_kev = 2000 * 0.04**2 / np.cos(np.radians(20))
    np.testing.assert_allclose(rates, per_kev * 1e3 * np.diff(read.planes.edges)[:, 0], rtol=0.07)


def test_a_cut_within_a_bin_of_the_background_does_not_dilute_that_bin(tmp_path, rng):
    lists = [saved(events(rng, 3000, high=x), tmp_path / f"{x}.fits") for x in (9, 5)]
    path = write(tmp_path / "b.fits", *cube("BACKGROUND", np.zeros((2, 32, 32)), 1e-9 * EDGES))
    with pytest.warns(RefieldWarning, match=r"5.fits: left out 1\d\d\d of 3000 .* only in part"):
        read = Photons.from_files(*lists, psf=PSF, background=path)
    assert read.planes.exposure.any(axis=(1, 2)).tolist() == [True, True, True, False]
    with pytest.warns(RefieldWarning, match="5.fits: it holds only .* --energy"):
        Photons.from_files(*lists, psf=PSF, background=0.1)
    Photons.from_files(*lists, psf=PSF, background=0.1, energy="1keV,5keV")


def test_the_field_holds_all_lists(tmp_path, rng):
    lists = [saved(events(rng, 5000, east=x), tmp_path / f"{x}.fits") for x in (0, 0.6)]
    read = Photons.from_files(*lists, psf=PSF)
    assert read.data.sum() == 10000 - left_out(read) > 8500
    assert read.mask.sum() * 0.04**2 == pytest.approx(1.6 * np.cos(np.radians(20)), rel=0.1)


def test_photons_beyond_the_first_observation_are_counted_in_a_warning(tmp_path, rng):
    fits.writeto(small := tmp_path / "small.fits", np.ones((10, 10)), cards(10))
    fits.writeto(wide := tmp_path / "wide.fits", np.ones((20, 20)), cards(20))
    with pytest.warns(RefieldWarning, match="left out 300 of 400 counts"):
        Photons.from_files(small, wide, psf=PSF)
    table = events(rng, 1000)["RA", "DEC"]
    x, y = WCS(cards(10)).world_to_pixel_values(table["RA"], table["DEC"])
    outside = np.sum(np.maximum(abs(x - 4.5), abs(y - 4.5)) > 5)
    with pytest.warns(RefieldWarning, match=f"left out {outside} of 1000 events"):
        Photons.from_files(small, saved(table, tmp_path / "events.fits"), psf=PSF)


def test_strays_do_not_set_the_field_or_the_energies(rng):
    table = events(rng, 3000)
    clean = Photons.from_files(table, psf=PSF)
    table["DEC"][:4] += [9, -14, 30, 65]
    table["ENERGY"][4] = 1e5
    with pytest.warns(RefieldWarning, match=r"left out 4 of 3000 events \(strays"):
        read = Photons.from_files(table, psf=PSF)
    assert read.data.shape == clean.data.shape
    assert read.planes.edges.max() < 8.1e-3


def test_the_faint_sky_around_one_bright_source_is_no_strays(rng):
    table = events(rng, 20000)
    for name, middle in {"RA": 83, "DEC": 20}.items():
        table[name][200:] = rng.normal(middle, 0.004, 19800)
    assert Photons.from_files(table, psf="0.01deg").mask.sum() * 0.004**2 > 0.8


@pytest.mark.parametrize(
    ("name", "unit", "of_kev", "keys", "columns"),
    [
        ("PI", "eV", lambda e: 1000 * e, {}, None),
        ("PI", "CHAN", lambda e: 1000 * e, {"TELESCOP": "XMM", "INSTRUME": "EPN"}, None),
        ("PI", "", lambda e: (e - 1.6) // 0.04, {"TELESCOP": "NuSTAR", "INSTRUME": "FPMA"}, None),
        ("PI", "chan", lambda e: e // 0.01, {"TELESCOP": "SWIFT", "INSTRUME": "XRT"}, None),
        ("E", "GeV", lambda e: 1e-6 * e, {}, None),
        ("EN", "", lambda e: e, {}, "energy=EN[keV]"),
    ],
)
def test_the_energy_is_found_under_other_names(name, unit, of_kev, keys, columns, tmp_path, rng):
    table = events(rng, 3000, low=1.7)
    inside = np.sum((table["ENERGY"] > 2) & (table["ENERGY"] < 4))
    table[name] = of_kev(np.array(table["ENERGY"]))
    del table["ENERGY"]
    hdu = fits.table_to_hdu(table)
    hdu.header.update(keys | {"TUNIT3": unit})
    fits.writeto(exposure := tmp_path / "exposure.fits", np.ones((32, 32)), cards())
    options = {"exposure": exposure, "energy": "2keV,4keV", "columns": columns}
    read = Photons.from_files(write(tmp_path / "events.fits", hdu), psf=PSF, **options)
    assert read.data.sum() == inside


def test_channels_are_not_taken_for_energies(rng):
    table = events(rng, 500)["RA", "DEC"]
    table["PHA"] = rng.integers(1, 4096, 500)
    with pytest.raises(InputError, match=r"PHA has no unit of energy.* --columns energy=PHA"):
        Photons.from_files(table, psf=PSF, energy="1keV,2keV")


def test_energies_that_are_all_zero_are_set_aside(rng):
    table = events(rng, 500, low=0, high=0)
    with pytest.warns(RefieldWarning, match="no value of its column ENERGY is positive"):
        assert Photons.from_files(table, psf=PSF).planes is None


def test_events_of_another_field_are_said_to_be_so(tmp_path, rng):
    fits.writeto(exposure := tmp_path / "exposure.fits", np.ones((32, 32)), cards())
    with pytest.raises(InputError, match=r"no event lies on the pixels .* about 4\.\d+ deg"):
        Photons.from_files(events(rng, 500, east=5), psf=PSF, exposure=exposure)


def by_band(path, planes):
    """A cube whose planes cover one field with their own numbers of pixels."""
    sides = np.array([[len(plane)] * 2 for plane in planes])
    values = np.array([np.pad(plane, (0, sides.max() - len(plane))) for plane in planes])
    image, bands = cube("COUNTS", values.astype(float), EDGES)
    image.header.update(cards(sides[0, 0], pixel=1.2 / sides[0, 0]))
    table = Table(bands.data, units={"E_MIN": "TeV", "E_MAX": "TeV"})
    table.update({"NPIX": sides, "CDELT": 1.2 / sides, "CRPIX": (sides + 1) / 2})
    return write(path, image, fits.BinTableHDU(table, name=bands.name))


@pytest.mark.parametrize("order", [1, -1])
def test_bands_with_their_own_pixels_are_merged_into_the_coarsest(order, tmp_path, rng):
    coarse, fine = rng.poisson(3, (8, 8)), rng.poisson(1, (24, 24))
    read = Photons.from_files(by_band(tmp_path / "a.fits", [coarse, fine][::order]), psf="0.4deg")
    merged = fine.reshape(8, 3, 8, 3).sum(axis=(1, 3))
    np.testing.assert_array_equal(read.planes.counts, [coarse, merged][::order])
    corner = WCS(cards(8, pixel=0.15)).pixel_to_world(0, 0)
    assert read.geometry.wcs.pixel_to_world(0, 0).separation(corner).deg < 1e-6


def test_bands_whose_pixels_do_not_nest_are_refused(tmp_path):
    path = by_band(tmp_path / "a.fits", [np.ones((8, 8)), np.ones((12, 12))])
    with pytest.raises(InputError, match="do not nest"):
        Photons.from_files(path, psf="0.4deg")


def dataset(rng, **parts):
    """The extensions of a Gammapy dataset with two bins."""
    parts = {"COUNTS": rng.poisson(3.0, (2, 12, 12)), "EXPOSURE": 1e9} | parts
    return [
        hdu
        for name, x in parts.items()
        for hdu in cube(name, x * np.ones((2, 12, 12)), EDGES, true=name == "EXPOSURE")
    ]


def test_an_on_off_dataset_has_the_scaled_off_counts_as_its_background(tmp_path, rng):
    off, around = rng.poisson(30.0, (2, 12, 12)), rng.uniform(20, 40, (2, 12, 12))
    hdus = dataset(rng, COUNTS_OFF=off, ACCEPTANCE=2, ACCEPTANCE_OFF=around)
    read = Photons.from_files(write(tmp_path / "a.fits", *hdus), psf=PSF)
    np.testing.assert_allclose(read.planes.background, 2 * off / around)
    # With equal acceptances, the off counts double the variance.
    hdus = dataset(rng, COUNTS_OFF=off // 10, ACCEPTANCE=1, ACCEPTANCE_OFF=1)
    with pytest.warns(RefieldWarning, match="too small by up to 41%"):
        Photons.from_files(write(tmp_path / "b.fits", *hdus), psf=PSF)
    path = write(tmp_path / "c.fits", *dataset(rng, COUNTS_OFF=off))
    with pytest.raises(InputError, match="no ACCEPTANCE"):
        Photons.from_files(path, psf=PSF)
    assert "COUNTS_OFF" in passed_over(Photons.from_files(path, psf=PSF, background=1))


def test_a_dispersion_against_the_ratio_of_the_energies_is_folded_in(tmp_path, rng):
    true, ratios = np.geomspace(0.3, 30, 21), np.linspace(0.2, 2.2, 81)
    density = np.diff(ndtr((ratios - 1.2) / 0.2)) / np.diff(ratios)
    rows, columns = np.indices((20, 80)).reshape(2, -1)
    bands = Table({"MIGRA_MIN": ratios[columns], "MIGRA_MAX": ratios[columns + 1]})
    bands["ENERGY_TRUE_MIN"], bands["ENERGY_TRUE_MAX"] = true[[rows, rows + 1]] * units.TeV
    # The counts follow E^-2, for which each bin gains the mean of measured over true energy.
    counts = np.array([30, 10])[:, None, None] * np.ones((12, 12))
    path = write(
        tmp_path / "dataset.fits",
        *cube("COUNTS", counts, EDGES),
        *cube("EXPOSURE", np.full((20, 12, 12), 1e9), true, true=True),
        fits.ImageHDU(density[:, None, None] * np.ones((20, 1, 2, 2)), name="EDISP"),
        fits.BinTableHDU(bands, name="EDISP_BANDS"),
    )
    np.testing.assert_allclose(Photons.from_files(path, psf=PSF).planes.exposure, 1.2e9, rtol=0.005)


def healpix_cube(rng):
    hdu = fits.BinTableHDU(Table({f"CHANNEL{n}": rng.poisson(3.0, 192) for n in (0, 1)}))
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS="GAL")
    hdu.header.update(NSIDE=healpy.npix2nside(192), EXTNAME="SKYMAP")
    bands = Table({"E_MIN": EDGES[:-1], "E_MAX": EDGES[1:]}, units=["GeV"] * 2)
    return [hdu, fits.BinTableHDU(bands, name="EBOUNDS")]


def gtpsf(_):
    radii = np.linspace(0, 0.3, 40)
    profiles = Table({"Energy": [1e5, 1e8] * units.MeV, "Exposure": [1e9, 1e9]})
    profiles["Psf"] = [np.exp(-((radii / 0.07) ** 2))] * 2
    theta = Table({"Theta": radii * units.deg})
    return [fits.BinTableHDU(profiles, name="PSF"), fits.BinTableHDU(theta, name="THETA")]


def radial_table(_):
    radii = np.linspace(0, 0.3, 40)
    profile = {"radius": radii * units.deg, "brightness": np.exp(-((radii / 0.07) ** 2))}
    return [fits.BinTableHDU(Table(profile), name="PROFILE")]


def ones(name):
    return lambda _: cube(name, np.ones((2, 12, 12)), EDGES)


# Each kind of input: the option that takes it, and its extensions.
KINDS = {
    "image": ("counts", lambda _: [fits.ImageHDU(np.ones((12, 12)), cards(12), name="COUNTS")]),
    "cube": ("counts", ones("COUNTS")),
    "HEALPix cube": ("counts", healpix_cube),
    "events": ("counts", lambda rng: [fits.BinTableHDU(events(rng, 900), name="EVENTS")]),
    "dataset": ("counts", lambda rng: dataset(rng, BACKGROUND=0.5, MASK_SAFE=1)),
    "on and off": (
        "counts",
        lambda rng: dataset(rng, COUNTS_OFF=9, ACCEPTANCE=1, ACCEPTANCE_OFF=9),
    ),
    "exposure": ("exposure", ones("EXPOSURE")),
    "background": ("background", ones("BACKGROUND")),
    "mask": ("mask", ones("MASK")),
    "PSF image": ("psf", lambda _: cube("PSF", np.array([point(9, 4, 4, 1)] * 2), EDGES)),
    "PSF of gtpsf": ("psf", gtpsf),
    "PSF table": ("psf", radial_table),
}


@pytest.mark.parametrize("kind", KINDS)
def test_unknown_parts_are_named_and_those_that_may_matter_draw_a_warning(kind, tmp_path, rng):
    option, hdus = KINDS[kind][0], KINDS[kind][1](rng)
    counts = write(tmp_path / "counts.fits", *ones("COUNTS")(rng))

    def read(name):
        given = {"counts": counts, "psf": "40deg" if "HEALPix" in kind else PSF}
        given[option] = write(tmp_path / name, *hdus)
        return Photons.from_files(given.pop("counts"), **given)

    plain = read("plain.fits")
    hdus[0].header.update(OBSERVER="Somebody", CALFACT=1.3)
    hdus += [fits.BinTableHDU(Table({"A": [1.0]}), name=x) for x in ("DIARY", "GAIN_TABLE")]
    harmless, suspect = {"OBSERVER", "DIARY"}, {"CALFACT", "GAIN_TABLE"}
    for number, hdu in enumerate(hdus[:2]):
        if not hdu.is_image and hdu.name != "DIARY":
            names = f"SERIAL{number}", f"CORRECTION{number}"
            more = [fits.Column(x, "E", array=np.full(len(hdu.data), 2)) for x in names]
            hdus[number] = fits.BinTableHDU.from_columns([*hdu.columns, *more], hdu.header)
            harmless.add(names[0])
            suspect.add(names[1])
    with pytest.warns(RefieldWarning) as caught:
        more = read("more.fits")
    warned = " ".join(str(each.message) for each in caught)
    assert {name for name in harmless | suspect if name in warned} == suspect
    assert harmless | suspect <= passed_over(more)
    for name in ("data", "exposure", "background"):
        np.testing.assert_array_equal(getattr(more, name), getattr(plain, name))


def test_the_usual_columns_of_missions_draw_no_warning(tmp_path, rng):
    table = events(rng, 900)
    table.update({name: np.ones(900) for name in ("TIME", "CALIB_VERSION", "EV_WEIGHT")})
    times = fits.BinTableHDU(Table({"START": [0.0], "STOP": [1.0]}), name="GTI")
    path = write(tmp_path / "events.fits", times, fits.BinTableHDU(table, name="EVENTS"))
    assert {"CALIB_VERSION", "GTI"} <= passed_over(Photons.from_files(path, psf=PSF))


@pytest.mark.parametrize("form", ["", "-cube"])
def test_the_fermi_files_draw_no_warning(form, real_data):
    def path(name):
        return real_data / "fermi_3fhl_gc" / f"fermi-3fhl-gc-{name}.fits.gz"

    files = {name: path(name + form) for name in ("exposure", "psf")}
    with warnings.catch_warnings(action="error", category=RefieldWarning):
        read = Photons.from_files(path("counts" + form), background=path("background"), **files)
    assert read.data.sum() == fits.getdata(path("counts" + form)).sum()
