"""The axes of a study: which values of its blocks are lists, and which of those advance in step."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from refield.studies.settings import Study
from refield.support.errors import InputError, suggest

Block = dict[str, Any]
#: The most points of a study. Planning takes about a fifth of a millisecond for each.
MOST_POINTS = 100_000

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def axis_of(key: str, value: Any) -> list[Any] | None:
    """The values that a key takes in turn, or None if it has just this one."""
    if key == "solver" and isinstance(value, list | dict):  # It may have options of its own.
        solvers = value if isinstance(value, list) else [value]
        return [x for each in solvers for x in (grid(each) if isinstance(each, dict) else [each])]
    if key == "field_files" and isinstance(value, list):
        patterns = all(isinstance(x, list) or re.search(r"[*?[]", str(x)) for x in value)
        return value if patterns else None  # Plain names are the realisations of one point.
    is_array = getattr(value, "ndim", 0) == 1 and not key.endswith(("_file", "mask", "selection"))
    if is_array and not hasattr(value, "unit"):
        return value.tolist()
    return list(value) if is_array or isinstance(value, list | range) else None


def grid(block: Block) -> Iterator[Block]:
    """Every combination of a block's values."""
    for values in itertools.product(*_axes(block)):
        yield dict(zip(block, map(_as_number, values), strict=True))


def steps(study: Study) -> Iterator[tuple[list[Block], ...]]:
    """The blocks of the mocks, the assumptions and the estimators, at each step of linked keys."""
    parts = study.mock, study.assume, study.estimators
    lengths = [
        _length(group, [block for part in parts for block in part]) for group in study.together
    ]
    linked = [key for group in study.together for key in group]
    for key in {each for each in linked if linked.count(each) > 1}:
        raise InputError(f"together: '{key}' is named twice.")

    def at(numbers: tuple[int, ...]) -> tuple[list[Block], ...]:
        step = {key: n for keys, n in zip(study.together, numbers, strict=True) for key in keys}
        return tuple([_at_step(block, step) for block in part] for part in parts)

    first = at((0,) * len(lengths))
    sizes = [sum(math.prod(map(len, _axes(block))) for block in part) for part in first]
    if (count := math.prod([*lengths, *sizes])) > MOST_POINTS:
        raise InputError(
            f"It has {count:,} points, and the most is {MOST_POINTS:,}. Every list multiplies "
            "them: shorten some, link them by 'together', or split the sweep."
        )
    return map(at, itertools.product(*map(range, lengths)))


def _axes(block: Block) -> list[list[Any]]:
    axes = []
    for key, value in block.items():
        if (axis := axis_of(key, value)) == []:
            raise InputError(f"'{key}' is an empty list. Give it a value.")
        axes.append([value] if axis is None else axis)
    return axes


def _length(group: list[str], blocks: list[Block]) -> int:
    """The one length of all lists under these keys."""
    lists = [(key, axis_of(key, value)) for block in blocks for key, value in block.items()]
    lengths = [(key, len(axis)) for key, axis in lists if axis]
    swept = {key for key, _ in lengths}
    for key in group:
        if key not in swept:
            hint = suggest(key, swept) if swept else ""
            raise InputError(f"together: '{key}' has no list of values. {hint}".rstrip())
    own = [(key, length) for key, length in lengths if key in group]
    if len({length for _, length in own}) != 1:
        counts = ", ".join(f"{key} has {length}" for key, length in own)
        raise InputError(f"together: the lists must be equally long, but {counts}.")
    return own[0][1]


def _at_step(block: Block, step: Mapping[str, int]) -> Block:
    axes = {key: axis_of(key, block[key]) for key in block.keys() & step.keys()}
    return block | {key: [axis[step[key]]] for key, axis in axes.items() if axis}


def _as_number(value: Any) -> Any:
    """Snakemake hands over 1e-6, and the values in ``--config``, as text."""
    if not (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return value
    return int(value) if value.lstrip("+-").isdecimal() else float(value)
