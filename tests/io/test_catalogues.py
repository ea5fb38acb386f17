import numpy as np
import pytest
from astropy.coordinates import Angle
from hypothesis import given
from hypothesis import strategies as st

from refield import InputError, RefieldWarning
from refield.io import read_catalogue
from refield.io.tables.cells import parse_sexagesimal

SKY = ("ra dec | l b", "redshift | cz")
DENSITY = "x y z | ra dec redshift | ra dec cz | l b redshift | l b cz"


@pytest.fixture
def read(tmp_path):
    def read(text, *needs, **options):
        (tmp_path / "catalogue").write_text(text, encoding="utf-8")
        return read_catalogue(tmp_path / "catalogue", *(needs or SKY), **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "RAJ2000,DEJ2000,czHelio\n187.5,-0.5,1200\n",
        "# CZ[m/s] Dec(deg) RA[h]\n1.2e6 -0.5 12.5\n",
        f"ra[rad] dec[arcmin] cz\n{np.radians(187.5)} -30 1200\n",
        "name ra dec cz\nM87 12:30:00 -00:30:00 1200\n",
        "ra,dec,cz\n12h30m00.0s,-0d30m00s,1200\n",
        "ra;dec;cz\n12 30 00,0;-00 30 00,0;1200\n",
        "# name RA Dec cz\nM87 12 30 00.0 -00 30 00 1200\n",
    ],
)
def test_positions_and_units(read, text):
    catalogue = read(text)
    np.testing.assert_allclose(
        [catalogue[role][0] for role in ("ra", "dec", "cz")], [187.5, -0.5, 1200]
    )


@given(st.floats(-89.9, 89.9), st.sampled_from([":", " ", "dms"]))
def test_sexagesimal_agrees_with_astropy(degrees, separator):
    text = Angle(degrees, "deg").to_string(sep=separator, precision=5)
    assert parse_sexagesimal(text, hours=False) == pytest.approx(degrees, abs=1e-8)


def test_dropped_rows_are_counted(read):
    text = "ra,dec,z,note\n1,2,0.1,-999\n3,4,-999,a\n5,,0.3,b\n7,8,-1,c\n9,10,0.5,\n"
    with pytest.warns(RefieldWarning, match=r"dropped 3 of 5 rows.*1 in dec, 2 in z"):
        catalogue = read(text)
    assert catalogue.dropped == 3
    assert catalogue["redshift"].tolist() == [0.1, 0.5]


def test_a_true_velocity_of_minus_999_is_kept_but_a_pile_of_them_is_not(read):
    text = "id,vpec\n" + "".join(f"a,{v}\n" for v in range(-1200, 1200))
    assert read(text, "velocity").dropped == 0
    with pytest.warns(RefieldWarning, match="dropped 21 of"):
        read(text + "a,-999\n" * 20, "velocity")


def test_z_is_a_position_or_a_redshift(read):
    assert "redshift" in read("ra dec z\n1 2 0.1\n", DENSITY)
    assert read("x[kpc/h] y z[Mpc]\n1000 2 4\n", DENSITY, h=0.5).columns == {"x": 1, "y": 2, "z": 2}
    both = "x y ra dec z\n1 2 3 4 0.1\n"
    with pytest.raises(InputError, match="a position or a redshift"):
        read(both, DENSITY)
    assert "ra" in read(both, DENSITY, columns="redshift=z")


def test_columns_by_name_and_number(read):
    catalogue = read("ra dec A B cz\n1 2 30 40 500\n", columns="l=a, b=4")
    assert catalogue.columns == {"l": 30, "b": 40, "cz": 500}
    assert catalogue.sky().frame.name == "galactic"


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        ("ra dec mag\n1 2 3\n", None, "--columns redshift=NAME"),
        ("1 2 3\n", None, "ra=NUMBER"),
        ("ra dec zspec zphot\n1 2 0.1 0.2\n", None, "zspec or zphot"),
        ("ra dec z z\n1 2 0.1 0.2\n", None, "redshift=3"),
        ("ra dec z\n1 120 0.1\n", None, "-90 to 90"),
        ("ra dec z\n1 2 4500\n", None, "its role is cz"),
        ("ra dec cz[Mpc]\n1 2 45\n", None, "must be a speed"),
        ("ra dec z\n1 2 -999\n", None, "no complete row"),
        ("ra dec z\n1 2 0.1\n", "dek=dec", "Did you mean 'dec'"),
        ("ra dec z\n1 2 0.1\n", "dec=dek", "Did you mean 'dec'"),
        ("ra dec z\n1 2 0.1\n", "dec", "each role once"),
        ("12 30 49.4 12 23 28 0.1\n" * 12, "ra=1,dec=4,redshift=7", "sexagesimal"),
    ],
)
def test_unclear_catalogues_are_refused(read, text, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(text, columns=columns)


@pytest.mark.parametrize(("ra", "dec", "unit"), [(24, 90, "hours"), (6.28, 1.5, "radians")])
def test_unlabelled_hours_and_radians_draw_a_warning(read, rng, ra, dec, unit):
    rows = "".join(f"{rng.uniform(0, ra)} {rng.uniform(-dec, dec)} 0.1\n" for _ in range(50))
    with pytest.warns(RefieldWarning, match=unit):
        read("ra dec z\n" + rows)


def test_real_catalogues_read_as_they_are(real_data):
    galaxies = read_catalogue(real_data / "2mrs/2MRS_group_member_catalog.dat", DENSITY)
    assert galaxies.size == 44572
    assert [galaxies[role][0] for role in ("l", "b", "cz")] == [140.1717, -5.8576, 4735]
    groups = read_catalogue(real_data / "cosmicflows3/CF3_group_catalog.dat", *SKY, "mu mu_error")
    assert groups.size == 11500
    assert [column[0] for column in groups.columns.values()] == [
        108.4115,
        -37.9761,
        4354,
        33.52,
        0.4,
    ]
