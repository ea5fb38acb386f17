"""Files that other libraries wrote give the numbers that were put in."""

import gc
import gzip
import re
import struct
import sys

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units as u
from astropy.coordinates import FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.io import ascii, fits, votable
from astropy.table import MaskedColumn, Table
from pyarrow import parquet

import refield as rf
from command_line import refield
from refield.io import read_catalogue, read_map, read_mask
from refield.io.covariances import read_covariance
from refield.io.energy_cubes import read_cube
from refield.io.snapshots import read_density_field
from refield.io.tables import described, particles

NAMES = ["!flagged", "%7", "NGC 1", "\\alpha Cen", "NGC 2", "//x"]
RA, DEC = np.linspace(30, 300, 6), np.linspace(-50.5, 49.5, 6)
WRITERS = {
    "ecsv": {"format": "ascii.ecsv"},
    "ecsv with masks": {"format": "ascii.ecsv", "serialize_method": "data_mask"},
    "fits": {"format": "fits"},
    "votable": {"format": "votable"},
    "binary votable": {"format": "votable", "tabledata_format": "binary2"},
    "mrt": {"format": "ascii.mrt"},
    "ipac": {"format": "ascii.ipac"},
    "hdf5": {"format": "hdf5", "path": "survey/objects", "serialize_meta": True},
    "parquet": {"format": "parquet"},
}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_names_units_and_nulls_survive_every_format(kind, compressed, tmp_path, monkeypatch):
    monkeypatch.setattr(described, "_BLOCK_CHARACTERS", 60)
    speeds = MaskedColumn([1, 2, 3, 4, 5, 6], mask=np.arange(6) == 2, unit="m/s") * 1_000_000
    table = Table({"name": NAMES, "ra": RA * u.deg, "dec": (DEC * u.deg).to("arcmin")})
    table["cz"] = speeds
    table.write(path := tmp_path / "table", **WRITERS[kind])
    if compressed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.warns(rf.RefieldWarning, match="dropped 1 of 6"):
        read = read_catalogue(path, "ra dec cz")
    np.testing.assert_allclose(read["cz"], [1000, 2000, 4000, 5000, 6000])
    np.testing.assert_allclose([read["ra"], read["dec"]], np.delete([RA, DEC], 2, 1), atol=1e-6)


@pytest.mark.parametrize("kind", ["ecsv", "fits", "votable", "hdf5", "parquet"])
def test_a_vector_column_gives_x_y_and_z(kind, tmp_path, rng):
    points = rng.uniform(0, 100, (7, 3))
    Table({"Position": points, "w": np.arange(7.0)}).write(tmp_path / "t", **WRITERS[kind])
    read = read_catalogue(tmp_path / "t", "x y z weight", columns="weight=2")
    np.testing.assert_allclose([read[axis] for axis in "xyz"], points.T)
    assert list(read["weight"]) == list(range(7))


@pytest.mark.parametrize("kind", ["votable", "binary votable", "hdf5", "parquet", "mrt"])
def test_a_cut_file_is_refused(kind, tmp_path):
    Table({"ra": RA, "dec": DEC}).write(path := tmp_path / "table", **WRITERS[kind])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(rf.InputError, match=re.escape(str(path))):
        read_catalogue(path, "ra dec")


def test_groups_of_hdf5_and_the_parquet_of_pandas_and_arrow(tmp_path, rng):
    points = rng.uniform(0, 100, (6, 3))
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["haloes/Pos"], file["sky/ra"], file["sky/dec"] = 1000 * points, RA, DEC
        file["haloes/Pos"].attrs["units"], file["haloes/Mass"] = "kpc/h", np.ones(6)
        file["map"] = image = rng.random((5, 6))
    np.testing.assert_allclose(
        read_catalogue(f"{tmp_path}/t.h5[haloes]", "x y z")["y"], points[:, 1]
    )
    assert list(read_catalogue(f"{tmp_path}/t.h5[sky]", "ra dec")["ra"]) == list(RA)
    assert np.array_equal(read_map(f"{tmp_path}/t.h5[map]").values, image)
    with pytest.raises(rf.InputError, match="Did you mean 'haloes'"):
        read_catalogue(f"{tmp_path}/t.h5[halos]", "x y z")

    pd.DataFrame({"ra": RA, "dec": pd.array([1, None, 3, 4, 5, 6], "Int32")}).to_parquet(
        tmp_path / "pandas"
    )
    lists = [None, *points[1:].tolist()]
    parquet.write_table(pa.table({"pos": lists}), tmp_path / "arrow", row_group_size=2)
    with pytest.warns(rf.RefieldWarning, match="dropped 1"):
        assert list(read_catalogue(tmp_path / "pandas", "ra dec")["dec"]) == [1, 3, 4, 5, 6]
    with pytest.warns(rf.RefieldWarning, match="dropped 1"):
        assert list(read_catalogue(tmp_path / "arrow", "x y z")["z"]) == list(points[1:, 2])


RULE = "-" * 80 + "\n"
BYTES = f"""Byte-by-byte Description of file: table*.dat
{RULE}   Bytes Format Units   Label     Explanations
{RULE}   1-  2  I2    h       RAh       Right ascension (%s)
   4-  5  I2    min     RAm       Right ascension
   7- 10  F4.1  s       RAs       Right ascension
      12  A1    ---     DE-       Sign
  13- 14  I2    deg     DEd       Declination
  16- 17  I2    arcmin  DEm       Declination
  19- 20  I2    arcsec  DEs       ? Declination
  22- 26  I5    km/s    cz        ?=99999 Velocity
{RULE}"""
ROWS = "01 30 36.0 -00 30 36  1200\n12 00 00.0 +10 15     3400\n13 00 00.0 +11 00 00 99999\n"


@pytest.mark.parametrize("equinox", ["J2000", "B1950"])
@pytest.mark.parametrize("apart", [False, True])
def test_cds_positions_in_parts_with_the_description_above_or_beside(apart, equinox, tmp_path):
    description = BYTES % equinox
    (tmp_path / "table1.dat").write_text(ROWS if apart else f"Title: A\n{description}{ROWS}")
    if apart:
        (tmp_path / "ReadMe").write_text(f"J/A/1 A title\n{RULE}\n{description}\n(End)\n")
    with pytest.warns(rf.RefieldWarning, match="dropped 1 of 3"):
        read = read_catalogue(tmp_path / "table1.dat", "ra dec cz")
    right = SkyCoord(
        [22.65, 180], [-0.51, 10.25], unit="deg", frame="fk4" if "B" in equinox else "icrs"
    )
    assert read.sky().separation(right.icrs).arcsec.max() < 0.01


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
def test_names_that_start_like_comments_are_rows(delimiter, tmp_path):
    rows = [["name", "ra", "dec"], *zip([x.replace(" ", "_") for x in NAMES], RA, DEC, strict=True)]
    text = "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
    (tmp_path / "t").write_text(text + "% seen on 3 nights\n# the end\n")
    assert list(read_catalogue(tmp_path / "t", "ra dec")["ra"]) == list(RA)


def test_such_a_row_is_not_lost_when_it_is_damaged(tmp_path):
    (tmp_path / "t").write_text("name,ra,dec\n!a,100,(5)\nb,101,3\nc,102,4\n")
    with pytest.raises(rf.InputError, match="line 2"):
        read_catalogue(tmp_path / "t", "ra dec")


def test_a_row_that_is_commented_out_stays_out(tmp_path):
    (tmp_path / "numbers").write_text("ra dec\n100 2\n%101 3\n102 4\n")
    assert list(read_catalogue(tmp_path / "numbers", "ra dec")["dec"]) == [2, 4]
    (tmp_path / "names").write_text("% name ra dec\nA 100 2\n%B 101 3\n#C 101 3\n!D 102 4\n")
    with pytest.warns(rf.RefieldWarning, match="1 lines that look like rows"):
        assert list(read_catalogue(tmp_path / "names", "ra dec")["dec"]) == [2, 4]


def test_nulls_and_blanks_of_an_ascii_table(tmp_path):
    columns = [
        fits.Column("x", "I6", null="-32768", array=[1, -32768, 3, 4, 5]),
        fits.Column("y", "F8.2", null="77.00", array=[1, 2, 77, 4, 5]),
        fits.Column("z", "I4", array=[1, 2, 3, 8888, 5]),
    ]
    hdu = fits.TableHDU.from_columns(columns)
    hdu.writeto(path := tmp_path / "t.fits")
    path.write_bytes(path.read_bytes().replace(b"8888", b"    "))
    fits.setval(path, "TSCAL3", value=0.5, ext=1)
    with pytest.warns(rf.RefieldWarning, match="dropped 3 of 5"):
        assert list(read_catalogue(path, "x y z")["z"]) == [0.5, 2.5]


@pytest.mark.parametrize("logical", [False, True])
def test_nulls_of_scaled_columns(logical, tmp_path):
    stored = np.arange(12, dtype="i2")
    columns = [fits.Column(name, "I", null=5, array=stored) for name in "xyz"]
    hdu = fits.BinTableHDU.from_columns([*columns, fits.Column("w", "L", array=stored > -1)])
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=1, TSCAL1=0.5, TZERO1=1.0)
    hdu.writeto(path := tmp_path / "t.fits")
    right = np.where(stored == 5, np.nan, 1 + stored / 2)
    np.testing.assert_array_equal(read_map(path).values, right)
    with pytest.warns(rf.RefieldWarning, match="dropped 1 of 12"):
        read = read_catalogue(path, "x y z" + " weight" * logical)
    np.testing.assert_array_equal(read["x"], np.delete(right, 5))


@pytest.mark.parametrize(
    ("kind", "zero", "scale"), [("u1", -128, 1), ("i2", 32768, 1), ("i2", 3, 0.5), ("i4", 0, 1)]
)
@pytest.mark.parametrize("blank", [0, 5])
def test_blank_pixels_of_any_integer_image(kind, zero, scale, blank, tmp_path):
    stored = np.arange(12, dtype=kind).reshape(3, 4)
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BZERO=zero, BSCALE=scale, BLANK=blank)
    hdu.writeto(tmp_path / "m.fits")
    right = np.where(stored == blank, np.nan, zero + scale * stored.astype(float))
    np.testing.assert_array_equal(read_map(tmp_path / "m.fits").values, right)


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"RADESYS": "FK4"}, "fk4"),
        ({"EQUINOX": 1950.0}, "fk4"),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, FK5(equinox="J1975")),
        ({"RADESYS": "ICRS", "EQUINOX": 1950.0}, "icrs"),
        ({"EPOCH": 2016.0}, "icrs"),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["fits", "ecsv", "hdf5", "parquet"])
def test_catalogues_are_brought_from_their_frame_to_icrs(kind, cards, frame, tmp_path):
    Table({"RA": RA, "DEC": DEC}, meta=cards).write(tmp_path / "t", **WRITERS[kind])
    right = SkyCoord(RA, DEC, unit="deg", frame=frame)
    assert read_catalogue(tmp_path / "t", "ra dec").sky().separation(right.icrs).arcsec.max() < 0.01


def test_headings_and_coordinate_objects_state_frames_too(tmp_path):
    old = SkyCoord(RA, DEC, unit="deg", frame="fk4")
    Table({"place": old}).write(tmp_path / "t.ecsv")
    named = Table({"RAJ2000": old.icrs.ra, "DEJ2000": old.icrs.dec}, meta={"EQUINOX": 1950})
    for table in (
        tmp_path / "t.ecsv",
        Table({"place": old}),
        {"RAB1950": RA, "DEB1950": DEC},
        named,
    ):
        assert read_catalogue(table, "ra dec").sky().separation(old.icrs).arcsec.max() < 0.2
    with pytest.raises(rf.InputError, match="GAPPT"):
        read_catalogue(Table({"ra": RA, "dec": DEC}, meta={"RADESYS": "GAPPT"}), "ra dec")


@pytest.mark.parametrize("kind", ["fits", "ecsv", "hdf5", "parquet"])
def test_each_stored_coordinate_object_keeps_its_own_frame(kind, tmp_path):
    sky = SkyCoord(RA, DEC, unit="deg")
    ecliptic = sky.transform_to(BarycentricMeanEcliptic(equinox="J1975"))
    table = Table({"old": sky.fk4, "new": sky, "ecl": ecliptic, "gal": sky.galactic})
    table.write(tmp_path / "t", **WRITERS[kind])
    for roles, columns in (
        ("ra dec", "ra=old.ra,dec=old.dec"),
        ("ra dec", "ra=new.ra,dec=new.dec"),
        ("ra dec", "ra=gal.l,dec=gal.b"),
        ("l b", "l=gal.l,b=gal.b"),
        ("l b", "l=ecl.lon,b=ecl.lat"),
    ):
        read = read_catalogue(tmp_path / "t", roles, columns=columns)
        assert read.sky().separation(sky).arcsec.max() < 0.01, columns


def test_each_column_of_a_votable_has_the_frame_that_it_refers_to(tmp_path):
    sky = SkyCoord(RA, DEC, unit="deg")
    frames = {"ICRS": sky, "eq_FK4": sky.fk4, "ecl_FK5": sky.barycentricmeanecliptic}
    systems = "".join(f'<COOSYS ID="{name}" system="{name}"/>' for name in frames)
    fields = "".join(
        f'<FIELD name="{axis}{n}" datatype="double" ref="{name}"/>'
        for n, name in enumerate(frames)
        for axis in ("ra", "de")
    )
    angles = [x.deg for each in frames.values() for x in (each.spherical.lon, each.spherical.lat)]
    rows = "".join(f"<TR><TD>{'</TD><TD>'.join(map(str, x))}</TD></TR>" for x in np.array(angles).T)
    (tmp_path / "t").write_text(
        f'<?xml version="1.0"?>\n<VOTABLE version="1.3"><RESOURCE>{systems}<TABLE nrows="6">'
        f"{fields}<DATA><TABLEDATA>{rows}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    for n in range(3):
        read = read_catalogue(tmp_path / "t", "ra dec", columns=f"ra=ra{n},dec=de{n}")
        assert read.sky().separation(sky).arcsec.max() < 0.01


def test_each_column_of_a_fits_table_has_its_own_frame(tmp_path):
    sky = SkyCoord(RA, DEC, unit="deg")
    columns = {"A": sky.fk4.ra.deg, "D": sky.fk4.dec.deg, "RA": RA, "DEC": DEC}
    Table(columns, meta={"RADE1": "FK4", "RADE3": "ICRS"}).write(tmp_path / "t.fits")
    for names in (None, "ra=A,dec=D"):
        read = read_catalogue(tmp_path / "t.fits", "ra dec", columns=names)
        assert read.sky().separation(sky).arcsec.max() < 0.01


def test_a_null_in_a_categorical_column_is_missing(tmp_path):
    pd.DataFrame({"bin": pd.Categorical(["1", None, "2"])}).to_parquet(tmp_path / "t")
    with pytest.warns(rf.RefieldWarning, match="dropped 1 of 3"):
        assert read_catalogue(tmp_path / "t", "bin")["bin"].tolist() == [1, 2]


def test_fill_values_and_packed_integers_of_hdf5(tmp_path):
    with h5py.File(tmp_path / "t", "w") as file:
        file["x"], file["cz"] = [1.0, 2, 3], np.array([100, -32768, 200], "i2")
        file["x"].attrs.update(scale_factor=0.5, unit="cMpc/h")  # That of the universe.
        file["cz"].attrs.update(_FillValue=np.int16(-32768), scale_factor=10.0, add_offset=5.0)
    np.testing.assert_array_equal(read_map(f"{tmp_path}/t[cz]").values, [1005, np.nan, 2005])
    with pytest.warns(rf.RefieldWarning, match="dropped 1 of 3"):
        read = read_catalogue(tmp_path / "t", "x cz")
    assert (read["x"].tolist(), read["cz"].tolist()) == ([1, 3], [1005, 2005])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1.5,-0.25\r\n-0.25,2\r\n", "utf-16"),
        ("1,5;-0,25\n-0,25;2\n", "utf-8"),
        ("1,5\t-0,25\n-0,25\t2\n", "utf-8"),
        ("15e-1, -25e-2\n-25e-2, 2\n", "utf-8"),
        ('"1.5","\u22120.25"\n"-0.25","2"\n', "utf-8-sig"),
        ("# 2 rows\n1.5D0 -2.5D-1\n-2.5d-1 2.D+0\n", "utf-8"),
    ],
)
def test_a_matrix_in_text_however_it_is_spelt(text, encoding, tmp_path):
    (path := tmp_path / "t").write_bytes(text.encode(encoding))
    for matrix in (read_covariance(path, 2), read_cube(path, "psf").values[0]):
        assert matrix.tolist() == [[1.5, -0.25], [-0.25, 2]]


def test_the_rows_of_a_votable_are_parsed_once(tmp_path, rng, monkeypatch):
    columns = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(0, 0.3, (4, 500)), strict=True))
    magnitudes = {"m": np.full(500, 22.0)}  # These make the reader choose its columns anew.
    Table(columns | magnitudes).write(tmp_path / "t", format="votable")
    parse, rows = votable.parse, []

    def counting(*arguments, **options):
        document = parse(*arguments, **options)
        rows.append(len(document.get_first_table().array))
        return document

    monkeypatch.setattr(votable, "parse", counting)
    rf.observations.SkyFields.from_files(fields={"shear": str(tmp_path / "t")}, nside=8)
    assert sum(rows) == 500


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_votable_cannot_point_to_rows_elsewhere(encoding, tmp_path):
    (tmp_path / "rows").write_bytes(struct.pack(">4d", 10, 20, 30, 40))
    fields = '<FIELD name="ra" datatype="double"/><FIELD name="dec" datatype="double"/>'
    stream = f'<BINARY><STREAM href="{(tmp_path / "rows").as_uri()}"/></BINARY>'
    table = f"<RESOURCE><TABLE>{fields}<DATA>{stream}</DATA></TABLE></RESOURCE>"
    text = f'<?xml version="1.0" encoding="{encoding}"?><VOTABLE version="1.3">{table}</VOTABLE>'
    (tmp_path / "t").write_text(text, encoding)
    with pytest.raises(rf.InputError, match="another address"):
        read_catalogue(tmp_path / "t", "ra dec")


def test_ecsv_is_parsed_once_in_blocks_and_unused_columns_are_not_held(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(described, "_BLOCK_CHARACTERS", 40_000)
    names = ["ra", "dec", *(f"other{n}" for n in range(18))]
    Table(rng.uniform(30, 60, (1200, 20)), names=names).write(path := tmp_path / "t.ecsv")
    read, rows, held = ascii.read, [], []

    def counting(*arguments, **options):
        held.append(sys.getallocatedblocks())
        rows.append(len(table := read(*arguments, **options)))
        return table

    monkeypatch.setattr(ascii, "read", counting)
    gc.disable()  # With large blocks, Python seldom collects of its own accord.
    try:
        read_catalogue(path, "ra dec")
    finally:
        gc.enable()
    assert sum(rows) == 1 + 1200  # The first row also shows the columns.
    assert max(rows) < 120
    assert held[-1] - held[3] < 20 * max(rows)


def test_a_mask_is_matched_to_a_map_on_the_sky_and_not_by_its_numbers(tmp_path):
    def write(name, centre, **cards):
        geometry = rf.io.Geometry.sky((8, 8), np.radians(0.01), centre=centre)
        fits.writeto(tmp_path / name, np.ones((8, 8)), geometry.cards + fits.Header(cards))
        return tmp_path / name

    sky, same = read_map(write("sky", (150, 30))), SkyCoord(150, 30, unit="deg").fk4
    with pytest.raises(rf.InputError, match="WCS differ by up to 6"):
        read_mask(write("numbers", (150, 30), RADESYS="FK4"), sky)
    assert read_mask(write("place", (same.ra.deg, same.dec.deg), EQUINOX=1950.0), sky).all()


def test_the_boxes_of_a_list_must_share_their_origin(tmp_path, rng):
    def read(corner):
        for name, at in (("a", 0.0), ("b", corner)):
            cards = rf.io.Geometry.box((8, 8), (2.0, 2.0), corner=at).cards
            fits.writeto(tmp_path / name, rng.normal(size=(8, 8)), cards, overwrite=True)
        fields = {name: str(tmp_path / name) for name in "ab"}
        return rf.observations.SkyFields.from_files(fields=fields, noise=1)

    assert read(0.0).fields == {"a": 0, "b": 0}
    with pytest.raises(rf.InputError, match="does not lie on the pixels"):
        read(4.0)


def test_the_flat_maps_of_a_list_must_share_their_pixels(tmp_path, rng):
    def read(**changes):
        for name, options in (("a", {}), ("b", changes)):
            geometry = rf.io.Geometry.sky((8, 8), np.radians(0.01), **options)
            fits.writeto(tmp_path / name, rng.normal(size=(8, 8)), geometry.cards, overwrite=True)
        fields = {name: str(tmp_path / name) for name in "ab"}
        return rf.observations.SkyFields.from_files(fields=fields, noise=1)

    assert read(centre=(0.0002, 0)).fields == {"a": 0, "b": 0}
    for changes in ({"centre": (0.0007, 0)}, {"longitude_grows": True}):
        with pytest.raises(rf.InputError, match="does not lie on the pixels"):
            read(**changes)


def write_snapshot(folder, code, points):
    """Three files, of which the second has no dark matter. `points` are in a box of 50 Mpc/h."""
    per_length = {"swift": 1 / 0.7, "gadget4": 1.0}.get(code, 1000.0)
    for n, part in enumerate(np.split(points * per_length, [40, 40])):
        own, total = [2, len(part), 0, 0, 0, 0], [6, len(points), 0, 0, 0, 0]
        if code == "binary":
            header = struct.pack("<6i72x6i4xid", *own, *total, 3, 50 * per_length).ljust(256, b"\0")
            blocks = header, np.vstack([np.ones((2, 3)), part]).tobytes()
            sized = (struct.pack("<i", len(x)) + x + struct.pack("<i", len(x)) for x in blocks)
            (folder / f"snap.{n}").write_bytes(b"".join(sized))
            continue
        with h5py.File(folder / f"snap.{n}.hdf5", "w") as file:
            header = file.create_group("Header").attrs
            header.update(NumPart_Total=total, NumFilesPerSnapshot=3, BoxSize=50 * per_length)
            file["PartType0/Coordinates"] = np.ones((2, 3))
            if len(part):
                file["PartType1/Coordinates"] = part
            if code == "swift":
                header.update(BoxSize=[50 * per_length] * 3, NumFilesPerSnapshot=[3])
                file.create_group("Units").attrs["Unit length in cgs (U_L)"] = [3.08567758e24]
                file.create_group("Cosmology").attrs["h"] = [0.7]
            else:
                place = header if code == "arepo" else file.create_group("Parameters").attrs
                place.update(UnitLength_in_cm=3.085678e24 / per_length, HubbleParam=0.7)
    return folder / ("snap.1" if code == "binary" else "snap.1.hdf5")


@pytest.mark.parametrize("code", ["gadget4", "arepo", "swift", "binary"])
def test_any_file_of_a_snapshot_gives_all_its_dark_matter(code, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(particles, "_BLOCK_PARTICLES", 16)
    points = rng.uniform(0, 50, (100, 3))
    path = write_snapshot(tmp_path, code, points)
    counts = np.histogramdd(points[:, ::-1], 2, [(0, 50)] * 3)[0]
    np.testing.assert_allclose(
        read_density_field(path, rf.Grid((2, 2, 2), 50.0)), counts / 12.5 - 1
    )
    words = ["--box", 50, "--grid", 2, "--method", "inverse-weighting", "--no-plot"]
    said = refield("density", path, *words, "--out", tmp_path / "d.fits")
    assert "states no unit" not in said.err  # Where the file has none, --box settles it.
    assert np.array_equal(rf.io.read_result(tmp_path / "d.fits")["COUNTS"], counts)

    path.with_name(path.name.replace("1", "2")).unlink()
    with pytest.raises(rf.InputError, match=r"snap\.2.* is missing"):
        read_catalogue(path, "x y z")


def test_a_virtual_dataset_without_its_files_is_not_read_as_zeros(tmp_path):
    layout = h5py.VirtualLayout((6, 3), float)
    layout[:] = h5py.VirtualSource("lost.hdf5", "x", (6, 3))
    with h5py.File(tmp_path / "snap.hdf5", "w") as file:
        file.create_group("Header").attrs.update(BoxSize=50.0, UnitLength_in_cm=3.085678e24)
        file.create_virtual_dataset("PartType1/Coordinates", layout)
    with pytest.raises(rf.InputError, match=r"lost\.hdf5"):
        read_catalogue(tmp_path / "snap.hdf5", "x y z")
