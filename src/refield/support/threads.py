"""One thread count for transforms and BLAS."""

import os

from refield.support.errors import InputError

_requested: int | None = None


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def get_threads() -> int:
    """The count from `set_threads`, else ``OMP_NUM_THREADS``, else all cores; never more."""
    inherited = os.environ.get("OMP_NUM_THREADS", "")
    wanted = _requested or (int(inherited) if inherited.isdigit() else 0) or available_cores()
    return min(wanted, available_cores())


def set_threads(count: int) -> None:
    """Use at most `count` threads in FFTs, spherical transforms and BLAS."""
    from threadpoolctl import threadpool_limits

    global _requested
    if count < 1:
        raise InputError(f"The number of threads must be at least 1, not {count}.")
    _requested = count
    # The variable reaches libraries that are loaded later; the call, those that are loaded now.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(get_threads())
    threadpool_limits(get_threads())
