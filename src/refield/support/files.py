"""Writing files whole or not at all, and the cache folder."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeGuard

import platformdirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# What a spreadsheet would run as a formula. Signed numbers are left alone.
_FORMULA = re.compile(r"\s*([=@]|[+-](?![\d.])(?=.)|[+-].*[(|!].*[!|])")


def is_file_name(value: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether an argument names a file, and is not what a file would hold."""
    return isinstance(value, str | os.PathLike)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same ending, which replaces `path` if the block succeeds."""
    target = Path(path)
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def cache_path(name: str) -> Path:
    """Where a recomputable file is kept: in ``REFIELD_CACHE``, or else the user's cache folder."""
    return Path(os.environ.get("REFIELD_CACHE") or platformdirs.user_cache_dir("refield")) / name


def store_in_cache(name: str, content: bytes) -> None:
    """Keep `content`, with its checksum. A cache that cannot be written only costs time."""
    path = cache_path(name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content + hashlib.sha256(content).digest())
    except OSError:
        pass


def read_cache(name: str) -> bytes:
    """What `store_in_cache` kept. It is an `OSError` if that is missing or fails its checksum."""
    stored = cache_path(name).read_bytes()
    content, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        raise OSError(f"{name} in the cache is damaged.")
    return content


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def defused(cell: Any) -> Any:
    """A cell of a CSV file, with a quote mark before text that a spreadsheet would execute."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
