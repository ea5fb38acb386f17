"""Limits on counts and on YAML, beyond which an input is refused at once.

They are our own choice: far above any use that we know, and low enough that a slip of the keyboard
or a file of nested aliases cannot occupy a machine.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from refield.support.errors import InputError

#: The largest value of each count among the options of methods and studies.
COUNTS = {
    "chains": 1_000,
    "probes": 10_000,
    "bands": 10_000,
    "bins": 10_000,
    "samples": 1_000_000,
    "draws": 1_000_000,
    "burn_in": 1_000_000,
    "steps": 1_000_000,
    "iterations": 1_000_000,
    "realisations": 1_000_000,
    "threads": 4_096,
    "twins": 10_000,
}
#: Fewer twins than this have no scatter to speak of.
FEWEST_TWINS = 4
#: The finest HEALPix map that 64-bit pixel numbers allow.
MOST_NSIDE = 2**29
#: Of YAML: the characters of a config, the levels of nesting, and the values with aliases expanded.
MOST_CHARACTERS, MOST_LEVELS, MOST_VALUES = 250_000, 32, 100_000


def require_counts(options: Mapping[str, Any], flags: Mapping[str, str]) -> None:
    """Refuse a count that is over its limit. `flags` has the flag of each option that has one."""
    for key, value in options.items():
        is_whole = isinstance(value, int) or (isinstance(value, str) and value.isdecimal())
        if key in COUNTS and is_whole and float(str(value)) > COUNTS[key]:
            raise InputError(
                f"{flags.get(key, key)} {value}: the limit is {COUNTS[key]:,}. Give fewer."
            )


def require_modest_yaml(text: str | bytes, name: object, loader: Any) -> None:
    """Refuse YAML that nests too deeply, or whose aliases stand for too much.

    Only the stream of events is read, so nothing is built. Faults of syntax are left to `loader`.
    """
    import yaml

    # The values and the levels that each anchor stands for, and so far those of each open block.
    anchors: dict[str, tuple[float, int]] = {}
    blocks: list[tuple[str | None, float, int]] = []
    values = 0.0
    with suppress(yaml.YAMLError):
        for event in yaml.parse(text, loader):
            levels = 0
            if isinstance(event, yaml.CollectionStartEvent):
                blocks.append((event.anchor, values, 0))
                # An alias within its own anchor stands for values without end.
                anchors[event.anchor or ""] = (float("inf"), 0)
                values += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before, inner = blocks.pop()
                anchors[anchor or ""] = (values - before, levels := inner + 1)
            elif isinstance(event, yaml.AliasEvent):
                size, levels = anchors.get(event.anchor or "", (1, 0))
                values += size
            elif isinstance(event, yaml.ScalarEvent):
                # Long text counts for more, since an alias repeats it.
                anchors[event.anchor or ""] = (size := 1 + len(event.value) // 100, 0)
                values += size
            if blocks and levels > blocks[-1][2]:
                blocks[-1] = (*blocks[-1][:2], levels)
            if len(blocks) + levels > MOST_LEVELS:
                raise InputError(
                    f"{name}: it is nested over {MOST_LEVELS} levels deep, which is the limit. "
                    "Check its brackets."
                )
            if values > MOST_VALUES:
                raise InputError(
                    f"{name}: with its aliases written out it holds over {MOST_VALUES:,} values, "
                    "which is the limit. Use fewer aliases."
                )
