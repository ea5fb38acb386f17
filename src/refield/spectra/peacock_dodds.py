"""The non-linear matter spectrum of Peacock and Dodds."""

from dataclasses import dataclass, replace

import numpy as np

from refield.spectra.cosmology import Cosmology, growth_suppression, top_hat_sigma
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

_LINEAR_K = np.geomspace(1e-5, 50.0, 700)


@dataclass(frozen=True)
class BBKS:
    """What `bbks_spectrum` returns."""

    amplitude: float
    index: float
    shape_parameter: float

    def __call__(self, k: Array) -> Array:
        k = np.asarray(k, float)
        q = np.maximum(k, 1e-30) / self.shape_parameter
        bracket = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
        unscaled = k**self.index * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / bracket**0.5
        return self.amplitude * unscaled


def bbks_spectrum(cosmology: Cosmology) -> ArrayFunction:
    """The linear spectrum k^n T^2 with the transfer function of Bardeen et al. (1986).

    The shape parameter is omega_matter h exp(-2 omega_baryon), as in Peacock and Dodds (1994).
    """
    if cosmology.sigma8 is None:
        raise InputError("This spectrum is normalised by sigma8; give the cosmology one.")
    shape = cosmology.omega_matter * cosmology.h * np.exp(-2 * cosmology.omega_baryon)
    unscaled = BBKS(1.0, cosmology.spectral_index, float(shape))
    return replace(unscaled, amplitude=(cosmology.sigma8 / top_hat_sigma(unscaled)) ** 2)


def peacock_dodds_spectrum(
    cosmology: Cosmology, *, linear: ArrayFunction | None = None
) -> TabulatedSpectrum:
    """Today's non-linear P(k) in (Mpc/h)^3 against k in h/Mpc, without a Boltzmann code.

    With D = k^3 P / 2 pi^2, the power D_L at k_L becomes D = f(D_L) at k = k_L (1 +
    D)^(1/3). The function f is the revised fit of Peacock and Dodds (1996). It was made for
    w = -1; another w enters through the growth factor.

    Parameters
    ----------
    cosmology : Cosmology
        The cosmological parameters. Unless `linear` is given, they must include `sigma8`.
    linear : function
        The linear spectrum, which must be smooth; by default that of Bardeen et al. (1986).

    Returns
    -------
    TabulatedSpectrum
        P(k) in (Mpc/h)^3, as a function of k in h/Mpc.

    Examples
    --------
    >>> import refield as rf
    >>> cosmology = rf.spectra.Cosmology(sigma8=0.8)
    >>> rf.spectra.top_hat_sigma(rf.spectra.peacock_dodds_spectrum(cosmology)) > 0.7
    True
    """
    linear = linear or bbks_spectrum(cosmology)
    k = _LINEAR_K
    x = k**3 * linear(k) / (2 * np.pi**2)
    slope = np.gradient(np.log(linear(k / 2)), np.log(k))
    if not np.all(slope > -3):
        raise InputError("The Peacock-Dodds fit needs a linear spectrum shallower than k^-3.")
    a, b, alpha, beta, virial = (
        factor * (1 + slope / 3) ** -index
        for factor, index in (
            (0.482, 0.947),
            (0.226, 1.778),
            (3.310, 0.244),
            (0.862, 0.287),
            (11.55, 0.423),
        )
    )
    matter, vacuum = cosmology.omega_matter, 1 - cosmology.omega_matter
    growth = 2.5 * matter / (matter ** (4 / 7) - vacuum + (1 + matter / 2) * (1 + vacuum / 70))
    growth *= growth_suppression(matter, cosmology.w) / growth_suppression(matter, -1.0)
    rise = 1 + b * beta * x + (a * x) ** (alpha * beta)
    saturation = 1 + ((a * x) ** alpha * growth**3 / (virial * np.sqrt(x))) ** beta
    evolved = x * (rise / saturation) ** (1 / beta)
    k = k * (1 + evolved) ** (1 / 3)
    return TabulatedSpectrum(k, 2 * np.pi**2 * evolved / k**3)
