"""Output files that are checked before the work, and appear together after it."""

import os
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path

from refield.support.errors import InputError


class Outputs:
    """The files of one run. None replaces an input, or any other file unless `overwrite`."""

    def __init__(self, inputs: Iterable[Path], *, overwrite: bool) -> None:
        self._inputs = list(inputs)
        self._overwrite = overwrite
        self._claimed: set[Path] = set()
        self._staged: dict[Path, Path] = {}
        self._new_folders: list[Path] = []

    def protect(self, inputs: Iterable[Path]) -> None:
        """Add inputs that only came to light in the reading, such as those that a list names."""
        self._inputs += inputs
        for path in self._claimed:
            self._check(path)

    def make_folder(self, folder: Path) -> None:
        """Create a folder, which is removed again if the run fails."""
        try:
            for each in reversed([folder, *folder.parents]):
                if not each.is_dir():
                    each.mkdir()
                    self._new_folders.append(each)
        except OSError as error:
            raise _refusal(folder, f"the folder cannot be made ({error.strerror})") from None

    def claim(self, path: Path) -> Path:
        """Check that `path` may and can be written."""
        try:
            self._check(path)
            with tempfile.TemporaryFile(dir=path.parent):
                pass
        except OSError as error:
            raise _refusal(path, f"it cannot be written ({error.strerror})") from None
        self._claimed.add(path)
        return path

    def stage(self, path: Path) -> Path:
        """A temporary file, with the same ending, that becomes `path` on `commit`."""
        if path not in self._claimed:
            self.claim(path)
        name = f".{uuid.uuid4().hex[:8]}.{path.name[-60:]}"
        return self._staged.setdefault(path, path.resolve().with_name(name))

    def give_up(self, path: Path) -> None:
        """Do without one file."""
        if temporary := self._staged.pop(path, None):
            temporary.unlink(missing_ok=True)

    def commit(self) -> list[Path]:
        """Put all staged files in place, and return their names."""
        for path in self._staged:
            self._check(path)  # Another run may have taken the name meanwhile.
        for path, temporary in self._staged.items():
            temporary.replace(path.resolve())
        self._new_folders.clear()
        return list(self._staged)

    def discard(self) -> None:
        """Remove whatever has not been committed."""
        for temporary in self._staged.values():
            temporary.unlink(missing_ok=True)
        for folder in reversed(self._new_folders):
            if not any(folder.iterdir()):
                folder.rmdir()

    def _check(self, path: Path) -> None:
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
        if not path.exists():
            return
        if not path.is_file():
            raise _refusal(path, "this is a folder or a device, not a file")
        if any(path.samefile(each) for each in self._inputs):
            raise _refusal(path, "this is an input, and is never overwritten")
        if not self._overwrite:
            raise InputError(f"{path} exists. Add --overwrite, or choose another --out.")
        if not os.access(path, os.W_OK):
            raise _refusal(path, "the file is read-only")


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}. Choose another --out.")
