"""The public files, pinned by address and checksum.

``python -m refield.real.sources ADDRESS NAME PATH`` downloads one.
"""

import csv
import hashlib
import shutil
import sys
import time
from dataclasses import dataclass
from functools import cache
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import urlopen

from refield.support.errors import InputError
from refield.support.files import atomic_path

_SILENT_SECONDS = 60
#: The seconds before each further try.
_PAUSES = (1, 3, 9, 27)


@dataclass(frozen=True)
class PublicFile:
    """A row of ``sources.tsv``: our name for a file, and its place in a git repository."""

    file: str
    repository: str
    commit: str
    path: str
    sha256: str

    def url(self, address: str) -> str:
        """Where the server at `address` has it."""
        return f"{address.rstrip('/')}/{self.repository}/{self.commit}/{quote(self.path)}"

    def matches(self, path: Path) -> bool:
        """Whether `path` holds exactly this file."""
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == self.sha256

    def download(self, address: str, path: Path) -> None:
        """Fetch it to `path`, whole and checked, or not at all."""
        url = self.url(address)
        remedy = "Run again, or set real.folder to a copy of the data."
        with atomic_path(path) as temporary:
            for pause in (*_PAUSES, None):
                try:
                    _fetch(url, temporary)
                    break
                except (OSError, HTTPException) as error:
                    if pause is None or not _may_pass(error):
                        raise InputError(
                            f"{url}: the download failed ({error}). {remedy}"
                        ) from None
                    asked = getattr(error, "headers", {}).get("Retry-After", "")
                    time.sleep(min(int(asked), _SILENT_SECONDS) if asked.isdecimal() else pause)
            if not self.matches(temporary):
                raise InputError(
                    f"{url}: its sha256 is not {self.sha256}, so it is not the pinned file. "
                    "Check real.address, or set real.folder to a copy of the data."
                )


def _fetch(url: str, path: Path) -> None:
    with urlopen(url, timeout=_SILENT_SECONDS) as reply, path.open("wb") as file:
        shutil.copyfileobj(reply, file)
        promised = int(reply.headers.get("Content-Length", 0))
    if (size := path.stat().st_size) < promised:
        raise HTTPException(f"cut off after {size} of {promised} bytes")


def _may_pass(error: Exception) -> bool:
    """Whether another try could end otherwise: the server was busy, or the line broke."""
    if isinstance(error, HTTPError):
        return error.code in (408, 429) or error.code >= 500
    cause = getattr(error, "reason", error)
    return isinstance(cause, HTTPException | ConnectionResetError | TimeoutError)


@cache
def public_files() -> dict[str, PublicFile]:
    """Every pinned file, by its name within the folder of data."""
    lines = Path(__file__).with_name("sources.tsv").read_text().splitlines()
    return {row["file"]: PublicFile(**row) for row in csv.DictReader(lines, delimiter="\t")}


def check_copy(path: Path) -> None:
    """Refuse a file that has a pinned file's name and other content."""
    pinned = public_files().get(f"{path.parent.name}/{path.name}")
    if pinned and not pinned.matches(path):
        raise InputError(
            f"{path}: its sha256 is not {pinned.sha256}. Replace it by {pinned.path} of "
            f"{pinned.repository} at {pinned.commit}, or leave out real.folder to download it."
        )


if __name__ == "__main__":
    try:
        public_files()[sys.argv[2]].download(sys.argv[1], Path(sys.argv[3]))
    except InputError as error:
        sys.exit(f"Error: {error}")
