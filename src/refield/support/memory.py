"""Refusing a job that cannot fit in memory, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from refield.support.errors import InputError

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# In bytes: about what the libraries of a fit and of its picture add, once the data have been read.
_LIBRARIES = 1.5e8


def memory_limit(*, free: bool = True) -> float:
    """The bytes that a job may use: ``REFIELD_MEMORY_GB``, or else what the machine allows.

    With `free` false, the memory that other processes hold counts as available too.
    """
    if given := os.environ.get("REFIELD_MEMORY_GB"):
        try:
            return float(given) * 1e9
        except ValueError:
            raise InputError(f"REFIELD_MEMORY_GB must be a number, not '{given}'.") from None
    machine, process = psutil.virtual_memory(), psutil.Process()
    limits = [machine.available + process.memory_info().rss if free else machine.total]
    if free and hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap)
    return min(limits + _cgroup_limits())


def _cgroup_limits() -> list[int]:
    """The limits of this process's cgroup and its parents, since Slurm limits the whole job."""
    groups = {(_CGROUPS, "memory.max"): "/", (_CGROUPS / "memory", "memory.limit_in_bytes"): "/"}
    second, first = groups
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups[first if controllers else second] = group
    limits = []
    for (root, name), group in groups.items():
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((root / folder / name).read_text()))
    return limits


def require_memory(size: float, job: str, *, remedy: str = "") -> None:
    """Raise an `InputError` with the estimate, if `job` needs `size` bytes and cannot have them."""
    limit = memory_limit()
    if size > limit:
        raise InputError(
            f"{job} needs about {size / 1e9:.3g} GB of memory, but {limit / 1e9:.3g} GB is "
            f"available (REFIELD_MEMORY_GB overrides that figure). {remedy}".strip()
        )


def require_room_for_samples(count: int, each: int, *, remedy: str) -> None:
    """`require_memory` for a result that keeps `count` samples, of `each` bytes."""
    # The samples are held twice as they are stacked, and again as they are written.
    require_memory(3 * count * each, f"Keeping {count} samples", remedy=remedy)


def describe_need(size: float) -> str:
    """A line on the memory of this process once it holds `size` bytes more, and on its limit."""
    total, limit = psutil.Process().memory_info().rss + _LIBRARIES + size, memory_limit()
    verdict = "" if total <= limit else ", which may be too little"
    available = f"{limit / 1e9:.3g} GB is available{verdict}"
    return f"Memory: up to about {total / 1e9:.2g} GB is needed; {available}"
