"""Integrals over a three-dimensional spectrum."""

import numpy as np
from scipy.special import spherical_jn

from refield.support.arrays import ArrayFunction


def top_hat_sigma(spectrum: ArrayFunction, radius: float = 8.0) -> float:
    """The standard deviation of the field in spheres of this radius; sigma8 by default."""
    x = np.geomspace(1e-4, 300, 6000)
    k = x / radius
    window = 3 * spherical_jn(1, x) / x
    return float(np.sqrt(np.trapezoid(k**3 * spectrum(k) * window**2, np.log(k)) / (2 * np.pi**2)))
