"""Moving objects from their redshifts to where the flow puts them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from refield.estimators.density.selection import FEWEST_OBJECTS, radial_selection
from refield.estimators.velocity.catalogue import RadialVelocities
from refield.operators.velocity.covariance import VelocityCovariance
from refield.operators.velocity.moduli import redshift_distance
from refield.spectra.cosmology import HUBBLE, LIGHT_SPEED
from refield.spectra.velocity import velocity_variance
from refield.support.arrays import Array, ArrayFunction

# The best-measured objects, from which the flow is predicted.
_GUIDES = 2500
_OBJECTS_A_PIECE, _MOST_PIECES = 300, 8
# No object is moved by more than this share of its distance.
_FURTHEST_MOVE = 0.5
# In km/s. Without it, objects without errors could make the guides' covariance singular.
_LEAST_ERROR = 30.0


def place_in_flow(
    sample: RadialVelocities, spectrum: ArrayFunction, *, growth_rate: float, omega_matter: float
) -> RadialVelocities:
    """Remove the bias and the excess scatter that come from placing objects at their redshifts.

    Each object is moved by the velocity that the other objects predict for it. Its own measurement
    takes no part, or distance errors would cause the usual Malmquist bias. What is left unpredicted
    has a variance V, and since more objects come to a redshift from the side on which there are
    more, a mean of -V d ln N / d(c z) (Tweedie's formula). That is subtracted. Velocities from
    moduli are linearised anew about the prediction.
    """
    theory, cz = VelocityCovariance(sample.positions, spectrum, growth_rate), sample.cz
    slope = _count_slope(sample.positions) / HUBBLE
    prior = velocity_variance(spectrum, growth_rate=growth_rate)
    flow, flow_variance = _predicted_by_others(theory, sample.velocities, sample.errors, prior)
    variance = flow_variance + sample.dispersion**2
    drift = -np.clip(variance * slope, -np.sqrt(variance), np.sqrt(variance))
    moved = np.clip(flow + drift, -_FURTHEST_MOVE * cz, _FURTHEST_MOVE * cz)
    true_cz = (LIGHT_SPEED + cz) / (1 + moved / LIGHT_SPEED) - LIGHT_SPEED

    velocities, stretch = sample.velocities, np.ones(cz.size)
    if sample.logarithmic:
        stretch = 1 - moved / cz
        curved = np.minimum(variance / (2 * stretch * cz), np.sqrt(variance))
        velocities = moved + stretch * (velocities + cz * np.log(stretch)) - curved
    covariance = sample.covariance
    return replace(
        sample,
        positions=theory.directions * redshift_distance(true_cz, omega_matter)[:, None],
        velocities=velocities - drift,
        measurement_errors=stretch * sample.measurement_errors,
        covariance=None if covariance is None else covariance * np.outer(stretch, stretch),
    )


def _predicted_by_others(
    theory: VelocityCovariance, velocities: Array, errors: Array, prior: float
) -> tuple[Array, Array]:
    """The Wiener filter's velocity for each object without its own datum, and its variance."""
    guides = np.argsort(errors, kind="stable")[:_GUIDES]
    among = VelocityCovariance(theory.positions[guides], theory.spectrum, theory.growth_rate)
    noise = np.maximum(errors[guides], _LEAST_ERROR) ** 2
    root = np.linalg.cholesky(among.with_objects(np.arange(guides.size)) + np.diag(noise))
    whiten = solve_triangular(root, np.eye(guides.size), lower=True, check_finite=False)
    weights, precision = velocities[guides] @ whiten.T @ whiten, np.sum(whiten**2, axis=0)
    flow, variance = np.empty((2, len(errors)))
    flow[guides], variance[guides] = velocities[guides] - weights / precision, 1 / precision - noise
    others, whiten = np.setdiff1d(np.arange(len(errors)), guides), whiten.astype(np.float32)
    for part in np.array_split(others, 1 + others.size // 512) if others.size else ():
        rows = among.with_velocities(theory.positions[part], theory.directions[part])
        flow[part] = rows @ weights
        variance[part] = prior - np.sum((rows.astype(np.float32) @ whiten.T) ** 2, axis=1)
    return flow, variance.clip(0)


def _count_slope(positions: Array) -> Array:
    """d ln N / d r at each object, for a smooth N(r) that ignores the cuts at its ends."""
    distances = np.linalg.norm(positions, axis=1)
    if np.unique(distances).size < FEWEST_OBJECTS:
        return np.zeros(distances.size)  # Their errors dwarf the bias.
    pieces = int(np.clip(distances.size // _OBJECTS_A_PIECE, 1, _MOST_PIECES))
    selection = radial_selection(positions, half_sides=np.full(3, np.inf), pieces=pieces)
    radii = np.linspace(distances.min(), distances.max(), 400)
    slopes = np.gradient(np.log(np.maximum(selection(radii), 1e-300)), radii)
    return 2 / distances + np.interp(distances, radii, slopes)
