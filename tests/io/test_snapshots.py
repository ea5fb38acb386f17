import struct

import h5py
import numpy as np
import pytest

from refield import Grid, InputError, RefieldWarning
from refield.io.snapshots import read_density_field
from refield.io.tables.formats import open_table
from refield.observations import Galaxies, galaxies

GRID = Grid((4, 4, 4), 50.0)


def gadget_bytes(positions, gas, order, labelled):
    header = struct.pack(f"{order}6i", gas, len(positions) - gas, 0, 0, 0, 0).ljust(124, b"\0")
    header = (header + struct.pack(f"{order}id", 1, 50_000.0)).ljust(256, b"\0")
    content = b""
    for name, block in ((b"HEAD", header), (b"POS ", positions.astype(f"{order}f4").tobytes())):
        size = struct.pack(f"{order}i", len(block))
        content += struct.pack(f"{order}i4sii", 8, name, len(block) + 8, 8) * labelled
        content += size + block + size
    return content


@pytest.mark.parametrize(("order", "labelled"), [("<", False), (">", True)])
def test_every_form_of_one_simulation_gives_one_field(order, labelled, tmp_path, rng):
    positions = rng.uniform(0, 50, (2010, 3))
    fine = np.histogramdd(positions[10:, ::-1], 8, [(0, 50)] * 3)[0]
    expected = np.histogramdd(positions[10:, ::-1], 4, [(0, 50)] * 3)[0] * 64 / 2000 - 1
    (tmp_path / "snapshot").write_bytes(gadget_bytes(1000 * positions, 10, order, labelled))
    np.savetxt(tmp_path / "table.txt", positions[10:], header="x y z")
    np.save(tmp_path / "density.npy", 7 * fine)
    np.save(tmp_path / "delta.npy", fine / fine.mean() - 1)
    for name in ("snapshot", "table.txt", "density.npy", "delta.npy"):
        assert np.allclose(read_density_field(tmp_path / name, GRID), expected), name


def test_files_that_do_not_fit_are_refused(tmp_path, rng):
    positions = rng.uniform(0, 50_000, (100, 3))
    (tmp_path / "short").write_bytes(gadget_bytes(positions, 0, "<", False)[:-100])
    np.savetxt(tmp_path / "kpc.txt", positions, header="x y z")
    np.save(tmp_path / "cube.npy", np.ones((6, 6, 6)))
    for name, message in (("short", "cut short"), ("kpc.txt", "span"), ("cube.npy", "multiple")):
        with pytest.raises(InputError, match=message):
            read_density_field(tmp_path / name, GRID)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("types", [2, 6])
def test_the_shorter_header_of_gadget_4_is_read(labelled, types, tmp_path, rng):
    positions, counts = rng.uniform(0, 100, (300, 3)).astype("<f4"), [0, 300, 0, 0, 0, 0][:types]
    # The counts here and in all files, masses, time, redshift, box, files, and two counts of trees.
    header = struct.pack(f"<{2 * types}q{8 * types}x3di20x", *counts, *counts, 0.5, 1, 100, 1)
    content = b""
    for name, block in ((b"HEAD", header), (b"POS ", positions.tobytes())):
        content += struct.pack("<i4sii", 8, name, len(block) + 8, 8) * labelled
        content += struct.pack(f"<i{len(block)}si", len(block), block, len(block))
    (tmp_path / "snapshot").write_bytes(content)
    read = Galaxies.from_files(tmp_path / "snapshot", box=100, grid=4, periodic=True)
    assert np.array_equal(read.data, np.histogramdd(positions[:, ::-1], 4, [(0, 100)] * 3)[0])
    assert read.redshift == 1


@pytest.mark.filterwarnings("error::refield.RefieldWarning")
def test_the_option_box_settles_the_unit_of_a_small_box(tmp_path, rng):
    positions, path = rng.uniform(0, 5000, (300, 3)), tmp_path / "snapshot"
    content = gadget_bytes(positions, 0, "<", False)
    path.write_bytes(content.replace(struct.pack("<d", 50_000), struct.pack("<d", 5000)))
    expected = np.histogramdd(positions[:, ::-1], 4, [(0, 5000)] * 3)[0]
    for box, side in (("5000kpc/h", 5), ("5", 5), ("5000", 5000)):
        read = Galaxies.from_files(path, box=box, grid=4, periodic=True)
        assert np.array_equal(read.data, expected)
        assert np.allclose(read.space.size, side)
    with pytest.warns(RefieldWarning, match="taken as 5000 Mpc/h"):
        Galaxies.from_files(path, grid=4, periodic=True)
    path.write_bytes(gadget_bytes(10 * positions, 0, "<", False))
    with pytest.warns(RefieldWarning, match="taken as 50000 Mpc/h"):
        Galaxies.from_files(path, box=50_000, grid=4, periodic=True)


@pytest.mark.filterwarnings("error::refield.RefieldWarning")
def test_the_box_the_epoch_and_h_come_from_the_header(tmp_path, rng):
    positions, path = rng.uniform(0, 100, (300, 3)), tmp_path / "swift.hdf5"
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update({"BoxSize": [100.0] * 3, "Scale-factor": [0.25]})
        file.create_group("Cosmology").attrs["h"] = [0.68]
        file.create_group("Units").attrs["Unit length in cgs (U_L)"] = [3.08567758e24]
        file["PartType1/Coordinates"] = positions
    options = {"grid": 4, "periodic": True}
    for box in (None, "68", "100Mpc"):
        read = Galaxies.from_files(path, box=box, **options)
        assert np.array_equal(read.data, np.histogramdd(positions[:, ::-1], 4, [(0, 100)] * 3)[0])
        assert np.allclose(read.space.size, 68)
        assert read.redshift == 3
    with pytest.raises(InputError, match="a side of 68 Mpc/h, but --box 100"):
        Galaxies.from_files(path, box=100, **options)
    with pytest.warns(RefieldWarning, match="the header says 3"):
        assert Galaxies.from_files(path, redshift=1, **options).redshift == 1


def test_initial_conditions_get_the_linear_spectrum(monkeypatch):
    asked = []
    monkeypatch.setattr(galaxies, "matter_spectrum", lambda _, **given: asked.append(given))
    Galaxies(np.ones(GRID.shape), GRID, redshift=49).with_default_spectrum()
    assert asked == [{"redshift": 49, "nonlinear": False}]


def test_a_real_snapshot(real_data):
    path = real_data / "disperse_gadget32" / "simu_32_id.gad"
    snapshot = open_table(path)
    positions = np.concatenate(list(snapshot.blocks()))
    assert list(snapshot.box) == [50_000] * 3
    assert np.array_equal(positions.ravel(), np.fromfile(path, "<f4", 98_304, offset=268))
