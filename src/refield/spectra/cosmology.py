"""The parameters of a flat universe, the distances of Lambda-CDM, and sigma8."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from refield.spaces.arguments import checked
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.quantities import DEFAULT_H, OMEGA_MATTER
from refield.support.settings import Settings

#: In km/s.
LIGHT_SPEED = 299_792.458
#: The Hubble constant in km/s per Mpc/h.
HUBBLE = 100.0
#: The Galactic x, y and z in ICRS, as rows. It turns equatorial vectors into Galactic ones.
GALACTIC_AXES = np.array(
    [
        [-0.0548756577, -0.8734370520, -0.4838350736],
        [+0.4941094372, -0.4448297212, +0.7469821840],
        [-0.8676661376, -0.1980763373, +0.4559838137],
    ]
)
_HIGHEST_REDSHIFT = 30.0

#: Above -1/3, dark energy would not accelerate the expansion.
EquationOfState = Annotated[float, Field(gt=-3, lt=-1 / 3)]


class Cosmology(Settings):
    """A flat universe. The defaults are Planck 2018's Lambda-CDM (TT, TE, EE, lowE, lensing).

    Parameters
    ----------
    h : float
        H0 over 100 km/s/Mpc.
    omega_matter : float
        All matter today, baryons and massive neutrinos included.
    omega_baryon : float
        The density of baryons today, over the critical one.
    spectral_index : float
        The primordial slope n_s.
    amplitude : float
        The primordial amplitude A_s at 0.05 / Mpc.
    sigma8 : float
        If given, it sets the amplitude.
    optical_depth : float
        The optical depth to reionisation.
    neutrino_mass : float
        The sum of the masses, in eV.
    r : float
        The ratio of tensor to scalar power at 0.05 / Mpc. The tensors are scale-invariant.
    w : float
        The constant equation of state of dark energy; -1 for a cosmological constant.

    Examples
    --------
    >>> import refield as rf
    >>> rf.spectra.Cosmology(omega_matter=0.3, sigma8=0.8).h
    0.6736
    """

    h: PositiveFloat = DEFAULT_H
    omega_matter: PositiveFloat = OMEGA_MATTER
    omega_baryon: PositiveFloat = 0.0493
    spectral_index: PositiveFloat = 0.9649
    amplitude: PositiveFloat = 2.1e-9
    sigma8: PositiveFloat | None = None
    optical_depth: PositiveFloat = 0.0544
    neutrino_mass: NonNegativeFloat = 0.06
    r: NonNegativeFloat = 0.0
    w: EquationOfState = -1.0


#: One redshift, or a distribution as the rows z and n(z).
Redshifts = float | tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Origin:
    """How CAMB gives an auto spectrum, so that it can be had for other parameters too."""

    #: TT, EE or BB; convergence, or the density that is projected on the sky; matter, or
    #: linear-matter.
    kind: str
    cosmology: Cosmology
    redshift: Redshifts = 0.0
    #: The spectrum over CAMB's, which for the CMB is in uK^2.
    factor: float = 1.0


def growth_suppression(omega_matter: float, w: float) -> float:
    """Today's linear growth factor over that of a universe of matter alone.

    It is the growing solution of the growth equation for a constant w.
    """
    from scipy.special import hyp2f1

    return float(hyp2f1(-1 / (3 * w), (w - 1) / (2 * w), 1 - 5 / (6 * w), 1 - 1 / omega_matter))


def comoving_distance(redshift: Array, *, omega_matter: float) -> Array:
    """The distance at each redshift; 0 at those that are not positive."""
    return np.interp(redshift, *_table(omega_matter))


def redshift_at(distance: Array, *, omega_matter: float) -> Array:
    """The inverse of `comoving_distance`."""
    return np.interp(distance, *_table(omega_matter)[::-1])


def expansion_rate(redshift: float, *, omega_matter: float) -> float:
    """a H in km/s per Mpc/h: the peculiar velocity that displaces an object by 1 Mpc/h."""
    scale = 1 + redshift
    return float(HUBBLE * np.sqrt(omega_matter * scale**3 + 1 - omega_matter) / scale)


@lru_cache(maxsize=4)
def _table(omega_matter: float) -> tuple[Array, Array]:
    from astropy.cosmology import FlatLambdaCDM  # Slow to load.

    if not 0 < omega_matter <= 1:
        raise InputError(f"omega_matter must be above 0 and at most 1, not {omega_matter}.")
    redshifts = np.append(0, np.geomspace(1e-4, _HIGHEST_REDSHIFT, 4000))
    return redshifts, FlatLambdaCDM(100, omega_matter).comoving_distance(redshifts).value


@checked(radius="Mpc/h")
def top_hat_sigma(spectrum: ArrayFunction, radius: float = 8.0) -> float:
    """The standard deviation of the field in spheres of this radius; sigma8 by default.

    Parameters
    ----------
    spectrum : function
        P(k) in (Mpc/h)^3, against k in h/Mpc.
    radius : float
        In Mpc/h.

    Returns
    -------
    float
        The standard deviation of the mean density contrast in such a sphere.

    Examples
    --------
    >>> import refield as rf
    >>> round(rf.spectra.top_hat_sigma(rf.spectra.matter_spectrum(), 8.0), 2)
    0.81
    """
    from scipy.special import spherical_jn

    x = np.geomspace(1e-4, 300, 6000)
    k = x / radius
    window = 3 * spherical_jn(1, x) / x
    return float(np.sqrt(np.trapezoid(k**3 * spectrum(k) * window**2, np.log(k)) / (2 * np.pi**2)))
