"""From a catalogue's columns to positions, velocities and Gaussian errors."""

from dataclasses import dataclass, replace

import numpy as np

from refield.operators.velocity.moduli import (
    hubble_flow_modulus,
    redshift_distance,
    velocity_per_magnitude,
)
from refield.spectra.cosmology import LIGHT_SPEED
from refield.support.arrays import Array
from refield.support.errors import InputError

#: Below this c z, in km/s, moduli are far from linear in the velocities.
NEAREST_MODULUS = 1000.0
_FURTHEST = 0.5 * LIGHT_SPEED
_PLAUSIBLE_H0 = (30.0, 150.0)


@dataclass(frozen=True)
class RadialVelocities:
    """What a `VelocityFilter` takes."""

    #: From the redshifts, in Mpc/h.
    positions: Array
    #: In km/s, in the frame of the CMB.
    velocities: Array
    #: Measurement errors and the small-scale dispersion, in quadrature.
    errors: Array
    #: How many rows repeated an earlier object.
    repeats: int
    #: The H0 with which moduli were turned into velocities.
    h0: float | None = None


def redshift_positions(directions: Array, cz: Array, omega_matter: float) -> Array:
    """Comoving positions in Mpc/h, for unit vectors and c z in the CMB frame."""
    if not np.all((cz > 0) & (cz < _FURTHEST)):
        raise InputError(
            f"c z runs from {np.min(cz):.0f} to {np.max(cz):.0f} km/s, but must lie between 0 and "
            f"{_FURTHEST:.0f}. Leave out the other objects."
        )
    return directions * redshift_distance(cz, omega_matter)[:, None]


def from_velocities(
    directions: Array,
    cz: Array,
    velocities: Array,
    errors: Array,
    *,
    dispersion: float = 250.0,
    omega_matter: float,
) -> RadialVelocities:
    """Place objects at their redshifts, merge those that are repeated, and add the dispersion.

    Rows with the same direction and redshift are one object, with one small-scale velocity. Its
    different measurements are averaged by their errors, and copies of a row count once.

    Parameters
    ----------
    directions, cz
        Galactic unit vectors, and c z in the CMB frame.
    dispersion
        The rms velocity, in km/s, that linear theory does not describe.
    """
    if not 0 <= dispersion < np.inf:
        raise InputError(f"The dispersion must be a speed of 0 or more, not {dispersion}.")
    positions = redshift_positions(directions, cz, omega_matter)
    rows = np.unique(np.column_stack([positions, velocities, errors]), axis=0)
    places, index = np.unique(rows[:, :3], axis=0, return_inverse=True)
    weights = 1 / (rows[:, 4] ** 2 + 1e-12)
    total = np.bincount(index.ravel(), weights)
    mean = np.bincount(index.ravel(), weights * rows[:, 3]) / total
    return RadialVelocities(places, mean, np.sqrt(1 / total + dispersion**2), len(cz) - len(places))


def from_moduli(
    directions: Array,
    cz: Array,
    moduli: Array,
    errors: Array,
    *,
    h0: float | None = None,
    dispersion: float = 250.0,
    omega_matter: float,
) -> RadialVelocities:
    """The same for distance moduli, by an estimator that is linear in them.

    Nearby it is v = c z ln(c z / H0 d) (Watkins and Feldman 2015): Gaussian errors stay Gaussian.

    Parameters
    ----------
    h0
        In km/s/Mpc. Without it, the one is taken that leaves no mean outflow; then let the filter
        ``fit_expansion``.
    """
    redshift_positions(directions, cz, omega_matter)  # Checks them before logarithms are taken.
    scale = velocity_per_magnitude(cz, omega_matter)
    excess = hubble_flow_modulus(cz, directions, h0=100.0, omega_matter=omega_matter) - moduli
    variance = errors**2 + (max(dispersion, 1.0) / scale) ** 2
    implied = 100 * 10 ** (np.clip(np.average(excess, weights=1 / variance), -99, 99) / 5)
    if not _PLAUSIBLE_H0[0] < implied < _PLAUSIBLE_H0[1]:
        raise InputError(
            f"The redshifts and moduli imply H0 = {implied:.3g} km/s/Mpc. Check that the columns "
            "are the right ones, that moduli are 5 log10(d / 10 pc), and that c z is in km/s."
        )
    if h0 is not None and not _PLAUSIBLE_H0[0] < h0 < _PLAUSIBLE_H0[1]:
        raise InputError(f"H0 is in km/s/Mpc, such as 75; it cannot be {h0:g}.")
    h0 = h0 or float(implied)
    velocities = scale * (excess - 5 * np.log10(h0 / 100))
    sample = from_velocities(
        directions, cz, velocities, scale * errors, dispersion=dispersion, omega_matter=omega_matter
    )
    return replace(sample, h0=h0)
