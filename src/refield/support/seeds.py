"""Random streams that depend on a name, not on the order of work."""

import hashlib

import numpy as np


def named_rng(seed: int, name: str) -> np.random.Generator:
    """The generator that belongs to `name` in a run with this seed."""
    digest = hashlib.sha256(name.encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "little")])
