"""Mock catalogues of radial peculiar velocities."""

from dataclasses import dataclass

import numpy as np

from refield.operators.velocity.covariance import as_positions, as_radii
from refield.operators.velocity.modes import VelocityModes, cell_for_smoothing
from refield.operators.velocity.moduli import unit_vectors
from refield.spectra.velocity import check_flow_prior
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError


def survey_positions(
    count: int = 2050,
    *,
    depth: float = 60.0,
    nearest: float = 0.0,
    avoidance: float = 15.0,
    core: float | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """Objects spread through a shell, but for a zone of avoidance: rows (x, y, z).

    The defaults resemble the SEcat catalogue of Zaroubi (2002).

    Parameters
    ----------
    nearest, depth
        The shell's radii, in Mpc/h.
    avoidance
        No object lies within this many degrees of the plane z = 0.
    core
        The radius, in Mpc/h, out to which the objects are spread evenly; by default the depth.
        Beyond it their density falls as 1 / r^2, so that each step in distance holds as many.
    """
    if count < 1 or not 0 <= nearest < depth < np.inf or not 0 <= avoidance < 90:
        raise InputError(
            f"A survey needs objects, a depth beyond {nearest:g}, and a zone of avoidance from 0 "
            f"to 90 degrees; not {count}, {depth:g} and {avoidance:g}."
        )
    if core is not None and not core > 0:
        raise InputError(f"The core of a survey needs a radius above 0, not {core:g}.")
    rng, even = np.random.default_rng(rng), min(core or depth, depth)
    sines = rng.uniform(np.sin(np.radians(avoidance)), 1, count) * rng.choice([-1, 1], count)
    directions = unit_vectors(rng.uniform(0, 360, count), np.degrees(np.arcsin(sines)))
    # The number within r is proportional to r^3 in the core, and then follows its tangent.
    low, high = (min(r, even) ** 3 + 3 * even**2 * max(r - even, 0) for r in (nearest, depth))
    within = rng.uniform(low, high, (count, 1))
    beyond = (within - even**3).clip(0) / (3 * even**2)
    return directions * (np.cbrt(within.clip(max=even**3)) + beyond)


@dataclass(frozen=True)
class MockFlow:
    """One linear flow, as a catalogue sees it and as a reconstruction should return it."""

    #: The objects' radial velocities in km/s, unsmoothed and without errors.
    velocities: Array
    #: The smoothed (delta, vx, vy, vz): shape (4, points).
    fields: Array
    #: The mean velocity in spheres about the observer: shape (radii, 3).
    bulk_flow: Array


def flow_field(
    positions: Array,
    spectrum: ArrayFunction,
    *,
    growth_rate: float,
    points: Array | None = None,
    radii: Array | float = 50.0,
    smoothing: float = 9.0,
    rng: np.random.Generator | None = None,
) -> MockFlow:
    """Draw a Gaussian flow that holds every wavelength of `spectrum`, however long.

    Parameters
    ----------
    positions
        The objects: one row (x, y, z) each, in Mpc/h from the observer.
    points
        Where to give the fields; by default at the objects.
    smoothing
        The standard deviation of the Gaussian that smooths the fields, in Mpc/h.
    """
    check_flow_prior(spectrum, growth_rate)
    if not 0 < smoothing < np.inf:
        raise InputError(f"The smoothing length must be above 0, not {smoothing}.")
    positions, radii = as_positions(positions), as_radii(radii)
    points = positions if points is None else as_positions(points, "points")
    cell = cell_for_smoothing(smoothing)
    modes = VelocityModes(
        positions, spectrum, growth_rate, cell=cell, points=points, radius=radii.max()
    )
    white = np.random.default_rng(rng).standard_normal(modes.input_shape)
    fields = modes.fields(white, points, smoothing)
    return MockFlow(modes(white), fields, modes.bulk_flow(white, radii))
