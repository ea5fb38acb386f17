"""Short digests of values and of files, by which stored results are tied to their inputs."""

import hashlib
import json
import os
from functools import lru_cache
from glob import glob
from pathlib import Path
from typing import Any

from refield.support.errors import InputError

# A larger file counts by its size and time. Every start of the workflow would else read it whole.
_MOST_BYTES_READ = 2**26


def digest_of(*values: Any) -> str:
    """One that differs if the values do. What JSON cannot hold counts by its pickle."""
    text = json.dumps(values, sort_keys=True, default=_as_text)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def file_digest(path: Path) -> str:
    """One that changes with a file's content."""
    status = path.stat()
    if status.st_size > _MOST_BYTES_READ:
        return digest_of(status.st_size, status.st_mtime_ns)
    return _content_digest(path.resolve(), status.st_size, status.st_mtime_ns)


def files_matching(pattern: str | os.PathLike[str], key: str) -> list[Path]:
    """The files of a name, which may have ``*`` or ``?`` in it, in order. There must be one."""
    path = Path(pattern).expanduser()
    # Unlike Path's, this test does not raise an error for a name that is too long.
    is_file = os.path.isfile(path)  # noqa: PTH113
    found = [path] if is_file else sorted(map(Path, glob(str(path), recursive=True)))  # noqa: PTH207
    if not (files := [each for each in found if each.is_file()]):
        raise InputError(f"{key}: there is no file '{pattern}'.")
    return files


@lru_cache(maxsize=4096)
def _content_digest(path: Path, size: int, changed: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:24]


def _as_text(value: Any) -> str:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    import cloudpickle

    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except Exception:  # A user's object may raise anything. It is then at least itself.
        return f"{type(value).__name__} {id(value)}"
