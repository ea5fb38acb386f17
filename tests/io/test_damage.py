"""A damaged file gives the right values, a refusal or a warning; never other values in silence."""

import bz2
import gzip
import io
import lzma
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import refield as rf
from refield.spectra import boltzmann
from refield.support.files import read_cache, store_in_cache

VALUES = np.random.default_rng(1).normal(size=(24, 24))
COLUMNS = dict(zip("xyz", VALUES.reshape(3, -1), strict=True))


def as_bytes(kind, **options):
    buffer = io.BytesIO()
    if kind == "npy":
        np.save(buffer, VALUES)
    elif kind == "npz":
        np.savez(buffer, VALUES)
    elif kind == "text":
        np.savetxt(buffer, np.transpose(list(COLUMNS.values())), header="x y z")
    elif kind == "table":
        fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(Table(COLUMNS))]).writeto(buffer)
    else:
        hdus = [fits.PrimaryHDU(VALUES), fits.ImageHDU(VALUES**2, name="OTHER")]
        fits.HDUList(hdus).writeto(buffer, **options)
    return buffer.getvalue()


def read(path, kind):
    if kind in ("text", "table"):
        return np.reshape(list(rf.io.read_catalogue(path, "x y z").columns.values()), VALUES.shape)
    return rf.io.read_map(path).values


def is_noticed(path, kind):
    """Whether reading it is refused or warned of. If not, its values must be right."""
    with warnings.catch_warnings(action="error", category=rf.RefieldWarning):
        try:
            assert np.array_equal(read(path, kind), VALUES)
        except (rf.InputError, rf.RefieldWarning):
            return True
    return False


def flipped(content, place, bit):
    return content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]


@pytest.mark.parametrize(
    ("kind", "pack"),
    [
        *[(kind, gzip.compress) for kind in ("image", "table", "text", "npy")],
        ("image", bz2.compress),
        ("image", lzma.compress),
        ("npz", bytes),
    ],
)
def test_a_flipped_bit_or_a_lost_end_of_a_compressed_file_is_noticed(kind, pack, tmp_path, rng):
    content, path = pack(as_bytes(kind)), tmp_path / "file"
    path.write_bytes(content)
    assert not is_noticed(path, kind)
    for place in rng.integers(200, len(content) - 200, 25):
        for damaged in (flipped(content, place, rng.integers(8)), content[:place]):
            path.write_bytes(damaged)
            assert is_noticed(path, kind)


def test_a_fits_file_that_ends_within_any_extension_is_refused(tmp_path):
    content, path = as_bytes("image"), tmp_path / "map.fits"
    second = content.index(b"XTENSION")
    for end in (1000, 4000, second + 3, second + 1000, second + 2880, second + 5000):
        path.write_bytes(content[:end])
        with pytest.raises(rf.InputError, match="damaged or cut short"):
            rf.io.read_map(path)


def test_the_checksums_that_astropy_writes_are_checked(tmp_path, rng):
    content, path = as_bytes("image", checksum=True), tmp_path / "map.fits"
    path.write_bytes(content)
    assert not is_noticed(path, "image")
    in_data = 2880 + rng.integers(VALUES.nbytes)
    for place in (in_data, content.index(b"array data type"), len(content) - 2000):
        path.write_bytes(flipped(content, place, 0))
        with pytest.warns(rf.RefieldWarning, match="fails its own checksum"):
            rf.io.read_map(path)


def test_a_damaged_cache_is_computed_again(tmp_path, monkeypatch):
    monkeypatch.setenv("REFIELD_CACHE", str(tmp_path))
    store_in_cache("some", b"content")
    assert read_cache("some") == b"content"

    calls = []

    def table():
        return boltzmann._run_camb(lambda *_: calls.append(1) or VALUES, rf.spectra.Cosmology(), 1)

    assert np.array_equal(table(), table())
    assert len(calls) == 1
    (path,) = tmp_path.glob("camb*")
    path.write_bytes(flipped(path.read_bytes(), 1000, 3))
    assert np.array_equal(table(), VALUES)
    assert len(calls) == 2
