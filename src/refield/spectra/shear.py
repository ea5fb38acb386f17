"""From the spectrum of the convergence to that of the shear, and to its lowest value."""

import numpy as np

from refield.spaces.space import Space
from refield.spaces.sphere import SphericalSpace
from refield.spectra.evaluate import Spectra, Spectrum, mode_power
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, ArrayFunction, divide_or_zero

# C_l of the convergence at l = 500 for sources at these redshifts, from `convergence_spectrum`.
_MULTIPOLE = 500.0
_REDSHIFTS = (0.2, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
_POWERS = (4.65e-11, 1.12e-10, 3.04e-10, 6.24e-10, 1.01e-9, 1.88e-9, 2.80e-9, 4.58e-9)


def lognormal_shift(source_redshift: float) -> float:
    """Minus the lowest convergence of a shifted lognormal, as fitted by Hilbert et al. (2011)."""
    z = source_redshift
    return 0.008 * z + 0.029 * z**2 - 0.0079 * z**3 + 0.00065 * z**4


def redshift_of_sources(spectrum: ArrayFunction) -> float | None:
    """The one redshift whose convergence is as strong, in Planck's cosmology; None if far off."""
    power = float(spectrum(np.array([_MULTIPOLE]))[0])
    if not _POWERS[0] / 2 < power < 2 * _POWERS[-1]:
        return None
    return float(np.exp(np.interp(np.log(power), np.log(_POWERS), np.log(_REDSHIFTS))))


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
