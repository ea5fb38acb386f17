"""Gaussian and lognormal random fields."""

import numpy as np

from refield.spaces.arguments import checked
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra, Spectrum, mode_power
from refield.spectra.lognormal import LognormalSpectrum, lognormal_spectrum
from refield.support.arrays import Array
from refield.support.errors import InputError


def gaussian_modes(
    space: Space, spectrum: Spectra, *, rng: np.random.Generator | None = None
) -> Array:
    """The modes of a Gaussian field with this spectrum; ``space.to_field`` makes the map."""
    modes = space.white_modes(np.random.default_rng(rng))
    modes *= np.sqrt(mode_power(space, spectrum) / space.pixel_volume)
    return modes


@checked()
def gaussian_field(
    space: Space, spectrum: Spectra, *, rng: np.random.Generator | None = None
) -> Array:
    """Draw a Gaussian random field with zero mean and a given power spectrum.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        A grid, on which the field is periodic, or a sphere.
    spectrum : function or table
        P(k) or C_l. With spin 2, a pair for E and B, or one spectrum for pure E.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    array
        The field, of the space's shape.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> truth.shape
    (32, 32)
    """
    return space.to_field(gaussian_modes(space, spectrum, rng=rng))


@checked()
def lognormal_field(
    space: Space,
    spectrum: Spectrum | LognormalSpectrum,
    *,
    rng: np.random.Generator | None = None,
) -> Array:
    """Draw a lognormal density contrast, delta = exp(g - var(g) / 2) - 1, with g Gaussian.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        A grid, on which the field is periodic, or a sphere.
    spectrum : function or table
        P(k) or C_l of delta itself, and not of g. It may also be the result of
        `lognormal_spectrum`, which saves transforming the spectrum again for each field.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    array
        delta, of the space's shape. It is above -1 everywhere.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> bool(delta.min() > -1)
    True
    """
    if not isinstance(spectrum, LognormalSpectrum):
        spectrum = lognormal_spectrum(space, spectrum)
    elif spectrum.space != space:
        raise InputError(f"The spectrum was transformed for {spectrum.space}, not for {space}.")
    modes = space.white_modes(np.random.default_rng(rng))
    modes *= np.sqrt(spectrum.gaussian / space.pixel_volume)
    delta = space.to_field(modes)
    delta -= spectrum.variance / 2
    np.exp(delta, out=delta)
    delta -= 1
    return delta
