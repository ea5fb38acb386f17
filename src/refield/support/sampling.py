"""Random streams by name, repeated draws from child seeds, and their moments."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.progress import track

FEWER_SAMPLES = "Fewer --samples are faster."


@dataclass
class RunningMoments:
    """The mean and scatter of draws that are not kept, by Welford's updates."""

    count: int = 0
    mean: Array = field(default_factory=lambda: np.zeros(()))
    #: The sum of squared deviations from the mean.
    squares: Array = field(default_factory=lambda: np.zeros(()))

    def add(self, value: Array | float) -> None:
        self.count += 1
        deviation = value - self.mean
        self.mean = self.mean + deviation / self.count
        self.squares = self.squares + deviation * (value - self.mean)

    def merge(self, other: "RunningMoments") -> None:
        """Add all the draws of another."""
        total, gap = self.count + other.count, other.mean - self.mean
        self.squares = self.squares + other.squares + gap**2 * (self.count * other.count / total)
        self.mean = self.mean + gap * (other.count / total)
        self.count = total

    @property
    def std(self) -> Array:
        return np.sqrt(self.squares / (self.count - 1))


def child_streams(count: int, rng: np.random.Generator | None) -> Iterator[np.random.Generator]:
    """One generator for each sample, under a progress bar."""
    if count < 1:
        raise InputError(f"The number of samples must be at least 1, not {count}.")
    return track(np.random.default_rng(rng).spawn(count), "samples", faster=FEWER_SAMPLES)


def root_mean_square(
    draw: Callable[[np.random.Generator], Array],
    count: int,
    rng: np.random.Generator | None,
    kept: list[Array] | None = None,
) -> Array:
    """The scatter of `count` draws whose mean is known to be zero. They are appended to `kept`."""
    squares: Array | float = 0.0
    for each in map(draw, child_streams(count, rng)):
        squares += each**2
        if kept is not None:
            kept.append(each)
    return np.sqrt(squares / count)


def named_rng(seed: int, name: str) -> np.random.Generator:
    """The generator that belongs to `name` in a run with this seed."""
    digest = hashlib.sha256(name.encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "little")])
