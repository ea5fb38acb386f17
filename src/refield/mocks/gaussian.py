"""Gaussian random fields."""

import numpy as np

from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra, mode_power
from refield.support.arrays import Array


def gaussian_modes(
    space: Space, spectrum: Spectra, *, rng: np.random.Generator | None = None
) -> Array:
    """The modes of a Gaussian field with this spectrum; ``space.to_field`` makes the map."""
    modes = space.white_modes(np.random.default_rng(rng))
    modes *= np.sqrt(mode_power(space, spectrum) / space.pixel_volume)
    return modes


def gaussian_field(
    space: Space, spectrum: Spectra, *, rng: np.random.Generator | None = None
) -> Array:
    """A Gaussian random field with zero mean.

    Parameters
    ----------
    space
        A grid, on which the field is periodic, or a sphere.
    spectrum
        P(k) or C_l. With spin 2, a pair for E and B, or one spectrum for pure E.
    rng
        The source of randomness; without it, every call differs.
    """
    return space.to_field(gaussian_modes(space, spectrum, rng=rng))
