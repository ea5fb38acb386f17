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
    return min(_requested or _inherited() or available_cores(), available_cores())


def shield_ducc() -> None:
    """ducc0 aborts on an ``OMP_NUM_THREADS`` that is empty or a list. It prefers its own name."""
    if not os.environ.get("OMP_NUM_THREADS", "0").isdecimal():
        os.environ.setdefault("DUCC0_NUM_THREADS", str(_inherited()))


def _inherited() -> int:
    """The threads of OpenMP's outermost level, or 0."""
    first = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def set_threads(count: int) -> None:
    """Use at most `count` threads in FFTs, spherical transforms and BLAS.

    Parameters
    ----------
    count : int
        The number of threads. No more are used than the process has cores.

    Examples
    --------
    >>> import refield as rf
    >>> rf.set_threads(1)
    """
    from threadpoolctl import threadpool_limits

    global _requested
    if count < 1:
        raise InputError(f"The number of threads must be at least 1, not {count}.")
    _requested = count
    # The variable reaches libraries that are loaded later; the call, those that are loaded now.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(get_threads())
    threadpool_limits(get_threads())
