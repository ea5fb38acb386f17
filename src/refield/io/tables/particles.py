"""Snapshots of Gadget, AREPO and SWIFT, in one file or several, as tables of x, y and z."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from refield.io.sources import Source, as_text
from refield.io.tables.table import Table
from refield.support import ledger
from refield.support.arrays import Array

_BLOCK_PARTICLES = 1 << 20
_MOST_FILES = 100_000
_MEGAPARSEC_CM = 3.0856776e24
# A box of no stated unit is in kpc/h from this side on.
_LONGEST_BOX_MPC = 10_000
# Particles may have drifted out of the box, or the box be centred on 0; but by no more than this.
_FURTHEST_BOXES = 2.5
_HEADER_BYTES = 256
# Format 2 puts a record with the block's name before each block.
_LABEL_BYTES = 16


class Snapshot(Table):
    """The comoving positions of one type of particle: that in brackets, or else the dark matter."""

    #: The sides along x, y and z, in the file's unit.
    box: Array
    #: That unit in Mpc/h, if the file states it.
    unit: float | None = None
    #: The epoch and the simulation's h, if the file states them.
    redshift: float | None = None
    h: float | None = None
    count: int
    _files: list[Source]

    def __init__(self, source: Source) -> None:
        super().__init__(source, ["x", "y", "z"])
        named = re.fullmatch(r"(?:/?PartType)?(\d)", source.parts[0] if source.parts else "1")
        if not named:
            raise source.error("name a type of particle, such as PartType1, in the brackets.")
        self._type = int(named[1])

    def blocks(self) -> Iterator[Array]:
        """The positions [particle, axis] in the file's unit, about a million at a time."""
        read_so_far = 0
        for file in self._files:
            for block in self._blocks_of(file):
                if not np.all(np.abs(block - self.box / 2) <= _FURTHEST_BOXES * self.box):
                    raise file.error("some positions lie far outside the box, so it is damaged.")
                read_so_far += len(block)
                yield block
        if read_so_far != self.count:
            raise self.source.error(f"its files hold {read_so_far} of its {self.count} particles.")

    def settle_unit(self, side: float | None = None) -> float:
        """The file's unit in Mpc/h. If it states none, the longest `side` of the box may tell."""
        if self.unit is None:
            names, longest = {1.0: "Mpc/h", 1e-3: "kpc/h"}, self.box.max()
            told = [unit for unit in names if side and np.isclose(side, longest * unit, rtol=1e-3)]
            self.unit = told[0] if told else 1e-3 if longest >= _LONGEST_BOX_MPC else 1.0
            taken = f"{self.box[0]:g} {names[self.unit]}"
            warning = f"{self.source} states no unit; its box was taken as {taken}. See --box."
            reason = f"{names[self.unit]}, by {'--box' if told else 'the size of the box'}"
            # The number in the header is easily given to --box without its kpc/h.
            sure = told and longest * self.unit < _LONGEST_BOX_MPC
            ledger.assumed(self.source, "unit", reason, warning="" if sure else warning)
        self.units = ["Mpc/h"] * 3
        return self.unit

    def _read(self, columns: Sequence[int], angles: Mapping[int, bool]) -> list[Array]:
        self.source.require_memory(self.count * len(columns))
        unit = self.settle_unit()
        blocks = [block[:, columns].T % self.box[columns, None] * unit for block in self.blocks()]
        return [np.concatenate([block[n] for block in blocks]) for n in range(len(columns))]

    def _entries(self, column: int) -> list[tuple[Any, str, str]]:
        return [(self.place, "array", f"PartType{self._type}/Coordinates")]

    def use(self, column: int, role: str = "") -> None:
        super().use(column, "positions")

    @abstractmethod
    def _blocks_of(self, file: Source) -> Iterator[Array]:
        """As `blocks`, for one file."""

    def _describe(self, box: Any, count: int, files: int) -> None:
        self.box, self.count = np.broadcast_to(np.asarray(box, float), 3), count
        if not (count and 0 < self.box.min() <= self.box.max() < np.inf):
            what = "dark matter" if self._type == 1 else f"particles of type {self._type}"
            raise self.source.error(f"the snapshot holds no {what} in a periodic box.")
        path, self._files = self.source.path, [self.source]
        if files <= 1:
            return
        name = re.fullmatch(r"(.*\.)\d+((?:\.[a-z]\w*)*)", path.name)
        if not name:
            raise self.source.error(f"it is one of {files} files, but has no number in its name.")
        if files > _MOST_FILES:
            raise self.source.error(f"its header counts {files} files, so it is damaged.")
        paths = [path.with_name(f"{name[1]}{n}{name[2]}") for n in range(files)]
        self._files = [replace(self.source, path=each, parts=()) for each in paths]
        for file in self._files:
            ledger.opened(file.path)
            if not file.is_file():
                raise self.source.error(f"it is one of {files} files, and {file} is missing.")


def is_snapshot(source: Source) -> bool:
    """Whether the file is a snapshot, and no single dataset of it is named in brackets."""
    if (kind := source.format()) != "hdf5":
        return kind == "gadget"
    with source.open_hdf5() as root:
        whole = not source.parts or bool(re.fullmatch(r"/?PartType\d", "/".join(source.parts)))
        if not (whole and "Header" in root and "BoxSize" in root["Header"].attrs):
            return False
        typed = any(name.startswith("PartType") for name in root)
        return typed or "NumPart_Total" in root["Header"].attrs


def open_snapshot(source: Source) -> Snapshot:
    """The snapshot of which `source` is any one file."""
    return _Hdf5Snapshot(source) if source.format() == "hdf5" else _BinarySnapshot(source)


class _Hdf5Snapshot(Snapshot):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._place = f"PartType{self._type}/Coordinates"
        with source.open_hdf5() as root:
            header, own = root["Header"].attrs, root.get(self._place)
            files = int(np.ravel(header.get("NumFilesPerSnapshot", 1))[0])
            count = 0 if own is None else len(own)
            if files > 1:
                totals = header["NumPart_Total"].astype(np.uint64)
                high = np.asarray(header.get("NumPart_Total_HighWord", 0 * totals), np.uint64)
                whole = totals | high << np.uint64(32)
                count = int(whole[self._type]) if self._type < whole.size else 0
            self._describe(header["BoxSize"], count, files)
            stated = partial(_stated, source, root, {} if own is None else own.attrs)
            self.unit, self.h = _length_unit(stated), stated("h", "HubbleParam")
            scale = stated("Scale-factor", "ExpansionFactor")
            self.redshift = 1 / scale - 1 if scale else stated("Redshift")
            self.keywords = {key: as_text(value) for key, value in header.items()}
            for key in ("BoxSize", "NumFilesPerSnapshot", "NumPart_Total"):
                if key in header:
                    ledger.used(source, ledger.KEY, key)

    def _blocks_of(self, file: Source) -> Iterator[Array]:
        with file.open_hdf5() as root:
            if self._place in root:  # A file may have none of this type.
                # The other files are laid out as the one that was named, and need no entries.
                with nullcontext() if file.path == self.source.path else ledger.aside():
                    dataset = file.checked_dataset(root[self._place])
                if dataset.shape[1:] != (3,) or dataset.dtype.kind != "f":
                    raise file.error("its Coordinates are not three real numbers a particle.")
                for start in range(0, len(dataset), _BLOCK_PARTICLES):
                    yield dataset[start : start + _BLOCK_PARTICLES].astype(float)


def _stated(source: Source, root: Any, own: Mapping[str, Any], *keys: str) -> float | None:
    """The first of these attributes that the positions or the snapshot's groups have."""
    groups = [root[x].attrs for x in ("Header", "Parameters", "Units", "Cosmology") if x in root]
    for key, value in ((key, each[key]) for key in keys for each in (own, *groups) if key in each):
        ledger.used(source, ledger.KEY, key)
        return float(np.ravel(value)[0])
    return None


def _length_unit(stated: Callable[..., float | None]) -> float | None:
    """The snapshot's unit of length in Mpc/h, if it states one.

    Unless the file gives the power of h, SWIFT's lengths have none, and the others' are over h.
    """
    swift = stated("Unit length in cgs (U_L)")
    centimetres = swift or stated("UnitLength_in_cm", "to_cgs", "CGSConversionFactor")
    if not centimetres:
        return None
    power = stated("h-scale exponent", "h_scaling", "h-scale-exponent")
    power = (0.0 if swift else -1.0) if power is None else power
    unit = centimetres / _MEGAPARSEC_CM * (stated("h", "HubbleParam") or 1.0) ** (power + 1)
    # Codes round the parsec differently, which must not move particles out of a round box.
    return float(f"{unit:.5g}")


class _BinarySnapshot(Snapshot):
    """Gadget's formats 1 and 2, in either byte order, with the header of Gadget-2 or Gadget-4."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        with source.open() as file:
            header = self._header(source, file)[0]
        files, kind, count = int(header["files"]), self._type, 0
        if kind < len(header["own"]):
            count = int(header["total" if files > 1 else "own"][kind])
            if files > 1 and "high" in header.dtype.names:
                count += int(header["high"][kind]) << 32
        self._describe(header["box"], count, files)
        self.redshift = float(header["redshift"])
        if "h" in header.dtype.names:
            self.h = float(header["h"]) or None

    def _blocks_of(self, file: Source) -> Iterator[Array]:
        with file.open() as stream:
            header, order, size = self._header(file, stream)
            numbers = header["own"].astype(int)
            widths = [n for n in (4, 8) if size == 3 * n * numbers.sum() % 2**32]
            if not widths:
                raise file.error("the snapshot's positions do not fit its header.")
            stream.seek(3 * widths[0] * int(numbers[: self._type].sum()), 1)
            for start in range(0, numbers[self._type], _BLOCK_PARTICLES):
                wanted = 3 * widths[0] * min(_BLOCK_PARTICLES, numbers[self._type] - start)
                if len(block := stream.read(wanted)) < wanted:
                    raise file.error("the snapshot is cut short.")
                yield np.frombuffer(block, f"{order}f{widths[0]}").reshape(-1, 3).astype(float)

    @staticmethod
    def _header(source: Source, stream: Any) -> tuple[Any, str, int]:
        """The header, the byte order, and the length of the positions, at which it stops."""
        first = stream.read(8)
        label = _LABEL_BYTES if first.endswith(b"HEAD") else 0
        start = first + stream.read(label)
        order: Any = "<" if int.from_bytes(first[:4], "little") < 2**16 else ">"
        size = int.from_bytes(start[label : label + 4], "little" if order == "<" else "big")
        if size != _HEADER_BYTES and not (72 <= size <= 480 and size % 24 == 0):
            raise source.error(f"its header has {size} bytes, unlike Gadget-2's or Gadget-4's.")
        length = 2 * label + size + 12
        start += stream.read(length - len(start))
        if len(start) < length:
            raise source.error("the snapshot is cut short.")
        header = np.frombuffer(start, _layout(size).newbyteorder(order), 1, label + 4)[0]
        return header, order, int(np.frombuffer(start[-4:], f"{order}u4")[0])


def _layout(size: int) -> np.dtype[Any]:
    """The fields of a header. Gadget-4 gives each type 24 bytes, and all else 48."""
    if size == _HEADER_BYTES:
        fields = {"own": ("6u4", 0), "redshift": ("f8", 80), "total": ("6u4", 96)}
        fields |= {"files": ("i4", 124), "box": ("f8", 128), "h": ("f8", 152), "high": ("6u4", 168)}
    else:
        types = size // 24 - 2
        fields = {"own": (f"({types},)u8", 0), "total": (f"({types},)u8", 8 * types)}
        fields |= {
            "redshift": ("f8", size - 40),
            "box": ("f8", size - 32),
            "files": ("i4", size - 24),
        }
    return np.dtype(fields)  # type: ignore[call-overload]
