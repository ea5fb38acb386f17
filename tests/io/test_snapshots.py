import struct

import numpy as np
import pytest

from refield import Grid, InputError
from refield.io.snapshots import read_density_field
from refield.io.tables.formats import open_table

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


def test_a_real_snapshot(real_data):
    path = real_data / "disperse_gadget32" / "simu_32_id.gad"
    snapshot = open_table(path)
    positions = np.concatenate(list(snapshot.blocks()))
    assert list(snapshot.box) == [50_000] * 3
    assert np.array_equal(positions.ravel(), np.fromfile(path, "<f4", 98_304, offset=268))
