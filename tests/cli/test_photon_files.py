"""Photon data as observatories deliver them. The counts are made in closed form."""

from functools import partial

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.special import ndtr

import refield as rf
from command_line import refield
from photon_files import PIXEL, SIDE, cards, cube, run, write
from photon_scenes import SIGMA, point
from refield.io.energy_cubes import read_cube
from refield.observations import Photons

PLACE = 15.3, 17.2
EDGES = np.geomspace(1, 10, 5)


def assert_one_source(result, flux, *, rel=0.05, place=PLACE):
    (found,) = result["SOURCES"]
    assert found["flux"] == pytest.approx(flux, rel=rel)
    assert (found["x"], found["y"]) == pytest.approx(place, abs=0.1)
    return found


def exposure(energy):
    return 1e3 * energy**1.2


def binned(rng, index, sigmas=(SIGMA,) * 4):
    """A flux of 10 in the source and of 5 in the sky, integrated over each bin."""
    fine = np.geomspace(EDGES[:-1], EDGES[1:], 201, axis=1)
    planes = np.zeros((4, SIDE, SIDE))
    for slope, images in (
        (index, [point(SIDE, *PLACE, 10, sigma) for sigma in sigmas]),
        (2.7, np.full(planes.shape, 5 / SIDE**2)),
    ):
        shares = -np.diff(fine ** (1 - slope)) / (1 - 10 ** (1 - slope))
        planes += np.sum(shares * exposure(fine[:, 1:]), axis=1)[:, None, None] * images
    return rng.poisson(planes).astype("f4")


@pytest.mark.parametrize("index", [1.5, 3.2])
def test_a_dataset_gives_flux_and_index_through_its_own_exposure_and_psf(index, tmp_path, rng):
    true = np.geomspace(0.3, 30, 17)
    energies, radii = np.sqrt(true[1:] * true[:-1]), (np.arange(120) + 0.5) * 0.005
    sigmas = 1.8 * PIXEL * energies**-0.25
    profiles = np.exp(-0.5 * (radii / sigmas[:, None]) ** 2) / sigmas[:, None] ** 2
    axes = {"THETA": np.tile(radii, 16), "ENERGY_TRUE": np.repeat(energies, 120)}
    counts = binned(rng, index, 1.8 * np.sqrt(EDGES[1:] * EDGES[:-1]) ** -0.25)
    safe = np.ones(counts.shape, "i2")
    counts[0, :6], safe[0, :6] = 500, 0
    path = write(
        tmp_path / "dataset.fits",
        *cube("COUNTS", counts, EDGES),
        # It is wider than the counts.
        *cube("EXPOSURE", exposure(energies)[:, None, None] * np.ones((40, 40)), true, true=True),
        fits.ImageHDU(profiles[:, :, None, None] * np.ones((1, 2)), name="PSF"),
        fits.BinTableHDU(Table(axes, units=["deg", "TeV"]), name="PSF_BANDS"),
        *cube("MASK_SAFE", safe, EDGES),
    )
    result = run(path, out=tmp_path / "fit.fits")
    found = assert_one_source(result, 10)
    assert found["index"] == pytest.approx(index, abs=0.06)
    assert result.header["INDEX"] == pytest.approx(2.7, abs=0.1)
    assert result["DIFFUSE"].sum() == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("options", [[], ["--fit-psf"]])
def test_a_hard_and_a_soft_source_each_have_their_own_psf(options, tmp_path, rng):
    edges = np.geomspace(1, 40, 5)
    sigmas = 2.8 * np.sqrt(edges[1:] * edges[:-1]) ** -0.4
    mean, places = np.full((4, 44, 44), 1.0), {1.5: (12.3, 12.0), 3.3: (30.0, 31.4)}
    for index, place in places.items():
        shares = np.diff(edges ** (1 - index)) / (40 ** (1 - index) - 1)
        mean += list(map(partial(point, 44, *place), 25000 * shares, sigmas))
    psfs = np.array([point(23, 11, 11, 1, sigma) for sigma in sigmas])
    counts = write(tmp_path / "counts.fits", *cube("COUNTS", rng.poisson(mean), edges))
    psf = write(tmp_path / "psf.fits", *cube("PSF", psfs, edges))
    result = run(counts, "--psf", psf, *options, out=tmp_path / "fit.fits")
    found = result["SOURCES"]
    assert result.header["PSFWIDTH"] == pytest.approx(1, abs=0.025)
    assert found["extent"].tolist() == [0, 0]
    np.testing.assert_allclose(found["flux"], 25000, rtol=0.025)
    np.testing.assert_allclose(np.sort(found["index"]), list(places), atol=0.05)


def test_each_source_goes_through_the_dispersion_with_its_own_spectrum(tmp_path, rng):
    true = np.geomspace(0.1, 50, 73)
    energies = np.sqrt(true[1:] * true[:-1])
    kernel = np.diff(ndtr(np.log(EDGES / energies[:, None]) / 0.3), axis=1)
    mean, places = np.full((4, SIDE, SIDE), 1.0), {1.5: (8.2, 9.0), 3.6: (23.0, 22.4)}
    for index, place in places.items():
        photons = 20 * np.diff(true ** (1 - index)) / (10 ** (1 - index) - 1)
        mean += np.multiply.outer(photons * exposure(energies) @ kernel, point(SIDE, *place, 1))
    rows, columns = np.indices(kernel.shape).reshape(2, -1)
    bands = {"E_MIN": EDGES[columns], "E_MAX": EDGES[columns + 1]}
    bands |= {"ENERGY_TRUE_MIN": true[rows], "ENERGY_TRUE_MAX": true[rows + 1]}
    exposures = exposure(energies)[:, None, None] * np.ones((SIDE, SIDE))
    path = write(
        tmp_path / "dataset.fits",
        *cube("COUNTS", rng.poisson(mean), EDGES),
        *cube("EXPOSURE", exposures, true, true=True),
        fits.ImageHDU(kernel[:, :, None, None], name="EDISP"),
        fits.BinTableHDU(Table(bands, units=["TeV"] * 4), name="EDISP_BANDS"),
    )
    found = run(path, "--psf", "2.5pix", out=tmp_path / "fit.fits")["SOURCES"]
    np.testing.assert_allclose(found["flux"], [20, 20], rtol=0.025)
    np.testing.assert_allclose(np.sort(found["index"]), list(places), atol=0.05)


def test_an_image_of_many_energies_takes_the_exposure_of_its_photons(tmp_path):
    nodes = np.geomspace(1, 100, 30)
    planes = fits.PrimaryHDU(nodes[:, None, None] * np.ones((8, 8)))
    table = fits.table_to_hdu(Table({"ENERGY": nodes}, units=["GeV"]))
    fits.HDUList([planes, table]).writeto(tmp_path / "exposure.fits")
    options = {"exposure": tmp_path / "exposure.fits", "psf": 0, "energy": "1GeV,100GeV"}
    # The mean of E for dN / dE ~ E^-2.
    np.save(tmp_path / "counts.npy", np.ones((8, 8)))
    seen = Photons.from_files(tmp_path / "counts.npy", **options)
    np.testing.assert_allclose(seen.exposure, np.log(100) / 0.99, rtol=0.01)


def test_observations_with_their_own_psfs_are_fitted_together(tmp_path, rng):
    options = []
    for name, depth, factor in (("a", 1.0, 1.0), ("b", 3.0, 2.0)):
        mean = depth * (2 + point(SIDE, *PLACE, 5000, factor * SIGMA))
        np.savetxt(tmp_path / f"{name}.txt", rng.poisson(mean), fmt="%d")
        options += [tmp_path / f"{name}.txt", "--exposure", depth, "--psf", f"{2.5 * factor}pix"]
    result = run(*options, out=tmp_path / "fit.fits")
    assert assert_one_source(result, 5000, rel=0.03)["flux_error"] < 45
    assert "given 3 times" in run(*options, "--psf", "2pix", out=tmp_path / "x.fits", code=2)


@pytest.mark.parametrize("columns", ["sky", "detector", "text"])
def test_events_are_counted_where_they_fell(columns, tmp_path, rng):
    wcs = WCS(cards())
    x, y = np.vstack([rng.uniform(0, SIDE, (4000, 2)), rng.normal(PLACE, SIGMA, (3000, 2))]).T
    energies, sky = 1 / rng.uniform(0.1, 1, x.size), wcs.pixel_to_world(x, y)
    path = tmp_path / ("events.csv" if columns == "text" else "events.fits")
    if columns == "detector":
        hdu = fits.table_to_hdu(Table({"X": x + 1, "Y": y + 1}))
        for ours, theirs in {
            "CTYPE": "TCTYP",
            "CRPIX": "TCRPX",
            "CRVAL": "TCRVL",
            "CDELT": "TCDLT",
        }.items():
            hdu.header.update({f"{theirs}{n}": cards()[f"{ours}{n}"] for n in (1, 2)})
        write(path, hdu)
    elif columns == "text":
        Table({"ra": sky.ra.deg, "dec": sky.dec.deg, "energy[keV]": energies}).write(path)
    else:
        Table({"RA": sky.ra, "DEC": sky.dec, "ENERGY": energies}, units={"ENERGY": "keV"}).write(
            path
        )
    (found,) = run(path, "--psf", "0.125deg", out=tmp_path / "fit.fits")["SOURCES"]
    assert found["flux"] == pytest.approx(3000, rel=0.04)
    place = SkyCoord(found["ra"], found["dec"], unit="deg")
    assert place.separation(wcs.pixel_to_world(*PLACE)).deg < 0.1 * PIXEL


def test_a_psf_on_finer_pixels_is_rebinned(tmp_path, rng):
    counts, fine = tmp_path / "counts.fits", point(61, 30, 30, 1, 5 * SIGMA)
    fits.writeto(counts, rng.poisson(2 + point(SIDE, *PLACE, 9000)), cards())
    fits.writeto(tmp_path / "psf.fits", fine, cards(61, pixel=PIXEL / 5))
    np.save(tmp_path / "psf.npy", fine)
    for psf in ([tmp_path / "psf.fits"], [tmp_path / "psf.npy", "--psf-pixel", "0.2pix"]):
        result = run(counts, "--psf", *psf, out=tmp_path / "fit.fits")
        assert_one_source(result, 9000, rel=0.035)
        assert result.header["PSFWIDTH"] == pytest.approx(1, abs=0.03)


def test_the_advice_on_a_psfs_centre_can_be_followed(tmp_path, rng):
    np.save(tmp_path / "counts.npy", rng.poisson(2 + point(SIDE, *PLACE, 9000)))
    np.save(tmp_path / "psf.npy", point(15, 9, 6, 1))
    arguments = tmp_path / "counts.npy", "--psf", tmp_path / "psf.npy"
    out = tmp_path / "fit.fits"
    warning = refield("photons", *arguments, "--probes", 0, "--no-plot", "--out", out).err
    assert "--psf-centre 9,6." in warning
    assert_one_source(run(*arguments, "--psf-centre", "9,6", out=out), 9000)


def test_an_ecliptic_image_gets_its_ra_and_dec(tmp_path, rng):
    header = cards(axes=("ELON-TAN", "ELAT-TAN"))
    fits.writeto(tmp_path / "c.fits", rng.poisson(2 + point(SIDE, 15.5, 15.5, 9000)), header)
    (found,) = run(tmp_path / "c.fits", "--psf", "2.5pix", out=tmp_path / "fit.fits")["SOURCES"]
    true = SkyCoord(83, 20, unit="deg", frame="barycentricmeanecliptic")
    assert true.separation(SkyCoord(found["ra"], found["dec"], unit="deg")).deg < 0.01


@pytest.mark.parametrize("scheme", ["IMPLICIT", "EXPLICIT", "LOCAL", "SPARSE"])
@pytest.mark.parametrize("nested", [False, True])
def test_every_layout_of_a_healpix_cube_gives_its_bands(scheme, nested, tmp_path, rng):
    nside, centre = 8, healpy.ang2vec(110, 20, lonlat=True)
    sky = rng.poisson([[0.5], [2], [7], [1]], (4, 768)).astype(float)
    stored = healpy.reorder(sky, r2n=True) if nested else sky
    pixels = np.sort(healpy.query_disc(nside, centre, np.radians(40), nest=nested))
    header = {"PIXTYPE": "HEALPIX", "NSIDE": nside, "COORDSYS": "GAL", "INDXSCHM": scheme}
    header["ORDERING"] = "NESTED" if nested else "RING"
    if scheme == "IMPLICIT":
        columns = {f"CHANNEL{n}": band for n, band in enumerate(stored)}
    else:
        header["HPX_REG"] = "DISK(110,20,40)"
        sky[:, np.setdiff1d(range(768), healpy.query_disc(nside, centre, np.radians(40)))] = np.nan
        columns = {"PIX": np.arange(pixels.size) if scheme == "LOCAL" else pixels}
        columns |= {f"CHANNEL{n}": band[pixels] for n, band in enumerate(stored)}
    if scheme == "SPARSE":
        bands, rows = np.nonzero(stored[:, pixels])
        columns = {"PIX": pixels[rows], "CHANNEL": bands, "VALUE": stored[bands, pixels[rows]]}
    hdu = fits.BinTableHDU(Table(columns), name="SKYMAP")
    hdu.header.update(header)
    bands = Table({"E_MIN": EDGES[:-1], "E_MAX": EDGES[1:]}, units=["GeV"] * 2)
    path = write(tmp_path / "cube.fits", hdu, fits.BinTableHDU(bands, name="EBOUNDS"))
    np.testing.assert_array_equal(read_cube(path, "counts").values, sky)
    seen = Photons.from_files(path, psf="10deg", energy="1.7GeV,5.7GeV")
    np.testing.assert_array_equal(seen.data, np.nan_to_num(sky[1] + sky[2]))


def test_energies_without_a_unit_stop_only_a_fit_that_needs_them(tmp_path, rng):
    columns = {"RA": rng.uniform(82, 84, 999), "DEC": rng.uniform(21, 23, 999)}
    Table(columns | {"ENERGY": rng.uniform(1e3, 1e4, 999)}).write(path := tmp_path / "events.fits")
    with pytest.warns(rf.RefieldWarning, match="counted together"):
        assert rf.observations.Photons.from_files(path, psf="0.2deg").planes is None
    with pytest.raises(rf.InputError, match="has no unit"):
        rf.observations.Photons.from_files(path, psf="0.2deg", energy="2GeV,5GeV")
