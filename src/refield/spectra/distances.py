"""Between redshift and comoving distance in flat Lambda-CDM, in Mpc/h."""

import numpy as np

from refield.support.arrays import Array
from refield.support.errors import InputError

#: In km/s.
LIGHT_SPEED = 299_792.458
_HIGHEST_REDSHIFT = 30.0


def comoving_distance(redshift: Array, *, omega_matter: float) -> Array:
    """The distance at each redshift; 0 at those that are not positive."""
    return np.interp(redshift, *_table(omega_matter))


def redshift_at(distance: Array, *, omega_matter: float) -> Array:
    """The inverse of `comoving_distance`."""
    return np.interp(distance, *_table(omega_matter)[::-1])


def _table(omega_matter: float) -> tuple[Array, Array]:
    from astropy.cosmology import FlatLambdaCDM  # Slow to load.

    if not 0 < omega_matter <= 1:
        raise InputError(f"omega_matter must be above 0 and at most 1, not {omega_matter}.")
    redshifts = np.append(0, np.geomspace(1e-4, _HIGHEST_REDSHIFT, 4000))
    return redshifts, FlatLambdaCDM(100, omega_matter).comoving_distance(redshifts).value
