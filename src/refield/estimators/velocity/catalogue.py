"""From a catalogue's columns to positions, velocities and Gaussian errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import chdtri

from refield.operators.velocity.moduli import (
    hubble_flow_modulus,
    redshift_distance,
    velocity_per_log_distance,
    velocity_per_magnitude,
)
from refield.spectra.cosmology import LIGHT_SPEED
from refield.support.arrays import Array
from refield.support.errors import InputError

#: Below this c z, in km/s, moduli are far from linear in the velocities.
NEAREST_MODULUS = 1000.0
FURTHEST_CZ = 0.5 * LIGHT_SPEED
_PLAUSIBLE_H0 = (30.0, 150.0)
# Rows that agree to this angle in radians (5 arcsec), and to this c z in km/s, are one object.
_SAME_DIRECTION, _SAME_CZ = 2.4e-5, 150.0


@dataclass(frozen=True)
class RadialVelocities:
    """What a `VelocityFilter` takes."""

    #: In Mpc/h; from the redshifts, until they are placed in the flow.
    positions: Array
    #: In km/s, in the frame of the CMB.
    cz: Array
    velocities: Array
    measurement_errors: Array
    #: The rms velocity that linear theory does not describe.
    dispersion: float
    #: How many rows repeated an earlier object.
    repeats: int
    #: The covariance of the measurements, if they are correlated.
    covariance: Array | None = None
    #: The H0 with which moduli were turned into velocities.
    h0: float | None = None
    #: Whether the velocities are linear in the logarithm of the distance.
    logarithmic: bool = False
    #: The first row of each object, among those that were given.
    rows: Array | None = None

    @property
    def errors(self) -> Array:
        """Measurement errors and the dispersion, in quadrature."""
        return np.hypot(self.measurement_errors, self.dispersion)

    @property
    def noise_covariance(self) -> Array | None:
        """The same as a matrix, if there is a `covariance`."""
        if self.covariance is None:
            return None
        return self.covariance + self.dispersion**2 * np.eye(len(self.cz))


def redshift_positions(directions: Array, cz: Array, omega_matter: float) -> Array:
    """Comoving positions in Mpc/h, for unit vectors and c z in the CMB frame."""
    _check_redshifts(cz)
    return directions * redshift_distance(cz, omega_matter)[:, None]


def from_velocities(
    directions: Array,
    cz: Array,
    velocities: Array,
    errors: Array,
    *,
    covariance: Array | None = None,
    dispersion: float = 250.0,
    omega_matter: float,
) -> RadialVelocities:
    """Place objects at their redshifts, merge those that are repeated, and add the dispersion.

    Rows with the same direction and redshift are one object, with one small-scale velocity. Its
    measurements are averaged, and their error falls only as far as they are independent: by the
    `covariance`, or else by how much repeats differ in this catalogue.

    Parameters
    ----------
    directions, cz
        Galactic unit vectors, and c z in the CMB frame.
    covariance
        That of the velocities, in place of their errors.
    dispersion
        The rms velocity, in km/s, that linear theory does not describe.
    """
    if not 0 <= dispersion < np.inf:
        raise InputError(f"The dispersion must be a speed of 0 or more, not {dispersion}.")
    _check_redshifts(cz)
    objects = _same_objects(directions, cz)
    if covariance is None:
        shares, errors = _averaged(objects, velocities, errors)
    else:
        shares = _least_variance(objects, covariance)
    average = csr_array((shares, (objects, np.arange(cz.size))))
    if covariance is not None:
        covariance = average @ covariance @ average.T
        errors = np.sqrt(covariance.diagonal())
    first = np.unique(objects, return_index=True)[1]
    cz, repeats = np.bincount(objects, cz) / np.bincount(objects), cz.size - first.size
    positions = redshift_positions(directions[first], cz, omega_matter)
    return RadialVelocities(
        positions, cz, average @ velocities, errors, dispersion, repeats, covariance, rows=first
    )


def from_log_distances(
    directions: Array,
    cz: Array,
    ratios: Array,
    errors: Array,
    *,
    covariance: Array | None = None,
    dispersion: float = 250.0,
    omega_matter: float,
) -> RadialVelocities:
    """`from_velocities` for log10 of the comoving distance at the redshift, over the true one."""
    _check_redshifts(cz)
    scale = velocity_per_log_distance(cz, omega_matter)
    theory = {"dispersion": dispersion, "omega_matter": omega_matter}
    return _scaled(directions, cz, scale, ratios, errors, covariance, theory)


def from_moduli(
    directions: Array,
    cz: Array,
    moduli: Array,
    errors: Array,
    *,
    h0: float | None = None,
    covariance: Array | None = None,
    dispersion: float = 250.0,
    omega_matter: float,
) -> RadialVelocities:
    """`from_velocities` for distance moduli, by an estimator that is linear in them.

    Nearby it is v = c z ln(c z / H0 d) (Watkins and Feldman 2015): Gaussian errors stay Gaussian.

    Parameters
    ----------
    h0
        In km/s/Mpc. Without it, the one is taken that leaves no mean outflow; then let the filter
        ``fit_expansion``.
    """
    _check_redshifts(cz)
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
    theory = {"dispersion": dispersion, "omega_matter": omega_matter}
    excess -= 5 * np.log10(h0 / 100)
    return replace(_scaled(directions, cz, scale, excess, errors, covariance, theory), h0=h0)


def _check_redshifts(cz: Array) -> None:
    if not np.all((cz > 0) & (cz < FURTHEST_CZ)):
        raise InputError(
            f"c z runs from {np.min(cz):.0f} to {np.max(cz):.0f} km/s, but must lie between 0 and "
            f"{FURTHEST_CZ:.0f}. Leave out the other objects."
        )


def _scaled(
    directions: Array,
    cz: Array,
    scale: Array,
    values: Array,
    errors: Array,
    covariance: Array | None,
    theory: dict[str, float],
) -> RadialVelocities:
    """From logarithms of distances, of which a unit is a velocity of `scale`."""
    covariance = None if covariance is None else covariance * np.outer(scale, scale)
    sample = from_velocities(
        directions, cz, scale * values, scale * errors, covariance=covariance, **theory
    )
    return replace(sample, logarithmic=True)


def _same_objects(directions: Array, cz: Array) -> Array:
    """The number of each row's object."""
    tree = KDTree(np.column_stack([directions / _SAME_DIRECTION, cz / _SAME_CZ]))
    pairs = tree.query_pairs(1.0, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(cz.size,) * 2)
    return connected_components(links, directed=False)[1]


def _averaged(objects: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    """Each row's share of its object's mean, and the error of each mean.

    Measurements of one object share its intrinsic scatter. Only the rest makes them differ, so the
    chi^2 among them, at its 95% lower limit, tells the share of their variance that is independent.
    """
    distinct = np.unique(np.column_stack([objects, values, errors]), axis=0, return_index=True)[1]
    weights = np.zeros(objects.size)  # Copies of a row count once.
    weights[distinct] = 1 / (errors[distinct] ** 2 + 1e-12)
    total = np.bincount(objects, weights)
    shares, freedom = weights / total[objects], distinct.size - total.size
    chi2 = weights @ (values - np.bincount(objects, shares * values)[objects]) ** 2
    independent = min(chi2 / chdtri(freedom, 0.05), 1.0) if freedom else 1.0
    shared = np.bincount(objects, shares * errors) ** 2
    return shares, np.sqrt(independent / total + (1 - independent) * shared)


def _least_variance(objects: Array, covariance: Array) -> Array:
    """Each row's share of the best mean of its object's."""
    shares = np.ones(objects.size)
    for repeated in np.flatnonzero(np.bincount(objects) > 1):
        rows = np.flatnonzero(objects == repeated)
        weights = np.linalg.pinv(covariance[np.ix_(rows, rows)], 1e-4, hermitian=True).sum(axis=0)
        shares[rows] = weights / weights.sum()
    return shares
