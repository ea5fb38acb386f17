"""Colour scales for skewed fields."""

import numpy as np

from refield.plots.maps import ColourScale
from refield.support.arrays import Array


def density_scale(density: Array) -> ColourScale:
    """A logarithmic scale for 1 + delta that holds nearly all of `density`."""
    low, high = np.nanpercentile(density, [0.5, 99.95])
    high = max(high, 1.1)
    low = min(max(low, 0.05), 0.9)
    return ColourScale(low, high, r"$1 + \delta$", "magma", logarithmic=True)


def count_scale(counts: Array) -> ColourScale:
    """A logarithmic scale on which empty cells stand apart from those with one galaxy."""
    low, high = np.nanpercentile(counts, [0.5, 99.95])
    return ColourScale(max(low, 0.5), max(high, low + 2), "Galaxies", "magma", logarithmic=True)
