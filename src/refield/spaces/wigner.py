"""Wigner's functions d^l_mn, the spin-weighted Legendre polynomials."""

import math
from collections.abc import Iterator

import numpy as np

from refield.support.arrays import Array


def wigner_d(cosine: Array, lmax: int, m: int = 0, n: int = 0) -> Iterator[tuple[int, Array]]:
    """Yield l and d^l_mn from l = m to `lmax`, for |n| <= m and m + n even. d^l_00 is P_l."""
    start = ((1 + cosine) / 2) ** ((m + n) // 2) * ((1 - cosine) / 2) ** ((m - n) // 2)
    previous, current = np.zeros_like(cosine), math.sqrt(math.comb(2 * m, m + n)) * start

    def root(ell: int) -> float:
        return math.sqrt((ell**2 - m**2) * (ell**2 - n**2))

    for ell in range(m, lmax + 1):
        yield ell, current
        lower, scale = max(ell, 1), 1 / root(ell + 1)
        following = (scale * (2 * ell + 1) * (ell + 1)) * (cosine - m * n / (lower * (ell + 1)))
        following *= current
        following -= (scale * (ell + 1) * root(ell) / lower) * previous
        previous, current = current, following
