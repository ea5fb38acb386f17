"""An ordinary table reads as a clean one does, and an ambiguous one is refused."""

import bz2
import gzip
import pickle
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.units import Unit
from hypothesis import given, settings
from hypothesis import strategies as st

from refield import InputError
from refield.io.tables.formats import is_catalogue, open_table

EXPECTED = [[0.001, 0.25, 12.0], [-3.5, 1200.0, 7.0]]
CLEAN = "k,P\n0.001,-3.5\n0.25,1200\n12,7\n"


def read(path, names=("k", "P")):
    table = open_table(path)
    return table.read([table.index(name) for name in names])


def saved(folder, content):
    path = folder / "table"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


SPELLINGS = {
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "latin-1": f"# Ångström\n{CLEAN}".encode("latin-1"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas and blanks": "k P\n0,001 -3,5\n0,25 1200\n12 7\n",
    "fortran": "k P\n1.0D-3 -3.5d0\n0.25 0.12+004\n12 7\n",
    "title with a year": "Planck 2018\n# k P\n0.001 -3.5\n0.25 1200\n12 7\n",
    "comment below the header": "k P\n# by hand\n0.001 -3.5\n0.25 1200 # odd\n12 7\n",
    "blank and commented rows": "k,P\n\n0.001,-3.5\n,\n0.25,1200\n#5,6\n12,7\n\n",
    "commented row with a name": "id k P\na 0.001 -3.5\nb 0.25 1200\n#c 5 6\nd 12 7\n",
    "header repeated": "k P\n0.001 -3.5\nk P\n0.25 1200\n12 7\n",
    "row of units": "k P\nh/Mpc Mpc^3\n----- -----\n0.001 -3.5\n0.25 1200\n12 7\n",
    "row of dashes": CLEAN.replace("P\n", "P\n-,-\n"),
    "units after a blank": "# K [h/Mpc]  p(k) (Mpc/h)^3\n0.001 -3.5\n0.25 1200\n12 7\n",
    "trailing delimiters": "k,P\n0.001,-3.5,\n0.25,1200,\n12,7,\n",
    "aligning tabs": "k\tP\n0.001\t\t-3.5\n0.25\t\t1200\n12\t\t7\n",
    "quoted names": 'name k P\n"NGC 1" 0.001 -3.5\n"NGC 2" 0.25 1200\nM31 12 7\n',
    "pandas index": ",k,P\n0,0.001,-3.5\n1,0.25,1200\n2,12,7\n",
    "sextractor": "#  1 K  a thing [h/Mpc]\n#  2 P  another\n0.001 -3.5\n0.25 1200\n12 7\n",
    "typeset minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_table(tmp_path, name):
    np.testing.assert_array_equal(read(saved(tmp_path, SPELLINGS[name])), EXPECTED)


@settings(max_examples=150)
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=6),
    style=st.sampled_from(
        [(",", "."), ("\t", "."), ("  ", "."), (";", "."), (";", ","), ("|", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Table 3", "# mesuré, 2 fois", "Run 12; seed 5, by hand"]),
    mark=st.sampled_from(["", "#", "# "]),
    named=st.booleans(),
    case=st.sampled_from([str.lower, str.upper]),
)
def test_any_numbers_survive_any_dialect(
    tmp_path_factory, rows, style, encoding, ending, title, mark, named, case
):
    delimiter, decimal = style
    lines = [title, mark + delimiter.join(["id"] * named + [case("k"), case("P")])]
    for n, row in enumerate(rows):
        cells = [f"{value:.17e}".replace(".", decimal) for value in row]
        lines.append(delimiter.join([f"J{n}+5é"] * named + cells))
    path = saved(tmp_path_factory.mktemp("any"), ending.join(lines).encode(encoding))
    np.testing.assert_array_equal(np.transpose(read(path)), rows)


@settings(max_examples=150)
@given(st.text('01.,;-e \t\n#"|ab\0:', max_size=40) | st.binary(max_size=40))
def test_rubbish_is_read_or_refused_but_never_crashes(tmp_path_factory, content):
    path = saved(tmp_path_factory.mktemp("rubbish"), content)
    try:
        table = open_table(path)
        columns = table.read(range(len(table.names)))
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert len({len(column) for column in columns}) == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("k P\n1 2\n3\n5 6\n", "line 3 has 1 cells"),
        ("k P\n1 2\n3 4 9\n5 6\n7 8\n", "line 3 has 3 cells"),
        ("id k P\nLarge Magellanic Cloud 1 2\na 3 4\nb 5 6\n", "line 2 has 5 cells"),
        ("k,P\nabc,2\n3,4\n5,6\n", "line 2 has 'abc'"),
        ("k;P\n1;1,234\n2;5,678\n", "'1,234'"),
        ("k;P\n0,5;1.234\n0,6;5,5\n", "'1.234'"),
        ("k,P\n", "no rows"),
        ("", "empty"),
        (gzip.compress(CLEAN.encode() * 50, mtime=0)[:-12], "cut short"),
        (pickle.dumps([1.0]), "pickle"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, content), ("1", "2"))


def test_blank_cells_are_nan_even_in_the_first_row(tmp_path):
    path = saved(tmp_path, "id,k,P\na,,\nb,1,n/a\nc,2,3\nd,4,5\n")
    np.testing.assert_array_equal(read(path), [[np.nan, 1, 2, 4], [np.nan, np.nan, 3, 5]])


@pytest.mark.parametrize("name", ["t.fits", "t.fits.gz", "t.ecsv", "t.npy", "t.npz", "ascii.fits"])
def test_typed_formats(tmp_path, name):
    table = Table({"id": ["a b", "c", "d"], "k": EXPECTED[0] / Unit("Mpc"), "P": EXPECTED[1]})
    path = tmp_path / name
    if name == "ascii.fits":
        fits.TableHDU.from_columns(
            [fits.Column(n, "D25.17", array=table[n]) for n in "kP"]
        ).writeto(path)
    elif ".np" in name:
        (np.save if name == "t.npy" else np.savez)(path, table.as_array())
    else:
        table.write(path)
        assert open_table(path).units[1] in ("Mpc-1", "1 / Mpc")
    np.testing.assert_array_equal(read(path), EXPECTED)
    assert is_catalogue(path)


def test_fits_nulls_scales_and_vectors(tmp_path):
    table = Table({"k": MaskedColumn([1, 2, 3], mask=[0, 1, 0]), "P": np.uint16([1, 40000, 3])})
    table.write(tmp_path / "t.fits")
    np.testing.assert_array_equal(read(tmp_path / "t.fits"), [[1, np.nan, 3], [1, 40000, 3]])
    Table({"k": [EXPECTED[0]], "P": [EXPECTED[1]]}).write(tmp_path / "idl.fits")
    np.testing.assert_array_equal(read(tmp_path / "idl.fits"), EXPECTED)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").mkdir, ()

    np.save(tmp_path / "t.npy", np.array([Trap(), Trap()]))
    np.savez(tmp_path / "t.npz", np.array([Trap(), Trap()]))
    for name in ("t.npy", "t.npz"):
        with pytest.raises(InputError, match="Python objects"):
            open_table(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", ["wide.csv", "wide.fits.gz"])
def test_memory_follows_the_columns_used(tmp_path, monkeypatch, name):
    monkeypatch.setattr("refield.io.tables.text._BLOCK_CHARACTERS", 50_000)
    monkeypatch.setattr("refield.io.tables.binary._BLOCK_BYTES", 50_000)
    rows, names = 20_000, ["k", "P", *(f"c{n}" for n in range(48))]
    path = tmp_path / name
    if name == "wide.csv":
        path.write_text(",".join(names) + "\n" + (",".join(["1.5"] * 50) + "\n") * rows)
    else:
        Table(np.full((rows, 50), 1.5), names=names).write(path)
    table = open_table(path)
    tracemalloc.start()
    columns = table.read([0, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.sum(columns) == 3 * rows
    assert peak < 0.2 * rows * 50 * 8
