"""From the spectrum of the convergence to that of the shear."""

import numpy as np

from refield.spaces.space import Space
from refield.spaces.sphere import SphericalSpace
from refield.spectra.evaluate import Spectra, Spectrum, mode_power
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, divide_or_zero


def shear_gain(space: Space) -> Array:
    """The shear's E mode over the convergence's mode; 0 for modes that cause no shear.

    It is sqrt((l + 2)(l - 1) / (l (l + 1))) on the sphere, and 1 on a grid but for k = 0.
    """
    k = space.wavenumbers
    return shear_gain_at(k) if isinstance(space, SphericalSpace) else (k > 0).astype(float)


def shear_gain_at(ell: Array) -> Array:
    """`shear_gain` at these multipoles of a sphere."""
    return np.sqrt(divide_or_zero(np.maximum((ell + 2) * (ell - 1), 0), ell * (ell + 1)))


def with_b_modes(spectrum: Spectra) -> tuple[Spectrum, Spectrum]:
    """The pair for E and B, in which a B without power has the spectrum of E."""
    e, b = spectrum if isinstance(spectrum, tuple) else (spectrum, 0.0)
    values = b.power if isinstance(b, TabulatedSpectrum) else b
    return e, b if callable(values) or np.any(values) else e


def convergence_power(space: Space, spectrum: Spectra) -> Array:
    """The power of each mode of kappa_E and kappa_B, those that cause no shear included."""
    if not isinstance(spectrum, tuple):
        spectrum = (spectrum, 0.0)
    return np.stack([mode_power(space.with_spin(0), part) for part in spectrum])


def shear_power(space: Space, power: Array) -> Array:
    """The power of each mode of the shear, from `convergence_power`."""
    return isotropic_mean_shear(
        space, power * np.where(space.wavenumbers, shear_gain(space), 1) ** 2
    )


def isotropic_mean_shear(space: Space, power: Array) -> Array:
    """A copy of each mode's power in which, on a grid of spin 2, E and B share that at k = 0.

    Those two modes are the means of g1 and g2, which waves longer than the grid raise equally.
    """
    power = power.copy()
    if space.spin:
        power[space.origin] = power[space.origin].mean()
    return power
