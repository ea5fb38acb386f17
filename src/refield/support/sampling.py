"""Repeated random draws, each from its own child seed."""

from collections.abc import Callable, Iterator

import numpy as np

from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.progress import track


def child_streams(count: int, rng: np.random.Generator | None) -> Iterator[np.random.Generator]:
    """One generator for each sample, under a progress bar."""
    if count < 1:
        raise InputError(f"The number of samples must be at least 1, not {count}.")
    return track(np.random.default_rng(rng).spawn(count), "samples")


def root_mean_square(
    draw: Callable[[np.random.Generator], Array], count: int, rng: np.random.Generator | None
) -> Array:
    """The scatter of `count` draws whose mean is known to be zero."""
    return np.sqrt(sum(draw(child) ** 2 for child in child_streams(count, rng)) / count)
