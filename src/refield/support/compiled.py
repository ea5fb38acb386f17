"""Loops that Numba compiles, and keeps wherever it may write."""

from collections.abc import Callable
from typing import Any

import numba

from refield.support.files import cache_path


def compiled(**options: Any) -> Callable[[Any], Any]:
    """``numba.njit``, cached beside the source or in the home; else in our cache, or not at all."""

    def decorate(function: Any) -> Any:
        own = numba.config.CACHE_DIR
        for folder in (own, str(cache_path("numba"))):
            numba.config.CACHE_DIR = folder
            try:
                return numba.njit(cache=True, **options)(function)
            except RuntimeError:  # It has found no folder that it can write to.
                continue
            finally:
                numba.config.CACHE_DIR = own
        return numba.njit(**options)(function)

    return decorate
