"""``refield shear`` on mocks, on an analytic lens and on COSMOS."""

from contextlib import nullcontext

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, Galactic, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import refield as rf
from command_line import refield
from lenses import sky_lens
from refield.io import read_result
from refield.validation import correlation, coverage


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_mock(*options):
    return refield("mock", "shear", *options, "--seed", 1, "--no-plot").next_command


@pytest.mark.parametrize(
    "options", [["--grid", 32], ["--grid", 32, "--catalogue"], ["--nside", 8, "--b-share", 0.5]]
)
def test_a_mock_is_recovered_within_its_errors(options):
    plot = [] if "--catalogue" in options else ["--no-plot"]
    outcome = refield(*on_mock(*options), "--samples", 20, "--seed", 2, *plot)
    assert not outcome.err
    result, truth = read_result("shear.fits"), read_result("mock/truth.fits")
    assert correlation(result["KAPPA_E"], truth["KAPPA_E"]) > 0.45
    share = coverage(result["KAPPA_E"], result["STD"], truth["KAPPA_E"])
    assert share == pytest.approx(0.68, abs=0.07)
    if "--b-share" in options:
        assert correlation(result["KAPPA_B"], truth["KAPPA_B"]) > 0.45


def write_lens(rng, reach, width, sign=1):
    points = hp.ang2vec(40, 50, lonlat=True) + np.radians(reach) * rng.uniform(-1, 1, (30_000, 3))
    ra, dec = hp.vec2ang(points, lonlat=True)
    centre = np.radians([40 + width, 50 - width])
    _, shear = sky_lens(np.radians(ra), np.radians(dec), centre, np.radians(width))
    e1, e2 = shear + 0.1 * rng.normal(size=shear.shape)
    Table({"RA": ra, "DEC": dec, "e1": e1, "e2": sign * e2}).write("lens.fits")


def test_the_lens_of_a_catalogue_is_where_the_wcs_says(rng):
    write_lens(rng, 0.5, 0.08, sign=-1)
    command = ["shear", "lens.fits", "--method", "ks", "--smooth", "2arcmin", "--no-plot"]
    assert "--flip-e2" in refield(*command).err
    assert not refield(*command, "--flip-e2", "--overwrite").err
    kappa, header = fits.getdata("shear.fits", "KAPPA_E", header=True)
    y, x = np.unravel_index(kappa.argmax(), kappa.shape)
    np.testing.assert_allclose(WCS(header).pixel_to_world_values(x, y), (40.08, 49.92), atol=0.03)
    assert np.abs(fits.getdata("shear.fits", "KAPPA_B")).max() < 0.15 * kappa.max()


def lens_in(frame, sky, lens, width):
    """Columns of one pure E field, from its closed form on the axes of this frame."""
    places, centre = (each.transform_to(frame).spherical for each in (sky, lens))
    angles = places.lon.rad, places.lat.rad, (centre.lon.rad, centre.lat.rad)
    e1, e2 = sky_lens(*angles, np.radians(width))[1]
    return places.lon.deg, places.lat.deg, e1, e2


def near_the_pole(rng, reach):
    points = [0, 0, 1] + np.radians(reach) * rng.uniform(-1, 1, (3000, 3))
    return SkyCoord(*hp.vec2ang(points, lonlat=True), unit="deg"), SkyCoord(40, 89.8, unit="deg")


@pytest.mark.parametrize("pixels", [{"pixel": "10arcmin"}, {"nside": 64}], ids=str)
@pytest.mark.parametrize(
    ("frame", "names", "cards"),
    [
        (FK4(), ("RA", "DEC"), {"RADESYS": "FK4"}),
        (FK5(equinox="J1975"), ("RA", "DEC"), {"EQUINOX": 1975.0, "RADESYS": "FK5"}),
        (Galactic(), ("GLON", "GLAT"), {}),
        (BarycentricMeanEcliptic(), ("ELON", "ELAT"), {}),
        (Galactic(), None, {}),
    ],
    ids=["fk4", "fk5", "galactic", "ecliptic", "SkyCoord"],
)
def test_one_sky_written_in_two_frames_gives_one_map(frame, names, cards, pixels, rng):
    sky, lens = near_the_pole(rng, 1)
    icrs = dict(zip(("ra", "dec", "e1", "e2"), lens_in("icrs", sky, lens, 0.3), strict=True))
    right = rf.observations.Shear.from_catalogue(icrs, **pixels).data
    *angles, e1, e2 = lens_in(frame, sky, lens, 0.3)
    places = dict(zip(names, angles, strict=True)) if names else {"at": sky.transform_to(frame)}
    columns = names and dict(zip(("ra", "dec"), names, strict=True))
    for one, two in ((1, 1), (1, -1), (-1, 1)):
        table = Table(places | {"e1": one * e1, "e2": two * e2}, meta=cards)
        options = pixels | {"columns": columns, "flip_e1": one < 0, "flip_e2": two < 0}
        guessed = names and not cards
        with pytest.warns(rf.RefieldWarning, match="heading") if guessed else nullcontext():
            found = rf.observations.Shear.from_catalogue(table, **options).data
        np.testing.assert_allclose(found, right, atol=1e-3 * np.nanmax(right))


def test_the_redshift_bins_of_a_list_of_fields_are_turned_too(rng):
    sky, lens = near_the_pole(rng, 1)
    for name, frame in (("new", "icrs"), ("old", "fk4")):
        columns = (*lens_in(frame, sky, lens, 0.3), np.arange(len(sky)) % 2)
        table = Table(columns, names=("ra", "dec", "e1", "e2", "bin"), meta={"RADESYS": frame})
        table.write(f"{name}.fits")
    fields = {"nside": 64, "fields": {"new": "new.fits", "old": "old.fits"}}
    right, found = np.split(rf.observations.SkyFields.from_files(fields=fields).data, 2)
    np.testing.assert_allclose(found, right, atol=1e-3 * np.nanmax(right))


def test_a_wide_catalogue_needs_healpix(rng):
    write_lens(rng, 40, 6)
    command = ["shear", "lens.fits", "--method", "ks", "--no-plot"]
    assert "--nside" in refield(*command, code=2).err
    refield(*command, "--nside", 16, "--smooth", "3deg")
    kappa = hp.read_map("shear.fits")
    assert kappa[hp.ang2pix(16, 46, 44, lonlat=True)] > 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "wienner"], "Did you mean 'wiener'"),
        (["--smooth", "3"], "must be an angle"),
        (["--nside", 8], "for a catalogue"),
        (["--method", "ks", "--beam", "1arcmin"], "beam"),
    ],
)
def test_bad_input(options, message):
    assert message in refield(*on_mock("--grid", 16), *options, code=2).err


def test_one_map_is_not_enough():
    on_mock("--grid", 16)
    assert "both g1 and g2" in refield("shear", "mock/g1.fits", "--method", "ks", code=2).err


def test_cosmos_shows_its_peak_and_its_x_ray_groups(real_data):
    folder = real_data / "cosmos_hst"
    g1, g2, mask = (
        folder / f"cosmos_full_{name}_0.29arcmin360.fits" for name in ("e1", "e2", "mask")
    )
    command = ["shear", g1, g2, "--mask", mask, "--pixel", "0.29arcmin", "--no-plot", "--overwrite"]
    ra, dec, flux = np.loadtxt(folder / "xray.txt", usecols=(1, 2, 4)).T
    brightest = np.argsort(flux)[-15:]
    groups = tuple(
        (180 + (each[brightest]) * 60 / 0.29).astype(int)
        for each in (dec - 2.24749, ra - 150.11610)
    )

    def kappa(*options):
        outcome = refield(*command, *options)
        return fits.getdata("shear.fits", "KAPPA_E"), outcome.err

    direct = ["--method", "ks", "--smooth", "1.16arcmin"]
    assert "sign of g2" in kappa(*direct, "--flip-e2")[1]
    smoothed, warnings = kappa(*direct)
    assert not warnings
    assert np.unravel_index(smoothed.argmax(), smoothed.shape) == (235, 141)
    assert smoothed[groups].mean() == pytest.approx(0.024, abs=0.004)

    noise = ["--noise", folder / "std1.fits", "--noise2", folder / "std2.fits"]
    wiener, _ = kappa(*noise, "--spectrum", folder / "ktng_PS_theory.npy", "--spectrum-kind", "cl")
    np.testing.assert_allclose(np.unravel_index(wiener.argmax(), wiener.shape), (235, 141), atol=3)
    assert wiener[groups].mean() > 2 * wiener.std()
