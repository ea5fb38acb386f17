"""Linear theory's correlations of density and peculiar velocity (Gorski 1988)."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

from refield.spaces.arguments import checked
from refield.spaces.grid import Grid
from refield.spectra.cosmology import HUBBLE
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject

#: The largest separation, in Mpc/h, for which correlations are computed.
MAX_SEPARATION = 2e4

# k and r share one logarithmic step, so that each integral is a discrete correlation.
_STEP = 0.004
_K = np.exp(np.arange(np.log(1e-6), np.log(1e3), _STEP))
_R = np.exp(np.arange(np.log(1e-4), np.log(1.1 * MAX_SEPARATION), _STEP))
# Oscillations that the step cannot follow cancel anyway, and are faded out around this k r.
_FADE = 1.0 / _STEP


def linear_growth_rate(omega_matter: float, redshift: float = 0.0, *, w: float = -1.0) -> float:
    """f = Omega_m(z)^gamma, where gamma is 0.55 in Lambda-CDM (Linder 2005)."""
    gamma = 0.55 + (0.05 if w > -1 else 0.02) * (1 + w)
    rise = (1 + redshift) ** (-3 * w)
    return (omega_matter * rise / (1 + omega_matter * (rise - 1))) ** gamma


def gaussian_window(k: Array, sigma: float) -> Array:
    """The transform of a Gaussian of standard deviation `sigma`."""
    return np.exp(-0.5 * (k * sigma) ** 2)


def sphere_window(k: Array, radius: float | Array) -> Array:
    """The transform of a uniform sphere, for k > 0."""
    return 3 * spherical_jn(1, k * radius) / (k * radius)


@dataclass(frozen=True)
class VelocityCorrelations(PublicObject):
    """Correlations between two points, as functions of their separation r."""

    #: <delta(0) delta(r)>.
    density: Array
    #: <delta(0) v(r)> along r, in km/s. It is negative: matter falls towards an overdensity.
    density_velocity: Array
    #: <v(0) v(r)> for the components along r, in (km/s)^2.
    parallel: Array
    #: The same for one component across r.
    perpendicular: Array


@checked(separations="Mpc/h", smoothing="Mpc/h")
def velocity_correlations(
    spectrum: ArrayFunction,
    separations: Array | float,
    *,
    growth_rate: float,
    smoothing: tuple[float, float] = (0.0, 0.0),
    window: ArrayFunction | None = None,
) -> VelocityCorrelations:
    """The correlations that follow from div v = -H f delta.

    With x = k r, and W the product of the two smoothing windows::

        density          =  1 / (2 pi^2)        Int k^2 P W j0(x) dk
        density_velocity = -H f / (2 pi^2)      Int k P W j1(x) dk
        parallel         =  (H f)^2 / (2 pi^2)  Int P W (j0(x) - 2 j1(x) / x) dk
        perpendicular    =  (H f)^2 / (2 pi^2)  Int P W j1(x) / x dk

    Parameters
    ----------
    spectrum : function or table
        P(k) in (Mpc/h)^3, as a function of k in h/Mpc.
    separations : array
        r in Mpc/h, of any shape.
    growth_rate : float
        f = d ln D / d ln a.
    smoothing : pair of float
        The standard deviation, in Mpc/h, of the Gaussian that smooths the field at each of
        the two points.
    window : function
        Any further factor in W, as a function of k.

    Returns
    -------
    VelocityCorrelations
        `density`; `density_velocity`, in km/s; and `parallel` and `perpendicular`, in
        (km/s)^2. Each has the shape of the separations.

    Examples
    --------
    >>> import refield as rf
    >>> spectrum = rf.spectra.matter_spectrum()
    >>> xi = rf.spectra.velocity_correlations(spectrum, 20.0, growth_rate=0.53)
    >>> bool(xi.perpendicular > xi.parallel > 0)
    True
    """
    r = np.asarray(separations, float)
    if not np.all((r >= 0) & (r <= MAX_SEPARATION)):
        raise InputError(f"Separations must lie between 0 and {MAX_SEPARATION:g} Mpc/h.")
    power = _power(spectrum) * gaussian_window(_K, np.hypot(*smoothing)) * _STEP / (2 * np.pi**2)
    if window is not None:
        power *= window(_K)
    rate = HUBBLE * growth_rate

    def integral(k_exponent: int, order: int) -> Array:
        integrand = _K ** (k_exponent + 1) * power
        return _transformed(integrand.tobytes(), order)(np.log(np.maximum(r, _R[0])))

    monopole, quadrupole = rate**2 / 3 * integral(0, 0), rate**2 / 3 * integral(0, 2)
    return VelocityCorrelations(
        density=integral(2, 0),
        density_velocity=-rate * integral(1, 1) * (r > 0),
        parallel=monopole - 2 * quadrupole,
        perpendicular=monopole + quadrupole,
    )


@lru_cache(maxsize=128)
def _transformed(integrand: bytes, order: int) -> CubicSpline:
    """Against ln r. It is kept, since one fit asks for the same few many times."""
    return CubicSpline(np.log(_R), np.correlate(_bessel(order), np.frombuffer(integrand), "valid"))


def velocity_variance(spectrum: ArrayFunction, *, growth_rate: float) -> float:
    """The variance of one component of the velocity, in (km/s)^2."""
    return float((HUBBLE * growth_rate) ** 2 / (6 * np.pi**2) * _STEP * _K @ _power(spectrum))


def variance_beyond(grid: Grid, spectrum: ArrayFunction) -> Array:
    """The variance of the displacement in x, y and z, at f = 1, from waves longer than the box."""
    # Shorter waves are the same in the box as in all space.
    sigma, k = 2 * max(grid.pixel), np.maximum(grid.wavenumbers, grid.fundamental)
    whole = velocity_variance(lambda k: spectrum(k) * gaussian_window(k, sigma), growth_rate=1.0)
    power = grid.mode_counts * spectrum(k) * gaussian_window(k, sigma) / np.prod(grid.size)
    held = [np.sum(power * component**2 / k**4) for component in grid.wavevectors[::-1]]
    return np.maximum(whole / HUBBLE**2 - np.array(held), 0)


def check_flow_prior(spectrum: ArrayFunction, growth_rate: float) -> None:
    """Refuse a prior whose velocities have no finite variance, and warn of a short table."""
    if not 0 < growth_rate < np.inf:
        raise InputError(f"The growth rate must be a positive number, not {growth_rate}.")
    share = _K * _power(spectrum)
    if not share.any():
        raise InputError("The spectrum is zero everywhere.")
    share /= share.sum() * _STEP
    if max(share[0], share[-1]) > 0.02:
        raise InputError(
            "This spectrum gives velocities no finite variance: the integral of P(k) dk must "
            "converge. Use a matter spectrum that runs from k = 0.001 to 1 h/Mpc or beyond."
        )
    if isinstance(spectrum, TabulatedSpectrum):
        outside = _STEP * share[(spectrum.k[0] > _K) | (spectrum.k[-1] < _K)].sum()
        if outside > 0.1:
            warn(
                f"The spectrum table covers k from {spectrum.k[0]:.3g} to {spectrum.k[-1]:.3g} "
                f"h/Mpc. It was continued as a power law, which holds {outside:.0%} of the "
                "velocities' variance. Check its units, or extend it."
            )


def _power(spectrum: ArrayFunction) -> Array:
    if not callable(spectrum):
        raise InputError("Velocities need the spectrum as a function of k, not an array.")
    power = np.broadcast_to(spectrum(_K), _K.shape)
    if not np.all(np.isfinite(power) & (power >= 0)):
        raise InputError("The spectrum must be finite and not negative, from k = 1e-6 to 1000.")
    return power


@cache
def _bessel(order: int) -> Array:
    x = _K[0] * _R[0] * np.exp(_STEP * np.arange(_K.size + _R.size - 1))
    return spherical_jn(order, x) * np.exp(-((x / _FADE) ** 6))
