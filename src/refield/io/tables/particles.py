"""Snapshots of Gadget, AREPO and SWIFT, in one file or several, as tables of x, y and z."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from refield.io.sources import Source
from refield.io.tables.table import Table
from refield.support.arrays import Array
from refield.support.errors import warn

_BLOCK_PARTICLES = 1 << 20
_MEGAPARSEC_CM = 3.0856776e24
# A box of no stated unit is in kpc/h from this side on.
_LONGEST_BOX_MPC = 10_000
_HEADER_BYTES = 256
# Format 2 puts a record with the block's name before each block.
_LABEL_BYTES = 16


class Snapshot(Table):
    """The comoving positions of one type of particle: that in brackets, or else the dark matter."""

    #: The sides along x, y and z, in the file's unit.
    box: Array
    #: That unit in Mpc/h, if the file states it.
    unit: float | None = None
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
                read_so_far += len(block)
                yield block
        if read_so_far != self.count:
            raise self.source.error(f"its files hold {read_so_far} of its {self.count} particles.")

    def _read(self, columns: Sequence[int], angles: Mapping[int, bool]) -> list[Array]:
        self.source.require_memory(self.count * len(columns))
        unit = self.unit or (1e-3 if self.box.max() >= _LONGEST_BOX_MPC else 1.0)
        if self.unit is None:
            taken = "Mpc/h" if unit == 1 else "kpc/h"
            warn(f"{self.source} states no unit; its box was taken as {self.box[0]:g} {taken}.")
        blocks = [block[:, columns].T % self.box[columns, None] * unit for block in self.blocks()]
        return [np.concatenate([block[n] for block in blocks]) for n in range(len(columns))]

    def _entries(self, column: int) -> list[tuple[Any, str, str]]:
        return [(self.place, "array", f"PartType{self._type}/Coordinates")]

    @abstractmethod
    def _blocks_of(self, file: Source) -> Iterator[Array]:
        """As `blocks`, for one file."""

    def _describe(self, box: Any, count: int, files: int) -> None:
        self.box, self.count = np.broadcast_to(np.asarray(box, float), 3), count
        if not (count and self.box.min() > 0):
            what = "dark matter" if self._type == 1 else f"particles of type {self._type}"
            raise self.source.error(f"the snapshot holds no {what} in a periodic box.")
        path, self._files = self.source.path, [self.source]
        if files <= 1:
            return
        name = re.fullmatch(r"(.*\.)\d+((?:\.[a-z]\w*)*)", path.name)
        if not name:
            raise self.source.error(f"it is one of {files} files, but has no number in its name.")
        paths = [path.with_name(f"{name[1]}{n}{name[2]}") for n in range(files)]
        self._files = [replace(self.source, path=each, parts=()) for each in paths]
        for file in self._files:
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
            self.unit = _length_unit(root, {} if own is None else own.attrs)

    def _blocks_of(self, file: Source) -> Iterator[Array]:
        with file.open_hdf5() as root:
            if self._place in root:  # A file may have none of this type.
                dataset = file.checked_dataset(root[self._place])
                if dataset.shape[1:] != (3,) or dataset.dtype.kind != "f":
                    raise file.error("its Coordinates are not three real numbers a particle.")
                for start in range(0, len(dataset), _BLOCK_PARTICLES):
                    yield dataset[start : start + _BLOCK_PARTICLES].astype(float)


def _length_unit(root: Any, own: Mapping[str, Any]) -> float | None:
    """The snapshot's unit of length in Mpc/h, if it states one.

    Unless the file gives the power of h, SWIFT's lengths have none, and the others' are over h.
    """
    groups = [root[x].attrs for x in ("Header", "Parameters", "Units", "Cosmology") if x in root]

    def stated(*keys: str) -> float | None:
        found = (each[key] for key in keys for each in (own, *groups) if key in each)
        return next((float(np.ravel(value)[0]) for value in found), None)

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
    """Gadget's formats 1 and 2, in either byte order."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        with source.open() as file:
            header = self._header(source, file)[0]
        files, kind = int(header["files"]), min(self._type, 5)
        total = int(header["total"][kind]) + (int(header["high"][kind]) << 32)
        count = total if files > 1 else int(header["own"][kind])
        self._describe(header["box"], count * (self._type < 6), files)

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
        start = stream.read(8)
        label = _LABEL_BYTES * start.endswith(b"HEAD")
        order: Any = "<" if int.from_bytes(start[:4], "little") in (8, _HEADER_BYTES) else ">"
        length = 2 * label + _HEADER_BYTES + 12
        start += stream.read(length - 8)
        if len(start) < length:
            raise source.error("the snapshot is cut short.")
        layout = np.dtype(
            {
                "names": ["own", "total", "files", "box", "high"],
                "formats": ["6u4", "6u4", "i4", "f8", "6u4"],
                "offsets": [0, 96, 124, 128, 168],
            }
        )
        header = np.frombuffer(start, layout.newbyteorder(order), 1, label + 4)[0]
        return header, order, int(np.frombuffer(start[-4:], f"{order}u4")[0])
