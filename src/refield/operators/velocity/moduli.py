"""How redshifts and distance moduli respond to peculiar velocities, in flat Lambda-CDM."""

import numpy as np

from refield.spectra.cosmology import HUBBLE, LIGHT_SPEED, comoving_distance
from refield.support.arrays import Array

_MAGNITUDES_PER_E_FOLD = 5 / np.log(10)


def unit_vectors(longitude: Array | float, latitude: Array | float) -> Array:
    """Rows (x, y, z) for angles in degrees."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


#: The Sun's velocity through the CMB, in km/s on Galactic axes (Planck Collaboration 2020).
SOLAR_VELOCITY = 369.82 * unit_vectors(264.021, 48.253)
_SGX, _SGZ = unit_vectors(137.37, 0.0), unit_vectors(47.37, 6.32)
#: SGX and SGY on Galactic axes (de Vaucouleurs et al. 1976).
SUPERGALACTIC_PLANE = np.stack([_SGX, np.cross(_SGZ, _SGX)])


def angles_of(vectors: Array) -> tuple[Array, Array]:
    """The longitude and the latitude in degrees, of vectors along the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def to_cmb_frame(cz: Array, directions: Array) -> Array:
    """A heliocentric c z in the frame of the CMB, for Galactic unit vectors."""
    return (LIGHT_SPEED + cz) / _doppler(directions) - LIGHT_SPEED


def redshift_distance(cz: Array, omega_matter: float) -> Array:
    """The comoving distance in Mpc/h."""
    return comoving_distance(cz / LIGHT_SPEED, omega_matter=omega_matter)


def hubble_flow_modulus(cz: Array, directions: Array, *, h0: float, omega_matter: float) -> Array:
    """The modulus that we would measure for an object at rest, at this c z in the CMB frame."""
    stretch = (1 + cz / LIGHT_SPEED) * _doppler(directions)
    return 25 + 5 * np.log10(stretch * redshift_distance(cz, omega_matter) * HUBBLE / h0)


def velocity_per_magnitude(cz: Array, omega_matter: float) -> Array:
    """The radial velocity that lowers the modulus by 1, at fixed redshift and to first order.

    It is (ln 10 / 5) / ((1 + z) / (H(z) r) - 1 / c), which is 0.46 c z nearby.
    """
    per_speed = np.log(10) / velocity_per_log_distance(cz, omega_matter) - 1 / LIGHT_SPEED
    return 1 / (_MAGNITUDES_PER_E_FOLD * per_speed)


def velocity_per_log_distance(cz: Array, omega_matter: float) -> Array:
    """The same for log10 of the comoving distance: ln 10 H(z) r / (1 + z)."""
    scale = 1 + cz / LIGHT_SPEED
    rate = HUBBLE * np.sqrt(omega_matter * scale**3 + 1 - omega_matter)
    return np.log(10) * rate * redshift_distance(cz, omega_matter) / scale


def _doppler(directions: Array) -> Array:
    """(1 + z) as seen from the Sun, over (1 + z) in the CMB frame."""
    return 1 - directions @ SOLAR_VELOCITY / LIGHT_SPEED
