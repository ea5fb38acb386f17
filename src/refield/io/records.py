"""Named arrays in one ``.npz`` file: what a workflow job hands to the next."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from refield.support.errors import InputError
from refield.support.files import atomic_path
from refield.support.version import FORMAT_VERSION

#: Arrays, numbers and strings by name.
Record = Mapping[str, Any]

_VERSION_KEY = "format_version"


def write_record(path: str | os.PathLike[str], record: Record) -> None:
    """Store a record, whole or not at all. Nothing is pickled."""
    arrays: dict[str, Any] = {key: np.asarray(value) for key, value in record.items()}
    for key, array in arrays.items():
        if array.dtype == object:
            raise TypeError(f"'{key}' is not an array, a number or a string.")
    arrays[_VERSION_KEY] = FORMAT_VERSION
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_record(path: str | os.PathLike[str]) -> Record:
    """Open a stored record. Each array is read from disk whenever it is asked for."""
    return _StoredRecord(os.fspath(path))


class _StoredRecord(Mapping[str, Any]):
    def __init__(self, path: str) -> None:
        self._path = path
        with np.load(path) as file:
            self._keys = [key for key in file.files if key != _VERSION_KEY]
            version = int(file[_VERSION_KEY]) if _VERSION_KEY in file.files else None
        if version is None or version > FORMAT_VERSION:
            raise InputError(f"{path}: not a record that this version of refield can read.")

    def __getitem__(self, key: str) -> Any:
        with np.load(self._path) as file:
            array = file[key]
        return array.item() if array.ndim == 0 else array

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)
