"""Spectra in closed form. Each is called with an array of k."""

from dataclasses import dataclass

import numpy as np

from refield.spaces.arguments import checked, power, wavenumber
from refield.support.arrays import Array, ArrayFunction


@dataclass(frozen=True)
class PowerLaw:
    """What `power_law` returns."""

    amplitude: float
    index: float
    pivot: float

    def __call__(self, k: Array) -> Array:
        return self.amplitude * (np.asarray(k, float) / self.pivot) ** self.index


@dataclass(frozen=True)
class BrokenPowerLaw:
    """What `broken_power_law` returns."""

    amplitude: float
    knee: float
    low_index: float
    high_index: float

    def __call__(self, k: Array) -> Array:
        x = np.asarray(k, float) / self.knee
        return self.amplitude * x**self.low_index / (1 + x ** (self.low_index - self.high_index))


@dataclass(frozen=True)
class Matern:
    """What `matern` returns."""

    amplitude: float
    knee: float
    index: float

    def __call__(self, k: Array) -> Array:
        return self.amplitude * (1 + (np.asarray(k, float) / self.knee) ** 2) ** (self.index / 2)


@checked(amplitude=power, pivot=wavenumber)
def power_law(*, amplitude: float = 1.0, index: float, pivot: float = 1.0) -> ArrayFunction:
    """P = amplitude (k / pivot)^index.

    Parameters
    ----------
    amplitude : float
        The factor on the power, in its unit.
    index : float
        The slope.
    pivot : float
        The wavenumber at which the power is `amplitude`.

    Returns
    -------
    function
        It takes an array of wavenumbers or multipoles, and gives their power.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.spectra.power_law(index=-2)(np.array([1.0, 2.0]))
    array([1.  , 0.25])
    """
    return PowerLaw(amplitude, index, pivot)


@checked(amplitude=power, knee=wavenumber)
def broken_power_law(
    *, amplitude: float = 1.0, knee: float, low_index: float, high_index: float
) -> ArrayFunction:
    """P = amplitude x^low_index / (1 + x^(low_index - high_index)), with x = k / knee.

    Parameters
    ----------
    amplitude : float
        The factor on the power, in its unit.
    knee : float
        The wavenumber, or multipole, at which the slope changes.
    low_index, high_index : float
        The slopes well below and well above the knee.

    Returns
    -------
    function
        It takes an array of wavenumbers or multipoles, and gives their power.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.spectra.broken_power_law(knee=1.0, low_index=1, high_index=-2)(np.array([1.0]))
    array([0.5])
    """
    return BrokenPowerLaw(amplitude, knee, low_index, high_index)


@checked(amplitude=power, knee=wavenumber)
def matern(*, amplitude: float = 1.0, knee: float, index: float) -> ArrayFunction:
    """P = amplitude (1 + (k / knee)^2)^(index / 2): flat below the knee, k^index above it.

    Parameters
    ----------
    amplitude : float
        The factor on the power, in its unit.
    knee : float
        The wavenumber, or multipole, at which the slope changes.
    index : float
        The slope well above the knee.

    Returns
    -------
    function
        It takes an array of wavenumbers or multipoles, and gives their power.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.spectra.matern(amplitude=4.0, knee=1.0, index=-2)(np.array([0.0, 1.0]))
    array([4., 2.])
    """
    return Matern(amplitude, knee, index)
