"""A matter spectrum in closed form, for tests of velocities."""

import numpy as np

GROWTH = 0.53


def matter_power(k):
    """Bardeen et al. (1986) with a shape of 0.2, and a sigma8 near 0.8."""
    q = np.maximum(k, 1e-30) / 0.2
    polynomial = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    return 2.7e6 * k * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(polynomial)
