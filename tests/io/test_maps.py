import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from refield import InputError, RefieldWarning
from refield.io import Geometry, Map, read_map, read_mask
from refield.io.maps import mask_unexposed, read_counts, read_like

IMAGE = np.arange(24.0).reshape(4, 6)
SKY = np.arange(192.0)
ARCMIN = np.radians(1 / 60)


def image(path, values=IMAGE, **changes):
    header = Geometry.sky((4, 6), ARCMIN, centre=(150, 60)).cards
    header.update(changes)
    fits.writeto(path, values, header)
    return path


@given(
    st.sampled_from([">f8", "<f4", ">i2", "u1", "<u2", "i8"]),
    st.sampled_from(["a.fits", "a.fits.gz", "a.npy"]),
    st.sampled_from([(4, 6), (1, 4, 6), (1, 1, 4, 6), (4, 1, 6), (4, 6, 1)]),
    st.sampled_from("CF"),
)
def test_any_storage_gives_the_same_image(tmp_path_factory, dtype, name, shape, order):
    path = tmp_path_factory.mktemp("any") / name
    stored = np.array(IMAGE.reshape(shape), dtype, order=order)
    (np.save if name == "a.npy" else fits.writeto)(path, stored)
    values = read_map(path).values
    np.testing.assert_array_equal(values, IMAGE)
    assert values.dtype == np.dtype(float)


def test_scaled_blank_and_tile_compressed_extensions(tmp_path):
    scaled = fits.ImageHDU(np.int16(2 * IMAGE - 20), name="SCALED")
    scaled.header.update(BSCALE=0.5, BZERO=10, BLANK=-20)
    blank = fits.ImageHDU(np.int16(IMAGE), name="BLANK")
    blank.header["BLANK"] = 0
    tiles = fits.CompImageHDU(np.int32(IMAGE), name="COUNTS")
    path = tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(), scaled, blank, tiles]).writeto(path)
    for part in ("scaled", 2):
        np.testing.assert_array_equal(
            read_map(f"{path}[{part}]").values, np.where(IMAGE, IMAGE, np.nan)
        )
    np.testing.assert_array_equal(read_counts(path).values, IMAGE)
    with pytest.raises(InputError, match=r"several maps.*SCALED, BLANK, COUNTS"):
        read_map(path)
    with pytest.raises(InputError, match="Did you mean 'COUNTS'"):
        read_map(f"{path}[COUNT]")


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
def test_healpix_orderings_and_gaps(tmp_path, nest, partial):
    stored = np.where(SKY % 5, SKY, healpy.UNSEEN)
    stored = healpy.reorder(stored, r2n=True) if nest else stored
    path = tmp_path / "a.fits"
    healpy.write_map(
        path, stored, nest=nest, partial=partial, coord="G", column_units="mK", dtype="f4"
    )
    sky = read_map(path)
    np.testing.assert_array_equal(sky.values, np.where(SKY % 5, SKY, np.nan))
    assert (sky.geometry.nside, sky.geometry.frame, sky.unit) == (4, "galactic", "mK")


def test_healpix_columns_conventions_and_images(tmp_path):
    path = tmp_path / "a.fits"
    names = ["I_STOKES", "Q_STOKES", "U_STOKES"]
    healpy.write_map(path, [SKY, 2 * SKY, 3 * SKY], column_names=names, dtype=float)
    assert read_map(path).source.endswith("[I_STOKES]")
    np.testing.assert_array_equal(read_map(f"{path}[q_stokes]").values, 2 * SKY)
    fits.setval(path, "POLCCONV", value="IAU", ext=1)
    with pytest.warns(RefieldWarning, match="IAU"):
        np.testing.assert_array_equal(read_map(f"{path}[1][U_STOKES]").values, -3 * SKY)
    fits.delval(path, "ORDERING", ext=1)
    with pytest.raises(InputError, match="ORDERING"):
        read_map(path)
    fits.writeto(
        tmp_path / "b.fits", healpy.reorder(SKY, r2n=True), fits.Header({"ORDERING": "NESTED"})
    )
    np.testing.assert_array_equal(read_map(tmp_path / "b.fits").values, SKY)


@pytest.mark.parametrize("nside", [2, 16])
def test_masks_at_another_nside(tmp_path, rng, nside):
    mask = (rng.random(12 * nside**2) > 0.05 * (1 + 5 * (nside == 2))).astype(float)
    healpy.write_map(tmp_path / "m.fits", mask, dtype=float)
    with pytest.warns(RefieldWarning, match=f"from nside {nside}"):
        keep = read_mask(tmp_path / "m.fits", Map(SKY, Geometry.healpix(4)))
    np.testing.assert_array_equal(keep, healpy.ud_grade(mask, 4) == 1)


def test_empty_and_wild_masks(tmp_path):
    data = read_map(image(tmp_path / "a.fits"))
    with pytest.raises(InputError, match=r"e.fits: it masks every pixel"):
        read_mask(image(tmp_path / "e.fits", 0 * IMAGE), data)
    with pytest.raises(InputError, match=r"w.fits: The mask runs from -5 to 18"):
        read_mask(image(tmp_path / "w.fits", IMAGE - 5), data)


@pytest.mark.parametrize("kind", ["taper", "hits", "hits over their peak", "smoothed", "averaged"])
def test_a_fractional_mask_keeps_its_footprint(kind, rng):
    z, fine_z = (healpy.pix2vec(n, np.arange(12 * n**2))[2] for n in (32, 128))
    footprint = z > 0.21
    hits = footprint * (1 + rng.poisson(300 * z**4))
    masks = {
        "taper": np.sin(np.pi / 2 * np.clip((z - 0.21) / 0.4, 0, 1)) ** 2,
        "hits": 1.0 * hits,
        "hits over their peak": hits / hits.max(),
        "smoothed": healpy.smoothing(1.0 * footprint, fwhm=0.2),
        "averaged": healpy.ud_grade(1.0 * (fine_z > 0.2188), 32),
    }
    sky, mask = (Map(x, Geometry.healpix(32)) for x in (z, masks[kind]))
    with pytest.warns(RefieldWarning, match="fractional"):
        np.testing.assert_array_equal(read_mask(mask, sky), footprint)


@pytest.mark.filterwarnings("ignore:.*was brought from nside")
def test_fine_holes_in_every_pixel_leave_the_sky(rng):
    fine = Map(1.0 * (rng.random(12 * 32**2) > 0.1), Geometry.healpix(32))
    with pytest.warns(RefieldWarning, match="half covered"):
        assert read_mask(fine, Map(SKY, Geometry.healpix(4))).all()


def test_flipped_axes_are_flipped_back(tmp_path):
    data = read_map(image(tmp_path / "a.fits"))
    flipped = image(tmp_path / "b.fits", IMAGE[:, ::-1], CDELT1=1 / 60)
    np.testing.assert_array_equal(read_like(flipped, data, "noise").values, IMAGE)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"values": IMAGE.T}, "Transpose"),
        ({"CRPIX1": 4.0}, "0.5 pixels"),
        ({"CDELT2": 1 / 30}, "WCS differ"),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, "frame is galactic"),
    ],
)
def test_maps_that_do_not_match_are_refused(tmp_path, changes, cause):
    data = read_map(image(tmp_path / "a.fits"))
    with pytest.raises(InputError, match=f"b.fits.*a.fits.*{cause}"):
        read_like(image(tmp_path / "b.fits", **changes), data, "noise")


def test_healpix_frames_must_match(tmp_path):
    healpy.write_map(tmp_path / "m.fits", np.ones(192), coord="C", dtype=float)
    with pytest.raises(InputError, match="equatorial, against galactic"):
        read_mask(tmp_path / "m.fits", Map(SKY, Geometry.healpix(4, "galactic")))


def test_pixel_sizes(tmp_path):
    def pixel(name, **changes):
        return np.divide(read_map(image(tmp_path / name, **changes)).geometry.pixel, ARCMIN)

    np.testing.assert_allclose(pixel("oblong", CDELT2=-1 / 30), [2, 1])
    np.testing.assert_allclose(pixel("turned", CD1_2=1 / 30, CD2_1=1 / 60), [2, 1])
    # Plate carree about the equator: at latitude 60, a step in longitude is half as long.
    carree = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL2": 0.0, "CRPIX2": 2.5 - 3600}
    np.testing.assert_allclose(pixel("carree", **carree), [1, 0.5], rtol=1e-6)
    with pytest.raises(InputError, match="perpendicular"):
        pixel("skew", PC1_2=0.3)


def test_the_wcs_survives_axes_of_length_one(tmp_path):
    path = image(tmp_path / "a.fits", IMAGE[None, None], CTYPE3="FREQ", CTYPE4="STOKES")
    ours = read_map(path).geometry.wcs
    theirs = WCS(fits.getheader(image(tmp_path / "b.fits")))
    np.testing.assert_allclose(ours.wcs_pix2world([[1, 2]], 0), theirs.wcs_pix2world([[1, 2]], 0))


def test_counts(tmp_path):
    with pytest.raises(InputError, match="3 pixels are negative"):
        read_counts(image(tmp_path / "n.fits", IMAGE - 3))
    with pytest.warns(RefieldWarning, match="12 pixels hold fractional"):
        read_counts(image(tmp_path / "f.fits", IMAGE / 2))
    counts = read_counts(image(tmp_path / "a.fits"))
    with pytest.warns(RefieldWarning, match="23 of 276 counts"):
        assert mask_unexposed(counts, 23 - IMAGE).sum() == 23
    with pytest.raises(InputError, match="no pixel is left"):
        mask_unexposed(counts, 0.0)


@given(st.sampled_from(["a.fits", "a.fits.gz", "sky.fits", "a.npy"]), st.floats(0, 0.9))
def test_truncated_files_are_refused(tmp_path_factory, name, share):
    path = tmp_path_factory.mktemp("cut") / name
    write = {"sky.fits": healpy.write_map, "a.npy": np.save}.get(name, fits.writeto)
    write(path, np.sqrt(np.arange(3072.0)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read_map(path)


def test_a_map_too_large_for_memory_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setenv("REFIELD_MEMORY_GB", "1e-7")
    with pytest.raises(InputError, match=r"needs about 3.84e-07 GB"):
        read_map(image(tmp_path / "a.fits"))
