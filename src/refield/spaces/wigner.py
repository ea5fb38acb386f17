"""Wigner's functions d^l_mn, the spin-weighted Legendre polynomials."""

from collections.abc import Iterator

import numpy as np

from refield.support.arrays import Array


def wigner_d(cosine: Array, lmax: int, m: int = 0, n: int = 0) -> Iterator[tuple[int, Array]]:
    """Yield l and d^l_mn from l = m to `lmax`, for n = m or n = -m. d^l_00 is P_l."""
    previous, current = np.zeros_like(cosine), ((1 + np.sign(n) * cosine) / 2) ** m
    for ell in range(m, lmax + 1):
        yield ell, current
        lower, scale = max(ell, 1), 1 / ((ell + 1) ** 2 - m**2)
        following = (scale * (2 * ell + 1) * (ell + 1)) * (cosine - m * n / (lower * (ell + 1)))
        following *= current
        following -= (scale * (ell + 1) * (ell**2 - m**2) / lower) * previous
        previous, current = current, following
