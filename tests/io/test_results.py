import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from refield import InputError
from refield.io import Geometry, read_catalogue, read_map, read_result, write_maps
from refield.io.results import write_table

GEOMETRIES = [
    Geometry((5,)),
    Geometry.sky((4, 6), 1e-3, centre=(10, -30), frame="galactic"),
    Geometry.box((3, 4, 5), (1, 2, 3), corner=-6),
    Geometry.healpix(2, "ecliptic"),
]


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=str)
@pytest.mark.parametrize("count", [1, 3])
def test_maps_load_back(tmp_path, rng, geometry, count):
    maps = {"MEAN": rng.random(geometry.shape), "SAMPLES": rng.random((count, *geometry.shape))}
    header = {"SEED": 7, "OPTIONS": "é" + "x" * 200, "A_LONG_KEY": np.nan}
    path = tmp_path / "r.fits"
    write_maps(path, maps, geometry, units="uK", tables={"BULK": {"v": [1.5, 2]}}, header=header)
    result = read_result(path)
    np.testing.assert_equal(result.maps, maps)
    assert result["BULK"]["v"].tolist() == [1.5, 2]
    assert result.header["SEED"] == 7 and result.header["OPTIONS"].endswith("x" * 200)
    assert result.units == {"MEAN": "uK", "SAMPLES": "uK"}
    for found in (result.geometry, read_map(f"{path}[MEAN]").geometry):
        assert (found.shape, found.nside, found.frame) == (
            geometry.shape,
            geometry.nside,
            geometry.frame,
        )
        assert found.pixel == pytest.approx(geometry.pixel)


@pytest.mark.parametrize("count", [2, 1000])
def test_healpy_opens_healpix_results(tmp_path, rng, count):
    maps = {"MEAN": rng.random(12), "STD": rng.random(12), "SAMPLES": rng.random((count, 12))}
    write_maps(tmp_path / "r.fits", maps, Geometry.healpix(1))
    columns = healpy.read_map(tmp_path / "r.fits", field=None)
    np.testing.assert_array_equal(columns[:2], [maps["MEAN"], maps["STD"]])
    np.testing.assert_array_equal(read_result(tmp_path / "r.fits")["SAMPLES"], maps["SAMPLES"])


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_astropy_finds_the_centres_of_a_box(tmp_path):
    write_maps(tmp_path / "r.fits", {"DELTA": np.zeros((3, 4, 5))}, GEOMETRIES[2])
    wcs = WCS(fits.getheader(tmp_path / "r.fits", "DELTA"))
    np.testing.assert_allclose(wcs.wcs_pix2world([[0, 0, 1]], 0), [[-4.5, -5, -4.5]])


@pytest.mark.parametrize("name", ["t.ecsv", "t.fits", "t.csv"])
def test_tables_load_back(tmp_path, name):
    columns = {"x": [1.25, 2], "cz": [3000, 0.1]}
    write_table(tmp_path / name, columns, units={"x": "kpc/h", "cz": "km/s"}, header={"SEED": 3})
    catalogue = read_catalogue(tmp_path / name, "x cz")
    np.testing.assert_allclose([1000 * catalogue["x"], catalogue["cz"]], list(columns.values()))
    if name != "t.csv":
        result = read_result(tmp_path / name)
        assert result["x"].tolist() == columns["x"] and result.header["SEED"] == 3


def test_foreign_and_future_files_are_refused(tmp_path):
    fits.writeto(tmp_path / "other.fits", np.zeros(3))
    with pytest.raises(InputError, match="did not write"):
        read_result(tmp_path / "other.fits")
    write_maps(tmp_path / "r.fits", {"A": np.zeros(5)}, GEOMETRIES[0], header={"FORMAT": 99})
    with pytest.raises(InputError, match="newer refield"):
        read_result(tmp_path / "r.fits")


def test_a_table_of_many_cells_is_read_back_whole(tmp_path, rng):
    columns = {"spectrum": np.repeat(["TT", "a_x_b"], 1500), "row": np.arange(3000)}
    columns |= {f"c{n}": rng.standard_normal(3000) * 10.0 ** (n - 40) for n in range(80)}
    columns["short"] = columns["c3"].astype(np.float32)
    columns["c0"][:2] = np.nan, np.inf
    write_table(tmp_path / "wide.ecsv", columns, units={"c1": "K"})
    table = Table.read(tmp_path / "wide.ecsv")
    np.testing.assert_allclose(table["short"], columns.pop("short"), rtol=1e-6)
    assert table["c1"].unit == "K"
    for name, values in columns.items():
        np.testing.assert_array_equal(table[name], values)
