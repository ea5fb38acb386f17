"""Array arithmetic in blocks that stay in the cache, shared out among the threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache
from typing import Any, TypeVar

from numpy.typing import NDArray

from refield.support.threads import get_threads

Result = TypeVar("Result")

#: Below this size an array is in the cache already, and waking a thread costs more than it saves.
BLOCKWISE_FROM_BYTES = 2**22
_BLOCK_BYTES = 2**20


def in_blocks(work: Callable[..., Result], *arrays: NDArray[Any]) -> list[Result]:
    """Call `work` on matching slices along the first axis, and return its results in order.

    The slices do not depend on the number of threads, so neither does a sum of the results.
    """
    first = arrays[0]
    if first.nbytes < BLOCKWISE_FROM_BYTES:
        return [work(*arrays)]
    rows = max(1, _BLOCK_BYTES * len(first) // first.nbytes)
    starts = range(0, len(first), rows)

    def run(part: range) -> list[Result]:
        return [work(*(array[start : start + rows] for array in arrays)) for start in part]

    threads = min(get_threads(), len(starts))
    share = -(-len(starts) // threads)
    # The context carries NumPy's error state.
    others = [
        _helpers(get_threads() - 1, os.getpid()).submit(
            copy_context().run, run, starts[begin : begin + share]
        )
        for begin in range(share, len(starts), share)
    ]
    results = run(starts[:share])
    for job in others:
        results += job.result()
    return results


@lru_cache(maxsize=1)
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    # `process` gives a forked child threads of its own.
    return ThreadPoolExecutor(count)
