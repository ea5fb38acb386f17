"""Pickling of objects that hold lambdas and closures, which the standard `pickle` refuses.

cloudpickle turns such an object into bytes, and the standard pickle carries those. Arrays travel
beside the bytes, so that they are not copied twice, and objects that share one still do.
"""

import io
import pickle
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from operator import attrgetter
from typing import Any

import cloudpickle
import numpy as np

from refield.support.arrays import Array

_CachedFunction = type(cache(len))


def pack(subject: object, base: type) -> tuple[bytes, list[Array]]:
    """The arguments of `unpack`. `base` is the class whose ``__reduce_ex__`` calls this."""
    file = io.BytesIO()
    packer = _Packer(file, base)
    packer.dump(subject)
    return file.getvalue(), packer.arrays


def unpack(packed: bytes, arrays: list[Array]) -> Any:
    """The object that was packed. Users' pickles name this function, so it must not move."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Array:
            return arrays[place]

    return Unpacker(io.BytesIO(packed)).load()


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, base: type) -> None:
        super().__init__(file)
        self.base = base
        self.arrays: list[Array] = []

    def persistent_id(self, value: Any) -> int | None:
        """The place of an array in `arrays`; None for anything else."""
        if type(value) is not np.ndarray or value.dtype.hasobject:
            return None
        self.arrays.append(value)
        return len(self.arrays) - 1

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, self.base):
            # Packing it anew would never end, and would part objects that refer to each other.
            return object.__reduce_ex__(value, self.proto)
        if isinstance(value, _CachedFunction) and not _is_importable(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _is_importable(function: Any) -> bool:
    """Whether another process can find it by name, which is how cloudpickle sends a cached one."""
    try:
        found = attrgetter(function.__qualname__)(sys.modules[function.__module__])
    except (AttributeError, KeyError):
        return False
    return found is function and function.__module__ != "__main__"


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return lru_cache(**options)(function)
