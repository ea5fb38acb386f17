"""The base of the objects that users hold: they print briefly, and survive `pickle`.

Nothing numerical is imported here, since ``--help`` loads classes that use it.
"""

import copy
import dataclasses
import inspect
import reprlib
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, Self, SupportsIndex

# In characters: the most for all the attributes in a repr, and for any one of them.
_LONGEST_REPR = 240
_LONGEST_PART = 80
# An array or a list with more entries than this is shown by its size.
_MOST_ENTRIES = 4
# The protocol with which the module `copy` takes objects apart.
_COPY_PROTOCOL = 4


class PublicObject:
    """It has a short repr, and it can be pickled even if it holds lambdas or closures."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes a repr for each class that lacks its own, and that one prints arrays.
        ours = (vars(base) for base in cls.__mro__ if issubclass(base, PublicObject))
        nearest = next(members["__repr__"] for members in ours if "__repr__" in members)
        cls.__repr__ = nearest  # type: ignore[method-assign]

    @reprlib.recursive_repr()
    def __repr__(self) -> str:
        parts: list[str] = []
        for name, value in self._shown().items():
            if value is None or (isinstance(value, str | tuple | list | dict) and not value):
                continue
            parts.append(f"{name}={brief(value)}")
            if len(", ".join(parts)) > _LONGEST_REPR:
                parts[-1] = "..."
                break
        return f"{type(self).__name__}({', '.join(parts)})"

    def _shown(self) -> dict[str, Any]:
        """What the repr lists: a dataclass's fields, or the constructor's arguments that it kept.

        Of the fields with ``repr=False``, only arrays are listed, since their shapes say much.
        """
        kept = vars(self)
        if dataclasses.is_dataclass(self):
            return {
                field.name: kept.get(field.name)
                for field in dataclasses.fields(self)
                if not field.name.startswith("_")
                and (field.repr or getattr(kept.get(field.name), "ndim", 0))
            }
        names = inspect.signature(type(self)).parameters
        return {name: kept.get(name, kept.get(f"_{name}")) for name in names}

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        from refield.support.pickling import pack, unpack

        return unpack, pack(self, PublicObject)

    # Without these two, `copy` would go through `__reduce_ex__`, and so copy every closure.
    def __copy__(self) -> Self:
        return self._copied(None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self._copied(memo)

    def _copied(self, memo: dict[int, Any] | None) -> Self:
        """What `copy` makes of any other object: a deep copy if there is a memo."""
        parts = object.__reduce_ex__(self, _COPY_PROTOCOL)
        return copy._reconstruct(self, memo, *parts)  # type: ignore[attr-defined]


def brief(value: Any) -> str:
    """Any value in a few words, with no address and no more than a few numbers."""
    kind = type(value).__name__
    if isinstance(value, str):
        return repr(value[:_LONGEST_PART] + "..." if len(value) > _LONGEST_PART else str(value))
    if isinstance(value, Real):
        return str(value) if isinstance(value, Integral) else repr(float(f"{value:.6g}"))
    if inspect.isroutine(value):
        return f"<function {getattr(value, '__name__', kind)}>"
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return _brief_array(value)
    if isinstance(value, Mapping):
        text, fallback = f"<{kind} of {', '.join(map(str, value))}>", f"<{kind} of {len(value)}>"
    elif isinstance(value, tuple | list):
        text = fallback = f"<{kind} of {len(value)}>"
        if len(value) <= _MOST_ENTRIES:
            text = _brief_entries(value)
    else:
        text, fallback = repr(value), f"{kind}(...)"
    readable = len(text) <= _LONGEST_PART and " at 0x" not in text and "\n" not in text
    return text if readable else fallback


def _brief_array(array: Any) -> str:
    if not array.shape:
        return str(array)
    kind = "array" if hasattr(array, "__array__") else type(array).__name__
    return f"<{kind} {' x '.join(map(str, array.shape))}>"


def _brief_entries(values: tuple[Any, ...] | list[Any]) -> str:
    entries = ", ".join(map(brief, values))
    if isinstance(values, list):
        return f"[{entries}]"
    return f"({entries},)" if len(values) == 1 else f"({entries})"
