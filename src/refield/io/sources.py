"""Finding a user's file, and telling its format from its content and not from its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, Literal, cast
from zipfile import BadZipFile

import numpy as np

from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest, warn
from refield.support.memory import require_memory

FileName = str | os.PathLike[str]
Format = Literal["fits", "npy", "npz", "hdf5", "parquet", "gadget", "text"]

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
HDF5_DESCRIPTION = ".__table_column_meta__"
# The ledger lists no more of an HDF5 file's datasets than this.
_MOST_ARRAYS = 1000
_TICK_SECONDS = 0.05
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, BadZipFile)
# A Gadget snapshot starts with the length of its header, or in format 2 with that of a label.
_FORMATS: dict[bytes, Format] = {
    b"SIMPLE  =": "fits",
    b"\x93NUMPY": "npy",
    b"PK\3\4": "npz",
    b"\x89HDF": "hdf5",
    b"PAR1": "parquet",
    b"\0\1\0\0": "gadget",
    b"\0\0\1\0": "gadget",
    b"\10\0\0\0HEAD": "gadget",
    b"\0\0\0\10HEAD": "gadget",
}
_UNREADABLE = {b"\xd0\xcf\x11\xe0": "Excel"}
_UNREADABLE |= {b"\x80" + bytes([protocol]): "pickle" for protocol in range(2, 6)}


@dataclass(frozen=True)
class Source:
    """A file, and the extension, column or array named in brackets after it."""

    path: Path
    parts: tuple[str, ...] = ()

    @classmethod
    def find(cls, name: FileName) -> "Source":
        """Split ``file.fits[EXTENSION][COLUMN]``, and check that the file exists."""
        source = cls.split(name)
        if os.path.isdir(source.path):  # noqa: PTH112 (Path's raises on overlong names)
            raise InputError(f"{source.path}: this is a folder. Name a file in it.")
        if not os.path.exists(source.path):  # noqa: PTH110
            raise InputError(f"{source.path}: no such file. Check the name and the folder.")
        if not source.is_file():
            raise InputError(f"{source.path}: a pipe or device cannot be read. Save it as a file.")
        ledger.opened(source.path)
        return source

    @classmethod
    def split(cls, name: FileName) -> "Source":
        """As `find`, whether or not the file exists."""
        text, parts = os.path.expanduser(name), list[str]()  # noqa: PTH111
        while not os.path.exists(text) and (match := re.fullmatch(r"(.+)\[([^][]+)\]", text)):  # noqa: PTH110
            text, parts = match[1], [match[2].strip(), *parts]
        return cls(Path(text), tuple(parts))

    def is_file(self) -> bool:
        """Whether there is such a file; false, too, for text that cannot be a file's name."""
        return os.path.isfile(self.path)  # noqa: PTH113

    def __str__(self) -> str:
        return f"{self.path}" + "".join(f"[{part}]" for part in self.parts)

    def error(self, message: str) -> InputError:
        """An error that names this file."""
        return InputError(f"{self}: {message}")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file's bytes, decompressed. A compressed file must pass its checksum first."""
        with self.reporting_damage(), self._opener()(self.path, "rb") as file:
            _length_of(self)
            yield cast(IO[bytes], file)

    def format(self) -> Format:
        """What the first bytes say that the file is."""
        with self.open() as file:
            start = file.read(520)
        if not start:
            raise self.error("the file is empty.")
        for magic, name in _UNREADABLE.items():
            if start.startswith(magic):
                raise self.error(f"{name} files are not read. Save it as FITS, CSV or npy.")
        if start[512:].startswith(b"\x89HDF"):  # MATLAB puts a block of its own first.
            return "hdf5"
        if _is_gadget(start):  # The header of Gadget-4 has no fixed length.
            return "gadget"
        found: Format = next(
            (kind for magic, kind in _FORMATS.items() if start.startswith(magic)), "text"
        )
        if self.parts and found in ("npy", "text", "parquet") and b"<VOTABLE" not in start.upper():
            raise self.error("only FITS, HDF5, VOTable and npz files have parts to name.")
        return found

    @contextmanager
    def open_fits(self, *, scaled: bool = False) -> Iterator[Any]:
        """The file's ``HDUList``. A truncated file is an error, and a quirky header is not.

        Unless they are `scaled`, images hold what is stored, for `image_values`.
        """
        from astropy.io import fits
        from astropy.utils.exceptions import AstropyWarning

        from refield.io.fits_files import accounting_for

        faults = (fits.VerifyError, AstropyWarning, TypeError, KeyError, ValueError, AttributeError)

        with self.reporting_damage(*faults), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            warnings.filterwarnings("error", "File may have been truncated")
            if failed := _failed_fits_checksums(self):
                warn(
                    f"{self.path} fails its own checksum ({', '.join(failed)}), so it is damaged "
                    "or was edited. Fetch it again; or if the edit was meant, run fitscheck -f -w."
                )
            with (
                self.path.open("rb") as file,
                fits.open(file, do_not_scale_image_data=not scaled) as hdus,
                accounting_for(self.path, hdus),
            ):
                yield hdus

    @contextmanager
    def open_hdf5(self) -> Iterator[Any]:
        """The file's root group."""
        import h5py

        with self.reporting_damage(KeyError, RuntimeError), ExitStack() as stack:
            plain = self._opener() is open
            stream = self.path if plain else io.BytesIO(stack.enter_context(self.open()).read())
            # Shared file systems often have no locks, and a reader needs none.
            yield stack.enter_context(h5py.File(stream, "r", locking=False))

    def pick_node(self, root: Any) -> Any:
        """The group or dataset of an HDF5 file that is named in brackets; else its only one."""
        node = root
        for part in self.parts:
            if not hasattr(node, "keys") or part not in node:
                names: list[str] = []
                root.visit(names.append)
                raise self.error(f"there is nothing called '{part}'. {suggest(part, names[:40])}")
            node = node[part]
        while hasattr(node, "keys") and len(names := hdf5_members(node)) == 1:
            node = node[names[0]]
        return node

    def checked_dataset(self, dataset: Any) -> Any:
        """An HDF5 dataset. A virtual one would give zeros for the files that it has lost."""
        for part in dataset.virtual_sources() if dataset.is_virtual else ():
            if part.file_name != "." and not (self.path.parent / part.file_name).exists():
                raise self.error(f"its data lie in {part.file_name}, which is missing.")
        if dataset.external:
            raise self.error(f"'{dataset.name}' is stored in other files. Repack it.")
        self._account_for(dataset)
        return dataset

    def dataset_values(self, dataset: Any) -> Array:
        """The values of an HDF5 dataset, with the fill values and the packing of netCDF undone."""
        stored = np.asarray(self.checked_dataset(dataset)[()])
        keys = ["_FillValue", "missing_value"] if stored.dtype.kind in "iuf" else []
        # Only integers are packed. On other data, scale_factor is more likely the cosmic one.
        if stored.dtype.kind in "iu":
            keys += ["scale_factor", "add_offset"]
        stated = {key: np.ravel(dataset.attrs[key]) for key in keys if key in dataset.attrs}
        stated = {key: x for key, x in stated.items() if x.size and x.dtype.kind in "iuf"}
        for key in stated:
            ledger.used(self, ledger.KEY, key)
        if not stated:
            return stored
        values = stored.astype(float) * stated.pop("scale_factor", [1])[0]
        values += stated.pop("add_offset", [0])[0]
        for fill in stated.values():
            values = np.where(np.isin(stored, fill), np.nan, values)
        return values

    def unit_of(self, dataset: Any) -> str | None:
        """The unit that the attributes of an HDF5 dataset state."""
        for key in (key for key in dataset.attrs if key.lower() in ("unit", "units", "bunit")):
            ledger.used(self, ledger.KEY, key)
            return as_text(dataset.attrs[key])
        return None

    def array_unit(self) -> str | None:
        """The unit of what `load_array` gives, which only HDF5 can state."""
        if self.format() != "hdf5":
            return None
        with self.open_hdf5() as root:
            return self.unit_of(self.pick_node(root))

    def pick_hdu(self, hdus: Any, part: str) -> Any:
        """The extension with this name or number."""
        names = [hdu.name.upper() for hdu in hdus]
        if part.upper() in names:
            return hdus[names.index(part.upper())]
        if part.isdecimal() and int(part) < len(names):
            return hdus[int(part)]
        choices = [name or str(number) for number, name in enumerate(names)]
        raise self.error(f"there is no extension '{part}'. {suggest(part.upper(), choices)}")

    def load_array(self) -> Array:
        """The array of an npy file, or the chosen one of npz or HDF5. Nothing is unpickled."""
        if (kind := self.format()) == "hdf5":
            return self._dataset()
        if kind not in ("npy", "npz"):
            raise self.error("this is a table, where an array is needed: FITS, npy or HDF5.")
        try:
            if kind == "npy" and self._opener() is open:
                return np.load(self.path, mmap_mode="r", allow_pickle=False)
            with self.open() as file:
                loaded = np.load(file, allow_pickle=False)
                return loaded if isinstance(loaded, np.ndarray) else self._member(loaded)
        except (ValueError, SyntaxError, TokenError, RuntimeError, EOFError) as error:
            if re.search("pickle|objects", str(error).lower()):
                raise self.error(
                    "it holds Python objects, which are not safe to load. Save plain numbers."
                ) from None
            if isinstance(error, InputError):
                raise
            raise self.error(f"the file is damaged or cut short ({error}).") from None

    def require_memory(self, values: int) -> None:
        """Refuse to load more numbers than fit in memory, with a working copy."""
        require_memory(16.0 * values, f"{self}: reading it", remedy="Cut it down or coarsen it.")

    def _dataset(self) -> Array:
        with self.open_hdf5() as root:
            if hasattr(node := self.pick_node(root), "keys"):
                raise self.error(f"name one of its arrays in brackets: {', '.join(node)}.")
            self.require_memory(node.size or 0)
            return self.dataset_values(node)

    def _member(self, archive: Any) -> Array:
        names = archive.files
        if any("." in name for name in archive.zip.namelist() if not name.endswith(".npy")):
            raise self.error("zip archives and spreadsheets are not read. Unpack it, or save CSV.")
        chosen = self.parts[0] if self.parts else names[0] if len(names) == 1 else None
        if chosen not in names:
            raise self.error(f"name one of its arrays in brackets: {', '.join(names)}.")
        ledger.offered(self, "array", names)
        ledger.used(self, "array", str(chosen))
        return archive[chosen]

    def _account_for(self, dataset: Any) -> None:
        """Use an HDF5 dataset, and offer the file's others and the attributes that bear on it."""
        if not ledger.is_open():
            return
        names: list[str] = []

        def note(name: str, node: Any) -> bool | None:
            if not hasattr(node, "keys") and not name.endswith(HDF5_DESCRIPTION):
                names.append(name)
            return len(names) >= _MOST_ARRAYS or None

        dataset.file.visititems(note)
        ledger.offered(self, "array", names)
        ledger.used(self, "array", dataset.name.lstrip("/"))
        for node in (dataset.file, dataset.parent, dataset):
            ledger.offered(self, ledger.KEY, {x: as_text(node.attrs[x]) for x in node.attrs})

    def _opener(self) -> Any:
        with self.path.open("rb") as file:
            start = file.read(6)
        return next((how for magic, how in _DECOMPRESSORS.items() if start.startswith(magic)), open)

    @contextmanager
    def reporting_damage(self, *others: type[Exception]) -> Iterator[None]:
        """Turn the errors of a broken file, and these `others`, into one that names it."""
        damage: tuple[type[Exception], ...] = (*_DAMAGE, *others)
        try:
            yield
        except InputError:
            raise
        except PermissionError:
            raise self.error("permission to read it was denied.") from None
        except damage as error:
            raise self.error(f"the file is damaged or cut short ({error}).") from None


def hdf5_members(group: Any) -> list[str]:
    """The names in a group, without astropy's descriptions of its tables."""
    return [name for name in group if not name.endswith(HDF5_DESCRIPTION)]


def as_text(attribute: Any) -> str:
    """An attribute of HDF5, which may be bytes or an array of one."""
    value = np.ravel(attribute)[0] if np.size(attribute) == 1 else attribute
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_gadget(start: bytes) -> bool:
    """Whether a file starts with the header of a snapshot, between two copies of its length."""
    lengths = (int.from_bytes(start[:4], order) for order in ("little", "big"))
    return any(n >= 72 and n % 24 == 0 and start[n + 4 : n + 8] == start[:4] for n in lengths)


def _once_for_each_file(check: Callable[[Source], Any]) -> Callable[[Source], Any]:
    """A check of a whole file, which is not repeated while the file stays as it is."""
    remembered = lru_cache(maxsize=64)(lambda path, *state: check(Source(path)))

    def checking(source: Source) -> Any:
        status = source.path.stat()
        # A file that was only just written could change again within one tick of the clock.
        if abs(time.time() - status.st_ctime) < _TICK_SECONDS:
            return check(source)
        return remembered(source.path, status.st_ino, status.st_size, status.st_ctime_ns)

    return checking


@_once_for_each_file
def _length_of(source: Source) -> int:
    """The bytes of its content. A compressed file is read to its end, where its checksum is."""
    if (opener := source._opener()) is open:
        return source.path.stat().st_size
    with opener(source.path, "rb") as file:
        return sum(map(len, iter(partial(file.read, 1 << 17), b"")))


@_once_for_each_file
def _failed_fits_checksums(source: Source) -> list[str]:
    from refield.io.fits_files import checked_extensions

    with source.open() as file:
        return checked_extensions(file, _length_of(source))
