"""Refusing a job that cannot fit in memory, before it starts."""

import os
from pathlib import Path

import psutil

from refield.support.errors import InputError

# Containers and batch systems cap memory here; cgroups version 2, then version 1.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that a job may use: ``REFIELD_MEMORY_GB``, or else what the machine allows."""
    if given := os.environ.get("REFIELD_MEMORY_GB"):
        try:
            return float(given) * 1e9
        except ValueError:
            raise InputError(f"REFIELD_MEMORY_GB must be a number, not '{given}'.") from None
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap)
    return min(limits)


def require_memory(size: float, job: str, *, remedy: str = "") -> None:
    """Raise an `InputError` with the estimate, if `job` needs `size` bytes and cannot have them."""
    limit = memory_limit()
    if size > limit:
        raise InputError(
            f"{job} needs about {size / 1e9:.3g} GB of memory, but {limit / 1e9:.3g} GB is "
            f"available (REFIELD_MEMORY_GB overrides that figure). {remedy}".strip()
        )
